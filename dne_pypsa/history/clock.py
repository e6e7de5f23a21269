"""Times with no zone on the nights when clocks change."""

import numpy as np
import pandas as pd

from dne_pypsa.model.grid import Array

_LAST_MINUTE = pd.Timedelta(minutes=59)


def may_change(times: pd.DatetimeIndex) -> Array:
    """Whether each is in the small hours of a weekend in spring or autumn."""
    return times.month.isin([3, 4, 9, 10, 11]) & (times.dayofweek >= 5) & (times.hour <= 3)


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
    if not (second := second_pass(index)).any():
        return index
    hour = index.floor("h")
    return index.where(~second, hour + _LAST_MINUTE + (index - hour) / 60)


def squeezed(times: pd.DatetimeIndex) -> Array:
    """Whether `unrepeated` may have made each of them."""
    return may_change(times) & (times - times.floor("h") >= _LAST_MINUTE)
