"""Where the columns are connected."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from dne_pypsa.model.columns import Columns
from dne_pypsa.model.grid import Array, Grid


@dataclass(frozen=True, eq=False)
class Wiring:
    """Periods share one, and all that follows from it, unless an efficiency varies with time."""

    grid: Grid
    columns: Columns
    injection: sparse.csc_array  # buses by columns: MW into each bus per MW of output

    @cached_property
    def balance(self) -> Array:
        """Islands by columns: MW into each island per MW of output."""
        return self._by_island(self.injection.data)

    @cached_property
    def unit_balance(self) -> Array:
        return self.columns.of_units(self.balance)

    @cached_property
    def farm_balance(self) -> Array:
        return self.columns.of_farms(self.balance)

    @cached_property
    def home_balance(self) -> Array:
        """`unit_balance` without the links between islands."""
        return self.columns.of_units(self.balance * self.home)

    @cached_property
    def touched(self) -> Array:
        """Islands by columns: whether a column injects there."""
        return self._by_island(abs(self.injection.data)) > 0

    @cached_property
    def home(self) -> Array:
        """Islands by columns: whether a column touches that island and no other."""
        return self.touched & (self.touched.sum(0) == 1)

    @cached_property
    def first_alike(self) -> Array:
        """For each column, the first unit or farm that injects in just the same way."""
        matrix = self.injection
        first: dict[tuple[bool, bytes, bytes], int] = {}
        extents = pairwise(matrix.indptr.tolist())
        keys = (
            (is_unit, matrix.indices[start:end].tobytes(), matrix.data[start:end].tobytes())
            for is_unit, (start, end) in zip(self.columns.is_unit.tolist(), extents, strict=True)
        )
        return np.array([first.setdefault(key, at) for at, key in enumerate(keys)])

    def _by_island(self, entries: Array) -> Array:
        """Values on the entries of `injection`, added up as islands by columns."""
        matrix = self.injection
        islands = self.grid.island
        sums = np.zeros((islands.max() + 1, matrix.shape[1]))
        columns = np.arange(matrix.shape[1]).repeat(np.diff(matrix.indptr))
        np.add.at(sums, (islands[matrix.indices], columns), entries)
        return sums

    def as_carried(self, ranges: Array) -> Array:
        """The units' `ranges`. A vast store behind a small link counts for what that carries."""
        home = self.columns.of_units(self.home)
        has_no_farm = ~self.farm_balance.any(1)
        of_links = abs(self.unit_balance * ~home.any(0)) @ ranges
        carried = (of_links * has_no_farm) @ home
        return np.where(carried > 0, np.minimum(ranges, carried), ranges)

    def with_shedding(self, buses: Array) -> "Wiring":
        shedding = sparse.eye_array(len(self.grid.buses), format="csc")[:, buses]
        injection = sparse.csc_array(sparse.hstack([self.injection, shedding]))
        return Wiring(self.grid, self.columns.with_shedding(buses), injection)

    def same_as(self, other: "Wiring") -> bool:
        return self is other or np.array_equal(self.injection.data, other.injection.data)
