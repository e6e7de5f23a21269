"""The figures of a period that was operated: its energies, its costs and its emissions."""

from typing import Any

import numpy as np

from dne_pypsa.history.scenarios import curtailment_prices
from dne_pypsa.model import CO2, Array, Box, Operation, Period, Plan, System
from dne_pypsa.options import Options
from dne_pypsa.results.fields import INSIDE


def outcome_of(
    period: Period,
    plan: Plan | None,
    operation: Operation,
    available: Array,
    keeping: float,
    options: Options,
) -> dict[str, Any]:
    """`keeping` is what storage pays per hour to hold and to spill energy."""
    farms = period.farms
    setters = farms.setters
    offered = np.where(setters.envelopes, available.clip(0), available) * ~setters.uncontrolled
    cut = (available - period.columns.of_farms(operation.output)) * period.hours
    spilled = np.where(setters.plants, cut, cut.clip(0))
    unserved = operation.unserved.clip(0).sum() * period.hours
    cost = (float(period.fuel.of(operation.output)) + keeping) * period.weight
    lost = curtailment_prices(options, period) @ spilled + options.unserved_price * unserved
    ramps = Box(period.units.ramp_floor, period.units.ramp_ceiling)
    groups = farms.groups
    covered = guaranteed = False
    if plan:
        capped = farms.capped(plan.box, available)
        covered = bool(plan.box.contains(groups.with_totals(available), INSIDE))
        guaranteed = bool(plan.box.contains(groups.with_totals(capped), INSIDE))
    denied = {"denied_import_mwh": (spilled - cut).sum()} if setters.envelopes.any() else {}
    return {
        "covered": covered,
        "guaranteed": guaranteed,
        "available_mwh": offered.sum() * period.hours,
        "curtailed_mwh": spilled.sum(),
        "unserved_mwh": unserved,
        "surplus_mwh": (0.0 - operation.unserved).clip(0).sum() * period.hours,
        "cost": cost,
        "total_cost": cost + lost * period.weight / period.hours,
        "hours": period.hours,
        "outran_ramp": not ramps.contains(period.columns.of_units(operation.output), 10 * INSIDE),
        **denied,
    }


def use_of_caps(system: System, period: Period, output: Array, drawn: Array) -> dict[str, float]:
    """The figures that a network with emissions or caps adds. See `cap_figure`."""
    if not system.caps:
        return {}
    used = [cap.used(period.step, period.hours, output, drawn) for cap in system.caps]
    figures = {cap_figure(at): each for at, each in enumerate(used)}
    quantities = [cap.quantity for cap in system.caps]
    figures["emissions_t"] = used[quantities.index(CO2) if CO2 in quantities else 0]
    if system.has_priced_caps:
        prices = [cap.price[period.step] for cap in system.caps]
        figures["cap_cost"] = np.dot(prices, used) * period.weight / period.hours
    return figures


def cap_figure(position: int) -> str:
    """The name under which a stretch keeps the use of one cap, until the study adds it up."""
    return f"cap {position}"
