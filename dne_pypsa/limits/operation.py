"""What the grid does once the output is known: a corrective dispatch, or an emergency one."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dne_pypsa.history.scenarios import Prices
from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import TOLERANCE, Clock, ConvexCost, Program
from dne_pypsa.model import Array, Box, Operation, Period, Plan


class Operator:
    """Runs one plan, or a period that has none, for one output after another."""

    def __init__(self, flow_limits: FlowLimits, runner: Runner, plan: Plan | None) -> None:
        self.flow_limits, self.runner, self.plan = flow_limits, runner, plan
        period = flow_limits.period
        self.units = period.windows(plan.base_points) if plan else period.ramped

    @cached_property
    def _economic(self) -> Economic:
        return Economic(self.flow_limits, self.runner.clock, self.units)

    def at(self, output: Array) -> Operation:
        """For what the limits let through. Farms give less only if nothing else serves."""
        corrected = self.plan and self.runner.attempt(
            lambda: self._economic.cheapest(Box(output, output))
        )
        return corrected or rescue(self.flow_limits, self.runner.clock, self.units, output)


def _with_load_shedding(flow_limits: FlowLimits) -> tuple[FlowLimits, Array]:
    """The same period with a further column at every bus with net load or net infeed."""
    period = flow_limits.period
    buses = np.union1d(np.flatnonzero(period.demand), period.injection.indices)
    shedding = sparse.eye_array(len(period.demand), format="csc")[:, buses]
    injection = sparse.csc_array(sparse.hstack([period.injection, shedding]))
    on_columns = period.linear_limits.on_columns.copy()
    on_columns.resize(len(period.linear_limits), injection.shape[1])
    linear = replace(period.linear_limits, on_columns=on_columns)
    return flow_limits.of(replace(period, injection=injection, linear_limits=linear)), buses


def _add_shedding(program: Program, period: Period, buses: Array, span: Box) -> list[Array]:
    """By bus: `net = shed + forced off - dumped`, which is what its own column injects."""
    net = program.add_columns(np.full(len(buses), -np.inf), np.inf)
    # Charging storage and exporting links count as load when they cannot stop.
    drawn = abs(period.injection) @ np.maximum(abs(span.lower), abs(span.upper))
    shed = program.add_columns(0.0, period.demand[buses].clip(0))
    forced = program.add_columns(np.zeros((2, len(buses))), (drawn + abs(period.demand))[buses])
    program.add_sums([(net, 1), (shed, -1), (forced[0], -1), (forced[1], 1)], 0.0, 0.0)
    return [net, shed, forced]


def rescue(
    flow_limits: FlowLimits,
    clock: Clock,
    units: Box,
    available: Array,
    prices: Prices | None = None,
) -> Operation:
    """A dispatch that always exists. It gives things up in this order, each as little as it can.

    Renewable output is curtailed first, then load is shed, then surplus power is dumped.
    A branch is overloaded only where nothing else helps, as by a phase shifter's loop flow.
    With `prices`, curtailment and shedding are weighed against fuel instead.
    """
    period = flow_limits.period
    span = units.then(Box(np.zeros(len(available)), available))
    extended, buses = _with_load_shedding(flow_limits)
    program = Program(clock)
    output = program.add_columns(span.lower, span.upper)
    net, shed, forced = _add_shedding(program, period, buses, span)
    overload = program.add_columns([0.0], np.inf)
    block = DispatchBlock(program, extended, np.r_[output, net], overload=overload)
    farms = output[len(period.units) :]
    order = (overload, 1.0), (forced.ravel(), 1.0), (shed, 1.0), (farms, -1.0)
    for columns, sign in order[: 2 if prices else 4]:
        program.set_costs(columns, sign)
        block.solve_feasible()
        program.add_rows(columns, sign, upper=program.objective + 1e-9)
        program.set_costs(columns, 0.0)
    costs = period.favouring_farms(prices.curtailment) if prices else period.costs
    values = program.values
    program.set_costs(shed, prices.unserved if prices else 0.0)
    if block.solve(ConvexCost.of(program, costs, output, span)):
        values = program.values
    unserved = np.zeros(len(period.demand))
    unserved[buses] = np.where(abs(values[net]) > TOLERANCE, values[net], 0.0)
    return Operation(values[output].clip(span.lower, span.upper), unserved)
