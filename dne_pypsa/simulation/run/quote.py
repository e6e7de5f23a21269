"""What an applicant gets if every output is controlled in real time, behind its queue."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np

from dne_pypsa.limits.room.controls import blocks
from dne_pypsa.limits.room.dc import Cause
from dne_pypsa.limits.room.outcomes import Control, Served, Trial
from dne_pypsa.model import Array
from dne_pypsa.simulation.preparation.real_time import RealTime
from dne_pypsa.simulation.run.real_time import Causes, in_ranks, power_flow

# In the queue. Their directions are combined in every way, so each doubles the work.
MOST_BATTERIES = 4


class Request(NamedTuple):
    size: float
    cutoff: float


@dataclass(eq=False)
class Quote:
    """Arrays are by farm and snapshot. A farm that may want either way stands with its export."""

    wanted: Array
    outputs: Array
    stops: Array
    # Where the applicant may want either way:
    imports: Array  # negative
    import_stops: Array
    causes: list[Cause] = field(default_factory=list)
    held: Counter[Cause] = field(default_factory=Counter)
    worst: dict[int, tuple[float, Trial]] = field(default_factory=dict)  # by direction

    def lost_share(self, hours: Array) -> float:
        """Of the applicant's energy."""
        wanted = abs(self.wanted[-1]) * (1 + bool(len(self.imports))) @ hours
        given = abs(self.outputs[-1]) @ hours - (self.imports @ hours if len(self.imports) else 0)
        return float(1 - given / wanted) if wanted else 0.0


def run_quotes(
    problem: RealTime, requests: Sequence[Request], tick: Callable[[int], None] | None = None
) -> list[Quote]:
    """The applicant is the last of the newcomers, and the others have their capacity."""
    system = problem.system
    farms = system.columns.farms
    count = len(system.hours)
    imports = count * (problem.shares[-1] is None)
    quotes = [
        Quote(
            _wanted(problem, request.size),
            np.empty((len(farms), count)),
            np.empty((len(farms), count), np.int32),
            np.empty(imports),
            np.empty(imports, np.int32),
        )
        for request in requests
    ]
    causes = Causes()
    cutoff = problem.options.pro_rata_cutoff
    yielding = [shares is not None and (shares >= 0).all() for shares in problem.shares[:-1]]
    plants = np.r_[problem.plants, problem.newcomers[:-1][np.array(yielding, bool)]]
    for control, steps in blocks(system, power_flow(problem), plants):
        ranks = in_ranks(problem, farms, quotes[0].wanted[:, steps])
        head = list(takewhile(lambda rank: np.isin(rank.columns, problem.plants).all(), ranks))
        is_whole = sum(len(rank.columns) for rank in head) == len(problem.plants)
        first = control.serve(steps, head, cutoff) if is_whole else None
        for request, quote in zip(requests, quotes, strict=True):
            _serve(problem, control, steps, first, request, quote, causes)
            if tick:
                tick(len(steps))
        quotes[0].held += control.held(first or control.serve(steps, ranks, cutoff))
    for quote in quotes:
        quote.causes = list(causes.numbers)
        quote.held = quotes[0].held
    return quotes


def _wanted(problem: RealTime, size: float) -> Array:
    system = problem.system
    sizes = [*system.columns.range.upper[problem.newcomers[:-1]], size]
    full = np.ones(len(system.hours))
    rows = [
        size * (full if each is None else each)
        for size, each in zip(sizes, problem.shares, strict=True)
    ]
    return np.vstack([problem.available.T, np.array(rows)])


def _directions(problem: RealTime) -> list[Array]:
    """By farm, each combination of signs that those in the queue may want. The first has export."""
    first = len(problem.plants)
    two_way = [first + at for at, shares in enumerate(problem.shares[:-1]) if shares is None]
    combinations = list(product((1, -1), repeat=min(len(two_way), MOST_BATTERIES)))
    found = np.ones((len(combinations), first + len(problem.shares)))
    for signs, combination in zip(found, combinations, strict=True):
        signs[two_way] = np.resize(combination, len(two_way))
    return list(found)


def _serve(
    problem: RealTime,
    control: Control,
    steps: Array,
    first: Served | None,
    request: Request,
    quote: Quote,
    causes: Causes,
) -> None:
    """The applicant gets the least that it has in any of the queue's directions."""
    farms = problem.system.columns.farms
    new = farms[-1]
    later = np.arange(len(problem.plants) if first else 0, len(farms))
    for sign in (1, -1) if len(quote.imports) else (1,):
        found = []
        for signs in _directions(problem):
            signs[-1] = sign
            wanted = quote.wanted[np.ix_(later, steps)] * signs[later, None]
            ranks = in_ranks(problem, farms[later], wanted)
            served = first or control.serve(steps, ranks, request.cutoff)
            for rank in ranks if first else ():
                served = control.serve_next(served, rank, request.cutoff)
            found.append(served)
        given = np.array([each.outputs[new] for each in found])
        least = abs(given).argmin(0), np.arange(len(steps))
        stops = causes.of(control.causes, np.array([each.stops[new] for each in found])[least])
        if sign < 0:
            quote.imports[steps] = given[least]
            quote.import_stops[steps] = stops
        else:
            quote.outputs[:, steps] = found[0].outputs[farms]
            quote.stops[:, steps] = causes.of(control.causes, found[0].stops[farms])
            quote.outputs[-1, steps] = given[least]
            quote.stops[-1, steps] = stops
        if problem.toolkit:
            _keep_worst(quote, control, first, found[0], new)


def _keep_worst(
    quote: Quote, control: Control, first: Served | None, served: Served, new: int
) -> None:
    """Each way, the period in which the applicant gives or takes the most."""
    for sign in 1, -1:
        period = int((sign * served.outputs[new]).argmax())
        mw = sign * served.outputs[new, period]
        if mw > quote.worst.get(sign, (0.0,))[0]:
            step = served.steps[period]
            after = served.outputs[:, period]
            before = first.outputs[:, period] if first else after
            trial = control.trial(step, before, after)
            quote.worst[sign] = mw, trial
