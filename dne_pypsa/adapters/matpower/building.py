"""MATPOWER's matrices as a pandapower net with the same flows, limits and costs.

Elements get the tables and indices that pandapower's own converter gives them.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dne_pypsa.adapters.matpower.costs import add_costs
from dne_pypsa.adapters.pandapower.tables import RATED_IN_MVA, VOLTAGE_ONLY
from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.model import Array

# Each matrix's columns, and how many of them it must have.
_COLUMNS = {
    "bus": ("number type pd qd gs bs area vm va kv zone vmax vmin", 13),
    "gen": ("bus pg qg qmax qmin vg base status pmax pmin c1 c2 c3 c4 c5 c6 agc ramp_10", 10),
    "branch": ("start end r x b rate_a rate_b rate_c tap shift status angmin angmax", 11),
    "dcline": ("start end status pf pt qf qt vf vt pmin pmax q1 q2 q3 q4 loss0 loss1", 17),
}
_UNBOUNDED = ("qmax", "qmin", "pmax", "pmin", "agc", "ramp_10", "rate_a", "rate_b", "rate_c")
_READ = {"version", "baseMVA", "gencost", "dclinecost", "areas", "gentype", "genfuel", *_COLUMNS}
_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_UNRATED_MVA = 99_999.0


def build_net(case: dict[str, Any], path: Path) -> Any:
    bus, gen, branch, dcline = (_table(case, name, path) for name in _COLUMNS)
    base = case.get("baseMVA")
    if not (isinstance(base, np.ndarray) and base.size == 1 and base.item() > 0):
        raise InputError(f"'{path}': mpc.baseMVA must be one positive number.")
    bus.index = bus["number"].to_numpy(int) - 1
    if bus.index.has_duplicates:
        raise InputError(
            f"'{path}': mpc.bus repeats {listing(bus.index[bus.index.duplicated()] + 1)}."
        )
    for name, table in ("gen", gen), ("branch", branch), ("dcline", dcline):
        for column in {"bus", "start", "end"} & set(table):
            unknown = set(table[column].astype(int)) - set(bus.index + 1)
            if len(unknown):
                raise InputError(f"'{path}': mpc.{name} names the unknown bus {listing(unknown)}.")
            table[column] = table[column].astype(int) - 1
    unread = [name for name in case if name not in _READ and not name.endswith("_name")]
    if unread:
        warn(f"'{path}': {listing(f'mpc.{name}' for name in unread)} is not applied.")
    net = pp.create_empty_network(sn_mva=base.item())
    if (
        branch["angmin"].between(-360, 0, "neither") | branch["angmax"].between(0, 360, "neither")
    ).any():
        net["dne_assumptions"] = ["The case's angle limits (ANGMIN, ANGMAX) are not applied."]
    live = (branch["status"] > 0) & (bus["type"][branch["start"]].to_numpy() != _ISOLATED)
    live &= bus["type"][branch["end"]].to_numpy() != _ISOLATED
    bus["node"], bus["island"] = (
        _groups(bus, branch[each]) for each in (live & (branch["x"] == 0), live)
    )
    net[RATED_IN_MVA] = True
    _add_buses(net, bus)
    bus["vg"] = _set_points(bus, gen, dcline)
    gen["fuel"] = case["genfuel"] if len(case.get("genfuel", ())) == len(gen) else ""
    add_costs(net, _add_generators(net, bus, gen), case.get("gencost"), gen, path)
    add_costs(net, _add_dc_lines(net, bus, dcline), case.get("dclinecost"), dcline, path)
    _add_branches(net, bus, branch, path)
    return net


def _table(case: dict[str, Any], name: str, path: Path) -> pd.DataFrame:
    columns = _COLUMNS[name][0].split()
    needed = _COLUMNS[name][1]
    values = case.get(name, np.empty(0) if name == "dcline" else None)
    if isinstance(values, np.ndarray) and not values.size:
        values = np.empty((0, needed))
    if not isinstance(values, np.ndarray) or values.shape[1] < needed:
        raise InputError(f"'{path}': mpc.{name} must be a matrix of at least {needed} columns.")
    table = pd.DataFrame(values[:, : len(columns)], columns=columns[: values.shape[1]])
    table = table.reindex(columns=columns, fill_value=0.0)
    broken = table.isna() | (np.isinf(table) & ~table.columns.isin(_UNBOUNDED))
    for row, column in np.argwhere(broken.to_numpy())[:1]:
        raise InputError(
            f"'{path}': row {row + 1}, column {column + 1} of mpc.{name} is no finite number."
        )
    names = case.get(f"{name}_name", ())
    names = names[:1] if len(table) == 1 else names  # one row, which may have several columns
    if len(names) not in (0, len(table)):
        warn(f"'{path}': mpc.{name}_name is not used: {len(names)} names for {len(table)} rows.")
    return table.assign(
        name=pd.Series(names if len(names) == len(table) else None, table.index, object)
    )


def _groups(bus: pd.DataFrame, branch: pd.DataFrame) -> Array:
    ends = tuple(bus.index.get_indexer(branch[end]) for end in ("start", "end"))
    links = sparse.coo_array((np.ones(len(branch)), ends), shape=(len(bus), len(bus)))
    return connected_components(links, directed=False)[1]


def _add_buses(net: Any, bus: pd.DataFrame) -> None:
    # Per-unit data need no base voltage, so any will do.
    bus["vn"] = bus["kv"].where(bus["kv"] > 0, 100.0).groupby(bus["node"]).transform("first")
    pp.create_buses(
        net,
        len(bus),
        bus["vn"].to_numpy(),
        index=bus.index,
        name=bus["name"].to_numpy(),
        zone=bus["zone"].to_numpy(),
        in_service=(bus["type"] != _ISOLATED).to_numpy(),
        max_vm_pu=bus["vmax"].to_numpy(),
        min_vm_pu=bus["vmin"].to_numpy(),
    )
    for create, sign, chosen in (
        (pp.create_loads, 1, (bus["pd"] > 0) | ((bus["pd"] == 0) & (bus["qd"] != 0))),
        (pp.create_sgens, -1, bus["pd"] < 0),
    ):
        power = sign * bus.loc[chosen, ["pd", "qd"]].to_numpy().T
        create(net, bus.index[chosen], power[0], q_mvar=power[1], controllable=False)
    shunts = bus[(bus["gs"] != 0) | (bus["bs"] != 0)]
    pp.create_shunts(net, shunts.index, -shunts["bs"].to_numpy(), shunts["gs"].to_numpy())


def _set_points(bus: pd.DataFrame, gen: pd.DataFrame, dcline: pd.DataFrame) -> pd.Series:
    """By bus, NaN for none. MATPOWER takes the last: of the running units, then of DC lines."""
    holds = (gen["status"] > 0) & bus["type"][gen["bus"]].isin([_PV, _REFERENCE]).to_numpy()
    lines = dcline[dcline["status"] > 0]
    buses = np.r_[gen["bus"][holds], lines["start"], lines["end"]].astype(int)
    given = pd.Series(np.r_[gen["vg"][holds], lines["vf"], lines["vt"]])
    return bus["node"].map(given.where(given > 0).groupby(bus["node"][buses].to_numpy()).last())


def _add_generators(net: Any, bus: pd.DataFrame, gen: pd.DataFrame) -> pd.DataFrame:
    """Gives each generator's table and index."""
    at = bus.loc[gen["bus"]].set_axis(gen.index)
    first = ~gen["bus"].duplicated()
    on = (gen["status"] > 0) & (at["type"] != _ISOLATED)
    kinds = np.select(
        [first & (at["type"] == _REFERENCE), first & (at["type"] == _PV), at["type"] != _ISOLATED],
        ["ext_grid", "gen", "sgen"],
        "",
    )
    voltage = bus["vg"][gen["bus"]].fillna(1.0).to_numpy()
    places = pd.DataFrame({"table": kinds, "element": -1})
    for kind in "ext_grid", "gen", "sgen":
        of_kind = gen[kinds == kind]
        shared = {
            "name": of_kind["name"].to_numpy(),
            "in_service": (of_kind["status"] > 0).to_numpy(),
            "min_p_mw": of_kind["pmin"].to_numpy(),
            "max_p_mw": of_kind["pmax"].to_numpy(),
            "min_q_mvar": of_kind["qmin"].to_numpy(),
            "max_q_mvar": of_kind["qmax"].to_numpy(),
            "type": of_kind["fuel"].to_numpy(),
            "corrective_mw": of_kind["ramp_10"].where(of_kind["ramp_10"] > 0).to_numpy(),
        }
        if kind == "ext_grid":
            made = [
                pp.create_ext_grid(
                    net,
                    of_kind["bus"].iloc[row],
                    voltage[index],
                    at["va"][index],
                    controllable=False,
                    **{name: values[row] for name, values in shared.items()},
                )
                for row, index in enumerate(of_kind.index)
            ]
        else:
            create = pp.create_gens if kind == "gen" else pp.create_sgens
            setting = (
                {"vm_pu": voltage[of_kind.index]}
                if kind == "gen"
                else {"q_mvar": of_kind["qg"].to_numpy()}
            )
            made = create(
                net,
                of_kind["bus"].to_numpy(),
                of_kind["pg"].to_numpy(),
                sn_mva=of_kind["base"].to_numpy(),
                controllable=True,
                **setting,
                **shared,
            )
        places.loc[of_kind.index, "element"] = np.asarray(made, int)
    _add_stand_ins(net, bus, gen[on].assign(kind=kinds[on], **at.loc[on, ["type", "island"]]))
    return places


