"""The largest set of samples that a secure box can hold."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dne_pypsa.limits.fast.counting.cuts import Cuts
from dne_pypsa.limits.fast.counting.extended import ExtendedFormulation
from dne_pypsa.limits.fast.counting.heuristics import local_search, peel
from dne_pypsa.limits.fast.counting.sides import search_sides
from dne_pypsa.limits.fast.counting.subsets import search_subsets
from dne_pypsa.limits.fast.master import Cut
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.solver import Stuck
from dne_pypsa.model import Array, Box, Plan

# These choose between exact searches, so they change the time and not the count.
_FEW_FARMS = 3  # the search over sides has two dimensions for each
_MOST_RANKED = 10_000  # samples; it takes memory by their square
_FEW_COVERED = 12  # samples; with so few, trying subsets beats the weak relaxation
_HARD_BELOW = 0.65  # of the samples covered; above it, branching needs no better start
# On more farms than this, branching cannot close a gap of over 3 % of the samples within a time
# limit, and a box that holds only 3 % of them holds nothing that is to come.
_MANY_FARMS = 12
_HOPELESS = _NEXT_TO_NONE = 0.03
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
        runner: Runner,
        options: Mapping[str, Any],
    ) -> None:
        self.samples = samples
        self.reach = reach
        self.runner = runner
        self.options = options
        self.clock = runner.clock
        self.cuts = Cuts(samples)
        self._necessary = Cuts(samples)  # without cuts that only come from a policy
        self.plan: Plan | None = None
        self.covered = np.zeros(len(samples), bool)
        self.most = len(samples)
        # A box around a handful of samples of a large fleet holds nothing that is to come.
        many = np.count_nonzero(np.ptp(samples, axis=0)) > _MANY_FARMS
        self._too_few = int(_NEXT_TO_NONE * len(samples)) if many else -1

    @property
    def count(self) -> int:
        return int(self.covered.sum())

    def run(self) -> None:
        if self._offer(~self.covered):
            return
        self._peel()
        if self.count <= self._too_few:
            self.plan = None
            self.runner.note("next to no sample can be held, so the search ends")
            return
        few_farms = self.samples.shape[1] <= _FEW_FARMS and len(self.samples) <= _MOST_RANKED
        if not few_farms and 0 < self.count < _HARD_BELOW * len(self.samples):
            self._polish()
        while self.count < self.most:
            if not self._try(self._ever_better(few_farms)):
                return

    def _try(self, ever_larger: Iterator[Array]) -> bool:
        """Offer the last of the sets, also if time runs out. False if there is none to offer."""
        found = self.covered
        try:
            with self.clock.share(_SEARCH_SHARE):
                for each in ever_larger:
                    found = each
        finally:
            better = found.sum() > self.count
            refused = better and not self._offer(found)
        if refused:
            self._peel(found)
        return bool(better)

    def _ever_better(self, few_farms: bool) -> Iterator[Array]:
        """Larger and larger sets under the known cuts, up to the largest. Lowers `most`."""
        needed = self.count + 1
        covered = None
        if few_farms:
            self._bound(len(self.cuts.candidates(needed)))
            found = search_sides(self.cuts, needed, self.clock)
        else:
            extended = ExtendedFormulation(self._necessary, needed, self.clock, self.options)
            self._bound(extended.relax())
            if len(self.cuts.limits) > len(self._necessary.limits):
                return  # under a policy's cuts no optimum can be proven
            if self._too_few >= 0 and self.most - self.count > _HOPELESS * len(self.samples):
                self.runner.note("no proof of the best limits is in reach, so the search ends")
                return
            few_covered = self.count <= _FEW_COVERED
            found = (
                search_subsets(self.cuts, needed, self.clock) if few_covered else extended.search()
            )
        for covered in found if self.count < self.most else ():
            yield covered
        self._bound(0 if covered is None else int(covered.sum()))

    def _polish(self) -> None:
        """With many missed the relaxation is weak, and local search gets further than branching."""
        for _ in range(3):  # a new cut may spoil what it found
            known = len(self.cuts.limits)
            start = peel(self.cuts, self.clock, self.covered)
            if start.any():
                self._try(local_search(self.cuts, start, self.clock))
            if known == len(self.cuts.limits):
                return

    def _peel(self, start: Array | None = None) -> None:
        while True:
            covered = peel(self.cuts, self.clock, start)
            if covered.sum() <= max(self.count, self._too_few) or self._offer(covered):
                return

    def _offer(self, covered: Array) -> bool:
        box = Box.around(self.samples[covered])
        if not self.cuts.fits(box.sides):
            raise Stuck()
        answer = self.reach(box)
        if isinstance(answer, Cut):
            self.cuts.add(answer)
            if answer.necessary:
                self._necessary.add(answer)
            return False
        self.plan = answer
        self.covered = self.cuts.inside(box.sides)
        self.runner.note(f"secure limits miss {len(covered) - self.count} samples")
        return True

    def _bound(self, most: int) -> None:
        if max(most, self.count) < self.most:
            self.most = max(most, self.count)
            self.runner.note(
                f"all secure limits miss at least {len(self.samples) - self.most} samples"
            )
