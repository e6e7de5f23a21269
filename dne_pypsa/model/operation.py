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
    span = units.then(Box(0 * available, available))
    output, unserved = np.r_[units.centre, available], np.zeros(len(period.demand))
    is_unit = np.arange(len(output)) < len(period.units)
    for island, (balance, demand) in enumerate(
        zip(period.balance, period.island_demand, strict=True)
    ):
        for movers in is_unit & period.home[island], ~is_unit & period.home[island]:
            lack = demand - balance @ output
            moves = (np.where(balance * lack > 0, span.upper, span.lower) - output) * movers
            if reach := balance @ moves:
                output = output + moves * np.clip(lack / reach, 0, 1)
        buses = period.grid.island == island
        shares = period.demand[buses].clip(0) + 1e-9
        unserved[buses] = (demand - balance @ output) * shares / shares.sum()
    return Operation(output, np.where(abs(unserved) > _ROUNDING, unserved, 0.0))
