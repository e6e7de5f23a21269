"""The independent blocks that a study is split into."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from dne_pypsa.model import State
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.simulation.run.horizon import AC_STRETCH, STRETCH, Stretch


@dataclass(eq=False)
class Block:
    """Consecutive stretches. Each starts from the state that the last one left."""

    study: int  # its position among the run's problems
    problem: Problem
    steps: list[range]  # of each stretch
    first: State | None = None  # by default the network's own record
    done: list[Stretch] = field(default_factory=list)

    @property
    def upcoming(self) -> range | None:
        return self.steps[len(self.done)] if len(self.done) < len(self.steps) else None

    @property
    def state(self) -> State | None:
        return self.done[-1].last_state(self.problem.system.columns) if self.done else self.first


def split(study: int, problem: Problem, count: int) -> list[Block]:
    length = AC_STRETCH if problem.toolkit else STRETCH
    edges = [problem.count * block // count for block in range(count + 1)]
    blocks = []
    for start, end in pairwise(edges):
        steps = [range(first, min(first + length, end)) for first in range(start, end, length)]
        blocks.append(Block(study, problem, steps))
    return blocks


def unlinked(block: Block) -> list[Block]:
    """Where no period restricts the next, a block for each stretch. They give the same results."""
    system = block.problem.system
    if system.is_coupled:
        return [block]
    first, *later = block.steps
    # No ramp can bind, so it does not matter where the units come from.
    unknown = np.full(len(system.unit_names), np.nan)
    states = (State(unknown, system.previous.charge[steps[0]]) for steps in later)
    return [
        replace(block, steps=[first]),
        *(
            Block(block.study, block.problem, [steps], state)
            for steps, state in zip(later, states, strict=True)
        ),
    ]
