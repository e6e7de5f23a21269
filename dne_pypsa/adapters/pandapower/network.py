"""A pandapower net as a PyPSA network. The net is never changed."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pypsa

from dne_pypsa.adapters.pandapower import branches
from dne_pypsa.adapters.pandapower.tables import Elements, Steering
from dne_pypsa.adapters.pandapower.units import UnitConverter
from dne_pypsa.adapters.pypsa.time import hours_from_stamps


def _grid(elements: Elements) -> tuple[Any, Any, pd.Series]:
    branches.check_tables(elements)
    for table in "load", "gen", "sgen", "storage":
        elements.power(table)
    elements.faults.raise_any()
    solved = branches.solved_copy(elements)
    network = pypsa.Network(name=str(elements.net.name or "pandapower net"))
    network.set_snapshots(elements.snapshots)
    network.add("Carrier", "AC")
    merged = branches.merged_buses(elements, solved)
    branches.add_buses(network, elements, solved, merged)
    branches.add_branches(network, elements, solved, merged)
    return network, solved, merged


def convert_grid(net: Any) -> tuple[Any, dict[str, str]]:
    """Buses and branches alone, and the PyPSA bus of each pandapower bus."""
    elements = Elements(net, None)
    network, _, merged = _grid(elements)
    return network, dict(zip(elements.names["bus"], merged, strict=True))


def convert(
    elements: Elements, farms: Sequence[str], steering: Steering, set_points: bool = False
) -> Any:
    """`elements` gains what had to be assumed about them."""
    network, solved, merged = _grid(elements)
    network.snapshot_weightings = network.snapshot_weightings.mul(elements.hours, axis=0)
    network.meta["converted_from"] = "pandapower"
    if (elements.hours != hours_from_stamps(elements.snapshots)).any():
        network.meta["hours_from"] = "weightings"  # even if they are all 1
    units = UnitConverter(network, elements, merged, steering, set_points)
    units.add_loads()
    units.add_generators(solved, farms)
    units.add_storage()
    units.add_dc_lines()
    for table in "load", "motor", "ward", "xward", "gen", "sgen", "storage":
        message = "no slack reaches it, so as in pandapower it stands at 0 MW"
        elements.note(table, ~elements.supplied(table), message)
    elements.faults.raise_any()
    return network
