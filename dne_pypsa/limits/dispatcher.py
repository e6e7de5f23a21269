"""One period's decision, from the period as given to a secure plan with its reasons."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dne_pypsa.errors import InfeasibleError
from dne_pypsa.history.sampling import Samples
from dne_pypsa.history.scenarios import prices_of
from dne_pypsa.limits.ac.linearisation import Checked, Linearisation, WarmStart
from dne_pypsa.limits.ac.stress import StressTest
from dne_pypsa.limits.explaining.binding import explain
from dne_pypsa.limits.explaining.diagnosis import diagnose
from dne_pypsa.limits.fast.algorithm import FastAlgorithm
from dne_pypsa.limits.fast.master import Master, Workspace
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.limits.methods.method import Algorithm, Task
from dne_pypsa.limits.runner import Runner, Stage
from dne_pypsa.limits.security import FlowLimits, Prover, with_held_overloads
from dne_pypsa.limits.solver import Program, Stopped, use_threads
from dne_pypsa.model import Array, Box, Period, Plan, PowerFlow, Reason, ShiftFactors
from dne_pypsa.options import Options
from dne_pypsa.verification.check import Verifier

Extension = Callable[[Any, Any], None]  # takes a snapshot and a linopy model
_LEAST_CHECK = 1.0  # seconds; with less, a busy machine would discard good answers


@dataclass(frozen=True, eq=False)
class Decision:
    plan: Plan
    reasons: list[Reason]
    period: Period  # with the overloads that are held
    ac: Checked | None


class Dispatcher:
    """Carries the factorisation, the rows found and the corrective basis across periods."""

    flow_limits: FlowLimits  # of the period that was last decided

    def __init__(
        self, options: Options, extension: Extension | None, flow: PowerFlow | None = None
    ) -> None:
        self.options, self.extension, self.flow = options, extension, flow
        self.method, self.runner = METHODS[options.method], Runner()
        if options.solver_name == "highs" and "threads" in options.solver_options:
            use_threads(options.solver_options["threads"])
        self._prover: Prover | None = None
        self._warm_start: WarmStart | None = None

    def forget(self) -> None:
        """Drop what could steer a tie, so that later periods do not depend on earlier ones."""
        self._prover = self._warm_start = None
        if self.flow:
            self.flow.forget()

    def _load(self, period: Period) -> Prover:
        known: FlowLimits | None = getattr(self, "flow_limits", None)
        self.flow_limits = (
            known.of(period) if known else FlowLimits(period, ShiftFactors(period.grid))
        )
        if self._prover and self._prover.flow_limits.fits(period):
            self._prover.move_to(self.flow_limits)
        else:
            self._prover = Prover(self.flow_limits, self.runner.clock)
        return self._prover

    def decide(self, period: Period, samples: Samples, available: Array | None = None) -> Decision:
        """The caller has started the runner. Raises `InfeasibleError` if no dispatch is secure."""
        runner, foresee = self.runner, self.method.foresee
        if self.options.existing_overloads == "hold":
            period = with_held_overloads(self._load(period).flow_limits)
        forecast = np.minimum(period.forecast, samples.capacity)
        period = given = replace(period, capacity=samples.capacity, forecast=forecast)
        if foresee and available is not None:
            period = foresee(period, available)
        work, plan, checked = self._secure_plan(period, samples)
        plan = replace(plan, optimal=plan.optimal and not runner.clock.expired)
        if plan.costs is None:
            plan = replace(plan, costs=period.costs.of(np.r_[plan.base_points, plan.scheduled]))
        runner.enter(Stage.EXPLAINING)
        reasons = [] if foresee else explain(work, plan)
        runner.enter(Stage.OPERATING)
        if foresee:  # base points within the ramps, from which a correction gives its dispatch
            plan = replace(
                plan, base_points=plan.base_points.clip(given.ramped.lower, given.ramped.upper)
            )
        return Decision(plan, reasons, period, checked)

    def _secure_plan(
        self, period: Period, samples: Samples
    ) -> tuple[Workspace, Plan, Checked | None]:
        user, extend = UserRows.none(period), None
        if self.extension:
            from dne_pypsa.limits.paper.extension import user_rows

            extend = partial(self.extension, period.snapshot)
            user = user_rows(period, extend)
        solve = partial(self._solve, samples, user, extend)
        if self.flow:
            test = StressTest(self.flow, self._load(period).flow_limits, self.runner)
            if checked := Linearisation(test, test.bounds).run(solve, self._warm_start):
                self._warm_start = checked.warm_start
                return self._workspace(checked.period, user), checked.plan, checked
        elif solved := solve(period):
            return *solved, None
        refused = self.options.existing_overloads == "refuse"
        cause = diagnose(self._load(period).flow_limits, self.runner.clock, refused)
        raise InfeasibleError(f"No secure dispatch exists at {period.snapshot}: {cause}")

    def _workspace(self, period: Period, user: UserRows) -> Workspace:
        prover, options = self._load(period), self.options
        solver_options = options.solver_options if options.algorithm == "fast" else {}
        proof = prover.proof_for(period.widest)
        return Workspace(period, self.flow_limits, prover, proof, self.runner, user, solver_options)

    def _solve(
        self, samples: Samples, user: UserRows, extend: Callable[[Any], None] | None, period: Period
    ) -> tuple[Workspace, Plan] | None:
        """None if no dispatch is secure."""
        options, runner = self.options, self.runner
        plain, groups = None, period.groups
        if len(groups):  # the best plan without them, so that more freedom never costs more
            alone = replace(period, groups=groups.dissolved())
            with_farms = np.tile(np.arange(len(period.widest.upper)) < len(period.farms), 2)
            plain = self._solve(
                samples, replace(user, on_sides=user.on_sides[:, with_farms]), extend, alone
            )
        # Neither the time limit nor a user's solver options may cost the first secure plan.
        runner.enter(Stage.START)
        work = self._workspace(period, user)
        if (period.lowest > period.highest + 1e-9).any():
            return None
        master = Master(Program(runner.clock), work)
        if (first := master.base_case()) is None:
            return None
        runner.plan = first
        if plain:
            box = Box(*map(groups.with_totals, (plain[1].box.lower, plain[1].box.upper)))
            runner.plan = Plan(box, plain[1].base_points, plain[1].scheduled, optimal=False)
        master.program.set_options(work.solver_options)
        algorithm: Algorithm = FastAlgorithm(work, master)
        if options.algorithm == "paper":
            from dne_pypsa.limits.paper.algorithm import PaperAlgorithm
            from dne_pypsa.limits.paper.solver import Solver

            solver = Solver(options.solver_name, options.solver_options, runner.clock)
            algorithm = PaperAlgorithm(work.flow_limits, solver, runner, extend)
        self.method.decide(Task(work, algorithm, options, samples, prices_of(options, period)))
        plan = runner.plan
        if (options.solver_options or options.solver_name != "highs") and not self._verifies(
            period
        ):
            plan = first
        runner.enter(Stage.CHECKING)
        return work, plan

    def _verifies(self, period: Period) -> bool:
        """A user's gaps and tolerances can make a solver call anything optimal."""
        runner, plan = self.runner, self.runner.plan
        runner.enter(Stage.LIMITS, 1.0)
        seconds = max(runner.clock.left, _LEAST_CHECK)
        check = Verifier(period.grid, period.outages).check(
            period, plan.box, plan.base_points, seconds
        )
        if not check:
            runner.stopped(Stopped(f"the solver's answer is discarded. {check.message[:-1]}"))
        return check.secure
