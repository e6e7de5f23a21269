"""A PyPSA network as a `System`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dne_pypsa.adapters.pypsa.attributes import report_unused
from dne_pypsa.adapters.pypsa.caps import read_caps
from dne_pypsa.adapters.pypsa.carriers import read_fixed
from dne_pypsa.adapters.pypsa.columns import keeps_its_angle, read_columns
from dne_pypsa.adapters.pypsa.commitment import read_commitment
from dne_pypsa.adapters.pypsa.costs import join_costs, read_costs
from dne_pypsa.adapters.pypsa.grid import (
    is_resistive,
    read_band,
    read_emergency_ratings,
    read_grid,
    read_places,
    read_ratings,
)
from dne_pypsa.adapters.pypsa.roles import Roles, assign_roles, has_size, without
from dne_pypsa.adapters.pypsa.schedules import Scheduled
from dne_pypsa.adapters.pypsa.sizes import grids_above
from dne_pypsa.adapters.pypsa.storage import LEVELS
from dne_pypsa.adapters.pypsa.tables import Reader, Table
from dne_pypsa.adapters.pypsa.time import unread_dates
from dne_pypsa.adapters.pypsa.undispatched import Others, read_others
from dne_pypsa.adapters.pypsa.units import Units, ports, read_machines, read_storage
from dne_pypsa.adapters.register import Undispatched
from dne_pypsa.errors import counted, listing
from dne_pypsa.model import (
    Array,
    Cap,
    Columns,
    Constraint,
    Grid,
    Groups,
    Inherited,
    Kind,
    LinearLimits,
    State,
    Storage,
    System,
)


def read_system(
    reader: Reader,
    farm_names: Sequence[str],
    corrective: Mapping[str, float],
    flexible: bool,
    named: Undispatched,
) -> System:
    """Raises one `InputError` with every fault, those already in `reader` included."""
    hours = reader.time.hours[reader.steps]
    reader.assumptions += reader.time.assumptions
    for note in unread_dates(reader.network.snapshots):
        reader.assume(note)
    report_unused(reader)
    grid = read_grid(reader)
    rating, phase_shift = read_ratings(reader)
    roles = assign_roles(reader, farm_names, corrective, flexible, named)
    farms = roles.farms
    tables = [*roles.dispatched, roles.farms]
    forecast, capacity = _read_forecast(farms)
    scheduled = [Scheduled(table) for table in roles.scheduled]
    demand = _read_demand(reader, scheduled, named)
    parts, energy = _read_units(roles, grid)
    columns = read_columns(roles, parts, capacity, grid)
    others = read_others(reader, named, grid, columns.names)
    first_other = len(columns)
    columns = Columns.concatenate([columns, others.columns])
    storage, charge = _join_storage(energy, columns, len(hours))
    _report_firm_renewables(roles.dispatched[0])
    port_buses, port_columns, port_weights = _read_ports(tables, others)

    def joined(field: str) -> Array:
        return np.hstack([getattr(part, field) for part in parts])

    costs = join_costs([*(part.costs for part in parts), read_costs(farms), others.costs])
    reach = _corrective(reader, parts, columns.unit_names, corrective, hours)
    _refuse_slow_external_grids(parts[0], grid, columns, reach)
    emergency_rating = read_emergency_ratings(reader)
    reader.faults.raise_any()
    fixed = read_fixed(columns, costs.constant, scheduled)
    caps = read_caps(reader, tables, scheduled)
    added = [(0, 0), (0, len(columns) - first_other)]
    caps = tuple(replace(cap, per_output=np.pad(cap.per_output, added)) for cap in caps)
    first_port = len(port_buses) - len(others.buses)
    _report_schedules(scheduled)
    _report_unsized(reader)
    return System(
        snapshots=reader.snapshots,
        hours=hours,
        weights=reader.time.weights[reader.steps],
        grid=grid,
        columns=columns,
        ports=(port_buses, port_columns),
        port_weights=port_weights,
        demand=demand,
        rating=rating,
        phase_shift=phase_shift,
        minimum=joined("minimum"),
        maximum=joined("maximum"),
        corrective=reach,
        ramp_up=joined("ramp_up"),
        ramp_down=joined("ramp_down"),
        starts=joined("starts"),
        forecast=np.hstack([forecast, others.forecast]),
        costs=replace(costs, constant=fixed.cost.sum(1)),
        fixed=fixed,
        caps=caps,
        storage=_without_cap_prices(storage, caps),
        inherited=_inherited(reader, roles, scheduled),
        previous=State(joined("previous"), charge),
        assumptions=tuple(reader.assumptions),
        outages=np.empty(0, int),
        emergency_rating=emergency_rating,
        interfaces=LinearLimits.of(
            Constraint.INTERFACE, [], (len(grid.branches), len(grid.buses), len(columns)), 0, 0
        ),
        groups=Groups((), np.empty((0, len(columns.farms)), bool), columns.farm_range.lower),
        band=read_band(reader),
        resistive=is_resistive(reader),
        places=read_places(reader),
        frozen=roles.frozen,
        unsolved=bool(reader.unsized),
        members=replace(others.members, ports=first_port + others.members.ports),
    )


def _report_unsized(reader: Reader) -> None:
    if not reader.unsized:
        return
    by_kind: dict[str, list[str]] = {}
    for kind, name in reader.unsized:
        by_kind.setdefault(kind, []).append(name)
    kinds = (f"{kind} {listing(names, 1)}" for kind, names in by_kind.items())
    reader.assume(
        f"No capacity is solved for {counted(len(reader.unsized), 'extendable asset')} "
        f"({'; '.join(kinds)}), so the existing capacity is used. "
        "To study the expanded network, solve it first."
    )


def _report_schedules(scheduled: list[Scheduled]) -> None:
    for each in scheduled:
        table = each.table
        reader = each.table.reader
        idle = each.is_unknown & has_size(table)
        if idle.any():
            reader.assume(
                f"{table.kind} {listing(table.names[idle])}: no p_set and no solved power, so it "
                "stands at 0 MW. Solve the network, set p_set, or pass flexible=True (--flexible)."
            )
        # pandapower keeps no account of stored energy.
        if not reader.is_converted and (impossible := each.is_impossible).any():
            reader.assume(
                f"{table.kind} {listing(table.names[impossible])}: it keeps to its schedule, "
                "although that is beyond what it can hold or carry. Solve the network again, or "
                "pass flexible=True (--flexible)."
            )


def _without_cap_prices(storage: Storage, caps: tuple[Cap, ...]) -> Storage:
    """The price at a store's bus includes that of a cap, which its output pays anyway."""
    priced = sum(np.outer(cap.price, cap.per_charge) for cap in caps)
    return replace(storage, worth=storage.worth - priced)


