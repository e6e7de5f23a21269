"""The search's part for taps that rest in a state within only a part of the limits.

A side then jumps where the state ends, and may be worst just there, and not at any corner.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dne_pypsa.limits.ac.corrections import Corrections
from dne_pypsa.limits.ac.stress import PartialState, Stress, StressTest
from dne_pypsa.limits.ac.tangents import PASS
from dne_pypsa.model import Array, Box

_STEP_ERROR = 0.15  # of a step; under load and at other positions, it differs from the model's
_NO_GAIN = 2e-6  # per unit; less than our solver can tell
_LOADING_STEP = 20  # tolerances; a step of 2 % moves a full branch's loading by so many
_MOST_PATHS = 8  # one serves all sides that are worst at the same point in the same state
_SECTIONS, _REFINEMENTS = 8, 3  # of a path, which leaves a five-hundredth of it


def leading_to_new_states(
    test: StressTest, stress: Stress, corrections: Corrections, box: Box
) -> dict[str, Array]:
    """By name, outputs of the farms at which a tap may rest beyond all its positions so far."""
    flow = test.flow
    taps = flow.taps
    period = test.period
    points = stress.points
    # Each regulator's highest voltage and then its lowest, signed so that further out is greater.
    regulators = np.tile(np.flatnonzero(~taps.is_continuous), 2)
    signs = np.repeat([1, -1], len(regulators) // 2)
    half = len(flow.names) // 2
    sides = taps.buses[regulators] + half * (signs < 0)
    outwards = signs * taps.raises[regulators]
    positions = points.solutions.states[points.sources[:, sides], regulators] * outwards
    furthest = positions.max(0)
    values = np.where(positions == furthest, points.sides[:, sides], np.inf)
    starts = values.argmin(0)
    edges = np.where(signs > 0, taps.band.upper[regulators], -taps.band.lower[regulators])
    step = flow.regulators(period).step[regulators]
    lacking = values.min(0) + (1 - _STEP_ERROR) * step - edges
    ends = np.maximum(
        taps.range.upper[regulators] * outwards, taps.range.lower[regulators] * outwards
    )
    effects = -corrections.effects(flow.gradients(period, points, starts, sides))
    corners = period.farms.groups.worst(box, effects)[0]
    outputs = period.columns.of_farms(points.outputs[starts])
    gain = np.vecdot(effects, corners - outputs)
    named = {}
    # The losses bend such a voltage, so it may gain more than its slopes tell, or peak on the way.
    for at in np.flatnonzero((2 * gain > np.maximum(lacking, _NO_GAIN)) & (furthest < ends)):
        name = f"for a {'higher' if signs[at] > 0 else 'lower'} tap at {flow.names[sides[at]]}"
        named[name] = corners[at]
        named[f"halfway {name}"] = (corners[at] + outputs[at]) / 2
    return named


def partial_states(test: StressTest, stress: Stress) -> list[PartialState]:
    """Those that rest at some of the points, and not at all of them."""
    points = stress.points
    discrete = ~test.flow.taps.is_continuous
    governed = test.flow.regulators(test.period).zones @ discrete
    states = points.solutions.states
    places: dict[bytes, list[int]] = {}
    for at, state in enumerate(states[:, discrete] + 0.0):
        places.setdefault(state.tobytes(), []).append(at)
    found = []
    for solutions in places.values():
        rests = np.zeros((len(points), len(governed)), bool)
        np.logical_or.at(rests, points.owners[solutions], points.counts[solutions])
        zones = governed & rests.any(0) & ~rests.all(0)
        if zones.any():
            found.append(PartialState(states[solutions[0]], zones, rests))
    return found


def likely_jumps(test: StressTest, stress: Stress) -> Array | float:
    """By side, the tolerances that a state from another point may add."""
    states = np.array([each.state for each in partial_states(test, stress)])
    if not len(states):
        return 0.0
    flow = test.flow
    sides = np.flatnonzero(flow.is_voltage)
    effects = flow.regulators(test.period).effects
    steps = states[:, None] - stress.points.states(stress.anchors[sides], sides)
    jumps = np.vecdot(steps, np.vstack([effects, -effects])).max(0).clip(0)
    by_side = np.full(len(flow.names), float(_LOADING_STEP))
    by_side[sides] = jumps / flow.tolerance[sides]
    return by_side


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
        paths = []
        for partial in stress.partial:
            held = test.held(outputs, partial.state, partial.zones)
            if held.diverged:
                continue
            there = natural[held.anchors, np.arange(len(aims))]
            margin = test.flow.tolerance / 10
            is_cut_off = (held.worst > there + margin) & (held.worst > highest - margin)
            aims = np.where(is_cut_off, held.anchors, aims)
            highest = np.maximum(highest, held.worst)
            excess = np.where(is_cut_off, test.excess(held, self._bounds), 0)
            sides = np.argsort(-excess)[: np.count_nonzero(excess > PASS)]
            zones = test.zone_of(sides)
            firsts = np.unique(np.c_[held.anchors[sides], zones], axis=0, return_index=True)[1]
            paths += [(excess[side], partial, held, side) for side in sides[firsts]]
        stress.aims = aims
        for _, partial, held, side in sorted(paths, key=lambda each: -each[0])[:_MOST_PATHS]:
            self._follow(stress, partial, held, side)
            if test.excess(stress, self._bounds).max() > PASS:
                break  # the verdict stands

    def _follow(self, stress: Stress, partial: PartialState, held: Stress, side: int) -> None:
        test = self._test
        period = test.period
        path = self._path(partial, held, side)
        if path is None:
            return
        first = 0.0
        length = 1.0
        name = f"where the taps step, for {test.flow.names[side]}"
        for _ in range(_REFINEMENTS):
            length /= _SECTIONS
            shares = first + length * np.arange(_SECTIONS + 1)
            outputs = self._corrections.of(period.farms.groups.admitted(self._box, path.at(shares)))
            found = test.run({f"{name} ({at})": each for at, each in enumerate(outputs)})
            if found.diverged:
                return
            best = found.anchors[side]
            first = shares[max(best - 1, 0)]
        stress.add(found.points.only(np.arange(len(shares)) == best), [])

    def _path(self, partial: PartialState, held: Stress, side: int) -> _Path | None:
        test = self._test
        flow = test.flow
        start = held.anchors[side]
        zone = int(test.zone_of(side))
        watched, distances = test.beyond_bands(held.points.sides[start], zone)
        if not distances.max() > 0:
            return None
        edge = watched[distances.argmax()]
        end = np.where(partial.rests[:, zone], held.points.sides[:, edge], np.inf).argmin()
        slopes = flow.gradients(test.period, held.points, np.full(2, start), np.array([side, edge]))
        on_side, on_edge = self._corrections.effects(slopes)
        outputs = test.period.columns.of_farms(held.points.outputs)
        return _Path.between(outputs[start], outputs[end], on_side, -on_edge)
