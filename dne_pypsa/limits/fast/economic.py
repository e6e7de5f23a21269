"""One dispatch for known renewable output: economic, corrective, or in an emergency."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.security.branches import Branches, PowerFlow
from dne_pypsa.limits.solver.clock import Clock, Infeasible
from dne_pypsa.limits.solver.costs import ConvexCost
from dne_pypsa.limits.solver.program import TOLERANCE, Program
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Costs, Period


@dataclass(frozen=True, eq=False)
class Operation:
    """Output by column; MW by bus of load not served, or if negative of power with no outlet."""

    output: Array
    unserved: Array
    prices: Array | None = None  # by farm


def _settle(flow: PowerFlow, cost: ConvexCost) -> bool:
    """Solve with all the branch rows that it takes. False when infeasible."""
    while flow.program.solve_leniently():
        added = flow.add_overloaded()
        if not cost.refine() and not added:
            return True
    return False


def _span(units: Box, farms: Box) -> Box:
    return Box(np.r_[units.lower, farms.lower], np.r_[units.upper, farms.upper])


class Economic:
    """The least-cost dispatch of units within their ranges, for one output after another."""

    def __init__(
        self,
        branches: Branches,
        clock: Clock,
        units: Box,
        costs: Costs | None = None,
        user: UserRows | None = None,
    ) -> None:
        period, program = branches.period, Program(clock)
        self._units, span = units, _span(units, Box(0 * period.capacity, period.capacity))
        self.flow = PowerFlow(program, branches, program.add_columns(span.lower, span.upper))
        if user is not None:
            user.add_to(program, self.flow.columns)
        self._cost = ConvexCost.of(program, costs or period.costs, self.flow.columns, span)

    def cheapest(self, farms: Box) -> Operation | None:
        """With the farms within the given ranges, if there is any dispatch."""
        flow, span, count = self.flow, _span(self._units, farms), len(self._units.lower)
        flow.program.set_bounds(flow.columns[count:], farms.lower, farms.upper)
        self._cost.restart()
        if not _settle(flow, self._cost):
            return None
        branches, (islands, weights) = flow.branches, flow.multipliers()
        prices = -(islands @ branches.period.balance + weights @ branches.coefficients(flow.rows))
        output = flow.program.values[flow.columns].clip(span.lower, span.upper)
        return Operation(output, np.zeros(len(branches.period.demand)), prices[count:])

    def at(self, output: Array) -> Operation:
        """For an output that is known to be secure."""
        if (operation := self.cheapest(Box(output, output))) is None:
            raise Infeasible("HiGHS found no solution to a problem that has one")
        return operation


def _with_load_shedding(branches: Branches) -> tuple[Branches, Array]:
    """The same period with a further column at every bus with net load or net infeed."""
    period = branches.period
    buses = np.union1d(np.flatnonzero(period.demand), period.injection.indices)
    shedding = sparse.eye_array(len(period.demand), format="csc")[:, buses]
    injection = sparse.csc_array(sparse.hstack([period.injection, shedding]))
    on_columns = period.watched.on_columns.copy()
    on_columns.resize(len(period.watched), injection.shape[1])
    watched = replace(period.watched, on_columns=on_columns)
    return branches.anew(replace(period, injection=injection, watched=watched)), buses


def _add_shedding(program: Program, period: Period, buses: Array, span: Box) -> list[Array]:
    """By bus: `net = shed + forced off - dumped`, which is what its own column injects."""
    net = program.add_columns(np.full(len(buses), -np.inf), np.inf)
    # Charging storage and exporting links count as load when they cannot stop.
    drawn = abs(period.injection) @ np.maximum(abs(span.lower), abs(span.upper))
    shed = program.add_columns(0.0, period.demand[buses].clip(0))
    forced = program.add_columns(np.zeros((2, len(buses))), (drawn + abs(period.demand))[buses])
    program.add_sums([(net, 1), (shed, -1), (forced[0], -1), (forced[1], 1)], 0.0, 0.0)
    return [net, shed, forced]


def rescue(branches: Branches, clock: Clock, units: Box, available: Array) -> Operation:
    """A dispatch that always exists. It gives things up in this order, each as little as it can.

    Renewable output is curtailed first, then load is shed, then surplus power is dumped.
    A branch is overloaded only where nothing else helps, as by a phase shifter's loop flow.
    """
    period = branches.period
    span = _span(units, Box(np.zeros(len(available)), available))
    extended, buses = _with_load_shedding(branches)
    program = Program(clock)
    output = program.add_columns(span.lower, span.upper)
    net, shed, forced = _add_shedding(program, period, buses, span)
    overload = program.add_columns([0.0], np.inf)
    flow = PowerFlow(program, extended, np.r_[output, net], overload=overload)
    farms = output[len(period.units) :]
    for columns, sign in (overload, 1.0), (forced.ravel(), 1.0), (shed, 1.0), (farms, -1.0):
        program.set_costs(columns, sign)
        flow.settle()
        program.add_rows(columns, sign, upper=program.objective + 1e-9)
        program.set_costs(columns, 0.0)
    values = program.values
    if _settle(flow, ConvexCost.of(program, period.costs, output, span)):
        values = program.values
    unserved = np.zeros(len(period.demand))
    unserved[buses] = np.where(abs(values[net]) > TOLERANCE, values[net], 0.0)
    return Operation(values[output].clip(span.lower, span.upper), unserved)


def last_resort(period: Period, units: Box, available: Array) -> Operation:
    """A dispatch with no solver. It balances each island in proportion, and ignores flows."""
    span = _span(units, Box(0 * available, available))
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
