"""Rows for a state of the taps that breaks a bound, and rests within only a part of the limits.

A side's tangent at its worst point does not serve there, since the state may end before the limits
do. There are two cures. Either the state keeps its bounds as if it rested everywhere, or the
limits bar it, by keeping its bus outside the dead band. A guard takes the one that costs less.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dne_pypsa.limits.ac.regulators import EDGE
from dne_pypsa.limits.ac.stress import Stress, StressTest
from dne_pypsa.limits.ac.tangents import PASS, Tangents
from dne_pypsa.model import Array

_BAR = 3 * EDGE  # per unit outside the band; it also stands for one tolerance of the barred side
_NEAR_ENOUGH = 2  # tolerances, which is what any tangent may waste
_REAL_PART = 0.05  # of a row's greatest slope; farms with less would not be cut for it


@dataclass(frozen=True, eq=False)
class Guard:
    state: Array
    zone: int
    side: int  # that it broke first
    rows: Tangents
    bars: bool = False
    hunts: bool = False  # whether a tap has been seen to swing into the state
    is_recalled: bool = False  # from an earlier period, so this one may not need it

    def covers(self, test: StressTest, states: Array, sides: Array) -> Array:
        """Whether each side in its state is this guard's business."""
        return test.is_state(states, self.state, self.zone) & (test.zone_of(sides) == self.zone)

    def renewed(self, test: StressTest, stress: Stress, bounds: Array) -> "Guard":
        """With its rows taken at the points of a search."""
        zones = np.arange(stress.points.counts.shape[1]) == self.zone
        held = test.held(stress.points.outputs, self.state, zones)
        if not held.points:
            return self
        own = test.flow.regulators(test.period).zones[self.zone]
        hunts = self.hunts or bool(stress.points.hunts[:, own].any())
        keeping = Tangents.near(test, held, bounds, None if self.bars else self.rows)
        if not test.period.farms.setters.are_plants:
            keeping = keeping[self._is_own(test, stress, keeping.sides)]
        choices = [keeping, *self._barring(test, held, bounds, hunts)]
        rows = min(choices, key=lambda each: _loss(test, each, bounds))
        bars = rows is not keeping
        # Where a row is convex its earlier tangents still hold, and they prevent a cycle.
        if bars == self.bars:
            is_convex = bars | ~test.flow.is_voltage[self.rows.sides]
            is_broken = _excess(test, rows, held, bounds) > 0
            rows += self.rows[is_convex & is_broken]
        return replace(self, rows=rows, bars=bars, hunts=hunts)

    def _is_own(self, test: StressTest, stress: Stress, sides: Array) -> Array:
        """Where ranges run both ways, a state that rests at the one end has no say at the other.
        So it answers only for the sides that it has been the worst for."""
        is_worst = self.covers(test, stress.points.states(stress.anchors[sides], sides), sides)
        return is_worst | np.isin(sides, [self.side, *self.rows.sides])

    def _barring(
        self, test: StressTest, held: Stress, bounds: Array, hunts: bool
    ) -> Iterator[Tangents]:
        """A row for each tap that keeps the state from resting at the least output. If none does,
        no limit can rule the state out."""
        zones = np.arange(held.points.counts.shape[1]) == self.zone
        idle = test.held(test.idle_output[None], self.state, zones)
        sides, distances = test.beyond_bands(idle.worst, self.zone, self.state, hunts)
        scale = test.flow.tolerance[self.side] / _BAR
        for at in np.flatnonzero(distances > 2 * _BAR):
            edge = idle.worst[sides[at]] - distances[at]
            inwards = Tangents.at(test, held, (sides[[at]] + len(bounds) // 2) % len(bounds)).whole
            yield replace(
                inwards,
                sides=np.array([self.side]),
                slopes=scale * inwards.slopes,
                offsets=bounds[self.side] + scale * (inwards.offsets + edge + _BAR),
            )

    def is_tight(self, test: StressTest, stress: Stress, bounds: Array) -> bool:
        return _excess(test, self.rows, stress, bounds) > -0.2

    def is_in_doubt(self, test: StressTest, stress: Stress, bounds: Array) -> bool:
        """Whether it stops the limits for a value at which the state does not rest."""
        if self.bars or not self.is_tight(test, stress, bounds):
            return False
        return bool(test.excess(stress, bounds)[self.rows.sides].max() < -_NEAR_ENOUGH)

    def waste(self, test: StressTest, new: "Guard", stress: Stress, bounds: Array) -> float:
        """If its rows are at their limit, the tolerances of room that new ones would give."""
        is_tight = self.is_tight(test, stress, bounds)
        return -_excess(test, new.rows, stress, bounds, in_waste=True) if is_tight else 0.0


def _excess(
    test: StressTest, rows: Tangents, stress: Stress, bounds: Array, in_waste: bool = False
) -> float:
    """Of the worst row at its worst point, in tolerances or as `Tangents.waste` counts."""
    beyond = rows.of(stress.points.outputs) + rows.margins - bounds[rows.sides]
    unit = test.flow.tolerance[rows.sides] * (rows.unit_of_waste(test, stress) if in_waste else 1)
    return float((beyond / unit).max(initial=-np.inf))


def _loss(test: StressTest, rows: Tangents, bounds: Array) -> float:
    """The MW that the worst row would cut, evenly from the farms that have a real part in it."""
    columns = test.period.columns
    beyond = np.vecdot(rows.slopes, rows.points) + rows.offsets - bounds[rows.sides]
    slopes = columns.of_farms(rows.slopes)
    has_part = slopes > _REAL_PART * slopes.max(1, keepdims=True, initial=0)
    above = columns.of_farms(rows.points - test.idle_output).clip(0) * has_part
    shares = beyond / np.vecdot(slopes, above).clip(1e-12)
    losses = np.where(shares > 1, np.inf, shares * above.sum(1))
    return float(losses[(beyond > 0) | above.any(1)].max(initial=-np.inf))


def with_new_guards(
    test: StressTest, stress: Stress, bounds: Array, guards: tuple[Guard, ...]
) -> tuple[Guard, ...]:
    """With one for each partial state that breaks a bound. All have their rows taken anew."""
    excess = test.excess(stress, bounds)
    found = list(guards)
    seen = set()
    for side in np.argsort(-excess)[: np.count_nonzero(excess > PASS) if stress.partial else 0]:
        state = stress.points.states(stress.anchors[side], side)
        owner = next((at for at, each in enumerate(found) if each.covers(test, state, side)), None)
        if owner is None:
            new = Guard(state, int(test.zone_of(side)), side, Tangents.none(test.period))
            partial = (each for each in stress.partial if each.zones[new.zone])
            if any(new.covers(test, each.state, side) for each in partial):
                seen.add(len(found))
                found.append(new)
        elif owner not in seen:  # the taps of other zones may stand elsewhere now
            seen.add(owner)
            found[owner] = replace(found[owner], state=state)
    return tuple(each.renewed(test, stress, bounds) for each in found)


def for_tangents(test: StressTest, stress: Stress, guards: tuple[Guard, ...]) -> Stress:
    """Without the values that would mislead a plain tangent: those of a state that ends before its
    side's worst point, and all of a side that a guard sees to."""
    if not (guards or stress.partial):
        return stress
    points = stress.points
    hidden = np.zeros(points.sides.shape, bool)
    if stress.aims is not None:
        hidden = (stress.aims >= 0) & (stress.aims != np.arange(len(points))[:, None])
    sides = np.arange(len(test.bounds))
    worst = points.states(np.where(hidden, -np.inf, points.sides).argmax(0), sides)
    for guard in guards:
        hidden |= guard.covers(test, worst, sides)
    return Stress(points.without(hidden), stress.diverged)
