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

    on_output: Array
    on_sides: Array
    on_own: Array
    limits: Array
    own_bounds: Box
    extend: Callable[[Any], None] | None = None  # adds the same to a linopy model

    @classmethod
    def none(cls, period: Period) -> "UserRows":
        widths = period.injection.shape[1], len(period.widest.sides), 0
        on_output, on_sides, on_own = (np.empty((0, width)) for width in widths)
        return cls(on_output, on_sides, on_own, np.empty(0), Box(np.empty(0), np.empty(0)))

    def without_groups(self, farms: int) -> "UserRows":
        of_farms = np.tile(np.arange(self.on_sides.shape[1] // 2) < farms, 2)
        return replace(self, on_sides=self.on_sides[:, of_farms])

    def add_to(self, program: Program, columns: Array, sides: Array | None = None) -> None:
        """Without `sides`, each farm's output stands for both of its limits."""
        if not len(self.limits):
            return
        own = program.add_columns(self.own_bounds.lower, self.own_bounds.upper)
        on_output, on_sides = self.on_output.copy(), self.on_sides
        if sides is None:
            upper, lower = np.split(on_sides, 2, axis=1)
            on_output[:, -upper.shape[1] :] += upper - lower
            sides, on_sides = np.empty(0, int), on_sides[:, :0]
        coefficients = np.hstack([on_output, on_sides, self.on_own])
        program.add_rows(np.r_[columns, sides, own], coefficients, upper=self.limits)
