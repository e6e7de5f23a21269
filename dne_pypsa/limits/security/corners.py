"""Proof by corners: a corrective dispatch at each, (10)-(13).

For given outputs of the farms, the program is the least `imbalance + overload` with the units in
their windows, and the balance and flow limits of a dispatch block. Zero means that the corner is
served. Otherwise its duals are the weights of a security row that the corner breaks.
"""

from functools import cache, cached_property

import numpy as np

from dne_pypsa.limits.security.dispatch_block import DispatchBlock
from dne_pypsa.limits.security.flow_limits import FlowLimits
from dne_pypsa.limits.security.participation import ParticipationProof, in_proportion
from dne_pypsa.limits.security.proof import Proof, Verdict
from dne_pypsa.limits.security.rows import SecurityRows
from dne_pypsa.limits.solver import TOLERANCE, Clock, Program
from dne_pypsa.model import Array, Box

# Each farm doubles the corners. The flows at 4,096 of them are still one small matrix product.
MOST_FARMS = 12
_ROWS_AT_ONCE = 200  # the worst so many flow rows show most corners that a shift does not serve
_WORST_FIRST = 40  # corners; after so many, shifting has stopped clearing the others


@cache
def _signs(count: int) -> Array:
    """Every corner of the cube [-1, 1] in `count` dimensions."""
    return 2.0 * (np.arange(2**count)[:, None] >> np.arange(count) & 1) - 1


class CornerProof(Proof):
    """One corrective program serves a whole study; only its bounds change."""

    complete = takes_any_plan = True

    def __init__(self, security: SecurityRows, screen: ParticipationProof, clock: Clock) -> None:
        super().__init__(security)
        self.participation = screen
        self.clock = clock

    @cached_property
    def block(self) -> DispatchBlock:
        period = self.security.flow_limits.period
        program = Program(self.clock)
        return DispatchBlock(
            program,
            self.security.flow_limits,
            program.add_columns(np.zeros(len(period.columns)), 0.0),
            imbalance=program.add_columns(np.zeros((2, len(period.wiring.balance))), np.inf, 1.0),
            overload=program.add_columns([0.0], np.inf, 1.0),
            used=period.redispatch.first_alike == np.arange(len(period.columns)),
        )

    def move_to(self, flow_limits: FlowLimits) -> None:
        if "block" in vars(self):
            self.block.move_to(flow_limits)

    def takes(self, farms: int) -> bool:
        """With many outages a shifted dispatch serves few corners, and each takes longer."""
        light = self.security.flow_limits.period.ratings.outage_burden == 1
        return farms <= (MOST_FARMS if light else MOST_FARMS // 2)

    def check(self, windows: Box, limits: Box, thorough: bool) -> Verdict:
        verdict, _, swings = self.participation.screen(windows, limits)
        if verdict is not Verdict.OPEN:
            return verdict
        return Verdict.SECURE if self._all_secure(windows, limits, swings[0]) else Verdict.BROKEN

    def fails_towards(self, swings: Array, windows: Box, limits: Box) -> bool:
        """Whether the worst output for any row of swings by farm has no dispatch."""
        period = self.block.flow_limits.period
        radius = np.maximum(period.farms.groups.split(limits)[0].radius, 1e-12)
        alike = period.redispatch.alike_farms
        return any(
            self._dispatch(windows, np.bincount(alike, output, len(alike))) is None
            for output in period.farms.groups.worst(limits, swings / radius)[0]
        )

    def _dispatch(self, windows: Box, output: Array) -> Array | None:
        """The units' outputs for the farms' `output`. If none exist, adds the row that says so."""
        block = self.block
        columns = block.flow_limits.period.columns
        span = columns.join_ranges(windows, Box(output, output))
        block.program.set_bounds(block.columns, span.lower, span.upper)
        while True:
            block.program.solve_feasible()
            if block.program.objective > 2 * TOLERANCE:
                islands, weights = block.multipliers()
                used = weights > 0
                self.security.add(islands[None], block.rows[used], weights[None, used])
                return None
            if not block.add_overloaded():
                return columns.of_units(block.output)

    def _all_secure(self, windows: Box, box: Box, first: Array) -> bool:
        """Check every corner, starting with the one nearest to the signs `first`.

        One solved dispatch, shifted in proportion to headroom, serves most other corners.
        """
        flow_limits = self.block.flow_limits
        period = self.block.flow_limits.period
        wide = np.flatnonzero(box.radius > 0)
        signs = _signs(len(wide))
        radius = box.radius[wide]
        farm_swing = flow_limits.farm_factors[:, wide] * radius
        farm_surplus = period.wiring.farm_balance[:, wide] * radius
        raises = period.wiring.home_balance.sum(0) > 0
        worst = int((signs @ first[wide]).argmax())
        solved = 0
        while True:
            corner = box.centre
            corner[wide] += signs[worst] * radius
            output = self._dispatch(windows, corner)
            if output is None:
                return False
            solved_at = signs[worst]
            signs = np.delete(signs, worst, 0)
            if not len(signs):
                return True
            above = np.maximum(windows.upper - output, 0)
            below = np.maximum(output - windows.lower, 0)
            up, up_reach = in_proportion(period, np.where(raises, above, below))
            down, down_reach = in_proportion(period, np.where(raises, below, above))
            surplus = (signs - solved_at) @ farm_surplus.T
            # Each open corner as weights on the columns of `swing`.
            weights = np.hstack([signs, np.maximum(-surplus, 0), np.maximum(surplus, 0)])
            swing = np.hstack([farm_swing, flow_limits.response(np.hstack([up, -down]))])
            flows = flow_limits.flows(period.columns.join(output, box.centre))
            excess = np.maximum(surplus - down_reach, -surplus - up_reach).max(1)
            excess = np.maximum(excess, self._overload(flows, swing, weights))
            still_open = excess > TOLERANCE
            if not still_open.any():
                return True
            solved += 1
            # Once shifts stop clearing corners, a neighbour's basis is the better help.
            urgency = excess if solved < _WORST_FIRST else signs @ solved_at
            signs = signs[still_open]
            worst = int(urgency[still_open].argmax())

    def _overload(self, flows: Array, swing: Array, weights: Array) -> Array:
        """A large overload of `flows + swing @ w` for each row w of `weights`, if it has any."""
        span = Box.around(weights)
        flow_limits = self.block.flow_limits
        largest = np.zeros(len(weights))
        clear = np.arange(len(weights))
        for rows, excess in flow_limits.screens(flows + swing @ span.centre, swing * span.radius):
            rows = rows[np.argsort(-excess, kind="stable")]
            for some in np.split(rows, np.arange(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)):
                spare = flow_limits.ratings(some) - flow_limits.signed(some, flows)
                overload = flow_limits.signed(some, swing) @ weights[clear].T - spare[:, None]
                largest[clear] = overload.max(0, initial=0)
                clear = clear[largest[clear] <= TOLERANCE]
                if not len(clear):
                    return largest
        return largest
