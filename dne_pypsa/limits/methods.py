"""The ways to choose limits and base points. Each takes a `Task` and gives a secure `Plan`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dne_pypsa.history.sampling import Samples
from dne_pypsa.limits.fast.economic import cheapest
from dne_pypsa.limits.fast.master import Master, Workspace
from dne_pypsa.limits.fast.widening import widen
from dne_pypsa.limits.solver.clock import Clock, Stopped
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box, Plan
from dne_pypsa.options import Options

# The share of the time limit by which each stage ends.
_LIMITS, _BASE_POINTS, _WIDENING = 0.6, 0.85, 0.92


class Algorithm(Protocol):
    def most_samples(self, samples: Array) -> tuple[Plan | None, int]: ...

    def least_energy(self, samples: Array, lower_weight: float) -> Plan: ...

    def least_cost(self, secure: Plan, samples: Array) -> Plan: ...


@dataclass(frozen=True, eq=False)
class Task:
    work: Workspace
    algorithm: Algorithm
    options: Options
    samples: Samples
    fallback: Plan  # secure, with no range at all
    available: Array | None  # known only to hindsight

    @property
    def clock(self) -> Clock:
        return self.work.prover.clock


def coverage(task: Task) -> Plan:
    """DNE-3, then OBP-2."""
    task.clock.stage("limits", _LIMITS)
    samples = task.samples.limits
    plan, bound = task.algorithm.most_samples(samples)
    plan = _finish(task, plan or _least_energy(task))
    missed = int((~plan.box.holds(samples)).sum())
    return replace(plan, missed_bound=min(bound, missed), optimal=plan.optimal and missed <= bound)


def energy(task: Task) -> Plan:
    """The least expected energy outside the limits, then OBP-2."""
    task.clock.stage("limits", _LIMITS)
    return _finish(task, _least_energy(task))


def odne(task: Task) -> Plan:
    """Economic dispatch, then the widest ranges by price."""
    plan, prices = _economic(task, task.work.period.forecast)
    # A free or negative price would leave a range undecided or closed.
    weights = (prices / max(prices.max(), 1e-9)).round(6).clip(1e-3)
    return _priced(task, widen(task.work, plan, upper=True, lower=True, prices=weights))


def forecast(task: Task) -> Plan:
    """Economic dispatch, with each farm capped at its schedule."""
    plan, _ = _economic(task, task.work.period.forecast)
    return _priced(task, widen(task.work, plan, upper=False, lower=True))


def hindsight(task: Task) -> Plan:
    """Economic dispatch for the output that will really be available."""
    assert task.available is not None
    return _economic(task, task.available)[0]


METHODS: dict[str, Callable[[Task], Plan]] = {
    method.__name__: method for method in (coverage, energy, odne, forecast, hindsight)
}


def _least_energy(task: Task) -> Plan:
    try:
        return task.algorithm.least_energy(task.samples.limits, task.options.lower_weight)
    except Stopped as reason:
        task.clock.note(f"stopped: {reason}")
        return task.fallback


def _finish(task: Task, limits: Plan) -> Plan:
    task.clock.stage("base points", _BASE_POINTS)
    plan = task.algorithm.least_cost(limits, task.samples.costs)
    if task.options.widen:
        task.clock.stage("widening", _WIDENING)
        plan = widen(task.work, widen(task.work, plan, True, False), False, True)
    return replace(plan, optimal=plan.optimal and limits.optimal)


def _economic(task: Task, available: Array) -> tuple[Plan, Array]:
    work, period = task.work, task.work.period
    task.clock.stage("base points", _LIMITS)
    try:
        units, farms = Box(period.lowest, period.highest), Box(0 * available, available)
        operation = cheapest(work.prover.branches, task.clock, units, farms, work.user_rows)
        if operation is None or operation.prices is None:
            raise Stopped("the economic dispatch has no solution")
    except Stopped as reason:
        task.clock.note(f"stopped: {reason}")
        task.clock.stage("limits", _BASE_POINTS)
        return task.fallback, np.ones(len(available))
    task.clock.stage("limits", _BASE_POINTS)
    base_points, scheduled = np.split(operation.output, [len(period.units)])
    cost = float(period.costs.of(operation.output))
    return Plan(Box(scheduled, scheduled), base_points, scheduled, cost=cost), operation.prices


def _priced(task: Task, plan: Plan) -> Plan:
    """With the cost over the same samples that OBP-2 uses, so that methods compare."""
    task.clock.stage("pricing", _WIDENING)
    try:
        solve = Master(task.work).charge_costs(plan.box, task.samples.costs, plan.base_points)
        return replace(plan, cost=solve().cost)
    except Stopped as reason:
        task.clock.note(f"stopped: {reason}")
        return replace(plan, cost=None, optimal=False)
