"""The commands, and how they end."""

import io
import json
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

from dne_pypsa import api
from dne_pypsa.cli import auditing, display
from dne_pypsa.cli.advice import as_flags
from dne_pypsa.cli.flags import (
    BriefHelp,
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
    grouped,
)
from dne_pypsa.cli.inputs import Inputs
from dne_pypsa.cli.rules import merged
from dne_pypsa.errors import (
    InfeasibleError,
    InputError,
    InputWarning,
    require_extra,
    reworded,
    warn,
)
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.limits.methods import COMPARED
from dne_pypsa.limits.solver import Stopped
from dne_pypsa.options import AC, SECURITY
from dne_pypsa.results.delivery import doubts, listed_files, one_run
from dne_pypsa.results.folder import check_folder, write_folder
from dne_pypsa.results.openadr import check_openadr
from dne_pypsa.results.summaries import UNUSABLE
from dne_pypsa.simulation.run import checkpoints
from dne_pypsa.verification.ac import AcCheck

_CHECKPOINT = "checkpoint"  # in the folder of --out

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
    with _running(flags, is_ahead=True) as inputs:
        inputs.issue_at(None, snapshot)
        options = _options(flags, inputs, method=method)
        result = api.dispatch(inputs.network, inputs.history, snapshot, **options)
        _write(result, inputs, flags.output)
    _show(result, flags.output)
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
    with _running(flags, is_ahead=True) as inputs:
        inputs.issue_at(issuing.issued_at, issuing.start)
        state = inputs.table(issuing.state)
        options = _options(flags, inputs, method=method, state=state, issued_at=issuing.issued_at)
        if issuing.openadr is not None:
            check_openadr(issuing.openadr, options)
        snapshots = inputs.snapshots(issuing)
        with display.progress_bar() as progress:
            result = api.schedule(
                inputs.network, inputs.history, snapshots, progress=progress, **options
            )
        _write(result, inputs, flags.output, issuing.openadr)
    _show(result, flags.output)
    if result.upper.isna().all(axis=None):
        raise typer.Exit(3)


@app.command(cls=BriefHelp)
@grouped
def simulate(running: Running, flags: Deciding, method: Method = None) -> None:
    """Give each period its limits in turn, and operate it against the observed output.

    Example: dne-pypsa simulate six-bus --method cost --out run
    """
    _study(api.simulate, flags, running, method=method)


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
    _study(api.compare, flags, running, methods=_values(methods) if methods else None)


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
    _study(api.sweep, flags, running, option=name, values=_values(listed), method=method)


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
    with _interruptible(flags.output), _running(flags, resume=running.resume) as inputs:
        request |= {"like": inputs.like(like), "queue": inputs.table([queue] if queue else None)}
        if real_time and inputs.names_history:
            raise InputError("--real-time takes no forecasts. Give --observed FILE alone.")
        if real_time or not (inputs.names_history or inputs.case):
            observed = inputs.measured(running)
            options = _options(flags, inputs, in_real_time=True, **request)
            options |= {name: getattr(running, name) for name in ("learn", "blocks", "resume")}
            snapshots = inputs.snapshots(running, [observed, request["like"]])
            with _cluster(running) as client, display.progress_bar() as progress:
                data = inputs.network, None, observed
                result = api.connect(
                    *data, snapshots=snapshots, client=client, progress=progress, **options
                )
            _write(result, inputs, flags.output)
        else:
            result = _simulated(api.connect, inputs, flags, running, **request)
    _show(result, flags.output)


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
    with _interruptible(output), _own_folder(output):
        options = room.options()
        inputs = Inputs(Data(**vars(network)), reading, options.get("snapshot_zone"))
        observed = inputs.measured(observing)
        profile = inputs.like(like)
        _check_files(inputs, output)
        with _cluster(observing) as client, display.progress_bar("Buses") as progress:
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
        _write(result, inputs, output)
    _show(result, output)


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


