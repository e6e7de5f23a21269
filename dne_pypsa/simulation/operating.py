"""What becomes of a decided period: it meets its outcome, or in a schedule is only followed."""

from typing import Any, NamedTuple

import numpy as np

from dne_pypsa.errors import amount
from dne_pypsa.history.scenarios import curtailment_prices, prices_of
from dne_pypsa.limits.dispatcher import Dispatcher
from dne_pypsa.limits.operation import Operator
from dne_pypsa.limits.prices import bus_prices
from dne_pypsa.limits.runner import Stage
from dne_pypsa.model import CO2, Array, Box, Operation, Period, Plan, State, System, last_resort
from dne_pypsa.options import Options
from dne_pypsa.results.fields import INSIDE
from dne_pypsa.simulation.deciding import Decided, Decider
from dne_pypsa.simulation.tally import Tally
from dne_pypsa.simulation.troubles import Kind, Trouble, remedies, troubles_of_storage


class Done(NamedTuple):
    output: Array  # by column
    state: State  # after it
    vectors: dict[str, Array]  # for the result's frames
    figures: dict[str, Any]  # for its `periods`
    troubles: list[Trouble]  # the decision's too


def follow(decider: Decider, decided: Decided, tally: Tally) -> Done:
    """The units keep to their base points."""
    problem, period, decision = decider.problem, decided.period, decided.decision
    if decision:
        plan, troubles = decision.plan, decided.troubles
        output = np.r_[plan.base_points, plan.scheduled]
        capped = period.groups.capped(plan.box, period.forecast)
        tally.add(period, decision, period.forecast, capped)
    else:
        operation, troubles = _operation(decider, decided, period.forecast)
        output = operation.output
    if not problem.toolkit:  # the AC check gains too much from its warm start
        decider.dispatcher.forget()  # so that ties fall as they do in `dispatch`
    validity = "advisory" if decided.step and problem.system.is_coupled else "binding"
    figures = {"validity": validity if decision else "none", "hours": period.hours}
    return Done(output, _state_after(problem.system, decided, output), {}, figures, troubles)


def _state_after(system: System, decided: Decided, output: Array) -> State:
    return system.state_after(
        decided.step, decided.state, output[: len(system.units)], decided.guidance
    )


def operate(decider: Decider, decided: Decided, tally: Tally) -> Done:
    """The units correct for the output that is really available."""
    problem, period, decision = decider.problem, decided.period, decided.decision
    assert problem.available is not None
    plan = decision.plan if decision else None
    available, flow_limits = problem.available[decided.step], decider.dispatcher.flow_limits
    operation, troubles = _operation(decider, decided, available)
    shed = operation.unserved.clip(0).sum()
    if plan and shed and (advice := remedies(problem, decided.step, period)):
        others = [each for each in troubles if each not in advice]
        troubles = [*others, Trouble(Kind.SHED, f"{amount(shed)} MW of load is shed."), *advice]
    tally.add(period, decision, available, operation.output[len(period.units) :])
    flows = flow_limits.flows(operation.output)
    if operation.unserved.any():
        flows = flows + flow_limits.of_injection(operation.unserved)
    vectors = {
        "available": available,
        "output": operation.output,
        "flows": flows[: len(period.rating)],
        "unserved": operation.unserved,
        "prices": _prices(decider, plan, operation, flows, available, troubles),
    }
    if decider.plans:
        guidance, unknown = decided.guidance, np.nan * problem.system.storage.units
        vectors["planned_charge"] = guidance.levels[0] if guidance else unknown
    system, step = problem.system, decided.step
    after = _state_after(system, decided, operation.output)
    keeping = system.keeping_cost(step, decided.state, after)
    figures = _outcome(period, plan, operation, available, keeping, problem.options)
    figures |= _use_of_caps(system, period, operation.output, decided.state.charge - after.charge)
    troubles = [*troubles, *troubles_of_storage(system, step, after)]
    return Done(operation.output, after, vectors, figures, troubles)


