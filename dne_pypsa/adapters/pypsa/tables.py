"""Checked access to a PyPSA network's components, under either components API."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.solution import POWER, Solution, nominal_attribute
from dne_pypsa.adapters.pypsa.time import Time, read_time
from dne_pypsa.errors import Faults, InputError, listing, suggestion, warn
from dne_pypsa.history.clock import as_times
from dne_pypsa.model import Array


@dataclass
class Reader:
    """One pass over a network, with the faults and assumptions found on the way."""

    network: Any
    steps: Array  # positions of the snapshots to read
    faults: Faults = field(default_factory=Faults)
    assumptions: list[str] = field(default_factory=list)
    unsized: dict[tuple[str, str], None] = field(default_factory=dict)  # extendable and unsolved
    charged: Collection[str] = ()  # the storage whose first level the user has given
    previous: Mapping[str, float] = field(default_factory=dict)  # MW that the user has given
    is_strict: bool = True
    zone: tzinfo | None = None  # of the snapshots

    def __post_init__(self) -> None:
        self.buses = self.network.c.buses.static.index
        self.solution = Solution(self.network)
        self.is_converted = "converted_from" in self.network.meta

    @property
    def snapshots(self) -> pd.Index:
        """Those that are read, as times if the network has dates as text."""
        return as_times(self.network.snapshots)[self.steps]

    @cached_property
    def time(self) -> Time:
        return read_time(self.network, self.zone)

    def over(self, steps: Array) -> "Reader":
        """The same pass, at other snapshots."""
        other = copy.copy(self)
        other.steps = steps
        return other

    def whole(self) -> "Reader":
        return self.over(np.arange(len(self.network.snapshots)))

    def lenient(self) -> "Reader":
        """A pass that refuses and reports nothing."""
        other = copy.copy(self)
        other.faults = Faults()
        other.assumptions = []
        other.unsized = {}
        other.is_strict = False
        return other

    def table(self, component: str) -> "Table":
        return Table(self, self.network.c[component])

    def assume(self, message: str) -> None:
        """Record something that the user may not expect, and warn of it."""
        if message not in self.assumptions:
            self.assumptions.append(message)
            if self.is_strict:
                warn(message)


def refuse_dimensions(network: Any) -> None:
    if network.has_scenarios:
        raise InputError(
            f"The network has the scenarios {listing(network.scenarios)}. Pick one with "
            f"network.get_scenario({network.scenarios[0]!r}), or --scenario."
        )
    if network.has_periods:
        raise InputError(
            f"The network has the investment periods {listing(network.periods)}. Pick one with "
            f"dne_pypsa.select_period(network, {network.periods[0]}), or --investment-period."
        )


class Table:
    """The active components of one kind. Values come as snapshots by components."""

    def __init__(self, reader: Reader, component: Any) -> None:
        self.reader = reader
        self.component = component
        self.kind = component.name
        static = component.static
        self.static = (
            static if np.all(static.get("active", True)) else static[static["active"].astype(bool)]
        )

    @property
    def names(self) -> pd.Index:
        return self.static.index

    def __len__(self) -> int:
        return len(self.static)

    def only(self, chosen: Any) -> "Table":
        part = Table(self.reader, self.component)
        part.static = self.static.loc[chosen]
        return part

    def flag(self, attribute: str) -> Array:
        if attribute not in self.static:
            return np.zeros(len(self), bool)
        return self.static[attribute].isin([True, "True"]).to_numpy()

    def column(self, attribute: str) -> Array:
        """Static numbers; NaN for an attribute that the table lacks."""
        if attribute not in self.static:
            return np.full(len(self), np.nan)
        given = self.static[attribute]
        if given.dtype.kind in "fiub":
            return given.to_numpy(float)
        numbers = pd.to_numeric(given, errors="coerce").to_numpy(float)
        text = np.isnan(numbers) & (given.notna() & (given != "")).to_numpy()
        self.refuse(text, attribute, given.to_numpy(), "must be a number")
        return numbers

    def varying(self, attribute: str) -> Array:
        frame = self.component.dynamic.get(attribute)
        return self.names.isin([] if frame is None else frame.columns)

    def series(self, attribute: str, lag: int = 0, default: float | None = None) -> Array:
        """The time series where there is one, else the static value or `default`."""
        static = self.column(attribute) if default is None else np.full(len(self), default)
        values = np.broadcast_to(static, (len(self.reader.steps), len(self)))
        varying = self.varying(attribute)
        if varying.any():
            frame = self.component.dynamic[attribute]
            values = values.copy()
            when = self.reader.network.snapshots[self.reader.steps - lag]
            frame = frame.reindex(index=when, columns=self.names[varying])
            if any(kind.kind not in "fiub" for kind in set(frame.dtypes)):
                frame = frame.apply(pd.to_numeric, errors="coerce")
            values[:, varying] = frame.to_numpy(float)
        return values

    def finite(self, attribute: str) -> Array:
        values = self.series(attribute)
        self.refuse(~np.isfinite(values), attribute, values, "must be a finite number")
        return values

    def solved(self, attribute: str, lag: int = 0) -> Array:
        """A solver's output, or NaN. Files leave out a series that is zero throughout."""
        solution = self.reader.solution
        steps = self.reader.steps - lag
        known = solution.solved[steps, None]
        if known.any():
            studied = solution.simulated[steps, None] & self._was_studied
            known = known & (studied | solution.takes_part(self.kind, self.names))
        values = self.series(attribute, lag, 0.0)
        if attribute in POWER.values() and known.any():
            known = known & ~solution.overwritten[steps, None]
            # A study's own series outlast a power flow.
            for name in ("dne_fixed_output", "dne_output") if solution.flowed.any() else ():
                stored = self.series(name, lag, np.nan)
                values = np.where(
                    solution.simulated[steps, None] & ~np.isnan(stored), stored, values
                )
        return np.where(known, values, np.nan)

    @property
    def _was_studied(self) -> Array:
        """A study gives every asset that it knows its solved capacity."""
        return (self.column(f"{nominal_attribute(self.kind)}_opt") > 0) | self.varying("dne_output")

    def _read_by(self, reader: Reader) -> "Table":
        other = copy.copy(self)
        other.reader = reader
        return other

    def over(self, steps: Array) -> "Table":
        return self._read_by(self.reader.over(steps))

    def whole(self) -> "Table":
        return self._read_by(self.reader.whole())

    def lenient(self) -> "Table":
        return self._read_by(self.reader.lenient())

    def bus(self, attribute: str = "bus") -> Array:
        names = self.static[attribute]
        positions = self.reader.buses.get_indexer(names)
        for name, bus in names[positions < 0].items():
            self.reader.faults.add(
                f"{self.kind} '{name}': {attribute} is '{bus}', which is not a bus."
                + suggestion(bus, self.reader.buses),
                f"{self.kind}, {attribute}",
            )
        return positions

    def capacity(self, attribute: str, unlimited: bool = False) -> Array:
        """The nominal capacity, which for an extendable asset is the solved one if there is any."""
        extendable = self.flag(f"{attribute}_extendable")
        optimal = self.column(f"{attribute}_opt")
        if extendable.any():
            unsized = self.unsized(attribute)
            self.reader.unsized |= dict.fromkeys((self.kind, name) for name in self.names[unsized])
            extendable = extendable & ~unsized
        values = np.where(extendable, optimal.clip(0), self.column(attribute))
        valid = (values >= 0) & (unlimited | np.isfinite(values))
        rule = "must not be negative or missing" if unlimited else "must be finite and not negative"
        self.refuse(~valid, attribute, values, rule)
        return values

    def unsized(self, attribute: str) -> Array:
        """Which extendable assets have no solved capacity."""
        stood_in = self.names.isin(self.reader.solution.remembered("unsized", self.kind))
        sized = (self.column(f"{attribute}_opt") > 0) | self._sized(attribute)
        return np.asarray(self.flag(f"{attribute}_extendable") & (stood_in | ~sized))

    def _sized(self, attribute: str) -> Array:
        """Whether a solved capacity of 0 can be the solver's own, and not the default."""
        network = self.reader.network
        optimal = self.column(f"{attribute}_opt")
        possible = (optimal == 0) & ~(self.column(f"{attribute}_min") > 0)
        solution = self.reader.solution
        was_solved = network.is_solved or (solution.optimised and bool(solution.memo))
        model = getattr(network, "_model", None)
        if model is not None and was_solved:
            variable = f"{self.kind}-{attribute}"
            sized = model[variable].indexes["name"] if variable in model.variables else []
            return possible & self.names.isin(sized)
        if not (was_solved or (solution.optimised and optimal.any())):
            return possible & False
        lost = possible & self.flag(f"{attribute}_extendable") & (self.column(attribute) > 0)
        if lost.any():
            self.reader.assume(
                f"{self.kind} {listing(self.names[lost])}: the solved capacity is 0 and replaces "
                f"{attribute}. If it was made extendable after the last solve, solve again."
            )
        return possible

    def refuse(self, broken: Array, attribute: str, values: Array, cause: str) -> None:
        """Report each component where `broken` is true, at the first snapshot it is."""
        if not broken.any():
            return
        broken, values = np.broadcast_arrays(np.atleast_2d(broken), values)
        for at in np.flatnonzero(broken.any(0)):
            step = broken[:, at].argmax()
            always = len(broken) == 1 or broken[:, at].all()
            when = "" if always else f" at {self.reader.snapshots[step]}"
            value = values[step, at]
            shown = f"{value:g}" if isinstance(value, float) else f"{value}"
            joint = "; it" if cause.startswith("must") else ", but"
            self.reader.faults.add(
                f"{self.kind} '{self.names[at]}': {attribute} is {shown}{when}{joint} {cause}.",
                f"{self.kind}, {attribute}",
            )


def rounded(values: Array) -> Array:
    """To 12 significant digits.

    The last bits of a derived value depend on the toolkit and on the file it came through, and
    they would decide between equally good base points.
    """
    size = np.where(np.isfinite(values) & (abs(values) > 1e-100), abs(values), 1.0)
    scale = 10.0 ** (11 - np.floor(np.log10(size)))
    return np.rint(values * scale) / scale


def labels(tables: list[Table]) -> tuple[str, ...]:
    """Names for several kinds of component; a name that is taken gets its kind in front."""
    taken: dict[str, None] = {}
    for table in tables:
        for name in table.names.tolist():
            taken[f"{table.kind}:{name}" if name in taken else name] = None
    return tuple(taken)
