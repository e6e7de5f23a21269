"""The ways to choose limits and base points. Each takes a `Task` and gives a secure `Plan`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dne_pypsa.history.sampling import Samples
from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.fast.fair_shares import fair_schedule
from dne_pypsa.limits.fast.master import Master, Workspace
from dne_pypsa.limits.fast.objectives import charge_energy, charge_total_cost
from dne_pypsa.limits.fast.response import ResponseMaster
from dne_pypsa.limits.fast.widening import widen, with_margin
from dne_pypsa.limits.outlook import COARSE, Outlook, Prices, range_share
from dne_pypsa.limits.security.proof import Verdict
from dne_pypsa.limits.solver.clock import SETBACKS, Clock, Stopped
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Costs
from dne_pypsa.model.plan import Plan
from dne_pypsa.options import Options

# The share of the time limit by which each stage ends.
_LIMITS, _BASE_POINTS, _WIDENING, _PRICING = 0.6, 0.8, 0.88, 0.92
_NARROW = 0.05  # the ranges as a share of the samples' spread


class Algorithm(Protocol):
    """`first` is a secure plan to start from or fall back on. Any call may raise `Stopped`."""

    def most_samples(self, samples: Array, first: Plan | None) -> tuple[Plan | None, int]: ...

    def least_energy(self, samples: Array, lower_weight: float, first: Plan | None) -> Plan: ...

    def least_total_cost(self, outlook: Outlook, prices: Prices, first: Plan | None) -> Plan: ...

    def least_fuel(self, secure: Plan, samples: Array) -> Plan: ...


@dataclass(frozen=True, eq=False)
class Task:
    work: Workspace
    algorithm: Algorithm
    options: Options
    samples: Samples
    prices: Prices
    fallback: Plan  # secure, with no range at all

    @property
    def clock(self) -> Clock:
        return self.work.prover.clock


def coverage(task: Task) -> Plan:
    """DNE-3, then OBP-2."""
    samples, first = task.samples.limits, _first_answer(task, _energy_objective(task), _LIMITS)
    with task.clock.share(0.8):  # the rest is for `energy`, should it have to take over
        plan, bound = task.algorithm.most_samples(samples, first)
    if plan is None:
        task.clock.setbacks.setdefault("coverage", Stopped("next to no sample can be held"))
        plan = _least_energy(task, first)
    elif first and first.box.holds(samples).sum() > plan.box.holds(samples).sum():
        plan = first
    plan = _finish(task, plan)
    missed = int((~plan.box.holds(samples)).sum())
    return replace(plan, missed_bound=min(bound, missed), optimal=plan.optimal and missed <= bound)


def energy(task: Task) -> Plan:
    """The least expected energy outside the limits, then OBP-2."""
    return _finish(task, _least_energy(task, _first_answer(task, _energy_objective(task), _LIMITS)))


def cost(task: Task) -> Plan:
    """Limits and base points together, for the least expected total cost."""
    outlook, prices = (
        Outlook.of(task.samples.limits, task.work.period, _is_linear(task)),
        task.prices,
    )

    def objective(master: Master) -> None:
        charge_total_cost(master, outlook, prices)

    first = _first_answer(task, objective, _BASE_POINTS)
    plan = _exactly(
        task, lambda: task.algorithm.least_total_cost(outlook, prices, first), objective, first
    )
    if task.options.widen:
        task.clock.stage("widening", _WIDENING)
        plan = widen(task.work, plan, _worth_more(task, plan, outlook.highest))
    return _priced(task, replace(plan, box=task.work.period.groups.tightened(plan.box)))


def odne(task: Task) -> Plan:
    """Economic dispatch, then the widest ranges by price."""
    period = task.work.period
    plan, prices = _economic(task, period.favouring_farms())
    # A free or negative price would leave a range undecided or closed.
    weights = (prices / max(prices.max(), 1e3 * period.trifle)).round(6).clip(1e-3)
    return _around_schedule(task, plan, True, weights)


def forecast(task: Task) -> Plan:
    """Economic dispatch, with each farm capped at its schedule."""
    plan, _ = _economic(task, task.work.period.favouring_farms())
    return _around_schedule(task, plan, False)


def pro_rata(task: Task) -> Plan:
    """The operator's rule: equal shares of the forecast, rank by rank; then economic dispatch."""
    period, priority = task.work.period, task.options.priority
    ranks = np.array([priority.get(name, np.inf) for name in period.farms])
    task.clock.stage("limits", _LIMITS)
    try:
        fair = fair_schedule(task.work, ranks)
    except SETBACKS as reason:
        task.clock.stopped(reason)
        return _priced(task, task.fallback)
    plan, _ = _economic(task, period.favouring_farms(), Box(fair, fair))
    paces = [period.forecast * (ranks == rank) for rank in np.unique(ranks)]
    return _around_schedule(task, plan, task.options.widen, paces=paces)


