"""One period's AC points: solving them, and what they tell of its bounds."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dne_pypsa.limits.ac.points import Points
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import FlowLimits
from dne_pypsa.model import Array, Box, Period, last_resort

NEAR = 20  # tolerances, or 0.01 per unit: room for the error of a tangent
_HALVINGS = 8  # the tangent's error falls with the square of the way that is left
_STEPS_BACK = (0.75, 0.5, 0.25, 0.1)  # of the way to a point whose power flow diverges


class RoughSlopes:
    """Of the quantities with a bound, by farm, once at the upper limits and once at the lower."""

    def __init__(self, sides: Array, slopes: Array) -> None:
        """`sides` has the quantities' upper sides, and in a second row their lower ones."""
        # Every search reads them all, which takes half the time in single precision.
        self.sides = sides
        self._slopes = slopes.astype(np.float32, order="C")
        self._sizes = abs(self._slopes)

    def at_lower_limits(self, sides: Array) -> Array:
        """Of some of its sides, by farm."""
        places = np.argmax(self.sides.ravel() == sides[:, None], 1)
        backwards, quantities = np.divmod(places, self.sides.shape[1])
        return self._slopes[1, quantities] * (1 - 2 * backwards)[:, None]

    def gains(self, box: Box, outputs: Array, anchors: Array) -> Array:
        """For each side, what the worst corner adds to the row of `outputs` that is its anchor."""
        by_point = self._slopes @ (outputs - box.centre).T.astype(np.float32)
        passed = by_point[:, np.arange(self.sides.shape[1]), anchors[self.sides]] * [[1], [-1]]
        return ((self._sizes @ box.radius.astype(np.float32))[:, None] - passed).max(0)


@dataclass(frozen=True, eq=False)
class Leads:
    """What one search can tell the next, for as long as the same infeed takes up all change."""

    rough: RoughSlopes
    corners: dict[str, Array]  # by name, the slopes by farm that led to a side's worst point


@dataclass(frozen=True, eq=False)
class PartialState:
    """A state of the taps that rests at only some of a search's points."""

    state: Array
    zones: Array  # whether that is so for each
    rests: Array  # points by zones


@dataclass(eq=False)
class Stress:
    """The points that a search has solved. By side, `worst` is its greatest value, and `anchors`
    the point that has it."""

    points: Points
    diverged: list[str]  # the names of points with no solution
    leads: Leads | None = None
    partial: list[PartialState] = field(default_factory=list)
    # By side whose worst state does not rest where it would be worst, that point; -1 for others.
    aims: Array | None = None

    def __post_init__(self) -> None:
        # The slopes found so far. By side, their row and the point at which they were taken.
        self.slopes = np.empty((0, self.points.outputs.shape[1]))
        self.slope_rows, self.taken_at = np.full((2, self.points.sides.shape[1]), -1)
        self._rank()

    def _rank(self) -> None:
        self.worst = self.points.sides.max(0, initial=-np.inf)
        self.anchors = (
            self.points.sides.argmax(0) if self.points else np.zeros(len(self.worst), int)
        )

    def add(self, points: Points, diverged: list[str]) -> None:
        self.points = self.points + points
        self.diverged = self.diverged + diverged
        self._rank()