@contextmanager
def _cluster(running: Observing) -> Iterator[Any]:
    if not (running.workers or running.scheduler):
        yield None
        return
    if running.workers and running.scheduler:
        raise InputError("Give either --workers or --scheduler.")
    require_extra("distributed", "dask")
    from distributed import Client

    local = {
        "n_workers": running.workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    try:
        client = Client(running.scheduler, timeout=15) if running.scheduler else Client(**local)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler: {error}") from error
    with client:
        yield client


@contextmanager
def _own_folder(output: Output, resume: bool = False) -> Iterator[None]:
    """The run has its folder to itself, from before it reads anything until it has written."""
    out = output.out
    if resume and not out:
        raise InputError("--resume needs the --out folder of the run to continue.")
    if output.verbose:
        logging.disable(logging.NOTSET)
        logging.getLogger().addHandler(logging.NullHandler())  # the toolkits' logs stay unseen
        logging.getLogger("dne_pypsa").addHandler(logging.StreamHandler())
        logging.getLogger("dne_pypsa").setLevel(logging.INFO)
    with one_run(out) if out else nullcontext():
        if out and not resume:
            checkpoints.discard_if_delivered(out / _CHECKPOINT)
        yield


@contextmanager
def _running(flags: Deciding, is_ahead: bool = False, resume: bool = False) -> Iterator[Inputs]:
    with _own_folder(flags.output, resume):
        given = flags.security.options()
        zone = given.get("snapshot_zone")
        yield Inputs(flags.data, flags.reading, zone, is_ahead, bool(given.get("envelopes")))


@contextmanager
def _interruptible(output: Output) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        is_saved = output.out and (output.out / _CHECKPOINT).exists()
        hint = " Run the same command with --resume to continue." if is_saved else ""
        display.say(f"The run was stopped.{hint}", "Interrupted")
        raise typer.Exit(130) from None


def _check_files(inputs: Inputs, output: Output) -> None:
    """Refuses an --out that cannot be used, once all input files are known."""
    for path in inputs.reading.by_file().keys() - {each.resolve() for each in inputs.files}:
        raise InputError(f"--read-as names '{path}', which this command does not read.")
    if output.out:
        check_folder(output.out, inputs.files, output.overwrite)


def _options(
    flags: Deciding, inputs: Inputs, in_real_time: bool = False, **more: Any
) -> dict[str, Any]:
    _check_files(inputs, flags.output)
    given = merged(flags.security.options(), flags.search.options())
    return given | inputs.options(in_real_time) | more


def _study(call: Callable[..., Any], flags: Deciding, running: Running, **more: Any) -> None:
    with _interruptible(flags.output), _running(flags, resume=running.resume) as inputs:
        result = _simulated(call, inputs, flags, running, **more)
    _show(result, flags.output)


def _simulated(
    call: Callable[..., Any], inputs: Inputs, flags: Deciding, running: Running, **more: Any
) -> Any:
    """Runs it, and writes its folder."""
    output = flags.output
    saved = output.out and output.out / _CHECKPOINT
    history = inputs.history
    observed = inputs.observed(running)
    options = _options(flags, inputs, **more) | ({"learn": True} if running.learn else {})
    with _cluster(running) as client, display.progress_bar() as progress:
        result = call(
            inputs.network,
            history,
            observed,
            snapshots=inputs.snapshots(running),
            blocks=running.blocks,
            client=client,
            checkpoint=saved,
            resume=running.resume,
            progress=progress,
            **options,
        )
    _write(result, inputs, output)
    if saved:
        checkpoints.mark_delivered(saved)
    return result


def _write(result: Any, inputs: Inputs, output: Output, program: str | None = None) -> None:
    if not output.out:
        return
    title = Path(inputs.data.source).name
    try:
        write_folder(
            output.out, title, inputs.network, inputs.profiles, result, inputs.files, program
        )
    except OSError as error:
        raise InputError(f"Cannot write to '{output.out}': {error.strerror or error}.") from error


def _show(result: Any, output: Output) -> None:
    display.show(result, output.as_json)
    if output.out and not output.as_json:
        display.say(f"The results are in {output.out}. Open {output.out / 'report.html'}.")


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
