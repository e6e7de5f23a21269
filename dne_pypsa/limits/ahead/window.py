"""One deterministic program over consecutive periods, linked by ramps and stored energy.

It rolls: a period that has passed is retired and a new one is appended, so the solver keeps its
basis. Load may be shed, and every other row may give at a still higher price, so a plan exists.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import Clock, ConvexCost, Program, coarse
from dne_pypsa.model import Array, Box, Costs, Kind, System

_DRASTIC = 10.0  # times the price of shedding, for breaking a row; above any storage's losses
# The share by which shedding is cheaper a period later. Of equal plans, the one that waits is
# taken, since the forecast may yet improve.
_PATIENCE = 1e-6
_GAP = 1e-7  # of the window's cost, for each period's quadratics; forecasts are far less exact
_UNMOVED = 1e-10  # MW; thousands of such moves stay within the tolerance on flows


@dataclass(frozen=True, eq=False)
class Slot:
    """The columns and rows of one period, by their numbers in the program."""

    step: int
    block: DispatchBlock
    cost: ConvexCost
    output: Array  # by unit
    farms: Array
    shed: Array
    most_shed: Array
    before: Array  # by storage unit, its level at the start
    level: Array  # and at the end
    spill: Array
    energy_rows: Array
    ramp_rows: Array  # by ramping unit, from the period before
    ramps: Box  # their bounds
    columns: Array  # all that it has added
    rows: Array
    flowing: tuple[int, int]  # where the columns that its flow rows read begin and end


class Window:
    def __init__(self, system: System, clock: Clock, shed_price: float) -> None:
        self.system = system
        self.program = Program(clock)
        self.shed_price = shed_price
        self.slots: list[Slot] = []
        self.retired = 0
        members = system.ports[0][system.members.ports]
        self._loads = np.union1d(np.flatnonzero((system.demand > 0).any(0)), members)
        self._flow_limits: FlowLimits | None = None
        self._secure = np.empty(0)  # by column, its value when its slot last had no overload

    def append(self, step: int, flow_limits: FlowLimits, costs: Costs, give: Array) -> None:
        """`give` is the MW by which each unit may outrun its ramp."""
        program = self.program
        period = flow_limits.period
        first_column, first_row = program.size
        span = period.columns.join_ranges(period.units.range, period.farms.range)
        columns = program.add_columns(span.lower, span.upper)
        output = period.columns.of_units(columns)
        farms = period.columns.of_farms(columns)
        # The plan takes what envelopes and uncontrolled farms draw for load.
        drawn = period.farms.forecast.clip(None, 0) * ~period.farms.setters.plants
        most_shed = period.demand_with(drawn)[self._loads].clip(0)
        waited = self.retired + len(self.slots)
        price = self.shed_price * (1 - _PATIENCE * waited) * period.weight
        shed = program.add_columns(0.0, most_shed, price)
        # All periods' rows come from one table of shift factors.
        extended = period.with_shedding(self._loads)
        self._flow_limits = (self._flow_limits or flow_limits).of(extended)
        imbalance = self._relief((2, len(period.wiring.balance)))
        overload = self._relief((1,))
        block = DispatchBlock(program, self._flow_limits, np.r_[columns, shed], imbalance, overload)
        flowing = first_column, program.size[0]
        # Storage pays for all that it discharges, or it would burn energy by charging meanwhile.
        stores = period.columns.kinds == Kind.STORAGE
        at_zero = costs.rises * (costs.kinks == 0) * stores[:, None]
        of_net_output = replace(costs, rises=costs.rises - at_zero)
        owners = np.arange(len(columns))
        weights = np.full(len(columns), period.weight)
        cost = ConvexCost(program, of_net_output, columns, owners, weights, span, _GAP)
        energy = self._add_stored_energy(
            step, output, at_zero.sum(1)[stores], period.tie_break_price
        )
        ramps = self._add_ramps(step, output, give)
        added = np.arange(first_column, program.size[0]), np.arange(first_row, program.size[1])
        self.slots.append(
            Slot(
                step, block, cost, output, farms, shed, most_shed, *energy, *ramps, *added, flowing
            )
        )

    def _relief(self, shape: tuple[int, ...]) -> Array:
        price = _DRASTIC * self.shed_price * max(1.0, self.system.weights.max())
        return self.program.add_columns(np.zeros(shape), np.inf, price)

    def _add_stored_energy(
        self, step: int, output: Array, price: Array, tie_break: float
    ) -> tuple[Array, Array, Array, Array]:
        program = self.program
        system = self.system
        storage = self.system.storage
        hours = system.hours[step]
        inflow = storage.inflow[step]
        none = 0.0 * storage.units
        before = self.slots[-1].level if self.slots else program.add_columns(none, none)
        weight = system.weights[step]
        holding = weight * storage.holding_cost[step]
        level = program.add_columns(storage.least[step], storage.most[step], holding)
        # Farms win ties, but that is no reason to waste energy.
        wasting = 2 * tie_break / (storage.charging[step] * storage.discharging[step])
        most = system.maximum[step, storage.units].clip(0)
        discharge = program.add_columns(none, most, weight * (price + wasting))
        charge = program.add_columns(none, (-system.minimum[step, storage.units]).clip(0))
        spilling = weight / hours * (storage.spill_cost[step] + wasting)
        spill = program.add_columns(none, inflow.clip(0) * storage.spills[step], spilling)
        more, less = self._relief((2, len(none)))
        program.add_sums([(output[storage.units], 1), (discharge, -1), (charge, 1)], 0, 0)
        terms = [(level, 1), (before, -storage.retention[step]), (spill, 1), (more, -1), (less, 1)]
        flows = [
            (discharge, hours / storage.discharging[step]),
            (charge, -hours * storage.charging[step]),
        ]
        return before, level, spill, program.add_sums([*terms, *flows], inflow, inflow)

    def _add_ramps(self, step: int, output: Array, give: Array) -> tuple[Array, Box]:
        system = self.system
        units = self.system.ramping
        ramps = Box(-(system.ramp_down[step] + give)[units], (system.ramp_up[step] + give)[units])
        if not self.slots:
            return units[:0], ramps
        more, less = self._relief((2, len(units)))
        terms = [(output[units], 1), (self.slots[-1].output[units], -1), (more, -1), (less, 1)]
        return self.program.add_sums(terms, ramps.lower, ramps.upper), ramps

    def retire_first(self) -> None:
        """It no longer binds the next period, whose `before` is then the caller's to set."""
        slot = self.slots.pop(0)
        self.retired = self.retired + 1
        slot.block.drop()
        self.program.discard(np.r_[slot.columns, slot.before], slot.rows)
        if self.slots:
            self.program.drop_rows(self.slots[0].ramp_rows)

    def solve(self) -> None:
        for slot in self.slots:
            slot.cost.resume()
        costs = [slot.cost for slot in self.slots]
        while True:
            self.program.solve_feasible()
            changed = [self._add_overloaded(slot) for slot in self._moved()]
            changed += [cost.refine() for cost in coarse(costs)]
            if not any(changed):
                return

    def _moved(self) -> list[Slot]:
        """The slots whose flows may be new. A solve leaves most of a long window as it was."""
        values = self.program.values
        self._secure = np.r_[self._secure, np.full(len(values) - len(self._secure), np.nan)]
        has_moved = np.r_[0, np.cumsum(~(abs(values - self._secure) <= _UNMOVED))]
        ends = np.array([slot.flowing for slot in self.slots]).T
        return list(compress(self.slots, has_moved[ends[1]] > has_moved[ends[0]]))

    def _add_overloaded(self, slot: Slot) -> bool:
        added = slot.block.add_overloaded()
        columns = slice(*slot.flowing)
        self._secure[columns] = np.nan if added else self.program.values[columns]
        return added

    def of_all(self, field: str) -> Array:
        """One field of all slots, joined."""
        return np.concatenate([getattr(slot, field) for slot in self.slots])
