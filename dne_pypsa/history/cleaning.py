"""Holds history and observations against the units' capacity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dne_pypsa.errors import Faults, InputError, listing, suggestion
from dne_pypsa.history.clock import in_utc, squeezed, step_of, unrepeated
from dne_pypsa.history.history import (
    History,
    averaged,
    checked_frame,
    match_names,
)
from dne_pypsa.model import Array, System

_LOWEST, _HIGHEST = -0.1, 2.0  # shares of capacity beyond which a reading is no measurement
FAR_BEYOND = (
    20  # times a capacity; no overload comes near it, and a slip to percent or kW exceeds it
)
_LONG = 2000  # rows; more than any calm lasts


def _check_scale(values: Array, system: System, what: str, notes: list[str]) -> None:
    farms = np.array(system.farm_names)
    capacity = system.columns.farm_range.width
    huge = (values > FAR_BEYOND * capacity).sum(0) > 0.5 * (values > 0).sum(0)
    huge = huge & (capacity > 0)
    if huge.any():
        first = huge.argmax()
        raise InputError(
            f"The {what} of {listing(farms[huge])} looks like kW: '{farms[first]}' reaches "
            f"{values[:, first].max():g} with a capacity of {capacity[first]:g} MW. "
            "Divide by 1000, or give its file as read_as(..., unit='kW')."
        )
    # A calm day or a small unit stays below 1 MW too, but then so does its forecast.
    peak = values.max(0)
    expected = system.forecast.mean(0)
    tiny = (peak > 0) & (peak <= 1.05)
    large = (capacity >= 20) & (len(values) >= _LONG)
    tiny &= (expected > 5) | (large & (2 * (tiny & large).sum() >= large.sum()))
    if len(values) >= 10 and tiny.any():
        notes.append(
            f"The {what} of {listing(farms[tiny])} never exceeds 1 and looks per-unit, but is "
            "taken as MW. If it is per-unit, multiply by capacity or give its file as "
            "read_as(..., unit='pu')."
        )


def rounding(capacity: Array) -> Array:
    """The MW by which published values may be off: they have 0.1 MW, or three digits."""
    return np.maximum(0.005 * capacity, np.clip(0.05 * capacity, 1e-3, 0.05))


def _wild(values: Array, system: System) -> Array:
    whole = system.columns.farm_range
    capacity = whole.width
    above_least = values - whole.lower
    beyond = np.maximum(_LOWEST * capacity - above_least, above_least - _HIGHEST * capacity)
    return (capacity > 0) & (beyond > rounding(capacity))


def _clipped(values: Array, system: System, what: str, notes: list[str]) -> Array:
    farms = np.array(system.farm_names)
    whole = system.columns.farm_range
    slack = rounding(whole.width)
    for outside, fault in (
        (values < whole.lower - slack, "are negative and are set to 0"),
        (values > whole.upper + slack, "are above capacity and are set to it"),
    ):
        if outside.any():
            notes.append(
                f"{outside.sum()} values of the {what} {fault}: {listing(farms[outside.any(0)])}."
            )
    return whole.clip(values)


def plausible(values: Array, system: System) -> Array:
    """Within the capacity, and NaN for what is no measurement."""
    return system.columns.farm_range.clip(np.where(_wild(values, system), np.nan, values))


class Rows(NamedTuple):
    """Of a history, in the order of the farms. Its times are in plain UTC."""

    times: pd.Index
    forecast: Array
    actual: Array

    def only(self, chosen: Array) -> "Rows":
        return self if chosen.all() else Rows(*(each[chosen] for each in self))


def rows_of(history: History, system: System) -> tuple[Rows, Rows]:
    """The complete rows, and those with a gap."""
    whole = history.forecast, history.actual
    partial = history._partial or (history.forecast[:0], history.actual[:0])
    complete, with_gap = (
        Rows(history._in_utc(forecast.index, system.zone), forecast.to_numpy(), actual.to_numpy())
        for forecast, actual in (whole, partial)
    )
    return complete, with_gap


def clean_history(rows: Rows, partial: Rows, system: System) -> tuple[Rows, Rows, list[str]]:
    """The rows to sample from, those that tell only of some farms, and what was done to them."""
    notes: list[str] = []
    frames = {"past forecast": rows.forecast, "past actual": rows.actual}
    wild = np.zeros(rows.forecast.shape, bool)
    for what, values in frames.items():
        _check_scale(values, system, what, notes)
        wild |= _wild(values, system) | np.isnan(values)
    kept = wild.sum(1) == 0
    if not kept.all():
        message = (
            f"{(~kept).sum()} of {len(kept)} history rows hold values below {_LOWEST:.0%} or above "
            f"{_HIGHEST:.0%} of the capacity of {listing(np.array(system.farm_names)[wild.any(0)])}"
        )
        if kept.mean() < 0.5:
            raise InputError(f"{message}. Check the history's unit and sign, and the capacity.")
        notes.append(f"{message} and are left out.")
    clipped = [_clipped(values[kept], system, what, notes) for what, values in frames.items()]
    left = rows.only(~kept)
    partial = Rows(
        partial.times.append(left.times),
        plausible(np.vstack([partial.forecast, left.forecast]), system),
        plausible(np.vstack([partial.actual, left.actual]), system),
    )
    return Rows(rows.times[kept], *clipped), partial, notes


def _is_finer(times: pd.DatetimeIndex, starts: pd.DatetimeIndex, lengths: pd.Series) -> bool:
    """Whether any time falls within a period, after its start."""
    return bool(
        (
            times.searchsorted(starts + pd.TimedeltaIndex(lengths))
            > times.searchsorted(starts, "right")
        ).any()
    )


def refuse_shares(values: Array, system: System, option: str) -> None:
    """A few periods are too few for `_check_scale`, so the network's forecast is the witness."""
    expected = system.forecast[: len(values)].mean(0)
    odd = values.any(0) & (expected > 5)
    if values.max() <= 1 and odd.any():
        first = odd.argmax()
        raise InputError(
            f"{option} never exceeds 1 and looks per-unit: the network expects "
            f"{expected[first]:g} MW of '{system.farm_names[first]}'. Multiply by capacity, or "
            "give its file as read_as(..., unit='pu'). If it is in MW, bring the network's own "
            "forecast up to date."
        )


