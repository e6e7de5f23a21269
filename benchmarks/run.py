"""All benchmarks on one core of a Linux machine: python benchmarks/run.py [PART ...]"""

import argparse
import multiprocessing
import os
import platform
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

os.environ.update(
    OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS="false"
)

import ahead as planning
import distribution
import measurements as measure
import n_minus_one
import owners
import pandas as pd
import real_fleets
import room as hosting

RSOME_CAP = 30  # seconds per period
SPAWN = multiprocessing.get_context("spawn")


def apart(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, SPAWN) as pool:
        return pool.submit(function, *arguments, **options).result()


def show(rows: Any) -> None:
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format), flush=True)


def capped_rsome(step: int) -> tuple[float, float, float]:
    ours, theirs = SPAWN.Pipe()
    process = SPAWN.Process(target=measure.rsome_period, args=(step, theirs))
    process.start()
    theirs.close()
    ours.recv()
    answer = ours.recv() if ours.poll(RSOME_CAP) else (float("nan"),) * 3
    process.kill()
    process.join()
    return answer


def baselines() -> None:
    fast, fast_mb = apart(measure.single_periods)
    # The paper has no widening, so its algorithm is not charged for it.
    paper, paper_mb = apart(measure.single_periods, algorithm="paper", widen=False)
    rsome = pd.DataFrame(
        [capped_rsome(step) for step in measure.SPREAD], fast.index, ["missed", "seconds", "MB"]
    )
    done = rsome["missed"].notna()
    assert (fast["missed_samples"] == paper["missed_samples"]).all(), "the algorithms disagree"
    assert (rsome["missed"] >= fast["missed_samples"])[done].all(), "RSOME beats the optimum"
    assert all((each["verified"] & (each["status"] == "optimal")).all() for each in (fast, paper))
    times = pd.DataFrame(
        {
            "fast": fast[["limit_seconds", "seconds"]].sum(),
            "paper": paper[["limit_seconds", "seconds"]].sum(),
        }
    )
    show(
        times.assign(ratio=times["paper"] / times["fast"]).reset_index(names=f"{len(fast)} periods")
    )
    ours, theirs = fast["limit_seconds"][done].sum(), rsome["seconds"].sum()
    print(
        f"RSOME finished {done.sum()} periods in {theirs:.1f} s, fast in {ours:.3f} s: "
        f"{theirs / ours:.0f} times"
    )
    print(
        f"RSOME has the same count in {(rsome['missed'] == fast['missed_samples']).sum()} of them"
    )
    print(f"Peak MB: fast {fast_mb}, paper {paper_mb}, RSOME {rsome['MB'].max():.0f}")


def large() -> None:
    grids = [("case2000_goc", 50), ("case2869_pegase", 100), ("case9241_pegase", 200)]
    methods = ["forecast", "cost", "coverage"]
    show([row for grid in grids for row in apart(measure.large_grid, *grid, methods)])


def outages() -> None:
    medium, largest = ("case2000_goc", 50), ("case9241_pegase", 200)
    show([apart(n_minus_one.one_period, *grid) for grid in (medium, largest)])
    show(apart(n_minus_one.later_periods, *largest))
    show(apart(n_minus_one.where_the_range_goes, *medium))


def deterministic() -> None:
    small, medium = ("case300_ieee", 10), ("case1354_pegase", 50)
    show([apart(n_minus_one.egret, *grid) for grid in (small, medium, ("case9241_pegase", 200))])
    show([apart(n_minus_one.pypsa, *grid) for grid in (small, medium)])


def cases() -> None:
    for name in "six-bus", "ieee118":
        show(apart(real_fleets.built_in, name))
    show([apart(real_fleets.one_group)])


def rts() -> None:
    # One period's count would otherwise run to the time limit.
    show(apart(real_fleets.built_in, "rts-gmlc", "hour-ahead", time_limit=5))


def scigrid(path: Path) -> None:
    table, times = apart(real_fleets.scigrid, path)
    show(table)
    show([times])
    show(apart(planning.guarantee, path))


def ahead(studies: list[Path]) -> None:
    for study in studies or [None]:
        show(apart(planning.savings, study))
    for study in studies[:1]:
        show([apart(planning.rolling_horizon, study)])


def windows() -> None:
    show([apart(planning.window, periods) for periods in (0, 96, 960)])


def uncontrolled(studies: list[Path]) -> None:
    show([row for study in studies for row in apart(owners.load_errors, study)])


