"""Runs with control in real time as a `Hosting`, or as the studies of a quote."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import FallbackWarning, counted, listing, warn
from dne_pypsa.limits.room.dc import Cause
from dne_pypsa.limits.room.outcomes import FAILED, NO_SOLUTION, UNBALANCED
from dne_pypsa.limits.room.reach import UNLIMITED
from dne_pypsa.model import Array, Proviso, System, cause_text
from dne_pypsa.results.fields import ESTIMATES, INSIDE, Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.summaries import CAUSE
from dne_pypsa.simulation.assembly.geography import geography
from dne_pypsa.simulation.preparation.real_time import RealTime
from dne_pypsa.simulation.run.hosting import ENDLESS, SIGNS, Rooms
from dne_pypsa.simulation.run.quote import Quote

_UNKNOWN = ("unserved_mwh", "surplus_mwh", "cost", "total_cost", "outran_ramp", "fitted_coverage")


def remarks(problem: RealTime, held: Counter[Cause], causes: Sequence[Cause]) -> list[str]:
    """What a run has found that its first lines have to say. Each is also a warning."""
    found = [*map(Proviso, _of_held(held, len(problem.system.hours)))]
    for each in found:
        warn(each)
    if FAILED in causes:
        found.append(Proviso("The solver has failed in some periods, which are given no room."))
        warn(found[-1], FallbackWarning)
    return [*found]


def _of_held(held: Counter[Cause], count: int) -> Iterator[str]:
    def some(periods: int) -> str:
        return f"in {periods:,} of {count:,} periods" if count > 1 else "as it stands"

    whole = {
        NO_SOLUTION: "the AC power flow has no solution",
        UNBALANCED: "no dispatch balances the grid",
    }
    for cause, text in whole.items():
        if held[cause]:
            yield f"Even with no newcomer, {text} {some(held[cause])}. There is no room then."
    others = [each for each in held.most_common() if each[0] not in (*whole, FAILED)]
    for cause, periods in others[:1]:
        more = f", and {counted(len(others) - 1, 'other bound')}{' at times' * (count > 1)}"
        more *= len(others) > 1
        yield (
            f"Even with no newcomer, the grid breaks a bound {some(periods)}: "
            f"{cause_text(*cause)}{more}. Nobody gets room that would make such a violation worse."
        )


def _moving_units(problem: RealTime) -> list[str]:
    """A sentence if some island has more than one."""
    system = problem.system
    columns = system.columns
    moving = columns.units[(system.maximum > system.minimum).any(0)]
    moving = np.setdiff1d(moving, columns.external_grids)
    islands = system.grid.island[columns.buses[np.r_[moving, columns.external_grids]]]
    if not len(moving) or np.bincount(islands).max() < 2:
        return []
    names = listing((columns.names[column] for column in moving), 3)
    return [
        Proviso(
            f"Each dispatched unit ({names}) takes any output within its range that makes room, "
            "whatever its cost and its ramps."
        )
    ]


def _unbalanced(system: System, buses: Array) -> list[str]:
    """A sentence on the buses in whose island no unit can move."""
    moving = system.columns.units[(system.maximum > system.minimum).any(0)]
    ports, columns = system.ports
    islands = system.grid.island
    alone = buses[~np.isin(islands[buses], islands[ports[np.isin(columns, moving)]])]
    if not len(alone):
        return []
    names = listing((system.grid.buses[bus] for bus in alone), 3)
    remedy = " Links keep their schedule, unless flexible=True (--flexible)." * bool(system.frozen)
    return [Proviso(f"No unit could balance a newcomer at {names}, so it has no room.{remedy}")]


def _assumptions(problem: RealTime, more: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*more, *problem.assumptions, *_moving_units(problem)]))


def assemble_hosting(
    problem: RealTime,
    parts: list[Rooms],
    labels: Sequence[Any],
    settings: dict[str, Any],
    notes: Sequence[str],
) -> Hosting:
    """The parts have the first newcomer of each of the grid's buses."""
    system = problem.system
    grid = system.grid
    homes = system.columns.buses[problem.newcomers]
    places, buses = pd.factorize(homes)
    names = pd.Index(np.array(grid.buses, object)[buses], name="name")
    mw = np.concatenate([part.mw for part in parts], 1)
    mw[mw > ENDLESS] = UNLIMITED
    rows = []
    owners = iter(zip(names, mw.swapaxes(0, 1), strict=True))
    for part in parts:
        for stops, (name, rooms) in zip(part.stops.swapaxes(0, 1), owners, strict=False):
            for direction, by_period, room in zip(SIGNS, stops, rooms, strict=True):
                periods = np.bincount(by_period[room < UNLIMITED])
                rows += sorted(
                    (name, direction, *part.causes[at], periods[at], room[by_period == at].min())
                    for at in np.flatnonzero(periods)
                )
    causes = [cause for part in parts for cause in part.causes]
    x, y = system.places[homes].T
    yielded = np.concatenate([part.yielded.max(0) + 0.0 for part in parts])
    sites = {"label": labels, "bus": names[places], "x": x, "y": y, "yielded_mw": yielded[places]}
    shares = problem.shares[0]
    energies = {
        "available_mwh": float(system.hours @ problem.available.sum(1)),
        "curtailed_mwh": parts[0].curtailed_mwh,
    }
    return Hosting(
        _export_room=pd.DataFrame(mw[0].T, system.snapshots, names),
        _import_room=pd.DataFrame(mw[1].T, system.snapshots, names),
        periods=pd.DataFrame(
            {"hours": system.hours, "like": 1.0 if shares is None else shares}, system.snapshots
        ),
        _binding=pd.DataFrame(rows, columns=["bus", "direction", *CAUSE, "periods", "least_mw"]),
        _sites=pd.DataFrame(sites),
        _branches=geography(system)["branches"].filter(regex="^(name|[xy].)$"),
        settings=problem.settings() | settings | {"plants": energies},
        assumptions=_assumptions(
            problem, [*remarks(problem, parts[0].held, causes), *_unbalanced(system, buses), *notes]
        ),
    )


