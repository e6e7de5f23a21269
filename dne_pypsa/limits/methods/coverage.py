"""The method of Li, Qiu and Wang: DNE-3 for the limits, then OBP-2 for the base points."""

from dataclasses import replace

import numpy as np

from dne_pypsa.limits.methods import energy, steps
from dne_pypsa.limits.methods.method import Method, Task

_COUNTING = 0.8  # of the stage's time; the rest is for `energy`, should it have to take over


def decide(task: Task) -> None:
    runner = task.work.runner
    farms = task.work.period.farms
    # The uncontrolled ranges are given, so they only decide which samples can be held at all.
    can_be_held = abs(task.drawn.limits - task.samples.limits).max(1) < 1e-9
    samples = np.where(farms.setters.plants, task.samples.limits[can_be_held], farms.forecast)
    first = steps.first_answer(task, energy.objective(task))
    with runner.clock.share(_COUNTING):
        plan, bound = task.algorithm.most_samples(samples, first) if len(samples) else (None, 0)
    if plan is None:
        runner.substitute = (
            "Next to no sample lies within secure limits for all units at once, so these are the "
            "limits of method='energy', which buys range at any price. Try method='cost'."
        )
        energy.choose_limits(task, first)
    elif not first or first.box.contains(samples).sum() <= plan.box.contains(samples).sum():
        runner.plan = plan
    steps.cheapest_base_points(task)
    plan = runner.plan
    missed = int((~plan.box.contains(samples)).sum())
    optimal = plan.optimal and missed <= bound
    missed_bound = min(bound, missed) + int((~can_be_held).sum())
    runner.plan = replace(plan, missed_bound=missed_bound, optimal=optimal)


METHOD = Method(
    "coverage",
    "the paper's method: the limits that hold the most likely outcomes, whatever they cost",
    decide,
    starts_from_schedule=False,
)
