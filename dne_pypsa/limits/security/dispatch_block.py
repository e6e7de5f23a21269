"""One dispatch in a program: its balance and flow limits, (2)-(3) or (26)-(27).

A program can hold any number of blocks, each for its own period. Ramps and stored energy are
then rows between their columns. A flow row is added only once a solution breaks it.
"""

from typing import Self

import numpy as np

from dne_pypsa.limits.security.flow_limits import FlowLimits, first_found
from dne_pypsa.limits.solver import PRICED, TOLERANCE, ConvexCost, Infeasible, Program
from dne_pypsa.model import Array, Box


class DispatchBlock:
    """`columns` are the program's, one for each in the period's table.

    With `imbalance` (two columns for each island) and `overload` (one column), the rows may be
    broken at those columns' cost. Columns that `used` masks out must stay at zero.
    """

    def __init__(
        self,
        program: Program,
        flow_limits: FlowLimits,
        columns: Array,
        imbalance: Array | None = None,
        overload: Array | None = None,
        used: Array | float = 1.0,
    ) -> None:
        self.program = program
        self.flow_limits = flow_limits
        self.columns = columns
        self._used = used
        self._overload = np.empty(0, int) if overload is None else overload
        balance = flow_limits.period.wiring.balance
        demand = flow_limits.period.island_demand
        if imbalance is not None:
            columns = np.concatenate([columns, imbalance.ravel()])
            balance = np.hstack([balance, np.eye(len(demand)), -np.eye(len(demand))])
        self._balance_rows = program.add_rows(columns, balance, demand, demand)
        self.rows = np.empty(0, int)  # the flow rows that it has
        self._program_rows = np.empty(0, int)

    @classmethod
    def within(cls, program: Program, flow_limits: FlowLimits, span: Box) -> Self:
        """With new columns for the outputs."""
        return cls(program, flow_limits, program.add_columns(span.lower, span.upper))

    @property
    def output(self) -> Array:
        return self.program.values[self.columns]

    def add(self, rows: Array) -> None:
        coefficients = self.flow_limits.coefficients(rows) * self._used
        relief = -np.ones((len(rows), len(self._overload)))
        terms = [(self.columns, coefficients), (self._overload, relief)]
        added = self.program.add_products(terms, upper=self.flow_limits.limits(rows))
        self.rows = np.r_[self.rows, rows]
        self._program_rows = np.r_[self._program_rows, added]

    def add_overloaded(self) -> bool:
        """Add rows that the program's solution breaks, and tell whether to solve again."""
        allowed = self.program.values[self._overload].sum() + TOLERANCE
        screens = self.flow_limits.screens(self.flow_limits.flows(self.output))
        rows, excess = first_found((rows[by > allowed], by[by > allowed]) for rows, by in screens)
        if not len(rows):
            return False
        rows = self.flow_limits.worst(rows, excess)
        if not np.isin(rows, self.rows).any():
            self.add(rows)
        else:
            self.program.restart()
        return True

    def solve(self, cost: ConvexCost | None = None) -> bool:
        """With all the rows that it takes, and `cost` refined. False when infeasible."""
        while self.program.solve_leniently():
            added = self.add_overloaded()
            if not (cost and cost.refine()) and not added:
                return True
        return False

    def solve_feasible(self) -> None:
        if not self.solve():
            raise Infeasible

    def drop(self) -> None:
        self.program.drop_rows(np.r_[self._balance_rows, self._program_rows])

    def move_to(self, flow_limits: FlowLimits) -> None:
        """Take the right sides of another period with the same columns, keeping the basis."""
        self.flow_limits = flow_limits
        demand = flow_limits.period.island_demand
        self.program.set_row_bounds(self._balance_rows, demand, demand)
        self.program.set_row_bounds(self._program_rows, -np.inf, flow_limits.limits(self.rows))

    def multipliers(self) -> tuple[Array, Array]:
        """The duals of the balance by island, and of `rows` (not negative), as row weights."""
        duals = self.program.duals()
        return -duals[self._balance_rows], np.maximum(-duals[self._program_rows], 0)

    def binding(self) -> Array:
        """The coefficients of the flow rows that have a price."""
        return self.flow_limits.coefficients(self.rows[self.multipliers()[1] > PRICED])

    def dearest_load(self) -> float:
        return self.flow_limits.dearest_load(self.rows, *self.multipliers())
