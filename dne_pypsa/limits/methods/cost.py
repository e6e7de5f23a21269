"""Limits and base points together, for the least expected total cost.

The program lets a farm give less than its limit lets through, which a real farm does not do. So
its optimum is only a bound. Plans are judged by what they truly cost in the same scenarios.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dne_pypsa.errors import counted
from dne_pypsa.history.scenarios import Scenarios
from dne_pypsa.limits.fast.economic import Economic, Operation
from dne_pypsa.limits.fast.objectives import charge_total_cost
from dne_pypsa.limits.fast.widening import widen
from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.limits.operation import Operator
from dne_pypsa.limits.runner import Stage
from dne_pypsa.limits.security import Verdict
from dne_pypsa.limits.solver import TOLERANCE
from dne_pypsa.model import Array, Box, Plan

_GAP = 1e-6  # of the cost; the accuracy to which quadratic costs are solved


def decide(task: Task) -> None:
    work, prices, runner, groups = task.work, task.prices, task.work.runner, task.work.period.groups
    scenarios = Scenarios.of(task.samples.limits, work.period, _is_linear(task))
    runner.note(f"fuel is priced in {counted(len(scenarios.weights), 'scenario')}")
    true_cost = cache(partial(_true_cost, task, scenarios))
    # With groups, the plan that stands is the best without them.
    rivals = [runner.plan] if len(groups) else []
    objective = partial(charge_total_cost, scenarios=scenarios, prices=prices)
    first = steps.first_answer(task, objective, Stage.BASE_POINTS.until)
    if rivals and first:
        runner.plan = first = runner.attempt(lambda: min(first, *rivals, key=true_cost)) or first
        rivals.append(first)
    steps.search(task, lambda: task.algorithm.least_total_cost(scenarios, prices, first), objective)
    runner.plan = found = replace(runner.plan, optimal=runner.plan.optimal and not scenarios.coarse)
    runner.enter(Stage.WIDENING)
    if task.options.widen:
        worth_more = runner.attempt(lambda: _worth_more(task, scenarios.highest))
        widen(work, False if worth_more is None else worth_more)
    runner.improve(lambda: _judged(task, scenarios, true_cost, found, rivals))
    runner.plan = replace(runner.plan, box=groups.tightened(runner.plan.box))
    steps.price(task)


def _judged(
    task: Task,
    scenarios: Scenarios,
    true_cost: Callable[[Plan], float],
    found: Plan,
    rivals: list[Plan],
) -> Plan:
    """The widened plan if it costs what the program `found`, or else the cheapest of several."""
    runner, period, plan = task.work.runner, task.work.period, task.work.runner.plan
    if not rivals and found.dispatches is not None and len(found.dispatches):
        bound = scenarios.cost(period, task.prices, found.box, found.dispatches)
        bound += _GAP * max(abs(bound), period.price_level)
        if found.optimal and true_cost(plan) <= bound:
            return plan
        # Where more output does harm, the limits must keep it out: no widening, and less still.
        lower, given = plan.box.lower, found.dispatches[:, len(period.units) :]
        held_back = np.where(
            given < scenarios.outputs(period, found.box) - TOLERANCE, given, np.inf
        )
        for upper in found.box.upper, np.minimum(found.box.upper, held_back.min(0)).clip(lower):
            rivals.append(
                replace(
                    plan,
                    box=Box(lower, upper),
                    participation=found.participation and plan.participation,
                )
            )
        plan = min(plan, *rivals, key=true_cost)
        if true_cost(plan) <= bound:
            return plan
        rivals = _plain_cap(task, true_cost, true_cost(plan))
    runner.note("no bound proves these limits the cheapest")
    return replace(min([plan, *rivals], key=true_cost), optimal=False)


def _plain_cap(task: Task, true_cost: Callable[[Plan], float], to_beat: float) -> list[Plan]:
    """The plan of method "forecast", unless it cannot cost less. The runner's plan stays."""
    runner, standing = task.work.runner, task.work.runner.plan
    try:
        steps.economic_dispatch(task, task.work.period.favouring_farms())
        # Its lower limits take long to find, and none can cost less than zero does.
        upper = runner.plan.box.upper
        if true_cost(replace(runner.plan, box=Box(0 * upper, upper))) >= to_beat:
            return []
        steps.around_schedule(task, False)
        return [runner.plan]
    finally:
        runner.plan = standing


def _true_cost(task: Task, scenarios: Scenarios, plan: Plan) -> float:
    """With each farm giving all that its limits let through."""
    work, period = task.work, task.work.period
    outputs, operator = (
        scenarios.outputs(period, plan.box),
        Operator(work.flow_limits, work.runner, plan),
    )
    solved = (
        plan.dispatches
        if plan.dispatches is not None and len(plan.dispatches) == len(outputs)
        else None
    )
    operations = [
        Operation(solved[at], np.zeros(1))
        if solved is not None and np.allclose(solved[at, len(period.units) :], output, 0, TOLERANCE)
        else operator.at(output)
        for at, output in enumerate(outputs)
    ]
    shed = scenarios.weights @ [each.unserved.clip(0).sum() for each in operations]
    dispatches = np.array([each.output for each in operations])
    return scenarios.cost(period, task.prices, plan.box, dispatches) + task.prices.unserved * shed


def _is_linear(task: Task) -> bool:
    """Whether one infeed at one price takes up all change, and the load needs no farm."""
    work, period = task.work, task.work.period
    costs, ranges = period.costs, period.maximum - period.minimum
    if (
        not period.has_one_infeed
        or costs.quadratic.any()
        or costs.rises.any()
        or len(period.groups)
    ):
        return False
    if (period.corrective < ranges).any() or len(set(costs.linear[period.movable])) > 1:
        return False
    none = 0 * period.capacity
    return work.prover.check(work.runner.plan.base_points, Box(none, none)) is Verdict.SECURE


def _worth_more(task: Task, high: Array) -> Array:
    """By farm: whether more output saves money on a good day. Behind a congestion it may not."""
    work, period, plan = task.work, task.work.period, task.work.runner.plan
    economic = Economic(work.flow_limits, work.runner.clock, period.windows(plan.base_points))
    operation = economic.at(period.groups.admitted(plan.box, high[None])[0])
    own = period.favouring_farms(task.prices.curtailment).slope(operation.output)
    return np.asarray(operation.prices > own[len(period.units) :])


METHOD = Method(
    "cost",
    "the limits and base points with the least expected total cost",
    decide,
    own_options=("groups",),
)
