"""Where results live in a pandapower net: the tables `res_dne*`."""

import json
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pandapower.tables import Elements, element_names
from dne_pypsa.adapters.register import Undispatched
from dne_pypsa.errors import DamagedResults, InputError, listing, warn
from dne_pypsa.model import Array, Element

_LONGEST_CELL = 16_000  # characters; Excel cuts a cell at 32,767, after pandapower has quoted it
# The column of each result table that is a unit's output, and its sign in our results.
_SOLVED = {
    **dict.fromkeys(("load", "gen", "sgen", "ext_grid"), ("p_mw", 1)),
    "storage": ("p_mw", -1),
    "dcline": ("p_from_mw", 1),
}


def _cells(value: Any) -> list[str]:
    """JSON in pieces that a spreadsheet keeps. Further ones start with a mark, so none is taken
    for a number or a formula."""
    text = json.dumps(value)
    pieces = [text[start : start + _LONGEST_CELL] for start in range(0, len(text), _LONGEST_CELL)]
    return [pieces[0], *(f"|{piece}" for piece in pieces[1:])]


def _from_cells(cells: pd.Series, table: str) -> Any:
    first, *further = cells.astype(str)
    try:
        return json.loads(first + "".join(piece[1:] for piece in further))
    except ValueError as error:
        raise DamagedResults(
            f"net.{table} is damaged, as happens when a spreadsheet cuts a long cell. "
            "Compute the result again."
        ) from error


class PandapowerStore:
    """Each table has a row per snapshot, which it names as text: JSON turns times into integers."""

    def __init__(self, net: Any) -> None:
        self.network = net

    def meta(self) -> dict[str, Any] | None:
        if "res_dne" not in self.network or self.network["res_dne"].empty:
            return None
        table = self.network["res_dne"]
        fields = table.groupby("field", sort=False)["json"]
        return {field: _from_cells(cells, "res_dne") for field, cells in fields}

    def holds(self, snapshots: pd.Index) -> Array:
        """A net has no snapshots of its own, so it loses none."""
        return np.ones(len(snapshots), bool)

    def places(self, named: Undispatched) -> dict[str, Any]:
        return {}

    def _table(self, field: str) -> pd.DataFrame:
        table = self.network.get(f"res_dne_{field}")
        if table is None or table.empty:
            return pd.DataFrame()
        # By position, since a unit may be called "snapshot" too.
        values = table.iloc[:, 1:].astype(float).rename(columns=str)
        return values.set_axis(table.iloc[:, 0].astype(str).to_numpy())

    def read(
        self, field: str, snapshots: pd.Index, columns: list[str], places: Any
    ) -> pd.DataFrame:
        table = self._table(field).reindex(index=[str(each) for each in snapshots], columns=columns)
        return pd.DataFrame(table.to_numpy(float), snapshots, pd.Index(columns, name="name"))

    def _owners(self, units: pd.Index) -> dict[str, tuple[str, Any]]:
        names = element_names(self.network)
        owners = {
            name: (table, index)
            for table in ("gen", "sgen")
            for index, name in names[table].items()
        }
        unknown = [name for name in units if name not in owners]
        if unknown:
            raise InputError(f"The result is for another net: this has no {listing(unknown)}.")
        return owners

    def write(self, frames: dict[str, pd.DataFrame], meta: dict[str, Any]) -> None:
        first = next(iter(frames.values()))
        if "export_room" in frames:
            unknown = first.columns.difference(element_names(self.network)["bus"])
            if len(unknown):
                raise InputError(f"The result is for another net: this has no {listing(unknown)}.")
        else:
            self._owners(
                frames["lower"].columns.difference(meta["settings"].get("envelopes", {}).keys())
            )
        rows = [str(each) for each in first.index]
        stored = [
            name.removeprefix("res_dne_") for name in self.network if name.startswith("res_dne_")
        ]
        tables = {}
        for field in {*frames, *stored}:
            parts = [self._table(field).drop(rows, errors="ignore")]
            parts += [frames[field].set_axis(rows)] if field in frames else []
            parts = [part for part in parts if not part.empty]
            if parts:
                table = pd.concat(parts).rename_axis(columns=None)
                label = "snapshot_" if "snapshot" in table else "snapshot"
                tables[f"res_dne_{field}"] = table.rename_axis(label).reset_index()
        cells = [(field, cell) for field, value in meta.items() for cell in _cells(value)]
        tables["res_dne"] = pd.DataFrame(cells, columns=["field", "json"], dtype=object)
        for field in stored:
            del self.network[f"res_dne_{field}"]
        self.network.update(tables)

    def forecast(self, like: pd.DataFrame, used: pd.DataFrame | None) -> Array:
        """The net's own, unless the snapshot is one of a profile. Then it is the one `used`."""
        owners = self._owners(like.columns)
        if like.index[0] != "now":
            if used is not None:
                return used.loc[like.index].to_numpy()
            warn(
                "This result was stored without its forecast, so the net's own p_mw stands for "
                "it. Set p_mw from the profile, or compute the result again."
            )
        rows = [self.network[owners[name][0]].loc[owners[name][1]] for name in like.columns]
        return np.array([[row["p_mw"] * row["scaling"] for row in rows]])

    def keep_within(self, limits: dict[Element, pd.DataFrame]) -> None:
        """Hold each envelope to one snapshot's `lower` and `upper`. It asks for its `forecast`."""
        names = element_names(self.network)
        for (kind, name), ends in limits.items():
            table = "load" if kind == "Load" else "storage"
            frame = self.network[table]
            index = names[table].index[names[table] == name][0]
            # Both tables count what is taken as positive.
            most, least, asked = 0.0 - ends[["lower", "upper", "forecast"]].iloc[0]
            scaling = frame.at[index, "scaling"] or 1.0
            if ends.index[0] == "now":
                asked = frame.at[index, "p_mw"] * scaling
            if not np.isnan(most):
                frame.loc[index, ["min_p_mw", "max_p_mw"]] = least, most
                frame.at[index, "p_mw"] = np.clip(asked, least, most) / scaling

    def cap(self, upper: pd.DataFrame) -> None:
        """Hold `p_mw` and `max_p_mw` to one snapshot's limits, and let an OPF curtail further."""
        owners = self._owners(upper.columns)
        elements = Elements(self.network, None)
        was_steered = {
            kind: pd.Series(
                elements.flag(kind, "controllable", kind == "gen"), self.network[kind].index
            )
            for kind in ("gen", "sgen")
        }
        for name, limit in upper.iloc[0].items():
            kind, index = owners[name]
            table = self.network[kind]
            output = table.at[index, "p_mw"] * table.at[index, "scaling"]
            if "controllable" not in table:
                table["controllable"] = kind == "gen"
            if not was_steered[kind][index]:
                _keep_reactive_state(table, kind, index)
            table.loc[index, ["min_p_mw", "max_p_mw"]] = 0.0, limit
            table.at[index, "controllable"] = True
            if output > limit:  # a power flow reads p_mw, and no limit
                table.at[index, "p_mw"] = limit / table.at[index, "scaling"]


