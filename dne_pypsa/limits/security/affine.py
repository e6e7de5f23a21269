"""Proof by an affine policy: each unit responds linearly to each farm.

Let v be the farms' positions in their ranges, from -1 to 1. A unit's move and a flow are then each
some c + k·v, and the greatest k·v over a box is Σ|k|. With groups it is, for the best γ by group,

    Σ |k - γ·radius| + Σ γ⁺·(upper - centre) + γ⁻·(centre - lower)

where the last sum runs over the groups' totals. Both are linear programs in k and γ.
"""

import numpy as np

from dne_pypsa.limits.security.corners import CornerProof
from dne_pypsa.limits.security.flow_limits import FlowLimits
from dne_pypsa.limits.security.participation import MOST_SUSPECTS
from dne_pypsa.limits.security.proof import Proof, Verdict
from dne_pypsa.limits.security.rows import SecurityRows
from dne_pypsa.limits.solver import TOLERANCE, Clock, OutOfWork, Program, Stuck, Terms
from dne_pypsa.model import Array, Box

_BATCH = 10  # flow rows for one solve; each brings a row for every farm
# Counts, not times, bound the work, so that runs repeat. Both keep a period's proofs to seconds.
_MOST_WORK = 1e8  # simplex iterations times pairs of farm and unit, in a period
_MOST_BOXES = 12  # in one split


