"""The search for the points within some limits that stress the grid most.

It starts with the schedule, and with all farms at their upper and at their lower limits. For each
side that may come near its bound, the slopes at its worst point so far tell a corner that should be
worse. That corner is solved, and the search goes on from the worst point again, until it finds
nothing new. Every point has its corrective dispatch.
"""

from itertools import combinations, compress, count, product

import numpy as np

from dne_pypsa.limits.ac.corrections import Corrections
from dne_pypsa.limits.ac.stress import NEAR, Leads, RoughSlopes, Stress, StressTest
from dne_pypsa.limits.ac.tangents import PASS
from dne_pypsa.limits.ac.tap_edges import TapEdges
from dne_pypsa.limits.ac.tap_states import leading_to_new_states, likely_jumps
from dne_pypsa.model import Array, Plan

_WORTH_A_POINT = 0.1  # tolerances; limits pass with half a one to spare, so less turns no verdict
_MOST_POINTS = 40  # in one pass, since with the toolkit each costs a whole power flow
_MOST_BUSES = 20_000  # in all drawn corners together, which keeps them to about a second
_HALVINGS = 2  # rounds of midpoints, which leave a quarter of the way between two corners
# Inner points are sought for the worst sides: between each one's worst points, or both ways along
# the farms that move it most. Either gives ten points a side, so a round has no more than a pass.
_INNER_SIDES, _INNER_POINTS, _COMPASS_FARMS = 4, 5, 5
# Of a farm's range. Midpoints have tried a half, and a loading rises with the square of the step.
_COMPASS_STEPS = 1 / 4, 1 / 8, 1 / 16
_BENT_SIDES = 16  # neighbours mostly share a corner, so these are a few points
_TAP_PASSES = 3  # towards further states; each meets one more, or halves the way to a peak
_MOST_PASSES = 6  # each pass gains about the square of what the one before has left


def search(
    test: StressTest,
    plan: Plan,
    corrections: Corrections,
    bounds: Array,
    leads: Leads | None = None,
) -> Stress:
    return _Search(test, plan, corrections, bounds).run(leads)


def _rounded(outputs: Array) -> Array:
    """So that the bytes of equal outputs are equal."""
    return outputs.round(9) + 0.0


