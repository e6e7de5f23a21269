"""The measurements. Each runs in a process of its own, so that its peak memory is its own."""

import resource
import tempfile
import time
import warnings
from collections.abc import Callable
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
