"""A pandapower net as a PyPSA network. The net is never changed."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pypsa

from dne_pypsa.adapters.pandapower import branches
from dne_pypsa.adapters.pandapower.tables import Elements
from dne_pypsa.adapters.pandapower.units import UnitConverter
from dne_pypsa.adapters.pypsa.time import hours_from_stamps
from dne_pypsa.history.history import match_names


def _grid(elements: Elements) -> tuple[Any, Any, pd.Series]:
    branches.check_tables(elements)
    for table in "load", "gen", "sgen", "storage":
        elements.power(table)
    elements.faults.raise_any()
    solved = branches.solved_copy(elements)
    network = pypsa.Network(name=str(elements.net.name or "pandapower net"))
    network.set_snapshots(elements.snapshots)
    network.add("Carrier", "AC")
    merged = branches.add_buses(network, elements, solved)
    branches.add_branches(network, elements, solved, merged)
    return network, solved, merged


def convert_grid(net: Any) -> tuple[Any, dict[str, str]]:
    """Buses and branches alone, and the PyPSA bus of each pandapower bus."""
    elements = Elements(net, None)
    network, _, merged = _grid(elements)
    return network, dict(zip(elements.names["bus"], merged, strict=True))


def convert(
    net: Any,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None,
    farms: Sequence[str],
    set_points: bool,
) -> tuple[Any, Elements]:
    """The network, and the net's elements with what had to be assumed about them."""
    elements = Elements(net, profiles)
    network, solved, merged = _grid(elements)
    hours = hours_from_stamps(network.snapshots)
    network.snapshot_weightings = network.snapshot_weightings.mul(hours, axis=0)
    units = UnitConverter(network, elements, merged, hours, set_points)
    units.add_loads()
    units.add_generators(
        solved, match_names(farms, [*elements.names["gen"], *elements.names["sgen"]])
    )
    units.add_storage()
    units.add_dc_lines()
    for table in "load", "motor", "ward", "xward", "gen", "sgen", "storage":
        message = "no slack reaches it, so as in pandapower it stands at 0 MW"
        elements.note(table, ~elements.supplied(table), message)
    elements.faults.raise_any()
    return network, elements