def _prices(
    decider: Decider,
    plan: Plan | None,
    operation: Operation,
    flows: Array,
    available: Array,
    troubles: list[Trouble],
) -> Array:
    """NaN if no solver has found the dispatch, or its prices."""
    dispatcher, problem = decider.dispatcher, decider.problem
    flow_limits, period = dispatcher.flow_limits, dispatcher.flow_limits.period
    unknown = np.full(len(period.demand), np.nan)
    if any(each.kind is Kind.UNBALANCED for each in troubles):
        return unknown
    foresees = dispatcher.method.foresee is not None
    units = period.windows(plan.base_points) if plan else period.released.ramped
    if foresees and not problem.extension:  # it would have chosen other base points
        units = period.ramped
    let_through = period.groups.capped(plan.box, available) if plan and not foresees else available
    span = units.then(Box(0 * available, let_through))
    by_price = foresees and problem.base_points is None
    found = decider.runner.attempt(
        lambda: bus_prices(flow_limits, operation, flows, span, problem.options, by_price)
    )
    return unknown if found is None else found


def _use_of_caps(system: System, period: Period, output: Array, drawn: Array) -> dict[str, float]:
    """The figures that a network with emissions or caps adds. See `cap_figure`."""
    if not system.caps:
        return {}
    used = [cap.used(period.step, period.hours, output, drawn) for cap in system.caps]
    figures = {cap_figure(at): each for at, each in enumerate(used)}
    quantities = [cap.quantity for cap in system.caps]
    figures["emissions_t"] = used[quantities.index(CO2) if CO2 in quantities else 0]
    if system.has_priced_caps:
        paid = sum(
            cap.price[period.step] * each for cap, each in zip(system.caps, used, strict=True)
        )
        figures["cap_cost"] = paid * period.weight / period.hours
    return figures


def cap_figure(position: int) -> str:
    """The name under which a stretch keeps the use of one cap, until the study adds it up."""
    return f"cap {position}"


def _operation(
    decider: Decider, decided: Decided, available: Array
) -> tuple[Operation, list[Trouble]]:
    dispatcher, runner, period = decider.dispatcher, decider.runner, decided.period
    plan = decided.decision.plan if decided.decision else None
    runner.enter(Stage.OPERATING)
    if operation := runner.attempt(lambda: _solved(dispatcher, plan, available)):
        return operation, decided.troubles
    capped = period.groups.capped(plan.box, available) if plan else available
    operation = last_resort(period, Operator(dispatcher.flow_limits, runner, plan).units, capped)
    text = (
        f"The emergency dispatch failed ({runner.setbacks[Stage.OPERATING]}), so the units "
        "only balance the load in proportion, and branches may be overloaded. Check the "
        "period's flows."
    )
    return operation, [*decided.troubles, Trouble(Kind.UNBALANCED, text)]


def _solved(dispatcher: Dispatcher, plan: Plan | None, available: Array) -> Operation:
    flow_limits, runner = dispatcher.flow_limits, dispatcher.runner
    period = flow_limits.period
    if dispatcher.method.foresee and not (plan and plan.optimal):
        # Knowing the outcome, it sheds and curtails just where that is cheapest.
        prices = prices_of(dispatcher.options, period).with_real_shedding(period)
        return Operator(flow_limits, runner, None).rescue.at(available, prices)
    output = period.groups.capped(plan.box, available) if plan else available
    return Operator(flow_limits, runner, plan).at(output)


def _outcome(
    period: Period,
    plan: Plan | None,
    operation: Operation,
    available: Array,
    keeping: float,
    options: Options,
) -> dict[str, Any]:
    spilled = (available - operation.output[len(period.units) :]) * period.hours
    unserved = operation.unserved.clip(0).sum() * period.hours
    cost = (float(period.fuel.of(operation.output)) + keeping) * period.weight
    lost = curtailment_prices(options, period) @ spilled + options.unserved_price * unserved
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
        "total_cost": cost + lost * period.weight / period.hours,
        "hours": period.hours,
        "outran_ramp": not ramps.holds(operation.output[: len(period.units)], 10 * INSIDE),
    }
