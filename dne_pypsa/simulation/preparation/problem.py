"""A user's network, history and options, checked and turned into plain arrays."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pypsa.profiles import Patches, packed
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.errors import listing, warn
from dne_pypsa.history.clock import in_utc
from dne_pypsa.history.files.zones import snapshot_zone
from dne_pypsa.history.history import History
from dne_pypsa.history.known import issue_time
from dne_pypsa.history.sampling import Sampler
from dne_pypsa.model import Array, Proviso, System, Toolkit
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.base_points import read_base_points
from dne_pypsa.simulation.preparation.naming import (
    oversized,
    split_labels,
    with_own_names,
    with_wants,
)
from dne_pypsa.simulation.preparation.readings import readings_of, with_readings
from dne_pypsa.simulation.preparation.renewables import (
    farm_labels,
    read_renewables,
    with_files_read,
)
from dne_pypsa.simulation.preparation.system import load_system
from dne_pypsa.simulation.preparation.voltage import (
    by_toolkit,
    load_toolkit,
    provisos,
    unchecked_voltages,
)

# A schedule plans a day of quarter-hours whole. Its later periods are advisory, and with no bound
# on their windows, its time would grow as its length squared.
_PLANNED_WHOLE = 96
_LATER_LOOK_AHEAD = 47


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
    remembered: dict[str, Any]  # what a result needs besides the options to be checked again
    reading_seconds: float  # that the forecasts and samples took
    is_schedule: bool
    is_measured: bool  # whether the first period starts from a state that is known to be true
    planned: int = 0  # so many of the first periods are in every window that starts among them

    def with_usual_look_ahead(self) -> "Problem":
        """That of a schedule."""
        look_ahead = self.count - 1 if self.count <= _PLANNED_WHOLE else _LATER_LOOK_AHEAD
        options = replace(self.options, look_ahead=look_ahead)
        return replace(self, options=options, planned=_PLANNED_WHOLE)

    def window(self, step: int) -> range:
        """The periods that are planned together with that one."""
        end = max(step + self.options.look_ahead + 1, self.planned)
        return range(step, min(end, len(self.system.hours)))

    def settings(self) -> dict[str, Any]:
        return (
            self.options.settings() | {"outage_count": len(self.system.outages)} | self.remembered
        )

    @property
    def snapshots(self) -> pd.Index:
        return self.system.snapshots[: self.count]

    @cached_property
    def names(self) -> dict[str, tuple[str, ...]]:
        """As `System.names`, with the regulated transformers and the units that follow a law."""
        toolkit = self.toolkit
        lawful = toolkit.laws.columns if toolkit else ()
        laws = tuple(self.system.columns.names[column] for column in lawful)
        return self.system.names | {"taps": toolkit.taps.names if toolkit else (), "laws": laws}


def prepare(
    network: Any,
    history: History | None,
    snapshots: Iterable[Any] | slice,
    options: Options,
    observed: Any = None,
    is_schedule: bool = False,
) -> Problem:
    zone = snapshot_zone(options.snapshot_zone)
    network, profiles, patches = networks.with_profiles(network, options.profiles, zone)
    options = with_own_names(network, replace(options, profiles=profiles))
    known = networks.snapshots_of(network, profiles)
    steps, count = _steps(known, snapshots, options, zone)
    issue = None if observed is not None else issue_time(options.issued_at, known[steps], zone)
    began = time.perf_counter()
    options = with_files_read(options, network, history, issue)
    seconds = time.perf_counter() - began
    readings = readings_of(options, issue, zone)
    plants, _ = split_labels(farm_labels(history, options), options)
    system = load_system(network, plants, known[steps], options, readings)
    options = with_wants(options, system)
    system, options, doubt = with_readings(system, network, options, readings, issue)
    profiled = _profiled(network, patches, steps, system)
    began = time.perf_counter()
    system, sampler, available, notes = read_renewables(
        system, count, history, observed, options, issue, profiled
    )
    seconds += time.perf_counter() - began
    remembered: dict[str, Any] = {"given_charge": list(options.state_of_charge)}
    if history and history._persistence and issue is not None:
        remembered["persistence"] = history._persistence[1]
    if patches:  # a ramp starts from the snapshot before
        remembered["profiles"] = packed(patches, network.snapshots[np.r_[steps[0] - 1, steps]])
    if is_schedule:
        notes += map(_warned, [*_late(issue, system), *[Proviso(doubt)] * bool(doubt)])
        written = issue if zone or issue is None else issue.tz_convert(None)
        remembered["issued_at"] = None if written is None else str(written)

    base_points = None
    if options.base_points is not None:
        base_points, remarks = read_base_points(network, system, options)
        notes += map(_warned, remarks)
        options = replace(options, look_ahead=0)

    toolkit = load_toolkit(network, system, options) if options.ac else None
    notes += _assumed(network, system, options, toolkit)
    of_history = history.assumptions if history else ()
    return Problem(
        system=system,
        count=count,
        sampler=sampler,
        options=options,
        available=available,
        extension=_extension(network, options),
        assumptions=(*of_history, *system.assumptions, *notes, *sampler.assumptions),
        toolkit=toolkit,
        base_points=base_points,
        remembered=remembered,
        reading_seconds=seconds,
        is_schedule=is_schedule,
        is_measured=not doubt,
    )


def _steps(
    known: pd.Index, snapshots: Iterable[Any] | slice, options: Options, zone: tzinfo | None
) -> tuple[Array, int]:
    """The positions of those to decide and then of those to look ahead to, and the first count."""
    steps = positions(known, snapshots, zone=zone)
    look_ahead = options.look_ahead if options.base_points is None else 0
    return np.r_[steps, np.arange(steps[-1] + 1, len(known))[:look_ahead]], len(steps)


def _profiled(network: Any, patches: Patches, steps: Array, system: System) -> Array:
    """By snapshot and farm, whether a profile gives its forecast."""
    shares = patches.get(("Generator", "p_max_pu"), pd.DataFrame())
    labels = network.snapshots[steps] if patches else system.snapshots
    return shares.reindex(index=labels, columns=system.farm_names).notna().to_numpy()


def _late(issue: pd.Timestamp | None, system: System) -> Iterator[str]:
    """A wrong zone in `issued_at` shows in this way."""
    (start,) = in_utc(system.snapshots[:1], system.zone)
    if issue is None or not isinstance(start, pd.Timestamp):
        return
    if issue.tz_convert(None) >= start + pd.Timedelta(hours=system.hours[0]):
        yield f"issued_at is {issue}, when the first period, from {system.snapshots[0]}, is over."


def _extension(network: Any, options: Options) -> Any:
    """What gives a period's rows of `extra_functionality`, if there is any."""
    if not options.extra_functionality:
        return None
    from dne_pypsa.simulation.preparation.extra_functionality import user_rows  # loads linopy

    plain = networks.without_solver(network)
    return partial(user_rows, partial(networks.call_with_model, options.extra_functionality, plain))


