"""What the nowcast and the look-ahead save and take, and what a schedule takes."""

from pathlib import Path
from typing import Any

import pandas as pd
from measurements import Row, peak_mb, timed
from real_fleets import PRICES, germany

import dne_pypsa as dne

WINDOW = 24


def load(study: Path | None) -> dne.Case:
    """From network.nc, and forecast, actual and observed as Parquet. By default rts-gmlc."""
    if study is None:
        return dne.load_case("rts-gmlc", lead="hour-ahead")
    forecast, actual, observed = (
        pd.read_parquet(study / f"{name}.parquet") for name in ("forecast", "actual", "observed")
    )
    network = dne.read_network(study / "network.nc")
    return dne.Case(study.name, network, dne.History(forecast, actual), observed)


def savings(study: Path | None) -> list[Row]:
    case = load(study)
    data = case.network, case.history, case.observed
    best = dne.simulate(*data, method="hindsight", look_ahead=len(case.observed), **PRICES).summary
    rows = []
    for method, nowcast, look_ahead in [
        ("cost", False, 0),
        ("cost", True, 0),
        ("cost", True, WINDOW if study else 12),
        ("odne", True, 0),
        ("forecast", True, 0),
    ]:
        options = {"method": method, "nowcast": nowcast, "look_ahead": look_ahead}
        run, seconds = timed(dne.simulate, *data, **options, **PRICES)
        figures = run.summary[["curtailed_mwh", "unserved_mwh", "emergency_periods", "guaranteed"]]
        excess = run.summary["total_cost"] - best["total_cost"]
        rows.append(
            {"case": case.name, **options, "above hindsight": excess, **figures, "s": seconds}
        )
    return rows


def rolling_horizon(study: Path) -> Row:
    """PyPSA's own, which gives no limits, with the same window and a step of one period."""
    network, quiet = load(study).network, {"log_to_console": False, "progress": False}
    network.copy().optimize(network.snapshots[:1], **quiet)  # imports are not its time
    roll = network.optimize.optimize_with_rolling_horizon
    horizon = min(WINDOW + 1, len(network.snapshots))
    return {"PyPSA s": timed(roll, horizon=horizon, overlap=horizon - 1, **quiet)[1]}


def window(periods: int) -> Row:
    """Twelve periods, each of which plans for so many more."""
    case = load(None)
    data = repeated(case.network, 108 + periods), case.history, case.observed, slice(96, 108)
    dne.dispatch(*data[:2], method="cost")  # imports are not its time
    seconds = timed(dne.simulate, *data, method="cost", look_ahead=periods, **PRICES)[1]
    return {"look_ahead": periods, "s": seconds, "MB": peak_mb()}


def repeated(network: Any, count: int) -> Any:
    """With its series run through again and again."""
    old = network.snapshots
    rows = [at % len(old) for at in range(count)]
    longer = network.copy()
    longer.set_snapshots(pd.date_range(old[0], periods=count, freq=old[1] - old[0]))
    longer.snapshot_weightings = network.snapshot_weightings.iloc[rows].set_axis(longer.snapshots)
    for component in network.components:
        for name, frame in component.dynamic.items():
            longer.c[component.name].dynamic[name] = frame.iloc[rows].set_axis(longer.snapshots)
    return longer


def long_schedules() -> list[Row]:
    """With the default look-ahead. The time of the short one is the mean over the long one's ten
    parts, since some hours are harder than others."""
    case, rows = load(None), []
    data = repeated(case.network, 480), case.history
    dne.schedule(*data, slice(2))  # imports are not its time
    parts = [timed(dne.schedule, *data, slice(at, at + 48))[1] for at in range(0, 480, 48)]
    whole = timed(dne.schedule, *data, slice(480))[1]
    for name, short in ("the first 48", parts[0]), ("the mean of ten", sum(parts) / 10):
        rows.append({"against": name, "48 s": short, "480 s": whole, "ratio": whole / short})
    return rows


def guarantee(scigrid: Path) -> list[Row]:
    case, rows = germany(scigrid), []
    data = case.network, case.history, case.observed, slice(6, 18)
    for share in None, 0.9:
        run, seconds = timed(dne.simulate, *data, method="cost", guarantee=share, **PRICES)
        figures = run.summary[["total_cost", "guaranteed", "estimated_guarantee"]]
        rows.append({"guarantee": share, **figures, "s": seconds})
    return rows
