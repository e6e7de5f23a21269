"""What a file states above its table: the zone of its times, and the measure of its values."""

import re
from collections.abc import Iterator, Sequence
from datetime import tzinfo

from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.files.zones import offset_zone, seasons, zone_in_header

Titles = Sequence[Sequence[str]]
_MEASURE = r"(?P<measure>[kmg]wh?|(?-i:Wh?)|p\.?u\.?|%)(?![\w/²]| ?\d)"
_MEASURES = (
    rf"\b(?:units?|uom|measure|einheit|unit[eé]|eenheid|values?|werte)\W{{1,4}}{_MEASURE}",
    rf"\b(?:in|en) {_MEASURE}",
    rf"[\[(] ?{_MEASURE} ?[\])]",
    rf"^\W*(?:.*[,;:] )?{_MEASURE}$",
)
# These tell of something other than the table's values.
_OTHER_AMOUNT = r"(?i)capacity|install|rated|nominal|peak|size|total|sum\b|nennleist|availability"
_OTHER_TIME = r"(?i)\d:\d\d(?<![+\u2212-]\d:\d\d)(?<![+\u2212-]\d\d:\d\d)"
_SAYS_ZONE = r"(?i)time[ _-]?zone|\btz\b|zeitzone|tijdzone|fuseau|utc[ _-]?offset|\btimes?\b|\bzeit"
_PLAINLY_A_ZONE = r"\b(?:UTC|GMT|CES?T|MES?Z|EES?T)\b|\b[A-Z][a-z]+/[A-Z]\w+"


def _statements(titles: Titles) -> Iterator[str]:
    """Each cell by itself, or after its label, which stands to its left or above it."""
    rows = [[cell.strip() for cell in row] for row in titles]
    for above, row in zip([[], *rows], rows, strict=False):
        for at, cell in enumerate(row):
            labels = [row[at - 1] if at else "", *above[at : at + 1] * (sum(map(bool, row)) > 1)]
            if cell:
                yield from [f"{label}: {cell}" for label in labels if label] or [cell]


def _own_part(statement: str, other: str) -> list[str]:
    """The parts of a title that do not tell of something else."""
    return [each for each in re.split(r"[;|]|, |\. | - ", statement) if not re.search(other, each)]


def measure_above(titles: Titles, source: str) -> str | None:
    parts = [part for each in _statements(titles) for part in _own_part(each, _OTHER_AMOUNT)]
    matches = (re.search(pattern, part, re.I) for part in parts for pattern in _MEASURES)
    found = {each["measure"].replace(".", "").lower(): each["measure"] for each in matches if each}
    if len(found) > 1:
        raise InputError(
            f"{source} states {listing(found.values())} above its table. Say which its values are "
            f"in, as in unit='{next(iter(found.values()))}'."
        )
    return next(iter(found), None)


def zone_above(titles: Titles, source: str, is_given: bool) -> tzinfo | None:
    """A region says more than its offset on one day. Of several zones, a given one decides."""
    found = []
    for statement in _statements(titles):
        for part in _own_part(statement, _OTHER_TIME):
            if re.search(_SAYS_ZONE, part):
                # A label such as "utc_offset" does not say that the times are in UTC.
                rest = re.sub(r"(?i)utc[ _-]?offset\w*", "", part)
                found.append(zone_in_header(rest) or offset_zone(rest.rpartition(" ")[2]))
            else:
                found.append(zone_in_header(" ".join(_marks(part))))
    zones = {tuple(seasons(each)): each for each in found if each}
    covered = {(offset,) * 2 for both in zones if both[0] != both[1] for offset in both}
    stated = [zone for both, zone in zones.items() if both not in covered]
    if len(stated) > 1 and not is_given:
        raise InputError(
            f"{source} names the time zones {listing(stated)} above its table. Say which its times "
            f"are in, as in timezone='{stated[0]}'."
        )
    return stated[0] if len(stated) == 1 else None


def _marks(text: str) -> list[str]:
    return re.findall(rf"(?:{_PLAINLY_A_ZONE})(?: ?[+\u2212-]\d[\d:]*)?", text)
