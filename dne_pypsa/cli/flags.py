"""The flags that commands share, in groups."""

import contextlib
import functools
import inspect
import typing
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from dne_pypsa.cli.rules import merged, read_rules
from dne_pypsa.errors import InputError
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.headers import ROLES

_data = functools.partial(Option, rich_help_panel="Data")
_form = functools.partial(Option, rich_help_panel="Reading files (detected unless given)")
_security = functools.partial(Option, rich_help_panel="Security")
_method = functools.partial(Option, rich_help_panel="Method")
_running = functools.partial(Option, rich_help_panel="Running")
_output = functools.partial(Option, rich_help_panel="Output")

Source = Annotated[
    str,
    Argument(
        metavar="CASE-OR-FILE", help="A network file, six-bus, ieee118, rts-gmlc or simbench:CODE."
    ),
]
Snapshot = Annotated[str | None, _data(help="The period, such as '2020-12-24 09:00'.")]
Method = Annotated[
    str, _method(help="coverage, energy, cost, odne, forecast, pro-rata or hindsight.")
]
Json = Annotated[bool, _output("--json", help="Print JSON for scripts.")]


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    for each in given or []:
        if "=" not in each[1:]:
            raise InputError(f"{flag} takes NAME=VALUE, not '{each}'.")
    return dict(each.rsplit("=", 1) for each in given or [])


def _numbers(flag: str, given: list[str] | None) -> dict[str, float] | None:
    try:
        return {name: float(value) for name, value in pairs(flag, given).items()} or None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{flag} takes NAME=NUMBER, not {given}.") from error


def _price(given: list[str] | None) -> float | dict[str, float] | None:
    if given and len(given) == 1:
        with contextlib.suppress(ValueError):
            return float(given[0])
    return _numbers("--curtailment-price", given)


@dataclass
class Data:
    source: Source
    forecast: Annotated[
        list[Path] | None,
        _data(
            "--forecast",
            "--history",
            help="Past forecasts, or both; repeat it, or quote a pattern.",
        ),
    ] = None
    actual: Annotated[list[Path] | None, _data(help="Past available output.")] = None
    profile: Annotated[
        list[str] | None, _data(metavar="TABLE.COLUMN=FILE", help="A pandapower time series.")
    ] = None
    toolkit: Annotated[str | None, _data(help="A case as pypsa or pandapower.")] = None
    persistence: Annotated[
        int | None, _data(metavar="ROWS", help="Forecast by the --actual of so many rows before.")
    ] = None
    assume_error: Annotated[
        float | None, _data(metavar="SHARE", help="Make up errors of this share of capacity.")
    ] = None
    renewable: Annotated[
        list[str] | None,
        _data(metavar="UNIT", help="With --assume-error; else by carrier or type."),
    ] = None
    seed: Annotated[int | None, _data(help="Of the made-up errors; 0 by default.")] = None


@dataclass
class Reading:
    lead: Annotated[
        str | None,
        _form(help="How long before its time a forecast was issued: 1h, hour-ahead, day-ahead."),
    ] = None
    column: Annotated[
        list[str] | None, _form(metavar="HEADER=UNIT", help="Add :forecast or :actual if needed.")
    ] = None
    unit: Annotated[str | None, _form(help="MW, kW, MWh or pu.")] = None
    dayfirst: Annotated[bool | None, _form("--dayfirst/--monthfirst", help="How 01/02 reads.")] = (
        None
    )
    decimal: Annotated[str | None, _form(help="The decimal mark.")] = None
    timezone: Annotated[str | None, _form(help="Such as Europe/Berlin.")] = None
    encoding: Annotated[str | None, _form(help="Such as cp1250.")] = None
    sheet: Annotated[str | None, _form(help="The Excel sheet.")] = None
    header_rows: Annotated[int | None, _form(help="How many rows the headers take.")] = None
    time: Annotated[
        list[str] | None, _form(metavar="HEADER", help="The columns that give the time.")
    ] = None
    stamp: Annotated[str | None, _form(help="Times are each interval's start or end.")] = None
    step: Annotated[str | None, _form(help="The length of a row, such as 30min.")] = None
    issued: Annotated[
        list[str] | None, _form(metavar="HEADER", help="The time of issue, or 'none'.")
    ] = None
    keys: Annotated[
        list[str] | None, _form(metavar="HEADER", help="In a long table, what tells series apart.")
    ] = None
    values: Annotated[
        list[str] | None, _form(metavar="HEADER[=ROLE]", help="The columns with the values.")
    ] = None
    where: Annotated[
        list[str] | None, _form(metavar="HEADER=TEXT", help="Keep only these rows.")
    ] = None

    def form(self, **more: Any) -> Form:
        given = {name: each for name, each in vars(self).items() if name != "column"}
        roles = [each.partition("=") for each in self.values or ()]
        given["values"] = {header: role or None for header, _, role in roles}
        given["where"], given["columns"] = pairs("--where", self.where), {}
        given |= {name: False for name in ("issued", "keys") if given[name] == ["none"]}
        for header, target in pairs("--column", self.column).items():
            name, _, role = target.rpartition(":")
            given["columns"][header] = (name, role) if role in ROLES else target
        return Form(**{**given, **more})


