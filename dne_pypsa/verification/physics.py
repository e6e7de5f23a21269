"""The verifier's own DC power flow, by bus angles."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dne_pypsa.model import Array, Grid
from dne_pypsa.model.substitution import Substitution


class Physics:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.angle_to_flow = sparse.diags_array(grid.susceptance) @ grid.incidence
        # Tying each reference bus to earth fixes its angle and lets it absorb any imbalance.
        earth = np.zeros(len(grid.buses))
        earth[grid.references] = abs(grid.susceptance).max(initial=1.0)
        self._keep = (earth == 0).astype(float)
        keep = sparse.diags_array(self._keep)
        matrix = keep @ grid.incidence.T @ self.angle_to_flow @ keep + sparse.diags_array(earth)
        self._factors = grid.factorised(matrix)
        self._solve = self._factors.solve

    @cached_property
    def _substitution(self) -> Substitution:
        return Substitution(self._factors, self.angle_to_flow)

    def across(self, branches: Array) -> Array:
        """Branch flows for a MW that enters at the start of each branch and leaves at its end."""
        sent = self.grid.incidence[branches] * self._keep
        return self._substitution.solve(sent.T)

    def intact(self, injections: Array) -> Array:
        """Branch flows for each column of bus injections."""
        return self.angle_to_flow @ self._solve(injections * self._keep[:, None])

    def standing(self, demand: Array, phase_shift: Array) -> Array:
        """The flows from demand, phase shifters and external grids' angles alone."""
        angles = np.zeros(len(demand))
        angles[self.grid.external_buses] = self.grid.external_angles
        shifted = self.grid.susceptance * phase_shift - self.angle_to_flow @ angles
        return self.intact((self.grid.incidence.T @ shifted - demand)[:, None])[:, 0] - shifted

    def on_buses(self, weights: Array) -> Array:
        """A weighted sum of intact flows as weights on bus injections."""
        return self._solve(self.angle_to_flow.T @ weights * self._keep)