def hindsight(task: Task) -> Plan:
    """The least total cost for the output that will really be available.

    The dispatcher has made that the forecast, and has added the corrective range to the ramps.
    """
    period = task.work.period
    costs = period.favouring_farms(task.prices.curtailment)
    plan, _ = _economic(task, costs)
    return replace(plan, costs=period.costs.of(np.r_[plan.base_points, plan.scheduled][None]))


METHODS: dict[str, Callable[[Task], Plan]] = {
    method.__name__.replace("_", "-"): method
    for method in (coverage, energy, cost, odne, forecast, pro_rata, hindsight)
}


def _is_linear(task: Task) -> bool:
    """Whether one infeed at one price takes up all change, and the load needs no farm."""
    period, prover = task.work.period, task.work.prover
    costs, ranges = period.costs, period.maximum - period.minimum
    if not prover.forced or costs.quadratic.any() or costs.rises.any() or len(period.groups):
        return False
    if (period.corrective < ranges).any() or len(set(costs.linear[period.movable])) > 1:
        return False
    none = 0 * period.capacity
    return prover.check(task.fallback.base_points, Box(none, none)) is Verdict.SECURE


def _by_response(task: Task, objective: Callable[[Master], None]) -> Plan | None:
    try:
        master = ResponseMaster(task.work)
        objective(master)
        plan = master.optimise()
    except SETBACKS as reason:
        task.clock.stopped(reason)
        return None
    width = 2 * plan.box.radius[: len(plan.scheduled)].sum()
    task.clock.note(f"first secure limits have {width:,.0f} MW of range")
    return plan


def _first_answer(task: Task, objective: Callable[[Master], None], until: float) -> Plan | None:
    """A plan with real range, wherever the exact search may not finish.

    Without it the later stages have nothing to improve, so it may use their time. The search
    then has to end by the share `until` of the time limit.
    """
    task.clock.stage("limits", _WIDENING)
    slow = task.options.algorithm == "paper" and task.options.time_limit is not None
    needed = slow or not task.work.prover.enumerates(task.work.period.widest)
    first = _by_response(task, objective) if needed else None
    task.clock.stage("limits", until)
    return first


def _exactly(
    task: Task, search: Callable[[], Plan], objective: Callable[[Master], None], first: Plan | None
) -> Plan:
    """The search's answer, or the best that stands when it gives up."""
    try:
        return search()
    except SETBACKS as reason:
        task.clock.stopped(reason)
        task.clock.stage("limits", _WIDENING)
        return first or _by_response(task, objective) or task.fallback


def _energy_objective(task: Task) -> Callable[[Master], None]:
    samples, weight = task.samples.limits, task.options.lower_weight
    return lambda master: charge_energy(master, samples, weight, COARSE)


def _least_energy(task: Task, first: Plan | None) -> Plan:
    samples, weight = task.samples.limits, task.options.lower_weight
    plan = _exactly(
        task,
        lambda: task.algorithm.least_energy(samples, weight, first),
        _energy_objective(task),
        first,
    )
    return replace(plan, box=plan.box.trimmed(Box.around(samples)))


