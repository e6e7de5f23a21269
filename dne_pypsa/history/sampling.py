"""Samples of the coming period's output, from the history's nearest forecasts (section 4)."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import warn
from dne_pypsa.history.cleaning import Rows
from dne_pypsa.history.clock import in_utc
from dne_pypsa.history.known import ends_of_rows, later_rows
from dne_pypsa.history.neighbours import Neighbours, Past
from dne_pypsa.history.nowcast import Nowcast
from dne_pypsa.model import Array, Box, Groups, System
from dne_pypsa.options import Options

_UNSEEN = 400  # rows for the coverage estimate; they know a share to within five points
# Distances in one product with the history, 16 MB. For several snapshots it is hardly slower than
# for one, since reading the history takes the time.
_AT_ONCE = 2_000_000
_BUFFER = 3  # rows next to a fitted one share its weather, so they are not unseen
_NEGLIGIBLE = 1e-6  # MW; a solver cannot tell the range of so small a unit from none
_DARK_SHARE = 0.25  # a unit with no forecast and no output this often is taken for solar


@dataclass(frozen=True, eq=False)
class Samples:
    """Outputs in MW, a row per sample. They are cut to the installed range only when they are
    read, since a simple rule needs no more than their span and `within`."""

    _fitted: Array
    _unseen: Array  # from rows that no fitted sample uses
    installed: Box
    _options: Options
    range: Box  # by farm; that of a solar farm closes at night
    forecast: Array

    @cached_property
    def limits(self) -> Array:
        return self._cut(self._fitted[: self._options.limit_samples])

    @cached_property
    def costs(self) -> Array:
        return self._cut(self._fitted[: self.cost_count])

    @property
    def cost_count(self) -> int:
        return min(len(self._fitted), self._options.cost_samples)

    @cached_property
    def unseen(self) -> Array:
        return self._cut(self._unseen)

    @cached_property
    def span(self) -> Box:
        """Of the samples for the limits."""
        drawn = Box.around(self._fitted[: self._options.limit_samples])
        return Box(self._cut(drawn.lower), self._cut(drawn.upper))

    @cached_property
    def reach(self) -> Box:
        """The span with the forecast. That is what the proof covers of an uncontrolled farm."""
        return Box.around(np.array([self.span.lower, self.span.upper, self.forecast]))

    def within(self, box: Box, groups: Groups) -> list[Array]:
        """Which of the samples for the limits lie in the `box`, and which of the unseen ones."""
        if len(groups):
            return [box.contains(groups.with_totals(each)) for each in (self.limits, self.unseen)]
        box = box.opened(self.installed)
        return [
            box.contains(self._fitted[: self._options.limit_samples]),
            box.contains(self._unseen),
        ]

    def cut_to(self, box: Box, chosen: Array) -> "Samples":
        """With the `chosen` farms' samples no further out than the `box`."""
        return replace(self, installed=self.installed.with_sides(np.tile(chosen, 2), box))

    def _cut(self, outputs: Array) -> Array:
        """As `clip`, which takes twice as long."""
        outputs = np.minimum(outputs, self.installed.upper)
        return np.maximum(outputs, self.installed.lower, out=outputs)


class Sampler(ABC):
    """Gives a snapshot's samples from what is known at the start of the snapshot `issued`."""

    system: System
    options: Options
    assumptions: list[str]

    @property
    @abstractmethod
    def contents(self) -> tuple[Any, ...]:
        """All the data that samples depend on."""

    @abstractmethod
    def select(self, step: int, issued: int) -> Samples: ...

    def forecast(self, step: int, issued: int) -> Array:
        return self.system.forecast[step]

    def _samples(self, forecast: Array, fitted: Array, unseen: Array, solar: Array) -> Samples:
        whole = self.system.columns.farm_range
        installed = Box(whole.lower, np.where(whole.width < _NEGLIGIBLE, whole.lower, whole.upper))
        night = solar & (forecast == 0)
        night = night & ~(fitted > 0).any(0) if night.any() else night
        now = Box(installed.lower, np.where(night, forecast, installed.upper))
        return Samples(fitted, unseen, installed, self.options, now, forecast)


