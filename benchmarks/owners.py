"""What import limits and uncontrolled loads take, and what covering those loads saves."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from ahead import load
from distribution import RURAL
from measurements import Row, timed
from real_fleets import PRICES

import dne_pypsa as dne

LOAD_ERROR = 0.02


def load_errors(study: Path) -> list[Row]:
    """The study's buses have a column `region`. Each region's load errs on its own, as a whole.

    To meet the same outcomes with no cover, one run has a history in which the loads never erred.
    """
    case = load(study)
    network, history = case.network, case.history
    loads = network.get_switchable_as_dense("Load", "p_set")
    regions = network.loads["bus"].map(network.buses["region"])
    zones = {f"load {name}": list(each) for name, each in regions.groupby(regions).groups.items()}
    coming = pd.DataFrame({name: loads[each].sum(axis=1) for name, each in zones.items()})
    by_hour = coming.groupby(coming.index.hour).mean()
    past = by_hour.loc[history.forecast.index.hour].set_axis(history.forecast.index)
    random = np.random.default_rng(0)
    erred, happened = (each * random.normal(1, LOAD_ERROR, each.shape) for each in (past, coming))
    forecast = history.forecast.join(past)
    observed = case.observed.join(happened)
    runs = {
        "no load error": (history, case.observed, None),
        "not covered": (dne.History(forecast, history.actual.join(past)), observed, zones),
        "uncontrolled": (dne.History(forecast, history.actual.join(erred)), observed, zones),
    }
    dne.dispatch(network, history, method="cost")  # imports are not its time
    rows = []
    for name, (known, outcomes, uncontrolled) in runs.items():
        options = {"method": "cost", "uncontrolled": uncontrolled, "nowcast": True, **PRICES}
        run, seconds = timed(dne.simulate, network, known, outcomes, **options)
        figures = [
            "unserved_mwh",
            "total_cost",
            "guaranteed",
            "warning_periods",
            "emergency_periods",
        ]
        rows.append({"case": case.name, "run": name, **run.summary[figures], "s": seconds})
    return rows


def storage_envelopes() -> list[Row]:
    """18 July, as the whole command and as the call alone."""
    case = dne.load_case(f"simbench:{RURAL}")
    day = case.observed.loc["2016-07-18"].index
    options = {"method": "pro-rata", "ac": True, "profiles": case.profiles}
    dne.schedule(case.network, case.history, day[:1], **options)  # imports are not its time
    command = [sys.executable, "-m", "dne_pypsa", "schedule", f"simbench:{RURAL}", "--ac"]
    command += ["--start", "2016-07-18", "--periods", "96", "--method", "pro-rata"]
    rows = []
    for envelopes in None, "storage":
        result, call = timed(
            dne.schedule, case.network, case.history, day, envelopes=envelopes, **options
        )
        with tempfile.TemporaryDirectory() as folder:
            flags = ["--out", folder, *(["--envelopes", envelopes] if envelopes else [])]
            whole = timed(subprocess.run, command + flags, check=True, capture_output=True)[1]
        passed = result.summary["ac_passed_periods"]
        rows.append({"envelopes": envelopes, "passed": passed, "call s": call, "command s": whole})
    return rows
