"""Base points for the units that can correct over their whole range.

Such a unit has the same window from any base point, so a program that chooses limits does not care
where it stands. It gets the base point that is cheapest for the forecast.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.solver import Stopped
from dne_pypsa.model import Box, Plan


def with_free_units_settled(work: Workspace, plan: Plan) -> Plan | None:
    """As secure as `plan`. None if there is nothing to settle."""
    period = work.period
    units = period.units
    is_free = (units.corrective >= units.range.width) & (units.base_range.width > 0)
    # A look-ahead has its own base points, and a user's rows may tie them to the limits.
    if not is_free.any() or period.aim.planned is not None or len(work.user_rows.limits):
        return None
    if period.ratings.outage_burden > 1:  # one more dispatch would take time that the limits need
        return None
    lower = np.where(is_free, units.base_range.lower, plan.base_points)
    upper = np.where(is_free, units.base_range.upper, plan.base_points)
    costs = period.favouring_farms()
    economic = Economic(work.flow_limits, work.runner.clock, Box(lower, upper), costs)
    let_through = period.farms.capped(plan.box, period.farms.forecast)
    operation = None
    # This only breaks a tie, so a solver that fails here has cost nothing.
    with suppress(Stopped):
        operation = economic.serving(let_through)
        operation = operation or economic.cheapest(period.farms.up_to(let_through))
    if operation is None:
        return None
    base_points = period.columns.of_units(operation.output)
    scheduled = period.columns.of_farms(operation.output)
    return replace(plan, base_points=base_points, scheduled=scheduled)
