"""How far each side may rise in each period, and what follows for sides that rise in proportion.

A side's least margin rules out most sides for all periods at once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dne_pypsa.limits.room.impedances import at
from dne_pypsa.limits.room.reach import NO_SIDE
from dne_pypsa.model import Array


class Spare(NamedTuple):
    """Further margins by side, which count only where a mask says so."""

    amounts: Array
    counts: Array  # by period, or for all
    per_mw: Array  # the most of them that a MW of a move may use

    def of(self, sides: Array) -> Array:
        return self.amounts[sides] * self.counts[sides]


@dataclass(frozen=True, eq=False)
class Margins:
    own: Array  # by side
    least: Array  # no more than each has in any period
    spare: Spare | None = None

    @classmethod
    def having(cls, own: Array) -> Self:
        return cls(own, own.min(1))

    def of(self, sides: Array) -> Array:
        return self.own[sides] if self.spare is None else self.own[sides] + self.spare.of(sides)

    def only(self, periods: Array) -> "Margins":
        return Margins.having(at(self.own, periods))

    def with_spare(self, spare: Spare | None, first: int) -> "Margins":
        """Its sides are those of the `spare` from the `first` on."""
        if spare is None:
            return self
        return replace(self, spare=Spare(*(each[first:] for each in spare)))

    def reach(self, effects: Array, mw: Array, most: Array) -> tuple[Array, Array]:
        """As `reach`, but exact, for sides that rise by `effects @ mw` over a distance of 1."""
        steepest = _steepest(effects, mw)
        sides = np.flatnonzero((steepest > 0) & (self.least < np.inf))
        if not len(sides):
            return most, np.full(len(most), NO_SIDE)

        def distances(chosen: Array) -> Array:
            slopes = effects[chosen] @ mw
            found = np.full(slopes.shape, np.inf)
            return np.divide(self.of(chosen), slopes, found, where=slopes > 0)

        soonest = self.least[sides] / steepest[sides]
        enough = distances(sides[np.argsort(soonest)[:: max(len(sides) // 8, 1)]]).min(0)
        is_near = soonest <= np.minimum(enough, most).max()
        is_near[soonest.argmin()] = True
        sides = sides[is_near]
        found = distances(sides)
        stops = found.argmin(0)
        distance = found[stops, np.arange(len(most))]
        return np.minimum(distance, most), np.where(distance < most, sides[stops], NO_SIDE)

    def excess(self, effects: Array, mw: Array) -> tuple[Array, Array]:
        """After a rise of `effects @ mw`: how far the worst side is beyond its margin, and it."""
        sides = np.flatnonzero(_steepest(effects, mw) > self.least)
        if not len(sides):
            return np.zeros(mw.shape[1]), np.full(mw.shape[1], NO_SIDE)
        beyond = effects[sides] @ mw - self.of(sides)
        return beyond.max(0).clip(0), sides[beyond.argmax(0)]


def _steepest(effects: Array, mw: Array) -> Array:
    return np.maximum(effects * mw.max(1), effects * mw.min(1)).sum(1)
