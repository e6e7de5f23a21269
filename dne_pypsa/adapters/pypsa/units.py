"""PyPSA's generators, links and storage as columns that a dispatch can steer."""

from dataclasses import dataclass, replace

import numpy as np

from dne_pypsa.adapters.pypsa.commitment import (
    as_measured,
    given_output,
    most_before_a_stop,
    ramp_limits,
    read_commitment,
    switching_costs,
)
from dne_pypsa.adapters.pypsa.costs import read_costs, read_storage_costs
from dne_pypsa.adapters.pypsa.schedules import set_power
from dne_pypsa.adapters.pypsa.sizes import plenty, scaled
from dne_pypsa.adapters.pypsa.solution import POWER, same
from dne_pypsa.adapters.pypsa.storage import Reservoirs
from dne_pypsa.adapters.pypsa.tables import Table
from dne_pypsa.errors import listing
from dne_pypsa.model import Array, Box, Costs

Port = tuple[Array, Array]  # each component's bus, and by snapshot the MW into it per MW


@dataclass(frozen=True, eq=False)
class Units:
    """Arrays are snapshots by the table's components."""

    table: Table
    minimum: Array
    maximum: Array
    ramp_up: Array
    ramp_down: Array
    ramp_rate: Array  # the slower direction's limit per snapshot, start-ups aside
    previous: Array
    costs: Costs
    starts: Array  # whether the plan starts it, and it has a ramp limit


def port_numbers(links: Table) -> list[str]:
    numbers = (name.removeprefix("bus") for name in links.static if str(name).startswith("bus"))
    return ["0", *(number for number in numbers if number.isdigit() and number != "0")]


def ports(table: Table) -> list[Port]:
    shape = len(table.reader.steps), len(table)
    if table.kind != "Link":
        sign = table.finite("sign")
        table.refuse(sign == 0, "sign", sign, "must not be zero")
        return [(table.bus(), sign)]
    found = [(table.bus("bus0"), np.broadcast_to(-1.0, shape))]
    for number in port_numbers(table)[1:]:
        attribute = f"bus{number}"
        suffix = "" if number == "1" else number
        used = (table.static[attribute].fillna("") != "").to_numpy() | (number == "1")
        connected = table.only(used)
        delay = np.nan_to_num(connected.column(f"delay{suffix}"))
        connected.refuse(delay != 0, f"delay{suffix}", delay, "must be 0: periods stand alone")
        buses = found[0][0].copy()
        weights = np.zeros(shape)
        buses[used] = connected.bus(attribute)
        weights[:, used] = connected.finite(f"efficiency{suffix}")
        found.append((buses, weights))
    for attribute, curves in getattr(table.component, "piecewise", {}).items():
        if attribute.startswith("efficiency") and not curves.empty:
            curved = table.names.isin(curves.columns.get_level_values(0))
            table.refuse(curved, attribute, np.array("piecewise"), "must be a plain number")
    return found


def _power_range(table: Table, nominal: Array) -> tuple[Array, Array]:
    low = table.finite("p_min_pu")
    high = table.finite("p_max_pu")
    table.refuse((low > high + 1e-9) & (nominal > 0), "p_min_pu", low, "must not exceed p_max_pu")
    cause = "must not be positive, since p_nom is inf"
    table.refuse((low > 0) & np.isinf(nominal), "p_min_pu", low, cause)
    return scaled(table, np.minimum(low, high), nominal), scaled(table, high, nominal)


def _at_set_points(table: Table, set_point: Array, span: Box, binds: Array) -> Box:
    fixed = ~np.isnan(set_point) & binds
    outside = fixed & ((set_point < span.lower - 1e-5) | (set_point > span.upper + 1e-5))
    table.refuse(outside, "p_set", set_point, "must lie within the unit's output limits")
    return Box(np.where(fixed, set_point, span.lower), np.where(fixed, set_point, span.upper))


