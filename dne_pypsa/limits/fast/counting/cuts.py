"""Samples and the cuts that limit a box around them."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from dne_pypsa.limits.fast.master import Cut
from dne_pypsa.model import Array

_SLACK = 1e-9  # below the shortfall that yields a cut, so no cut admits its own box
_MOST_PAIRED = 1000  # samples; the work grows with their square


class Cuts:
    """`points` has a row per sample: the least sides of a box that holds it."""

    def __init__(self, samples: Array) -> None:
        self.points = np.hstack([samples, -samples])
        self.weights = np.empty((0, self.points.shape[1]))
        self.limits = np.empty(0)

    def add(self, cut: Cut) -> None:
        self.weights = np.vstack([self.weights, cut.weights])
        self.limits = np.append(self.limits, cut.limit + _SLACK)

    def fits(self, sides: Array) -> Array:
        return np.asarray((sides @ self.weights.T <= self.limits).all(-1))

    def inside(self, sides: Array) -> Array:
        return np.asarray((self.points <= sides).all(1))

    def candidates(
        self,
        needed: int,
        alive: Array | None = None,
        floor: Array | float = -np.inf,
        pairs: bool = False,
    ) -> Array:
        """The samples that a box holding `needed` of `alive` can include; too few if none can.

        Each side must reach `floor` and its `needed`-th smallest value. That leaves less of each
        cut to spend, which rules samples out, which raises the sides again. With `pairs`, a
        sample also goes when too few others fit in one box with it.
        """
        alive = np.arange(len(self.points)) if alive is None else alive
        while len(alive) >= needed:
            points = self.points[alive]
            floor = np.maximum(floor, np.partition(points, needed - 1, axis=0)[needed - 1])
            points = np.maximum(points, floor)
            possible = self.fits(points)
            if pairs and possible.all() and len(alive) <= _MOST_PAIRED:
                possible = self._partners(points) >= needed
            if possible.all():
                break
            alive = alive[possible]
        return alive

    def _partners(self, points: Array) -> Array:
        """For each row, how many rows fit in one box with it, itself included."""
        together = np.ones((len(points), len(points)), bool)
        for weights, limit in zip(self.weights[-4:], self.limits[-4:], strict=True):
            scaled = points[:, weights > 0] * weights[weights > 0]
            alone = scaled.sum(1)
            # max(a, b) = (a + b + |a - b|) / 2
            together &= (
                alone + alone[:, None] + squareform(pdist(scaled, "cityblock"))
                <= 2 * limit + _SLACK
            )
        return together.sum(1)
