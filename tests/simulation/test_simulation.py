import functools
import json
import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, two_buses

import dne_pypsa as dne
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.problem import prepare

NEAR = history_of({"W": [-5, 5]})


def same(one, other):
    for field in "lower", "upper", "base_points", "output", "flows", "binding":
        pd.testing.assert_frame_equal(getattr(one, field), getattr(other, field), check_exact=True)
    pd.testing.assert_series_equal(one.summary, other.summary, check_exact=True)


@pytest.mark.parametrize(("step", "hours"), [("h", 1), ("15min", 0.25)])
def test_curtailment_shedding_and_cost(step, hours):
    network = two_buses(snapshots=3, step=step)
    study = dne.simulate(network, NEAR, observed_of(network, W=[22, 33, 9]), corrective={"G": 5})
    assert list(study.output["W"]) == pytest.approx([22, 25, 9])
    assert list(study.output["G"]) == pytest.approx([78, 75, 85])
    assert list(study.periods["covered"]) == [True, False, False]
    expected = {
        "coverage": 1 / 3,
        "curtailed_mwh": 8 * hours,
        "unserved_mwh": 6 * hours,
        "cost": 2380 * hours,
    }
    assert study.summary[list(expected)].to_dict() == pytest.approx(expected)


def test_a_farm_below_its_limit_curtails_another_before_load_is_shed():
    # V's flow relieves the line that W loads, so without V some of W has to go.
    network = two_buses(rating=5)
    network.add("Bus", "far")
    network.add(
        "Line", ["a", "b"], bus0=["farm", "far"], bus1=["far", "town"], x=0.1, s_nom=[1, 100]
    )
    network.lines.loc["tie", "s_nom"] = 100
    network.add("Generator", "V", bus="far", p_nom=50, p_max_pu=0.4)
    study = dne.simulate(
        network, history_of({"W": [0], "V": [0]}), observed_of(network, W=[20], V=[10])
    )
    assert study.output.iloc[0].to_dict() == pytest.approx({"G": 77, "W": 13, "V": 10})
    assert study.summary["unserved_mwh"] == 0


def test_an_emergency_is_flagged_and_the_run_goes_on():
    network = two_buses(snapshots=4)
    network.generators.loc["G", "p_min_pu"] = 0.2
    network.loads_t.p_set["town"] = [100.0, 260.0, 30.0, 100.0]
    study = dne.simulate(network, NEAR, observed_of(network, W=[20] * 4), verify=True)
    assert list(study.periods["status"]) == ["optimal", "emergency", "emergency", "optimal"]
    assert list(study.periods["unserved_mwh"]) == pytest.approx([0, 40, 0, 0])
    assert list(study.periods["surplus_mwh"]) == pytest.approx([0, 0, 10, 0])
    assert list(study.unserved.sum(axis=1)) == pytest.approx([0, 40, -10, 0])
    assert "short of power by 40 MW" in study.periods["cause"].iloc[1]
    assert (
        list(study.upper["W"].isna())
        == list(~study.periods["verified"])
        == [False, True, True, False]
    )


def test_ramps_start_from_the_realised_output(six_bus, day):
    step = (day.base_points - day.output[day.base_points.columns].shift()).abs().max()
    assert (step <= pd.Series({"G1": 55, "G2": 50}) + 1e-6).all()
    network = two_buses(snapshots=2)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down", "corrective_mw"]] = (
        0.01,
        0.01,
        20,
    )
    study = dne.simulate(network, NEAR, observed_of(network, W=[10, 20]), method="odne")
    assert list(study.base_points["G"]) == pytest.approx([80, 88])


def test_storage_carries_its_charge():
    network = two_buses(snapshots=3, step="30min")
    network.add(
        "StorageUnit",
        "S",
        bus="town",
        p_nom=10,
        max_hours=1,
        state_of_charge_initial=5,
        efficiency_store=0.9,
        efficiency_dispatch=0.8,
        standing_loss=0.19,
    )
    study = dne.simulate(
        network,
        NEAR,
        observed_of(network, W=[24, 16, 20]),
        corrective={"G": 0, "S": 10},
        verify=True,
    )
    power = study.output["S"]
    drawn = 0.5 * np.where(power > 0, power / 0.8, power * 0.9)
    assert list(study.state_of_charge["S"]) == pytest.approx(
        list([1, 0.9, 0.9] * study.initial_charge["S"] - drawn)  # as in PyPSA
    )
    assert list(study.initial_charge["S"]) == [5, *study.state_of_charge["S"][:2]]
    assert power.min() < 0 < power.max()
    assert study.periods["verified"].all()


def test_observations_align_by_time_and_name():
    network = two_buses(snapshots=2)
    fine = pd.DataFrame(
        {"other": 0, " w": [18, 20, 22, 24]}, pd.date_range("2020", periods=4, freq="30min")
    )
    with pytest.warns(dne.InputWarning, match="averaged"):
        assert list(dne.simulate(network, NEAR, fine[::-1]).available["W"]) == [19, 23]
    with pytest.raises(
        dne.InputError, match="missing at 1 of 2 snapshots, first at 2020-01-01 01:00"
    ):
        dne.simulate(network, NEAR, observed_of(network, W=[20, np.nan]))


