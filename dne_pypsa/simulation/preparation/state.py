"""What the first period starts from: the outputs and the charge that are given or measured."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dne_pypsa.adapters import networks
from dne_pypsa.errors import Faults, suggestion, warn
from dne_pypsa.model import Array, Box, State, System

_NOISE = 0.01  # of a unit's size, which is the class of an ordinary meter
_ROUNDING = 1e-5  # MW or MWh; a value that was stored or solved may pass its bound by this


@dataclass(frozen=True, eq=False)
class Quantity:
    """The units' output or the storage's charge, and what a true reading of it can be."""

    option: str
    column: str  # in a table of measurements
    measure: str
    owner: str
    names: tuple[str, ...]
    bounds: Box
    size: Array

    def beyond(self, values: Array, at: Any = slice(None)) -> Array:
        return np.maximum(self.bounds.lower[at] - values, values - self.bounds.upper[at])

    def is_plausible(self, values: Array, at: Any = slice(None)) -> Array:
        return self.beyond(values, at) <= _NOISE * self.size[at] + _ROUNDING


def quantities(network: Any, system: System) -> tuple[Quantity, Quantity]:
    """A unit that is off or derated in these periods may well have run just before them."""
    names = system.unit_names
    capacities = networks.capacities(network)
    rated = np.nan_to_num([capacities.get(name, 0.0) for name in names], posinf=0.0)
    lowest = system.minimum.min(0).clip(None, 0)
    highest = np.maximum(system.maximum.max(0), rated)
    power = Box(lowest, highest), np.maximum(highest, -lowest)
    size = system.storage.size[0]
    energy = Box(np.where(system.storage.spills[0], 0, -np.inf), size), size
    return (
        Quantity("previous", "mw", "MW", "dispatched unit", names, *power),
        Quantity(
            "state_of_charge", "mwh", "MWh", "corrective storage", system.names["storage"], *energy
        ),
    )


def with_given_state(
    system: System,
    network: Any,
    previous: Mapping[str, float],
    charge: Mapping[str, float],
    faults: Faults,
    lossless: Collection[str] = (),
) -> System:
    """A given charge suffers the first period's standing loss, unless it is `lossless`. That is
    how PyPSA treats a network's own initial level."""
    if not (previous or charge):
        return system
    power, energy = quantities(network, system)
    # A farm has no ramp, so its output may be given and changes nothing.
    previous = {name: mw for name, mw in previous.items() if name not in system.farm_names}
    notes: list[str] = []
    output = _first_row(system.previous.output, power, previous, faults, notes)
    levels = _first_row(system.previous.charge, energy, charge, faults, notes)
    is_given = np.isin(energy.names, list(charge))
    for at in np.flatnonzero(is_given & ~energy.is_plausible(levels[0])):
        faults.add(
            f"state_of_charge of '{energy.names[at]}' is {levels[0, at]:g} MWh; "
            f"it holds from 0 to {energy.size[at]:g} MWh."
        )
    storage = system.storage
    retention = storage.retention.copy()
    loses = is_given & ~np.isin(energy.names, list(lossless))
    retention[0, loses] = storage.kept[0, loses]
    for note in notes:
        warn(note)
    return replace(
        system,
        previous=State(output, levels),
        storage=replace(storage, retention=retention),
        assumptions=(*system.assumptions, *notes),
    )


def _first_row(
    values: Array, quantity: Quantity, given: Mapping[str, float], faults: Faults, notes: list[str]
) -> Array:
    """With what is given, and with a meter's noise clipped."""
    names = quantity.names
    for name in [each for each in given if each not in names]:
        faults.add(f"{quantity.option}: '{name}' is no {quantity.owner}.{suggestion(name, names)}")
    read = np.array([given.get(name, np.nan) for name in names], float)
    is_noisy = (quantity.beyond(read) > _ROUNDING) & quantity.is_plausible(read)
    clipped = np.where(is_noisy, quantity.bounds.clip(read), read)
    for at in np.flatnonzero(is_noisy):
        notes.append(
            f"'{names[at]}' reads {read[at]:g} {quantity.measure}, just beyond its bound. That is "
            f"taken as noise, and it starts from {clipped[at]:g} {quantity.measure}."
        )
    values = values.copy()
    values[0] = np.where(np.isnan(clipped), values[0], clipped)
    return values
