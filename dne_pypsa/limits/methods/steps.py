"""The steps that several methods share. Each improves the runner's plan, or leaves it standing."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dne_pypsa.history.scenarios import is_narrow
from dne_pypsa.limits.fast.covering import cheapest_covering, is_proven
from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.fast.filling import Turn
from dne_pypsa.limits.fast.objectives import Objective
from dne_pypsa.limits.fast.participation import ParticipationMaster, optimised
from dne_pypsa.limits.fast.widening import widen, with_margin
from dne_pypsa.limits.methods.method import Task
from dne_pypsa.limits.runner import Stage
from dne_pypsa.limits.security import WarmStart
from dne_pypsa.limits.solver import Infeasible, Stopped
from dne_pypsa.model import Array, Box, Costs, Plan

# Ranges below this share of the samples' spread hold next to nothing, so a margin is worth a try.
_NARROW = 0.05
# With no range a plan is of no use, so a first answer may take the time of the later stages.
_FOR_ANY_RANGE = Stage.WIDENING.until
# Factors are kept while they give this share of the range that they gave when they were chosen.
_STILL_GOOD = 0.9
# Fixing good factors takes a few percent of the range. With this share left, they were not good.
_BROKEN_PROMISE = 0.7


def first_answer(task: Task, objective: Objective, until: float | None = None) -> Plan | None:
    """A plan with real range, wherever the exact search may not finish.

    The search then has to end by the share `until` of the time limit.
    """
    runner = task.work.runner
    slow = task.options.algorithm == "paper" and task.options.time_limit is not None
    found = (slow or not task.work.proof.complete) and _by_participation(task, objective)
    runner.enter(Stage.LIMITS, until)
    return runner.plan if found else None


def _by_participation(task: Task, objective: Objective) -> bool:
    work = task.work
    period = task.work.period
    runner = task.work.runner
    # With many outages, choosing the factors takes longer than all else, and goes wrong more often.
    strained = period.ratings.outage_burden > 1 and not len(period.farms.groups)
    tried: list[ParticipationMaster] = []

    def build() -> ParticipationMaster:
        master = ParticipationMaster(work.program(), work)
        objective(master)
        return master

    def solve(warm: WarmStart | None, thorough: bool = False) -> Plan:
        if warm:
            master = build()
            plan = master.best_for(warm.factors[period.units.movable], warm.flow_rows)
        elif found := optimised(build, runner.plan, thorough):
            master, plan = found
        else:
            return replace(runner.plan, optimal=False)
        runner.note(f"first secure limits have {_width(plan):,.0f} MW of range")
        tried.append(master)
        if master is not min(tried, key=lambda each: each.program.objective):
            return runner.plan
        if strained:
            factors = np.bincount(period.units.movable, master.factors(), len(period.units))
            width = warm.width if warm else _width(plan)
            work.prover.warm_start = WarmStart(factors, master.priced_flows(), width)
        return plan

    runner.enter(Stage.LIMITS, _FOR_ANY_RANGE)
    warm = work.prover.warm_start
    if (
        strained
        and warm
        and not period.farms.setters.uncontrolled.any()
        and not warm.factors[period.units.steady].any()
    ):
        if runner.improve(lambda: solve(warm)) and _width(runner.plan) > _STILL_GOOD * warm.width:
            return True
        work.prover.warm_start = None
    found = runner.improve(lambda: solve(None))
    if tried and strained and _width(runner.plan) < _BROKEN_PROMISE * tried[-1].promised:
        runner.improve(lambda: solve(None, thorough=True))
    return found or bool(tried)


def _width(plan: Plan) -> float:
    return float(2 * plan.box.radius[: len(plan.scheduled)].sum())


def search(task: Task, exact: Callable[[], Plan], objective: Objective) -> None:
    """If the exact search gives up with no first answer standing, make one now."""
    runner = task.work.runner
    if not runner.improve(exact) and not task.work.period.farms.have_range(runner.plan.box):
        _by_participation(task, objective)


def cheapest_base_points(task: Task) -> None:
    """OBP-2 for the limits that stand. Then the limits are widened and priced."""
    runner = task.work.runner
    limits = task.work.runner.plan
    runner.enter(Stage.BASE_POINTS)
    runner.improve(lambda: task.algorithm.least_fuel(limits, task.samples.costs))
    runner.plan = cheap = replace(runner.plan, optimal=runner.plan.optimal and limits.optimal)
    if task.options.widen:
        runner.enter(Stage.WIDENING)
        widen(task.work, upper=True)
    price(task, cheap.box)


def economic_dispatch(
    task: Task, costs: Costs, farms: Array | None = None, shed_above: float = np.inf
) -> Array:
    """The cheapest schedule up to the forecast, or for `farms`. Gives their prices.

    No plant has a range then, and the other farms keep theirs.
    It is not optimal if some load costs more to serve than `shed_above`.
    """
    work = task.work
    period = task.work.period
    runner = task.work.runner
    prices = np.ones(len(period.farms))

    def solve() -> Plan:
        economic = work.economic(costs)
        free = period.farms.schedules
        operation = economic.cheapest(free) if farms is None else economic.serving(farms)
        if operation is None:
            if period.farms.setters.envelopes.any():  # the ramps may reach a part of a set point
                return covering()
            raise Stopped("the economic dispatch has no solution")
        prices[:] = operation.prices
        optimal = shed_above == np.inf or economic.block.dearest_load() <= shed_above
        output = (economic.shared(operation, free) if farms is None else operation).output
        base_points = period.columns.of_units(output)
        scheduled = period.columns.of_farms(output)
        box = period.farms.at_schedule(scheduled, runner.plan.box)
        if box.width.any() and not is_proven(work, base_points, box):
            return covering()
        return Plan(box, base_points, scheduled, optimal)

    def covering() -> Plan:
        if farms is None:
            return cheapest_covering(work, costs, period.farms.schedules)
        cut = period.farms.up_to(farms)
        lower = np.where(period.farms.setters.plants, farms, cut.lower)
        return cheapest_covering(work, costs, Box(lower, cut.upper))

    runner.enter(Stage.BASE_POINTS, Stage.LIMITS.until)
    runner.improve(solve)
    return prices


def around_schedule(
    task: Task, upper: bool, prices: Array | None = None, turns: Sequence[Turn] = ()
) -> None:
    """Ranges around an economic dispatch; `widen` explains the arguments."""
    work = task.work
    runner = task.work.runner
    runner.enter(Stage.LIMITS, _FOR_ANY_RANGE)
    widen(work, upper, prices, turns)
    plan = runner.plan
    plants = work.period.farms.setters.plants
    is_large = work.proof is not work.prover.corners
    if is_large and is_narrow(plan, task.samples, plants, _NARROW, upper):
        wider = runner.attempt(lambda: with_margin(work, upper, prices, turns))
        # A margin costs money, so it has to double the range.
        if wider and wider.box.radius @ plants > 2 * plan.box.radius @ plants + 1e-3:
            runner.note("the dispatch keeps a margin on full branches, to leave some range")
            runner.plan = wider


def price(task: Task, priced_for: Box | None = None) -> None:
    """Find the cost at each cost sample. Those that the widening left alone keep theirs."""
    work = task.work
    period = task.work.period
    runner = task.work.runner
    runner.enter(Stage.PRICING)
    plan = runner.plan
    count = task.samples.cost_count
    if period.fuel.are_fixed:
        runner.plan = replace(plan, costs=np.full(count, period.fuel.constant))
        return
    samples = task.samples.costs
    outputs = period.farms.groups.admitted(plan.box, samples)
    costs = np.zeros(count)
    open_ = np.ones(count, bool)
    if plan.costs is not None and priced_for is not None:
        costs = plan.costs.copy()
        open_ = (outputs != priced_for.clip(samples)).any(1)

    def solve() -> Plan:
        economic = Economic(work.flow_limits, runner.clock, period.units.windows(plan.base_points))
        costs[open_] = period.fuel.of(economic.serving_each(outputs[open_], plan.scheduled))
        if np.isnan(costs).any():
            raise Infeasible
        return replace(plan, costs=costs)

    if open_.any():
        runner.plan = replace(plan, costs=None)
        runner.improve(solve)
