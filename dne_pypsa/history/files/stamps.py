"""Times as people write them."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.files.zones import offsets_of, region_of
from dne_pypsa.model import Array

# English, German, French, Spanish, Italian and Dutch; the first pattern that matches wins.
_MONTHS = {
    6: "jun|juin|giu",
    7: "jul|juil|lug",
    1: "j[aä]n|ene|gen",
    2: "f[eé][bv]",
    3: "m[aä]r|mrz|mrt|maa",
    4: "a[pvb]r",
    5: "ma[yig]|mei",
    8: "aug|ao[uû]|ago",
    9: "se[pt]",
    10: "o[ckt]t",
    11: "nov",
    12: "d[eéi][cz]",
}
_MONTH = "|".join(_MONTHS.values())
_WEEKDAY = (
    "mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|lun|mer|jeu|ven|dim|mi[eé]|jue|vie|s[aá]b"
    "|dom|gio|din|woe|vri|zat|zon"
)
TOTAL = r"(?i)total|\bsum|gesamt|average|\bmean\b|end of report"
_DATE = re.compile(
    rf"\s*(?:[a-z]{{2,9}}\.?,? +)??(?P<date>\d{{1,4}}(?P<mark>[./-]) ?\d{{1,2}}(?P=mark) ?\d{{1,4}}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[ /-]?(?:{_MONTH})[^\W\d]*\.?,?[ /-]?\d{{2,4}}"
    rf"|(?:{_MONTH})[^\W\d]*\.?[ /-]\d{{1,2}}(?:st|nd|rd|th)?,?[ /-]\d{{2,4}}"
    r"|\d\d? \d\d? (?:19|20)\d\d|(?:19|20)\d\d \d\d? \d\d?"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=[ T]\d))(?![\d:])\.?(?P<rest>.*)",
    re.I | re.S,
)
_TIME = re.compile(
    r"[\sT,_]*(?:(?P<hour>\d{1,2})[:.h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?)?\s*(?P<zone>"
    r"\(?(?:(?:UTC|GMT) ?[+-]\d\d?|[+-]\d\d)(?::?\d\d)?\)?|\(?[A-Z]{1,4}(?:/[A-Z]+)?\)?)?"
    r"\s*(?P<end>(?:[-\u2013]|to)\s.*?)?\s*",
    re.I,
)
_LONGEST_GAP = pd.Timedelta(days=20)  # swapping day and month makes steps of a month


def looks_like_date(text: str) -> bool:
    found = _DATE.match(text)
    # 1.234.567 is a number.
    return bool(
        found
        and not re.fullmatch(r"\d{1,3}\.\d{3}\.\d{3}", found["date"])
        and _TIME.fullmatch(found["rest"])
    )


def is_remark(text: str) -> bool:
    """Whether it has a word, and is no time. A date may follow its weekday, but no other word."""
    if not re.search(r"[^\W\d_]{3}", text):
        return False
    if re.search(TOTAL, text):
        return True
    leads = re.match(r"\s*([^\W\d_]+)", text)
    is_of_date = not leads or len(leads[1]) < 3 or re.match(f"{_MONTH}|{_WEEKDAY}", leads[1], re.I)
    return not (is_of_date and looks_like_date(text))


def looks_like_time(text: str) -> bool:
    return bool(re.match(r"\s*\d{1,2}:\d\d", text))


def _day(text: str, order: str) -> date | None:
    """One date, with `order` settling what its form leaves open."""
    numbers = re.findall(r"\d+", text)
    word = re.search(r"[^\W\d]{3,}", text)
    if word:
        month = next(at for at, pattern in _MONTHS.items() if re.match(pattern, word[0], re.I))
        order = "ydm" if len(numbers[0]) == 4 else "dym"
        numbers = [*numbers, str(month)]
    elif len(numbers) == 1:
        order = "ymd"
        numbers = [text[:4], text[4:6], text[6:]]
    elif len(numbers[0]) == 4:
        order = "ymd"
    parts = dict(zip(order, numbers, strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    year = int(parts["y"])
    try:
        return date(
            year if year > 99 else year + (2000 if year < 70 else 1900),
            int(parts["m"]),
            int(parts["d"]),
        )
    except ValueError:
        return None


def _days(texts: list[str], dayfirst: bool | None, source: str) -> pd.DatetimeIndex:
    orders = ["dmy", "mdy", "ymd"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    if dayfirst is None and all("." in text for text in texts):
        orders.remove("mdy")  # nobody writes the month first with dots
    tried = {order: [_day(text, order) for text in texts] for order in orders}
    readings = {tuple(days): order for order, days in reversed(tried.items()) if None not in days}
    if not readings:
        closest = min(tried.values(), key=lambda days: days.count(None))
        given = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        raise InputError(
            f"{source}: '{texts[closest.index(None)]}' is not a date in the form of the "
            f"others{given}."
        )
    indexes = {order: pd.DatetimeIndex(days).as_unit("ns") for days, order in readings.items()}
    even = {
        order: days
        for order, days in indexes.items()
        if not (days.sort_values().diff() > _LONGEST_GAP).any()
    }
    plausible = even or indexes
    if len(plausible) > 1:
        plausible.pop("ymd", None)  # a two-digit year comes first only if nothing else fits
    if len(plausible) > 1:
        text = texts[int((plausible["dmy"] != plausible["mdy"]).argmax())]
        raise InputError(
            f"{source}: dates such as '{text}' read both day-first and month-first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return next(iter(plausible.values()))


def _clock(text: str, source: str) -> tuple[float, str]:
    """Seconds since midnight, and the mark of its zone."""
    found = _TIME.fullmatch(text)
    hour, minute = (int(found[part] or 0) for part in ("hour", "minute")) if found else (99, 99)
    if not found or minute > 59 or hour * 60 + minute > 24 * 60 or (found["half"] and hour > 12):
        raise InputError(f"{source}: '{text.strip()}' is not a time of day.")
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"][0].lower() == "p")
    seconds = 3600 * hour + 60 * minute + float((found["second"] or "0").replace(",", "."))
    # A range may name its zone once, after its end.
    after = re.search(
        r":\d\d\s*\(?((?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|(?![AP]M)[A-Z/]+)\)?$", found["end"] or ""
    )
    return seconds, (found["zone"] or (after[1] if after else "")).strip("() ").upper()


@dataclass(frozen=True, eq=False)
class Stamps:
    """Times as the clock shows them, and what the rows say of their zone."""

    wall: pd.DatetimeIndex
    offsets: Array | None = None  # seconds ahead of UTC; NaN where a row does not say
    marks: frozenset[str] = frozenset()
    region: tzinfo | None = None  # if a column names one for all rows
    runs_to_24: bool = False  # the clock shows 24:00 and never 00:00

    @classmethod
    def of(cls, index: pd.DatetimeIndex) -> "Stamps":
        if index.tz is None:
            return cls(index.as_unit("ns"))
        wall = index.tz_localize(None).as_unit("ns")
        utc = index.tz_convert(None)
        return cls(wall, (wall - utc).total_seconds().to_numpy())

    def marked(self, marks: Sequence[str], codes: Array) -> "Stamps":
        """With the zone `marks[code]` for each row, or none where that is empty."""
        if not any(marks):
            return self
        offsets = np.array(offsets_of(marks), float)[codes]
        return replace(self, offsets=offsets, marks=frozenset(filter(None, marks)))

    @property
    def complete(self) -> bool:
        return self.offsets is not None and not np.isnan(self.offsets).any()

    def zone(self, stated: tzinfo | None, source: str) -> tzinfo | None:
        stated = self.region or stated
        if self.complete and self.offsets is not None:
            single = not np.ptp(self.offsets)
            return stated or timezone(timedelta(seconds=float(self.offsets[0] * single)))
        if self.marks and not (stated := stated or region_of("/".join(self.marks).split("/"))):
            raise InputError(
                f"{source}: only some times have a zone, or it is ambiguous "
                f"({listing(sorted(self.marks))}). Pass timezone=."
            )
        return stated

    def in_zone(self, zone: tzinfo | None, again: Array) -> pd.DatetimeIndex:
        """`again` marks second passes through a repeated hour. NaT where the clocks skip."""
        if zone is None:
            return self.wall
        if self.complete:
            utc = self.wall - pd.to_timedelta(self.offsets, "s")
            return utc.tz_localize("UTC").tz_convert(zone)
        summer = self.wall.tz_localize(zone, np.ones(len(again), bool), nonexistent="NaT")
        if self.offsets is not None:
            ahead = (self.wall - summer.tz_convert(None)).total_seconds()
            again = np.where(np.isnan(self.offsets), again, self.offsets != ahead)
        return self.wall.tz_localize(zone, ~again, nonexistent="NaT") if again.any() else summer


def parse_stamps(
    dates: pd.Series, times: pd.Series | None, dayfirst: bool | None, source: str
) -> Stamps:
    """Each distinct text is parsed once, so the work is linear in the rows."""
    if times is None and dates.str.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?").all():
        with contextlib.suppress(pa.ArrowInvalid):
            return Stamps.of(pd.DatetimeIndex(np.asarray(pa.array(dates).cast(pa.timestamp("s")))))
    codes, stamps = pd.factorize(dates)
    matches = [_DATE.match(stamp) for stamp in stamps]
    for stamp, found in zip(stamps, matches, strict=True):
        if not found:
            raise InputError(f"{source}: '{stamp}' is not a date.")
    day_codes, days = pd.factorize(np.array([found["date"] for found in matches if found], object))
    rests = np.array([found["rest"] for found in matches if found], object)
    if times is None:
        clock_codes, clocks = pd.factorize(rests)
        clock_codes = clock_codes[codes]
    else:
        clock_codes, clocks = pd.factorize(times)
        if "" in list(clocks):
            raise InputError(
                f"{source}: a row of {dates[(times == '').to_numpy(bool)].iloc[0]} has no time."
            )
    # "13:00-14:00" is a range, though "13:00-05:00" may be an offset. Offsets hardly vary.
    ends = {found[1] for clock in clocks if (found := re.search(r"\d-(\d\d?:\d\d)\s*$", clock))}
    if times is not None or len(ends) > 2:
        clocks = [re.sub(r"^(\s*[\d:]+)[-\u2013](?=\d\d?:\d\d)", r"\1 - ", each) for each in clocks]
    seconds, marks = zip(*(_clock(clock, source) for clock in clocks), strict=True)
    wall = _days(list(days), dayfirst, source)[day_codes[codes]]
    wall += pd.to_timedelta(seconds, "s")[clock_codes]
    return Stamps(wall, runs_to_24=86_400 in seconds and 0 not in seconds).marked(
        marks, clock_codes
    )
