"""Runs blocks side by side on a Dask cluster."""

from collections.abc import Iterator
from typing import Any

from dne_pypsa.model import State
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.simulation.run.blocks import Block
from dne_pypsa.simulation.run.horizon import Horizon, Stretch


def _run_stretch(problem: Problem, steps: range, state: State | None) -> Stretch:
    return Horizon(problem).run(steps, state)


def _unchanged(problem: Problem) -> Problem:
    return problem


def finished_stretches(
    client: Any, problems: list[Problem], blocks: list[Block]
) -> Iterator[tuple[Block, Stretch]]:
    """As they come in. The caller adds each to its block, whose next stretch then starts."""
    from distributed import as_completed

    # Scattered data dies with its worker. The result of a task is simply computed again.
    shared = [client.submit(_unchanged, problem, pure=False) for problem in problems]
    running = {}
    waiting = as_completed(loop=client.loop)

    def submit(block: Block) -> None:
        if block.upcoming:
            problem = shared[block.study]
            future = client.submit(_run_stretch, problem, block.upcoming, block.state, pure=False)
            running[future] = block
            waiting.add(future)

    for block in blocks:
        submit(block)
    for future in waiting:
        block = running.pop(future)
        yield block, future.result()
        submit(block)
