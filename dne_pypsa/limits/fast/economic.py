"""The cheapest dispatch for known renewable output."""

from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.sharing import cut_classes, pull_together
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import Clock, ConvexCost, Infeasible, Program
from dne_pypsa.model import Array, Box, Costs, Operation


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
        self._costs = costs or period.costs
        self._cost = ConvexCost.of(program, self._costs, self.block.columns, span)

    def cheapest(self, farms: Box) -> Operation | None:
        """With the farms within the given ranges, if there is any dispatch."""
        block, span, count = self.block, self._units.then(farms), len(self._units.lower)
        block.program.set_bounds(block.columns[count:], farms.lower, farms.upper)
        self._cost.restart()
        if not block.solve(self._cost):
            return None
        flow_limits, (islands, weights) = block.flow_limits, block.multipliers()
        rows = flow_limits.coefficients(block.rows)
        prices = -(islands @ flow_limits.period.balance + weights @ rows)
        output = block.output.clip(span.lower, span.upper)
        return Operation(output, np.zeros(len(flow_limits.period.demand)), prices[count:])

    def shared(self, cheapest: Operation, farms: Box) -> Operation:
        """As cheap as the last dispatch, with each cut shared among the farms that are alike."""
        block, period, count = self.block, self.block.flow_limits.period, len(self._units.lower)
        traits = np.vstack([block.binding()[:, count:], self._costs.slope(cheapest.output)[count:]])
        if not (classes := cut_classes(period, cheapest.output[count:], traits)):
            return cheapest
        price = period.tie_break_price / 4
        pull_together(block.program, block.columns[count:], period.forecast, classes, price)
        return replace(self.cheapest(farms) or cheapest, prices=cheapest.prices)

    def at(self, output: Array) -> Operation:
        """For an output that is known to be secure."""
        if (operation := self.cheapest(Box(output, output))) is None:
            raise Infeasible
        return operation
