"""What a header or a key says: the generator, whether it is a forecast, and the measure."""

import re
from collections.abc import Mapping
from typing import NamedTuple

Columns = Mapping[str, str | tuple[str, str]]
ROLES = ("forecast", "actual")
_WORDS = {
    "forecast": r"forecast(?:ed|s)?|fcst|fc|predicted|prediction|prognose|day[ _-]?ahead",
    "actual": r"actuals?|measured|metered|observed|reali[sz]ed|available|real[ _-]?time|ist",
}
_CAMEL = r"(?-i:(?<=[a-z])(?=[A-Z]))"
_START, _STOP = rf"(?:(?<![^\W_])|{_CAMEL})", rf"(?:(?![^\W_])|{_CAMEL})"
_ROLE = {role: re.compile(rf"{_START}(?:{words}){_STOP}", re.I) for role, words in _WORDS.items()}
_MEASURE = re.compile(
    r"[\[(]\s*(?:in )?([kmg]wh?|p\.?u\.?|%)\s*[\])]|(?:^|[ _])([kmg]wh?|pu)$|^(%|p\.u\.)$"
    rf"|(?<!\d )(?:\bin )?{_START}([kmg]wh?)(?![^\W_])",  # but "20 MW" is part of a name
    re.I,
)
_NO_NAME = ("", "value", "values", "power", "output", "p", "energy", "generation", "quantity")


class Header(NamedTuple):
    name: str  # empty where it names no generator
    role: str | None
    measure: str | None


def words(text: str) -> set[str]:
    """Also of snake_case and CamelCase."""
    return {each.lower() for each in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+", text)}


def role_of(text: str) -> str | None:
    found = [role for role in ROLES if _ROLE[role].search(text)]
    return found[0] if len(found) == 1 else None


def read_header(header: str) -> Header:
    measure, role = _MEASURE.search(header), role_of(header)
    name = _MEASURE.sub(" ", header)
    name = _ROLE[role].sub(" ", name) if role else name
    if role or measure:
        name = re.sub(r"\(\s*\)|\[\s*\]", "", name).strip(" _-:.,/")
    name = " ".join(name.split())
    return Header(
        "" if name.casefold() in _NO_NAME else name,
        role,
        measure[measure.lastindex or 0].replace(".", "") if measure else None,
    )
