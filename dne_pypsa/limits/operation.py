"""What the grid does once the output is known: a corrective dispatch, or an emergency one."""

from functools import cached_property

import numpy as np

from dne_pypsa.history.scenarios import Prices
from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import TOLERANCE, Clock, ConvexCost, Program, Terms
from dne_pypsa.model import Array, Box, Operation, Period, Plan

# MW by which a later aim may spoil an earlier one. Kept to less than the solver's own tolerance,
# HiGHS can end with no answer.
_SLACK = TOLERANCE / 5


class Operator:
    """Runs one plan, or a period that has none, for one output after another."""

    def __init__(self, flow_limits: FlowLimits, runner: Runner, plan: Plan | None) -> None:
        self.flow_limits = flow_limits
        self.runner = runner
        self.plan = plan

    def _units(self, period: Period) -> Box:
        return period.units.windows(self.plan.base_points) if self.plan else period.units.ramped

    @property
    def units(self) -> Box:
        """In an emergency. No load is shed now to keep room for later."""
        return self._units(self.flow_limits.period.released())

    @cached_property
    def _economic(self) -> Economic:
        return Economic(self.flow_limits, self.runner.clock, self._units(self.flow_limits.period))

    def at(self, output: Array) -> Operation:
        """For what the limits let through. Farms give less only if nothing else serves."""
        corrected = self.plan and self.runner.attempt(lambda: self._economic.serving(output))
        return corrected or self.rescue.at(output)

    @cached_property
    def rescue(self) -> "Rescue":
        return Rescue(self.flow_limits, self.runner.clock, self.units)


class Rescue:
    """A dispatch that always exists. It gives things up in this order, each as little as it can.

    Plants and envelopes are cut first, then load is shed, then surplus power is dumped.
    A branch is overloaded only where nothing else helps, as by a phase shifter's loop flow.
    """

    def __init__(self, flow_limits: FlowLimits, clock: Clock, units: Box) -> None:
        self.period = period = flow_limits.period
        self.program = program = Program(clock)
        self.units = units
        self.span = span = period.columns.join_ranges(units, period.farms.range)
        self.buses = np.union1d(np.flatnonzero(period.demand), period.wiring.injection.indices)
        extended = period.with_shedding(self.buses)
        self.output = program.add_columns(span.lower, span.upper)
        # By bus: `net = shed + forced off - dumped`, which is what its own column injects.
        self.net = program.add_columns(np.full(len(self.buses), -np.inf), np.inf)
        self.shed = program.add_columns(0.0, period.demand[self.buses].clip(0))
        # Charging storage and exporting links count as load when they cannot stop.
        drawn = abs(period.wiring.injection) @ np.maximum(abs(span.lower), abs(span.upper))
        self._forcible = drawn[self.buses]
        most = self._forcible + abs(period.demand[self.buses])
        forced = program.add_columns(np.zeros((2, len(most))), most)
        program.add_sums(
            [(self.net, 1), (self.shed, -1), (forced[0], -1), (forced[1], 1)], 0.0, 0.0
        )
        overload = program.add_columns([0.0], np.inf)
        columns = np.r_[self.output, self.net]
        self.block = DispatchBlock(program, flow_limits.of(extended), columns, overload=overload)
        self.farms = period.columns.of_farms(self.output)
        self._drastic = np.r_[overload, forced.ravel()]
        self._most = np.r_[np.inf, most, most]
        self._drastic_aims: Terms = [(overload, 1), (forced.ravel(), 1)]

    def at(self, available: Array, prices: Prices | None = None) -> Operation:
        """With `prices`, curtailment and shedding are weighed against fuel instead."""
        program = self.program
        period = self.period
        levels: list[int] = []
        farms = period.farms.up_to(available)
        program.set_bounds(self.farms, farms.lower, farms.upper)
        load = period.demand_with(period.farms.uncontrolled_part(available))
        program.set_bounds(self.shed, 0.0, load[self.buses].clip(0))
        self._most[1:] = np.tile(self._forcible + abs(load[self.buses]), 2)
        # Shedding is nearly always enough, which spares the first two aims.
        program.set_bounds(self._drastic, 0.0, 0.0)
        program.set_costs(self.shed, 1.0)
        enough = self.block.solve()
        if not enough:
            program.set_bounds(self._drastic, 0.0, self._most)
        program.set_costs(self.shed, 0.0)
        aims = [] if enough else [*self._drastic_aims]
        if not prices:
            imports = period.farms.setters.envelopes & (available < 0)
            aims += [(self.shed, 1), (self.farms, np.where(imports, 1, -1))]
        for columns, sign in aims:
            program.set_costs(columns, sign)
            self.block.solve_feasible()
            levels.extend(program.add_rows(columns, sign, upper=program.objective + _SLACK))
            program.set_costs(columns, 0.0)
        costs = period.favouring_farms(prices.curtailment) if prices else period.aim.costs
        values = program.values
        program.set_costs(self.shed, prices.unserved if prices else 0.0)
        if self.block.solve(ConvexCost.of(program, costs, self.output, self.span)):
            values = program.values
        program.drop_rows(np.array(levels, int))
        program.set_costs(np.arange(program.highs.getNumCol()), 0.0)
        unserved = np.zeros(len(period.demand))
        unserved[self.buses] = np.where(abs(values[self.net]) > TOLERANCE, values[self.net], 0.0)
        span = period.columns.join_ranges(self.units, farms)
        return Operation(span.clip(values[self.output]), unserved)
