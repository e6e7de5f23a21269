"""The public calls that decide, check and simulate limits."""

import logging
import time
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, tzinfo
from typing import Any, Literal, Unpack

import pandas as pd

from dne_pypsa.errors import FallbackWarning, InfeasibleError, InputError, warn, warning_once
from dne_pypsa.helptext import with_options
from dne_pypsa.history.files.sources import Kept, name_of
from dne_pypsa.history.history import History
from dne_pypsa.keywords import (
    ByUnit,
    Curves,
    DispatchOptions,
    Envelopes,
    ExistingOverloads,
    IssuingMethod,
    Method,
    Outages,
    Profiles,
    Progress,
    ReadAs,
    RoomOptions,
    SimulationOptions,
    Snapshots,
    Source,
    Uncontrolled,
)
from dne_pypsa.limits.methods import COMPARED, METHODS, OWNERS, method_for, parse_options
from dne_pypsa.limits.solver import Stopped
from dne_pypsa.options import AC, SECURITY, Options, Running
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.fields import Comparison, Dispatch, Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.simulation.assembly.dispatch import assemble_dispatch
from dne_pypsa.simulation.assembly.study import assemble_schedule, assemble_study
from dne_pypsa.simulation.period.decision import Decider
from dne_pypsa.simulation.period.incidents import Kind
from dne_pypsa.simulation.preparation.applicant import applicants, checked_sizes
from dne_pypsa.simulation.preparation.problem import Problem, prepare
from dne_pypsa.simulation.preparation.real_time import parse_real_time
from dne_pypsa.simulation.quoting import Quoting, find_room
from dne_pypsa.simulation.replay.claims import Claim
from dne_pypsa.simulation.replay.replay import Replay
from dne_pypsa.simulation.run.cyclic_start import with_cyclic_start
from dne_pypsa.simulation.run.studies import run_schedule, run_studies
from dne_pypsa.verification.ac import AcCheck
from dne_pypsa.verification.check import DEFAULT_SECONDS, Verification

logger = logging.getLogger(__name__)


def _one(snapshot: Any) -> list[Any] | slice:
    return slice(1) if snapshot is None else [snapshot]


def _ahead(options: Mapping[str, Any], is_schedule: bool = False) -> Options:
    """For periods whose outcome is not known."""
    parsed = parse_options(options, is_schedule)
    if METHODS[parsed.method].foresee or parsed.learn:
        option = "learn" if parsed.learn else f"method='{parsed.method}'"
        raise InputError(f"{option} needs the observed output, so it works only in a simulation.")
    return parsed


def _label(value: Any, position: int) -> Any:
    """What a comparison calls the run with that value of an option."""
    if isinstance(value, pd.DataFrame):
        return f"table {position + 1}"
    return (
        value if isinstance(value, Hashable) and not isinstance(value, tuple | None) else str(value)
    )


def _reusable(value: Any) -> Any:
    """An iterator or an open file would serve only the first of several runs."""
    if hasattr(value, "read"):
        return Kept(name_of(value), value.read())
    if isinstance(value, ReadAs):
        return replace(value, source=_reusable(value.source))
    if isinstance(value, dict):
        return {key: _reusable(each) for key, each in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, Collection):
        value = list(value)
    return type(value)(map(_reusable, value)) if type(value) in (list, tuple) else value


def _require_observed(observed: Any) -> None:
    if observed is None:
        raise InputError("observed must be a DataFrame of available MW, a column per unit.")


def _problem(
    network: Any, history: History | None, observed: Any, snapshots: Snapshots, options: Options
) -> Problem:
    if observed is None and history is None and options.samples is options.quantiles is None:
        observed = pd.DataFrame() if options.envelopes else None
    _require_observed(observed)
    chosen = slice(None) if snapshots is None else snapshots
    return with_cyclic_start(prepare(network, history, chosen, options, observed))


def _studies(problems: list[Problem], running: Running) -> list[Study]:
    runs = zip(problems, run_studies(problems, running), strict=True)
    return [assemble_study(problem, stretches, int(running.blocks)) for problem, stretches in runs]


