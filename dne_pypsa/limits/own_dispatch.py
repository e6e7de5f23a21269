"""A user's own dispatch as a period's base points."""

from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import Clock, ConvexCost, Program
from dne_pypsa.model import LEAVING, Array, Box, Costs, Kind, Period

# Times the dearest fuel, for a MW away from what was asked. Units count before the farms'
# schedule, and that before fuel.
_UNIT_WEIGHT, _FARM_WEIGHT = 1e4, 10.0
_BALANCED = 1e-3  # MW; a dispatch that is off by more has other loads in mind, or losses
_LEAST_PREMIUM = 10.0  # times a tie-break, so that even units of one price do not trade places
_UNMOVED = 1e-4  # MW; a solver's rounding on a large grid
_MOST_ROUNDS = 20  # each doubles the premium, so this only ends an endless loop


def pin(flow_limits: FlowLimits, clock: Clock, user: UserRows) -> Period | None:
    """The period with its base points pinned to the nearest secure ones, if there are any."""
    period = flow_limits.period
    wanted = period.aim.wanted
    assert wanted is not None
    point = _nearest(flow_limits, clock, user, wanted) if period.units.can_ramp else None
    if point is None:
        return None
    base_points = period.columns.of_units(point)
    values, costs = _steering(flow_limits, clock, point)
    aim = replace(period.aim, values=values, costs=costs, wanted=None, unguided=period)
    pinned = replace(period, units=period.units.with_ramps(base_points, base_points), aim=aim)
    # A method may share out what the base points leave to the farms, unless the user has done
    # so. On a congested grid they can leave so little choice that the solver finds none.
    is_open = np.isnan(period.columns.of_farms(wanted)[period.farms.setters.plants]).all()
    if is_open and _has_base_case(flow_limits.of(pinned), clock):
        return pinned
    farms = replace(period.farms, pinned_schedule=period.columns.of_farms(point))
    return replace(pinned, farms=farms)


def _has_base_case(flow_limits: FlowLimits, clock: Clock) -> bool:
    period = flow_limits.period
    economic = Economic(flow_limits, clock, period.units.ramped, period.favouring_farms())
    return economic.cheapest(period.farms.schedules) is not None


def _nearest(flow_limits: FlowLimits, clock: Clock, user: UserRows, wanted: Array) -> Array | None:
    """By column. Those that were left open get their cheapest output."""
    period = flow_limits.period
    program = Program(clock)
    span = period.base_case
    block = DispatchBlock.within(program, flow_limits, span)
    user.add_to(program, block.columns)
    cost = ConvexCost.of(program, period.favouring_farms(), block.columns, span)
    # Where the dispatch does not add up, the units make up for that, and not the farms.
    is_given = period.columns.join(True, period.farms.setters.plants)
    whole = np.where(is_given, wanted, span.lower)
    unbalanced = (abs(period.wiring.balance @ whole - period.island_demand) > _BALANCED).any()
    farm_weight = 1.01 * _UNIT_WEIGHT if unbalanced else _FARM_WEIGHT
    weights = period.columns.join(_UNIT_WEIGHT, farm_weight)
    given = is_given & ~np.isnan(wanted)
    prices = np.tile(weights[given] * period.dearest_fuel, (2, 1))
    above, below = program.add_columns(0.0, np.inf, prices)
    terms = [(block.columns[given], 1), (above, -1), (below, 1)]
    program.add_sums(terms, wanted[given], wanted[given])
    return span.clip(block.output) if block.solve(cost) else None


def _steering(flow_limits: FlowLimits, clock: Clock, point: Array) -> tuple[Costs, Costs]:
    """The values and the costs under which units leave their base points only for an error.

    A corrective dispatch is the cheapest within reach. It would undo a dispatch that has reasons
    which we do not know, and would drain every storage.
    """
    period = flow_limits.period
    columns = period.columns
    base_points = columns.of_units(point)
    scheduled = columns.of_farms(point)
    windows = period.units.windows(base_points)
    farms = Box(scheduled, scheduled)
    is_storage = columns.kinds == Kind.STORAGE
    values = costs = period.aim.costs
    if is_storage.any():
        # Stored energy is worth what the other units would charge at its bus.
        still = columns.of_units(is_storage)
        lower, upper = (np.where(still, base_points, end) for end in (windows.lower, windows.upper))
        others = Economic(flow_limits, clock, Box(lower, upper))
        if others.cheapest(farms):
            values = costs.with_linear((others.prices() - costs.slope(point)) * is_storage)
        costs = values.kept_near(point, LEAVING * period.price_level * is_storage)
    # The least premium on raising a unit at which no exchange between units pays.
    premium = _LEAST_PREMIUM * period.tie_break_price
    for _ in range(_MOST_ROUNDS):
        steered = costs.with_kink(point, premium * columns.is_unit)
        best = Economic(flow_limits, clock, windows, steered).serving(scheduled)
        raised = 0.0 if best is None else (best.output - point).clip(0).sum()
        if best is None or raised <= _UNMOVED:
            break
        gain = float(steered.of(point) - steered.of(best.output))
        premium = 2 * (premium + max(gain, 0.0) / raised)
    return values, steered
