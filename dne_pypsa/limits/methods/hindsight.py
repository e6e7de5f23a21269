"""A simulation's yardstick: the least total cost for the output that will really be available."""

from dataclasses import replace

import numpy as np

from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.model import Array, Box, Period


def foresee(period: Period, available: Array) -> Period:
    """The other methods ramp and then correct, so hindsight may go as far."""
    farms = period.farms
    is_known = farms.setters.uncontrolled
    lower = np.where(is_known, available, farms.range.lower)
    whole = Box(lower, np.where(is_known, available, np.maximum(farms.range.upper, available)))
    farms = replace(farms, range=whole, forecast=available, pinned_schedule=None)
    return replace(period, units=period.units.with_corrections_as_ramps(), farms=farms)


def decide(task: Task) -> None:
    period = task.work.period
    prices = task.prices.with_real_shedding(period)
    steps.economic_dispatch(task, period.favouring_farms(prices.curtailment), None, prices.unserved)


METHOD = Method(
    "hindsight",
    "a yardstick that knows the outcome beforehand, and gives no limits",
    decide,
    yardstick="hindsight",
    foresee=foresee,
)
