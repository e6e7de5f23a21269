"""Samples and the cuts that limit a box around them."""

import numpy as np

from dne_pypsa.model.grid import Array
from dne_pypsa.search.master import Cut

_SLACK = 1e-9  # below the shortfall that yields a cut, so no cut admits its own box


class Budget:
    """`points` has a line per sample: the least sides of a box that holds it."""

    def __init__(self, samples: Array) -> None:
        self.points = np.hstack([samples, -samples])
        self.weights = np.empty((0, self.points.shape[1]))
        self.limits = np.empty(0)

    def add(self, cut: Cut) -> None:
        self.weights = np.vstack([self.weights, cut.weights])
        self.limits = np.append(self.limits, cut.limit + _SLACK)

    def fits(self, sides: Array) -> Array:
        return (sides @ self.weights.T <= self.limits).all(-1)

    def inside(self, sides: Array) -> Array:
        return (self.points <= sides).all(1)

    def candidates(self, needed: int) -> Array:
        """The samples that a box holding `needed` of them can include; too few if there is none.

        Each side must reach its `needed`-th smallest value. That leaves less of each cut to
        spend, which rules samples out, which raises the sides again.
        """
        alive = np.arange(len(self.points))
        while len(alive) >= needed:
            points = self.points[alive]
            floor = np.partition(points, needed - 1, axis=0)[needed - 1]
            possible = self.fits(np.maximum(points, floor))
            if possible.all():
                break
            alive = alive[possible]
        return alive
