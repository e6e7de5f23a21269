"""The program over base points and limits, (2)-(7), with security rows added as they bind."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.security.branches import PowerFlow
from dne_pypsa.limits.security.proof import Prover, Verdict
from dne_pypsa.limits.solver.clock import Stopped
from dne_pypsa.limits.solver.costs import ConvexCost
from dne_pypsa.limits.solver.program import SOLVER_TOLERANCE, TOLERANCE, Program
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box, Period, Plan

_SHARES = 20


@dataclass(frozen=True, eq=False)
class Workspace:
    """What the programs of one period have in common."""

    period: Period
    prover: Prover
    user_rows: UserRows
    solver_options: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Cut:
    """A condition `weights @ box.sides <= limit`, with no negative weight."""

    weights: Array
    limit: float
    necessary: bool = True  # every secure box obeys it, not only those that a policy serves


class Master:
    """A relaxation: its optimum is the true one once `verdict` is SECURE.

    `reach`, `charge_energy` and `charge_costs` each set an objective; use one per master.
    """

    def __init__(self, work: Workspace, branch_rows: Array | None = None) -> None:
        self.period, self.prover = period, prover = work.period, work.prover
        self.program = program = Program(prover.clock, work.solver_options)
        self.base = program.add_columns(period.lowest, period.highest)
        self.scheduled = program.add_columns(0.0, period.forecast)
        self.flow = PowerFlow(program, prover.branches, np.r_[self.base, self.scheduled])
        if branch_rows is not None:
            self.flow.add(branch_rows)
        self.sides = program.add_columns(
            Box(period.capacity, period.widest.lower).sides, period.widest.sides
        )
        program.add_rows(self.sides.reshape(2, -1).T, 1.0, lower=0.0)
        movable = period.movable
        self.floor, self.ceiling = program.add_columns(
            np.tile(period.minimum[movable], (2, 1)), period.maximum[movable]
        )
        self._keep_near_base_points(np.array([self.floor, self.ceiling]))
        work.user_rows.add_to(program, self.flow.columns, self.sides)
        self._shortfall = program.add_columns([0.0], 0.0)
        self._targets = program.add_rows(
            np.c_[self.sides, self._shortfall.repeat(len(self.sides))], 1.0
        )
        self._security_rows: set[int] = set()
        self.verdict = Verdict.OPEN

    def _keep_near_base_points(self, outputs: Array) -> None:
        """(12) and (28), for each line of `outputs` over the movable units."""
        movable = self.period.movable
        held = (self.period.corrective < self.period.maximum - self.period.minimum)[movable]
        reach = np.tile(self.period.corrective[movable][held], len(outputs))
        pairs = np.c_[outputs[:, held].ravel(), np.tile(self.base[movable][held], len(outputs))]
        self.program.add_rows(pairs, [1.0, -1.0], -reach, reach)

    def base_case(self) -> Plan | None:
        """A cheap dispatch for (2)-(6) alone, and a good basis to go on from.

        Holding each farm at its scheduled output needs no correction, so this plan is secure.
        """
        period, program = self.period, self.program
        middle = np.r_[(period.lowest + period.highest) / 2, period.forecast / 2]
        columns = np.r_[self.flow.columns, self.floor, self.ceiling]
        outwards = np.repeat([1e-3, -1e-3], len(self.floor))
        program.set_costs(columns, np.r_[period.costs.slope(middle), outwards])
        while feasible := program.solve_leniently():
            if not self.flow.add_overloaded():
                break
        program.set_costs(columns, 0.0)
        if not feasible:
            return None
        plan = self._plan()
        return replace(plan, box=Box(plan.scheduled, plan.scheduled), optimal=False)

    def reach(self, box: Box, nearest: bool = False) -> Plan | Cut:
        """Base points that secure `box`, or a cut that parts it from all secure boxes.

        With `nearest`, a failure leaves the program at the secure box that falls least short.
        """
        program = self.program
        program.set_bounds(self._shortfall, 0.0, np.inf)
        program.set_costs(self._shortfall, 1.0)
        program.set_row_bounds(self._targets, box.sides, np.inf)
        while True:
            program.solve_feasible()
            short = program.objective > SOLVER_TOLERANCE
            if short and not nearest:
                break
            if not (self.flow.add_overloaded() or self._add_security(None if short else box)):
                break
        if not short:
            return replace(self._plan(), box=box)
        weights = np.maximum(program.duals()[self._targets], 0)
        return Cut(weights, weights @ box.sides - program.objective)

    def charge_energy(self, samples: Array, lower_weight: float) -> None:
        """Charge the expected MW above the limits, and the weighted MW below them."""
        count = len(samples)
        narrowest = Box(self.period.capacity, self.period.widest.lower).sides
        weight = np.repeat([1.0, lower_weight], samples.shape[1])
        for side, values in enumerate(np.hstack([samples, -samples]).T):
            levels, repeats = np.unique(values, return_counts=True)
            beyond = repeats[::-1].cumsum()[::-1] / count
            steps = np.diff(levels, prepend=narrowest[side])
            # Short of every sample all farms gain alike. A faint slope shares the shortfall evenly.
            steps = np.r_[np.full(_SHARES, steps[0] / _SHARES), steps[1:]]
            beyond = np.r_[1 + 1e-6 * np.arange(_SHARES)[::-1], beyond[1:]]
            pieces = self.program.add_columns(0.0, steps, -weight[side] * beyond)
            self.program.add_rows(
                np.r_[self.sides[side], pieces],
                np.r_[1.0, -np.ones(len(pieces))],
                lower=narrowest[side],
            )

    def best_box(self, within: Box) -> Plan:
        """Solve, leaving out the part of the box that reaches beyond `within`."""
        self._settle(
            lambda: self.flow.add_overloaded() or self._add_security(self._box().trimmed(within))
        )
        return replace(self._plan(), box=self._box().trimmed(within))

    def charge_costs(
        self, box: Box, samples: Array, base_points: Array | None = None
    ) -> Callable[[], Plan]:
        """Set up OBP-2, (26)-(29), and give its solver. Fixed `base_points` are only priced."""
        period, program = self.period, self.program
        if base_points is None:
            program.set_bounds(self.sides, box.sides, box.sides)
        else:
            program.set_bounds(self.base, base_points, base_points)
        samples, repeats = np.unique(samples.clip(box.lower, box.upper), axis=0, return_counts=True)
        samples, weights = (each[samples.sum(1).argsort()] for each in (samples, repeats))
        weights = weights / weights.sum()
        movable, count = period.movable, len(samples)
        span = Box(period.windows(period.lowest).lower, period.windows(period.highest).upper)
        outputs = np.tile(self.base, (count, 1))
        outputs[:, movable] = program.add_columns(
            np.tile(span.lower[movable], (count, 1)), span.upper[movable]
        )
        self._keep_near_base_points(outputs[:, movable])
        dispatches = np.hstack([outputs, program.add_columns(samples, samples)])
        flows = [self.flow, *(PowerFlow(program, self.flow.branches, each) for each in dispatches)]
        steady = np.setdiff1d(np.arange(len(self.base)), movable)
        owner = np.r_[steady, np.tile(movable, count)]
        cost = ConvexCost(
            program,
            period.costs,
            np.r_[self.base[steady], outputs[:, movable].ravel()],
            owner,
            np.r_[np.ones(len(steady)), weights.repeat(len(movable))],
            Box(span.lower[owner], span.upper[owner]),
        )

        def extend() -> bool:
            added = [flow.add_overloaded() for flow in flows]
            if base_points is None and not any(added):
                added.append(self._add_security(box))
            return cost.refine() or any(added)

        def solve() -> Plan:
            self._settle(extend)
            expected = float(weights @ period.costs.of(program.values[dispatches]))
            return replace(self._plan(), box=box, cost=expected, optimal=cost.converged)

        return solve

    def _settle(self, extend: Callable[[], bool]) -> None:
        self.program.solve_feasible()
        while extend():
            self.program.solve_feasible()

    def _box(self) -> Box:
        box = Box.from_sides(self.program.values[self.sides])
        upper = box.upper.clip(0, self.period.capacity)
        return Box(box.lower.clip(0, upper), upper)

    def _plan(self) -> Plan:
        values, period = self.program.values, self.period
        base_points = values[self.base].clip(period.lowest, period.highest)
        return Plan(self._box(), base_points, values[self.scheduled].clip(0, period.forecast))

    def _add_security(self, box: Box | None) -> bool:
        """Add rows that the solution breaks for `box` or its own, and tell if there were any."""
        plan = self._plan()
        box = box or plan.box
        self.verdict = self.prover.check(plan.base_points, box)
        if self.verdict is not Verdict.BROKEN:
            return False
        security = self.prover.security
        rows = security.violated(self.period.windows(plan.base_points), box)
        if not self._security_rows.isdisjoint(rows.tolist()):
            raise Stopped(f"a security row is still broken by over {TOLERANCE} MW after adding it")
        self._security_rows.update(rows.tolist())
        units, farms = np.split(security.normals[rows], [len(self.base)], axis=1)
        moving = units[:, self.period.movable]
        units[:, self.period.movable] = 0
        self.program.add_rows(
            np.r_[self.base, self.floor, self.ceiling, self.sides],
            np.hstack(
                [units, moving.clip(0), moving.clip(None, 0), farms.clip(0), (-farms).clip(0)]
            ),
            upper=security.limits[rows],
        )
        return True
