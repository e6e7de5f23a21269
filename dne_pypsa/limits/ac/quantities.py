"""The voltages and loadings at solved points, and how they move with the injections.

A loading is that of the branch's fuller end. It carries the sign of its active flow, so that it
has a lower and an upper bound as a voltage does. For a current i along the direction u,
d|i| = Re(conj(u)·di).
"""

import numpy as np

from dne_pypsa.limits.ac.solver import AcSolver, Solutions
from dne_pypsa.model import Array

_OWN_DIRECTION = np.array([[1.0], [-1.0]])  # by end, the sign of what flows into a branch there
_OWN_AND_MUTUAL = np.array([[0, 3], [1, 2]])  # by end, among the four admittances of a branch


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
        self._admittances = matrix.reshape(-1, 4).T[_OWN_AND_MUTUAL]
        live = circuit.branches >= 0
        self._percent = np.ascontiguousarray(100 / np.where(live, circuit.full.T, np.nan))
        self._by_power = circuit.by_power if circuit.by_power.any() else None
        self._supplied = np.where(circuit.nodes < 0, np.nan, 1.0)

    def _admittances_at(self, at: Solutions) -> Array:
        """The own and the mutual admittances by end and branch; with taps, for each point."""
        if not at.tapping.size:
            return self._admittances[None]
        found = self._admittances[None].repeat(len(at.tapping), 0)
        change = at.tapping.reshape(len(found), -1, 4).transpose(0, 2, 1)
        found[..., self.solver.taps.branches] += change[:, _OWN_AND_MUTUAL]
        return found

    def _at_ends(
        self, voltage: Array, branches: Array | slice, own: Array, mutual: Array
    ) -> tuple[Array, Array, Array]:
        """For the voltages at the ends of `branches`: the loadings, the currents into them, and
        the complex power in the branches' own direction."""
        current = own * voltage
        current += mutual * voltage[..., ::-1, :]
        loading = abs(current) * self._percent[:, branches]
        if self._by_power is not None:
            loading *= np.where(self._by_power[branches], abs(voltage), 1)
        return loading, current, voltage * current.conj() * _OWN_DIRECTION

    def values(self, at: Solutions) -> Array:
        """Points by quantities; NaN for a bus or branch with no AC power flow."""
        voltage = at.voltage
        own, mutual = self._admittances_at(at).swapaxes(0, 1)
        loading, _, power = self._at_ends(voltage.take(self._ends, 1), slice(None), own, mutual)
        signed = np.copysign(loading, power.real)
        loadings = np.where(loading[:, 1] > loading[:, 0], signed[:, 1], signed[:, 0])
        magnitudes = abs(voltage).take(self.solver.circuit.nodes, 1) * self._supplied
        return np.concatenate([magnitudes, loadings], 1)

    def _terms(self, at: Solutions, points: Array, quantities: Array) -> tuple[Array, Array]:
        """For each quantity at its point: two nodes, and w such that it moves by Re(w·dV/V)."""
        circuit = self.solver.circuit
        voltage = at.voltage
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
        by_point = self._admittances_at(at)
        of_point = points[loadings] if len(by_point) > 1 else 0 * branches
        own, mutual = by_point[of_point, :, :, branches].transpose(1, 2, 0)
        loading, current, power = self._at_ends(at_ends, branches, own, mutual)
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
        weights[end, loadings] = along * own[end, each] * here
        weights[end, loadings] += by_power * active * sign * loading
        weights[1 - end, loadings] = along * mutual[end, each] * at_ends[1 - end, each]
        return nodes, weights

    def gradients(self, at: Solutions, points: Array, quantities: Array) -> Array:
        """For each quantity at its own point, the change at every node: per MW in the real part,
        and per Mvar in the imaginary one."""
        solver = self.solver
        circuit = self.solver.circuit
        found = solver.slopes(at, points, *self._terms(at, points, quantities))
        if circuit.shares_slack:
            found -= (found.real @ circuit.slack_shares)[:, None] * ~solver.is_slack
        return found / circuit.base_mva

    def response(self, at: Solutions, quantities: Array, injected: Array) -> Array:
        """At one point, the change in the quantities for each column of MVA by node."""
        circuit = self.solver.circuit
        free = ~self.solver.is_slack[:, None]
        injected = injected * free / circuit.base_mva
        shared = circuit.slack_shares[:, None] * injected.real.sum(0)
        moves = self.solver.moves(at, injected - shared)
        nodes, weights = self._terms(at, 0 * quantities, quantities)
        return np.einsum("eq,eqc->qc", weights, moves[nodes]).real
