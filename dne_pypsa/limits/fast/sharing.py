"""Farms that cost the same and load the grid alike share a cut in proportion to their forecasts.

A linear program is indifferent between them, and would give one farm everything. So once it is
solved, each such class gets a common share t of the forecast, and every MW between a farm and
t · forecast has a price that is too low to outweigh any real cost.
"""

import numpy as np

from dne_pypsa.limits.solver import TOLERANCE, Program
from dne_pypsa.model import Array, Farms, Period

SAME = 1e-6  # shift factors that differ by less are equal but for rounding


def cut_classes(period: Period, allowed: Array, traits: Array, alike: float = SAME) -> list[Array]:
    """Sets of farms whose `traits` (a row for each) differ by `alike` at most, of which one is
    `allowed` less than its forecast."""
    free = period.farms.curtailable > TOLERANCE
    found = []
    traits = np.vstack([traits, period.wiring.farm_balance, period.farms.groups.members])
    for farm in np.argsort(allowed - period.farms.forecast, kind="stable").tolist():
        if free[farm] and allowed[farm] < period.farms.forecast[farm] - TOLERANCE:
            members = free & (abs(traits - traits[:, [farm]]).max(0) <= alike)
            free &= ~members
            if members.sum() > 1:
                found.append(np.flatnonzero(members))
    return found


def pull_together(
    program: Program,
    columns: Array,
    farms: Farms,
    classes: list[Array],
    price: float,
    sign: int = 1,
) -> Array:
    """Charge each `sign * column`, by farm, for leaving its class's share. Gives the new rows."""
    members = np.concatenate(classes)
    shares = program.add_columns(np.full(len(classes), -np.inf), np.inf)
    above, below = program.add_columns(np.zeros((2, len(members))), np.inf, price)
    share = shares.repeat([len(each) for each in classes])
    terms = [(columns[members], 1), (share, -farms.curtailable[members]), (above, -1), (below, 1)]
    least = sign * farms.least[members]
    return program.add_sums(terms, least, least)
