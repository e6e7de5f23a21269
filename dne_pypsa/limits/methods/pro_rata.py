"""The operator's rule: output rises as a common share of the forecast until a constraint binds.

On a meshed grid every unit loads every branch a little, so as in operators' constraint groups, only
a real part counts: by default 2 % of the largest. In a queue, a rank gets room up to its highest
samples before the next rank's forecast is served. An envelope takes part with the most that it may
want each way.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from dne_pypsa.limits.fast.covering import is_proven, shared_out
from dne_pypsa.limits.fast.filling import Turn, raised_by_program, raised_evenly
from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.limits.runner import Stage
from dne_pypsa.limits.security import DispatchBlock
from dne_pypsa.limits.solver import Program
from dne_pypsa.model import Array, Box, Columns, Plan


def decide(task: Task) -> None:
    period = task.work.period
    runner = task.work.runner
    queue = _queue(period.columns, task.options.priority)
    runner.enter(Stage.LIMITS)
    are_plants = period.farms.setters.are_plants
    fair = runner.attempt(partial(_fair_schedule if are_plants else _fair_ranges, task, queue))
    if fair is None:  # ranges around the first schedule are better than none
        runner.plan = replace(runner.plan, optimal=False)
    elif are_plants and task.work.slack and np.array_equal(fair, runner.plan.scheduled):
        runner.plan = Plan(Box(fair, fair), runner.plan.base_points, fair)  # there is no other
    else:
        steps.economic_dispatch(task, period.favouring_farms(), fair)
    steps.around_schedule(task, task.options.widen, turns=_turns(task, queue))
    steps.price(task)


def _queue(columns: Columns, priority: Mapping[str, float]) -> list[Array]:
    """For each rank, the lowest first, which farms have it."""
    has_rank = ~columns.setters.uncontrolled
    if not priority:
        return [has_rank]
    ranks = np.array([priority.get(name, np.inf) for name in columns.farm_names])
    return [has_rank & (ranks == rank) for rank in np.unique(ranks[has_rank])]


def _turns(task: Task, queue: list[Array]) -> list[Turn]:
    """Rank by rank up to what the samples can use, and only then rank by rank beyond that."""
    farms = task.work.period.farms
    beyond = [Turn(farms.curtailable * rank, farms.range.upper) for rank in queue]
    if len(queue) == 1:
        return beyond
    # A unit with no forecast has no share of it, so it follows its rank by capacity.
    paces = [pace * rank for rank in queue for pace in (farms.curtailable, farms.range.width)]
    return [*(Turn(pace, task.samples.span.upper) for pace in paces), *beyond]


def _reserves(task: Task, queue: list[Array]) -> list[Array]:
    """By rank, the room that its plants keep for their highest samples if they have a junior."""
    farms = task.work.period.farms
    wants = (farms.curtailable > 0) | farms.setters.envelopes
    served = [at for at, rank in enumerate(queue) if wants[rank].any()]
    reserves = [np.zeros(len(farms))] * len(queue)
    for at in range(max(served, default=0)):
        above = (task.samples.span.upper - farms.forecast).clip(0)
        reserves[at] = above * (queue[at] & farms.setters.plants)
    return reserves


def _fair_ranges(task: Task, queue: list[Array]) -> Array:
    """As `_fair_schedule`, beside other farms than plants. The runner's plan gets the envelopes."""
    work = task.work
    runner = work.runner
    farms = work.period.farms
    reserves = _reserves(task, queue)
    uncut = Box(farms.least, farms.offered + sum(reserves))
    whole = farms.range.with_sides(farms.are_chosen, uncut)
    plan = runner.plan
    if (plan.scheduled == farms.offered).all() and is_proven(work, plan.base_points, whole):
        runner.plan = Plan(
            farms.at_schedule(plan.scheduled, whole), plan.base_points, plan.scheduled
        )
    else:
        runner.plan = shared_out(work, _rises(task, queue, reserves))
    asked = runner.plan.box.clip(farms.forecast)
    return np.where(farms.setters.envelopes, asked, runner.plan.scheduled)


def _rises(task: Task, queue: list[Array], reserves: list[Array]) -> list[tuple[Array, Array]]:
    """For `shared_out`. Where the units' reserve can run out, import shares it with what the plants
    may fall short of their forecast. Export comes first then, so that no energy is lost for it."""
    period = task.work.period
    farms = period.farms
    setters = farms.setters
    none = np.zeros(len(farms))
    exports, imports = np.split(farms.range.sides * np.tile(setters.envelopes, 2), 2)
    falls = (farms.forecast - task.samples.span.lower).clip(0) * setters.plants
    is_slow = (period.units.corrective < period.units.range.width).any()
    rises = []
    for rank, reserve in zip(queue, reserves, strict=True):
        schedule = farms.curtailable * rank
        if is_slow and imports.any() and falls.any():
            rises.append((schedule, np.r_[exports * rank, none]))
            rises.append((none, np.r_[none, (imports + falls) * rank]))
        else:
            rises.append((schedule, np.r_[exports * rank, imports * rank]))
        rises.append((none, np.r_[reserve, none]))
    return rises


def _fair_schedule(task: Task, queue: list[Array]) -> Array:
    """The plants' output, with the lowest rank served first."""
    work = task.work
    farms = work.period.farms
    reserves = _reserves(task, queue)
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
    own_options=("priority", "envelopes"),
    compared=False,
)