@with_options()
def dispatch(
    network: Any,
    history: History | None,
    snapshot: Any = None,
    *,
    method: IssuingMethod | None = None,
    **options: Unpack[DispatchOptions],
) -> Dispatch:
    """Compute do-not-exceed limits, and base points that keep them secure, for one period.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net. It is not changed.
    history
        Past forecasts and outcomes. Its columns name the generators that get limits. It may be
        None if `samples`, `quantiles` or `envelopes` are given.
    snapshot
        The period, such as "2020-12-24 09:00". By default it is the network's first.
    method
        How the limits are chosen. The default is the paper's "coverage", or "pro-rata" with
        `priority` or `envelopes`. "cost" suits most real fleets better. See docs/choosing.md.
    **options
        Any of `DispatchOptions`, such as `curtailment_price`, `branch_outages` or `ac`.

    Returns
    -------
    Dispatch
        The `limits` and `base_points` in MW, and what stops each limit from being wider.

    Raises
    ------
    InputError
        If the network, the history or an option cannot be used.
    InfeasibleError
        If no secure dispatch exists. The message says what would have to give.
    RuntimeError
        If the solver fails before any dispatch is proven secure.

    Warns
    -----
    FallbackWarning
        If the limits are secure, but a time limit or a failure has cost range or money.
    InputWarning
        If part of the input was assumed, adjusted or left out.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> result = dne.dispatch(case.network, case.history, "2020-12-24 09:00", method="cost")
    >>> list(result.limits.index), list(result.limits.columns)
    (['W1', 'W2'], ['lower', 'upper'])
    """
    began = time.perf_counter()
    problem = prepare(network, history, _one(snapshot), _ahead({**options, "method": method}))
    logger.info("Deciding the period %s with '%s'.", problem.snapshots[0], problem.options.method)
    decider = Decider(problem)
    began += problem.reading_seconds  # however large an ensemble is, the search keeps its time
    decided = decider.decide(0, problem.system.state_before(0), 0, began)
    if decided.decision is None:
        is_proven = decided.incidents[0].kind is Kind.EMERGENCY
        raise (InfeasibleError if is_proven else Stopped)(decided.cause)
    result = assemble_dispatch(decider, decided)
    if result.summary["warning"]:
        warn(result.summary["warning"], FallbackWarning)
    return result


@with_options(look_ahead=None)
def schedule(
    network: Any,
    history: History | None,
    snapshots: Snapshots = None,
    *,
    method: IssuingMethod | None = None,
    state: Source | None = None,
    issued_at: str | datetime | None = None,
    progress: Progress | None = None,
    **options: Unpack[DispatchOptions],
) -> Schedule:
    """Compute limits for the coming periods, from what is known when they are issued.

    See docs/schedule.md.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net. It is not changed.
    history
        Past forecasts and outcomes. Its columns name the generators that get limits. It may be
        None if `samples`, `quantiles` or `envelopes` are given.
    snapshots
        The periods, as a list of snapshots or a slice of their positions. By default all are taken.
    method
        How the limits are chosen. It is "cost" by default, or "pro-rata" with `priority` or
        `envelopes`. See docs/choosing.md.
    state
        A frame or a file of measurements, with the columns `time`, `unit`, `mw` and `mwh`. Each
        unit's newest ones give its `previous` and `state_of_charge`, unless those options do.
    issued_at
        When the limits are issued, or "now". Nothing that was measured or issued later is used. By
        default it is the first period's start.
    progress
        A function that is called with the periods done and the periods in all.
    **options
        Any of `DispatchOptions`, such as `latest_forecast`, `nowcast` or `guarantee`.

    Returns
    -------
    Schedule
        Its `limits` have a row for each period and unit. A period with no secure dispatch has NaN
        there, and the other periods still have their limits.

    Raises
    ------
    InputError
        If the network, the history or an option cannot be used.

    Warns
    -----
    FallbackWarning
        If a period has no limits, or a time limit or a failure has cost range or money.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> result = dne.schedule(case.network, case.history, slice(3))
    >>> list(result.limits.columns)
    ['start', 'end', 'unit', 'lower', 'upper']
    """
    running = Running(progress=progress)
    given = {**options, "method": method, "state": state, "issued_at": issued_at}
    parsed = _ahead(given, is_schedule=True)
    chosen = slice(None) if snapshots is None else snapshots
    problem = prepare(network, history, chosen, parsed, is_schedule=True)
    if options.get("look_ahead") is None and parsed.base_points is None:
        problem = problem.with_usual_look_ahead()
    return assemble_schedule(problem, run_schedule(problem, running))


