"""The voltages and loadings at solved points, and how they move with the injections.

A loading is that of the branch's fuller end. It carries the sign of its active flow, so that it
has a lower and an upper bound as a voltage does. For a current i along the direction u,
d|i| = Re(conj(u)·di).
"""

import numpy as np

from dne_pypsa.limits.ac.solver import AcSolver, Solutions
from dne_pypsa.model import Array

_OWN_DIRECTION = np.array([[1.0], [-1.0]])  # by end, the sign of what flows into a branch there


class Quantities:
    """Arrays of branches are their two ends by the grid's branches."""

    def __init__(self, solver: AcSolver) -> None:
        self.solver = solver
        circuit = solver.circuit
        matrix = circuit.currents
        ends = circuit.ends
        if not len(ends):  # gives the grid's branches, all of which are dead, something to refer to
            matrix = np.zeros((1, 2, 2))
            ends = np.zeros((1, 2), int)
        matrix = matrix[circuit.branches]
        self._ends = ends[circuit.branches].T.copy()
        self._own = np.array([matrix[:, 0, 0], matrix[:, 1, 1]])
        self._mutual = np.array([matrix[:, 0, 1], matrix[:, 1, 0]])
        live = circuit.branches >= 0
        self._percent = np.ascontiguousarray(100 / np.where(live, circuit.full.T, np.nan))
        self._by_power = circuit.by_power if circuit.by_power.any() else None
        self._supplied = np.where(circuit.nodes < 0, np.nan, 1.0)

    def _at_ends(self, voltage: Array, branches: Array | slice) -> tuple[Array, Array, Array]:
        """For the voltages at the ends of `branches`: the loadings, the currents into them, and
        the complex power in the branches' own direction."""
        current = self._own[:, branches] * voltage
        current += self._mutual[:, branches] * voltage[..., ::-1, :]
        loading = abs(current) * self._percent[:, branches]
        if self._by_power is not None:
            loading *= np.where(self._by_power[branches], abs(voltage), 1)
        return loading, current, voltage * current.conj() * _OWN_DIRECTION

    def values(self, voltage: Array) -> Array:
        """Points by quantities; NaN for a bus or branch with no AC power flow."""
        loading, _, power = self._at_ends(voltage.take(self._ends, 1), slice(None))
        signed = np.copysign(loading, power.real)
        loadings = np.where(loading[:, 1] > loading[:, 0], signed[:, 1], signed[:, 0])
        magnitudes = abs(voltage).take(self.solver.circuit.nodes, 1) * self._supplied
        return np.concatenate([magnitudes, loadings], 1)

    def _terms(self, voltage: Array, points: Array, quantities: Array) -> tuple[Array, Array]:
        """For each quantity at its point: two nodes, and w such that it moves by Re(w·dV/V)."""
        circuit = self.solver.circuit
        buses = len(self._supplied)
        nodes = circuit.nodes.take(quantities, mode="clip")[None].repeat(2, 0)
        weights = np.zeros(nodes.shape, complex)
        weights[0] = abs(voltage[points, nodes[0]])
        loadings = (quantities >= buses).nonzero()[0]
        if not len(loadings):
            return nodes, weights
        branches = quantities[loadings] - buses
        each = np.arange(len(loadings))
        nodes[:, loadings] = self._ends[:, branches]
        at_ends = voltage[points[loadings], nodes[:, loadings]]
        loading, current, power = self._at_ends(at_ends, branches)
        end = (loading[1] > loading[0]).astype(int)
        loading, current, power, here = (
            by_end[end, each] for by_end in (loading, current, power, at_ends)
        )
        size = np.maximum(abs(current), 1e-12)
        sign = np.copysign(1.0, power.real)
        # A light current that is mostly reactive tells nothing of how active power would load it.
        active = (abs(power.real) > 0.5 * abs(power)) | (loading > 50)
        along = np.where(active, sign * current / size, (1 - 2 * end) * here / abs(here)).conj()
        by_power = circuit.by_power[branches]
        along *= self._percent[end, branches] * np.where(by_power, abs(here), 1)
        weights[end, loadings] = along * self._own[end, branches] * here
        weights[end, loadings] += by_power * active * sign * loading
        weights[1 - end, loadings] = along * self._mutual[end, branches] * at_ends[1 - end, each]
        return nodes, weights

    def gradients(self, at: Solutions, points: Array, quantities: Array) -> Array:
        """For each quantity at its own point, the change per MW at every node."""
        solver = self.solver
        circuit = self.solver.circuit
        found = solver.slopes(at, points, *self._terms(at.voltage, points, quantities))
        if circuit.shares_slack:
            found -= (found @ circuit.slack_shares)[:, None] * ~solver.is_slack
        return found / circuit.base_mva

    def response(self, at: Solutions, quantities: Array, injected: Array) -> Array:
        """At one point, the change in the quantities for each column of MW by node."""
        circuit = self.solver.circuit
        free = ~self.solver.is_slack[:, None]
        injected = injected * free / circuit.base_mva
        moves = self.solver.moves(at, (injected - circuit.slack_shares[:, None] * injected.sum(0)))
        nodes, weights = self._terms(at.voltage, 0 * quantities, quantities)
        return np.einsum("eq,eqc->qc", weights, moves[nodes]).real
