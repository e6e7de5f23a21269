"""Ranges, of the farms' limits or of the units' outputs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dne_pypsa.model.grid import Array

_ROUNDING = 1e-9  # MW; of a limit that was set to a sample


@dataclass(frozen=True, eq=False)
class Box:
    """A lower and an upper end for each entry."""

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

    @property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> Array:
        return (self.upper - self.lower) / 2

    def then(self, other: "Box") -> "Box":
        """These entries, followed by the other's."""
        return Box(*map(np.concatenate, ((self.lower, other.lower), (self.upper, other.upper))))

    def towards(self, other: "Box", share: float) -> "Box":
        return Box.from_sides(self.sides + share * (other.sides - self.sides))

    def faces(self, entry: Any) -> list["Box"]:
        """With that entry at its lower end, and at its upper."""
        chosen = np.arange(len(self.lower)) == entry
        ends = self.lower, self.upper
        return [Box(*(np.where(chosen, value, end) for end in ends)) for value in ends]

    def pooled(self, owners: Array) -> "Box":
        """Each range added to its owner's, which leaves the others at zero."""
        return Box(*(np.bincount(owners, side, len(owners)) for side in (self.lower, self.upper)))

    def trimmed(self, within: "Box") -> "Box":
        """The part that lies in `within`, or the nearest edge where none does."""
        upper = within.upper.clip(self.lower, self.upper)
        return Box(within.lower.clip(self.lower, upper), upper)

    def opened(self, bounds: "Box") -> "Box":
        """With no end where it reaches the `bounds`. It then holds a point just if this box holds
        that point clipped to them."""
        return Box(
            np.where(self.lower <= bounds.lower + _ROUNDING, -np.inf, self.lower),
            np.where(self.upper >= bounds.upper - _ROUNDING, np.inf, self.upper),
        )

    def holds(self, points: Array, tolerance: float = _ROUNDING) -> Array:
        inside = points <= self.upper + tolerance
        if self.lower.max(initial=-np.inf) != -np.inf:
            inside &= points >= self.lower - tolerance
        return np.asarray(inside.all(-1))
