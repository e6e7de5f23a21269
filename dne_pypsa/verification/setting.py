"""A period's limits on flows, and how far a given rule takes the flows beyond them."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import highspy
import numpy as np

from dne_pypsa.model import Array
from dne_pypsa.verification.outages import Outages, Pairs
from dne_pypsa.verification.physics import Physics
from dne_pypsa.verification.reading import Reading
from dne_pypsa.verification.region import Region

TOLERANCE = 1e-5  # MW; ten times the search's, so that its rounding is no breach
# A case, a branch or linear limit, and a direction. Case 0 is intact; case n has lost outage n - 1.
Row = tuple[int, int, int]
_MOST_OBSTACLES = 50  # for one solve, in each direction
_PAIRS_AT_ONCE = 10_000  # of branch and outage; each has a swing for every farm


class Undecided(Exception):
    """The check ran out of time, or its solver failed."""


@dataclass(frozen=True, eq=False)
class Obstacle:
    """A branch that the best rule leaves overloaded, or an island that it leaves unbalanced."""

    megawatts: float
    direction: Array  # by farm: how its output makes things worse
    row: Row | None = None
    island: int | None = None


def new_solver() -> Any:
    highs = highspy.Highs()
    for name, value in (
        ("output_flag", False),
        ("presolve", "off"),
        ("small_matrix_value", 1e-12),
        ("simplex_scale_strategy", 0),
        ("primal_feasibility_tolerance", 1e-9),  # a group's hundreds of MW multiply it
    ):
        highs.setOptionValue(name, value)
    return highs


def run(highs: Any, deadline: float) -> Array:
    """The optimum's values."""
    left = deadline - time.perf_counter()
    if left > 0:
        highs.setOptionValue("time_limit", highs.getRunTime() + left)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()  # a worn basis is the usual cause
            highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            return np.array(highs.getSolution().col_value)
    if time.perf_counter() >= deadline:
        raise Undecided("the time limit was reached")
    raise Undecided(
        f"HiGHS ended with: {highs.modelStatusToString(highs.getModelStatus()).lower()}"
    )


class Model(NamedTuple):
    """What all periods of a grid share."""

    physics: Physics
    outages: Outages | None


