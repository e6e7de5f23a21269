"""A HiGHS model that is changed in place and solved again from its last basis."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike

from dne_pypsa.errors import InputError
from dne_pypsa.limits.solver.clock import Clock, Infeasible, OutOfWork, Stopped, Stuck
from dne_pypsa.model import Array

# A row counts as violated above TOLERANCE MW, far over what the solver lets pass.
TOLERANCE = 1e-6
SOLVER_TOLERANCE = 1e-8
PRICED = 1e-7  # the solver's tolerance on duals; a smaller one is zero
NEGLIGIBLE = 1e-12  # the least coefficient that HiGHS can be told to keep
_MOST_RESTARTS = 10  # a fresh start cures drift at once, so this only ends an endless loop

Terms = Sequence[tuple[Array, ArrayLike]]  # columns, and their weights
_Status = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    # Rows are in MW with coefficients near one; scaling would blow up tiny shift factors.
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex needs no costly restart after each new row
    "small_matrix_value": NEGLIGIBLE,
    # By default a factorisation is kept while flows on a real grid drift by 1e-5 MW.
    "rebuild_refactor_solution_error_tolerance": 1e-11,
    "primal_feasibility_tolerance": SOLVER_TOLERANCE,
}


def _filled(values: ArrayLike, shape: int | tuple[int, ...]) -> Array:
    filled = np.empty(shape)
    filled[...] = values
    return filled.ravel()


def _indices(indices: ArrayLike) -> Array:
    return np.asarray(indices, dtype=np.int32).ravel()


class Program:
    """Minimises a linear objective. Columns and rows go by arrays of their numbers."""

    def __init__(
        self, clock: Clock, options: Mapping[str, Any] | None = None, iterations: int | None = None
    ) -> None:
        """`iterations` bounds the work of all solves together, where a time would not repeat."""
        self.clock = clock
        self._most_iterations = iterations
        self.iterations = 0
        self.highs = highspy.Highs()
        self.set_options(_OPTIONS)
        self.set_options(options or {})
        self.values: Array = np.empty(0)
        self._duals: Array | None = None
        self._restarts = 0
        self._worn = False

    def set_options(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            if self.highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise InputError(f"solver_options: HiGHS does not accept {name}={value!r}.")

    def add_columns(self, lower: ArrayLike, upper: ArrayLike, cost: ArrayLike = 0.0) -> Array:
        shape = np.broadcast(lower, upper, cost).shape
        first = self.highs.getNumCol()
        count = int(np.prod(shape))
        costs, lower, upper = (_filled(values, shape) for values in (cost, lower, upper))
        self._check(self.highs.addCols(count, costs, lower, upper, 0, [], [], []))
        return np.arange(first, first + count).reshape(shape)

    def add_rows(
        self,
        columns: ArrayLike,
        coefficients: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> Array:
        """Add the rows of `coefficients` on those of `columns`, broadcast together."""
        indices, values = np.broadcast_arrays(np.atleast_2d(columns), coefficients)
        kept = abs(values) > NEGLIGIBLE
        lengths = kept.sum(1)
        first = self.highs.getNumRow()
        count = len(values)
        self._check(
            self.highs.addRows(
                count,
                _filled(lower, count),
                _filled(upper, count),
                int(lengths.sum()),
                _indices(lengths.cumsum() - lengths),
                _indices(indices[kept]),
                values[kept].astype(float),
            )
        )
        return np.arange(first, first + count)

    def add_sums(
        self, terms: Terms, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Array:
        """A row for each element: the sum of the terms' `weight * column`.

        A term whose columns have two dimensions brings several of them to each row.
        """
        pairs = [np.broadcast_arrays(columns, weights) for columns, weights in terms]
        count = len(pairs[0][0])

        def joined(parts: Iterable[Array]) -> Array:
            matrices = (part if part.ndim == 2 else part[:, None] for part in parts)
            return np.hstack([np.broadcast_to(each, (count, each.shape[1])) for each in matrices])

        columns, weights = map(joined, zip(*pairs, strict=True))
        return self.add_rows(columns, weights, lower, upper)

    def add_products(
        self, terms: Terms, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Array:
        """The rows of the sum of the terms' `matrix @ columns`."""
        columns, matrices = zip(*terms, strict=True)
        return self.add_rows(np.concatenate(columns), np.hstack(matrices), lower, upper)

    def drop_rows(self, rows: Array) -> None:
        """The rows stop holding. The numbers of all others stay as they are."""
        self.set_row_bounds(rows, -np.inf, np.inf)

    def discard(self, columns: Array, rows: Array) -> None:
        """The columns stay at zero, and the rows stop holding."""
        columns = np.unique(columns)
        self.set_bounds(columns, 0.0, 0.0)
        self.set_costs(columns, 0.0)
        self.drop_rows(rows)

    def set_bounds(self, columns: Array, lower: ArrayLike, upper: ArrayLike) -> None:
        lower = _filled(lower, columns.shape)
        upper = _filled(upper, columns.shape)
        self._check(self.highs.changeColsBounds(columns.size, _indices(columns), lower, upper))

    def set_row_bounds(self, rows: Array, lower: ArrayLike, upper: ArrayLike) -> None:
        lower = _filled(lower, rows.shape)
        upper = _filled(upper, rows.shape)
        self._check(self.highs.changeRowsBounds(rows.size, _indices(rows), lower, upper))

    def set_costs(self, columns: Array, costs: ArrayLike) -> None:
        costs = _filled(costs, columns.shape)
        self._check(self.highs.changeColsCost(columns.size, _indices(columns), costs))

    def set_coefficient(self, row: int, column: int, value: float) -> None:
        self._check(self.highs.changeCoeff(int(row), int(column), value))

    def solve(self) -> bool:
        """Solve to optimality; False when infeasible. Any other end raises `Stopped`."""
        if self._worn:
            self.highs.clearSolver()
            self._restarts = self._restarts + 1
            self._worn = False
        status = self._run()
        if status == _Status.kUnknown:  # often a hair from optimal, so the basis is worth a try
            with self._lenient():
                status = self._run()
        if status not in (_Status.kOptimal, _Status.kInfeasible, _Status.kTimeLimit):
            self.highs.clearSolver()  # a worn basis is the usual cause
            with self._lenient():
                status = self._run()
        if status == _Status.kOptimal:
            self._solution = self.highs.getSolution()
            self.values = np.array(self._solution.col_value)
            self._duals = None
        elif status == _Status.kTimeLimit:
            raise self.clock.expire()
        elif status != _Status.kInfeasible:
            raise Stopped(f"HiGHS ended with: {self.highs.modelStatusToString(status).lower()}")
        return bool(status == _Status.kOptimal)

    def start_afresh(self) -> None:
        """After a change so deep that presolve gains more than the last basis would."""
        self.highs.clearSolver()
        self.set_options({"presolve": "on"})

    def restart(self) -> None:
        """Have the next solve start from nothing. Tried too often, it raises `Stopped`."""
        if self._restarts >= _MOST_RESTARTS:
            raise Stuck
        self._worn = True

    def solve_leniently(self) -> bool:
        """For data that another solve left on the edge of feasibility, within its own tolerance."""
        if self.solve():
            return True
        with self._lenient():
            return self.solve()

    @contextmanager
    def _lenient(self) -> Iterator[None]:
        name = "primal_feasibility_tolerance"
        _, before = self.highs.getOptionValue(name)
        self.set_options({name: max(before, TOLERANCE / 2)})
        try:
            yield
        finally:
            self.set_options({name: before})

    def solve_feasible(self) -> None:
        """Solve a program that is known to have a solution."""
        if not self.solve_leniently():
            raise Infeasible

    @property
    def size(self) -> tuple[int, int]:
        """How many columns and rows there are."""
        return self.highs.getNumCol(), self.highs.getNumRow()

    @property
    def objective(self) -> float:
        return float(self.highs.getObjectiveValue())

    def duals(self) -> Array:
        """By row: the objective's rate of change with the row's bound."""
        duals = np.zeros(self.highs.getNumRow())  # rows added since the solve have no price yet
        if self._duals is None:  # HiGHS makes a new list at each reading
            self._duals = np.array(self._solution.row_dual)
        solved = self._duals
        duals[: len(solved)] = solved
        return duals

    def basis(self) -> Array:
        """The basic columns. A basic row counts as a column after all the others."""
        _, basic = self.highs.getBasicVariables()
        return np.where(basic >= 0, basic, self.highs.getNumCol() - 1 - basic)

    def reduced_costs(self) -> Array:
        return np.array(self._solution.col_dual)

    def _run(self) -> Any:
        # The limit of a linear program counts the time of all runs so far.
        self.highs.setOptionValue("time_limit", self.highs.getRunTime() + self.clock.remaining())
        if self._most_iterations is not None:
            left = self._most_iterations - self.iterations
            if left <= 0:
                raise OutOfWork("the problem is too hard")
            self.highs.setOptionValue("simplex_iteration_limit", min(left, 2**31 - 1))
        self.highs.run()
        if self._most_iterations is not None:
            self.iterations += self.highs.getInfo().simplex_iteration_count
        return self.highs.getModelStatus()

    @staticmethod
    def _check(status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise Stopped("HiGHS refused a change to the model")


def use_threads(count: Any) -> None:
    """HiGHS fixes its number of threads at a process's first solve, until that is reset."""
    highspy.Highs.resetGlobalScheduler(True)
    Program(Clock(), {"threads": count}).highs.run()
