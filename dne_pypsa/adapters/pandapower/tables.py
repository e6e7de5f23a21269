"""Checked access to a pandapower net's tables and their profiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import Faults, InputError, listing
from dne_pypsa.model.grid import Array

# Tables in one group share a name space.
_GROUPS = (
    ("bus",),
    ("line", "trafo", "trafo3w", "impedance", "switch"),
    ("gen", "sgen", "ext_grid", "storage", "dcline"),
    ("load", "motor", "ward", "xward"),
)
_PROFILED = {
    "load": ("p_mw",),
    "storage": ("p_mw",),
    "dcline": ("p_mw",),
    "gen": ("p_mw", "min_p_mw", "max_p_mw"),
    "sgen": ("p_mw", "min_p_mw", "max_p_mw"),
    "ext_grid": ("min_p_mw", "max_p_mw"),
}
_NO_DC_EFFECT = ("q_mvar", "vm_pu", "min_q_mvar", "max_q_mvar")


def element_names(net: Any) -> dict[str, pd.Series]:
    """By table: an element's `name` where it is present and unique, else `table:index`."""
    names = {}
    for group in _GROUPS:
        given = pd.concat({table: net[table]["name"].astype(object) for table in group})
        text = given.where(given.notna(), "").map(_text)
        fallback = pd.Series([f"{table}:{index}" for table, index in given.index], given.index)
        usable = (
            (text.str.strip() != "") & ~text.duplicated(keep=False) & ~text.isin(fallback)
            if len(text)
            else []
        )
        chosen = text.where(usable, fallback)
        for table in group:
            names[table] = chosen[table] if len(net[table]) else pd.Series(dtype=object)
    return names


def _text(name: object) -> str:
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


