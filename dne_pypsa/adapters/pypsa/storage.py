"""PyPSA's storage units and stores: what they can hold, where they start and where they end."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.sizes import scaled
from dne_pypsa.adapters.pypsa.solution import POWER, same
from dne_pypsa.adapters.pypsa.tables import Table
from dne_pypsa.errors import listing
from dne_pypsa.model import Array

AIMS = ("dne_solved_level", "dne_solved_worth")  # the series in which a study keeps a solve's aims


class LevelNames(NamedTuple):
    level: str
    initial: str
    cyclic: str


LEVELS = {
    "StorageUnit": LevelNames(
        "state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"
    ),
    "Store": LevelNames("e", "e_initial", "e_cyclic"),
}


class Reservoirs:
    """The energy side of one kind of storage. Arrays are snapshots by components, in MWh."""

    def __init__(self, table: Table, hours: Array | None = None) -> None:
        """`hours`, by snapshot of the network, take the place of the periods' lengths."""
        self.table = table
        self.reader = table.reader
        self.names = LEVELS[table.kind]
        all_hours = self.reader.time.hours if hours is None else hours
        self.hours = all_hours[self.reader.steps, None]
        self.shape = len(self.hours), len(table)
        self.is_store = table.kind == "Store"
        self.cyclic = table.flag(self.names.cyclic)
        self.is_first = (self.reader.steps == 0)[:, None]
        if self.is_store:
            size = table.capacity("e_nom", unlimited=True)
            low = table.finite("e_min_pu")
            high = table.finite("e_max_pu")
            table.refuse(
                (low > high + 1e-9) & (size > 0), "e_min_pu", low, "must not exceed e_max_pu"
            )
            self.charging = self.discharging = np.ones(self.shape)
            self.inflow = np.zeros(self.shape)
        else:
            size = table.capacity("p_nom", unlimited=True)
            low = np.zeros(self.shape)
            high = table.series("max_hours")
            table.refuse(~(high >= 0), "max_hours", high, "must not be negative or missing")
            efficiencies = table.finite("efficiency_store"), table.finite("efficiency_dispatch")
            self.charging, self.discharging = (
                np.where(each > 0, each, 1.0) for each in efficiencies
            )
            self.inflow = table.finite("inflow") * self.hours
        given = np.nan_to_num(abs(table.column(self.names.initial)))
        self.unlimited = np.isinf(size) | np.isinf(high).any(0)
        self.least = scaled(table, low, size, all_hours.sum())
        self.most = scaled(table, high, size, all_hours.sum()) + given * self.unlimited
        self.size = self.most.max(0)
        if self.is_store:
            self.size = np.max([self.size, np.where(self.unlimited, 0, size), given], axis=0)
        self.kept = (1 - table.finite("standing_loss")) ** self.hours
        # As in PyPSA, the initial level suffers no standing loss.
        self.retention = np.where(self.is_first & ~self.cyclic, 1.0, self.kept)
        self.target = table.series(f"{self.names.level}_set")

    def drawn(self, power: Array) -> Array:
        energy = power * self.hours
        return np.where(energy > 0, energy / self.discharging, energy * self.charging)

    def spilled(self, before: Array, power: Array, after: Array) -> Array:
        unspilled = before * self.retention + self.inflow - self.drawn(power)
        return np.nan_to_num(unspilled - after).clip(0, self.inflow.clip(0))

    def levels_before(self) -> Array:
        """From a study, a set level or a solve at the snapshot before; or else the first level."""
        table = self.table
        reader = self.reader
        solved = table.solved(self.names.level, lag=1)
        target = table.series(f"{self.names.level}_set", lag=1)
        studied = reader.solution.simulated[reader.steps - 1, None] & ~np.isnan(solved)
        known = np.where(studied | np.isnan(target), solved, target)
        if not (self.is_first | np.isnan(known)).any():
            return known
        return np.where(self.is_first | np.isnan(known), self.cycle.start, known)

    @cached_property
    def cycle(self) -> "Cycle":
        return Cycle(self.table)

    def solved_aims(self) -> tuple[Array, Array]:
        """The level that the last solve has, and what a MWh is worth there; NaN where unknown."""
        table = self.table
        reader = self.reader
        is_last = (reader.steps == len(reader.network.snapshots) - 1)[:, None]
        goal = np.where(is_last, np.nan, table.solved(self.names.level))
        worth = np.full(self.shape, np.nan)
        # A store has no losses and no limit to its power, so the price at its bus tells.
        if self.is_store and reader.solution.has_prices:
            prices = reader.network.c.buses.dynamic["marginal_price"]
            when = reader.network.snapshots[reader.steps]
            worth = prices.reindex(index=when, columns=table.static["bus"]).to_numpy(float)
            worth = np.where(np.isnan(goal), np.nan, worth - table.series("marginal_cost"))
        # A study is no solution, as it may not have looked ahead. It keeps those of the solve.
        studied = reader.solution.simulated[reader.steps, None]
        kept_goal, kept_worth = (table.series(name, default=np.nan) for name in AIMS)
        return np.where(studied, kept_goal, goal), np.where(studied, kept_worth, worth)

    def goals(self) -> dict[str, Array]:
        """What each snapshot's level is to be, for the sake of the network's later snapshots."""
        table = self.table
        reader = self.reader
        level = self.names.level
        is_last = (reader.steps == len(reader.network.snapshots) - 1)[:, None]
        goal, worth = self.solved_aims()
        closes = self.cyclic & is_last
        if closes.any() and reader.steps[0]:  # otherwise it is the run's own first level
            goal = np.where(closes, self.cycle.end, goal)
        if table.varying(f"{level}_set").any():
            coming = pd.DataFrame(table.whole().series(f"{level}_set")).bfill().to_numpy()
            goal = np.where(np.isnan(goal), coming[reader.steps], goal)
        cyclic = np.broadcast_to(self.cyclic, self.shape)
        return {
            "goal": goal,
            "worth": worth,
            "cyclic": cyclic,
            "closes": closes,
            "expires": is_last & ~cyclic,
        }