def verify(
    network: Any,
    limits: pd.DataFrame,
    base_points: ByUnit,
    snapshot: Any = None,
    *,
    corrective: ByUnit | None = None,
    previous: ByUnit | None = None,
    state_of_charge: ByUnit | None = None,
    branch_outages: Outages | None = None,
    emergency_factor: float = 1.0,
    profiles: Profiles = None,
    time_limit: float | None = DEFAULT_SECONDS,
    strict_ramps: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    group_limits: pd.DataFrame | None = None,
    interfaces: Mapping[str, Mapping[str, Any]] | None = None,
    existing_overloads: ExistingOverloads = "refuse",
    flexible: bool = False,
    cure_cutoff: float = 0.01,
    overloads: pd.DataFrame | None = None,
    snapshot_zone: str | tzinfo | None = None,
    envelopes: Envelopes | None = None,
    uncontrolled: Uncontrolled | None = None,
    uncontrolled_ranges: pd.DataFrame | None = None,
) -> Verification:
    """Prove that every output within some limits can be rebalanced with no overload.

    The limits may be anyone's. The check shares no code with the search for limits, other than the
    reading of the network. Give it the options that the limits were computed with.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net. It is not changed.
    limits
        A row for each renewable unit and envelope, with the columns `lower` and `upper` in MW.
    base_points
        The MW of every dispatched unit.
    snapshot
        The period. By default it is the network's first.
    corrective, flexible, state_of_charge, strict_ramps
        How far the units can correct their output, as in `dispatch`.
    previous
        Each unit's output before the period. Base points must keep their ramps only against
        outputs that are given here.
    branch_outages, emergency_factor, interfaces
        The limits on flows besides the ratings, as in `dispatch`.
    existing_overloads, cure_cutoff
        Whether overloads that no dispatch cures are held, as in `dispatch`.
    overloads
        The overloads that are held, as in a result's `overloads`. By default they are those that
        `dispatch` would hold.
    groups, group_limits
        The members of each group, and a row for each group with `lower` and `upper` in MW.
    envelopes
        The loads and storage among the `limits`, as in `dispatch`.
    uncontrolled, uncontrolled_ranges
        What nobody can cap, as in `dispatch`, and a row for each with `lower` and `upper` in MW.
    profiles, snapshot_zone
        The time series, and the zone of the snapshots, as in `dispatch`.
    time_limit
        The seconds that the check may take, or None for no limit.

    Returns
    -------
    Verification
        It counts as true only with a proof. Otherwise it tells at which outputs the limits fail,
        or that the time ran out.

    Raises
    ------
    InputError
        If a limit or a base point is missing, or the network or an option cannot be used.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> result = dne.dispatch(case.network, case.history)
    >>> dne.verify(case.network, result.limits, result.base_points)
    Secure: every output within the limits can be rebalanced.
    """
    if overloads is not None and existing_overloads != "hold":
        raise InputError("overloads works only with existing_overloads='hold'.")
    given = locals()
    options = {name: given[name] for name in (*SECURITY, "profiles", "time_limit")}
    claim = Claim(
        limits,
        pd.Series(base_points),
        group_limits,
        overloads=overloads,
        ranges=uncontrolled_ranges,
    )
    return next(Replay(network, [claim], _one(snapshot), options).verify(time_limit))[1]


