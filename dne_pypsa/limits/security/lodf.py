"""Line outage distribution factors (LODF), and a screen for the few that overload a branch.

After outage k, branch l carries `flow[l] + share[l, k] * flow[k]`. One pass over all pairs keeps
the *strong* shares, which can matter to a branch that is not nearly full, and a bound on each
branch's other shares. Those are computed only while that bound could overload the branch.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import sparse

from dne_pypsa.model import Array, Period, ShiftFactors

# A share is strong if a full outage moves this part of the branch's rating. Screening is exact with
# any value; with this one, two pairs in a thousand are kept on a large grid.
_STRONG = 0.05
_BLOCK = 128  # outages that are solved at once; more would not fit the processor's cache
_MOST_KEPT = 1000  # branches whose every share is kept: 120 MB with 15,000 outages
# The 8-norm of what the outages move onto a branch is little more than the largest of them, and
# unlike the largest it is one sparse product.
_POWER = 8


class Lodf:
    """Case 0 is the intact grid, and case n has lost outage n - 1."""

    def __init__(self, factors: ShiftFactors, period: Period) -> None:
        """The ratings of `period` decide which shares are kept, and so only the speed."""
        self._factors = factors
        self._outages = period.ratings.outages
        self._across = factors.grid.incidence[period.ratings.outages]
        self._shares_of = lru_cache(_MOST_KEPT)(self._all_shares)
        # The flow that each lost branch is taken to carry. A tiny rating is easily outrun.
        whole = 1 + abs(period.demand).sum() + period.farms.range.width.sum()
        full = period.ratings.normal[period.ratings.outages].clip(1.0, whole)
        self._full = full.clip(np.quantile(full, 0.1))
        self._detours = np.empty(len(full))
        self._weak = np.zeros(len(period.ratings.normal))  # by branch, the most MW that they move
        self._strong = self._screen(_STRONG * period.ratings.emergency.clip(1e-6))
        self._powers = self._strong.power(_POWER)
        pairs = self._strong.tocoo()
        self._keys = np.r_[pairs.row.astype(int) * len(full) + pairs.col, np.iinfo(int).max]

    def _screen(self, least: Array) -> sparse.csr_array:
        """Branches by outages: the shares that can move `least` MW."""
        grid = self._factors.grid
        outages = self._outages
        found = []
        # Parallel branches are one corridor, and losing any of them moves flows in the same way.
        _, first, corridors = np.unique(grid.corridors[outages], True, True)
        signs = np.where(grid.start[outages] == grid.start[outages[first]][corridors], 1, -1)
        for start in range(0, len(first), _BLOCK):
            moved = self._factors.transfers(outages[first[start : start + _BLOCK]])
            in_block = np.flatnonzero((corridors >= start) & (corridors < start + _BLOCK))
            lost = outages[in_block]
            columns = corridors[in_block] - start
            self._detours[in_block] = detours = 1 - signs[in_block] * moved[lost, columns]
            grid.check_outages(lost, detours)
            scales = signs[in_block] / detours
            sizes = np.zeros(moved.shape[1])
            np.maximum.at(sizes, columns, abs(scales) * self._full[in_block])
            moved *= sizes
            most = np.maximum(moved.max(1), -moved.min(1))
            self._weak = np.maximum(self._weak, np.minimum(most, least))
            near = np.flatnonzero(most >= least)
            shares = moved[near][:, columns] * (scales / sizes[columns])
            kept = (abs(shares) * self._full[in_block] >= least[near, None]) & (
                near[:, None] != lost
            )
            branch, outage = np.nonzero(kept)
            found.append((shares[kept], near[branch], in_block[outage]))
        shares, *pairs = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((shares, pairs), shape=(len(least), len(outages)))

    def _all_shares(self, branch: int) -> Array:
        alone = sparse.csr_array(([1.0], ([0], [branch])), shape=(1, len(self._weak)))
        shares = self._across @ self._factors.rows(alone)[0] / self._detours
        shares[self._outages == branch] = -1
        return shares

    def share(self, cases: Array, flows: Array) -> Array:
        """Only a branch's own limit applies after an outage, so other flows come with case 0."""
        keys = flows * len(self._outages) + cases - 1
        shares = np.zeros(len(cases))
        at = self._keys.searchsorted(keys)
        strong = (self._keys[at] == keys) & (cases > 0)
        shares[strong] = self._strong.data[at[strong]]
        weak = np.flatnonzero(~strong & (cases > 0))
        for branch in np.unique(flows[weak]).tolist():
            of_branch = weak[flows[weak] == branch]
            shares[of_branch] = self._shares_of(branch)[cases[of_branch] - 1]
        return shares

    def suspects(self, flows: Array, reach: Array, ratings: Array) -> Iterator[Array]:
        """The rows after an outage that flows within `reach` of `flows` may break: first those
        with strong shares, and then, branch by branch, the others."""
        lost = self._outages
        real = len(self._weak)
        sizes = (abs(flows) + reach)[lost]
        room = (ratings - reach - abs(flows))[:real]

        def rows(branch: Array, outage: Array, shares: Array) -> Array:
            after = flows[branch] + shares * flows[lost[outage]]
            left = ratings[branch] - reach[branch] - abs(shares) * reach[lost[outage]]
            numbers = 2 * ((outage.astype(int) + 1) * len(flows) + branch)
            return np.concatenate([numbers[after > left], numbers[-after > left] + 1])

        near = np.flatnonzero((self._powers @ sizes**_POWER) ** (1 / _POWER) >= room)
        pairs = self._strong[near].tocoo()
        yield rows(near[pairs.row], pairs.col, pairs.data)
        for branch in np.flatnonzero(self._weak * (sizes / self._full).max() >= room).tolist():
            strong = self._strong.indices[slice(*self._strong.indptr[branch : branch + 2])]
            weak = np.delete(np.arange(len(lost)), strong)
            yield rows(np.array(branch), weak, self._shares_of(branch)[weak])
