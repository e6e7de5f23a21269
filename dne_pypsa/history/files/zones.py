"""Time zones as headers, cells and users name them."""

import contextlib
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from dne_pypsa.errors import InputError
from dne_pypsa.history.files.headers import words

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
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "AWST": 8, "JST": 9},
}
# Names for a clock that changes in summer. Operators write "CET" for it too.
_REGIONS = {
    "Europe/Brussels": "CET CEST MEZ MESZ",
    "Europe/Athens": "EET EEST",
    "Europe/Lisbon": "WET WEST",
    "Europe/London": "BST",
    "America/New_York": "EPT EDT",
    "America/Chicago": "CPT CDT",
    "America/Denver": "MPT MDT",
    "America/Los_Angeles": "PPT PDT",
    "Australia/Sydney": "AEDT",
}


def _offset(text: str) -> float:
    """The seconds ahead of UTC that a text such as "UTC+5:30" gives, or NaN."""
    found = re.search(r"([+\u2212-]) ?(\d\d?)(?:\.(5)|:?(\d\d))?(?!\d)", text)
    if not found:
        return np.nan
    seconds = 3600 * int(found[2]) + 1800 * bool(found[3]) + 60 * int(found[4] or 0)
    return seconds if found[1] == "+" else -seconds


def region_of(marks: Iterable[str]) -> tzinfo | None:
    found = [name for name, names in _REGIONS.items() if set(names.split()) & set(marks)]
    return ZoneInfo(found[0]) if len(found) == 1 else None


def zone_in_header(header: str) -> tzinfo | None:
    after = re.search(r"(?:UTC|GMT)[ _]?([+\u2212-].*)", header, re.I)
    if after and not np.isnan(seconds := _offset(after[1])):
        return timezone(timedelta(seconds=seconds))
    for name in re.findall(r"[A-Z][a-z]+/[A-Z]\w+", header):
        with contextlib.suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    marks = {each.upper() for each in words(header)} - {"Z", "WEST", "WET"}
    marks |= {"WET"} if "WET" in header else set()
    marks |= {"UTC"} if re.search(r"(?i)(utc|gmt)$|^(utc|gmt)", header) else set()
    if "GMT/BST" not in header and marks & {"UTC", "GMT"}:
        return UTC
    fixed = [timezone(timedelta(hours=_ZONES[mark])) for mark in marks & _ZONES.keys()]
    return region_of(marks) or (fixed[0] if len(fixed) == 1 else None)


def named_zone(name: str, option: str = "timezone") -> tzinfo:
    with contextlib.suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    if re.fullmatch(r"(?i)(utc|gmt)?[+-][\d:.]+|[A-Z]{3,4}", name) and (
        zone := zone_in_header(f"UTC{name}" if name[0] in "+-" else name)
    ):
        return zone
    raise InputError(
        f"{option} is {name!r}; it must be a name such as 'Europe/Berlin', or 'UTC+1'."
    )


def offset_zone(text: str) -> tzinfo | None:
    """For a bare offset such as "+02:00"."""
    is_offset = re.fullmatch(r"[+\u2212-](?:\d|0\d|1[0-4])(?::?[034][05])?", text)
    return timezone(timedelta(seconds=_offset(text))) if is_offset else None


def snapshot_zone(name: str | None) -> tzinfo | None:
    return None if name is None else named_zone(name, "snapshot_zone")


def offsets_of(marks: Iterable[str]) -> list[float]:
    """The seconds ahead of UTC for each of a table's marks, or NaN."""
    marks = list(marks)
    hours = _ZONES | ({"CST": -6} if "CDT" in marks else {})
    return [3600 * hours[each] if each in hours else _offset(each) for each in marks]


def names_zone(label: str) -> tzinfo | None:
    """For a cell such as "Europe/Berlin" or "CET/CEST", which gives no one offset."""
    return zone_in_header(label) if "/" in label else None


def is_zone(header: str, labels: Iterable[str]) -> bool:
    """Whether a column gives each row's zone. A region of a market may be called "WEST" too."""
    labels = [each for each in labels if each]
    header_words = words(header)
    marks = [each.upper() for each in labels]
    if (
        header_words & {"timezone", "tz", "zeitzone", "tijdzone", "fuseau", "offset"}
        or {"time", "zone"} <= header_words
    ):
        known = ~np.isnan(offsets_of(marks)) | np.array([bool(names_zone(each)) for each in labels])
        return bool(labels) and bool(known.all())
    return bool(labels) and "zone" in header_words and set(marks) <= {"UTC", "GMT", "CET", "CEST"}


def seasons(zone: tzinfo) -> list[timedelta]:
    """Its offsets in winter and in summer."""
    return sorted(zone.utcoffset(datetime(2024, month, 1)) or timedelta() for month in (1, 7))


def is_loose(header: str) -> bool:
    """Whether it names a zone by one short name, which people use for summer time too."""
    marks = {each.upper() for each in words(header)} & _ZONES.keys()
    return len(marks) == 1 and marks != {"UTC"} and not re.search(r"[+\u2212-] ?\d", header)