def _add_stand_ins(net: Any, bus: pd.DataFrame, running: pd.DataFrame) -> None:
    """Only a bus's first unit can hold its voltage here. If that is off, an idle one does it."""
    idle = {"min_p_mw": 0.0, "max_p_mw": 0.0}
    voltage = bus["vg"].fillna(1.0)
    served = set(running["bus"][running["kind"] != "sgen"])
    # MATPOWER takes another bus where the reference has no unit; pandapower would drop the island.
    for island in set(running["island"]) - set(running["island"][running["kind"] == "ext_grid"]):
        nearby = running[running["island"] == island]
        where = nearby["bus"][nearby["type"].idxmax()]
        served.add(where)
        pp.create_gen(net, where, 0.0, voltage[where], slack=True, controllable=True, **idle)
    unheld = running[running["type"].isin([_PV, _REFERENCE]) & ~running["bus"].isin(served)]
    for where, nearby in unheld.groupby("bus"):
        low, high = ((nearby[end] - nearby["qg"]).sum() for end in ("qmin", "qmax"))
        marks = {"controllable": False, "min_q_mvar": low, "max_q_mvar": high, VOLTAGE_ONLY: True}
        pp.create_gen(net, where, 0.0, voltage[where], **idle, **marks)


def _add_dc_lines(net: Any, bus: pd.DataFrame, dcline: pd.DataFrame) -> pd.DataFrame:
    voltage = bus["vg"].fillna(1.0)
    for line in dcline.itertuples():
        # MATPOWER's losses keep their sign when the flow turns round; pandapower's do not.
        received = line.pf - line.loss0 - line.loss1 * line.pf
        forwards = line.pf > 0
        pp.create_dcline(
            net,
            line.start,
            line.end,
            line.pf if forwards else min(received, -1e-12),
            100 * line.loss1 * forwards,
            line.loss0 if forwards else line.pf - received,
            voltage[line.start],
            voltage[line.end],
            name=line.name,
            in_service=line.status > 0,
            max_p_mw=line.pmax,
            min_p_mw=line.pmin,
            min_q_from_mvar=line.q1,
            max_q_from_mvar=line.q2,
            min_q_to_mvar=line.q3,
            max_q_to_mvar=line.q4,
        )
    return pd.DataFrame({"table": "dcline", "element": net.dcline.index})


