"""Ranges, of the farms' limits or of the units' outputs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dne_pypsa.model.grid import Array

_ROUNDING = 1e-9  # MW; of a limit that was set to a sample


@dataclass(frozen=True, eq=False)
class Box:
    """A lower and an upper end for each entry. Either may be negative."""

    lower: Array
    upper: Array

    @property
    def sides(self) -> Array:
        """Upper limits, then negated lower limits, so that larger is always wider."""
        return np.concatenate([self.upper, -self.lower])

    @classmethod
    def from_sides(cls, sides: Array) -> Self:
        half = len(sides) // 2
        return cls(0.0 - sides[half:], sides[:half])

    @classmethod
    def around(cls, points: Array) -> Self:
        return cls(points.min(0), points.max(0))

    @classmethod
    def concatenate(cls, first: "Box", second: "Box") -> Self:
        lower = np.concatenate([first.lower, second.lower])
        upper = np.concatenate([first.upper, second.upper])
        return cls(lower, upper)

    @property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def radius(self) -> Array:
        return (self.upper - self.lower) / 2

    def clip(self, points: Array) -> Array:
        return points.clip(self.lower, self.upper)

    def times(self, signs: Array) -> "Box":
        """Mirrored where the sign is -1."""
        ends = signs * self.lower + 0.0, signs * self.upper + 0.0
        return Box(np.minimum(*ends), np.maximum(*ends))

    def only(self, chosen: Array) -> "Box":
        return Box(self.lower[..., chosen], self.upper[..., chosen])

    def with_sides(self, chosen: Array, other: "Box") -> "Box":
        """With the sides of the `other` that a mask chooses."""
        return Box.from_sides(np.where(chosen, other.sides, self.sides))

    def towards(self, other: "Box", share: float) -> "Box":
        return Box.from_sides(self.sides + share * (other.sides - self.sides))

    def faces(self, entry: Any) -> list["Box"]:
        """With that entry at its lower end, and at its upper."""
        chosen = np.arange(len(self.lower)) == entry
        return [
            Box(np.where(chosen, end, self.lower), np.where(chosen, end, self.upper))
            for end in (self.lower, self.upper)
        ]

    def pooled(self, owners: Array) -> "Box":
        """Each range added to its owner's, which leaves the others at zero."""
        lower = np.bincount(owners, self.lower, len(owners))
        upper = np.bincount(owners, self.upper, len(owners))
        return Box(lower, upper)

    def trimmed(self, within: "Box") -> "Box":
        """The part that lies in `within`, or the nearest edge where none does."""
        upper = self.clip(within.upper)
        return Box(within.lower.clip(self.lower, upper), upper)

    def opened(self, bounds: "Box") -> "Box":
        """With no end where it reaches the `bounds`. It then contains a point just if this box
        contains that point clipped to them."""
        return Box(
            np.where(self.lower <= bounds.lower + _ROUNDING, -np.inf, self.lower),
            np.where(self.upper >= bounds.upper - _ROUNDING, np.inf, self.upper),
        )

    def contains(self, points: Array, tolerance: float = _ROUNDING) -> Array:
        inside = points <= self.upper + tolerance
        # An opened box often has no lower end at all, which spares half the work.
        if self.lower.max(initial=-np.inf) != -np.inf:
            inside &= points >= self.lower - tolerance
        return np.asarray(inside.all(-1))
