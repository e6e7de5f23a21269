"""Which snapshots a user means, and how long each one lasts."""

from collections.abc import Iterable
from datetime import tzinfo
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.clock import (
    as_snapshots,
    as_times,
    has_offsets,
    in_utc,
    may_change,
    squeezed,
)
from dne_pypsa.model import Array


def positions(
    snapshots: pd.Index,
    chosen: Iterable[Any] | slice,
    owner: str = "network",
    zone: tzinfo | None = None,
) -> Array:
    """Where the chosen snapshots stand. Text will do for a label, and a time with an offset for
    the snapshot that starts then. A slice counts positions, or runs between two snapshots."""
    snapshots = as_times(snapshots)
    if not snapshots.is_unique:
        raise InputError(
            f"Snapshots repeat: {listing(snapshots[snapshots.duplicated()])}. If the clocks go "
            "back there, give the snapshots in UTC."
        )
    if isinstance(chosen, slice):
        chosen = snapshots[_counting(chosen, snapshots, owner, zone)]
    single = isinstance(chosen, str) or not np.iterable(chosen)
    wanted = pd.Index([chosen] if single else chosen)
    found = np.full(len(wanted), -1)
    if not isinstance(snapshots, pd.DatetimeIndex):
        found = snapshots.astype(str).get_indexer(wanted.astype(str))
    elif wanted.dtype.kind not in "iuf":
        # Times with several offsets have no common type.
        times = wanted.astype(str) if wanted.dtype == object else wanted
        times = pd.to_datetime(as_snapshots(times, zone), errors="coerce", format="ISO8601")
        found = snapshots.get_indexer(times)
    if (found < 0).any():
        clock = f", in {zone or 'UTC unless snapshot_zone is given'}" * has_offsets(wanted)
        raise InputError(
            f"The {owner} has no snapshot {listing(wanted[found < 0], 3)}. "
            f"Its snapshots run from '{snapshots[0]}' to '{snapshots[-1]}'{clock}."
        )
    if not len(found) or (np.diff(found) <= 0).any():
        raise InputError("snapshots must name one or more snapshots, in the network's order.")
    return found


def _counting(chosen: slice, snapshots: pd.Index, owner: str, zone: tzinfo | None) -> slice:
    """As in pandas, a slice that ends with a label takes that one in."""
    if not (chosen.step is None or (isinstance(chosen.step, Integral) and chosen.step)):
        raise InputError(f"snapshots is {chosen}; its step must be a whole number above 0.")

    def place(end: Any, past: int) -> Any:
        is_count = isinstance(end, Integral | None)
        return end if is_count else positions(snapshots, [end], owner, zone)[0] + past

    return slice(place(chosen.start, 0), place(chosen.stop, 1), chosen.step)


def hours_from_stamps(snapshots: pd.Index, zone: tzinfo | None = None) -> Array:
    """Each snapshot lasts until the next; the last one, or one before a gap, as the one before."""
    if not isinstance(snapshots, pd.DatetimeIndex) or len(snapshots) < 2:
        return np.ones(len(snapshots))
    steps = pd.Series(np.diff(in_utc(snapshots, zone)) / np.timedelta64(1, "h"))
    steps[(steps <= 0) | (steps > max(6, 4 * steps.median()))] = np.nan
    if zone is None:  # the clocks may have gone forward, or a repeated hour be squeezed in
        changed = (steps == steps.median() + 1) | squeezed(snapshots[:-1]) | squeezed(snapshots[1:])
        steps[changed & may_change(snapshots[1:])] = np.nan
    return steps.reindex(range(len(snapshots))).ffill().bfill().fillna(1.0).to_numpy()


class Time(NamedTuple):
    """By snapshot of the network."""

    hours: Array
    weights: Array  # the hours for which its costs count
    assumptions: list[str]


def read_time(network: Any, zone: tzinfo | None) -> Time:
    hours, source = _read_hours(network, zone)
    weights, notes = _read_weights(network.snapshot_weightings, hours)
    return Time(hours, weights, [source, *notes])


def unread_dates(snapshots: pd.Index) -> list[str]:
    """A warning for snapshots that look like dates, but are text that could mean several."""
    if as_times(snapshots).inferred_type != "string":
        return []
    if not snapshots.astype(str).str.match(r"\s*\d+[-/. ]\w+[-/. ]\d+").all():
        return []
    return [
        f"The snapshots are text such as '{snapshots[0]}', so they count as labels: their times "
        "give no length in hours, and all of the history is sampled. Convert them with "
        "pandas.to_datetime."
    ]


def _read_hours(network: Any, zone: tzinfo | None) -> tuple[Array, str]:
    """The hours of every snapshot, and a sentence on their source."""
    snapshots = as_times(network.snapshots)
    weightings = network.snapshot_weightings
    for column in "stores", "generators":
        if not (weightings[column] > 0).all():
            raise InputError(f"snapshot_weightings.{column} must be positive at every snapshot.")
    stores, generators = (weightings[each].to_numpy(float) for each in ("stores", "generators"))
    if (stores != 1).any() or network.meta.get("hours_from") == "weightings":
        converted = "converted_from" in network.meta
        source = "the profiles" if converted else "snapshot_weightings.stores"
        return stores, f"Period lengths come from {source}."
    # With typical days, a generators' weighting counts the periods that a snapshot stands for.
    counted = " Snapshots count once, whatever their weighting." if (generators > 1).any() else ""
    # Weightings stay at 1 by default even for five-minute snapshots.
    if isinstance(snapshots, pd.DatetimeIndex) and len(snapshots) > 1:
        source = f"Period lengths come from the snapshots' times.{counted}"
        return hours_from_stamps(snapshots, zone), source
    if (generators < 1).any() and not counted:
        return generators, "Period lengths come from snapshot_weightings.generators."
    return np.ones(len(snapshots)), f"Each period lasts one hour.{counted}"


def _read_weights(weightings: pd.DataFrame, hours: Array) -> tuple[Array, list[str]]:
    """The objective weighting counts as far as it is more than a default or a count of days."""
    objective = weightings["objective"].to_numpy(float)
    generators = weightings["generators"].to_numpy(float)
    if np.allclose(objective, hours):
        return hours, []
    if (objective == 1).all() or np.allclose(objective, generators) or not (objective > 0).all():
        return hours, ["Costs count for each period's length, and not by its objective weighting."]
    counts_days = (generators != 1).any() and (weightings["stores"] == 1).all()
    weights = hours * objective / generators if counts_days else objective
    return weights, ["Costs are weighed by snapshot_weightings.objective, as in optimize."]
