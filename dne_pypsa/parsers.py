"""The checks of the options' values. Each gives its value clean, or adds a fault."""

import math
import re
import sys
from collections.abc import Callable, Mapping
from datetime import date, tzinfo
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import Faults, InputError, listing, suggestion
from dne_pypsa.keywords import ReadAs

SOLVED = "solved"  # as `base_points`, the dispatch that the network holds
ALL_STORAGE = "storage"  # as `envelopes`, each storage with its own rating
_MOST_PRICE = 1e9  # beside a larger one, the solver could not tell fuel costs apart
_STEEPEST = 200  # Mvar per MW and per unit; grid codes have under 50, and a step has no solution
Parse = Callable[[str, Any, Faults], Any]  # takes an option's name and value, and gives it clean


def is_number(value: Any, kind: type) -> bool:
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        return False
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_table(value: Any) -> bool:
    return hasattr(value, "items")


def _shown(value: Any) -> str:
    """A wrong value, with the cause where it looks right."""
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[\d.,]*\d\s*", value):
        return f"{value!r}, which is text and not a number"
    return f"{value.item() if isinstance(value, np.generic) else value!r:.200}"


def must_be(rule: str, valid: Callable[[Any], Any]) -> Parse:
    def parse(name: str, value: Any, faults: Faults) -> Any:
        if not valid(value):
            faults.add(f"{name} is {_shown(value)}; it must be {rule}.")
        return value

    return parse


def one_of(*choices: str) -> Parse:
    return must_be(f"one of {listing(choices)}", lambda value: value in choices)


def as_count(most: int, least: int = 1) -> Parse:
    rule = f"a whole number from {least} to {most:,}"
    return must_be(rule, lambda value: is_number(value, Integral) and least <= value <= most)


def _by_unit(rule: str, least: float = -math.inf, most: float = math.inf) -> Parse:
    def parse(option: str, given: Any, faults: Faults) -> dict[str, float]:
        if not _is_table(given):
            faults.add(
                f"{option} is {given!r}; it must be a dictionary or Series of numbers by unit."
            )
            return {}
        values = {}
        for name, value in given.items():
            if (
                is_number(value, Real)
                and least <= value <= most
                and (least == 0 or math.isfinite(value))
            ):
                # JSON has no infinity, and no unit comes near this.
                values[str(name)] = min(float(value), 1e12)
            else:
                faults.add(f"{option} of '{name}' is {_shown(value)}; it must be {rule}.")
        return values

    return parse


ANY = must_be("", lambda _: True)
BOOL = must_be("True or False", lambda value: isinstance(value, bool | np.bool_))
PRICE = must_be("from 0 to 1e9", lambda value: is_number(value, Real) and 0 <= value <= _MOST_PRICE)
FACTOR = must_be("above 0", lambda value: is_number(value, Real) and 0 < value < math.inf)
SECONDS = must_be(
    "seconds above 0", lambda each: each is None or (is_number(each, Real) and each > 0)
)
# To judge a higher share would take years of rows.
SHARE = must_be(
    "above 0 and at most 0.9999", lambda each: is_number(each, Real) and 0 < each <= 0.9999
)
MAPPING = must_be("a dictionary", lambda value: isinstance(value, Mapping))
SIZES, LEVELS = _by_unit("0 or more", 0), _by_unit("a finite number")


def as_prices(name: str, given: Any, faults: Faults) -> Any:
    parse = _by_unit("from 0 to 1e9", 0, _MOST_PRICE) if _is_table(given) else PRICE
    return parse(name, given, faults)


def as_outages(name: str, given: Any, _: Faults) -> Any:
    if isinstance(given, str):
        return given
    if not np.iterable(given):
        raise InputError(f"{name} is {given!r}; it must be 'all' or a list.")
    return [[*map(str, each)] if isinstance(each, tuple | list) else str(each) for each in given]


