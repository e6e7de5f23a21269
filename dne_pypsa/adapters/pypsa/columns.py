"""The table of columns for a network's dispatched components and its renewable units."""

import numpy as np

from dne_pypsa.adapters.pypsa.carriers import carriers_of
from dne_pypsa.adapters.pypsa.roles import Roles
from dne_pypsa.adapters.pypsa.tables import Table
from dne_pypsa.adapters.pypsa.units import Units, ports
from dne_pypsa.model import Array, Box, Columns, Grid, Kind, Setter, renewable_range

_KINDS = {
    "Generator": Kind.GENERATOR,
    "Link": Kind.LINK,
    "StorageUnit": Kind.STORAGE,
    "Store": Kind.STORAGE,
}


def read_columns(roles: Roles, parts: list[Units], capacity: Array, grid: Grid) -> Columns:
    """In the order of the tables. `parts` has the ranges of those that are dispatched."""
    each_table = [_of_units(part, roles, grid) for part in parts]
    return Columns.concatenate([*each_table, _of_farms(roles.farms, capacity)])


def keeps_its_angle(generators: Table, grid: Grid) -> Array:
    """By generator, whether it is an external grid whose power the flows decide."""
    has_angle = np.isfinite(generators.column("held_angle"))
    return has_angle & np.isin(generators.bus(), grid.external_buses)


def _of_units(part: Units, roles: Roles, grid: Grid) -> Columns:
    table = part.table
    kinds = np.full(len(table), _KINDS[table.kind])
    if table.kind == "Generator":
        kinds[keeps_its_angle(table, grid)] = Kind.EXTERNAL_GRID
    buses, _ = ports(table)[0]
    whole = Box(part.minimum.min(0), part.maximum.max(0))
    set_by = np.full(len(table), Setter.OPERATOR)
    return Columns(tuple(roles.labels(table)), kinds, buses, whole, set_by, carriers_of(table))


def _of_farms(table: Table, capacity: Array) -> Columns:
    kinds = np.full(len(table), Kind.RENEWABLE)
    set_by = np.full(len(table), Setter.WEATHER)
    whole = renewable_range(capacity)
    return Columns(tuple(table.names), kinds, table.bus(), whole, set_by, carriers_of(table))
