"""Checks that the overloads which a period holds are really beyond any dispatch's cure.

Its own program makes the overloads of the intact grid least, and then those after outages. Neither
sum may be less than what is held, apart from the room that the cut-off allows.
"""

from typing import Any

import numpy as np

from dne_pypsa.model import Array, Period
from dne_pypsa.verification.reading import Reading
from dne_pypsa.verification.setting import (
    TOLERANCE,
    Model,
    Row,
    Setting,
    Undecided,
    new_solver,
    run,
)

_SLIGHT = 10 * TOLERANCE  # MW; two programs' rounding may part their sums by this much
_MOST_SINGLE = 200  # held limits that get a row or a solve of their own; the largest do
_BATCH = 50  # rows for one solve


class Audit:
    """Of the held overloads, against all base cases, or with `ramps` those within the ramps."""

    def __init__(
        self, model: Model, period: Period, cutoff: float, deadline: float, ramps: bool
    ) -> None:
        self.period = period
        self.cutoff = cutoff
        self.deadline = deadline
        self.reading = Reading(period.with_held({}, period.ratings.why_held))
        self.span = self.reading.base_cases(ramps)
        self.rated = Setting(model, self.reading, period.units.minimum, deadline)
        excess = {
            row: limit - period.ratings.rated(*row) for row, limit in period.ratings.raised.items()
        }
        self.excess = dict(sorted(excess.items(), key=lambda each: -each[1]))
        self.highs = self._balanced()
        self._relief: dict[tuple[bool, int, int], int] = {}
        self._added: set[tuple[Row, ...]] = set()
        self._intact_sum = self.highs.getNumRow()
        self.highs.addRow(-np.inf, np.inf, 0, [], [])

    def _balanced(self) -> Any:
        highs = new_solver()
        count = len(self.span.lower)
        highs.addVars(count, self.span.lower, self.span.upper)
        for balance, demand in zip(self.reading.balance, self.period.island_demand, strict=True):
            highs.addRow(demand, demand, count, np.arange(count), balance)
        return highs

    def _beyond_room(self, row: Row) -> float:
        room = self.cutoff * abs(self.period.ratings.rated(*row))
        return max(self.excess[row] - room - TOLERANCE, 0)

    def needless(self) -> str:
        """What a better dispatch would spare, if there is one."""
        intact = 0.0
        for after in False, True:
            rows = [row for row in self.excess if bool(row[0]) == after]
            # A branch may be held in both directions, but is overloaded in only one.
            held = sum({row[:2]: self._beyond_room(row) for row in rows[::-1]}.values())
            if rows:
                for row in rows[:_MOST_SINGLE]:
                    self._add([row])
                enough = intact + max(held - _SLIGHT, TOLERANCE / 100) if after else np.inf
                least = self._least(after, enough) - intact
                where = "after outages" if after else "in the intact grid"
                if least < held - _SLIGHT:
                    return f"{held - least:.6g} MW less overload than is held {where}"
                if least < TOLERANCE / 100:
                    return f"no overload {where}"
                intact = least
            self.highs.changeRowBounds(self._intact_sum, -np.inf, intact + 1e-9)
        return ""

    def is_traded(self) -> bool:
        """Whether one of them could be lower if no other flow had a limit."""
        highs = self._balanced()
        columns = np.arange(len(self.span.lower))
        curable: dict[tuple[int, int], bool] = {}  # in every direction in which it is held
        for row in list(self.excess)[:_MOST_SINGLE]:
            coefficients, limit = self.rated.row(row)
            highs.changeColsCost(len(columns), columns, coefficients)
            alone = coefficients @ run(highs, self.deadline) - limit
            lower = alone < self._beyond_room(row) - _SLIGHT
            curable[row[:2]] = curable.get(row[:2], True) and lower
        return any(curable.values())

    def _least(self, after: bool, enough: float) -> float:
        """The least sum of overloads, or a lower bound on it that is `enough`."""
        while True:
            values = run(self.highs, self.deadline)
            least = self.highs.getObjectiveValue()
            if least >= enough:
                return float(least)
            lacks = []
            for rows, excess in self.rated.by_limit(values[: len(self.span.lower)], after):
                key = bool(rows[0][0]), *rows[0][1:]
                relief = values[self._relief[key]] if key in self._relief else 0.0
                lack = (excess - TOLERANCE / 10).sum() - relief
                if lack > 0:
                    alone = excess.max() > relief + TOLERANCE
                    lacks.append((lack, [rows[excess.argmax()]] if alone else rows))
            if not lacks:
                return float(least)
            lacks.sort(key=lambda each: -each[0])
            added = [self._add(rows) for _, rows in lacks[:_BATCH]]
            if not any(added):
                raise Undecided("the solver's rounding hides the least overload")

    def _add(self, rows: list[Row]) -> bool:
        """A limit's relief, for all outages together, covers the sum of these overloads."""
        if tuple(rows) in self._added:
            return False
        self._added.add(tuple(rows))
        highs = self.highs
        key = (bool(rows[0][0]), *rows[0][1:])
        if key not in self._relief:
            self._relief[key] = highs.getNumCol()
            counted: Array = np.full(int(not key[0]), self._intact_sum)
            highs.addCol(1.0, 0.0, np.inf, len(counted), counted, np.ones(len(counted)))
        coefficients, limit = self.rated.summed(rows)
        columns = np.r_[: len(coefficients), self._relief[key]]
        weights = np.r_[coefficients, -1] / len(rows)
        highs.addRow(-np.inf, limit / len(rows), len(columns), columns, weights)
        return True
