"""The command, run as a user runs it."""

import json
import re
import shlex
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pandas as pd
import pypsa
import pytest
import typer
from browser import opened
from command import exit_code
from grids import history_of, two_buses
from typer.testing import CliRunner

import dne_pypsa as dne
from dne_pypsa.cli.commands import app

COMMAND = [sys.executable, "-m", "dne_pypsa"]
NAMES = ["=1+1", "<b>x</b>[red]</script>"]


@pytest.fixture
def run(tmp_path, capfd):
    """Output is caught at the file descriptors, where a solver's own would show too."""

    def run(*arguments, code=0):
        capfd.readouterr()
        ended = exit_code(tmp_path, arguments)
        done = SimpleNamespace(**dict(zip(["stdout", "stderr"], capfd.readouterr(), strict=True)))
        assert ended == code, done.stdout + done.stderr
        assert "HiGHS" not in done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def files(tmp_path):
    """A network whose farms have awkward names, with history that also covers its snapshots."""
    network = two_buses(snapshots=3)
    network.remove("Generator", "W")
    network.add("Generator", NAMES, bus="farm", p_nom=50, p_max_pu=0.4)
    network.export_to_netcdf(tmp_path / "network.nc")
    history = history_of(dict.fromkeys(NAMES, (-5, 5, 2, 1, 0, 9)))
    for name in "forecast", "actual":
        getattr(history, name).set_axis(
            pd.date_range("2019-12-31 21:00", periods=6, freq="h")
        ).to_csv(tmp_path / f"{name}.csv")
    return ["network.nc", "--forecast", "forecast.csv", "--actual", "actual.csv"]


@pytest.mark.versions
def test_help_and_import_load_no_toolkit():
    heavy = {"pypsa", "pandapower", "linopy", "plotly"}
    code = f"import sys, dne_pypsa.cli.commands; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.long
def test_a_process_of_its_own_prints_only_its_answer(tmp_path):
    """Only a new process shows what the libraries print when they are first used."""
    arguments = ["dispatch", "six-bus", "--json", "--algorithm", "paper", "--limit-samples", "9"]
    done = subprocess.run([*COMMAND, *arguments], cwd=tmp_path, capture_output=True, check=True)
    assert (list(json.loads(done.stdout)["limits"]), done.stderr) == (["W1", "W2"], b"")


def test_dispatch_then_verify(run, tmp_path, files):
    shown = run("dispatch", *files, "--corrective", "G=15", "--out", "one").stdout
    assert all(name in shown for name in NAMES)
    assert "The base points" in (tmp_path / "one/report.html").read_text()
    assert "'=1+1," in (tmp_path / "one/limits.csv").read_text()
    assert json.loads(run("verify", "one/network.nc", "--json").stdout)["secure"]
    tables = ["--limits", "one/limits.csv", "--base-points", "one/base_points.csv"]
    assert "imbalance" in run("verify", "network.nc", *tables, "--corrective", "G=1", code=1).stdout


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
@pytest.mark.versions
def test_json_is_all_that_is_printed(run, algorithm):
    done = run(
        "dispatch",
        "six-bus",
        "--snapshot",
        "2020-12-24 09:00",
        "--json",
        "--algorithm",
        algorithm,
    )
    fields = json.loads(done.stdout)
    assert (fields["missed_samples"], list(fields["limits"]), done.stderr) == (8, ["W1", "W2"], "")


@pytest.mark.parametrize(
    ("arguments", "message", "code"),
    [
        (["dispatch", "sixbus"], "Did you mean 'six-bus'?", 2),
        (["simulate", "network.nc"], "Give the history", 2),
        (["dispatch", "six-bus", "--snapshot", "tomorrow"], "no snapshot 'tomorrow'", 2),
        (["dispatch", "six-bus", "--previous", "G1=0"], "'G1' would have to ramp up", 3),
        (["dispatch", "FILES", "--out", "."], "could overwrite the input", 2),
    ],
)
def test_a_mistake_gives_one_message(run, files, arguments, message, code):
    arguments = [word for each in arguments for word in (files if each == "FILES" else [each])]
    done = run(*arguments, code=code)
    assert message in done.stderr
    assert (len(done.stderr.splitlines()), done.stdout) == (1, "")


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_results(run, tmp_path, six_bus):
    arguments = ["simulate", "six-bus", "--out", "run"]
    with subprocess.Popen([*COMMAND, *arguments], cwd=tmp_path) as process:
        while process.poll() is None and len(list(tmp_path.glob("run/checkpoint/study-*"))) < 5:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not (tmp_path / "run/network.nc").exists()
    assert "changed: widen" in run(*arguments, "--resume", "--no-widen", code=2).stderr
    run(*arguments, "--resume")
    unbroken = dne.simulate(six_bus.network, six_bus.history, six_bus.observed)
    network = pypsa.Network(tmp_path / "run/network.nc")
    for stored, expected in (
        (network.generators_t.dne_upper, unbroken.upper),
        (network.generators_t.base_point, unbroken.base_points),
        (network.generators_t.p, unbroken.output),
        (network.lines_t.p0, unbroken.flows),
    ):
        assert (stored[expected.columns].to_numpy() == expected.to_numpy()).all()
    assert json.loads((tmp_path / "run/summary.json").read_text()) == unbroken.summary.to_dict()


