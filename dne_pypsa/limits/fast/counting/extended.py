"""Branch and bound on the strong extended formulation, (30)-(37), over the cuts alone.

It branches on how far a side moves in. That settles in tens of nodes what takes a general
solver, branching on single samples, hundreds.

Sort the samples along each side, outermost first. `missed` says that a sample is left out, and
`passed` that the side has moved in beyond a sample. The program is the least Σ missed with

    passed ≤ missed                                            a passed sample is missed
    passed(next) ≤ passed                                      a side moves in step by step
    weights @ (outermost - Σ step · passed) ≤ limit            each cut holds
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dne_pypsa.limits.fast.counting.cuts import Cuts
from dne_pypsa.limits.solver import Clock, Program
from dne_pypsa.model import Array

_WHOLE = 1e-6  # a value this close to a whole number is one, but for the solver's rounding
_PAIRS_BELOW = 0.75  # of the samples covered; above it, conflicts between pairs rule out nothing


class ExtendedFormulation:
    """Looks for the largest set of at least `needed` samples."""

    def __init__(self, cuts: Cuts, needed: int, clock: Clock, options: Mapping[str, Any]) -> None:
        self.cuts = cuts
        self.needed = needed
        self.clock = clock
        self._found: list[Array] = []
        self._alive = cuts.candidates(needed, pairs=needed < _PAIRS_BELOW * len(cuts.points))
        self._program = Program(clock, options)
        # A node is the bounds of all columns, and the most samples that its parent could hold.
        self._nodes: list[tuple[Array, Array, int]] = []
        if len(self._alive) >= needed:
            count = self._build()
            self._nodes.append((np.zeros(count), np.ones(count), len(self._alive)))

    def relax(self) -> int:
        """Solve the root, and give the most samples that any set can hold."""
        if self._nodes:
            self._nodes = self._visit(*self._nodes[0][:2])
        return max([self.needed - 1, *(most for _, _, most in self._nodes)])

    def search(self) -> Iterator[Array]:
        """Ever larger sets. The last is the largest there is."""
        while self._found or self._nodes:
            if self._found:
                yield self._found.pop()
                continue
            self.clock.remaining()
            lower, upper, most = self._nodes.pop()
            if most >= self.needed:
                self._nodes += self._visit(lower, upper)

    def _build(self) -> int:
        program = self._program
        cuts = self.cuts
        points = cuts.points[self._alive]
        spare = len(self._alive) - self.needed
        limiting = np.flatnonzero(cuts.weights.any(0))
        order = np.argsort(-points.T[limiting], axis=1, kind="stable")[:, : spare + 1]
        values = np.take_along_axis(points.T[limiting], order, 1)
        # Passing a sample gains nothing unless the side can pass all samples of that value.
        self._passable = passable = values[:, :-1] > values[:, -1:]
        self._missed = program.add_columns(np.zeros(len(points)), 1.0, 1.0)
        self._passed = passed = np.zeros(passable.shape, int)
        passed[passable] = program.add_columns(np.zeros(passable.sum()), 1.0)
        owners = self._missed[order[:, :-1][passable]]
        inner = passable[:, 1:]
        program.add_sums([(owners, 1), (passed[passable], -1)], 0.0)  # (32), (36)
        program.add_sums(
            [(passed[:, :-1][inner], 1), (passed[:, 1:][inner], -1)], 0.0
        )  # (31), (35)
        weights = cuts.weights[:, limiting]
        program.add_rows(  # (30) and (34), put into each cut
            passed[passable],
            (weights[:, :, None] * -np.diff(values))[:, passable],
            lower=weights @ values[:, 0] - cuts.limits,
        )
        return len(points) + int(passable.sum())

    def _visit(self, lower: Array, upper: Array) -> list[tuple[Array, Array, int]]:
        program = self._program
        if (lower > upper).any() or len(self._alive) - lower[self._missed].sum() < self.needed:
            return []
        program.set_bounds(np.arange(len(lower)), lower, upper)
        if not program.solve():
            return []
        values = program.values
        reach = len(self._alive) - program.objective + _WHOLE
        self._keep(self._alive[values[self._missed] < 1e-9])
        if reach < self.needed:
            return []
        # A column whose reduced cost exceeds the gap cannot leave its bound.
        reduced = program.reduced_costs()
        gap = reach - self.needed
        upper = np.where(reduced > gap, lower, upper)
        lower = np.where(-reduced > gap, upper, lower)
        column = self._branching_column(values, lower < upper)
        if column is None:
            return []
        chosen = np.arange(len(lower)) == column
        children = [(lower, upper * ~chosen, int(reach)), (lower + chosen, upper, int(reach))]
        return children if values[column] > 0.5 else children[::-1]

    def _keep(self, samples: Array) -> None:
        if len(samples) >= self.needed:
            sides = self.cuts.points[samples].max(0)
            if self.cuts.fits(sides):
                self._found = [self.cuts.inside(sides)]
                self.needed = int(self._found[0].sum()) + 1

    def _branching_column(self, values: Array, free: Array) -> int | None:
        """The middle of the longest stretch over which a side is undecided."""
        doubt = np.where(free, np.minimum(values, 1 - values).clip(0), 0)
        by_side = np.where(self._passable & (doubt[self._passed] > _WHOLE), doubt[self._passed], 0)
        if by_side.any():
            side = by_side.sum(1).argmax()
            running = by_side[side].cumsum()
            return int(self._passed[side, running.searchsorted(running[-1] / 2)])
        # Whole within the solver's tolerance, yet no fit: decide a covered sample exactly.
        open_samples = self._missed[free[self._missed]]
        return int(open_samples[doubt[open_samples].argmax()]) if len(open_samples) else None
