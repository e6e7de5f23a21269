"""Plans a window from the real state, and tells its first period what the later ones need.

That has two parts. Prices: a unit pays for its output what the later periods lose by it, and a
little more for leaving the plan. Room: it stays where they can still serve the load.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dne_pypsa.history.scenarios import curtailment_prices, prices_of
from dne_pypsa.limits.ahead.window import Slot, Window
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import FlowLimits, with_held_overloads
from dne_pypsa.limits.solver import TOLERANCE
from dne_pypsa.model import LEAVING, Array, Box, Costs, Guidance, Period, State, System
from dne_pypsa.options import Options

# Times the dearest fuel, for a MWh that storage lacks at the window's end. That pays for charging
# at half efficiency, and is far from a reason to shed load.
_REFILLING = 2.0
# The share of its next correction that a unit may count on to get back. The rest is for the error
# of the next forecast.
_SLACK = 0.5
_SPREAD = 0.1  # around a solved price of stored energy, so that the solved level is the cheapest
_MOST_RETIRED = 24  # periods that a program may drag along before it is built anew


def _by_column(period: Period, units: Array, values: Array | float) -> Array:
    """Values for some `units` as values by column, with zero for all others."""
    by_unit = np.bincount(units, values + 0.0 * units, len(period.units))
    return period.columns.join(by_unit, 0.0)


class Planner:
    """`foresees` is for hindsight, which needs no room and may plan with its corrections."""

    def __init__(
        self,
        system: System,
        options: Options,
        runner: Runner,
        flow_limits: Callable[[Period], FlowLimits],
        foresees: bool,
    ) -> None:
        self.system = system
        self.options = options
        self.runner = runner
        self._flow_limits = flow_limits
        self._foresees = foresees
        self._window: Window | None = None

    def forget(self) -> None:
        self._window = None

    def guide(self, step: int, period: Period, state: State, forecasts: Array) -> Guidance:
        """`forecasts` has a row for each period of the window. May raise `Stopped`."""
        window = self._roll(step, period, forecasts)
        program = window.program
        (first, *later) = window.slots
        program.set_bounds(first.before, state.charge, state.charge)
        goal = self._add_goal(window, period, self.system.previous.charge[0])
        try:
            window.solve()
            output = period.units.range.clip(program.values[first.output])
            levels = program.values[np.array([slot.level for slot in window.slots])]
            spill = program.values[first.spill]
            values = self._values(window, period, state, output)
            costs = self._kept_to_plan(values, window, period, output)
            room = period.units.range
            window.retire_first()
            if later and not self._foresees:
                widest = partial(self._room, window, period, state, output, levels[0])
                room = self.runner.attempt(widest) or room
        finally:
            program.discard(*goal)
        slack = np.zeros(len(output))
        if later and not self.system.strict_ramps:
            units = self.system.ramping
            corrective = np.minimum(self.system.corrective[step + 1], period.units.corrective)
            slack[units] = _SLACK * corrective[units]
        edge = period.columns.join(room.upper + slack, period.farms.range.upper)
        highest = period.columns.join(period.units.maximum, period.farms.range.upper)
        steep = (window.shed_price / 2 - costs.slope(edge)).clip(0)
        costs = costs.with_kink(edge, steep * (edge < highest))
        return Guidance(output, levels, spill, values, costs, room, slack)

    def cyclic_start(self, period: Period, forecasts: Array, free: Array) -> Array:
        """The first levels. As in PyPSA, each of the `free` is the best that the window ends at."""
        window = self._roll(0, period, forecasts)
        charge = self.system.previous.charge[0]
        before = window.slots[0].before
        last = window.slots[-1]
        storage = self.system.storage
        ends = storage.least[last.step], storage.most[last.step]
        window.program.set_bounds(before, *(np.where(free, end, charge) for end in ends))
        window.program.add_sums([(before[free], 1), (last.level[free], -1)], 0.0, 0.0)
        self._add_goal(window, period, np.where(free, np.nan, charge))
        window.solve()
        return window.program.values[before]

    def _roll(self, step: int, period: Period, forecasts: Array) -> Window:
        system = self.system
        window = self._window
        if window is None or window.retired >= max(_MOST_RETIRED, len(forecasts)):
            shed_price = prices_of(self.options, period).with_real_shedding(period).unserved
            self._window = window = Window(system, self.runner.clock, shed_price)
        while window.slots and window.slots[0].step < step:
            window.retire_first()
        for at in range(step + len(window.slots), step + len(forecasts)):
            ahead = system.period(at, None).with_forecast(forecasts[at - step])
            if self.options.existing_overloads == "hold":
                ahead = with_held_overloads(self._flow_limits(ahead), self.options.cure_cutoff)
            costs = ahead.favouring_farms(curtailment_prices(self.options, ahead))
            window.append(at, self._flow_limits(ahead), costs, self._give(ahead))
        farms = window.of_all("farms").reshape(forecasts.shape)
        window.program.set_bounds(farms, period.farms.up_to(forecasts).lower, forecasts)
        ends = (
            period.units.ramp_floor - self._give(period),
            period.units.ramp_ceiling + self._give(period),
        )
        reach = map(period.units.range.clip, ends)
        window.program.set_bounds(window.slots[0].output, *reach)
        return window

    def _give(self, period: Period) -> Array:
        """The other methods keep their corrections for forecast errors."""
        return period.units.corrective * (self._foresees and not self.system.strict_ramps)

    def _add_goal(self, window: Window, period: Period, start: Array) -> tuple[Array, Array]:
        """The columns and rows that put a price on the levels at the window's end."""
        storage = self.system.storage
        last = window.slots[-1]
        goal = storage.goal[last.step]
        worth = storage.worth[last.step]
        goal = np.where(np.isnan(goal) & (storage.cyclic[last.step] > 0), start, goal)
        refilling = min(_REFILLING * period.dearest_fuel, window.shed_price / 2)
        above, below = (worth + side * _SPREAD * abs(worth) for side in (-1, 1))
        prices = np.array([np.nan_to_num(below, nan=refilling), np.nan_to_num(-above)])
        prices[:, storage.closes[last.step] > 0] = 2 * window.shed_price  # as firm as a set level
        prices *= self.system.weights[last.step] / self.system.hours[last.step]
        has_goal = ~np.isnan(goal)
        lack, excess = columns = window.program.add_columns(0.0, np.inf, prices[:, has_goal])
        terms = [(last.level[has_goal], 1), (lack, 1), (excess, -1)]
        return columns, window.program.add_sums(terms, goal[has_goal], goal[has_goal])

    def _values(self, window: Window, period: Period, state: State, output: Array) -> Costs:
        """The period's own costs, and what its outputs do to those of the later periods."""
        system = self.system
        storage = self.system.storage
        costs = period.aim.costs
        first, *later = window.slots
        duals = window.program.duals() / period.weight
        worth = -duals[first.energy_rows] * period.hours
        if later:
            kept = -duals[later[0].energy_rows] * storage.retention[later[0].step]
            worth = (kept - storage.holding_cost[first.step]) * period.hours
            ramping = duals[later[0].ramp_rows]
            costs = costs.with_linear(_by_column(period, system.ramping, ramping))
        charging = worth * storage.charging[first.step]
        discharging = worth / storage.discharging[first.step]
        # A negative worth would make the two concave, so the planned way's slope stands for both.
        negative = np.where(output[storage.units] > TOLERANCE, discharging, charging).clip(None, 0)
        charging = charging.clip(0)
        discharging = discharging.clip(0)
        # Below this output the storage overflows. It gains nothing more, and pays for the spill.
        full = system.output_leaving(first.step, state, storage.most[first.step])
        spills = full > period.units.minimum[storage.units] + TOLERANCE
        spilling = storage.spill_cost[first.step] / storage.discharging[first.step]
        below = np.where(spills, np.minimum(negative, -spilling), negative + charging)
        on_storage = partial(_by_column, period, storage.units)
        return (
            costs.with_linear(on_storage(below))
            .with_kink(on_storage(full), on_storage(negative + charging - below))
            .with_kink(on_storage(full.clip(0)), on_storage(discharging - charging))
        )

    def _kept_to_plan(self, costs: Costs, window: Window, period: Period, output: Array) -> Costs:
        """With a price for leaving the plan, on the units that matter to later periods."""
        first, *later = window.slots
        units = self.system.storage.units
        if later:
            units = np.r_[units, self.system.ramping[self._ramps_tight(window, first, later[0])]]
        leaving = _by_column(period, units, LEAVING * period.price_level)
        return costs.kept_near(period.columns.join(output, period.farms.least), leaving)

    def _ramps_tight(self, window: Window, first: Slot, second: Slot) -> Array:
        values = window.program.values
        units = self.system.ramping
        move = values[second.output[units]] - values[first.output[units]]
        return (move > second.ramps.upper - TOLERANCE) | (move < second.ramps.lower + TOLERANCE)

    def _room(
        self, window: Window, period: Period, state: State, output: Array, level: Array
    ) -> Box:
        """The widest outputs around the plan from which the window sheds no more load than it did.

        The later periods are solved again, with each ramp starting from both ends of that range
        and each storage from its lowest level. Fuel counts for little against that room.
        """
        system = self.system
        program = window.program
        following = window.slots[0]
        units = system.ramping
        storage = system.storage.units
        price = window.shed_price
        step = following.step - 1
        reach = period.units.reach
        planned = output[units]
        move = program.values[following.output[units]] - planned
        floor = program.add_columns(np.minimum(reach.lower[units], planned), planned, price)
        ceiling = program.add_columns(planned, np.maximum(reach.upper[units], planned), -price)
        rows = np.r_[
            program.add_sums(
                [(following.output[units], 1), (floor, -1)],
                upper=np.maximum(following.ramps.upper, move),
            ),
            program.add_sums(
                [(following.output[units], 1), (ceiling, -1)],
                lower=np.minimum(following.ramps.lower, move),
            ),
        ]
        # No plant's shortfall is larger than its forecast.
        others = (period.farms.forecast - period.farms.range.lower) @ ~period.farms.setters.plants
        most = np.minimum(period.units.maximum, output + period.farms.curtailable.sum() + others)
        drained = np.minimum(system.state_after(step, state, most).charge, level)
        program.set_bounds(following.before, drained, level)
        program.set_costs(following.before, price)
        shed = window.of_all("shed")
        program.set_bounds(shed, 0.0, program.values[shed].clip(0) + TOLERANCE)
        try:
            window.solve()
        finally:
            program.discard(np.r_[floor, ceiling, following.before], rows)
            program.set_bounds(shed, 0.0, window.of_all("most_shed"))
        values = program.values
        lower = period.units.minimum.copy()
        upper = period.units.maximum.copy()
        low = values[floor]
        high = values[ceiling]
        kept = values[following.before]
        lower[units] = np.where(low > reach.lower[units] + TOLERANCE, low, lower[units])
        upper[units] = np.where(high < reach.upper[units] - TOLERANCE, high, upper[units])
        leaves = system.output_leaving(step, state, kept)
        upper[storage] = np.where(kept > drained + TOLERANCE, leaves, upper[storage])
        return Box(
            lower.clip(period.units.minimum, output), upper.clip(output, period.units.maximum)
        )
