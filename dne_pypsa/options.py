"""The keyword options that `dispatch`, `schedule`, `simulate`, `compare` and `sweep` share.

An option's check, its flag and its place in a stored result follow from its field here. Its type
and its help, as users see them, are in `keywords`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from dne_pypsa import parsers
from dne_pypsa.errors import Faults, suggestion
from dne_pypsa.keywords import Profiles, Progress
from dne_pypsa.parsers import SOLVED, Parse, is_number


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

    method: str = _option("coverage", parsers.ANY)  # `limits.methods` knows the choices
    algorithm: str = _option("fast", parsers.one_of("fast", "paper"), str)
    # With more samples than these, a period no longer fits into a few gigabytes.
    limit_samples: int = _option(400, parsers.as_count(100_000), int)
    cost_samples: int = _option(20, parsers.as_count(10_000), int)
    sampling: str = _option("nearest", parsers.one_of("nearest", "random"), str)
    widen: bool = _option(True, parsers.BOOL, bool)
    lower_weight: float = _option(1.0, parsers.PRICE, float)
    corrective: Mapping[str, float] = _option(
        {}, parsers.SIZES, dict, "UNIT=MW", security=True, table=True
    )
    previous: Mapping[str, float] = _option(
        {}, parsers.LEVELS, dict, "UNIT=MW", security=True, table=True
    )
    state_of_charge: Mapping[str, float] = _option(
        {}, parsers.LEVELS, dict, "UNIT=MWH", security=True, table=True
    )
    branch_outages: Any = _option(
        None, parsers.as_outages, list, "BRANCH", security=True, common=True
    )
    emergency_factor: float = _option(1.0, parsers.FACTOR, float, security=True)
    time_limit: float | None = _option(60.0, parsers.SECONDS, float)
    solver_name: str = _option("highs", parsers.ANY, str)
    solver_options: Mapping[str, Any] = _option({}, parsers.MAPPING)
    extra_functionality: Callable[[Any, Any], None] | None = _option(
        None, parsers.must_be("a function", callable)
    )
    profiles: Profiles = _option(None, parsers.ANY)
    learn: bool = _option(False, parsers.BOOL)
    verify: bool = _option(False, parsers.BOOL, bool)
    curtailment_price: float | Mapping[str, float] = _option(
        0.0, parsers.as_prices, dict, "[UNIT=]PRICE", table=True, common=True
    )
    shortfall_price: float | None = _option(None, parsers.PRICE, float)
    unserved_price: float = _option(10_000.0, parsers.PRICE, float, common=True)
    strict_ramps: bool = _option(False, parsers.BOOL, bool, security=True)
    groups: Mapping[str, list[str]] = _option({}, parsers.as_groups, security=True, table=True)
    interfaces: Mapping[str, dict[str, Any]] = _option(
        {}, parsers.as_interfaces, security=True, table=True
    )
    existing_overloads: str = _option(
        "refuse", parsers.one_of("refuse", "hold"), str, security=True
    )
    cure_cutoff: float = _option(
        0.01,
        parsers.must_be(
            "a share from 0 to 0.5", lambda each: is_number(each, Real) and 0 <= each <= 0.5
        ),
        float,
        "SHARE",
        security=True,
    )
    # Below a millionth, the solver could not tell a unit's part from none.
    pro_rata_cutoff: float = _option(
        0.02,
        parsers.must_be(
            "a share from 1e-6 to 1", lambda each: is_number(each, Real) and 1e-6 <= each <= 1
        ),
        float,
        "SHARE",
    )
    priority: Mapping[str, float] = _option({}, parsers.SIZES, dict, "UNIT=RANK", table=True)
    ac: bool = _option(False, parsers.BOOL, bool, common=True)
    voltage_band: Any = _option(None, parsers.as_band, tuple[float, float], "LOW HIGH", ac=True)
    run_control: bool = _option(False, parsers.BOOL, bool, ac=True, common=True)
    power_factor: float | Mapping[str, float] | None = _option(
        None, parsers.as_power_factors, dict, "[UNIT=]FACTOR", ac=True, table=True
    )
    volt_var: Mapping[str, list[list[float]]] = _option({}, parsers.as_curves, ac=True, table=True)
    latest_forecast: Any = _option(None, parsers.ANY, data=True)
    samples: Any = _option(None, parsers.ANY, data=True)
    quantiles: Any = _option(None, parsers.ANY, data=True)
    nowcast: bool = _option(False, parsers.BOOL, bool, common=True)
    guarantee: float | None = _option(None, parsers.SHARE, float, "SHARE")
    # A year of five-minute periods has about this many.
    look_ahead: int = _option(0, parsers.as_count(110_000, 0), int, "PERIODS", common=True)
    flexible: bool = _option(False, parsers.BOOL, bool, security=True, common=True)
    base_points: Any = _option(None, parsers.as_dispatch)
    snapshot_zone: str | None = _option(None, parsers.as_zone, str, "ZONE", security=True)
    state: Any = _option(None, parsers.ANY)
    issued_at: str | None = _option(None, parsers.as_time)
    envelopes: Any = _option(
        {}, parsers.as_envelopes, list, "UNIT=LEAST,MOST", security=True, table=True
    )
    uncontrolled: Mapping[str, list[str]] = _option(
        {}, parsers.as_zones, list, "[ZONE=]UNIT", security=True, table=True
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
            "client": parsers.must_be("a Dask client", lambda each: hasattr(each, "submit")),
            "checkpoint": parsers.must_be(
                "a folder", lambda each: isinstance(each, str | PathLike)
            ),
            "progress": parsers.must_be("a function of the periods done and in all", callable),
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
