"""Corrects forecasts by the newest measured error.

For each unit and lead, the coming error is fitted by least squares on past rows: to a constant,
the forecast, its change since the measurement, and the measured error, both as it was and scaled
by the ratio of the two forecasts. A *lead* counts rows of history since the measurement.
"""

import numpy as np
import pandas as pd

from dne_pypsa.errors import counted, warn
from dne_pypsa.history.clock import step_of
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


class Nowcast:
    """Only the first `known` rows are fitted. `observed` is by snapshot, if there is any."""

    def __init__(
        self,
        system: System,
        times: pd.Index | None,
        forecast: Array,
        actual: Array,
        known: int,
        solar: Array,
        observed: Array | None,
    ) -> None:
        self.system = system
        self._forecast = forecast
        self.actual = actual
        self._known = known
        self._solar = solar
        self.observed = observed
        self._weights: dict[int, Array] = {}
        self.assumptions: list[str] = []
        # Times count rows of history.
        self._step = None if times is None else step_of(times[:known].sort_values())
        if times is None or self._step is None:
            self._rows = np.arange(len(forecast), dtype=float)
            self._starts = known + np.arange(len(system.snapshots), dtype=float)
            self.assumptions.append("The nowcast takes the history's last row as just measured.")
        else:
            self._rows, self._starts = (
                ((each - times[0]) / self._step).to_numpy().round(6)
                for each in (times, system.snapshots)
            )
        doubt = self._doubt()
        if doubt:
            self.assumptions.append(doubt)
            warn(doubt)

    def _doubt(self) -> str:
        if not self._fit(1).any():
            return (
                "nowcast changes nothing: in this history, a unit's last error says too little "
                "about its next."
            )
        lead = self.lead(0, 0)
        first = self.system.snapshots[0]
        if self._fit(lead).any():
            return ""
        age = f"{lead * self._step}" if self._step else counted(lead, "row")
        found = f"the newest measurement is {age} old, which is too old to help"
        later = " Later periods use those that have passed." if self.observed is not None else ""
        return (
            f"nowcast: at {first}, {found if lead else 'no measurement is known yet'}. "
            f"Extend the history up to that time.{later}"
        )

    def _newest(self, issued: int) -> tuple[float, Array, Array] | None:
        """The time, forecast and output of the last row that has ended before that snapshot."""
        now = self._starts[issued]
        found = []
        if issued and self.observed is not None and self._starts[issued - 1] < now:
            at = issued - 1
            found.append((self._starts[at], self.system.forecast[at], self.observed[at]))
        ended = np.flatnonzero(self._rows + 1 <= now + 1e-6)
        if len(ended):
            row = ended[self._rows[ended].argmax()]
            found.append((self._rows[row], self._forecast[row], self.actual[row]))
        return max(found, key=lambda each: each[0], default=None)

    def lead(self, step: int, issued: int) -> int:
        """0 if nothing is measured yet."""
        newest = self._newest(issued)
        return max(1, round(self._starts[step] - newest[0])) if newest else 0

    def forecast(self, step: int, issued: int) -> Array:
        """For a snapshot, as known at the start of the snapshot `issued`."""
        forecast = self.system.forecast[step]
        newest = self._newest(issued)
        if newest is None:
            return forecast
        return self._corrected(self.lead(step, issued), forecast, newest[1], newest[2])

    def history(self, lead: int) -> Array:
        """Every row's forecast, as it would have been corrected at that lead."""
        corrected = self._forecast.copy()
        rows, earlier = self._pairs(lead, len(corrected))
        for first in range(0, len(rows) * self._fit(lead).any(), _MOST_ROWS):
            now = rows[first : first + _MOST_ROWS]
            then = earlier[first : first + _MOST_ROWS]
            corrected[now] = self._corrected(
                lead, self._forecast[now], self._forecast[then], self.actual[then]
            )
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
