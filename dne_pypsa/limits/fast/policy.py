"""A master that is secure by construction, for boxes too large to prove afterwards.

The units slide along a line from one dispatch, for all farms at their lower limits, to another,
for all at their upper limits, as their island's total renewable output rises. Flows are then
linear over the box, and each branch's worst corner is known without a search. The constraints
are linear once either the farms' or the units' shares of each island's range are fixed.
"""

import numpy as np

from dne_pypsa.limits.fast.master import Master, Workspace
from dne_pypsa.limits.security.proof import Verdict
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box


class PolicyMaster(Master):
    """Fixes the farms' shares to those of the box `shape`, or the units' to `unit_shares`."""

    def __init__(
        self,
        work: Workspace,
        branch_rows: Array,
        shape: Box | None = None,
        unit_shares: Array | None = None,
    ) -> None:
        super().__init__(work, branch_rows)
        period, program = self.period, self.program
        on_units, self._farm_islands = np.split(period.balance, [len(self.base)], axis=1)
        self._steady = np.setdiff1d(np.arange(len(self.base)), period.movable)
        self._unit_islands = self.prover.corners.local[:, period.movable] != 0
        self._unit_shares = unit_shares
        self._seen: set[tuple[int, bytes]] = set()
        self._policy_rows = np.empty(0, int)
        upper, negated_lower = self.sides.reshape(2, -1)
        for moved, farms, sign in (self.floor, upper, 1), (self.ceiling, negated_lower, -1):
            outputs = self.base.copy()
            outputs[period.movable] = moved
            balance = np.hstack([on_units, sign * self._farm_islands])
            program.add_rows(np.r_[outputs, farms], balance, *[period.island_demand] * 2)
        ranges = program.add_columns(np.zeros(len(period.balance)), np.inf)
        if shape is not None:
            totals = self._farm_islands.T @ (self._farm_islands @ shape.radius)
            self._farm_shares = shape.radius / np.maximum(totals, 1e-12)
            pairs, islands, shares = (upper, negated_lower), self._farm_islands, self._farm_shares
            self._tie(pairs, 1.0, ranges[islands.argmax(0)], shares)
            # Links between islands belong to no island's line, so they hold still.
            links = ~self._unit_islands.any(0)
            program.add_rows(np.c_[self.ceiling, self.floor][links], [1.0, -1.0], 0.0, 0.0)
        elif unit_shares is not None:
            pairs = self.ceiling, self.floor
            self._tie(pairs, -1.0, ranges[self._unit_islands.argmax(0)], unit_shares)

    def _tie(self, pairs: tuple[Array, Array], sign: float, totals: Array, shares: Array) -> None:
        ones = np.ones(len(shares))
        self.program.add_rows(np.c_[*pairs, totals], np.c_[ones, sign * ones, -shares], 0.0, 0.0)

    def unit_shares(self) -> Array:
        """The MW that each movable unit gives up per MW of its island's renewable output."""
        if self._unit_shares is not None:
            return self._unit_shares
        values = self.program.values
        totals = self._unit_islands.T @ (self._farm_islands @ (2 * self._box().radius))
        slide = values[self.ceiling] - values[self.floor]
        return np.divide(slide, totals, out=np.zeros(len(slide)), where=totals > 1e-9)

    def restricts(self) -> bool:
        """Whether the policy may have cost anything in the last solution."""
        crossing = not self._unit_islands.any(0).all()
        return crossing or bool((abs(self.program.duals()[self._policy_rows]) > 1e-9).any())

    def _add_security(self, box: Box | None) -> bool:
        period, branches, values = self.period, self.prover.branches, self.program.values
        box = self._box()  # the policy is tied to the program's own box, which holds any target
        slide = values[self.ceiling] - values[self.floor]
        moves = np.zeros((period.injection.shape[1], len(period.balance)))
        # Each farm's part in the slide, and its size: a share of the whole, or its range in MW.
        if self._unit_shares is None:
            moves[period.movable], parts = (self._unit_islands * slide).T, self._farm_shares
        else:
            moves[period.movable], parts = (
                (self._unit_islands * self._unit_shares).T,
                2 * box.radius,
            )
        centre = np.r_[values[self.base], box.centre]
        centre[period.movable] = values[self.ceiling]
        centre -= moves @ (self._farm_islands @ parts) / 2
        relief = branches.response(moves) @ self._farm_islands
        swing = branches.farm_factors * box.radius - relief * parts / 2
        rows, excess = branches.overloads(branches.flows(centre), swing)
        if not len(rows):
            self.verdict = Verdict.SECURE
            return False
        rows = branches.worst(rows, excess, most=100)
        high = branches.signed(rows, swing) > 0
        keys = {(row, corner.tobytes()) for row, corner in zip(rows.tolist(), high, strict=True)}
        if not self._seen.isdisjoint(keys):
            self.program.restart("a corner is still overloaded after it was added")
            return True
        self._seen |= keys
        units, farms = np.split(branches.coefficients(rows), [len(self.base)], axis=1)
        moving = units[:, period.movable]
        on_upper, on_lower = farms * high, farms * ~high
        if self._unit_shares is None:
            slid = (high * self._farm_shares) @ self._farm_islands.T @ self._unit_islands
        else:
            slid, relieved = np.zeros(moving.shape), branches.signed(rows, relief) * high
            on_upper, on_lower = on_upper - relieved, on_lower + relieved
        added = self.program.add_rows(
            np.r_[self.base[self._steady], self.floor, self.ceiling, self.sides],
            np.hstack(
                [units[:, self._steady], moving * slid, moving * (1 - slid), on_upper, -on_lower]
            ),
            upper=branches.limits(rows),
        )
        self._policy_rows = np.r_[self._policy_rows, added]
        return True
