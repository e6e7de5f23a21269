"""Finite stand-ins for capacities that have no limit."""

import numpy as np

from dne_pypsa.adapters.pypsa.tables import Reader, Table
from dne_pypsa.errors import listing
from dne_pypsa.model import Array, Grid

_LOSSES = 10.0  # room for a chain of links that delivers a tenth of what it takes
_LARGEST = 1e5  # MW; a larger capacity is a user's own stand-in, and no plant


def plenty(reader: Reader) -> float:
    """More MW than the network could ask of any one asset, at any of its snapshots."""
    whole = reader.whole().lenient()
    total = np.nansum(abs(whole.table("Load").series("p_set")).max(0))
    for kind in "Generator", "Link", "StorageUnit":
        sizes = whole.table(kind).capacity("p_nom", unlimited=True)
        total += sizes[sizes <= _LARGEST].sum()
    return float(_LOSSES * max(total, 1.0))


def scaled(table: Table, share: Array, size: Array, hours: float = 1.0) -> Array:
    """`share * size`. Any share of an infinite size is plenty for so many `hours`, but for none."""
    unlimited = np.isinf(size) | np.isinf(share)
    if not unlimited.any():
        return share * size
    finite = np.where(unlimited, 0.0, share) * np.where(unlimited, 0.0, size)
    stand_in = np.sign(share) * np.sign(size) * plenty(table.reader) * hours
    return np.where(unlimited, stand_in, finite)


def grids_above(generators: Table, grid: Grid) -> Array:
    """Which generators stand for an external grid, as in a network that is made for power flows.

    Such a slack has no capacity, and nothing else in its island could balance the load.
    """
    reader = generators.reader
    sizes = generators.column("p_nom")
    extendable = generators.flag("p_nom_extendable")
    empty = (generators.static["control"] == "Slack").to_numpy() & (sizes == 0) & ~extendable
    if reader.faults or reader.solution.optimised or reader.is_converted or not empty.any():
        return np.zeros(len(generators), bool)
    islands = grid.island[generators.bus()]
    movable = ((sizes > 0) | extendable) & np.isnan(generators.series("p_set")).any(0)
    links = reader.table("Link")
    links = links.only(np.isnan(links.series("p_set")).any(0))
    served = np.r_[islands[movable], grid.island[links.bus("bus0")], grid.island[links.bus("bus1")]]
    alone = empty & ~np.isin(islands, served)
    if alone.any():
        reader.assume(
            f"Generator {listing(generators.names[alone])}: it is the slack and has no p_nom, so "
            "as in a power flow it gives and takes without limit. To limit it, set p_nom and "
            "p_min_pu."
        )
    if (empty & ~alone).any():
        reader.assumptions.append(
            f"Generator {listing(generators.names[empty & ~alone])}: it is the slack, but its "
            "p_nom is 0, so as in optimize it gives nothing."
        )
    return alone
