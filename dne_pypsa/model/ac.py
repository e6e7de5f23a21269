"""A solved AC power flow, and how its voltages and loadings move with the injections.

The *quantities* are each bus's voltage in per unit, then each branch's loading in percent. A
loading carries the sign of its active flow, so that both have a lower and an upper bound.

With node voltages V = |V|·exp(jθ), currents I = Y·V and injections S = V·conj(I):

    dV = jV·dθ + V/|V|·d|V|        dS = conj(I)·dV + V·conj(Y·dV)

Active power is given wherever θ is free, and reactive power wherever |V| is. Those parts of dS
are the Jacobian J. A quantity with the slope D in (θ, |V|) then has the slope D·J⁻¹ in the
injections. For a current i along the direction u, d|i| = Re(conj(u)·di).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Period


@dataclass(frozen=True, eq=False)
class Circuit:
    """A toolkit's nodes and admittances, in per unit of `base_mva`."""

    base_mva: float
    admittance: sparse.coo_array  # nodes by nodes
    current: sparse.coo_array  # the grid's branches by nodes: what enters each at its start
    nodes: Array  # by bus of the grid; -1 where it has no supply
    starts: Array  # by branch, its first node
    free_angles: Array
    free_magnitudes: Array
    by_power: bool  # whether a loading measures apparent power, and not current


@dataclass(frozen=True, eq=False)
class Solution:
    circuit: Circuit
    voltage: Array  # complex, by node
    loading: Array  # by branch, in percent

    @cached_property
    def _currents(self) -> Array:
        return np.atleast_1d(self.circuit.current @ self.voltage)

    @cached_property
    def _power(self) -> Array:
        return self.voltage[self.circuit.starts] * self._currents.conj()

    @cached_property
    def values(self) -> Array:
        """The quantities; NaN for a bus with no supply."""
        nodes = self.circuit.nodes
        magnitudes = np.where(nodes < 0, np.nan, abs(self.voltage)[nodes])
        return np.r_[magnitudes, np.where(self._power.real < 0, -1, 1) * self.loading]

    @cached_property
    def _states(self) -> tuple[Array, Array, int]:
        """By node, where its angle and its magnitude stand among the unknowns, or -1."""
        circuit, places = self.circuit, np.full((2, len(self.voltage)), -1)
        angles, count = len(circuit.free_angles), len(circuit.free_magnitudes)
        places[0, circuit.free_angles] = np.arange(angles)
        places[1, circuit.free_magnitudes] = angles + np.arange(count)
        return places[0], places[1], angles + count

    def _matrix(self, height: int, *entries: tuple[Array, Array, Array]) -> sparse.csc_array:
        rows, columns, values = (np.concatenate(each) for each in zip(*entries, strict=True))
        kept = (rows >= 0) & (columns >= 0)
        shape = height, self._states[2]
        return sparse.csc_array((values[kept], (rows[kept], columns[kept])), shape=shape)

    @cached_property
    def _steps(self) -> list[tuple[Array, Array]]:
        """For the angles, then the magnitudes: their places, and dV for a step in each."""
        angle, magnitude, _ = self._states
        return [(angle, 1j * self.voltage), (magnitude, self.voltage / abs(self.voltage))]

    @cached_property
    def _jacobian(self) -> Any:
        voltage, matrix = self.voltage, self.circuit.admittance
        angle, magnitude, count = self._states
        own = np.arange(len(voltage))
        rows, columns, entries = np.r_[own, matrix.row], np.r_[own, matrix.col], []
        for places, step in self._steps:
            through = voltage[matrix.row] * (matrix.data * step[matrix.col]).conj()
            power = np.r_[(matrix @ voltage).conj() * step, through]
            entries += [(angle[rows], places[columns], power.real)]
            entries += [(magnitude[rows], places[columns], power.imag)]
        return splu(self._matrix(count, *entries))

    @cached_property
    def _slopes(self) -> sparse.csr_array:
        circuit, magnitude = self.circuit, self._states[1]
        matrix, buses, size = circuit.current, len(circuit.nodes), abs(self._currents).clip(1e-12)
        at_start = self.voltage[circuit.starts]
        # A light current that is mostly reactive tells nothing of how active power would load it.
        active = (abs(self._power.real) > 0.5 * abs(self._power)) | (self.loading > 50)
        along = np.sign(self._power.real) * self._currents / size
        weight = np.where(active, along, at_start / abs(at_start)).conj() * self.loading / size
        own = np.where(circuit.nodes < 0, -1, magnitude[circuit.nodes])
        entries = [(np.arange(buses), own, np.ones(buses))]
        for places, step in self._steps:
            change = weight[matrix.row] * matrix.data * step[matrix.col]
            entries.append((buses + matrix.row, places[matrix.col], change.real))
        if circuit.by_power:
            slope = active * self.values[buses:] / abs(at_start)
            entries.append((buses + np.arange(len(size)), magnitude[circuit.starts], slope))
        return self._matrix(len(self.values), *entries).tocsr()

    def _inputs(self) -> tuple[Array, Array]:
        """The buses whose injection counts, and their rows of the Jacobian."""
        rows = np.where(self.circuit.nodes < 0, -1, self._states[0][self.circuit.nodes])
        return np.flatnonzero(rows >= 0), rows[rows >= 0]

    def response(self, injections: Array) -> Array:
        """The change in the quantities for each column of MW by bus."""
        (buses, rows), given = self._inputs(), np.zeros((self._states[2], injections.shape[1]))
        np.add.at(given, rows, injections[buses] / self.circuit.base_mva)
        return self._slopes @ (self._jacobian.solve(given) if len(given) else given)

    def gradients(self, quantities: Array) -> Array:
        """For each of the quantities, its change per MW at every bus."""
        (buses, rows), found = self._inputs(), np.zeros((len(quantities), len(self.circuit.nodes)))
        if len(rows):
            adjoint = self._jacobian.solve(self._slopes[quantities].toarray().T, trans="T")
            found[:, buses] = adjoint[rows].T / self.circuit.base_mva
        return found


class PowerFlow(Protocol):
    """A toolkit's own AC power flow, on a scratch copy of the user's network."""

    @property
    def contents(self) -> list[Any]:
        """The tables and arrays that its results depend on."""

    def bounds(self, period: Period) -> Box:
        """Of the quantities."""

    def forget(self) -> None:
        """Drop whatever earlier runs have left to start from."""

    def solve(self, period: Period, outputs: Array) -> list[Solution | None]:
        """For each line of outputs by column; None where it does not converge."""
