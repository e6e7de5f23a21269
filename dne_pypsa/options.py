"""The keyword options that `dispatch`, `schedule`, `simulate`, `compare` and `sweep` share.

An option's check, its flag and its place in a stored result follow from its field here. Its type
and its help, as users see them, are in `keywords`.
"""

import math
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from datetime import date, tzinfo
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from dne_pypsa.errors import Faults, InputError, listing, suggestion
from dne_pypsa.keywords import Profiles, Progress, ReadAs

SOLVED = "solved"  # as `base_points`, the dispatch that the network holds
ALL_STORAGE = "storage"  # as `envelopes`, each storage with its own rating
_MOST_PRICE = 1e9  # beside a larger one, the solver could not tell fuel costs apart
_STEEPEST = 200  # Mvar per MW and per unit; grid codes have under 50, and a step has no solution
Parse = Callable[[str, Any, Faults], Any]  # takes an option's name and value, and gives it clean


@dataclass(frozen=True)
class Spec:
    parse: Parse
    flag: Any = None  # the type of its flag's value; `dict` for UNIT=NUMBER; None for no flag here
    metavar: str | None = None
    common: bool = False  # whether `--help` shows its flag, and not only `--help-all`
    security: bool = False  # whether `verify` needs it too
    ac: bool = False  # whether it works only with `ac`, and `check_ac` needs it too
    table: bool = False  # whether a file of rules may set it
    data: bool = False  # whether it is a frame or a file, of which results store only that it was


def _option(default: Any, *spec: Any, **more: Any) -> Any:
    metadata = {"spec": Spec(*spec, **more)}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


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


def _must_be(rule: str, valid: Callable[[Any], Any]) -> Parse:
    def parse(name: str, value: Any, faults: Faults) -> Any:
        if not valid(value):
            faults.add(f"{name} is {_shown(value)}; it must be {rule}.")
        return value

    return parse


def _one_of(*choices: str) -> Parse:
    return _must_be(f"one of {listing(choices)}", lambda value: value in choices)


def _count(most: int, least: int = 1) -> Parse:
    rule = f"a whole number from {least} to {most:,}"
    return _must_be(rule, lambda value: is_number(value, Integral) and least <= value <= most)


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


_ANY = _must_be("", lambda _: True)
_BOOL = _must_be("True or False", lambda value: isinstance(value, bool | np.bool_))
_PRICE = _must_be(
    "from 0 to 1e9", lambda value: is_number(value, Real) and 0 <= value <= _MOST_PRICE
)
_FACTOR = _must_be("above 0", lambda value: is_number(value, Real) and 0 < value < math.inf)
_SECONDS = _must_be(
    "seconds above 0", lambda each: each is None or (is_number(each, Real) and each > 0)
)
# To judge a higher share would take years of rows.
_SHARE = _must_be(
    "above 0 and at most 0.9999", lambda each: is_number(each, Real) and 0 < each <= 0.9999
)
_MAPPING = _must_be("a dictionary", lambda value: isinstance(value, Mapping))
_SIZES, _LEVELS = _by_unit("0 or more", 0), _by_unit("a finite number")


def _prices(name: str, given: Any, faults: Faults) -> Any:
    parse = _by_unit("from 0 to 1e9", 0, _MOST_PRICE) if _is_table(given) else _PRICE
    return parse(name, given, faults)


def _outages(name: str, given: Any, _: Faults) -> Any:
    if isinstance(given, str):
        return given
    if not np.iterable(given):
        raise InputError(f"{name} is {given!r}; it must be 'all' or a list.")
    return [[*map(str, each)] if isinstance(each, tuple | list) else str(each) for each in given]


def _band(name: str, given: Any, faults: Faults) -> list[float] | None:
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


def _power_factors(name: str, given: Any, faults: Faults) -> Any:
    rule = "from -1 to 1 and not 0, such as 0.95 to absorb reactive power and -0.95 to give it"
    check = _must_be(rule, _is_power_factor)
    if not _is_table(given):
        return check(name, given, faults)
    factors = {
        str(unit): check(f"{name} of '{unit}'", each, faults) for unit, each in given.items()
    }
    return {unit: float(each) for unit, each in factors.items() if _is_power_factor(each)}


def _curves(name: str, given: Any, faults: Faults) -> dict[str, list[list[float]]]:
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


def _groups(option: str, given: Any, faults: Faults) -> dict[str, list[str]]:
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


def _envelopes(name: str, given: Any, faults: Faults) -> Any:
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


def _zones(name: str, given: Any, faults: Faults) -> dict[str, list[str]]:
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
        for zone, members in _groups(name, by_zone, faults).items():
            if zone in zones:
                faults.add(f"{name} has '{zone}' twice.")
            zones[zone] = members
    return zones


