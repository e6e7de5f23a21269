"""Samples of the coming period's output, from the history's nearest forecasts (section 4)."""

import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dne_pypsa.errors import warn
from dne_pypsa.history.history import clock_free
from dne_pypsa.model import Array, System
from dne_pypsa.options import Options

_UNSEEN = 400  # rows for the coverage estimate
_BUFFER = 3  # rows next to a fitted one share its weather, so they are not unseen
_NEGLIGIBLE = 1e-6  # MW; a solver cannot tell the range of so small a unit from none
_DARK_SHARE = 0.25  # a unit with no forecast and no output this often is taken for solar


@dataclass(frozen=True, eq=False)
class Samples:
    """Outputs in MW, a line per sample."""

    limits: Array
    costs: Array
    unseen: Array  # from rows that neither of the others uses
    capacity: Array  # by farm; zero for a solar unit at night


class Sampler:
    """Holds the rows in the order they become known, so each period sees a leading slice."""

    def __init__(
        self,
        system: System,
        forecast: pd.DataFrame,
        actual: pd.DataFrame,
        options: Options,
        observed: Array | None = None,
    ) -> None:
        self.system, self.options = system, options
        self.assumptions: list[str] = []
        times, snapshots = clock_free(forecast.index), system.snapshots
        self._dated = isinstance(times, pd.DatetimeIndex) and isinstance(
            snapshots, pd.DatetimeIndex
        )
        known_from = self._known_from(times) if self._dated else np.zeros(len(times), int)
        predicted, seen = forecast.to_numpy(), actual.to_numpy()
        if observed is not None:
            new = np.flatnonzero(~(snapshots.isin(times) & self._dated))
            predicted = np.vstack([predicted, system.forecast[new]])
            seen, known_from = np.vstack([seen, observed[new]]), np.r_[known_from, new + 1]
            times = times.append(snapshots[new]) if self._dated else times
        order = known_from.argsort(kind="stable")
        self._known = known_from[order].searchsorted(np.arange(len(snapshots)), "right")
        self._forecast, self._actual = predicted[order], seen[order]
        self._norms = np.einsum("ij,ij->i", self._forecast, self._forecast)
        self._hour = _hour(times[order]) if self._dated else np.zeros(len(order))
        self._day = times.dayofyear.to_numpy()[order] if self._dated else self._hour
        first = slice(self._known[0])
        idle = (self._forecast[first] == 0) & (self._actual[first] == 0)
        self._solar = (idle.mean(0) >= _DARK_SHARE) & ~idle.all(0) & self._daily(idle)
        self._lit = self._forecast[:, self._solar].any(1)
        self._dawn = ~self._lit & self._actual[:, self._solar].any(1)
        if self._known[0] < options.limit_samples:
            self.assumptions.append(f"The history holds only {self._known[0]} usable rows.")

    @property
    def contents(self) -> tuple[Array, ...]:
        """All the data that samples depend on."""
        return self._forecast, self._actual, self._known, self._hour, self._day

    def _daily(self, idle: Array) -> Array:
        """By unit: whether it is idle throughout some hour of the day, as calm wind is not."""
        return pd.DataFrame(idle).groupby(self._hour[: len(idle)] // 1).all().any().to_numpy() | (
            not self._dated
        )

    def _known_from(self, times: pd.Index) -> Array:
        snapshots = self.system.snapshots
        earliest_ahead = np.minimum.accumulate(snapshots.to_numpy()[::-1])[::-1]
        known_from = earliest_ahead.searchsorted(times.to_numpy(), "right")
        if later := np.count_nonzero(known_from):
            message = f"{later} of {len(times)} history rows are from {snapshots[0]} or later. "
            if later == len(times):
                message += "With no earlier rows, all are used: the results look ahead."
                known_from[:] = 0
            else:
                message += "A period uses only the rows before it."
            self.assumptions.append(message)
            warn(message)
        return known_from

    def select(self, step: int) -> Samples:
        options, forecast = self.options, self.system.forecast[step]
        known = slice(self._known[step])
        # One product ranks all rows, but rounds too much to settle ties.
        rough = self._norms[known] - 2 * (self._forecast[known] @ forecast)
        eligible = self._eligible(step)
        count = max(options.limit_samples, options.cost_samples)
        fitted = self._nearest(step, eligible, rough, count)
        for buffer in _BUFFER, 0:
            used = np.zeros(len(rough), bool)
            used[(fitted[:, None] + np.arange(-buffer, buffer + 1)).clip(0, len(used) - 1)] = True
            unseen = self._nearest(step, eligible[~used[eligible]], rough, _UNSEEN)
            if len(unseen) >= _UNSEEN / 8:
                break
        capacity = self.system.capacity * (self.system.capacity >= _NEGLIGIBLE)
        outputs, others = (
            (forecast + (self._actual[rows] - self._forecast[rows])).clip(0, capacity)
            for rows in (fitted, unseen)
        )
        night = self._solar & (forecast == 0) & ~outputs.any(0)
        return Samples(
            limits=outputs[: options.limit_samples],
            costs=outputs[: options.cost_samples],
            unseen=others,
            capacity=np.where(night, 0.0, capacity),
        )

    def _eligible(self, step: int) -> Array:
        """Day is matched with day and night with night, and dawn only with its own hour."""
        known = slice(self._known[step])
        lit, dawn = self._lit[known], self._dawn[known]
        if self.system.forecast[step, self._solar].any():
            eligible = lit
        else:
            eligible = ~lit & ~dawn
            if self._dated and dawn.any():
                now = self.system.snapshots[[step]]
                near = ~lit & _within(self._hour[known], _hour(now), 1, 24)
                season = _within(self._day[known], now.dayofyear.to_numpy(), 30, 366)
                possible = near & dawn & (season | ~season.any())
                eligible = near if possible.any() else eligible
        return np.flatnonzero(eligible) if eligible.any() else np.arange(len(lit))

    def _nearest(self, step: int, rows: Array, rough: Array, count: int) -> Array:
        if self.options.sampling == "random":
            seed = zlib.crc32(str(self.system.snapshots[step]).encode())
            return np.random.default_rng(seed).permutation(rows)[:count]
        if len(rows) > count:
            margin = 1e-9 * (self.system.capacity**2).sum()
            rows = rows[rough[rows] <= np.partition(rough[rows], count - 1)[count - 1] + margin]
        distances = ((self._forecast[rows] - self.system.forecast[step]) ** 2).sum(1)
        return rows[distances.round(9).argsort(kind="stable")[:count]]


def _within(values: Array, centre: Array, reach: float, cycle: float) -> Array:
    apart = abs(values - centre)
    return np.minimum(apart, cycle - apart) <= reach


def _hour(times: pd.DatetimeIndex) -> Array:
    return (times.hour + times.minute / 60).to_numpy()


def wilson_interval(share: float, count: int) -> tuple[float, float]:
    """The 95 % interval of a share that was seen in `count` independent trials."""
    if not count:
        return np.nan, np.nan
    spread = 1.96**2 / count
    half = np.sqrt(spread * (share * (1 - share) + spread / 4))
    low, high = ((share + spread / 2 + sign * half) / (1 + spread) for sign in (-1, 1))
    return float(np.clip(low, 0, share)), float(np.clip(high, share, 1))
