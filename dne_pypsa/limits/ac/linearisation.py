"""Sequential linearisation: where the AC check fails, add a tangent, solve and check again.

Each side that comes near its bound gets one linear limit, its tangent at its worst point. Rows
only add to the DC limits, so the plan of every round is proven secure in the DC model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dne_pypsa.limits.ac.stress import LOADING, NEAR, Point, Stress, StressTest
from dne_pypsa.limits.fast.master import Solved, Workspace
from dne_pypsa.limits.runner import RETREATS, Stage
from dne_pypsa.limits.security import with_held_overloads
from dne_pypsa.model import Array, Box, LinearLimits, Period, Plan

MOST_ROUNDS = 10  # each is a whole solve, and tangents that have not settled by then cycle
_MOST_TIME = 0.5  # of the time limit; a round that starts later has no time left for its search
_PASS = 0.5  # tolerances by which a side may exceed its bound; a later check allows a whole one
_SLIGHT = 0.05  # of a row's greatest slope; see `Tangents.at`

Solve = Callable[[Period], Solved | None]  # None if no dispatch is secure


@dataclass(frozen=True, eq=False)
class Tangents:
    """By side: `slopes @ output + offsets` is its value near the point where it was taken."""

    sides: Array
    slopes: Array
    offsets: Array
    margins: Array  # what the farms that were left out can add

    @classmethod
    def at(cls, sides: Array, points: list[Point], anchors: Array, period: Period) -> "Tangents":
        """A farm on another feeder first raises a voltage a little, and then lowers it. Such
        slight slopes are left out, or they would tie every farm's limits to every bus. Between
        two checked points a parabola passes the higher by at most a quarter of its first slope."""
        slopes = np.zeros((len(sides), period.injection.shape[1]))
        offsets, margins = np.zeros((2, len(sides)))
        for at in np.unique(anchors).tolist():
            point, own = points[at], anchors == at
            backwards, quantities = np.divmod(sides[own], len(point.solution.values))
            by_bus = point.solution.gradients(quantities) * (1 - 2 * backwards)[:, None]
            exact = by_bus @ period.injection
            slight = abs(exact) < _SLIGHT * abs(exact).max(1, keepdims=True)
            slight[:, : len(period.units)] = False
            slopes[own] = exact * ~slight
            offsets[own] = point.sides[sides[own]] - slopes[own] @ point.output
            span = Box.around(np.array([each.output for each in points]))
            way = np.where(exact > 0, span.upper, span.lower) - point.output
            margins[own] = (exact * slight * way).sum(1) / 4
        return cls(sides, slopes, offsets, margins)

    def joined(self, other: "Tangents", chosen: Array) -> "Tangents":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Tangents(*(np.concatenate([own, more[chosen]]) for own, more in pairs))

    def of(self, output: Array) -> Array:
        return self.slopes @ output + self.offsets


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A period's tangents, to start the next from, and the point that tells how they shift."""

    tangents: Tangents
    probe: Point


@dataclass(frozen=True, eq=False)
class Checked:
    period: Period  # with the rows that the plan keeps to
    plan: Plan
    table: pd.DataFrame
    warm_start: WarmStart | None
    narrowed: bool  # whether the rounds did not settle, and the limits were drawn in to pass