class Setting:
    """One period with the units' windows."""

    def __init__(self, model: Model, reading: Reading, base_points: Array, deadline: float) -> None:
        self.physics, self.outages = model
        self.reading = reading
        self.period = period = reading.period
        self.deadline = deadline
        self.base_points = base_points
        self.count = reading.count
        self.headroom = np.minimum(
            period.units.corrective, period.units.maximum - base_points
        ).clip(0)
        self.footroom = np.minimum(
            period.units.corrective, base_points - period.units.minimum
        ).clip(0)
        # Units that inject alike can stand in for each other, so the first takes all their room.
        alike = reading.first_alike(slice(self.count))
        self.headroom, self.footroom = (
            np.bincount(alike, room, self.count) for room in (self.headroom, self.footroom)
        )
        self.free = np.flatnonzero(self.headroom + self.footroom > 0)
        self.standing = self.physics.standing(period.demand, period.phase_shift)
        self._held = np.array([at for case, at, _ in period.ratings.raised if case], int)
        self._rows: dict[Row, tuple[Array, float]] = {}

    def row(self, row: Row) -> tuple[Array, float]:
        """A limit as `coefficients @ output <= limit`."""
        if row not in self._rows:
            self._rows[row] = self.summed([row])
        return self._rows[row]

    def summed(self, rows: list[Row]) -> tuple[Array, float]:
        """The sum of one limit's rows, in one direction, over some cases."""
        period = self.period
        _, at, direction = rows[0]
        linear = period.ratings.linear
        linear_row = at - len(period.ratings.normal)
        if linear_row < 0:
            on_flows = np.zeros(len(period.ratings.normal))
            on_buses = np.zeros(len(period.demand))
            on_flows[at] = len(rows)
            on_columns = 0.0
            outages = [case - 1 for case, _, _ in rows if case]
            if self.outages and outages:
                on_flows[period.ratings.outages[outages]] += self.outages.onto(at)[outages]
        else:
            on_flows, on_buses = (
                each[[linear_row]].toarray()[0] for each in (linear.on_flows, linear.on_buses)
            )
            on_columns = self.reading.on_columns[linear_row]
        coefficients = (self.physics.on_buses(on_flows) + on_buses) @ self.reading.injection
        standing = on_flows @ self.standing - on_buses @ period.demand
        limit = sum(period.ratings.raised.get(row, period.ratings.rated(*row)) for row in rows)
        return direction * (coefficients + on_columns), float(limit - direction * standing)

    def _changes(self, outputs: Array) -> Array:
        """What each column of `outputs` adds to the branch flows, then to the linear limits."""
        linear = self.period.ratings.linear
        injected = self.reading.injection @ outputs
        flows = self.physics.intact(injected)
        more = linear.on_flows @ flows + linear.on_buses @ injected
        more += self.reading.on_columns @ outputs
        return np.vstack([flows, more])

    def _values(self, output: Array) -> Array:
        linear = self.period.ratings.linear
        standing = linear.on_flows @ self.standing - linear.on_buses @ self.period.demand
        return np.r_[self.standing, standing] + self._changes(output[:, None])[:, 0]

    @cached_property
    def _per_farm(self) -> Array:
        farms = len(self.period.farms)
        return self._changes(np.eye(self.count + farms, farms, -self.count))

    def swings(self, moves: Array, signals: Array, region: Region) -> Array:
        """Each limit's change with each farm's position, if the units make `moves` (signals by
        units) with the `signals` (by farms)."""
        of_units = self._changes(np.pad(moves.T, [(0, signals.shape[1]), (0, 0)]))
        return of_units @ signals + self._per_farm * region.farms.radius

    @cached_property
    def _intact_limits(self) -> dict[int, Array]:
        period = self.period
        linear = self.period.ratings.linear
        limits = {
            1: np.r_[period.ratings.normal, linear.high],
            -1: np.r_[period.ratings.normal, -linear.low],
        }
        for (case, at, direction), limit in period.ratings.raised.items():
            if not case:
                limits[direction][at] = limit
        return limits

    def overloads(
        self, output: Array, swings: Array, region: Region, allowed: float
    ) -> list[Obstacle]:
        """Some limits' worst excess. If any is above `allowed`, such a one is among them."""
        values = self._values(output)
        real = len(self.period.ratings.normal)
        found = []
        unproven = np.r_[np.zeros(real, bool), self.period.ratings.linear.bookkeeping]
        for direction, limits in self._intact_limits.items():
            flows = direction * values
            moves = direction * swings
            worst = np.where(unproven, -np.inf, flows + region.reach(moves) - limits)
            cases = np.zeros(len(flows), int)
            spills = np.zeros(len(flows))
            for pairs, listed in self._suspects(flows, moves):
                if not listed and worst.max() > allowed:
                    break
                branches, outages, spill, excess = self._after(
                    pairs, direction, flows, moves, region
                )
                np.maximum.at(worst, branches, excess)
                tops = excess == worst[branches]
                cases[branches[tops]] = outages[tops] + 1
                spills[branches[tops]] = spill[tops]
            lost = np.r_[0, self.period.ratings.outages]
            for at in np.argsort(-worst)[: min(_MOST_OBSTACLES, (worst > TOLERANCE).sum())]:
                swing = moves[at] + spills[at] * moves[lost[cases[at]]]
                found.append(Obstacle(worst[at], swing, (int(cases[at]), int(at), direction)))
        return sorted(found, key=lambda each: -each.megawatts)

    def by_limit(self, output: Array, outages: bool) -> Iterator[tuple[list[Row], Array]]:
        """At one dispatch, for each intact limit and each branch's outages: the rows that are
        broken, and by how much."""
        values = self._values(output)
        none = np.zeros((len(values), 0))
        for direction, limits in self._intact_limits.items():
            flows = direction * values
            found = defaultdict[int, dict[int, float]](dict)
            for at in np.flatnonzero(flows - limits > TOLERANCE / 10).tolist():
                yield [(0, at, direction)], (flows - limits)[[at]]
            for pairs, _ in self._suspects(flows, none) if outages else ():
                branches, lost, _, excess = self._after(pairs, direction, flows, none, None)
                for at, outage, by in zip(branches.tolist(), lost.tolist(), excess, strict=True):
                    found[at][outage + 1] = by
            for at, by_case in found.items():
                yield [(case, at, direction) for case in by_case], np.array(list(by_case.values()))

    def _suspects(self, flows: Array, swings: Array) -> Iterator[tuple[Pairs, bool]]:
        """All that may be overloaded, and whether they are listed. Those that are come first."""
        if not self.outages:
            return
        reach = abs(swings).sum(1)
        real = len(self.period.ratings.normal)
        sizes = abs(flows) + reach
        spare = self.period.ratings.emergency - (flows + reach)[:real]
        listed = self.outages.listed(sizes, spare)
        for first in range(0, len(listed[0]), _PAIRS_AT_ONCE):
            branches, outages, spills = (each[first : first + _PAIRS_AT_ONCE] for each in listed)
            yield (branches, outages, spills), True
        for branch in self.outages.in_doubt(sizes, spare).tolist():
            yield self.outages.all_of(branch), False

    def _after(
        self, pairs: Pairs, direction: int, flows: Array, swings: Array, region: Region | None
    ) -> tuple[Array, Array, Array, Array]:
        """Those of the pairs that are overloaded, and by how much."""
        branches, outages, spills = pairs
        period = self.period
        lost = period.ratings.outages[outages]
        limits = period.ratings.emergency[branches]
        for at in np.flatnonzero(np.isin(branches, self._held)).tolist():
            limits[at] = period.ratings.raised.get(
                (outages[at] + 1, branches[at], direction), limits[at]
            )
        excess = flows[branches] + spills * flows[lost] - limits
        if region:
            excess += region.reach(swings[branches] + spills[:, None] * swings[lost])
        broken = excess > TOLERANCE / 10
        return branches[broken], outages[broken], spills[broken], excess[broken]
