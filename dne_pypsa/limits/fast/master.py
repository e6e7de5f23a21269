"""The program over base points and limits, (2)-(7), with security rows added as they bind.

A security row (see `security.rows`) weighs each injection by some π. It holds when the units'
least π·p within their windows, plus the farms' greatest π·w within the limits, fits its right side:

    Σ steady π·base + Σ movable (π⁺·floor - π⁻·ceiling) + Σ farms (π⁺·upper - π⁻·lower) ≤ limit

`floor` and `ceiling` may be any outputs in a unit's window, so the solver takes its two ends.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np

from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.fast.filling import Turn, raised_evenly
from dne_pypsa.limits.fast.sharing import SAME, cut_classes, pull_together
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import DispatchBlock, FlowLimits, Proof, Prover, Slack, Verdict
from dne_pypsa.limits.solver import PRICED, SOLVER_TOLERANCE, TOLERANCE, ConvexCost, Program
from dne_pypsa.model import Array, Box, Costs, Period, Plan


@dataclass(frozen=True, eq=False)
class Workspace:
    """What the programs of one period have in common."""

    period: Period
    flow_limits: FlowLimits
    prover: Prover
    runner: Runner
    user_rows: UserRows
    solver_options: Mapping[str, Any]
    # On a meshed grid every unit loads every branch a little. Operators' constraint groups leave
    # out those with less of a part than this.
    real_part: float

    def program(self) -> Program:
        return Program(self.runner.clock, self.solver_options)

    @cached_property
    def proof(self) -> Proof:
        """The one for the widest limits, which decides how the period is searched."""
        return self.prover.proof_for(self.period.farms.widest)

    def economic(self, costs: Costs | None = None) -> Economic:
        """The dispatch of the base points."""
        units = self.period.units.base_range
        return Economic(self.flow_limits, self.runner.clock, units, costs, self.user_rows)

    @cached_property
    def slack(self) -> Slack | None:
        return self.economic().slack

    @cached_property
    def even_schedule(self) -> tuple[Plan, Array] | None:
        """`raised_evenly`, with all plants in one turn up to their forecasts."""
        turn = Turn(self.period.farms.curtailable, self.period.farms.offered)
        return raised_evenly(self.slack, self.prover.security, [turn])


Solved = tuple[Workspace, Plan]


@dataclass(frozen=True, eq=False)
class Cut:
    """A condition `weights @ box.sides <= limit`, with no negative weight."""

    weights: Array
    limit: float
    necessary: bool = True  # every secure box obeys it, not only those that fixed factors serve


class Master:
    """A relaxation: its optimum is the true one once `verdict` is SECURE.

    It takes one objective: `reach`, or one from `objectives`.
    """

    # How alike farms must be to share a cut, and what share of their worth that may cost.
    alike, evenness = SAME, 0.0

    def __init__(self, program: Program, work: Workspace, flow_rows: Array | None = None) -> None:
        """`flow_rows` are those that the base case is known to need."""
        self.program = program
        self.work = work
        self.period = work.period
        self.block = DispatchBlock.within(program, work.flow_limits, work.period.base_case)
        self.base = self.period.columns.of_units(self.block.columns)
        self.scheduled = self.period.columns.of_farms(self.block.columns)
        if flow_rows is not None:
            self.block.add(flow_rows)
        self._add_limits()
        self.floor, self.ceiling = self.add_corrections(2, self.period.units.range)
        work.user_rows.add_to(self.program, self.block.columns, self.sides)
        self.dispatches: list[DispatchBlock] = []  # those that the objective adds
        self.cost: ConvexCost | None = None
        self.verdict = Verdict.OPEN
        self.near: Box | None = None  # where rows for groups are to be exact
        self._targets: Array | None = None
        self._security_rows: dict[int, int] = {}  # to their rows in the program
        # Set by an objective that chooses limits: by farm, what it gains from a MW more.
        self.worth: Array | None = None
        self._sharing = np.empty(0, int)

    def _add_limits(self) -> None:
        """(7). `sides` are the upper limits, then the negated lower ones."""
        farms = self.period.farms
        self.sides = self.program.add_columns(farms.least_sides, farms.widest.sides)
        self.upper, self.negated_lower = self.sides.reshape(2, -1)
        self.program.add_sums([(self.upper, 1), (self.negated_lower, 1)], lower=0.0)
        groups = farms.groups
        if len(groups):  # a group's range lies within its farms' sum
            beyond = np.hstack([-1.0 * groups.members, np.eye(len(groups))])
            for side in self.upper, self.negated_lower:
                self.program.add_rows(side, beyond, upper=0.0)

    def add_corrections(self, count: int, within: Box) -> Array:
        """`count` rows of outputs of the movable units, each near the base points: (12), (28)."""
        units = self.period.units
        movable = units.movable
        lower = np.tile(within.lower[movable], (count, 1))
        outputs = self.program.add_columns(lower, within.upper[movable])
        is_tied = (units.corrective < units.range.width)[movable]  # to its base point
        reach = np.tile(units.corrective[movable][is_tied], count)
        base = np.tile(self.base[movable][is_tied], count)
        self.program.add_sums([(outputs[:, is_tied].ravel(), 1), (base, -1)], -reach, reach)
        return outputs

    def all_units(self, corrections: Array) -> Array:
        """The columns of all units' outputs, given rows of those of the movable ones."""
        outputs = np.tile(self.base, (*corrections.shape[:-1], 1))
        outputs[..., self.period.units.movable] = corrections
        return outputs

    def fix_limits(self, box: Box) -> None:
        self.program.set_bounds(self.sides, box.sides, box.sides)

    def base_case(self) -> Plan | None:
        """A cheap dispatch for (2)-(6) alone, and a good basis to go on from.

        Keeping each farm at its scheduled output needs no correction, so this plan is secure.
        """
        period = self.period
        program = self.program
        middle = period.columns.join(period.units.base_range.centre, period.farms.offers.centre)
        columns = np.r_[self.block.columns, self.floor, self.ceiling]
        # A slight pull opens each window, which is where the later solutions lie.
        outwards = np.repeat([1e-3, -1e-3], len(self.floor))
        program.set_costs(columns, np.r_[period.favouring_farms().slope(middle), outwards])
        feasible = self.block.solve()
        program.set_costs(columns, 0.0)
        if not feasible:
            return None
        plan = self.plan()
        plan = replace(plan, box=Box(plan.scheduled, plan.scheduled))
        return plan.with_totals(period.farms.groups)

    def reach(self, box: Box) -> Plan | Cut:
        """Base points that secure `box`, or a cut that parts it from all secure boxes."""
        program = self.program
        if self._targets is None:
            shortfall = program.add_columns([0.0], np.inf, 1.0)
            self._targets = program.add_sums([(self.sides, 1), (shortfall, 1)])
        program.set_row_bounds(self._targets, box.sides, np.inf)
        while True:
            program.solve_feasible()
            if program.objective > SOLVER_TOLERANCE:
                weights = np.maximum(program.duals()[self._targets], 0)
                return Cut(weights, weights @ box.sides - program.objective)
            if not (self.block.add_overloaded() or self._add_security(box)):
                return replace(self.plan(), box=box)

    def solve(self, within: Box | None = None) -> Plan:
        """The optimum, leaving out the part of the box that reaches beyond `within`."""
        self.program.drop_rows(self._sharing)
        plan = self._settle(within)
        return self._settle(within) if self._share_cuts() else plan

    def solve_feasible(self) -> None:
        """For a caller that sets the program's costs itself."""
        self._settle(None)

    def _share_cuts(self) -> bool:
        """Tells whether there are any."""
        period = self.period
        limits, _ = period.farms.groups.split(self.box())
        allowed = limits.upper
        if self.worth is None or (allowed >= period.farms.offered - TOLERANCE).all():
            return False
        traits = np.vstack([self._binding(), self.worth])
        classes = cut_classes(period, allowed, traits, self.alike)
        if classes:
            pull = partial(pull_together, self.program, farms=period.farms, classes=classes)
            tie_break = period.tie_break_price / 4  # below the objectives' own tie-breaks
            upper = pull(self.upper, price=max(self.evenness * self.worth.mean(), tie_break))
            self._sharing = np.r_[upper, pull(self.negated_lower, price=tie_break, sign=-1)]
        return bool(classes)

    def _binding(self) -> Array:
        """By farm, its weight in each constraint that has a price."""
        duals = self.program.duals()
        normals = self.work.prover.security.normals
        priced = [row for row, at in self._security_rows.items() if duals[at] < -PRICED]
        blocks = [each.binding() for each in (self.block, *self.dispatches) if len(each.rows)]
        return self.period.columns.of_farms(np.vstack([normals[priced], *blocks]))

    def _settle(self, within: Box | None) -> Plan:
        while True:
            self.program.solve_feasible()
            box = self.box().trimmed(within) if within else self.box()
            added = self._add_broken_rows(box)
            if not ((self.cost and self.cost.refine()) or added):
                return replace(self.plan(), box=box, optimal=not self.cost or self.cost.converged)

    def _add_broken_rows(self, box: Box) -> bool:
        blocks = [self.block, *self.dispatches]
        outputs = self.program.values[np.array([each.columns for each in blocks])]
        suspects = compress(blocks, self.work.flow_limits.may_overload(outputs))
        added = [each.add_overloaded() for each in suspects]
        return any(added) or self._add_security(box)

    def box(self) -> Box:
        box = Box.from_sides(self.program.values[self.sides])
        return self.period.farms.widest.trimmed(box)

    def plan(self) -> Plan:
        values = self.program.values
        period = self.period
        base_points = period.units.base_range.clip(values[self.base])
        scheduled = period.farms.up_to(period.farms.forecast).clip(values[self.scheduled])
        dispatches = tuple(each.output for each in self.dispatches)
        return Plan(self.box(), base_points, scheduled, dispatches=dispatches)

    def _add_security(self, box: Box) -> bool:
        """Add the rows that the solution breaks for `box`, and tell whether to solve again."""
        period = self.period
        security = self.work.prover.security
        base_points = self.plan().base_points
        self.verdict = self.work.prover.check(base_points, box)
        if self.verdict is not Verdict.BROKEN:
            return False
        rows = security.violated(period.units.windows(base_points), box)
        if self._security_rows.keys() & rows.tolist():
            self.program.restart()
            return True
        on_units = period.columns.of_units(security.normals[rows])
        on_farms = security.on_limits(self.near or box, rows)
        added = self.add_worst_cases(
            on_units, on_units[:, period.units.movable] > 0, on_farms, security.limits[rows]
        )
        self._security_rows.update(zip(rows.tolist(), added.tolist(), strict=True))
        return True

    def add_worst_cases(self, on_units: Array, down: Array, on_farms: Array, most: Array) -> Array:
        """Rows with each farm at its worse limit, and each unit the part `down` to its floor."""
        steady = self.period.units.steady
        moving = on_units[:, self.period.units.movable]
        terms = [(self.base[steady], on_units[:, steady])]
        terms += [(self.floor, moving * down), (self.ceiling, moving * (1 - down))]
        terms += [(self.upper, on_farms.clip(0)), (self.negated_lower, (-on_farms).clip(0))]
        return self.program.add_products(terms, upper=most)
