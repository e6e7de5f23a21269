"""For boxes that hold few samples: branch on the samples themselves, with no relaxation."""

from collections.abc import Iterator

import numpy as np

from dne_pypsa.limits.fast.counting.cuts import Cuts
from dne_pypsa.limits.solver import Clock
from dne_pypsa.model import Array


def search_subsets(cuts: Cuts, needed: int, clock: Clock) -> Iterator[Array]:
    """Ever larger sets of at least `needed` samples. The last is the largest there is."""
    points = cuts.points
    # A node is the samples still allowed, and the sides that those taken in call for.
    stack = [(np.arange(len(points)), points.min(0))]
    while stack:
        clock.remaining()
        alive, floor = stack.pop()
        alive = cuts.candidates(needed, alive, floor, pairs=True)
        if len(alive) < needed:
            continue
        sides = points[alive].max(0)
        if cuts.fits(sides):
            covered = cuts.inside(sides)
            needed = int(covered.sum()) + 1
            yield covered
            continue
        # Taking in the sample that uses most of a cut rules out the most others.
        spare = cuts.limits - np.maximum(points[alive], floor) @ cuts.weights.T
        outside = (points[alive] > floor).any(1)
        chosen = np.where(outside, spare.min(1), np.inf).argmin()
        stack.append((np.delete(alive, chosen), floor))
        stack.append((alive, np.maximum(floor, points[alive[chosen]])))
