"""The room at each bus, some buses at a time."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dne_pypsa.errors import counted
from dne_pypsa.limits.room.controls import blocks
from dne_pypsa.limits.room.dc import Cause
from dne_pypsa.limits.room.outcomes import WITHOUT_DISPATCH, Control, Room, Served, Trial
from dne_pypsa.limits.room.reach import UNLIMITED
from dne_pypsa.model import Array
from dne_pypsa.options import Running
from dne_pypsa.simulation.preparation.real_time import RealTime
from dne_pypsa.simulation.run.cluster import each_of, threads_of
from dne_pypsa.simulation.run.real_time import Causes, in_ranks, judged, power_flow

logger = logging.getLogger(__name__)
SIGNS = {"export": 1, "import": -1}
_MOST_BUSES = 256  # in a part, which holds the effects of each on every side
_PARTS_PER_THREAD = 2  # each serves the plants anew, so more would only show the progress better
# A room beyond this rests on the stand-in for no limit, less whatever else the grid exchanges.
ENDLESS = UNLIMITED / 2
Worst = dict[tuple[int, int], tuple[tuple[float, int, int], Trial]]


@dataclass(frozen=True, eq=False)
class Rooms:
    """Of some newcomers. Arrays are by direction, newcomer and snapshot, as far as they go."""

    mw: Array
    stops: Array
    causes: list[Cause]
    yielded: Array  # the most MW that plants give up for it
    worst: Worst  # by direction, the least and the greatest room, each with its place in that order
    # Of the grid with no newcomer:
    held: Counter[Cause]
    curtailed_mwh: float


def run_hosting(problem: RealTime, columns: Array, running: Running) -> tuple[list[Rooms], str]:
    """For those newcomers in their order. Also says who has solved the power flows."""
    count = -(-len(columns) // _MOST_BUSES)
    if running.client is not None:
        count = min(max(count, _PARTS_PER_THREAD * threads_of(running.client)), len(columns))
    parts = np.array_split(columns, count)
    periods = len(problem.system.hours)
    logger.info("Finding the room at %d buses in %s.", len(columns), counted(periods, "period"))

    def run(problem: RealTime) -> list[Rooms]:
        done = 0

        def tick(more: int) -> None:
            nonlocal done
            done += more
            if running.progress:
                running.progress(done // periods, len(columns))

        if running.client is None:
            return [_rooms(problem, part, tick) for part in parts]
        return each_of(running.client, _rooms, problem, parts, lambda rooms: tick(rooms.mw[0].size))

    return judged(problem, run, _trials)


def _trials(parts: list[Rooms]) -> list[Trial]:
    keys = sorted({key for part in parts for key in part.worst})
    by_key = ([part.worst[key] for part in parts if key in part.worst] for key in keys)
    chosen = (min(each, key=lambda pair: pair[0]) for each in by_key)
    return list(
        {
            (order[1:], key[0]): trial for key, (order, trial) in zip(keys, chosen, strict=True)
        }.values()
    )


def _rooms(problem: RealTime, columns: Array, tick: Callable[[int], None] | None = None) -> Rooms:
    system = problem.system
    cutoff = problem.options.pro_rata_cutoff
    shape = len(SIGNS), len(columns), len(system.hours)
    mw = np.empty(shape)
    stops = np.empty(shape, np.int32)
    yielded = np.zeros(shape[:2])
    causes = Causes()
    worst: Worst = {}
    held = Counter[Cause]()
    curtailed = 0.0
    for control, steps in blocks(system, power_flow(problem), problem.plants):
        available = problem.available[steps].T
        served = control.serve(steps, in_ranks(problem, problem.plants, available), cutoff)
        held += control.held(served)
        # Where nothing serves the load at all, that is no loss to the grid's limits.
        no_dispatch = [at for at, each in enumerate(control.causes) if each in WITHOUT_DISPATCH]
        is_cut = ~np.isin(served.stops[problem.plants], no_dispatch)
        lost = (available - served.outputs[problem.plants]) * is_cut
        curtailed += lost.sum(0) @ system.hours[steps]
        for place, column in enumerate(columns):
            for direction, sign in enumerate(SIGNS.values()):
                room = control.room(served, column, sign, cutoff)
                mw[direction, place, steps] = room.mw
                stops[direction, place, steps] = causes.of(control.causes, room.stops)
                given_up = -room.changes[np.isin(room.columns, problem.plants)].sum(0)
                yielded[direction, place] = given_up.max(initial=yielded[direction, place])
                if problem.toolkit:
                    _keep_worst(
                        worst,
                        partial(_trial, control, served, room, column, sign),
                        room.mw,
                        steps,
                        column,
                        sign,
                    )
            if tick:
                tick(len(steps))
    return Rooms(mw, stops, list(causes.numbers), yielded, worst, held, curtailed)


def _keep_worst(
    worst: Worst, trial: Callable[[int], Trial], mw: Array, steps: Array, column: int, sign: int
) -> None:
    for end in 1, -1:
        sizes = np.where((mw > 0) & (mw < ENDLESS), end * mw, np.inf)
        period = int(sizes.argmin())
        order = sizes[period], steps[period], column
        if order < (worst[sign, end][0] if (sign, end) in worst else (np.inf,)):
            worst[sign, end] = order, trial(period)


def _trial(
    control: Control, served: Served, room: Room, column: int, sign: int, period: int
) -> Trial:
    step = served.steps[period]
    before = served.outputs[:, period]
    after = before.copy()
    after[room.columns] += room.changes[:, room.periods == period].sum(1)
    after[column] = sign * room.mw[period]
    return control.trial(step, before, after)