class Cycle:
    """By component, the levels at the two ends of the network's whole horizon."""

    def __init__(self, table: Table) -> None:
        self.reader = table.reader
        self.table = table
        self.names = LEVELS[table.kind]
        self._whole = table.whole().lenient()
        self._levels = self._whole.solved(self.names.level)
        self._given = table.column(self.names.initial)
        self._cyclic = table.flag(self.names.cyclic)
        self._set_end = self._whole.series(f"{self.names.level}_set")[-1]
        self._studied = self.reader.solution.simulated[[0, -1]]

    @cached_property
    def balanced(self) -> Array:
        """The level from which the first snapshot's outputs lead to its own; NaN if unsolved."""
        first = self._whole.over(np.arange(1))
        # A solve counts hours by the stores' weighting, whatever the snapshots' times say.
        weighting = self.reader.network.snapshot_weightings["stores"].to_numpy(float)
        energy = Reservoirs(first, None if self._studied[0] else weighting)
        if energy.is_store:
            drawn = first.solved("p")
        else:
            drawn = first.solved("p_dispatch") / energy.discharging + first.solved("spill")
            drawn = drawn - first.solved("p_store") * energy.charging
        kept = self._levels[0] + drawn * energy.hours - energy.inflow
        return (kept / np.where(energy.retention > 0, energy.retention, np.nan))[0]

    @cached_property
    def is_closed(self) -> Array:
        """Whether one solve of the network as it is now has brought it back to its first level."""
        closed = self._cyclic & ~self._studied.any()
        if closed.any():
            closed &= same(self.balanced, self._levels[-1])
        if closed.any() and (self.reader.solution.is_stale or _has_rolled(self.table)):
            return np.zeros(len(closed), bool)
        return closed

    @cached_property
    def is_open(self) -> Array:
        """Whether it is cyclic, and neither a set level nor a solve says where it starts."""
        return self._cyclic & np.isnan(self._set_end) & ~self.is_closed

    @cached_property
    def end(self) -> Array:
        """The level that cyclic storage has to come back to; NaN where it is unknown."""
        solved = np.where(self.is_closed, self._levels[-1], self.balanced)
        return np.where(np.isnan(self._set_end), solved, self._set_end)

    @cached_property
    def start(self) -> Array:
        if not self._cyclic.any():
            return self.initial
        last = Reservoirs(self._whole.over(np.array([len(self._levels) - 1])))
        unknown = self._cyclic & np.isnan(self.end)
        unknown &= ~self.table.names.isin(list(self.reader.charged))
        ignored = unknown & (np.nan_to_num(self._given) != 0)
        if ignored.any():
            self.reader.assume(
                f"{self.table.kind} {listing(self.table.names[ignored])}: as in PyPSA, cyclic "
                f"storage does not start from {self.names.initial}. To set its level, give "
                "state_of_charge."
            )
        cyclic = np.nan_to_num(self.end).clip(last.least[0], last.most[0])
        return np.where(self._cyclic, cyclic, self.initial)

    @cached_property
    def initial(self) -> Array:
        """A rolling horizon leaves its last window's start in the place of the initial level."""
        initial = self._given.copy()
        remembered = self.reader.solution.remembered("rolled", self.table.kind)
        for at, name in enumerate(self.table.names):
            if name in remembered and same(remembered[name][0], initial[at]):
                initial[at] = remembered[name][1]
        if self.reader.network.is_solved and not self._studied[0]:
            differs = ~self._cyclic & ~np.isnan(self.balanced) & ~same(self.balanced, initial)
            if differs.any() and _has_rolled(self.table):
                initial = np.where(differs, self.balanced, initial)
        rolled = abs(initial - self._given) > 0
        if rolled.any():
            self.reader.assume(
                f"{self.table.kind} {listing(self.table.names[rolled])}: {self.names.initial} was "
                "overwritten by a rolling horizon, so the level before the first snapshot is taken "
                "from the solution."
            )
        return initial


def _has_rolled(table: Table) -> bool:
    """Whether all initial levels are those of one snapshot, after which the last solve began."""
    reader = table.reader.whole().lenient()
    network = reader.network
    if not network.is_solved:
        return False
    fits = np.ones(len(network.snapshots) - 1, bool)
    for kind, names in LEVELS.items():
        storage = reader.table(kind)
        levels = storage.solved(names.level)[:-1]
        fits &= (same(levels, storage.column(names.initial)) | np.isnan(levels).all(0)).all(1)
    fits &= reader.solution.solved[:-1]
    if network._model is not None:
        solved = network._model.variables.indexes["snapshot"]
        began = network.snapshots.get_indexer(solved[:1])[0]
        return bool(began > 0 and fits[began - 1])
    # An edit may well set a level that the solve has passed, if that is empty or full.
    given = table.column(LEVELS[table.kind].initial)
    energy = Reservoirs(table.lenient())
    between = ~same(given, energy.least[0]) & ~same(given, energy.most[0])
    generators = reader.table("Generator")
    fuel = np.nan_to_num(generators.solved(POWER["Generator"]) * generators.series("marginal_cost"))
    paid = network.snapshot_weightings["objective"] @ fuel.sum(1)
    partial = paid > network.objective and not same(paid, network.objective)
    return bool(fits.any() and (between.any() or partial))
