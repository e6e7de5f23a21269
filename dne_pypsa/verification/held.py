"""Checks that the overloads which a period holds are really beyond any dispatch's cure."""

from dataclasses import replace

import highspy
import numpy as np

from dne_pypsa.model import Box, Period
from dne_pypsa.verification.physics import Physics
from dne_pypsa.verification.region import Region
from dne_pypsa.verification.setting import TOLERANCE, Row, Setting, new_solver, run

_ROOM = 0.01  # of its rating, by which a held limit may lie above the least overload


def needless_overload(physics: Physics, period: Period, deadline: float) -> float:
    """The MW by which the held overloads add up to more than those of the best dispatch."""
    if not period.raised:
        return 0.0
    count, linear, real = len(period.units), period.linear_limits, len(period.rating)
    rated = Setting(physics, replace(period, raised={}), period.minimum, deadline)
    held = sum(
        max(limit - rated.rating(row) - _ROOM * abs(rated.rating(row)) - TOLERANCE, 0)
        for row, limit in period.raised.items()
    )
    highs, columns = new_solver(), period.injection.shape[1]
    highs.addVars(
        columns, np.r_[period.minimum, 0 * period.forecast], np.r_[period.maximum, period.forecast]
    )
    for balance, demand in zip(period.balance, period.island_demand, strict=True):
        highs.addRow(demand, demand, columns, np.arange(columns), balance)
    shown = [
        (0, real + at, way) for at in np.flatnonzero(linear.bookkeeping).tolist() for way in (1, -1)
    ]
    rows: list[Row] = list(dict.fromkeys([*period.raised, *shown]))
    added: dict[Row, float] = {}
    while rows:
        for row in rows:
            coefficients, limit = rated.row(row)
            relief = highs.getNumCol()
            highs.addCol(1.0, 0.0, highspy.kHighsInf, 0, [], [])
            highs.addRow(
                -np.inf, limit, columns + 1, np.r_[:columns, relief], np.r_[coefficients, -1]
            )
        added |= dict.fromkeys(rows, np.inf)
        output = run(highs, deadline)[:columns]
        # More rows can only raise the least overload.
        if highs.getObjectiveValue() >= held:
            return 0.0
        others = Setting(physics, replace(period, raised=added), period.minimum, deadline)
        point = Region.box(Box(output[count:], output[count:]))
        found = others.overloads(output, np.zeros((count, len(period.farms))), point)
        rows = [each.row for each in found if each.row]
    return float(held - highs.getObjectiveValue())
