"""pandapower's own electrical model, as PyPSA buses, lines and transformers."""

import copy
import json
from numbers import Real
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus

from dne_pypsa.adapters.pandapower.ratings import ratings
from dne_pypsa.adapters.pandapower.tables import Elements, add_components, bus_columns
from dne_pypsa.adapters.pandapower.windings import WINDINGS, at_positions, shifting_flows
from dne_pypsa.errors import InputError, listing
from dne_pypsa.model import Array
from dne_pypsa.quiet import ignoring, quiet

_UNSUPPORTED = (
    *("asymmetric_load", "asymmetric_sgen", "bus_dc", "line_dc", "load_dc", "source_dc"),
    *("tcsc", "vsc", "vsc_bipolar", "vsc_stacked"),
)
_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element"),
}
_POSITIVE = {
    "line": ("length_km", "parallel"),
    "trafo": ("sn_mva", "parallel", "df", "vn_hv_kv", "vn_lv_kv"),
    "impedance": ("sn_mva",),
    "bus": ("vn_kv",),
}
_NO_BAND = 2.0  # what pandapower fills in for a bus with no max_vm_pu
_REACTANCE = {"line": "x_ohm_per_km", "trafo": "vk_percent", "impedance": "xft_pu"}


def check_tables(elements: Elements) -> None:
    """What would otherwise fail deep inside pandapower, or be ignored."""
    net = elements.net
    for name in "f_hz", "sn_mva":
        if not (isinstance(net[name], Real) and 0 < net[name] < np.inf):
            elements.faults.add(f"net.{name} is {net[name]!r}; it must be a positive number.")
    for table in _UNSUPPORTED:
        if table in net and (live := net[table].index[net[table]["in_service"].astype(bool)]).size:
            elements.faults.add(
                f"{table} {listing(live)} is not supported. Take it out of service."
            )
    for table in elements.names:
        for column in bus_columns(table):
            buses = net[table][column]
            unknown = ~buses.isin(net.bus.index).to_numpy()
            elements.refuse(table, unknown, column, buses.to_numpy(), "must be an index of net.bus")
    for table, columns in _POSITIVE.items():
        for column in columns:
            values = elements.column(table, column)
            broken = ~(values > 0) & elements.in_service(table)
            elements.refuse(table, broken, column, values, "must be positive")
    for table, column in _REACTANCE.items():
        values = elements.column(table, column)
        broken = ((values == 0) | ~np.isfinite(values)) & elements.in_service(table)
        elements.refuse(table, broken, column, values, "must be finite and not zero")
    joining = elements.flag("switch", "closed", True) & (net.switch["et"] == "b").to_numpy()
    joining &= ~(elements.column("switch", "z_ohm") > 0) & (elements.column("switch", "in_ka") > 0)
    message = (
        "it joins two buses with no impedance, so its flow is unknown and in_ka is not applied"
    )
    elements.note("switch", joining, message)


def _rundcpp(net: Any) -> None:
    try:
        with quiet("pandapower"), ignoring():
            pp.rundcpp(net)
    except Exception as error:
        raise InputError(f"pandapower cannot run a DC power flow on this net: {error}") from error


def solved_copy(elements: Elements) -> Any:
    """A scratch net after `rundcpp`, which builds the model that its own power flow uses."""
    net = copy.copy(elements.net)
    net["controller"] = elements.net.controller.iloc[:0]  # their series are slow to copy
    net = copy.deepcopy(net)
    slack = elements.flag("gen", "slack", False) & elements.in_service("gen")
    fed = slack.any() or elements.in_service("ext_grid").any()
    if not fed:
        pp.create_ext_grid(net, net.bus.index[elements.in_service("bus")][0])
    _rundcpp(net)
    if fed:
        elements.unsupplied = net.bus.index[net.res_bus["va_degree"].isna() & net.bus["in_service"]]
    return net


def merged_buses(elements: Elements, solved: Any) -> pd.Series:
    """Each pandapower bus's PyPSA bus. Buses joined by closed switches become one."""
    nodes = solved._pd2ppc_lookups["bus"][solved.bus.index]
    return elements.names["bus"].groupby(nodes).transform("first")


