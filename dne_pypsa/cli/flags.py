"""The flags that commands share, in groups."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from dne_pypsa.cli.rules import merged, read_rules
from dne_pypsa.errors import InputError, listing
from dne_pypsa.helptext import flag_help
from dne_pypsa.history.files.form import OPTIONS, Form
from dne_pypsa.history.files.headers import ROLES
from dne_pypsa.history.files.sources import paths_of
from dne_pypsa.keywords import RoomOptions
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.options import SPECS, Options
from dne_pypsa.parsers import ALL_STORAGE

# --help shows the flags that name no panel, which most people need. --help-all shows every one.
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
Snapshot = Annotated[
    str | None, Option(metavar="TIME", help="The period, such as '2020-12-24 09:00'.")
]
Scenario = Annotated[str | None, _data(help="The scenario, if a PyPSA network has several.")]
InvestmentPeriod = Annotated[
    int | None, _data(metavar="YEAR", help="The investment period, if a PyPSA network has several.")
]
_ISSUING = [name for name, method in METHODS.items() if not method.foresee]


def _methods(names: Iterable[str], usual: str) -> Any:
    text = f"One of {', '.join(names)}. By default {usual}, or pro-rata for a queue or envelopes."
    return Option(metavar="NAME", help=text)


Method = Annotated[str | None, _methods(METHODS, "coverage")]
DispatchMethod = Annotated[str | None, _methods(_ISSUING, "coverage")]
ScheduleMethod = Annotated[str | None, _methods(_ISSUING, "cost")]
QuoteMethod = Annotated[str, _method(metavar="NAME", help=f"One of {', '.join(METHODS)}.")]
Rank = Annotated[
    str, _method(metavar="PLACE", help="Its place in the queue: last, equal or a number.")
]
Profile = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=FILE",
        help="A time series, such as load.p_mw=FILE or Load.p_set=FILE, or 'controllers'.",
    ),
]
_Toolkit = Annotated[str | None, _data(help="Build a built-in case for pypsa or for pandapower.")]
Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    for each in given or []:
        if "=" not in each[1:]:
            raise InputError(f"{flag} takes NAME=VALUE, not '{each}'.")
    return dict(each.rsplit("=", 1) for each in given or [])


def _numbers(name: str, given: list[str]) -> float | dict[str, float]:
    """Numbers by unit, or one for all where the option takes that."""
    flag = f"--{name.replace('_', '-')}"
    if len(given) == 1 and str(SPECS[name].metavar).startswith("[UNIT=]"):
        with contextlib.suppress(ValueError):
            return float(given[0])
    texts = pairs(flag, given)
    try:
        return {unit: float(value) for unit, value in texts.items()}
    except ValueError as error:
        raise InputError(f"{flag} takes NAME=NUMBER, not {given}.") from error


def _envelopes(given: list[str]) -> str | dict[str, list[float]]:
    if given == [ALL_STORAGE]:
        return ALL_STORAGE
    try:
        texts = dict(each.rsplit("=", 1) for each in given)
        return {unit: [float(end) for end in ends.split(",")] for unit, ends in texts.items()}
    except ValueError as error:
        raise InputError(
            f"--envelopes takes '{ALL_STORAGE}' or UNIT=LEAST,MOST such as hub=-4,0, not {given}."
        ) from error


def _zones(given: list[str]) -> dict[str, list[str]]:
    """The flag is repeated for each unit of a zone."""
    zones: dict[str, list[str]] = {}
    for each in given:
        zone, _, unit = each.partition("=")
        zones.setdefault(zone, []).append(unit or zone)
    return zones


@dataclass
class Data:
    source: Source
    forecast: Annotated[
        list[Path] | None,
        Option(
            "--forecast",
            "--history",
            metavar="FILE",
            help="Past forecasts, or a file that has the actual output too. Repeat it for several.",
        ),
    ] = None
    actual: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="The output that was really available, before curtailment."),
    ] = None
    latest_forecast: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help=flag_help("latest_forecast")),
    ] = None
    samples: Annotated[
        list[Path] | None,
        _data(metavar="FILE", help=flag_help("samples")),
    ] = None
    quantiles: Annotated[
        list[Path] | None,
        _data(metavar="FILE", help=flag_help("quantiles")),
    ] = None
    base_points: Annotated[
        str | None,
        _data(metavar="FILE|solved", help=flag_help("base_points")),
    ] = None
    scenario: Scenario = None
    investment_period: InvestmentPeriod = None
    profile: Profile = None
    toolkit: _Toolkit = None
    persistence: Annotated[
        int | None,
        _data(metavar="ROWS", help="With no forecasts, take the --actual of so many rows before."),
    ] = None
    assume_error: Annotated[
        float | None,
        Option(metavar="SHARE", help="With no history, make up errors of this share of capacity."),
    ] = None
    renewable: Annotated[
        list[str] | None,
        _data(
            metavar="UNIT",
            help="With --assume-error, a unit that gets limits; by default all wind and solar.",
        ),
    ] = None
    seed: Annotated[int | None, _data(help="The seed of the made-up errors; 0 by default.")] = None


@dataclass
class Network:
    """As `Data`, with no history."""

    source: Source
    scenario: Scenario = None
    investment_period: InvestmentPeriod = None
    profile: Profile = None
    toolkit: _Toolkit = None


@dataclass
class Like:
    like: Annotated[
        str | None, Option(metavar="UNIT", help="The unit whose output per MW a newcomer has.")
    ] = None
    like_file: Annotated[
        Path | None,
        Option(metavar="FILE", help="Its own output per MW instead, negative for demand."),
    ] = None


_REPEATED = ("column", "time", "issued", "keys", "values", "where")


@dataclass
class Reading:
    lead: Annotated[
        str | None,
        _form(help="How long before its time a forecast was issued: 1h, hour-ahead, day-ahead."),
    ] = None
    column: Annotated[
        list[str] | None,
        _form(
            metavar="HEADER=UNIT", help="Whose column this is. Add :forecast or :actual if needed."
        ),
    ] = None
    unit: Annotated[str | None, _form(help="What the values are in: MW, kW, MWh or pu.")] = None
    dayfirst: Annotated[bool | None, _form("--dayfirst/--monthfirst", help="How 01/02 reads.")] = (
        None
    )
    decimal: Annotated[str | None, _form(help="The decimal mark.")] = None
    timezone: Annotated[str | None, _form(help="The time zone, such as Europe/Berlin.")] = None
    encoding: Annotated[str | None, _form(help="The code page, such as cp1250.")] = None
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

    read_as: Annotated[
        list[str] | None,
        _form(metavar="FILE:FLAG=VALUE", help="One of these flags for one file, as a.csv:unit=kW."),
    ] = None

    def form(self, **more: Any) -> Form:
        return Form(**{**self._options(), **more}, by_file=self.by_file())

    def by_file(self) -> dict[Path, dict[str, Any]]:
        """The options of --read-as."""
        flags = [name for name in vars(self) if name != "read_as"]
        words = "|".join([*flags, "monthfirst"]).replace("_", "[_-]")
        given: dict[Path, dict[str, Any]] = {}
        for text in self.read_as or ():
            found = re.fullmatch(rf"(.+?):({words})(?:=(.*))?", text, re.S)
            if not found or (found[3] is None) != found[2].endswith("first"):
                raise InputError(
                    f"--read-as takes FILE:FLAG=VALUE, FILE:dayfirst or FILE:monthfirst, not "
                    f"'{text}'. The flags are {listing(flags, 20)}."
                )
            name = found[2].replace("-", "_")
            value: Any = found[3]
            if value is None:
                name, value = "dayfirst", name == "dayfirst"
            elif name == "header_rows" and value.isdecimal():
                value = int(value)
            for path in paths_of(found[1]):
                own = given.setdefault(path.resolve(), {})
                own[name] = [*own.get(name, ()), value] if name in _REPEATED else value
        return {
            path: {
                name: each
                for name, each in Reading(**own)._options().items()
                if each not in (None, {})
            }
            for path, own in given.items()
        }

    def _options(self) -> dict[str, Any]:
        given = {name: each for name, each in vars(self).items() if name in OPTIONS}
        roles = [each.partition("=") for each in self.values or ()]
        given["values"] = {header: role or None for header, _, role in roles}
        given["where"] = pairs("--where", self.where)
        given["columns"] = {}
        given |= {name: False for name in ("issued", "keys") if given[name] == ["none"]}
        for header, target in pairs("--column", self.column).items():
            name, _, role = target.rpartition(":")
            given["columns"][header] = (name, role) if role in ROLES else target
        return given


def _with_options(is_wanted: Callable[[str], bool]) -> Callable[[type], type]:
    """Give a class a field for each option that is wanted and has a flag."""

    def decorate(cls: type) -> type:
        annotations = {}
        for name, spec in SPECS.items():
            if spec.flag and is_wanted(name):
                default = getattr(Options(), name)
                word = name.replace("_", "-")
                shown = f"{default:,g}" if isinstance(default, float) else default
                shown = "on" if default is True else shown
                text = flag_help(name) + f" By default {shown}." * bool(default)
                names = [f"--{word}" + f"/--no-{word}" * default] if spec.flag is bool else []
                panel = Option if spec.common else _security if spec.security else _method
                flag = panel(*names, metavar=spec.metavar, help=text)
                kind: Any = list[str] if spec.flag in (dict, list) else spec.flag
                annotations[name] = Annotated[kind | None, flag]
                setattr(cls, name, None)
        cls.__annotations__ = annotations | cls.__annotations__
        return dataclass(cls)

    return decorate


class _Flags:
    def options(self) -> dict[str, Any]:
        """Those that were given."""
        given = {name: each for name, each in vars(self).items() if each not in (None, [])}
        if given.get("branch_outages") == ["all"]:
            given["branch_outages"] = "all"
        for name, read in ("envelopes", _envelopes), ("uncontrolled", _zones):
            if name in given:
                given[name] = read(given[name])
        known = {name: each for name, each in given.items() if name in SPECS}
        return known | {
            name: _numbers(name, known[name]) for name in known if SPECS[name].flag is dict
        }


_Rules = Annotated[
    Path | None,
    _security(metavar="FILE", help="Groups, interfaces and values by unit, as TOML or JSON."),
]


class _WithRules(_Flags):
    rules: Path | None

    def options(self) -> dict[str, Any]:
        return merged(read_rules(self.rules) if self.rules else {}, super().options())


@_with_options(lambda name: SPECS[name].security)
class Security(_WithRules):
    rules: _Rules = None


@_with_options(lambda name: not SPECS[name].security)
class Search(_Flags):
    """The flags for how limits are chosen."""


@_with_options(lambda name: name in RoomOptions.__annotations__)
class Room(_WithRules):
    """The flags that apply where output is controlled in real time."""

    rules: _Rules = None


@dataclass
class Voltage(_Flags):
    """The flags of `verify` for the AC check."""

    voltage_band: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help=flag_help("voltage_band"))
    ] = None
    run_control: Annotated[
        bool | None, Option("--run-control/--no-run-control", help=flag_help("run_control"))
    ] = None
    power_factor: Annotated[
        list[str] | None, Option(metavar="[UNIT=]FACTOR", help=flag_help("power_factor"))
    ] = None


@dataclass
class Span:
    start: Annotated[str | None, Option(metavar="TIME", help="The first snapshot.")] = None
    periods: Annotated[
        int | None, Option(min=1, metavar="N", help="How many snapshots; all by default.")
    ] = None


@dataclass
class Issuing(Span):
    state: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="The newest measurements: time, unit, mw and mwh."),
    ] = None
    issued_at: Annotated[
        str | None,
        Option(metavar="TIME", help="A time or 'now'. Nothing later is used; by default --start."),
    ] = None
    openadr: Annotated[
        str | None, _output(metavar="PROGRAM", help="Write openadr.json, with this program's ID.")
    ] = None


@dataclass
class Observing(Span):
    observed: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="The available output over the snapshots, if no history reaches them.",
        ),
    ] = None
    workers: Annotated[
        int | None, _running(min=1, metavar="N", help="Start a local Dask cluster of this size.")
    ] = None
    scheduler: Annotated[str | None, _running(metavar="ADDRESS", help="Use a Dask scheduler.")] = (
        None
    )


@dataclass
class Running(Observing):
    learn: Annotated[bool, _running("--learn", help=flag_help("learn"))] = False
    blocks: Annotated[int, _running(help=flag_help("blocks"))] = 1
    resume: Annotated[bool, _running("--resume", help="Continue the run saved in --out.")] = False


@dataclass
class Output:
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write the report, the tables and the network here."),
    ] = None
    overwrite: Annotated[bool, _output("--overwrite", help="Let --out replace an input file.")] = (
        False
    )
    as_json: Json = False
    verbose: Annotated[bool, _output("--verbose", help="Log the progress to standard error.")] = (
        False
    )


@dataclass
class Deciding:
    """The flags of every command that computes limits."""

    data: Data
    search: Search
    security: Security
    output: Output
    reading: Reading
