"""The calls over many periods: `simulate`, `compare` and `sweep`."""

from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.history.history import History
from dne_pypsa.options import Options
from dne_pypsa.problem import Problem, prepare
from dne_pypsa.results import Comparison, Study
from dne_pypsa.runner import Progress, run

METHODS_COMPARED = ("coverage", "energy", "odne", "forecast", "hindsight")
_RUNNING = ("blocks", "client", "checkpoint", "resume", "progress")


def _problem(
    network: Any, history: History, observed: Any, snapshots: Any, options: Options
) -> Problem:
    if observed is None:
        raise InputError("observed must be a DataFrame of available MW, a column per unit.")
    return prepare(
        network, history, slice(None) if snapshots is None else snapshots, options, observed
    )


def simulate(
    network: Any,
    history: History,
    observed: pd.DataFrame,
    snapshots: Iterable[Any] | slice | None = None,
    *,
    blocks: int = 1,
    client: Any = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Study:
    """Dispatch each snapshot in turn, then operate it against the `observed` available MW.

    `blocks` cuts the run into independent parts, which a Dask `client` runs side by side.
    With a `checkpoint` folder the run is saved as it goes, and `resume` continues it.
    `progress` is called with the periods done and the periods in all.
    The other options are those of `dispatch`; see docs/reference.md.
    """
    problem = _problem(network, history, observed, snapshots, Options.parse(options))
    return run([problem], blocks, client, checkpoint, resume, progress)[0]


def sweep(
    network: Any,
    history: History,
    observed: pd.DataFrame,
    option: str,
    values: Iterable[Any],
    snapshots: Iterable[Any] | slice | None = None,
    **options: Any,
) -> Comparison:
    """Simulate once for each of the `values` of one `option`. Takes the keywords of `simulate`."""
    values = (
        [values] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
    )
    labels = [
        each if isinstance(each, Hashable) and each is not None else str(each) for each in values
    ]
    if not values or len(set(labels)) < len(labels):
        raise InputError(f"Give one or more values of {option}, each once; got {values}.")
    if option in options:
        raise InputError(f"{option} is what varies, so it cannot also be given a single value.")
    running = {name: options.pop(name) for name in _RUNNING if name in options}
    parsed = [Options.parse({**options, option: value}) for value in values]
    problems = [_problem(network, history, observed, snapshots, each) for each in parsed]
    return Comparison(option, dict(zip(labels, run(problems, **running), strict=True)))


def compare(
    network: Any,
    history: History,
    observed: pd.DataFrame,
    snapshots: Iterable[Any] | slice | None = None,
    *,
    methods: Iterable[str] = METHODS_COMPARED,
    **options: Any,
) -> Comparison:
    """Simulate several methods on the same data. Takes the keywords of `simulate`."""
    return sweep(network, history, observed, "method", methods, snapshots, **options)
