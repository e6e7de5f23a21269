"""The commands, and how they end."""

import io
import json
import logging
import os
import sys
import warnings
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

from dne_pypsa import api
from dne_pypsa.cli import auditing, display
from dne_pypsa.cli.advice import as_flags
from dne_pypsa.cli.flags import (
    Data,
    Deciding,
    DispatchMethod,
    InvestmentPeriod,
    Issuing,
    Json,
    Like,
    Method,
    Network,
    Observing,
    Output,
    Profile,
    QuoteMethod,
    Rank,
    Reading,
    Room,
    Running,
    Scenario,
    ScheduleMethod,
    Security,
    Snapshot,
    Voltage,
)
from dne_pypsa.cli.grouping import BriefHelp, grouped
from dne_pypsa.cli.inputs import Inputs
from dne_pypsa.cli.rules import merged
from dne_pypsa.cli.running import (
    check_files,
    cluster,
    inputs_of,
    interruptible,
    options_of,
    own_folder,
    show,
    simulated,
    study,
    write,
)
from dne_pypsa.errors import (
    InfeasibleError,
    InputError,
    InputWarning,
    reworded,
    warn,
)
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.limits.methods import COMPARED
from dne_pypsa.limits.solver import Stopped
from dne_pypsa.options import AC, SECURITY
from dne_pypsa.results.delivery import doubts, listed_files
from dne_pypsa.results.openadr import check_openadr
from dne_pypsa.results.summaries import UNUSABLE
from dne_pypsa.verification.ac import AcCheck

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        display.say(f"dne-pypsa {version('dne-pypsa')}")
        raise typer.Exit


