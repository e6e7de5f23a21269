"""Proof by participation factors: each unit takes a fixed part of any change in its island."""

import numpy as np

from dne_pypsa.limits.security.proof import Proof, Verdict
from dne_pypsa.limits.solver import TOLERANCE
from dne_pypsa.model import Array, Box, Period

_MOST_TESTED = 200  # overloaded rows; each costs a sort over all columns
MOST_SUSPECTS = 5  # of those, the rows whose worst corner is tried; each costs a solve


def in_proportion(period: Period, room: Array) -> tuple[Array, Array]:
    """Columns by islands: a move that adds 1 MW in proportion to `room`; and how far it reaches."""
    local = period.wiring.home_balance
    reach = (abs(local) * room).sum(1)
    moves = np.sign(local) * room / np.maximum(reach, 1e-12)[:, None]
    return period.columns.join(moves, 0.0).T, reach


class ParticipationProof(Proof):
    """Tries factors in proportion to the units' room. It needs no solver, so all proofs start here.

    `ParticipationMaster` builds plans that are secure with factors of their own.
    """

    complete = takes_any_plan = False

    def check(self, windows: Box, limits: Box, thorough: bool) -> Verdict:
        is_box = len(limits.lower) == len(self.security.flow_limits.period.farms)
        return self.screen(windows, limits)[0] if is_box else Verdict.OPEN

    def screen(self, windows: Box, box: Box) -> tuple[Verdict, Array, Array]:
        """The verdict, the flow rows that stay overloaded most, and their swings by farm."""
        flow_limits = self.security.flow_limits
        flows, swing, balanced = self.response(windows, box)
        rows, excess = flow_limits.overloads(flows, swing)
        if balanced and not len(rows):
            return Verdict.SECURE, rows, swing[:0]
        rows = flow_limits.worst(rows, excess, _MOST_TESTED)
        if len(rows) and len(self.security.add_single_branches(rows, windows, box)):
            return Verdict.BROKEN, rows, swing[:0]
        rows = rows[:MOST_SUSPECTS]
        return (
            Verdict.OPEN,
            rows,
            flow_limits.signed(rows, swing) if len(rows) else box.radius[None],
        )

    def response(self, windows: Box, box: Box) -> tuple[Array, Array, bool]:
        """The flows at the box's centre, their swing by farm, and whether the room is enough."""
        flow_limits = self.security.flow_limits
        period = flow_limits.period
        farm_balance = period.wiring.farm_balance
        centre = period.columns.join(windows.centre, box.centre)
        moves, reach = in_proportion(period, windows.radius)
        surplus = period.wiring.balance @ centre - period.island_demand
        balanced = (abs(surplus) + farm_balance @ box.radius <= reach + TOLERANCE).all()
        swing = (flow_limits.farm_factors - flow_limits.response(moves) @ farm_balance) * box.radius
        return flow_limits.flows(centre - moves @ surplus), swing, bool(balanced)
