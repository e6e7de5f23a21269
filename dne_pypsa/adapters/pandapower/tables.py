"""Checked access to a pandapower net's tables and their profiles."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pandapower.controllers import CONTROLLERS, read_profiles
from dne_pypsa.adapters.pypsa.time import hours_from_stamps, positions
from dne_pypsa.adapters.register import Entry, Undispatched
from dne_pypsa.errors import Faults, InputError, listing
from dne_pypsa.history.clock import as_snapshots, has_offsets, unrepeated
from dne_pypsa.history.history import match_names
from dne_pypsa.keywords import Profiles
from dne_pypsa.model import Array, Element

# Tables in one group share a name space.
_GROUPS = (
    ("bus",),
    ("line", "trafo", "trafo3w", "impedance", "switch"),
    ("gen", "sgen", "ext_grid", "storage", "dcline"),
    ("load", "motor", "ward", "xward"),
    ("shunt",),
)
_GENERATED = ("p_mw", "scaling", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
RATINGS = ("max_loading_percent", "df", "max_i_ka")
_PROFILED = {
    "load": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "dcline": ("p_mw",),
    "gen": (*_GENERATED, "vm_pu"),
    "sgen": (*_GENERATED, "q_mvar"),
    "ext_grid": ("min_p_mw", "max_p_mw", "vm_pu"),
    "shunt": ("q_mvar",),
    "line": RATINGS,
    "trafo": ("tap_pos", *RATINGS[:2]),
    "trafo3w": ("tap_pos", *RATINGS[:1]),
}
_BUS_COLUMNS = {
    "bus": (),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
_REACTIVE = ("q_mvar", "vm_pu", "min_q_mvar", "max_q_mvar")
# What the elements of each table are in PyPSA.
KINDS = dict.fromkeys(("gen", "sgen", "ext_grid"), "Generator")
KINDS |= {"storage": "StorageUnit", "dcline": "Link", "load": "Load"}
RATED_IN_MVA = "dne_rated_in_mva"  # the key that marks a net from a MATPOWER case
VOLTAGE_ONLY = "dne_voltage_only"  # the column that marks a gen which is no unit of that case


def bus_columns(table: str) -> tuple[str, ...]:
    """Those that pandapower reads. A user's own column may have a like name."""
    return _BUS_COLUMNS.get(table, ("bus",))


@dataclass(frozen=True)
class Steering:
    """The options that decide which storage and DC lines move, and what must be known of them."""

    corrective: Mapping[str, float] = field(default_factory=dict)
    flexible: bool = False
    charged: Collection[str] = ()
    undispatched: Undispatched = field(default_factory=Undispatched)

    def spares(self, elements: "Elements", table: str) -> Array:
        """By element, whether it has an envelope or is uncontrolled."""
        return elements.names[table].isin(self.undispatched.names_of(KINDS[table])).to_numpy()

    def ranges(self, elements: "Elements", table: str) -> Array:
        """By element, its corrective range; NaN where it has none."""
        named = elements.names[table].map(self.corrective).to_numpy(float)
        ranges = np.where(np.isnan(named), elements.column(table, "corrective_mw"), named)
        return np.where(self.spares(elements, table), 0.0, ranges)

    def moves(self, ranges: Array) -> Array:
        return (ranges > 0) | (np.isnan(ranges) & self.flexible)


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


def _numbers(frame: pd.DataFrame) -> Array:
    if any(kind.kind not in "fiu" for kind in set(frame.dtypes)):
        frame = frame.apply(pd.to_numeric, errors="coerce")
    return frame.to_numpy(float)


def _text(name: object) -> str:
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


def profile_frames(net: Any, profiles: Profiles) -> Mapping[tuple[str, str], pd.DataFrame]:
    if isinstance(profiles, str) and profiles == CONTROLLERS:
        return read_profiles(net)
    if profiles is not None and not isinstance(profiles, Mapping):
        raise InputError(
            f"profiles must be '{CONTROLLERS}', or a dictionary such as "
            "{('load', 'p_mw'): frame}."
        )
    return profiles or {}


