"""From where a period's units can correct, and for which farms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dne_pypsa.model.constraints import Constraint
from dne_pypsa.model.grid import Array
from dne_pypsa.model.linear_limits import LinearLimits
from dne_pypsa.model.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Redispatch:
    wiring: Wiring
    linear_limits: LinearLimits
    movable: Array  # the units that can leave their base points
    farm_sizes: Array

    @cached_property
    def first_alike(self) -> Array:
        """For each column, the first that injects alike and has the same part in each limit."""
        first = self.wiring.first_alike
        weights = self.linear_limits.on_columns
        if (weights[:, first] == weights).all():
            return first
        traits = np.vstack([first, weights]).T
        _, firsts, classes = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        return firsts[classes.ravel()]

    @cached_property
    def alike_units(self) -> Array:
        """`first_alike`, counted among the units."""
        columns = self.wiring.columns
        return columns.places[columns.of_units(self.first_alike)]

    @cached_property
    def alike_farms(self) -> Array:
        """`first_alike`, counted among the farms."""
        columns = self.wiring.columns
        return columns.places[columns.of_farms(self.first_alike)]

    @cached_property
    def infeeds(self) -> list[int]:
        """A movable unit for each place to correct from. External grids that keep their angles
        are one place, since the flows decide their shares."""
        if len(self.movable) < 2:
            return list(self.movable.tolist())
        linear = self.linear_limits
        places = self.alike_units.copy()
        if linear.bookkeeping.any():
            is_external = linear.on_columns[linear.kinds == Constraint.EXTERNAL_GRID].any(0)
            for in_island in self.wiring.columns.of_units(self.wiring.home & is_external):
                places[in_island] = in_island.argmax()
        by_place = dict(zip(places[self.movable].tolist(), self.movable.tolist(), strict=True))
        return list(by_place.values())

    @cached_property
    def has_one_infeed(self) -> bool:
        """Whether each island has one place to correct from, so that there is only one response."""
        home = self.wiring.columns.of_units(self.wiring.home)[:, self.infeeds]
        return bool(home.any(0).all() and home.sum(1).max(initial=0) <= 1)

    @cached_property
    def zones(self) -> Array:
        """By island, the one whose farms it serves. An island with none, such as a gas bus, serves
        the largest that it reaches by corrective links."""
        wiring = self.wiring
        touched = wiring.columns.of_units(wiring.touched)[:, self.movable]
        joined = touched @ touched.T
        fleet = wiring.farm_balance @ self.farm_sizes
        zones = np.arange(len(fleet))
        is_free = wiring.farm_balance.sum(1) == 0
        for island in np.argsort(-fleet, kind="stable")[: (fleet > 0).sum()]:
            while (reached := is_free & joined[zones == island].any(0)).any():
                zones[reached] = island
                is_free[reached] = False
        return zones
