"""Flow limits, intact and after each outage, as signed rows over the columns."""

import numpy as np
from scipy import sparse

from dne_pypsa.limits.security.outages import OutageFactors
from dne_pypsa.limits.solver.program import TOLERANCE, Program
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array, ShiftFactors
from dne_pypsa.model.period import Period

_DENSE_ENTRIES = 1_000_000  # above this a sparse solve beats a dense product
_CHUNK = 2_000_000


class Branches:
    """Finds overloads and computes a row's coefficients only once it is asked for.

    A *flow* is that of a branch or, after those, the value of a watched row. A row's number is
    `2 * (case * flows + flow) + backwards`, where case 0 is the intact grid and case `n` has
    lost outage `n - 1`.
    """

    def __init__(
        self, period: Period, factors: ShiftFactors, outages: OutageFactors | None = None
    ) -> None:
        self.factors, self.injection, self.watched = factors, period.injection, period.watched
        self._real = len(period.grid.branches)
        self._count = self._real + len(period.watched)
        self._rows: dict[int, Array] = {}
        self._dense: Array | None = None
        columns, units = self.injection.shape[1], len(period.units)
        if max(self._count, len(period.demand)) * columns <= _DENSE_ENTRIES:
            self._dense = self.response(np.eye(columns))
        self.farm_factors = self.response(np.eye(columns, columns - units, -units))
        self._lost = np.concatenate([[0], period.outages]).astype(int)
        self._outages = outages or OutageFactors(factors, period.outages)
        self.load(period)

    def anew(self, period: Period) -> "Branches":
        """For a period of the same grid with other columns or watched rows."""
        return Branches(period, self.factors, self._outages)

    def fits(self, period: Period) -> bool:
        """Whether `load` can take on this period."""
        return np.array_equal(self.injection.data, period.injection.data) and (
            self.watched.same_weights(period.watched)
        )

    def load(self, period: Period) -> None:
        """Take on another period of the same grid and columns."""
        self.period, watched = period, period.watched
        flows = self.factors.loop_flows(period.phase_shift) - self.factors.flows(period.demand)
        more = watched.on_flows @ flows - watched.on_buses @ period.demand if len(watched) else []
        self._idle = np.r_[flows, more]
        self._intact_limits = np.c_[
            np.r_[period.rating, watched.high], np.r_[period.rating, -watched.low]
        ].ravel()
        self._emergency = np.r_[period.emergency_rating, np.full(len(watched), np.inf)]
        self._proven = ~np.r_[np.zeros(self._real, bool), watched.bookkeeping].repeat(2)
        raised = sorted((self.row(*key), limit) for key, limit in period.raised.items())
        self._raised_rows = np.array([row for row, _ in raised], int)
        self._raised_limits = np.array([limit for _, limit in raised])

    def row(self, case: int, flow: int, direction: int) -> int:
        return 2 * (case * self._count + flow) + (direction < 0)

    def key(self, row: int) -> tuple[int, int, int]:
        """The inverse of `row`."""
        return *divmod(row // 2, self._count), 1 - 2 * (row % 2)

    @property
    def intact_rows(self) -> Array:
        return np.flatnonzero(np.isfinite(self._intact_limits))

    def response(self, change: Array) -> Array:
        """The change in flows for a change in the columns (one, or one per column)."""
        if self._dense is not None:
            return self._dense @ change
        injected, watched = self.injection @ change, self.watched
        flows = self.factors.flows(injected)
        if not len(watched):
            return flows
        more = watched.on_flows @ flows + watched.on_buses @ injected + watched.on_columns @ change
        return np.concatenate([flows, more])

    def flows(self, output: Array) -> Array:
        return self._idle + self.response(output)

    def overloads(self, flows: Array, swing: Array | None = None) -> tuple[Array, Array]:
        """The rows that `flows + swing @ v` breaks for some v in [-1, 1], and by how many MW."""
        reach = np.zeros(self._count) if swing is None else abs(swing).sum(1)
        excess = (flows[:, None] * [1, -1] + reach[:, None]).ravel() - self._intact_limits
        rows = np.flatnonzero((excess > TOLERANCE) & (self._proven | (swing is None)))
        if len(self._lost) == 1 and not len(self._raised_rows):
            return rows, excess[rows]
        found = [self._broken(rows, flows, swing)]
        if len(self._lost) > 1:
            suspects = self._outages.suspects(flows, reach, self._emergency + TOLERANCE)
            step = max(1, _CHUNK // (1 if swing is None else swing.shape[1] or 1))
            for first in range(0, len(suspects), step):
                found.append(self._broken(suspects[first : first + step], flows, swing))
        return np.concatenate([rows for rows, _ in found]), np.concatenate([by for _, by in found])

    def may_overload(self, outputs: Array) -> Array:
        """For each line of outputs; one product clears most of them at once."""
        if len(self._lost) > 1:
            return np.ones(len(outputs), bool)
        flows, limits = self.response(outputs.T).T + self._idle, self._intact_limits + TOLERANCE
        return ((flows > limits[::2]) | (-flows > limits[1::2])).any(1)

    def overloads_within(self, limits: Box, flows: Array, swing: Array) -> tuple[Array, Array]:
        """As `overloads` for the farms' swings, but only at outputs that their groups admit."""
        rows, excess = self.overloads(flows, swing)
        groups = self.period.groups
        if len(groups):
            farms, swing = groups.split(limits)[0], self.signed(rows, swing)
            effects = swing / np.maximum(farms.radius, 1e-12)
            reach = (effects * (groups.worst(limits, effects)[0] - farms.centre)).sum(1)
            excess = excess - abs(swing).sum(1) + reach
        return rows[excess > TOLERANCE], excess[excess > TOLERANCE]

    def _broken(self, rows: Array, flows: Array, swing: Array | None) -> tuple[Array, Array]:
        excess = self.signed(rows, flows) - self.ratings(rows)
        if swing is not None:
            excess += abs(self.signed(rows, swing)).sum(1)
        return rows[excess > TOLERANCE], excess[excess > TOLERANCE]

    def worst(self, rows: Array, excess: Array, most: int = 50) -> Array:
        """The largest overloads, one outage for each branch and direction."""
        rows = rows[np.argsort(-excess, kind="stable")]
        if len(self._lost) > 1:
            rows = rows[np.sort(np.unique(rows % (2 * self._count), return_index=True)[1])]
        return rows[:most]

    def signed(self, rows: Array, by_branch: Array) -> Array:
        """What the rows see of flows given by branch (a vector or a matrix)."""
        case, branch = np.divmod(rows // 2, self._count or 1)
        seen = by_branch[branch].T
        if len(self._lost) > 1:
            seen = seen + self._outages.share(case, branch) * by_branch[self._lost[case]].T
        return (seen * (1 - 2 * (rows % 2))).T

    def ratings(self, rows: Array) -> Array:
        case, signed_flow = np.divmod(rows, 2 * self._count or 1)
        ratings = np.where(
            case, self._emergency[signed_flow // 2], self._intact_limits[signed_flow]
        )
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
            seen += self._outages.share(case, branch)[:, None] * self._intact(self._lost[case])
        return seen * (1 - 2 * (rows % 2))[:, None]

    def _intact(self, branches: Array) -> Array:
        new = sorted(set(branches.tolist()) - self._rows.keys())
        if new:
            self._rows.update(zip(new, self._factors_of(np.array(new)), strict=True))
        shape = len(branches), self.injection.shape[1]
        return np.array([self._rows[branch] for branch in branches.tolist()]).reshape(shape)

    def _factors_of(self, flows: Array) -> Array:
        """For flows in rising order."""
        watched, real = self.watched, flows < self._real
        branches = sparse.eye_array(self._real, format="csr")[flows[real]]
        if real.all():
            return self.factors.rows(branches) @ self.injection
        at = flows[~real] - self._real
        rows = self.factors.rows(sparse.vstack([branches, watched.on_flows[at]], format="csr"))
        rows[~real] += watched.on_buses[at].toarray()
        rows = rows @ self.injection
        rows[~real] += watched.on_columns[at].toarray()
        return rows

    def describe(self, row: int) -> tuple[str, str, str]:
        """A row's kind, its name, and its outage, which is empty for the intact grid."""
        case, flow, _ = self.key(row)
        kind, name = self.period.row_names[flow]
        if not case:
            return kind, name, ""
        return "branch after outage", name, self.period.grid.branches[self._lost[case]]


class PowerFlow:
    """Balance and branch limits for one dispatch in a program, (2)-(3) or (26)-(27).

    Branch rows are added when a solution breaks them. With `imbalance` (two columns for
    each island) and `overload` (one column), the rows may be broken at those columns' cost.
    Columns that `used` masks out must stay at zero, and are left out of the branch rows.
    """

    def __init__(
        self,
        program: Program,
        branches: Branches,
        columns: Array,
        imbalance: Array | None = None,
        overload: Array | None = None,
        used: Array | float = 1.0,
    ) -> None:
        self._used = used
        self.program, self.branches, self.columns = program, branches, columns
        self._overload = np.empty(0, int) if overload is None else overload
        balance, demand = branches.period.balance, branches.period.island_demand
        if imbalance is not None:
            columns = np.concatenate([columns, imbalance.ravel()])
            balance = np.hstack([balance, np.eye(len(demand)), -np.eye(len(demand))])
        self.balance_rows = program.add_rows(columns, balance, demand, demand)
        self.rows = np.empty(0, int)
        self.program_rows = np.empty(0, int)

    def add(self, rows: Array) -> None:
        relief = -np.ones((len(rows), len(self._overload)))
        added = self.program.add_rows(
            np.concatenate([self.columns, self._overload]),
            np.hstack([self.branches.coefficients(rows) * self._used, relief]),
            upper=self.branches.limits(rows),
        )
        self.rows = np.concatenate([self.rows, rows])
        self.program_rows = np.concatenate([self.program_rows, added])

    def add_overloaded(self) -> bool:
        """Add rows that the program's solution breaks, and tell whether to solve again."""
        rows, excess = self.branches.overloads(
            self.branches.flows(self.program.values[self.columns])
        )
        if len(self._overload):
            new = excess > self.program.values[self._overload[0]] + TOLERANCE
            rows, excess = rows[new], excess[new]
        if not len(rows):
            return False
        rows = self.branches.worst(rows, excess)
        if not np.isin(rows, self.rows).any():
            self.add(rows)
        else:
            self.program.restart()
        return True

    def settle(self) -> None:
        """Solve a program that has a solution, with all the rows that it takes."""
        self.program.solve_feasible()
        while self.add_overloaded():
            self.program.solve_feasible()

    def reload(self) -> None:
        """Take the right sides of the period that `branches` now holds."""
        demand = self.branches.period.island_demand
        self.program.set_row_bounds(self.balance_rows, demand, demand)
        self.program.set_row_bounds(self.program_rows, -np.inf, self.branches.limits(self.rows))

    def multipliers(self) -> tuple[Array, Array]:
        """The duals of the balance by island, and of `rows` (not negative), as row weights."""
        duals = self.program.duals()
        return -duals[self.balance_rows], np.maximum(-duals[self.program_rows], 0)
