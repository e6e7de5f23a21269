"""Envelopes, and the loads and generators that nobody controls, as columns."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from dne_pypsa.adapters.pypsa.carriers import carriers_of
from dne_pypsa.adapters.pypsa.costs import read_costs
from dne_pypsa.adapters.pypsa.schedules import Scheduled
from dne_pypsa.adapters.pypsa.tables import Reader, Table
from dne_pypsa.adapters.register import Undispatched, Wants
from dne_pypsa.errors import listing
from dne_pypsa.model import Array, Box, Columns, Costs, Element, Grid, Kind, Members, Setter

UNRATED = "unrated"  # the column that marks a converted generator whose capacity is not known
# Shares that differ by less are a rounded constant. Periods then share one wiring.
_SAME_SHARE = 1e-9
_ROUNDING = 1e-6  # MW


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    kind: Kind
    set_by: Setter
    carrier: str
    range: tuple[float, float]  # one that is not known is infinite, until data tells it
    members: dict[str, Element]
    buses: Array  # by member
    injections: Array  # snapshots by members, as they are forecast
    shares: Array  # the same, of the column's output
    linear: Array  # by snapshot, its costs
    quadratic: Array


@dataclass(frozen=True, eq=False)
class Others:
    """The farms that are no plants. Arrays are by snapshot and then by farm, or by member."""

    columns: Columns
    forecast: Array
    costs: Costs
    members: Members  # whose ports count from 0
    buses: Array
    owners: Array  # by member, its place among the `columns`
    shares: Array


def read_others(reader: Reader, named: Undispatched, grid: Grid, taken: Collection[str]) -> Others:
    """`taken` are the names of the other columns."""
    clipped: list[str] = []
    found = [_envelope(reader, name, *each, clipped) for name, each in named.envelopes.items()]
    found += [_zone(reader, name, members, grid) for name, members in named.zones.items()]
    if clipped:
        reader.assume(
            f"The set point of {listing(clipped)} lies outside what envelopes says it may ever "
            "want, and is cut to that. Export is positive, and import negative."
        )
    for each in found:
        if each.name in taken:
            reader.faults.add(
                f"'{each.name}' is also the name of a generator, link or storage, so results could "
                f"not tell them apart. Call it otherwise, as in uncontrolled={{'other': [...]}}."
            )
    count = len(reader.steps)

    def by_snapshot(parts: list[Array]) -> Array:
        return np.column_stack([np.empty((count, 0)), *parts])

    ends = np.array([each.range for each in found]).reshape(-1, 2)
    members = {label: element for each in found for label, element in each.members.items()}
    none = np.empty((len(found), 0))
    return Others(
        Columns(
            tuple(each.name for each in found),
            np.array([each.kind for each in found], object),
            np.array([each.buses[0] for each in found], int),
            Box(*ends.T),
            np.array([each.set_by for each in found], object),
            tuple(each.carrier for each in found),
        ),
        by_snapshot([each.injections.sum(1) for each in found]),
        Costs(
            np.zeros((count, len(found))),
            by_snapshot([each.linear for each in found]),
            by_snapshot([each.quadratic for each in found]),
            none,
            none,
            np.full(len(found), -np.inf),
        ),
        Members(tuple(members), tuple(members.values()), np.arange(len(members))),
        np.concatenate([np.empty(0, int), *(each.buses for each in found)]),
        np.arange(len(found)).repeat([len(each.buses) for each in found]),
        by_snapshot([each.shares for each in found]),
    )


def _table(reader: Reader, option: str, elements: Collection[Element]) -> Table:
    """They are all of one kind."""
    (kind,) = {each.kind for each in elements}
    table = reader.table(kind)
    names = [each.name for each in elements]
    for name in set(names) - set(table.names):
        reader.faults.add(f"{option}: no slack reaches '{name}'.", "not supplied")
    reader.faults.raise_any()
    table = table.only(names)
    if kind != "Load":
        sign = table.column("sign")
        table.refuse(sign != 1, "sign", sign, f"must be 1 with {option}")
    return table


def _injections(table: Table) -> Array:
    if table.kind == "Load":
        return table.finite("p_set") * table.finite("sign") + 0.0
    if table.kind == "Generator":
        set_point = table.series("p_set")
        available = table.finite("p_max_pu") * table.capacity("p_nom")
        return np.where(np.isnan(set_point), available, set_point)
    return Scheduled(table).power


def _rating(table: Table) -> tuple[float, float]:
    if table.kind != "StorageUnit":
        table.reader.faults.add(
            f"envelopes: the {table.kind} '{table.names[0]}' has no rating in MW. Give it the "
            "least and the most that it may want."
        )
        return 0.0, 0.0
    (nominal,) = table.capacity("p_nom")
    if table.reader.is_converted:  # SimBench bounds p_mw by its profile, which never charges
        return -nominal, nominal
    least, most = (table.finite(each) * nominal for each in ("p_min_pu", "p_max_pu"))
    return min(least.min(), 0.0), max(most.max(), 0.0)


def _envelope(
    reader: Reader, name: str, element: Element, wants: Wants, clipped: list[str]
) -> _Column:
    """What its owner pays or earns is no cost of the grid's."""
    table = _table(reader, "envelopes", [element])
    least, most = wants or _rating(table)
    asked = _injections(table)
    within = asked.clip(least, most)
    clipped += [name] * bool(abs(within - asked).max() > _ROUNDING)
    free = np.zeros(len(asked))
    return _Column(
        name,
        Kind.ENVELOPE,
        Setter.OWNER,
        carriers_of(table)[0],
        (least, most),
        {name: element},
        table.bus(),
        within,
        np.ones(asked.shape),
        free,
        free,
    )