@app.callback()
def _common(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Proven-secure do-not-exceed limits for wind and solar.

    Example: dne-pypsa compare six-bus --curtailment-price 30 --out run
    """


@app.command(cls=BriefHelp)
@grouped
def dispatch(flags: Deciding, method: DispatchMethod = None, snapshot: Snapshot = None) -> None:
    """Compute the limits and base points of one period, by default the first.

    Example: dne-pypsa dispatch six-bus --snapshot "2020-12-24 09:00" --method cost
    """
    with inputs_of(flags, is_ahead=True) as inputs:
        inputs.issue_at(None, snapshot)
        options = options_of(flags, inputs, method=method)
        result = api.dispatch(inputs.network, inputs.history, snapshot, **options)
        write(result, inputs, flags.output)
    show(result, flags.output)
    if result.status == UNUSABLE:
        raise typer.Exit(3)


@app.command(cls=BriefHelp)
@grouped
def schedule(issuing: Issuing, flags: Deciding, method: ScheduleMethod = None) -> None:
    """Issue limits for the coming periods. With --out, they are in limits.csv.

    Example: dne-pypsa schedule six-bus --start 2020-12-24 --periods 12 --out next
    """
    if issuing.openadr is not None and not flags.output.out:
        raise InputError("--openadr writes openadr.json, so it needs --out.")
    with inputs_of(flags, is_ahead=True) as inputs:
        inputs.issue_at(issuing.issued_at, issuing.start)
        state = inputs.table(issuing.state)
        options = options_of(flags, inputs, method=method, state=state, issued_at=issuing.issued_at)
        if issuing.openadr is not None:
            check_openadr(issuing.openadr, options)
        snapshots = inputs.snapshots(issuing)
        with display.progress_bar() as progress:
            result = api.schedule(
                inputs.network, inputs.history, snapshots, progress=progress, **options
            )
        write(result, inputs, flags.output, issuing.openadr)
    show(result, flags.output)
    if result.upper.isna().all(axis=None):
        raise typer.Exit(3)


@app.command(cls=BriefHelp)
@grouped
def simulate(running: Running, flags: Deciding, method: Method = None) -> None:
    """Give each period its limits in turn, and operate it against the observed output.

    Example: dne-pypsa simulate six-bus --method cost --out run
    """
    study(api.simulate, flags, running, method=method)


@app.command(cls=BriefHelp)
@grouped
def compare(
    running: Running,
    flags: Deciding,
    methods: Annotated[
        str | None,
        typer.Option(metavar="A,B", help=f"The methods to run; by default {', '.join(COMPARED)}."),
    ] = None,
) -> None:
    """Simulate the same periods with several methods, to see what the limits are worth.

    Example: dne-pypsa compare six-bus --curtailment-price 30 --out run
    """
    study(api.compare, flags, running, methods=_values(methods) if methods else None)


@app.command(cls=BriefHelp)
@grouped
def sweep(
    running: Running,
    flags: Deciding,
    option: Annotated[str, typer.Argument(help="The option that varies, such as look-ahead.")],
    listed: Annotated[str, typer.Argument(metavar="VALUES", help="Its values, such as 0,12,24.")],
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="The method of every run.")
    ] = None,
) -> None:
    """Simulate the same periods once for each value of an option.

    Example: dne-pypsa sweep six-bus curtailment-price 0,30,100 --method cost
    """
    name = option.replace("-", "_")
    study(api.sweep, flags, running, option=name, values=_values(listed), method=method)


@app.command(cls=BriefHelp)
@grouped
def connect(
    running: Running,
    flags: Deciding,
    bus: Annotated[str, typer.Option(metavar="NAME", help="Where the new unit connects.")],
    sizes: Annotated[str, typer.Option(metavar="MW,MW", help="Its capacities, such as 2,5,10.")],
    like: Like,
    queue: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Earlier applicants: name, bus, mw and like."),
    ] = None,
    real_time: Annotated[
        bool,
        typer.Option("--real-time", help="Control output in real time, as with no history."),
    ] = False,
    rank: Rank = "last",
    method: QuoteMethod = "pro-rata",
) -> None:
    """Find how much a new unit would lose, for each of its sizes. With no --like it is a battery.

    Example: dne-pypsa connect six-bus --bus 4 --sizes 10,20 --like W1 --real-time --out quote
    """
    place = rank if "," in rank else _values(rank)[0]
    request = {"bus": bus, "sizes": _values(sizes), "rank": place, "method": method}
    with interruptible(flags.output), inputs_of(flags, resume=running.resume) as inputs:
        request |= {"like": inputs.like(like), "queue": inputs.table([queue] if queue else None)}
        if real_time and inputs.names_history:
            raise InputError("--real-time takes no forecasts. Give --observed FILE alone.")
        if real_time or not (inputs.names_history or inputs.case):
            observed = inputs.measured(running)
            options = options_of(flags, inputs, in_real_time=True, **request)
            options |= {name: getattr(running, name) for name in ("learn", "blocks", "resume")}
            snapshots = inputs.snapshots(running, [observed, request["like"]])
            with cluster(running) as client, display.progress_bar() as progress:
                data = inputs.network, None, observed
                result = api.connect(
                    *data, snapshots=snapshots, client=client, progress=progress, **options
                )
            write(result, inputs, flags.output)
        else:
            result = simulated(api.connect, inputs, flags, running, **request)
    show(result, flags.output)


@app.command(cls=BriefHelp)
@grouped
def hosting(
    network: Network,
    like: Like,
    observing: Observing,
    room: Room,
    output: Output,
    reading: Reading,
    buses: Annotated[
        list[str] | None,
        typer.Option("--bus", "--buses", metavar="NAME,NAME", help="Only these; all by default."),
    ] = None,
    losses: Annotated[
        str, typer.Option(metavar="SHARE,SHARE", help="What a newcomer may lose of its energy.")
    ] = "0,0.01,0.05,0.15",
) -> None:
    """Find the room at each bus: what one newcomer there could give or take. It needs no history.

    Example: dne-pypsa hosting six-bus --like W1 --out room
    """
    with interruptible(output), own_folder(output):
        options = room.options()
        inputs = Inputs(Data(**vars(network)), reading, options.get("snapshot_zone"))
        observed = inputs.measured(observing)
        profile = inputs.like(like)
        check_files(inputs, output)
        with cluster(observing) as client, display.progress_bar("Buses") as progress:
            result = api.hosting_capacity(
                inputs.network,
                observed,
                inputs.buses(buses),
                profile,
                inputs.snapshots(observing, [observed, profile]),
                _values(losses),
                profiles=inputs.profiles,
                client=client,
                progress=progress,
                **options,
            )
        write(result, inputs, output)
    show(result, output)


@app.command(cls=BriefHelp)
@grouped
def verify(
    source: Annotated[
        str,
        typer.Argument(
            metavar="CASE-OR-FILE",
            help="A folder from --out, a network with stored results, or the network for --limits.",
        ),
    ],
    security: Security,
    voltage: Voltage,
    reading: Reading,
    limits: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of name, lower and upper.")
    ] = None,
    base_points: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of name and base_point.")
    ] = None,
    group_limits: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of name, lower and upper by group.")
    ] = None,
    uncontrolled_ranges: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The same table for what is uncontrolled."),
    ] = None,
    snapshot: Snapshot = None,
    profile: Profile = None,
    scenario: Scenario = None,
    investment_period: InvestmentPeriod = None,
    ac: Annotated[bool, typer.Option("--ac", help="Run the AC check too.")] = False,
    as_json: Json = False,
) -> None:
    """Check stored results, or anyone's limits. It exits with 1 unless all are secure.

    Example: dne-pypsa verify grid.nc --limits limits.csv --base-points base_points.csv
    """
    if (limits is None) != (base_points is None):
        raise InputError("--limits and --base-points go together.")
    for flag, path in ("group-limits", group_limits), ("uncontrolled-ranges", uncontrolled_ranges):
        if path and not limits:
            raise InputError(f"--{flag} goes with --limits; a stored result holds its own.")
    for name in () if ac else voltage.options():
        raise InputError(f"--{name.replace('_', '-')} goes with --ac.")
    # Of a pandapower run, only the net itself has an AC model.
    names = ("network.json",) * ac + ("network.nc",)
    listed = listed_files(Path(source))
    stored = [Path(source) / name for name in names if name in listed or not listed]
    for doubt in doubts(Path(source)):
        warn(doubt)
    given = merged(security.options(), voltage.options())
    inputs = Inputs(
        Data(
            next((str(each) for each in stored if each.is_file()), source),
            profile=profile,
            scenario=scenario,
            investment_period=investment_period,
        ),
        reading,
        given.get("snapshot_zone"),
    )
    options = {name: each for name, each in given.items() if name in (*SECURITY, *AC)}
    options["profiles"] = inputs.profiles
    if limits and base_points:
        files = limits, base_points, group_limits, uncontrolled_ranges
        replays = [auditing.from_files(inputs, *files, snapshot, options)]
    elif inputs.case:
        raise InputError(
            "A case holds no results. Give --limits and --base-points, or a run's network.nc."
        )
    else:
        replays = list(auditing.from_stored(inputs, snapshot, options))
    checks = [check for replay in replays for check in replay.verify()]
    ac_check = AcCheck.joined(replay.check_ac() for replay in replays) if ac else None
    display.show_checks(checks, ac_check, as_json)
    passed = all(check for _, check in checks) and (ac_check is None or ac_check.passed)
    raise typer.Exit(0 if passed else 1)


@app.command()
@grouped
def inspect(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="One or more files, read as one source.")
    ],
    reading: Reading,
) -> None:
    """Show how a file of history is understood, and its first rows as read.

    Example: dne-pypsa inspect forecast.csv --timezone Europe/Berlin
    """
    reader = Reader(reading.form())
    try:
        frames = reader.preview(files)
    finally:  # what was decided also explains a refusal
        display.say("\n".join(map(str, reader.descriptions)))
    for role, frame in frames.items():
        display.show_rows(role, frame)


def _values(text: str) -> list[Any]:
    def value(word: str) -> Any:
        try:
            return None if word.lower() == "none" else json.loads(word.lower())
        except ValueError:
            return word

    return [value(word.strip()) for word in text.split(",")]


def main() -> None:
    os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
    logging.disable(logging.WARNING)
    if isinstance(sys.stdout, io.TextIOWrapper):
        with suppress(OSError):  # a file that has become a pipe cannot tell its position
            sys.stdout.reconfigure(errors="replace")  # a name must not crash an ASCII terminal

    def show_warning(message: Any, category: type[Warning], *_: Any) -> None:
        if issubclass(category, InputWarning):
            display.show_warning(str(message))

    warnings.showwarning = show_warning  # type: ignore[assignment]
    try:
        with reworded(as_flags):
            app()
    except (InputError, OSError, InfeasibleError, Stopped) as error:
        display.say(str(error), "Error")
        sys.exit(2 if isinstance(error, InputError | OSError) else 3)
