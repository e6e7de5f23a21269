"""What the units can give in one period."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array

_ROUNDING = 1e-9  # MW; of a ramp that ends just at a unit's limit


@dataclass(frozen=True, eq=False)
class Units:
    """Arrays are by unit, in MW."""

    minimum: Array
    maximum: Array
    corrective: Array  # how far a correction may take it from its base point
    ramp_floor: Array  # the outputs that ramping from the previous period can reach
    ramp_ceiling: Array

    def __len__(self) -> int:
        return len(self.minimum)

    @property
    def range(self) -> Box:
        return Box(self.minimum, self.maximum)

    @cached_property
    def base_range(self) -> Box:
        """The base points that the ramps reach, (4) and (5)."""
        lowest = np.maximum(self.minimum, self.ramp_floor)
        highest = np.minimum(self.maximum, self.ramp_ceiling)
        return Box(lowest, highest)

    @property
    def can_ramp(self) -> bool:
        """Whether the ramps reach each unit's range."""
        return bool((self.base_range.lower <= self.base_range.upper + _ROUNDING).all())

    @property
    def ramped(self) -> Box:
        """As `base_range`. A unit whose ramp cannot reach its range stands at the nearer end."""
        return Box(self.range.clip(self.ramp_floor), self.range.clip(self.ramp_ceiling))

    @cached_property
    def movable(self) -> Array:
        """Those that can leave their base points."""
        return np.flatnonzero((self.corrective > 0) & (self.maximum > self.minimum))

    @cached_property
    def steady(self) -> Array:
        """Those that stay at their base points."""
        return np.delete(np.arange(len(self)), self.movable)

    def windows(self, base_points: Array) -> Box:
        """The outputs that a corrective dispatch may give each, (12) and (13)."""
        lower = (base_points - self.corrective).clip(self.minimum, self.maximum)
        upper = (base_points + self.corrective).clip(self.minimum, self.maximum)
        return Box(lower, upper)

    @property
    def reach(self) -> Box:
        """The outputs that a ramp and then a correction can give each."""
        lowest = self.windows(self.base_range.lower)
        highest = self.windows(self.base_range.upper)
        return Box(lowest.lower, highest.upper)

    def within(self, outputs: Box) -> "Units":
        corrective = np.minimum(self.corrective, outputs.width)
        return replace(self, minimum=outputs.lower, maximum=outputs.upper, corrective=corrective)

    def with_ramps(self, floor: Array, ceiling: Array) -> "Units":
        return replace(self, ramp_floor=floor, ramp_ceiling=ceiling)

    def with_corrections_as_ramps(self) -> "Units":
        """With ramps that go as far as a ramp and a correction together."""
        floor = self.ramp_floor - self.corrective
        ceiling = self.ramp_ceiling + self.corrective
        return self.with_ramps(floor, ceiling)
