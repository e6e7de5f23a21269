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
from dne_pypsa.model import Array, Box, Plan

_GAP = 1e-6  # of the cost; the accuracy to which quadratic costs are solved


def decide(task: Task) -> None:
    work, prices, runner, groups = task.work, task.prices, task.work.runner, task.work.period.groups
    scenarios = Scenarios.of(task.samples.limits, work.period, _is_linear(task))
    if share := task.options.guarantee:
        safe = lower_limits(task.samples, share, groups)
        scenarios = replace(scenarios, guaranteed=np.minimum(safe, work.period.widest.upper))
    runner.note(f"fuel is priced in {counted(len(scenarios.weights), 'scenario')}")
    objective = partial(charge_total_cost, scenarios=scenarios, prices=prices)
    # With groups, the plan that stands is the best without them.
    judge, rivals = _Judge(task, scenarios), [runner.plan] if len(groups) else []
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
    steps.settle_free_units(task)


class _Judge:
    def __init__(self, task: Task, scenarios: Scenarios) -> None:
        self.task, self.work, self.scenarios, self.cost = (
            task,
            task.work,
            scenarios,
            cache(self._cost),
        )

    def _cost(self, plan: Plan) -> float:
        """With each farm giving all that its limits let through."""
        period, prices, scenarios = self.work.period, self.task.prices, self.scenarios
        operator, shed = Operator(self.work.flow_limits, self.work.runner, plan), 0.0
        outputs, dispatches = scenarios.outputs(period, plan.box), []
        for output, share, solved in zip_longest(outputs, scenarios.weights, plan.dispatches):
            if solved is None or abs(solved[len(period.units) :] - output).max() > TOLERANCE:
                operation = operator.at(output)
                solved, shed = operation.output, shed + share * operation.unserved.clip(0).sum()
            dispatches.append(solved)
        return scenarios.cost(period, prices, plan.box, dispatches) + prices.unserved * shed

    def cheapest(self, plans: list[Plan]) -> Plan:
        self.work.runner.note("no bound proves these limits the cheapest")
        return replace(min(plans, key=self.cost) if plans[1:] else plans[0], optimal=False)

    def against_bound(self, widened: Plan, found: Plan) -> Plan:
        """A plan that costs no more than the program `found`, or else the cheapest of several."""
        period, lower, upper = self.work.period, widened.box.lower, found.box.upper
        bound = self.scenarios.cost(period, self.task.prices, found.box, found.dispatches)
        bound += _GAP * max(abs(bound), period.price_level)
        # Where more output does harm, the limits must keep it out: no widening, or less still.
        given = np.array(found.dispatches)[:, len(period.units) :]
        held_back = given < self.scenarios.outputs(period, found.box) - TOLERANCE
        less = np.where(held_back, given, upper).min(0).clip(lower, upper)
        plans = [widened, *(replace(widened, box=Box(lower, each)) for each in (upper, less))]
        for plan in plans:
            if self.cost(plan) <= bound:
                return plan
        return self.cheapest(plans + self._plain_cap(min(map(self.cost, plans))))

    def _plain_cap(self, to_beat: float) -> list[Plan]:
        """The plan of method "forecast", unless it cannot cost less. The runner's plan stays."""
        runner, standing = self.work.runner, self.work.runner.plan
        try:
            steps.economic_dispatch(self.task, self.work.period.favouring_farms())
            # Its lower limits take long to find, and none can cost less than zero does.
            upper = runner.plan.box.upper
            if self.cost(replace(runner.plan, box=Box(0 * upper, upper))) >= to_beat:
                return []
            steps.around_schedule(self.task, False)
            return [replace(runner.plan, dispatches=())]
        finally:
            runner.plan = standing


def _is_linear(task: Task) -> bool:
    """Whether fuel is linear in the farms' output: one price, and no need for any farm."""
    work, none = task.work, Box(0 * task.work.period.capacity, 0 * task.work.period.capacity)
    one_price = work.period.has_one_price and not len(work.period.groups)
    return one_price and work.prover.check(work.runner.plan.base_points, none) is Verdict.SECURE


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
    own_options=("groups", "guarantee"),
    weighs_curtailment=True,
)
