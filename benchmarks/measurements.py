"""The measurements. Each runs in a process of its own, so that its peak memory is its own."""

import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from large_grids import with_farms
from rsome_baseline import least_missed

import dne_pypsa as dne
from dne_pypsa.cases import builders, iit
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.problem import prepare

Row = dict[str, Any]
SPREAD = range(0, 240, 10)
warnings.simplefilter("ignore")


def peak_mb() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def single_periods(**options: Any) -> tuple[pd.DataFrame, int]:
    """The spread periods of ieee118, each alone, with nothing carried from one to the next."""
    case = dne.load_case("ieee118")
    data = case.network, case.history, case.observed
    dne.simulate(*data, slice(1, 2), **options)  # imports are not the algorithm's time
    runs = [
        dne.simulate(*data, slice(at, at + 1), time_limit=None, verify=True, **options)
        for at in SPREAD
    ]
    return pd.concat(run.periods for run in runs), peak_mb()


def rsome_period(step: int, connection: Any) -> None:
    case = dne.load_case("ieee118")
    problem = prepare(case.network, case.history, slice(step, step + 1), Options())
    period, samples = (
        problem.system.period(0, problem.system.state_before(0)),
        problem.sampler.select(0, 0),
    )
    connection.send("ready")
    connection.send((*least_missed(period, samples.limits), peak_mb()))


def whole_run(name: str, **options: Any) -> Row:
    case = dne.load_case(name)
    began = time.perf_counter()
    study = dne.simulate(case.network, case.history, case.observed, verify=True, **options)
    seconds, periods = time.perf_counter() - began, study.periods
    most_missed = periods["limit_seconds"][periods["missed_samples"] > 350]
    return {
        "run": f"{name} {options or ''}",
        "wall s": seconds,
        "median period ms": 1000 * periods["seconds"].median(),
        "slowest limits ms": 1000 * periods["limit_seconds"].max(),
        "of over 350 missed": 1000 * most_missed.max(),
        **study.summary[["verified_periods", "feasible_periods", "emergency_periods"]],
        "MB": peak_mb(),
    }


def hard_regime(steps: range) -> list[Row]:
    case, rows = dne.load_case("ieee118", lead="day-ahead"), []
    for snapshot in case.network.snapshots[steps]:
        row: Row = {"snapshot": snapshot}
        for limit in 3, 120:
            began = time.perf_counter()
            result = dne.dispatch(case.network, case.history, snapshot, time_limit=limit)
            row[f"{limit} s: took"] = time.perf_counter() - began
            row[f"{limit} s: missed"], row[f"{limit} s: bound"] = (
                result.missed_samples,
                result.missed_bound,
            )
            assert dne.verify(case.network, result.limits, result.base_points, snapshot)
        rows.append(row)
    return rows


def large_grid(case: str, farms: int, methods: list[str]) -> list[Row]:
    (network, history), rows = with_farms(case, farms), []
    for method in methods:
        result, seconds = timed(dne.dispatch, network, history, method=method)
        memory = peak_mb()
        check, checking = timed(dne.verify, network, result.limits, result.base_points)
        rows.append(
            {
                "grid": f"{case}, {farms} farms, {method}",
                "dispatch s": seconds,
                "MB": memory,
                "verify s": checking,
                "secure": check.secure,
                "range MW": (result.limits["upper"] - result.limits["lower"]).sum(),
                "missed": result.missed_samples,
                "expected cost": result.expected_cost,
                "warning": result.summary["warning"][:40],
            }
        )
    return rows


def more_data(samples: int, copies: int) -> Row:
    """A longer history is the real one repeated, with a little noise so that rows differ."""
    case = dne.load_case("ieee118")
    frames = [pd.concat([frame] * copies) for frame in (case.history.forecast, case.history.actual)]
    times = pd.date_range(end=frames[0].index[-1], periods=len(frames[0]), freq="h")
    noise = np.random.default_rng(0).normal(0, 1, (2, *frames[0].shape)) * (copies > 1)
    history = dne.History(
        *(
            (frame + each).clip(0, 200).set_axis(times)
            for frame, each in zip(frames, noise, strict=True)
        )
    )
    snapshots = case.network.snapshots[SPREAD]
    results = pd.DataFrame(
        [
            dne.dispatch(case.network, history, each, limit_samples=samples).summary
            for each in snapshots
        ]
    )
    return {
        "samples": samples,
        "history rows": len(history),
        "median s": results["seconds"].median(),
        "slowest s": results["seconds"].max(),
        "optimal": (results["status"] == "optimal").sum(),
        "MB": peak_mb(),
    }


def year() -> Row:
    """Resident memory through the 8,760 hours from 2 January."""
    hours = pd.date_range("2020-01-02", periods=8760, freq="h")
    # The case's own load, repeated: a real year's would often fall below the units' minimum.
    load = iit.build("six-bus", "hour-ahead").load
    load = load.iloc[np.arange(len(hours)) % len(load)].set_axis(hours)
    tables = replace(iit.build("six-bus", "hour-ahead", hours), load=load)
    history = dne.History(
        *(frame.shift(freq="-366D") for frame in (tables.history.forecast, tables.history.actual))
    )
    network, row = builders.as_pypsa("six-bus", tables), {}

    def record(done: int, _: int) -> None:
        if done in (876, 4380, 8760):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            row[f"MB after {done}"] = pages * resource.getpagesize() / 2**20

    began = time.perf_counter()
    summary = dne.simulate(network, history, tables.observed, progress=record).summary
    return {**row, "wall s": time.perf_counter() - began, **summary[["emergency_periods"]]}


def estimate(name: str, start: str) -> Row:
    """The coverage estimate over 240 other hours, each with only the history before it."""
    tables = iit.build(name, "hour-ahead", pd.date_range(start, periods=240, freq="h"))
    network = builders.as_pypsa(name, tables)
    summary = dne.simulate(network, tables.history, tables.observed).summary
    figures = summary[["estimated_coverage", "coverage", "emergency_periods"]]
    return {"case": name, "from": start, **figures}


def write_history(path: Path, years: int) -> None:
    """Five-minute rows for 100 units."""
    values = np.random.default_rng(0).uniform(0, 200, (997, 100))
    lines = [",".join(f"{value:.2f}" for value in row) for row in values]
    times = pd.date_range("2010", periods=years * 365 * 288, freq="5min").astype(str)
    with path.open("w") as file:
        file.write("time," + ",".join(f"unit {at}" for at in range(100)) + "\n")
        file.writelines(f"{stamp},{lines[at % 997]}\n" for at, stamp in enumerate(times))


def reading(years: int) -> Row:
    """A forecast file and an actual file, against pandas on the same two."""
    with tempfile.TemporaryDirectory() as folder:
        write_history(path := Path(folder) / "history.csv", years)
        rows, seconds = timed(lambda: len(dne.read_history(path, path)))
        memory = peak_mb()
        _, plain = timed(lambda: [pd.read_csv(path, index_col=0, parse_dates=True) for _ in "fa"])
    return {"years": years, "rows": rows, "s": seconds, "pandas s": plain, "MB": memory}
