"""Forecasts and outcomes, paired by time and by name."""

import copy
import unicodedata
from collections.abc import Callable, Iterable
from datetime import tzinfo
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.errors import Faults, InputError, counted, listing, suggestion, warn
from dne_pypsa.history.clock import (
    as_times,
    has_offsets,
    in_utc,
    lengths_of,
    may_change,
    passes,
    resolution_of,
    second_pass,
    step_of,
    unrepeated,
)
from dne_pypsa.history.known import row_times


def folded(name: object) -> str:
    """A name without its letter case, its padding and the way its accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def match_names(names: Iterable[object], known: Iterable[object]) -> list[str]:
    """Each name as `known` spells it, where only letter case or padding differs."""
    exact = {str(each) for each in known}
    spellings: dict[str, list[str]] = {}
    for each in exact:
        spellings.setdefault(folded(each), []).append(each)
    close = {name: found[0] for name, found in spellings.items() if len(found) == 1}
    return [name if name in exact else close.get(folded(name), name) for name in map(str, names)]


def _renamed(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Years of rows are too many to copy."""
    frame = frame.copy(deep=False)
    frame.columns = pd.Index(names)
    return frame


def checked_frame(frame: pd.DataFrame, what: str, zone: tzinfo | None) -> pd.DataFrame:
    """As `_checked`, and in plain UTC. `zone` is that of the snapshots."""
    checked = _checked(frame, what)
    times = in_utc(checked.index, None if has_offsets(frame.index) else zone)
    if zone is None or not isinstance(times, pd.DatetimeIndex):
        return checked.set_axis(times)
    # No snapshot is in an hour that the clocks skip, so no row there is needed.
    return checked.set_axis(times)[times.notna()].sort_index(kind="stable")


def _checked(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Numbers under unique names, in the order of time, each time once."""
    if not isinstance(frame, pd.DataFrame):
        kind = type(frame).__name__
        raise InputError(f"The {what} must be a DataFrame with a column per unit, not a {kind}.")
    if frame.empty:
        raise InputError(f"The {what} is empty.")
    frame = _renamed(frame, [str(name) for name in frame.columns])
    if frame.columns.has_duplicates:
        raise InputError(
            f"The {what} repeats {listing(frame.columns[frame.columns.duplicated()])}."
        )
    faults = Faults()
    for name, kind in frame.dtypes.items():
        if kind.kind not in "fiu":
            text = pd.to_numeric(frame[name], errors="coerce").isna() & frame[name].notna()
            if text.any() or kind.kind == "M":
                value = frame[name].iloc[text.argmax()]
                faults.add(f"The {what} of '{name}' holds '{value}', which is not a number.")
    if frame.index.to_series().isna().any():
        faults.add(f"The {what} has rows with no time.")
    faults.raise_any()
    if frame.index.inferred_type == "string":
        # Left as text, dates would sort wrongly and escape the check against looking ahead.
        frame = frame.set_axis(as_times(frame.index))
    frame = frame if (frame.dtypes == np.float64).all() else frame.astype(float)
    if isinstance(frame.index, pd.DatetimeIndex) and not frame.index.is_monotonic_increasing:
        frame = frame.sort_index(kind="stable")
    return frame if frame.index.is_unique else _without_repeats(frame, what)


def _without_repeats(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Keep both passes through the hour when clocks go back. Other repeats must be equal."""
    index = frame.index
    repeated = index.duplicated() & ~second_pass(index)
    if repeated.any():
        first = frame[~index.duplicated()].loc[index[repeated]].to_numpy()
        same = np.isclose(first, frame[repeated].to_numpy(), rtol=0, equal_nan=True).all(1)
        if not same.all():
            raise InputError(
                f"The {what} has different values for the same time, first at "
                f"{index[repeated][same.argmin()]}. Keep one row for each time."
            )
        warn(f"The {what} repeats {repeated.sum()} rows exactly; each is used once.")
    return frame[~repeated]


def _keyed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.MultiIndex.from_arrays([frame.index, passes(frame.index)]))


