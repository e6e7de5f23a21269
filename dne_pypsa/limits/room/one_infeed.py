"""Control in real time where the balance fixes every unit, as with one external grid.

Farms rise together until a side stops those that have a real part in it. A farm with a smaller part
goes on, and the plants that do have one yield to it.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dne_pypsa.limits.room.ac import AcSides
from dne_pypsa.limits.room.dc import Cause, DcSides
from dne_pypsa.limits.room.impedances import at
from dne_pypsa.limits.room.margins import Spare
from dne_pypsa.limits.room.outcomes import NO_SOLUTION, Rank, Room, Served, Trial
from dne_pypsa.limits.room.reach import NO_SIDE, UNLIMITED
from dne_pypsa.limits.room.start import Excess, Move, Start
from dne_pypsa.model import Array, System

# Of a margin, what may be left unused. After a cut, what is left has to count as nothing.
_OF_ROOM, _OF_CUT = 4e-3, 2e-4
_RELIED_ON = 0.8  # of what the plants could yield in AC, as their effects are those at no load
# A move's effect under load may be so many times the cutoff. Beyond that, as where it makes a tap
# step, the plants do not yield.
_UNDER_LOAD = 2.0
# What they yield in each round, as a share of what those effects ask for. Starting low, they give
# little more than they must. For a room it only matters that some cut will do.
_SPARING = 1.0, 1.1, *[1.2] * 4, *[1.5] * 4, *[3.0] * 4
_GENEROUS = _SPARING[2:]
_ENTRIES = 600_000  # sides by periods in a block; with more, no call's overhead is left to spread
_BLOCKS = 16, 2048


class _Risen(NamedTuple):
    distance: Array
    stops: Array
    # Where plants yield:
    periods: Array
    yielded: Array  # by plant
    yields_to: Array  # by plant, the side


class OneInfeed:
    def __init__(self, system: System, dc: DcSides, ac: AcSides | None, plants: Array) -> None:
        """`plants` are the columns that can be made to yield."""
        self._system = system
        self._dc = dc
        self._ac = ac
        self._plants = plants
        self.causes = [*dc.causes, *(ac.causes if ac else ()), NO_SOLUTION]
        self.block = int(np.clip(_ENTRIES // len(self.causes), *_BLOCKS))
        self._known: dict[int, tuple[Array, Array, Array]] = {}
        each_alone = self._move(plants, np.eye(len(plants)))
        self._of_plants = each_alone.effects
        self._response = each_alone.mw[len(plants) :]  # free units by plants
        self._last: tuple[Start, float, Array] | None = None
        self._largest = self._of_plants.max(1, initial=0)
        self._reliefs: dict[float, Array] = {}

    def _move(self, columns: Array, mw: Array) -> Move:
        new = np.array([each for each in columns.tolist() if each not in self._known], int)
        if len(new):
            self._learn(new)
        known = [self._known[each] for each in columns.tolist()]
        takes = mw.max(1, initial=-1) <= 0
        effects = np.array([each[int(sign)] for each, sign in zip(known, takes, strict=True)])
        response = np.array([each[2] for each in known]).reshape(len(columns), len(self._dc.free))
        effects = effects.reshape(len(columns), len(self.causes) - 1).T
        return Move(np.r_[columns, self._dc.free], np.vstack([mw, response.T @ mw]), effects)

    def _learn(self, columns: Array) -> None:
        """Each one's effects while it gives and while it takes, and the units' response."""
        giving, response = self._dc.effects(columns)
        taking = giving
        if self._ac:
            whole, lawful = self._ac.effects(columns, self._dc.free, response)
            taking = np.vstack([giving, whole - 2 * lawful])
            giving = np.vstack([giving, whole])
        self._known |= zip(
            columns.tolist(), zip(giving.T, taking.T, response.T, strict=True), strict=True
        )

    def _relief(self, cutoff: float) -> Array:
        """Sides by plants: the effects of those that have a real part."""
        if cutoff not in self._reliefs:
            is_real = self._of_plants >= cutoff * self._largest[:, None]
            self._reliefs[cutoff] = (self._of_plants * is_real).clip(0)
        return self._reliefs[cutoff]

    def _start(self, served: Served) -> Start:
        if served.kept is None:
            served.kept = Start.of(self._dc, self._ac, served.steps, served.outputs)
        return served.kept

    def serve(self, steps: Array, ranks: Sequence[Rank], cutoff: float) -> Served:
        shape = len(self._system.columns), len(steps)
        served = Served(steps, [], np.zeros(shape), np.full(shape, NO_SIDE, np.int32))
        for rank in ranks:
            served = self.serve_next(served, rank, cutoff)
        return served

    def serve_next(self, served: Served, rank: Rank, cutoff: float) -> Served:
        columns, wanted = rank
        outputs = served.outputs.copy()
        stops = served.stops.copy()
        is_rising = wanted != 0
        going = np.arange(len(served.steps))
        start = self._start(served) if is_rising.any() else None
        while start:
            left = at((wanted - outputs[columns]) * is_rising, going)
            move = self._move(columns, left)
            most = np.asarray(left.any(0), float)
            risen = self._risen(start, move, most, _OF_CUT, cutoff, _SPARING)
            outputs[np.ix_(columns, going)] += risen.distance * left
            yielding = np.ix_(self._plants, going[risen.periods])
            outputs[yielding] -= risen.yielded
            is_first = (stops[yielding] == NO_SIDE) & (risen.yielded > 0)
            stops[yielding] = np.where(is_first, risen.yields_to, stops[yielding])
            is_short = risen.distance < most
            going = going[is_short]
            sides = risen.stops[is_short]
            stopped = self._behind(sides, move.effects, left[:, is_short], cutoff)
            stops[np.ix_(columns, going)] = np.where(stopped, sides, stops[np.ix_(columns, going)])
            is_rising[:, going] &= ~stopped
            going = going[is_rising[:, going].any(0)]
            if not len(going):
                break
            start = Start.of(self._dc, self._ac, served.steps[going], outputs[:, going])
        return Served(served.steps, [*served.ranks, rank], outputs, stops)

    def _behind(self, sides: Array, effects: Array, mw: Array, cutoff: float) -> Array:
        """By farm and period, whether it rises and has a real part in that period's side."""
        is_known = (sides != NO_SIDE) & (sides < len(effects))
        sides = sides * is_known
        parts = effects[sides].T * np.sign(mw) * is_known
        largest = np.minimum(self._largest[sides], parts.max(0, initial=0))
        is_behind = (parts > 0) & (parts >= cutoff * largest)
        # With no effect to go by, it is the curvature that stops them all.
        return np.where(is_behind.any(0), is_behind, mw != 0)

    def room(self, served: Served, column: int, sign: int, cutoff: float) -> Room:
        count = len(served.steps)
        move = self._move(np.array([column]), np.full((1, count), float(sign)))
        most = np.full(count, UNLIMITED)
        risen = self._risen(self._start(served), move, most, _OF_ROOM, cutoff, _GENEROUS)
        return Room(risen.distance, risen.stops, risen.periods, self._plants, -risen.yielded)

    def _risen(
        self,
        start: Start,
        move: Move,
        most: Array,
        precision: float,
        cutoff: float,
        shares: Sequence[float],
    ) -> _Risen:
        """As `Start.reach`, but the plants yield on each side where the move has no real part."""
        real = cutoff * self._largest
        signs = np.sign(move.own_mw)
        signs = signs[:, :1] if (signs == signs[:, :1]).all() else signs
        parts = sum(1.0 * (way * move.effects >= real[:, None]) @ (signs == way) for way in (1, -1))
        per_mw = (_UNDER_LOAD * real).astype(np.float32)
        spare = Spare(self._yieldable(start, cutoff), np.equal(parts, 0), per_mw)
        distance, stops, excess = start.reach(move, most, precision, spare)
        periods = np.flatnonzero(excess.amounts)
        none = np.empty((len(self._plants), 0), int)
        if not len(periods):
            return _Risen(distance, stops, periods, none, none)
        start = start.only(periods)
        move = move._replace(mw=move.mw[:, periods])
        found = _Risen(
            distance[periods], stops[periods], periods, *np.zeros((2, len(none), len(periods)))
        )
        excess = Excess(*(each[periods] for each in excess))
        is_spare = at(np.broadcast_to(spare.counts, spare.amounts.shape), periods)
        passes = self._yield(start, move, found, excess, is_spare, cutoff, shares)
        if not passes.all():  # then nobody yields
            failed = np.flatnonzero(~passes)
            move = move._replace(mw=move.mw[:, failed])
            shorter = start.only(failed).reach(move, most[periods[failed]], precision)
            found.distance[failed], found.stops[failed], _ = shorter
        distance[periods] = found.distance
        stops[periods] = found.stops
        return _Risen(distance, stops, periods, found.yielded * passes, found.yields_to.astype(int))

    def _yieldable(self, start: Start, cutoff: float) -> Array:
        """By side, what the plants with a real part could take off it. All newcomers share it."""
        if self._last is None or self._last[0] is not start or self._last[1] != cutoff:
            given = start.outputs[self._plants].clip(0)
            amounts = self._relief(cutoff).astype(np.float32) @ given.astype(np.float32)
            amounts[len(start.dc.own) :] *= _RELIED_ON
            amounts *= 1 - 1e-5  # so that rounding asks for no more than they have
            self._last = start, cutoff, amounts
        return self._last[2]

    def _yield(
        self,
        start: Start,
        move: Move,
        risen: _Risen,
        excess: Excess,
        is_spare: Array,
        cutoff: float,
        shares: Sequence[float],
    ) -> Array:
        """Changes `risen` until no side is beyond its bound, and tells where that has succeeded.

        The plants behind the worst side give up the same share of their output. If that has loaded
        a side in which the move has a real part, the move gives way instead.
        """
        relief = self._relief(cutoff)
        count = len(move.own_mw)
        given = start.outputs[self._plants].clip(0)
        distance, stops, _, yielded, yields_to = risen
        passes = np.zeros(len(distance), bool)
        going = np.arange(len(distance))
        for share in shares:
            is_open = (excess.amounts > 0) & (excess.sides < len(relief))
            going = going[is_open]
            if not len(going):
                break
            amounts, sides = (each[is_open] for each in excess)
            asked = amounts * np.where(sides < len(start.dc.own), 1.0, share)
            slopes = np.vecdot(move.effects[sides], move.own_mw.T[going])
            gives_way = ~is_spare[sides, going] & (slopes > 0)
            back = going[gives_way]
            distance[back] = (distance[back] - asked[gives_way] / slopes[gives_way]).clip(0)
            stops[back] = sides[gives_way]
            left = at(given - yielded, going) * (relief[sides].T > 0) * ~gives_way
            cut = asked / np.vecdot(relief[sides], left.T).clip(1e-12)
            yielded[:, going] += cut.clip(0, 1) * left
            yields_to[:, going] = np.where(left > 0, sides, yields_to[:, going])
            used = np.flatnonzero(yielded.any(1))
            less = -at(yielded[used], going)
            own, units = np.split(at(move.mw * distance, going), [count])
            both = Move(
                np.r_[move.columns[:count], self._plants[used], self._dc.free],
                np.vstack([own, less, units + self._response[:, used] @ less]),
                np.hstack([move.effects, self._of_plants[:, used]]),
            )
            excess = start.only(going).excess(both)
            passes[going] = excess.amounts == 0
        return passes

    def held(self, served: Served) -> Counter[Cause]:
        periods = self._start(served).is_held.sum(1)
        found = Counter[Cause]()
        for side in np.flatnonzero(periods):
            found[self.causes[side]] += int(periods[side])
        return found

    def trial(self, step: int, before: Array, after: Array) -> Trial:
        outputs = np.column_stack([before, after])
        self._dc.excess(np.array([step, step]), outputs)
        return Trial(step, *outputs.T)
