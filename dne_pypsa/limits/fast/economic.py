"""One dispatch for known renewable output: economic, corrective, or in an emergency."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import TOLERANCE, Clock, ConvexCost, Infeasible, Program
from dne_pypsa.model import Array, Box, Costs, Period, Plan


@dataclass(frozen=True, eq=False)
class Operation:
    """Output by column; MW by bus of load not served, or if negative of power with no outlet."""

    output: Array
    unserved: Array
    prices: Array | None = None  # by farm


class Economic:
    """The least-cost dispatch of units within their ranges, for one output after another."""

    def __init__(
        self,
        flow_limits: FlowLimits,
        clock: Clock,
        units: Box,
        costs: Costs | None = None,
        user: UserRows | None = None,
    ) -> None:
        period, program = flow_limits.period, Program(clock)
        self._units, span = units, units.then(Box(0 * period.capacity, period.capacity))
        self.block = DispatchBlock.within(program, flow_limits, span)
        if user is not None:
            user.add_to(program, self.block.columns)
        self._cost = ConvexCost.of(program, costs or period.costs, self.block.columns, span)

    def cheapest(self, farms: Box) -> Operation | None:
        """With the farms within the given ranges, if there is any dispatch."""
        block, span, count = self.block, self._units.then(farms), len(self._units.lower)
        block.program.set_bounds(block.columns[count:], farms.lower, farms.upper)
        self._cost.restart()
        if not block.solve(self._cost):
            return None
        flow_limits, (islands, weights) = block.flow_limits, block.multipliers()
        prices = -(
            islands @ flow_limits.period.balance + weights @ flow_limits.coefficients(block.rows)
        )
        output = block.output.clip(span.lower, span.upper)
        return Operation(output, np.zeros(len(flow_limits.period.demand)), prices[count:])

    def at(self, output: Array) -> Operation:
        """For an output that is known to be secure."""
        if (operation := self.cheapest(Box(output, output))) is None:
            raise Infeasible
        return operation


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


def rescue(flow_limits: FlowLimits, clock: Clock, units: Box, available: Array) -> Operation:
    """A dispatch that always exists. It gives things up in this order, each as little as it can.

    Renewable output is curtailed first, then load is shed, then surplus power is dumped.
    A branch is overloaded only where nothing else helps, as by a phase shifter's loop flow.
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
    for columns, sign in (overload, 1.0), (forced.ravel(), 1.0), (shed, 1.0), (farms, -1.0):
        program.set_costs(columns, sign)
        block.solve_feasible()
        program.add_rows(columns, sign, upper=program.objective + 1e-9)
        program.set_costs(columns, 0.0)
    values = program.values
    if block.solve(ConvexCost.of(program, period.costs, output, span)):
        values = program.values
    unserved = np.zeros(len(period.demand))
    unserved[buses] = np.where(abs(values[net]) > TOLERANCE, values[net], 0.0)
    return Operation(values[output].clip(span.lower, span.upper), unserved)


def last_resort(period: Period, units: Box, available: Array) -> Operation:
    """A dispatch with no solver. It balances each island in proportion, and ignores flows."""
    span = units.then(Box(0 * available, available))
    output, unserved = np.r_[units.centre, available], np.zeros(len(period.demand))
    is_unit = np.arange(len(output)) < len(period.units)
    for island, (balance, demand) in enumerate(
        zip(period.balance, period.island_demand, strict=True)
    ):
        for movers in is_unit & period.home[island], ~is_unit & period.home[island]:
            lack = demand - balance @ output
            moves = (np.where(balance * lack > 0, span.upper, span.lower) - output) * movers
            if reach := balance @ moves:
                output = output + moves * np.clip(lack / reach, 0, 1)
        buses = period.grid.island == island
        shares = period.demand[buses].clip(0) + 1e-9
        unserved[buses] = (demand - balance @ output) * shares / shares.sum()
    return Operation(output, np.where(abs(unserved) > TOLERANCE, unserved, 0.0))


def operate(
    flow_limits: FlowLimits, runner: Runner, plan: Plan | None, available: Array
) -> Operation | None:
    """The corrective dispatch, or failing that the emergency dispatch. None if solvers fail."""
    units, available = leeway(flow_limits.period, plan, available)
    economic = partial(Economic, flow_limits, runner.clock, units)
    operation = plan and runner.attempt(lambda: economic().cheapest(Box(available, available)))
    return operation or runner.attempt(lambda: rescue(flow_limits, runner.clock, units, available))


def leeway(period: Period, plan: Plan | None, available: Array) -> tuple[Box, Array]:
    """Where the units can go, and what the limits let through of the `available` output."""
    if plan:
        return period.windows(plan.base_points), period.groups.capped(plan.box, available)
    # Where a ramp cannot reach a unit's limits, the limits hold.
    ends = period.ramp_floor, period.ramp_ceiling
    return Box(*(each.clip(period.minimum, period.maximum) for each in ends)), available
