"""The paper's baseline, the original DNE: economic dispatch, then the widest ranges by price."""

from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task

_LEAST_WEIGHT = 1e-3  # a free or negative price would leave a range undecided or closed


def decide(task: Task) -> None:
    period = task.work.period
    prices = steps.economic_dispatch(task, period.favouring_farms())
    prices = prices * period.farms.setters.plants
    # Rounded, prices that differ only by the solver's noise count as equal.
    weights = (prices / max(prices.max(), period.tie_break_price / _LEAST_WEIGHT)).round(6)
    steps.around_schedule(task, True, weights.clip(_LEAST_WEIGHT))
    steps.price(task)


METHOD = Method(
    "odne",
    "the original DNE method: the cheapest dispatch, and then the widest limits around it",
    decide,
)
