"""The largest set of samples that a secure box can hold."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dne_pypsa.counting.budget import Budget
from dne_pypsa.counting.heuristics import improve, peel
from dne_pypsa.counting.sides import search_sides
from dne_pypsa.counting.strong import Strong
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box, Plan
from dne_pypsa.search.clock import Clock, Stopped
from dne_pypsa.search.master import Cut

_FEW_FARMS = 3
_HARD_BELOW = 0.65  # of the samples held
_POLISH_ROUNDS = 1000
_SEARCH_SHARE = 0.85  # of the stage; the rest is for proving what the search found


class SampleSearch:
    """Proposes sets under the cuts known so far; `reach` secures each or adds a cut.

    `plan` is always proven secure and `most` always bounds what any box holds, so the
    search may be stopped at any point.
    """

    def __init__(
        self,
        samples: Array,
        reach: Callable[[Box], Plan | Cut],
        clock: Clock,
        options: Mapping[str, Any],
    ) -> None:
        self.samples, self.reach, self.clock, self.options = samples, reach, clock, options
        self.budget = Budget(samples)
        self._necessary = Budget(samples)  # without cuts that only come from a policy
        self.plan: Plan | None = None
        self.held = np.zeros(len(samples), bool)
        self.most = len(samples)

    @property
    def count(self) -> int:
        return int(self.held.sum())

    def run(self) -> None:
        if self._offer(~self.held):
            return
        self._peel()
        few_farms = self.samples.shape[1] <= _FEW_FARMS
        if not few_farms and 0 < self.count < _HARD_BELOW * len(self.samples):
            self._polish()
        while self.count < self.most:
            better = self._exact_by_sides() if few_farms else self._exact_by_relaxation()
            if better is None:
                return
            if not self._offer(better):
                self._peel(better)

    def _exact_by_sides(self) -> Array | None:
        self._bound(len(self.budget.candidates(self.count + 1)))
        better = search_sides(self.budget, self.count + 1, self.clock)
        self._bound(0 if better is None else int(better.sum()))
        return better

    def _exact_by_relaxation(self) -> Array | None:
        # Under a policy's cuts no optimum can be proven, so only the bound is of use.
        restricted = len(self.budget.limits) > len(self._necessary.limits)
        strong = Strong(self._necessary, self.count + 1, self.clock, self.options)
        try:
            with self.clock.share(_SEARCH_SHARE):
                strong.search(1 if restricted else math.inf)
        except Stopped as reason:
            self.clock.note(f"stopped: {reason}")
            self._bound(strong.bound)
            if strong.best is not None and not restricted:
                self._offer(strong.best)
            return None
        self._bound(strong.bound)
        return None if restricted else strong.best

    def _polish(self) -> None:
        """With many missed the relaxation is weak, and local search gets further than branching."""
        for _ in range(3):
            start = peel(self.budget, self.clock, self.held)
            with self.clock.share(_SEARCH_SHARE):
                better = (
                    improve(self.budget, start, _POLISH_ROUNDS, self.clock)
                    if start.any()
                    else start
                )
            if better.sum() <= self.count or self._offer(better):
                return
            self._peel(better)

    def _peel(self, start: Array | None = None) -> None:
        while (held := peel(self.budget, self.clock, start)).sum() > self.count:
            if self._offer(held):
                return

    def _offer(self, held: Array) -> bool:
        box = Box.around(self.samples[held])
        if not self.budget.fits(box.sides):
            raise Stopped("a box was proposed again after a cut ruled it out")
        answer = self.reach(box)
        if isinstance(answer, Cut):
            self.budget.add(answer)
            if answer.necessary:
                self._necessary.add(answer)
            return False
        self.plan, self.held = answer, self.budget.inside(box.sides)
        self.clock.note(f"a secure box misses {len(held) - self.count} samples")
        return True

    def _bound(self, most: int) -> None:
        if max(most, self.count) < self.most:
            self.most = max(most, self.count)
            self.clock.note(f"every box misses at least {len(self.samples) - self.most} samples")
