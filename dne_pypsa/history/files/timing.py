"""The kinds of column that can be part of a time, and the time that several give together."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.history.files.headers import read_header, words
from dne_pypsa.history.files.numbers import WHOLE, as_text, is_numeric, whole_numbers
from dne_pypsa.history.files.stamps import (
    Stamps,
    is_remark,
    looks_like_date,
    looks_like_time,
    parse_stamps,
)
from dne_pypsa.history.files.zones import is_zone, names_zone, zone_in_header


def _set(text: str) -> set[str]:
    return set(text.split())


ISSUE = _set("""issue issued issuance publish published publishing publication create created
    creation evaluated evaluation generated posted update updated change changed modified
    modification vintage origin reference erstellt erstellung erstellungs run init initial
    initialisation initialization made asof basetime cutoff""")
TARGET = _set("valid target delivery")
PLAIN = _set("time date datetime stamp datum zeit zeitstempel snapshot")
_END = _set("end ends ending ended stop to until he bis ende tot fin fim hasta")
_START = _set("start starting begin beginning from hb von beginn van début inicio inizio desde")
_PARTS = {
    "year": {"year", "yr", "yyyy", "jahr"},
    "month": {"month", "mm", "monat"},
    "day": {"day", "dd", "tag"},
    "period": {"period", "sp", "interval", "quarter", "isp", "ptu", "mtu", "block"},
    "hour": {"hour", "hr", "he", "hb", "hh", "stunde", "hora", "heure"},
    "minute": {"minute", "min"},
}
_FILLER = _set("""of the no nr num number id end ending start starting begin beginning delivery opr
    operating settlement trading trade market local utc gmt est ept cet time""")
_VOCABULARY = ISSUE | TARGET | PLAIN | _END | _START | _FILLER
_VOCABULARY |= _set("period interval hour day slot step block last forecast model zeitpunkt at")
_STEM = "|".join(sorted(_VOCABULARY - {"he", "hb", "no", "id", "est"}, key=len, reverse=True))
_COMPACT = re.compile(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)(?::?([0-2]\d)([0-5]\d)?(?:\d\d)?)?$")
_SERIAL = re.compile(r"[3-5]\d{4}([.,]\d+)?")  # a spreadsheet's day number, from 1982 to 2064
_UNIX = re.compile(r"(1\d{9})(?:000)*")  # seconds since 1970, or thousandths of them


def time_words(header: str) -> set[str]:
    """Whole words, also of a word such as "SETTLEMENTDATE" that is made of time words alone."""
    found = words(re.sub(r"(?i)\b(as|base)[ _-]?(of|time)", lambda x: x[1] + x[2].lower(), header))
    compounds = {each for each in found if re.fullmatch(f"(?:{_STEM})+", each)}
    return found - compounds | {part for each in compounds for part in re.findall(_STEM, each)}


def stamp_in(header: str) -> str | None:
    """Whether it says "start" or "end"."""
    header_words = time_words(header)
    return "start" if header_words & _START else "end" if header_words & _END else None


def part_named(header: str) -> str | None:
    """The part of a time that the whole header names."""
    header_words = time_words(header)
    fits = (
        part
        for part, names in _PARTS.items()
        if header_words & names and header_words <= {*names, *_FILLER, "day"}
    )
    return None if re.search(r"\d", header) else next(fits, None)


def _mostly(column: pd.Series, test: Callable[[str], object]) -> bool:
    cells = [cell for cell in as_text(column.head(50)) if cell]
    # A short table's remarks may outnumber its rows.
    while len(cells) > 1 and is_remark(cells[-1]) and not is_remark(cells[0]):
        cells.pop()
    return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def kind_of(column: pd.Series, chosen: bool) -> str:
    """What a column could be: "date", "serial" date, "clock", "zone", one of `_PARTS`, or nothing.

    `chosen` says that the user named it as a time.
    """
    header_words = time_words(column.name)
    if column.dtype.kind == "M":
        return "date"
    if column.dtype.kind not in "fiu":
        if _mostly(column, looks_like_date):
            return "date"
        if _mostly(column, looks_like_time):
            return "clock"
        if not is_numeric(column) and is_zone(column.name, as_text(column.head(2000)).unique()):
            return "zone"
    says_time = header_words & {
        *PLAIN,
        "start",
        "stop",
        "end",
        "day",
        "data",
        "dat",
        "index",
        "epoch",
        "unix",
        "ts",
        "dt",
    }
    measured = read_header(column.name).measure and not chosen
    # Few numbers of MW look like a whole date, so for those a part of a word is enough.
    hints = chosen or says_time or re.search(r"(?i)dat|day|time", column.name)
    if (
        hints
        and not measured
        and _mostly(column, lambda x: _COMPACT.match(x) or _UNIX.fullmatch(x))
    ):
        return "date"
    if (chosen or says_time) and not measured and _mostly(column, _SERIAL.fullmatch):
        return "date" if chosen else "serial"
    part = part_named(column.name)
    if part:
        return part if _mostly(column, re.compile(WHOLE).fullmatch) else ""
    return "period" if chosen and _mostly(column, str.isdigit) else ""


@dataclass(eq=False)
class Timing:
    """Columns by their kind, which together give one time."""

    columns: dict[str, pd.Series] = field(default_factory=dict)
    titled: tzinfo | None = None  # the zone that the file states above its table

    @property
    def headers(self) -> list[str]:
        return [each.name for kind, each in self.columns.items() if kind != "zone"]

    @property
    def leading(self) -> pd.Series:
        return self.columns.get("date", self.columns.get("year"))

    @property
    def zone(self) -> tzinfo | None:
        """The one that its headers name, or else the file's titles."""
        return next(filter(None, map(zone_in_header, self.headers)), self.titled)

    @property
    def stamp(self) -> str | None:
        """Whether its headers say "start" or "end"."""
        return next(filter(None, map(stamp_in, reversed(self.headers))), None)

    @property
    def words(self) -> set[str]:
        return time_words(" ".join(self.headers))

    def rows(self, chosen: object) -> "Timing":
        columns = {kind: each.iloc[chosen] for kind, each in self.columns.items()}
        return Timing(columns, self.titled)

    def number(self, part: str, source: str) -> np.ndarray:
        return whole_numbers(self.columns[part], source)

    def stamps(self, dayfirst: bool | None, source: str) -> Stamps:
        """Without the numbered hours and periods."""
        stamps = self._written(dayfirst, source)
        if "zone" not in self.columns or stamps.complete:
            return stamps
        codes, labels = pd.factorize(as_text(self.columns["zone"]))
        if len(labels) == 1 and (zone := names_zone(labels[0])):
            return replace(stamps, region=zone)
        return stamps.marked([each.upper() for each in labels], codes)

    def _written(self, dayfirst: bool | None, source: str) -> Stamps:
        if "date" not in self.columns:
            parts = pd.DataFrame(
                {part: self.number(part, source) for part in ("year", "month", "day")}
            )
            days = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
            if days.hasnans:
                raise InputError(f"{source}: {parts[days.isna()].iloc[0].tolist()} is not a date.")
            dates = pd.Series(days)
        else:
            dates = self.columns["date"]
        clock = self.columns.get("clock")
        if dates.dtype.kind == "M" and clock is None:
            return Stamps.of(pd.DatetimeIndex(dates))
        text = as_text(dates)
        if _expanded(text.iloc[0]) != text.iloc[0]:
            text = text.map(_expanded).astype(text.dtype)
        return parse_stamps(text, None if clock is None else as_text(clock), dayfirst, source)


def _expanded(text: str) -> str:
    """A time that is written as one number, as a date with its time of day."""
    if _SERIAL.fullmatch(text):
        since = pd.Timedelta(minutes=round(1440 * float(text.replace(",", "."))))
        return str(pd.Timestamp("1899-12-30") + since)
    found = _COMPACT.match(text)
    if found:
        return "{}-{}-{} {}:{}".format(*found.groups("00"))
    found = _UNIX.fullmatch(text)
    return f"{pd.Timestamp(int(found[1]), unit='s')}Z" if found else text
