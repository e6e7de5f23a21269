"""One period from start to end: decide, explain, and operate against the observed output."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InfeasibleError
from dne_pypsa.history.sampling import Samples, wilson_interval
from dne_pypsa.limits.ac.rounds import Memory, Rounds
from dne_pypsa.limits.ac.stress import Bench
from dne_pypsa.limits.explaining.binding import explain
from dne_pypsa.limits.explaining.diagnosis import diagnose
from dne_pypsa.limits.explaining.setbacks import ac_setback, setbacks
from dne_pypsa.limits.fast.algorithm import FastAlgorithm
from dne_pypsa.limits.fast.economic import Economic, Operation, last_resort, rescue
from dne_pypsa.limits.fast.master import Master, Workspace
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.methods import METHODS, Algorithm, Task
from dne_pypsa.limits.outlook import prices_of
from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.security.holding import with_held_overloads
from dne_pypsa.limits.security.proof import Prover
from dne_pypsa.limits.solver.clock import SETBACKS, Clock, Stopped
from dne_pypsa.limits.solver.program import use_threads
from dne_pypsa.model.ac import PowerFlow
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array, ShiftFactors
from dne_pypsa.model.period import Period
from dne_pypsa.model.plan import Plan, Reason
from dne_pypsa.options import Options
from dne_pypsa.verification.ac import ac_figures
from dne_pypsa.verification.check import Verifier

Extension = Callable[[Any, Any], None]  # takes a snapshot and a linopy model
_EXPLAINING = 0.95  # the share of the time limit by which a period is done
_LEAST_CHECK = 1.0  # seconds


@dataclass(frozen=True, eq=False)
class Decision:
    plan: Plan
    reasons: list[Reason]
    figures: dict[str, Any]
    period: Period  # with the limits that the plan keeps to
    ac: pd.DataFrame | None  # what the AC check found


class Dispatcher:
    """Carries the factorisation, the rows found and the corrective basis across periods."""

    def __init__(
        self, options: Options, extension: Extension | None, flow: PowerFlow | None = None
    ) -> None:
        self.options, self.extension, self.flow = options, extension, flow
        self.clock = Clock()
        if options.solver_name == "highs" and "threads" in options.solver_options:
            use_threads(options.solver_options["threads"])
        self._branches: Branches | None = None
        self._prover: Prover | None = None
        self._memory: Memory | None = None

    def forget(self) -> None:
        """Drop what could steer a tie, so that later periods do not depend on earlier ones."""
        self._prover = self._memory = None
        if self.flow:
            self.flow.forget()

    def _load(self, period: Period) -> Prover:
        known = self._branches
        if known and known.fits(period):
            known.load(period)
        else:
            known = known.anew(period) if known else Branches(period, ShiftFactors(period.grid))
            self._branches, self._prover = known, None
        if self._prover:
            self._prover.reload()
        else:
            self._prover = Prover(known, self.clock)
        return self._prover

    @property
    def branches(self) -> Branches:
        assert self._branches is not None
        return self._branches

    def decide(self, period: Period, samples: Samples, available: Array | None = None) -> Decision:
        """The caller has started the clock. Raises `InfeasibleError` if no dispatch is secure."""
        options, clock = self.options, self.clock
        if options.existing_overloads == "hold":
            self._load(period)
            period = with_held_overloads(self.branches)
        period = given = replace(
            period,
            capacity=samples.capacity,
            forecast=np.minimum(period.forecast, samples.capacity),
        )
        if options.method == "hindsight" and available is not None:
            # The others ramp and then correct, so hindsight may go as far.
            period = replace(
                period,
                forecast=available,
                capacity=period.capacity.clip(available),
                ramp_floor=period.ramp_floor - period.corrective,
                ramp_ceiling=period.ramp_ceiling + period.corrective,
            )
        user, extend = UserRows.none(period), None
        if self.extension:
            from dne_pypsa.limits.paper.extension import user_rows

            extend = partial(self.extension, period.snapshot)
            user = user_rows(period, extend)
        solve, checked = partial(self._solve, samples, user, extend), None
        if self.flow:
            bench = Bench(self.flow, self._load(period).branches.anew(period), clock)
            if checked := Rounds(bench, bench.bounds).run(solve, self._memory):
                self._memory = checked.memory
            solved = (self._workspace(checked.period, user), checked.plan) if checked else None
        else:
            solved = solve(period)
        if not solved:
            raise self._infeasible(period)
        work, plan = solved
        if plan.costs is None:
            plan = replace(plan, costs=period.costs.of(np.r_[plan.base_points, plan.scheduled]))
        clock.stage("explaining", _EXPLAINING)
        reasons = [] if options.method == "hindsight" else explain(work, plan)
        clock.stage("operating")
        figures = self._figures(period, plan, samples)
        figures["warning"] = setbacks(period, plan, reasons, samples.limits, options, clock)
        if checked:
            figures["warning"] = f"{ac_setback(checked)} {figures['warning']}".strip()
            figures |= ac_figures(checked.table)
        if options.method == "hindsight":
            plan = replace(plan, base_points=_ramped(given, plan.base_points))
        return Decision(plan, reasons, figures, period, checked.table if checked else None)

    def _workspace(self, period: Period, user: UserRows) -> Workspace:
        return Workspace(period, self._load(period), user, {})

    def _solve(
        self, samples: Samples, user: UserRows, extend: Callable[[Any], None] | None, period: Period
    ) -> tuple[Workspace, Plan] | None:
        """None if no dispatch is secure."""
        options, clock = self.options, self.clock
        # Neither the time limit nor a user's solver options may cost the first secure plan.
        clock.stage("start")
        work = self._workspace(period, user)
        master = Master(work) if (period.lowest <= period.highest + 1e-9).all() else None
        fallback = master and master.base_case()
        if not (master and fallback):
            return None
        algorithm: Algorithm
        if options.algorithm == "fast":
            work = replace(work, solver_options=options.solver_options)
            master.program.set_options(options.solver_options)
            algorithm = FastAlgorithm(work, master)
        else:
            from dne_pypsa.limits.paper.algorithm import PaperAlgorithm
            from dne_pypsa.limits.paper.solver import Solver

            solver = Solver(options.solver_name, options.solver_options, clock)
            algorithm = PaperAlgorithm(self.branches, solver, extend)
        task = Task(work, algorithm, options, samples, prices_of(options, period), fallback)
        plan = METHODS[options.method](task)
        plan = replace(plan, optimal=plan.optimal and not clock.expired)
        if options.solver_options or options.solver_name != "highs":
            plan = self._checked(period, plan, fallback)
        clock.stage("checking")
        return work, plan

    def _infeasible(self, period: Period) -> InfeasibleError:
        cause = diagnose(self._load(period).branches, self.clock)
        refused = self.options.existing_overloads == "refuse"
        hint = " existing_overloads='hold' gives limits that make this no worse."
        hint *= refused and cause.startswith(("branch", "interface"))
        return InfeasibleError(f"No secure dispatch exists at {period.snapshot}: {cause}.{hint}")

    def _checked(self, period: Period, plan: Plan, fallback: Plan) -> Plan:
        """A user's gaps and tolerances can make a solver call anything optimal."""
        self.clock.stage("limits", 1.0)
        seconds = max(self.clock.left, _LEAST_CHECK)
        verifier = Verifier(period.grid, period.outages)
        if check := verifier.check(period, plan.box, plan.base_points, seconds):
            return plan
        self.clock.stopped(Stopped(f"the solver's answer is discarded. {check.message[:-1]}"))
        return fallback

    def _figures(self, period: Period, plan: Plan, samples: Samples) -> dict[str, Any]:
        assert plan.costs is not None
        held, unseen = (
            plan.box.holds(period.groups.with_totals(each))
            for each in (samples.limits, samples.unseen)
        )
        # Hindsight does not look at the samples, so they say nothing of its coverage.
        fitted = self.options.method != "hindsight"
        estimate = float(unseen.mean()) if fitted and len(unseen) else math.nan
        low, high = wilson_interval(estimate, len(unseen))
        return {
            "status": "optimal" if plan.optimal else "feasible",
            "samples": len(held),
            "missed_samples": int((~held).sum()),
            "missed_bound": plan.missed_bound,
            "fitted_coverage": float(held.mean()) if fitted else math.nan,
            "estimated_coverage": estimate,
            "estimated_coverage_low": low,
            "estimated_coverage_high": high,
            "expected_cost": float(np.mean(plan.costs)) * period.hours,
            "limit_seconds": self.clock.spent.get("start", 0) + self.clock.spent.get("limits", 0),
        }

    def operate(self, plan: Plan | None, available: Array) -> tuple[Operation, str]:
        """The corrective dispatch, or without a plan the emergency dispatch; and any warning."""
        period, clock = self.branches.period, self.clock
        clock.stage("operating")
        if plan is None:
            # Where a ramp cannot reach a unit's limits, the limits hold.
            ends = period.ramp_floor, period.ramp_ceiling
            units = Box(*(each.clip(period.minimum, period.maximum) for each in ends))
        else:
            units, available = (
                period.windows(plan.base_points),
                period.groups.capped(plan.box, available),
            )
            with contextlib.suppress(*SETBACKS):
                return Economic(self.branches, clock, units).at(available), ""
        try:
            return rescue(self.branches, clock, units, available), ""
        except SETBACKS as reason:
            return last_resort(period, units, available), (
                f"The emergency dispatch failed ({reason}), so the units only balance the load in "
                "proportion, and branches may be overloaded. Check the period's flows."
            )


def _ramped(period: Period, output: Array) -> Array:
    """Base points within the ramps from which a correction gives `output`."""
    return output.clip(period.ramp_floor, period.ramp_ceiling).clip(period.minimum, period.maximum)
