"""A simulation's yardstick: the least total cost for the output that will really be available."""

from dataclasses import replace

from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.model import Array, Period


def foresee(period: Period, available: Array) -> Period:
    """The other methods ramp and then correct, so hindsight may go as far."""
    return replace(
        period,
        forecast=available,
        own_schedule=None,
        capacity=period.capacity.clip(available),
        ramp_floor=period.ramp_floor - period.corrective,
        ramp_ceiling=period.ramp_ceiling + period.corrective,
    )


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
