"""How a result declares its tables. Assembling, storing and the output folder follow from that."""

from dataclasses import dataclass, fields
from enum import Enum, auto
from functools import partial
from typing import Any


class Kind(Enum):
    SERIES = auto()  # by snapshot and component, and stored with the network's components
    BY_PERIOD = auto()  # by snapshot, and stored in the result's record
    TABLE = auto()  # anything else, in the record


class Csv(Enum):
    ALWAYS = auto()
    IF_ANY = auto()
    NEVER = auto()


@dataclass(frozen=True)
class Layout:
    kind: Kind
    of: str = ""  # what its columns stand for, as `Problem.names` knows them
    csv: Csv = Csv.ALWAYS
    columns: tuple[str, ...] = ()  # of a dispatch's frame whose columns are each a series
    name: str | None = None  # of a dispatch's Series, if not that of its field
    index: tuple[str, ...] = ()  # the columns of a stored table that are its index
    axis: str | None = None  # the name of a table's columns


series = partial(Layout, Kind.SERIES)
by_period = partial(Layout, Kind.BY_PERIOD)
table = partial(Layout, Kind.TABLE)


def stored_name(field: str) -> str:
    """A field that is no part of the interface is stored without its underscore."""
    return field.lstrip("_")


def layouts(result: Any, *kinds: Kind) -> dict[str, Layout]:
    """Of a result or its class, by field; of the given kinds, or all."""
    notes = {each.name: getattr(each.type, "__metadata__", ()) for each in fields(result)}
    return {
        name: marks[0]
        for name, marks in notes.items()
        if marks and marks[0].kind in (kinds or Kind)
    }
