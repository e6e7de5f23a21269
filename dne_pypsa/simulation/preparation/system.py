"""A user's network as a `System`, under the options that change it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.errors import Faults, InputError, suggestion, warn
from dne_pypsa.history.clock import is_twice, zoned
from dne_pypsa.history.files.state import no_readings
from dne_pypsa.history.files.zones import snapshot_zone
from dne_pypsa.model import NO_RATING, Box, System, with_groups, with_interfaces, with_outages
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.state import with_given_state


def load_system(
    network: Any,
    farms: Sequence[str],
    snapshots: Iterable[Any] | slice,
    options: Options,
    readings: pd.DataFrame | None = None,
    lossless: Collection[str] = (),
) -> System:
    """The caller is going to set the state by the `readings`, which are in the order of time.
    See `with_given_state` for `lossless`."""
    newest = (no_readings() if readings is None else readings).groupby("unit")[["mw", "mwh"]].last()
    system = networks.read(
        network,
        farms,
        snapshots,
        options.corrective,
        options.profiles,
        options.flexible,
        [*options.state_of_charge, *newest["mwh"].dropna().index],
        options.ac,
        snapshot_zone(options.snapshot_zone),
        {**newest["mw"].dropna(), **options.previous},
        networks.undispatched(network, options.envelopes, options.uncontrolled),
    )
    system = _on_its_clock(system)
    system = with_outages(system, options.branch_outages, options.emergency_factor)
    faults = Faults()
    given = options.previous, options.state_of_charge
    system = with_given_state(system, network, *given, faults, lossless)
    for option in "curtailment_price", "priority":
        _require_farms(system, option, getattr(options, option), faults)
    system = with_groups(system, options.groups, faults)
    system = with_interfaces(system, options.interfaces, faults)
    faults.raise_any()
    if options.voltage_band:
        lowest, highest = (np.full(len(system.grid.buses), end) for end in options.voltage_band)
        system = replace(system, band=Box(lowest, highest))
    is_unrated = bool(system.rating.size) and np.isinf(system.rating).all()
    assumptions = (*system.assumptions, *[NO_RATING] * int(is_unrated))
    return replace(system, strict_ramps=options.strict_ramps, assumptions=assumptions)


def _on_its_clock(system: System) -> System:
    """Refuses snapshots that their zone cannot have."""
    zone = system.zone
    snapshots = system.snapshots
    if zone is None:
        return system
    if not isinstance(snapshots, pd.DatetimeIndex):
        raise InputError(
            f"snapshot_zone needs snapshots that are times, and the first is '{snapshots[0]}'."
        )
    starts = zoned(snapshots, zone)
    if starts.hasnans:
        raise InputError(
            f"The snapshot {snapshots[starts.isna()][0]} does not exist in {zone}, whose clocks "
            "skip it. Leave it out, or give the snapshots' true zone, such as 'UTC' or 'UTC+1'."
        )
    notes = [f"The snapshots are in the time zone {zone}."]
    offsets = snapshots - starts.tz_convert(None)
    twice = is_twice(snapshots, zone)
    falls = np.flatnonzero(twice[:-1] & ~twice[1:] & (offsets[1:] < offsets[:-1]))
    for at in falls[snapshots[falls].minute != 59][:1]:
        notes.append(
            f"The clocks go back after {starts[at]}, and the snapshots have the repeated hour only "
            f"once. That period lasts {system.hours[at]:g} h, and the next starts at "
            f"{starts[at + 1]}. To plan both passes, give the snapshots in UTC."
        )
        warn(notes[-1])
    return replace(system, assumptions=(*system.assumptions, *notes))


def _require_farms(system: System, option: str, given: Any, faults: Faults) -> None:
    if isinstance(given, Mapping):
        limited = system.names["plants"] + system.names["envelopes"]
        for name in given.keys() - set(limited):
            if name in system.farm_names:
                faults.add(f"'{name}' is named in uncontrolled and in {option}, but is never cut.")
            else:
                faults.add(f"{option}: '{name}' is no renewable unit.{suggestion(name, limited)}")