@pytest.mark.long
def test_the_six_bus_comparison(six_bus):
    data = six_bus.network, six_bus.history, six_bus.observed
    table = dne.compare(*data, methods=["coverage", "energy", "odne"], widen=False).summary
    assert table.loc["coverage", "coverage"] > table.loc["odne", "coverage"] > 0.5
    assert table.loc["energy", "curtailed_mwh"] <= 0.9 * table.loc["coverage", "curtailed_mwh"]
    assert table.loc["energy", "unserved_mwh"] <= table.loc["odne", "unserved_mwh"]


@pytest.mark.long
def test_all_hours_verify_and_the_estimate_is_honest(six_bus, ieee118):
    for case in six_bus, ieee118:
        summary = dne.simulate(case.network, case.history, case.observed, verify=True).summary
        assert summary["verified_periods"] == 240
        assert summary["feasible_periods"] == 0
        assert summary["estimated_coverage"] == pytest.approx(summary["coverage"], abs=0.05)


def test_blocks_are_independent_and_say_so(six_bus):
    data = six_bus.network, six_bus.history, six_bus.observed
    split = dne.simulate(*data, slice(48, 60), blocks=2)
    assert split.upper[6:].equals(dne.simulate(*data, slice(54, 60)).upper)
    assert "2 independent blocks" in split.assumptions[-1]


def test_an_interrupted_run_resumes(six_bus, day, tmp_path):
    data = six_bus.network, six_bus.history, six_bus.observed, slice(48, 78)

    def interrupt(done, _):
        if done == 27:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dne.simulate(*data, checkpoint=tmp_path, progress=interrupt)
    with pytest.raises(dne.InputError, match="holds a saved run"):
        dne.simulate(*data, checkpoint=tmp_path)
    with pytest.raises(dne.InputError, match="changed: limit_samples"):
        dne.simulate(*data, checkpoint=tmp_path, resume=True, limit_samples=50)
    with pytest.raises(dne.InputError, match="changed: observed output"):
        dne.simulate(*data[:2], data[2] * 0.9, data[3], checkpoint=tmp_path, resume=True)
    seen = []
    same(
        day,
        dne.simulate(
            *data, checkpoint=tmp_path, resume=True, progress=lambda done, _: seen.append(done)
        ),
    )
    assert seen == list(range(24, 31))


@pytest.mark.long
def test_a_sweep_on_dask_equals_the_serial_one_and_survives_a_lost_worker(six_bus):
    distributed = pytest.importorskip("distributed")
    arguments = (
        six_bus.network,
        six_bus.history,
        six_bus.observed,
        "limit_samples",
        [50, 100, 200],
        slice(96),
    )
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.Client(**cluster) as client:
        killed = []

        def kill_a_worker(done, _):
            if not killed:
                import os

                import psutil

                killed.append(next(iter(client.run(os.getpid).values())))
                psutil.Process(killed[0]).kill()

        parallel = dne.sweep(*arguments, client=client, progress=kill_a_worker)
    serial = dne.sweep(*arguments)
    assert killed
    for value in serial:
        same(serial[value], parallel[value])


@pytest.mark.parametrize("ramp", [np.nan, 0.02])
def test_workers_share_one_simulation_where_nothing_links_its_periods(ramp):
    distributed = pytest.importorskip("distributed")
    network = two_buses(rating=25, snapshots=50)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down"]] = ramp
    data = network, history_of({"W": [-5, 10]}), observed_of(network, W=np.arange(50) % 17 + 15)
    sent = []
    with (
        distributed.Client(processes=False, dashboard_address="127.0.0.1:0") as client,
        mock.patch.object(client, "submit", wraps=client.submit) as submit,
    ):
        spread = dne.simulate(
            *data, client=client, progress=lambda *_: sent.append(submit.call_count)
        )
    same(dne.simulate(*data), spread)
    # The problem and its three stretches were all sent before the first came back.
    assert sent[0] == (4 if np.isnan(ramp) else 2)


def test_a_resume_notices_other_constraints_and_other_releases(tmp_path):
    def permit(n, _, megawatts):
        n.model.add_constraints(n.model["Generator-dne_upper"].sum() <= megawatts)

    def run(megawatts, **options):
        extra = functools.partial(permit, megawatts=megawatts)
        data = network, NEAR, observed_of(network, W=[20])
        return dne.simulate(*data, extra_functionality=extra, checkpoint=tmp_path, **options)

    network = two_buses()
    network.optimize(log_to_console=False)
    run(30)
    (tmp_path / ".123-study-0-from-24.npz").touch()
    assert run(30, resume=True).upper["W"].item() == pytest.approx(30)
    assert [each.name for each in tmp_path.glob(".*")] == [".lock"]
    with pytest.raises(dne.InputError, match="this changed: extra_functionality"):
        run(25, resume=True)
    manifest = tmp_path / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": "0.1.0"}))
    with pytest.raises(dne.InputError, match="another release"):
        run(30, resume=True)


def test_a_solved_network_can_travel_to_a_worker():
    network = two_buses()
    network.optimize(log_to_console=False)
    problem = prepare(network, NEAR, slice(1), Options(extra_functionality=print))
    assert pickle.loads(pickle.dumps(problem)).system.unit_names == ("G",)
