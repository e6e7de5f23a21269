"""PyPSA's generators, links and storage as columns that a dispatch can steer."""

from dataclasses import dataclass, replace

import numpy as np

from dne_pypsa.adapters.pypsa.costs import read_costs
from dne_pypsa.adapters.pypsa.tables import Table
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Costs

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


def ports(table: Table) -> list[Port]:
    shape = len(table.reader.steps), len(table)
    if table.kind != "Link":
        sign = table.finite("sign")
        table.refuse(sign == 0, "sign", sign, "must not be zero")
        return [(table.bus(), sign)]
    found = [(table.bus("bus0"), np.broadcast_to(-1.0, shape))]
    for attribute in table.static.columns:
        number = attribute.removeprefix("bus")
        if not number.isdigit() or number == "0":
            continue
        suffix = "" if number == "1" else number
        used = (table.static[attribute].fillna("") != "").to_numpy() | (number == "1")
        connected = table.only(used)
        delay = np.nan_to_num(connected.column(f"delay{suffix}"))
        connected.refuse(delay != 0, f"delay{suffix}", delay, "must be 0: periods stand alone")
        buses, weights = found[0][0].copy(), np.zeros(shape)
        buses[used], weights[:, used] = (
            connected.bus(attribute),
            connected.finite(f"efficiency{suffix}"),
        )
        found.append((buses, weights))
    for attribute, curves in getattr(table.component, "piecewise", {}).items():
        if attribute.startswith("efficiency") and not curves.empty:
            curved = table.names.isin(curves.columns.get_level_values(0))
            table.refuse(curved, attribute, np.array("piecewise"), "must be a plain number")
    return found


def running(table: Table, lag: int = 0) -> Array:
    """Whether each unit is on. `status` means nothing for a unit that is not committable."""
    table.refuse(
        table.flag("maintainable"),
        "maintainable",
        np.array(True),
        "maintenance is not modelled. Put the outage into p_max_pu",
    )
    committable = table.flag("committable")
    if not committable.any():
        return np.ones((len(table.reader.steps), len(table)), bool)
    status = table.series("status", lag, default=1.0 if table.reader.solved else np.nan)
    if not lag:
        unknown = committable & ~(np.minimum(abs(status), abs(status - 1)) < 1e-4)
        cause = "a committable unit needs 0 or 1. Solve the network or set the status series"
        table.refuse(unknown, "status", status, cause)
    else:
        first = (table.reader.steps == 0)[:, None]
        status = np.where(first, table.column("up_time_before") > 0, status)
    return ~committable | (status > 0.5)


def _power_range(table: Table, nominal: Array) -> tuple[Array, Array]:
    low, high = table.finite("p_min_pu"), table.finite("p_max_pu")
    table.refuse((low > high + 1e-9) & running(table), "p_min_pu", low, "must not exceed p_max_pu")
    return np.minimum(low, high) * nominal, high * nominal


def read_machines(table: Table) -> Units:
    """Generators or links."""
    nominal = np.nan_to_num(table.capacity("p_nom"), posinf=0)
    on, was_on = running(table), running(table, lag=1)
    minimum, maximum = (limit * on for limit in _power_range(table, nominal))
    set_point = table.series("p_set")
    # A link is here because it is corrective, so its p_set is only a schedule.
    fixed = ~np.isnan(set_point) & ~table.flag("controllable") & (table.kind == "Generator")
    outside = fixed & ((set_point < minimum - 1e-5) | (set_point > maximum + 1e-5))
    table.refuse(outside, "p_set", set_point, "must lie within the unit's output limits")
    ramps = []
    for attribute in "ramp_limit_up", "ramp_limit_down":
        share = table.series(attribute)
        table.refuse(share < 0, attribute, share, "must not be negative")
        ramps.append(np.where(np.isfinite(share), np.nan_to_num(share, posinf=0) * nominal, np.inf))
    start_up = np.nan_to_num(table.column("ramp_limit_start_up") * nominal, nan=np.inf)
    previous = table.solved("p" if table.kind == "Generator" else "p0", lag=1)
    first = (table.reader.steps == 0)[:, None]
    return Units(
        table,
        minimum=np.where(fixed, set_point, minimum),
        maximum=np.where(fixed, set_point, maximum),
        ramp_up=np.where(on, np.where(was_on, ramps[0], start_up), np.inf),
        ramp_down=np.where(on, ramps[1], np.inf),
        ramp_rate=np.minimum(*ramps),
        previous=np.where(first, table.column("p_init"), previous),
        costs=read_costs(table, on),
    )


def read_storage(table: Table, hours: Array) -> tuple[Units, dict[str, Array]]:
    """Storage units or stores: their columns, and the fields of `Storage` with `charge`."""
    shape = len(hours), len(table)
    hours, costs = hours[:, None], read_costs(table)
    if table.kind == "Store":
        size = table.capacity("e_nom")
        least, most = table.finite("e_min_pu") * size, table.finite("e_max_pu") * size
        minimum, maximum = -size / hours, size / hours
        charging = discharging = np.ones(shape)
        inflow, level, initial, cyclic = np.zeros(shape), "e", "e_initial", "e_cyclic"
    else:
        nominal = table.capacity("p_nom")
        minimum, maximum = _power_range(table, nominal)
        least, most = np.zeros(shape), table.finite("max_hours") * nominal
        charging, discharging = (table.finite(f"efficiency_{way}") for way in ("store", "dispatch"))
        minimum, maximum = minimum * (charging > 0), maximum * (discharging > 0)
        inflow, level = table.finite("inflow") * hours, "state_of_charge"
        initial, cyclic = "state_of_charge_initial", "cyclic_state_of_charge"
        costs = _on_discharge_only(table, costs)
    # Snapshot -1 is the last one, which is where a cyclic unit comes from.
    solved = table.series(level, lag=1, default=0.0 if table.reader.network.is_solved else np.nan)
    first = (table.reader.steps == 0)[:, None] & ~table.flag(cyclic)
    charge = np.where(first | np.isnan(solved), table.column(initial), solved)
    table.refuse(
        ~((charge >= -1e-5) & (charge <= most + 1e-5)), initial, charge, "must fit the storage"
    )
    free = np.full(shape, np.inf)
    return Units(table, minimum, maximum, free, free, free, np.full(shape, np.nan), costs), {
        "least": least,
        "most": most,
        "charging": np.where(charging > 0, charging, 1.0),
        "discharging": np.where(discharging > 0, discharging, 1.0),
        "retention": (1 - table.finite("standing_loss")) ** hours,
        "inflow": inflow,
        "charge": charge.clip(0),
    }


def _on_discharge_only(table: Table, costs: Costs) -> Costs:
    """PyPSA charges a storage unit's marginal cost on discharge alone: a kink at zero."""
    price = costs.linear[0]
    unsuited = (costs.linear != price) | (price < 0) | (costs.quadratic != 0) | costs.rises.any(1)
    cause = "must be constant, linear and not negative for corrective storage"
    table.refuse(unsuited, "marginal_cost", costs.linear, cause)
    kinks = np.zeros((len(table), 1 if price.any() else 0))
    return replace(costs, linear=0 * costs.linear, kinks=kinks, rises=kinks + price[:, None])
