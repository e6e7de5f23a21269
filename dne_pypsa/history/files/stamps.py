"""Times as people write them."""

import re
from datetime import date, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError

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
_DATE = re.compile(
    rf"\s*(?:[a-z]{{2,9}}\.?,? +)??(?P<date>\d{{1,4}}(?P<mark>[./-]) ?\d{{1,2}}(?P=mark) ?\d{{1,4}}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[ /-]?(?:{_MONTH})[^\W\d]*\.?,?[ /-]?\d{{2,4}}"
    rf"|(?:{_MONTH})[^\W\d]*\.?[ /-]\d{{1,2}}(?:st|nd|rd|th)?,?[ /-]\d{{2,4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=[ T]\d))(?![\d:])\.?(?P<rest>.*)",
    re.I | re.S,
)
_TIME = re.compile(
    r"[\sT,_]*(?:(?P<hour>\d{1,2})[:.h]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?)?\s*(?P<zone>\(?(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?\)?|\(?[A-Z]{1,4}\)?)?"
    r"\s*(?P<end>(?:[-\u2013]|to)\s.*?)?\s*",
    re.I,
)
_ZONES = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
}
_HEADER_ZONES = {
    "CET/CEST": "Europe/Brussels",
    "EET/EEST": "Europe/Athens",
    "WET/WEST": "Europe/Lisbon",
    "UTC": "UTC",
}
_LONGEST_GAP = pd.Timedelta(days=20)  # swapping day and month makes steps of a month


def looks_like_date(text: str) -> bool:
    found = _DATE.match(text)
    # 1.234.567 is a number.
    return bool(
        found
        and not re.fullmatch(r"\d{1,3}\.\d{3}\.\d{3}", found["date"])
        and _TIME.fullmatch(found["rest"])
    )


def looks_like_time(text: str) -> bool:
    return bool(re.match(r"\s*\d{1,2}:\d\d", text))


def zone_in_header(header: str) -> str | None:
    if offset := re.search(r"UTC ?([+-])(\d{1,2})(?::00)?(?![\d:])", header, re.I):
        return f"Etc/GMT{'-' if offset[1] == '+' else '+'}{int(offset[2])}"
    words = re.split(r"[^A-Z/]+", header.upper())
    return next((zone for mark, zone in _HEADER_ZONES.items() if mark in words), None)


def _day(text: str, order: str) -> date | None:
    """One date, with `order` settling what its form leaves open."""
    numbers = re.findall(r"\d+", text)
    word = re.search(r"[^\W\d]{3,}", text)
    if word:
        month = next(at for at, pattern in _MONTHS.items() if re.match(pattern, word[0], re.I))
        order, numbers = "ydm" if len(numbers[0]) == 4 else "dym", [*numbers, str(month)]
    elif len(numbers) == 1:
        order, numbers = "ymd", [text[:4], text[4:6], text[6:]]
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
            "Pass dayfirst=True or dayfirst=False (--dayfirst or --monthfirst)."
        )
    return next(iter(plausible.values()))


def _clock(text: str, source: str) -> tuple[float, float]:
    """Seconds since midnight, and the zone's seconds ahead of UTC or NaN."""
    found = _TIME.fullmatch(text)
    hour, minute = (int(found[part] or 0) for part in ("hour", "minute")) if found else (99, 99)
    if not found or minute > 59 or hour * 60 + minute > 24 * 60 or (found["half"] and hour > 12):
        raise InputError(f"{source}: '{text.strip()}' is not a time of day.")
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"][0].lower() == "p")
    seconds = 3600 * hour + 60 * minute + float((found["second"] or "0").replace(",", "."))
    # A range may name its zone once, after its end.
    zone = (
        (found["zone"] or "".join(re.findall(r"\(([A-Z]+)\)$", found["end"] or "")))
        .strip("()")
        .upper()
    )
    if offset := re.search(r"([+-])(\d\d):?(\d\d)?", zone):
        return seconds, int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))
    if zone and zone not in _ZONES:
        raise InputError(f"{source}: the zone '{zone}' is ambiguous. Remove it and pass timezone=.")
    return seconds, 3600 * _ZONES.get(zone, np.nan)


def parse_times(
    dates: pd.Series, times: pd.Series | None, dayfirst: bool | None, source: str
) -> pd.DatetimeIndex:
    """Each distinct text is parsed once, so the work is linear in the rows."""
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
        clocks = [re.sub(r"(?<=\d)[-\u2013](?=\d\d?:\d\d\s*$)", " - ", clock) for clock in clocks]
    seconds, offsets = np.array([_clock(clock, source) for clock in clocks]).T
    zoned = ~np.isnan(offsets)
    if zoned.any() and not zoned.all():
        raise InputError(
            f"{source}: some times have a zone and some, like "
            f"'{clocks[zoned.argmin()].strip()}', do not."
        )
    since_midnight = pd.to_timedelta(seconds - np.nan_to_num(offsets), "s")[clock_codes]
    index = _days(list(days), dayfirst, source)[day_codes[codes]] + since_midnight
    if not zoned.any():
        return index
    single = len(set(offsets)) == 1
    return index.tz_localize("UTC").tz_convert(timezone(timedelta(seconds=offsets[0] * single)))


def in_zone(frame: pd.DataFrame, zone: str, source: str) -> pd.DataFrame:
    """Give the rows, which stand in the file's order, a time zone."""
    try:
        info = ZoneInfo(zone)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"timezone is {zone!r}; it must be a name such as 'Europe/Berlin'."
        ) from error
    if frame.index.tz is not None:
        return frame.tz_convert(info)
    # Of a repeated time, the first pass is summer time.
    index = frame.index.tz_localize(info, ambiguous=~frame.index.duplicated(), nonexistent="NaT")
    skipped = index.isna() & frame.notna().any(axis=1).to_numpy()
    if skipped.any():
        raise InputError(
            f"{source}: {frame.index[skipped][0]} does not exist in {zone}, whose clocks skip it. "
            "Pass the timezone= that the file is in."
        )
    return frame.set_axis(index)[index.notna()]
