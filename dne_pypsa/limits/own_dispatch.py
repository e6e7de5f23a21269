"""A user's own dispatch as a period's base points."""

from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import Clock, ConvexCost, Program
from dne_pypsa.model import LEAVING, Array, Box, Costs, Period

# Times the dearest fuel, for a MW away from what was asked. Units count before the farms'
# schedule, and that before fuel.
_UNIT_WEIGHT, _FARM_WEIGHT = 1e4, 10.0
_BALANCED = 1e-3  # MW; a dispatch that is off by more has other loads in mind, or losses
_LEAST_PREMIUM = 10.0  # times a tie-break, so that even units of one price do not trade places
_UNMOVED = 1e-4  # MW; a solver's rounding on a large grid
_MOST_ROUNDS = 20  # each doubles the premium, so this only ends an endless loop


def pinned(flow_limits: FlowLimits, clock: Clock, user: UserRows) -> Period | None:
    """The period with its base points held at the nearest secure ones, if there are any."""
    period = flow_limits.period
    assert period.wanted
    if not period.can_ramp or (point := _nearest(flow_limits, clock, user)) is None:
        return None
    count = len(period.units)
    values, costs = _steering(flow_limits, clock, point)
    held = replace(
        period,
        ramp_floor=point[:count],
        ramp_ceiling=point[:count],
        values=values,
        costs=costs,
        wanted=None,
        unguided=period,
    )
    # A method may share out what the base points leave to the farms, unless the user has done
    # so. On a congested grid they can leave so little choice that the solver finds none.
    is_open = np.isnan(period.wanted.output[count:]).all()
    if is_open and _has_base_case(flow_limits.of(held), clock):
        return held
    return replace(held, own_schedule=point[count:])


def _has_base_case(flow_limits: FlowLimits, clock: Clock) -> bool:
    period = flow_limits.period
    economic = Economic(flow_limits, clock, period.ramped, period.favouring_farms())
    return economic.cheapest(period.schedules) is not None


def _nearest(flow_limits: FlowLimits, clock: Clock, user: UserRows) -> Array | None:
    """By column. Those that were left open get their cheapest output."""
    period, program = flow_limits.period, Program(clock)
    assert period.wanted
    wanted, span = period.wanted.output, period.base_case
    block = DispatchBlock.within(program, flow_limits, span)
    user.add_to(program, block.columns)
    cost = ConvexCost.of(program, period.favouring_farms(), block.columns, span)
    # Where the dispatch does not add up, the units make up for that, and not the farms.
    unbalanced = (abs(period.balance @ wanted - period.island_demand) > _BALANCED).any()
    farm_weight = 1.01 * _UNIT_WEIGHT if unbalanced else _FARM_WEIGHT
    weights = np.r_[
        np.full(len(period.units), _UNIT_WEIGHT), np.full(len(period.farms), farm_weight)
    ]
    given = ~np.isnan(wanted)
    prices = np.tile(weights[given] * period.dearest_fuel, (2, 1))
    above, below = program.add_columns(0.0, np.inf, prices)
    terms = [(block.columns[given], 1), (above, -1), (below, 1)]
    program.add_sums(terms, wanted[given], wanted[given])
    return block.output.clip(span.lower, span.upper) if block.solve(cost) else None


def _steering(flow_limits: FlowLimits, clock: Clock, point: Array) -> tuple[Costs, Costs]:
    """The values and the costs under which units leave their base points only for an error.

    A corrective dispatch is the cheapest within reach. It would undo a dispatch that has reasons
    which we do not know, and would drain every storage.
    """
    period = flow_limits.period
    assert period.wanted
    base_points, scheduled = np.split(point, [len(period.units)])
    windows, farms = period.windows(base_points), Box(scheduled, scheduled)
    is_storage = np.isin(np.arange(len(point)), period.wanted.storage)
    values = costs = period.costs
    if is_storage.any():
        # Stored energy is worth what the other units would charge at its bus.
        still = is_storage[: len(base_points)]
        lower, upper = (np.where(still, base_points, end) for end in (windows.lower, windows.upper))
        others = Economic(flow_limits, clock, Box(lower, upper))
        if others.cheapest(farms):
            values = costs.with_linear((others.prices() - costs.slope(point)) * is_storage)
        costs = values.kept_near(point, LEAVING * period.price_level * is_storage)
    # The least premium on raising a unit at which no exchange between units pays.
    is_unit = np.arange(len(point)) < len(base_points)
    premium = _LEAST_PREMIUM * period.tie_break_price
    for _ in range(_MOST_ROUNDS):
        steered = costs.with_kink(point, premium * is_unit)
        best = Economic(flow_limits, clock, windows, steered).serving(scheduled)
        raised = 0.0 if best is None else (best.output - point).clip(0).sum()
        if best is None or raised <= _UNMOVED:
            break
        gain = float(steered.of(point) - steered.of(best.output))
        premium = 2 * (premium + max(gain, 0.0) / raised)
    return values, steered
