"""pandapower's cost tables as PyPSA attributes, with the signs that `rundcopp` gives them."""

import json
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pandapower.tables import Elements
from dne_pypsa.model import Array

_TERMS = {
    "no_load_cost": "cp0_eur",
    "marginal_cost": "cp1_eur_per_mw",
    "marginal_cost_quadratic": "cp2_eur_per_mw2",
}
# rundcopp makes these generators of -p, and negates their whole cost function.
_MIRRORED = ("load", "storage", "dcline")


def read_costs(elements: Elements, table: str, needed: Array, counted: Array) -> dict[str, Array]:
    """A missing cost is reported for the `needed` elements. Only the `counted` have any."""
    net = elements.net
    index = elements.net[table].index
    polynomials, curves = (each[each["et"] == table] for each in (net.poly_cost, net.pwl_cost))
    curves = curves[curves["power_type"] == "p"]
    for name, rows in ("poly_cost", polynomials), ("pwl_cost", curves):
        twice = index.isin(rows["element"][rows["element"].duplicated()])
        elements.refuse(table, twice, name, np.array("given twice"), "must have one row")
    priced = index.isin(polynomials["element"]) | index.isin(curves["element"])
    usual = net.poly_cost.empty and net.pwl_cost.empty
    elements.note(table, needed & ~priced, "the cost is missing, so it is taken as 0", usual)
    by_element = polynomials.drop_duplicates("element").set_index("element")
    costs = {}
    for attribute, column in _TERMS.items():
        values = by_element[column].reindex(index, fill_value=0.0).to_numpy(float)
        values = np.where(counted & elements.in_service(table), values, 0.0)
        elements.refuse(table, ~np.isfinite(values), column, values, "must be a finite number")
        sign = -1.0 if table in _MIRRORED and attribute != "marginal_cost" else 1.0
        costs[attribute] = sign * values + 0.0
    concave = costs["marginal_cost_quadratic"] < 0
    rule = (
        "must not be positive: rundcopp negates it"
        if table in _MIRRORED
        else "must not be negative"
    )
    elements.refuse(table, concave, "cp2_eur_per_mw2", values, rule)
    texts = pd.Series("", index, dtype=object)
    for element, points in zip(curves["element"], curves["points"], strict=True):
        if element in index[counted]:
            texts[element] = _curve(elements, table, index == element, points)
    return {**costs, "stand_by_cost": costs["no_load_cost"], "cost_curve": texts.to_numpy()}


def _curve(elements: Elements, table: str, is_chosen: Array, points: Any) -> str:
    try:
        # Excel holds the pieces as text.
        pieces = (
            json.loads(points.replace("(", "[").replace(")", "]"))
            if isinstance(points, str)
            else points
        )
        start, end, slope = np.array(pieces, dtype=float).reshape(-1, 3).T
    except (ValueError, TypeError):
        start = end = slope = np.empty(0)
    if not (len(start) and np.allclose(start[1:], end[:-1])):
        elements.refuse(
            table, is_chosen, "pwl_cost", np.array(str(points)), "must be pieces that join"
        )
        return ""
    curve = np.c_[np.r_[start[0], end], np.r_[start[0] * slope[0], (end - start) * slope].cumsum()]
    if table in _MIRRORED:
        if (np.diff(slope) <= 0).all():
            curve = -curve[::-1]
        else:
            message = "its pwl_cost is read over the power taken; rundcopp gives another cost"
            elements.note(table, is_chosen, message)
    if table == "storage":  # PyPSA counts discharging
        curve = curve[::-1] * [-1, 1]
    return json.dumps(curve.tolist())
