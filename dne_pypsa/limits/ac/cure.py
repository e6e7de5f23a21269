"""The dispatch that violates the AC bounds least, and the violations that not even it cures.

Each step is a linear program: the DC limits, and the tangents at the best point so far, which may
be broken at a price. A step that makes things worse is tried again within half the distance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dne_pypsa.limits.ac.stress import Stress, StressTest
from dne_pypsa.limits.ac.tangents import Tangents
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.security import DispatchBlock
from dne_pypsa.limits.solver import Program
from dne_pypsa.model import Array, Box

_MOST_STEPS = 20  # a cure takes three or four, and the rest leaves room for halving
_INSIDE = 0.2  # tolerances within its bound that a step aims for, as its tangents are not exact
_WORTH_A_STEP = 0.01  # tolerances of violation
# Of the greatest slope, what it costs to move a column. The first only chooses the nearest cure.
_NEAREST = 1e-4
# With this, columns that hardly help stay where they are, or one dispatch alone would do.
_ONLY_REAL_HELP = 0.02
_MOSTLY_REACTIVE = 0.8  # of a rating; the reactive flow may grow by a quarter as the output does
_NAME = "least violation"


def least_violation(
    test: StressTest,
    start: Stress,
    span: Box,
    bounds: Array,
    reluctance: float = _NEAREST,
    user: UserRows | None = None,
) -> Stress:
    """From one solved point, to another whose columns are within `span`."""

    def violation(stress: Stress) -> float:
        return np.inf if stress.diverged else test.excess(stress, bounds).clip(0).sum()

    best = start
    learned = Tangents.none(test.period)
    distance = span.width.max()
    for _ in range(_MOST_STEPS):
        if violation(best) < _WORTH_A_STEP:
            break
        here = best.points.outputs[0]
        nearby = Box(span.clip(here - distance), span.clip(here + distance))
        tangents = Tangents.near(test, best, bounds, learned).whole
        step = _step(test, tangents + learned, here, nearby, bounds, reluctance, user)
        if step is None or abs(step - here).max() < 1e-6:
            break
        tried = test.run({_NAME: step})
        gain = violation(best) - violation(tried)
        if gain <= 0:
            distance = abs(step - here).max() / 2
        elif gain < _WORTH_A_STEP:
            return tried
        # A loading is all but convex, so its tangents hold elsewhere too.
        other = Tangents.near(test, tried, bounds).whole if gain <= 0 else tangents
        learned += other[~test.flow.is_voltage[other.sides]]
        best = tried if gain > 0 else best
        learned = learned[learned.of(best.points.outputs[0]) <= best.worst[learned.sides]]
    return best


def _step(
    test: StressTest,
    tangents: Tangents,
    here: Array,
    span: Box,
    bounds: Array,
    reluctance: float,
    user: UserRows | None,
) -> Array | None:
    """None if no dispatch within the span keeps the DC limits."""
    program = Program(test.runner.clock)
    block = DispatchBlock.within(program, test.flow_limits, span)
    if user is not None:
        user.add_to(program, block.columns)
    tolerance = test.flow.tolerance[tangents.sides]
    slopes = tangents.slopes / tolerance[:, None]
    sides, owners = np.unique(tangents.sides, return_inverse=True)
    beyond = program.add_columns(np.zeros(len(sides)), np.inf, 1.0)
    most = (bounds[tangents.sides] - tangents.offsets) / tolerance - _INSIDE
    program.add_products(
        [(block.columns, slopes), (beyond, -np.eye(len(sides))[owners])], upper=most
    )
    price = max(reluctance * abs(slopes).max(initial=0), 1e-5)
    up, down = program.add_columns(np.zeros((2, len(here))), np.inf, price)
    program.add_sums([(block.columns, 1), (up, -1), (down, 1)], here, here)
    return span.clip(block.output) if test.runner.attempt(block.solve) else None


@dataclass(frozen=True, eq=False)
class Incurable:
    """What one period cannot keep, whatever its limits. It depends on nothing but the period, so
    a later check holds just what the limits were made to hold."""

    test: StressTest

    @cached_property
    def best(self) -> Stress | None:
        """The least violation, with the farms up to their forecast."""
        test = self.test
        period = test.period.released()
        if test.idle is None:
            return None
        span = period.columns.join_ranges(period.units.base_range, period.farms.schedules)
        return least_violation(test, self._at_least_output, span, test.bounds)

    @cached_property
    def _at_least_output(self) -> Stress:
        test = self.test
        period = test.period.released()
        assert test.idle
        farms = period.columns.of_farms(test.idle_output)
        span = period.columns.join_ranges(period.units.base_range, Box(farms, farms))
        return least_violation(test, test.idle, span, test.bounds, _ONLY_REAL_HELP)

    @cached_property
    def bounds(self) -> Array:
        """The test's, with those that are incurable raised to what the least output gives."""
        bounds = self.test.bounds
        if self.best is None:
            return bounds
        is_held = self._either_way(self.test.excess(self.best, bounds) > _WORTH_A_STEP)
        if not is_held.any():
            return bounds
        reached = self._either_way(np.maximum(self.best.worst, self._at_least_output.worst))
        return np.where(is_held, np.maximum(reached, bounds), bounds)

    def _either_way(self, by_side: Array) -> Array:
        mirrored = np.roll(by_side, len(by_side) // 2)
        return np.where(self._is_reactive, np.maximum(by_side, mirrored), by_side)

    @cached_property
    def _is_reactive(self) -> Array:
        """By side, whether reactive power alone nearly fills the branch. It then does so whichever
        way the active power flows."""
        test = self.test
        ratings = test.period.ratings.normal
        least = self._at_least_output
        found = np.zeros(len(test.bounds), bool)
        loadings = ~test.flow.is_voltage
        with np.errstate(invalid="ignore", divide="ignore"):  # no flow, or no rating
            shares = least.worst[loadings] / test.bounds[loadings]
        flows = test.flow_limits.flows(least.points.outputs[0])[: len(ratings)]
        active = np.tile(flows / ratings.clip(1e-9), 2)
        found[loadings] = shares**2 - active**2 > _MOSTLY_REACTIVE**2
        return found
