"""One period as it is known beforehand: its samples, its look-ahead and its decision."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dne_pypsa.errors import moment
from dne_pypsa.history.sampling import Samples
from dne_pypsa.limits.ac.findings import NO_FINDINGS
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.ahead.planner import Planner
from dne_pypsa.limits.dispatcher import Decision, Dispatcher
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.limits.runner import Stage
from dne_pypsa.model import Array, Box, Guidance, Period, State
from dne_pypsa.results.summaries import UNUSABLE
from dne_pypsa.simulation.period.deviations import missed_base_points, missed_levels, moves
from dne_pypsa.simulation.period.estimates import NO_PLAN, figures_of
from dne_pypsa.simulation.period.incidents import Incident, Kind, incidents_of, remedies
from dne_pypsa.simulation.period.infeasibility import infeasible
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.verification.check import Verifier

logger = logging.getLogger(__name__)
_SHORT_WINDOW = 8  # periods ahead; to plan that many anew takes about half a period's own time


@dataclass(frozen=True, eq=False)
class Decided:
    step: int
    state: State  # before it
    period: Period  # with its own limits and costs, and the overloads that are held
    samples: Samples
    guidance: Guidance | None
    decision: Decision | None
    incidents: list[Incident]  # with no decision, the one that says why
    figures: dict[str, Any]

    @property
    def cause(self) -> str:
        return "" if self.decision else self.incidents[0].text

    def withheld(self) -> "Decided":
        """With no limits if the AC check fails at them, so that nobody can act on them."""
        if self.figures["status"] != UNUSABLE:
            return self
        figures = self.figures | NO_PLAN
        return replace(self, decision=None, incidents=self.incidents[:1], figures=figures)


class Decider:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        system = problem.system
        options = problem.options
        self.flow = PowerFlow(problem.toolkit, system) if problem.toolkit else None
        self.dispatcher = Dispatcher(
            options, system.period(0, None), problem.extension, self.flow, problem.is_schedule
        )
        self.runner = self.dispatcher.runner
        self._foresees = bool(METHODS[options.method].foresee)
        self.planner = Planner(
            system, options, self.runner, self.dispatcher.flow_limits_of, self._foresees
        )
        self.plans = bool(options.look_ahead) and system.is_coupled
        self._verifier = None
        if options.verify:
            self._verifier = Verifier(system.period(0, None), options.cure_cutoff)

    def forecasts(self, step: int, issued: int) -> Array:
        """For the window that starts at `step`. Hindsight sees every outcome that there is."""
        problem = self.problem
        steps = problem.window(step)
        forecasts = np.array([problem.sampler.forecast(at, issued) for at in steps])
        if self._foresees and problem.available is not None:
            return np.where(np.isnan(problem.available[steps]), forecasts, problem.available[steps])
        return forecasts

    def decide(self, step: int, state: State, issued: int, began: float | None = None) -> Decided:
        """With what is known at the start of the period `issued`. Limits that are to be issued
        are judged by the toolkit at once; those of a simulation, stretch by stretch."""
        decided = self._decide(step, state, issued, began)
        if self.problem.available is None and not self.confirmed():
            return self._decide(step, state, issued, began)
        return decided

    def forget_ties(self) -> None:
        """Between two periods, so that equally good limits fall as they do in a call of their own.

        A simulation keeps its warm starts only where they save much: in the AC check, on a grid
        too large for the exact proof, and in a long window.
        """
        problem = self.problem
        if not problem.toolkit and (problem.is_schedule or self.dispatcher.is_exact):
            self.dispatcher.forget()
        if not problem.is_schedule and problem.options.look_ahead <= _SHORT_WINDOW:
            self.planner.forget()

    def confirmed(self) -> bool:
        """False if the toolkit disagrees at the worst AC points, which it then takes over."""
        if self.flow is None or self.flow.confirm():
            return True
        self.dispatcher.forget()
        return False

    def _decide(self, step: int, state: State, issued: int, began: float | None) -> Decided:
        problem = self.problem
        self.runner.start(problem.options.time_limit, began)
        samples = problem.sampler.select(step, issued)
        period = problem.system.period(step, state).with_forecast(samples.forecast)
        has_own_dispatch = problem.base_points is not None
        if problem.base_points is not None:
            period = replace(period, aim=replace(period.aim, wanted=problem.base_points[step]))
        logger.debug("Deciding the period %s.", period.snapshot)
        guidance = self._look_ahead(period, state, issued) if self.plans else None
        decision = self._decision(period, samples, guidance)
        if isinstance(decision, Incident):
            figures = NO_PLAN | (NO_FINDINGS if self.flow else {})
            figures |= {"moved_mw": np.nan} if has_own_dispatch else {}
            return Decided(step, state, period, samples, guidance, None, [decision], figures)
        ratings = decision.period.ratings
        if ratings.raised:
            period = period.with_held(ratings.raised, ratings.why_held)
        incidents = self.incidents(state, decision, samples, guidance)
        figures = figures_of(self.dispatcher, decision, samples, incidents)
        figures["expected_cost"] += self.keeping_cost(state, decision, guidance)
        if has_own_dispatch:
            figures["moved_mw"] = float(moves(period, decision.plan).sum())
        return Decided(step, state, period, samples, guidance, decision, incidents, figures)

    def _look_ahead(self, period: Period, state: State, issued: int) -> Guidance | None:
        self.runner.enter(Stage.PLANNING)
        forecasts = self.forecasts(period.step, issued)
        guide = partial(self.planner.guide, period.step, period, state, forecasts)
        guidance = self.runner.attempt(guide)
        self.runner.enter(Stage.START)
        return guidance

    def _decision(
        self, period: Period, samples: Samples, guidance: Guidance | None
    ) -> Decision | Incident:
        """Or the incident that says why there is none."""
        problem = self.problem
        available = None if problem.available is None else problem.available[period.step]

        def decide() -> Decision | Incident:
            decision = self.dispatcher.decide(period, samples, available, guidance)
            return decision or self._emergency(period)

        found = self.runner.attempt(decide)
        if found is not None:
            return found
        reason = [*self.runner.setbacks.values()][-1]
        text = f"No dispatch could be proven secure at {moment(period.snapshot)}: {reason}."
        return Incident(Kind.UNPROVEN, text)

    def _emergency(self, period: Period) -> Incident:
        cause = str(infeasible(self.dispatcher))
        advice = [each.text for each in remedies(self.problem, period.step, period)]
        return Incident(Kind.EMERGENCY, " ".join([cause, *advice]))

    def incidents(
        self, state: State, decision: Decision, samples: Samples, guidance: Guidance | None
    ) -> list[Incident]:
        problem = self.problem
        step = decision.period.step
        found = incidents_of(problem, step, self.dispatcher, decision, samples)
        found += missed_base_points(decision.period, decision.plan)
        if problem.available is None:  # a simulation tells of the levels that are really reached
            after = problem.system.state_after(step, state, decision.plan.base_points, guidance)
            found += missed_levels(problem.system, step, after)
        return found

    def keeping_cost(self, state: State, decision: Decision, guidance: Guidance | None) -> float:
        """What holding and spilling energy costs in the period, at the base points."""
        system = self.problem.system
        period = decision.period
        after = system.state_after(period.step, state, decision.plan.base_points, guidance)
        return float(system.keeping_costs(period.step, state, after).sum()) * period.weight

    def voltage_control(self, decided: Decided, output: Array) -> dict[str, Array]:
        """The taps at the points that were checked, and the reactive power at one output."""
        checked = decided.decision and decided.decision.ac
        unknown = np.full(len(self.problem.names["taps"]), np.nan)
        taps = checked.findings.taps if checked else Box(unknown, unknown)
        reactive = np.empty(0)
        if self.flow and len(self.flow.toolkit.laws):
            reactive = self.flow.reactive(decided.period, output)
        return {"lowest_tap": taps.lower, "highest_tap": taps.upper, "reactive": reactive}

    def verified(self, decided: Decided) -> dict[str, bool]:
        """The figure that `verify=True` adds."""
        if self._verifier is None:
            return {}
        if decided.decision is None:
            return {"verified": False}
        plan = decided.decision.plan
        return {"verified": bool(self._verifier.check(decided.period, plan.box, plan.base_points))}
