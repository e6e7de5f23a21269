"""The table of columns: every power that a dispatch sets or has to take as it comes.

Only this table knows which column is which. Code asks it for the part of an array that belongs to
the units or the farms, and has it join such parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, reduce

import numpy as np

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array


class Kind(Enum):
    GENERATOR = auto()
    EXTERNAL_GRID = auto()  # one that keeps its angle, so that the flows decide its power
    LINK = auto()
    STORAGE = auto()
    RENEWABLE = auto()  # or any other generator that is a farm
    LOAD = auto()  # one that is a farm. A user's data has it in MW consumed.
    ENVELOPE = auto()
    SHED_LOAD = auto()


class Setter(Enum):
    """Who sets a column's value."""

    OPERATOR = auto()  # a *unit*: it gets a base point, and is corrected from there
    # The next three are *farms*: the proof covers every output within their limits.
    WEATHER = auto()  # a *plant*: a cap can take it down to its range's end
    OWNER = auto()  # an *envelope*: it keeps within both of its limits, and may do nothing
    NOBODY = auto()  # it is *uncontrolled*, so its limits say only what the proof covers
    EMERGENCY = auto()  # it stands at zero, but in the programs that may shed load


@dataclass(frozen=True, eq=False)
class Setters:
    """By farm, whether it is one of each sort."""

    plants: Array
    envelopes: Array
    uncontrolled: Array

    @cached_property
    def are_plants(self) -> bool:
        return bool(self.plants.all())


def renewable_range(capacity: Array) -> Box:
    """Wind and sun give from nothing up to their capacity."""
    return Box(np.zeros(len(capacity)), capacity)


def _as_index(positions: Array) -> Array | slice:
    """A slice if there are no gaps, since that copies nothing."""
    if len(positions) and positions[-1] - positions[0] == len(positions) - 1:
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


@dataclass(frozen=True, eq=False)
class Columns:
    """Each field has an entry for each column. They may stand in any order."""

    names: tuple[str, ...]
    kinds: Array  # of `Kind`
    buses: Array  # a link's is that of its first port
    range: Box  # signed MW; it contains the range of every period
    set_by: Array  # of `Setter`
    carriers: tuple[str, ...]  # under which a study counts it; empty for a load

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def concatenate(cls, tables: Sequence["Columns"]) -> "Columns":
        return cls(
            tuple(name for each in tables for name in each.names),
            np.concatenate([each.kinds for each in tables]),
            np.concatenate([each.buses for each in tables]),
            reduce(Box.concatenate, [each.range for each in tables]),
            np.concatenate([each.set_by for each in tables]),
            tuple(carrier for each in tables for carrier in each.carriers),
        )

    def only(self, chosen: Array) -> "Columns":
        return Columns(
            tuple(self.names[column] for column in chosen),
            self.kinds[chosen],
            self.buses[chosen],
            self.range.only(chosen),
            self.set_by[chosen],
            tuple(self.carriers[column] for column in chosen),
        )

    @cached_property
    def is_unit(self) -> Array:
        return np.asarray(self.set_by == Setter.OPERATOR, bool)

    @cached_property
    def is_farm(self) -> Array:
        return np.asarray(~self.is_unit & (self.set_by != Setter.EMERGENCY), bool)

    @cached_property
    def setters(self) -> Setters:
        set_by = self.of_farms(self.set_by)
        sorts = Setter.WEATHER, Setter.OWNER, Setter.NOBODY
        return Setters(*(np.asarray(set_by == each, bool) for each in sorts))

    @cached_property
    def data_signs(self) -> Array:
        """By farm, the MW in a user's data for a MW of injection."""
        return np.where(self.of_farms(self.kinds) == Kind.LOAD, -1.0, 1.0)

    @cached_property
    def units(self) -> Array:
        """By unit, its column."""
        return np.flatnonzero(self.is_unit)

    @cached_property
    def farms(self) -> Array:
        """By farm, its column."""
        return np.flatnonzero(self.is_farm)

    @cached_property
    def storage(self) -> Array:
        """By storage unit, its column."""
        return np.flatnonzero(self.kinds == Kind.STORAGE)

    @cached_property
    def external_grids(self) -> Array:
        """The columns of those that keep their angles."""
        return np.flatnonzero(self.kinds == Kind.EXTERNAL_GRID)

    @cached_property
    def places(self) -> Array:
        """By column, its position among the units or among the farms."""
        return self.join(np.arange(len(self.units)), np.arange(len(self.farms)))

    @cached_property
    def unit_names(self) -> tuple[str, ...]:
        return tuple(self.names[column] for column in self.units)

    @cached_property
    def farm_names(self) -> tuple[str, ...]:
        return tuple(self.names[column] for column in self.farms)

    @cached_property
    def farm_range(self) -> Box:
        return Box(self.of_farms(self.range.lower), self.of_farms(self.range.upper))

    @cached_property
    def _unit_index(self) -> Array | slice:
        return _as_index(self.units)

    @cached_property
    def _farm_index(self) -> Array | slice:
        return _as_index(self.farms)

    def of_units(self, values: Array) -> Array:
        """The units' part of values whose last axis is by column."""
        return values[..., self._unit_index]

    def of_farms(self, values: Array) -> Array:
        """The farms' part of values whose last axis is by column."""
        return values[..., self._farm_index]

    def join(self, units: Array | float, farms: Array | float) -> Array:
        """Values by column, from those by unit and by farm. A number stands for all alike."""
        units = np.asarray(units)
        farms = np.asarray(farms)
        rows = units.shape[:-1] or farms.shape[:-1]
        values = np.zeros((*rows, len(self.names)), np.promote_types(units.dtype, farms.dtype))
        values[..., self._unit_index] = units
        values[..., self._farm_index] = farms
        return values

    def join_ranges(self, units: Box, farms: Box) -> Box:
        return Box(self.join(units.lower, farms.lower), self.join(units.upper, farms.upper))

    def with_farm_range(self, farms: Box) -> "Columns":
        units = Box(self.of_units(self.range.lower), self.of_units(self.range.upper))
        return replace(self, range=self.join_ranges(units, farms))

    def with_shedding(self, buses: Array) -> "Columns":
        """With a further column at each of the buses."""
        count = len(buses)
        unbounded = Box(np.full(count, -np.inf), np.full(count, np.inf))
        kinds = np.full(count, Kind.SHED_LOAD)
        set_by = np.full(count, Setter.EMERGENCY)
        shedding = Columns(("shed load",) * count, kinds, buses, unbounded, set_by, ("",) * count)
        return Columns.concatenate([self, shedding])
