"""The keyword options that `dispatch`, `simulate`, `compare` and `sweep` share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from dne_pypsa.errors import Faults, InputError, listing, suggestion

CHOICES = {
    "method": ("coverage", "energy", "cost", "odne", "forecast", "pro-rata", "hindsight"),
    "existing_overloads": ("refuse", "hold"),
    "algorithm": ("fast", "paper"),
    "sampling": ("nearest", "random"),
}
_MOST_PRICE = 1e9
_MOST_SAMPLES = {"limit_samples": 100_000, "cost_samples": 10_000}
_BY_UNIT = ("corrective", "previous", "state_of_charge", "priority")
OWNERS = {"groups": "cost", "priority": "pro-rata"}  # options that only one method takes


@dataclass(frozen=True)
class Options:
    """docs/reference.md describes each."""

    method: str = "coverage"
    algorithm: str = "fast"
    limit_samples: int = 400
    cost_samples: int = 20
    sampling: str = "nearest"
    widen: bool = True
    lower_weight: float = 1.0
    corrective: Mapping[str, float] = field(default_factory=dict)
    previous: Mapping[str, float] = field(default_factory=dict)
    state_of_charge: Mapping[str, float] = field(default_factory=dict)
    branch_outages: Any = None
    emergency_factor: float = 1.0
    time_limit: float | None = 60.0
    solver_name: str = "highs"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    extra_functionality: Callable[[Any, Any], None] | None = None
    profiles: Mapping[tuple[str, str], Any] | None = None
    learn: bool = False
    verify: bool = False
    curtailment_price: float | Mapping[str, float] = 0.0
    shortfall_price: float | None = None
    unserved_price: float = 10_000.0
    strict_ramps: bool = False
    groups: Mapping[str, list[str]] = field(default_factory=dict)
    interfaces: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    existing_overloads: str = "refuse"
    priority: Mapping[str, float] = field(default_factory=dict)
    ac: bool = False

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Check everything at once. None stands for the default, except as `time_limit`."""
        faults, known = Faults(), [each.name for each in fields(cls)]
        values: dict[str, Any] = {}
        for name, value in given.items():
            if name not in known:
                faults.add(f"There is no option '{name}'.{suggestion(name, known)}")
            elif value is not None or name == "time_limit":
                by_unit = name in _BY_UNIT or (name == "curtailment_price" and _is_table(value))
                values[name] = _by_unit(name, value, faults) if by_unit else value
        for name, parse in ("groups", _groups), ("interfaces", _interfaces):
            if name in values:
                values[name] = parse(values[name], faults)
        outages = values.get("branch_outages")
        if outages is not None and not isinstance(outages, str):
            if not np.iterable(outages):
                raise InputError(f"branch_outages is {outages!r}; it must be 'all' or a list.")
            values["branch_outages"] = [
                [str(part) for part in each] if isinstance(each, tuple | list) else str(each)
                for each in outages
            ]
        options = cls(**values)
        options._check(faults)
        faults.raise_any()
        return options

    def _check(self, faults: Faults) -> None:
        def require(name: str, valid: Any, rule: str) -> None:
            if not valid:
                faults.add(f"{name} is {getattr(self, name)!r}; it must be {rule}.")

        for name, choices in CHOICES.items():
            require(name, getattr(self, name) in choices, f"one of {listing(choices)}")
        for name, most in _MOST_SAMPLES.items():
            count = getattr(self, name)
            valid = _is(count, Integral) and 1 <= count <= most
            require(name, valid, f"a whole number from 1 to {most:,}")
        for name in "widen", "learn", "verify", "strict_ramps", "ac":
            require(name, isinstance(getattr(self, name), bool | np.bool_), "True or False")
        for name in "lower_weight", "curtailment_price", "shortfall_price", "unserved_price":
            value = getattr(self, name)
            if value is not None and not (name == "curtailment_price" and _is_table(value)):
                require(name, _is(value, Real) and 0 <= value <= _MOST_PRICE, "from 0 to 1e9")
        factor, limit = self.emergency_factor, self.time_limit
        require("emergency_factor", _is(factor, Real) and 0 < factor < math.inf, "above 0")
        require("time_limit", limit is None or (_is(limit, Real) and limit > 0), "seconds above 0")
        require("solver_options", isinstance(self.solver_options, Mapping), "a dictionary")
        extension = self.extra_functionality
        require("extra_functionality", extension is None or callable(extension), "a function")
        for name, owner in OWNERS.items():
            if getattr(self, name) and self.method != owner:
                faults.add(f"{name} works only with method='{owner}', not with '{self.method}'.")
        if self.groups and self.algorithm == "paper":
            faults.add("groups works only with algorithm='fast': the paper's corners are a box's.")
        highs = self.algorithm != "fast" or self.solver_name == "highs"
        require("solver_name", highs, "'highs', unless algorithm is 'paper'")

    def settings(self) -> dict[str, Any]:
        """As plain JSON values, to be stored with a result."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        del values["profiles"]
        values["extra_functionality"] = self.extra_functionality is not None
        values["solver_options"] = {name: str(each) for name, each in self.solver_options.items()}
        if self.time_limit == math.inf:
            values["time_limit"] = None
        return {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in values.items()
        }


def _is(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_table(value: Any) -> bool:
    return hasattr(value, "items")


def _by_unit(option: str, given: Any, faults: Faults) -> dict[str, float]:
    if not _is_table(given):
        faults.add(f"{option} is {given!r}; it must be a dictionary or Series of numbers by unit.")
        return {}
    values = {}
    for name, value in given.items():
        signed, most = (
            option in ("previous", "state_of_charge"),
            _MOST_PRICE if "price" in option else math.inf,
        )
        if _is(value, Real) and (math.isfinite(value) if signed else 0 <= value <= most):
            # JSON has no infinity, and no unit comes near this.
            values[str(name)] = min(float(value), 1e12)
        else:
            rule = "a finite number" if signed else "from 0 to 1e9" if most < 1e12 else "0 or more"
            faults.add(f"{option} of '{name}' is {value}; it must be {rule}.")
    return values


def _groups(given: Any, faults: Faults) -> dict[str, list[str]]:
    if not _is_table(given):
        faults.add(f"groups is {given!r}; it must be a dictionary of lists of units.")
        return {}
    groups = {}
    for name, units in given.items():
        if isinstance(units, str) or not np.iterable(units) or not (units := list(units)):
            faults.add(f"groups: '{name}' is {units!r}; it must be a list of one or more units.")
        else:
            groups[str(name)] = list(dict.fromkeys(map(str, units)))
    return groups


def _interfaces(given: Any, faults: Faults) -> dict[str, dict[str, Any]]:
    form = "{'branches': {'line': 1, ...}, 'min': MW, 'max': MW}"
    if not _is_table(given):
        faults.add(f"interfaces is {given!r}; it must be a dictionary of {form}.")
        return {}
    interfaces = {}
    for name, entry in given.items():
        weights: Any = entry.get("branches") if _is_table(entry) else None
        if not (_is_table(weights) and len(weights)) or set(entry) - {"branches", "min", "max"}:
            faults.add(f"interfaces: '{name}' is {entry!r}; it must be {form}.")
            continue
        absent = {"min": (None, -math.inf), "max": (None, math.inf)}
        bounds = {side: entry[side] for side in absent if entry.get(side) not in absent[side]}
        numbers = [*bounds.values(), *dict(weights).values()]
        if not (bounds and all(_is(each, Real) and math.isfinite(each) for each in numbers)):
            faults.add(f"interfaces: '{name}' needs a min or a max, and finite numbers throughout.")
        elif bounds.get("min", -math.inf) > bounds.get("max", math.inf):
            faults.add(f"interfaces: the min of '{name}' is above its max.")
        else:
            interfaces[str(name)] = {
                "branches": {str(branch): float(weight) for branch, weight in weights.items()},
                **{side: float(value) for side, value in bounds.items()},
            }
    return interfaces
