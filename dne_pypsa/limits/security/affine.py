"""A proof for whole limits at once: each unit responds linearly to each farm.

Let v be the farms' positions in their ranges, from -1 to 1. A unit's move and a flow are then each
some c + k·v, and the greatest k·v over a box is Σ|k|. With groups it is, for the best γ by group,

    Σ |k - γ·radius| + Σ γ⁺·(upper - centre) + γ⁻·(centre - lower)

where the last sum runs over the groups' totals. Both are linear programs in k and γ.
"""

import numpy as np

from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.solver.clock import Stuck
from dne_pypsa.limits.solver.program import TOLERANCE, Program, Terms
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array

_BATCH = 10


class AffineProof:
    """Takes an empty `program`."""

    def __init__(self, branches: Branches, windows: Box, limits: Box, program: Program) -> None:
        self.branches, self.windows, self.limits, self.program = branches, windows, limits, program
        self.period = period = branches.period
        self.box, self.totals = period.groups.split(limits)
        self.members = period.groups.members[: len(self.totals.lower)]  # none for a plain box
        self.units, self.farms = (
            np.flatnonzero(windows.radius > 0),
            np.flatnonzero(self.box.radius > 0),
        )
        self.centre = np.r_[windows.centre, self.box.centre]
        # Line 0 is the move from the windows' centres; the others respond to one farm each.
        shape = 2, 1 + len(self.farms), len(self.units)
        self.rise, self.fall = program.add_columns(np.zeros(shape), np.inf)
        self.moves = np.hstack([self.rise, self.fall])
        self.overload = program.add_columns([0.0], np.inf, 1.0)
        self._add_windows()
        self._add_balance()

    def _add_windows(self) -> None:
        radius = self.windows.radius[self.units]
        if not len(self.members):
            self.program.add_sums([(self.rise.T, 1), (self.fall.T, 1)], upper=radius)
            return
        for own, room in zip(np.eye(len(self.centre))[self.units], radius, strict=True):
            for sign in 1, -1:
                self._add_greatest(sign * own, room + sign * own @ self.centre, relief=0.0)

    def _add_balance(self) -> None:
        for balance, demand in zip(self.period.balance, self.period.island_demand, strict=True):
            seen, swings = self._effects(balance)
            needed = np.r_[demand - balance @ self.centre, -swings]
            self.program.add_rows(self.moves, seen, needed, needed)

    def _effects(self, coefficients: Array) -> tuple[Array, Array]:
        """What a row sees of a line of `moves`, and of each farm's swing."""
        on_units, on_farms = np.split(coefficients, [len(self.windows.lower)])
        seen = on_units[self.units]
        return np.r_[seen, -seen], (on_farms * self.box.radius)[self.farms]

    def _add_greatest(self, coefficients: Array, limit: float, relief: float = 1.0) -> Array:
        """Hold `coefficients @ output` within `limit` for every output within the limits."""
        program, members = self.program, self.members
        seen, swings = self._effects(coefficients)
        parts = program.add_columns(np.zeros((len(self.farms), 2)), np.inf)
        above, below = program.add_columns(np.zeros((2, len(members))), np.inf)
        radii, middle = (members * self.box.radius).T[self.farms], members @ self.box.centre
        terms: Terms = [
            (self.moves[1:], seen),
            (parts, [-1, 1]),
            (above[None], -radii),
            (below[None], radii),
        ]
        program.add_sums(terms, -swings, -swings)
        return program.add_products(
            [
                (self.moves[0], seen),
                (parts.ravel(), np.ones(parts.size)),
                (above, self.totals.upper - middle),
                (below, middle - self.totals.lower),
                (self.overload, [-relief]),
            ],
            upper=limit - coefficients @ self.centre,
        )

    def obstacles(self, rows: Array) -> Array | None:
        """None if a response serves the limits. Otherwise, what stands in its way.

        That is a line for each limiting flow row (`rows` are tried first): its flow's swing with
        each farm under the best response. The line points at a corner worth testing.
        """
        branches, program, radius = self.branches, self.program, self.box.radius
        added, caps = np.empty(0, int), np.empty(0, int)
        while True:
            for each in zip(branches.coefficients(rows), branches.limits(rows), strict=True):
                caps = np.append(caps, self._add_greatest(*each))
            added = np.r_[added, rows]
            if not program.solve():
                return np.vstack([radius, -radius])  # the balance itself is in the way
            response = np.zeros((len(self.centre), 1 + len(radius)))
            moves = program.values[self.rise] - program.values[self.fall]
            response[np.ix_(self.units, np.r_[0, 1 + self.farms])] = moves.T
            swing = branches.farm_factors * radius + branches.response(response[:, 1:])
            if program.objective > TOLERANCE:
                return branches.signed(added[program.duals()[caps] < 0], swing)
            flows = branches.flows(self.centre + response[:, 0])
            rows, excess = branches.overloads_within(self.limits, flows, swing)
            if not len(rows):
                return None
            rows = branches.worst(rows, excess, _BATCH)
            if np.isin(rows, added).any():
                raise Stuck()
