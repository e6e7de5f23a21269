"""The corrective dispatch of each point that the search tries."""

from functools import cached_property, partial

import numpy as np

from dne_pypsa.limits.ac.cure import least_violation
from dne_pypsa.limits.ac.stress import Stress, StressTest
from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.security import FlowLimits, in_proportion
from dne_pypsa.model import Array, Box, Plan, last_resort


class Corrections:
    """The cheapest that keeps `flow_limits`. If that breaks some `bounds`, the nearest that keeps
    those too, as far as there is one."""

    def __init__(
        self, test: StressTest, plan: Plan, flow_limits: FlowLimits, bounds: Array | None = None
    ) -> None:
        self._test = test
        self._period = test.period
        self._windows = test.period.units.windows(plan.base_points)
        self._flow_limits = flow_limits
        self._bounds = bounds
        self._inside = test.period.farms.groups.split(plan.box)[0].centre
        self._economic = self._dispatcher(flow_limits)

    def of(self, outputs: Array) -> Array:
        """For each row of the farms' outputs, the whole dispatch."""
        period = self._period
        found = self._served(self._economic, outputs)
        open_ = np.isnan(found[:, 0])
        if open_.any():
            # Where the tangents leave no dispatch, the DC limits alone will have to do.
            if self._flow_limits.period is not period:
                found[open_] = self._served(self._without_tangents, outputs[open_])
            for at in np.flatnonzero(np.isnan(found[:, 0])):  # anyone's limits may be insecure
                found[at] = last_resort(period, self._windows, outputs[at]).output
        if self._bounds is None or self._economic.slack:
            return found
        return self._cured(found, self._bounds)

    def _cured(self, dispatches: Array, bounds: Array) -> Array:
        test = self._test
        columns = self._period.columns
        points = test.run({str(at): each for at, each in enumerate(dispatches)}).points
        for at in np.flatnonzero((points.sides > bounds).any(1)):
            farms = columns.of_farms(points.outputs[at])
            span = columns.join_ranges(self._windows, Box(farms, farms))
            start = Stress(points.only(np.arange(len(points)) == at), [])
            cured = least_violation(test, start, span, bounds)
            dispatches[int(points.names[at])] = cured.points.outputs[0]
        return dispatches

    def _dispatcher(self, flow_limits: FlowLimits) -> Economic:
        return Economic(flow_limits, self._test.runner.clock, self._windows)

    @cached_property
    def _without_tangents(self) -> Economic:
        return self._dispatcher(self._test.flow_limits)

    def _served(self, economic: Economic, outputs: Array) -> Array:
        """NaN in each row that it finds no dispatch for."""
        found = self._test.runner.attempt(partial(economic.serving_each, outputs, self._inside))
        shape = len(outputs), len(self._period.columns)
        return np.full(shape, np.nan) if found is None else found

    @cached_property
    def given_up(self) -> Array:
        """Units by farms: what each gives up for a MW more, in proportion to its window."""
        moves, _ = in_proportion(self._period, self._windows.radius)
        return moves[self._period.columns.units] @ self._period.wiring.farm_balance

    def effects(self, slopes: Array) -> Array:
        """Rows of slopes by column, as those by farm with the units' answer."""
        columns = self._period.columns
        return columns.of_farms(slopes) - columns.of_units(slopes) @ self.given_up
