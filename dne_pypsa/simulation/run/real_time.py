"""What the runs with control in real time share: the plants' ranks, and the toolkit's verdict."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dne_pypsa.errors import FallbackWarning, warn
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.room.controls import disputed
from dne_pypsa.limits.room.dc import Cause
from dne_pypsa.limits.room.outcomes import Rank, Trial
from dne_pypsa.limits.room.reach import NO_SIDE
from dne_pypsa.model import Array
from dne_pypsa.simulation.preparation.real_time import RealTime
from dne_pypsa.simulation.preparation.voltage import by_toolkit

_SLOW = "That takes about a fifth of a second for each bus or size, in each period."


Parts = TypeVar("Parts")


class Causes:
    """Numbers for the causes of all controls. 0 stands for none."""

    def __init__(self) -> None:
        self.numbers: dict[Cause, int] = {("", "", ""): 0}

    def of(self, causes: Sequence[Cause], stops: Array) -> Array:
        numbers = np.zeros(len(causes) + 1, np.int32)  # the last is for `NO_SIDE`
        for side in np.flatnonzero(np.bincount(stops[stops != NO_SIDE])).tolist():
            numbers[side] = self.numbers.setdefault(causes[side], len(self.numbers))
        return numbers[stops]


def power_flow(problem: RealTime) -> PowerFlow | None:
    if problem.toolkit is None:
        return None
    flow = PowerFlow(problem.toolkit, problem.system)
    flow.dispute = problem.dispute
    return flow


def in_ranks(problem: RealTime, columns: Array, wanted: Array) -> list[Rank]:
    """The lowest first. `wanted` is by those columns and period."""
    ranks = problem.ranks[columns]
    return [Rank(columns[ranks == each], wanted[ranks == each]) for each in np.unique(ranks)]


def judged(
    problem: RealTime, run: Callable[[RealTime], Parts], trials: Callable[[Parts], list[Trial]]
) -> tuple[Parts, str]:
    """Runs it, and again with the toolkit alone if that disputes one of the `trials`. Also says who
    has solved the power flows."""
    flow = power_flow(problem)
    if flow is None:
        return run(problem), ""
    toolkit = flow.toolkit
    alone = f"Every period is solved in AC by {toolkit.name}."
    if toolkit.beyond_circuit:
        warn(f"{by_toolkit(toolkit)} {_SLOW}")
        return run(problem), alone
    parts = run(problem)
    dispute = disputed(flow, problem.system, trials(parts))
    if not dispute:
        return parts, f"Every period is solved in AC, and {toolkit.name} confirms the worst points."
    warn(f"{dispute} So {toolkit.name} solves every point again. {_SLOW}", FallbackWarning)
    return run(replace(problem, dispute=dispute)), alone
