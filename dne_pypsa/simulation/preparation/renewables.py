"""What a user knows of the renewable units' output: history, forecasts, samples and outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.errors import InputError, warn
from dne_pypsa.history.cleaning import clean_given, clean_history, other_forecast, refuse_shares
from dne_pypsa.history.ensembles import EnsembleSampler, QuantileSampler
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.members import read_coming
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.history.history import History
from dne_pypsa.history.sampling import HistorySampler, Sampler
from dne_pypsa.model import Array, System
from dne_pypsa.options import DATA, Options


def with_files_read(options: Options, network: Any, history: History | None) -> Options:
    """Each option that names files, with a frame in their place."""
    frames = {}
    for name in DATA:
        source = getattr(options, name)
        if not isinstance(source, pd.DataFrame | None):
            reader = Reader(Form(capacity=networks.capacities(network), lead=0))
            frames[name] = read_coming(reader, name, source, history)
    return replace(options, **frames)


def farm_labels(history: Any, options: Options) -> list[str]:
    """The names of the renewable units, as the data has them."""
    table = options.quantiles if options.samples is None else options.samples
    if isinstance(history, History):
        return list(history.forecast.columns)
    if history is None and table is not None:
        return [str(name) for name in table.columns]
    raise InputError(
        f"history must be a History, not a {type(history).__name__}. Build one with "
        "History(forecast, actual) or read_history(...); from measured output alone with "
        "History.persistence(actual); or from the network alone with make_case(network, error). "
        "With samples or quantiles, it may be None."
    )


def read_renewables(
    system: System, count: int, history: History | None, observed: Any, options: Options
) -> tuple[System, Sampler, Array | None, list[str]]:
    """The system with its latest forecast, the sampler, the outcomes, and what was done to them."""
    labels = farm_labels(history, options)
    available = None
    forecast, actual, notes = clean_history(history, system) if history else (None, None, [])
    if observed is not None:
        available, more = clean_given(observed, "observed output", system, count, labels)
        notes += more
    if options.latest_forecast is not None:
        latest, more = clean_given(
            options.latest_forecast, "latest_forecast", system, count, labels
        )
        refuse_shares(latest[:count], system, "latest_forecast")
        system = replace(system, forecast=np.where(np.isnan(latest), system.forecast, latest))
        notes += more
    elif history:
        notes += other_forecast(history, system, count)
    for note in notes:
        warn(note)
    passed = None if available is None else available[:count]
    past = HistorySampler(system, forecast, actual, options, passed) if history else None
    if options.samples is None and options.quantiles is None and past:
        return system, past, available, notes
    kind = QuantileSampler if options.samples is None else EnsembleSampler
    return system, kind(system, count, labels, options, past), available, notes
