"""The verifier's own account of outages: which of them can overload which branch.

An outage acts like a transfer across the lost branch that carries all of its flow. The *spill* is
the part of that flow which another branch takes on.
"""

from functools import lru_cache

import numpy as np

from dne_pypsa.model import Array, Period
from dne_pypsa.verification.physics import Physics

# A spill is listed if, with the lost branch at its rating, it takes this much of the other's
# emergency rating. No verdict depends on the value: the unlisted spills have a bound.
_LISTED = 0.04
_AT_ONCE = 128  # outages
_REMEMBERED = 1000  # branches, each with a number for every outage
Pairs = tuple[Array, Array, Array]  # branches, outages by their position, and spills


class Outages:
    def __init__(self, physics: Physics, period: Period) -> None:
        self.physics = physics
        self.lost = period.ratings.outages
        grid = period.grid
        self.onto = lru_cache(_REMEMBERED)(self._onto)
        all_power = abs(period.demand).sum() + period.farms.range.width.sum()
        rated = period.ratings.normal[self.lost].clip(None, all_power)
        self._usual = np.maximum(rated, 1 + 0.1 * np.median(rated))
        enough = _LISTED * period.ratings.emergency + 1e-6
        self._detours = np.empty(len(rated))
        self._unlisted = np.zeros(len(enough))
        parts = []
        for first in range(0, len(rated), _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            lost = self.lost[some]
            flows = physics.across(self.lost[some])
            on_itself = lost, np.arange(len(lost))
            self._detours[some] = 1 - flows[on_itself]
            grid.check_outages(lost, self._detours[some])
            flows[on_itself] = 0
            flows *= self._usual[some] / self._detours[some]
            largest = np.maximum(flows.max(1), -flows.min(1))
            self._unlisted = np.maximum(self._unlisted, np.minimum(largest, enough))
            branches = np.flatnonzero(largest > enough)
            at, outages = np.nonzero(abs(flows[branches]) > enough[branches, None])
            spills = flows[branches[at], outages] / self._usual[some][outages]
            parts.append((branches[at], first + outages, spills))
        self._branches, self._outages, self._spills = map(np.concatenate, zip(*parts, strict=True))
        self._sizes = abs(self._spills)

    def _onto(self, branch: int) -> Array:
        """The spill of every outage."""
        physics = self.physics
        on_buses = physics.on_buses(np.arange(len(self._unlisted)) == branch)
        spills = (physics.grid.incidence @ on_buses)[self.lost] / self._detours
        return np.where(self.lost == branch, -1.0, spills)

    def listed(self, sizes: Array, spare: Array) -> Pairs:
        """Those that can take more than a branch's `spare` MW, if no flow exceeds its size."""
        can = self._sizes * sizes[self.lost][self._outages] > spare[self._branches]
        return self._branches[can], self._outages[can], self._spills[can]

    def in_doubt(self, sizes: Array, spare: Array) -> Array:
        """The branches for which an unlisted spill can do so."""
        return np.flatnonzero(self._unlisted * (sizes[self.lost] / self._usual).max() > spare)

    def all_of(self, branch: int) -> Pairs:
        return np.full(len(self.lost), branch), np.arange(len(self.lost)), self.onto(branch)
