"""An output folder holds one run, and a scheduler's flags mean what the keywords do."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from command import exit_code
from grids import history_of, observed_of, two_buses

import dne_pypsa as dne
from dne_pypsa.results.atomic import reserved
from dne_pypsa.results.rounding import rounded_inward

DATA = "grid.nc --forecast forecast.csv --actual actual.csv"


@pytest.fixture
def run(tmp_path, capfd):
    network = two_buses(100 / 3, snapshots=4)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    network.generators["corrective_mw"] = 50.0
    network.export_to_netcdf(tmp_path / "grid.nc")
    history = history_of({"W": range(-5, 5)})
    history.forecast.to_csv(tmp_path / "forecast.csv")
    history.actual.to_csv(tmp_path / "actual.csv")
    observed_of(network, W=22).to_csv(tmp_path / "observed.csv")

    def run(words, code=0):
        ended = exit_code(tmp_path, words.split())
        said = " ".join(" ".join(capfd.readouterr()).split())
        assert ended == code, said
        return said

    return run


def names_in(folder):
    return {each.relative_to(folder).as_posix() for each in folder.rglob("*") if each.is_file()}


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_polling_reader_never_takes_a_mixed_set_for_a_whole_one(tmp_path):
    script = Path(__file__).parents[1] / "support/cycles.py"
    done = subprocess.run([sys.executable, script, tmp_path, "6"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert found["reads"]["whole"] and not (found["reads"].get("mixed") or found["reads"]["torn"])
    assert {"kill while moving: -9", "empty export: 2", "size limit: 2"} <= set(found["ends"])


@pytest.mark.versions
def test_one_cycle_with_every_flag(run, tmp_path):
    (tmp_path / "state.csv").write_text(
        "time;unit;MW;MWh\n01.01.2020 01:50;G;70,5;\n01.01.2020 01:58;G;120;\n"
        "01.01.2020 01:50;W;BAD;"
    )
    issues = ["00:00,02:00,90", "00:00,03:00,90", "01:56,03:00,150"]
    rows = [",".join(["2020-01-01 " + each[:5], "2020-01-01 " + each[6:]]) for each in issues]
    (tmp_path / "load.csv").write_text("\n".join(["issued,time,town", *rows]))
    flags = "--start 2020-01-01T01:00Z --issued-at 2020-01-01T01:55 --snapshot-zone Europe/Berlin"
    flags += " --state state.csv --profile Load.p_set=load.csv --openadr dne-1 --periods 5"
    said = run(f"schedule {DATA} {flags} --out out")
    assert "--periods is 5" in said and "02:00:00+01:00" in said
    limits = pd.read_csv(tmp_path / "out/limits.csv")
    assert list(limits["start"]) == ["2020-01-01 02:00:00+01:00", "2020-01-01 03:00:00+01:00"]
    assert set(limits["issued_at"]) == {"2020-01-01 01:55:00+01:00"}
    assert list(limits["validity"]) == ["binding", "advisory"]
    assert list(limits["upper"]) == [33.333333] * 2
    points = pd.read_csv(tmp_path / "out/base_points.csv")
    assert list(points["snapshot"]) == list(limits["start"])
    assert list(points["G"]) == pytest.approx([70, 70])
    stored = dne.read_results(dne.read_network(tmp_path / "out/network.nc"))
    assert stored.settings["previous"] == {"G": 70.5}
    assert json.loads((tmp_path / "out/openadr.json").read_text()) == stored.to_openadr("dne-1")
    assert "2 of 2 periods are proven" in run("verify out")
    assert "snapshot_zone" in run(f"schedule {DATA} --openadr dne-1 --out out", 2)
    assert "has failed" in run("verify out")
    assert "snapshot_zone" in (tmp_path / "out/dne-failed.txt").read_text()


def test_files_of_an_earlier_run_go_and_those_of_the_user_stay(run, tmp_path):
    out = tmp_path / "out"
    study = f"{DATA} --observed observed.csv --periods 1"
    run(f"compare {study} --methods cost,forecast --out out")
    for name in "notes.txt", "overloads.csv", "cost/mine.csv", "forecast/flows.csv":
        (out / name).write_text("mine")
    mine = {"notes.txt", "overloads.csv", "cost/mine.csv", "forecast/flows.csv", ".lock"}
    for is_older in False, True:
        run(f"dispatch {DATA} --out out")
        listed = json.loads((out / "dne-run.json").read_text())["files"]
        assert names_in(out) == {*listed, "dne-run.json", *mine}
        if not is_older:
            run(f"schedule {DATA} --periods 1 --out out")
            (out / "dne-run.json").unlink()  # as an earlier release left it
            mine.remove("overloads.csv")  # which a schedule may have written


def test_a_manifest_cannot_point_at_other_files(run, tmp_path):
    run(f"dispatch {DATA} --out out")
    manifest = json.loads((tmp_path / "out/dne-run.json").read_text())
    (tmp_path / "limits.csv").write_bytes((tmp_path / "out/limits.csv").read_bytes())
    manifest["files"]["../limits.csv"] = manifest["files"]["limits.csv"]
    (tmp_path / "out/dne-run.json").write_text(json.dumps(manifest))
    run(f"dispatch {DATA} --out out")
    assert (tmp_path / "limits.csv").exists()


def test_a_refused_run_leaves_nothing_and_two_never_share_a_folder(run, tmp_path):
    run("schedule grid.nc --out new/out", 2)
    assert not (tmp_path / "new").exists()
    with reserved(tmp_path / "out"):
        assert "in use by another run" in run(f"schedule {DATA} --out out", 2)
        network = two_buses()
        data = network, history_of({"W": [0]}), observed_of(network, W=20)
        with pytest.raises(dne.InputError, match="in use by another run"):
            dne.simulate(*data, checkpoint=tmp_path / "out")
    assert names_in(tmp_path / "out") == {".lock"}


def test_names_stay_text_and_each_study_has_its_folder(run, tmp_path):
    network = two_buses()
    network.add("Line", ["A/1", "a_1"], bus0="farm", bus1="town", x=0.1, s_nom=100)
    network.add("Generator", "gas\r=1", bus="town", p_nom=10, marginal_cost=99)
    network.export_to_netcdf(tmp_path / "grid.nc")
    run(f"sweep grid.nc branch-outages A/1,a_1 {DATA[8:]} --observed observed.csv --out out")
    tables = [pd.read_csv(each) for each in (tmp_path / "out").glob("*/base_points.csv")]
    assert [list(each) for each in tables] == [["snapshot", "G", "gas\r=1"]] * 2


def test_limits_are_rounded_inward_to_the_watt():
    lower = pd.Series([0.29, 1 / 3, -1e-12, 2 / 3, None])
    upper = pd.Series([0.29, 2 / 3, 40 - 1e-12, 2 / 3, None])
    found = [list(map(str, each)) for each in rounded_inward(lower, upper)]
    assert found[0] == ["0.29", "0.333334", "0.0", "0.666666", "nan"]
    assert found[1] == ["0.29", "0.666666", "39.999999", "0.666666", "nan"]
