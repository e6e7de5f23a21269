"""What several calls do to their arguments."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from dne_pypsa.errors import InputError
from dne_pypsa.history.files.sources import Kept, name_of
from dne_pypsa.keywords import (
    ReadAs,
)


def one_period(snapshot: Any) -> list[Any] | slice:
    return slice(1) if snapshot is None else [snapshot]


def reusable(value: Any) -> Any:
    """An iterator or an open file would serve only the first of several runs."""
    if hasattr(value, "read"):
        return Kept(name_of(value), value.read())
    if isinstance(value, ReadAs):
        return replace(value, source=reusable(value.source))
    if isinstance(value, dict):
        return {key: reusable(each) for key, each in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, Collection):
        value = list(value)
    return type(value)(map(reusable, value)) if type(value) in (list, tuple) else value


def require_observed(observed: Any) -> None:
    if observed is None:
        raise InputError("observed must be a DataFrame of available MW, a column per unit.")
