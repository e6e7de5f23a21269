"""Which of a network's assets get limits, which are dispatched, and which keep a schedule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.solution import POWER, nominal_attribute
from dne_pypsa.adapters.pypsa.tables import Reader, Table, labels
from dne_pypsa.adapters.register import Undispatched
from dne_pypsa.errors import listing, suggestion
from dne_pypsa.model import Array

STEERABLE = tuple(POWER)
_SET_POINTS = ("p_set", "p_dispatch_set", "p_store_set")
_NO_SIZE = 1e-6  # MW or MWh; an interior-point solver leaves less than this of what it rejects


def steerable_labels(reader: Reader) -> dict[str, pd.Series]:
    """By kind and name, what results call each asset."""
    tables = [reader.table(kind) for kind in STEERABLE]
    names = np.array(labels(tables), object)
    parts = np.split(names, np.cumsum([len(table) for table in tables])[:-1])
    return {
        table.kind: pd.Series(part, table.names, dtype=object)
        for table, part in zip(tables, parts, strict=True)
    }


@dataclass(frozen=True, eq=False)
class Roles:
    farms: Table
    dispatched: list[Table]  # the generators come first, even if there are none
    scheduled: list[Table]
    frozen: tuple[str, ...]  # of the scheduled, those that `flexible` would free
    _labels: dict[str, pd.Series]
    _freed: dict[str, pd.Index]  # by kind, those whose set points are only a schedule

    def labels(self, table: Table) -> list[str]:
        return list(self._labels[table.kind][table.names])

    def keeps_set_points(self, table: Table) -> Array:
        return ~table.names.isin(self._freed[table.kind])


def without(table: Table, named: Undispatched) -> Table:
    """Without the envelopes and what is uncontrolled."""
    names = named.names_of(table.kind)
    return table.only(~table.names.isin(names)) if names else table


def assign_roles(
    reader: Reader,
    farm_names: Sequence[str],
    corrective: Mapping[str, float],
    flexible: bool,
    named: Undispatched,
) -> Roles:
    names = steerable_labels(reader)
    farms = _find_farms(reader.table("Generator"), farm_names, named)
    generators = without(reader.table("Generator"), named)
    _check_corrective(reader, corrective, names, farm_names)
    dispatched = [generators.only(~generators.names.isin(farms.names))]
    scheduled = []
    frozen = []
    freed = {"Generator": generators.names[generators.flag("controllable")]}
    for kind in STEERABLE[1:]:
        table = without(reader.table(kind), named)
        own = names[kind][table.names]
        given = own.map(corrective).to_numpy(float)
        ranges = np.where(np.isnan(given), table.column("corrective_mw"), given)
        unranged = np.isnan(ranges) & has_size(table)
        chosen = (ranges > 0) | (unranged & flexible)
        # pandapower's p_mw is an operating point, which its own optimisation does not keep either.
        free = (ranges > 0) | table.flag("controllable") | reader.is_converted
        freed[table.kind] = table.names[free]
        is_set = np.any([~np.isnan(table.series(each)) for each in _SET_POINTS], axis=0)
        frozen += list(own[unranged & ~chosen & (free | ~is_set.all(0))])
        if not reader.is_converted:
            _report_set_points(table, chosen & is_set.any(0), free)
        dispatched += [table.only(chosen)] if chosen.any() else []
        scheduled += [table.only(~chosen)] if not chosen.all() else []
    return Roles(farms, dispatched, scheduled, tuple(frozen), names, freed)


def has_size(table: Table) -> Array:
    """A link or storage with none can neither help nor be missed."""
    attribute = nominal_attribute(table.kind)
    sizes = table.column(attribute).copy()
    extendable = table.flag(f"{attribute}_extendable")
    sizes[extendable] = table.only(extendable).capacity(attribute, unlimited=True)
    return sizes > _NO_SIZE


def _report_set_points(table: Table, is_set: Array, free: Array) -> None:
    if (is_set & free).any():
        table.reader.assumptions.append(
            f"{table.kind} {listing(table.names[is_set & free])}: it has a corrective range or is "
            "controllable, so its set points (p_set) are not kept."
        )
    if (is_set & ~free).any():
        table.reader.assume(
            f"{table.kind} {listing(table.names[is_set & ~free])}: as in optimize, it keeps its "
            "set points (p_set) although flexible is on. To free it, give it a corrective range or "
            "the column controllable."
        )


def _find_farms(generators: Table, names: Sequence[str], named: Undispatched) -> Table:
    everyone = generators.component.static.index
    network = generators.reader.network
    for name in names:
        if name in named.names_of("Generator"):
            generators.reader.faults.add(
                f"'{name}' is in a zone of uncontrolled, so it can have no column and no limits of "
                "its own. The zone's total has a column.",
                "in zones",
            )
        elif name in named.envelopes:
            generators.reader.faults.add(
                f"'{name}' has an envelope, so it asks for the network's set point. Take its "
                "column out of the history or ensemble.",
                "with envelopes",
            )
        elif name not in everyone:
            hint = suggestion(name, everyone) or " If it is a zone, name it in uncontrolled."
            if any(name in network.c[kind].static.index for kind in ("Load", *STEERABLE[2:])):
                hint = " A load or storage needs envelopes for limits, or uncontrolled to err."
            generators.reader.faults.add(
                f"Renewable unit '{name}' is not a generator.{hint}", "not generators"
            )
        elif name not in generators.names:
            generators.reader.faults.add(
                f"Generator '{name}' is not active (out of service), so it can have no limits. "
                "Activate it or take its column out."
            )
    return generators.only([name for name in names if name in generators.names])


def _check_corrective(
    reader: Reader,
    corrective: Mapping[str, float],
    names: dict[str, pd.Series],
    farms: Sequence[str],
) -> None:
    known = {name for kind in names.values() for name in kind}
    for name in corrective:
        if name in farms:
            reader.faults.add(f"corrective: '{name}' is a renewable unit.")
        elif name not in known:
            hint = suggestion(name, known)
            reader.faults.add(
                f"corrective: '{name}' is no active generator, link or storage.{hint}"
            )