def _finish(task: Task, limits: Plan) -> Plan:
    task.clock.stage("base points", _BASE_POINTS)
    try:
        cheap = task.algorithm.least_fuel(limits, task.samples.costs)
    except SETBACKS as reason:
        task.clock.stopped(reason)
        cheap = replace(limits, optimal=False)
    plan = cheap
    if task.options.widen:
        task.clock.stage("widening", _WIDENING)
        plan = widen(task.work, cheap, upper=True)
    return _priced(task, replace(plan, optimal=plan.optimal and limits.optimal), cheap.box)


def _economic(task: Task, costs: Costs, farms: Box | None = None) -> tuple[Plan, Array]:
    work, period = task.work, task.work.period
    units, available = Box(period.lowest, period.highest), period.forecast
    task.clock.stage("base points", _LIMITS)
    plan, prices = task.fallback, np.ones(len(available))
    try:
        economic = Economic(work.prover.branches, task.clock, units, costs, work.user_rows)
        operation = economic.cheapest(farms or Box(0 * available, available))
        if operation is None or operation.prices is None:
            raise Stopped("the economic dispatch has no solution")
        base_points, scheduled = np.split(operation.output, [len(units.lower)])
        plan, prices = Plan(Box(scheduled, scheduled), base_points, scheduled), operation.prices
    except SETBACKS as reason:
        task.clock.stopped(reason)
    task.clock.stage("limits", _WIDENING)
    return plan, prices


def _around_schedule(
    task: Task, plan: Plan, upper: bool, prices: Array | None = None, paces: Sequence[Array] = ()
) -> Plan:
    work = task.work
    plan = widen(work, plan, upper, prices, paces)
    narrow = range_share(plan, task.samples.limits, upper) < _NARROW
    if narrow and not work.prover.is_small(work.period.widest):
        try:
            wider = with_margin(work, upper, prices, plan.scheduled if paces else None)
            if wider.box.radius.sum() > 2 * plan.box.radius.sum() + 1e-3:
                task.clock.note("the dispatch keeps a margin on full branches, to leave some range")
                plan = wider
        except SETBACKS as reason:
            task.clock.stopped(reason)
    return _priced(task, plan)


def _corrective(task: Task, plan: Plan) -> Economic:
    windows = task.work.period.windows(plan.base_points)
    return Economic(task.work.prover.branches, task.clock, windows)


def _worth_more(task: Task, plan: Plan, high: Array) -> Array | bool:
    """By farm: whether more output saves money on a good day. Behind a congestion it may not."""
    period = task.work.period
    output = period.groups.admitted(plan.box, high[None])[0]
    try:
        operation = _corrective(task, plan).at(output)
    except SETBACKS as reason:
        task.clock.stopped(reason)
        return False
    own = period.favouring_farms(task.prices.curtailment).slope(operation.output)
    return np.asarray(operation.prices > own[len(period.units) :])


def _priced(task: Task, plan: Plan, priced_for: Box | None = None) -> Plan:
    """With the cost at each cost sample. Those that the widening left alone keep theirs."""
    task.clock.stage("pricing", _PRICING)
    samples = task.samples.costs
    outputs = task.work.period.groups.admitted(plan.box, samples)
    costs, open_ = np.zeros(len(samples)), np.ones(len(samples), bool)
    if plan.costs is not None and priced_for is not None:
        costs = plan.costs.copy()
        open_ = (outputs != samples.clip(priced_for.lower, priced_for.upper)).any(1)
    if not open_.any():
        return plan
    distinct, places = np.unique(outputs[open_], axis=0, return_inverse=True)
    try:
        economic = _corrective(task, plan)
        dispatches = np.array([economic.at(output).output for output in distinct])
    except SETBACKS as reason:
        task.clock.stopped(reason)
        return replace(plan, costs=None, optimal=False)
    costs[open_] = task.work.period.costs.of(dispatches)[places.ravel()]
    return replace(plan, costs=costs)
