import pandas as pd
import pytest
from grids import history_of, observed_of, random_grid, two_buses
from storing import STORED, assert_same_result, through_netcdf

import dne_pypsa as dne
from dne_pypsa.results.report import render
from dne_pypsa.simulation.replay.replay import Replay

pytestmark = pytest.mark.versions


def files_of(version):
    net = pytest.param(f"format-{version}.json", marks=pytest.mark.pandapower)
    return [f"format-{version}.nc", net]


def test_a_study_of_some_snapshots_keeps_its_place_in_time(six_bus, day, tmp_path):
    network = six_bus.network.copy()
    network.meta["mine"] = 1
    dne.write_results(network, day)
    loaded = through_netcdf(network, tmp_path)
    assert_same_result(dne.read_results(loaded), day)
    assert loaded.generators_t.dne_upper.dropna().index.equals(day.upper.index)
    assert (loaded.generators_t.p.loc[day.upper.index] == day.output).all().all()
    assert (loaded.lines_t.p0.loc[day.upper.index] == day.flows).all().all()
    assert loaded.statistics.supply("Generator").sum() == pytest.approx(day.output.sum().sum())
    assert (loaded.meta["mine"], loaded.meta["dne"]["format_version"]) == (1, 12)
    assert loaded.meta["dne"]["summary"]["cost"] == day.summary["cost"]


def test_later_results_replace_only_their_snapshots(six_bus, day, tmp_path):
    network = six_bus.network.copy()
    inside = dne.dispatch(network, six_bus.history, day.upper.index[3], method="odne")
    outside = dne.dispatch(network, six_bus.history)
    for result in day, inside, outside:
        dne.write_results(network, result)
    loaded = through_netcdf(network, tmp_path)
    assert_same_result(dne.read_results(loaded), outside)
    assert_same_result(dne.read_results(loaded, inside.snapshot), inside)
    rest = dne.read_results(loaded, day.upper.index[0])
    assert rest.upper.to_numpy().tolist() == day.upper.drop(inside.snapshot).to_numpy().tolist()
    assert rest.summary["periods"] == 29


def test_links_storage_and_emergencies_survive(tmp_path):
    network, history, corrective = random_grid(0, storage=True, link=True)
    network.set_snapshots(range(3))
    network.loads_t.p_set["b0"] = [30.0, 900.0, 30.0]
    study = dne.simulate(
        network, history, history.actual[:3].set_axis(network.snapshots), corrective=corrective
    )
    dne.write_results(network, study)
    loaded = through_netcdf(network, tmp_path)
    assert_same_result(dne.read_results(loaded), study)
    assert list(loaded.links_t.p1["cable"]) == pytest.approx(list(-0.9 * study.output["cable"]))
    assert study.summary["emergency_periods"] == 1


@pytest.mark.parametrize("version", [6, 7])
def test_made_up_errors_stay_marked(version):
    network = two_buses()
    case = dne.make_case(network, 0.1, ["W"])
    dne.write_results(network, dne.simulate(network, case.history, case.observed))
    record = network.meta["dne"]
    if version == 6:
        del record["assumption_types"]
    else:
        record["assumptions"] = ["Other words."] * len(record["assumptions"])
    assert dne.read_results(network).summary["made_up_errors"] == 1


def test_an_older_result_that_left_a_set_point_verifies_again():
    network = two_buses()
    network.add("Store", "B", bus="town", e_nom=10, e_initial=10)
    result = dne.dispatch(network, history_of({"W": [0]}), flexible=True, method="odne")
    network.stores["p_set"] = 1.0
    assert not next(Replay.of(network, result, None, {}).verify())[1]
    del result.settings["base_points"]
    assert next(Replay.of(network, result, None, {}).verify())[1]


def test_a_refused_write_changes_nothing(day):
    network = two_buses()
    network.set_snapshots(day.upper.index)
    before = network.copy()
    with pytest.raises(dne.InputError, match="another network"):
        dne.write_results(network, day)
    assert network.equals(before)
    with pytest.raises(dne.InputError, match="no DNE results"):
        dne.read_results(network)


def test_a_newer_format_is_refused():
    network = two_buses()
    dne.write_results(
        network, dne.simulate(network, history_of({"W": [0]}), observed_of(network, W=[20]))
    )
    network.meta["dne"]["format_version"] = 13
    with pytest.raises(dne.InputError, match="Upgrade"):
        dne.read_results(network)


@pytest.mark.parametrize("name", files_of(1))
def test_files_of_released_formats_still_open(name):
    """These files were written by a release. Never write them again."""
    network = dne.read_network(STORED / name)
    assert list(dne.read_results(network).limits.loc["W"]) == [15, 25]
    study = dne.read_results(network, "2020-01-01 00:00")
    assert study.output.to_dict("list") == {"G": [78, 75], "W": [22, 25]}
    assert (study.summary["curtailed_mwh"], study.settings["corrective"]) == (8, {"G": 5})
    assert (study.summary["guaranteed"], list(study.units["cause"])) == (1, ["unknown"])
    assert "Each unit" in render(study, "title")


@pytest.mark.parametrize("name", files_of(2))
def test_files_with_groups_and_an_ac_check_still_open(name):
    """These files were written by a release. Never write them again."""
    network = dne.read_network(STORED / name)
    assert list(dne.read_results(network).group_limits.loc["both"]) == pytest.approx([38, 42])
    study = dne.read_results(network, "2020-01-01 00:00")
    assert list(study.output["W"]) == pytest.approx([30, 24.5])
    assert study.summary["total_cost"] == pytest.approx(10 * (60 + 58) + 30 * 6)
    assert (set(study.units["cause"]), len(study.ac)) == ({"group both"}, 5)
    assert list(study.sites["x"]) == [8, 8]


