"""The subproblem (SP): the corner of a box that is furthest from a corrective dispatch."""

import linopy
import numpy as np

from dne_pypsa.limits.paper.formulation import BranchRows, labelled
from dne_pypsa.model import Box, Period


def build_subproblem(period: Period, windows: Box, box: Box, rows: BranchRows) -> linopy.Model:
    """The dual of the least slack on the balance and branch rows, maximised over the corners.

    Slack costs 1, so every dual lies within 1 of zero, and the shift factors bound the prices.
    """
    model = linopy.Model()
    coefficients = np.vstack([period.wiring.balance, rows.coefficients])
    limits = labelled(np.r_[period.island_demand, rows.limits], row=None)
    least = np.r_[-np.ones(len(period.wiring.balance)), np.zeros(len(rows.limits))]
    dual = model.add_variables(labelled(least, row=None), 1, name="dual")
    on_units = period.columns.of_units(coefficients)
    on_farms = period.columns.of_farms(coefficients)

    floor = labelled(windows.lower, unit=None)
    ceiling = labelled(windows.upper, unit=None)
    at_floor = model.add_variables(0, coords=floor.coords, name="at-floor")
    at_ceiling = model.add_variables(0, coords=floor.coords, name="at-ceiling")
    unit_price = (dual * labelled(on_units, row=None, unit=None)).sum("row")
    model.add_constraints(unit_price - at_floor + at_ceiling == 0, name="unit-price")

    lower = labelled(box.lower, farm=None)
    width = labelled(box.upper - box.lower, farm=None)
    price = (dual * labelled(on_farms, row=None, farm=None)).sum("row")
    extremes = np.array([on_farms, on_farms * least[:, None]])
    highest = labelled(extremes.max(0).sum(0), farm=None)
    lowest = labelled(extremes.min(0).sum(0), farm=None)
    high = model.add_variables(coords=lower.coords, binary=True, name="high")
    product = model.add_variables(coords=lower.coords, name="price-if-high")
    model.add_constraints(product - high * highest <= 0, name="product-if-low")
    model.add_constraints(product - price - high * lowest <= -lowest, name="product-if-high")

    model.add_objective(
        (at_floor * floor - at_ceiling * ceiling).sum()
        + (price * lower + product * width).sum()
        - (dual * limits).sum(),
        sense="max",
    )
    return model
