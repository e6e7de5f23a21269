"""A scheduler's cycles with every kind of trouble, and a reader that polls the folder meanwhile.

    python tests/support/cycles.py FOLDER CYCLES

It runs by itself, since a process that has used HiGHS must not fork. Each cycle has its own line
rating, so every file shows which cycle it is of, whatever the manifest says.
"""

import hashlib
import io
import json
import multiprocessing
import os
import random
import resource
import sys
import time
from collections import Counter
from pathlib import Path

import netCDF4  # noqa: F401 (loaded once, and not in every cycle)
import pandas as pd
import plotly.graph_objects  # noqa: F401
from command import exit_code
from grids import history_of, two_buses

TROUBLES = ["none", "kill", "kill while moving", "empty export", "size limit", "second run"]
PROCESSES = multiprocessing.get_context("fork")
OUT = Path("out")
START = pd.Timestamp("2020-01-01", tz="UTC")


def whole_set():
    """The files of one run by name, or None, as the manual tells a reader to take them."""
    try:
        listed = json.loads((OUT / "dne-run.json").read_text())["files"]
        files = {name: (OUT / name).read_bytes() for name in listed}
    except FileNotFoundError:
        return None
    is_whole = all(hashlib.sha256(files[name]).hexdigest() == listed[name] for name in listed)
    return files if is_whole else None


def cycles_in(files):
    """Those that the files' contents belong to. Cycle k has an upper limit of 25 + k / 10 MW."""
    tables = [pd.read_csv(io.BytesIO(files[name])) for name in ("limits.csv", "upper.csv")]
    rows = json.loads(files["limits.json"])
    events = json.loads(files["openadr.json"])
    uppers = [*tables[0]["upper"], *tables[1]["W"], *(row["upper"] for row in rows)]
    uppers += [each["payloads"][0]["values"][0] / 1000 for each in events[0]["intervals"]]
    assert len(uppers) == 8 and files["report.html"].rstrip().endswith(b"</html>")
    issued = (pd.Timestamp(rows[0]["issued_at"]) - START) // pd.Timedelta(hours=1)
    return {round(10 * (each - 25)) for each in uppers} | {issued}


def poll(stop, told):
    seen = Counter()
    while not stop.is_set():
        files = whole_set()
        seen[
            "refused" if files is None else "whole" if len(cycles_in(files)) == 1 else "mixed"
        ] += 1
        if (OUT / "limits.csv").exists():  # this one is whole by itself at any time
            seen["torn"] += len(pd.read_csv(OUT / "limits.csv").dropna()) != 2
        time.sleep(0.002)
    told.put(seen)


def run(cycle, trouble):
    quiet = os.open(os.devnull, os.O_WRONLY)
    os.dup2(quiet, 1), os.dup2(quiet, 2)
    if trouble == "size limit":
        resource.setrlimit(
            resource.RLIMIT_FSIZE, (random.Random(cycle).choice([0, 8192, 2**20]),) * 2
        )
    if trouble == "kill while moving":
        move, left = Path.replace, iter(range(random.Random(cycle).randrange(2, 11), -1, -1))
        Path.replace = lambda *paths: move(*paths) if next(left) else os.kill(os.getpid(), 9)
    actual = "empty.csv" if trouble == "empty export" else "actual.csv"
    start = str(START + pd.Timedelta(hours=cycle))
    words = f"schedule grid.nc --forecast forecast.csv --actual {actual} --periods 2 --out out"
    words += f" --profile Line.s_max_pu=rating-{cycle}.csv --snapshot-zone UTC --openadr test"
    os._exit(exit_code(".", [*words.split(), "--start", start]) or 0)


def started(cycle, trouble):
    rating = pd.DataFrame({"tie": 0.25 + cycle / 1000}, pd.date_range(START, periods=300, freq="h"))
    rating.to_csv(f"rating-{cycle}.csv")
    process = PROCESSES.Process(target=run, args=(cycle, trouble))
    process.start()
    return process


def one_cycle(cycle, trouble, usual):
    """Gives its exit code."""
    process = started(cycle, trouble)
    if trouble in ("kill", "second run"):
        while process.is_alive() and not (OUT / "dne-running.txt").exists():
            time.sleep(0.002)
    if trouble == "kill":
        time.sleep(random.Random(cycle).uniform(0, usual))
        process.kill()
    if trouble == "second run":
        second = started(240, "none")
        second.join()
        process.join()
        assert sorted([process.exitcode, second.exitcode]) in ([0, 2], [0, 0])
        return 0
    process.join()
    return process.exitcode


def main(count):
    two_buses(snapshots=300).export_to_netcdf("grid.nc")
    history = history_of({"W": range(-5, 5)})
    history.forecast.to_csv("forecast.csv"), history.actual.to_csv("actual.csv")
    Path("empty.csv").touch()
    OUT.mkdir()
    (OUT / "mine.csv").write_text("mine")
    stop, told = PROCESSES.Event(), PROCESSES.SimpleQueue()
    reader = PROCESSES.Process(target=poll, args=(stop, told), daemon=True)
    reader.start()
    ends, usual = Counter(), 0.0
    troubles = TROUBLES + random.Random(0).choices(TROUBLES, k=count - len(TROUBLES))
    for cycle, trouble in enumerate(troubles):
        began = time.perf_counter()
        code = one_cycle(cycle, trouble, usual)
        usual = usual or time.perf_counter() - began
        ends[f"{trouble}: {code}"] += 1
        marks = [name for name in ("failed", "running") if (OUT / f"dne-{name}.txt").exists()]
        files = whole_set()
        is_new = files is not None and cycles_in(files) <= {cycle, 240}
        assert code in (0, 2, -9), (cycle, trouble, code)
        assert (is_new and not marks) if code == 0 else (marks or is_new or code == -9), (
            cycle,
            marks,
        )
        if code == 0:
            assert {each.name for each in OUT.iterdir()} == {
                *files,
                "dne-run.json",
                ".lock",
                "mine.csv",
            }
    stop.set()
    reader.join()
    assert reader.exitcode == 0
    print(json.dumps({"reads": told.get(), "ends": ends}))


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    main(int(sys.argv[2]))
