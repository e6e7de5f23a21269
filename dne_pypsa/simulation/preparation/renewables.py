"""What a user knows of the renewable units' output: history, forecasts, samples and outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.cleaning import (
    Rows,
    clean_given,
    clean_history,
    other_forecast,
    refuse_shares,
    rows_of,
)
from dne_pypsa.history.clock import has_offsets
from dne_pypsa.history.ensembles import EnsembleSampler, QuantileSampler
from dne_pypsa.history.files.advice import advising_read_as
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.members import read_coming
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.history.files.sources import Files
from dne_pypsa.history.history import History, match_names
from dne_pypsa.history.known import ended_by, later_rows
from dne_pypsa.history.persistence import for_want_of_forecast, persisted
from dne_pypsa.history.placing import (
    PlacedSampler,
    erring,
    placed,
    unlike_history,
    with_ranges_from,
)
from dne_pypsa.history.sampling import HistorySampler, Sampler
from dne_pypsa.model import Array, Proviso, System
from dne_pypsa.options import DATA, Options
from dne_pypsa.simulation.preparation.naming import split_labels


def with_files_read(
    options: Options, network: Any, history: History | None, issue: pd.Timestamp | None
) -> Options:
    """Each option that names files, with a frame in their place. No later `issue` is read."""
    frames = {}
    for name in DATA:
        given = getattr(options, name)
        is_read = isinstance(given, pd.DataFrame) and given.columns.nlevels == 1
        if given is not None and not is_read:
            files = given if isinstance(given, Files) else Files(given, Form())
            if files.frame is None:
                capacity = networks.capacities(network)
                reader = Reader(replace(files.form, capacity=capacity, lead=0, known_at=issue))
                with advising_read_as():
                    files.frame = read_coming(reader, name, files.source, history)
            frames[name] = files.frame
    return replace(options, **frames)


def farm_labels(history: Any, options: Options) -> list[str]:
    """The names of the plants and of what is uncontrolled, as the data has them."""
    table = options.quantiles if options.samples is None else options.samples
    if isinstance(history, History):
        return list(history.forecast.columns)
    if history is None and table is not None:
        return [str(name) for name in table.columns]
    if history is None and options.envelopes:
        return []
    raise InputError(
        f"history must be a History, not a {type(history).__name__}. Build one with "
        "History(forecast, actual) or read_history(...); from measured output alone with "
        "History.persistence(actual); or from the network alone with make_case(network, error). "
        "With samples, quantiles or envelopes, it may be None."
    )


def _known_rows(
    history: History, system: System, issue: pd.Timestamp | None, is_stated: bool
) -> tuple[Rows, Rows, list[str]]:
    """As `clean_history`, and cut at the time of `issue` before anything is made of them."""
    rows, gapped = rows_of(history, system)
    notes = []
    if issue is not None and isinstance(rows.times, pd.DatetimeIndex):
        ended = ended_by(rows.times, issue)
        when = issue if system.zone else issue.tz_convert(None)
        if is_stated and not ended.any():
            raise InputError(f"issued_at is {when}, and no row of the history has ended by then.")
        if not ended.all():
            unfinished = (rows.times[~ended] < issue.tz_convert(None)).any()
            notes.append(later_rows(~ended, when, unfinished))
        rows = rows.only(ended) if ended.any() else rows
    rows, gapped, more = clean_history(rows, gapped, system)
    return rows, gapped, notes + more


def _stands_for_utc(history: History | None, system: System, given: list[Any]) -> list[str]:
    """A note if data with a zone meets snapshots with none."""
    frames = [each for each in given if isinstance(each, pd.DataFrame)]
    is_zoned = any(has_offsets(each.index.get_level_values(0)) for each in frames)
    is_zoned |= history is not None and history._has_offsets
    note = (
        "The data has a time zone, so the snapshots are taken as UTC. Otherwise give snapshot_zone."
    )
    return [note] * (is_zoned and not system.zone and system.snapshots.dtype.kind == "M")


def read_renewables(
    system: System,
    count: int,
    history: History | None,
    observed: Any,
    options: Options,
    issue: pd.Timestamp | None,
    profiled: Array,
) -> tuple[System, Sampler, Array | None, list[str]]:
    """The system with its latest forecast, the sampler, the outcomes, and what was done to them.

    A simulation has no one time of `issue`. `profiled` marks the forecasts that a profile gives.
    """
    plants, others = split_labels(farm_labels(history, options), options)
    labels = plants + others
    if system.columns.setters.are_plants:
        return _read(system, labels, count, history, observed, options, issue, profiled)
    if not labels:
        _refuse_data(observed, options)
        asked = None if observed is None else system.forecast
        return system, PlacedSampler(system, options, None), asked, []
    past = [history.forecast, history.actual] if history else []
    coming = [observed, *(getattr(options, name) for name in DATA)]
    system = with_ranges_from(system, past + coming)
    history = history and history._changed(lambda frame: frame[labels])
    farms = erring(system)
    part, sampler, available, notes = _read(
        system.of_farms(farms), labels, count, history, observed, options, issue, profiled[:, farms]
    )
    system = replace(system, forecast=placed(system, part.forecast))
    available = None if available is None else placed(system, available)
    doubts = [
        *(unlike_history(system, history.actual) if history else ()),
        *_unused(system, coming),
    ]
    for doubt in doubts:
        warn(doubt)
    notes += map(Proviso, doubts)
    return system, PlacedSampler(system, options, sampler), available, notes


def _unused(system: System, given: list[Any]) -> list[str]:
    envelopes = system.names["envelopes"]
    columns = [name for each in given if isinstance(each, pd.DataFrame) for name in each]
    names = listing(name for name in envelopes if name in match_names(columns, envelopes))
    text = (
        f"The data's column {names} is not used: an envelope asks for the network's own set point, "
        "which profiles can change."
    )
    return [text] * bool(names)


def _refuse_data(observed: Any, options: Options) -> None:
    """With envelopes alone."""
    given = {"observed": np.size(observed) * (observed is not None)}
    given |= {"latest_forecast": options.latest_forecast is not None}
    given |= {"nowcast": options.nowcast, "learn": options.learn}
    for name in filter(given.get, given):
        raise InputError(
            f"{name} is about renewable units, and with no history there are none. An envelope "
            "asks for the network's own set point, which profiles can change."
        )


def _read(
    system: System,
    labels: list[str],
    count: int,
    history: History | None,
    observed: Any,
    options: Options,
    issue: pd.Timestamp | None,
    profiled: Array,
) -> tuple[System, Sampler, Array | None, list[str]]:
    """For a system whose farms are those of the data."""
    available = None
    notes: list[str] = []
    if history:
        rows, gapped, notes = _known_rows(history, system, issue, bool(options.issued_at))
    if observed is not None:
        available, more = clean_given(observed, "observed output", system, count, labels)
        notes += more
    latest = system.forecast
    if options.latest_forecast is not None:
        latest, more = clean_given(
            options.latest_forecast, "latest_forecast", system, count, labels
        )
        refuse_shares(latest[:count], system, "latest_forecast")
        notes += more
    elif history and history._persistence and issue is not None:
        latest, more = persisted(history, system, issue)
        notes += more
    elif history:
        if history._persistence:
            latest, more = for_want_of_forecast(history, system)
            notes += more
        known = np.where(np.isnan(latest), system.forecast, latest)
        notes += other_forecast(history, replace(system, forecast=known), count)
    is_capped = profiled & (latest > system.forecast)
    if is_capped.any():  # the profile may stand for a farm's absence
        names = listing(np.array(system.farm_names)[is_capped.any(0)])
        notes.append(f"The forecast of {names} is cut to the profile of Generator.p_max_pu.")
    system = replace(
        system, forecast=np.where(np.isnan(latest) | is_capped, system.forecast, latest)
    )
    for note in notes:
        warn(note)
    given = [observed, *(getattr(options, name) for name in DATA)]
    notes += _stands_for_utc(history, system, given)
    passed = None if available is None else available[:count]
    past = HistorySampler(system, rows, gapped, options, passed, issue) if history else None
    if options.samples is None and options.quantiles is None and past:
        return system, past, available, notes
    kind = QuantileSampler if options.samples is None else EnsembleSampler
    return system, kind(system, count, labels, options, past), available, notes
