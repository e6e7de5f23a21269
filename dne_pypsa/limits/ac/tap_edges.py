"""The search's part for taps that rest in a state within only a part of the limits.

A side then jumps where the state ends, and may be worst just there, and not at any corner.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from dne_pypsa.limits.ac.corrections import Corrections
from dne_pypsa.limits.ac.stress import PartialState, Stress, StressTest
from dne_pypsa.limits.ac.tangents import PASS
from dne_pypsa.limits.ac.tap_states import partial_states, unmet_states
from dne_pypsa.limits.solver import Clock, Program
from dne_pypsa.model import Array, Box

# As many as a pass has points. One serves all sides with one worst point and state.
_MOST_PATHS = 40
_SECTIONS, _REFINEMENTS = 8, 3  # of a path, which leaves a five-hundredth of it
_MOST_TRIES = 6  # linear programs towards a point where several taps rest at once
_INSIDE = 2e-5  # per unit within the bands that the first of them aims for
_PRICE_OF_MOVING = 1e4  # for a MW beyond a band, against 1 for the side: to rest comes first


@dataclass(frozen=True, eq=False)
class _Path:
    """From a side's worst point to one where its state rests. The farms move one after another,
    and first those that bring the state nearer at the least loss for the side."""

    start: Array
    moves: Array
    begins: Array  # by farm, the share of the path at which it starts to move
    lasts: Array

    @classmethod
    def between(cls, start: Array, end: Array, on_side: Array, on_tap: Array) -> Self:
        """The last two are slopes by farm: of the side, and towards the state's band."""
        moves = end - start
        gains = on_tap * moves
        lasts = abs(gains) + 1e-3 * abs(gains).mean() + 1e-300
        order = np.lexsort((-on_side * moves / lasts, gains <= 0))
        lasts /= lasts.sum()
        begins = np.empty(len(moves))
        begins[order] = lasts[order].cumsum() - lasts[order]
        return cls(start, moves, begins, lasts)

    def at(self, shares: Array) -> Array:
        return self.start + self.moves * ((shares[:, None] - self.begins) / self.lasts).clip(0, 1)


