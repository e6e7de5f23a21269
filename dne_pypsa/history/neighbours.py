"""The history's rows whose forecasts are nearest to a given one."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dne_pypsa.model import Array

_DIGITS = 9  # of a squared distance; rows that agree in these tie, and the earlier one wins
_ROUNDING = 4 * np.finfo(float).eps  # bounds the error that each unit adds to a sum of products


@dataclass(frozen=True, eq=False)
class Past:
    """A line of each array for each row."""

    forecast: Array
    errors: Array
    norms: Array  # the forecasts' squared lengths

    @classmethod
    def of(cls, forecast: Array, actual: Array) -> Self:
        return cls(forecast, actual - forecast, np.einsum("ij,ij->i", forecast, forecast))

    def neighbours(self, forecasts: Array, known: int) -> list["Neighbours"]:
        """For each line of `forecasts`, among the first `known` rows. One product serves all."""
        rough = -2 * forecasts @ self.forecast[:known].T
        rough += self.norms[:known]
        return [Neighbours(self, *each) for each in zip(forecasts, rough, strict=True)]


@dataclass(frozen=True, eq=False)
class Neighbours:
    past: Past
    forecast: Array
    rough: Array  # by row, |row|² - 2 row·forecast: its squared distance less a constant

    def near(self, rows: Array, count: int) -> Array:
        """Those of the `rows` that may be among the `count` nearest."""
        if len(rows) <= count:
            return rows
        own = self.rough.take(rows)
        last, size = np.partition(own, count - 1)[count - 1], self.forecast @ self.forecast
        # A row at this distance has a squared length of at most twice the sum of the two.
        doubt = self._doubt(2 * (last + size) + 3 * size)
        return rows.compress(own <= last + 10.0**-_DIGITS + 2 * doubt)

    def nearest(self, rows: Array, count: int) -> Array:
        """The nearest first. A distance is summed anew only where rounding could change a digit."""
        rows, size = self.near(rows, count), self.forecast @ self.forecast
        distances = (self.rough.take(rows) + size) * 10.0**_DIGITS
        rounded = np.rint(distances)
        doubt = self._doubt(self.past.norms.take(rows) + size) * 10.0**_DIGITS
        if len(unsure := np.flatnonzero(abs(distances - rounded) + doubt >= 0.5)):
            apart = self.past.forecast.take(rows[unsure], 0) - self.forecast
            rounded[unsure] = np.rint(np.square(apart, out=apart).sum(1) * 10.0**_DIGITS)
        return rows[rounded.argsort(kind="stable")[:count]]

    def _doubt(self, squared_lengths: Array) -> Array:
        return squared_lengths * (_ROUNDING * (len(self.forecast) + 2))
