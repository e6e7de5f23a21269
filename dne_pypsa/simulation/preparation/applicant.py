"""The inputs of a connection study: those of the user, with a new unit of some size."""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.new_unit import with_new_unit
from dne_pypsa.errors import InputError, counted, suggestion, warn
from dne_pypsa.history.files.zones import snapshot_zone
from dne_pypsa.history.history import History, match_names
from dne_pypsa.limits.methods import OWNERS
from dne_pypsa.model import System
from dne_pypsa.options import DATA, Options
from dne_pypsa.simulation.preparation.renewables import farm_labels, with_files_read

_NAME = "new unit"
_MOST_SIZES = 10_000  # all studies are held in memory at once


def _is_amount(value: Any) -> bool:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and 0 <= value < sys.float_info.max


def checked_sizes(sizes: Any) -> list[float]:
    """In rising order, from the baseline of 0."""
    is_one = isinstance(sizes, str) or not np.iterable(sizes)
    given = [np.asarray(sizes, object)[()]] if is_one else list(islice(sizes, _MOST_SIZES + 1))
    if len(given) > _MOST_SIZES:
        raise InputError(
            f"sizes has over {_MOST_SIZES:,} values, and each takes a study of its own. Give fewer."
        )
    if not (all(map(_is_amount, given)) and any(given)):
        raise InputError(f"sizes is {sizes!r:.80}; it must be one or more numbers of MW above 0.")
    return sorted({0.0, *map(float, given)})


class Applicant:
    """The unit that asks to connect."""

    def __init__(
        self, network: Any, history: History | None, options: Options, like: Any, rank: Any
    ) -> None:
        zone = snapshot_zone(options.snapshot_zone)
        # The new unit follows the forecast that the profiles give.
        self.network, profiles, patches = networks.with_profiles(network, options.profiles, zone)
        options = options if patches else replace(options, profiles=profiles)
        self.history = history
        self.options = with_files_read(options, network, history, None)
        labels = farm_labels(history, self.options)
        capacities = networks.capacities(network)
        farms = networks.generator_names(network, labels)
        (self.like,) = networks.generator_names(network, [str(like)])
        if self.like not in farms:
            raise InputError(
                f"like: '{like}' is no renewable unit with a history.{suggestion(like, farms)}"
            )
        self._label = labels[farms.index(self.like)]
        self._capacity = capacities.get(self.like, 0)
        if not self._capacity > 0:
            raise InputError(
                f"like: '{like}' has no capacity, so it has no output per MW to follow."
            )
        names = [_NAME, *(f"{_NAME} {number}" for number in range(2, len(capacities) + 2))]
        self.name = next(each for each in names if each not in capacities)
        self._priority, self._place = self._queue(farms, rank)

    def _queue(self, farms: list[str], rank: Any) -> tuple[dict[str, float], str]:
        """The ranks with its own, and its place in words."""
        if not (_is_amount(rank) or (isinstance(rank, str) and rank in ("last", "equal"))):
            raise InputError(f"rank is {rank!r}; it must be 'last', 'equal' or a number from 0 on.")
        ranks = dict(self.options.priority)
        method = self.options.method
        if method != OWNERS["priority"]:
            if not isinstance(rank, str):
                raise InputError(f"rank works only with method='pro-rata', not with '{method}'.")
            if rank == "last":
                warn(f"Method '{method}' has no queue, so the new unit is not last, but equal.")
            return {}, "treated as the others are"
        if isinstance(rank, str):  # units with no rank are last, and now need one that says so
            ranks = dict.fromkeys(farms, max(ranks.values(), default=0) + 1) | ranks
            rank = max(ranks.values()) + (rank == "last")
        others = [ranks.get(name, math.inf) for name in farms]
        ahead = sum(each < rank for each in others)
        behind = sum(each > rank for each in others)
        place = f"behind {counted(ahead, 'unit')} and ahead of {behind:,} in the queue"
        if ahead == len(farms):
            place = "last in the queue"
        elif not (ahead or behind):
            place = "at the same rank as all others"
        return ranks | {self.name: float(rank)}, place

    def _with_column(self, frame: Any, size: float) -> Any:
        """Whatever is no frame with that unit is left for the usual checks to refuse."""
        columns = [str(each) for each in frame.columns] if isinstance(frame, pd.DataFrame) else []
        for label in match_names([self._label, self.like], columns):
            if label in columns:
                followed = pd.to_numeric(frame.iloc[:, columns.index(label)], errors="coerce")
                return frame.assign(**{self.name: followed * (size / self._capacity)})
        return frame

    def inputs(
        self, bus: Any, size: float, observed: Any
    ) -> tuple[Any, History | None, Any, Options]:
        """The network, the history, the outcomes and the options."""
        options = self.options
        history = self.history and self.history._changed(lambda each: self._with_column(each, size))
        network, profiles = with_new_unit(
            self.network, options.profiles, self.name, bus, size, self.like
        )
        changes = {name: self._with_column(getattr(options, name), size) for name in DATA}
        prices = options.curtailment_price
        if isinstance(prices, Mapping) and self.like in prices:
            changes["curtailment_price"] = {**prices, self.name: prices[self.like]}
        changes |= self._laws()
        options = replace(options, profiles=profiles, priority=self._priority, **changes)
        return network, history, self._with_column(observed, size), options

    def _laws(self) -> dict[str, Any]:
        """It has the law for reactive power of the unit that it follows, unless it has its own."""
        given = {name: getattr(self.options, name) for name in ("power_factor", "volt_var")}
        by_unit = {name: each for name, each in given.items() if isinstance(each, Mapping)}
        if any(self.name in each for each in by_unit.values()):
            return {}
        followed = {name: each for name, each in by_unit.items() if self.like in each}
        return {name: {**each, self.name: each[self.like]} for name, each in followed.items()}

    def request(self, system: System) -> str:
        """In words, for a system that has it. Raises if its bus is cut off from all others."""
        grid = system.grid
        buses, _ = system.ports
        bus = system.columns.buses[system.columns.names.index(self.name)]
        if (grid.island[buses] == grid.island[bus]).sum() == 1:
            raise InputError(f"bus: '{grid.buses[bus]}' is cut off from every other unit.")
        return f"It connects at '{grid.buses[bus]}', follows '{self.like}', and is {self._place}."
