"""From a file's stamps to the start of each row's interval."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.clock import lengths_of, may_change, step_of
from dne_pypsa.history.files.form import Description, Form
from dne_pypsa.history.files.timing import Timing
from dne_pypsa.history.files.zones import seasons
from dne_pypsa.model import Array

_HOUR = pd.Timedelta(hours=1)
_PER_HOUR = (1, 2, 4, 6, 12)
_AEMO_ENDS = ("SETTLEMENTDATE", "INTERVAL_DATETIME")


@dataclass(eq=False)
class Intervals:
    timing: Timing
    form: Form
    description: Description
    witnesses: dict[str, str]  # by header, what other columns make of the stamps
    overrules: bool  # whether the user's zone takes the place of the headers'

    def __post_init__(self) -> None:
        self.source = self.description.source
        self.stamps = self.timing.stamps(self.form.dayfirst, self.source)
        self.zone: tzinfo | None = self.stamps.zone(self._stated_zone(), self.source)
        self._elapsed = np.zeros(len(self.stamps.wall), bool)  # counted from midnight
        self._numbered = bool({"hour", "period"} & set(self.timing.columns))
        self.description.time = self.timing.headers
        self.description.zone = str(self.zone) if self.zone else None
        self.description.stamp = self._stamp()
        if self._numbered:
            self.stamps = replace(self.stamps, wall=self.stamps.wall + self._since_midnight())

    def _stated_zone(self) -> tzinfo | None:
        named = self.timing.zone
        given = self.form.zone
        if not (named and given and self.overrules) or self.stamps.complete:
            return named or given
        if seasons(named) != seasons(given):
            warn(
                f"{self.source}: {listing(self.timing.headers)} names another zone than "
                f"timezone='{self.form.timezone}', which is used. Leave the option out to go by "
                "the header."
            )
        return given

    def _stamp(self) -> str:
        if self.form.stamp:
            return self.form.stamp
        headers = self.timing.headers
        said = self.timing.stamp
        evidence = {f"'{header}'": stamp for header, stamp in self.witnesses.items()}
        hours = self.timing.number("hour", self.source) if "hour" in self.timing.columns else None
        if self.stamps.runs_to_24 or (hours is not None and hours.min() > 0 and hours.max() == 24):
            evidence["a clock that runs to 24:00"] = "end"
        found = {said, *evidence.values()} - {None}
        if len(found) > 1:
            shown = ", ".join(f"the {stamp} by {what}" for what, stamp in evidence.items())
            raise InputError(
                f"{self.source}: {listing(headers)} could be the start or the end of each "
                f"interval: it is {f'the {said} by its name, but ' * bool(said)}{shown}. "
                "Pass stamp='start' or stamp='end'."
            )
        if found == {"end"} and not said and (hours is None or "minute" in self.timing.columns):
            warn(
                f"{self.source}: {listing(headers)} is taken as the end of each interval, going by "
                f"{next(iter(evidence))}. If it is the start, pass stamp='start'."
            )
        if found:
            return str(found.pop())
        if len(headers) == 1 and headers[0] in _AEMO_ENDS:
            warn(
                f"{self.source}: '{headers[0]}' is taken as the end of each interval, as AEMO "
                "writes it. If it is the start, pass stamp='start'."
            )
            return "end"
        if any(word.endswith("end") for word in self.timing.words):
            warn(
                f"{self.source}: {listing(headers)} is taken as the start of each interval. If it "
                "is the end, pass stamp='end'."
            )
        if hours is None or "minute" in self.timing.columns:
            return "start"
        if (hours.min() == 0) == (hours.max() >= 24):
            raise InputError(
                f"{self.source}: the hours in '{self.timing.columns['hour'].name}' may count from "
                "0 or 1. If hour 1 ends at 01:00, pass stamp='end'; if it begins, stamp='start'."
            )
        return "start" if hours.min() == 0 else "end"

    def _since_midnight(self) -> pd.TimedeltaIndex:
        """To the start of a numbered hour or period."""
        parts = {
            part: self.timing.number(part, self.source)
            for part in ("hour", "minute", "period")
            if part in self.timing.columns
        }
        days = self.stamps.wall
        periods = parts.get("period")
        if "hour" not in parts:
            assert periods is not None
            first = min(1, periods.min())
            step = self.form.step or self._period_length(periods)
            self._counted(days, (periods - first + 1) * (step / _HOUR), always=True)
            return pd.TimedeltaIndex((periods - first) * step)
        hours = parts["hour"]
        if "minute" in parts:
            self._numbered = False
            return pd.to_timedelta(60 * hours + parts["minute"], "min")
        ending = self.description.stamp == "end"
        # CAISO calls the repeated hour 25, and lists it third.
        hours = np.where((hours == 25) & (np.r_[hours[1:], 0] == 3), 2, hours) - ending
        self._counted(days, hours + 1)
        since = pd.to_timedelta(hours, "h")
        if periods is None or not periods.any():
            return since
        if not self.form.step and periods.max() not in _PER_HOUR:
            raise self._no_step()
        step = self.form.step or _HOUR / periods.max()
        return since + pd.TimedeltaIndex((periods - min(1, periods.min())) * step)

    def _period_length(self, periods: Array) -> pd.Timedelta:
        count = periods.max() + (periods.min() == 0)
        if "settlement" in self.timing.columns["period"].name.lower() and count <= 50:
            return _HOUR / 2
        whole_day = self.stamps.wall.nunique() > 1 or periods.min() <= 1
        for each in _PER_HOUR if whole_day else ():
            if count in (23 * each, 24 * each, 25 * each):
                return _HOUR / each
        raise self._no_step()

    def _no_step(self) -> InputError:
        return InputError(
            f"{self.source}: {listing(self.timing.headers[-1:])} does not tell how long an "
            "interval is. Pass it, as in step='1h'."
        )

    def _counted(self, days: pd.DatetimeIndex, ends: Array, always: bool = False) -> None:
        """A day whose numbers run to 23 or 25 hours counts the time that has really passed."""
        longest = pd.Series(ends).groupby(days).transform("max").to_numpy()
        changed = (longest > 24) | ((longest == 23) & may_change(days) & (days < days.max()))
        if self.zone is None and changed.any():
            raise InputError(
                f"{self.source}: {days[changed][0]:%Y-%m-%d} has {longest[changed][0]:g} hours, so "
                "the clocks change. Pass the file's timezone=, such as 'Europe/London'."
            )
        self._elapsed = changed | always
        self._days = days

    def starts(self, again: Array) -> pd.DatetimeIndex:
        """`again` marks the rows whose time came before in their series. NaT if clocks skip it."""
        stamps = self.stamps
        zone = self.zone
        if self._numbered or self.description.stamp == "start":
            starts = stamps.in_zone(zone, again)
            if zone and self._elapsed.any():
                midnight = self._days.tz_localize(zone, True, nonexistent="shift_forward")
                starts = starts.where(~self._elapsed, midnight + (stamps.wall - self._days))
        else:
            # The repeated hour's label is either its end by the clock, or an hour after its start.
            starts = stamps.in_zone(zone, again)
            by_label = replace(stamps, wall=self._earlier(stamps.wall)).in_zone(zone, again)
            fits = not starts.hasnans and starts.nunique() >= by_label.nunique()
            starts = self._earlier(starts) if fits else by_label
        self.description.step = step_of(starts.dropna().sort_values())
        return starts

    def _earlier(self, ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
        lengths = self.form.step or lengths_of(ends, ending=True)
        if lengths is None:
            raise self._no_step()
        return ends - lengths

    def issued(self, timing: Timing) -> pd.DatetimeIndex:
        """Times of issue, on the same clock as the starts unless they state their own."""
        stamps = timing.stamps(self.form.dayfirst, self.source)
        zone = stamps.zone(timing.zone or self.form.zone or self.zone, self.source)
        if zone and not self.zone:
            raise InputError(
                f"{self.source}: the times of issue have a zone, and "
                f"{listing(self.timing.headers)} has none. Pass its timezone=."
            )
        # In a repeated hour the later reading is the safe one.
        return stamps.in_zone(zone, np.ones(len(stamps.wall), bool))
