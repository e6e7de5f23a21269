"""Security rows: weighted sums of the balance and branch limits that secure limits obey.

With weights λ on the islands' balance and μ ≥ 0 on the branch rows, let π be the weighted sum
of their coefficients. The limits are secure exactly when, for all λ and μ, the units' least
π·p within their windows plus the farms' greatest π·w within the box is at most the weighted
sum of the right sides (Farkas' lemma). π depends on the grid alone, so rows outlive a period.
"""

import numpy as np

from dne_pypsa.limits.security.flow_limits import FlowLimits
from dne_pypsa.limits.solver import NEGLIGIBLE, TOLERANCE
from dne_pypsa.model import Array, Box


def lists_all_rows(flow_limits: FlowLimits) -> bool:
    """With one infeed there is one response, so each flow limit makes just one security row.
    With outages, or on a large grid, they would be too many to list."""
    period = flow_limits.period
    return (
        period.redispatch.has_one_infeed
        and flow_limits.is_dense
        and not len(period.ratings.outages)
    )


class SecurityRows:
    """The rows found so far. The first are reserve down and reserve up in each island."""

    def __init__(self, flow_limits: FlowLimits) -> None:
        self.flow_limits = flow_limits
        balance = flow_limits.period.wiring.balance
        self._columns = flow_limits.period.columns
        # The branch weights of all rows, as (security row, branch row, weight).
        self._owners = np.empty(0, int)
        self._rows = np.empty(0, int)
        self._weights = np.empty(0)
        islands = np.eye(len(balance))[self._columns.of_farms(balance).any(1)]
        self.island_weights = np.concatenate([islands, -islands])
        self.normals = self.island_weights @ balance
        self.complete = lists_all_rows(flow_limits)
        if self.complete:
            self._add_infeed_rows()
        else:
            self.move_to(flow_limits)

    def _add_infeed_rows(self) -> None:
        """Every row that some outputs of the farms and the steady units can break."""
        period = self.flow_limits.period
        balance = self.flow_limits.period.wiring.balance
        # Islands by columns: the move of an infeed that takes a MW out.
        moves = np.zeros(balance.shape)
        for unit in period.columns.units[period.redispatch.infeeds]:
            island = period.wiring.home[:, unit].argmax()
            moves[island, unit] = -1 / balance[island, unit]
        any_output = period.columns.join_ranges(period.units.range, period.farms.range)
        rows, weights = self.flow_limits.at_risk(any_output, moves)
        self.add(weights, rows)

    def add(self, island_weights: Array, rows: Array, weights: Array | None = None) -> Array:
        """Add one for each row of the weights, and give their numbers. Without `weights`,
        each has one of the branch `rows`."""
        normals = self.flow_limits.coefficients(rows)
        if weights is None:
            owners = np.arange(len(rows))
            used = rows
            shares = np.ones(len(rows))
        else:
            owners, at = np.nonzero(weights)
            normals = weights @ normals
            used = rows[at]
            shares = weights[owners, at]
        normals = island_weights @ self.flow_limits.period.wiring.balance + normals
        normals[abs(normals) < NEGLIGIBLE] = 0
        first = len(self.normals)
        self._owners = np.concatenate([self._owners, first + owners])
        self._rows = np.concatenate([self._rows, used])
        self._weights = np.concatenate([self._weights, shares])
        self.island_weights = np.concatenate([self.island_weights, island_weights])
        self.normals = np.concatenate([self.normals, normals])
        self.move_to(self.flow_limits)
        return np.arange(first, len(self.limits))

    def move_to(self, flow_limits: FlowLimits) -> None:
        """Take the right sides of another period with the same columns."""
        self.flow_limits = flow_limits
        terms = self._weights * self.flow_limits.limits(self._rows)
        self.limits = self.island_weights @ self.flow_limits.period.island_demand
        self.limits += np.bincount(self._owners, terms, len(self.limits))

    def on_limits(self, box: Box, rows: Array | slice = slice(None)) -> Array:
        """The weights on the limits. With groups they are exact at `box`, and safe elsewhere."""
        groups = self.flow_limits.period.farms.groups
        farms = self._columns.of_farms(self.normals[rows])
        return groups.worst(box, farms)[1] if len(groups) else farms

    def on_sides(self, windows: Box, box: Box) -> tuple[Array, Array]:
        """With the windows fixed, all rows as `coefficients @ box.sides <= room`."""
        farms = self.on_limits(box)
        return np.maximum(np.concatenate([farms, -farms], 1), 0.0), self._room(windows)

    def _room(self, windows: Box) -> Array:
        units = self._columns.of_units(self.normals)
        return self.limits - np.vecdot(units, np.where(units > 0, windows.lower, windows.upper))

    def violated(self, windows: Box, box: Box) -> Array:
        farms = self.on_limits(box)
        most = np.vecdot(farms, np.where(farms > 0, box.upper, box.lower))
        return np.flatnonzero(most > self._room(windows) + TOLERANCE)

    def branch_weights(self, row: int) -> dict[int, float]:
        is_in_row = self._owners == row
        return dict(
            zip(self._rows[is_in_row].tolist(), self._weights[is_in_row].tolist(), strict=True)
        )

    def add_single_branches(self, rows: Array, windows: Box, box: Box) -> Array:
        """Add the violated rows that weigh just one of the branch `rows`. Needs no solver.

        The violation is piecewise linear in λ, so a sort and running sums find its maximum.
        """
        period = self.flow_limits.period
        coefficients = self.flow_limits.coefficients(rows)
        centre = period.columns.join(windows.centre, box.centre)
        radius = period.columns.join(-windows.radius, box.radius)
        surplus = period.wiring.balance @ centre - period.island_demand
        violation = coefficients @ centre - self.flow_limits.limits(rows)
        island_weights = np.zeros((len(rows), len(surplus)))
        each = np.arange(len(rows))
        for island, balance in enumerate(period.wiring.balance):
            moving = np.flatnonzero((balance != 0) & (radius != 0))
            if not (len(moving) and coefficients[:, moving].any()):
                continue
            bends = -coefficients[:, moving] / balance[moving]
            order = bends.argsort(1)
            bends = np.take_along_axis(bends, order, 1)
            size = (abs(balance) * radius)[moving][order]
            below = size.cumsum(1)
            moment = (size * bends).cumsum(1)
            gain = bends * (2 * below - below[:, -1:] + surplus[island])
            gain += moment[:, -1:] - 2 * moment
            island_weights[:, island] = bends[each, gain.argmax(1)]
        violation += island_weights @ surplus
        violation += abs(coefficients + island_weights @ period.wiring.balance) @ radius
        broken = violation > 2 * TOLERANCE
        if not broken.any():
            return np.empty(0, int)
        return self.add(island_weights[broken], rows[broken])