def _interfaces(_: str, given: Any, faults: Faults) -> dict[str, dict[str, Any]]:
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


def _dispatch(name: str, given: Any, faults: Faults) -> Any:
    if not (isinstance(given, str | Path | ReadAs | list | tuple) or _is_table(given)):
        faults.add(f"{name} is {given!r}; it must be '{SOLVED}', a DataFrame of MW, or a file.")
    return given


def _zone(name: str, given: Any, faults: Faults) -> str:
    if not isinstance(given, str | tzinfo):
        faults.add(f"{name} is {given!r}; it must be a name such as 'Europe/Berlin', or 'UTC+1'.")
    return str(given)


def _time(name: str, given: Any, faults: Faults) -> str:
    time = pd.NaT
    if isinstance(given, str) and given == "now":
        time = pd.Timestamp.now("UTC").floor("s")
    elif isinstance(given, date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(given)):
        time = pd.to_datetime(given, errors="coerce", format="ISO8601")
    if pd.isna(time):
        faults.add(f"{name} is {given!r}; it must be 'now', or a time such as '2024-06-01 09:55'.")
    return str(time)


_EXCLUSIVE = (
    ("guarantee", "shortfall_price", "each sets how low the lower limits reach"),
    ("samples", "quantiles", "each is a source of samples"),
    *(
        (option, source, f"{option} works on the history's errors, which {source} replace")
        for option in ("nowcast", "learn")
        for source in ("samples", "quantiles")
    ),
)


