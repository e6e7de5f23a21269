"""Looks for a linear rule that redispatches the units for every output in a box.

Each unit moves by `move at the centre + Σ move with a signal · signal`, and each signal stays
within -1 and 1. The rule has to keep three things:

    windows    the move at the centre, plus the sizes of the others, fits the unit's room
    balance    at the centre, and with each signal, the moves cancel the farms' surplus
    flows      each limit holds at its worst corner; these are added as they are found broken
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dne_pypsa.model import Array, Box
from dne_pypsa.verification.region import Region
from dne_pypsa.verification.setting import (
    TOLERANCE,
    Obstacle,
    Row,
    Setting,
    Undecided,
    new_solver,
    run,
)

_MOST_RESPONSES = 20_000  # units times farms; twice what the search's affine proof may have


class Rule:
    """Units move linearly with signals. A signal is a weighted sum of the farms' positions, less
    an offset, and stays within -1 and 1. With no signal, the rule is one dispatch for one point.
    """

    @classmethod
    def at(cls, setting: Setting, output: Array) -> "Rule":
        return cls(setting, Region.box(Box(output, output)), np.empty((0, len(output))))

    @classmethod
    def by_island(cls, setting: Setting, region: Region) -> "Rule":
        """Each island's total output is a signal."""
        totals = setting.reading.balance[:, setting.count :] * region.farms.radius
        above = region.reach(totals)
        below = region.reach(-totals)
        varies = above + below > 1e-9
        half = (above + below) / 2
        signals = totals[varies] / half[varies, None]
        offsets = (above - half)[varies] / half[varies]
        return cls(setting, region, signals, offsets)

    def __init__(
        self, setting: Setting, region: Region, signals: Array, offsets: Array | None = None
    ) -> None:
        self.setting = setting
        self.signals = signals
        self.by_farm = offsets is None and bool(len(signals))
        self.offsets = np.zeros(len(signals)) if offsets is None else offsets
        self.region = region
        self.box = region.farms
        self.highs = new_solver()
        self.centre = np.r_[setting.base_points, self.box.centre]
        # Up and down parts of each unit's move: at the centre, then with each signal.
        self.moves = self._columns((1 + len(signals), 2, len(setting.free)))
        self.overload = self._columns((1,), cost=1.0)
        self._corners: set[tuple[Row, bytes]] = set()
        self._add_windows()
        self._add_balance()

    def _add_windows(self) -> None:
        setting = self.setting
        free = self.setting.free
        box = self.box
        swings = self.moves[1:].reshape(2 * len(self.signals), len(free)).T
        for sign, room in (1, setting.headroom), (-1, setting.footroom):
            if self.by_farm and len(self.region.members):
                for at, alone in enumerate(sign * np.eye(len(free))):
                    self._bound(np.r_[alone, -alone], 0 * box.radius, room[free[at]], relief=0)
            else:
                weights = np.r_[sign, -sign, np.ones(swings.shape[1])]
                self._rows(np.c_[self.moves[0].T, swings], weights, -np.inf, room[free])

    def _add_balance(self) -> None:
        """Its slack costs most, so a point that can be balanced is blamed on a branch."""
        setting = self.setting
        signals = self.signals
        box = self.box
        period = setting.period
        free = setting.free
        imbalance = self._columns((len(period.island_demand), len(self.moves), 2), cost=1e4)
        for island, balance in enumerate(setting.reading.balance):
            swing = balance[setting.count :] * box.radius
            # The island's swing is a multiple of its signals, which move apart from each other.
            steps = (signals > 0) @ swing / np.maximum(signals.sum(1), 1e-300)
            at_centre = balance @ self.centre - period.island_demand[island]
            surplus = np.r_[at_centre + steps @ self.offsets, steps]
            columns = np.c_[self.moves.reshape(len(self.moves), -1), imbalance[island]]
            self._rows(columns, np.r_[balance[free], -balance[free], 1, -1], -surplus, -surplus)

    def _columns(self, shape: tuple[int, ...], cost: float = 0.0, lower: float = 0.0) -> Array:
        first = self.highs.getNumCol()
        count = int(np.prod(shape))
        bounds = np.full(count, lower), np.full(count, np.inf)
        self.highs.addCols(count, np.full(count, cost), *bounds, 0, [], [], [])
        return np.arange(first, first + count).reshape(shape)

    def _rows(
        self, columns: Array, weights: Array, lower: Array | float, upper: Array | float
    ) -> None:
        columns, weights = np.broadcast_arrays(np.atleast_2d(columns), weights)
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        values = np.where(abs(weights) > 1e-12, weights, 0.0).ravel()
        rows = sparse.csr_array((values, columns.ravel(), starts)) if columns.size else None
        if rows is None:
            return
        rows.eliminate_zeros()
        lower, upper = (np.full(len(columns), bound, float) for bound in (lower, upper))
        self.highs.addRows(
            len(columns), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data
        )

    def _add(self, obstacle: Obstacle) -> None:
        """Keep a branch within its limit: at its worst corner, or at all with a signal per farm."""
        assert obstacle.row is not None
        setting = self.setting
        signs = self.region.worst(obstacle.direction[None])[0]
        key = obstacle.row, b"" if self.by_farm else signs.tobytes()
        if key in self._corners:
            raise Undecided("the solver's rounding hides whether a branch limit holds")
        self._corners.add(key)
        coefficients, limit = setting.row(obstacle.row)
        seen = np.r_[coefficients[setting.free], -coefficients[setting.free]]
        direct = coefficients[setting.count :] * self.box.radius
        limit -= coefficients @ self.centre
        if self.by_farm:
            self._bound(seen, direct, limit)
        else:
            weights = np.outer(np.r_[1, self.signals @ signs - self.offsets], seen).ravel()
            columns = np.r_[self.moves.ravel(), self.overload]
            self._rows(columns, np.r_[weights, -1], -np.inf, limit - direct @ signs)

    def _bound(self, seen: Array, direct: Array, limit: float, relief: float = 1) -> None:
        """With a signal per farm: bound a quantity everywhere. Of each farm's effect, a part may
        be booked on its group's total, and the rest counts at full size."""
        members = self.region.members
        count = len(self.signals)
        totals = self.region.totals
        middle = members @ self.box.centre
        parts = self._columns((count, 2))
        booked = self._columns((2 * len(members),))
        radii = self.signals @ (members * self.box.radius).T
        effect = self.signals @ direct
        self._rows(
            np.c_[self.moves[1:].reshape(count, -1), parts, np.tile(booked, (count, 1))],
            np.c_[np.tile(np.r_[seen, -1, 1], (count, 1)), -radii, radii],
            -effect,
            -effect,
        )
        self._rows(
            np.r_[self.moves[0].ravel(), parts.ravel(), booked, self.overload],
            np.r_[seen, np.ones(parts.size), totals.upper - middle, middle - totals.lower, -relief],
            -np.inf,
            limit,
        )

    def obstacles(self, exact: bool = False) -> list[Obstacle]:
        """Nothing if a rule exists. With `exact`, what remains under the very best rule.

        The solver only proposes. Its rule is checked against the limits by plain arithmetic.
        """
        setting = self.setting
        period = self.setting.period
        while True:
            values = run(self.highs, setting.deadline)
            moves = np.zeros((len(self.moves), setting.count))
            moves[:, setting.free] = values[self.moves[:, 0]] - values[self.moves[:, 1]]
            shift = moves[0] - self.offsets @ moves[1:]
            unit_swings = moves[1:].T @ self.signals
            up = shift + self.region.reach(unit_swings)
            down = self.region.reach(-unit_swings) - shift
            if np.r_[up - setting.headroom, down - setting.footroom].max(initial=0) > TOLERANCE:
                raise Undecided("the solver's answer breaks a unit's limits")
            output = self.centre + np.r_[shift, 0 * self.box.centre]
            on_units, on_farms = np.split(setting.reading.balance, [setting.count], axis=1)
            surplus = setting.reading.balance @ output - period.island_demand
            drift = on_units @ unit_swings + on_farms * self.box.radius
            above = surplus + self.region.reach(drift)
            below = self.region.reach(-drift) - surplus
            unmet = np.maximum(above, below)
            if unmet.max() > TOLERANCE:
                island = int(unmet.argmax())
                sign = 1.0 if above[island] >= below[island] else -1.0
                return [
                    Obstacle(
                        sign * unmet[island],
                        sign * on_farms[island] * self.box.radius,
                        island=island,
                    )
                ]
            swings = setting.swings(moves[1:], self.signals, self.region)
            allowed = values[self.overload[0]]
            found = setting.overloads(output, swings, self.region, allowed + TOLERANCE)
            new = [each for each in found if each.megawatts > allowed + TOLERANCE / 4]
            if not new or (allowed > TOLERANCE and not exact):
                return found
            for obstacle in new:
                self._add(obstacle)


def rules(setting: Setting, region: Region) -> Iterator[Rule]:
    """By each island's total output, which is cheap; then by each farm's own, which is stronger."""
    by_island = Rule.by_island(setting, region)
    yield by_island
    radius = by_island.box.radius
    by_farm = np.eye(len(radius))[radius > 0]
    if len(by_island.signals) < len(by_farm) <= _MOST_RESPONSES / max(1, len(setting.free)):
        yield Rule(setting, region, by_farm)
