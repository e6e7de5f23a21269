"""The verifier's own DC power flow, by bus angles."""

import numpy as np
from scipy import sparse

from dne_pypsa.model import Array, Grid


class Physics:
    """Flows are indexed by (case, branch); case 0 is intact and case n has lost outage n - 1."""

    def __init__(self, grid: Grid, outages: Array) -> None:
        self.grid, self.outages = grid, outages
        self.angle_to_flow = sparse.diags_array(grid.susceptance) @ grid.incidence
        # Tying each reference bus to earth fixes its angle and lets it absorb any imbalance.
        earth = np.zeros(len(grid.buses))
        earth[grid.references] = abs(grid.susceptance).max(initial=1.0)
        self._keep = (earth == 0).astype(float)
        keep = sparse.diags_array(self._keep)
        matrix = keep @ grid.incidence.T @ self.angle_to_flow @ keep + sparse.diags_array(earth)
        self._solve = grid.factorised(matrix).solve
        # An outage acts like a transfer across the branch that carries all of the branch's flow.
        across = self.intact(grid.incidence[outages].T.toarray())
        detours = 1 - across[outages, np.arange(len(outages))]
        grid.check_outages(outages, detours)
        self.spill = (across / detours).T
        self.spill[np.arange(len(outages)), outages] = -1

    def intact(self, injections: Array) -> Array:
        """Branch flows for each column of bus injections."""
        return self.angle_to_flow @ self._solve(injections * self._keep[:, None])

    def standing(self, demand: Array, phase_shift: Array) -> Array:
        """The flows from demand, phase shifters and held angles alone."""
        angles = np.zeros(len(demand))
        angles[self.grid.held] = self.grid.held_angles
        shifted = self.grid.susceptance * phase_shift - self.angle_to_flow @ angles
        return self.intact((self.grid.incidence.T @ shifted - demand)[:, None])[:, 0] - shifted

    def weights(self, case: int, branch: int) -> Array:
        """One flow as weights on the intact flows."""
        weights = np.zeros(len(self.grid.branches))
        weights[branch] = 1
        if case:
            weights[self.outages[case - 1]] += self.spill[case - 1, branch]
        return weights

    def on_buses(self, weights: Array) -> Array:
        """A weighted sum of intact flows as weights on bus injections."""
        return self._solve(self.angle_to_flow.T @ weights * self._keep)