def _add_branches(net: Any, bus: pd.DataFrame, branch: pd.DataFrame, path: Path) -> None:
    start, end = (bus.loc[branch[side]].set_axis(branch.index) for side in ("start", "end"))
    branch["tap"] = branch["tap"].replace(0, 1.0)
    changes = (branch["tap"] != 1) | (branch["shift"] != 0)
    kinds = np.select([changes, start["kv"] == end["kv"]], ["trafo", "line"], "impedance")
    joins = branch["x"] == 0
    on = branch["status"] > 0
    for row in branch.index[joins & on & (branch["shift"] != 0)][:1]:
        raise InputError(
            f"'{path}': row {row + 1} of mpc.branch has a phase shift but no reactance."
        )
    rated = (branch["rate_a"] > 0) & np.isfinite(branch["rate_a"])
    # pandapower loads a branch by its current, so a low set point would shrink the MW.
    percent = 100 / np.fmin(np.fmin(start["vg"], end["vg"]), 1.0).where(kinds != "impedance", 1.0)
    branch = branch.assign(
        element=branch.groupby(kinds).cumcount(),
        size=branch["rate_a"].where(rated, _UNRATED_MVA),
        start_kv=start["vn"],
        end_kv=end["vn"],
        max_loading_percent=percent * rated,
    )
    after = (branch["rate_b"] > 0) & np.isfinite(branch["rate_b"])
    branch["max_loading_percent_nminus1"] = (percent * branch["rate_b"] / branch["size"]).where(
        after
    )
    for kind, add in (
        ("line", _add_lines),
        ("trafo", _add_transformers),
        ("impedance", _add_impedances),
    ):
        of_kind = branch[(kinds == kind) & ~joins]
        if len(of_kind):
            add(net, of_kind)
            for column in "name", "max_loading_percent", "max_loading_percent_nminus1":
                net[kind][column] = of_kind[column].to_numpy()
            net[kind]["in_service"] = (of_kind["status"] > 0).to_numpy()
    for each in branch[joins].itertuples():
        current = each.size / each.start_kv / np.sqrt(3) if each.max_loading_percent else np.nan
        pp.create_switch(
            net, each.start, each.end, "b", each.status > 0, name=each.name, in_ka=current
        )


