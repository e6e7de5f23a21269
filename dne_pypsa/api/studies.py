"""The calls that operate limits against the output that was observed."""

from collections.abc import Hashable, Iterable
from typing import Any, Unpack

import pandas as pd

from dne_pypsa.api.arguments import require_observed, reusable
from dne_pypsa.errors import InputError, warning_once
from dne_pypsa.helptext import with_options
from dne_pypsa.history.history import History
from dne_pypsa.keywords import (
    Method,
    SimulationOptions,
    Snapshots,
)
from dne_pypsa.limits.methods import COMPARED, METHODS, OWNERS, method_for, parse_options
from dne_pypsa.options import Options, Running
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.fields import Study
from dne_pypsa.simulation.assembly.study import assemble_study
from dne_pypsa.simulation.preparation.problem import Problem, prepare
from dne_pypsa.simulation.run.cyclic_start import with_cyclic_start
from dne_pypsa.simulation.run.studies import run_studies


def _label(value: Any, position: int) -> Any:
    """What a comparison calls the run with that value of an option."""
    if isinstance(value, pd.DataFrame):
        return f"table {position + 1}"
    return (
        value if isinstance(value, Hashable) and not isinstance(value, tuple | None) else str(value)
    )


def _problem(
    network: Any, history: History | None, observed: Any, snapshots: Snapshots, options: Options
) -> Problem:
    if observed is None and history is None and options.samples is options.quantiles is None:
        observed = pd.DataFrame() if options.envelopes else None
    require_observed(observed)
    chosen = slice(None) if snapshots is None else snapshots
    return with_cyclic_start(prepare(network, history, chosen, options, observed))


def _studies(problems: list[Problem], running: Running) -> list[Study]:
    runs = zip(problems, run_studies(problems, running), strict=True)
    return [assemble_study(problem, stretches, int(running.blocks)) for problem, stretches in runs]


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
    values = reusable([values] if single else list(values))
    labels = [_label(each, at) for at, each in enumerate(values)]
    if not values or len(set(labels)) < len(labels):
        raise InputError(f"Give one or more values of {option}, each once; got {labels}.")
    running, fixed = Running.split(options if method is None else {**options, "method": method})
    if option in vars(running):
        raise InputError(f"{option} says how all runs are carried out, so it cannot vary.")
    if option in fixed:
        raise InputError(f"{option} is what varies, so it cannot also be given a single value.")
    fixed = reusable(fixed)
    if option != "method":  # a value of None must not change it
        chosen = {method_for({**fixed, option: value}, "") for value in values} - {""}
        fixed["method"] = min(chosen, default=None) if method is None else method
    snapshots = reusable(snapshots)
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