def envelopes() -> None:
    show(apart(owners.storage_envelopes))


def schedules() -> None:
    show(apart(planning.long_schedules))


def simbench() -> None:
    chosen = ("cost", False), ("cost", True), ("pro-rata", True)
    show([apart(real_fleets.simbench, *each) for each in chosen])


def year() -> None:
    """The whole year for the first row, and one day in so many for the others."""
    for code, every, method in (
        (distribution.RURAL, 1, "pro-rata"),
        (distribution.RURAL, 12, "cost"),
        ("1-LV-rural1--2-sw", 12, "pro-rata"),
        ("1-HV-mixed--2-sw", 61, "pro-rata"),
    ):
        chosen = distribution.steps(every)
        theirs = apart(distribution.run_timeseries, code, chosen)
        row = apart(distribution.ours, code, method, chosen)
        show([row | {"run_timeseries s": theirs, "ratio": row["s"] / theirs}])


def room() -> None:
    theirs = apart(distribution.run_timeseries, distribution.RURAL, distribution.steps(1))
    rows = [apart(hosting.quote), apart(hosting.every_bus, distribution.RURAL)]
    show([row | {"run_timeseries s": theirs, "ratio": row["s"] / theirs} for row in rows])
    show([apart(hosting.bisection)])


def other_rooms() -> None:
    grids = [
        (distribution.RURAL, {"run_control": True}),
        ("1-LV-rural1--2-sw", {}),
        ("1-HV-mixed--2-sw", {}),
    ]
    show(
        [
            *(apart(hosting.every_bus, code, **control) for code, control in grids),
            apart(hosting.large),
        ]
    )


def quotes() -> None:
    show(apart(hosting.losses))


def taps() -> None:
    """The week from 18 July. Where all plants absorb, the taps step within most periods' limits."""
    week = list(range(96 * 199, 96 * 206))
    rows = []
    for name, control in (
        ("fixed", {}),
        ("regulated", {"run_control": True}),
        ("regulated, all at 0.95", {"run_control": True, "power_factor": 0.95}),
    ):
        row = apart(distribution.ours, distribution.RURAL, "pro-rata", week, **control)
        if "power_factor" not in control:
            theirs = apart(distribution.run_timeseries, distribution.RURAL, week, **control)
            row["run_timeseries s"] = theirs
        rows.append({"taps": name, **row})
    show(rows)


def park() -> None:
    regulated = {"run_control": True}
    controls = {
        "fixed taps": {},
        "regulated taps": regulated,
        "and a power factor": regulated | {"power_factor": {"new unit": 0.95}},
        "and a curve": regulated | {"volt_var": {"new unit": [(1.03, 0), (1.05, -0.33)]}},
        "taps set to 1.01": regulated | {"set_point": 1.01},
    }
    for name, control in controls.items():
        show([{"control": name, **apart(distribution.park, **control)}])


def solvers() -> None:
    show(apart(distribution.solvers))


def reading() -> None:
    show([apart(measure.reading, years) for years in (1, 10)])


def estimates() -> None:
    starts = [f"2020-{month:02}-01" for month in (4, 6, 8, 10, 12)]
    show([apart(measure.estimate, case, at) for case in ("six-bus", "ieee118") for at in starts])


PARTS: dict[str, Callable[[], None]] = {
    part.__name__: part
    for part in (
        cases,
        rts,
        windows,
        schedules,
        simbench,
        year,
        room,
        other_rooms,
        quotes,
        envelopes,
        taps,
        park,
        solvers,
        baselines,
        large,
        outages,
        deterministic,
        reading,
        estimates,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"scigrid, ahead, uncontrolled, {', '.join(PARTS)}"
    )
    parser.add_argument("--scigrid", type=Path, help="the path of PyPSA's scigrid-de.nc")
    parser.add_argument("--study", type=Path, action="append", help="a folder; see ahead.py")
    arguments = parser.parse_args()
    PARTS["ahead"] = partial(ahead, arguments.study or [])
    if arguments.study:
        PARTS["uncontrolled"] = partial(uncontrolled, arguments.study)
    if arguments.scigrid:
        PARTS["scigrid"] = partial(scigrid, arguments.scigrid)
    chosen = arguments.parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"no such part, or it needs its file: {', '.join(unknown)}")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(
        platform.platform(), *(f"{name} {version(name)}" for name in ("highspy", "linopy", "rsome"))
    )
    for name in chosen:
        print(f"\n== {name}", flush=True)
        PARTS[name]()
