"""Overloads that no dispatch cures, each at the least that can be reached.

On a meshed grid every unit has some effect on every branch. The very least overload then takes
one dispatch of the whole grid, and leaves no farm any range. So columns that move a flow by under
1 % of their output count as no cure: the limit leaves room for them, up to 1 % of the rating.
"""

from dataclasses import replace

import numpy as np

from dne_pypsa.limits.security.dispatch_block import ElasticBlock
from dne_pypsa.limits.security.flow_limits import FlowLimits
from dne_pypsa.limits.solver import TOLERANCE, Clock, Program
from dne_pypsa.model import Array, Period

_DISTANT = 0.01  # see above


def with_held_overloads(flow_limits: FlowLimits) -> Period:
    """The period with those limits raised. Ramps play no part, so `verify` finds the same."""
    period = flow_limits.period
    block = ElasticBlock.within(Program(Clock()), flow_limits, period.without_ramps)
    if not block.solve():
        return period  # it cannot even be balanced
    relief = block.program.values[block.relief]
    rows, relief = block.rows[relief > TOLERANCE], relief[relief > TOLERANCE]
    limits = flow_limits.ratings(rows) + relief + _room_for_distant_units(flow_limits, rows)
    keys = map(flow_limits.key, rows.tolist())
    return replace(period, raised=dict(zip(keys, limits.tolist(), strict=True)))


def _room_for_distant_units(flow_limits: FlowLimits, rows: Array) -> Array:
    period = flow_limits.period
    ranges = np.r_[period.maximum - period.minimum, period.forecast]
    effects = abs(flow_limits.coefficients(rows))
    for home in period.home & (period.balance == 1) & (ranges > 0):
        if home.any():  # against the island's typical bus, and not the one that angles refer to
            factors = flow_limits.coefficients(rows)[:, home]
            typical = np.quantile(factors, 0.5, axis=1, method="lower", keepdims=True)
            effects[:, home] = abs(factors - typical)
    room = (effects * (effects < _DISTANT) * (effects > 1e-9)) @ ranges
    return np.minimum(room, _DISTANT * abs(flow_limits.ratings(rows)))
