"""The inputs of a connection study whose limits are issued ahead: the user's, with new units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.new_unit import NewUnit, with_new_units
from dne_pypsa.errors import InputError
from dne_pypsa.history.cleaning import by_snapshot
from dne_pypsa.history.clock import as_snapshots, as_times
from dne_pypsa.history.history import History, checked_frame, match_names
from dne_pypsa.options import DATA, Options
from dne_pypsa.simulation.preparation.applicant import Applicant
from dne_pypsa.simulation.preparation.real_time import RealTime

OWN_PROFILE = "The profile of {} is taken to be known ahead, so it has no forecast error."


class Grown:
    """A unit that follows another has its forecast and its errors per MW of capacity."""

    def __init__(
        self,
        network: Any,
        history: History | None,
        observed: pd.DataFrame,
        labels: Sequence[str],
        asking: Sequence[Applicant],
        options: Options,
        known: RealTime,
    ) -> None:
        """`known` has the same plants and applicants, for the periods that are to be decided."""
        system = known.system
        self._system = system
        # The new units follow the forecast that the profiles give.
        self._network, profiles, patches = networks.with_profiles(
            network, options.profiles, system.zone
        )
        self._options = options if patches else replace(options, profiles=profiles)
        self._history = history
        self._observed = observed
        self._labels = dict(zip(system.farm_names, labels, strict=False))
        self._capacities = dict(
            zip(system.farm_names, system.columns.farm_range.upper, strict=True)
        )
        self._units = []
        for applicant, shares in zip(asking, known.shares, strict=True):
            if shares is None or (shares < 0).any():
                raise InputError(
                    f"{applicant.option} asks for import, which is quoted only in real time. Give "
                    "None as the history (--real-time)."
                )
            like = applicant.like
            like = like if isinstance(like, str) else pd.Series(shares, system.snapshots)
            self._units.append(NewUnit(applicant.name, applicant.bus, applicant.size, like))
        if self.with_own_profile:  # so that its rows are those of the profile
            self._observed = pd.DataFrame(known.available, system.snapshots, list(labels))
            zones = list(options.uncontrolled)
            if zones:
                given = checked_frame(observed, "observed output", system.zone)
                given = given.set_axis(match_names(given.columns, zones), axis=1)
                self._observed[zones] = by_snapshot(
                    given.reindex(columns=zones), "observed output", system, len(system.hours), []
                )

    @property
    def with_own_profile(self) -> list[str]:
        return [each.name for each in self._units if isinstance(each.like, pd.Series)]

    def _with_columns(self, frame: Any, units: Sequence[NewUnit], is_past: bool = False) -> Any:
        """Whatever is no frame with the units followed is left for the usual checks to refuse."""
        if not isinstance(frame, pd.DataFrame):
            return frame
        columns = [str(each) for each in frame.columns]
        added: dict[str, Any] = {}
        for unit in units:
            if isinstance(unit.like, pd.Series):
                added[unit.name] = 0.0 if is_past else unit.size * self._at(unit.like, frame)
                continue
            assert unit.like
            for label in match_names([self._labels[unit.like], unit.like], columns):
                if label in columns:
                    followed = pd.to_numeric(frame.iloc[:, columns.index(label)], errors="coerce")
                    added[unit.name] = followed * (unit.size / self._capacities[unit.like])
                    break
        return frame.assign(**added)

    def _at(self, shares: pd.Series, frame: pd.DataFrame) -> Any:
        """For each row of a frame about the coming periods."""
        times = as_times(frame.index.get_level_values(0))
        if not isinstance(times, pd.DatetimeIndex):
            return shares.reindex(times, fill_value=0.0).to_numpy()
        times = as_snapshots(times, self._system.zone)
        return shares.sort_index().reindex(times, method="ffill").fillna(0.0).to_numpy()

    def inputs(self, size: float) -> tuple[Any, History | None, Any, Options]:
        """The network, the history, the outcomes and the options, for one size of the last unit."""
        options = self._options
        units = [*self._units[:-1], replace(self._units[-1], size=size)]
        widened = partial(self._with_columns, units=units)
        history = self._history and self._history._changed(partial(widened, is_past=True))
        network, profiles = with_new_units(self._network, options.profiles, units)
        changes = {name: widened(getattr(options, name)) for name in DATA}
        prices = options.curtailment_price
        if isinstance(prices, Mapping):
            likes = {each.name: each.like for each in units if isinstance(each.like, str)}
            followed = {name: prices[like] for name, like in likes.items() if like in prices}
            changes["curtailment_price"] = {**followed, **prices}
        options = replace(options, profiles=profiles, **changes)
        return network, history, widened(self._observed), options
