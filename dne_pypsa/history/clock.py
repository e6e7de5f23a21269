"""The steps between times, and the nights when clocks change."""

from datetime import UTC, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.model import Array

_LAST_MINUTE = pd.Timedelta(minutes=59)
_JITTER = 0.05  # of a step; a logger's clock wanders by less
# A bare year is a label, and so is "now", which pandas would read as the time on the clock.
_DATES: dict[str, dict[str, Any]] = {
    r"\s*\d{4}[-/]?\d\d[-/]?\d\d": {"format": "ISO8601"},
    r"\s*\d\d?\.\d\d?\.\d{4}": {"dayfirst": True},
}


def as_times(index: pd.Index) -> pd.Index:
    """Times for an index of text that reads as dates in only one way. Any other stays as it is."""
    if index.inferred_type != "string" or index.hasnans:
        return index
    for pattern, reading in _DATES.items():
        if index.str.match(pattern).all():
            times = pd.to_datetime(index, errors="coerce", utc=True, **reading)
            return index if times.hasnans else times.tz_convert(None)
    return index


def has_offsets(index: pd.Index) -> bool:
    """Whether its times state their zone, which `as_times` turns into plain UTC."""
    if index.inferred_type == "string":
        return bool(index.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)\s*$").all())
    return getattr(index, "tz", None) is not None


def is_twice(wall: pd.DatetimeIndex, zone: tzinfo) -> Array:
    """Whether the zone's clocks show each of these times twice."""
    return wall.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()


def zoned(times: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """Times with no zone are read on that zone's clock, with NaT for those that it skips.

    In the hour that comes twice, a time is of the second pass if it repeats or is squeezed.
    """
    if times.tz is not None:
        return times.tz_convert(zone)
    is_second = np.zeros(len(times), bool)
    twice = is_twice(times, zone)
    if twice.any():
        hour = times.floor("h")
        into = times - hour - _LAST_MINUTE
        is_minute = (into == pd.Timedelta(0)) & (times - pd.Timedelta(minutes=1)).isin(times)
        is_squeezed = twice & (into >= pd.Timedelta(0)) & ~is_minute
        is_second = is_squeezed | times.duplicated()
        times = times.where(~is_squeezed, hour + 60 * into)
    return times.tz_localize(zone, ambiguous=~is_second, nonexistent="NaT")


def in_utc(index: pd.Index, zone: tzinfo | None) -> pd.Index:
    """Plain UTC, in which all data is matched. `zone` is that of the snapshots, and so of all
    times that state none. Without one, they stand for UTC, as in PyPSA. Labels stay as they are."""
    times = as_times(index)
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if zone and not has_offsets(index):
        times = zoned(times, zone)
    return times.tz_convert(None) if times.tz else times


def as_snapshots(index: pd.Index, zone: tzinfo | None) -> pd.Index:
    """Times that state their zone as the snapshots would label them."""
    if not has_offsets(index) or not isinstance(times := in_utc(index, None), pd.DatetimeIndex):
        return as_times(index)
    instants = times.tz_localize(UTC).tz_convert(zone or UTC)
    wall = instants.tz_localize(None)
    first = wall.tz_localize(zone or UTC, ambiguous=np.ones(len(wall), bool))
    return _squeeze(wall, first != instants)


def may_change(times: pd.DatetimeIndex) -> Array:
    """Whether each is in the small hours of a weekend in spring or autumn."""
    return times.month.isin([3, 4, 9, 10, 11]) & (times.day_of_week >= 5) & (times.hour <= 3)


def passes(index: pd.Index) -> pd.Index:
    """For each row, how often its time came before."""
    if index.is_unique:
        return pd.Index(np.zeros(len(index), int))
    return pd.Index(index.to_series().groupby(level=0).cumcount().to_numpy())


def second_pass(index: pd.Index) -> Array:
    """The rows that repeat a time because the clocks went back."""
    second = np.zeros(len(index), bool)
    if isinstance(index, pd.DatetimeIndex) and index.tz is None and not index.is_unique:
        repeated = index.duplicated()
        hours = pd.Series(index[repeated].floor("h"))
        second[repeated] = hours.groupby(hours.dt.date).transform("nunique") == 1
        second &= may_change(index) & (passes(index) == 1)
    return second


def unrepeated(index: pd.Index) -> pd.Index:
    """Snapshots must differ, so the second pass is squeezed into its hour's last minute."""
    return _squeeze(index, second_pass(index))


def _squeeze(index: pd.Index, second: Array) -> pd.Index:
    if not second.any():
        return index
    hour = index.floor("h")
    return index.where(~second, hour + _LAST_MINUTE + (index - hour) / 60)


def squeezed(times: pd.DatetimeIndex) -> Array:
    """Whether `unrepeated` may have made each of them."""
    return may_change(times) & (times - times.floor("h") >= _LAST_MINUTE)


def step_of(index: pd.Index) -> pd.Timedelta | None:
    """The usual time between rows."""
    if not isinstance(index, pd.DatetimeIndex) or len(distinct := index.unique()) < 2:
        return None
    return pd.Series(distinct).diff().mode().iloc[0]


def lengths_of(times: pd.DatetimeIndex, ending: bool = False) -> pd.TimedeltaIndex | None:
    """How long each row lasts: until the next, unless rows are missing there."""
    usual = resolution_of(times, ending)
    if usual is None:
        return None
    distinct = times.unique().sort_values()
    steps = pd.TimedeltaIndex(pd.Series(distinct).diff().shift(0 if ending else -1))
    steps = steps[distinct.get_indexer(times)]
    ratio = np.asarray(steps / usual)
    is_uneven = abs(ratio - 1) > _JITTER
    # A logger that writes at each change has no usual step, and so no rows to miss.
    is_free = is_uneven.mean() > 0.5 and (abs(ratio - ratio.round()) > _JITTER).any()
    lasts = (ratio < 1.5) | (is_free & (steps <= pd.Timedelta(hours=1)))
    return usual.where(~(is_uneven & lasts), steps)


def resolution_of(times: pd.DatetimeIndex, ending: bool = False) -> pd.TimedeltaIndex | None:
    """The usual step around each row. A run of equal steps is a resolution of its own."""
    distinct = times.unique().sort_values()
    usual = step_of(distinct)
    if usual is None:
        return None
    steps = pd.Series(distinct).diff().shift(0 if ending else -1)
    run = steps.groupby((steps != steps.shift()).cumsum()).transform("size")
    plausible = steps <= max(usual, pd.Timedelta(hours=1))
    steps = steps.where((steps == usual) | (plausible & (run >= np.where(steps < usual, 2, 3))))
    steps = steps.bfill().ffill() if ending else steps.ffill().bfill()
    return pd.TimedeltaIndex(steps)[distinct.get_indexer(times)]
