"""The carrier under which a study counts each component's energy and cost."""

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.schedules import Scheduled
from dne_pypsa.adapters.pypsa.tables import Table
from dne_pypsa.adapters.pypsa.units import ports
from dne_pypsa.model import Array, Columns, FixedByCarrier

PANDAPOWER_TYPE = "pandapower_type"  # the column that stands for a converted element's carrier


def carriers_of(table: Table) -> tuple[str, ...]:
    """A component with no carrier counts under its kind. A load counts under none."""
    if table.kind == "Load":
        return ("",) * len(table)
    stated = table.static.reindex(columns=["carrier", PANDAPOWER_TYPE]).to_numpy(object)
    return tuple(
        next((each for each in row if isinstance(each, str) and each), table.kind) for row in stated
    )


def read_fixed(columns: Columns, idle_cost: Array, scheduled: list[Scheduled]) -> FixedByCarrier:
    """`idle_cost` is by snapshot and column, and is due whatever the output."""
    of_scheduled = [carriers_of(each.table) for each in scheduled]
    names = pd.Index(sorted({*columns.carriers}.union(*of_scheduled)), dtype=object)
    supply, withdrawal, cost = np.zeros((3, len(idle_cost), len(names)))
    np.add.at(cost.T, names.get_indexer(columns.carriers), idle_cost.T)
    for each, carriers in zip(scheduled, of_scheduled, strict=True):
        places = names.get_indexer(carriers)
        np.add.at(cost.T, places, each.costs().T)
        for _, weight in ports(each.table):
            injected = weight * each.power
            np.add.at(supply.T, places, injected.clip(0).T)
            np.add.at(withdrawal.T, places, (-injected).clip(0).T)
    return FixedByCarrier(tuple(names), supply, withdrawal, cost)