@dataclass(frozen=True)
class Options:
    """Checked and clean."""

    method: str = _option("coverage", _ANY)  # `limits.methods` knows the choices
    algorithm: str = _option("fast", _one_of("fast", "paper"), str)
    # With more samples than these, a period no longer fits into a few gigabytes.
    limit_samples: int = _option(400, _count(100_000), int)
    cost_samples: int = _option(20, _count(10_000), int)
    sampling: str = _option("nearest", _one_of("nearest", "random"), str)
    widen: bool = _option(True, _BOOL, bool)
    lower_weight: float = _option(1.0, _PRICE, float)
    corrective: Mapping[str, float] = _option(
        {}, _SIZES, dict, "UNIT=MW", security=True, table=True
    )
    previous: Mapping[str, float] = _option({}, _LEVELS, dict, "UNIT=MW", security=True, table=True)
    state_of_charge: Mapping[str, float] = _option(
        {}, _LEVELS, dict, "UNIT=MWH", security=True, table=True
    )
    branch_outages: Any = _option(None, _outages, list, "BRANCH", security=True, common=True)
    emergency_factor: float = _option(1.0, _FACTOR, float, security=True)
    time_limit: float | None = _option(60.0, _SECONDS, float)
    solver_name: str = _option("highs", _ANY, str)
    solver_options: Mapping[str, Any] = _option({}, _MAPPING)
    extra_functionality: Callable[[Any, Any], None] | None = _option(
        None, _must_be("a function", callable)
    )
    profiles: Profiles = _option(None, _ANY)
    learn: bool = _option(False, _BOOL)
    verify: bool = _option(False, _BOOL, bool)
    curtailment_price: float | Mapping[str, float] = _option(
        0.0, _prices, dict, "[UNIT=]PRICE", table=True, common=True
    )
    shortfall_price: float | None = _option(None, _PRICE, float)
    unserved_price: float = _option(10_000.0, _PRICE, float, common=True)
    strict_ramps: bool = _option(False, _BOOL, bool, security=True)
    groups: Mapping[str, list[str]] = _option({}, _groups, security=True, table=True)
    interfaces: Mapping[str, dict[str, Any]] = _option({}, _interfaces, security=True, table=True)
    existing_overloads: str = _option("refuse", _one_of("refuse", "hold"), str, security=True)
    cure_cutoff: float = _option(
        0.01,
        _must_be("a share from 0 to 0.5", lambda each: is_number(each, Real) and 0 <= each <= 0.5),
        float,
        "SHARE",
        security=True,
    )
    # Below a millionth, the solver could not tell a unit's part from none.
    pro_rata_cutoff: float = _option(
        0.02,
        _must_be(
            "a share from 1e-6 to 1", lambda each: is_number(each, Real) and 1e-6 <= each <= 1
        ),
        float,
        "SHARE",
    )
    priority: Mapping[str, float] = _option({}, _SIZES, dict, "UNIT=RANK", table=True)
    ac: bool = _option(False, _BOOL, bool, common=True)
    voltage_band: Any = _option(None, _band, tuple[float, float], "LOW HIGH", ac=True)
    run_control: bool = _option(False, _BOOL, bool, ac=True, common=True)
    power_factor: float | Mapping[str, float] | None = _option(
        None, _power_factors, dict, "[UNIT=]FACTOR", ac=True, table=True
    )
    volt_var: Mapping[str, list[list[float]]] = _option({}, _curves, ac=True, table=True)
    latest_forecast: Any = _option(None, _ANY, data=True)
    samples: Any = _option(None, _ANY, data=True)
    quantiles: Any = _option(None, _ANY, data=True)
    nowcast: bool = _option(False, _BOOL, bool, common=True)
    guarantee: float | None = _option(None, _SHARE, float, "SHARE")
    # A year of five-minute periods has about this many.
    look_ahead: int = _option(0, _count(110_000, 0), int, "PERIODS", common=True)
    flexible: bool = _option(False, _BOOL, bool, security=True, common=True)
    base_points: Any = _option(None, _dispatch)
    snapshot_zone: str | None = _option(None, _zone, str, "ZONE", security=True)
    state: Any = _option(None, _ANY)
    issued_at: str | None = _option(None, _time)
    envelopes: Any = _option({}, _envelopes, list, "UNIT=LEAST,MOST", security=True, table=True)
    uncontrolled: Mapping[str, list[str]] = _option(
        {}, _zones, list, "[ZONE=]UNIT", security=True, table=True
    )

    @classmethod
    def parse(
        cls, given: Mapping[str, Any], check: Callable[[Self, Faults], None] | None = None
    ) -> Self:
        """Check everything at once. None stands for the default, except as `time_limit`."""
        faults = Faults()
        values = {}
        for name, value in given.items():
            if name not in SPECS:
                faults.add(f"There is no option '{name}'.{suggestion(name, SPECS)}")
            elif value is not None or name == "time_limit":
                values[name] = SPECS[name].parse(name, value, faults)
        options = cls(**values)
        if check:
            check(options, faults)
        for one, other, reason in _EXCLUSIVE:
            if all(values.get(name, False) is not False for name in (one, other)):
                faults.add(f"Give {one} or {other}, not both: {reason}.")
        for name in () if options.ac else AC:
            if np.any(getattr(options, name)):
                faults.add(f"{name} works only with ac=True (--ac): a DC model has no voltages.")
        if options.cure_cutoff != cls.cure_cutoff and options.existing_overloads != "hold":
            faults.add("cure_cutoff works only with existing_overloads='hold'.")
        if options.groups and options.algorithm == "paper":
            faults.add("groups works only with algorithm='fast': the paper's corners are a box's.")
        if options.algorithm == "fast" and options.solver_name != "highs":
            faults.add(
                f"solver_name is {options.solver_name!r}; it must be 'highs', unless algorithm is "
                "'paper'."
            )
        faults.raise_any()
        return options

    @property
    def fitted_samples(self) -> int:
        """The samples for the limits and those for the cost are both the first of these."""
        return max(self.limit_samples, self.cost_samples)

    def settings(self) -> dict[str, Any]:
        """As plain JSON values, to be stored with a result."""
        values = {name: getattr(self, name) for name in SPECS if name != "profiles"}
        values |= {
            name: values[name] is not None for name in (*DATA, "state", "extra_functionality")
        }
        is_solved = isinstance(self.base_points, str) and self.base_points == SOLVED
        values["base_points"] = SOLVED if is_solved else self.base_points is not None
        values["solver_options"] = {name: str(each) for name, each in self.solver_options.items()}
        if self.time_limit == math.inf:
            values["time_limit"] = None
        return {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in values.items()
        }


@dataclass(frozen=True)
class Running:
    """The keywords that say how a simulation runs."""

    blocks: int = 1
    client: Any = None
    checkpoint: str | Path | None = None
    resume: bool = False
    progress: Progress | None = None

    def __post_init__(self) -> None:
        faults = Faults()
        checks = {
            "client": _must_be("a Dask client", lambda each: hasattr(each, "submit")),
            "checkpoint": _must_be("a folder", lambda each: isinstance(each, str | PathLike)),
            "progress": _must_be("a function of the periods done and in all", callable),
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                check(name, getattr(self, name), faults)
        faults.raise_any()

    @classmethod
    def split(cls, given: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """Those among the `given` keywords, and the others."""
        running = {each.name: given[each.name] for each in fields(cls) if each.name in given}
        return cls(**running), {name: value for name, value in given.items() if name not in running}


SPECS: dict[str, Spec] = {each.name: each.metadata["spec"] for each in fields(Options)}
ISSUING = ("state", "issued_at")  # these work only in `schedule`
SECURITY = tuple(name for name, spec in SPECS.items() if spec.security)
AC = tuple(name for name, spec in SPECS.items() if spec.ac)
DATA = tuple(name for name, spec in SPECS.items() if spec.data)
