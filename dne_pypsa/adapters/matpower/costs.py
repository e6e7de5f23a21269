"""MATPOWER's polynomial and piecewise costs in pandapower's tables."""

from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from dne_pypsa.errors import InputError, warn
from dne_pypsa.model import Array

_PIECEWISE, _POLYNOMIAL = 1, 2
_CHORDS = 100


def add_costs(
    net: Any, places: pd.DataFrame, matrix: Array | None, limits: pd.DataFrame, path: Path
) -> None:
    """A row of `matrix` for each table and element of `places`; further rows are reactive."""
    if matrix is None or not len(matrix):
        return
    if len(matrix) < len(places):
        raise InputError(f"'{path}' has {len(matrix)} rows of costs for {len(places)} elements.")
    polynomials = []
    for at, (table, element) in enumerate(places.itertuples(index=False)):
        where = f"'{path}', the costs of {table}:{element}"
        terms, points = _function(matrix[at], limits["pmin"][at], limits["pmax"][at], where)
        sign = -1 if table == "dcline" else 1  # rundcopp negates its constant and square
        if points is not None and table:
            output, cost = (sign * points[::sign]).T
            slopes = np.diff(cost) / np.diff(output)
            pieces = np.c_[output[:-1], output[1:], slopes].tolist()
            pp.create_pwl_cost(net, element, table, pieces, check=False)
            # pandapower's curves pass through the origin, so the rest is a constant.
            terms = np.array([0, 0, sign * (cost[0] - output[0] * slopes[0])])
        if table and (points is None or terms.any()):
            polynomials.append((element, table, sign * terms[0], terms[1], sign * terms[2]))
    if polynomials:
        elements, tables, square, linear, constant = map(list, zip(*polynomials, strict=True))
        pp.create_poly_costs(
            net, elements, tables, linear, constant, cp2_eur_per_mw2=square, check=False
        )


def _function(row: Array, low: float, high: float, where: str) -> tuple[Array, Array | None]:
    """The terms of a quadratic, highest first; or else the points of a curve."""
    model, count = (row[0], int(np.nan_to_num(row[3]))) if len(row) > 3 else (0, 0)
    values = row[4:][: count * (2 if model == _PIECEWISE else 1)]
    if model == _PIECEWISE and len(values) == 2 * count >= 4:
        points = values.reshape(-1, 2)
        if not (np.diff(points[:, 0]) > 0).all():
            raise InputError(f"{where}: the MW of the points must rise.")
        return np.zeros(3), points
    if model != _POLYNOMIAL or len(values) != count:
        raise InputError(f"{where}: the row is no polynomial or piecewise cost of its stated size.")
    if not values[:-3].any():
        return np.r_[np.zeros(3), values][-3:], None
    if not np.isfinite(high - low):
        raise InputError(f"{where}: a polynomial beyond the square needs finite output limits.")
    warn(f"{where}: the polynomial goes beyond the square, and is taken as {_CHORDS} chords.")
    output = np.linspace(low, max(high, low + 1), _CHORDS + 1)
    return np.zeros(3), np.c_[output, np.polyval(values, output)]
