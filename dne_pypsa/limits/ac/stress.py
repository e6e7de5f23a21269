"""The AC power flow at the points that stress some limits most.

It starts with the schedule, and with all farms at their upper and at their lower limits. From
there, the sensitivities tell each quantity's worst corner. That corner is run too if the quantity
would come near its bound. Every point has its corrective dispatch.

A *side* is a quantity with a sign, as in `Box.sides`: first all upper bounds, then all lower.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from dne_pypsa.limits.fast.economic import Economic
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import FlowLimits, in_proportion
from dne_pypsa.model import (
    Array,
    Box,
    Constraint,
    Plan,
    PowerFlow,
    Solution,
    last_resort,
)
from dne_pypsa.verification.ac import COLUMNS, FAILED, VERDICTS

VOLTAGE, LOADING = Constraint.VOLTAGE, Constraint.AC_LOADING
_TOLERANCES = (5e-4, 0.1)  # per unit, and points of loading: less than a meter can tell
NEAR = 20  # tolerances, or 0.01 per unit: room for the error of a tangent
_MOST_POINTS = 40  # worst corners in a round, since each costs a power flow
_STEPS_BACK = (0.75, 0.5, 0.25, 0.1)  # of the way to a point whose power flow diverges


@dataclass(frozen=True, eq=False)
class Point:
    name: str
    output: Array  # by column
    solution: Solution

    @cached_property
    def sides(self) -> Array:
        return np.nan_to_num(np.r_[self.solution.values, -self.solution.values], nan=-np.inf)


@dataclass(eq=False)
class Stress:
    points: list[Point] = field(default_factory=list)
    diverged: list[str] = field(default_factory=list)  # the names of points with no solution

    def worst(self, count: int) -> tuple[Array, Array]:
        """For each of `count` sides: its greatest value, and the point that has it."""
        sides = np.array([point.sides for point in self.points] or [np.full(count, -np.inf)])
        return sides.max(0), sides.argmax(0)


class StressTest:
    """One period on a toolkit's power flow. `flow_limits` holds it with its DC limits alone."""

    def __init__(self, flow: PowerFlow, flow_limits: FlowLimits, runner: Runner) -> None:
        self.flow, self.flow_limits, self.runner = flow, flow_limits, runner
        self.period = flow_limits.period
        grid = self.period.grid
        counts = len(grid.buses), len(grid.branches)
        self.bounds = flow.bounds(self.period).sides
        self.tolerance = np.tile(np.repeat(_TOLERANCES, counts), 2)
        self.kinds = np.tile(np.array([VOLTAGE, LOADING], object).repeat(counts), 2)
        self.names = np.array((grid.buses + grid.branches) * 2, object)

    def run(self, named: dict[str, Array]) -> Stress:
        distinct: dict[bytes, tuple[str, Array]] = {}
        for name, output in named.items():
            distinct.setdefault((output.round(9) + 0.0).tobytes(), (name, output))
        outputs, stress = np.array([output for _, output in distinct.values()]), Stress()
        solutions = self.flow.solve(self.period, outputs) if distinct else []
        for (name, output), solution in zip(distinct.values(), solutions, strict=True):
            if solution:
                stress.points.append(Point(name, output, solution))
            else:
                stress.diverged.append(name)
        return stress

    @cached_property
    def _idle_output(self) -> Array:
        period = self.period
        units, none = Box(period.lowest, period.highest), 0 * period.forecast
        costs = period.costs.with_linear(np.r_[0 * units.lower, none + 1e3 * period.price_level])
        economic = Economic(self.flow_limits, self.runner.clock, units, costs)
        operation = self.runner.attempt(lambda: economic.cheapest(Box(none, period.forecast)))
        return (operation or last_resort(period, units, none)).output

    @cached_property
    def idle(self) -> Point | None:
        """With as little renewable output as the grid can do with."""
        return next(iter(self.run({"least renewable output": self._idle_output}).points), None)

    def stress(self, plan: Plan, flow_limits: FlowLimits) -> Stress:
        """`flow_limits` has the limits that the corrective dispatch keeps to."""
        period, windows = self.period, self.period.windows(plan.base_points)
        economic = cache(lambda limits: Economic(limits, self.runner.clock, windows))

        def dispatched(farms: Array) -> Array:
            for limits in flow_limits, self.flow_limits:
                cheapest = partial(economic(limits).cheapest, Box(farms, farms))
                if found := self.runner.attempt(cheapest):
                    return found.output
            return last_resort(period, windows, farms).output  # anyone's limits may be insecure

        ones = np.ones(len(period.farms))
        upper, lower = period.groups.worst(plan.box, np.array([ones, -ones]))[0]
        named = {"upper limits": dispatched(upper), "lower limits": dispatched(lower)}
        if np.isfinite(plan.scheduled).all():
            named["schedule"] = np.r_[plan.base_points, plan.scheduled]
        stress = self.run(named)
        for name in stress.diverged[:1]:
            self._step_back(stress, name, named[name])
        if stress.points and plan.box.radius.any():
            more = self.run(self._worst_corners(stress, plan, windows, dispatched))
            stress = Stress(stress.points + more.points, stress.diverged + more.diverged)
        return stress

    def _step_back(self, stress: Stress, name: str, output: Array) -> None:
        """Add a point on the way to one that diverges, to learn which limit is in trouble."""
        for share in _STEPS_BACK:
            nearer = self._idle_output + share * (output - self._idle_output)
            if found := self.run({f"{share:.0%} of the way to the {name}": nearer}).points:
                stress.points += found
                return

    def _worst_corners(
        self, stress: Stress, plan: Plan, windows: Box, dispatched: Callable[[Array], Array]
    ) -> dict[str, Array]:
        period, units = self.period, len(plan.base_points)
        values, anchors = stress.worst(len(self.bounds))
        effects = np.zeros((len(values), len(period.farms)))
        rebalanced = self._rebalanced(windows)
        for at in np.unique(anchors[np.isfinite(self.bounds)]).tolist():
            change = stress.points[at].solution.response(rebalanced)
            effects[anchors == at] = np.vstack([change, -change])[anchors == at]
        corners = period.groups.worst(plan.box, effects)[0]
        starts = np.array([point.output[units:] for point in stress.points])[anchors]
        gain = (effects * (corners - starts)).sum(1) / self.tolerance
        excess = (values - self.bounds) / self.tolerance + gain
        wanted = (excess > -NEAR) & (gain > 0.1)
        named: dict[str, Array] = {}
        while wanted.any() and len(named) < _MOST_POINTS:
            side = np.where(wanted, excess, -np.inf).argmax()
            way = "high" if side < len(values) // 2 else "low"
            what = f"{way} voltage at" if self.kinds[side] == VOLTAGE else "loading of"
            name = f"worst for the {what} {self.names[side]}"
            named[f"{name}, reversed" if name in named else name] = dispatched(corners[side])
            # It also serves the sides that are near their worst there, for the room they have.
            short = (effects * (corners - corners[side])).sum(1) / self.tolerance
            wanted &= short > np.maximum(0.1, -excess / 2)
        return named

    def _rebalanced(self, windows: Box) -> Array:
        """Buses by farms: a MW more from each, which the units give up in proportion."""
        period, units = self.period, len(windows.lower)
        given_up = in_proportion(period, windows.radius)[0][:units] @ period.balance[:, units:]
        return period.injection @ np.vstack([-given_up, np.eye(len(period.farms))])

    def unavoidable(self, stress: Stress) -> Array:
        """The bounds, raised where every point breaks them, that of the least output included."""
        least = np.min([point.sides for point in stress.points] or [self.bounds], axis=0)
        if not ((least > self.bounds).any() and self.idle):
            return self.bounds
        return np.where(least > self.bounds, self.idle.sides.clip(self.bounds), self.bounds)

    def table(self, stress: Stress, held: Array) -> pd.DataFrame:
        """Each bus's lowest and highest voltage and each branch's loading, with a verdict.

        `held` are the bounds, raised to what is violated whatever the limits.
        """
        values, anchors = stress.worst(len(self.bounds))
        beyond = values > self.bounds + self.tolerance
        anyway, worse = held > self.bounds, values > held + self.tolerance
        half, buses = len(values) // 2, len(self.period.grid.buses)
        forwards = np.arange(buses, half)
        loadings = forwards + half * (values[forwards + half] > values[forwards])
        sides = np.r_[np.arange(buses), half + np.arange(buses), loadings]
        sides = sides[np.isfinite(values[sides])]
        kinds = np.where(sides < half, "highest voltage", "lowest voltage")
        columns = [
            np.where(self.kinds[sides] == VOLTAGE, kinds, "loading"),
            self.names[sides],
            abs(values[sides]),
            np.where(np.isfinite(self.bounds), abs(self.bounds), np.nan)[sides],
            [stress.points[at].name for at in anchors[sides]],
            np.array(VERDICTS)[(beyond * np.where(anyway, 1 + 2 * worse, 2))[sides]],
        ]
        table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
        for name in stress.diverged:
            table.loc[len(table)] = ["power flow", "", np.nan, np.nan, name, FAILED]
        return table
