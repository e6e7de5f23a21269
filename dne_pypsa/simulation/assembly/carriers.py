"""A study's energy and cost by carrier."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dne_pypsa.model import Array, State, System
from dne_pypsa.results.fields import CARRIER


def by_carrier(
    system: System, output: Array, available: Array, before: Array, after: Array
) -> pd.DataFrame:
    """The arrays have a row for each period: MW by column and by farm, and MWh by storage."""
    count = len(output)
    columns = system.columns
    hours = system.hours[:count]
    weights = system.weights[:count]
    owners = system.ports[1]
    injected = system.port_weights[:count] * output[:, owners]
    cut = hours @ (available - columns.of_farms(output)).clip(0)
    of_columns = [
        np.bincount(owners, hours @ injected.clip(0), len(columns)),
        np.bincount(owners, hours @ (-injected).clip(0), len(columns)),
        columns.join(0.0, cut),
        weights @ _costs(system, output, before, after),
    ]
    fixed = system.fixed
    of_fixed = [
        hours @ fixed.supply[:count],
        hours @ fixed.withdrawal[:count],
        np.zeros(len(fixed.carriers)),
        weights @ fixed.cost[:count],
    ]
    names = pd.Index([*columns.carriers, *fixed.carriers], name="carrier")
    table = pd.DataFrame(np.hstack([of_columns, of_fixed]).T, names, CARRIER)
    return table.groupby("carrier").sum().drop("", errors="ignore")


def _costs(system: System, output: Array, before: Array, after: Array) -> Array:
    """Per hour, by period and column, without what is due at no output."""
    count = len(output)
    costs = system.costs
    costs = replace(costs, linear=costs.linear[:count], quadratic=costs.quadratic[:count])
    found = costs.by_column(output)
    storage = system.columns.storage
    found[:, storage] += system.storage.discharge_cost[:count] * output[:, storage].clip(0)
    for step in range(count) if len(storage) else ():
        of_units = system.columns.of_units(output[step])
        states = State(of_units, before[step]), State(of_units, after[step])
        found[step, storage] += system.keeping_costs(step, *states)
    return found
