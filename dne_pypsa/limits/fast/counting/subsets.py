"""For boxes that hold few samples: branch on the samples themselves, with no relaxation."""

from collections.abc import Iterator

import numpy as np

from dne_pypsa.limits.fast.counting.budget import Budget
from dne_pypsa.limits.solver.clock import Clock
from dne_pypsa.model.grid import Array


def search_subsets(budget: Budget, needed: int, clock: Clock) -> Iterator[Array]:
    """Ever larger sets of at least `needed` samples. The last is the largest there is."""
    points = budget.points
    # A node is the samples still allowed, and the sides that those taken in call for.
    stack = [(np.arange(len(points)), points.min(0))]
    while stack:
        clock.remaining()
        alive, floor = stack.pop()
        alive = budget.candidates(needed, alive, floor, pairs=True)
        if len(alive) < needed:
            continue
        if budget.fits(sides := points[alive].max(0)):
            held = budget.inside(sides)
            needed = int(held.sum()) + 1
            yield held
            continue
        # Taking in the sample that uses most of a cut rules out the most others.
        spare = budget.limits - np.maximum(points[alive], floor) @ budget.weights.T
        outside = (points[alive] > floor).any(1)
        chosen = np.where(outside, spare.min(1), np.inf).argmin()
        stack.append((np.delete(alive, chosen), floor))
        stack.append((alive, np.maximum(floor, points[alive[chosen]])))
