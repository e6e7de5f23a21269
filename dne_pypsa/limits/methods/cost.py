"""Limits and base points together, for the least expected total cost."""

from dataclasses import replace
from functools import partial

import numpy as np

from dne_pypsa.history.scenarios import Scenarios
from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.fast.objectives import charge_total_cost
from dne_pypsa.limits.fast.widening import widen
from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.limits.runner import Stage
from dne_pypsa.limits.security import Verdict
from dne_pypsa.model import Array, Box


def decide(task: Task) -> None:
    work, prices, runner = task.work, task.prices, task.work.runner
    scenarios = Scenarios.of(task.samples.limits, work.period, _is_linear(task))
    objective = partial(charge_total_cost, scenarios=scenarios, prices=prices)
    first = steps.first_answer(task, objective, Stage.BASE_POINTS.until)
    steps.search(task, lambda: task.algorithm.least_total_cost(scenarios, prices, first), objective)
    if task.options.widen:
        runner.enter(Stage.WIDENING)
        worth_more = runner.attempt(lambda: _worth_more(task, scenarios.highest))
        widen(work, False if worth_more is None else worth_more)
    runner.plan = replace(runner.plan, box=work.period.groups.tightened(runner.plan.box))
    steps.price(task)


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
