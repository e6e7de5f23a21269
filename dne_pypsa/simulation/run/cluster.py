"""Runs blocks or other parts side by side on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from dne_pypsa.model import State
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.simulation.run.blocks import Block
from dne_pypsa.simulation.run.horizon import Horizon, Stretch

Found = TypeVar("Found")


def _run_stretch(problem: Problem, steps: range, state: State | None) -> Stretch:
    return Horizon(problem).run(steps, state)


def _unchanged(problem: Any) -> Any:
    return problem


def _shared(client: Any, problem: Any) -> Any:
    """Scattered data dies with its worker. The result of a task is simply computed again."""
    return client.submit(_unchanged, problem, pure=False)


def threads_of(client: Any) -> int:
    return max(sum(client.nthreads().values()), 1)


def each_of(
    client: Any,
    run: Callable[[Any, Any], Found],
    problem: Any,
    parts: Sequence[Any],
    tell: Callable[[Found], None],
) -> list[Found]:
    """What `run(problem, part)` gives for each part. `tell` gets each as soon as it comes in."""
    from distributed import as_completed

    shared = _shared(client, problem)
    futures = [client.submit(run, shared, part, pure=False) for part in parts]
    found = {}
    # In a client's threads, other libraries save and restore each other's warning filters.
    with warnings.catch_warnings():
        for future in as_completed(futures, loop=client.loop):
            found[future] = future.result()
            tell(found[future])
    return [found[future] for future in futures]


def finished_stretches(
    client: Any, problems: list[Problem], blocks: list[Block]
) -> Iterator[tuple[Block, Stretch]]:
    """As they come in. The caller adds each to its block, whose next stretch then starts."""
    from distributed import as_completed

    shared = [_shared(client, problem) for problem in problems]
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