def check_ac(
    network: Any,
    result: Dispatch | Study | Schedule,
    snapshot: Any = None,
    *,
    profiles: Profiles = None,
    voltage_band: tuple[float, float] | None = None,
    run_control: bool | None = None,
    power_factor: float | ByUnit | None = None,
    volt_var: Curves | None = None,
) -> AcCheck:
    """Run the toolkit's AC power flow at the points within a result's limits that stress it most.

    Each point has its corrective dispatch. This is a check, and not a proof. See docs/voltage.md.

    Parameters
    ----------
    network
        The PyPSA network or pandapower net that the result is for. It is not changed.
    result
        What `dispatch`, `schedule` or `simulate` gave.
    snapshot
        Check only this period. By default all periods of the result are checked.
    profiles
        The time series of a pandapower net. Those for a PyPSA network are in the result.
    voltage_band
        The lowest and highest voltage for every bus in per unit, in place of the result's or the
        network's own bands.
    run_control, power_factor, volt_var
        The voltage control, as in `dispatch`. Each that is not given is the result's own.

    Returns
    -------
    AcCheck
        It counts as true if the limits cause no violation at any of the points.

    Raises
    ------
    InputError
        If the result has no limits, or the toolkit cannot run an AC power flow on the network.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> result = dne.dispatch(case.network, case.history)
    >>> dne.check_ac(case.network, result, voltage_band=(0.9, 1.1)).passed
    True
    """
    given = locals()
    options = {name: given[name] for name in AC if given[name] is not None}
    return Replay.of(network, result, snapshot, {"profiles": profiles, **options}).check_ac()


@with_options()
def simulate(
    network: Any,
    history: History | None,
    observed: pd.DataFrame | None,
    snapshots: Snapshots = None,
    *,
    method: Method | None = None,
    **options: Unpack[SimulationOptions],
) -> Study:
    """Give each period its limits in turn, and operate it against the output that was observed.

    See docs/pypsa-study.md.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net. It is not changed.
    history
        Past forecasts and outcomes. Its columns name the generators that get limits. It may be
        None if `samples`, `quantiles` or `envelopes` are given.
    observed
        The MW that were available, with a row for each snapshot and a column for each unit. With
        envelopes alone it may be None.
    snapshots
        The periods, as a list of snapshots or a slice of their positions. By default all are taken.
    method
        How the limits are chosen. The default is the paper's "coverage", or "pro-rata" with
        `priority` or `envelopes`. "cost" suits most real fleets better. See docs/choosing.md.
    **options
        Any of `SimulationOptions`, such as `look_ahead`, `flexible` or `checkpoint`.

    Returns
    -------
    Study
        The limits, outputs and flows of every period, and a `summary` of curtailment and cost. A
        period with no secure dispatch is marked as an emergency, and the run goes on.

    Raises
    ------
    InputError
        If the network, the data or an option cannot be used, or a saved run cannot be resumed.

    Warns
    -----
    FallbackWarning
        Once for each kind of trouble, such as an emergency or a time limit, as soon as it occurs.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> study = dne.simulate(case.network, case.history, case.observed, slice(6), method="cost")
    >>> study.upper.shape
    (6, 2)
    """
    running, given = Running.split({**options, "method": method})
    problem = _problem(network, history, observed, snapshots, parse_options(given))
    return _studies([problem], running)[0]


