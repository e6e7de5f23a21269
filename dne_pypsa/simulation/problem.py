"""A user's network, history and options, checked and turned into plain arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.errors import Faults, listing, suggestion, warn
from dne_pypsa.history.history import History
from dne_pypsa.history.sampling import Sampler
from dne_pypsa.model import (
    Array,
    Box,
    State,
    System,
    Toolkit,
    with_groups,
    with_interfaces,
    with_outages,
)
from dne_pypsa.options import Options
from dne_pypsa.simulation.base_points import read_base_points
from dne_pypsa.simulation.data import read_data, unit_labels, with_files_read
from dne_pypsa.verification.ac import NO_BAND


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a run needs. It travels to other processes."""

    system: System  # over the periods to decide, and then those that are only looked ahead to
    count: int  # of the periods to decide
    sampler: Sampler
    options: Options
    available: Array | None  # NaN beyond those, where it is unknown
    extension: Any
    assumptions: tuple[str, ...]
    toolkit: Toolkit | None  # for the AC check
    base_points: Array | None  # by snapshot and column, the user's own; NaN where they are open

    @property
    def snapshots(self) -> pd.Index:
        return self.system.snapshots[: self.count]


def load_system(
    network: Any, farms: Sequence[str], snapshots: Iterable[Any] | slice, options: Options
) -> System:
    """The network with the options that change it: outages and the state at the start."""
    system = networks.read(
        network,
        farms,
        snapshots,
        options.corrective,
        options.profiles,
        options.flexible,
        options.state_of_charge,
    )
    system = with_outages(system, options.branch_outages, options.emergency_factor)
    faults, storage = Faults(), system.names["storage"]
    output = _overridden(
        system.previous.output,
        options.previous,
        system.unit_names,
        "previous",
        faults,
        system.farm_names,
    )
    charge = _overridden(
        system.previous.charge, options.state_of_charge, storage, "state_of_charge", faults
    )
    size, lowest = system.storage.size[0], np.where(system.storage.spills[0], 0, -np.inf)
    for at in np.flatnonzero((charge[0] > size + 1e-5) | (charge[0] < lowest - 1e-5)):
        if storage[at] in options.state_of_charge:
            faults.add(
                f"state_of_charge of '{storage[at]}' is {charge[0, at]:g} MWh; "
                f"it holds from 0 to {size[at]:g} MWh."
            )
    for option in "curtailment_price", "priority":
        given = getattr(options, option)
        for name in given.keys() - set(system.farm_names) if isinstance(given, Mapping) else ():
            faults.add(
                f"{option}: '{name}' is no renewable unit.{suggestion(name, system.farm_names)}"
            )
    system = with_interfaces(
        with_groups(system, options.groups, faults), options.interfaces, faults
    )
    faults.raise_any()
    if band := options.voltage_band:
        system = replace(system, band=Box(*(np.full(len(system.grid.buses), end) for end in band)))
    return replace(system, previous=State(output, charge), strict_ramps=options.strict_ramps)


def _overridden(
    values: Array,
    given: Mapping[str, float],
    names: Sequence[str],
    option: str,
    faults: Faults,
    harmless: Sequence[str] = (),
) -> Array:
    values, positions = values.copy(), {name: at for at, name in enumerate(names)}
    for name, value in given.items():
        if name in positions:
            values[0, positions[name]] = value
        elif name not in harmless:
            kind = "dispatched unit" if option == "previous" else "corrective storage"
            faults.add(f"{option}: '{name}' is no {kind}.{suggestion(name, names)}")
    return values


def _with_window(
    network: Any, snapshots: Iterable[Any] | slice, options: Options
) -> tuple[pd.Index, int]:
    """The snapshots and those after them that a look-ahead reaches; and how many the first are."""
    known = networks.snapshots_of(network, options.profiles)
    steps = positions(known, snapshots)
    return known[steps].append(known[steps[-1] + 1 :][: options.look_ahead]), len(steps)


def prepare(
    network: Any,
    history: History | None,
    snapshots: Iterable[Any] | slice,
    options: Options,
    observed: Any = None,
) -> Problem:
    options = with_files_read(options, network, history)
    labels, count = unit_labels(history, options), None
    if options.look_ahead and options.base_points is None:
        snapshots, count = _with_window(network, snapshots, options)
    system = load_system(network, labels, snapshots, options)
    count = count or len(system.snapshots)
    system, sampler, available, notes = read_data(system, count, history, observed, options)
    base_points = None
    if options.base_points is not None:
        base_points, told = read_base_points(network, system, options)
        options = replace(options, look_ahead=0)
        notes += told
        for note in told:
            warn(note)
    extension = None
    if options.extra_functionality:
        from dne_pypsa.simulation.extension import user_rows

        plain = networks.without_solver(network)
        extension = partial(
            user_rows, partial(networks.call_with_model, options.extra_functionality, plain)
        )
    restricted = np.isfinite(system.previous.output[0]) & np.isfinite(
        system.ramp_up[0] + system.ramp_down[0]
    )
    if options.groups:
        notes.append(
            "The units' limits are secure only together with their groups' ranges. "
            "Each group needs a controller that holds its total."
        )
    toolkit = networks.toolkit(network, options.profiles, system) if options.ac else None
    if toolkit:
        notes.append(
            "Voltages and AC loadings are checked at the points that stress the limits most, and "
            "are not proven. Taps and reactive set points stay as the network has them."
        )
        if not np.isfinite(system.band.sides).any():
            notes.append(NO_BAND)
            warn(NO_BAND)
        if toolkit.beyond_circuit:
            notes.append(
                f"The fast AC solver has no model of {', '.join(toolkit.beyond_circuit)}, so "
                f"{toolkit.name} solves every point. That takes some twenty times as long."
            )
            warn(notes[-1])
    elif system.resistive and np.isfinite(system.band.sides).any():
        notes.append(
            "The network has voltage bands and resistive lines, so voltage may bind before any "
            "rating. These limits ignore it; ac=True (--ac) keeps the bands too."
        )
        warn(notes[-1])
    if options.look_ahead and system.frozen and not system.is_coupled:
        notes.append(
            f"look_ahead has nothing to plan while {listing(system.frozen, 3)} keep their "
            "schedule. Add flexible=True (--flexible)."
        )
        warn(notes[-1])
    if not restricted.any():
        notes.append("No ramp limit restricts the first period.")
    return Problem(
        system,
        count,
        sampler,
        options,
        available,
        extension,
        (
            *(history.assumptions if history else ()),
            *system.assumptions,
            *notes,
            *sampler.assumptions,
        ),
        toolkit,
        base_points,
    )
