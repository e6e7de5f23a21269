"""The cheapest dispatch for known renewable output."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dne_pypsa.limits.fast.sharing import cut_classes, pull_together
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.security import DispatchBlock, FlowLimits, Slack
from dne_pypsa.limits.solver import Clock, ConvexCost, Infeasible, Program
from dne_pypsa.model import Array, Box, Costs, Operation

_HAIR = 1e-5  # of the way; a corner then gains a hundred times the room that it may lack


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
        self._flow_limits = flow_limits
        self._clock = clock
        self._units = units
        self._user = user
        self._period = flow_limits.period
        self._costs = costs or self._period.aim.costs

    @cached_property
    def slack(self) -> Slack | None:
        """None if the units have a choice, or have to keep a user's rows."""
        has_rows = self._user is not None and len(self._user.limits)
        return None if has_rows else Slack.of(self._flow_limits, self._units)

    @cached_property
    def _program(self) -> tuple[DispatchBlock, ConvexCost]:
        program = Program(self._clock)
        span = self._period.columns.join_ranges(self._units, self._period.farms.range)
        block = DispatchBlock.within(program, self._flow_limits, span)
        if self._user is not None:
            self._user.add_to(program, block.columns)
        return block, ConvexCost.of(program, self._costs, block.columns, span)

    @property
    def block(self) -> DispatchBlock:
        return self._program[0]

    def cheapest(self, farms: Box) -> Operation | None:
        """With the farms within the given ranges, if there is any dispatch."""
        block, cost = self._program
        columns = self._period.columns
        block.program.set_bounds(columns.of_farms(block.columns), farms.lower, farms.upper)
        cost.restart()
        if not block.solve(cost):
            return None
        output = columns.join_ranges(self._units, farms).clip(block.output)
        unserved = np.zeros(len(self._period.demand))
        return Operation(output, unserved, columns.of_farms(self.prices()))

    def prices(self) -> Array:
        """By column, what a MW more would have saved the last dispatch that `cheapest` found."""
        islands, weights = self.block.multipliers()
        rows = self._flow_limits.coefficients(self.block.rows)
        return -(islands @ self._period.wiring.balance + weights @ rows)

    def serving(self, output: Array) -> Operation | None:
        """With the farms at just this output, if there is any dispatch."""
        if self.slack is None:
            return self.cheapest(Box(output, output))
        (dispatch,), (served,) = self.slack.dispatches(output[None])
        unserved = np.zeros(len(self._period.demand))
        prices = self.slack.prices(self._costs.slope(dispatch))
        return Operation(dispatch, unserved, prices) if served else None

    def serving_each(self, outputs: Array, inside: Array) -> Array:
        """The dispatch for each row of outputs; NaN where there is none.

        A proof lets a row be broken by a hair more than a dispatch does. So an output that finds
        none is tried again, a hair nearer to one that is `inside` the limits.
        """
        found = self._serving_each(outputs)
        open_ = np.isnan(found[:, 0])
        if open_.any():
            found[open_] = self._serving_each(outputs[open_] + _HAIR * (inside - outputs[open_]))
        return found

    def _serving_each(self, outputs: Array) -> Array:
        if self.slack:
            dispatches, served = self.slack.dispatches(outputs)
            dispatches[~served] = np.nan
            return dispatches
        none = np.full(len(self._period.columns), np.nan)
        solved = {each.tobytes(): self.serving(each) for each in np.unique(outputs + 0.0, axis=0)}
        found = (solved[each.tobytes()] for each in outputs + 0.0)
        return np.array([each.output if each else none for each in found])

    def shared(self, cheapest: Operation, farms: Box) -> Operation:
        """As cheap as the last dispatch, with each cut shared among the farms that are alike."""
        block = self.block
        period = self._period
        of_farms = period.columns.of_farms
        traits = of_farms(np.vstack([block.binding(), self._costs.slope(cheapest.output)]))
        classes = cut_classes(period, of_farms(cheapest.output), traits)
        if not classes:
            return cheapest
        price = period.tie_break_price / 4
        pull_together(block.program, of_farms(block.columns), period.farms, classes, price)
        return replace(self.cheapest(farms) or cheapest, prices=cheapest.prices)

    def at(self, output: Array) -> Operation:
        """For an output that is known to be secure."""
        operation = self.serving(output)
        if operation is None:
            raise Infeasible
        return operation