def _zone(reader: Reader, name: str, members: dict[str, Element], grid: Grid) -> _Column:
    table = _table(reader, "uncontrolled", members.values())
    buses = table.bus()
    injections = _injections(table)
    if len(set(grid.island[buses])) > 1:
        reader.faults.add(f"uncontrolled: '{name}' spans several islands. Make it a zone for each.")
    is_mixed = (injections > 0).any(1) & (injections < 0).any(1)
    if is_mixed.any():
        step = is_mixed.argmax()
        gives, takes = (table.names[each(injections[step])] for each in (np.argmax, np.argmin))
        reader.faults.add(
            f"uncontrolled: in '{name}', '{gives}' gives power at {reader.snapshots[step]} while "
            f"'{takes}' takes it, so they cannot err in proportion. Make it two zones."
        )
    free = np.zeros(len(injections))
    sizes = abs(injections).max(0)
    carriers = set(carriers_of(table))
    column = _Column(
        name,
        Kind.LOAD,
        Setter.NOBODY,
        carriers.pop() if len(carriers) == 1 else name,
        (-np.inf, np.inf),
        members,
        buses,
        injections,
        _shares(injections, sizes),
        free,
        free,
    )
    if table.kind == "Load":
        return column
    capacity = table.capacity("p_nom")
    is_rated = (capacity > 0).all() and not table.flag(UNRATED).any()
    shares = _shares(injections, capacity if is_rated else sizes)
    costs = read_costs(table)
    total = injections.sum(1)
    whole = min(total.min(), 0.0), max(total.max(), capacity.sum())
    return replace(
        column,
        kind=Kind.RENEWABLE,
        range=whole if is_rated else column.range,
        shares=shares,
        linear=(costs.linear * shares).sum(1),
        quadratic=(costs.quadratic * shares**2).sum(1),
    )


def _shares(injections: Array, sizes: Array) -> Array:
    """In proportion to the forecasts, and where those are all 0, to the `sizes`."""
    sizes = sizes if sizes.any() else np.ones(len(sizes))
    weights = np.where(injections.any(1, keepdims=True), abs(injections), sizes)
    shares = weights / weights.sum(1, keepdims=True)
    return np.where(abs(shares - shares[0]).max(1, keepdims=True) < _SAME_SHARE, shares[0], shares)