def add_buses(network: Any, elements: Elements, solved: Any, merged: pd.Series) -> None:
    buses = solved.bus
    names = elements.names["bus"]
    nodes = solved._pd2ppc_lookups["bus"][buses.index]
    first = (merged == names).to_numpy()
    low = elements.column("bus", "min_vm_pu", 0)
    high = elements.column("bus", "max_vm_pu", np.inf)
    high = np.where(high < _NO_BAND, high, np.inf)
    x, y = np.array([_place(each) for each in buses.get("geo", names)]).T
    columns = {
        "v_nom": buses["vn_kv"].to_numpy(float),
        "v_mag_pu_min": pd.Series(low).groupby(nodes).transform("max").to_numpy(),
        "v_mag_pu_max": pd.Series(high).groupby(nodes).transform("min").to_numpy(),
        "x": x,
        "y": y,
    }
    add_components(
        network, "Bus", names[first], **{name: each[first] for name, each in columns.items()}
    )
    stars = elements.names["trafo3w"] + ":star"
    add_components(network, "Bus", stars, v_nom=solved.trafo3w["vn_hv_kv"].to_numpy(float))
    # pandapower has already added up shunts and the wards' constant-impedance parts.
    drawn = np.nan_to_num(solved._ppc["bus"][nodes, idx_bus.GS].real)
    shunted = (
        first
        & (drawn != 0)
        & ~buses.index.isin(elements.unsupplied)
        & buses["in_service"].to_numpy(bool)
    )
    conductance = (drawn / buses["vn_kv"].to_numpy(float) ** 2)[shunted]
    at = names[shunted].to_numpy()
    add_components(network, "ShuntImpedance", at, bus=at, g=conductance)


def labels(elements: Elements, solved: Any, table: str) -> Array:
    """The names of a table's branches, in the order of pandapower's model."""
    names = elements.names[table]
    if table == "trafo3w":
        return np.concatenate([names + f":{side}" for side in ("hv", "mv", "lv")])
    return (names[solved._impedance_bb_switches] if table == "switch" else names).to_numpy()


def grid_buses(elements: Elements, buses: tuple[str, ...]) -> Array:
    """The index in `net.bus` of each PyPSA bus; -1 for a transformer's star point."""
    index = {name: at for at, name in elements.names["bus"].items()}
    return np.array([index.get(name, -1) for name in buses])


def _place(text: object) -> list[float]:
    try:
        return [float(each) for each in json.loads(str(text))["coordinates"][:2]]
    except (ValueError, TypeError, KeyError):
        return [0.0, 0.0]  # which PyPSA takes for no place


