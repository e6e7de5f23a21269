"""Convex costs in a linear program, with a bound on the error of linearising them."""

from typing import Self

import numpy as np

from dne_pypsa.limits.solver.program import Program
from dne_pypsa.model import Array, Box, Costs

# Where a quadratic's chords meet, in steps from the last solution.
_OFFSETS = np.array([-6.0, -2.0, -0.5, 0.5, 2.0, 6.0])
_MOST_ROUNDS = 100  # the chords shrink fourfold in a round, so this only ends an endless loop
_FEW_COLUMNS = 100  # these are cheap to refine until the outputs, too, are exact


class _Segments:
    """Splits each column into pieces that the solver fills in order of their cost."""

    def __init__(self, program: Program, columns: Array, count: int, span: Box) -> None:
        self.program = program
        self.span = span
        self.pieces = program.add_columns(np.zeros((len(columns), count)), 0.0)
        self.rows = program.add_rows(
            np.c_[columns, self.pieces], np.r_[-1.0, np.ones(count)], -span.lower, -span.lower
        )

    def place(self, inner_edges: Array) -> Array:
        """Cover the span with pieces that meet at `inner_edges`; gives all their edges."""
        lower = self.span.lower[:, None]
        upper = self.span.upper[:, None]
        edges = np.hstack([lower, np.clip(inner_edges, lower, upper), upper])
        self.program.set_bounds(self.pieces, 0.0, np.diff(edges))
        return edges


def _gaps(output: Array, price: Array, curvature: Array, span: Box) -> Array:
    best = np.clip(price / (2 * curvature), span.lower, span.upper)
    return (curvature * (output + best) - price) * (output - best)


class ConvexCost:
    """Charges `columns`, each `weight` times the cost of its `owner`, within its `span`."""

    def __init__(
        self,
        program: Program,
        costs: Costs,
        columns: Array,
        owner: Array,
        weight: Array,
        span: Box,
        gap: float | None = None,
    ) -> None:
        """`gap` is the share of the objective to which quadratics are refined."""
        self.program = program
        program.set_costs(columns, weight * costs.linear[owner])
        free = span.upper > span.lower
        kinked = free & costs.rises[owner].any(1)
        if kinked.any():
            within = Box(span.lower[kinked], span.upper[kinked])
            segments = _Segments(program, columns[kinked], costs.kinks.shape[1] + 1, within)
            segments.place(costs.kinks[owner[kinked]])
            slopes = weight[kinked, None] * costs.rises[owner[kinked]].cumsum(1)
            program.set_costs(segments.pieces[:, 1:], slopes)
        curved = free & (costs.quadratic[owner] > 0)
        self._columns = columns[curved]
        self._span = Box(span.lower[curved], span.upper[curved])
        one_sided = costs.curved_from[owner[curved]] > self._span.lower
        if one_sided.any():
            self._curve_positive_parts(one_sided)
        self._curvature = (weight * costs.quadratic[owner])[curved]
        self._relative_gap = gap or (1e-12 if len(self._columns) <= _FEW_COLUMNS else 1e-6)
        self._rounds = 0
        self.converged = True
        if curved.any():
            self._chords = _Segments(program, self._columns, len(_OFFSETS) + 1, self._span)
            self._place(self._span.centre, self._span.radius / 4)

    @classmethod
    def of(cls, program: Program, costs: Costs, columns: Array, span: Box) -> Self:
        """For the columns of one dispatch."""
        return cls(program, costs, columns, np.arange(len(columns)), np.ones(len(columns)), span)

    def _curve_positive_parts(self, chosen: Array) -> None:
        """The quadratic moves to a new column, which is at least 0 and at least the old one."""
        lower = np.where(chosen, 0.0, self._span.lower)
        upper = np.maximum(self._span.upper, lower)
        parts = self.program.add_columns(0.0, upper[chosen])
        self.program.add_sums([(parts, 1), (self._columns[chosen], -1)], lower=0.0)
        self._columns[chosen] = parts
        self._span = Box(lower, upper)

    def restart(self) -> None:
        """Draw long chords again, for a program whose bounds have changed."""
        if self._rounds:
            self._rounds = 0
            self._place(self._span.centre, self._span.radius / 4)

    def resume(self) -> None:
        """Keep the chords, for a program that has changed only a little."""
        self._rounds = 0

    def _place(self, centre: Array, step: Array) -> None:
        self._centre = centre
        self._step = step
        edges = self._chords.place(centre[:, None] + step[:, None] * _OFFSETS)
        slopes = self._curvature[:, None] * (edges[:, :-1] + edges[:, 1:])
        self.program.set_costs(self._chords.pieces, slopes)

    def refine(self) -> bool:
        """Draw the chords closer around the solution. False once that gains too little.

        At the program's marginal prices each quadratic has a best output. What the solution
        pays above that is a duality gap, which bounds its excess over the true optimum.
        """
        if not len(self._columns):
            return False
        output = self.program.values[self._columns]
        price = self.program.duals()[self._chords.rows]
        gap = _gaps(output, price, self._curvature, self._span).sum()
        self._rounds += 1
        size = max(1.0, abs(self.program.objective))
        self.converged = gap <= 1e-6 * size
        if gap <= self._relative_gap * size or self._rounds > _MOST_ROUNDS:
            return False
        # A column that ran to the last close chord has further to go, so its chords get longer.
        travelling = abs(output - self._centre) > 0.9 * _OFFSETS[-1] * self._step
        # Chords far shorter than the way still to go would pin a column, and all tied to it.
        shortest = 0.1 * np.sqrt(gap / self._curvature.sum())
        self._place(output, np.maximum(self._step * np.where(travelling, 2, 0.25), shortest))
        return True


def coarse(costs: list[ConvexCost]) -> list[ConvexCost]:
    """Of many costs in one program, those that `refine` has work on, found in one pass."""
    curved = [each for each in costs if len(each._columns)]
    if not curved:
        return []
    program = curved[0].program
    parts = (
        (each._columns, each._chords.rows, each._curvature, each._span.lower, each._span.upper)
        for each in curved
    )
    columns, rows, curvature, *span = map(np.concatenate, zip(*parts, strict=True))
    gaps = _gaps(program.values[columns], program.duals()[rows], curvature, Box(*span))
    starts = np.cumsum([0, *(len(each._columns) for each in curved[:-1])])
    shares = np.add.reduceat(gaps, starts) / max(1.0, abs(program.objective))
    return [each for each, share in zip(curved, shares, strict=True) if share > each._relative_gap]
