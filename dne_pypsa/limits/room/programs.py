"""One period of a grid with several units: the dispatch that goes furthest for some aim.

A flow row is added once shift factors show that a solution breaks it. With the AC power flow, the
program is solved again with a tangent for each side that its solution broke or was stopped by.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dne_pypsa.limits.ac.points import Points
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.room.dc import Cause
from dne_pypsa.limits.room.outcomes import FAILED, NO_SOLUTION, UNBALANCED
from dne_pypsa.limits.room.reach import reach
from dne_pypsa.limits.security import DispatchBlock, FlowLimits, with_held_overloads
from dne_pypsa.limits.solver import PRICED, TOLERANCE, Clock, Program, Stopped
from dne_pypsa.model import Array, Box, Constraint, Period

Aim = Callable[[DispatchBlock], None]  # gives a block its costs, and solves it
_MOST_ROUNDS = 12
_FREE_ROUNDS = 5  # after these, every tangent stays and its reserve doubles, so the rounds end
# Shares of the AC check's tolerance: what a side may exceed its bound by, how far within it a
# tangent aims, and how near to it a side has to come for its tangent to count as true.
_NOISE, _RESERVE, _NEAR = 0.02, 0.1, 0.5
_BROKEN = 1e5  # for a MW beyond a tangent, where a MW of room is worth 1
_STAYING = 1e-4  # for a MW from the last dispatch, so that ties do not move the violations about
_MOST_HALVINGS = 20  # of the way to a dispatch that has a power flow
_PRECISION = 1e-3  # of the way to a dispatch that passes
_TIGHT = 100 * TOLERANCE


class _Tangent(NamedTuple):
    side: int
    slopes: Array  # by column; the greatest is 1
    limit: float


@dataclass(frozen=True, eq=False)
class Found:
    output: Array  # by column
    # By row that is full:
    causes: list[Cause]
    parts: Array  # by column, its price times the effect beyond that of the units

    def cause(self, column: int, sign: float) -> Cause:
        """What keeps a column from going further in one direction."""
        parts = self.parts[:, column] * sign
        if not parts.max(initial=0) <= 0:  # NaN stands for a cause of all
            return self.causes[parts.argmax()]
        return (Constraint.RESERVE_DOWN if sign > 0 else Constraint.RESERVE_UP).value, "", ""


class Programs:
    """A bound that no dispatch within the first `span` can keep is held."""

    def __init__(
        self, flow_limits: FlowLimits, period: Period, flow: PowerFlow | None, span: Box
    ) -> None:
        """The `period` has the true ratings, which are for the AC power flow."""
        self._flow_limits = flow_limits
        self._period = period
        self._flow = flow
        self._rows = np.empty(0, int)
        self.held: list[Cause] = []
        self._bounds = flow.bounds(period) if flow else np.empty(0)
        try:
            self.passing = self._first(span)
            if flow and self.passing is not None:
                self.passing = self._cured(span, self.passing)
        except Stopped:
            self.passing = None
            self.held = [FAILED]

    def _first(self, span: Box) -> Array | None:
        """A dispatch near that in which all farms give their most, and all units the same share."""
        period = self._period
        columns = period.columns
        output = columns.join(period.units.minimum, columns.of_farms(span.upper))
        width = columns.join(period.units.range.width, 0.0) * period.wiring.home.any(0)
        lacking = period.island_demand - period.wiring.balance @ output
        shares = lacking / (abs(period.wiring.balance) @ width).clip(TOLERANCE)
        output = output + width * (shares.clip(0, 1) @ period.wiring.home)
        block, _ = self._block(span, [], output)
        if not block.solve():
            given = self._flow_limits.period.with_forecast(columns.of_farms(span.upper))
            held = with_held_overloads(self._flow_limits.of(given), 0.0)
            self._flow_limits = self._flow_limits.of(held)
            rows = (self._flow_limits.row(*key) for key in held.ratings.raised)
            self.held = [self._described(row) for row in rows]
            block, _ = self._block(span, [], output)
            if not block.solve():
                self.held = [UNBALANCED]
                return None
        return block.output

    def _described(self, row: int) -> Cause:
        kind, name, outage = self._flow_limits.describe(row)
        return kind.value, name, outage

    def _ac_cause(self, side: int) -> Cause:
        assert self._flow
        return self._flow.kinds[side].value, self._flow.names[side], ""

    def _cured(self, span: Box, output: Array) -> Array | None:
        """The dispatch that violates least. What it still violates is held there."""
        flow = self._flow
        assert flow
        tried: list[tuple[float, Array, Array]] = []  # the violation, the output and the sides
        tangents: list[_Tangent] = []
        for number in range(_MOST_ROUNDS):
            points = self._solved(output, tried[-1][1] if tried else None)
            if not points:
                break
            excess = (points.sides[0] - self._bounds) / flow.tolerance
            tried.append((excess.clip(0).sum(), points.outputs[0], points.sides[0]))
            if excess.max() <= _NOISE:
                break
            tangents = self._retaken(tangents, points, np.flatnonzero(excess > _NOISE), number)
            block, _ = self._block(span, tangents, points.outputs[0])
            block.solve_feasible()
            if abs(block.output - output).max() < _TIGHT:
                break
            output = block.output
        if not tried:
            self.held.append(NO_SOLUTION)
            return None
        _, output, sides = min(tried, key=lambda each: each[0])
        beyond = np.flatnonzero(sides > self._bounds + flow.tolerance)
        self.held += map(self._ac_cause, beyond.tolist())
        self._bounds = np.maximum(self._bounds, sides)
        return output

    def _solved(self, output: Array, towards: Array | None) -> Points:
        """At that output, or on the way to another if it has no solution."""
        assert self._flow
        for _ in range(_MOST_HALVINGS):
            points, _ = self._flow.solve(self._period, {"point": output})
            if points or towards is None:
                break
            output = (output + towards) / 2
        return points

    def _retaken(
        self, tangents: list[_Tangent], points: Points, sides: Array, number: int
    ) -> list[_Tangent]:
        """A voltage's old tangents are replaced. A loading is all but convex, so its own stay,
        unless one is full where the loading itself is not."""
        flow = self._flow
        assert flow
        late = max(number - _FREE_ROUNDS, 0)
        has_room = points.sides[0] < self._bounds - _NEAR * flow.tolerance

        def is_outdated(tangent: _Tangent) -> bool:
            is_full = tangent.slopes @ points.outputs[0] > tangent.limit - _TIGHT
            is_untrue = flow.is_voltage[tangent.side] or (is_full and has_room[tangent.side])
            return bool(tangent.side in sides and is_untrue)

        kept = [each for each in tangents if late or not is_outdated(each)]
        slopes = flow.gradients(self._period, points, 0 * sides, sides)
        left = self._bounds[sides] - points.sides[0, sides]
        left -= _RESERVE * 2**late * flow.tolerance[sides]
        limits = left + slopes @ points.outputs[0]
        sizes = abs(slopes).max(1).clip(1e-12)
        return kept + list(map(_Tangent, sides, slopes / sizes[:, None], limits / sizes))

    def _block(
        self, span: Box, tangents: list[_Tangent], near: Array | None
    ) -> tuple[DispatchBlock, Array]:
        """Also gives the tangents' rows."""
        program = Program(Clock())
        columns = program.add_columns(span.lower, span.upper)
        used = (span.lower != 0) | (span.upper != 0)
        block = DispatchBlock(program, self._flow_limits, columns, used=used)
        block.add(self._rows)
        if near is not None:
            free = span.width > 0
            above, below = program.add_columns(np.zeros((2, free.sum())), np.inf, _STAYING)
            program.add_sums([(columns[free], 1), (above, -1), (below, 1)], near[free], near[free])
        if not tangents:
            return block, np.empty(0, int)
        _, slopes, limits = map(np.array, zip(*tangents, strict=True))
        beyond = program.add_columns(np.zeros(len(limits)), np.inf, _BROKEN)
        terms = [(columns, slopes * used), (beyond, -np.eye(len(limits)))]
        return block, program.add_products(terms, upper=limits)

    def best(self, span: Box, aim: Aim, passing: Array, learn: bool = False) -> Found:
        """`passing` is a dispatch within the `span` that keeps every bound. With `learn`, the flow
        rows that are full at the end stand in all later programs from the start."""
        try:
            return self._best(span, aim, passing, learn)
        except Stopped:
            return Found(passing, [FAILED], np.full((1, len(passing)), np.nan))

    def _best(self, span: Box, aim: Aim, passing: Array, learn: bool) -> Found:
        flow = self._flow
        tangents: list[_Tangent] = []
        best = None
        for number in range(_MOST_ROUNDS):
            block, rows = self._block(span, tangents, passing if flow else None)
            aim(block)
            found = self._found(block, tangents, rows)
            if learn:
                self._rows = block.rows[self._is_tight(block)]
            if flow is None:
                return found
            points = self._solved(found.output, passing)
            if not points:
                break
            excess = (points.sides[0] - self._bounds) / flow.tolerance
            stopping = np.array([each.side for each in tangents], int)
            stopping = stopping[block.program.duals()[rows] < -PRICED]
            sides = np.union1d(np.flatnonzero(excess > _NOISE), stopping)
            is_halved = not np.array_equal(points.outputs[0], found.output)
            if excess.max() <= _NOISE:
                if is_halved:
                    break
                best = found
                if number > _FREE_ROUNDS or (excess[stopping] > -_NEAR).all():
                    break
            tangents = self._retaken(tangents, points, sides, number)
        return best or self._drawn_in(found, passing)

    def _drawn_in(self, found: Found, passing: Array) -> Found:
        """As far from `passing` towards a dispatch that fails as the AC power flow allows."""
        flow = self._flow
        assert flow
        change = found.output - passing
        (start,) = self._solved(passing, None).sides
        margins = (self._bounds - start).clip(0) + _NOISE * flow.tolerance

        def used(distance: Array, _: Array) -> tuple[Array, Array]:
            points = self._solved(passing + distance * change, None)
            if not points:
                return np.array([np.inf]), np.array([len(start)])
            with np.errstate(invalid="ignore"):
                shares = np.nan_to_num((points.sides - start) / margins, posinf=0, neginf=0)
            return shares.max(1), shares.argmax(1)

        (distance,), (side,) = reach(used, np.ones(1), np.ones(1), _PRECISION)
        if distance == 1:
            return found
        cause = NO_SOLUTION if side == len(start) else self._ac_cause(side)
        parts = np.sign(change)[None]
        return replace(found, output=passing + distance * change, causes=[cause], parts=parts)

    def _is_tight(self, block: DispatchBlock) -> Array:
        limits = self._flow_limits
        return limits.signed(block.rows, limits.flows(block.output)) > (
            limits.ratings(block.rows) - _TIGHT
        )

    def _found(self, block: DispatchBlock, tangents: list[_Tangent], rows: Array) -> Found:
        limits = self._flow_limits
        output = block.output
        is_tight = self._is_tight(block) & ~np.isin(block.rows // 2, limits.bookkeeping // 2)
        causes = [self._described(row) for row in block.rows[is_tight].tolist()]
        slopes = [limits.coefficients(block.rows[is_tight])]
        prices = [block.multipliers()[1][is_tight]]
        for tangent, price in zip(tangents, -block.program.duals()[rows], strict=True):
            if tangent.slopes @ output > tangent.limit - _TIGHT:
                causes.append(self._ac_cause(tangent.side))
                slopes.append(tangent.slopes[None])
                prices.append(np.array([price]))
        parts = np.vstack(slopes)
        movable = self._period.columns.units[self._period.units.range.width > 0]
        if len(movable):
            parts -= np.median(parts[:, movable], 1, keepdims=True)
        # A row that is full may have no price, where several stop the same column at once.
        return Found(output, causes, parts * (np.concatenate(prices)[:, None] + PRICED))
