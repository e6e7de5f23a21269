"""The receding horizon, a stretch of periods at a time."""

import copy
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.history.sampling import Samples
from dne_pypsa.history.scenarios import Prices, prices_of
from dne_pypsa.limits.dispatcher import Decision, Dispatcher
from dne_pypsa.limits.operation import Operator
from dne_pypsa.limits.runner import Stage
from dne_pypsa.model import (
    Array,
    Box,
    Constraint,
    Operation,
    Period,
    Plan,
    Reason,
    State,
    last_resort,
)
from dne_pypsa.results.fields import INSIDE
from dne_pypsa.simulation.diagnosis import infeasible
from dne_pypsa.simulation.figures import NO_PLAN, figures_of
from dne_pypsa.simulation.problem import Problem
from dne_pypsa.simulation.troubles import Kind, Trouble, as_text, troubles_of
from dne_pypsa.verification.ac import ac_figures, worst_rows
from dne_pypsa.verification.check import Verifier

# Only the state crosses from one stretch to the next. So memory stays flat, and a run that is
# resumed or spread over workers breaks ties exactly as an unbroken one does.
STRETCH = 24
_SPILLED = 1e-6  # MW; less is the solver's rounding

Told = tuple[int, str, str]  # a step, and the kind and text of what went wrong in it
Tick = Callable[[int, list[Told]], None]  # takes how many steps are done, and their troubles


@dataclass(frozen=True, eq=False)
class Stretch:
    """Results of consecutive periods. `arrays` and `figures` have a line for each."""

    arrays: dict[str, Array]
    figures: dict[str, Array]
    binding: list[tuple[str, str, str, int]]  # constraint, branch, outage, periods
    causes: list[tuple[str, str, str, str, float]]  # unit, constraint, branch, outage, MWh lost
    overloads: list[tuple[str, str, str, float, float, int]]  # see `OVERLOAD`; and periods
    ac: list[tuple[Any, ...]]  # each bus's and branch's worst row, and its step
    troubles: list[Told]

    @property
    def state(self) -> State:
        units = self.arrays["base_points"].shape[1]
        return State(self.arrays["output"][-1, :units], self.arrays["state_of_charge"][-1])


class Horizon:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        flow = copy.deepcopy(problem.flow)  # blocks may run side by side on one problem
        self.dispatcher = Dispatcher(problem.options, problem.extension, flow)
        self.verifier = (
            Verifier(problem.system.grid, problem.system.outages)
            if problem.options.verify
            else None
        )

    def run(self, steps: range, state: State | None, tick: Tick | None = None) -> Stretch:
        """Without a `state`, start from the network's own record."""
        system = self.problem.system
        state = state or system.state_before(steps[0])
        self.dispatcher.forget()
        arrays, figures, tally = [], [], _Tally()
        told: list[Told] = []
        for step in steps:
            vectors, numbers, troubles = self._period(step, state, tally)
            own = [(step, each.kind.value, each.text) for each in troubles]
            told += own
            vectors["initial_charge"] = state.charge
            state = system.state_after(step, state, vectors["output"][: len(system.units)])
            arrays.append({**vectors, "state_of_charge": state.charge})
            figures.append(numbers)
            if tick:
                tick(1, own)
        return Stretch(
            _stacked(arrays),
            _stacked(figures),
            [(*key, count) for key, count in tally.binding.items()],
            [(*key, energy) for key, energy in tally.lost.items()],
            tally.overloads,
            list(worst_rows(pd.concat(tally.ac, ignore_index=True)).itertuples(False, None))
            if tally.ac
            else [],
            told,
        )

    def _period(
        self, step: int, state: State, tally: "_Tally"
    ) -> tuple[dict[str, Array], dict[str, Any], list[Trouble]]:
        problem, dispatcher = self.problem, self.dispatcher
        assert problem.available is not None
        runner = dispatcher.runner
        runner.start(problem.options.time_limit)
        period, available = problem.system.period(step, state), problem.available[step]
        plan, reasons, troubles = None, [], []
        figures = NO_PLAN | (ac_figures(None) if problem.flow else {})
        samples = problem.sampler.select(step)
        decision = self._decide(period, samples, available)
        if isinstance(decision, Decision):
            plan, reasons = decision.plan, decision.reasons
            troubles = troubles_of(dispatcher, decision, samples.limits)
            figures = figures_of(dispatcher, decision, samples, troubles)
            period = replace(period, raised=decision.period.raised)
            if decision.ac is not None:
                tally.ac.append(decision.ac.table.assign(step=step))
        runner.enter(Stage.OPERATING)
        operation = runner.attempt(lambda: _operate(dispatcher, plan, available))
        if operation is None:
            capped = period.groups.capped(plan.box, available) if plan else available
            operation = last_resort(
                period, Operator(dispatcher.flow_limits, runner, plan).units, capped
            )
            text = (
                f"The emergency dispatch failed ({runner.setbacks[Stage.OPERATING]}), so the units "
                "only balance the load in proportion, and branches may be overloaded. Check the "
                "period's flows."
            )
            troubles = [*troubles, Trouble(Kind.UNBALANCED, text)]
        tally.add(period, plan, reasons, available, operation.output[len(period.units) :])
        emergency = [decision] if isinstance(decision, Trouble) else []
        figures = {
            **_outcome(period, plan, operation, available, prices_of(problem.options, period)),
            **figures,
            "seconds": runner.clock.elapsed,
            "cause": as_text(emergency),
            "warning": as_text(troubles),
        }
        if self.verifier:
            figures["verified"] = bool(
                plan and self.verifier.check(period, plan.box, plan.base_points)
            )
        flow_limits = dispatcher.flow_limits
        flows = flow_limits.flows(operation.output)[: len(period.rating)]
        flows += flow_limits.factors.flows(operation.unserved)
        units, farms = np.split(operation.output, [len(period.units)])
        none = np.full(len(period.widest.upper), np.nan)
        own, totals = period.groups.split(plan.box if plan else Box(none, none))
        vectors = {
            "lower": own.lower,
            "upper": own.upper,
            "group_lower": totals.lower,
            "group_upper": totals.upper,
            "base_points": plan.base_points if plan else units,
            "scheduled": plan.scheduled if plan else farms,
            "forecast": period.forecast,
            "available": available,
            "output": operation.output,
            "flows": flows,
            "unserved": operation.unserved,
        }
        return vectors, figures, emergency + troubles

    def _decide(self, period: Period, samples: Samples, available: Array) -> Decision | Trouble:
        dispatcher, runner = self.dispatcher, self.dispatcher.runner

        def decide() -> Decision | Trouble:
            decision = dispatcher.decide(period, samples, available)
            return decision or Trouble(Kind.EMERGENCY, str(infeasible(dispatcher)))

        if answer := runner.attempt(decide):
            return answer
        reason = [*runner.setbacks.values()][-1]
        text = f"No dispatch could be proven secure at {period.snapshot}: {reason}."
        return Trouble(Kind.UNPROVEN, text)