def as_band(name: str, given: Any, faults: Faults) -> list[float] | None:
    ends = list(given) if np.iterable(given) else []
    # No grid runs at twice its nominal voltage, so such numbers are percent or kV.
    if len(ends) == 2 and all(is_number(each, Real) for each in ends) and 0 < ends[0] < ends[1] < 2:
        return [float(each) for each in ends]
    faults.add(
        f"{name} is {given!r}; it must be the lowest and highest per unit, such as (0.95, 1.05)."
    )
    return None


def _is_power_factor(value: Any) -> bool:
    return is_number(value, Real) and 0 < abs(value) <= 1


def as_power_factors(name: str, given: Any, faults: Faults) -> Any:
    rule = "from -1 to 1 and not 0, such as 0.95 to absorb reactive power and -0.95 to give it"
    check = must_be(rule, _is_power_factor)
    if not _is_table(given):
        return check(name, given, faults)
    factors = {
        str(unit): check(f"{name} of '{unit}'", each, faults) for unit, each in given.items()
    }
    return {unit: float(each) for unit, each in factors.items() if _is_power_factor(each)}


def as_curves(name: str, given: Any, faults: Faults) -> dict[str, list[list[float]]]:
    form = "points of per unit and Mvar per MW, such as [[1.02, 0], [1.05, -0.33]]"
    if not _is_table(given):
        faults.add(f"{name} is {given!r}; it must be a dictionary that gives each unit {form}.")
        return {}
    curves = {}
    for unit, curve in given.items():
        try:
            points = np.array(list(curve), float)
        except (TypeError, ValueError):
            points = np.empty(0)
        cause = ""
        if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
            cause = f"it must be {form}"
        # No grid runs at twice its nominal voltage, and no inverter gives twice its MW as Mvar.
        elif points[:, 0].min() <= 0 or abs(points).max() >= 2:
            cause = f"it must be {form}, and not in percent, kV or Mvar"
        elif (np.diff(points[:, 0]) <= 0).any():
            cause = "its voltages must rise from point to point"
        elif (np.diff(points[:, 1]) > 0).any():
            cause = "its Mvar must not rise with the voltage, which would drive that further away"
        elif (np.diff(points[:, 1]) < -_STEEPEST * np.diff(points[:, 0])).any():
            most = f"{_STEEPEST / 100:g} Mvar per MW in 0.01 per unit"
            cause = f"it is too steep to settle, at over {most}"
        if cause:
            faults.add(f"{name} of '{unit}' is {curve!r}; {cause}.")
        curves[str(unit)] = points.tolist()
    return curves


def as_groups(option: str, given: Any, faults: Faults) -> dict[str, list[str]]:
    if not _is_table(given):
        faults.add(f"{option} is {given!r}; it must be a dictionary of lists of units.")
        return {}
    groups = {}
    for name, units in given.items():
        if isinstance(units, str) or not np.iterable(units) or not (units := list(units)):
            faults.add(f"{option}: '{name}' is {units!r}; it must be a list of one or more units.")
        else:
            groups[str(name)] = list(dict.fromkeys(map(str, units)))
    return groups


def as_envelopes(name: str, given: Any, faults: Faults) -> Any:
    form = "the least and the most MW, such as (-4, 0) for a load and (-5, 5) for a battery"
    if isinstance(given, str) and given == ALL_STORAGE:
        return given
    if not _is_table(given):
        faults.add(
            f"{name} is {given!r}; it must be '{ALL_STORAGE}', or a dictionary that gives each "
            f"load or storage {form}."
        )
        return {}
    envelopes = {}
    for unit, wants in given.items():
        ends = list(wants) if np.iterable(wants) and not _is_table(wants) else []
        if len(ends) != 2 or not all(
            is_number(each, Real) and math.isfinite(each) for each in ends
        ):
            faults.add(f"{name} of '{unit}' is {_shown(wants)}; it must be {form}.", name)
        elif not ends[0] <= 0 <= ends[1]:
            faults.add(
                f"{name} of '{unit}' is {_shown(wants)}; the first must be at most 0 and the "
                "second at least 0. Import is negative, and an owner is free to do nothing.",
                name,
            )
        else:
            envelopes[str(unit)] = [float(each) + 0.0 for each in ends]
    return envelopes


