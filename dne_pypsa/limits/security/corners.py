"""Corrective dispatch at the corners of a box, (10)-(13).

For given outputs of the farms, the program is the least `imbalance + overload` with the units in
their windows, and the balance and flow limits of `PowerFlow`. Zero means that the corner is
served. Otherwise its duals are the weights of a security row that the corner breaks.
"""

from functools import cache

import numpy as np

from dne_pypsa.limits.security.branches import Branches, PowerFlow
from dne_pypsa.limits.security.rows import SecurityRows
from dne_pypsa.limits.solver.clock import Clock
from dne_pypsa.limits.solver.program import TOLERANCE, Program
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array

_WORST_FIRST = 40  # corners
_CHUNK = 2_000_000


@cache
def _signs(count: int) -> Array:
    """Every corner of the cube [-1, 1] in `count` dimensions."""
    return 2.0 * (np.arange(2**count)[:, None] >> np.arange(count) & 1) - 1


class Corners:
    """One corrective program for a whole study; only its bounds change.

    It takes windows and boxes that are pooled by `Period.twins`.
    """

    def __init__(self, branches: Branches, security: SecurityRows, clock: Clock) -> None:
        self.branches, self.security = branches, security
        period = branches.period
        self.local = (period.balance * period.home)[:, : len(period.units)]
        self._farm_balance = period.balance[:, len(period.units) :]
        self.program = Program(clock)
        self.flow = PowerFlow(
            self.program,
            branches,
            self.program.add_columns(np.zeros(period.injection.shape[1]), 0.0),
            imbalance=self.program.add_columns(np.zeros((2, len(period.balance))), np.inf, 1.0),
            overload=self.program.add_columns([0.0], np.inf, 1.0),
            used=period.twins == np.arange(len(period.twins)),
        )

    def dispatch(self, windows: Box, output: Array) -> Array | None:
        """The units' outputs for the farms' `output`. If none exist, adds the row that says so."""
        lower, upper = (np.concatenate([side, output]) for side in (windows.lower, windows.upper))
        self.program.set_bounds(self.flow.columns, lower, upper)
        while True:
            self.program.solve_feasible()
            if self.program.objective > 2 * TOLERANCE:
                islands, weights = self.flow.multipliers()
                used = weights > 0
                self.security.add(islands[None], self.flow.rows[used], weights[None, used])
                return None
            if not self.flow.add_overloaded():
                return self.program.values[self.flow.columns[: len(windows.lower)]]

    def shares(self, room: Array) -> tuple[Array, Array]:
        """Columns by islands: a move that adds 1 MW in proportion to `room`; and its reach."""
        reach = (abs(self.local) * room).sum(1)
        moves = np.sign(self.local) * room / np.maximum(reach, 1e-12)[:, None]
        return np.vstack([moves.T, np.zeros(self._farm_balance.T.shape)]), reach

    def all_secure(self, windows: Box, box: Box, first: Array) -> bool:
        """Check every corner, starting with the one nearest to the signs `first`.

        One solved dispatch, shifted in proportion to headroom, serves most other corners.
        """
        wide = np.flatnonzero(box.radius > 0)
        signs = _signs(len(wide))
        radius = box.radius[wide]
        farm_swing = self.branches.farm_factors[:, wide] * radius
        farm_surplus = self._farm_balance[:, wide] * radius
        raises = self.local.sum(0) > 0
        worst, solved = int((signs @ first[wide]).argmax()), 0
        while True:
            corner = box.centre
            corner[wide] += signs[worst] * radius
            output = self.dispatch(windows, corner)
            if output is None:
                return False
            above = np.maximum(windows.upper - output, 0)
            below = np.maximum(output - windows.lower, 0)
            up, up_reach = self.shares(np.where(raises, above, below))
            down, down_reach = self.shares(np.where(raises, below, above))
            surplus = (signs - signs[worst]) @ farm_surplus.T
            # Each open corner as weights on the columns of `swing`.
            weights = np.hstack([signs, np.maximum(-surplus, 0), np.maximum(surplus, 0)])
            swing = np.hstack([farm_swing, self.branches.response(np.hstack([up, -down]))])
            flows = self.branches.flows(np.concatenate([output, box.centre]))
            excess = np.maximum(surplus - down_reach, -surplus - up_reach).max(1)
            excess = np.maximum(excess, self._overload(flows, swing, weights))
            excess[worst] = 0
            still_open = excess > TOLERANCE
            if not still_open.any():
                return True
            solved += 1
            # Once shifts stop clearing corners, a neighbour's basis is the better help.
            urgency = excess if solved < _WORST_FIRST else signs @ signs[worst]
            signs, worst = signs[still_open], int(urgency[still_open].argmax())

    def _overload(self, flows: Array, swing: Array, weights: Array) -> Array:
        """The largest overload of `flows + swing @ w` for each line w of `weights`."""
        span = Box.around(weights)
        rows, _ = self.branches.overloads(flows + swing @ span.centre, swing * span.radius)
        largest = np.zeros(len(weights))
        step = max(1, _CHUNK // len(weights))
        for first in range(0, len(rows), step):
            some = rows[first : first + step]
            spare = self.branches.ratings(some) - self.branches.signed(some, flows)
            overload = self.branches.signed(some, swing) @ weights.T - spare[:, None]
            largest = np.maximum(largest, overload.max(0))
        return largest
