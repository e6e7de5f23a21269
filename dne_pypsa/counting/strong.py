"""The strong extended formulation, (30)-(37), over the cuts alone."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dne_pypsa.counting.budget import Budget
from dne_pypsa.model.grid import Array
from dne_pypsa.search.clock import Clock, Stopped
from dne_pypsa.search.program import Program

_OWN_NODES = 300  # past this, HiGHS's presolve and cuts repay the cost of starting them


class Strong:
    """Looks for a set of at least `needed` samples.

    `bound` is the most that such a set can hold, as far as is proven.
    """

    def __init__(
        self, budget: Budget, needed: int, clock: Clock, options: Mapping[str, Any]
    ) -> None:
        self.budget, self.needed = budget, needed
        self.alive = budget.candidates(needed)
        self.bound = len(self.alive)
        self.program = Program(clock, options)
        if self.bound >= needed:
            self._build()
            self._tighten(self.program.objective if self.program.solve() else math.inf)

    def _build(self) -> None:
        program, budget = self.program, self.budget
        points, spare = budget.points[self.alive], len(self.alive) - self.needed
        limiting = np.flatnonzero(budget.weights.any(0))
        order = np.argsort(-points.T[limiting], axis=1, kind="stable")[:, : spare + 1]
        values = np.take_along_axis(points.T[limiting], order, 1)
        steps = -np.diff(values)
        # A side can only pass a value if it passes all of that value's samples.
        passable = values[:, :-1] > values[:, -1:]
        self._outer, owner = np.unique(order[:, :-1][passable], return_inverse=True)
        self.missed = program.add_columns(np.zeros(len(self._outer)), 1.0, 1.0)
        passed = np.full(steps.shape, -1)
        passed[passable] = program.add_columns(np.zeros(passable.sum()), 1.0)
        program.add_columns([0.0], 0.0)  # HiGHS does not solve a program with no columns
        program.add_rows(np.c_[self.missed[owner], passed[passable]], [1.0, -1.0], 0.0)  # (32)
        chain = np.c_[passed[:, :-1][passable[:, 1:]], passed[:, 1:][passable[:, 1:]]]
        program.add_rows(chain, [1.0, -1.0], 0.0)  # (31)
        weights = budget.weights[:, limiting]
        program.add_rows(  # (30) and (34), put into each cut
            passed[passable],
            (weights[:, :, None] * steps)[:, passable],
            lower=weights @ values[:, 0] - budget.limits,
        )
        self._count = program.add_rows(self.missed, 1.0, upper=spare)

    def _tighten(self, least_missed: float) -> None:
        if least_missed == math.inf:
            self.bound = 0
        elif math.isfinite(least_missed):
            self.bound = min(self.bound, len(self.alive) - math.ceil(least_missed - 1e-6))

    def _held(self, threshold: float = 0.5) -> Array:
        held = np.zeros(len(self.budget.points), bool)
        held[self.alive] = True
        held[self.alive[self._outer[self.program.values[self.missed] > threshold]]] = False
        return held

    def hint(self) -> Array:
        """The samples that the relaxation holds at least in part."""
        return self._held(1 - 1e-6)

    def _fits(self, held: Array) -> bool:
        return bool(self.budget.fits(self.budget.points[held].max(0)))

    def branch(self) -> Array | None:
        """A short depth-first search, which settles most periods. Gives the best set it saw."""
        program, best = self.program, None
        most = len(self.alive) - self.needed
        nodes = [(np.zeros(len(self.missed)), np.ones(len(self.missed)))]
        for _ in range(_OWN_NODES):
            lower, upper = nodes.pop()
            program.set_bounds(self.missed, lower, upper)
            if program.solve() and program.objective <= most + 1e-6:
                missed = program.values[self.missed]
                held = self._held(1e-9)
                if len(self.alive) - held.sum() <= most and self._fits(held):
                    best, most = held, len(self.alive) - held.sum() - 1
                if program.objective <= most + 1e-6:
                    doubt = np.where(lower < upper, np.minimum(missed, 1 - missed), -1)
                    chosen = np.arange(len(missed)) == doubt.argmax() if len(missed) else False
                    if doubt.max(initial=-1) >= 0:
                        nodes += [(lower, upper * ~chosen), (lower + chosen, upper)]
            if not nodes:
                self.bound = len(self.alive) - most - 1
                break
        program.set_bounds(self.missed, 0.0, 1.0)
        return best

    def solve(self) -> Array | None:
        """HiGHS's branch and cut, for as long as the clock allows."""
        while True:
            found, least_missed = self.program.solve_integer(self.missed)
            self._tighten(least_missed)
            if not found:
                return None
            held = self._held()
            if self._fits(held):
                return held
            # It fits only within the solver's tolerance: one of its samples has to go.
            kept = self.missed[self.program.values[self.missed] <= 0.5]
            if not len(kept):
                raise Stopped("the sample count is lost in the solver's tolerance")
            self.program.add_rows(kept, 1.0, lower=1.0)
