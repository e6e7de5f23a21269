"""A study's AC power flow: our own solver for speed, with the toolkit's as the judge."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from dne_pypsa.errors import listing
from dne_pypsa.limits.ac.judge import Judge
from dne_pypsa.limits.ac.points import Points
from dne_pypsa.limits.ac.regulators import Regulators, Resting
from dne_pypsa.limits.ac.setting import Setting
from dne_pypsa.limits.ac.solver import Solutions
from dne_pypsa.model import Array, Box, Constraint, Period, System, Toolkit

_TOLERANCES = (5e-4, 0.1)  # per unit, and points of loading: less than a meter can tell
_AGREED = 0.2  # tolerances by which the two may differ, which leaves room for a user's own
_NO_BOUND = 1e5  # stands in for none; no voltage in per unit or loading in percent comes near it


@dataclass(frozen=True, eq=False)
class _Worst:
    """A side at a point that the toolkit has yet to see."""

    excess: float
    period: Period
    output: Array
    side: int


class PowerFlow:
    def __init__(self, toolkit: Toolkit, system: System) -> None:
        self.toolkit = toolkit
        self.taps = toolkit.taps
        self._band = system.band
        grid = system.grid
        counts = len(grid.buses), len(grid.branches)
        kinds = np.array([Constraint.VOLTAGE, Constraint.AC_LOADING], object)
        # By side:
        self.tolerance = np.tile(np.repeat(_TOLERANCES, counts), 2)
        self.kinds = np.tile(kinds.repeat(counts), 2)
        self.is_voltage = np.tile(np.repeat([True, False], counts), 2)
        self.names = np.array((grid.buses + grid.branches) * 2, object)
        self._setting: Setting | None = None
        self.forget()

    def forget(self) -> None:
        self.dispute = ""  # why the toolkit has taken over from our solver, in a user's words
        self._worst: _Worst | None = None

    @property
    def is_trusted(self) -> bool:
        return not (self.dispute or self.toolkit.beyond_circuit)

    def bounds(self, period: Period) -> Array:
        """By side."""
        percent = self.toolkit.most_loading(period)
        return Box.concatenate(self._band, Box(-percent, percent)).sides

    def regulators(self, period: Period) -> Regulators:
        return self.setting(period).regulators

    def setting(self, period: Period) -> Setting:
        old = self._setting
        if old and old.period is period:
            return old
        self._setting = Setting.of(self.toolkit, period, old)
        return self._setting

    def solve(
        self,
        period: Period,
        named: dict[str, Array],
        states: Array | None = None,
        by_toolkit: bool = False,
    ) -> tuple[Points, list[str]]:
        """The points that have a solution, and the names of those that have none. With `states`,
        each point has its discrete taps held at its own."""
        setting = self.setting(period)
        names = tuple(named)
        outputs = np.array(list(named.values()))
        if setting.regulators.are_too_many and not self.dispute:
            self.dispute = (
                f"The taps of {listing(self.taps.names, 4)} can rest in too many ways to try all."
            )
        found = setting.solve(outputs, states)
        values = setting.quantities.values(found.solutions)
        zones = setting.regulators.zone_of
        # Only the toolkit can tell that there is no solution.
        is_open = ~found.solved | (not self.is_trusted)
        if not (by_toolkit or is_open.any()):
            return Points.of(names, outputs, found, values, zones), []
        settles = is_open & (self.toolkit.runs_controllers and states is None)
        asked = ((is_open | by_toolkit) & ~settles)[found.points] & found.counts.any(1)
        judged = self._judged(setting, outputs[found.points[asked]], found.solutions[asked])
        values[asked] = np.copysign(judged, values[asked])
        failed = found.points[asked][np.isnan(judged).all(1)]
        is_kept = ~settles & ~np.isin(np.arange(len(names)), failed)
        parts = [Points.of(names, outputs, found, values, zones).only(is_kept)]
        for at in np.flatnonzero(settles):
            starts = self.taps.own, *self._ends(self.taps.range)
            parts += self._settled(setting, names[at], outputs[at], np.unique(starts, axis=0))
        points = reduce(add, parts)
        return points, [name for name in names if name not in points.names]

    def _judge(self, setting: Setting) -> Judge:
        return Judge(self.toolkit, setting.period, setting.solver.inverters)

    def _judged(self, setting: Setting, outputs: Array, ours: Solutions) -> Array:
        """The toolkit's quantities for some of our solutions."""
        if not len(outputs):
            return np.empty((0, len(self.names) // 2))
        return self._judge(setting).run(outputs, setting.reactive(outputs, ours), ours.states)

    def _ends(self, positions: Box) -> tuple[Array, Array]:
        """The states of the lowest and of the highest voltages."""
        rises = self.taps.raises > 0
        low = np.where(rises, positions.lower, positions.upper)
        return low, np.where(rises, positions.upper, positions.lower)

    def _settled(self, setting: Setting, name: str, output: Array, starts: Array) -> list[Points]:
        """A point as the toolkit's own controllers leave it from some states, if they all do."""
        outputs = output[None].repeat(len(starts), 0)
        guesses = setting.reactive(outputs, setting.held(outputs, starts).solutions)
        judge = self._judge(setting)
        ends = [
            judge.settle(output, guess, start, leaning)
            for guess, start in zip(guesses, starts, strict=True)
            for leaning in self.toolkit.leanings
        ]
        values, states = map(np.concatenate, zip(*ends, strict=True))
        if np.isnan(values).all(1).any():
            return []
        ours = setting.held(output[None].repeat(len(states), 0), states)
        hunts = ours.hunts | np.any([np.ptp(each, 0) > 0 for _, each in ends], 0)
        found = Resting(ours.solutions, 0 * ours.points, ours.counts, hunts, np.ones(1, bool))
        values = np.copysign(values, setting.quantities.values(ours.solutions))
        return [Points.of((name,), output[None], found, values, setting.regulators.zone_of)]

    def positions(self, period: Period, points: Points) -> Box:
        """By regulator, the lowest and the highest at which it rests at any of the points."""
        if not len(self.taps):
            return self.taps.range
        counts = points.counts[:, self.regulators(period).own_zones]
        states = np.where(counts, points.solutions.states, np.nan)
        lowest, highest = (each.reduce(states, initial=np.nan) for each in (np.fmin, np.fmax))
        return Box(lowest, highest)

    def reactive(self, period: Period, output: Array) -> Array:
        """By law, the Mvar at one point, with the taps where they give its unit most voltage."""
        setting = self.setting(period)
        inverters = setting.solver.inverters
        laws = inverters.laws
        if not laws.has_curves:
            return inverters.of_output(output[None])[0]
        points, _ = self.solve(period, {"operated": output})
        if not points:
            return np.full(len(laws), np.nan)
        return inverters.given(output[None], points.sides[:, period.columns.buses[laws.columns]])[0]

    def gradients(self, period: Period, points: Points, at: Array, sides: Array) -> Array:
        """For each of the sides at its own point, the change per MW of every column."""
        backwards, quantities = np.divmod(sides, len(self.names) // 2)
        found = self.setting(period).gradients(points, points.sources[at, sides], quantities)
        return found * (1 - 2 * backwards)[:, None]

    def response(
        self, period: Period, points: Points, at: int, sides: Array, change: Array
    ) -> Array:
        """At one point, the change in the sides for each column of `change` by column."""
        backwards, quantities = np.divmod(sides, len(self.names) // 2)
        found = self.setting(period).response(points, at, quantities, change)
        return found * (1 - 2 * backwards)[:, None]

    def remember_worst(self, period: Period, points: Points, bounds: Array) -> None:
        """Keep the point that has come nearest to a bound so far. With no bound at all, it is
        that of the highest loading."""
        if not (self.is_trusted and len(points)):
            return
        excess = (points.sides - np.minimum(bounds, _NO_BOUND)) / self.tolerance
        at, side = divmod(int(excess.argmax()), len(bounds))
        if self._worst is None or excess[at, side] > self._worst.excess:
            self._worst = _Worst(excess[at, side], period, points.outputs[at], side)

    def confirm(self) -> bool:
        """Have the toolkit judge that point. If it disagrees on any voltage or loading there, it
        solves all points from now on."""
        worst = self._worst
        self._worst = None
        if worst is None:
            return True
        setting = self.setting(worst.period)
        points, _ = self.solve(worst.period, {"worst": worst.output})
        solution = points.solutions[points.sources[:, worst.side]]
        (theirs,) = self._judged(setting, points.outputs, solution)
        ours = abs(setting.quantities.values(solution)[0])
        apart = np.where(np.isnan(ours), 0, np.nan_to_num(abs(ours - theirs), nan=np.inf))
        if solution.solved.all():
            self._dispute_if(apart / _AGREED, worst.period, theirs, ours)
        if len(self.taps) and not self.dispute:
            self._confirm_taps(setting, points)
        return not self.dispute

    def _confirm_taps(self, setting: Setting, points: Points) -> None:
        """From a position beyond all that we found, its controllers must end at nothing worse."""
        period = setting.period
        found = self.positions(period, points)
        beyond = Box(*self.taps.range.clip(np.array([found.lower - 1, found.upper + 1])))
        ends = self._settled(setting, "worst", points.outputs[0], np.array(self._ends(beyond)))
        ours = points.sides[0]
        theirs = ends[0].sides[0] if ends else np.full(len(ours), np.nan)
        # Only in its own direction is a loading any worse.
        counts = np.isfinite(ours) & (self.is_voltage | ~(theirs < 0))
        fuller = np.where(self.is_voltage, ours, np.maximum(ours, np.roll(ours, len(ours) // 2)))
        with np.errstate(invalid="ignore"):
            worse = np.where(counts, np.nan_to_num(theirs - fuller, nan=np.inf), 0)
        self._dispute_if(worse, period, abs(theirs), abs(fuller))

    def _dispute_if(self, apart: Array, period: Period, theirs: Array, ours: Array) -> None:
        """If some quantity or side is `apart` by more than its tolerance."""
        side = int((apart / self.tolerance[: len(apart)]).argmax())
        if apart[side] > self.tolerance[side]:
            found = "no value" if np.isnan(theirs[side]) else f"{theirs[side]:.4f}"
            what = "voltage at" if self.is_voltage[side] else "loading of"
            self.dispute = (
                f"At {period.snapshot}, {self.toolkit.name} gives {found} for the {what} "
                f"'{self.names[side]}', and the fast solver {ours[side]:.4f}."
            )
