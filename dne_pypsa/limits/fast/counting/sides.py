"""For few farms: branch and bound over where the box's sides lie, many nodes at a time."""

from collections.abc import Iterator

import numpy as np

from dne_pypsa.limits.fast.counting.cuts import Cuts
from dne_pypsa.limits.solver import Clock
from dne_pypsa.model import Array

_BATCH = 4096  # nodes at a time: enough to hide NumPy's overhead, and little memory


class _Ranks:
    """Counts the samples inside boxes whose sides are given as ranks of sample values."""

    def __init__(self, points: Array) -> None:
        order = points.T.argsort(1, kind="stable")
        self.levels = np.take_along_axis(points.T, order, 1)
        self.sides = np.arange(len(order))
        bits = np.zeros((*order.shape, len(points) // 64 + 1), np.uint64)
        masks = np.uint64(1) << (order % 64).astype(np.uint64)
        np.put_along_axis(bits, order[..., None] // 64, masks[..., None], 2)
        self._below = np.bitwise_or.accumulate(bits, axis=1)

    def values(self, ranks: Array) -> Array:
        return self.levels[self.sides, ranks]

    def ranks(self, values: Array) -> Array:
        """The highest ranks at or below `values`."""
        pairs = zip(self.levels, values.T, strict=True)
        return np.array([levels.searchsorted(side, "right") for levels, side in pairs]).T - 1

    def count(self, ranks: Array) -> Array:
        inside = self._below[0, ranks[:, 0]]
        for side in self.sides[1:]:
            inside &= self._below[side, ranks[:, side]]
        return np.bitwise_count(inside).sum(1)


def search_sides(cuts: Cuts, needed: int, clock: Clock) -> Iterator[Array]:
    """Ever larger sets of at least `needed` samples. The last is the largest there is."""
    alive = cuts.candidates(needed)
    if len(alive) < needed:
        return
    grid = _Ranks(cuts.points[alive])
    weights = cuts.weights
    limits = cuts.limits
    reach = 1 / np.maximum(weights, 1e-100)
    # A node is a range of ranks for each side.
    stack = [(np.zeros((1, len(grid.sides)), int), np.full((1, len(grid.sides)), len(alive) - 1))]
    while stack:
        clock.remaining()
        low, high = stack.pop()
        low = np.maximum(low, needed - 1)
        possible = (low <= high).all(1)
        low = low[possible]
        high = high[possible]
        inner = grid.values(low)
        room = limits - inner @ weights.T
        furthest = inner + (room[:, :, None] * reach).min(1, initial=np.inf)
        high = np.minimum(high, grid.ranks(furthest))
        possible = (room >= 0).all(1) & (grid.count(high) >= needed)
        if not possible.any():
            continue
        low, high, inner, room = (each[possible] for each in (low, high, inner, room))
        span = grid.values(high) - inner
        excess = span @ weights.T / np.maximum(room, 1e-100)
        overshoot = excess.max(1, initial=1.0)
        closed = overshoot <= 1
        trial = np.where(closed[:, None], high, grid.ranks(inner + span / overshoot[:, None]))
        counts = grid.count(trial) * cuts.fits(grid.values(trial))
        if counts.max() >= needed:
            needed = int(counts.max()) + 1
            yield cuts.inside(grid.values(trial[counts.argmax()]))
        if closed.all():
            continue
        low, high, inner, span, excess = (
            each[~closed] for each in (low, high, inner, span, excess)
        )
        nodes = np.arange(len(low))
        side = (span * weights[excess.argmax(1)]).argmax(1)
        middle = grid.ranks(inner + span / 2)[nodes, side].clip(None, high[nodes, side] - 1)
        lower_half = high.copy()
        upper_half = low.copy()
        lower_half[nodes, side] = middle
        upper_half[nodes, side] = middle + 1
        halves = [(low, lower_half), (upper_half, high)]
        if len(low) < _BATCH:
            halves = [(np.vstack([low, upper_half]), np.vstack([lower_half, high]))]
        stack += halves
