"""Voltages and loadings as linear limits on the columns' outputs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dne_pypsa.limits.ac.stress import NEAR, Stress, StressTest
from dne_pypsa.model import Array, Box, LinearLimits, Period

PASS = 0.5  # tolerances by which a side may exceed its bound; a later check allows a whole one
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

    def __getitem__(self, chosen: Array) -> "Tangents":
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
        return cls.at(test, stress, np.flatnonzero(near))

    def after_failing(self, test: StressTest, stress: Stress, bounds: Array) -> "Tangents":
        """A loading is convex, so its earlier tangents still hold, and they prevent a cycle."""
        return self.near(test, stress, bounds, self) + self[~test.flow.is_voltage[self.sides]]

    def after_wasting(self, test: StressTest, stress: Stress, bounds: Array) -> "Tangents":
        """Where a side has a kink, as at a reactive limit, its tangent at a point that passes may
        not rule out the point that failed. It is then taken where the side meets its bound."""
        new = self.near(test, stress, bounds, self)
        for old in np.flatnonzero(self.waste(test, stress, bounds) > 1).tolist():
            side = self.sides[old]
            failed = self.points[old]
            at = int(np.flatnonzero(new.sides == side)[0])
            has_kink = new.of(failed)[at] < bounds[side] < self.of(failed)[old]
            met = test.crossing(side, bounds[side], new.points[at], failed) if has_kink else None
            if met:
                new = new[new.sides != side] + self.at(test, met, self.sides[[old]])
        return new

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

    def added_to(self, test: StressTest, bounds: Array) -> Period:
        """The test's period with a row for each, scaled to the MW of the column that moves it
        most. A bound that is held gets a little room, or rounding would leave no dispatch."""
        period = test.period
        flow = test.flow
        sides = self.sides
        if not len(sides):
            return period
        most = (bounds + (bounds > test.bounds) * flow.tolerance * PASS / 2)[sides]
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

    def waste(self, test: StressTest, stress: Stress, bounds: Array) -> Array:
        """For each that is at its limit, the tolerances by which it overstates the worst point."""
        sides = self.sides
        tolerance = test.flow.tolerance[self.sides]
        expected = self.of(stress.points.outputs)
        tight = expected.max(0) + self.margins > bounds[sides] - tolerance / 5
        at_worst = expected[stress.anchors[sides], np.arange(len(sides))]
        return tight * (at_worst - stress.worst[sides]) / tolerance
