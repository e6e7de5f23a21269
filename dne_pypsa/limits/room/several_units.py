"""Control in real time where the units have a choice. They take any output within their ranges
that makes room, so each answer is a linear program."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.fast.filling import raised_by_program
from dne_pypsa.limits.room.dc import Cause
from dne_pypsa.limits.room.outcomes import Rank, Room, Served, Trial
from dne_pypsa.limits.room.programs import Programs
from dne_pypsa.limits.room.reach import NO_SIDE, UNLIMITED
from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import TOLERANCE
from dne_pypsa.model import Array, Box, Period, ShiftFactors, System

# The AC power flow has the last word on a branch. Its DC rating only keeps the first dispatch near,
# so it is raised by more than a high voltage and the losses could add.
_BEYOND_DC = 1.25
_SHORT = 100 * TOLERANCE  # MW that a farm has to lack for a cause to be named


class SeveralUnits:
    block = 4

    def __init__(self, system: System, flow: PowerFlow | None, in_ac: Array, plants: Array) -> None:
        """`in_ac` marks branches, and `plants` are the columns that can be made to yield."""
        self._system = system
        self._flow = flow
        self._in_ac = in_ac
        self._plants = plants
        self._flow_limits = FlowLimits(system.period(0, None), ShiftFactors(system.grid))
        self.causes: list[Cause] = []
        self._places: dict[Cause, int] = {}

    def _place(self, cause: Cause) -> int:
        if cause not in self._places:
            self._places[cause] = len(self.causes)
            self.causes.append(cause)
        return self._places[cause]

    def _span(self, step: int, wanted: Array) -> Box:
        """By column, for farms that may have anything from nothing to what they want."""
        system = self._system
        columns = system.columns
        units = Box(system.minimum[step], system.maximum[step])
        wanted = columns.of_farms(wanted)
        return columns.join_ranges(units, Box(wanted.clip(None, 0), wanted.clip(0)))

    def _rises(self, ranks: Sequence[Rank], place: int) -> Array:
        """Ranks by columns: what each wants in one of the periods."""
        rises = np.zeros((len(ranks), len(self._system.columns)))
        for rise, rank in zip(rises, ranks, strict=True):
            rise[rank.columns] = rank.wanted[:, place]
        return rises

    def _programs(self, period: Period, wanted: Array) -> Programs:
        normal = period.ratings.normal * np.where(self._in_ac, _BEYOND_DC, 1)
        in_dc = replace(period, ratings=replace(period.ratings, normal=normal))
        span = self._span(period.step, wanted)
        return Programs(self._flow_limits.of(in_dc), period, self._flow, span)

    def serve(self, steps: Array, ranks: Sequence[Rank], cutoff: float) -> Served:
        shape = len(self._system.columns), len(steps)
        served = Served(steps, list(ranks), np.zeros(shape), np.full(shape, NO_SIDE, np.int32), [])
        for place, step in enumerate(steps):
            wanted = self._rises(ranks, place).sum(0)
            served.kept.append(self._programs(self._system.period(step, None), wanted))
            self._fill(served, place, served.kept[place].passing, cutoff, learn=True)
        return served

    def serve_next(self, served: Served, rank: Rank, cutoff: float) -> Served:
        ranks = [*served.ranks, rank]
        more = Served(served.steps, ranks, served.outputs.copy(), served.stops.copy(), served.kept)
        for place in np.flatnonzero(rank.wanted.any(0)).tolist():
            self._fill(more, place, served.outputs[:, place], cutoff)
        return more

    def _fill(
        self, served: Served, place: int, passing: Array, cutoff: float, learn: bool = False
    ) -> None:
        programs = served.kept[place]
        rises = self._rises(served.ranks, place)
        wanted = rises.sum(0)
        if programs.passing is None:
            served.stops[wanted != 0, place] = self._place(programs.held[-1])
            return

        def aim(block: DispatchBlock) -> None:
            raised_by_program(block, block.columns, 0 * wanted, rises, cutoff)

        found = programs.best(self._span(served.steps[place], wanted), aim, passing, learn)
        served.outputs[:, place] = found.output
        served.stops[:, place] = NO_SIDE
        for column in np.flatnonzero((wanted != 0) & (abs(wanted - found.output) > _SHORT)):
            served.stops[column, place] = self._place(found.cause(column, np.sign(wanted[column])))

    def room(self, served: Served, column: int, sign: int, cutoff: float) -> Room:
        count = len(served.steps)
        mw = np.zeros(count)
        stops = np.empty(count, int)
        changes = np.zeros(served.outputs.shape)

        def aim(block: DispatchBlock) -> None:
            block.program.set_costs(block.columns[self._plants], -1 / cutoff)
            block.program.set_costs(block.columns[[column]], -sign)
            block.solve_feasible()

        for place, programs in enumerate(served.kept):
            if programs.passing is None:
                stops[place] = self._place(programs.held[-1])
                continue
            passing = served.outputs[:, place]
            wanted = passing.copy()
            wanted[column] = sign * UNLIMITED
            found = programs.best(self._span(served.steps[place], wanted), aim, passing)
            mw[place] = abs(found.output[column])
            stops[place] = self._place(found.cause(column, sign))
            changes[:, place] = found.output - passing
        changes *= abs(changes) > TOLERANCE
        return Room(mw, stops, np.arange(count), np.arange(len(changes)), changes)

    def held(self, served: Served) -> Counter[Cause]:
        return Counter(cause for programs in served.kept for cause in set(programs.held))

    def trial(self, step: int, before: Array, after: Array) -> Trial:
        return Trial(step, before.copy(), after.copy())