def _keep_reactive_state(table: pd.DataFrame, kind: str, index: Any) -> None:
    """`runopp` steers all of a controllable unit. Only its active power is meant to be free."""
    if kind == "sgen":
        reactive = table.at[index, "q_mvar"] * table.at[index, "scaling"]
        table.loc[index, ["min_q_mvar", "max_q_mvar"]] = reactive
    else:
        table.loc[index, ["min_vm_pu", "max_vm_pu"]] = table.at[index, "vm_pu"]


def solved_power(elements: Elements) -> pd.Series:
    """By name, the MW that the last power flow or optimisation has for each element."""
    net = elements.net
    found: dict[str, float] = {}
    if not (net.get("converged") or net.get("OPF_converged")):
        return pd.Series(dtype=float)
    for table, (column, sign) in _SOLVED.items():
        power = sign * net[f"res_{table}"][column].reindex(net[table].index)
        found |= dict(zip(elements.names[table], power, strict=True))
        found |= {f"{table}:{index}": value for index, value in power.items()}
    return pd.Series(found, dtype=float)


def store_profiles(elements: Elements, net: Any) -> None:
    """Keep the profiles of a run beside its results, so that it can be checked again."""
    snapshots = elements.snapshots
    record = {
        "dated": isinstance(snapshots, pd.DatetimeIndex),
        "snapshots": [each if isinstance(each, int) else str(each) for each in snapshots.tolist()],
        "profiles": [
            [*key, frame.columns.tolist(), frame.to_numpy(float).tolist()]
            for key, frame in elements.profiles().items()
        ],
    }
    net["dne_profiles"] = pd.DataFrame({"json": _cells(record)}, dtype=object)


def stored_profiles(net: Any) -> dict[tuple[str, str], pd.DataFrame] | None:
    if "dne_profiles" not in net:
        return None
    record = _from_cells(net["dne_profiles"]["json"], "dne_profiles")
    snapshots = (pd.DatetimeIndex if record["dated"] else pd.Index)(record["snapshots"])
    return {
        (table, column): pd.DataFrame(values, snapshots, elements)
        for table, column, elements, values in record["profiles"]
    }
