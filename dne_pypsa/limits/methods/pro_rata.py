"""The operator's rule: output rises as a common share of the forecast until a constraint binds.

Each round maximises the share t of the units that still rise, `output ≥ t · forecast`. Those that
load what stops t keep it as their share. On a meshed grid every unit loads every branch a little,
so as in operators' constraint groups, only a real part counts: by default 2 % of the largest. The
others go on, and may then take a MW from the stopped ones for each 50 that they gain.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.filling import Turn, raised_evenly
from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.methods import steps
from dne_pypsa.limits.methods.method import Method, Task
from dne_pypsa.limits.runner import Stage
from dne_pypsa.limits.security import DispatchBlock
from dne_pypsa.limits.solver import TOLERANCE, Program, Terms
from dne_pypsa.model import Array, Box, Plan


def decide(task: Task) -> None:
    period = task.work.period
    runner = task.work.runner
    queue = _queue(period.columns.farm_names, task.options.priority)
    runner.enter(Stage.LIMITS)
    fair = runner.attempt(lambda: _fair_schedule(task.work, queue))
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


def _fair_schedule(work: Workspace, queue: list[Array]) -> Array:
    """The farms' output, with the lowest rank served first."""
    period = work.period
    if (work.runner.plan.scheduled == period.farms.forecast).all():
        return period.farms.forecast
    even = work.even_schedule
    if len(queue) > 1:
        turns = [Turn(period.farms.curtailable * rank, period.farms.forecast) for rank in queue]
        even = raised_evenly(work.slack, work.prover.security, turns)
    if even:
        plan, parts = even
        # If each farm has a real part in a row or none at all, no program could do better.
        if ((parts == 0) | (parts >= work.real_part * parts.max(1, keepdims=True))).all():
            return plan.scheduled
    return _by_program(work, queue)


def _by_program(work: Workspace, queue: list[Array]) -> Array:
    period = work.period
    program = Program(work.runner.clock)
    block = DispatchBlock.within(program, work.flow_limits, period.base_case)
    output = period.columns.of_farms(block.columns)
    curtailable = period.farms.curtailable
    work.user_rows.add_to(program, block.columns)
    program.solve_feasible()
    for rank in queue:
        rising = np.flatnonzero(rank & (curtailable > TOLERANCE))
        while len(rising):
            share = program.add_columns([0.0], 1.0, -curtailable[rising].sum())
            terms: Terms = [(output[rising], 1), (share, -curtailable[rising])]
            floors = program.add_sums(terms, lower=period.farms.least[rising])
            block.solve_feasible()
            reached = program.values[share]
            pressure = program.duals()[floors]
            stopped = (pressure >= work.real_part * pressure.max()) | (reached > 1 - 1e-9)
            program.drop_rows(floors[~stopped])
            program.set_bounds(share, 0.0, reached)
            program.set_costs(share, -curtailable[rising[stopped]].sum() / work.real_part)
            rising = rising[~stopped]
    block.solve_feasible()
    return period.farms.up_to(period.farms.forecast).clip(program.values[output])


METHOD = Method(
    "pro-rata",
    "the operator's rule: units behind a constraint are cut by the same share",
    decide,
    own_options=("priority",),
    compared=False,
)
