"""What a header or a key says: the generator, whether it is a forecast, and the measure."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from dne_pypsa.errors import warn
from dne_pypsa.history.history import folded

Columns = Mapping[str, str | tuple[str, str]]
ROLES = ("forecast", "actual")
_WORDS = {
    "forecast": r"forecast(?:ed|s)?|fcst|fc|predicted|prediction|prognose|day[ _-]?ahead",
    "actual": r"actuals?|measured|metered|observed|reali[sz]ed|available|real[ _-]?time|ist",
}
_CAMEL = r"(?-i:(?<=[a-z])(?=[A-Z]))"
WORD_START = rf"(?:(?<![^\W_])|{_CAMEL})"
_STOP = rf"(?:(?![^\W_])|{_CAMEL})"
_ROLE = {
    role: re.compile(rf"{WORD_START}(?:{words}){_STOP}", re.I) for role, words in _WORDS.items()
}
_ANY_ROLE = rf"{WORD_START}(?:{'|'.join(_WORDS.values())}){_STOP}"
# The first pattern that matches gives the measure. Its group `cut` is no part of the name.
_MEASURES = (
    r"(?P<cut>[\[(]\s*(?:in )?(?P<measure>[kmg]? ?w ?h?|p\.?u\.?|%)\s*[\])])",
    r"(?P<cut>\bin (?P<measure>[kmg]wh?\b|wh?$))",
    rf"^(?!{_ANY_ROLE}[ _](?-i:[KG]W)$).*(?P<cut>[ _](?P<measure>[kmg]wh?|(?-i:Wh)|pu))$",
    rf"[^\W_].*{_ANY_ROLE}(?P<cut>[ _](?P<measure>wh?))$",
)
# These also occur in names: "Moor W" lies in the west, and a "BioKW" is a power station.
_DOUBTFUL = (
    r"^(?P<cut>(?P<measure>[kmg]wh?|p\.?u\.?|%))$",
    rf"{_ANY_ROLE}(?P<cut>[ _-]?{WORD_START}(?!(?-i:[KG]W.*[a-z]))(?P<measure>[kmg]wh?))(?![^\W_])",
    rf"(?<!\d )(?P<cut>{WORD_START}(?!(?-i:[KG]W.*[a-z]))(?P<measure>[kmg]wh?))[ _-]?{_ANY_ROLE}",
    rf"(?P<cut>{WORD_START}(?P<measure>[kmg]wh?))$",
    rf"^(?!{_ANY_ROLE}[ _]wh?$).+(?P<cut>[ _](?P<measure>wh?))$",
    rf"(?<!\d )(?P<cut>{WORD_START}(?P<measure>(?-i:kWh?|[MG]Wh)))(?![^\W_])",
)
_ANYWHERE = rf"(?P<cut>{WORD_START}(?P<measure>[kmg]wh?))(?![^\W_])"
_SCALING_WORD = re.compile(r"(?<![^\W_])(k[Ww]h?|[MG]Wh|[mg]wh|Wh?$)(?![^\W_])")
_GENERIC = ("value", "values", "power", "output", "p", "energy", "generation", "quantity")


class Header(NamedTuple):
    name: str
    role: str | None
    measure: str | None

    @property
    def generator(self) -> str:
        """The name, unless it is only a word such as "value"."""
        return "" if self.name.casefold() in _GENERIC else self.name


def words(text: str) -> set[str]:
    """Also of snake_case and CamelCase."""
    return {each.lower() for each in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+", text)}


def role_of(text: str) -> str | None:
    found = [role for role in ROLES if _ROLE[role].search(text)]
    return found[0] if len(found) == 1 else None


def _without(text: str, spans: Sequence[tuple[int, int]]) -> str:
    for start, end in reversed(spans):
        text = f"{text[:start]} {text[end:]}"
    if spans:
        text = re.sub(r"\(\s*\)|\[\s*\]", "", text).strip(" _-:.,/")
    return " ".join(text.split())


def _split_measure(header: str, patterns: Sequence[str]) -> tuple[str, str | None]:
    for pattern in patterns:
        found = list(re.finditer(pattern, header, re.I))
        if found:
            rest = _without(header, [each.span("cut") for each in found])
            return rest, re.sub("[. ]", "", found[0]["measure"])
    return " ".join(header.split()), None


def _readings(text: str, measure: str | None) -> list[Header]:
    """The usual reading first. The others leave some words for a role in the name."""
    spans = {role: [each.span() for each in _ROLE[role].finditer(text)] for role in ROLES}
    role = role_of(text)
    found = [Header(_without(text, spans[role] if role else []), role, measure)]
    found += [
        Header(_without(text, [span]), role, measure) for role in ROLES for span in spans[role]
    ]
    return list(dict.fromkeys([*found, Header(text, None, measure)]))


def read_header(header: str) -> Header:
    """By itself, with no other headers to go by."""
    return _readings(*_split_measure(header, _MEASURES + _DOUBTFUL))[0]


def every_reading(header: str) -> list[Header]:
    """That of `read_header` first, and then those that leave more of it to the name."""
    ways = _MEASURES + _DOUBTFUL, _MEASURES, ()
    return [each for patterns in ways for each in _readings(*_split_measure(header, patterns))]


def read_values(header: str) -> Header:
    """In a long table. There a header is no generator's name, so any measure in it counts."""
    return _readings(*_split_measure(header, (*_MEASURES, *_DOUBTFUL, _ANYWHERE)))[0]


def read_names(
    headers: Sequence[str], known: Collection[str], source: str | None
) -> dict[str, list[Header]]:
    """Each reading of headers that name generators, of which those `known` are given folded.

    A doubtful measure counts only if it is the table's habit: all headers of the role have one.
    With a `source`, a warning names the headers whose scale rests on that.
    """
    west = any(re.search(r"[\[(][NESO][\])]", each) for each in headers)
    sure = {
        each: _split_measure(each, _MEASURES[bool(west and re.search(r"[\[(]W[\])]", each)) :])
        for each in headers
    }
    loose = {each: _split_measure(each, _DOUBTFUL) for each in headers if not sure[each][1]}
    habits: dict[str | None, set[str]] = {}
    for each, (_, measure) in loose.items():
        for role in [role_of(each), *(role for role in ROLES if _ROLE[role].search(each))]:
            habits.setdefault(role, set()).add(measure or "")
    # A file whose every header ends in "actual" is not a forecast of oddly named generators.
    all_say_role = all(re.search(rf"{_ANY_ROLE}\W*$", text, re.I) for text, _ in sure.values())
    found = {}
    unclear = []
    for each in headers:
        readings = _readings(*sure[each])
        named = [reading for reading in readings if folded(reading.name) in known]
        if each in loose and not named:
            # Among generators' names, a bare "GW" is one too.
            is_name = not loose[each][0] and any(read_header(other).generator for other in loose)
            if loose[each][1] and len(habits[role_of(each)]) == 1 and not is_name:
                readings = _readings(*loose[each])
            measure = readings[0].measure
            if folded(measure) != "mw" and (readings[0].name if measure else _looks_scaled(each)):
                unclear.append((each, measure or "MW"))
        if all_say_role:
            readings = [reading for reading in readings if reading.role] or readings
        found[each] = named[:1] or readings
    for each, measure in unclear[:1] if source else ():
        warn(
            f"{source}: '{each}' is read in {measure}. If that is wrong, pass unit=, or put the "
            "measure in brackets, as in 'name [kW]'."
        )
    return found


def _looks_scaled(header: str) -> bool:
    return any(found.start() or len(found[0]) > 1 for found in _SCALING_WORD.finditer(header))
