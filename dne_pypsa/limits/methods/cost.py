"""Limits and base points together, for the least expected total cost.

The program lets a farm give less than its limit lets through, which a real farm does not do. So
its optimum is only a bound. Plans are judged by what they truly cost in the same scenarios.
"""

from dataclasses import replace
from functools import cache, partial
from itertools import zip_longest

import numpy as np

from dne_pypsa.errors import counted
from dne_pypsa.history.guarantee import lower_limits
from dne_pypsa.history.scenarios import Scenarios
from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.fast.objectives import charge_total_cost
from dne_pypsa.limits.fast.widening import widen
from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.limits.operation import Operator
from dne_pypsa.limits.runner import Stage
from dne_pypsa.limits.security import Verdict
from dne_pypsa.limits.solver import TOLERANCE
from dne_pypsa.model import Array, Box, Period, Plan

_GAP = 1e-6  # of the cost; the accuracy to which quadratic costs are solved


def decide(task: Task) -> None:
    work = task.work
    prices = task.prices
    runner = task.work.runner
    groups = task.work.period.farms.groups
    scenarios = Scenarios.of(task.samples.limits, work.period, _is_linear(task))
    share = task.options.guarantee
    if share:
        safe = lower_limits(task.samples, share, work.period.farms)
        scenarios = replace(scenarios, guaranteed=np.minimum(safe, work.period.farms.widest.upper))
    runner.note(f"fuel is priced in {counted(len(scenarios.weights), 'scenario')}")
    objective = partial(charge_total_cost, scenarios=scenarios, prices=prices)
    # With groups, the plan that stands is the best without them.
    judge = _Judge(task, scenarios)
    rivals = [runner.plan] if len(groups) else []
    first = steps.first_answer(task, objective, Stage.BASE_POINTS.until)
    if rivals and first:
        runner.plan = first = runner.attempt(lambda: min(first, *rivals, key=judge.cost)) or first
        rivals.append(first)
    steps.search(task, lambda: task.algorithm.least_total_cost(scenarios, prices, first), objective)
    runner.plan = found = replace(runner.plan, optimal=runner.plan.optimal and not scenarios.coarse)
    runner.enter(Stage.WIDENING)
    if task.options.widen:
        worth_more = runner.attempt(lambda: _worth_more(task, scenarios.highest))
        widen(work, False if worth_more is None else worth_more)
    if rivals or not found.dispatches:
        runner.improve(lambda: judge.cheapest([runner.plan, *rivals]))
    else:
        runner.improve(lambda: judge.against_bound(runner.plan, found))
    runner.plan = replace(runner.plan, box=groups.tightened(runner.plan.box))
    steps.price(task)


class _Judge:
    def __init__(self, task: Task, scenarios: Scenarios) -> None:
        self.task = task
        self.work = task.work
        self.scenarios = scenarios
        self.cost = cache(self._cost)

    def _cost(self, plan: Plan) -> float:
        """With each farm giving all that its limits let through."""
        period = self.work.period
        prices = self.task.prices
        scenarios = self.scenarios
        operator = Operator(self.work.flow_limits, self.work.runner, plan)
        shed = 0.0
        outputs = scenarios.outputs(period, plan.box)
        dispatches = []
        for output, share, solved in zip_longest(outputs, scenarios.weights, plan.dispatches):
            if solved is None or abs(period.columns.of_farms(solved) - output).max() > TOLERANCE:
                operation = operator.at(output)
                solved = operation.output
                shed = shed + share * operation.unserved.clip(0).sum()
            dispatches.append(solved)
        return scenarios.cost(period, prices, plan.box, dispatches) + prices.unserved * shed

    def cheapest(self, plans: list[Plan]) -> Plan:
        self.work.runner.note("no bound proves these limits the cheapest")
        return replace(min(plans, key=self.cost) if plans[1:] else plans[0], optimal=False)

    def against_bound(self, widened: Plan, found: Plan) -> Plan:
        """A plan that costs no more than the program `found`, or else the cheapest of several."""
        period = self.work.period
        lower = widened.box.lower
        upper = found.box.upper
        bound = self.scenarios.cost(period, self.task.prices, found.box, found.dispatches)
        bound += _GAP * max(abs(bound), period.price_level)
        # Where more output does harm, the limits must keep it out: no widening, or less still.
        given = period.columns.of_farms(np.array(found.dispatches))
        is_less = given < self.scenarios.outputs(period, found.box) - TOLERANCE
        less = np.where(is_less, given, upper).min(0).clip(lower, upper)
        plans = [widened, *(replace(widened, box=Box(lower, each)) for each in (upper, less))]
        for plan in plans:
            if self.cost(plan) <= bound:
                return plan
        return self.cheapest(plans + self._plain_cap(min(map(self.cost, plans))))

    def _plain_cap(self, to_beat: float) -> list[Plan]:
        """The plan of method "forecast", unless it cannot cost less. The runner's plan stays."""
        runner = self.work.runner
        standing = self.work.runner.plan
        try:
            steps.economic_dispatch(self.task, self.work.period.favouring_farms())
            # Its lower limits take long to find, and none cost less than the lowest.
            lowest = Box(self.work.period.farms.widest.lower, runner.plan.box.upper)
            if self.cost(replace(runner.plan, box=lowest)) >= to_beat:
                return []
            steps.around_schedule(self.task, False)
            return [replace(runner.plan, dispatches=())]
        finally:
            runner.plan = standing


def _is_linear(task: Task) -> bool:
    """Whether fuel is linear in the farms' output: one price, and no need for any farm."""
    work = task.work
    farms = work.period.farms
    if len(farms.groups) or not _has_one_price(work.period):
        return False
    all_curtailed = farms.covering(Box(farms.least, farms.least))
    return work.prover.check(work.runner.plan.base_points, all_curtailed) is Verdict.SECURE


def _has_one_price(period: Period) -> bool:
    """Whether one infeed, over its whole range and at one price, takes up all change."""
    costs = period.aim.costs
    units = period.units
    is_linear = not (costs.quadratic.any() or costs.rises.any())
    is_free = (units.corrective >= units.range.width).all()
    prices = set(period.columns.of_units(costs.linear)[units.movable])
    return bool(period.redispatch.has_one_infeed and is_linear and is_free and len(prices) <= 1)


def _worth_more(task: Task, high: Array) -> Array:
    """By farm: whether more output saves money on a good day. Behind a congestion it may not."""
    work = task.work
    period = task.work.period
    plan = task.work.runner.plan
    economic = Economic(work.flow_limits, work.runner.clock, period.units.windows(plan.base_points))
    operation = economic.at(period.farms.groups.admitted(plan.box, high[None])[0])
    slopes = period.favouring_farms(task.prices.curtailment).slope(operation.output)
    return np.asarray(operation.prices > period.columns.of_farms(slopes))


METHOD = Method(
    "cost",
    "the limits and base points with the least expected total cost",
    decide,
    own_options=("groups", "guarantee"),
    weighs_curtailment=True,
    starts_from_schedule=False,
)