def assemble_quote(problem: RealTime, quote: Quote, notes: Sequence[str], seconds: float) -> Study:
    """It has the farms alone, and NaN for the figures that a dispatch of the units would give."""
    system = problem.system
    hours = system.hours
    names = pd.Index(system.farm_names, name="name")

    def frame(values: Array) -> pd.DataFrame:
        return pd.DataFrame(values.T, system.snapshots, names)

    outputs = quote.outputs
    lost = abs(quote.wanted - outputs)
    is_short = lost > INSIDE
    farms, steps = np.nonzero(is_short)
    shortfalls = [(farms, quote.stops[is_short], lost[is_short] * hours[steps])]
    lower = np.zeros(outputs.shape)
    taking = np.flatnonzero(outputs.min(1) < 0)
    lower[taking] = outputs[taking].clip(None, 0)
    if len(quote.imports):
        lower[-1] = quote.imports
        denied = (quote.wanted[-1] + quote.imports) * hours
        shortfalls.append((np.full(len(hours), len(names) - 1), quote.import_stops, denied))
    farms, stops, energies = map(np.concatenate, zip(*shortfalls, strict=True))
    sums = pd.Series(energies).groupby([farms, stops]).sum()
    causes = [
        (names[farm], *quote.causes[at], mwh) for (farm, at), mwh in sums[sums > INSIDE].items()
    ]
    counts = Counter(np.unique(np.c_[steps, quote.stops[is_short]], axis=0)[:, 1].tolist())
    periods = {
        "hours": hours,
        "status": "optimal",
        "covered": ~is_short.any(0),
        "guaranteed": True,
        "available_mwh": abs(quote.wanted).sum(0) * hours,
        "curtailed_mwh": lost.sum(0) * hours,
        **dict.fromkeys([*_UNKNOWN, *ESTIMATES], np.nan),
        "seconds": seconds / len(hours),
        "cause": "",
        "warning": "",
    }
    none = pd.DataFrame(index=system.snapshots)
    wanted = frame(quote.wanted)
    given = frame(outputs)
    return Study(
        lower=frame(lower),
        upper=frame(outputs.clip(0)) if len(taking) else given,
        scheduled=given,
        available=wanted,
        forecast=wanted,
        output=given,
        **dict.fromkeys(
            ("base_points", "flows", "unserved", "initial_charge", "state_of_charge"), none
        ),
        periods=pd.DataFrame(periods, system.snapshots),
        binding=pd.DataFrame(
            [(*quote.causes[at], count) for at, count in counts.most_common()],
            columns=[*CAUSE, "periods"],
        ),
        causes=pd.DataFrame(causes, columns=["name", *CAUSE, "curtailed_mwh"]),
        settings=problem.settings(),
        assumptions=_assumptions(problem, notes),
        **geography(system),
    )