class _Search:
    def __init__(
        self, test: StressTest, plan: Plan, corrections: Corrections, bounds: Array
    ) -> None:
        self.test = test
        self.plan = plan
        self.period = test.period
        self.columns = self.period.columns
        self._corrections = corrections
        self._bounds = bounds
        self._jumps: Array | float = 0.0  # by side, the tolerances that another tap may add
        self._tried: dict[bytes, str] = {}  # the farms' outputs, to the name of their point
        self._numbers = count(1)
        self._directions: dict[str, Array] = {}  # by name of a corner, the slopes that led there
        self._asked_for: set[str] = set()  # the corners that this search's slopes pointed to

    def run(self, leads: Leads | None) -> Stress:
        test = self.test
        plan = self.plan
        ones = np.ones(len(self.period.farms))
        self._directions = dict(leads.corners) if leads else {}
        directions = {"upper limits": ones, "lower limits": -ones, **self._directions}
        corners = self.period.farms.groups.worst(plan.box, np.array(list(directions.values())))[0]
        named = self._dispatched(dict(zip(directions, corners, strict=True)))
        schedule = plan.base_case(self.columns)
        if np.isfinite(schedule).all():
            named["schedule"] = schedule
        stress = test.run(named)
        for name in stress.diverged[:1]:
            nearer = test.step_back(name, named[name])
            if nearer:
                stress.add(nearer, [])
        if not (stress.points and plan.box.radius.any()):
            return stress
        has_steps = not test.flow.taps.is_continuous.all()
        runs_both_ways = not self.period.farms.setters.are_plants
        if not self.period.redispatch.has_one_infeed:
            for halving in range(1 + _HALVINGS):
                named = self._midpoints(stress) if halving else self._other_corners()
                self._add(stress, named)
        elif test.flow.toolkit.laws.has_curves or (has_steps and runs_both_ways):
            self._add(stress, self._other_corners(draws=False))
        if has_steps and runs_both_ways:
            self._add(stress, self._opposed_corners())
        if has_steps:
            self._meet_every_state(stress)
        rough = leads.rough if leads else self._rough_slopes(stress)
        near = self._may_come_near(stress, rough)
        if test.flow.toolkit.laws.has_curves:
            self._add(stress, self._beyond_bends(stress, rough))
        for _ in range(_MOST_PASSES):
            worse = self._worse_points(stress, near)
            named = self._dispatched(worse) if worse else {}
            if not named:
                break
            stress.add(*test.flow.solve(self.period, named))
        for step in () if self.period.redispatch.has_one_infeed else _COMPASS_STEPS:
            self._add(stress, self._around_worst(stress, step))
        if has_steps:
            TapEdges(test, self._corrections, plan.box, self._bounds).add_to(stress)
        # The next search starts with these corners, which mostly spares it a pass.
        useful = self._asked_for | {stress.points.names[at] for at in stress.anchors[near].tolist()}
        kept = {name: each for name, each in self._directions.items() if name in useful}
        stress.leads = Leads(rough, kept) if self.period.redispatch.has_one_infeed else None
        return stress

    def _add(self, stress: Stress, named: dict[str, Array]) -> None:
        if named:
            stress.add(*self.test.flow.solve(self.period, named))

    def _beyond_bends(self, stress: Stress, rough: RoughSlopes) -> dict[str, Array]:
        """Once a curve sets in, a farm may turn the other way for a side that it hardly moves. So
        the worst sides also get the corner that the slopes at the lower limits tell."""
        excess = self._excess(stress)
        sides = np.argsort(-excess)[: min(_BENT_SIDES, np.count_nonzero(excess > -NEAR))]
        corners = self.period.farms.groups.worst(self.plan.box, rough.at_lower_limits(sides))[0]
        named: dict[str, Array] = {}
        for side, corner in zip(sides, corners, strict=True):
            named[self._name(side, named)] = corner
        return self._dispatched(named)

    def _meet_every_state(self, stress: Stress) -> None:
        for _ in range(_TAP_PASSES):
            found = leading_to_new_states(self.test, stress, self._corrections, self.plan.box)
            renamed = {self._unused(name, {}): each for name, each in found.items()}
            named = self._dispatched(renamed) if found else {}
            if not named:
                break
            stress.add(*self.test.flow.solve(self.period, named))
        self._jumps = likely_jumps(self.test, stress)

    def _excess(self, stress: Stress) -> Array:
        """By side, what it may come to in the worst state of the taps."""
        return self.test.excess(stress, self.test.bounds) + self._jumps

    def _other_corners(self, draws: bool = True) -> dict[str, Array]:
        """Where the cheapest correction decides which units move, or curves bend the voltages,
        slopes do not tell the worst corner. So all corners of a small fleet are solved, or else a
        fixed draw of them."""
        period = self.period
        box = self.period.farms.groups.split(self.plan.box)[0]
        most = min(_MOST_POINTS, _MOST_BUSES // len(period.demand))
        wide = box.radius > 0
        signs = np.random.default_rng(0).normal(size=(most, len(wide)))
        if 2 ** int(wide.sum()) <= most:
            signs = abs(signs[: 2 ** wide.sum()])
            signs[:, wide] *= list(product([1, -1], repeat=wide.sum()))
        elif not draws:
            return {}
        corners = period.farms.groups.worst(self.plan.box, signs)[0]
        return self._dispatched({f"corner {at + 1}": each for at, each in enumerate(corners)})

    def _opposed_corners(self) -> dict[str, Array]:
        """Import and export each lower a tap's bus by their losses, and most where they meet."""
        farms = self.period.farms
        signs = np.where(farms.setters.plants, 1.0, -1.0)
        corners = farms.groups.worst(self.plan.box, np.array([signs, -signs]))[0]
        names = "plants at their upper limits alone", "plants at their lower limits alone"
        return self._dispatched(dict(zip(names, corners, strict=True)))

    def _midpoints(self, stress: Stress) -> dict[str, Array]:
        """The cheapest correction may run up to a rating or a tangent. A side then peaks where two
        of those meet, which need not be at a corner."""
        test = self.test
        points = stress.points
        found = []
        excess = test.excess(stress, test.bounds)
        for side in np.argsort(-excess)[: min(_INNER_SIDES, (excess > -NEAR).sum())]:
            order = np.argsort(-points.sides[:, side])
            worst = self.columns.of_farms(points.outputs[order[:_INNER_POINTS]])
            found += [(one + other) / 2 for one, other in combinations(worst, 2)]
        return self._dispatched({f"inner point {next(self._numbers)}": each for each in found})

    def _around_worst(self, stress: Stress, step: float) -> dict[str, Array]:
        """A compass search, for limits that would pass. While a correction keeps a loading at its
        tangent, the true one rises with the distance from there, until a unit can move no further.
        """
        test = self.test
        groups = self.period.farms.groups
        box = self.plan.box
        excess = test.excess(stress, test.bounds)
        ranges = 2 * groups.split(box)[0].radius
        sides = np.flatnonzero((abs(excess) < 1) & ~test.flow.is_voltage)
        if not len(sides) or excess.max() > PASS:
            return {}
        sides = sides[np.argsort(-excess[sides])[:_INNER_SIDES]]
        found = []
        for side, slopes in zip(sides, test.slopes(stress, sides), strict=True):
            farms = np.argsort(-abs(self.columns.of_farms(slopes)) * ranges)[:_COMPASS_FARMS]
            moves = step * ranges * (farms[:, None] == np.arange(len(ranges)))
            worst = self.columns.of_farms(stress.points.outputs[stress.anchors[side]])
            found += [*groups.admitted(box, np.vstack([worst + moves, worst - moves]))]
        return self._dispatched({f"inner point {next(self._numbers)}": each for each in found})

    def _dispatched(self, farms: dict[str, Array]) -> dict[str, Array]:
        """The outputs that are new, each as a whole dispatch."""
        outputs = np.array(list(farms.values())).reshape(len(farms), len(self.period.farms))
        keys = (each.tobytes() for each in _rounded(outputs))
        new = [
            self._tried.setdefault(key, name) is name for key, name in zip(keys, farms, strict=True)
        ]
        names = list(compress(farms, new))
        if not names:
            return {}
        return dict(zip(names, self._corrections.of(outputs[new]), strict=True))

    def _rough_slopes(self, stress: Stress) -> RoughSlopes:
        test = self.test
        points = stress.points
        matters = (np.isfinite(test.bounds) & np.isfinite(points.sides[0])).reshape(2, -1)
        sides = np.flatnonzero(matters.any(0))
        change = self.columns.join(-self._corrections.given_up.T, np.eye(len(self.period.farms))).T
        totals = self.columns.of_farms(points.outputs).sum(1)
        ends = int(totals.argmax()), int(totals.argmin())
        slopes = [test.flow.response(self.period, points, at, sides, change) for at in ends]
        return RoughSlopes(np.array([sides, sides + matters.shape[1]]), np.array(slopes))

    def _may_come_near(self, stress: Stress, rough: RoughSlopes) -> Array:
        """Rough slopes may understate what a corner adds, so it counts twice."""
        box = self.period.farms.groups.split(self.plan.box)[0]
        test = self.test
        sides = rough.sides
        gain = rough.gains(box, self.columns.of_farms(stress.points.outputs), stress.anchors)
        gain = gain / test.flow.tolerance[sides]
        return sides[self._excess(stress)[sides] + 2 * gain > -NEAR]

    def _worse_points(self, stress: Stress, sides: Array) -> dict[str, Array]:
        """By name, outputs of the farms at which some of the sides should be worse still."""
        test = self.test
        flow = self.test.flow
        points = stress.points
        slopes = test.slopes(stress, sides) / flow.tolerance[sides, None]
        effects = self._corrections.effects(slopes)
        outputs = self.columns.of_farms(points.outputs)
        starts = outputs[stress.anchors[sides]]
        corners = self.period.farms.groups.worst(self.plan.box, effects)[0]
        gain = np.vecdot(effects, corners - starts)
        excess = self._excess(stress)[sides]
        wanted = (excess + gain > -NEAR) & (gain > np.maximum(_WORTH_A_POINT, -excess / 2))
        named: dict[str, Array] = {}
        if not wanted.any():
            return named
        sides, effects, starts, corners, gain, excess = (
            each[wanted] for each in (sides, effects, starts, corners, gain, excess)
        )
        room, spare = (np.maximum(_WORTH_A_POINT, -each) for each in (excess, (excess + gain) / 2))
        # A solved point stands for a voltage's corner if it falls short by what that can spare.
        # A loading may gain more than its slopes tell, so it gets its own corner.
        reached = effects @ outputs.T
        nearest = reached.argmax(1)
        short = np.vecdot(effects, corners) - reached.max(1)
        tried = short <= np.where(flow.is_voltage[sides], spare, 1e-9)
        self._asked_for.update(points.names[at] for at in nearest[tried].tolist())
        # A side that rises towards a corner, and is no higher there, peaks on the way.
        fall = (stress.worst[sides] - points.sides[nearest, sides]) / flow.tolerance[sides]
        shares = gain / (2 * (gain + fall))  # of the way, at which a parabola does
        for at in np.flatnonzero(tried & (gain * shares / 2 > room))[:_MOST_POINTS].tolist():
            between = starts[at] + shares[at] * (corners[at] - starts[at])
            named[self._name(sides[at], named)] = between
        wanted = ~tried
        while wanted.any() and len(named) < _MOST_POINTS:
            at = int(np.where(wanted, excess + gain, -np.inf).argmax())
            name = self._name(sides[at], named)
            named[name] = corners[at]
            self._directions[name] = effects[at]
            self._asked_for.add(name)
            # It also serves the sides that are near their worst there, for the room they have.
            wanted &= np.vecdot(effects, corners - corners[at]) > spare
        return named

    def _name(self, side: int, taken: dict[str, Array]) -> str:
        flow = self.test.flow
        way = "high" if side < len(flow.names) // 2 else "low"
        what = f"{way} voltage at" if flow.is_voltage[side] else "loading of"
        return self._unused(f"worst for the {what} {flow.names[side]}", taken)

    def _unused(self, first: str, taken: dict[str, Array]) -> str:
        name = first
        for again in count(2):
            if name not in taken and name not in self._tried.values():
                break
            name = f"{first} ({again})"
        return name
