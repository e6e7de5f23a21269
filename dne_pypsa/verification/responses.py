"""Looks for a linear rule that redispatches the units for every output in a box."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box, Period
from dne_pypsa.verification.physics import Physics

TOLERANCE = 1e-5  # MW
Row = tuple[int, int, int]  # case, branch or watched row, direction


class Undecided(Exception):
    """The check ran out of time, or its solver failed."""


@dataclass(frozen=True, eq=False)
class Obstacle:
    """A branch that the best rule leaves overloaded, or an island that it leaves unbalanced."""

    megawatts: float
    direction: Array  # by farm: how its output makes things worse
    row: Row | None = None
    island: int | None = None


class Setting:
    """One period with the units' windows."""

    def __init__(
        self, physics: Physics, period: Period, base_points: Array, deadline: float
    ) -> None:
        self.physics, self.period, self.deadline = physics, period, deadline
        self.base_points, self.count = base_points, len(base_points)
        self.headroom = np.minimum(period.corrective, period.maximum - base_points).clip(0)
        self.footroom = np.minimum(period.corrective, base_points - period.minimum).clip(0)
        # Units that inject alike can stand in for each other, so the first takes all their room.
        twins = period.twins[: self.count]
        self.headroom, self.footroom = (
            np.bincount(twins, room, self.count) for room in (self.headroom, self.footroom)
        )
        self.free = np.flatnonzero(self.headroom + self.footroom > 0)
        self.standing = physics.standing(period.demand, period.phase_shift)
        self._raised: dict[tuple[int, int], dict[int, float]] = {}
        for (case, at, direction), limit in period.raised.items():
            self._raised.setdefault((case, direction), {})[at] = limit
        self.rows: dict[Row, tuple[Array, float]] = {}

    def row(self, row: Row) -> tuple[Array, float]:
        """A limit as `coefficients @ output <= limit`."""
        if row not in self.rows:
            period, (case, at, direction) = self.period, row
            watched, own = period.watched, at - len(period.rating)
            if own < 0:
                on_flows = self.physics.weights(case, at)
                on_buses, on_columns = np.zeros(len(period.demand)), 0.0
                limit = (period.emergency_rating if case else period.rating)[at]
            else:
                on_flows, on_buses, on_columns = (
                    each[[own]].toarray()[0]
                    for each in (watched.on_flows, watched.on_buses, watched.on_columns)
                )
                limit = watched.high[own] if direction > 0 else -watched.low[own]
            coefficients = (self.physics.on_buses(on_flows) + on_buses) @ period.injection
            standing = on_flows @ self.standing - on_buses @ period.demand
            limit = period.raised.get(row, limit) - direction * standing
            self.rows[row] = direction * (coefficients + on_columns), limit
        return self.rows[row]

    def _values(self, outputs: Array) -> Array:
        """What each column of `outputs` adds to the branch flows, then to the watched rows."""
        watched, injected = self.period.watched, self.period.injection @ outputs
        flows = self.physics.intact(injected)
        more = watched.on_flows @ flows + watched.on_buses @ injected + watched.on_columns @ outputs
        return np.vstack([flows, more])

    def overloads(self, output: Array, unit_swings: Array, box: Box) -> list[Obstacle]:
        """Each limit's worst excess when the units follow `unit_swings` (units by farms)."""
        period, watched = self.period, self.period.watched
        standing = watched.on_flows @ self.standing - watched.on_buses @ period.demand
        values = np.r_[self.standing, standing] + self._values(output[:, None])[:, 0]
        swings = self._values(np.vstack([unit_swings, np.diag(box.radius)]))
        unproven = np.where(watched.bookkeeping, np.inf, 0.0)
        limits = {
            1: np.r_[period.rating, watched.high + unproven],
            -1: np.r_[period.rating, unproven - watched.low],
        }
        found = []
        for direction, limit in limits.items():
            flows, moves = direction * values, direction * swings
            everything = np.arange(len(flows))
            worst = self._excess(0, everything, direction, flows, moves, limit)
            cases = np.zeros(len(flows), int)
            for case, near, after, moved in self._after_outages(flows, moves):
                limit = period.emergency_rating[near]
                excess = self._excess(case, near, direction, after, moved, limit)
                worse = excess > worst[near]
                worst[near[worse]], cases[near[worse]] = excess[worse], case
            for at in np.argsort(-worst)[: min(50, (worst > TOLERANCE).sum())].tolist():
                case, swing = int(cases[at]), moves[at]
                if case:
                    lost = self.physics.outages[case - 1]
                    swing = swing + self.physics.spill[case - 1, at] * moves[lost]
                found.append(Obstacle(worst[at], swing, (case, at, direction)))
        return sorted(found, key=lambda each: -each.megawatts)

    def _excess(
        self, case: int, rows: Array, direction: int, flows: Array, swings: Array, limits: Array
    ) -> Array:
        if raised := self._raised.get((case, direction)):
            limits = np.array(
                [raised.get(*each) for each in zip(rows.tolist(), limits, strict=True)]
            )
        return flows + abs(swings).sum(1) - limits

    def _after_outages(
        self, flows: Array, swings: Array
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each outage: the branches that may be overloaded, with their flows and swings."""
        spill, lost = self.physics.spill, self.physics.outages
        flows, reach = flows[: spill.shape[1]], abs(swings[: spill.shape[1]]).sum(1)
        after = flows + spill * flows[lost, None]
        near = after + reach + abs(spill) * reach[lost, None] > self.period.emergency_rating
        for outage in np.flatnonzero(near.any(1)).tolist():
            some = np.flatnonzero(near[outage])
            moved = swings[some] + np.outer(spill[outage, some], swings[lost[outage]])
            yield outage + 1, some, after[outage, some], moved


class Rule:
    """Units move linearly with signals. A signal is a weighted mean of the farms' positions in
    the box, each from -1 to 1. With no signal, the box is one point and the rule is a dispatch.
    """

    def __init__(self, setting: Setting, box: Box, signals: Array) -> None:
        self.setting, self.box, self.signals = setting, box, signals
        self.highs = highspy.Highs()
        for name, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("small_matrix_value", 1e-12),
            ("simplex_scale_strategy", 0),
        ):
            self.highs.setOptionValue(name, value)
        period, free = setting.period, setting.free
        self.centre = np.r_[setting.base_points, box.centre]
        # Up and down parts of each unit's move: at the centre, then with each signal.
        self.moves = self._columns((1 + len(signals), 2, len(free)))
        swings = self.moves[1:].reshape(2 * len(signals), len(free)).T
        for sign, room in (1, setting.headroom), (-1, setting.footroom):
            weights = np.r_[sign, -sign, np.ones(swings.shape[1])]
            self._rows(np.c_[self.moves[0].T, swings], weights, -np.inf, room[free])
        self.overload = self._columns((1,), cost=1.0)
        # Balance comes first, so a point that can be balanced is blamed on a branch.
        self.imbalance = self._columns((len(period.balance), len(self.moves), 2), cost=1e4)
        for island, balance in enumerate(period.balance):
            swing = balance[setting.count :] * box.radius
            surplus = np.r_[
                balance @ self.centre - period.island_demand[island], (signals > 0) @ swing
            ]
            columns = np.c_[self.moves.reshape(len(self.moves), -1), self.imbalance[island]]
            self._rows(columns, np.r_[balance[free], -balance[free], 1, -1], -surplus, -surplus)
        self._corners: set[tuple[Row, bytes]] = set()

    def _columns(self, shape: tuple[int, ...], cost: float = 0.0, lower: float = 0.0) -> Array:
        first, count = self.highs.getNumCol(), int(np.prod(shape))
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
        """Hold a branch within its limit: at its worst corner, or at all with a signal per farm."""
        assert obstacle.row is not None
        setting, signs = self.setting, np.where(obstacle.direction > 0, 1.0, -1.0)
        whole = bool(len(self.signals)) and (self.signals > 0).sum(1).max() == 1
        key = obstacle.row, b"" if whole else signs.tobytes()
        if key in self._corners:
            raise Undecided("the solver's rounding hides whether a branch limit holds")
        self._corners.add(key)
        coefficients, limit = setting.row(obstacle.row)
        seen = np.r_[coefficients[setting.free], -coefficients[setting.free]]
        direct = coefficients[setting.count :] * self.box.radius
        limit -= coefficients @ self.centre
        if whole:
            parts = self._columns((len(self.signals), 2))
            columns = np.c_[self.moves[1:].reshape(len(parts), -1), parts]
            self._rows(columns, np.r_[seen, -1, 1], -self.signals @ direct, -self.signals @ direct)
            columns, weights = (
                np.r_[self.moves[0].ravel(), parts.ravel()],
                np.r_[seen, np.ones(parts.size)],
            )
        else:
            columns = self.moves.ravel()
            weights = np.outer(np.r_[1, self.signals @ signs], seen).ravel()
            limit -= direct @ signs
        self._rows(np.r_[columns, self.overload], np.r_[weights, -1], -np.inf, limit)

    def obstacles(self, exact: bool = False) -> list[Obstacle]:
        """Nothing if a rule exists. With `exact`, what remains under the very best rule.

        The solver only proposes. Its rule is checked against the limits by plain arithmetic.
        """
        setting, period = self.setting, self.setting.period
        while True:
            left = setting.deadline - time.perf_counter()
            self.highs.setOptionValue("time_limit", self.highs.getRunTime() + max(left, 0))
            self.highs.run()
            if left <= 0 or self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                status = self.highs.modelStatusToString(self.highs.getModelStatus()).lower()
                raise Undecided(
                    "the time limit was reached" if left <= 0 else f"HiGHS ended with: {status}"
                )
            values = np.array(self.highs.getSolution().col_value)
            moves = np.zeros((len(self.moves), setting.count))
            moves[:, setting.free] = values[self.moves[:, 0]] - values[self.moves[:, 1]]
            reach = abs(moves[1:]).sum(0)
            beyond = np.r_[moves[0] + reach - setting.headroom, reach - moves[0] - setting.footroom]
            if beyond.max(initial=0) > TOLERANCE:
                raise Undecided("the solver's answer breaks a unit's limits")
            output, unit_swings = self.centre.copy(), moves[1:].T @ self.signals
            output[: setting.count] += moves[0]
            on_units, on_farms = np.split(period.balance, [setting.count], axis=1)
            surplus = period.balance @ output - period.island_demand
            unmet = abs(surplus) + abs(on_units @ unit_swings + on_farms * self.box.radius).sum(1)
            if unmet.max() > TOLERANCE:
                island = int(unmet.argmax())
                sign = 1.0 if surplus[island] >= 0 else -1.0
                return [
                    Obstacle(
                        sign * unmet[island],
                        sign * on_farms[island] * self.box.radius,
                        island=island,
                    )
                ]
            found, allowed = (
                setting.overloads(output, unit_swings, self.box),
                values[self.overload[0]],
            )
            new = [each for each in found if each.megawatts > allowed + TOLERANCE / 4]
            if not new or (allowed > TOLERANCE and not exact):
                return found
            for obstacle in new:
                self._add(obstacle)
