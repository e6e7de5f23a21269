"""A network with newcomers, checked and turned into plain arrays for a control in real time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks, survey
from dne_pypsa.adapters.new_unit import NewUnit, with_new_units
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.errors import Faults, InputError, listing, subject, suggestion, warn
from dne_pypsa.history.cleaning import FAR_BEYOND, by_snapshot, clean_given
from dne_pypsa.history.files.zones import snapshot_zone
from dne_pypsa.history.history import checked_frame
from dne_pypsa.keywords import RoomOptions, Snapshots
from dne_pypsa.limits.methods import parse_options
from dne_pypsa.limits.room.reach import UNLIMITED
from dne_pypsa.model import Array, Proviso, System, Toolkit
from dne_pypsa.options import SPECS, Options, Running
from dne_pypsa.simulation.preparation.applicant import Applicant
from dne_pypsa.simulation.preparation.system import load_system
from dne_pypsa.simulation.preparation.voltage import load_toolkit, provisos, unchecked_voltages

# Per MW. A solar plant's cells can give a tenth more than their rating on a cold, clear day.
_MOST_SHARE = 1.2


@dataclass(frozen=True, eq=False)
class RealTime:
    """All that a run needs. It travels to other processes."""

    system: System
    options: Options
    toolkit: Toolkit | None
    plants: Array  # the columns of those that are there already
    available: Array  # snapshots by those
    newcomers: Array  # their columns
    # By newcomer and snapshot, what it wants per MW; None for either way.
    shares: list[Array | None]
    doubts: tuple[str, ...]  # what any quote on this network has to say first
    assumptions: tuple[str, ...]
    dispute: str = ""  # why the toolkit has to solve every point

    @cached_property
    def ranks(self) -> Array:
        """By column."""
        priority = self.options.priority
        return np.array([priority.get(name, np.inf) for name in self.system.columns.names])

    def settings(self) -> dict[str, Any]:
        return self.options.settings() | {
            "outage_count": len(self.system.outages),
            "real_time": True,
        }


def parse_real_time(given: Mapping[str, Any], call: str) -> tuple[Running, Options]:
    """Refuses by name what only limits that are issued ahead can use."""
    running, options = Running.split(given)
    faults = Faults()
    usual = vars(Options()) | vars(Running()) | {"method": "pro-rata", "existing_overloads": "hold"}
    for name, value in given.items():
        is_known = name in SPECS or name in vars(running)
        is_usual = value is None or (np.isscalar(value) and value == usual.get(name))
        if is_known and name not in RoomOptions.__annotations__ and not is_usual:
            faults.add(f"{name} does not apply to {call}, where output is controlled in real time.")
    faults.raise_any()
    return running, parse_options({**options, "method": "pro-rata", "existing_overloads": "hold"})


def plant_labels(
    network: Any, observed: Any, options: Options, likes: Sequence[Any] = ()
) -> list[str]:
    """As the data has them. With none, the network's own, and the units among the `likes`."""
    if observed is not None:
        if not isinstance(observed, pd.DataFrame):
            raise InputError("observed must be a DataFrame of available MW, a column per unit.")
        return [str(name) for name in observed.columns]
    zone = snapshot_zone(options.snapshot_zone)
    network, profiles, _ = networks.with_profiles(network, options.profiles, zone)
    known = networks.generator_kinds(network)
    followed = [each for each in likes if isinstance(each, str) and each in known]
    return list(dict.fromkeys([*survey.own_plants(network, profiles), *followed]))


def times_of(given: Sequence[Any]) -> pd.Index | None:
    """Those of the first frame or Series. They serve a pandapower net that has no profiles."""
    return next((each.index for each in given if isinstance(each, pd.DataFrame | pd.Series)), None)


def prepare_real_time(
    network: Any,
    observed: pd.DataFrame | None,
    labels: Sequence[str],
    asking: Sequence[Applicant],
    snapshots: Snapshots,
    options: Options,
) -> RealTime:
    """The `labels` are those of the plants that are there already."""
    zone = snapshot_zone(options.snapshot_zone)
    names = networks.generator_names(network, labels)
    times = times_of([observed, *(each.like for each in asking)])
    units = [NewUnit(each.name, each.bus, each.size) for each in asking]
    network, profiles, _ = networks.with_profiles(network, options.profiles, zone)
    network, profiles = with_new_units(network, profiles, units, times)
    network, profiles, _ = networks.with_profiles(network, profiles, zone)
    options = replace(options, profiles=profiles)
    known = networks.snapshots_of(network, profiles)
    chosen = known[positions(known, slice(None) if snapshots is None else snapshots, zone=zone)]
    given = [*(names if observed is not None else ()), *(each.name for each in asking)]
    of_powers = list(survey.doubts(network, profiles, chosen, given))
    system = load_system(network, [*names, *(each.name for each in asking)], chosen, options)
    _refuse_other_scales(system)
    notes: list[str] = []
    plants, newcomers = np.split(system.columns.farms, [len(names)])
    available = system.forecast[:, : len(names)]
    if observed is not None and names:
        of_plants = system.of_farms(np.arange(len(names)))
        available, notes = clean_given(observed, "observed output", of_plants, len(chosen), labels)
    shares = _shares(system, asking, available, notes)
    toolkit = load_toolkit(network, system, options) if options.ac else None
    doubts = (*of_powers, *_unbounded(system, toolkit))
    notes += [*provisos(network, system, options, toolkit), *_idle_storage(system)]
    for note in *doubts, *notes:
        warn(note)
    if observed is None:
        notes.append(_own_output(names))
    system = _freed(system, *survey.unlimited(network, profiles))
    assumptions = (*doubts, *notes, *system.assumptions)
    return RealTime(
        system, options, toolkit, plants, available, newcomers, shares, doubts, assumptions
    )


