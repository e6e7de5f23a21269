"""Voltage control on the nodes of a circuit, for the solver. Arrays have a row for each point."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from dne_pypsa.model import Array, Box, Circuit, ReactiveLaws, TapChangers

DENSE = 100_000  # entries; a product with fewer is done before SciPy has set up a sparse one


def adding_up(places: Array, count: int) -> Any:
    """The matrix that adds values into their `places` among `count`. Those at -1 are left out."""
    kept = np.flatnonzero(places >= 0)
    shape = len(places), count
    matrix = sparse.csr_array((np.ones(len(kept)), (kept, places[kept])), shape=shape)
    return matrix.toarray() if np.prod(shape) < DENSE else matrix


class Entries:
    """Some places in a square matrix. Each point has its own values there."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        """An entry whose row or column is -1 is left out."""
        is_kept = (rows >= 0) & (columns >= 0)
        self.rows = np.where(is_kept, rows, -1)
        self.columns = np.where(is_kept, columns, -1)
        self._by_row = adding_up(self.rows, size)
        self._by_column = adding_up(self.columns, size)

    def times(self, values: Array, vectors: Array) -> Array:
        return (values * vectors[..., self.columns]) @ self._by_row

    def transposed_times(self, values: Array, vectors: Array) -> Array:
        return (values * vectors[..., self.rows]) @ self._by_column


class TapAdmittances:
    """What a state of the taps adds to the circuit's admittances. So one factorisation serves
    every state, and points with different states are solved together."""

    def __init__(self, circuit: Circuit, taps: TapChangers) -> None:
        self._taps = taps
        branches = circuit.branches[taps.branches]
        self._own = circuit.currents[branches]
        ends = circuit.ends[branches]
        self.entries = Entries(ends.repeat(2), np.tile(ends, 2).ravel(), len(circuit.is_slack))

    def at(self, states: Array) -> Array:
        """The values of `entries`, which are four for each branch."""
        change = self._taps.currents_at(states) - self._own
        return change.reshape(len(states), self._own.size)


@dataclass(frozen=True, eq=False)
class Inverters:
    """The units that follow a law, in Mvar."""

    laws: ReactiveLaws
    nodes: Array  # by law; -1 where there is no supply
    limits: Box
    by_node: Any  # takes Mvar by law to per unit by node

    @classmethod
    def of(cls, circuit: Circuit, laws: ReactiveLaws, buses: Array) -> Self:
        """`buses` are by column."""
        nodes = circuit.nodes[buses[laws.columns]]
        by_node = adding_up(nodes, len(circuit.is_slack)) / circuit.base_mva
        return cls(laws, nodes, circuit.law_limits, by_node)

    def of_output(self, outputs: Array) -> Array:
        """By law, what the power factors give."""
        return self.limits.clip(self.laws.of_output(outputs)) * ~self.laws.mvar.any(1)

    def per_mw(self, outputs: Array) -> Array:
        """By law, the slope of that."""
        wanted = self.laws.of_output(outputs)
        return self.laws.slopes(outputs) * (self.limits.clip(wanted) == wanted)

    def of_voltage(self, voltage: Array) -> tuple[Array, Array]:
        """For rows of magnitudes by law: what the curves give, and its slope."""
        wanted, slopes = self.laws.of_voltage(voltage)
        given = self.limits.clip(wanted)
        return given * self.laws.mvar.any(1), slopes * (given == wanted)

    def given(self, outputs: Array, voltage: Array) -> Array:
        """By law, at rows of outputs by column and of magnitudes by law."""
        return self.of_output(outputs) + self.of_voltage(voltage)[0]
