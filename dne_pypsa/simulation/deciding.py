"""One period as it is known beforehand: its samples, its look-ahead and its decision."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from dne_pypsa.errors import listing, moment, warn
from dne_pypsa.history.sampling import Samples
from dne_pypsa.limits.ac.findings import NO_FINDINGS
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.ahead.planner import Planner
from dne_pypsa.limits.dispatcher import Decision, Dispatcher
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.limits.runner import Stage
from dne_pypsa.model import Array, Guidance, Period, State
from dne_pypsa.results.notes import UNUSABLE
from dne_pypsa.simulation.diagnosis import infeasible
from dne_pypsa.simulation.figures import NO_PLAN, figures_of
from dne_pypsa.simulation.misses import missed_base_points, missed_levels, moves
from dne_pypsa.simulation.problem import Problem
from dne_pypsa.simulation.troubles import Kind, Trouble, remedies, troubles_of
from dne_pypsa.verification.check import Verifier

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Decided:
    step: int
    state: State  # before it
    period: Period  # with its own limits and costs, and the overloads that are held
    samples: Samples
    guidance: Guidance | None
    decision: Decision | None
    troubles: list[Trouble]  # with no decision, the one that says why
    figures: dict[str, Any]

    @property
    def cause(self) -> str:
        return "" if self.decision else self.troubles[0].text

    def withheld(self) -> "Decided":
        """With no limits if the AC check fails at them, so that nobody can act on them."""
        if self.figures["status"] != UNUSABLE:
            return self
        figures = self.figures | NO_PLAN
        return replace(self, decision=None, troubles=self.troubles[:1], figures=figures)


class Decider:
    def __init__(self, problem: Problem) -> None:
        self.problem, system, options = problem, problem.system, problem.options
        self.flow = PowerFlow(problem.toolkit, system) if problem.toolkit else None
        self.dispatcher = Dispatcher(options, system.period(0, None), problem.extension, self.flow)
        self.runner, self._foresees = self.dispatcher.runner, bool(METHODS[options.method].foresee)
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
        steps = range(step, min(step + problem.options.look_ahead + 1, len(problem.system.hours)))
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

    def confirmed(self) -> bool:
        """False if the toolkit disagrees at the worst AC points, which it then takes over."""
        if self.flow is None or self.flow.confirm():
            return True
        self.dispatcher.forget()
        return False

    def _decide(self, step: int, state: State, issued: int, began: float | None) -> Decided:
        problem, dispatcher, runner = self.problem, self.dispatcher, self.runner
        runner.start(problem.options.time_limit, began)
        samples = problem.sampler.select(step, issued)
        period = problem.system.period(step, state).with_forecast(samples.forecast)
        if problem.base_points is not None:
            period = replace(period, aim=replace(period.aim, wanted=problem.base_points[step]))
        logger.debug("Deciding the period %s.", period.snapshot)
        available = None if problem.available is None else problem.available[step]
        guidance = None
        if self.plans:
            runner.enter(Stage.PLANNING)
            forecasts = self.forecasts(step, issued)
            guidance = runner.attempt(partial(self.planner.guide, step, period, state, forecasts))
            runner.enter(Stage.START)

        def decide() -> Decision | Trouble:
            decision = dispatcher.decide(period, samples, available, guidance)
            return decision or Trouble(Kind.EMERGENCY, str(infeasible(dispatcher)))

        if (answer := runner.attempt(decide)) is None:
            reason = [*runner.setbacks.values()][-1]
            text = f"No dispatch could be proven secure at {moment(period.snapshot)}: {reason}."
            answer = Trouble(Kind.UNPROVEN, text)
        if isinstance(answer, Trouble):
            advice = remedies(problem, step, period) if answer.kind is Kind.EMERGENCY else []
            cause = answer._replace(text=" ".join([answer.text, *(each.text for each in advice)]))
            figures = NO_PLAN | (NO_FINDINGS if self.flow else {})
            figures |= {"moved_mw": np.nan} if problem.base_points is not None else {}
            return Decided(step, state, period, samples, guidance, None, [cause], figures)
        if answer.period.ratings.raised:
            period = period.with_held(answer.period.ratings.raised, answer.period.ratings.why_held)
        troubles = self.troubles(state, answer, samples, guidance)
        figures = figures_of(dispatcher, answer, samples, troubles)
        figures["expected_cost"] += self.keeping_cost(state, answer, guidance)
        if problem.base_points is not None:
            figures["moved_mw"] = float(moves(period, answer.plan).sum())
        return Decided(step, state, period, samples, guidance, answer, troubles, figures)

    def troubles(
        self, state: State, decision: Decision, samples: Samples, guidance: Guidance | None
    ) -> list[Trouble]:
        problem, step = self.problem, decision.period.step
        found = troubles_of(problem, step, self.dispatcher, decision, samples)
        found += missed_base_points(decision.period, decision.plan)
        if problem.available is None:  # a simulation tells of the levels that are really reached
            after = problem.system.state_after(step, state, decision.plan.base_points, guidance)
            found += missed_levels(problem.system, step, after)
        return found

    def keeping_cost(self, state: State, decision: Decision, guidance: Guidance | None) -> float:
        """What holding and spilling energy costs in the period, at the base points."""
        system, period = self.problem.system, decision.period
        after = system.state_after(period.step, state, decision.plan.base_points, guidance)
        return system.keeping_cost(period.step, state, after) * period.weight

    def verified(self, decided: Decided) -> dict[str, bool]:
        """The figure that `verify=True` adds."""
        if self._verifier is None:
            return {}
        plan = decided.decision and decided.decision.plan
        check = plan and self._verifier.check(decided.period, plan.box, plan.base_points)
        return {"verified": bool(check)}


def with_cyclic_start(problem: Problem) -> Problem:
    """PyPSA lets the optimum choose where cyclic storage starts. So does a simulation that sees
    the whole cycle at once, for storage of which neither the network nor the user gives a level."""
    system, options, names = problem.system, problem.options, problem.system.names["storage"]
    storage, charge = system.storage, system.previous.charge.copy()
    last = min(options.look_ahead, len(system.hours) - 1)
    free = (storage.closes[last] > 0) & (storage.open_start[0] > 0)
    free &= ~np.isin(names, list(options.state_of_charge)) & (storage.size[0] > 0)
    if not (options.look_ahead and free.any()):
        return problem
    decider = Decider(problem)
    known, period = system.period(0, system.state_before(0)), system.period(0, None)
    period = replace(
        period, units=period.units.with_ramps(known.units.ramp_floor, known.units.ramp_ceiling)
    )
    start = partial(decider.planner.cyclic_start, period, decider.forecasts(0, 0), free)
    if (levels := decider.runner.attempt(start)) is None:
        return problem
    charge[0] = levels
    note = (
        f"The cyclic storage {listing(compress(names, free), 4)} has no given level, so it starts "
        "at the one that suits the whole cycle best. To set it, give state_of_charge."
    )
    warn(note)
    system = replace(system, previous=State(system.previous.output, charge))
    return replace(problem, system=system, assumptions=(*problem.assumptions, note))
