"""The passive network and its DC power flow."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dne_pypsa.errors import InputError

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses and the lines and transformers in service between them."""

    buses: tuple[str, ...]
    branches: tuple[str, ...]
    start: Array
    end: Array
    susceptance: Array  # MW per radian

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Branches by buses: 1 at the start and -1 at the end."""
        count = len(self.branches)
        entries = (np.tile(np.arange(count), 2), np.r_[self.start, self.end])
        signs = np.repeat([1.0, -1.0], count)
        return sparse.csr_array((signs, entries), shape=(count, len(self.buses)))

    @cached_property
    def island(self) -> Array:
        """The number of each bus's island."""
        links = abs(self.incidence)
        return connected_components(links.T @ links, directed=False)[1]

    @cached_property
    def island_sum(self) -> sparse.csr_array:
        """Islands by buses: adds up injections within each island."""
        count = len(self.buses)
        return sparse.csr_array((np.ones(count), (self.island, np.arange(count))))

    @cached_property
    def references(self) -> Array:
        """The first bus of each island, whose angle is zero."""
        return np.unique(self.island, return_index=True)[1]

    def island_name(self, island: int) -> str:
        if len(self.references) == 1:
            return "the grid"
        return f"the island of bus '{self.buses[self.references[island]]}'"

    def bridges(self) -> set[int]:
        """The branches whose outage splits an island."""
        import networkx

        graph: Any = networkx.MultiGraph()
        ends = zip(self.start.tolist(), self.end.tolist(), range(len(self.start)), strict=True)
        graph.add_edges_from((start, end, key, {}) for start, end, key in ends)
        return {next(iter(graph[start][end])) for start, end in networkx.bridges(graph)}


class ShiftFactors:
    """Applies the branch-by-bus matrix through a sparse factorisation, without forming it."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._free = np.setdiff1d(np.arange(len(grid.buses)), grid.references)
        incidence = grid.incidence[:, self._free]
        self._flow_per_angle = sparse.csr_array(incidence * grid.susceptance[:, None])
        try:
            self._factors = splu(
                sparse.csc_array(incidence.T @ self._flow_per_angle), permc_spec="MMD_AT_PLUS_A"
            )
        except RuntimeError as error:
            raise InputError(
                "The branch reactances cancel, so the DC power flow has no solution. "
                "Check the branches with a negative x."
            ) from error

    def flows(self, injections: Array) -> Array:
        """Branch flows for bus injections (one set, or one per column)."""
        return self._flow_per_angle @ self._factors.solve(injections[self._free])

    def rows(self, branches: Array) -> Array:
        """The given branches' shift factors to every bus."""
        rows = np.zeros((len(branches), len(self.grid.buses)))
        rows[:, self._free] = self._factors.solve(self._flow_per_angle[branches].toarray().T).T
        return rows

    def loop_flows(self, phase_shift: Array) -> Array:
        """The flows that phase shifters (radians by branch) drive with no injection."""
        pushed = -self.grid.susceptance * phase_shift
        return pushed - self.flows(self.grid.incidence.T @ pushed) if pushed.any() else pushed
