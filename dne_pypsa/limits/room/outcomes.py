"""What a control in real time gives, whether the grid has one infeed or several units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from dne_pypsa.limits.room.dc import Cause
from dne_pypsa.model import Array, Constraint

FAILED: Cause = Constraint.UNKNOWN.value, "", ""  # the solver has given up
NO_SOLUTION: Cause = Constraint.NO_SOLUTION.value, "", ""
UNBALANCED = Constraint.BALANCE.value, "", ""
WITHOUT_DISPATCH = NO_SOLUTION, UNBALANCED, FAILED


class Rank(NamedTuple):
    """Farms that are served together, each with the same share of what it wants."""

    columns: Array
    wanted: Array  # signed MW


@dataclass(eq=False)
class Served:
    """Some periods, once some ranks have what the grid allows them."""

    steps: Array
    ranks: list[Rank]
    outputs: Array  # by column
    stops: Array  # by column, the place of what limits it among the control's `causes`
    kept: Any = None  # what the control needs to go on from here


class Room(NamedTuple):
    """Of one newcomer, in one direction."""

    mw: Array
    stops: Array
    # Where others move to make it:
    periods: Array
    columns: Array
    changes: Array


class Trial(NamedTuple):
    """Outputs by column that have been found to make no violation worse."""

    step: int
    before: Array
    after: Array


class Control(Protocol):
    causes: list[Cause]
    block: int  # periods that it best takes at once

    def serve(self, steps: Array, ranks: Sequence[Rank], cutoff: float) -> Served:
        """In their order. Every other farm stays at zero."""

    def serve_next(self, served: Served, rank: Rank, cutoff: float) -> Served: ...

    def room(self, served: Served, column: int, sign: int, cutoff: float) -> Room: ...

    def held(self, served: Served) -> Counter[Cause]:
        """The periods in which each bound is broken all the same."""

    def trial(self, step: int, before: Array, after: Array) -> Trial:
        """With the units' outputs, if those were left out."""
