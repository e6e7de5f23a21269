"""Overloads that no dispatch cures, each at the least that can be reached.

On a meshed grid every unit has some effect on every branch. The very least overload then takes
one dispatch of the whole grid, and leaves no farm any range. So columns that move a flow by under
1 % of their output count as no cure: the limit leaves room for them, up to 1 % of the rating.
"""

from dataclasses import replace

import numpy as np

from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.solver.clock import Clock
from dne_pypsa.limits.solver.program import TOLERANCE, Program
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Period

_DISTANT = 0.01


class Overloads:
    """Flow limits that each may give, `flow - relief ≤ limit`, at a price per MW of relief."""

    def __init__(self, program: Program, branches: Branches, output: Array, price: float) -> None:
        self.program, self.branches, self.output, self.price = program, branches, output, price
        self.rows, self.relief = np.empty(0, int), np.empty(0, int)

    def add_broken(self) -> bool:
        """Add the limits that the program's solution breaks, and tell whether there were any."""
        program, branches = self.program, self.branches
        rows, excess = branches.overloads(branches.flows(program.values[self.output]))
        if not (new := ~np.isin(rows, self.rows)).any():
            return False
        rows = branches.worst(rows[new], excess[new], most=200)
        relief = program.add_columns(np.zeros(len(rows)), np.inf, self.price)
        terms = [(self.output, branches.coefficients(rows)), (relief, -np.eye(len(rows)))]
        program.add_products(terms, upper=branches.limits(rows))
        self.rows, self.relief = np.r_[self.rows, rows], np.r_[self.relief, relief]
        return True


def with_held_overloads(branches: Branches) -> Period:
    """The period with those limits raised. Ramps play no part, so `verify` finds the same."""
    period, program = branches.period, Program(Clock())
    output = program.add_columns(
        np.r_[period.minimum, 0 * period.forecast], np.r_[period.maximum, period.forecast]
    )
    program.add_rows(output, period.balance, period.island_demand, period.island_demand)
    overloads = Overloads(program, branches, output, 1.0)
    while program.solve_leniently():
        if not overloads.add_broken():
            relief = program.values[overloads.relief]
            rows, relief = overloads.rows[relief > TOLERANCE], relief[relief > TOLERANCE]
            limits = branches.ratings(rows) + relief + _room_for_distant_units(branches, rows)
            keys = map(branches.key, rows.tolist())
            return replace(period, raised=dict(zip(keys, limits.tolist(), strict=True)))
    return period  # it cannot even be balanced


def _room_for_distant_units(branches: Branches, rows: Array) -> Array:
    period = branches.period
    ranges = np.r_[period.maximum - period.minimum, period.forecast]
    effects = abs(branches.coefficients(rows))
    for home in period.home & (period.balance == 1) & (ranges > 0):
        if home.any():  # against the island's typical bus, and not the one that angles refer to
            factors = branches.coefficients(rows)[:, home]
            typical = np.quantile(factors, 0.5, axis=1, method="lower", keepdims=True)
            effects[:, home] = abs(factors - typical)
    room = (effects * (effects < _DISTANT) * (effects > 1e-9)) @ ranges
    return np.minimum(room, _DISTANT * abs(branches.ratings(rows)))