def averaged(fine: pd.DataFrame, starts: pd.DatetimeIndex, lengths: pd.Series) -> pd.DataFrame:
    """The mean of `fine` over each interval, by start and pass; NaN unless it is complete.

    Each row counts for the time that it shares with the interval.
    """
    begins, opens = (
        np.asarray((each - starts[0]).total_seconds()) for each in (fine.index, starts)
    )
    closes = opens + pd.TimedeltaIndex(lengths).total_seconds().to_numpy()
    usual, own = (
        np.ones(len(fine)) if each is None else each.total_seconds().to_numpy()
        for each in (resolution_of(fine.index), lengths_of(fine.index))
    )
    ends = begins + own
    first = closes.searchsorted(begins, "right")
    counts = (opens.searchsorted(ends) - first).clip(0)
    rows = np.arange(len(fine)).repeat(counts)
    intervals = np.arange(len(rows)) + (first - counts.cumsum() + counts).repeat(counts)
    shared = np.minimum(ends[rows], closes[intervals]) - np.maximum(begins[rows], opens[intervals])
    turn = passes(fine.index).to_numpy()[rows]
    keys, targets = np.unique(2 * intervals + turn.clip(0, 1), return_inverse=True)
    weights = sparse.csr_array((shared, (targets, rows)), shape=(len(keys), len(fine)))
    values = fine.to_numpy()
    covered = weights @ ~np.isnan(values)
    # Rows that do not divide an interval may leave less than one of them open.
    spans = (closes - opens)[keys // 2]
    open_ = spans / 2
    np.minimum.at(open_, targets, usual[rows])
    complete = covered > (spans - 0.95 * open_)[:, None]
    means = weights @ np.where(np.isnan(values), 0.0, values) / np.where(complete, covered, np.nan)
    index = pd.MultiIndex.from_arrays([starts[keys // 2], keys % 2])
    return pd.DataFrame(means, index, fine.columns)


class History:
    """Past forecasts of the renewable units, and the output that was really available.

    Rows are paired by time and columns by name. If one series is finer, it is averaged to the
    coarser one. Rows that lack a value are left out, and a warning counts them.
    See docs/history.md.

    Parameters
    ----------
    forecast
        The forecasts in MW. Each column bears the name of a generator that is to get limits, and
        each row is labelled by the start of its interval.
    actual
        The MW that were available before any curtailment, in the same form.

    Attributes
    ----------
    description
        For a history from `read_history`, how each file was understood.

    Raises
    ------
    InputError
        If the two have different units, hold text, or share no time.

    Examples
    --------
    >>> times = pd.date_range("2024-01-01", periods=3, freq="h")
    >>> forecast = pd.DataFrame({"wind": [10, 12, 15]}, times)
    >>> len(dne.History(forecast, actual=forecast + 1))
    3
    """

    # The forecast and the actual of the rows with a gap, which still tell of the other units.
    _partial: tuple[pd.DataFrame, pd.DataFrame] | None = None
    _persistence: tuple[pd.DataFrame, int] | None = None  # all that was measured, and the steps
    _has_offsets = False  # as text they become plain UTC, and must not pass for local times

    def __init__(self, forecast: pd.DataFrame, actual: pd.DataFrame, *, _own: bool = False) -> None:
        given = forecast, actual
        forecast = _checked(forecast, "forecast")
        actual = _checked(actual, "actual")
        self._has_offsets = any(has_offsets(each.index) for each in given)
        actual = _renamed(actual, match_names(actual.columns, forecast.columns))
        faults = Faults()
        for one, other, has, lacks in (
            (forecast, actual, "a forecast", "actual"),
            (actual, forecast, "actual values", "forecast"),
        ):
            for name in one.columns.difference(other.columns):
                hint = suggestion(name, other.columns.difference(one.columns))
                faults.add(f"'{name}' has {has} but no {lacks} column.{hint}", f"no {lacks} column")
            for name in one.columns[one.isna().all()]:
                faults.add(f"The column for {has} of '{name}' holds no value.")
        faults.raise_any()
        forecast, actual = _paired(
            forecast,
            actual if actual.columns.equals(forecast.columns) else actual[forecast.columns],
        )
        missing = ~(np.isfinite(forecast) & np.isfinite(actual))
        gaps = missing.any(axis=1).to_numpy()
        if gaps.all():
            worst = missing.sum().idxmax()
            raise InputError(
                "No time has both a forecast and an actual value for every unit. "
                f"'{worst}' has the most gaps: {missing[worst].sum()} of {len(gaps)} rows."
            )
        if gaps.any():
            warn(
                f"{gaps.sum()} of {len(gaps)} history rows lack a forecast or an actual value "
                f"(gaps in {listing(missing.columns[missing.any()])}) and are left out."
            )
            self._partial = forecast[gaps], actual[gaps]
            forecast = forecast[~gaps]
            actual = actual[~gaps]
        self.forecast: pd.DataFrame = forecast.copy(deep=not _own)
        self.actual: pd.DataFrame = actual.copy(deep=not _own)
        self.assumptions: tuple[str, ...] = ()  # results that rest on this history repeat them
        self.description = ""  # of the files that it was read from

    @classmethod
    def persistence(cls, actual: pd.DataFrame, steps: int = 1) -> Self:
        """Build a history from measured output alone, with an earlier output as each forecast.

        In `dispatch` and `schedule`, the coming periods' forecasts are made in the same way.
        See docs/forecasts.md#persistence.

        Parameters
        ----------
        actual
            The available MW, with a row for each interval and a column for each unit.
        steps
            How many rows earlier the output was measured that serves as the forecast.

        Returns
        -------
        History
            Without the first `steps` rows, which have no forecast.

        Raises
        ------
        InputError
            If `steps` is no whole number from 1 on, or `actual` has too few rows for it.

        Examples
        --------
        >>> times = pd.date_range("2024-01-01", periods=3, freq="h")
        >>> history = dne.History.persistence(pd.DataFrame({"wind": [10, 12, 15]}, times))
        >>> history.forecast["wind"].tolist()
        [10.0, 12.0]
        """
        given = actual
        actual = _checked(actual, "actual")
        if (
            isinstance(steps, bool)
            or not isinstance(steps, Integral)
            or not 0 < steps < len(actual)
        ):
            raise InputError(
                f"steps is {steps!r}; it must be a whole number from 1 to {len(actual) - 1}."
            )
        step = step_of(actual.index)
        if step:
            actual = actual.iloc[unrepeated(actual.index).argsort()]
        forecast = actual.shift(steps)
        if step:
            # After a gap, the row before is older than a forecast would be.
            late = actual.index.to_series().diff(steps) - steps * step
            spans_change = pd.Series(may_change(actual.index)).rolling(steps + 1, 1).max() > 0
            changed = (late.abs() == pd.Timedelta(hours=1)) & spans_change.to_numpy()
            forecast[((late != pd.Timedelta(0)) & ~changed).to_numpy()] = np.nan
        history = cls(forecast.iloc[steps:], actual.iloc[steps:])
        history._persistence = actual.copy(), int(steps)
        history._has_offsets = has_offsets(given.index)
        history.assumptions = (
            f"Past forecasts are the output of {counted(int(steps), 'row')} before.",
        )
        return history

    def _in_utc(self, index: pd.Index, zone: tzinfo | None) -> pd.Index:
        return row_times(index, None if self._has_offsets else zone)

    def _changed(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Self:
        """A copy in which each frame is changed alike."""
        other = copy.copy(self)
        other.forecast = change(self.forecast)
        other.actual = change(self.actual)
        if self._partial:
            other._partial = change(self._partial[0]), change(self._partial[1])
        if self._persistence:
            other._persistence = change(self._persistence[0]), self._persistence[1]
        return other

    def __len__(self) -> int:
        return len(self.forecast)

    def __repr__(self) -> str:
        index = self.forecast.index
        return f"History of {listing(self.forecast)}: {len(index)} rows, {index[0]} to {index[-1]}"


def _paired(forecast: pd.DataFrame, actual: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    if forecast.index.equals(actual.index):
        return forecast, actual
    dated = [isinstance(each.index, pd.DatetimeIndex) for each in (forecast, actual)]
    if dated[0] != dated[1]:
        raise InputError(
            "Only one of forecast and actual is indexed by time. Give both their times."
        )
    if all(dated) and (forecast.index.tz is None) != (actual.index.tz is None):
        raise InputError(
            "Only one of forecast and actual has a time zone. State the other's, "
            "as in read_as(..., timezone='Europe/Brussels')."
        )
    if all(dated) and forecast.index.tz is not None:
        actual = actual.tz_convert(forecast.index.tz)
    actual = actual.rename_axis(forecast.index.name) if actual.index.nlevels == 1 else actual
    frames = [forecast, actual]
    keyed = [_keyed(forecast), _keyed(actual)]
    usual = [resolution_of(frame.index) if all(dated) else None for frame in frames]
    if usual[0] is not None and usual[1] is not None:
        coarse = int(usual[1].max() > usual[0].max())
        step = max(usual[0].max(), usual[1].max())
        lengths: list[Any] = [lengths_of(frame.index) for frame in frames]
        times = frames[coarse].index
        is_whole = lengths[coarse] >= step
        origin = times[is_whole.argmax()]
        starts = times.where(is_whole, origin + (times - origin) // step * step).unique()
        for at, role in enumerate(("forecast", "actual")):
            if lengths[at].min() < step:
                keyed[at] = averaged(
                    frames[at], starts.sort_values(), pd.Series(step, range(len(starts)))
                )
                before, after = (each.total_seconds() / 60 for each in (lengths[at].min(), step))
                warn(f"The {role} is averaged from {before:g} to {after:g} minutes.")
    if keyed[0].index.intersection(keyed[1].index).empty:
        raise InputError(
            f"Forecast and actual share no time: one runs from {forecast.index[0]} to "
            f"{forecast.index[-1]}, the other from {actual.index[0]} to {actual.index[-1]}."
        )
    forecast, actual = keyed[0].align(keyed[1], join="outer", axis=0)
    return forecast.droplevel(1), actual.droplevel(1)
