"""A user's own constraints, from `extra_functionality`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dne_pypsa.limits.solver import Program
from dne_pypsa.model import Array, Box, Period


@dataclass(frozen=True, eq=False)
class UserRows:
    """`on_output @ columns + on_sides @ box.sides + on_own @ own variables <= limits`.

    No row has both sides and own variables, and no weight on a side is negative.
    """

    farms: Array  # by farm, its column
    on_output: Array
    on_sides: Array
    on_own: Array
    limits: Array
    own_bounds: Box
    extend: Callable[[Any], None] | None = None  # adds the same to a linopy model

    @classmethod
    def none(cls, period: Period) -> "UserRows":
        widths = len(period.columns), len(period.farms.widest.sides), 0
        on_output, on_sides, on_own = (np.empty((0, width)) for width in widths)
        empty = np.empty(0)
        return cls(period.columns.farms, on_output, on_sides, on_own, empty, Box(empty, empty))

    def without_groups(self) -> "UserRows":
        of_farms = np.tile(np.arange(self.on_sides.shape[1] // 2) < len(self.farms), 2)
        return replace(self, on_sides=self.on_sides[:, of_farms])

    def add_to(self, program: Program, columns: Array, sides: Array | None = None) -> None:
        """Without `sides`, each farm's output stands for both of its limits."""
        if not len(self.limits):
            return
        variables = program.add_columns(self.own_bounds.lower, self.own_bounds.upper)
        on_output = self.on_output.copy()
        on_sides = self.on_sides
        if sides is None:
            upper, lower = np.split(on_sides, 2, axis=1)
            on_output[:, self.farms] += (upper - lower)[:, : len(self.farms)]
            sides = np.empty(0, int)
            on_sides = on_sides[:, :0]
        coefficients = np.hstack([on_output, on_sides, self.on_own])
        program.add_rows(np.r_[columns, sides, variables], coefficients, upper=self.limits)
