"""The calls that give limits for periods whose outcome is not known."""

import logging
import time
from collections.abc import Mapping
from datetime import datetime
from typing import Any, Unpack

from dne_pypsa.api.arguments import one_period
from dne_pypsa.errors import FallbackWarning, InfeasibleError, InputError, warn
from dne_pypsa.helptext import with_options
from dne_pypsa.history.history import History
from dne_pypsa.keywords import (
    DispatchOptions,
    IssuingMethod,
    Progress,
    Snapshots,
    Source,
)
from dne_pypsa.limits.methods import METHODS, parse_options
from dne_pypsa.limits.solver import Stopped
from dne_pypsa.options import Options, Running
from dne_pypsa.results.fields import Dispatch
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.simulation.assembly.dispatch import assemble_dispatch
from dne_pypsa.simulation.assembly.study import assemble_schedule
from dne_pypsa.simulation.period.decision import Decider
from dne_pypsa.simulation.period.incidents import Kind
from dne_pypsa.simulation.preparation.problem import prepare
from dne_pypsa.simulation.run.studies import run_schedule

logger = logging.getLogger(__name__)


def _ahead(options: Mapping[str, Any], is_schedule: bool = False) -> Options:
    """For periods whose outcome is not known."""
    parsed = parse_options(options, is_schedule)
    if METHODS[parsed.method].foresee or parsed.learn:
        option = "learn" if parsed.learn else f"method='{parsed.method}'"
        raise InputError(f"{option} needs the observed output, so it works only in a simulation.")
    return parsed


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
    problem = prepare(network, history, one_period(snapshot), _ahead({**options, "method": method}))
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
