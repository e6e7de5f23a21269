"""Each method's program by column-and-constraint generation, as in the paper's section 3.4."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dne_pypsa.history.scenarios import Prices, Scenarios
from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.paper.formulation import BranchRows, Formulation
from dne_pypsa.limits.paper.solver import Solver, strict_and_quiet
from dne_pypsa.limits.paper.subproblem import build_subproblem
from dne_pypsa.limits.solver import PRICED, Stopped, Stuck
from dne_pypsa.model import Array, Box, Plan
from dne_pypsa.options import Options

_CONVERGED = 5e-6  # MW of slack, the paper's ε
_FIRST_GUESS = 0.05  # K as a share of the samples; it is doubled until it is enough

Build = Callable[[Formulation, BranchRows], None]
Read = Callable[[Formulation, Plan], Plan]


class PaperAlgorithm:
    """Corners found for the limits stay in for the base points."""

    def __init__(self, work: Workspace, options: Options) -> None:
        self.flow_limits = work.flow_limits
        self.period = work.period
        self.runner = work.runner
        self.solver = Solver(options.solver_name, options.solver_options, work.runner.clock)
        self.extend = work.user_rows.extend
        self._intact = work.flow_limits.intact_rows
        self._rows = self._intact  # rows after an outage join once they matter
        self._corners = np.array([[0.0], [1.0]]).repeat(len(self.period.farms), axis=1)
        self._least_missed = 0

    def most_samples(self, samples: Array, first: Plan | None) -> tuple[Plan | None, int]:
        count = len(samples)
        most_missed = max(1, round(_FIRST_GUESS * count))

        def build(problem: Formulation, _: BranchRows) -> None:
            problem.add_sample_count(samples, most_missed)

        def read(problem: Formulation, plan: Plan) -> Plan:
            inside = problem.values("missed") < 0.5
            self._least_missed = int((~inside).sum())
            return replace(plan, box=self._around(samples[inside])) if inside.any() else plan

        def solve() -> Plan:
            nonlocal most_missed
            while (plan := self._generate(build, read)) is None:
                if most_missed == count:
                    raise Stopped("the master problem is infeasible")
                self._least_missed = most_missed + 1
                most_missed = min(count, 2 * most_missed)
            return plan

        plan = self.runner.attempt(solve)
        return plan if self._least_missed < count else None, self._least_missed

    def least_energy(self, samples: Array, lower_weight: float, first: Plan | None) -> Plan:
        return self._solved(
            lambda problem, _: problem.add_energy(samples, lower_weight),
            lambda _, plan: replace(plan, box=plan.box.trimmed(self._around(samples))),
        )

    def least_total_cost(self, scenarios: Scenarios, prices: Prices, first: Plan | None) -> Plan:
        def read(problem: Formulation, plan: Plan) -> Plan:
            # The program cannot shed load. That is no loss if no load costs more to serve.
            dearest = partial(self.flow_limits.dearest_load, self._rows)
            serves = False
            with contextlib.suppress(AttributeError):  # some solvers give no duals
                loads = [*map(dearest, *problem.multipliers("sample"))] / scenarios.weights
                serves = bool(loads.max() <= prices.unserved + PRICED)
            return replace(plan, optimal=serves, dispatches=tuple(problem.values("sample-output")))

        return self._solved(lambda each, rows: each.add_total_cost(scenarios, prices, rows), read)

    def least_fuel(self, secure: Plan, samples: Array) -> Plan:
        box = secure.box
        samples = box.clip(samples)

        def read(problem: Formulation, plan: Plan) -> Plan:
            return replace(
                plan, box=box, costs=self.period.fuel.of(problem.values("sample-output"))
            )

        return self._solved(
            lambda problem, rows: problem.add_expected_cost(box, samples, rows),
            read,
        )

    def _around(self, samples: Array) -> Box:
        return self.period.farms.covering(Box.around(samples))

    def _solved(self, build: Build, read: Read) -> Plan:
        plan = self._generate(build, read)
        if plan is None:
            raise Stopped("the master problem is infeasible")
        return plan

    def _generate(self, build: Build, read: Read) -> Plan | None:
        """Alternate master and subproblem until no corner fails. None if infeasible."""
        while True:
            rows = self._branch_rows(self._rows)
            with strict_and_quiet():
                problem = Formulation(self.period)
                problem.add_base_case(rows)
                problem.add_corners(self._corners, rows)
                build(problem, rows)
            if self.extend:
                self.extend(problem.model)
            with strict_and_quiet():
                if not self.solver.solve(problem.model):
                    return None
                plan = read(problem, self._plan(problem))
                if not (self._add_outage_rows(problem) or self._add_worst_corner(plan)):
                    return plan

    def _branch_rows(self, rows: Array) -> BranchRows:
        return BranchRows(self.flow_limits.coefficients(rows), self.flow_limits.limits(rows))

    def _plan(self, problem: Formulation) -> Plan:
        period = self.period
        (output,) = problem.values("Generator-p")
        base_points = period.units.base_range.clip(period.columns.of_units(output))
        scheduled = period.farms.up_to(period.farms.forecast).clip(period.columns.of_farms(output))
        return Plan(problem.limits(), base_points, scheduled)

    def _add_outage_rows(self, problem: Formulation) -> bool:
        known = len(self._rows)
        variables = problem.model.variables
        for name in {"Generator-p", "corner-output", "sample-output"} & set(variables):
            for output in problem.values(name) if len(self.period.ratings.outages) else []:
                overloads = self.flow_limits.overloads(self.flow_limits.flows(output))
                self._rows = np.union1d(self._rows, self.flow_limits.worst(*overloads))
        return len(self._rows) > known

    def _add_worst_corner(self, plan: Plan) -> bool:
        windows = self.period.units.windows(plan.base_points)
        rows = self._intact
        if len(self.period.ratings.outages):
            # Every row that any output within the windows and the box could break.
            centre = self.period.columns.join(windows.centre, plan.box.centre)
            radius = self.period.columns.join(windows.radius, plan.box.radius)
            swing = self.flow_limits.response(np.diag(radius))
            rows, _ = self.flow_limits.all_overloads(self.flow_limits.flows(centre), swing)
        model = build_subproblem(self.period, windows, plan.box, self._branch_rows(rows))
        if not self.solver.solve(model):
            raise Stopped("the subproblem has no solution")
        slack = model.objective.value
        self.runner.note(f"{len(self._corners)} corners; worst slack {slack:.3g} MW")
        if slack <= _CONVERGED:
            return False
        corner = model.variables["high"].solution.to_numpy().round()
        weights = model.variables["dual"].solution.to_numpy()[len(self.period.wiring.balance) :]
        known = len(self._rows)
        self._rows = np.union1d(self._rows, rows[weights > 1e-9])
        if not (self._corners == corner).all(1).any():
            self._corners = np.vstack([self._corners, corner])
        elif known == len(self._rows):
            raise Stuck()
        return True