@pytest.mark.parametrize("name", files_of(3))
def test_files_with_their_forecast_still_open(name):
    """These files were written by a release. Never write them again."""
    network = dne.read_network(STORED / name)
    assert dne.read_results(network).forecast.to_dict() == {"W": 30}
    study = dne.read_results(network, "2020-01-01 00:00")
    assert (list(study.forecast["W"]), list(study.output["W"])) == ([20, 10], [22, 9])


@pytest.mark.parametrize("name", files_of(4))
def test_files_with_a_schedule_and_a_look_ahead_still_open(name):
    """These files were written by a release. Never write them again."""
    network = dne.read_network(STORED / name)
    study, first, schedule = (dne.read_results(network, f"2020-01-01 0{at}:00") for at in (0, 2, 4))
    for result in study, first, schedule:
        assert list(result.planned_charge["B"]) == pytest.approx([10, 0])
    assert list(schedule.limits["end"].dt.hour) == [5, 6]
    assert list(schedule.periods["validity"]) == ["binding", "advisory"]
    assert "advisory" in render(schedule, "title")


@pytest.mark.parametrize("name", files_of(5))
def test_files_with_a_voltage_band_still_open(name):
    """These files were written by a release. Never write them again."""
    result = dne.read_results(dne.read_network(STORED / name))
    assert result.settings["voltage_band"] == [0.95, 1.02]
    assert result.summary["highest_voltage"] == pytest.approx(1.02, abs=5e-4)
    assert result.binding.loc[("W", "upper"), "constraint"] == "voltage"


@pytest.mark.parametrize("name", files_of(6))
def test_files_with_overloads_by_period_still_open(name):
    """These files were written by a release. Never write them again."""
    result = dne.read_results(dne.read_network(STORED / name))
    worst = result.overloads_by_period.groupby(["snapshot", "reason"])["overload_mw"].max()
    by_hour = {("2020-01-01 01:00:00", "traded"): 15, ("2020-01-01 02:00:00", "traded"): 10}
    expected = by_hour if name.endswith("nc") else {("now", "incurable"): 20}
    assert worst.to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("name", files_of(7))
def test_files_with_prices_still_open(name):
    """These files were written by a release. Never write them again."""
    network = dne.read_network(STORED / name)
    study = dne.read_results(network)
    assert list(study.prices.iloc[:, 1]) == pytest.approx([40, 50] if "nc" in name else [10])
    if name.endswith("nc"):
        assert (study.summary["emissions_t"], study.settings["base_points"]) == (70, "solved")
        assert "which is the limit 'co2'" in repr(study)
        assert list(dne.as_operated(network).stores_t.e["B"]) == [10, 0]


@pytest.mark.parametrize("name", files_of(8))
def test_files_with_voltage_control_still_open(name):
    """These files were written by a release. Never write them again."""
    network = dne.read_network(STORED / name)
    result = dne.read_results(network)
    assert result.settings["power_factor"] == 0.95
    if name.endswith("nc"):
        assert list(result.reactive["pv"]) == pytest.approx([-0.3287, -0.6574], abs=1e-4)
        assert "'town' stays as it is" in repr(result)
    else:
        assert (result.taps.at["T", "highest"], list(result.reactive.index)) == (3, ["pv"])
    assert dne.check_ac(network, result)


@pytest.mark.parametrize("name", files_of(9))
def test_files_with_a_zone_and_a_state_still_open(name):
    """These files were written by a release. Never write them again."""
    network = dne.read_network(STORED / name)
    result = dne.read_results(network)
    assert str(result.issued_at) == "2020-01-01 00:55:00+01:00"
    assert str(result.limits["start"][0]) == "2020-01-01 01:00:00+01:00"
    assert (result.settings["given_charge"], result.initial_charge["B"].iloc[0]) == (["B"], 7)
    if name.endswith("nc"):
        assert result.base_points.iloc[0].sum() + result.scheduled["W"].iloc[0] == pytest.approx(60)
        assert all(check for _, check in Replay.of(network, result, None, {}).verify())


def test_a_schedule_and_a_look_ahead_come_back_whole(tmp_path):
    network, history, corrective = random_grid(0, storage=True, link=True)
    network.set_snapshots(pd.date_range("2020-01-01", periods=5, freq="h"))
    options = {"corrective": corrective, "look_ahead": 1}
    observed = history.actual[:5].set_axis(network.snapshots)
    results = {
        0: dne.simulate(network, history, observed, slice(2), **options),
        2: dne.dispatch(network, history, network.snapshots[2], **options),
        3: dne.schedule(network, history, slice(3, 5), **options),
    }
    for result in results.values():
        dne.write_results(network, result)
    loaded = through_netcdf(network, tmp_path)
    for step, result in results.items():
        assert_same_result(dne.read_results(loaded, network.snapshots[step]), result)


@pytest.mark.parametrize("name", files_of(10))
def test_files_with_the_room_at_each_bus_still_open(name):
    """These files were written by a release. Never write them again."""
    room = dne.read_results(dne.read_network(STORED / name))
    assert list(room.summary["firm_import_mw"]) == pytest.approx([float("inf"), 11, 6])
    assert room.capacity.iloc[1, 0] == pytest.approx(7)
    assert "Where the room is" in render(room, "title")


@pytest.mark.parametrize("name", files_of(12))
def test_files_with_carriers_still_open(name):
    """These files were written by a release. Never write them again."""
    study = dne.read_results(dne.read_network(STORED / name))
    assert study.carriers.loc["wind", ["supply_mwh", "curtailed_mwh"]].tolist() == [25, 5]
    assert "Checked: ratings and 2 branch outages." in repr(study)