def _warned(note: str) -> str:
    warn(note)
    return note


def _assumed(
    network: Any, system: System, options: Options, toolkit: Toolkit | None
) -> Iterator[str]:
    """What the limits rest on. Whatever a user should act on is also a warning."""
    yield from map(_warned, provisos(network, system, options, toolkit))
    yield from map(_warned, oversized(system, system.columns.setters.envelopes))
    if options.groups:
        yield (
            "The units' limits are secure only together with their groups' ranges. "
            "Each group needs a controller that holds its total."
        )
    if toolkit:
        yield (
            "Voltages and AC loadings are checked at the points that stress the limits most, and "
            "are not proven."
        )
    yield from map(_warned, unchecked_voltages(system, toolkit))
    if toolkit and toolkit.beyond_circuit:
        yield _warned(f"{by_toolkit(toolkit)} That takes some twenty times as long.")
    if options.look_ahead and system.frozen and not system.is_coupled:
        yield _warned(
            f"look_ahead has nothing to plan while {listing(system.frozen, 3)} keep their "
            "schedule. Add flexible=True (--flexible)."
        )
    has_ramps = np.isfinite(system.ramp_up[0] + system.ramp_down[0])
    if not (has_ramps & np.isfinite(system.previous.output[0])).any():
        yield "No ramp limit restricts the first period."
