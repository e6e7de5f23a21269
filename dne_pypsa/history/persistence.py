"""Forecasts from meters alone: each coming period repeats what was measured some rows before."""

import numpy as np
import pandas as pd

from dne_pypsa.errors import counted, listing
from dne_pypsa.history.cleaning import plausible, rounding
from dne_pypsa.history.clock import in_utc, step_of
from dne_pypsa.history.history import History
from dne_pypsa.history.known import ended_by
from dne_pypsa.model import Array, System

# A missing reading gives way to the one a cycle earlier. With short cycles, a feed that is late by
# up to this long still says more than the network does.
_LEAST_REACH = pd.Timedelta(hours=1)


def persisted(history: History, system: System, issue: pd.Timestamp) -> tuple[Array, list[str]]:
    """By snapshot and farm, with NaN where no recent reading serves; and what to tell the user."""
    assert history._persistence is not None
    measured, steps = history._persistence
    forecast = np.full(system.forecast.shape, np.nan)
    times = history._in_utc(measured.index, system.zone)
    starts = in_utc(system.snapshots, system.zone)
    if isinstance(times, pd.DatetimeIndex) and isinstance(starts, pd.DatetimeIndex):
        known = ended_by(times, issue) & ~times.duplicated(keep="last")
        readings = pd.DataFrame(plausible(measured.to_numpy()[known], system), times[known])
        forecast = _by_period(readings.sort_index(), steps, starts, system, issue.tz_convert(None))
    lacking = np.array(system.farm_names)[np.isnan(forecast).any(0)]
    note = (
        f"The history has no recent output of {listing(lacking)} from {counted(steps, 'row')} "
        "before each period, so the network's forecast stands in for it."
    )
    return forecast, [note] * bool(len(lacking))


def for_want_of_forecast(history: History, system: System) -> tuple[Array, list[str]]:
    """In a simulation, the history's forecast stands in where the network's never changes."""
    starts = in_utc(system.snapshots, system.zone)
    times = history._in_utc(history.forecast.index, system.zone)
    known = history.forecast.set_axis(times)[~times.duplicated()]
    forecast = plausible(known.reindex(starts).to_numpy(), system)
    is_steady = (system.forecast == system.forecast[0]).all(0) & np.nan_to_num(forecast).any(0)
    is_steady &= (abs(forecast - system.forecast) > rounding(system.columns.farm_range.width)).any(
        0
    )
    names = listing(np.array(system.farm_names)[is_steady])
    note = f"The network has no forecast over time for {names}, so that of the history is used."
    return np.where(is_steady, forecast, np.nan), [note] * bool(is_steady.any())


def _by_period(
    readings: pd.DataFrame, steps: int, starts: pd.DatetimeIndex, system: System, now: pd.Timestamp
) -> Array:
    forecast = np.full(system.forecast.shape, np.nan)
    step = step_of(readings.index)
    if step is None:
        return forecast
    oldest = now - max(2 * steps * step, _LEAST_REACH) - step
    recent = readings[readings.index > oldest]
    if recent.empty:
        return forecast
    origin = recent.index[0]
    rows = np.asarray((recent.index - origin) / step).round().astype(int)
    # Each period takes the rows that it overlaps, which may be finer or coarser than it is.
    first = np.asarray((starts - origin) / step)
    last = first + system.hours / (step / pd.Timedelta(hours=1))
    cycles = np.full((rows[-1] // steps + 1, steps, len(system.farm_names)), np.nan)
    cycles[rows // steps, rows % steps] = recent.to_numpy()
    for cycle in range(1, len(cycles)):
        cycles[cycle] = np.where(np.isnan(cycles[cycle]), cycles[cycle - 1], cycles[cycle])
    for at, (start, end) in enumerate(zip(first.round(6), last.round(6), strict=True)):
        overlapped = np.arange(np.floor(start), np.ceil(end), dtype=int)
        if overlapped[0] >= steps:
            earlier = np.minimum(overlapped // steps - 1, len(cycles) - 1)
            shares = np.minimum(overlapped + 1, end) - np.maximum(overlapped, start)
            forecast[at] = np.average(cycles[earlier, overlapped % steps], 0, shares)
    return forecast