def on_clock(net: Any, profiles: Profiles, zone: tzinfo | None) -> Profiles:
    """Profiles whose times state a zone, labelled as the snapshots in `zone` are."""
    frames = profile_frames(net, profiles) if zone else {}
    moved = {
        key: frame.set_axis(as_snapshots(frame.index, zone))
        for key, frame in frames.items()
        if isinstance(frame, pd.DataFrame) and has_offsets(frame.index)
    }
    return {**frames, **moved} if moved else profiles


class Elements:
    """A net's elements over time, with the faults and assumptions found on the way."""

    def __init__(
        self,
        net: Any,
        profiles: Profiles,
        chosen: Iterable[Any] | slice = slice(None),
        zone: tzinfo | None = None,
    ) -> None:
        self.net = net
        self.faults = Faults()
        self.notes: list[str] = []  # what the user may not expect
        self.defaults: list[str] = list(net.get("dne_assumptions", []))  # what is usual
        self._in_service: dict[str, Array] = {}
        self.unsupplied = pd.Index([])  # buses that no slack reaches
        for table in (table for group in _GROUPS for table in group):
            if net[table].index.has_duplicates:
                self.faults.add(f"The index of net.{table} repeats.")
        self.faults.raise_any()
        self.meshed_taps: list[str] = []  # transformers whose profile of tap_pos moves DC flows
        self.names = element_names(net)
        self.snapshots = pd.Index(["now"])
        self._profiles: dict[tuple[str, str], pd.DataFrame] = {}
        for key, frame in profile_frames(net, profiles).items():
            self._add_profile(key, frame)
        self.faults.raise_any()
        self._steps = positions(self.snapshots, chosen, zone=zone)
        self.hours = self._hours(zone)[self._steps]  # from the gaps between all snapshots
        self.snapshots = self.snapshots[self._steps]

    def _hours(self, zone: tzinfo | None) -> Array:
        """SimBench numbers the rows of its profiles, and keeps their times in the net."""
        profiles = self.net.get("profiles")
        times = (
            profiles["load"].get("time", ())
            if isinstance(profiles, dict) and "load" in profiles
            else ()
        )
        if self.snapshots.dtype.kind in "iu" and len(times) > max(1, self.snapshots.max()):
            step = pd.to_datetime(times[:2], dayfirst=True).diff().iloc[1] / pd.Timedelta(hours=1)
            return np.full(len(self.snapshots), step)
        return hours_from_stamps(self.snapshots, zone)

    @property
    def profiled(self) -> list[tuple[str, str]]:
        return list(self._profiles)

    def profiles(self) -> dict[tuple[str, str], pd.DataFrame]:
        """Over the chosen snapshots, by the elements' index."""
        return {key: self._chosen(frame) for key, frame in self._profiles.items()}

    def _chosen(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A year of rows is not copied if all are chosen."""
        return frame if frame.index.equals(self.snapshots) else frame.iloc[self._steps]

    def _add_profile(self, key: tuple[str, str], frame: pd.DataFrame) -> None:
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            self.faults.add(f"profiles[{key!r}] must be a DataFrame under a (table, column) key.")
            return
        table, column = key
        if frame.empty:
            return
        if column in _REACTIVE and column not in _PROFILED.get(table, ()):
            self.notes.append(f"The profile of {table}.{column} is not applied.")
            return
        if column not in _PROFILED.get(table, ()):
            known = f"those of {table} are {listing(_PROFILED.get(table, ()))}"
            known = known if table in _PROFILED else f"only {listing(_PROFILED, 12)} have any"
            self.faults.add(
                f"profiles: {table}.{column} cannot vary. Of columns that can, {known}."
            )
            return
        if frame.index.inferred_type == "string" or has_offsets(frame.index):
            frame = frame.set_axis(as_snapshots(frame.index, None))
        frame = frame if frame.index.is_unique else frame.set_axis(unrepeated(frame.index))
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
            frame = frame if frame.index.equals(self.snapshots) else frame.loc[self.snapshots]
            self._profiles[key] = frame.set_axis(elements, axis=1, copy=False)

    def generators(self, labels: Iterable[str]) -> list[str]:
        """The names of the gens and sgens that are meant by name, by index or as `table:index`."""
        known = [*self.names["gen"], *self.names["sgen"]]
        by_index = defaultdict(list)
        for table in "gen", "sgen":
            for index, name in self.names[table].items():
                by_index[str(index)].append(name)
                by_index[f"{table}:{index}"].append(name)
        names = []
        named = set(known)
        for label in match_names(labels, known):
            found = [label] if label in named else by_index.get(label, [label])
            if len(found) > 1:
                self.faults.add(
                    f"'{label}' is an index of both net.gen and net.sgen. Name the column "
                    f"'sgen:{label}' or 'gen:{label}', for instance with frame.add_prefix('sgen:')."
                )
            names.append(found[-1])
        self.faults.raise_any()
        return names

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
        frame = self._profiles.get((table, column))
        if frame is not None:
            numbers = _numbers(self._chosen(frame))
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

    def varying(self, table: str, column: str, default: float = np.nan) -> Array:
        """As `series`, but one row stands for all if there is no profile."""
        if (table, column) in self._profiles:
            return self.series(table, column, default)
        return self.column(table, column, default)[None]

    def _clipped(self, table: str, power: Array) -> Array:
        """With `enforce_p_lims`, `runpp` clips a generator's `p_mw` before it scales that."""
        if table not in ("gen", "sgen") or not self.net.user_pf_options.get("enforce_p_lims"):
            return power
        low = self.varying(table, "min_p_mw", -np.inf)
        clipped = power.clip(low, self.varying(table, "max_p_mw", np.inf))
        message = "as enforce_p_lims is set, its p_mw is clipped to min_p_mw and max_p_mw"
        self.note(table, (abs(clipped - power) > 0).any(0), message)
        return clipped

    def power(self, table: str, column: str = "p_mw") -> Array:
        """Scaled power, which has to be known for every element in service."""
        power = self._clipped(table, self.series(table, column))
        power = power * self.varying(table, "scaling", 1.0)
        missing = ~np.isfinite(power).any(0) & self.in_service(table)
        self.refuse(table, missing, column, power[0], "must be a finite number")
        return np.where(np.isfinite(power), power, 0.0)

    def capacity(self, table: str) -> Array:
        """`max_p_mw`, or else `sn_mva`."""
        high = self.column(table, "max_p_mw")
        frame = self._profiles.get((table, "max_p_mw"))
        if frame is not None:
            high[self.net[table].index.get_indexer(frame.columns)] = _numbers(frame).max(0)
        return np.where(np.isfinite(high), high, self.column(table, "sn_mva"))

    def flag(self, table: str, column: str, default: bool) -> Array:
        given = self.net[table].get(column, pd.Series(np.nan, self.net[table].index)).astype(object)
        given = given.mask(given.isin(["False", "FALSE", "false"]), False)
        return given.where(given.notna(), default).to_numpy(bool)

    def in_service(self, table: str) -> Array:
        """The element itself and all its buses."""
        if table not in self._in_service:
            buses = self.net.bus
            live = buses.index[buses["in_service"].astype(bool)]
            ends = self.net[table][list(bus_columns(table))]
            connected = np.isin(ends.to_numpy(), live).all(1)
            self._in_service[table] = self.flag(table, "in_service", True) & connected
        return self._in_service[table]

    def refuse(self, table: str, broken: Array, column: str, values: Array, cause: str) -> None:
        for at in np.flatnonzero(broken):
            value = np.broadcast_to(values, broken.shape)[at]
            self.faults.add(
                f"{table} '{self.names[table].iloc[at]}': {column} is {value}; it {cause}.",
                f"{table}, {column}",
            )

    def supplied(self, table: str, column: str = "bus") -> Array:
        return ~self.net[table][column].isin(self.unsupplied).to_numpy()

    def note(self, table: str, chosen: Array, message: str, usual: bool = False) -> None:
        chosen = chosen & self.in_service(table)
        notes = self.defaults if usual else self.notes
        text = f"{table} {listing(self.names[table][chosen], 4)}: {message}."
        if chosen.any() and text not in notes:
            notes.append(text)


def entries_of(net: Any) -> Iterator[Entry]:
    elements = Elements(net, None)
    for table, kind in KINDS.items():
        names = elements.names[table].items()
        for (index, name), is_active in zip(names, elements.in_service(table), strict=True):
            yield Entry(Element(kind, name), bool(is_active), f"{table}:{index}")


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
            dynamic[name] = pd.concat([dynamic.get(name), frame], axis=1).rename_axis(
                columns="name"
            )