def _own_output(names: Sequence[str]) -> str:
    if not names:
        return "No output was observed, and no plant is known to follow the weather and be cut."
    return (
        f"No output was observed, so {listing(names, 4)} give the network's own, as plants that "
        "follow the weather and can be cut."
    )


def _shares(
    system: System, asking: Sequence[Applicant], available: Array, notes: list[str]
) -> list[Array | None]:
    plants = system.farm_names[: available.shape[1]]
    found: dict[int, Array | None] = {id(None): None}
    for applicant in asking:
        like = applicant.like
        if id(like) in found:
            continue
        if isinstance(like, pd.Series):
            found[id(like)] = _own_shares(system, like, applicant.option, notes)
            continue
        if like not in plants:
            raise InputError(
                f"{applicant.option}: '{like}' is no renewable unit with observed output."
                + suggestion(like, plants)
            )
        capacity = system.columns.farm_range.upper[plants.index(like)]
        if not capacity > 0:
            raise InputError(
                f"{applicant.option}: '{like}' has no capacity, and so no output per MW to follow."
            )
        found[id(like)] = available[:, plants.index(like)] / capacity
    return [found[id(each.like)] for each in asking]


def _own_shares(system: System, like: pd.Series, option: str, notes: list[str]) -> Array:
    frame = checked_frame(like.to_frame(option), "profile", system.zone)
    shares = by_snapshot(frame, "profile", system, len(system.hours), notes)[:, 0]
    peak = shares[abs(shares).argmax()]
    if abs(peak) > _MOST_SHARE:
        raise InputError(
            f"{option} reaches {peak:,.6g}; it must be output per MW of size, from -1 to 1. Divide "
            "it by the size that it is for."
        )
    if not peak:
        raise InputError(f"{option} is 0 in every period, so there is nothing to quote.")
    if abs(peak) > 1 + 1e-9:
        notes.append(f"{option} reaches {peak:.3g} per MW, and is cut to the size.")
    # A fleet's hourly mean peaks at over a half, and one that is in kW per W at a thousandth.
    if abs(peak) < 1 / FAR_BEYOND:
        notes.append(Proviso(f"{option} never exceeds {abs(peak):.3g} per MW. Check its scale."))
    return shares.clip(-1, 1)


def _refuse_other_scales(system: System) -> None:
    """Power that is far beyond all that a bus is connected to is in kW or W."""
    grid = system.grid
    buses, columns = system.ports
    sizes = abs(system.columns.range.sides).reshape(2, -1).max(0) * system.columns.is_unit
    carried = system.carried
    is_wired = carried > 0
    carried = carried + np.bincount(buses, sizes[columns], len(carried))
    peaks = abs(system.demand).max(0)
    for bus in np.flatnonzero((peaks > FAR_BEYOND * carried) & is_wired)[:1]:
        raise InputError(
            f"The loads and plants at bus '{grid.buses[bus]}' reach {peaks[bus]:,.6g} MW, and its "
            f"branches carry {carried[bus]:.4g} MW. If a profile is in kW or W, convert it to MW."
        )


def _unbounded(system: System, toolkit: Toolkit | None) -> Iterator[str]:
    if system.unsolved:
        yield Proviso("Extendable assets stand at their existing capacity, as none is solved.")
    is_unrated = np.isinf(system.rating).any(0)
    if is_unrated.any():
        branches = subject("branch", "branches", np.array(system.grid.branches)[is_unrated])
        yield Proviso(f"{branches} has no rating, so it limits nothing here.")
    yield from map(Proviso, unchecked_voltages(system, toolkit, even_unbanded=True))
    is_free = ~np.isfinite(system.band.sides).reshape(2, -1).any(0)
    is_free &= ~np.char.endswith(np.array(system.grid.buses), ":star")
    if toolkit and is_free.any() and np.isfinite(system.band.sides).any():
        buses = subject("bus", "buses", np.array(system.grid.buses)[is_free])
        yield Proviso(f"{buses} has no voltage band, so its voltage limits nothing here.")


def _idle_storage(system: System) -> Iterator[str]:
    names = system.names["storage"]
    if names:
        yield Proviso(
            f"The storage {listing(names, 3)} would be dispatched. It stands idle here, because "
            "each period is taken alone."
        )


def _freed(system: System, down: set[str], up: set[str]) -> System:
    """With no stand-in for a missing limit that a room could be taken for, and storage at rest."""
    names = np.array(system.unit_names, object)
    minimum = np.where(
        np.isin(names, list(down)) & (system.minimum < 0), -UNLIMITED, system.minimum
    )
    maximum = np.where(np.isin(names, list(up)) & (system.maximum > 0), UNLIMITED, system.maximum)
    storage = system.storage.units
    idle = np.clip(0, minimum[:, storage], maximum[:, storage])
    minimum[:, storage] = maximum[:, storage] = idle
    return replace(system, minimum=minimum, maximum=maximum)
