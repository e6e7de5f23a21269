"""What a user may state about a file, and the description that reading it settles on."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.errors import InputError, listing, suggestion
from dne_pypsa.history.files.headers import ROLES, Columns, Header
from dne_pypsa.history.files.zones import named_zone
from dne_pypsa.history.history import folded

UNITS = ("MW", "kW", "GW", "W", "MWh", "kWh", "GWh", "Wh", "pu", "%")


@dataclass
class Form:
    """The options of `read_history`; None leaves a part to be detected.

    They hold for every file of a call. Each header that they name must be in one of them.
    """

    columns: Columns | None = None
    unit: str | None = None
    capacity: Any = None
    dayfirst: bool | None = None
    decimal: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time: Any = None
    stamp: str | None = None
    step: Any = None
    issued: Any = None
    lead: Any = None
    keys: Any = None
    values: Any = None
    where: Mapping[str, Any] | None = None
    header_rows: int | None = None
    known_at: pd.Timestamp | None = field(default=None, kw_only=True)  # no later issue is read
    by_file: Mapping[Path, Mapping[str, Any]] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        for name, choices in {
            "unit": UNITS,
            "decimal": (".", ","),
            "stamp": ("start", "end"),
            "header_rows": (1, 2, 3),
        }.items():
            value = getattr(self, name)
            if value is not None and folded(value) not in map(folded, choices):
                raise InputError(f"{name} is {value!r}; it must be one of {listing(choices)}.")
        for name in "columns", "where":
            if not isinstance(getattr(self, name) or {}, Mapping):
                raise InputError(f"{name} must be a dictionary by header.")
        self.step = _duration("step", self.step)
        self.lead = _duration("lead", self.lead)
        self.zone = named_zone(self.timezone) if self.timezone else None
        self.has_own_zone = False  # whether the zone is given for this file, and not for the call
        self.stamp = self.stamp and folded(self.stamp)
        self.targets: dict[str, tuple[str | None, str | None]] = {}  # generator and role
        self.roles: dict[str, str | None] = {}
        self._unused: dict[tuple[str, str], str] = {}
        self._seen: dict[str, None] = {}
        self._met: set[tuple[str, str]] = set()
        self._own: set[tuple[str, str]] = set()  # what single files' options have named
        for header, target in (self.columns or {}).items():
            name, role = target if isinstance(target, tuple | list) else (target, None)
            self.targets[folded(header)] = str(name), _role("columns", header, role)
        values = (
            self.values if isinstance(self.values, Mapping) else dict.fromkeys(_list(self.values))
        )
        self.roles = {folded(name): _role("values", name, role) for name, role in values.items()}
        for option in "columns", "time", "issued", "keys", "values", "where":
            self._unused |= {(option, folded(name)): name for name in _list(getattr(self, option))}

    def overlaid(self, options: Mapping[str, Any]) -> "Form":
        """For a file with options of its own. Both forms keep one account of the headers."""
        if not options:
            return self
        own = replace(self, **options)
        named = {key: name for key, name in own._unused.items() if key[0] in options}
        self._own |= named.keys()
        self._unused |= named
        own.has_own_zone = self.has_own_zone or "timezone" in options
        own._unused, own._seen, own._own, own._met = self._unused, self._seen, self._own, self._met
        return own

    @cached_property
    def generators(self) -> set[str]:
        """The folded names that `capacity` shows to be generators'."""
        return set(map(folded, () if self.capacity is None else self.capacity.keys()))

    def named(self, option: str, labels: Iterable[str]) -> list[int]:
        """The positions of the `labels` that an option names, in the option's order."""
        labels = list(labels)
        self._seen |= dict.fromkeys(labels)
        found = []
        for name in map(folded, _list(getattr(self, option))):
            matches = [at for at, label in enumerate(labels) if folded(label) == name]
            if matches:
                self._met.add((option, name))
                found += matches
        return found

    def target(self, *labels: str) -> tuple[str | None, str | None] | None:
        """What `columns` makes of the first of these labels that it knows."""
        for label in labels:
            if self.named("columns", [label]):
                return self.targets[folded(label)]
        return None

    def require_all_used(self) -> None:
        self._require(self._unused)

    def require_own_used(self) -> None:
        """A command's flags may name the headers of its other files."""
        self._require(sorted(self._own))

    def _require(self, keys: Iterable[tuple[str, str]]) -> None:
        seen = [each for each in self._seen if each]
        for key in (each for each in keys if each not in self._met):
            name = self._unused[key]
            hint = suggestion(name, seen) or f" There are {listing(seen)}."
            raise InputError(f"{key[0]}: no column is headed '{name}'.{hint}")


