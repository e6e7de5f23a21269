"""Limits that pass the AC check: linearise where it fails, solve again, and check again.

Each side that comes near its bound gets one watched row, its tangent at its worst point. Rows
only add to the DC limits, so the plan of every round is proven secure in the DC model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dne_pypsa.limits.ac.stress import LOADING, NEAR, Bench, Point, Stress
from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.security.holding import with_held_overloads
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Period
from dne_pypsa.model.plan import Plan
from dne_pypsa.model.watched import Watched

_MOST_ROUNDS = 10
_MOST_TIME = 0.5  # of the time limit; no round starts later
_PASS = 0.5  # tolerances by which a side may exceed its bound
_SLIGHT = 0.05  # of a row's greatest slope
_RETREATS = (0.9, 0.7, 0.4, 0.0)

Solve = Callable[[Period], tuple[Workspace, Plan] | None]  # None if no dispatch is secure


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
class Memory:
    """A period's tangents, to start the next from, and the point that tells how they shift."""

    tangents: Tangents
    probe: Point


@dataclass(frozen=True, eq=False)
class Checked:
    period: Period  # with the rows that the plan keeps to
    plan: Plan
    table: pd.DataFrame
    memory: Memory | None
    narrowed: bool  # whether the rounds did not settle, and the limits were drawn in to pass


def examine(bench: Bench, plan: Plan) -> pd.DataFrame:
    """The check alone. Only the corrective dispatches may give way to what it finds."""
    best = stress = bench.stress(plan, bench.branches)
    rounds, tangents = Rounds(bench, bench.unavoidable(stress)), None

    def violation(stress: Stress) -> float:
        return np.inf if stress.diverged else (rounds.excess(stress) - 1).clip(0).sum()

    left = 0.0  # the share of each violation that the next dispatches may leave
    for _ in range(_MOST_ROUNDS if len(bench.period.movable) > 1 else 0):
        if not (before := violation(stress)) or left > 0.8:
            break
        tangents = rounds.after_failing(stress, tangents)
        eased = rounds.bounds + left * rounds.excess(stress).clip(0) * bench.tolerance
        stress = bench.stress(plan, bench.branches.anew(Rounds(bench, eased).with_rows(tangents)))
        best = min(best, stress, key=violation)
        # Far from a cure, tangents may leave no dispatch. A part of the way gives better ones.
        left = (1 + left) / 2 if np.isclose(violation(stress), before, 0, 0.01) else 0.0
    return bench.table(best, rounds.bounds)


