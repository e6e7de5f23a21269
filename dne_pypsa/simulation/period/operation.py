"""What becomes of a decided period: it meets its outcome, or in a schedule is only followed."""

from typing import Any, NamedTuple

import numpy as np

from dne_pypsa.errors import amount
from dne_pypsa.history.scenarios import prices_of
from dne_pypsa.limits.dispatcher import Dispatcher
from dne_pypsa.limits.operation import Operator
from dne_pypsa.limits.prices import bus_prices
from dne_pypsa.limits.runner import Stage
from dne_pypsa.model import Array, Box, Operation, Plan, State, System, last_resort
from dne_pypsa.simulation.period.decision import Decided, Decider
from dne_pypsa.simulation.period.deviations import missed_levels
from dne_pypsa.simulation.period.incidents import Incident, Kind, remedies
from dne_pypsa.simulation.period.outcome import outcome_of, use_of_caps


class Operated(NamedTuple):
    output: Array  # by column
    state: State  # after it
    vectors: dict[str, Array]  # for the result's frames
    figures: dict[str, Any]  # for its `periods`
    incidents: list[Incident]  # the decision's too


def follow(decider: Decider, decided: Decided) -> Operated:
    """The units keep to their base points."""
    problem = decider.problem
    period = decided.period
    decision = decided.decision
    if decision:
        plan = decision.plan
        incidents = decided.incidents
        output = plan.base_case(period.columns)
    else:
        operation, incidents = _operation(decider, decided, period.farms.forecast)
        output = operation.output
    is_assumed = problem.system.is_coupled if decided.step else not problem.is_measured
    validity = "advisory" if is_assumed else "binding"
    figures = {"validity": validity if decision else "none", "hours": period.hours}
    return Operated(output, _state_after(problem.system, decided, output), {}, figures, incidents)


def _state_after(system: System, decided: Decided, output: Array) -> State:
    of_units = system.columns.of_units(output)
    return system.state_after(decided.step, decided.state, of_units, decided.guidance)


def operate(decider: Decider, decided: Decided) -> Operated:
    """The units correct for the output that is really available."""
    problem = decider.problem
    period = decided.period
    decision = decided.decision
    assert problem.available is not None
    plan = decision.plan if decision else None
    available = problem.available[decided.step]
    flow_limits = decider.dispatcher.flow_limits
    operation, incidents = _operation(decider, decided, available)
    shed = operation.unserved.clip(0).sum()
    advice = remedies(problem, decided.step, period) if plan and shed else []
    if advice:
        others = [each for each in incidents if each not in advice]
        incidents = [*others, Incident(Kind.SHED, f"{amount(shed)} MW of load is shed."), *advice]
    flows = flow_limits.flows(operation.output)
    if operation.unserved.any():
        flows = flows + flow_limits.of_injection(operation.unserved)
    vectors = {
        "available": available,
        "output": operation.output,
        "flows": flows[: len(period.ratings.normal)],
        "unserved": operation.unserved,
        "prices": _prices(decider, plan, operation, flows, available, incidents),
    }
    if decider.plans:
        guidance = decided.guidance
        unknown = np.nan * problem.system.storage.units
        vectors["planned_charge"] = guidance.levels[0] if guidance else unknown
    system = problem.system
    step = decided.step
    after = _state_after(system, decided, operation.output)
    keeping = float(system.keeping_costs(step, decided.state, after).sum())
    figures = outcome_of(period, plan, operation, available, keeping, problem.options)
    figures |= use_of_caps(system, period, operation.output, decided.state.charge - after.charge)
    incidents = [*incidents, *missed_levels(system, step, after)]
    return Operated(operation.output, after, vectors, figures, incidents)


def _prices(
    decider: Decider,
    plan: Plan | None,
    operation: Operation,
    flows: Array,
    available: Array,
    incidents: list[Incident],
) -> Array:
    """NaN if no solver has found the dispatch, or its prices."""
    dispatcher = decider.dispatcher
    problem = decider.problem
    flow_limits = dispatcher.flow_limits
    period = dispatcher.flow_limits.period
    unknown = np.full(len(period.demand), np.nan)
    if any(each.kind is Kind.UNBALANCED for each in incidents):
        return unknown
    foresees = dispatcher.method.foresee is not None
    units = period.units.windows(plan.base_points) if plan else period.released().units.ramped
    if foresees and not problem.extension:  # it would have chosen other base points
        units = period.units.ramped
    farms = period.farms
    let_through = farms.capped(plan.box, available) if plan and not foresees else available
    cut = farms.up_to(let_through)
    # No price makes an owner do anything.
    given = period.columns.of_farms(operation.output)
    ends = (np.where(farms.setters.envelopes, given, end) for end in (cut.lower, cut.upper))
    span = period.columns.join_ranges(units, Box(*ends))
    by_price = foresees and problem.base_points is None
    found = decider.runner.attempt(
        lambda: bus_prices(flow_limits, operation, flows, span, problem.options, by_price)
    )
    return unknown if found is None else found


def _operation(
    decider: Decider, decided: Decided, available: Array
) -> tuple[Operation, list[Incident]]:
    dispatcher = decider.dispatcher
    runner = decider.runner
    period = decided.period
    plan = decided.decision.plan if decided.decision else None
    runner.enter(Stage.OPERATING)
    operation = runner.attempt(lambda: _solved(dispatcher, plan, available))
    if operation:
        return operation, decided.incidents
    capped = period.farms.capped(plan.box, available) if plan else available
    operation = last_resort(period, Operator(dispatcher.flow_limits, runner, plan).units, capped)
    text = (
        f"The emergency dispatch failed ({runner.setbacks[Stage.OPERATING]}), so the units "
        "only balance the load in proportion, and branches may be overloaded. Check the "
        "period's flows."
    )
    return operation, [*decided.incidents, Incident(Kind.UNBALANCED, text)]


def _solved(dispatcher: Dispatcher, plan: Plan | None, available: Array) -> Operation:
    flow_limits = dispatcher.flow_limits
    runner = dispatcher.runner
    period = flow_limits.period
    if dispatcher.method.foresee and not (plan and plan.optimal):
        # Knowing the outcome, it sheds and curtails just where that is cheapest.
        prices = prices_of(dispatcher.options, period).with_real_shedding(period)
        return Operator(flow_limits, runner, None).rescue.at(available, prices)
    output = period.farms.capped(plan.box, available) if plan else available
    return Operator(flow_limits, runner, plan).at(output)