@pytest.mark.long
def test_a_sweep_on_workers(run, tmp_path):
    pytest.importorskip("distributed")
    done = run(
        "sweep",
        "six-bus",
        "limit-samples",
        "20,40",
        "--periods",
        "4",
        "--workers",
        "2",
        "--json",
        "--out",
        "s",
    )
    assert list(json.loads(done.stdout)) == ["20", "40"]
    assert (tmp_path / "s/limit_samples-40/network.nc").exists()


@pytest.mark.long
def test_the_report_works_offline(run, tmp_path, files):
    assert "than the plain cap" in run("compare", *files, "--out", "c").stdout
    with opened(tmp_path / "c/report.html") as page:
        assert "3 periods are proven secure" in page.locator("#answer").inner_text()
        names, title = page.locator("#units td:first-child"), page.locator("#unit .gtitle")
        page.get_by_role("button", name="Unit", exact=True).click()
        rising = names.all_text_contents()
        page.get_by_role("button", name="Unit").click()
        assert (sorted(rising), names.all_text_contents()) == (sorted(NAMES), rising[::-1])
        page.select_option("#choice", "forecast")
        for name in NAMES:
            page.get_by_role("cell", name=name).click()
            assert title.text_content() == name
        drawn = page.evaluate("document.querySelector('#unit > div').data.map(each => each.y)")
        band, available = (each[:6] for each in drawn)  # each period has a start and an end
        assert band == pytest.approx([20] * 6, abs=0.01)
        assert available == pytest.approx([21, 21, 20, 20, 29, 29], abs=0.01)
        assert page.locator("#units b").count() == 0


def test_rules_come_from_a_file(run, tmp_path, files):
    (tmp_path / "rules.toml").write_text(
        f"[groups]\nboth = {json.dumps(NAMES)}\n[corrective]\nG = 3\n"
        "[interfaces.export]\nbranches = { tie = 1 }\nmax = 41\n"
    )
    run("dispatch", *files, "--method", "cost", "--rules", "rules.toml", "--out", "one")
    totals = pd.read_csv(tmp_path / "one/group_limits.csv")
    assert totals["upper"].item() <= 41 + 1e-6
    tables = ["--limits", "one/limits.csv", "--base-points", "one/base_points.csv"]
    assert "--group-limits" in run("verify", "network.nc", *tables, code=2).stderr
    assert "1 of 1" in run("verify", "one").stdout


@pytest.mark.versions
def test_inspect_shows_what_was_decided(run, tmp_path):
    (tmp_path / "export.csv").write_text("Day;Hour Ending;Fen actual\n13.05.2024;24:00;1,5\n")
    refused = run("inspect", "export.csv", code=2)
    assert "'Day', 'Hour Ending' at the end" in refused.stdout
    assert "--step 1h" in refused.stderr
    shown = run("inspect", "export.csv", "--step", "1h").stdout
    assert "actual of 'Fen' in MW" in shown
    assert ["2024-05-13", "23:00:00", "1.5"] in [line.split() for line in shown.splitlines()]


@pytest.mark.pandapower
def test_a_pandapower_net_with_profiles_and_no_history(run, tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 20, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_sgen(net, 1, 0, sn_mva=5, name="Fen", type="WP")
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "fen.csv").write_text("step;Fen actual;Fen forecast\n0;0,9;0,2\n1;0,9;0,8\n")
    assert "--assume-error" in run("dispatch", "net.json", code=2).stderr
    data = ["net.json", "--profile", "sgen.p_mw=fen.csv", "--unit", "pu", "--assume-error", "0.1"]
    shown = run("simulate", *data, "--method", "forecast", "--out", "run")
    assert "made up" in shown.stdout
    assert list(pd.read_csv(tmp_path / "run/scheduled.csv")["Fen"]) == pytest.approx([1, 4])
    checked = run("verify", "run", "--ac", code=1).stdout
    assert "2 of 2 periods are proven secure" in checked
    assert "The AC check fails: bus 'bus:1'" in checked