@with_options()
def sweep(
    network: Any,
    history: History | None,
    observed: pd.DataFrame,
    option: str,
    values: Iterable[Any],
    snapshots: Snapshots = None,
    *,
    method: Method | None = None,
    **options: Unpack[SimulationOptions],
) -> Comparison:
    """Simulate the same periods once for each value of one option.

    Parameters
    ----------
    network, history, observed, snapshots
        As in `simulate`.
    option
        The name of the option that varies, such as "curtailment_price" or "look_ahead".
    values
        Its values, each once.
    method
        The method of every run. Its default is that of `simulate`.
    **options
        Any of `SimulationOptions`. They hold for every run.

    Returns
    -------
    Comparison
        A study for each value, and a `summary` with a row for each.

    Raises
    ------
    InputError
        If a value repeats, the option is also given a single value, or `simulate` would raise it.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> data = case.network, case.history, case.observed
    >>> list(dne.sweep(*data, "curtailment_price", [0, 30], slice(6), method="cost"))
    [0, 30]
    """
    single = isinstance(values, str | pd.DataFrame) or not isinstance(values, Iterable)
    values = _reusable([values] if single else list(values))
    labels = [_label(each, at) for at, each in enumerate(values)]
    if not values or len(set(labels)) < len(labels):
        raise InputError(f"Give one or more values of {option}, each once; got {labels}.")
    running, fixed = Running.split(options if method is None else {**options, "method": method})
    if option in vars(running):
        raise InputError(f"{option} says how all runs are carried out, so it cannot vary.")
    if option in fixed:
        raise InputError(f"{option} is what varies, so it cannot also be given a single value.")
    fixed = _reusable(fixed)
    if option != "method":  # a value of None must not change it
        chosen = {method_for({**fixed, option: value}, "") for value in values} - {""}
        fixed["method"] = min(chosen, default=None) if method is None else method
    snapshots = _reusable(snapshots)
    given = [{**fixed, option: value} for value in values]
    for name, owner in OWNERS.items() if option == "method" else ():
        if owner in values:  # the other methods run without it, as its yardsticks
            given = [each if each["method"] == owner else {**each, name: None} for each in given]
    parsed = [parse_options(each) for each in given]
    with warning_once():
        problems = [_problem(network, history, observed, snapshots, each) for each in parsed]
    return Comparison(option, dict(zip(labels, _studies(problems, running), strict=True)))


@with_options()
def compare(
    network: Any,
    history: History | None,
    observed: pd.DataFrame,
    snapshots: Snapshots = None,
    *,
    methods: Iterable[Method] | None = None,
    **options: Unpack[SimulationOptions],
) -> Comparison:
    """Simulate the same periods with several methods, to see what the limits are worth.

    Parameters
    ----------
    network, history, observed, snapshots
        As in `simulate`.
    methods
        The methods to run. By default all are run, but "pro-rata" only with `priority` or
        `envelopes`. "forecast" and "hindsight" are the two yardsticks. See docs/choosing.md.
    **options
        Any of `SimulationOptions`. One that only some method takes, such as `groups`, goes to that
        method alone.

    Returns
    -------
    Comparison
        A study for each method, and a `summary` with a row for each.

    Raises
    ------
    InputError
        If a method repeats or is unknown, or `simulate` would raise it.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> data = case.network, case.history, case.observed
    >>> runs = dne.compare(*data, slice(6), methods=["cost", "forecast", "hindsight"])
    >>> list(runs.summary["total_cost"].index)
    ['cost', 'forecast', 'hindsight']
    """
    asked = {owner for name, owner in OWNERS.items() if options.get(name) is not None}
    usual = [name for name in METHODS if name in COMPARED or name in asked]
    chosen = usual if methods is None else methods
    return sweep(network, history, observed, "method", chosen, snapshots, **options)


