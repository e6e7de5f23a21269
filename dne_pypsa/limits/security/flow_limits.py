"""Flow limits, intact and after each outage, as signed rows over the columns."""

import copy
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from dne_pypsa.limits.security.lodf import Lodf
from dne_pypsa.limits.solver import TOLERANCE
from dne_pypsa.model import Array, Box, Constraint, Period, ShiftFactors

_DENSE_ENTRIES = 1_000_000  # above this a sparse solve beats a dense product
_CHUNK = 2_000_000  # entries in a product that is taken at once: 16 MB
# Rows added for one solve. More would mostly be cured by the worst ones, and slow every solve.
BATCH = 50
# Of a lost branch's flow. If another takes on less, its shift factors change by less than that too.
_REMOTE = 1e-6
Found = tuple[Array, Array]  # rows, and the MW by which each is broken


def _joined(found: list[Found]) -> Found:
    rows, excess = map(np.concatenate, zip(*found, strict=True))
    return rows, excess


def first_found(screens: Iterable[Found]) -> Found:
    return next((each for each in screens if len(each[0])), (np.empty(0, int), np.empty(0)))


class FlowLimits:
    """Finds one period's overloads, and computes a row's coefficients once it is asked for.

    A *flow* is that of a branch or, after those, the value of a linear limit. A row's number is
    `2 * (case * flows + flow) + backwards`, where case 0 is the intact grid and case `n` has
    lost outage `n - 1`.
    """

    def __init__(self, period: Period, factors: ShiftFactors, outages: Lodf | None = None) -> None:
        self.factors = factors
        self.injection = period.wiring.injection
        self._real = len(period.grid.branches)
        columns = self.injection.shape[1]
        self._on_branches: Array | None = None  # branches by columns
        if max(self._real, len(period.demand)) * columns <= _DENSE_ENTRIES:
            self._on_branches = factors.flows(self.injection.toarray())
        self._lost = np.concatenate([[0], period.ratings.outages]).astype(int)
        self._outages = outages or (Lodf(factors, period) if len(period.ratings.outages) else None)
        self._loops = period.phase_shift, factors.loop_flows(period.phase_shift)
        self._take_rows(period)
        self._take_demand(period)
        self._take_limits(period)

    def of(self, period: Period) -> "FlowLimits":
        """For another period of the same grid. All that does not change is shared."""
        if period is self.period:
            return self
        if not self.period.wiring.same_as(period.wiring):
            return FlowLimits(period, self.factors, self._outages)
        other = copy.copy(self)
        if not self.fits(period):
            other._take_rows(period)
        if period.demand is not self.period.demand:
            other._take_demand(period)
        other._take_limits(period)
        return other

    def fits(self, period: Period) -> bool:
        """Whether its rows have the same coefficients in that period."""
        same_columns = self.period.wiring.same_as(period.wiring)
        return same_columns and self.linear_limits.same_weights(period.ratings.linear)

    def _take_rows(self, period: Period) -> None:
        self.linear_limits = linear = period.ratings.linear
        self._count = self._real + len(linear)
        self._dense = self._on_branches
        self._rows: dict[int, Array] = {}
        self._farm_factors: Array | None = None
        if self._on_branches is not None and len(linear):
            more = linear.of_grid(self._on_branches, self.injection) + linear.on_columns
            self._dense = np.vstack([self._on_branches, more])
        self._proven = ~np.concatenate([np.zeros(self._real, bool), linear.bookkeeping]).repeat(2)
        # The rows that say how external grids share an infeed. Each must hold exactly.
        self.bookkeeping = 2 * np.flatnonzero(~self._proven[::2])

    def _take_demand(self, period: Period) -> None:
        if not np.array_equal(period.phase_shift, self._loops[0]):
            self._loops = period.phase_shift, self.factors.loop_flows(period.phase_shift)
        self._unfed = self._loops[1] - self.factors.flows(period.demand)

    def _take_limits(self, period: Period) -> None:
        self.period = period
        linear = period.ratings.linear
        real = self._real
        self._idle = np.empty(self._count)
        limits = np.empty((self._count, 2))
        self._idle[:real] = self._unfed
        self._idle[real:] = linear.of_grid(self._unfed, -period.demand)
        limits[:real] = period.ratings.normal[:, None]
        limits[real:, 0] = linear.high
        limits[real:, 1] = -linear.low
        self._intact_limits = limits.ravel()
        self._emergency = np.concatenate([period.ratings.emergency, np.full(len(linear), np.inf)])
        raised = sorted((self.row(*key), limit) for key, limit in period.ratings.raised.items())
        self._raised_rows = np.array([row for row, _ in raised], int)
        self._raised_limits = np.array([limit for _, limit in raised])
        if raised:
            intact = self._raised_rows < self.rows_per_case
            self._intact_limits[self._raised_rows[intact]] = self._raised_limits[intact]
        # What the columns may add to each flow of the intact grid.
        backwards = limits[:, 1] + TOLERANCE
        forwards = limits[:, 0] + TOLERANCE
        self._room = Box(-backwards - self._idle, forwards - self._idle)

    @property
    def is_dense(self) -> bool:
        return self._dense is not None

    @property
    def farm_factors(self) -> Array:
        """Flows by farms."""
        columns = self.period.columns
        if self._dense is not None:
            return columns.of_farms(self._dense)
        if self._farm_factors is None:
            by_farm = columns.join(0.0, np.eye(len(columns.farms)))
            self._farm_factors = self.response(by_farm.T)
        return self._farm_factors

    @property
    def rows_per_case(self) -> int:
        return 2 * self._count

    def row(self, case: int, flow: int, direction: int) -> int:
        return 2 * (case * self._count + flow) + (direction < 0)

    def key(self, row: int) -> tuple[int, int, int]:
        """The inverse of `row`."""
        return *divmod(row // 2, self._count), 1 - 2 * (row % 2)

    @property
    def intact_rows(self) -> Array:
        return np.flatnonzero(np.isfinite(self._intact_limits))

    def at_risk(self, span: Box, moves: Array) -> tuple[Array, Array]:
        """The intact rows that some outputs within `span` break, if `moves` (islands by columns)
        take out each MW of surplus. Also what those moves add to each of the rows."""
        assert self._dense is not None
        period = self.period
        added = self._dense @ moves.T
        slopes = self._dense
        if added.any():  # an infeed at its island's reference bus adds nothing
            slopes = slopes + np.einsum("fi,ic->fc", added, period.wiring.balance)
        middle = self._idle + slopes @ span.centre - added @ period.island_demand
        worst = middle[:, None] * [1, -1] + (abs(slopes) @ span.radius)[:, None]
        rows = np.flatnonzero((worst.ravel() > self._intact_limits) & self._proven)
        return rows, self.signed(rows, added)

    def response(self, change: Array) -> Array:
        """The change in flows for a change in the columns (one, or one per column)."""
        if self._dense is not None:
            return self._dense @ change
        flows = self.of_injection(self.injection @ change)
        if len(self.linear_limits):
            flows[self._real :] += self.linear_limits.on_columns @ change
        return flows

    def of_injection(self, injected: Array) -> Array:
        """The change in flows for MW by bus that come from no column."""
        flows = self.factors.flows(injected)
        linear = self.linear_limits
        if not len(linear):
            return flows
        seen = np.zeros((len(linear), *flows.shape[1:])) + linear.of_grid(flows, injected)
        return np.concatenate([flows, seen])

    def flows(self, output: Array) -> Array:
        return self._idle + self.response(output)

    def screens(self, flows: Array, swing: Array | None = None) -> Iterator[Found]:
        """The rows that `flows + swing @ v` breaks for some v in [-1, 1], and by how many MW.

        Those that are quickly found come first. The last answer holds them all.
        """
        reach = np.zeros(self._count) if swing is None else abs(swing).sum(1)
        found = [*self.intact_screen(flows, None if swing is None else reach)]
        if self._outages:
            suspects = self._outages.suspects(flows, reach, self._emergency + TOLERANCE)
            found.append(self._broken(next(suspects), flows, swing))
            yield _joined(found)
            found += [self._broken(each, flows, swing) for each in suspects]
        yield _joined(found)

    def intact_screen(self, flows: Array, reach: Array | None = None) -> Iterator[Found]:
        """As `screens` with no outages, for flows within `reach` of `flows`."""
        worst = flows[:, None] * [1, -1] + (0 if reach is None else reach[:, None])
        excess = worst.ravel() - self._intact_limits
        rows = np.flatnonzero((excess > TOLERANCE) & (self._proven | (reach is None)))
        yield rows, excess[rows]

    def overloads(self, flows: Array, swing: Array | None = None) -> Found:
        """Some of the rows that are broken, if any is."""
        return first_found(self.screens(flows, swing))

    def all_overloads(self, flows: Array, swing: Array | None = None) -> Found:
        return [*self.screens(flows, swing)][-1]

    def tight(self, flows: Array, within: float) -> Array:
        """The rows that `flows` break, or come `within` so many MW of breaking.

        A full branch is just as full after each of thousands of remote outages. Its intact row
        stands for all of those.
        """
        if not self._outages:
            return np.flatnonzero((flows[:, None] * [1, -1]).ravel() > self._intact_limits - within)
        lowered = copy.copy(self)
        lowered._intact_limits = self._intact_limits - within
        lowered._emergency = self._emergency - within
        lowered._raised_limits = self._raised_limits - within
        rows = lowered.all_overloads(flows)[0]
        is_remote = abs(self.shares(rows)) < _REMOTE
        return np.unique(np.where(is_remote, rows % (2 * self._count), rows))

    def may_overload(self, outputs: Array) -> Array:
        """For each row of outputs; one product clears most of them at once."""
        if self._outages:
            return np.ones(len(outputs), bool)
        flows = self.response(outputs.T).T
        room = self._room
        return np.asarray(((flows > room.upper) | (flows < room.lower)).any(1))

    def overloaded(self, outputs: Array) -> Array:
        """For each row of outputs."""
        found = self.may_overload(outputs)
        if self._outages:
            found[found] = [len(self.overloads(self.flows(each))[0]) for each in outputs[found]]
        return found

    def overloads_within(self, limits: Box, flows: Array, swing: Array) -> Found:
        """As `overloads` for the farms' swings, but only at outputs that their groups admit."""
        groups = self.period.farms.groups
        if not len(groups):
            return self.overloads(flows, swing)
        farms = groups.split(limits)[0]

        def admitted(rows: Array, excess: Array) -> Found:
            swings = self.signed(rows, swing)
            effects = swings / np.maximum(farms.radius, 1e-12)
            reach = (effects * (groups.worst(limits, effects)[0] - farms.centre)).sum(1)
            excess = excess - abs(swings).sum(1) + reach
            return rows[excess > TOLERANCE], excess[excess > TOLERANCE]

        return first_found(admitted(*each) for each in self.screens(flows, swing))

    def _broken(self, rows: Array, flows: Array, swing: Array | None) -> Found:
        excess = self.signed(rows, flows) - self.ratings(rows)
        if swing is not None:
            step = max(1, _CHUNK // (swing.shape[1] or 1))
            for some in (slice(first, first + step) for first in range(0, len(rows), step)):
                excess[some] += abs(self.signed(rows[some], swing)).sum(1)
        return rows[excess > TOLERANCE], excess[excess > TOLERANCE]

    def worst(self, rows: Array, excess: Array, most: int = BATCH) -> Array:
        """The largest overloads. With outages, one for each corridor: its cure is mostly that of
        its parallel branches and of their other outages too."""
        rows = rows[np.argsort(-excess, kind="stable")]
        if self._outages:
            corridors = np.r_[self.period.grid.corridors, self._real : self._count]
            keys = 2 * corridors[rows // 2 % self._count] + rows % 2
            rows = rows[np.sort(np.unique(keys, return_index=True)[1])]
        return rows[:most]

    def shares(self, rows: Array) -> Array:
        """Of the lost branch's flow, what each row's branch takes on."""
        case, branch = np.divmod(rows // 2, self._count)
        return self._outages.share(case, branch) if self._outages else np.zeros(len(rows))

    def signed(self, rows: Array, by_branch: Array) -> Array:
        """What the rows see of flows given by branch (a vector or a matrix)."""
        if not self._outages:
            seen = by_branch[rows >> 1].T
        else:
            case, branch = np.divmod(rows // 2, self._count)
            seen = by_branch[branch].T + self.shares(rows) * by_branch[self._lost[case]].T
        return (seen * (1 - 2 * (rows % 2))).T

    def ratings(self, rows: Array) -> Array:
        if not self._outages:
            ratings = self._intact_limits[rows]
        else:
            case, flow = np.divmod(rows, 2 * self._count)
            ratings = np.where(case, self._emergency[flow // 2], self._intact_limits[flow])
        if len(self._raised_rows):
            at = self._raised_rows.searchsorted(rows).clip(None, len(self._raised_rows) - 1)
            return np.where(self._raised_rows[at] == rows, self._raised_limits[at], ratings)
        return ratings

    def limits(self, rows: Array) -> Array:
        """The right sides: `coefficients(rows) @ output <= limits(rows)`."""
        return self.ratings(rows) - self.signed(rows, self._idle)

    def coefficients(self, rows: Array) -> Array:
        if self._dense is not None:
            return self.signed(rows, self._dense)
        case, branch = np.divmod(rows // 2, self._count)
        seen = self._intact(branch)
        if case.any():
            seen += self.shares(rows)[:, None] * self._intact(self._lost[case])
        return seen * (1 - 2 * (rows % 2))[:, None]

    def summed(self, rows: Array) -> Array:
        """The sum of the coefficients of some branches' rows, with one solve."""
        return self._on_buses(rows, np.ones(len(rows))) @ self.injection

    def against_typical_bus(self, rows: Array) -> Array:
        """The coefficients for a MW that an island's typical bus takes up, and not the one that
        its angles happen to refer to."""
        period = self.period
        factors = self.coefficients(rows)
        has_range = period.without_ramps.width > 0
        for home in period.wiring.home & (period.wiring.balance == 1) & has_range:
            if home.any() and len(rows):
                typical = np.quantile(factors[:, home], 0.5, 1, method="lower", keepdims=True)
                factors[:, home] -= typical
        return factors

    def _intact(self, branches: Array) -> Array:
        new = sorted(set(branches.tolist()) - self._rows.keys())
        if new:
            self._rows.update(zip(new, self._factors_of(np.array(new)), strict=True))
        shape = len(branches), self.injection.shape[1]
        return np.array([self._rows[branch] for branch in branches.tolist()]).reshape(shape)

    def bus_factors(self, rows: Array) -> Array:
        """As `coefficients`, for a MW that is injected at each bus."""
        case, flow = np.divmod(rows // 2, self._count)
        flows, places = np.unique(np.r_[flow, self._lost[case[case > 0]]], return_inverse=True)
        factors = self._bus_factors_of(flows)[places]
        seen = factors[: len(rows)]
        seen[case > 0] += self.shares(rows)[case > 0, None] * factors[len(rows) :]
        return seen * (1 - 2 * (rows % 2))[:, None]

    def _factors_of(self, flows: Array) -> Array:
        """For flows in rising order."""
        rows = self._bus_factors_of(flows) @ self.injection
        is_linear = flows >= self._real
        rows[is_linear] += self.linear_limits.on_columns[flows[is_linear] - self._real]
        return rows

    def _bus_factors_of(self, flows: Array) -> Array:
        linear = self.linear_limits
        real = flows < self._real
        rows = np.zeros((len(flows), len(self.period.demand)))
        rows[real] = self.factors.of_branches(flows[real])
        at = flows[~real] - self._real
        if len(at) and linear.on_flows.nnz:
            rows[~real] = self.factors.rows(linear.on_flows[at])
        if len(at) and linear.on_buses.nnz:
            rows[~real] += linear.on_buses[at].toarray()
        return rows

    def dearest_load(self, rows: Array, islands: Array, weights: Array) -> float:
        """The highest price at a bus with load, given multipliers of the balance and of `rows`."""
        on_buses = self._on_buses(rows, weights) if weights.any() else 0.0
        prices = -(islands[self.period.grid.island] + on_buses)
        return float(prices[self.period.demand > 0].max(initial=0))

    def _on_buses(self, rows: Array, weights: Array) -> Array:
        """The shift factors to every bus of a weighted sum of rows."""
        case, flow = np.divmod(rows // 2, self._count)
        weights = weights * (1 - 2 * (rows % 2))
        moved = weights * self.shares(rows)
        by_flow = np.bincount(np.r_[flow, self._lost[case]], np.r_[weights, moved], self._count)
        real, linear = np.split(by_flow, [self._real])
        on_flows = sparse.csr_array([real + linear @ self.linear_limits.on_flows])
        return self.factors.rows(on_flows)[0] + linear @ self.linear_limits.on_buses

    def describe(self, row: int) -> tuple[Constraint, str, str]:
        """A row's kind, its name, and its outage, which is empty for the intact grid."""
        case, flow, _ = self.key(row)
        kind, name = self.period.ratings.flow_name(flow)
        if not case:
            return kind, name, ""
        return Constraint.AFTER_OUTAGE, name, self.period.grid.branches[self._lost[case]]
