"""Some periods at some outputs, with the margin of every side, and how far they can go from there.

The sides are those of the DC model, then those of the AC power flow, and last a power flow with no
solution.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dne_pypsa.limits.room.ac import AcSides, Path, Point
from dne_pypsa.limits.room.dc import DcSides
from dne_pypsa.limits.room.impedances import at
from dne_pypsa.limits.room.margins import Margins, Spare
from dne_pypsa.limits.room.reach import BLOCKED, NO_SIDE, UNLIMITED, reach
from dne_pypsa.limits.solver import TOLERANCE
from dne_pypsa.model import Array

# Shares of the AC check's tolerance. A side with less margin than the first is full. It may still
# rise by the rounding of a solution in single precision, for a voltage and for a loading.
_FULL = 0.06
_NOISE = 0.01, 0.05
_FIRST_RISE = 0.2  # per unit; a first try moves no voltage by more, even if none has a band
_EDGE_STEPS = 8  # to find where a tap steps; they leave a voltage less than its tolerance
_MOST_EDGES = 20  # more than a tap passes on its way


class Move(NamedTuple):
    """For a distance of 1."""

    columns: Array  # the units that respond come last
    mw: Array
    effects: Array  # sides by the columns before those

    @property
    def own_mw(self) -> Array:
        return self.mw[: self.effects.shape[1]]


class Excess(NamedTuple):
    """By period, what the worst side has to fall by, or 0 if all pass; and that side."""

    amounts: Array
    sides: Array


@dataclass(frozen=True, eq=False)
class _InAc:
    sides: AcSides
    point: Point
    values: Array
    margins: Margins  # a full side has its noise
    noise: Array  # by side
    taps: Array

    def only(self, periods: Array) -> "_InAc":
        return replace(
            self,
            point=self.point.only(periods),
            values=at(self.values, periods),
            margins=self.margins.only(periods),
            taps=at(self.taps, periods),
        )

    @cached_property
    def lowest_bounds(self) -> Array:
        return (self.values + self.margins.own).min(1)


@dataclass(frozen=True, eq=False)
class Start:
    outputs: Array  # by column
    is_held: Array  # by side, whether it is beyond its bound
    dc: Margins
    ac: _InAc | None

    @classmethod
    def of(cls, dc: DcSides, ac: AcSides | None, steps: Array, outputs: Array) -> Self:
        outputs = outputs.copy()
        excess = dc.excess(steps, outputs)
        margins = Margins.having(np.where(excess < -TOLERANCE, -excess, 0.0))
        if ac is None:
            is_held = np.vstack([excess > TOLERANCE, np.zeros(len(steps), bool)])
            return cls(outputs, is_held, margins, None)
        point, seen, left = ac.start(steps, outputs)
        tolerance = ac.flow.tolerance.astype(np.float32)[:, None]
        noise = tolerance[:, 0] * np.where(ac.flow.is_voltage, *_NOISE).astype(np.float32)
        is_held = np.vstack([excess > TOLERANCE, (left < -tolerance) & seen.solved, ~seen.solved])
        np.copyto(left, noise[:, None], where=left < _FULL * tolerance)
        in_ac = _InAc(ac, point, seen.values, Margins.having(left), noise, seen.taps)
        return cls(outputs, is_held, margins, in_ac)

    def only(self, periods: Array) -> "Start":
        if len(periods) == self.outputs.shape[1]:
            return self
        arrays = at(self.outputs, periods), at(self.is_held, periods)
        return Start(*arrays, self.dc.only(periods), self.ac and self.ac.only(periods))

    def reach(
        self, move: Move, most: Array, precision: float, spare: Spare | None = None
    ) -> tuple[Array, Array, Excess]:
        """How far the move can go with no side beyond its bound on the way, and what stops it. The
        sides may use their `spare` too, and the last value tells how much of it they do."""
        count = len(self.dc.own)
        of_dc, of_ac = np.split(move.effects, [count])
        mw = move.own_mw
        most, stops = self.dc.with_spare(spare, 0).reach(of_dc, mw, most)
        if self.ac is None:
            return most, stops, self._excess(move, most, None)
        margins = self.ac.margins.with_spare(spare, count)
        rises = abs(of_ac[self.ac.sides.flow.is_voltage]).max(0) @ abs(mw)
        first = np.minimum(most, _FIRST_RISE / rises.clip(_FIRST_RISE / UNLIMITED))
        guess, expected = margins.reach(of_ac, mw, first)
        way = _Way(self.ac, move, margins, expected)
        is_unsolved = self.is_held[-1]
        distance, sides = way.reach(guess, most * ~is_unsolved, precision)
        sides[is_unsolved] = len(of_ac)
        stops = np.where(sides == NO_SIDE, stops, sides + count)
        return distance, stops, self._excess(move, distance, way.excess)

    def excess(self, move: Move) -> Excess:
        """After the whole move."""
        whole = np.ones(self.outputs.shape[1])
        if self.ac is None:
            return self._excess(move, whole, None)
        way = _Way(self.ac, move, self.ac.margins, np.empty(0, int))
        return self._excess(move, whole, way.seen(whole, np.arange(len(whole)))[-1])

    def _excess(self, move: Move, distance: Array, of_ac: Excess | None) -> Excess:
        count = len(self.dc.own)
        amounts, sides = self.dc.excess(move.effects[:count], move.own_mw * distance)
        amounts *= amounts > TOLERANCE
        if of_ac is None:
            return Excess(amounts, sides)
        is_ac = (amounts == 0) & (distance > 0)
        return Excess(
            np.where(is_ac, of_ac.amounts, amounts), np.where(is_ac, of_ac.sides + count, sides)
        )


class _Way:
    """A move as the AC power flow sees it."""

    def __init__(self, start: _InAc, move: Move, margins: Margins, expected: Array) -> None:
        """The sides that are `expected` to stop it are always worked out."""
        self._start = start
        self._margins = margins
        self._effects = move.effects[-len(start.values) :]
        self._mw = move.own_mw
        self._path = Path(start.sides, start.point, move.columns, move.mw)
        self._bounds = start.lowest_bounds.copy()
        self._bounds[expected[expected != NO_SIDE]] = -np.inf
        # At the last distance that passed:
        self._taps = start.taps.copy()
        self.excess = Excess(np.zeros(move.mw.shape[1]), np.zeros(move.mw.shape[1], int))

    def seen(self, distance: Array, periods: Array) -> tuple[Array, Array, Array, Excess]:
        """The greatest share of a margin that is used, its side, the taps, and the excess."""
        start = self._start
        seen = self._path.seen(distance, periods, self._bounds)
        each = np.arange(len(periods))
        shares = np.zeros(len(periods))
        sides = np.full(len(periods), NO_SIDE)
        excess = Excess(shares, sides)
        if len(seen.sides):
            with np.errstate(invalid="ignore"):  # where there is no solution
                rises = seen.values - at(start.values[seen.sides], periods)
                own = at(start.margins.own[seen.sides], periods)
                used = rises / own
                fullest = used.argmax(0)
                beyond = rises[fullest, each] - own[fullest, each]
                sides = seen.sides[fullest]
                excess = Excess(np.where(beyond > 0, beyond + start.noise[sides], 0.0), sides)
                allowed = own
                if spare := self._margins.spare:
                    moved = distance * abs(at(self._mw, periods)).sum(0)
                    most = np.outer(spare.per_mw[seen.sides], moved.astype(np.float32))
                    allowed = own + np.minimum(at(spare.of(seen.sides), periods), most)
                    used = rises / allowed
                    fullest = used.argmax(0)
                    sides = seen.sides[fullest]
            shares = used[fullest, each].astype(float)
            # A move that loads a full side gets nowhere, though its first steps hide in the noise.
            full = np.flatnonzero((allowed[fullest, each] == start.noise[sides]) & (shares > 0.5))
            loads = np.vecdot(self._effects[sides[full]], self._mw.T[periods[full]]) > 0
            shares[full[loads]] = BLOCKED
        if seen.solved.all():
            return shares, sides, seen.taps, excess
        none = len(start.values)
        unsolved = ((np.inf, shares), (none, sides), (np.inf, excess.amounts), (none, excess.sides))
        shares, sides, *beyond_it = (np.where(seen.solved, given, fill) for fill, given in unsolved)
        return shares, sides, seen.taps, Excess(*beyond_it)

    def _used(self, distance: Array, periods: Array) -> tuple[Array, Array]:
        shares, sides, taps, excess = self.seen(distance, periods)
        passes = shares <= 1
        for kept, found in zip((self._taps, *self.excess), (taps, *excess), strict=True):
            kept[..., periods[passes]] = found[..., passes]
        return shares, sides

    def reach(self, guess: Array, most: Array, precision: float) -> tuple[Array, Array]:
        distance, sides = reach(self._used, guess, most, precision)
        going = np.arange(len(distance))
        for _ in range(_MOST_EDGES if len(self._taps) else 0):
            failing, at_edge = self._failing_before(distance, going)
            going = np.flatnonzero(failing)
            if not len(going):
                break
            nearer, stops = reach(self._used, np.minimum(guess, failing), failing, precision)
            distance[going] = nearer[going]
            sides[going] = np.where(stops == NO_SIDE, at_edge, stops)[going]
        return distance, sides

    def _failing_before(self, distance: Array, going: Array) -> tuple[Array, Array]:
        """A voltage peaks just before a tap has to step back. This finds the last such place, and
        gives a distance there that fails, with its side. It is 0 if all pass."""
        failing = np.zeros(len(distance))
        sides = np.full(len(distance), NO_SIDE)
        going = going[((self._start.taps > self._taps).any(0) & (distance > 0))[going]]
        low = np.zeros(len(going))
        high = distance[going]
        for _ in range(_EDGE_STEPS):
            if not len(going):
                break
            middle = (low + high) / 2
            shares, stops, taps, _ = self.seen(middle, going)
            is_before = (taps > self._taps[:, going]).any(0)
            passes = shares <= 1
            failing[going[~passes]] = middle[~passes]
            sides[going[~passes]] = stops[~passes]
            low = np.where(is_before, middle, low)[passes]
            high = np.where(is_before, high, middle)[passes]
            going = going[passes]
        return failing, sides