class Rounds:
    def __init__(self, bench: Bench, bounds: Array) -> None:
        self.bench, self.bounds, self.clock = bench, bounds, bench.clock

    def excess(self, stress: Stress) -> Array:
        """By side, in tolerances."""
        return (stress.worst(len(self.bounds))[0] - self.bounds) / self.bench.tolerance

    def tangents(self, stress: Stress, kept: Tangents | None = None) -> Tangents:
        """For the sides that are near their bounds, and those of `kept`."""
        near = self.excess(stress) > -NEAR
        near[kept.sides if kept and stress.points else []] = True
        anchors = stress.worst(len(near))[1][near]
        return Tangents.at(np.flatnonzero(near), stress.points, anchors, self.bench.period)

    def after_failing(self, stress: Stress, before: Tangents | None) -> Tangents:
        """A loading is convex, so its earlier tangents still hold, and they prevent a cycle."""
        new = self.tangents(stress, before)
        return new.joined(before, self.bench.kinds[before.sides] == LOADING) if before else new

    def run(self, solve: Solve, memory: Memory | None) -> Checked | None:
        """None if the period has no secure dispatch even in the DC model."""
        tangents, last, passed = self._recalled(memory), None, None
        for _ in range(_MOST_ROUNDS):
            solved, tangents = self._solved(solve, tangents)
            if solved is None and last is None and len(tangents.sides):
                tangents = self.tangents(Stress())  # the last period's do not fit this one
                solved = solve(self.bench.period)
            if solved is None:
                break
            work, plan = solved
            stress = self.bench.stress(plan, work.prover.branches)
            passes = not stress.diverged and self.excess(stress).max() <= _PASS
            settled = passes and not self._wastes_range(tangents, stress)
            if passes:
                tangents = self.tangents(stress, None if settled else tangents)
            else:
                tangents = self.after_failing(stress, tangents)
            last = work, plan, stress, tangents
            passed = last if passes else passed
            self.clock.note(f"the AC check {'passes' if passes else 'fails'} at these limits")
            if settled or not len(tangents.sides) or self.clock.used > _MOST_TIME:
                break
        if last is None:
            return None
        work, plan, stress, tangents = passed or last
        narrowed = None if passed else self._drawn_in(work, plan)
        plan, stress = narrowed or (plan, stress)
        table = self.bench.table(stress, self.bounds)
        memory = Memory(tangents, stress.points[0]) if passed and len(tangents.sides) else None
        return Checked(work.period, plan, table, memory, narrowed is not None)

    def _recalled(self, memory: Memory | None) -> Tangents:
        """The last period's tangents, moved by what the loads have changed since."""
        if memory:
            old, probe = memory.tangents, memory.probe
            for now in self.bench.run({"probe": probe.output}).points:
                moved = now.sides[old.sides] - probe.sides[old.sides]
                return replace(old, offsets=old.offsets + moved)
        return self.tangents(Stress())

    def _solved(
        self, solve: Solve, tangents: Tangents
    ) -> tuple[tuple[Workspace, Plan] | None, Tangents]:
        """Where no dispatch keeps the bounds, some are held at what the least output gives:
        first those that no dispatch cures, and failing that all that it breaks."""
        bench, sides = self.bench, tangents.sides
        solved = solve(period := self.with_rows(tangents))
        if solved or not len(sides) or not (idle := bench.idle):
            return solved, tangents
        first = len(period.row_names) - len(sides)
        raised = with_held_overloads(bench.branches.anew(period)).raised
        incurable = sides[[row - first for _, row, _ in raised if row >= first]]
        for held in incurable, sides:
            self.bounds = self.bounds.copy()
            self.bounds[held] = np.maximum(idle.sides, self.bounds)[held]
            for rows in tangents, Tangents.at(sides, [idle], 0 * sides, bench.period):
                if solved := solve(self.with_rows(rows)):
                    return solved, rows
        return None, tangents

    def with_rows(self, tangents: Tangents) -> Period:
        """Each row is scaled to the MW of the column that moves it most."""
        bench, period, sides = self.bench, self.bench.period, tangents.sides
        if not len(sides):
            return period
        held = (self.bounds > bench.bounds) * bench.tolerance * _PASS / 2
        scale = np.maximum(abs(tangents.slopes).max(1), 1e-7)
        limits = ((self.bounds + held)[sides] - tangents.offsets - tangents.margins) / scale
        shape, slopes = (len(period.rating), *period.injection.shape), tangents.slopes
        rows = Watched.of(
            "", bench.names[sides], shape, -np.inf, limits, on_columns=slopes / scale[:, None]
        )
        return replace(period, watched=period.watched + replace(rows, kinds=bench.kinds[sides]))

    def _wastes_range(self, tangents: Tangents, stress: Stress) -> bool:
        """Whether a row is at its limit, and overstates what the power flow finds at its worst."""
        sides, tolerance = tangents.sides, self.bench.tolerance[tangents.sides]
        expected = np.array([tangents.of(point.output) for point in stress.points])
        values, anchors = (each[sides] for each in stress.worst(len(self.bounds)))
        tight = expected.max(0) + tangents.margins > self.bounds[sides] - tolerance / 5
        return bool((tight & (expected[anchors, np.arange(len(sides))] > values + tolerance)).any())

    def _drawn_in(self, work: Workspace, plan: Plan) -> tuple[Plan, Stress] | None:
        """Limits part of the way to the schedule are secure too, and may pass."""
        schedule = work.period.groups.with_totals(plan.scheduled)
        for share in _RETREATS:
            ends = plan.box.lower, plan.box.upper
            box = Box(*(schedule + share * (end - schedule) for end in ends))
            nearer = replace(plan, box=box, optimal=False, costs=None, shares=None, reasons=None)
            stress = self.bench.stress(nearer, work.prover.branches)
            if not stress.diverged and self.excess(stress).max() <= 1:
                return nearer, stress
        return None
