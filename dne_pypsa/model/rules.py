"""An operator's rules, from names to the system's arrays: groups and interfaces."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dne_pypsa.errors import Faults, listing, suggestion
from dne_pypsa.model.constraints import Constraint
from dne_pypsa.model.groups import Groups
from dne_pypsa.model.linear_limits import LinearLimits
from dne_pypsa.model.system import System


def with_groups(system: System, groups: Mapping[str, Sequence[str]], faults: Faults) -> System:
    columns = system.columns
    farms = np.array(columns.farm_names, object)
    plants = system.names["plants"]
    islands = system.grid.island[columns.of_farms(columns.buses)]
    members = np.array([np.isin(farms, each) for each in groups.values()], bool)
    members = members.reshape(len(groups), len(farms))
    for (name, units), is_member in zip(groups.items(), members, strict=True):
        if name in system.farm_names:
            faults.add(f"groups: '{name}' is the name of a unit. Give the group another.")
        for unit in set(units) - set(plants):
            hint = suggestion(unit, plants)
            faults.add(f"groups: '{unit}' in '{name}' is no renewable unit that gets limits.{hint}")
        if len(set(islands[is_member])) > 1:
            faults.add(f"groups: '{name}' spans several islands. Make it a group for each.")
    twice = members.sum(0) > 1
    if twice.any():
        faults.add(f"groups: {listing(farms[twice])} may be in one group only.")
    return replace(system, groups=Groups(tuple(groups), members, columns.farm_range.lower))


def with_interfaces(system: System, interfaces: Mapping[str, Any], faults: Faults) -> System:
    if not interfaces:
        return system
    branches = {name: at for at, name in enumerate(system.grid.branches)}
    weights = np.zeros((len(interfaces), len(branches)))
    for row, (name, interface) in zip(weights, interfaces.items(), strict=True):
        for branch, weight in interface["branches"].items():
            if branch in branches:
                row[branches[branch]] = weight
            else:
                hint = suggestion(branch, branches)
                faults.add(f"interfaces: '{branch}' in '{name}' is no branch in service.{hint}")
    low, high = (
        [each.get(side, default) for each in interfaces.values()]
        for side, default in (("min", -np.inf), ("max", np.inf))
    )
    shape = len(branches), len(system.grid.buses), len(system.columns)
    linear = LinearLimits.of(
        Constraint.INTERFACE, list(interfaces), shape, low, high, on_flows=weights
    )
    return replace(system, interfaces=linear)