class AffineProof(Proof):
    """Where no policy serves a box, it is split: two opposite faces prove what lies between."""

    takes_any_plan = True

    def __init__(self, security: SecurityRows, corners: CornerProof, clock: Clock) -> None:
        super().__init__(security)
        self.corners = corners
        self.clock = clock
        self.renew()

    def renew(self) -> None:
        """For the period that the security rows now hold."""
        period = self.security.flow_limits.period
        self._work_left = _MOST_WORK
        self.complete = period.redispatch.has_one_infeed and not len(period.farms.groups)

    def check(self, windows: Box, limits: Box, thorough: bool) -> Verdict:
        if len(limits.lower) > len(self.security.flow_limits.period.farms):
            return self._check_with_groups(windows, limits, thorough)
        parts = [limits]
        budget = _MOST_BOXES * thorough
        while parts:
            part = parts.pop()
            if self.corners.takes(int(np.count_nonzero(part.radius))):
                verdict = self.corners.check(windows, part, thorough)
            else:
                verdict, rows, swings = self.corners.participation.screen(windows, part)
                if verdict is Verdict.OPEN and self.corners.fails_towards(swings, windows, part):
                    return Verdict.BROKEN
            if verdict is Verdict.OPEN and budget:
                budget -= 1
                verdict, obstacles = self._try_policy(windows, part, rows)
                if verdict is Verdict.OPEN and len(obstacles):
                    parts += part.faces((abs(obstacles).sum(0) + 1e-9 * part.radius).argmax())
                    continue
            if verdict is not Verdict.SECURE:
                return verdict
        return Verdict.SECURE

    def _check_with_groups(self, windows: Box, limits: Box, thorough: bool) -> Verdict:
        """Their vertices are not a box's, so there is nothing to split."""
        flow_limits = self.security.flow_limits
        box = flow_limits.period.farms.groups.split(limits)[0]
        flows, swing, _ = self.corners.participation.response(windows, box)
        rows = flow_limits.worst(*flow_limits.overloads_within(limits, flows, swing), MOST_SUSPECTS)
        if self.corners.fails_towards(flow_limits.signed(rows, swing), windows, limits):
            return Verdict.BROKEN
        return self._try_policy(windows, limits, rows)[0] if thorough else Verdict.OPEN

    def _try_policy(self, windows: Box, limits: Box, rows: Array) -> tuple[Verdict, Array]:
        """The verdict, and `Policy.obstacles`. There are none once the period's work is used up."""
        size = int(np.count_nonzero(windows.radius) * np.count_nonzero(limits.radius)) or 1
        program = Program(self.clock, iterations=int(self._work_left // size))
        try:
            obstacles = Policy(program, self.security.flow_limits, windows, limits).obstacles(rows)
        except OutOfWork:
            return Verdict.OPEN, np.empty(0)
        finally:
            self._work_left -= program.iterations * size
        if obstacles is None or not len(obstacles):
            return Verdict.SECURE if obstacles is None else Verdict.OPEN, np.empty(0)
        swings = np.vstack([obstacles, obstacles.sum(0)])
        fails = self.corners.fails_towards(swings, windows, limits)
        return Verdict.BROKEN if fails else Verdict.OPEN, obstacles


class Policy:
    """The program that looks for one. It takes an empty `program`."""

    def __init__(self, program: Program, flows: FlowLimits, windows: Box, limits: Box) -> None:
        self.program = program
        self.flow_limits = flows
        self.windows = windows
        self.limits = limits
        self.period = period = flows.period
        self.box, self.totals = period.farms.groups.split(limits)
        self.members = period.farms.groups.members[: len(self.totals.lower)]  # none for a plain box
        # Only the units and the farms that have a range take part.
        self.units = np.flatnonzero(windows.radius > 0)
        self.farms = np.flatnonzero(self.box.radius > 0)
        self.unit_columns = period.columns.units[self.units]
        self.centre = period.columns.join(windows.centre, self.box.centre)
        # Row 0 is the move from the windows' centres; the others respond to one farm each.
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
        for alone, room in zip(np.eye(len(self.centre))[self.unit_columns], radius, strict=True):
            for sign in 1, -1:
                self._add_greatest(sign * alone, room + sign * alone @ self.centre, relief=0.0)

    def _add_balance(self) -> None:
        for balance, demand in zip(
            self.period.wiring.balance, self.period.island_demand, strict=True
        ):
            seen, swings = self._effects(balance)
            needed = np.r_[demand - balance @ self.centre, -swings]
            self.program.add_rows(self.moves, seen, needed, needed)

    def _effects(self, coefficients: Array) -> tuple[Array, Array]:
        """What a limit sees of a row of `moves`, and of each farm's swing."""
        on_farms = self.period.columns.of_farms(coefficients)
        seen = coefficients[self.unit_columns]
        return np.r_[seen, -seen], (on_farms * self.box.radius)[self.farms]

    def _add_greatest(self, coefficients: Array, limit: float, relief: float = 1.0) -> Array:
        """Hold `coefficients @ output` within `limit` for every output within the limits."""
        program = self.program
        members = self.members
        seen, swings = self._effects(coefficients)
        parts = program.add_columns(np.zeros((len(self.farms), 2)), np.inf)
        above, below = program.add_columns(np.zeros((2, len(members))), np.inf)
        radii = (members * self.box.radius).T[self.farms]
        middle = members @ self.box.centre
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
        each farm under the best response. The row points at a corner worth testing.
        """
        flow_limits = self.flow_limits
        program = self.program
        radius = self.box.radius
        added = np.empty(0, int)
        caps = np.empty(0, int)
        while True:
            for each in zip(flow_limits.coefficients(rows), flow_limits.limits(rows), strict=True):
                caps = np.append(caps, self._add_greatest(*each))
            added = np.r_[added, rows]
            if not program.solve():
                return np.vstack([radius, -radius])  # the balance itself is in the way
            response = np.zeros((len(self.centre), 1 + len(radius)))
            moves = program.values[self.rise] - program.values[self.fall]
            response[np.ix_(self.unit_columns, np.r_[0, 1 + self.farms])] = moves.T
            swing = flow_limits.farm_factors * radius + flow_limits.response(response[:, 1:])
            if program.objective > TOLERANCE:
                return flow_limits.signed(added[program.duals()[caps] < 0], swing)
            flows = flow_limits.flows(self.centre + response[:, 0])
            rows, excess = flow_limits.overloads_within(self.limits, flows, swing)
            if not len(rows):
                return None
            rows = flow_limits.worst(rows, excess, _BATCH)
            if np.isin(rows, added).any():
                raise Stuck()
