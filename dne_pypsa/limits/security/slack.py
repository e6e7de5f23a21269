"""A dispatch that leaves no choice, as in a distribution grid with one external grid.

If the balance, and the angles that external grids keep, fix the output of every unit that can move,
then a dispatch is a product of matrices. It needs no solver, and many are found at once.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from dne_pypsa.limits.security.flow_limits import FlowLimits
from dne_pypsa.limits.solver import TOLERANCE
from dne_pypsa.model import Array, Box

_INDEPENDENT = 1e-9  # the least eigenvalue of equations that fix each unit; theirs are near one


@lru_cache(16)  # the same in nearly every period
def _inverse(entries: bytes, is_free: bytes) -> Array | None:
    """Equations by units: the free units' least-squares answer. None if it is not unique."""
    free = np.frombuffer(is_free, bool)
    matrix = np.frombuffer(entries).reshape(-1, len(free))
    sizes, axes = np.linalg.eigh(matrix[:, free].T @ matrix[:, free])
    if (sizes < _INDEPENDENT).any():
        return None
    inverse = np.zeros(matrix.shape)
    inverse[:, free] = matrix[:, free] @ (axes / sizes) @ axes.T
    return inverse


@dataclass(frozen=True, eq=False)
class Slack:
    """The units with a range take up what the rest leaves, so that
    `on_units @ units + on_farms @ farms = values`."""

    flow_limits: FlowLimits
    units: Box
    on_units: Array
    on_farms: Array
    values: Array
    inverse: Array

    @classmethod
    def of(cls, flow_limits: FlowLimits, units: Box) -> Self | None:
        """None if units within these ranges have a choice."""
        period = flow_limits.period
        is_free = units.upper > units.lower
        equations = period.wiring.balance
        values = period.island_demand
        rows = flow_limits.bookkeeping
        if len(rows):
            equations = np.vstack([equations, flow_limits.coefficients(rows)])
            values = np.concatenate([values, flow_limits.limits(rows)])
        if np.count_nonzero(is_free) > len(equations):
            return None
        on_units = period.columns.of_units(equations)
        on_farms = period.columns.of_farms(equations)
        inverse = _inverse(on_units.tobytes(), is_free.tobytes()) if len(is_free) else on_units
        if inverse is None:
            return None
        return cls(flow_limits, units, on_units, on_farms, values, inverse)

    @property
    def free(self) -> Array:
        return np.flatnonzero(self.units.upper > self.units.lower)

    def dispatches(self, outputs: Array) -> tuple[Array, Array]:
        """For each row of the farms' outputs: the dispatch, and whether it keeps every limit."""
        lower = self.units.lower
        upper = self.units.upper
        lacking = self.values - outputs @ self.on_farms.T
        taken = (lacking - self.on_units @ np.where(upper > lower, 0, lower)) @ self.inverse
        units = np.maximum(np.minimum(taken, upper), lower)
        balanced = (abs(units @ self.on_units.T - lacking) <= TOLERANCE).all(1)
        dispatches = self.flow_limits.period.columns.join(units, outputs)
        return dispatches, balanced & ~self.flow_limits.overloaded(dispatches)

    def prices(self, slopes: Array) -> Array:
        """By farm, what a MW more saves, given each column's marginal cost."""
        of_units = self.flow_limits.period.columns.of_units(slopes)
        return self.inverse @ of_units @ self.on_farms
