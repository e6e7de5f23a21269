"""What a column's header says: the unit, whether it is a forecast, and the measure."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from dne_pypsa.errors import InputError
from dne_pypsa.history.history import folded

Columns = Mapping[str, str | tuple[str, str]]
ROLES = ("forecast", "actual")
_WORDS = {
    "forecast": r"forecast(?:ed|s)?|fcst|fc|predicted|prediction|prognose|day[ _-]?ahead",
    "actual": r"actuals?|measured|observed|reali[sz]ed|available|real[ _-]?time|ist",
}
_MEASURE = re.compile(r"[\[(]\s*([kmg]wh?|p\.?u\.?|%)\s*[\])]|[ _]([kmg]wh?|pu)$", re.I)
_NO_NAME = ("", "value", "values", "power", "output", "p", "mw")


class Header(NamedTuple):
    name: str  # empty where the header names no unit
    role: str | None
    measure: str | None


def role_of(text: str) -> str | None:
    found = [role for role in ROLES if _word(role).search(text)]
    return found[0] if len(found) == 1 else None


def _word(role: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])(?:{_WORDS[role]})(?![^\W_])", re.I)


def read_header(header: str) -> Header:
    measure, role = _MEASURE.search(header), role_of(header)
    name = _MEASURE.sub(" ", header)
    if role:
        name = re.sub(r"\(\s*\)|\[\s*\]", "", _word(role).sub(" ", name)).strip(" _-:.,/")
    name = " ".join(name.split())
    return Header(
        "" if name.casefold() in _NO_NAME else name,
        role,
        (measure[1] or measure[2]).replace(".", "") if measure else None,
    )


class Mapper:
    """Applies `columns=`, whatever the letter case and padding, and notes what it used."""

    def __init__(self, columns: Columns | None) -> None:
        if columns is not None and not isinstance(columns, Mapping):
            raise InputError("columns must be a dictionary such as {'header': 'generator'}.")
        self.unused = {folded(header): header for header in columns or {}}
        self.seen: list[str] = []
        self._targets: dict[str, tuple[str, str | None]] = {}
        for header, target in (columns or {}).items():
            name, role = target if isinstance(target, tuple | list) else (target, None)
            if role not in (None, *ROLES):
                raise InputError(f"columns: the role of '{header}' must be 'forecast' or 'actual'.")
            self._targets[folded(header)] = str(name), role

    def apply(self, text: str, header: Header) -> Header | None:
        """The header with its generator's name; None if `columns=` leaves it out."""
        self.seen.append(text)
        if not self._targets:
            return header
        for key in folded(text), folded(header.name):
            if key in self._targets:
                self.unused.pop(key, None)
                name, role = self._targets[key]
                return Header(name, role or header.role, header.measure)
        return None
