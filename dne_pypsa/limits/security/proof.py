"""Decides whether base points keep a box secure, (8)-(13), cheapest test first."""

from enum import Enum

import numpy as np

from dne_pypsa.limits.security.affine import AffineProof
from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.security.corners import Corners
from dne_pypsa.limits.security.rows import SecurityRows
from dne_pypsa.limits.solver.clock import Clock, OutOfWork, Stuck
from dne_pypsa.limits.solver.program import TOLERANCE, Program
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array

MOST_ENUMERATED = 12  # farms
_MOST_RESPONSES = 10_000  # units times farms in an affine proof
_OUTAGE_FACTOR = 4
_MOST_WORK = 1e8  # simplex iterations times responses, over a period's affine proofs
_MOST_BOXES = 12  # affine proofs in one split; a count, not a time, keeps runs repeatable


class Verdict(Enum):
    SECURE = "secure"
    BROKEN = "broken"  # `SecurityRows.violated` now names the rows
    OPEN = "open"  # no violated row was found, and no proof either


class Prover:
    def __init__(self, branches: Branches, clock: Clock) -> None:
        self.branches, self.clock = branches, clock
        self._work_left = _MOST_WORK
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
        self._work_left = _MOST_WORK
        self.security.reload()
        self.corners.flow.reload()

    @property
    def forced(self) -> bool:
        """Whether each island has one place to correct from, so that any response is the best."""
        period = self.branches.period
        places = np.unique(self._unit_twins[period.movable])
        home = period.home[:, places]
        return bool(home.any(0).all() and home.sum(1).max(initial=0) <= 1)

    def enumerates(self, box: Box) -> bool:
        """Whether a box like this one is always decided, at every corner."""
        return (self.forced or self.is_small(box)) and not len(self.branches.period.groups)

    def is_small(self, box: Box) -> bool:
        return self._places(box) <= MOST_ENUMERATED

    def _places(self, box: Box) -> int:
        return len(np.unique(self._farm_twins[box.radius[: len(self._farm_twins)] > 0]))

    def can_decide(self, box: Box) -> bool:
        """Whether a thorough check of a box like this one is affordable."""
        farms = self._places(box)
        responses = farms * len(np.unique(self._unit_twins[self.branches.period.movable]))
        responses *= _OUTAGE_FACTOR if self.branches.period.has_many_outages else 1
        return bool(self.enumerates(box) or responses <= _MOST_RESPONSES)

    def check(self, base_points: Array, box: Box, thorough: bool = False) -> Verdict:
        """Few farms are always decided. Many are split and proven only when `thorough`."""
        self.clock.remaining()
        windows = self.branches.period.windows(base_points)
        if len(self.security.violated(windows, box)):
            return Verdict.BROKEN
        budget = _MOST_BOXES if thorough and self.can_decide(box) else 0
        groups = self.branches.period.groups
        windows, box = windows.pooled(self._unit_twins), groups.pooled(box, self._farm_twins)
        farms, totals = groups.split(box)
        sums = Box(groups.members @ farms.lower, groups.members @ farms.upper)
        if (totals.sides < sums.sides - 1e-7).any():
            parts, verdict = [], self._check_with_groups(windows, box, bool(budget))
        else:
            parts, verdict = [farms], Verdict.SECURE
        while parts and verdict is Verdict.SECURE:
            part = parts.pop()
            verdict, rows = self._check_directly(windows, part)
            if verdict is Verdict.OPEN and budget:
                budget -= 1
                verdict, halves = self._prove_or_split(windows, part, rows)
                parts += halves
        if verdict is Verdict.BROKEN and not len(self.security.violated(windows, box)):
            raise Stuck()
        return verdict

    def _check_with_groups(self, windows: Box, limits: Box, thorough: bool) -> Verdict:
        """Their vertices are not a box's, so only an affine response proves them."""
        branches, period = self.branches, self.branches.period
        radius = period.groups.split(limits)[0].radius
        flows, swing, _ = self._in_proportion(windows, period.groups.split(limits)[0])
        rows = branches.worst(*branches.overloads_within(limits, flows, swing), most=5)
        if self._fails_towards(branches.signed(rows, swing), windows, limits):
            return Verdict.BROKEN
        obstacles = self._obstacles(windows, limits, rows) if thorough else radius[:0, None]
        if obstacles is None:
            return Verdict.SECURE
        broken = len(obstacles) and self._fails_towards(
            np.vstack([obstacles, obstacles.sum(0)]), windows, limits
        )
        return Verdict.BROKEN if broken else Verdict.OPEN

    def _in_proportion(self, windows: Box, box: Box) -> tuple[Array, Array, bool]:
        """If all units move in proportion to their room: the flows at the centre, their swing
        with each farm, and whether the room is enough."""
        branches, period = self.branches, self.branches.period
        farm_balance = period.balance[:, len(period.units) :]
        centre = np.concatenate([windows.centre, box.centre])
        shares, reach = self.corners.shares(windows.radius)
        surplus = period.balance @ centre - period.island_demand
        balanced = (abs(surplus) + farm_balance @ box.radius <= reach + TOLERANCE).all()
        swing = (branches.farm_factors - branches.response(shares) @ farm_balance) * box.radius
        return branches.flows(centre - shares @ surplus), swing, bool(balanced)

    def _check_directly(self, windows: Box, box: Box) -> tuple[Verdict, Array]:
        """The verdict, and the branch rows that moving all units in proportion overloads."""
        branches = self.branches
        flows, swing, balanced = self._in_proportion(windows, box)
        rows, excess = branches.overloads(flows, swing)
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

    def _obstacles(self, windows: Box, limits: Box, rows: Array) -> Array | None:
        """As `AffineProof.obstacles`; no line at all once the period's work is used up."""
        size = int(np.count_nonzero(windows.radius) * np.count_nonzero(limits.radius)) or 1
        program = Program(self.clock, iterations=int(self._work_left // size))
        try:
            return AffineProof(self.branches, windows, limits, program).obstacles(rows[:5])
        except OutOfWork:
            return np.empty((0, len(self._farm_twins)))
        finally:
            self._work_left -= program.iterations * size

    def _prove_or_split(self, windows: Box, box: Box, rows: Array) -> tuple[Verdict, list[Box]]:
        obstacles = self._obstacles(windows, box, rows)
        if obstacles is None or not len(obstacles):
            return Verdict.SECURE if obstacles is None else Verdict.OPEN, []
        if self._fails_towards(np.vstack([obstacles, obstacles.sum(0)]), windows, box):
            return Verdict.BROKEN, []
        # Secure outputs form a convex set, so two opposite faces prove what lies between.
        farm = np.arange(len(box.lower)) == (abs(obstacles).sum(0) + 1e-9 * box.radius).argmax()
        low_face = Box(box.lower, np.where(farm, box.lower, box.upper))
        return Verdict.SECURE, [low_face, Box(np.where(farm, box.upper, box.lower), box.upper)]

    def _fails_towards(self, directions: Array, windows: Box, limits: Box) -> bool:
        """Whether the worst output for any of the farms' swings has no dispatch."""
        groups, twins = self.branches.period.groups, self._farm_twins
        radius = np.maximum(groups.split(limits)[0].radius, 1e-12)
        return any(
            self.corners.dispatch(windows, np.bincount(twins, output, len(twins))) is None
            for output in groups.worst(limits, directions / radius)[0]
        )
