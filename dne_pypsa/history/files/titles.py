"""What a file states above its table: its zone, its measure, and which end its times are of."""

import re
from collections.abc import Iterator, Sequence
from datetime import tzinfo

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.files.zones import offset_zone, seasons, zone_in_header

Titles = Sequence[Sequence[str]]
_MEASURE = r"(?P<measure>[kmg]wh?|(?-i:Wh?)|p\.?u\.?|%)(?![\w/²]| ?\d)"
_MEASURES = (
    rf"\b(?:units?|uom|measure|einheit|unit[eé]|eenheid|values?|werte)\W{{1,4}}{_MEASURE}",
    rf"\b(?:in|en) {_MEASURE}",
    rf"[\[(] ?{_MEASURE} ?[\])]",
    rf"^\W*(?:.*[,;:] )?{_MEASURE}$",
)
_SPELT = {
    r"\b([kmg])(?:ilo|ega|iga)watts?(?:[ -]?(h)ours?)?": r"\1W\2",
    r"(%|per ?cent) of [a-z ]+": "%",
    r"per[ -]unit( of [a-z ]+)?": "pu",
}
# These tell of something other than the table's values.
_OTHER_AMOUNT = (
    r"(?i)capacity|install|rated|nominal|peak|size|total|sum\b|nennleist|availability"
    r"|(w|wh|%)\W*[:=] ?[-+]?\d"
)
_ZONE = r"(?-i:[A-Z]{3,4}|[A-Z][a-z]+/[A-Z][\w/]+)(?: ?[+\u2212-]\d[\d:]*)?"
_ZONE_LABEL = r"(?i)(?:time[ _-]?zone|\btz\b|zeitzone|tijdzone|fuseau|utc[ _-]?offset)\w*\W?(.*)"
_ZONES = (
    rf"\b(?:time|stamp|date|hour|zeit)\w*(?: (?:are|is|given|stated|shown|in))*\W{{1,3}}({_ZONE})",
    rf"^\W*({_ZONE})\W*$",
    rf"(?:\(|\bin )({_ZONE})\)?$",
)
_OTHER_TIME = r"(?i)\b(not|from|local|run|model|export|creat|generated|issu|updat|report time)"
_ENDING = r"(?i)end of (the |each )?(interval|period|hour)|(interval|period|hour)[ -]end"


def _statements(titles: Titles) -> Iterator[str]:
    """The parts of each cell. A label to its left or above it goes with a cell."""
    rows = [[cell.strip() for cell in row] for row in titles]
    for above, row in zip([[], *rows], rows, strict=False):
        for at, cell in enumerate(row):
            labels = [row[at - 1] if at else "", *above[at : at + 1] * (sum(map(bool, row)) > 1)]
            labels = [each for each in labels if each and not re.search(r"\d", each)]
            is_label = bool(re.match(r"[-+]?\d", "".join(row[at + 1 : at + 2])))
            if cell and not (is_label and not re.search(r"\d", cell)):
                for text in [f"{label}: {cell}" for label in labels] or [cell]:
                    yield from re.split(r"[;|]|, |\. | - ", text)


def measure_above(titles: Titles, source: str) -> str | None:
    found = {}
    for statement in _statements(titles):
        for spelt, short in _SPELT.items():
            statement = re.sub(spelt, short, statement, flags=re.I)
        statement = re.sub(r"\([^()]*\d[^()]*\)", "", statement)  # such as a capacity
        for pattern in () if re.search(_OTHER_AMOUNT, statement) else _MEASURES:
            match = re.search(pattern, statement, re.I)
            if match:
                found[match["measure"].replace(".", "").lower()] = match["measure"]
    if len(found) > 1:
        raise InputError(
            f"{source} states {listing(found.values())} above its table. Say which its values are "
            f"in, as in unit='{next(iter(found.values()))}'."
        )
    return next(iter(found), None)


def says_ending(titles: Titles) -> bool:
    return any(re.search(_ENDING, each) for each in _statements(titles))


def zone_above(titles: Titles, source: str, is_given: bool) -> tzinfo | None:
    """A region says more than its offset on one day. Of several zones, a given one decides."""
    found = []
    unknown = []
    for statement in _statements(titles):
        labelled = re.search(_ZONE_LABEL, statement)
        if labelled:
            found.append(zone_in_header(labelled[1]) or offset_zone(labelled[1].strip(" :=")))
            unknown += [statement] * bool(labelled[1].strip(" :="))
        elif not re.search(_OTHER_TIME, statement):
            matches = (re.search(each, statement, re.I) for each in _ZONES)
            found += [zone_in_header(each[1]) for each in matches if each]
    zones = {tuple(seasons(each)): each for each in found if each}
    covered = {(offset,) * 2 for both in zones if both[0] != both[1] for offset in both}
    stated = [zone for both, zone in zones.items() if both not in covered]
    if unknown and not (stated or is_given):
        warn(f"{source}: the zone in '{unknown[0]}' is not understood. Pass it as timezone=.")
    if len(stated) > 1 and not is_given:
        raise InputError(
            f"{source} names the time zones {listing(stated)} above its table. Say which its times "
            f"are in, as in timezone='{stated[0]}'."
        )
    return stated[0] if len(stated) == 1 else None
