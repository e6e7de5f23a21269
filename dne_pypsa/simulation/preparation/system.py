"""A user's network as a `System`, under the options that change it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dne_pypsa.adapters import networks
from dne_pypsa.errors import Faults, suggestion
from dne_pypsa.model import (
    Array,
    Box,
    State,
    System,
    with_groups,
    with_interfaces,
    with_outages,
)
from dne_pypsa.options import Options

_ROUNDING = 1e-5  # MWh; a level that was stored or solved may pass its bound by this


def load_system(
    network: Any, farms: Sequence[str], snapshots: Iterable[Any] | slice, options: Options
) -> System:
    system = networks.read(
        network,
        farms,
        snapshots,
        options.corrective,
        options.profiles,
        options.flexible,
        options.state_of_charge,
        options.ac,
    )
    system = with_outages(system, options.branch_outages, options.emergency_factor)
    faults = Faults()
    output = _previous_output(system, options.previous, faults)
    charge = _previous_charge(system, options.state_of_charge, faults)
    for option in "curtailment_price", "priority":
        _require_farms(system, option, getattr(options, option), faults)
    system = with_groups(system, options.groups, faults)
    system = with_interfaces(system, options.interfaces, faults)
    faults.raise_any()
    if options.voltage_band:
        lowest, highest = (np.full(len(system.grid.buses), end) for end in options.voltage_band)
        system = replace(system, band=Box(lowest, highest))
    return replace(system, previous=State(output, charge), strict_ramps=options.strict_ramps)


def _previous_output(system: System, given: Mapping[str, float], faults: Faults) -> Array:
    """A farm has no ramp, so its output may be given and changes nothing."""
    names = system.unit_names
    for name in given:
        if name not in system.columns.names:
            faults.add(f"previous: '{name}' is no dispatched unit.{suggestion(name, names)}")
    return _with_first_row(system.previous.output, names, given)


def _previous_charge(system: System, given: Mapping[str, float], faults: Faults) -> Array:
    names = system.names["storage"]
    for name in given:
        if name not in names:
            hint = suggestion(name, names)
            faults.add(f"state_of_charge: '{name}' is no corrective storage.{hint}")
    charge = _with_first_row(system.previous.charge, names, given)
    size = system.storage.size[0]
    lowest = np.where(system.storage.spills[0], 0, -np.inf)
    is_beyond = (charge[0] > size + _ROUNDING) | (charge[0] < lowest - _ROUNDING)
    for at in np.flatnonzero(is_beyond):
        if names[at] in given:
            faults.add(
                f"state_of_charge of '{names[at]}' is {charge[0, at]:g} MWh; "
                f"it holds from 0 to {size[at]:g} MWh."
            )
    return charge


def _with_first_row(values: Array, names: Sequence[str], given: Mapping[str, float]) -> Array:
    values = values.copy()
    values[0] = [given.get(name, value) for name, value in zip(names, values[0], strict=True)]
    return values


def _require_farms(system: System, option: str, given: Any, faults: Faults) -> None:
    if isinstance(given, Mapping):
        for name in given.keys() - set(system.farm_names):
            hint = suggestion(name, system.farm_names)
            faults.add(f"{option}: '{name}' is no renewable unit.{hint}")
