"""Solved points. A *side* is a quantity with a sign: first all upper bounds, then all lower."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dne_pypsa.limits.ac.regulators import Resting
from dne_pypsa.limits.ac.solver import Solutions
from dne_pypsa.model import Array


@dataclass(frozen=True, eq=False)
class Points:
    """A point has a solution for each state in which its taps can rest, and each side has its
    worst value among those."""

    # By point:
    names: tuple[str, ...]
    outputs: Array  # by column
    sides: Array  # -inf where there is no such quantity
    sources: Array  # by side, the solution that has this value
    # By solution, as in `Resting`:
    solutions: Solutions
    owners: Array  # its point
    counts: Array
    hunts: Array

    @classmethod
    def of(
        cls, names: tuple[str, ...], outputs: Array, found: Resting, values: Array, zones: Array
    ) -> Self:
        """`values` are by solution and quantity, and `zones` by quantity."""
        owners = found.points
        if found.counts.shape[1] > 1:
            values = np.where(found.counts[:, zones], values, np.nan)
        sides = np.fmax(np.concatenate([values, -values], 1), -np.inf)
        sources = np.broadcast_to(owners[:, None], sides.shape)
        if len(owners) > len(names):
            sizes = np.bincount(owners)
            firsts = (sizes.cumsum() - sizes)[:, None]
            by_point = sides[firsts + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)]
            sources = firsts + by_point.argmax(1)
            sides = by_point.max(1)
        by_solution = found.solutions, owners, found.counts, found.hunts
        return cls(names, outputs, sides, sources, *by_solution)

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Points") -> "Points":
        return Points(
            self.names + other.names,
            np.concatenate([self.outputs, other.outputs]),
            np.concatenate([self.sides, other.sides]),
            np.concatenate([self.sources, other.sources + len(self.owners)]),
            self.solutions + other.solutions,
            np.concatenate([self.owners, other.owners + len(self)]),
            np.concatenate([self.counts, other.counts]),
            np.concatenate([self.hunts, other.hunts]),
        )

    def only(self, chosen: Array) -> "Points":
        """The points that a mask chooses."""
        is_kept = chosen[self.owners]
        return Points(
            tuple(name for name, keep in zip(self.names, chosen, strict=True) if keep),
            self.outputs[chosen],
            self.sides[chosen],
            (is_kept.cumsum() - 1)[self.sources[chosen]],
            self.solutions[is_kept],
            (chosen.cumsum() - 1)[self.owners[is_kept]],
            self.counts[is_kept],
            self.hunts[is_kept],
        )

    def without(self, hidden: Array) -> "Points":
        """With no value at the points and sides that a mask hides."""
        return replace(self, sides=np.where(hidden, -np.inf, self.sides))

    def states(self, at: Array, sides: Array) -> Array:
        """For each side at its point, the state that is worst for it."""
        return self.solutions.states[self.sources[at, sides]]