class StressTest:
    """One period on a power flow. Few periods need their own DC limits, so those are made on
    demand from `grid`, the flow limits of any period of the same grid."""

    def __init__(self, flow: PowerFlow, period: Period, grid: FlowLimits, runner: Runner) -> None:
        self.flow = flow
        self.period = period
        self._grid = grid
        self.runner = runner
        self.bounds = flow.bounds(period)

    @cached_property
    def flow_limits(self) -> FlowLimits:
        """The period's DC limits alone."""
        return self._grid.of(self.period)

    def run(self, named: dict[str, Array]) -> Stress:
        return Stress(*self.flow.solve(self.period, named))

    def zone_of(self, sides: Array | int) -> Array:
        return self.flow.regulators(self.period).zone_of[sides % (len(self.bounds) // 2)]

    def held(self, outputs: Array, state: Array, zones: Array) -> Stress:
        """With the taps held in one state. Only the sides of some zones have values, and those of
        the buses that the taps watch."""
        named = {f"point {at}": each for at, each in enumerate(outputs)}
        points, diverged = self.flow.solve(self.period, named, state[None].repeat(len(outputs), 0))
        regulators = self.flow.regulators(self.period)
        is_shown = zones[regulators.zone_of]
        is_shown[self.flow.taps.buses[regulators.zones[zones].any(0)]] = True
        return Stress(points.without(~np.tile(is_shown, 2)), diverged)

    def is_state(self, states: Array, state: Array, zone: int) -> Array:
        """Whether each of `states` has a zone's discrete taps where one state has them."""
        own = self.flow.regulators(self.period).zones[zone] & ~self.flow.taps.is_continuous
        return np.logical_and.reduce(states[..., own] == state[own], -1)

    def rests_in(self, points: Points, state: Array, zone: int) -> Array:
        """By point."""
        found = points.counts[:, zone] & self.is_state(points.solutions.states, state, zone)
        return np.bincount(points.owners, found, len(points)) > 0

    def beyond_bands(
        self, values: Array, zone: int, state: Array, hunts: bool = False
    ) -> tuple[Array, Array]:
        """The sides that a zone's discrete taps watch, and how far their `values` lie outside
        the dead bands. A tap that `hunts` swings up to a step beyond the far edge, and one at the
        end of its range stays whatever lies beyond."""
        taps = self.flow.taps
        regulators = self.flow.regulators(self.period)
        chosen = regulators.zones[zone] & ~taps.is_continuous
        steps = np.array([-taps.raises, taps.raises])
        can_move = (taps.range.clip(state + steps) != state).ravel()
        edges = np.where(
            can_move, taps.band.sides + hunts * np.tile(regulators.overshoot, 2), np.inf
        )
        sides = np.concatenate([taps.buses[chosen], taps.buses[chosen] + len(values) // 2])
        return sides, values[sides] - edges[np.tile(chosen, 2)]

    def excess(self, stress: Stress, bounds: Array) -> Array:
        """By side, in tolerances."""
        return (stress.worst - bounds) / self.flow.tolerance

    def slopes(self, stress: Stress, sides: Array) -> Array:
        """Of each side at its worst point, by column."""
        new = sides[stress.taken_at[sides] != stress.anchors[sides]]
        if len(new):
            at = stress.taken_at[new] = stress.anchors[new]
            stress.slope_rows[new] = len(stress.slopes) + np.arange(len(new))
            found = self.flow.gradients(self.period, stress.points, at, new)
            stress.slopes = np.concatenate([stress.slopes, found])
        return stress.slopes.take(stress.slope_rows[sides], 0)

    @cached_property
    def idle_output(self) -> Array:
        """With as little renewable output as the grid can do with."""
        period = self.period.released()
        units = period.units.base_range
        penalty = period.columns.join(0.0, 1e3 * period.price_level)
        costs = period.aim.costs.with_linear(penalty)
        economic = Economic(self.flow_limits, self.runner.clock, units, costs)
        operation = self.runner.attempt(lambda: economic.cheapest(period.farms.offers))
        return (operation or last_resort(period, units, period.farms.least)).output

    @cached_property
    def idle(self) -> Stress | None:
        stress = self.run({"least renewable output": self.idle_output})
        return None if stress.diverged else stress

    def step_back(self, name: str, output: Array) -> Points | None:
        """A point on the way to one that diverges, to learn which limit is in trouble."""
        for share in _STEPS_BACK:
            nearer = self.idle_output + share * (output - self.idle_output)
            points = self.run({f"{share:.0%} of the way to the {name}": nearer}).points
            if points:
                return points
        return None

    def crossing(self, side: int, bound: float, inside: Array, beyond: Array) -> Stress | None:
        """A point just beyond where a side meets its bound between two outputs, by bisection."""
        found = None
        for _ in range(_HALVINGS):
            middle = (inside + beyond) / 2
            stress = self.run({"on the way": middle})
            if stress.diverged or stress.worst[side] > bound:
                beyond = middle
                found = stress if stress.points else found
            else:
                inside = middle
        return found
