"""Disjoint sets of farms whose totals have a range too.

Limits then have an entry for each farm and, after those, one for each group. The outputs that
they admit are those in the farms' box whose totals lie in the groups' ranges.
"""

from dataclasses import dataclass

import numpy as np

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array


@dataclass(frozen=True, eq=False)
class Groups:
    names: tuple[str, ...]
    members: Array  # groups by farms, True for a member
    least: Array  # by farm, the output towards which a pro rata cut takes it

    def __len__(self) -> int:
        return len(self.names)

    def dissolved(self) -> "Groups":
        return Groups((), self.members[:0], self.least)

    def with_totals(self, outputs: Array) -> Array:
        """The farms' outputs (one set, or one per row), then the groups'."""
        return np.concatenate([outputs, outputs @ self.members.T], -1) if self.names else outputs

    def split(self, box: Box) -> tuple[Box, Box]:
        """The farms' ranges and the groups'."""
        farms = self.members.shape[1]
        return Box(box.lower[:farms], box.upper[:farms]), Box(box.lower[farms:], box.upper[farms:])

    def tightened(self, limits: Box) -> Box:
        """The same outputs, with no group's range beyond the sum of its farms'."""
        farms, totals = self.split(limits)
        sums = Box(self.members @ farms.lower, self.members @ farms.upper)
        return Box.concatenate(farms, totals.trimmed(sums))

    def pooled(self, limits: Box, alike: Array) -> Box:
        """Farms that inject alike and share a group, with their ranges added to the first's."""
        if not self.names:
            return limits.pooled(alike)
        keys = alike * (len(self) + 1) + np.arange(1, len(self) + 1) @ self.members
        _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
        farms, totals = self.split(limits)
        return Box.concatenate(farms.pooled(first[kinds]), totals)

    def capped(self, box: Box, available: Array) -> Array:
        """What the upper limits let through, of one output or of each row. A group is cut pro
        rata, down to the lower limits."""
        if not self.names:
            return np.minimum(available, box.upper)
        farms, totals = self.split(box)
        output = np.minimum(available, farms.upper)
        for members, most in zip(self.members, totals.upper, strict=True):
            least = self.least[members]
            for row in np.atleast_2d(output):
                given = row[members]
                if given.sum() > most:
                    floor = np.minimum(given, farms.lower[members])
                    row[members] = least + _cut(given - least, floor - least, most - least.sum())
        return output

    def admitted(self, box: Box, samples: Array) -> Array:
        """Each row of `samples` capped, then raised until the limits admit it."""
        farms, totals = self.split(box)
        outputs = samples.clip(farms.lower, farms.upper)
        if self.names:
            outputs = self.capped(box, outputs)
            room = farms.upper - outputs
            lack = (totals.lower - outputs @ self.members.T).clip(0)
            outputs += room * ((lack / np.maximum(room @ self.members.T, 1e-12)) @ self.members)
        return outputs

    def worst(self, box: Box, weights: Array) -> tuple[Array, Array]:
        """For each row of weights by farm: the admitted output with the greatest weighted sum,
        and the weights on all entries of the limits that give the same sum over a plain box.

        Each group is a continuous knapsack. If γ is the weight of the farm at which its total
        meets its range, the farms keep their weights less γ, and the total gets γ.
        """
        if len(box.lower) == self.members.shape[1]:
            return np.where(weights > 0, box.upper, box.lower), weights
        farms, totals = self.split(box)
        points = np.where(weights > 0, farms.upper, farms.lower)
        margins = np.zeros((len(weights), len(self)))
        rows = np.arange(len(weights))[:, None]
        for group, members in enumerate(self.members):
            order = np.flatnonzero(members)[np.argsort(-weights[:, members], axis=1, kind="stable")]
            free = points[:, members].sum(1)
            total = free.clip(totals.lower[group], totals.upper[group])
            widths = 2 * farms.radius[order]
            needed = total - farms.lower[members].sum()
            filled = widths.cumsum(1)
            points[rows, order] = farms.upper[order] - (filled - needed[:, None]).clip(0, widths)
            last = (filled < needed[:, None] - 1e-9).sum(1).clip(None, order.shape[1] - 1)
            margin = weights[rows[:, 0], order[rows[:, 0], last]]
            margins[:, group] = np.where(free > total, margin.clip(0), margin.clip(None, 0))
            margins[abs(free - total) < 1e-9, group] = 0
        return points, np.hstack([weights - margins @ self.members, margins])


def _cut(output: Array, floor: Array, total: float) -> Array:
    """The same share of each output, but no less than its floor, such that they sum to `total`."""
    shares = np.divide(floor, output, out=np.zeros(len(output)), where=output > 0)
    order = shares.argsort()
    # At each farm's own share: those before it give that share, and the others their floor.
    sums = shares[order] * output[order].cumsum() + floor.sum() - floor[order].cumsum()
    share = np.interp(total, np.r_[sums, output.sum()], np.r_[shares[order], 1])
    return np.maximum(share * output, floor)