def _inherited(reader: Reader, roles: Roles, scheduled: list[Scheduled]) -> Inherited:
    found: dict[str, dict[str, Array]] = {name: {} for name in Inherited.__annotations__}

    def keep(field: str, table: Table, values: Array, chosen: ArrayLike = True) -> None:
        columns = zip(roles.labels(table), values.T, strict=True)
        found[field].update(compress(columns, np.broadcast_to(chosen, len(table))))

    for each in [] if reader.is_converted else scheduled:
        keep("output", each.table, each.power, ~each.is_set.all(0))
        if each.table.kind == "Link":
            keep("status", each.table, each.commitment.running, each.table.flag("committable"))
        else:
            keep("initial_charge", each.table, each.levels[0])
            keep("charge", each.table, each.levels[1])
    for table in [*roles.dispatched, roles.farms]:
        if table.flag("committable").any():
            running = read_commitment(table, np.ones(len(table))).running
            keep("status", table, running, table.flag("committable"))
    snapshots = reader.snapshots
    frames = {
        name: pd.DataFrame(by_name, snapshots, dtype=float) for name, by_name in found.items()
    }
    return Inherited(**frames)


def _read_ports(tables: list[Table], others: Others) -> tuple[Array, Array, Array]:
    """The bus and the column of each connection, and by snapshot its weight."""
    found = []
    first = 0
    for table in tables:
        columns = first + np.arange(len(table))
        found += [(buses, columns, weights) for buses, weights in ports(table)]
        first += len(table)
    found.append((others.buses, first + others.owners, others.shares))
    buses, columns, weights = map(np.hstack, zip(*found, strict=True))
    return buses, columns, weights


def _refuse_slow_external_grids(
    generators: Units, grid: Grid, columns: Columns, reach: Array
) -> None:
    table = generators.table
    kinds = columns.of_units(columns.kinds)
    is_generator = (kinds == Kind.GENERATOR) | (kinds == Kind.EXTERNAL_GRID)
    slow = reach[:, is_generator] < generators.maximum - generators.minimum
    slow |= np.isfinite(generators.ramp_up + generators.ramp_down)
    for name in table.names[keeps_its_angle(table, grid) & slow.any(0)]:
        table.reader.faults.add(
            f"The external grid '{name}' keeps its angle, so the flows decide its power, and it "
            "can have no ramp limit or corrective range. Remove that, or make it controllable.",
            "external grids",
        )


def _report_firm_renewables(generators: Table) -> None:
    varying = generators.varying("p_max_pu") & ~generators.varying("p_min_pu")
    if varying.any():
        generators.reader.assumptions.append(
            f"Availability that varies but has no history is taken as certain: "
            f"{listing(generators.names[varying])}."
        )