@dataclass
class Security:
    corrective: Annotated[
        list[str] | None,
        _security(metavar="UNIT=MW", help="How far a generator, link or storage can move."),
    ] = None
    previous: Annotated[
        list[str] | None, _security(metavar="UNIT=MW", help="Output in the period before.")
    ] = None
    state_of_charge: Annotated[
        list[str] | None, _security(metavar="UNIT=MWH", help="Stored energy at the start.")
    ] = None
    branch_outages: Annotated[
        list[str] | None,
        _security(metavar="BRANCH", help="An outage to survive (repeat it), or 'all'."),
    ] = None
    emergency_factor: Annotated[
        float | None, _security(help="Rating factor after an outage; 1 by default.")
    ] = None
    strict_ramps: Annotated[
        bool | None, _security("--strict-ramps", help="Keep corrections within the ramps too.")
    ] = None
    existing_overloads: Annotated[
        str | None, _security(help="refuse (the default), or hold those that no dispatch cures.")
    ] = None
    rules: Annotated[
        Path | None,
        _security(metavar="FILE", help="Groups, interfaces and values by unit, as TOML or JSON."),
    ] = None

    def options(self) -> dict[str, Any]:
        given = {
            "existing_overloads": self.existing_overloads,
            "strict_ramps": self.strict_ramps,
            "corrective": _numbers("--corrective", self.corrective),
            "previous": _numbers("--previous", self.previous),
            "state_of_charge": _numbers("--state-of-charge", self.state_of_charge),
            "branch_outages": "all"
            if self.branch_outages == ["all"]
            else self.branch_outages or None,
            "emergency_factor": self.emergency_factor,
        }
        flags = {name: value for name, value in given.items() if value is not None}
        return merged(read_rules(self.rules) if self.rules else {}, flags)


@dataclass
class Search:
    algorithm: Annotated[str | None, _method(help="fast (the default) or paper.")] = None
    limit_samples: Annotated[
        int | None, _method(help="Samples for the limits; 400 by default.")
    ] = None
    cost_samples: Annotated[int | None, _method(help="Samples for the cost; 20 by default.")] = None
    sampling: Annotated[str | None, _method(help="nearest (the default) or random.")] = None
    widen: Annotated[
        bool | None, _method("--widen/--no-widen", help="Widen the limits for free; on by default.")
    ] = None
    lower_weight: Annotated[
        float | None, _method(help="Weight of the lower side in 'energy'; 1 by default.")
    ] = None
    curtailment_price: Annotated[
        list[str] | None,
        _method(metavar="PRICE|UNIT=PRICE", help="Per MWh curtailed; 0 by default."),
    ] = None
    priority: Annotated[
        list[str] | None,
        _method(metavar="UNIT=RANK", help="In 'pro-rata'; rank 1 is served first."),
    ] = None
    shortfall_price: Annotated[
        float | None, _method(help="Per expected MWh below a lower limit, in 'cost'.")
    ] = None
    unserved_price: Annotated[
        float | None, _method(help="Per MWh of load shed; 10,000 by default.")
    ] = None
    time_limit: Annotated[float | None, _method(help="Seconds per period; 60 by default.")] = None
    solver_name: Annotated[
        str | None, _method(help="A linopy solver, for the paper's algorithm.")
    ] = None
    ac: Annotated[
        bool | None, _method("--ac", help="Keep voltage bands and AC loadings too, by a check.")
    ] = None
    verify: Annotated[
        bool | None, _method("--verify", help="Check every period with the independent verifier.")
    ] = None

    def options(self) -> dict[str, Any]:
        given = {
            **vars(self),
            "curtailment_price": _price(self.curtailment_price),
            "priority": _numbers("--priority", self.priority),
        }
        return {name: value for name, value in given.items() if value is not None}


@dataclass
class Running:
    observed: Annotated[
        list[Path] | None,
        _data(help="Available output over the snapshots; else taken from the history."),
    ] = None
    start: Annotated[str | None, _running(help="The first snapshot.")] = None
    periods: Annotated[int | None, _running(min=1, help="How many snapshots; all by default.")] = (
        None
    )
    learn: Annotated[bool, _running("--learn", help="Add each observed period to the history.")] = (
        False
    )
    blocks: Annotated[int, _running(help="Independent blocks, which cut the ramp coupling.")] = 1
    workers: Annotated[int | None, _running(min=1, help="Start a local Dask cluster.")] = None
    scheduler: Annotated[str | None, _running(metavar="ADDRESS", help="Use a Dask scheduler.")] = (
        None
    )
    resume: Annotated[bool, _running("--resume", help="Continue the run saved in --out.")] = False


@dataclass
class Output:
    out: Annotated[
        Path | None, _output(metavar="DIR", help="Write the network, tables and report here.")
    ] = None
    overwrite: Annotated[bool, _output("--overwrite", help="Let --out replace an input file.")] = (
        False
    )
    as_json: Json = False


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of a command's dataclass parameters as flags of their own."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: kind for name, kind in typing.get_type_hints(command).items() if is_dataclass(kind)
    }
    flat = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name, parameter in own.items()
        for each in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
        )
    ]

    @functools.wraps(command)
    def call(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{each.name: values.pop(each.name) for each in fields(group)})
        command(**values)

    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {each.name: each.annotation for each in flat}
    return call
