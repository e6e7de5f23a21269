"""Links and storage that are not dispatched. They keep to their set or solved power."""

from functools import cached_property

import numpy as np

from dne_pypsa.adapters.pypsa.commitment import Commitment, read_commitment, switching_costs
from dne_pypsa.adapters.pypsa.costs import read_costs, read_storage_costs
from dne_pypsa.adapters.pypsa.profiles import BOUNDED
from dne_pypsa.adapters.pypsa.sizes import scaled
from dne_pypsa.adapters.pypsa.solution import POWER, same
from dne_pypsa.adapters.pypsa.storage import LEVELS, Reservoirs
from dne_pypsa.adapters.pypsa.tables import Table
from dne_pypsa.errors import listing
from dne_pypsa.model import Array

_ROUNDING = 1e-3  # of an asset's size; an interior-point solver may be off by that much


def set_power(table: Table) -> Array:
    """What the set points fix; NaN where they leave a choice."""
    power = table.series("p_set")
    if table.kind != "StorageUnit":
        return power
    both = table.series("p_dispatch_set") - table.series("p_store_set")
    return np.where(np.isnan(power), both, power)


def _beyond(values: Array, low: Array, high: Array, size: Array) -> Array:
    margin = _ROUNDING * np.maximum(size, 1.0)
    return np.asarray((values < low - margin) | (values > high + margin))


class Scheduled:
    """The scheduled assets of one kind. Arrays are snapshots by components."""

    def __init__(self, table: Table) -> None:
        self.table = table
        # Their limits play no part, so a fault in them must not stop a study.
        self._lenient = table.lenient()
        power = set_power(table)
        self.is_set = ~np.isnan(power)
        power = np.where(self.is_set, power, table.solved(POWER[table.kind]))
        if table.kind == "StorageUnit":
            parts = np.array([table.series("p_dispatch_set"), -table.series("p_store_set")])
            lone = np.isnan(power) & ~np.isnan(parts).all(0)
            power = np.where(lone, np.nansum(parts, 0), power)
        self.is_unknown = np.isnan(power).any(0)
        self.power = self._within_profiles(np.nan_to_num(power))

    def _within_profiles(self, power: Array) -> Array:
        """An asset that a profile derates or takes away cannot keep its schedule."""
        table = self._lenient
        is_bounded = table.series(BOUNDED, default=0.0) > 0
        if not is_bounded.any():
            return power
        within = np.where(is_bounded, power.clip(*self._limits()[:2]), power)
        cut = (abs(within - power) > 1e-6).any(0)
        if cut.any():
            self.table.reader.assume(
                f"{table.kind} {listing(table.names[cut])}: the schedule is cut to the limits that "
                "the profiles give."
            )
        return within

    def _limits(self) -> tuple[Array, Array, Array]:
        """The least, the most and the nominal MW."""
        table = self._lenient
        nominal = table.capacity("p_nom", unlimited=True)
        low, high = (
            scaled(table, table.series(each), nominal) for each in ("p_min_pu", "p_max_pu")
        )
        return low, high, nominal

    @cached_property
    def energy(self) -> Reservoirs:
        return Reservoirs(self._lenient)

    @cached_property
    def levels(self) -> tuple[Array, Array]:
        """The MWh before and after each period: as solved, or else as the power leaves them."""
        table = self._lenient
        energy = self.energy
        before = np.nan_to_num(energy.levels_before())
        solved = table.solved(LEVELS[table.kind].level)
        followed = same(table.solved("p"), self.power)
        after = np.where(followed, solved, np.nan)
        if energy.is_first.any():  # a network that was cut short has kept its old initial level
            before[0] = np.where(
                np.isnan(after[0] + energy.cycle.balanced), before[0], energy.cycle.balanced
            )
        gained = np.nan_to_num(energy.inflow - energy.drawn(self.power))
        for step in range(len(after)) if np.isnan(after).any() else ():
            if step:
                before[step] = after[step - 1]
            level = before[step] * energy.retention[step] + gained[step]
            level -= (level - energy.most[step]).clip(0, energy.inflow[step].clip(0))
            after[step] = np.where(np.isnan(after[step]), level, after[step])
        return before, np.nan_to_num(after)

    @property
    def is_impossible(self) -> Array:
        """By asset, whether its schedule is beyond its power or its energy, as after an edit."""
        table = self._lenient
        found = np.zeros(len(self.table), bool)
        if table.kind != "Store":
            # A network for power flows has set points, and often no capacities.
            solved = ~self.is_set & (self.power != 0)
            found |= (solved & _beyond(self.power, *self._limits())).any(0)
        if table.kind in LEVELS and self.power.any():
            energy = self.energy
            _, after = self.levels
            is_known = ~(energy.cycle.is_open & self.is_set.any(0)) & self.power.any(0)
            found |= is_known & _beyond(after, energy.least, energy.most, energy.size).any(0)
        return found

    @cached_property
    def commitment(self) -> Commitment:
        nominal = self._lenient.capacity("p_nom", unlimited=True)
        return read_commitment(self._lenient, nominal, otherwise=self.power != 0)

    def costs(self) -> Array:
        """Per hour."""
        table = self._lenient
        time = self.table.reader.time
        steps = table.reader.steps
        if table.kind == "Link":
            costs = read_costs(table, self.commitment.running)
            extra = switching_costs(table, self.commitment) / time.weights[steps, None]
        else:
            costs, prices = read_storage_costs(table)
            extra = prices["discharge_cost"] * self.power.clip(0)
            if prices["holding_cost"].any() or prices["spill_cost"].any():
                before, after = self.levels
                spill = self.energy.spilled(before, self.power, after) / time.hours[steps, None]
                extra = extra + prices["holding_cost"] * after + prices["spill_cost"] * spill
        return np.nan_to_num(costs.constant) + np.nan_to_num(costs.by_column(self.power) + extra)
