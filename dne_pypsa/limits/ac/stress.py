"""The AC power flow at the points that stress some limits most.

It starts with the schedule, and with all farms at their upper and at their lower limits. From
there, the sensitivities tell each quantity's worst corner. That corner is run too if the quantity
would come near its bound. Every point has its corrective dispatch.

A *side* is a quantity with a sign, as in `Box.sides`: first all upper bounds, then all lower.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandas as pd

from dne_pypsa.limits.fast.economic import Economic, last_resort
from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.solver.clock import SETBACKS, Clock
from dne_pypsa.model.ac import PowerFlow, Solution
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.plan import Plan
from dne_pypsa.verification.ac import COLUMNS, FAILED, VERDICTS

VOLTAGE, LOADING = "voltage", "AC loading"
_TOLERANCES = (5e-4, 0.1)  # per unit, and points of loading
NEAR = 20  # tolerances
_MOST_POINTS = 40
_STEPS_BACK = (0.75, 0.5, 0.25, 0.1)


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


class Bench:
    """One period on a toolkit's power flow. `branches` holds it with its DC limits alone."""

    def __init__(self, flow: PowerFlow, branches: Branches, clock: Clock) -> None:
        self.flow, self.branches, self.clock, self.period = flow, branches, clock, branches.period
        grid = self.period.grid
        counts = len(grid.buses), len(grid.branches)
        self.bounds = flow.bounds(self.period).sides
        self.tolerance = np.tile(np.repeat(_TOLERANCES, counts), 2)
        self.kinds = np.tile(np.repeat([VOLTAGE, LOADING], counts), 2).astype(object)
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
        with contextlib.suppress(*SETBACKS):
            economic = Economic(self.branches, self.clock, units, costs)
            if operation := economic.cheapest(Box(none, period.forecast)):
                return operation.output
        return last_resort(period, units, none).output

    @cached_property
    def idle(self) -> Point | None:
        """With as little renewable output as the grid can do with."""
        return next(iter(self.run({"least renewable output": self._idle_output}).points), None)

    def stress(self, plan: Plan, branches: Branches) -> Stress:
        """`branches` has the limits that the corrective dispatch keeps to."""
        period, windows = self.period, self.period.windows(plan.base_points)
        economic = cache(lambda limits: Economic(limits, self.clock, windows))

        def dispatched(farms: Array) -> Array:
            for limits in branches, self.branches:
                with contextlib.suppress(*SETBACKS):
                    return economic(limits).at(farms).output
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
        """Short of a point with no solution, another shows what gives way."""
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
        for at in np.unique(anchors[np.isfinite(self.bounds)]).tolist():
            change = stress.points[at].solution.response(self._rebalanced(windows))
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
        local = (period.balance * period.home)[:, :units]
        shares = np.sign(local) * windows.radius
        shares /= np.maximum((local * shares).sum(1, keepdims=True), 1e-12)
        moves = np.vstack([-shares.T @ period.balance[:, units:], np.eye(len(period.farms))])
        return period.injection @ moves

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
