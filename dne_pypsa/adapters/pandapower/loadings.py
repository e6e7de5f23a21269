"""How the loading of each of the grid's branches is measured in an AC power flow."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from dne_pypsa.adapters.pandapower import branches
from dne_pypsa.adapters.pandapower.ratings import full_loading
from dne_pypsa.adapters.pandapower.tables import RATED_IN_MVA, RATINGS, Elements
from dne_pypsa.model import Array, Grid

_ROOT = np.sqrt(3)
_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to")}
_WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True, eq=False)
class Meters:
    """pandapower loads a branch by its current. An impedance has only a size in MVA, transformers
    follow `trafo_loading`, and a MATPOWER case rates all in MVA. Arrays are by branch.
    Until `at` has chosen one, the sizes have a row for each snapshot, or one for all."""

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
        varies = any(column in RATINGS[1:] for _, column in elements.profiled)
        count = len(elements.snapshots) if varies else 1
        names = [np.empty(0)]
        by_power = [np.empty(0, bool)]
        sizes = [np.empty((count, 0, 3))]
        for table in tables:
            option = net.get("user_pf_options", {}).get("trafo_loading") == "power"
            is_power = table == "impedance" or (in_mva and table != "switch")
            is_power |= option and table.startswith("trafo")
            mva, kilovolts = _sizes(elements, solved, table)
            full_mw = mva.min(2) if in_mva else full_loading(elements, solved, table)[0]
            full = mva if is_power else mva / (_ROOT * kilovolts)
            found = np.dstack([np.where(full > 0, full, np.inf), full_mw])
            names.append(branches.labels(elements, solved, table))
            by_power.append(np.full(len(names[-1]), is_power))
            sizes.append(np.broadcast_to(found, (count, *found.shape[1:])))
        place = {name: at for at, name in enumerate(np.concatenate(names))}
        rows = np.array([place[name] for name in grid.branches], int)
        joined = np.concatenate(sizes, 1)[:, rows]
        return cls(tables, rows, joined[..., :2], np.concatenate(by_power)[rows], joined[..., 2])

    @property
    def varies(self) -> bool:
        return len(self.full) > 1

    def at(self, step: int | Array) -> "Meters":
        row = step * self.varies
        return Meters(self.tables, self.rows, self.full[row], self.by_power, self.full_mw[row])

    def against_first(self, step: int | Array) -> Array:
        """At each end, a snapshot's size as a share of the first one's."""
        first = self.full[0]
        sizes = self.full[step]
        return np.divide(sizes, first, out=np.ones(sizes.shape), where=np.isfinite(first))

    def most_loading(self, rating: Array) -> Array:
        known = np.isfinite(rating) & np.isfinite(self.full_mw) & (self.full_mw > 0)
        return np.divide(100 * rating, self.full_mw, out=np.full(rating.shape, np.inf), where=known)

    def read(self, net: Any) -> Array:
        """From the result tables of a net."""
        parts = [np.empty((2, 0, 2)), *(_results(net, table) for table in self.tables)]
        current, power = np.concatenate(parts, 1)[:, self.rows]
        return 100 * (np.where(self.by_power[:, None], power, current) / self.full).max(1)


def _sizes(elements: Elements, solved: Any, table: str) -> tuple[Array, Array]:
    """At each end of a table's branches, the rated MVA and the kV that it is rated at. The MVA
    have a row for each snapshot, or one for all."""
    column = partial(elements.column, table)
    scale = elements.varying(table, "df", 1.0) * column("parallel", 1.0)
    frame = solved[table]
    if table == "trafo3w":  # a winding is measured at its outer end
        mva, kilovolts = (
            np.concatenate([column(name.format(side)) for side in _WINDINGS])[:, None]
            for name in ("sn_{}_mva", "vn_{}_kv")
        )
        outer = np.repeat([[True, False], [False, True], [False, True]], len(frame), 0)
        return np.where(outer, mva, np.inf)[None], kilovolts
    if table == "trafo":
        mva = column("sn_mva") * scale
        return np.dstack([mva, mva]), np.c_[column("vn_hv_kv"), column("vn_lv_kv")]
    if table == "impedance":
        return np.dstack([column("sn_mva")] * 2), np.ones((len(frame), 1))
    if table == "switch":
        joining = solved._impedance_bb_switches
        amperes = column("in_ka")[None, joining]
        buses = frame.loc[joining, ["bus", "element"]]
    else:
        amperes = elements.varying(table, "max_i_ka") * scale
        buses = frame[["from_bus", "to_bus"]]
    kilovolts = np.column_stack([solved.bus["vn_kv"][buses[end]].to_numpy(float) for end in buses])
    return _ROOT * amperes[..., None] * kilovolts, kilovolts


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
