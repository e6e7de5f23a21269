"""How the loading of each of the grid's branches is measured in an AC power flow."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from dne_pypsa.adapters.pandapower import branches
from dne_pypsa.adapters.pandapower.ratings import full_loading
from dne_pypsa.adapters.pandapower.tables import RATED_IN_MVA, Elements
from dne_pypsa.model import Array, Grid

_ROOT = np.sqrt(3)
_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to")}
_WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True, eq=False)
class Meters:
    """pandapower loads a branch by its current. An impedance has only a size in MVA, transformers
    follow `trafo_loading`, and a MATPOWER case rates all in MVA. Arrays are by branch."""

    tables: tuple[str, ...]
    rows: Array  # among the branches of those tables
    full: Array  # at each end, the kA or MVA of 100 %; inf at an end that does not count
    by_power: Array
    full_mw: Array  # what a rating is a share of

    @classmethod
    def of(cls, elements: Elements, solved: Any, grid: Grid) -> Self:
        net = elements.net
        tables = tuple(name for name in solved._pd2ppc_lookups["branch"] if name != "xward")
        in_mva = bool(net.get(RATED_IN_MVA))
        parts = []
        for table in tables:
            option = net.get("user_pf_options", {}).get("trafo_loading") == "power"
            by_power = table == "impedance" or (in_mva and table != "switch")
            by_power |= option and table.startswith("trafo")
            mva, kilovolts = _sizes(elements, solved, table)
            full_mw = mva.min(1) if in_mva else full_loading(elements, solved, table)[0]
            full = mva if by_power else mva / (_ROOT * kilovolts)
            names = branches.labels(elements, solved, table)
            parts.append(
                (names, np.where(full > 0, full, np.inf), np.full(len(mva), by_power), full_mw)
            )
        empty = np.empty(0), np.empty((0, 2)), np.empty(0, bool), np.empty(0)
        names, *arrays = map(np.concatenate, zip(empty, *parts, strict=True))
        place = {name: at for at, name in enumerate(names)}
        rows = np.array([place[name] for name in grid.branches], int)
        return cls(tables, rows, *(each[rows] for each in arrays))

    def most_loading(self, rating: Array) -> Array:
        known = np.isfinite(rating) & np.isfinite(self.full_mw) & (self.full_mw > 0)
        return np.divide(100 * rating, self.full_mw, out=np.full(len(rating), np.inf), where=known)

    def read(self, net: Any) -> Array:
        """From the result tables of a net."""
        parts = [np.empty((2, 0, 2)), *(_results(net, table) for table in self.tables)]
        current, power = np.concatenate(parts, 1)[:, self.rows]
        return 100 * (np.where(self.by_power[:, None], power, current) / self.full).max(1)


def _sizes(elements: Elements, solved: Any, table: str) -> tuple[Array, Array]:
    """At each end of a table's branches, the rated MVA and the kV that it is rated at."""
    column = partial(elements.column, table)
    frame = solved[table]
    if table == "trafo3w":  # a winding is measured at its outer end
        mva, kilovolts = (
            np.concatenate([column(name.format(side)) for side in _WINDINGS])[:, None]
            for name in ("sn_{}_mva", "vn_{}_kv")
        )
        outer = np.repeat([[True, False], [False, True], [False, True]], len(frame), 0)
        return np.where(outer, mva, np.inf), kilovolts
    if table == "trafo":
        mva = column("sn_mva") * column("df", 1.0) * column("parallel", 1.0)
        return np.c_[mva, mva], np.c_[column("vn_hv_kv"), column("vn_lv_kv")]
    if table == "impedance":
        return np.c_[column("sn_mva"), column("sn_mva")], np.ones((len(frame), 1))
    if table == "switch":
        joining = solved._impedance_bb_switches
        amperes = column("in_ka")[joining]
        buses = frame.loc[joining, ["bus", "element"]]
    else:
        amperes = column("max_i_ka") * column("df", 1.0) * column("parallel", 1.0)
        buses = frame[["from_bus", "to_bus"]]
    kilovolts = np.column_stack([solved.bus["vn_kv"][buses[end]].to_numpy(float) for end in buses])
    return _ROOT * amperes[:, None] * kilovolts, kilovolts


def _results(net: Any, table: str) -> Array:
    """The kA, and the MVA, at each end of a table's branches."""
    result = net[f"res_{table}"]
    if table == "switch":
        current = result["i_ka"].to_numpy(float)[net._impedance_bb_switches]
        return np.tile(current[:, None], (2, 1, 2))
    sides = _ENDS.get(table, _WINDINGS)
    current, active, reactive = (
        np.column_stack([result[name.format(side)].to_numpy(float) for side in sides])
        for name in ("i_{}_ka", "p_{}_mw", "q_{}_mvar")
    )
    found = np.array([current, np.hypot(active, reactive)])
    return found.transpose(0, 2, 1).reshape(2, -1, 1).repeat(2, 2) if table == "trafo3w" else found
