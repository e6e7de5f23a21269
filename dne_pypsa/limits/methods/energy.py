"""The least expected energy outside the limits, then OBP-2 for the base points."""

from dataclasses import replace

from dne_pypsa.history.scenarios import COARSE
from dne_pypsa.limits.fast.objectives import Objective, charge_energy
from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.model import Box, Plan


def objective(task: Task) -> Objective:
    samples = task.samples.limits
    weight = task.options.lower_weight
    return lambda master: charge_energy(master, samples, weight, COARSE)


def choose_limits(task: Task, first: Plan | None) -> None:
    runner = task.work.runner
    samples = task.samples.limits
    weight = task.options.lower_weight
    steps.search(task, lambda: task.algorithm.least_energy(samples, weight, first), objective(task))
    needed = task.work.period.farms.covering(Box.around(samples))
    runner.plan = replace(runner.plan, box=runner.plan.box.trimmed(needed))


def decide(task: Task) -> None:
    choose_limits(task, steps.first_answer(task, objective(task)))
    steps.cheapest_base_points(task)


METHOD = Method(
    "energy",
    "the limits that leave the least energy outside them, whatever they cost",
    decide,
    starts_from_schedule=False,
)