@with_options()
def connect(
    network: Any,
    history: History | None,
    observed: pd.DataFrame | None,
    bus: Any,
    sizes: float | Iterable[float],
    like: Any,
    snapshots: Snapshots = None,
    rank: float | Literal["last", "equal"] = "last",
    *,
    queue: Source | None = None,
    method: Method = "pro-rata",
    **options: Unpack[SimulationOptions],
) -> Connection:
    """Find how much energy a new unit would lose to the grid's limits, for each of its sizes.

    See docs/connection-study.md.

    Parameters
    ----------
    network, history, observed, snapshots
        As in `simulate`. They describe the grid without the new unit, and are not changed. With no
        history, `samples` or `quantiles`, all output is controlled in real time. `observed` may
        then be None too, for the network's own output.
    bus
        Where the unit connects: the name of a bus, or in pandapower also its index.
    sizes
        One or more capacities in MW.
    like
        An existing renewable unit, whose output per MW of capacity the new one has. Or a Series of
        its own output per MW, which is negative for demand. With None it may want its full size
        either way at any time, as a battery does.
    queue
        A frame or a file of earlier applicants, with the columns `name`, `bus`, `mw` and `like`.
        They rank in that order, after the existing units.
    rank
        Its place in the queue: "last", "equal" to the last rank that there is, or a number as in
        `priority`. Only the method "pro-rata" has a queue.
    method
        How the limits are chosen. See docs/choosing.md.
    **options
        Any of `SimulationOptions`. On a distribution grid, give `ac=True`.

    Returns
    -------
    Comparison
        A study for each size, and one without the unit as size 0. The `summary` also has
        `new_available_mwh`, `new_curtailed_mwh`, `others_curtailed_mwh`, `export_limited_hours` and
        `import_limited_hours`. The result's `unit` is the new unit's name in the studies, and
        `plot_loss(size)` shows when its loss falls.

    Raises
    ------
    InputError
        If the bus or the unit to follow is unknown, no size is above 0, or `simulate` would
        raise it.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> data, bus = (case.network, case.history, case.observed), case.network.buses.index[3]
    >>> list(dne.connect(*data, bus, sizes=[10, 20], like="W1", snapshots=slice(6)))
    [0.0, 10.0, 20.0]
    """
    sizes = checked_sizes(sizes)
    given = {**options, "method": method or "pro-rata"}
    is_real_time = history is None and all(
        given.get(each) is None for each in ("samples", "quantiles")
    )
    if is_real_time:
        running, parsed = parse_real_time(given, "connect with no history")
    else:
        _require_observed(observed)
        running, given = Running.split(given)
        parsed = parse_options(given)
    with warning_once():
        asking = applicants(network, queue, bus, sizes[-1], like)
        data = network, history, observed
        quoting = Quoting(*data, asking, _reusable(snapshots), rank, parsed, is_real_time)
        return (quoting.in_real_time if is_real_time else quoting.ahead)(sizes, running)


@with_options()
def hosting_capacity(
    network: Any,
    observed: pd.DataFrame | None = None,
    buses: Any = None,
    like: Any = None,
    snapshots: Snapshots = None,
    losses: Iterable[float] | float = (0, 0.01, 0.05, 0.15),
    **options: Unpack[RoomOptions],
) -> Hosting:
    """Find the room at each bus: what one newcomer there could give or take in each period.

    It needs no history. The newcomer is last in the queue, and is controlled in real time.
    See docs/hosting.md.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net. It is not changed.
    observed
        The MW that the existing plants had available, with a row for each snapshot and a column for
        each. By default they give the network's own output.
    buses
        Their names, or in pandapower also their indices. By default all in service are taken.
    like
        The newcomer's profile for `capacity`: an existing renewable unit, or a Series of output per
        MW, which is negative for demand. By default its output is constant.
    snapshots
        The periods, as a list of snapshots or a slice of their positions. By default all are taken.
    losses
        The shares of its energy that a newcomer may lose, for `capacity`.
    **options
        Those that apply in real time. On a distribution grid, give `ac=True`.

    Returns
    -------
    Hosting
        The `export_room` and `import_room` by snapshot and bus, the `capacity` by bus and loss, and
        a `summary` of the firm room and what limits it.

    Raises
    ------
    InputError
        If a bus is unknown, a profile has the wrong scale, or the network or an option cannot be
        used.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> room = dne.hosting_capacity(case.network, case.observed, like="W1", snapshots=slice(6))
    >>> room.export_room.shape, room.capacity.shape
    ((6, 6), (6, 4))
    """
    running, parsed = parse_real_time(options, "hosting_capacity")
    with warning_once():
        return find_room(network, observed, buses, like, snapshots, losses, parsed, running)
