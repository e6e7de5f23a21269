"""What the grid really does in a period."""

from dataclasses import dataclass

import numpy as np

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Period

_ROUNDING = 1e-6  # MW; less than this is not load shed


@dataclass(frozen=True, eq=False)
class Operation:
    """Output by column; MW by bus of load not served, or if negative of power with no outlet."""

    output: Array
    unserved: Array
    prices: Array | None = None  # by farm


def last_resort(period: Period, units: Box, available: Array) -> Operation:
    """A dispatch with no solver. It balances each island in proportion, and ignores flows."""
    columns = period.columns
    span = columns.join_ranges(units, period.farms.up_to(available))
    output = columns.join(units.centre, available)
    unserved = np.zeros(len(period.demand))
    load = period.demand_with(period.farms.uncontrolled_part(available))
    for island, demand in enumerate(period.island_demand):
        balance = period.wiring.balance[island]
        is_home = period.wiring.home[island]
        for movers in columns.is_unit & is_home, columns.is_farm & is_home:
            lack = demand - balance @ output
            moves = (np.where(balance * lack > 0, span.upper, span.lower) - output) * movers
            reach = balance @ moves
            if reach:
                output = output + moves * np.clip(lack / reach, 0, 1)
        buses = period.grid.island == island
        shares = load[buses].clip(0) + 1e-9
        unserved[buses] = (demand - balance @ output) * shares / shares.sum()
    return Operation(output, np.where(abs(unserved) > _ROUNDING, unserved, 0.0))