OPTIONS = tuple(each.name for each in fields(Form) if not each.kw_only)


def _list(names: Any) -> list[str]:
    if names is None or names is False:
        return []
    return (
        [str(each) for each in names]
        if isinstance(names, Iterable) and not isinstance(names, str)
        else [str(names)]
    )


def _role(option: str, header: str, role: str | None) -> str | None:
    if role not in (None, *ROLES):
        raise InputError(f"{option}: the role of '{header}' must be 'forecast' or 'actual'.")
    return role


def _duration(option: str, given: Any) -> pd.Timedelta | None:
    if given is None:
        return None
    text = {"hour-ahead": "1h", "day-ahead": "24h"}.get(str(given), given)
    bare = str(text).replace(".", "").isdigit() and float(text) != 0  # pandas takes nanoseconds
    length = pd.NaT if bare else pd.to_timedelta(text, errors="coerce")
    if not (length > pd.Timedelta(0) or (option == "lead" and length == pd.Timedelta(0))):
        raise InputError(f"{option} is {given!r}; it must be a length of time such as '30min'.")
    return length


def minutes(length: pd.Timedelta) -> str:
    return f"{length.total_seconds() / 60:g} min"


@dataclass
class Description:
    """What was decided about one file."""

    source: str
    layout: str = ""
    time: list[str] = field(default_factory=list)
    stamp: str = "start"
    step: pd.Timedelta | None = None
    zone: str | None = None
    issued: list[str] = field(default_factory=list)
    lead: pd.Timedelta | None = None
    keys: list[str] = field(default_factory=list)
    values: dict[str, Header] = field(default_factory=dict)
    decimal: str = "."
    titles: Sequence[Sequence[str]] = ()  # the rows above its table
    unused: list[str] = field(default_factory=list)

    def parts(self, most: int, between: str) -> dict[str, str]:
        step = f", {minutes(self.step)} apart" if self.step else ""
        lead = "" if self.lead is None else f", at least {minutes(self.lead)} ahead"
        values = [
            f"'{label}': {each.role or 'output'} of '{each.name}' in {each.measure}"
            for label, each in self.values.items()
        ]
        columns = listing(self.time).replace("''", "a column with no header")
        rest = [f"and {len(values) - most} more"] * (len(values) > most)
        parts = {
            "time": self.time and f"{columns} at the {self.stamp} of each interval{step}",
            "zone": self.zone or "none",
            "issued": self.issued and f"{listing(self.issued)}{lead}",
            "keys": listing(self.keys),
            "values": between.join(values[:most] + rest),
            "not used": listing(self.unused, most),
        }
        return {name: str(text) for name, text in parts.items() if text}

    def sentence(self) -> str:
        parts = "; ".join(f"{name}: {text}" for name, text in self.parts(2, ", ").items())
        return f"{self.source} is read with {parts}."

    def __str__(self) -> str:
        between = "\n" + 11 * " "
        parts = {
            "format": f"{self.layout}, decimal mark '{self.decimal}'",
            **self.parts(20, between),
        }
        return "\n".join([self.source, *(f"  {name:9}{text}" for name, text in parts.items())])
