"""Runs problems stretch by stretch, and saves each stretch as it ends."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np

from dne_pypsa.errors import InputError
from dne_pypsa.options import Running
from dne_pypsa.results.atomic import reserved
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.simulation.run.blocks import Block, split, unlinked
from dne_pypsa.simulation.run.checkpoints import Checkpoints
from dne_pypsa.simulation.run.cluster import finished_stretches
from dne_pypsa.simulation.run.horizon import Horizon, Stretch
from dne_pypsa.simulation.run.progress import Reporter


def run_schedule(problem: Problem, running: Running) -> Stretch:
    tick = partial(Reporter([problem], running.progress).tick, 0)
    return Horizon(problem).run(range(problem.count), None, tick)


def run_studies(problems: list[Problem], running: Running) -> list[list[Stretch]]:
    """For each problem, its stretches in order."""
    _check(running, problems[0].count)
    count = int(running.blocks)
    by_study = [split(study, problem, count) for study, problem in enumerate(problems)]
    if running.client is not None:
        by_study = [[part for block in each for part in unlinked(block)] for each in by_study]
    blocks = [block for of_study in by_study for block in of_study]
    if running.checkpoint is None:
        _run(problems, blocks, running, None)
    else:
        folder = Path(running.checkpoint)
        with reserved(folder):
            _run(problems, blocks, running, Checkpoints(folder, problems, count, running.resume))
    return [[stretch for block in of_study for stretch in block.done] for of_study in by_study]


def _run(
    problems: list[Problem], blocks: list[Block], running: Running, saved: Checkpoints | None
) -> None:
    reporter = Reporter(problems, running.progress)

    def keep(block: Block, stretch: Stretch) -> None:
        if saved:
            saved.save(block.study, block.steps[len(block.done)], stretch)
        block.done.append(stretch)

    if saved:
        for block in blocks:
            _resume(block, saved, reporter)
    if running.client is not None:
        # In a client's threads, other libraries save and restore each other's warning filters.
        with warnings.catch_warnings():
            for block, stretch in finished_stretches(running.client, problems, blocks):
                keep(block, stretch)
                reporter.tick(block.study, len(stretch), stretch.incidents)
    for block in blocks:
        horizon = None
        while block.upcoming:
            horizon = horizon or Horizon(block.problem)
            tick = partial(reporter.tick, block.study)
            keep(block, horizon.run(block.upcoming, block.state, tick))


def _check(running: Running, periods: int) -> None:
    blocks = running.blocks
    if not isinstance(blocks, int | np.integer) or not 1 <= blocks <= periods:
        raise InputError(f"blocks is {blocks!r}; it must be a whole number from 1 to {periods}.")
    if running.resume and running.checkpoint is None:
        raise InputError("resume needs the folder of the saved run, as checkpoint.")


def _resume(block: Block, saved: Checkpoints, reporter: Reporter) -> None:
    while block.upcoming:
        stretch = saved.load(block.study, block.upcoming)
        if stretch is None:
            return
        block.done.append(stretch)
        reporter.tick(block.study, len(stretch), stretch.incidents)
