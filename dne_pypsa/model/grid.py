"""The passive network and its DC power flow."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dne_pypsa.errors import InputError, listing
from dne_pypsa.model.substitution import Substitution

Array = NDArray[Any]

_MOST_RESIDUAL = 1e-7  # MW that a solved flow may lose per MW injected
_LEAST_DETOUR = 1e-7  # the share of a transfer across a branch that goes round it


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses and the lines and transformers in service between them."""

    buses: tuple[str, ...]
    branches: tuple[str, ...]
    start: Array
    end: Array
    susceptance: Array  # MW per radian
    # Buses of external grids that keep their angles, and those angles in radians.
    external_buses: Array = field(default_factory=lambda: np.empty(0, int))
    external_angles: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Branches by buses: 1 at the start and -1 at the end."""
        size = len(self.branches)
        entries = (np.tile(np.arange(size), 2), np.r_[self.start, self.end])
        signs = np.repeat([1.0, -1.0], size)
        return sparse.csr_array((signs, entries), shape=(size, len(self.buses)))

    @cached_property
    def corridors(self) -> Array:
        """By branch, the first that joins the same two buses."""
        ends = np.sort([self.start, self.end], axis=0)
        _, first, corridor = np.unique(ends[0] * len(self.buses) + ends[1], True, True)
        return first[corridor]

    @cached_property
    def island(self) -> Array:
        """The number of each bus's island."""
        links = abs(self.incidence)
        return connected_components(links.T @ links, directed=False)[1]

    @cached_property
    def island_sum(self) -> sparse.csr_array:
        """Islands by buses: adds up injections within each island."""
        size = len(self.buses)
        return sparse.csr_array((np.ones(size), (self.island, np.arange(size))))

    @cached_property
    def members(self) -> Array:
        """`island_sum` as a dense array."""
        return np.asarray(self.island_sum.toarray())

    @cached_property
    def references(self) -> Array:
        """The buses whose angles are given: those of external grids, or else an island's first."""
        firsts = np.delete(self._firsts, self.island[self.external_buses])
        return np.union1d(self.external_buses, firsts)

    @cached_property
    def _firsts(self) -> Array:
        return np.unique(self.island, return_index=True)[1]

    @cached_property
    def external_shift(self) -> Array:
        """By branch: the phase shift that has the same effect as the external grids' angles."""
        return -(self.incidence[:, self.external_buses] @ self.external_angles)

    def island_name(self, island: int) -> str:
        if len(self._firsts) == 1:
            return "the grid"
        return f"the island of bus '{self.buses[self._firsts[island]]}'"

    def bridges(self) -> set[int]:
        """The branches whose outage splits an island."""
        import networkx

        graph: Any = networkx.MultiGraph()
        node = np.arange(len(self.buses))
        # An island's external grids act as one node.
        node[self.external_buses] = self._firsts[self.island[self.external_buses]] + len(node)
        ends = zip(node[self.start].tolist(), node[self.end].tolist(), count(), strict=False)
        graph.add_edges_from((start, end, key, {}) for start, end, key in ends)
        return {next(iter(graph[start][end])) for start, end in networkx.bridges(graph)}

    def factorised(self, matrix: Any, **options: Any) -> Any:
        """The LU factors of a susceptance matrix, unless rounding would swamp the flows."""
        try:
            factors = splu(sparse.csc_array(matrix), **options)
        except RuntimeError as error:
            raise InputError(
                "The branch reactances cancel, so the DC power flow has no solution. "
                "Check the branches with a negative x."
            ) from error
        probe = np.cos(np.arange(matrix.shape[0]))
        lost = abs(matrix) @ abs(factors.solve(probe)) * np.finfo(float).eps
        if not lost.max(initial=0) <= _MOST_RESIDUAL:
            raise InputError(
                "The branch reactances are too far apart, or nearly cancel, so flows cannot be "
                f"computed to 1e-6 MW. The least is that of '{self._stiffest}': join its buses "
                "if it stands for a switch."
            )
        return factors

    @property
    def _stiffest(self) -> str:
        return self.branches[int(abs(self.susceptance).argmax())]

    def check_outages(self, outages: Array, detours: Array) -> None:
        """`detours` are the shares of a transfer across each lost branch that go round it."""
        weak = outages[~(abs(detours) >= _LEAST_DETOUR)]
        if len(weak):
            raise InputError(
                f"branch_outages: flows after losing {listing(self.branches[at] for at in weak)} "
                "cannot be computed, because the reactance is next to nothing or those that "
                "remain cancel. Take it off the list, or correct the reactances."
            )


class ShiftFactors:
    """Applies the branch-by-bus matrix through a sparse factorisation, without forming it."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._free = np.setdiff1d(np.arange(len(grid.buses)), grid.references)
        incidence = grid.incidence[:, self._free]
        self._flow_per_angle = sparse.csr_array(incidence * grid.susceptance[:, None])
        self._factors = grid.factorised(
            incidence.T @ self._flow_per_angle, permc_spec="MMD_AT_PLUS_A"
        )

    def flows(self, injections: Array) -> Array:
        """Branch flows for bus injections (one set, or one per column)."""
        return self._flow_per_angle @ self._factors.solve(injections[self._free])

    def transfers(self, branches: Array) -> Array:
        """Branch flows for a MW that is sent from the start of each of `branches` to its end."""
        sent = self.grid.incidence[branches][:, self._free].T
        return self._substitution.solve(sent)

    @cached_property
    def _substitution(self) -> Substitution:
        return Substitution(self._factors, self._flow_per_angle)

    def rows(self, weights: sparse.csr_array) -> Array:
        """The shift factors to every bus of weighted sums of flows, one for each row."""
        rows = np.zeros((weights.shape[0], len(self.grid.buses)))
        rows[:, self._free] = self._factors.solve((weights @ self._flow_per_angle).toarray().T).T
        return rows

    def of_branches(self, branches: Array) -> Array:
        """The shift factors to every bus, with a row for each of the branches."""
        grid = self.grid
        each = np.arange(len(branches))
        pushed = np.zeros((len(branches), len(grid.buses)))
        pushed[each, grid.start[branches]] += grid.susceptance[branches]
        pushed[each, grid.end[branches]] -= grid.susceptance[branches]
        rows = np.zeros(pushed.shape)
        if rows.size:
            rows[:, self._free] = self._factors.solve(pushed[:, self._free].T).T
        return rows

    def loop_flows(self, phase_shift: Array) -> Array:
        """What phase shifts (radians by branch) and external grids drive with no injection."""
        pushed = -self.grid.susceptance * (phase_shift + self.grid.external_shift)
        return pushed - self.flows(self.grid.incidence.T @ pushed) if pushed.any() else pushed