def _operate(dispatcher: Dispatcher, plan: Plan | None, available: Array) -> Operation:
    flow_limits, runner = dispatcher.flow_limits, dispatcher.runner
    period = flow_limits.period
    if dispatcher.method.foresee and not (plan and plan.optimal):
        # Knowing the outcome, it sheds and curtails just where that is cheapest.
        prices = prices_of(dispatcher.options, period).with_real_shedding(period)
        return Operator(flow_limits, runner, None).rescue.at(available, prices)
    output = period.groups.capped(plan.box, available) if plan else available
    return Operator(flow_limits, runner, plan).at(output)


class _Tally:
    """In how many periods each constraint binds, and the MWh that each unit loses to it."""

    def __init__(self) -> None:
        self.binding: Counter[tuple[str, str, str]] = Counter()
        self.lost: dict[tuple[str, str, str, str], float] = defaultdict(float)
        self.overloads: list[tuple[str, str, str, float, float, int]] = []
        self.ac: list[pd.DataFrame] = []

    def add(
        self,
        period: Period,
        plan: Plan | None,
        reasons: list[Reason],
        available: Array,
        given: Array,
    ) -> None:
        self.overloads += [(*each, 1) for each in period.overloads()]
        self.binding.update({each.cause for each in reasons if each.binds})
        alone = capped = available
        if plan:
            alone = np.minimum(available, plan.box.upper[: len(available)])
            capped = period.groups.capped(plan.box, available)

        def cause(side: int) -> tuple[str, str, str]:
            chosen = (
                not reasons
                or reasons[side].room > 0
                or reasons[side].constraint is Constraint.CAPACITY
            )
            return ("method", "", "") if chosen else reasons[side].cause

        for farm in np.flatnonzero(available - given > _SPILLED).tolist():
            cuts = [
                (cause(farm), available[farm] - alone[farm]),
                (
                    ("shortfall elsewhere" if plan else "emergency", "", ""),
                    capped[farm] - given[farm],
                ),
            ]
            for group in np.flatnonzero(period.groups.members[:, farm]).tolist():
                cuts.append((("group", period.groups.names[group], ""), alone[farm] - capped[farm]))
            for why, megawatts in cuts:
                if megawatts > _SPILLED:
                    self.lost[period.farms[farm], *why] += megawatts * period.hours


def _outcome(
    period: Period, plan: Plan | None, operation: Operation, available: Array, prices: Prices
) -> dict[str, Any]:
    spilled = (available - operation.output[len(period.units) :]) * period.hours
    unserved = operation.unserved.clip(0).sum() * period.hours
    cost = float(period.costs.of(operation.output)) * period.hours
    ramps, totals = Box(period.ramp_floor, period.ramp_ceiling), period.groups.with_totals
    return {
        "covered": bool(plan and plan.box.holds(totals(available), INSIDE)),
        "guaranteed": bool(
            plan and plan.box.holds(totals(period.groups.capped(plan.box, available)), INSIDE)
        ),
        "available_mwh": available.sum() * period.hours,
        "curtailed_mwh": spilled.sum(),
        "unserved_mwh": unserved,
        "surplus_mwh": (0.0 - operation.unserved).clip(0).sum() * period.hours,
        "cost": cost,
        "total_cost": cost + prices.curtailment @ spilled + prices.unserved * unserved,
        "hours": period.hours,
        "outran_ramp": not ramps.holds(operation.output[: len(period.units)], 10 * INSIDE),
    }


def _stacked(lines: list[dict[str, Any]]) -> dict[str, Array]:
    return {name: np.array([line[name] for line in lines]) for name in lines[0]}
