"""Voltages and loadings as linear limits on the columns' outputs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dne_pypsa.limits.ac.stress import NEAR, Stress, StressTest
from dne_pypsa.model import Array, Box, LinearLimits, Period

PASS = 0.5  # tolerances by which a side may exceed its bound; a later check allows a whole one
_OF_RANGE = 0.0125  # that a tangent may waste, and twice that in later rounds
_LEAST_WASTE = 0.2  # tolerances; a tangent is no more exact than that
_MORE_CUTS = 4  # for one loading in one round; each is a row of every program after it
_SLIGHT = 0.05  # of a row's greatest slope; see `Tangents.at`


@dataclass(frozen=True, eq=False)
class Tangents:
    """By side: `slopes @ output + offsets` is its value near `points`, where it was taken."""

    sides: Array
    points: Array
    slopes: Array
    offsets: Array
    left_out: Array  # the slight slopes, see `at`
    margins: Array  # what those can add

    def __len__(self) -> int:
        return len(self.sides)

    def __getitem__(self, chosen: Array | slice) -> "Tangents":
        return Tangents(*(each[chosen] for each in vars(self).values()))

    def __add__(self, other: "Tangents") -> "Tangents":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tangents(*map(np.concatenate, pairs))

    def of(self, outputs: Array) -> Array:
        """At one output, or at each row."""
        return outputs @ self.slopes.T + self.offsets

    @classmethod
    def none(cls, period: Period) -> Self:
        by_column = np.empty((0, len(period.columns)))
        by_side = np.empty(0)
        return cls(np.empty(0, int), by_column, by_column, by_side, by_column, by_side)

    @classmethod
    def at(cls, test: StressTest, stress: Stress, sides: Array) -> Self:
        """Each side at its worst point.

        A farm on another feeder first raises a voltage a little, and then lowers it. Such slight
        slopes are left out, or they would tie every farm's limits to every bus. Between two
        checked points a parabola passes the higher by at most a quarter of its first slope.
        """
        if not (stress.points and len(sides)):
            return cls.none(test.period)
        exact = test.slopes(stress, sides)
        outputs = stress.points.outputs
        sizes = abs(exact)
        slight = (sizes < _SLIGHT * sizes.max(1, keepdims=True)) & test.period.columns.is_farm
        if not test.period.redispatch.has_one_infeed:  # a redispatch ties them to a loading anyway
            slight &= test.flow.is_voltage[sides, None]
        left_out = exact * slight
        at = outputs[stress.anchors[sides]]
        span = Box.around(outputs)
        margins = np.vecdot(left_out, np.where(exact > 0, span.upper, span.lower) - at) / 4
        slopes = exact - left_out
        return cls(
            sides, at, slopes, stress.worst[sides] - np.vecdot(slopes, at), left_out, margins
        )

    @classmethod
    def near(
        cls, test: StressTest, stress: Stress, bounds: Array, kept: "Tangents | None" = None
    ) -> Self:
        """For the sides that are near their bounds, and those of `kept`."""
        near = test.excess(stress, bounds) > -NEAR
        near[kept.sides if kept else []] = True
        return cls.at(test, stress, np.flatnonzero(near & np.isfinite(stress.worst)))

    def after_failing(self, test: StressTest, stress: Stress, bounds: Array) -> "Tangents":
        """A loading is convex, so its earlier tangents still hold, and they prevent a cycle."""
        found = self.near(test, stress, bounds, self) + self[~test.flow.is_voltage[self.sides]]
        if test.period.redispatch.has_one_infeed:
            return found
        # Where the units have a choice, it fails at many points, and each tells something new.
        points = stress.points
        allowed = np.where(test.flow.is_voltage, np.inf, bounds + PASS * test.flow.tolerance)
        for _ in range(_MORE_CUTS):
            known = np.full(points.sides.shape, -np.inf)
            np.maximum.at(known.T, found.sides, found.of(points.outputs).T)
            is_open = (points.sides > allowed) & (points.sides > known + PASS * test.flow.tolerance)
            if not is_open.any():
                break
            others = Stress(points.without(~is_open), [])
            found += self.at(test, others, np.flatnonzero(is_open.any(0)))
        return found

    def after_wasting(self, test: StressTest, stress: Stress, bounds: Array) -> "Tangents":
        """Where a side has a kink, as at a reactive limit, its tangent at a point that passes may
        not rule out the point that failed. It is then taken where the side meets its bound."""
        new = self.near(test, stress, bounds, self)
        for old in np.flatnonzero(self.waste(test, stress, bounds) > 1).tolist():
            side = self.sides[old]
            failed = self.points[old]
            if side not in new.sides:
                continue
            at = int(np.flatnonzero(new.sides == side)[0])
            has_kink = new.of(failed)[at] < bounds[side] < self.of(failed)[old]
            met = test.crossing(side, bounds[side], new.points[at], failed) if has_kink else None
            if met:
                new = new[new.sides != side] + self.at(test, met, self.sides[[old]])
        return new + self.still_true(test, stress)

    def still_true(self, test: StressTest, stress: Stress) -> "Tangents":
        """Those of loadings that overstate no point. Where the units have a choice, they keep the
        corrective dispatches in, which one tangent at the worst point does not."""
        if test.period.redispatch.has_one_infeed:
            return self[:0]
        points = stress.points
        overstated = self.of(points.outputs) - abs(points.sides[:, self.sides])
        is_true = overstated.max(0) <= test.flow.tolerance[self.sides]
        return self[is_true & ~test.flow.is_voltage[self.sides]]

    @property
    def whole(self) -> "Tangents":
        """With the slight slopes put back, for bounds that cannot be kept without those farms."""
        offsets = self.offsets - (self.left_out * self.points).sum(1)
        none = 0 * self.left_out
        return Tangents(
            self.sides, self.points, self.slopes + self.left_out, offsets, none, 0 * offsets
        )

    def moved(self, by_side: Array) -> "Tangents":
        return replace(self, offsets=self.offsets + by_side)

    def added_to(self, test: StressTest, bounds: Array, reserves: Array | float) -> Period:
        """The test's period with a row for each, scaled to the MW of the column that moves it
        most. A bound that is held gets a little room, or rounding would leave no dispatch."""
        period = test.period
        flow = test.flow
        sides = self.sides
        if not len(sides):
            return period
        most = (bounds - reserves + (bounds > test.bounds) * flow.tolerance * PASS / 2)[sides]
        scale = np.maximum(abs(self.slopes).max(1), 1e-7)
        rows = LinearLimits.of(
            flow.kinds[sides],
            flow.names[sides],
            (len(period.ratings.normal), *period.wiring.injection.shape),
            -np.inf,
            (most - self.offsets - self.margins) / scale,
            on_columns=self.slopes / scale[:, None],
        )
        return period.with_linear_limits(rows)

    def _are_tight(self, test: StressTest, stress: Stress, bounds: Array) -> Array:
        reached = self.of(stress.points.outputs).max(0) + self.margins
        return reached > (bounds - test.flow.tolerance / 5)[self.sides]

    def tight(self, test: StressTest, stress: Stress, bounds: Array) -> Array:
        """The sides of those that are at their limit."""
        return self.sides[self._are_tight(test, stress, bounds)]

    def waste(self, test: StressTest, stress: Stress, bounds: Array) -> Array:
        """For each that is at its limit, the tolerances by which it overstates the worst point."""
        sides = self.sides
        at_worst = (
            np.vecdot(self.slopes, stress.points.outputs[stress.anchors[sides]]) + self.offsets
        )
        overstated = (at_worst - stress.worst[sides]) / test.flow.tolerance[sides]
        return np.where(
            self._are_tight(test, stress, bounds),
            overstated / self.unit_of_waste(test, stress),
            0.0,
        )

    def unit_of_waste(self, test: StressTest, stress: Stress) -> Array:
        """The tolerances that count as one wasted. Along a flat side, a whole one is much range."""
        rise = abs(self.slopes) @ np.ptp(stress.points.outputs, axis=0)
        in_tolerances = _OF_RANGE * rise / test.flow.tolerance[self.sides]
        return np.where(rise > 0, in_tolerances.clip(_LEAST_WASTE, 1), 1.0)
