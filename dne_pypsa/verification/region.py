"""The renewable outputs that some limits admit, worked out with none of the search's code."""

from dataclasses import dataclass

import numpy as np

from dne_pypsa.model import Array, Box


@dataclass(frozen=True, eq=False)
class Region:
    """A box, cut by ranges for groups' totals. A *position* runs from -1 to 1 over a range."""

    farms: Box
    members: Array  # groups by farms
    totals: Box

    @classmethod
    def box(cls, farms: Box) -> "Region":
        none = np.empty(0)
        return cls(farms, np.empty((0, len(farms.lower)), bool), Box(none, none))

    @classmethod
    def of(cls, limits: Box, members: Array) -> "Region":
        """Without the groups whose ranges admit all that their farms' do."""
        (lower, least), (upper, most) = (
            np.split(side, [members.shape[1]]) for side in (limits.lower, limits.upper)
        )
        sums = members @ lower, members @ upper
        cuts = (least > sums[0]) | (most < sums[1])
        return cls(
            Box(lower, upper),
            members[cuts],
            Box(*(each.clip(*sums)[cuts] for each in (least, most))),
        )

    def pooled(self, owners: Array) -> "Region":
        """Each farm's range added to its owner's, which must be in the same group."""
        ends = (
            np.bincount(owners, end, len(owners)) for end in (self.farms.lower, self.farms.upper)
        )
        return Region(Box(*ends), self.members, self.totals)

    def outputs(self, weights: Array) -> Array:
        """For each row of weights per MW: the admitted output with the greatest weighted sum."""
        farms = self.farms
        points = np.where(weights > 0, farms.upper, farms.lower)
        for is_member, least, most in zip(
            self.members, self.totals.lower, self.totals.upper, strict=True
        ):
            # The total is as near to that of the best corner as it may be. From the lower limits,
            # it is handed to the farms in order of their weight.
            spare = points[:, is_member].sum(1).clip(least, most) - farms.lower[is_member].sum()
            order = np.flatnonzero(is_member)[np.argsort(-weights[:, is_member], axis=1)]
            widths = (farms.upper - farms.lower)[order]
            taken = (spare[:, None] - widths.cumsum(1) + widths).clip(0, widths)
            np.put_along_axis(points, order, farms.lower[order] + taken, 1)
        return points

    def worst(self, swings: Array) -> Array:
        """For each row of MW per position: the positions with the greatest sum."""
        if not len(self.members):
            return np.where(swings > 0, 1.0, -1.0)
        radius = np.maximum(self.farms.radius, 1e-12)
        points = self.outputs(swings / radius)
        return np.where(self.farms.radius > 1e-12, (points - self.farms.centre) / radius, 0.0)

    def reach(self, swings: Array) -> Array:
        return (swings * self.worst(swings)).sum(1) if len(self.members) else abs(swings).sum(1)
