"""Data tells only of plants and of uncontrolled farms, and has loads in MW consumed. This puts it
among all farms, as injections."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import Faults
from dne_pypsa.history.history import match_names
from dne_pypsa.history.sampling import Sampler, Samples
from dne_pypsa.model import Array, Box, System
from dne_pypsa.options import Options

# Times the network's highest load. No load swings that far, and a slip to kW is ten times further.
_OTHER_SCALE = 100
_USUAL = 0.99  # of the values; a few beyond them may be a meter's marks for a gap
_UNLIKE = 0.2  # beyond all past values; load grows by a few percent a year
_FAR_OFF = 5  # times the usual peak; `cleaning` then takes a value for a fault


def erring(system: System) -> Array:
    """The farms that a history or an ensemble has."""
    return np.flatnonzero(~system.columns.setters.envelopes)


def unlike_history(system: System, past: pd.DataFrame) -> list[str]:
    """A zone that lacks a member shows in this way. `past` has a column for each erring farm."""
    farms = erring(system)
    own = system.of_farms(farms).forecast.mean(0)
    seen = Box(past.min().to_numpy(), past.max().to_numpy())
    nearest = seen.clip(own)
    is_load = system.columns.data_signs[farms] < 0
    is_far = is_load & (abs(own - nearest) > _UNLIKE * abs(nearest) + 1e-6)
    return [
        f"The network has {own[at]:.4g} MW for '{past.columns[at]}', and its history only "
        f"{seen.lower[at]:.4g} to {seen.upper[at]:.4g} MW. The ranges lie around the network's. "
        "Check the members and the profiles, or give latest_forecast."
        for at in np.flatnonzero(is_far)[:1]
    ]


def with_ranges_from(system: System, frames: Iterable[Any]) -> System:
    """A load has no capacity, so it gets a range that no sample of these data reaches."""
    columns = system.columns
    whole = columns.farm_range.times(columns.data_signs)
    open_ = np.flatnonzero(np.isinf(whole.width))
    if not len(open_):
        return system
    tables = [each for each in frames if isinstance(each, pd.DataFrame)]
    names = [system.farm_names[farm] for farm in open_]
    named = [each.set_axis(match_names(each.columns, names), axis=1) for each in tables]
    faults = Faults()
    for farm, name in zip(open_, names, strict=True):
        own = columns.data_signs[farm] * system.forecast[:, farm]
        parts = [_numbers(each[name]) for each in named if name in each]
        for values in parts:
            _check(name, values, own, faults)
        values = np.concatenate([own, *parts])
        usual = max(np.quantile(abs(values), _USUAL), abs(own).max())
        # A sample is a forecast plus an error.
        most = min(2 * abs(values).max(), _FAR_OFF * usual)
        whole.lower[farm] = -most if (values < 0).any() else 0.0
        whole.upper[farm] = most
    faults.raise_any()
    return replace(system, columns=columns.with_farm_range(whole.times(columns.data_signs)))


def with_open_ranges(system: System, tables: Iterable[pd.DataFrame]) -> System:
    """As `with_ranges_from`, for limits that are checked. The `tables` hold MW of any sign."""
    whole = system.columns.farm_range
    is_open = np.isinf(whole.width)
    if not is_open.any():
        return system
    most = abs(np.concatenate([*map(_numbers, tables), system.forecast[:, is_open].ravel()])).max()
    ends = np.where(is_open, -most, whole.lower), np.where(is_open, most, whole.upper)
    return replace(system, columns=system.columns.with_farm_range(Box(*ends)))


def _numbers(given: pd.Series | pd.DataFrame) -> Array:
    """Other checks tell of text and gaps."""
    values = np.asarray(pd.to_numeric(given.to_numpy().ravel(), errors="coerce"), float)
    return values[np.isfinite(values)]


def _check(name: str, values: Array, own: Array, faults: Faults) -> None:
    if not (values.any() and own.any()):
        return
    typical = np.median(values[values != 0])
    peak = own[abs(own).argmax()]
    against = f"the network has up to {peak:g} MW, and the data typically {typical:g}"
    if abs(typical) > _OTHER_SCALE * abs(peak):
        faults.add(
            f"The data of '{name}' looks like kW: {against}. Divide by 1000, or give its file as "
            "read_as(..., unit='kW')."
        )
    elif (values <= 0).all() and (own >= 0).all():
        faults.add(f"The data of '{name}' has the wrong sign: {against}. A load is in MW consumed.")


def placed(system: System, values: Array) -> Array:
    """By snapshot and farm, from those of the `erring`. An envelope asks for its set point."""
    return _placed(system, system.forecast, values)


def _placed(system: System, others: Array, values: Array) -> Array:
    farms = erring(system)
    found = np.broadcast_to(others, (*values.shape[:-1], len(system.farm_names))).copy()
    found[..., farms] = system.columns.data_signs[farms] * values + 0.0
    return found


class PlacedSampler(Sampler):
    """`inner` is for the `erring`, if there are any."""

    def __init__(self, system: System, options: Options, inner: Sampler | None) -> None:
        self.system = system
        self.options = options
        self.inner = inner
        self.assumptions = inner.assumptions if inner else []

    @property
    def contents(self) -> tuple[Any, ...]:
        return self.inner.contents if self.inner else ()

    def forecast(self, step: int, issued: int) -> Array:
        own = self.system.forecast[step]
        return _placed(self.system, own, self.inner.forecast(step, issued)) if self.inner else own

    def select(self, step: int, issued: int) -> Samples:
        system = self.system
        own = system.forecast[step]
        whole = system.columns.farm_range
        if self.inner is None:
            return Samples(own[None], own[None], whole, self.options, whole, own)

        def ranges(inner: Box) -> Box:
            ends = (
                _placed(system, whole.lower, inner.lower),
                _placed(system, whole.upper, inner.upper),
            )
            return Box.around(np.array(ends))

        samples = self.inner.select(step, issued)
        return Samples(
            _placed(system, own, samples._fitted),
            _placed(system, own, samples._unseen),
            ranges(samples.installed),
            self.options,
            ranges(samples.range),
            _placed(system, own, samples.forecast),
        )
