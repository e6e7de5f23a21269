"""What becomes of a decided period: it meets its outcome, or in a schedule is only followed."""

from typing import Any, NamedTuple

import numpy as np

from dne_pypsa.errors import amount
from dne_pypsa.history.scenarios import curtailment_prices, prices_of
from dne_pypsa.limits.dispatcher import Dispatcher
from dne_pypsa.limits.operation import Operator
from dne_pypsa.limits.runner import Stage
from dne_pypsa.model import Array, Box, Operation, Period, Plan, last_resort
from dne_pypsa.options import Options
from dne_pypsa.results.fields import INSIDE
from dne_pypsa.simulation.deciding import Decided, Decider
from dne_pypsa.simulation.tally import Tally
from dne_pypsa.simulation.troubles import Kind, Trouble, remedies


class Done(NamedTuple):
    output: Array  # by column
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
    return Done(output, {}, figures, troubles)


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
    flows = flow_limits.flows(operation.output)[: len(period.rating)]
    if operation.unserved.any():
        flows = flows + flow_limits.factors.flows(operation.unserved)
    vectors = {
        "available": available,
        "output": operation.output,
        "flows": flows,
        "unserved": operation.unserved,
    }
    if decider.plans:
        guidance, unknown = decided.guidance, np.nan * problem.system.storage.units
        vectors["planned_charge"] = guidance.levels[0] if guidance else unknown
    figures = _outcome(period, plan, operation, available, problem.options)
    return Done(operation.output, vectors, figures, troubles)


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
    period: Period, plan: Plan | None, operation: Operation, available: Array, options: Options
) -> dict[str, Any]:
    spilled = (available - operation.output[len(period.units) :]) * period.hours
    unserved = operation.unserved.clip(0).sum() * period.hours
    cost = float(period.fuel.of(operation.output)) * period.hours
    lost = curtailment_prices(options, period) @ spilled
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
        "total_cost": cost + lost + options.unserved_price * unserved,
        "hours": period.hours,
        "outran_ramp": not ramps.holds(operation.output[: len(period.units)], 10 * INSIDE),
    }
