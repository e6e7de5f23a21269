"""DNE-3 in RSOME, a general robust-optimisation library, with affine recourse."""

import time

import numpy as np
from rsome import ro

from dne_pypsa.limits.security.flow_limits import FlowLimits
from dne_pypsa.model.grid import Array, ShiftFactors
from dne_pypsa.model.period import Period


def least_missed(period: Period, samples: Array) -> tuple[int, float]:
    """The count and the seconds taken. K starts and grows as in the paper's algorithm."""
    began = time.perf_counter()
    branches = FlowLimits(period, ShiftFactors(period.grid))
    rows = branches.intact_rows
    coefficients, limits = branches.coefficients(rows), branches.limits(rows)
    most = len(samples) // 20
    while (missed := _solve(period, samples, coefficients, limits, most)) is None:
        most = min(2 * most, len(samples) - 1)
    return missed, time.perf_counter() - began


def _solve(
    period: Period, samples: Array, coefficients: Array, limits: Array, most: int
) -> int | None:
    units, farms, movable = len(period.units), len(period.farms), period.units.movable
    model = ro.Model()
    base, scheduled = model.dvar(units), model.dvar(farms)
    lower, upper, missed = model.dvar(farms), model.dvar(farms), model.dvar(len(samples), "B")
    position = model.rvar(farms)
    move = model.ldr(len(movable))
    move.adapt(position)
    model.minmax(missed.sum(), position >= 0, position <= 1)

    on_units, on_farms = coefficients[:, :units], coefficients[:, units:]
    model.st(
        base >= period.units.base_range.lower,
        base <= period.units.base_range.upper,
        scheduled >= 0,
        scheduled <= period.farms.forecast,
    )
    model.st(base.sum() + scheduled.sum() == period.island_demand[0])
    model.st(on_units @ base + on_farms @ scheduled <= limits)
    model.st(lower >= 0, lower <= upper, upper <= period.farms.range.upper)

    output = lower + (upper - lower) * position
    model.st(base.sum() + move.sum() + output.sum() == period.island_demand[0])
    model.st(on_units @ base + on_units[:, movable] @ move + on_farms @ output <= limits)
    model.st(move <= period.units.corrective[movable], move >= -period.units.corrective[movable])
    moved = base[movable] + move
    model.st(moved <= period.units.maximum[movable], moved >= period.units.minimum[movable])

    model.st(missed.sum() <= most)
    for farm in range(farms):
        for side, values in (upper[farm], samples[:, farm]), (-lower[farm], -samples[:, farm]):
            order = np.argsort(-values, kind="stable")[: most + 1]
            passed = model.dvar(most, "B")
            model.st(side - np.diff(values[order]) @ passed >= values[order[0]])
            model.st(passed[:-1] >= passed[1:], missed[order[:-1]] >= passed)
    model.solve(display=False)
    return round(model.get()) if model.optimal() else None