def test_schedule_from_quantiles_then_verify(run, tmp_path):
    network = two_buses(snapshots=3)
    network.add("StorageUnit", "B", bus="town", p_nom=5)
    network.set_scenarios({"low": 0.5, "high": 0.5})
    network.optimize(log_to_console=False)
    network.export_to_netcdf(tmp_path / "network.nc")
    rows = "".join(f"{when},W,10,20,30\n" for when in network.snapshots[1:])
    (tmp_path / "vendor.csv").write_text(f"time,unit,P10,P50,P90\n{rows}")
    flags = ["--quantiles", "vendor.csv", "--flexible", "--scenario", "low", "--out", "next"]
    flags += ["--state-of-charge", "B=0"]
    shown = run("schedule", "network.nc", *flags, "--start", "2020-01-01 01:00", "--json")
    limits = json.loads(shown.stdout)["limits"]
    assert limits == json.loads((tmp_path / "next/limits.json").read_text())
    assert [(row["end"], row["validity"]) for row in limits] == [
        ("2020-01-01 02:00:00", "binding"),
        ("2020-01-01 03:00:00", "advisory"),
    ]
    assert "2 of 2 periods are proven secure" in run("verify", "next").stdout


@pytest.mark.versions
def test_connect_writes_its_quote(run, tmp_path, files):
    """The farm gives 21 and 20 of its 50 MW, and the grid has room for twice that."""
    request = ["--bus", "farm", "--sizes", "100", "--like", NAMES[1], "--rank", "equal"]
    shown = run("connect", *files, *request, "--periods", "2", "--out", "quote").stdout
    assert shown.startswith("In 2 h, the new unit loses 0 MWh (0.0 %) at 100 MW.")
    series = pd.read_csv(tmp_path / "quote/new_unit.csv")
    assert list(series["output"]) == [42, 40]
    assert "When the loss falls" in (tmp_path / "quote/report.html").read_text()


@pytest.mark.versions
def test_each_help_opens_with_an_example_that_parses():
    group = typer.main.get_command(app)
    for name, command in group.commands.items():
        (example,) = re.findall(rf"\n\s*Example: dne-pypsa {name} (.*)", command.help)
        command.make_context(name, shlex.split(example))
    shown = CliRunner().invoke(app, ["simulate", "--help-all"], env={"COLUMNS": "200"}).stdout
    order = ["Example:", "--method", "--curtailment-price", "DIR", "--seed", "--solver-name"]
    assert sorted(order, key=shown.index) == order


def test_help_is_brief_and_help_all_has_every_flag():
    for name, command in typer.main.get_command(app).commands.items():
        brief = CliRunner().invoke(app, [name, "--help"], env={"COLUMNS": "80"}).stdout
        assert len(brief.splitlines()) <= 80
        full = CliRunner().invoke(app, [name, "--help-all"], env={"COLUMNS": "200"}).stdout
        flags = {each for option in command.params for each in option.opts if each[0] == "-"}
        assert flags <= set(re.findall(r"--[\w-]+", full))


@pytest.mark.parametrize("command", ["dispatch", "schedule", "compare"])
def test_a_warning_prints_once(run, tmp_path, files, command):
    network = pypsa.Network(tmp_path / "network.nc")
    network.buses["v_nom"] = 110.0
    network.export_to_netcdf(tmp_path / "network.nc")
    done = run(command, *files, "--corrective", "G=0", "--ac", "--verbose")
    shown = done.stdout + done.stderr
    for text in "The limits have collapsed", "rows are from 2020", "Give a band", "Deciding":
        assert shown.count(text) == 1, shown
    assert "No voltage was bounded" in done.stdout


def test_units_at_zero_are_counted_and_not_listed(run):
    shown = run("dispatch", "rts-gmlc").stdout
    assert "309_WIND_1" in shown
    assert "_PV_" not in shown
    assert "as they stand at zero: 25 renewable units" in shown


@pytest.mark.versions
def test_your_own_dispatch_comes_from_an_earlier_folder(run, files):
    run("simulate", *files, "--method", "odne", "--out", "first")
    for given in ["network.nc", "first/base_points.csv"], ["first/network.nc", "solved"]:
        flags = [*files[1:], "--base-points", given[1], "--method", "forecast", "--json"]
        assert "moved_mw" in json.loads(run("simulate", given[0], *flags).stdout)
    flags = ["--base-points", "first/base_points.csv", "--out", "first"]
    assert "could overwrite" in run("simulate", *files, *flags, code=2).stderr


@pytest.mark.versions
def test_a_column_that_only_some_rows_have_is_exported(run, tmp_path, files):
    network = pypsa.Network(tmp_path / "network.nc")
    network.add("Generator", "coal", bus="town", p_nom=80, p_set=5.0, controllable=True)
    network.export_to_csv_folder(tmp_path / "grid")
    run("dispatch", "grid", *files[1:], "--out", "one")
    stored = pypsa.Network(tmp_path / "one/network.nc").generators["controllable"]
    assert list(stored.index[stored.astype(bool)]) == ["coal"]
