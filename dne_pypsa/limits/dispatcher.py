"""One period's decision, from the period as given to a secure plan with its reasons."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dne_pypsa.history.sampling import Samples
from dne_pypsa.limits.ac.linearisation import Checked, Round, linearise
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.ac.stress import StressTest
from dne_pypsa.limits.binding import AT_CAPACITY, explain
from dne_pypsa.limits.fast.algorithm import FastAlgorithm
from dne_pypsa.limits.fast.covering import with_uncontrolled
from dne_pypsa.limits.fast.master import Solved, Workspace
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.fast.widening import keep_some_range, widen
from dne_pypsa.limits.free_units import with_free_units_settled
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.limits.methods.method import Algorithm, Task
from dne_pypsa.limits.own_dispatch import pin
from dne_pypsa.limits.runner import Runner, Stage
from dne_pypsa.limits.security import FlowLimits, Prover, with_held_overloads
from dne_pypsa.limits.solver import Program, Stopped, use_threads
from dne_pypsa.model import Array, Box, Guidance, Period, Plan, Reason, ShiftFactors
from dne_pypsa.options import Options
from dne_pypsa.verification.check import Verifier

Extension = Callable[[Period], UserRows]  # a user's `extra_functionality`
_LEAST_CHECK = 1.0  # seconds; with less, a busy machine would discard good answers


@dataclass(frozen=True, eq=False)
class Decision:
    plan: Plan
    reasons: list[Reason]
    period: Period  # with the overloads that are held
    ac: Checked | None
    borrowed: float = 0.0  # MW of correction that the schedule needs on top of the base points

    @property
    def is_usable(self) -> bool:
        return self.ac is None or self.ac.findings.passed

    @cached_property
    def binding(self) -> dict[int, Reason]:
        """By side, the reasons that bind. Most are `AT_CAPACITY`, which is quick to rule out."""
        reasons = enumerate(self.reasons)
        return {side: each for side, each in reasons if each is not AT_CAPACITY and each.binds}


class Dispatcher:
    """Carries the factorisation, the rows found and the corrective basis across periods."""

    flow_limits: FlowLimits  # of the period that was last decided

    def __init__(
        self,
        options: Options,
        first: Period,
        extension: Extension | None,
        flow: PowerFlow | None,
        opens_at_night: bool = False,
    ) -> None:
        """`first` is the run's first period, so that each part of a run screens outages alike.
        With `opens_at_night`, a solar farm in the dark gets the room that the others leave."""
        self.flow_limits = FlowLimits(first, ShiftFactors(first.grid))
        self.options = options
        self.extension = extension
        self.flow = flow
        self.method = METHODS[options.method]
        self._opens = opens_at_night and options.widen and self.method.rises_above_schedule
        self.runner = Runner()
        if options.solver_name == "highs" and "threads" in options.solver_options:
            use_threads(options.solver_options["threads"])
        if options.algorithm == "fast":  # refuses wrong options, even if no period needs a solver
            Program(self.runner.clock, options.solver_options)
        self.is_exact = False  # whether the last decision had the exact proof
        self._prover: Prover | None = None
        self._warm_start: Round | None = None

    def forget(self) -> None:
        """Drop what could steer a tie, so that later periods do not depend on earlier ones."""
        self._prover = self._warm_start = None

    def flow_limits_of(self, period: Period) -> FlowLimits:
        return self.flow_limits.of(period)

    def _load(self, period: Period) -> Prover:
        self.flow_limits = self.flow_limits_of(period)
        if not (self._prover and self._prover.move_to(self.flow_limits)):
            self._prover = Prover(self.flow_limits, self.runner.clock)
        return self._prover

    def decide(
        self,
        period: Period,
        samples: Samples,
        available: Array | None,
        guidance: Guidance | None = None,
    ) -> Decision | None:
        """None if no dispatch is secure. The caller has started the runner."""
        if self.options.existing_overloads != "hold":
            return self._as_given(period, samples, available, guidance)
        flow_limits = self.flow_limits_of(period)
        cutoff = self.options.cure_cutoff
        least = with_held_overloads(flow_limits, cutoff)
        decision = self._as_given(least, samples, available, guidance)
        if decision or not period.ramps_restrict:
            return decision
        reachable = with_held_overloads(flow_limits, cutoff, ramps=True)
        if not reachable.ratings.raised:
            return None
        self.runner.note("the ramps keep the units from the least overload")
        return self._as_given(reachable, samples, available, guidance)

    def _as_given(
        self, period: Period, samples: Samples, available: Array | None, guidance: Guidance | None
    ) -> Decision | None:
        forecast = np.minimum(period.farms.forecast, samples.range.upper)
        widest = samples.installed if self._opens else samples.range
        if period.farms.setters.uncontrolled.any():
            widest = widest.with_sides(period.farms.are_uncontrolled, samples.reach)
        farms = replace(period.farms, range=widest, forecast=forecast)
        period = replace(period, farms=farms)
        foresee = self.method.foresee
        ramped = period.units.ramped
        if foresee and available is not None:
            if period.aim.wanted is not None:  # only its corrections know the outcome
                user = self._user_rows(period)
                pinned = pin(self.flow_limits_of(period), self.runner.clock, user)
                if pinned is None:
                    self._load(period)
                    return None
                period = pinned
                ramped = pinned.units.ramped
            period = foresee(period, available)
        if guidance:
            decision = self._guided(period, samples, guidance)
        else:
            decision = self._decide(period, samples)
        if decision and foresee:  # base points within the ramps, and a correction from there
            base_points = ramped.clip(decision.plan.base_points)
            return replace(decision, plan=replace(decision.plan, base_points=base_points))
        return decision

    def _guided(self, period: Period, samples: Samples, guidance: Guidance) -> Decision | None:
        guided = period.guided(guidance)
        decision = self._decide(guided, samples)
        if decision and decision.is_usable:
            return decision
        released = guided.released()
        if (guided.base_case.sides < released.base_case.sides).any():
            self.runner.note("this period needs the room that later ones were to keep")
            decision = self._decide(released, samples)
        return decision or self._beyond_ramps(released, samples)

    def _beyond_ramps(self, period: Period, samples: Samples) -> Decision | None:
        """Secure limits need no base case, so ramps that fall short of one are no emergency."""
        # The base case may use the corrections too. Cut back to the ramps, its base points give
        # each unit a window that contains the one it had.
        units = period.units.with_corrections_as_ramps().within(period.units.reach)
        borrowing = replace(period, units=units)
        helps = (borrowing.base_case.sides > period.base_case.sides).any()
        decision = None
        # A user's constraints are on the base points, which must then stay as they are found.
        if period.units.can_ramp and helps and not (self.method.foresee or self.extension):
            decision = self._decide(borrowing, samples)
        self._load(self.flow_limits.period.released() if decision else period)
        if decision is None:
            return None
        base_points = period.units.base_range.clip(decision.plan.base_points)
        output = period.columns.join(base_points, decision.plan.scheduled)
        surplus = period.wiring.balance @ output - period.island_demand
        borrowed = float(abs(surplus).sum())
        return replace(
            decision,
            plan=replace(decision.plan, base_points=base_points, optimal=False),
            period=decision.period.released(),
            borrowed=borrowed,
        )

    def _user_rows(self, period: Period) -> UserRows:
        return self.extension(period) if self.extension else UserRows.none(period)

    def _decide(self, period: Period, samples: Samples) -> Decision | None:
        runner = self.runner
        user = self._user_rows(period)
        solve = partial(self._solve_dark_last, samples, user)
        checked = None
        if self.flow:
            test = StressTest(self.flow, period, self.flow_limits, runner)
            checked = linearise(test, solve, self._warm_start)
            self._warm_start = checked.passed if checked else self._warm_start
            solved = checked and (self._workspace(checked.period, user), checked.plan)
        else:
            solved = solve(period)
        if not solved:
            self._load(period)
            return None
        work, plan = solved
        self.is_exact = work.proof.complete
        if not self.method.starts_from_schedule:
            runner.enter(Stage.PRICING)
            settled = with_free_units_settled(work, plan)
            if settled and (checked is None or checked.admits(settled.base_case(period.columns))):
                plan = settled
        plan = replace(plan, optimal=plan.optimal and not runner.clock.expired)
        if plan.costs is None:
            plan = replace(plan, costs=period.fuel.of(plan.base_case(period.columns)))
        runner.enter(Stage.EXPLAINING)
        reasons = [] if self.method.foresee else explain(work, plan)
        return Decision(plan, reasons, period, checked)

    def _workspace(self, period: Period, user: UserRows) -> Workspace:
        prover = self._load(period)
        options = self.options
        solver_options = options.solver_options if options.algorithm == "fast" else {}
        return Workspace(
            period,
            self.flow_limits,
            prover,
            self.runner,
            user,
            solver_options,
            options.pro_rata_cutoff,
        )

    def _solve_dark_last(self, samples: Samples, user: UserRows, period: Period) -> Solved | None:
        """No output is expected of a farm in the dark, so it takes no room from another."""
        is_dark = period.farms.range.upper > samples.range.upper
        if not (self._opens and is_dark.any()):
            return self._solve(samples, user, period)

        def in_the_dark(period: Period, upper: Array) -> Period:
            farms = period.farms
            whole = Box(farms.range.lower, np.where(is_dark, upper, farms.range.upper))
            return replace(period, farms=replace(farms, range=whole))

        solved = self._solve(samples, user, in_the_dark(period, samples.range.upper))
        if solved is None:
            return None
        work = self._workspace(in_the_dark(solved[0].period, period.farms.range.upper), user)
        self.runner.enter(Stage.WIDENING, Stage.EXPLAINING.until)
        widen(work, is_dark)
        self.runner.enter(Stage.CHECKING)
        return work, self.runner.plan

    def _solve(self, samples: Samples, user: UserRows, period: Period) -> Solved | None:
        options = self.options
        runner = self.runner
        groups = period.farms.groups
        plain = None
        if period.aim.wanted is not None:
            runner.enter(Stage.START)
            pinned = pin(self.flow_limits_of(period), runner.clock, user)
            if pinned is None:
                return None
            period = pinned
        if len(groups):  # the best plan without them, so that more freedom never costs more
            alone = replace(period, farms=replace(period.farms, groups=groups.dissolved()))
            plain = self._solve(samples, user.without_groups(), alone)
            if plain is None:
                return None
            period = replace(period, farms=replace(plain[0].period.farms, groups=groups))
        # Neither the time limit nor a user's solver options may cost the first secure plan.
        runner.enter(Stage.START)
        work = self._workspace(period, user)
        fast = FastAlgorithm(work)
        first = fast.first_plan() if period.units.can_ramp else None
        if plain:
            first = plain[1].with_totals(groups)
        elif period.units.can_ramp and not period.farms.setters.are_plants:
            covered = with_uncontrolled(work, first)
            if covered is None:
                return None
            fast = fast if covered[0] is work else FastAlgorithm(covered[0])
            work, first = covered
        if first is None:
            return None
        runner.plan = first
        algorithm: Algorithm = fast
        if options.algorithm == "paper":
            from dne_pypsa.limits.paper.algorithm import PaperAlgorithm

            algorithm = PaperAlgorithm(work, options)
        self.method.decide(Task(work, algorithm, options, samples))
        if runner.clock.expired and not (self.method.foresee or work.proof.complete):
            keep_some_range(work)
        if options.solver_options or options.solver_name != "highs":
            self._verify(period, otherwise=first)
        runner.enter(Stage.CHECKING)
        return work, runner.plan

    def _verify(self, period: Period, otherwise: Plan) -> None:
        """A user's gaps and tolerances can make a solver call anything optimal."""
        runner = self.runner
        plan = runner.plan
        verifier = Verifier(period, self.options.cure_cutoff)
        runner.enter(Stage.LIMITS, 1.0)
        seconds = max(runner.clock.left, _LEAST_CHECK)
        check = verifier.check(period, plan.box, plan.base_points, seconds)
        if not check:
            runner.stopped(Stopped(f"the solver's answer is discarded. {check.message[:-1]}"))
            runner.plan = otherwise