def as_zones(name: str, given: Any, faults: Faults) -> dict[str, list[str]]:
    """A name that stands alone is a zone of one."""
    if isinstance(given, str):
        given = [given]
    if not np.iterable(given):
        faults.add(
            f"{name} is {given!r}; it must be a list of names, or a dictionary of such lists."
        )
        return {}
    zones: dict[str, list[str]] = {}
    for entry in [given] if isinstance(given, Mapping) else given:
        by_zone = (
            entry if isinstance(entry, Mapping) else {entry: [entry]} if np.isscalar(entry) else {}
        )
        if not (by_zone or isinstance(entry, Mapping)):
            faults.add(f"{name} holds {entry!r}; give a zone a name, as in {{'north': {entry!r}}}.")
        for zone, members in as_groups(name, by_zone, faults).items():
            if zone in zones:
                faults.add(f"{name} has '{zone}' twice.")
            zones[zone] = members
    return zones


def as_interfaces(_: str, given: Any, faults: Faults) -> dict[str, dict[str, Any]]:
    form = "{'branches': {'line': 1, ...}, 'min': MW, 'max': MW}"
    if not _is_table(given):
        faults.add(f"interfaces is {given!r}; it must be a dictionary of {form}.")
        return {}
    interfaces = {}
    for name, entry in given.items():
        if not _is_table(entry):
            faults.add(f"interfaces: '{name}' is {entry!r}; it must be {form}.")
            continue
        weights: Any = entry.get("branches")
        absent = {"min": (None, -math.inf), "max": (None, math.inf)}
        keys = ["branches", *absent]
        unknown = [each for each in entry.keys() if each not in keys]  # noqa: SIM118
        if unknown or not (_is_table(weights) and len(weights)):
            cause = f"has the key '{unknown[0]}'" if unknown else f"has the branches {weights!r}"
            hint = suggestion(unknown[0], keys) if unknown else ""
            faults.add(f"interfaces: '{name}' {cause}; it must be {form}.{hint}")
            continue
        bounds = {side: entry[side] for side in absent if entry.get(side) not in absent[side]}
        numbers = [*bounds.items(), *dict(weights).items()]
        wrong = [
            pair for pair in numbers if not (is_number(pair[1], Real) and math.isfinite(pair[1]))
        ]
        if not bounds:
            faults.add(f"interfaces: '{name}' needs a min or a max.")
        elif wrong:
            key, value = wrong[0]
            faults.add(
                f"interfaces: '{key}' of '{name}' is {_shown(value)}; it must be a finite number."
            )
        elif bounds.get("min", -math.inf) > bounds.get("max", math.inf):
            faults.add(f"interfaces: the min of '{name}' is above its max.")
        else:
            interfaces[str(name)] = {
                "branches": {str(branch): float(weight) for branch, weight in weights.items()},
                **{side: float(value) for side, value in bounds.items()},
            }
    return interfaces


def as_dispatch(name: str, given: Any, faults: Faults) -> Any:
    if not (isinstance(given, str | Path | ReadAs | list | tuple) or _is_table(given)):
        faults.add(f"{name} is {given!r}; it must be '{SOLVED}', a DataFrame of MW, or a file.")
    return given


def as_zone(name: str, given: Any, faults: Faults) -> str:
    if not isinstance(given, str | tzinfo):
        faults.add(f"{name} is {given!r}; it must be a name such as 'Europe/Berlin', or 'UTC+1'.")
    return str(given)


def as_time(name: str, given: Any, faults: Faults) -> str:
    time = pd.NaT
    if isinstance(given, str) and given == "now":
        time = pd.Timestamp.now("UTC").floor("s")
    elif isinstance(given, date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(given)):
        time = pd.to_datetime(given, errors="coerce", format="ISO8601")
    if pd.isna(time):
        faults.add(f"{name} is {given!r}; it must be 'now', or a time such as '2024-06-01 09:55'.")
    return str(time)
