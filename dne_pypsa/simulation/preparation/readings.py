"""The option `state`: each unit's newest reading, and whether the first period can rest on them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import Faults, joined, listing, suggestion, warn
from dne_pypsa.history.clock import in_utc
from dne_pypsa.history.files.advice import advising_read_as
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.sources import Files
from dne_pypsa.history.files.state import no_readings, read_state
from dne_pypsa.history.history import match_names
from dne_pypsa.model import System
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.state import Quantity, quantities, with_given_state


def readings_of(options: Options, issue: pd.Timestamp | None, zone: tzinfo | None) -> pd.DataFrame:
    """Those that were measured by the time of `issue`."""
    given = options.state
    if given is None:
        return no_readings()
    files = given if isinstance(given, Files) else Files(given, Form())
    with advising_read_as():
        readings = read_state(files.source, files.form, zone or UTC)
    readings = readings.dropna(subset="time").sort_values("time", kind="stable")
    return readings if issue is None else readings[readings["time"] <= issue]


def with_readings(
    system: System,
    network: Any,
    options: Options,
    readings: pd.DataFrame,
    issue: pd.Timestamp | None,
) -> tuple[System, Options, str]:
    """The system as it starts, options that say so, and why that start is in doubt, if it is."""
    given = [options.previous, options.state_of_charge]
    found = [Measured({}, {}), Measured({}, {})]
    if len(readings):
        notes = _unknown_units(readings, system)
        readings = readings.assign(unit=match_names(readings["unit"], system.columns.names))
        for at, quantity in enumerate(quantities(network, system)):
            others = readings[~readings["unit"].isin(list(given[at]))]
            found[at], more = _measured(others, quantity, system, issue)
            notes += more
        for note in notes:
            warn(note)
        system = replace(system, assumptions=(*system.assumptions, *notes))
        system = with_given_state(system, network, found[0].values, found[1].values, Faults())
    used = [
        dict(zip(system.unit_names, system.previous.output[0].tolist(), strict=True)),
        dict(zip(system.names["storage"], system.previous.charge[0].tolist(), strict=True)),
    ]
    previous, charge = (
        {name: starts.get(name, value) for name, value in {**new.values, **old}.items()}
        for starts, new, old in zip(used, found, given, strict=True)
    )
    state = None if options.state is None else True  # a file cannot travel to a worker
    options = replace(options, previous=previous, state_of_charge=charge, state=state)
    return system, options, _doubt(system, [previous, charge], [each.stale for each in found])


@dataclass(frozen=True)
class Measured:
    """The newest usable reading of one quantity, by unit."""

    values: dict[str, float]
    stale: dict[str, pd.Timestamp]  # those that are not of the last period, with their times


def _measured(
    readings: pd.DataFrame, quantity: Quantity, system: System, issue: pd.Timestamp | None
) -> tuple[Measured, list[str]]:
    """Also gives what to tell the user."""
    column = quantity.column
    readings = readings[readings["unit"].isin(quantity.names)].dropna(subset=column)
    readings = readings.drop_duplicates(["unit", "time", column])
    at = pd.Index(quantity.names).get_indexer(readings["unit"])
    is_possible = quantity.is_plausible(readings[column].to_numpy(), at)
    is_single = ~readings.duplicated(["unit", "time"], keep=False)
    is_plausible = is_possible & is_single
    is_newest = ~readings["unit"].duplicated(keep="last")
    notes = [
        f"state: '{name}' cannot have {value:g} {quantity.measure}, so that reading is not used."
        for name, value in readings[is_newest & ~is_possible][["unit", column]].to_numpy()
    ]
    notes += [
        f"state: '{name}' has different {quantity.measure} for one time, so those are not used."
        for name in readings["unit"][is_newest & ~is_single]
    ]
    newest = readings[is_plausible].drop_duplicates("unit", keep="last").set_index("unit")
    (start,) = in_utc(system.snapshots[:1], system.zone)
    start = start.tz_localize("UTC") if isinstance(start, pd.Timestamp) else issue
    length = pd.Timedelta(hours=system.hours[0]).round("s")
    # With neither snapshots that are times nor issued_at, nothing shows a reading to be recent.
    stale = newest if start is None else newest[(newest["time"] - start).abs() > length]
    return Measured(newest[quantity.column].to_dict(), stale["time"].to_dict()), notes


def _unknown_units(readings: pd.DataFrame, system: System) -> list[str]:
    """A note on the names that a table of measurements has, and the model has not."""
    known = [*system.columns.names, *system.frozen]
    names = pd.Index(match_names(readings["unit"].unique(), known)).difference(known)
    hint = suggestion(names[0], system.unit_names) if len(names) else ""
    note = (
        f"state: the readings of {listing(names, 4)} are not used, as no such unit is dispatched."
    )
    return [note + hint] * bool(len(names))


def _doubt(
    system: System, given: list[Mapping[str, float]], stale: list[Mapping[str, pd.Timestamp]]
) -> str:
    """Why the first period is not binding, if it is not. The lists are of output and charge."""
    has_choice = system.maximum[0] > system.minimum[0]
    has_ramp = np.isfinite(np.minimum(system.ramp_up[0], system.ramp_down[0]))
    ramps = np.isin(np.arange(len(has_ramp)), system.ramping) & has_choice
    needed = {
        "output": np.array(system.unit_names, object)[(has_ramp & ramps) | (system.starts[0] > 0)],
        "charge": np.array(system.names["storage"], object)[system.storage.size[0] > 0],
    }
    reasons = []
    for (word, names), values, times in zip(needed.items(), given, stale, strict=True):
        lacking = [name for name in names if name not in values]
        if lacking:
            reasons.append(f"the {word} of {listing(lacking)} is neither given nor measured")
        old = [name for name in names if name in times]
        if old:
            when = min(times[name] for name in old).tz_convert(system.zone)
            reasons.append(
                f"the {word} of {listing(old)} is stale: {when} is over a period from its start"
            )
    if not reasons:
        return ""
    return (
        f"No limit is more than advisory, because {joined(reasons)}. Give a state (--state) that "
        "was measured within the last period, or previous and state_of_charge."
    )
