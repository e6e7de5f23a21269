"""Overloads that no dispatch cures, held at the least that can be reached.

The overloads of the intact grid are made least first, and then the sum of those after outages.

On a meshed grid every unit has some effect on every branch. The very least overload then takes
one dispatch of the whole grid, and leaves no farm any range. So columns that move a flow by less
than a cut-off count as no cure: the limit leaves room for them, up to that share of the rating.
"""

import numpy as np

from dne_pypsa.limits.security.dispatch_block import DispatchBlock
from dne_pypsa.limits.security.elastic_block import ElasticBlock
from dne_pypsa.limits.security.flow_limits import FlowLimits
from dne_pypsa.limits.solver import TOLERANCE, Clock, Program
from dne_pypsa.model import Array, Box, Held, Period

# What the dearest fuel costs beside a MW of overload, until the last solve. With no costs at all,
# each solve would move the overloads somewhere else.
_STEERING = 1e-3
_MOST_TRIED = 200  # overloads, for a trade with others; each takes a solve
_UNFELT = 1e-3  # of an outage's flow; a branch that takes on less has the shift factors it had


def with_held_overloads(flow_limits: FlowLimits, cutoff: float, ramps: bool = False) -> Period:
    """The period with those limits raised. With `ramps`, only dispatches within them count."""
    period = flow_limits.period
    program = Program(Clock())
    span = period.base_case if ramps else period.without_ramps
    block = ElasticBlock.within(program, flow_limits, span)
    slopes = period.favouring_farms().slope(span.centre)
    for outages in range(1 + bool(len(period.ratings.outages))):
        if outages:
            block.add_outages()
        for costs in _STEERING * slopes / abs(slopes).max(initial=1), 0.0:
            program.set_costs(block.columns, costs)
            if not block.solve():
                return period  # it cannot even be balanced
    rows, excess = block.overloads()
    if not len(rows):
        return period
    room = _room_for_distant_units(flow_limits, rows, cutoff)
    limits = flow_limits.ratings(rows) + excess + room
    raised = dict(zip(map(flow_limits.key, rows.tolist()), limits.tolist(), strict=True))
    if ramps:
        return period.with_held(raised, Held.RAMPS)
    traded = _any_is_traded(flow_limits, span, rows, flow_limits.limits(rows) + excess - room)
    return period.with_held(raised, Held.TRADED if traded else Held.INCURABLE)


def _any_is_traded(flow_limits: FlowLimits, span: Box, rows: Array, reached: Array) -> bool:
    """Whether a row's left side would fall below `reached` if no other flow had a limit."""
    program = Program(Clock())
    block = DispatchBlock.within(program, flow_limits, span)
    for costs, least in zip(flow_limits.coefficients(rows[:_MOST_TRIED]), reached, strict=False):
        program.set_costs(block.columns, costs)
        program.solve_feasible()
        if program.objective < least - 100 * TOLERANCE:
            return True
    return False


def _room_for_distant_units(flow_limits: FlowLimits, rows: Array, cutoff: float) -> Array:
    period = flow_limits.period
    most = cutoff * abs(flow_limits.ratings(rows))
    unfelt = abs(flow_limits.shares(rows)) < _UNFELT
    rows, places = np.unique(
        np.where(unfelt, rows % flow_limits.rows_per_case, rows), return_inverse=True
    )
    ranges = period.without_ramps.width
    effects = abs(flow_limits.against_typical_bus(rows))
    room = (effects * (effects < cutoff) * (effects > 1e-9)) @ ranges
    return np.minimum(room[places], most)
