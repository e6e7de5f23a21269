"""Runs studies stretch by stretch, here or on a Dask cluster."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dne_pypsa.errors import FallbackWarning, InputError, counted, moment, warn
from dne_pypsa.keywords import Progress
from dne_pypsa.model import State
from dne_pypsa.options import Running
from dne_pypsa.results.fields import Study
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.simulation.assembly import assemble, assemble_schedule
from dne_pypsa.simulation.checkpoints import Checkpoints
from dne_pypsa.simulation.horizon import AC_STRETCH, STRETCH, Horizon, Stretch, Told
from dne_pypsa.simulation.problem import Problem

logger = logging.getLogger(__name__)
_LOG_EVERY = 10.0  # seconds; PyPSA turns on INFO for all, so a line a period would flood the screen


@dataclass
class _Chain:
    """One block of one study. Each stretch starts from the state that the last one left."""

    study: int
    ranges: list[range]
    done: list[Stretch] = field(default_factory=list)

    @property
    def upcoming(self) -> range | None:
        return self.ranges[len(self.done)] if len(self.done) < len(self.ranges) else None

    def state(self, problem: Problem) -> State | None:
        return self.done[-1].last_state(problem.system.columns) if self.done else None


class _Teller:
    """Tells the user of progress, and of trouble as soon as it happens."""

    def __init__(self, problems: list[Problem], progress: Progress | None) -> None:
        self.problems, self.progress, self.finished = problems, progress, 0
        self._kinds: list[set[str]] = [set() for _ in problems]
        self._texts: set[str] = set()
        self._total = problems[0].count * len(problems)
        self._began = self._logged = time.perf_counter()
        methods = ", ".join(dict.fromkeys(f"'{each.options.method}'" for each in problems))
        runs = f"{len(problems)} runs of " * (len(problems) > 1)
        logger.info("Deciding %s%s with %s.", runs, counted(problems[0].count, "period"), methods)

    def tick(self, study: int, done: int, troubles: list[Told]) -> None:
        problem, self.finished = self.problems[study], self.finished + done
        for step, own in groupby(troubles, key=lambda each: each[0]):
            _, kinds, texts = zip(*own, strict=True)
            # One warning for each kind of trouble; the result's `periods` hold them all.
            new = [text for text in texts if text not in self._texts]
            if new and not self._kinds[study].issuperset(kinds):
                when, method = moment(problem.snapshots[step]), problem.options.method
                warn(f"At {when}, with method '{method}': {' '.join(new)}", FallbackWarning)
                self._texts.update(new)
            self._kinds[study].update(kinds)
        now = time.perf_counter()
        if done and (self.finished == self._total or now - self._logged >= _LOG_EVERY):
            self._logged, seconds = now, now - self._began
            logger.info(
                "%d of %d periods are done after %.1f s.", self.finished, self._total, seconds
            )
        if self.progress:
            self.progress(self.finished, self._total)


def run_schedule(problem: Problem, progress: Progress | None) -> Schedule:
    tick = partial(_Teller([problem], progress).tick, 0)
    return assemble_schedule(problem, Horizon(problem).run(range(problem.count), None, tick))


def run(problems: list[Problem], running: Running) -> list[Study]:
    count, blocks, checkpoint = problems[0].count, running.blocks, running.checkpoint
    if not isinstance(blocks, int | np.integer) or not 1 <= blocks <= count:
        raise InputError(f"blocks is {blocks!r}; it must be a whole number from 1 to {count}.")
    if running.resume and checkpoint is None:
        raise InputError("resume needs the folder of the saved run, as checkpoint.")
    blocks = int(blocks)
    edges = [count * block // blocks for block in range(blocks + 1)]
    chains = [
        _Chain(study, [range(at, min(at + length, end)) for at in range(start, end, length)])
        for study, length in enumerate(AC_STRETCH if each.toolkit else STRETCH for each in problems)
        for start, end in pairwise(edges)
    ]
    saved = (
        None
        if checkpoint is None
        else Checkpoints(Path(checkpoint), problems, blocks, running.resume)
    )
    tick = _Teller(problems, running.progress).tick

    def tick_all(chain: _Chain, steps: range) -> None:
        tick(chain.study, len(steps), chain.done[-1].troubles)

    def keep(chain: _Chain, steps: range, stretch: Stretch) -> None:
        if saved:
            saved.save(chain.study, steps, stretch)
        chain.done.append(stretch)

    for chain in chains:
        while saved and (steps := chain.upcoming) and (stretch := saved.load(chain.study, steps)):
            chain.done.append(stretch)
            tick_all(chain, steps)
    if running.client is not None:
        _run_on_cluster(running.client, problems, chains, keep, tick_all)
    for chain in chains:
        horizon = None
        while steps := chain.upcoming:
            horizon = horizon or Horizon(problems[chain.study])
            keep(
                chain,
                steps,
                horizon.run(steps, chain.state(problems[chain.study]), partial(tick, chain.study)),
            )
    return [
        assemble(
            problem,
            [each for chain in chains if chain.study == study for each in chain.done],
            blocks,
        )
        for study, problem in enumerate(problems)
    ]


def _run_stretch(problem: Problem, steps: range, state: State | None) -> Stretch:
    return Horizon(problem).run(steps, state)


def _same(problem: Problem) -> Problem:
    return problem


def _run_on_cluster(
    client: Any,
    problems: list[Problem],
    chains: list[_Chain],
    keep: Callable[[_Chain, range, Stretch], None],
    tick: Callable[[_Chain, range], None],
) -> None:
    from distributed import as_completed

    # Scattered data dies with its worker. The result of a task is simply computed again.
    shared = [client.submit(_same, problem, pure=False) for problem in problems]
    running, waiting = {}, as_completed(loop=client.loop)

    def submit(chain: _Chain) -> None:
        if steps := chain.upcoming:
            future = client.submit(
                _run_stretch,
                shared[chain.study],
                steps,
                chain.state(problems[chain.study]),
                pure=False,
            )
            running[future] = chain, steps
            waiting.add(future)

    for chain in chains:
        submit(chain)
    for future in waiting:
        chain, steps = running.pop(future)
        keep(chain, steps, future.result())
        tick(chain, steps)
        submit(chain)
