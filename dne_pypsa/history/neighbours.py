"""The history's rows whose forecasts are nearest to a given one."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dne_pypsa.model import Array

_DIGITS = 9  # of a squared distance; rows that agree in these tie, and the earlier one wins
_NO_AXIS = 1e-12  # of the largest eigenvalue; a smaller one is rounding
_ROUNDING = 4 * np.finfo(float).eps  # bounds the error that each unit adds to a sum of products


@dataclass(frozen=True, eq=False)
class Past:
    """Each array has an entry for each row of the history."""

    forecast: Array
    errors: Array
    norms: Array  # the forecasts' squared lengths
    # The same forecasts as `coordinates @ axes`, if that is shorter, to within `residual` MW.
    coordinates: Array
    axes: Array | None = None
    residual: float = 0.0

    @classmethod
    def of(cls, forecast: Array, actual: Array) -> Self:
        return cls(forecast, actual - forecast, np.vecdot(forecast, forecast), forecast)

    def compressed(self) -> "Past":
        """In a distribution grid, many units follow each of a few profiles. To find those takes as
        long as to rank the rows once for each unit."""
        sizes, axes = np.linalg.eigh(self.forecast.T @ self.forecast)
        axes = axes.T[sizes > _NO_AXIS * sizes.max(initial=0)]
        if 2 * len(axes) > len(sizes):
            return self
        coordinates = self.forecast @ axes.T
        left = coordinates @ axes - self.forecast
        residual = float(np.vecdot(left, left).max(initial=0) ** 0.5)
        return replace(self, coordinates=coordinates, axes=axes, residual=residual)

    def neighbours(self, forecasts: Array, known: int) -> list["Neighbours"]:
        """For each row of `forecasts`, among the first `known` rows. One product serves all."""
        along = forecasts if self.axes is None else forecasts @ self.axes.T
        rough = (-2 * along) @ self.coordinates[:known].T
        rough += self.norms[:known]
        return [Neighbours(self, *each) for each in zip(forecasts, rough, strict=True)]


@dataclass(frozen=True, eq=False)
class Neighbours:
    past: Past
    forecast: Array
    rough: Array  # by row, |row|² - 2 row·forecast: its squared distance less a constant

    @cached_property
    def size(self) -> float:
        return float(self.forecast @ self.forecast)

    def near(self, rows: Array, count: int) -> Array:
        """Those of the `rows` that may be among the `count` nearest."""
        if len(rows) <= count:
            return rows
        distances = self.rough.take(rows)
        last = np.partition(distances, count - 1)[count - 1]
        size = self.size
        # By the triangle inequality, |row|² is at most 2·|row - forecast|² + 2·|forecast|².
        doubt = self._doubt(2 * (last + size) + 3 * size)
        return rows.compress(distances <= last + 10.0**-_DIGITS + 2 * doubt)

    def nearest(self, rows: Array, count: int) -> Array:
        """The nearest first. A distance is summed anew only where rounding could change a digit."""
        rows = self.near(rows, count)
        size = self.size
        distances = (self.rough.take(rows) + size) * 10.0**_DIGITS
        rounded = np.rint(distances)
        doubt = self._doubt(self.past.norms.take(rows) + size) * 10.0**_DIGITS
        unsure = np.flatnonzero(abs(distances - rounded) + doubt >= 0.5)
        if len(unsure):
            apart = self.past.forecast.take(rows[unsure], 0) - self.forecast
            rounded[unsure] = np.rint(np.square(apart, out=apart).sum(1) * 10.0**_DIGITS)
        return rows[rounded.argsort(kind="stable")[:count]]

    def _doubt(self, squared_lengths: Array) -> Array:
        """The most that `rough` errs by, given |row|² + |forecast|²."""
        rounding = squared_lengths * (_ROUNDING * (len(self.forecast) + 2))
        return rounding + 2 * self.past.residual * math.sqrt(self.size)
