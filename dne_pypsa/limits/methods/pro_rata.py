"""The operator's rule: output rises as a common share of the forecast until a constraint binds.

On a meshed grid every unit loads every branch a little, so as in operators' constraint groups, only
a real part counts: by default 2 % of the largest. In a queue, a rank gets room up to its highest
samples before the next rank's forecast is served.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.filling import Turn, raised_by_program, raised_evenly
from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.limits.runner import Stage
from dne_pypsa.limits.security import DispatchBlock
from dne_pypsa.limits.solver import Program
from dne_pypsa.model import Array, Box, Plan


def decide(task: Task) -> None:
    period = task.work.period
    runner = task.work.runner
    queue = _queue(period.columns.farm_names, task.options.priority)
    runner.enter(Stage.LIMITS)
    fair = runner.attempt(lambda: _fair_schedule(task, queue))
    if fair is None:  # ranges around the first schedule are better than none
        runner.plan = replace(runner.plan, optimal=False)
    elif task.work.slack and np.array_equal(fair, runner.plan.scheduled):
        runner.plan = Plan(Box(fair, fair), runner.plan.base_points, fair)  # there is no other
    else:
        steps.economic_dispatch(task, period.favouring_farms(), fair)
    steps.around_schedule(task, task.options.widen, turns=_turns(task, queue))
    steps.price(task)


def _queue(farms: tuple[str, ...], priority: Mapping[str, float]) -> list[Array]:
    """For each rank, the lowest first, which farms have it."""
    if not priority:
        return [np.ones(len(farms), bool)]
    ranks = np.array([priority.get(name, np.inf) for name in farms])
    return [ranks == rank for rank in np.unique(ranks)]


def _turns(task: Task, queue: list[Array]) -> list[Turn]:
    """Rank by rank up to what the samples can use, and only then rank by rank beyond that."""
    farms = task.work.period.farms
    beyond = [Turn(farms.curtailable * rank, farms.range.upper) for rank in queue]
    if len(queue) == 1:
        return beyond
    # A unit with no forecast has no share of it, so it follows its rank by capacity.
    paces = [pace * rank for rank in queue for pace in (farms.curtailable, farms.range.width)]
    return [*(Turn(pace, task.samples.span.upper) for pace in paces), *beyond]


def _fair_schedule(task: Task, queue: list[Array]) -> Array:
    """The farms' output, with the lowest rank served first."""
    work = task.work
    farms = work.period.farms
    served = [at for at, rank in enumerate(queue) if farms.curtailable[rank].any()]
    # Only a rank with a junior has to keep room for its highest samples.
    reserves = [np.zeros(len(farms))] * len(queue)
    for at in range(max(served, default=0)):
        reserves[at] = (task.samples.span.upper - farms.forecast).clip(0) * queue[at]
    if (work.runner.plan.scheduled == farms.forecast).all() and not np.any(reserves):
        return farms.forecast
    even = work.even_schedule if len(queue) == 1 else _in_turns(work, queue, reserves)
    if even:
        plan, parts = even
        # If each farm has a real part in a row or none at all, no program could do better.
        if ((parts == 0) | (parts >= work.real_part * parts.max(1, keepdims=True))).all():
            return plan.scheduled
    return _by_program(work, queue, reserves)


def _in_turns(
    work: Workspace, queue: list[Array], reserves: list[Array]
) -> tuple[Plan, Array] | None:
    farms = work.period.farms
    turns = []
    for rank, reserve in zip(queue, reserves, strict=True):
        turns.append(Turn(farms.curtailable * rank, farms.forecast))
        turns.append(Turn(reserve, farms.forecast + reserve))
    return raised_evenly(work.slack, work.prover.security, turns)


def _by_program(work: Workspace, queue: list[Array], reserves: list[Array]) -> Array:
    period = work.period
    farms = period.farms
    program = Program(work.runner.clock)
    highest = farms.up_to(farms.forecast + sum(reserves))
    span = period.base_case
    if np.any(reserves) and farms.pinned_schedule is None:
        span = period.columns.join_ranges(period.units.base_range, highest)
    block = DispatchBlock.within(program, work.flow_limits, span)
    output = period.columns.of_farms(block.columns)
    work.user_rows.add_to(program, block.columns)
    pairs = zip(queue, reserves, strict=True)
    rises = [rise for rank, reserve in pairs for rise in (farms.curtailable * rank, reserve)]
    floors = raised_by_program(block, output, farms.least, rises, work.real_part)
    if np.any(reserves):  # the room that was kept is not scheduled, and goes to nobody else
        program.drop_rows(np.concatenate(floors[1::2]))
        program.set_bounds(output, farms.schedules.lower, farms.schedules.upper)
        program.set_costs(output, 0.5)  # less than any share is worth
        block.solve_feasible()
    return farms.up_to(farms.forecast).clip(program.values[output])


METHOD = Method(
    "pro-rata",
    "the operator's rule: units behind a constraint are cut by the same share",
    decide,
    own_options=("priority",),
    compared=False,
)
