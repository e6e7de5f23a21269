"""Decides whether base points keep a box secure, (8)-(13), cheapest test first."""

from enum import Enum

import numpy as np

from dne_pypsa.limits.security.affine import affine_obstacles
from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.security.corners import Corners
from dne_pypsa.limits.security.rows import SecurityRows
from dne_pypsa.limits.solver.clock import Clock, Stopped
from dne_pypsa.limits.solver.program import TOLERANCE
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box

MOST_ENUMERATED = 12  # farms
_MOST_RESPONSES = 10_000  # units times farms in an affine proof
_MOST_BOXES = 12  # affine proofs in one split; a count, not a time, keeps runs repeatable


class Verdict(Enum):
    SECURE = "secure"
    BROKEN = "broken"  # `SecurityRows.violated` now names the rows
    OPEN = "open"  # no violated row was found, and no proof either


class Prover:
    def __init__(self, branches: Branches, clock: Clock) -> None:
        self.branches, self.clock = branches, clock
        self.security = SecurityRows(branches)
        self.corners = Corners(branches, self.security, clock)
        # Columns that inject alike act as one, which makes every proof smaller.
        count = len(branches.period.units)
        self._unit_twins, self._farm_twins = (
            branches.period.twins[:count],
            branches.period.twins[count:] - count,
        )

    def reload(self) -> None:
        """Take on the period that `branches` now holds, keeping rows and basis."""
        self.security.reload()
        self.corners.flow.reload()

    def enumerates(self, box: Box) -> bool:
        """Whether a box like this one is always decided, at every corner."""
        return len(np.unique(self._farm_twins[box.radius > 0])) <= MOST_ENUMERATED

    def can_decide(self, box: Box) -> bool:
        """Whether a thorough check of a box like this one is affordable."""
        farms = len(np.unique(self._farm_twins[box.radius > 0]))
        responses = farms * len(np.unique(self._unit_twins[self.branches.period.movable]))
        return bool(farms <= MOST_ENUMERATED or responses <= _MOST_RESPONSES)

    def check(self, base_points: Array, box: Box, thorough: bool = False) -> Verdict:
        """Few farms are always decided. Many are split and proven only when `thorough`."""
        self.clock.remaining()
        windows = self.branches.period.windows(base_points)
        if len(self.security.violated(windows, box)):
            return Verdict.BROKEN
        budget = _MOST_BOXES if thorough and self.can_decide(box) else 0
        windows, box = windows.pooled(self._unit_twins), box.pooled(self._farm_twins)
        parts, verdict = [box], Verdict.SECURE
        while parts and verdict is Verdict.SECURE:
            part = parts.pop()
            verdict, rows = self._check_directly(windows, part)
            if verdict is Verdict.OPEN and budget:
                budget -= 1
                verdict, halves = self._prove_or_split(windows, part, rows)
                parts += halves
        if verdict is Verdict.BROKEN and not len(self.security.violated(windows, box)):
            raise Stopped("the duals of an infeasible corner give no violated row")
        return verdict

    def _check_directly(self, windows: Box, box: Box) -> tuple[Verdict, Array]:
        """The verdict, and the branch rows that moving all units in proportion overloads."""
        branches, period = self.branches, self.branches.period
        farm_balance = period.balance[:, len(period.units) :]
        centre = np.concatenate([windows.centre, box.centre])
        shares, reach = self.corners.shares(windows.radius)
        surplus = period.balance @ centre - period.island_demand
        balanced = (abs(surplus) + farm_balance @ box.radius <= reach + TOLERANCE).all()
        swing = (branches.farm_factors - branches.response(shares) @ farm_balance) * box.radius
        rows, excess = branches.overloads(branches.flows(centre - shares @ surplus), swing)
        if balanced and not len(rows):
            return Verdict.SECURE, rows
        rows = branches.worst(rows, excess, most=200)
        if len(rows) and len(self.security.add_single_branches(rows, windows, box)):
            return Verdict.BROKEN, rows
        towards = branches.signed(rows[:5], swing) if len(rows) else box.radius[None]
        if np.count_nonzero(box.radius) <= MOST_ENUMERATED:
            secure = self.corners.all_secure(windows, box, towards[0])
            return Verdict.SECURE if secure else Verdict.BROKEN, rows
        if self.can_decide(box) and self._fails_towards(towards, windows, box):
            return Verdict.BROKEN, rows
        return Verdict.OPEN, rows

    def _prove_or_split(self, windows: Box, box: Box, rows: Array) -> tuple[Verdict, list[Box]]:
        obstacles = affine_obstacles(self.branches, windows, box, rows[:5], self.clock)
        if obstacles is None:
            return Verdict.SECURE, []
        if self._fails_towards(np.vstack([obstacles, obstacles.sum(0)]), windows, box):
            return Verdict.BROKEN, []
        # Secure outputs form a convex set, so two opposite faces prove what lies between.
        farm = np.arange(len(box.lower)) == (abs(obstacles).sum(0) + 1e-9 * box.radius).argmax()
        low_face = Box(box.lower, np.where(farm, box.lower, box.upper))
        return Verdict.SECURE, [low_face, Box(np.where(farm, box.upper, box.lower), box.upper)]

    def _fails_towards(self, directions: Array, windows: Box, box: Box) -> bool:
        return any(
            self.corners.dispatch(windows, np.where(direction > 0, box.upper, box.lower)) is None
            for direction in directions
        )
