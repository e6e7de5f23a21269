"""PyPSA's global constraints on primary energy, as prices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.schedules import Scheduled
from dne_pypsa.adapters.pypsa.solution import same
from dne_pypsa.adapters.pypsa.storage import LEVELS
from dne_pypsa.adapters.pypsa.tables import Reader, Table
from dne_pypsa.errors import listing
from dne_pypsa.model import CO2, Array, Cap

_NO_PRICE = 1e-6  # a solver's tolerance on a dual


def read_caps(reader: Reader, columns: list[Table], scheduled: list[Scheduled]) -> tuple[Cap, ...]:
    """`columns` are the dispatched units and then the farms."""
    network = reader.network
    constraints = network.c.global_constraints.static
    carriers = network.c.carriers.static
    caps = []
    unapplied = []
    for name, row in constraints.iterrows():
        rates = _rates(carriers, row)
        if rates is None:
            unapplied.append(name)
            continue
        by_fuel = row["type"] == "primary_energy"
        price = _price(reader, str(name), row, partial(_solved_use, reader, rates, by_fuel))
        quantity = row["carrier_attribute"] if by_fuel else f"MWh of {row['carrier_attribute']}"
        usage = _usage(rates, by_fuel, columns, scheduled)
        caps.append(
            Cap(str(name), quantity, float(row["constant"]), price, *usage, _is_whole(reader))
        )
    if unapplied:
        reader.assume(f"Constraints over the whole horizon are not applied: {listing(unapplied)}.")
    rates = pd.to_numeric(carriers[CO2], errors="coerce").fillna(0)
    if rates.any() and all(cap.quantity != CO2 for cap in caps):
        usage = _usage(rates, True, columns, scheduled)
        caps.append(Cap("", CO2, np.nan, np.zeros(len(reader.steps)), *usage, whole=False))
    return tuple(caps)


def _rates(carriers: pd.DataFrame, constraint: Any) -> pd.Series | None:
    """By carrier, what a MWh counts. None for a constraint of another kind."""
    attribute = constraint["carrier_attribute"]
    if constraint["type"] == "operational_limit":
        return pd.Series({attribute: 1.0})
    if constraint["type"] == "primary_energy" and attribute in carriers:
        return pd.to_numeric(carriers[attribute], errors="coerce").fillna(0)
    return None


def _price(reader: Reader, name: str, constraint: Any, solved_use: Callable[[], float]) -> Array:
    """By snapshot, in the money in which marginal costs are given."""
    dual = np.nan_to_num(float(constraint["mu"]))
    # Older releases of PyPSA stored the dual with the other sign.
    price = {"<=": abs(dual), ">=": -abs(dual)}.get(constraint["sense"], -dual)
    subject = f"GlobalConstraint '{name}'"
    if abs(price) > _NO_PRICE:
        reader.assumptions.append(
            f"{subject} steers the dispatch by its shadow price of {price:,.6g}. The reported "
            "costs leave that price out, and the limit itself is not enforced."
        )
    elif reader.solution.optimised and _has_room(constraint, solved_use()):
        reader.assumptions.append(f"{subject} was not reached in the solve, so it has no price.")
    else:
        remedy = "Solve the network first"
        if reader.solution.optimised:
            remedy = "A solve with integers or scenarios gives none, so set its mu yourself"
        reader.assume(f"{subject} is not applied, since it has no shadow price. {remedy}.")
    weightings = reader.network.snapshot_weightings.iloc[reader.steps]
    objective = weightings["objective"].where(weightings["objective"] > 0, 1.0)
    return price * (abs(price) > _NO_PRICE) * (weightings["generators"] / objective).to_numpy(float)


def _has_room(constraint: Any, used: float) -> bool:
    room = {"<=": 1, ">=": -1}.get(constraint["sense"], 0) * (constraint["constant"] - used)
    return bool(room > 0 and not same(constraint["constant"], used))


def _solved_use(reader: Reader, rates: pd.Series, by_fuel: bool) -> float:
    """What the network's own outputs use over its whole horizon."""
    whole = reader.whole().lenient()
    generators = whole.table("Generator")
    storage = [Scheduled(table) for table in map(whole.table, LEVELS) if len(table)]
    per_output, _, drawn = _usage(rates, by_fuel, [generators], storage)
    generated = np.nansum(per_output * generators.solved("p"), 1)
    return float(reader.network.snapshot_weightings["generators"] @ generated + drawn.sum())


def _is_whole(reader: Reader) -> bool:
    weighting = reader.network.snapshot_weightings["generators"]
    return len(reader.steps) == len(weighting) and np.allclose(weighting, reader.time.hours)


def _usage(
    rates: pd.Series, by_fuel: bool, columns: list[Table], scheduled: list[Scheduled]
) -> tuple[Array, Array, Array]:
    """As in PyPSA, generators count by their output, and storage by what its level loses."""

    def rate_of(table: Table) -> Array:
        carriers = table.static["carrier"]
        if table.kind == "Store":  # PyPSA gives one with none the carrier of its bus
            buses = table.reader.network.c.buses.static
            carriers = carriers.mask(carriers == "", table.static["bus"].map(buses["carrier"]))
        by_carrier = carriers.map(rates).fillna(0).to_numpy(float)
        return (
            by_carrier * ~table.flag(LEVELS[table.kind].cyclic)
            if table.kind in LEVELS
            else by_carrier
        )

    count = len(columns[0].reader.steps)
    per_output = []
    per_charge = [np.empty(0)]
    fixed = np.zeros(count)
    for table in columns:
        used = np.zeros((count, len(table)))
        if table.kind == "Generator":
            used = used + rate_of(table)
            used = used / _efficiency(table, rate_of(table) != 0) if by_fuel else used
        elif table.kind in LEVELS:
            per_charge.append(rate_of(table))
        per_output.append(used)
    for each in scheduled:
        if each.table.kind in LEVELS and rate_of(each.table).any():
            before, after = each.levels
            fixed += (before - after) @ rate_of(each.table)
    return np.hstack(per_output), np.concatenate(per_charge), fixed


def _efficiency(generators: Table, emits: Array) -> Array:
    efficiency = generators.lenient().series("efficiency")
    curves = getattr(generators.component, "piecewise", {}).get("efficiency", pd.DataFrame())
    usable = efficiency > 0
    unusable = generators.names.isin(curves.columns.get_level_values(0)) | ~usable.all(0)
    if (emits & unusable).any():
        generators.reader.assume(
            f"Generator {listing(generators.names[emits & unusable])}: its emissions are counted "
            "at the plain number in efficiency, or at 1 where that is not positive."
        )
    return np.where(usable, efficiency, 1.0)
