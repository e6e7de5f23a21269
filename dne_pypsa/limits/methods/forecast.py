"""The plain cap: economic dispatch, with each farm capped at its schedule."""

from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task


def decide(task: Task) -> None:
    steps.economic_dispatch(task, task.work.period.favouring_farms())
    steps.around_schedule(task, False)
    steps.price(task)


METHOD = Method(
    "forecast",
    "the plain cap: the cheapest dispatch, with no unit above its schedule",
    decide,
    yardstick="the plain cap at the forecast",
    rises_above_schedule=False,
)