class Elements:
    """A net's elements over time, with the faults and assumptions found on the way."""

    def __init__(self, net: Any, profiles: Mapping[tuple[str, str], pd.DataFrame] | None) -> None:
        self.net, self.faults = net, Faults()
        self.notes: list[str] = []  # what the user may not expect
        self.defaults: list[str] = list(net.get("dne_assumptions", []))  # what is usual
        self._in_service: dict[str, Array] = {}
        self.unsupplied = pd.Index([])  # buses that no slack reaches
        for table in (table for group in _GROUPS for table in group):
            if net[table].index.has_duplicates:
                self.faults.add(f"The index of net.{table} repeats.")
        self.faults.raise_any()
        self.names = element_names(net)
        self.snapshots = pd.Index(["now"])
        self._profiles: dict[tuple[str, str], pd.DataFrame] = {}
        if profiles is not None and not isinstance(profiles, Mapping):
            raise InputError("profiles must be a dictionary such as {('load', 'p_mw'): frame}.")
        for key, frame in (profiles or {}).items():
            self._add_profile(key, frame)
        self.faults.raise_any()

    def _add_profile(self, key: tuple[str, str], frame: pd.DataFrame) -> None:
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            self.faults.add(f"profiles[{key!r}] must be a DataFrame under a (table, column) key.")
            return
        table, column = key
        if frame.empty or column in _NO_DC_EFFECT:
            return
        if column not in _PROFILED.get(table, ()):
            known = listing(
                (f"{name}.{each}" for name in _PROFILED for each in _PROFILED[name]), 20
            )
            self.faults.add(f"profiles: {table}.{column} cannot vary; these can: {known}.")
            return
        if getattr(frame.index, "tz", None) is not None:
            frame = frame.tz_convert(None)
        if not self._profiles:
            self.snapshots = frame.index
        if frame.index.has_duplicates or not frame.index.symmetric_difference(self.snapshots).empty:
            self.faults.add(f"profiles[{key!r}] must have the other profiles' times, each once.")
            return
        names = self.names[table]
        by_label = {
            **{str(index): index for index in names.index},
            **dict(zip(names, names.index, strict=True)),
        }
        elements = [
            each if each in names.index else by_label.get(str(each)) for each in frame.columns
        ]
        unknown = [
            each for each, found in zip(frame.columns, elements, strict=True) if found is None
        ]
        if unknown:
            self.faults.add(
                f"profiles[{key!r}]: net.{table} has no index or name {listing(unknown)}."
            )
        elif len(set(elements)) < len(elements):
            self.faults.add(f"profiles[{key!r}] has several columns for one element.")
        else:
            self._profiles[key] = frame.set_axis(elements, axis=1).loc[self.snapshots]

    def column(self, table: str, column: str, default: float = np.nan) -> Array:
        if column not in self.net[table]:
            return np.full(len(self.net[table]), float(default))
        given = self.net[table][column]
        if isinstance(given.dtype, np.dtype) and given.dtype.kind in "fiu":
            return np.where(given.isna(), default, given).astype(float)
        numbers = pd.to_numeric(given, errors="coerce").astype(float)
        text = (numbers.isna() & given.notna()).to_numpy()
        self.refuse(table, text, column, given.to_numpy(), "must be a number")
        return numbers.fillna(default).to_numpy()

    def series(self, table: str, column: str, default: float = np.nan) -> Array:
        """Snapshots by elements."""
        values = np.tile(self.column(table, column, default), (len(self.snapshots), 1))
        if (frame := self._profiles.get((table, column))) is not None:
            numbers = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float)
            values[:, self.net[table].index.get_indexer(frame.columns)] = numbers
            gaps = self.net[table].index.isin(frame.columns[~np.isfinite(numbers).all(0)])
            self.refuse(
                table,
                gaps,
                f"the profile of {column}",
                np.array("incomplete"),
                "must be all numbers",
            )
        return values

    def power(self, table: str, column: str = "p_mw") -> Array:
        """Scaled power, which has to be known for every element in service."""
        power = self.series(table, column) * self.column(table, "scaling", 1.0)
        missing = ~np.isfinite(power).any(0) & self.in_service(table)
        self.refuse(table, missing, column, power[0], "must be a finite number")
        return np.nan_to_num(power, posinf=0, neginf=0)

    def capacity(self, table: str) -> Array:
        """`max_p_mw`, or else `sn_mva`."""
        high = self.series(table, "max_p_mw").max(0)
        return np.where(np.isfinite(high), high, self.column(table, "sn_mva"))

    def flag(self, table: str, column: str, default: bool) -> Array:
        given = self.net[table].get(column, pd.Series(np.nan, self.net[table].index)).astype(object)
        given = given.mask(given.isin(["False", "FALSE", "false"]), False)
        return given.where(given.notna(), default).to_numpy(bool)

    def in_service(self, table: str) -> Array:
        """The element itself and all its buses."""
        if table not in self._in_service:
            frame, buses = self.net[table], self.net.bus
            live = buses.index[buses["in_service"].astype(bool)]
            ends = frame[[column for column in frame if column == "bus" or column.endswith("_bus")]]
            connected = np.isin(ends.to_numpy(), live).all(1)
            self._in_service[table] = self.flag(table, "in_service", True) & connected
        return self._in_service[table]

    def refuse(self, table: str, broken: Array, column: str, values: Array, cause: str) -> None:
        for at in np.flatnonzero(broken):
            value = np.broadcast_to(values, broken.shape)[at]
            self.faults.add(
                f"{table} '{self.names[table].iloc[at]}': {column} is {value}; it {cause}."
            )

    def supplied(self, table: str, column: str = "bus") -> Array:
        return ~self.net[table][column].isin(self.unsupplied).to_numpy()

    def note(self, table: str, chosen: Array, message: str, usual: bool = False) -> None:
        if (chosen := chosen & self.in_service(table)).any():
            (self.defaults if usual else self.notes).append(
                f"{table} {listing(self.names[table][chosen], 4)}: {message}."
            )


def add_components(network: Any, kind: str, names: Any, **attributes: Any) -> None:
    """Add to a PyPSA network. Snapshots-by-components values become series where they vary."""
    if not len(names):
        return
    index = pd.Index(list(names), dtype=object)
    static = {
        name: values[0] if np.ndim(values) == 2 else values for name, values in attributes.items()
    }
    network.add(kind, index, **{name: pd.Series(values, index) for name, values in static.items()})
    dynamic = network.c[kind].dynamic
    for name, values in attributes.items():
        if (
            np.ndim(values) == 2
            and (varies := ((values != values[0]) & ~np.isnan(values)).any(0)).any()
        ):
            frame = pd.DataFrame(values[:, varies], network.snapshots, index[varies])
            dynamic[name] = pd.concat([dynamic[name], frame], axis=1).rename_axis(columns="name")