def _arrays(rows: pd.DataFrame, **columns: Any) -> dict[str, Array]:
    return {
        name: np.asarray(values) for name, values in {**columns, "index": rows["element"]}.items()
    }


def _add_lines(net: Any, rows: pd.DataFrame) -> None:
    ohms = rows["start_kv"] ** 2 / net.sn_mva
    values = _arrays(
        rows,
        from_buses=rows["start"],
        to_buses=rows["end"],
        r_ohm_per_km=rows["r"] * ohms,
        x_ohm_per_km=rows["x"] * ohms,
        c_nf_per_km=rows["b"] / ohms / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=rows["size"] / np.minimum(rows["start_kv"], rows["end_kv"]) / np.sqrt(3),
    )
    pp.create_lines_from_parameters(net, length_km=1.0, **values)


def _add_transformers(net: Any, rows: pd.DataFrame) -> None:
    """The "hv" side is always the from bus, so tap, shift and flow keep their sense."""
    percent = 100 * rows["size"] / net.sn_mva
    values = _arrays(
        rows,
        hv_buses=rows["start"],
        lv_buses=rows["end"],
        sn_mva=rows["size"],
        vn_hv_kv=rows["start_kv"],
        vn_lv_kv=rows["end_kv"],
        vk_percent=np.sign(rows["x"]) * np.hypot(rows["r"], rows["x"]) * percent,
        vkr_percent=rows["r"] * percent,
        shift_degree=rows["shift"],
        tap_pos=np.sign(rows["tap"] - 1),
        tap_step_percent=100 * abs(rows["tap"] - 1),
    )
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_changer_type": "Ratio"}
    pp.create_transformers_from_parameters(net, pfe_kw=0.0, i0_percent=0.0, **taps, **values)
    charged = rows[(rows["b"] != 0) & (rows["status"] > 0)]
    for side, ratio in ("start", charged["tap"]), ("end", 1.0):
        drawn = (-charged["b"] / 2 / ratio**2 * net.sn_mva).to_numpy()
        pp.create_shunts(
            net, charged[side].to_numpy(), drawn, vn_kv=charged[f"{side}_kv"].to_numpy()
        )


def _add_impedances(net: Any, rows: pd.DataFrame) -> None:
    scale = rows["size"] / net.sn_mva
    values = _arrays(
        rows,
        from_buses=rows["start"],
        to_buses=rows["end"],
        rft_pu=rows["r"] * scale,
        xft_pu=rows["x"] * scale,
        bf_pu=rows["b"] / scale / 2,
        gf_pu=0 * scale,
        sn_mva=rows["size"],
    )
    pp.create_impedances(net, **values)
