"""The largest set of samples that a secure box can hold."""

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
_FEW_MISSED = 30
_ROUNDS_PER_MISS = 15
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
        polished = False
        while self.count < self.most:
            if self.samples.shape[1] <= _FEW_FARMS:
                better = search_sides(self.budget, self.count + 1, self.clock)
                self._bound(0 if better is None else int(better.sum()))
            elif not polished and len(self.samples) - self.count > _FEW_MISSED:
                polished = True
                self._polish()
                continue
            else:
                better = self._strong()
            if better is None:
                return
            if not self._offer(better):
                self._peel(better)

    def _strong(self) -> Array | None:
        strong = Strong(self._necessary, self.count + 1, self.clock, self.options)
        self._bound(strong.bound)
        if self.count == self.most or len(self.budget.limits) > len(self._necessary.limits):
            return None
        with self.clock.share(_SEARCH_SHARE):
            few = len(self.samples) - self.count <= _FEW_MISSED
            better = strong.branch() if few else None
            if better is None and strong.bound > self.count:
                better = strong.solve()
        self._bound(strong.bound)
        return better

    def _polish(self) -> None:
        """With many missed the relaxation is weak, and local search gets further than branching."""
        self._bound(len(self._necessary.candidates(self.count + 1)))
        rounds = min(3000, _ROUNDS_PER_MISS * min(self.count, len(self.samples) - self.count))
        for _ in range(3):
            if not 0 < self.count < self.most:
                return
            with self.clock.share(0.5):
                better = improve(
                    self.budget, peel(self.budget, self.clock, self.held), rounds, self.clock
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
