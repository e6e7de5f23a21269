"""Good sets of samples, quickly and without proof. A set is a mask over the samples."""

from collections.abc import Iterator

import numpy as np

from dne_pypsa.limits.fast.counting.cuts import Cuts
from dne_pypsa.limits.solver import Clock
from dne_pypsa.model import Array

_MOVES = 1000  # of one local search; a count, not a time, keeps runs repeatable


def peel(cuts: Cuts, clock: Clock, start: Array | None = None) -> Array:
    """Drop the samples that free the most room until the rest fit, then take back what can be."""
    points = cuts.points
    covered = cuts.fits(points) if start is None else cuts.fits(points) & start
    order = np.flatnonzero(covered)[np.argsort(-points[covered].T, axis=1, kind="stable")]
    values = np.take_along_axis(points.T, order, 1)
    sides = np.arange(len(order))
    while count := order.shape[1]:
        clock.remaining()
        excess = np.maximum(cuts.weights @ values[:, 0] - cuts.limits, 0)
        if not excess.any():
            return _refill(cuts, values[:, 0])
        price = excess @ cuts.weights / excess.sum()
        # Looking past the outermost sample sees through ties, such as many samples at zero.
        freed = np.minimum((values[:, :1] - values[:, 1:]) * price[:, None], excess.max())
        rate = freed / np.arange(1, count)
        depth = rate.argmax(1)
        deepest = depth.max() + 1
        credit = (np.arange(deepest) <= depth[:, None]) * rate[sides, depth, None]
        credit[:, 0] *= 1.001  # of equals, the outermost goes first
        score = np.bincount(order[:, :deepest].ravel(), credit.ravel(), len(points))
        covered[np.where(covered, score, -1).argmax()] = False
        kept = covered[order]
        order = order[kept].reshape(len(sides), -1)
        values = values[kept].reshape(len(sides), -1)
    return covered


def _refill(cuts: Cuts, sides: Array, noise: Array | None = None) -> Array:
    """Grow the box, cheapest sample first, for as long as it fits."""
    outside = cuts.points[~cuts.inside(sides)]
    while True:
        growth = np.maximum(outside - sides, 0)
        room = cuts.limits - cuts.weights @ sides
        spent = growth @ cuts.weights.T
        possible = (spent <= room).all(1) & growth.any(1)
        if not possible.any():
            return cuts.inside(sides)
        outside = outside[possible]
        growth = growth[possible]
        price = (1 / np.maximum(room, 1e-9)) @ cuts.weights
        cheapest = (growth @ (price if noise is None else price * noise)).argmin()
        sides = np.maximum(sides, outside[cheapest])


def local_search(cuts: Cuts, covered: Array, clock: Clock) -> Iterator[Array]:
    """Ever larger sets: pull a few sides in and grow the box again, at shuffled prices.

    As in annealing, a slightly smaller set is sometimes kept. The numbers only set the pace.
    """
    random = np.random.default_rng(0)
    points = cuts.points
    limiting = np.flatnonzero(cuts.weights.any(0))
    best = current = covered
    for _ in range(_MOVES):
        clock.remaining()
        kept = points[current]
        pulled = random.choice(limiting, random.integers(1, 5))
        depth = random.integers(1, 3 + min(len(kept), len(points) - len(kept)) // 12, len(pulled))
        ranked = np.sort(kept[:, pulled], axis=0)
        edge = ranked[np.maximum(len(kept) - depth, 0), np.arange(len(pulled))]
        kept = kept[(kept[:, pulled] < edge).all(1)]
        if not len(kept):
            kept = random.choice(points[cuts.fits(points)], 1)
        noise = random.lognormal(0, 0.4, size=points.shape[1:])
        noise[pulled] *= 3
        trial = _refill(cuts, kept.max(0), noise)
        loss = current.sum() - trial.sum()
        if loss <= 0 or (trial.sum() >= best.sum() - 3 and random.random() < 0.2**loss):
            current = trial
        if trial.sum() > best.sum():
            best = trial
            yield best
