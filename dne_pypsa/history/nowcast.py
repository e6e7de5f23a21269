"""Corrects forecasts by the newest measured error.

For each unit and lead, the coming error is fitted by least squares on past rows: to a constant,
the forecast, its change since the measurement, and the measured error, both as it was and scaled
by the ratio of the two forecasts. A *lead* counts rows of history since the measurement.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dne_pypsa.errors import counted, listing, warn
from dne_pypsa.history.cleaning import Rows
from dne_pypsa.history.clock import in_utc, step_of
from dne_pypsa.model import Array, Box, System

_MOST_ROWS = 4_000  # five weights need no more, and every lead is fitted by itself
_MOST_RATIO = 3.0  # at dawn the forecast grows far faster than its error does
# The share of the squared error that the measured error must explain. Less is not worth the noise.
_LEAST_GAIN = 0.05
_CHANCE = 20  # over the number of rows: what two more weights may explain of pure noise


def _terms(forecast: Array, before: Array, error: Array, whole: Box) -> Array:
    """Along a new last axis. The first three need no measurement."""
    capacity = np.broadcast_to(whole.width, forecast.shape)
    level = forecast - whole.lower
    ratio = level / np.maximum(before - whole.lower, 0.01 * capacity + 1e-9)
    scaled = error * ratio.clip(0, _MOST_RATIO)
    return np.stack([capacity, level, forecast - before, error, scaled], -1)


class Newest(NamedTuple):
    """By unit, its last measurement: the time in rows, the forecast and the output; or NaN."""

    time: Array
    forecast: Array
    actual: Array


class Nowcast:
    """Only the first `known` of the `rows` are fitted. Those with a gap still give a unit's newest
    measurement. `observed` is by snapshot, if there is any."""

    def __init__(
        self,
        system: System,
        rows: Rows,
        gapped: Rows,
        known: int,
        solar: Array,
        observed: Array | None,
        issue: pd.Timestamp | None,
    ) -> None:
        self.system = system
        self._forecast = rows.forecast
        self.actual = rows.actual
        self._known = known
        self._solar = solar
        self.observed = observed
        self._weights: dict[int, Array] = {}
        self.assumptions: list[str] = []
        # Times count rows of history.
        self._step = step_of(rows.times[:known].sort_values())
        if self._step is None:
            self._rows = np.arange(len(rows.times), dtype=float)
            self._starts = known + np.arange(len(system.snapshots), dtype=float)
            self._gapped = np.empty(0), gapped.forecast[:0], gapped.actual[:0]
            self.assumptions.append("The nowcast takes the history's last row as just measured.")
        else:
            self._rows, self._starts, times = (
                ((each - rows.times[0]) / self._step).to_numpy().round(6)
                for each in (rows.times, in_utc(system.snapshots, system.zone), gapped.times)
            )
            self._gapped = times, gapped.forecast, gapped.actual
        self._issue = None
        if issue is not None and self._step is not None:
            self._issue = (issue.tz_convert(None) - rows.times[0]) / self._step
        self._found: tuple[int, Newest] | None = None  # for a snapshot of issue
        self._forecasts: tuple[int, dict[int, Array]] = 0, {}
        doubt = self._doubt()
        if doubt:
            self.assumptions.append(doubt)
            warn(doubt)

    def _doubt(self) -> str:
        helped = self._fit(1).any(1)
        if not helped.any():
            return (
                "nowcast changes nothing: in this history, a unit's last error says too little "
                "about its next."
            )
        leads = self.leads(0, 0)
        first = self.system.snapshots[0]
        lead = int(min(leads[leads > 0], default=0))
        if self._fit(lead).any():
            behind = np.array(self.system.farm_names)[helped & (leads != lead)]
            older = f"nowcast: the newest row lacks {listing(behind)}, so an older one serves."
            return older * bool(len(behind))
        age = f"{lead * self._step}" if self._step else counted(lead, "row")
        found = f"the newest measurement is {age} old, which is too old to help"
        later = " Later periods use those that have passed." if self.observed is not None else ""
        return (
            f"nowcast: at {first}, {found if lead else 'no measurement is known yet'}. "
            f"Extend the history up to that time.{later}"
        )

    def _newest(self, issued: int) -> Newest:
        """Of the rows that have ended by the time of issue, or else by that snapshot's start."""
        found = self._found
        if found and found[0] == issued:
            return found[1]
        now = self._starts[issued] if self._issue is None else self._issue
        candidates = []
        if issued and self.observed is not None and self._starts[issued - 1] < now:
            at = slice(issued - 1, issued)
            candidates.append((self._starts[at], self.system.forecast[at], self.observed[at]))
        ended = np.flatnonzero(self._rows + 1 <= now + 1e-6)
        last = ended[[self._rows[ended].argmax()]] if len(ended) else ended
        candidates.append((self._rows[last], self._forecast[last], self.actual[last]))
        times, forecast, actual = self._gapped
        newer = (times + 1 <= now + 1e-6) & (times > self._rows[last].max(initial=-np.inf))
        candidates.append((times[newer], forecast[newer], actual[newer]))
        none = np.full((1, self.actual.shape[1]), np.nan)
        candidates.append((np.array([np.nan]), none, none))
        times, forecast, actual = map(np.concatenate, zip(*candidates, strict=True))
        usable = np.where(np.isnan(forecast + actual), -np.inf, times[:, None])
        rows = np.where(np.isinf(usable).all(0), -1, usable.argmax(0))
        units = np.arange(len(rows))
        newest = Newest(times[rows], forecast[rows, units], actual[rows, units])
        self._found = issued, newest
        return newest

    def leads(self, step: int, issued: int) -> Array:
        """By unit; 0 if nothing is measured yet."""
        rows = (self._starts[step] - self._newest(issued).time).round().clip(1)
        return np.nan_to_num(rows).astype(int)

    def forecast(self, step: int, issued: int) -> Array:
        """For a snapshot, as known at the start of the snapshot `issued`."""
        when, forecasts = self._forecasts
        if when != issued:
            forecasts = {}
            self._forecasts = issued, forecasts
        if step not in forecasts:  # every window of a schedule asks for them again
            forecasts[step] = self._forecast_of(step, issued)
        return forecasts[step]

    def _forecast_of(self, step: int, issued: int) -> Array:
        own = self.system.forecast[step]
        _, before, measured = self._newest(issued)
        leads = self.leads(step, issued)
        forecast = own
        for lead in np.unique(leads[leads > 0]).tolist():
            corrected = self._corrected(lead, own, before, measured)
            forecast = np.where(leads == lead, corrected, forecast)
        return forecast

    def history(self, leads: Array) -> Array:
        """Every row's forecast, as it would have been corrected at each unit's lead."""
        corrected = self._forecast.copy()
        for lead in np.unique(leads).tolist():
            rows, earlier = self._pairs(lead, len(corrected))
            for first in range(0, len(rows) * self._fit(lead).any(), _MOST_ROWS):
                now = rows[first : first + _MOST_ROWS]
                then = earlier[first : first + _MOST_ROWS]
                found = self._corrected(
                    lead, self._forecast[now], self._forecast[then], self.actual[then]
                )
                corrected[now] = np.where(leads == lead, found, corrected[now])
        return corrected

    def _corrected(self, lead: int, forecast: Array, before: Array, measured: Array) -> Array:
        whole = self.system.columns.farm_range
        terms = _terms(forecast, before, measured - before, whole)
        change = np.einsum("...ij,ij->...i", terms, self._fit(lead))
        return whole.clip(forecast + change * ~(self._solar & (forecast == 0)))

    def _pairs(self, lead: int, count: int) -> tuple[Array, Array]:
        """Among the first `count` rows: those that have one `lead` before them, and that one."""
        times = self._rows[:count]
        order = times.argsort(kind="stable")
        earlier = order[times[order].searchsorted(times - lead - 1e-4).clip(0, count - 1)]
        rows = np.flatnonzero((abs(times - times[earlier] - lead) < 1e-4) & (lead > 0))
        return rows, earlier[rows]

    def _fit(self, lead: int) -> Array:
        """Units by terms; zero where the measurement does not help."""
        if lead in self._weights:
            return self._weights[lead]
        rows, earlier = self._pairs(lead, self._known)
        # An even choice could fall on one hour of the day.
        chosen = np.random.default_rng(0).permutation(len(rows))[:_MOST_ROWS]
        rows = rows[chosen]
        earlier = earlier[chosen]
        forecast = self._forecast[rows]
        before = self._forecast[earlier]
        used = ~(self._solar & (forecast == 0))
        errors = ((self.actual[rows] - forecast) * used).T
        whole = self.system.columns.farm_range
        terms = _terms(forecast, before, self.actual[earlier] - before, whole)
        terms = (terms * used[..., None]).transpose(1, 0, 2)
        gram = terms.transpose(0, 2, 1) @ terms
        moments = (errors[:, None] @ terms)[:, 0]

        def solved(count: int) -> tuple[Array, Array]:
            # Terms can repeat each other, as they do under a constant forecast.
            inverse = np.linalg.pinv(gram[:, :count, :count], 1e-10, hermitian=True)
            weights = np.einsum("ijk,ik->ij", inverse, moments[:, :count])
            return weights, (errors**2).sum(1) - (weights * moments[:, :count]).sum(1)

        weights, left = solved(5)
        _, unaided = solved(3)
        needed = _LEAST_GAIN + _CHANCE / np.maximum(used.sum(0), 1)
        gain = (unaided - left) * (unaided - left > needed * unaided + 1e-9 * gram[:, 0, 0])
        # In a large fleet some unit always passes by chance.
        helps = (gain > 0) & (gain.sum() > _LEAST_GAIN * unaided.sum())
        self._weights[lead] = weights * helps[:, None]
        return self._weights[lead]
