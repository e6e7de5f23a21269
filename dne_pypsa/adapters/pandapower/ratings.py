"""The MW at which `rundcpp` reports a branch's `max_loading_percent`.

It loads branches by current, and takes a bus's voltage from its set point where it has one. A set
point above 1 per unit earns no extra MW here, since `rundcopp` grants none.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower import idx_bus

from dne_pypsa.adapters.pandapower.tables import RATED_IN_MVA, RATINGS, Elements
from dne_pypsa.errors import listing
from dne_pypsa.model import Array

_PLACEHOLDER_MW = 9899.0  # MATPOWER's cases write "no limit" as 9,900 MVA
_SIDES = ("hv", "mv", "lv")


def _kilovolts(solved: Any, buses: pd.Series) -> Array:
    nodes = solved._ppc["bus"][solved._pd2ppc_lookups["bus"][buses.to_numpy(int)]].real
    return np.fmin(nodes[:, idx_bus.VM], 1) * solved.bus["vn_kv"][buses].to_numpy(float)


def _switches(solved: Any, kind: str, elements: pd.Index, buses: pd.Series | None = None) -> Array:
    """The least rated kA of the switches on each element, or on its end at `buses`."""
    switches = solved.switch[solved.switch["et"] == kind]
    current = pd.to_numeric(switches.get("in_ka", switches["bus"] * np.nan), errors="coerce")
    current = current.where(current > 0)
    if buses is None:
        least = current.groupby(switches["element"]).min().reindex(elements)
    else:
        ends = pd.MultiIndex.from_arrays([elements, buses])
        least = current.groupby([switches["element"], switches["bus"]]).min().reindex(ends)
    return least.fillna(np.inf).to_numpy(float)


def _impedance_sizes(elements: Elements) -> Array:
    """An impedance has no loading, but rundcopp holds it to its `sn_mva`.

    `from_cim` writes the net's own base there, which is no rating. Nor is pandapower's default.
    """
    net = elements.net
    sizes = elements.column("impedance", "sn_mva")
    is_base = (sizes == net.sn_mva) & (net.sn_mva == 1 or "origin_id" in net.impedance)
    return np.where(is_base, np.inf, sizes)


def full_loading(elements: Elements, solved: Any, table: str) -> tuple[Array, Array]:
    """By branch of the table: the MW at a loading of 100 %, and those that its switches carry.
    The first have a row for each snapshot, or one for all."""
    frame = solved[table]
    root = np.sqrt(3)
    if table == "switch":
        joining = solved._impedance_bb_switches
        voltage = np.minimum(
            *(_kilovolts(solved, frame[joining][end]) for end in ("bus", "element"))
        )
        return root * voltage * elements.column(table, "in_ka")[None, joining], voltage * np.inf
    scale = elements.varying(table, "df", 1.0) * elements.column(table, "parallel", 1.0)
    if table == "impedance":
        return _impedance_sizes(elements)[None], np.full(len(frame), np.inf)
    if table == "line":
        voltage = np.minimum(*(_kilovolts(solved, frame[end]) for end in ("from_bus", "to_bus")))
        current = elements.varying(table, "max_i_ka") * scale
        return root * voltage * current, root * voltage * _switches(solved, "l", frame.index)
    windings = []
    switched = []
    for side in _SIDES if table == "trafo3w" else ("hv", "lv"):
        buses = frame[f"{side}_bus"]
        voltage = _kilovolts(solved, buses)
        size = elements.column(table, f"sn_{side}_mva" if table == "trafo3w" else "sn_mva")
        windings.append(size * voltage / elements.column(table, f"vn_{side}_kv"))
        kind = "t3" if table == "trafo3w" else "t"
        switched.append(root * voltage * _switches(solved, kind, frame.index, buses))
    if table == "trafo3w":
        return np.concatenate(windings)[None], np.concatenate(switched)
    return np.minimum(*windings) * scale, np.minimum(*switched)


def _check_profiles(elements: Elements, table: str) -> None:
    """pandapower takes a limit of 0 as none, which in a profile would be a trap."""
    for (profiled, column), frame in elements.profiles().items():
        if profiled == table and column in RATINGS:
            least = elements.series(table, column).min(0)
            broken = ~(least > 0) & elements.net[table].index.isin(frame.columns)
            elements.refuse(table, broken, f"the profile of {column}", least, "must be positive")


def ratings(
    elements: Elements, solved: Any, table: str, names: Array, active: Array
) -> tuple[Array, Array]:
    """The normal ratings, inf for none, and the emergency ratings, NaN for none. Both have a row
    for each snapshot, or one for all."""
    emergency = np.full((1, len(names)), np.nan)
    waived = np.zeros(len(names), bool)
    _check_profiles(elements, table)
    full, switched = full_loading(elements, solved, table)
    if table == "switch":
        normal = full
    else:
        windings = len(names) // len(solved[table])
        shares, after = (
            np.tile(elements.varying(table, f"max_loading_percent{suffix}"), windings) / 100
            for suffix in ("", "_nminus1")
        )
        unset = np.isnan(shares[0, : len(solved[table])]) & (table != "impedance")
        message = "max_loading_percent is missing, so the full rating applies"
        elements.note(table, unset, message, usual=True)
        if table == "impedance":
            message = "its sn_mva is only the net's base, so it is taken as unlimited"
            elements.note(table, np.isinf(full[0]), message)
            message = "as in rundcopp, its sn_mva is its rating"
            elements.note(
                table,
                np.isfinite(full[0]) & (RATED_IN_MVA not in elements.net),
                message,
                usual=True,
            )
        normal = full * np.where(shares > 0, shares, 1.0)
        waived = shares[0] == 0
        normal = np.where(waived | (shares < 0), 0.0, normal)
        emergency = np.minimum(full * np.where(after > 0, after, np.nan), switched)
    for chosen, message, notes in (
        (waived, "a limit of 0 is taken as none", elements.defaults),
        (
            ~(normal[0] > 0) & ~waived,
            "the rating is missing or 0, so it is taken as unlimited",
            elements.notes,
        ),
        (
            (normal[0] >= _PLACEHOLDER_MW) & np.isfinite(normal[0]),
            "the rating looks like a placeholder (9,900 MVA or more)",
            elements.notes,
        ),
    ):
        if (chosen & active).any():
            notes.append(f"{table} {listing(names[chosen & active], 4)}: {message}.")
    return np.minimum(np.where(normal > 0, normal, np.inf), switched), emergency