def other_forecast(history: History, system: System, count: int) -> list[str]:
    """A note if the history has another forecast for one of the first `count` snapshots."""
    snapshots = system.snapshots[:count]
    whole = system.columns.farm_range
    for rows in reversed(rows_of(history, system)):
        if isinstance(rows.times, pd.DatetimeIndex):
            steps = in_utc(snapshots, system.zone).get_indexer(rows.times)
            values = whole.clip(rows.forecast[steps >= 0])
            steps = steps[steps >= 0]
            differs = abs(values - system.forecast[steps]) > rounding(whole.width)
            for row, farm in np.argwhere(differs)[:1]:
                step = steps[row]
                name = system.farm_names[farm]
                return [
                    f"The history forecasts {values[row, farm]:g} MW for '{name}' at "
                    f"{snapshots[step]}, and the network {system.forecast[step, farm]:g} MW. "
                    "The network's forecast is used. To use another, give it as "
                    "latest_forecast (--latest-forecast)."
                ]
    return []


def clean_given(
    given: pd.DataFrame, what: str, system: System, count: int, labels: Sequence[str]
) -> tuple[Array, list[str]]:
    """Snapshots by farms, which may go by the history's `labels`; and what was done to them.

    Finer rows are averaged over each period. Only snapshots after the first `count` may be NaN.
    """
    faults = Faults()
    frame = checked_frame(given, what, system.zone)
    by_label = dict(zip(labels, system.farm_names, strict=True))
    names = match_names(frame.columns, [*system.farm_names, *labels])
    frame = frame.set_axis([by_label.get(name, name) for name in names], axis=1)
    for name in frame.columns[frame.columns.duplicated()].intersection(system.farm_names):
        faults.add(f"The {what} has several columns that stand for '{name}'.")
    for name in system.farm_names:
        if name not in frame:
            others = frame.columns.difference(system.farm_names)
            faults.add(
                f"The {what} has no column '{name}'.{suggestion(name, others)}", "missing columns"
            )
    faults.raise_any()
    notes: list[str] = []
    values = by_snapshot(frame[list(system.farm_names)], what, system, count, notes)
    _check_scale(values[:count], system, what, notes)
    capacity = system.columns.farm_range.upper
    for step_at, at in np.argwhere(_wild(values, system)):
        faults.add(
            f"The {what} of '{system.farm_names[at]}' is {values[step_at, at]:g} MW at "
            f"{system.snapshots[step_at]}, with a capacity of {capacity[at]:g} MW.",
            "values far outside the capacity",
        )
    faults.raise_any()
    return _clipped(values, system, what, notes), notes


def by_snapshot(
    frame: pd.DataFrame, what: str, system: System, count: int, notes: list[str]
) -> Array:
    """For a frame from `checked_frame`. The first `count` snapshots must have every value."""
    faults = Faults()
    snapshots = in_utc(system.snapshots, system.zone)
    step = step_of(frame.index)
    if isinstance(snapshots, pd.DatetimeIndex) and squeezed(snapshots).any():
        frame = frame.set_axis(unrepeated(frame.index)).sort_index()
    if frame.index.has_duplicates and frame.index[frame.index.duplicated()].isin(snapshots).any():
        raise InputError(f"The {what} repeats the clock-change hour. Give it a time zone.")
    frame = frame[~frame.index.duplicated()]
    if step and isinstance(snapshots, pd.DatetimeIndex) and snapshots.is_monotonic_increasing:
        # A weighting may stand for more hours than lie between two snapshots.
        apart = pd.Series(snapshots).diff().shift(-1).ffill()
        lengths = pd.Series(pd.to_timedelta(system.hours, "h")).dt.round("s")
        lengths = lengths.mask(lengths > apart, apart)
        if _is_finer(frame.index, snapshots, lengths):
            frame = averaged(frame, snapshots, lengths).droplevel(1)
            notes.append(f"The {what} is averaged over each period.")
    values = frame.reindex(snapshots).to_numpy()
    for at, name in enumerate(frame.columns):
        gaps = ~np.isfinite(values[:count, at])
        if gaps.any():
            faults.add(
                f"The {what} of '{name}' is missing at {gaps.sum()} of {len(gaps)} snapshots, "
                f"first at {system.snapshots[gaps.argmax()]}. Fill them, or leave them out of "
                "snapshots.",
                "missing times",
            )
    faults.raise_any()
    return values