def add_branches(network: Any, elements: Elements, solved: Any, merged: pd.Series) -> None:
    lookups = solved._pd2ppc_lookups
    model = solved._ppc["branch"].real
    factors: dict[str, Array] = {}  # by branch with a profile of tap_pos, on its reactance
    for table, (first, last) in lookups["branch"].items():
        if table == "xward":  # its inner branch ends in a voltage source and carries no power
            continue
        rows = model[first:last]
        frame = solved[table]
        names = labels(elements, solved, table)
        if table == "switch":
            frame = frame[solved._impedance_bb_switches]
        if table == "trafo3w":
            star = (elements.names[table] + ":star").to_numpy()
            outer = np.concatenate([frame[f"{side}_bus"] for side in ("hv", "mv", "lv")])
            high = np.arange(len(rows)) < len(frame)
            attached = _attached(
                solved, outer, np.where(high, rows[:, idx_brch.F_BUS], rows[:, idx_brch.T_BUS])
            )
            pair = merged[outer].to_numpy(), np.tile(star, 3)
            ends = np.where(high, *pair), np.where(high, *pair[::-1])
        else:
            start, end = (frame[column].to_numpy() for column in _ENDS[table])
            attached = _attached(solved, start, rows[:, idx_brch.F_BUS]) & _attached(
                solved, end, rows[:, idx_brch.T_BUS]
            )
            ends = merged[start].to_numpy(), merged[end].to_numpy()
        active = attached & (rows[:, idx_brch.BR_STATUS] > 0)
        active &= ~np.isin(ends, merged[elements.unsupplied].to_numpy()).any(0)
        by_snapshot, emergency = ratings(elements, solved, table, names, active)
        rating = by_snapshot.max(0)
        unrated = np.isinf(rating)
        share = np.divide(by_snapshot, rating, out=np.ones(by_snapshot.shape), where=~unrated)
        if table.startswith("trafo"):
            base = np.where(unrated, solved.sn_mva, rating)
            kind = "Transformer"
            scale = base / solved.sn_mva
            shift, factor = _at_taps(elements, solved, table, rows)
            varies = (factor != 1).any(0)
            factors |= dict(zip(names[varies], factor.T[varies], strict=True))
            more = {
                "s_nom": base,
                "s_max_pu": np.where(unrated, np.inf, share),
                "tap_ratio": np.where(rows[:, idx_brch.TAP] == 0, 1.0, rows[:, idx_brch.TAP]),
                "phase_shift": shift,
                "model": "pi",
            }
        else:
            voltage = network.c.buses.static["v_nom"][ends[0]].to_numpy()
            kind = "Line"
            scale = voltage**2 / solved.sn_mva
            more = {"s_nom": rating, "s_max_pu": share}
        if np.isfinite(emergency).any():
            more["s_nom_emergency"] = emergency
        impedance = {"x": rows[:, idx_brch.BR_X] * scale, "r": rows[:, idx_brch.BR_R] * scale}
        add_components(
            network, kind, names, bus0=ends[0], bus1=ends[1], active=active, **impedance, **more
        )
    if factors:
        slacks = [*solved.ext_grid["bus"][solved.ext_grid["in_service"]]]
        slacks += [*solved.gen["bus"][solved.gen["in_service"] & solved.gen["slack"]]]
        elements.meshed_taps = shifting_flows(network, pd.DataFrame(factors), list(merged[slacks]))


def _at_taps(elements: Elements, solved: Any, table: str, rows: Array) -> tuple[Array, Array]:
    """The phase shifts of a table's branches, and the factors on their reactances. Both have a row
    for each snapshot, or one for all."""
    shift = rows[None, :, idx_brch.SHIFT]
    profile = elements.profiles().get((table, "tap_pos"))
    if profile is None:
        return shift, np.ones(shift.shape)
    places = solved[table].index.get_indexer(profile.columns)
    positions = elements.series(table, "tap_pos")
    is_profiled = solved[table].index.isin(profile.columns)
    for end, beyond in ("tap_min", np.less), ("tap_max", np.greater):
        reached = positions.min(0) if beyond is np.less else positions.max(0)
        broken = is_profiled & beyond(reached, elements.column(table, end))
        elements.refuse(table, broken, "the profile of tap_pos", reached, f"must not pass {end}")
    positions = positions[:, places]
    elements.faults.raise_any()
    pairs = np.c_[np.tile(places, len(positions)), positions.ravel()]
    pairs, which = np.unique(pairs, axis=0, return_inverse=True)
    moved = at_positions(solved, table, pairs[:, 0].astype(int), pairs[:, 1], _rundcpp)
    which = which.reshape(positions.shape)
    branches = places[:, None] + len(solved[table]) * np.arange(WINDINGS[table])
    shift = shift.repeat(len(positions), 0)
    shift[:, branches] = moved[..., idx_brch.SHIFT][which]
    factor = np.ones(shift.shape)
    factor[:, branches] = _reactance(moved)[which] / _reactance(rows)[branches]
    return shift, factor


def _reactance(rows: Array) -> Array:
    """As a DC power flow takes it."""
    ratio = rows[..., idx_brch.TAP]
    return rows[..., idx_brch.BR_X] * np.where(ratio == 0, 1.0, ratio)


def _attached(solved: Any, buses: Array, nodes: Array) -> Array:
    """An open switch moves a branch's end from its bus to a node of its own."""
    live = solved.bus["in_service"][buses].to_numpy(bool)
    return live & (solved._pd2ppc_lookups["bus"][buses] == nodes)