class Linearisation:
    def __init__(self, test: StressTest, bounds: Array) -> None:
        self.test, self.bounds, self.runner = test, bounds, test.runner

    def excess(self, stress: Stress) -> Array:
        """By side, in tolerances."""
        return (stress.worst(len(self.bounds))[0] - self.bounds) / self.test.tolerance

    def tangents(self, stress: Stress, kept: Tangents | None = None) -> Tangents:
        """For the sides that are near their bounds, and those of `kept`."""
        near = self.excess(stress) > -NEAR
        near[kept.sides if kept and stress.points else []] = True
        anchors = stress.worst(len(near))[1][near]
        return Tangents.at(np.flatnonzero(near), stress.points, anchors, self.test.period)

    def after_failing(self, stress: Stress, before: Tangents | None) -> Tangents:
        """A loading is convex, so its earlier tangents still hold, and they prevent a cycle."""
        new = self.tangents(stress, before)
        return new.joined(before, self.test.kinds[before.sides] == LOADING) if before else new

    def run(self, solve: Solve, warm_start: WarmStart | None) -> Checked | None:
        """None if the period has no secure dispatch even in the DC model."""
        tangents, last, passed = self._recalled(warm_start), None, None
        for _ in range(MOST_ROUNDS):
            solved, tangents = self._solved(solve, tangents)
            if solved is None and last is None and len(tangents.sides):
                tangents = self.tangents(Stress())  # the last period's do not fit this one
                solved = solve(self.test.period)
            if solved is None:
                break
            work, plan = solved
            stress = self.test.stress(plan, work.flow_limits)
            passes = not stress.diverged and self.excess(stress).max() <= _PASS
            settled = passes and not self._wastes_range(tangents, stress)
            if passes:
                tangents = self.tangents(stress, None if settled else tangents)
            else:
                tangents = self.after_failing(stress, tangents)
            last = work, plan, stress, tangents
            passed = last if passes else passed
            self.runner.note(f"the AC check {'passes' if passes else 'fails'} at these limits")
            if settled or not len(tangents.sides):
                break
            self.runner.enter(Stage.CHECKING, _MOST_TIME)
            in_time = self.runner.attempt(self.runner.clock.remaining)
            self.runner.enter(Stage.CHECKING)
            if not in_time:
                break
        if last is None:
            return None
        work, plan, stress, tangents = passed or last
        narrowed = None if passed else self._drawn_in(work, plan)
        plan, stress = narrowed or (plan, stress)
        table = self.test.table(stress, self.bounds)
        start = WarmStart(tangents, stress.points[0]) if passed and len(tangents.sides) else None
        return Checked(work.period, plan, table, start, narrowed is not None)

    def _recalled(self, warm_start: WarmStart | None) -> Tangents:
        """The last period's tangents, moved by what the loads have changed since."""
        if warm_start:
            old, probe = warm_start.tangents, warm_start.probe
            for now in self.test.run({"probe": probe.output}).points:
                moved = now.sides[old.sides] - probe.sides[old.sides]
                return replace(old, offsets=old.offsets + moved)
        return self.tangents(Stress())

    def _solved(self, solve: Solve, tangents: Tangents) -> tuple[Solved | None, Tangents]:
        """Where no dispatch keeps the bounds, some are held at what the least output gives:
        first those that no dispatch cures, and failing that all that it breaks."""
        test, sides = self.test, tangents.sides
        solved = solve(period := self.with_rows(tangents))
        if solved or not len(sides) or not (idle := test.idle):
            return solved, tangents
        first = len(period.row_names) - len(sides)
        raised = with_held_overloads(test.flow_limits.of(period)).raised
        incurable = sides[[row - first for _, row, _ in raised if row >= first]]
        for held in incurable, sides:
            self.bounds = self.bounds.copy()
            self.bounds[held] = np.maximum(idle.sides, self.bounds)[held]
            for rows in tangents, Tangents.at(sides, [idle], 0 * sides, test.period):
                if solved := solve(self.with_rows(rows)):
                    return solved, rows
        return None, tangents

    def with_rows(self, tangents: Tangents) -> Period:
        """Each row is scaled to the MW of the column that moves it most."""
        test, period, sides = self.test, self.test.period, tangents.sides
        if not len(sides):
            return period
        held = (self.bounds > test.bounds) * test.tolerance * _PASS / 2
        scale = np.maximum(abs(tangents.slopes).max(1), 1e-7)
        limits = ((self.bounds + held)[sides] - tangents.offsets - tangents.margins) / scale
        shape, slopes = (len(period.rating), *period.injection.shape), tangents.slopes
        rows = LinearLimits.of(
            LOADING, test.names[sides], shape, -np.inf, limits, on_columns=slopes / scale[:, None]
        )
        rows = replace(rows, kinds=test.kinds[sides])
        return replace(period, linear_limits=period.linear_limits + rows)

    def _wastes_range(self, tangents: Tangents, stress: Stress) -> bool:
        """Whether a row is at its limit, and overstates what the power flow finds at its worst."""
        sides, tolerance = tangents.sides, self.test.tolerance[tangents.sides]
        expected = np.array([tangents.of(point.output) for point in stress.points])
        values, anchors = (each[sides] for each in stress.worst(len(self.bounds)))
        tight = expected.max(0) + tangents.margins > self.bounds[sides] - tolerance / 5
        return bool((tight & (expected[anchors, np.arange(len(sides))] > values + tolerance)).any())

    def _drawn_in(self, work: Workspace, plan: Plan) -> tuple[Plan, Stress] | None:
        """Limits part of the way to the schedule are secure too, and may pass."""
        schedule = work.period.groups.with_totals(plan.scheduled)
        for share in *RETREATS, 0.0:
            box = Box(schedule, schedule).towards(plan.box, share)
            nearer = replace(plan, box=box, optimal=False, costs=None, participation=None)
            stress = self.test.stress(nearer, work.flow_limits)
            if not stress.diverged and self.excess(stress).max() <= 1:
                return nearer, stress
        return None