def read_machines(table: Table, binds: Array, unlimited: Array) -> Units:
    """Generators or links. Set points hold where they `bind`; some may be `unlimited` both ways."""
    nominal = table.capacity("p_nom", unlimited=True)
    cause = "must be finite for a committable unit"
    table.refuse(np.isinf(nominal) & table.flag("committable"), "p_nom", nominal, cause)
    on = as_measured(table, read_commitment(table, nominal))
    minimum, maximum = _power_range(table, np.where(on.running > 0, on.module, 0) * on.running)
    if unlimited.any():
        nominal = np.where(unlimited, np.inf, nominal)
        minimum = np.where(unlimited, -plenty(table.reader), minimum)
        maximum = np.where(unlimited, plenty(table.reader), maximum)
    up, down, rate = ramp_limits(table, on, nominal)
    # No correction gets round a start-up ramp, or makes a stop that lies ahead impossible.
    switching = np.minimum(np.where(on.before == 0, up, np.inf), most_before_a_stop(table, nominal))
    span = Box(minimum, switching.clip(minimum, maximum))
    span = _at_set_points(table, set_power(table), span, binds & ~unlimited)
    previous = table.solved(POWER[table.kind], lag=1)
    previous = np.where((table.reader.steps == 0)[:, None], table.column("p_init"), previous)
    # The plan has left room for its stops, but a measured output may not have.
    must_stop = (on.stopped > 0) & ~np.isnan(given_output(table))
    must_stop[1:] = False
    costs = read_costs(table, on.running)
    switches = switching_costs(table, on) / table.reader.time.weights[table.reader.steps, None]
    return Units(
        table,
        minimum=span.lower,
        maximum=span.upper,
        ramp_up=np.where((on.running > 0) & (on.before != 0), up, np.inf),
        ramp_down=np.where((on.running > 0) & (on.before != 0) | must_stop, down, np.inf),
        ramp_rate=rate,
        starts=(on.before == 0) & (on.running > 0) & np.isfinite(np.minimum(rate, up)),
        previous=np.where(on.before == 0, 0.0, previous),
        costs=replace(costs, constant=costs.constant + switches),
    )


def read_storage(table: Table, binds: Array) -> tuple[Units, dict[str, Array]]:
    """Storage units or stores: their columns, and the fields of `Storage` with `charge`."""
    energy = Reservoirs(table)
    span = _at_set_points(table, set_power(table), _storage_range(energy, binds), binds)
    costs, prices = read_storage_costs(table)
    # With power in one direction only, a price on discharge is a plain price or none.
    price = prices["discharge_cost"] * (span.upper > 0)
    two_way = span.lower < 0
    cause = "must not be negative for corrective storage that can charge"
    table.refuse(two_way & (price < 0), "marginal_cost", price, cause)
    costs = replace(costs, linear=costs.linear + price * ~two_way)
    target = energy.target
    outside = (target < energy.least - 1e-9) | (target > energy.most + 1e-9)
    table.refuse(outside, f"{energy.names.level}_set", target, "must fit the storage")
    free = np.full(energy.shape, np.inf)
    unknown = np.full(energy.shape, np.nan)
    return Units(
        table,
        span.lower,
        span.upper,
        free,
        free,
        free,
        unknown,
        costs,
        np.zeros(energy.shape, bool),
    ), {
        "charging": energy.charging,
        "discharging": energy.discharging,
        "retention": energy.retention,
        "kept": energy.kept,
        "inflow": energy.inflow,
        "least": np.where(np.isnan(target), energy.least, target),
        "most": np.where(np.isnan(target), energy.most, target),
        "size": np.broadcast_to(energy.size, energy.shape),
        "spills": np.full(energy.shape, not energy.is_store),
        "charge": _fitting_levels(energy),
        "open_start": energy.is_first & energy.cycle.is_open,
        **prices,
        "discharge_cost": price * two_way,
        **energy.goals(),
    }


def _storage_range(energy: Reservoirs, binds: Array) -> Box:
    table = energy.table
    if energy.is_store:
        swing = 2 * np.maximum(energy.size, -energy.least.min(0)) / energy.hours
        if energy.unlimited.any():
            swing = np.where(energy.unlimited, plenty(table.reader), swing)
        return Box(-swing, swing)
    minimum, maximum = _power_range(table, table.capacity("p_nom", unlimited=True))
    minimum = minimum * (table.series("efficiency_store") > 0)
    maximum = maximum * (table.series("efficiency_dispatch") > 0)
    # It does not charge and discharge at once, so a set point for one way rules out the other.
    gives = np.where(binds, table.series("p_dispatch_set"), np.nan)
    takes = np.where(binds, table.series("p_store_set"), np.nan)
    lower = np.select([gives > 0, ~np.isnan(takes)], [gives, -takes], minimum)
    upper = np.select([takes > 0, ~np.isnan(gives)], [-takes, gives], maximum)
    return Box(lower.clip(minimum, maximum), upper.clip(minimum, maximum))


def _fitting_levels(energy: Reservoirs) -> Array:
    """A given level must fit. A solved one may not, if the storage was made smaller since."""
    table = energy.table
    levels = energy.levels_before()
    fitting = levels if energy.is_store else levels.clip(0, energy.size)
    broken = ~same(levels, fitting) | ~np.isfinite(levels)
    given = (levels == table.column(energy.names.initial)) | ~np.isfinite(levels)
    table.refuse(broken & given, energy.names.initial, levels, "must fit the storage")
    if (broken & ~given)[0].any():
        table.reader.assume(
            f"{table.kind} {listing(table.names[(broken & ~given)[0]])}: the solved level does not "
            "fit the storage as it is now, so it starts from the nearest that does."
        )
    return fitting
