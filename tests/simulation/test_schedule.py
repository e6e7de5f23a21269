"""Limits for the coming periods, against brute force."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from brute_force import BruteForce
from grids import history_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.results.folder import write_folder
from dne_pypsa.simulation.replay.replay import Replay

SEEDS = range(*map(int, os.environ.get("DNE_SEEDS", "0:6").split(":")))
METHODS = ["cost", "coverage", "energy", "odne", "forecast", "pro-rata"]
NEAR = history_of({"W": np.linspace(-8, 8, 30)})
pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_period_is_secure_and_follows_from_the_one_before(seed):
    random = np.random.default_rng(seed)
    network, history, corrective = random_grid(seed, storage=True, link=seed % 4 == 1, rating=1.6)
    network.set_snapshots(pd.date_range("2020-01-01", periods=3, freq="h"))
    network.generators.loc[["g1", "g2"], ["ramp_limit_up", "ramp_limit_down"]] = 0.15
    farms, times = list(history.forecast), network.snapshots
    forecast = pd.DataFrame(random.uniform(15, 55, (3, 3)), times, farms)
    members = {at: (forecast + random.normal(0, 8, (3, 3))).clip(0, 80) for at in range(12)}
    levels = {0.1: 0.7 * forecast, 0.5: forecast, 0.9: 1.2 * forecast}
    source = [
        {},
        {"samples": pd.concat(members).swaplevel()},
        {"quantiles": pd.concat(levels).swaplevel()},
    ]
    outages = ["l0"] if seed % 5 == 2 else []
    result = dne.schedule(
        network,
        history if seed % 3 == 0 or seed % 2 else None,
        method=METHODS[seed // 3 % 6],
        latest_forecast=forecast,
        corrective=corrective,
        branch_outages=outages,
        emergency_factor=1.5,
        limit_samples=24,
        **source[seed % 3],
    )
    issued = times[result.periods["status"] != "emergency"]
    if issued.empty:
        pytest.skip("this grid cannot carry its load")
    assert (result.upper - result.lower).loc[issued].sum().sum() > 1
    level = network.storage_units.at["battery", "state_of_charge_initial"]
    for when in times:
        network.storage_units.at["battery", "state_of_charge_initial"] = level
        limits = result.limits[result.limits["start"] == when].set_index("unit")[["lower", "upper"]]
        brute = BruteForce(network, farms, corrective, outages, 1.5)
        assert when not in issued or brute.is_secure(limits, result.base_points.loc[when])
        power = result.base_points.at[when, "battery"]
        level -= power / 0.8 if power > 0 else power * 0.9
        assert result.planned_charge.at[when, "battery"] == pytest.approx(level, abs=1e-6)
    ramps = 0.15 * network.generators.loc[["g1", "g2"], "p_nom"]
    assert (result.base_points[ramps.index].diff().abs().max() <= ramps + 1e-6).all()
    assert [when for when, check in Replay.of(network, result, None, {}).verify() if check] == list(
        issued
    )


@pytest.mark.parametrize("method", METHODS)
def test_independent_periods_are_those_of_dispatch(method):
    network = two_buses(30, snapshots=3, step="15min")
    network.generators_t.p_max_pu["W"] = [0.4, 0.7, 0.2]
    result = dne.schedule(network, NEAR, method=method)
    assert list(result.limits) == ["start", "end", "unit", "lower", "upper"]
    assert (result.limits["end"] - result.limits["start"] == pd.Timedelta("15min")).all()
    assert (result.periods["validity"] == "binding").all()
    alone = dne.dispatch(network, NEAR, network.snapshots[1], method=method)
    assert result.limits.loc[1, ["lower", "upper"]].tolist() == alone.limits.loc["W"].tolist()


def with_a_gap():
    """In the second of three hours, G and the wind cannot carry the load."""
    network = two_buses(30, snapshots=3)
    network.generators.loc["G", "ramp_limit_up"] = 0.9
    network.loads_t.p_set["town"] = [100.0, 300, 100]
    return network


def test_a_period_with_no_dispatch_is_named_and_the_others_stand():
    with pytest.warns(dne.FallbackWarning, match="01:00:00.*short of power by 80 MW"):
        result = dne.schedule(with_a_gap(), NEAR, previous={"G": 80})
    assert result.settings["method"] == "cost"
    assert result.periods["validity"].tolist() == ["binding", "none", "advisory"]
    assert result.upper["W"].tolist() == pytest.approx([30, np.nan, 30], nan_ok=True)
    assert "2020-01-01 01:00:00" in repr(result)


@pytest.mark.parametrize("option", [{"method": "hindsight"}, {"learn": True}])
def test_what_needs_outcomes_is_refused(option):
    with pytest.raises(dne.InputError, match="only in a simulation"):
        dne.schedule(two_buses(), NEAR, **option)


def test_the_folder_holds_the_limits_with_their_times(tmp_path):
    network = with_a_gap()
    result = dne.schedule(network, NEAR, groups={"all": ["W"]})
    write_folder(tmp_path, "grid", network, None, result)
    rows = json.loads((tmp_path / "limits.json").read_text())
    assert rows[0] == {
        "start": "2020-01-01 00:00:00",
        "end": "2020-01-01 01:00:00",
        "unit": "W",
        "lower": 0,
        "upper": result.upper["W"].iloc[0],
        "group": "all",
        "validity": "advisory",
        "issued_at": "2020-01-01 00:00:00",
    }
    assert rows[1]["upper"] is None
    for name in "limits", "group_limits":
        table = pd.DataFrame(json.loads((tmp_path / f"{name}.json").read_text()))
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"{name}.csv"), table)
    stored = dne.read_network(tmp_path / "network.nc")
    pd.testing.assert_frame_equal(dne.read_results(stored).group_limits, result.group_limits)
    assert stored.generators_t.p.empty
    page = (tmp_path / "report.html").read_text().split("<body>")[1].split("<script")[0].lower()
    assert page.split("<h2>")[1].startswith("the limits")
    assert [word for word in ("curtailed", "shed", "available", "covered") if word in page] == []


def test_a_failed_write_leaves_the_last_limits_whole(tmp_path, monkeypatch):
    network = two_buses(30)
    write_folder(tmp_path, "grid", network, None, dne.schedule(network, NEAR))
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    monkeypatch.setattr("dne_pypsa.results.folder.render", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_folder(tmp_path, "grid", network, None, dne.schedule(two_buses(25), NEAR))
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before