class HistorySampler(Sampler):
    """Holds the rows in the order they become known, so each period sees a leading slice."""

    def __init__(
        self,
        system: System,
        rows: Rows,
        gapped: Rows,
        options: Options,
        observed: Array | None,
        issue: pd.Timestamp | None,
    ) -> None:
        """With a time of `issue`, the rows are those that are known by then."""
        self.system = system
        self.options = options
        self.assumptions = []
        times, predicted, seen = rows
        snapshots = in_utc(system.snapshots, system.zone)
        self._dated = isinstance(times, pd.DatetimeIndex) and isinstance(
            snapshots, pd.DatetimeIndex
        )
        known_from = np.zeros(len(times), int)
        if self._dated and issue is None:
            known_from = self._known_from(times, snapshots)
        if observed is not None and options.learn:
            new = np.flatnonzero(~(snapshots.isin(times) & self._dated)[: len(observed)])
            predicted = np.vstack([predicted, system.forecast[new]])
            seen = np.vstack([seen, observed[new]])
            known_from = np.r_[known_from, new + 1]
            times = times.append(snapshots[new]) if self._dated else times
        order = known_from.argsort(kind="stable")
        self._known = known_from[order].searchsorted(np.arange(len(snapshots)), "right")
        predicted = predicted[order]
        seen = seen[order]
        self._past = Past.of(predicted, seen)
        searches_these_rows = options.sampling != "random" and not options.nowcast
        if searches_these_rows and len(snapshots) > len(system.farm_names):
            self._past = self._past.compressed()
        self._hour = _hour(times[order]) if self._dated else np.zeros(len(order))
        self._day = times.day_of_year.to_numpy()[order] if self._dated else self._hour
        first = slice(self._known[0])
        idle = (predicted[first] == 0) & (seen[first] == 0)
        self.solar = (idle.mean(0) >= _DARK_SHARE) & ~idle.all(0) & self._daily(idle)
        self._lit = predicted[:, self.solar].any(1)
        self._dawn = ~self._lit & seen[:, self.solar].any(1)
        self._lit_rows = np.flatnonzero(self._lit)
        self._dawn_rows = np.flatnonzero(self._dawn)
        self._dark_rows = np.flatnonzero(~self._lit & ~self._dawn)
        if self._dated:
            self._snapshot_hour = _hour(snapshots)
            self._snapshot_day = snapshots.day_of_year.to_numpy()
        self._coming: tuple[int, list[Neighbours]] = 0, []  # from a step on
        if self._known[0] < options.limit_samples:
            self.assumptions.append(f"The history holds only {self._known[0]} usable rows.")
        self._nowcast = None
        self._corrected = np.zeros(len(system.farm_names), int), self._past  # at these leads
        if options.nowcast:
            ordered = Rows(
                times[order] if self._dated else pd.RangeIndex(len(seen)), predicted, seen
            )
            self._nowcast = Nowcast(
                system, ordered, gapped, self._known[0], self.solar, observed, issue
            )
            self.assumptions += self._nowcast.assumptions

    @property
    def contents(self) -> tuple[Any, ...]:
        return self._past.forecast, self._past.errors, self._known, self._hour, self._day

    def _daily(self, idle: Array) -> Array:
        """By unit: whether it is idle throughout some hour of the day, as calm wind is not."""
        return pd.DataFrame(idle).groupby(self._hour[: len(idle)] // 1).all().any().to_numpy() | (
            not self._dated
        )

    def _known_from(self, times: pd.DatetimeIndex, starts: pd.DatetimeIndex) -> Array:
        earliest_ahead = np.minimum.accumulate(starts.to_numpy()[::-1])[::-1]
        known_from = earliest_ahead.searchsorted(ends_of_rows(times).to_numpy())
        if known_from.any():
            unfinished = (times[known_from > 0] < starts[0]).any()
            message = later_rows(known_from > 0, self.system.snapshots[0], unfinished)
            self.assumptions.append(message)
            warn(message)
        return known_from * (not known_from.all())

    def forecast(self, step: int, issued: int) -> Array:
        return self._nowcast.forecast(step, issued) if self._nowcast else self.system.forecast[step]

    def select(self, step: int, issued: int) -> Samples:
        forecast = self.forecast(step, issued)
        fitted, unseen = self.errors(step, issued)
        fitted += forecast
        unseen += forecast
        return self._samples(forecast, fitted, unseen, self.solar)

    def errors(self, step: int, issued: int) -> tuple[Array, Array]:
        """Those of the nearest rows, and of the unseen ones."""
        options = self.options
        known = self._known[issued]
        count = options.fitted_samples
        more = unseen_count(options)
        eligible = self._eligible(step, known)
        past = self._past_for(step, issued)
        choose: Callable[[Array, int], Array] = partial(self._drawn, step)
        if options.sampling != "random":
            neighbours = self._neighbours(past, step, issued)
            # No row beyond these can be chosen, even if every fitted one shuts out its neighbours.
            eligible = neighbours.near(eligible, (2 * _BUFFER + 1) * count + more)
            choose = neighbours.nearest
        fitted = choose(eligible, count)
        for buffer in _BUFFER, 0:
            free = np.ones(known + 2 * buffer, bool)
            free[np.arange(2 * buffer + 1)[:, None] + fitted] = False
            unseen = choose(eligible.compress(free[buffer:].take(eligible)), more)
            if len(unseen) >= _UNSEEN / 8:
                break
        return past.errors.take(fitted, 0), past.errors.take(unseen, 0)

    def _drawn(self, step: int, rows: Array, count: int) -> Array:
        seed = zlib.crc32(str(self.system.snapshots[step]).encode())
        return np.random.default_rng(seed).permutation(rows)[:count]

    def _past_for(self, step: int, issued: int) -> Past:
        """With a nowcast, the rows' forecasts are corrected as this snapshot's is. Blocks may run
        side by side on one sampler, so what is kept here and in `_neighbours` is swapped whole."""
        leads, past = self._corrected
        if self._nowcast:
            wanted = self._nowcast.leads(step, issued)
            if (leads != wanted).any():
                past = Past.of(self._nowcast.history(wanted), self._nowcast.actual)
                self._corrected = wanted, past
        return past

    def _neighbours(self, past: Past, step: int, issued: int) -> Neighbours:
        if self._nowcast:
            return past.neighbours(self.forecast(step, issued)[None], self._known[issued])[0]
        first, coming = self._coming
        if not first <= step < first + len(coming):
            steps = slice(step, step + 1 + _AT_ONCE // len(past.norms))
            coming = past.neighbours(self.system.forecast[steps], self._known[steps][-1])
            first = step
            self._coming = first, coming
        return coming[step - first]

    def _eligible(self, step: int, known: int) -> Array:
        """Day is matched with day and night with night, and dawn only with its own hour."""
        is_day = self.system.forecast[step, self.solar].any()
        rows = self._lit_rows if is_day else self._dark_rows
        if self._dated and not is_day:
            hour = self._snapshot_hour[step]
            day = self._snapshot_day[step]
            dawn = self._dawn_rows[: self._dawn_rows.searchsorted(known)]
            dawn = dawn[_within(self._hour[dawn], hour, 1, 24)]
            if len(dawn) and (
                _within(self._day[dawn], day, 30, 366).any()
                or not _within(self._day[:known], day, 30, 366).any()
            ):
                rows = np.flatnonzero(~self._lit & _within(self._hour, hour, 1, 24))
        rows = rows[: rows.searchsorted(known)]
        return rows if len(rows) else np.arange(known)


def unseen_count(options: Options) -> int:
    """A high guarantee takes more samples to judge."""
    return max(_UNSEEN, 2 * samples_needed(options.guarantee or 0.0))


def samples_needed(share: float) -> int:
    """With fewer, the share's 95 % interval reaches below it even if no sample fails."""
    return math.ceil(1.96**2 * share / (1 - share))


def _within(values: Array, centre: float, reach: float, cycle: float) -> Array:
    apart = abs(values - centre)
    return np.minimum(apart, cycle - apart) <= reach


def _hour(times: pd.DatetimeIndex) -> Array:
    return (times.hour + times.minute / 60).to_numpy()


def wilson_interval(share: float, count: int) -> tuple[float, float]:
    """The 95 % interval of a share that was seen in `count` independent trials."""
    if not count or math.isnan(share):
        return np.nan, np.nan
    spread = 1.96**2 / count
    half = math.sqrt(spread * (share * (1 - share) + spread / 4))
    low, high = ((share + spread / 2 + sign * half) / (1 + spread) for sign in (-1, 1))
    return min(max(low, 0.0), share), max(min(high, 1.0), share)