class TapEdges:
    def __init__(self, test: StressTest, corrections: Corrections, box: Box, bounds: Array) -> None:
        self._test = test
        self._corrections = corrections
        self._box = box
        self._bounds = bounds

    def add_to(self, stress: Stress) -> None:
        """Follow each state to its end, where it would break a bound if it rested everywhere."""
        test = self._test
        stress.partial = partial_states(test, stress)
        outputs = stress.points.outputs
        natural = stress.points.sides
        highest = stress.worst
        aims = np.full(len(highest), -1)
        ends = []
        for partial in [*stress.partial, *unmet_states(test, stress, self._bounds)]:
            held = test.held(outputs, partial.state, partial.zones)
            if held.diverged:
                continue
            there = natural[held.anchors, np.arange(len(aims))]
            margin = test.flow.tolerance / 10
            is_cut_off = (held.worst > there + margin) & (held.worst > highest - margin)
            if partial.rests.any():
                aims = np.where(is_cut_off, held.anchors, aims)
                highest = np.maximum(highest, held.worst)
            excess = np.where(held.worst > there + margin, test.excess(held, self._bounds), 0)
            excess[~partial.zones[test.zone_of(np.arange(len(excess)))]] = 0
            sides = np.argsort(-excess)[: np.count_nonzero(excess > PASS)]
            zones = test.zone_of(sides)
            firsts = np.unique(np.c_[held.anchors[sides], zones], axis=0, return_index=True)[1]
            ends += [(excess[side], partial, held, side) for side in sides[firsts]]
        stress.aims = aims
        for partial, path, side in islice(self._paths(ends), _MOST_PATHS):
            self._follow(stress, partial, path, side)
            if test.excess(stress, self._bounds).max() > PASS:
                break  # the verdict stands
        if len(stress.points) > len(outputs):
            stress.partial = partial_states(test, stress)

    def _follow(self, stress: Stress, partial: PartialState, path: _Path, side: int) -> None:
        """Add the first point of the path at which the state rests."""
        test = self._test
        period = test.period
        first = 0.0
        length = 1.0
        name = f"where the taps step, for {test.flow.names[side]}"
        for _ in range(_REFINEMENTS):
            length /= _SECTIONS
            shares = first + length * np.arange(_SECTIONS + 1)
            outputs = self._corrections.of(period.farms.groups.admitted(self._box, path.at(shares)))
            found = test.run({f"{name} ({at})": each for at, each in enumerate(outputs)})
            rests = test.rests_in(found.points, partial.state, int(test.zone_of(side)))
            if found.diverged or not rests.any():
                return
            edge = int(rests.argmax())
            first = shares[max(edge - 1, 0)]
        point = found.points.only(np.arange(len(shares)) == edge)
        # A state that does no harm, and that no other point has, would only mislead the tangents.
        if partial.rests.any() or test.excess(Stress(point, []), self._bounds)[side] > PASS:
            stress.add(point, [])

    def _paths(
        self, ends: list[tuple[float, PartialState, Stress, int]]
    ) -> Iterator[tuple[PartialState, _Path, int]]:
        """For the greatest excess first. A state that is not reached is not sought again."""
        unreached = []
        for _, partial, held, side in sorted(ends, key=lambda each: -each[0]):
            paths = [] if partial in unreached else list(self._paths_of(partial, held, side))
            if not (paths or partial.rests.any()):
                unreached.append(partial)
            yield from ((partial, path, side) for path in paths)

    def _paths_of(self, partial: PartialState, held: Stress, side: int) -> Iterator[_Path]:
        test = self._test
        start = held.anchors[side]
        zone = int(test.zone_of(side))
        watched, distances = test.beyond_bands(held.points.sides[start], zone, partial.state)
        if not distances.max() > 0:
            return
        edge = watched[distances.argmax()]
        outputs = test.period.columns.of_farms(held.points.outputs)

        def effects(at: int) -> Array:
            sides = np.array([side, edge])
            slopes = test.flow.gradients(test.period, held.points, np.full(2, at), sides)
            return self._corrections.effects(slopes) * [[1], [-1]]

        at_start = effects(start)
        rests = partial.rests[:, zone]
        if rests.any():
            end = int(np.where(rests, held.points.sides[:, edge], np.inf).argmin())
            # A farm's slope may be 0 at one end, where its curve has not set in.
            yield _Path.between(outputs[start], outputs[end], *(at_start + effects(end)) / 2)
        if len(watched) > 2 or test.flow.toolkit.laws.has_curves:
            output = self._worst_resting(partial, held, side)
            if output is not None:
                yield _Path.between(outputs[start], output, *at_start)

    def _worst_resting(self, partial: PartialState, held: Stress, side: int) -> Array | None:
        """The farms' outputs near a side's worst, among those at which the taps all rest."""
        test = self._test
        columns = test.period.columns
        points = held.points
        at = held.anchors[side]
        zone = int(test.zone_of(side))
        inside = _INSIDE
        watched, distances = test.beyond_bands(points.sides[at], zone, partial.state)
        for halvings in range(_MOST_TRIES):
            sides = np.r_[side, watched]
            slopes = test.flow.gradients(test.period, points, np.full(len(sides), at), sides)
            here = columns.of_farms(points.outputs[at])
            effects = self._corrections.effects(slopes)
            output = self._best(effects, here, -distances - inside, 0.5**halvings)
            corrected = self._corrections.of(output[None])
            points = test.held(corrected, partial.state, partial.zones).points
            if not points:
                return None
            at = 0
            _, distances = test.beyond_bands(points.sides[at], zone, partial.state)
            if distances.max() <= 0:
                return output
            if np.allclose(output, here):
                return None
            inside += distances.max() / 4  # the bands' edges are curved
        return None

    def _best(self, effects: Array, here: Array, room: Array, reach: float) -> Array:
        """The greatest gain by the first row of `effects`, where each of the others gains no more
        than its `room`, or else as little more as it can. A farm moves by at most the share `reach`
        of its range, since whole steps may swing across a bend for ever."""
        groups = self._test.period.farms.groups
        farms, totals = groups.split(self._box)
        scaled = effects / abs(effects).max(1, keepdims=True).clip(1e-12)
        scale = abs(effects[1:]).max(1).clip(1e-12)
        program = Program(Clock())
        lower, upper = (farms.clip(here + way * reach * farms.width) for way in (-1, 1))
        outputs = program.add_columns(lower, upper, -scaled[0])
        beyond = program.add_columns(np.zeros(len(room)), np.inf, _PRICE_OF_MOVING)
        if len(groups):
            program.add_rows(outputs, 1.0 * groups.members, totals.lower, totals.upper)
        most = np.minimum(room / scale, 1e9) + scaled[1:] @ here
        program.add_products([(outputs, scaled[1:]), (beyond, -np.eye(len(room)))], upper=most)
        return farms.clip(program.values[outputs]) if program.solve() else here
