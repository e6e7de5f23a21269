"""Which columns give a row's time, and which the time at which its forecast was issued."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.headers import words
from dne_pypsa.history.files.numbers import WHOLE, as_text, whole_numbers
from dne_pypsa.history.files.stamps import (
    Stamps,
    looks_like_date,
    looks_like_time,
    parse_stamps,
    zone_in_header,
)

_ISSUE = re.compile(
    r"issu|publi|creat|evaluat|generated|posted|updat|chang|modif|vintage|origin|refer|erstellt"
    r"|(?<![a-z])(run|init|made|as.?of|base.?time)"
)
_END = re.compile(r"(?<!cal)(?<!week)end(?!e?r)|(?<![a-z])(to|bis|until|he)(?![a-z])")
_START = re.compile(r"start|begin|(?<![a-z])(from|von|hb)(?![a-z])")
_PARTS = {
    "year": "year yr yyyy jahr",
    "month": "month mm monat",
    "day": "day dd tag",
    "period": "period settlementperiod sp interval quarter isp ptu mtu block",
    "hour": "hour hourending hr he hb hh stunde hora heure",
    "minute": "minute min",
}
_FILLER = """of the no nr num number id end ending start starting begin beginning delivery opr
    operating settlement trading trade market local utc gmt est ept cet time"""
_COMPACT = re.compile(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)(?:([0-2]\d)([0-5]\d)?(?:\d\d)?)?$")
_SERIAL = re.compile(r"[3-5]\d{4}([.,]\d+)?")  # a spreadsheet's day number, from 1982 to 2064
_SAMPLE = 2000


def _spaced(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower()


def says_end(header: str) -> bool | None:
    """None if it says neither that nor the opposite."""
    text = _spaced(header)
    return False if _START.search(text) else True if _END.search(text) else None


def _mostly(column: pd.Series, test: Callable[[str], object]) -> bool:
    cells = [cell for cell in as_text(column.head(50)) if cell]
    return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def _kind(column: pd.Series, chosen: bool) -> str:
    """One of `_PARTS`, "date", "clock", or nothing."""
    own = words(column.name)
    if column.dtype.kind == "M":
        return "date"
    if column.dtype.kind not in "fiu":
        if _mostly(column, looks_like_date):
            return "date"
        if _mostly(column, looks_like_time):
            return "clock"
    if (chosen or re.search(r"(?i)dat|day|time", column.name)) and _mostly(
        column, lambda cell: _COMPACT.match(cell) or _SERIAL.fullmatch(cell)
    ):
        return "date"
    for part, names in () if re.search(r"\d", column.name) else _PARTS.items():
        fits = own & set(names.split()) and not own - {*f"{names} {_FILLER}".split(), "day"}
        if fits and not (part == "day" and own - {"day", "dd", "tag", *_FILLER.split()}):
            return part if _mostly(column, re.compile(WHOLE).fullmatch) else ""
    return "period" if chosen and _mostly(column, str.isdigit) else ""


@dataclass(eq=False)
class Timing:
    """Columns by their kind, which together give one time."""

    columns: dict[str, pd.Series] = field(default_factory=dict)

    @property
    def headers(self) -> list[str]:
        return [each.name for each in self.columns.values()]

    @property
    def leading(self) -> pd.Series:
        return self.columns.get("date", self.columns.get("year"))

    @property
    def zone(self) -> tzinfo | None:
        return next(filter(None, map(zone_in_header, self.headers)), None)

    def rows(self, chosen: object) -> "Timing":
        return Timing({kind: each.iloc[chosen] for kind, each in self.columns.items()})

    def number(self, part: str, source: str) -> np.ndarray:
        return whole_numbers(self.columns[part], source)

    def stamps(self, form: Form, source: str) -> Stamps:
        """Without the numbered hours and periods."""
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
        if _COMPACT.match(text.iloc[0]) or _SERIAL.fullmatch(text.iloc[0]):
            text = text.map(_expanded).astype(text.dtype)
        return parse_stamps(text, None if clock is None else as_text(clock), form.dayfirst, source)


def _expanded(text: str) -> str:
    if _SERIAL.fullmatch(text):
        since = pd.Timedelta(minutes=round(1440 * float(text.replace(",", "."))))
        return str(pd.Timestamp("1899-12-30") + since)
    found = _COMPACT.match(text)
    return "{}-{}-{} {}:{}".format(*found.groups("00")) if found else text


def _sampled(column: pd.Series, form: Form, source: str) -> Stamps:
    """Enough of a column to compare it with another."""
    some = column.head(_SAMPLE)
    some = (
        some[some.notna()]
        if some.dtype.kind == "M"
        else some[as_text(some).str.contains(r"\d").to_numpy(bool)]
    )
    try:
        return Timing({"date": some}).stamps(form, source)
    except InputError:
        return Timing({"date": some}).stamps(Form(dayfirst=True), source)


class Finder:
    """Sorts a table's columns. `others` are those that have nothing to do with time."""

    def __init__(self, columns: list[pd.Series], form: Form, source: str) -> None:
        self.columns, self.form, self.source = columns, form, source
        headers = [each.name for each in columns]
        self._chosen, self._issues = form.named("time", headers), form.named("issued", headers)
        taken = {*form.named("keys", headers), *form.named("values", headers)}
        self.kinds = [
            "" if at in taken else _kind(each, at in self._chosen + self._issues)
            for at, each in enumerate(columns)
        ]
        if not self._issues and form.issued is not False:
            self._issues = [
                at
                for at in self._of("date", "clock")
                if _ISSUE.search(_spaced(headers[at])) and at not in self._chosen
            ]

    def _of(self, *kinds: str) -> list[int]:
        return [at for at, kind in enumerate(self.kinds) if kind in kinds]

    @property
    def others(self) -> list[pd.Series]:
        return [self.columns[at] for at in self._of("")]

    def _timing(self, chosen: list[int], option: str) -> Timing:
        timing = Timing({self.kinds[at]: self.columns[at] for at in chosen})
        kinds = set(timing.columns)
        if (
            "" in kinds
            or len(kinds) < len(chosen)
            or not ("date" in kinds or kinds >= {"year", "month", "day"})
        ):
            raise InputError(
                f"{self.source}: {option} names {listing(self.columns[at].name for at in chosen)}, "
                "which is not one date with its time of day."
            )
        return timing

    def find(self) -> tuple[Timing | None, Timing | None]:
        """The time, and the time of issue."""
        chosen = self._chosen or self._detect()
        issues = [at for at in self._issues if at not in chosen]
        dates = [at for at in issues if self.kinds[at] == "date"]
        if len(dates) > 1:
            named = [at for at in dates if re.search(r"(?i)issu|publi", self.columns[at].name)]
            issues = [self._one(named or dates, "issued", "the time of issue")]
        return (
            self._timing(chosen, "time") if chosen else None,
            self._timing(issues, "issued") if dates or (self.form.issued and issues) else None,
        )

    def _detect(self) -> list[int]:
        dates = [at for at in self._of("date") if at not in self._issues]
        if dates:
            chosen = [self._target(dates)]
            wall = _sampled(self.columns[chosen[0]], self.form, self.source).wall
            if (wall != wall.normalize()).any():
                return chosen
        elif all(self._of(part) for part in ("year", "month", "day")):
            chosen = [self._of(part)[0] for part in ("year", "month", "day")]
        elif self._issues:
            name = self.columns[self._issues[0]].name
            raise InputError(
                f"{self.source}: '{name}' is a time of issue, and no column says what time each "
                f"value is for. Add one, or if this is it, pass time='{name}'."
            )
        else:
            return []
        clocks = [at for at in self._of("clock") if at not in self._issues]
        groups = [clocks] if clocks else [self._of(part) for part in ("hour", "minute", "period")]
        for group in filter(None, groups):
            starts = [at for at in group if not says_end(self.columns[at].name)]
            chosen.append(self._one(starts or group, "time", "the time of day", chosen))
        return chosen

    def _target(self, dates: list[int]) -> int:
        if len(dates) == 1:
            return dates[0]
        stamps = {at: _sampled(self.columns[at], self.form, self.source) for at in dates}
        for better in (
            lambda at: (stamps[at].wall != stamps[at].wall.normalize()).any(),
            lambda at: not says_end(self.columns[at].name),
        ):
            dates = list(filter(better, dates)) or dates
        if len(dates) == 2 and len({len(stamps[at].wall) for at in dates}) == 1:
            zoned = [stamps[at].complete or zone_in_header(self.columns[at].name) for at in dates]
            apart = (stamps[dates[1]].wall - stamps[dates[0]].wall).total_seconds()
            offset = apart.nunique() <= 2 and (abs(apart) <= 14 * 3600).all()
            if offset and zoned[0] != zoned[1]:  # one time, on two clocks
                return max(dates, key=lambda at: _firmness(stamps[at], self.columns[at].name))
            for (early, late), sign in zip((dates, dates[::-1]), (1, -1), strict=True):
                # An issue comes first, and serves several times.
                if (sign * apart >= 0).all() and stamps[early].wall.nunique() < stamps[
                    late
                ].wall.nunique():
                    self._issues = self._issues or [early] * (self.form.issued is None)
                    return late
        return self._one(dates, "time", "the time of each value")

    def _one(
        self, found: list[int], option: str, what: str, beside: list[int] | None = None
    ) -> int:
        texts = {tuple(as_text(self.columns[at].head(_SAMPLE))) for at in found}
        if len(texts) > 1:
            names = [self.columns[at].name for at in found]
            example = (
                [*(self.columns[at].name for at in beside), names[-1]] if beside else names[-1]
            )
            raise InputError(
                f"{self.source}: each of {listing(names)} could be {what}. "
                f"Choose one, as in {option}={example!r}."
            )
        return found[0]


def _firmness(stamps: Stamps, header: str) -> int:
    """A fixed offset leaves no doubt when the clocks change."""
    zone = zone_in_header(header)
    return 2 if stamps.complete or (zone and zone.utcoffset(None) is not None) else bool(zone)