def _read_forecast(farms: Table) -> tuple[Array, Array]:
    capacity = farms.capacity("p_nom")
    share = farms.finite("p_max_pu")
    outside = (share < -1e-9) | (share > 1 + 1e-9)
    farms.refuse(outside, "p_max_pu", share, "must be between 0 and 1: it is the forecast")
    sign = farms.column("sign")
    farms.refuse(sign != 1, "sign", sign, "must be 1 for a renewable unit")
    on = read_commitment(farms, capacity)
    off = on.running * on.module < capacity - 1e-9
    farms.refuse(off, "status", on.running, "must have all of a renewable unit on")
    is_bound = (~np.isnan(farms.series("p_set")) & ~farms.flag("controllable")).any(0)
    is_bound |= (farms.series("p_min_pu") != 0).any(0)
    is_bound |= np.isfinite(farms.series("ramp_limit_up")).any(0)
    is_bound |= np.isfinite(farms.series("ramp_limit_down")).any(0)
    if is_bound.any():
        farms.reader.assume(
            "A renewable unit follows the weather and can be curtailed to zero, so p_set, "
            f"p_min_pu and ramp limits are not applied to {listing(farms.names[is_bound])}."
        )
    return share.clip(0, 1) * capacity, capacity


def _inject(demand: Array, buses: Array, power: Array) -> None:
    np.subtract.at(demand.T, buses, power.T)


def _read_demand(reader: Reader, scheduled: list[Scheduled], named: Undispatched) -> Array:
    """By bus, net of everything that follows a schedule."""
    demand = np.zeros((len(reader.steps), len(reader.buses)))
    for each in scheduled:
        for bus, weight in ports(each.table):
            _inject(demand, bus, weight * each.power)
    loads = without(reader.table("Load"), named)
    shunts = reader.table("ShuntImpedance")
    _inject(demand, loads.bus(), loads.finite("p_set") * loads.finite("sign"))
    if len(shunts):
        _inject(demand, shunts.bus(), shunt_power(shunts) * shunts.finite("sign"))
    return demand


def shunt_power(shunts: Table) -> Array:
    voltage = shunts.reader.network.c.buses.static["v_nom"].to_numpy(float)[shunts.bus()]
    return shunts.finite("g") * voltage**2


def _read_units(roles: Roles, grid: Grid) -> tuple[list[Units], list[dict[str, Array]]]:
    """For each table, its units; and for each table of storage, the fields of its energy."""
    parts = []
    energy = []
    for table in roles.dispatched:
        binds = roles.keeps_set_points(table)
        if table.kind in LEVELS:
            units, fields = read_storage(table, binds)
            energy.append(fields)
        elif table.kind == "Generator":
            units = read_machines(table, binds, grids_above(table, grid))
        else:
            units = read_machines(table, binds, np.zeros(len(table), bool))
        parts.append(units)
    return parts, energy


def _join_storage(
    energy: list[dict[str, Array]], columns: Columns, snapshots: int
) -> tuple[Storage, Array]:
    """Also gives the charge before each snapshot."""

    def joined(field: str) -> Array:
        return np.hstack([np.empty((snapshots, 0)), *(fields[field] for fields in energy)])

    fields = {name: joined(name) for name in Storage.__annotations__ if name != "units"}
    return Storage(columns.places[columns.storage], **fields), joined("charge")


def _corrective(
    reader: Reader,
    parts: list[Units],
    units: Sequence[str],
    given: Mapping[str, float],
    hours: Array,
) -> Array:
    """Each unit's corrective range, from the first source that has one."""
    for part in parts:
        values = part.table.column("corrective_mw")
        part.table.refuse(values < 0, "corrective_mw", values, "must not be negative")
    ramp = np.hstack([part.ramp_rate for part in parts]) / np.maximum(6 * hours[:, None], 1)
    moves = np.hstack([part.maximum > part.minimum for part in parts])
    sources = {
        "the option corrective": np.array([given.get(name, np.nan) for name in units], float),
        "the column corrective_mw": np.hstack(
            [part.table.column("corrective_mw") for part in parts]
        ),
        "ten minutes of the ramp limit, or one period if that is shorter,": np.where(
            np.isinf(ramp), np.nan, ramp
        ),
        "the whole output range": np.array(np.inf),
    }
    reach = np.full(ramp.shape, np.nan)
    for source, values in sources.items():
        filled = np.isnan(reach) & ~np.isnan(values)
        reach = np.where(filled, values, reach)
        filled = filled & moves
        if filled.any():
            names = listing(np.array(units)[filled.any(0)], most=4)
            reader.assumptions.append(f"The corrective range is {source} for {names}.")
    return reach
