"""The ways to choose limits and base points. Each is one file with a `METHOD`."""

from collections.abc import Mapping, Sized
from typing import Any

from dne_pypsa.errors import Faults, InputError, listing
from dne_pypsa.limits.methods import cost, coverage, energy, forecast, hindsight, odne, pro_rata
from dne_pypsa.options import ISSUING, Options

# In the order in which `compare` runs them.
METHODS = {
    each.METHOD.name: each.METHOD
    for each in (coverage, energy, cost, odne, forecast, pro_rata, hindsight)
}
COMPARED = tuple(name for name, method in METHODS.items() if method.compared)
OWNERS = {option: name for name, method in METHODS.items() for option in method.own_options}


def method_for(given: Mapping[str, Any], usual: str) -> str:
    """The method that is given, or else the one that a queue or envelopes need."""
    if given.get("method") is not None:
        return given["method"]
    fair = pro_rata.METHOD
    asked = (given.get(name) for name in fair.own_options)
    is_needed = any(len(each) if isinstance(each, Sized) else each is not None for each in asked)
    return fair.name if is_needed else usual


def parse_options(given: Mapping[str, Any], is_schedule: bool = False) -> Options:
    """As `Options.parse`, and checked against the method and the call."""
    for name in () if is_schedule else ISSUING:
        if given.get(name) is not None:
            raise InputError(f"{name} works only in schedule, which may be of a single period.")
    method = method_for(given, cost.METHOD.name if is_schedule else Options.method)
    return Options.parse({**given, "method": method}, _check)


def _check(options: Options, faults: Faults) -> None:
    if not (isinstance(options.method, str) and options.method in METHODS):
        faults.add(f"method is {options.method!r}; it must be one of {listing(METHODS)}.")
    for name, owner in OWNERS.items():
        if getattr(options, name) and options.method != owner:
            faults.add(f"{name} works only with method='{owner}', not with '{options.method}'.")
