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


def with_held_overloads(branches: Branches) -> Period:
    """The period with those limits raised. Ramps play no part, so `verify` finds the same."""
    period, program = branches.period, Program(Clock())
    output = program.add_columns(
        np.r_[period.minimum, 0 * period.forecast], np.r_[period.maximum, period.forecast]
    )
    program.add_rows(output, period.balance, period.island_demand, period.island_demand)
    rows, overloads = np.empty(0, int), np.empty(0, int)
    while program.solve_leniently():
        new, excess = branches.overloads(branches.flows(program.values[output]))
        unseen = ~np.isin(new, rows)
        if not unseen.any():
            held = program.values[overloads] > TOLERANCE
            limits = branches.ratings(rows[held]) + program.values[overloads[held]]
            limits += _room_for_distant_units(branches, rows[held])
            keys = map(branches.key, rows[held].tolist())
            return replace(period, raised=dict(zip(keys, limits.tolist(), strict=True)))
        new = branches.worst(new[unseen], excess[unseen], most=200)
        relief = program.add_columns(np.zeros(len(new)), np.inf, 1.0)
        terms = [(output, branches.coefficients(new)), (relief, -np.eye(len(new)))]
        program.add_products(terms, upper=branches.limits(new))
        rows, overloads = np.r_[rows, new], np.r_[overloads, relief]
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
