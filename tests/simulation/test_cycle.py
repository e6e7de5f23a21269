"""A schedule rests on what was measured and issued by its time, and on nothing else."""

import io
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from brute_force import BruteForce
from generated import seeds
from grids import history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.quiet import ignoring
from dne_pypsa.simulation.replay.replay import Replay

NEAR = history_of({"W": np.linspace(-8, 8, 30)})
HOUR = pd.Timedelta(hours=1)
START = pd.Timestamp("2020-01-01")
pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")


def verified(network, result):
    return all(check for _, check in Replay.of(network, result, None, {}).verify())


def coupled_grid(seed):
    """With a history that runs on through its four snapshots, and errors that last."""
    random = np.random.default_rng(seed)
    network, past, corrective = random_grid(seed, storage=True, rating=1.8)
    network.set_snapshots(pd.date_range(START, periods=4, freq="h"))
    network.generators.loc[["g1", "g2"], ["ramp_limit_up", "ramp_limit_down"]] = 0.15
    network.storage_units["standing_loss"] = 0.02
    times = pd.date_range(end=network.snapshots[-1], periods=200, freq="h")
    forecast = pd.DataFrame(random.uniform(20, 45, (200, 3)), times, list(past.forecast))
    errors = pd.DataFrame(random.normal(0, 25, (200, 3)), times, forecast.columns)
    network.generators_t.p_max_pu = forecast[-4:].rename_axis("snapshot") / 80
    actual = (forecast + errors.ewm(alpha=0.15).mean()).clip(0, 80)
    return network, forecast, actual, {"corrective": corrective, "limit_samples": 30}


def readings(study, at):
    """What the meters show just before the period `at`."""
    charge = study.state_of_charge.iloc[at - 1]
    state = pd.DataFrame({"mw": study.output.iloc[at - 1], "mwh": charge}).rename_axis("unit")
    return state.reset_index().assign(time=study.output.index[at] - HOUR / 12)


@pytest.mark.parametrize("seed", seeds(3))
def test_a_cycle_issues_the_limits_of_a_simulation_and_nothing_later_counts(seed):
    network, forecast, actual, options = coupled_grid(seed)
    options |= {"method": ["cost", "energy", "pro-rata"][seed % 3], "look_ahead": seed % 2 * 2}
    history = dne.History(forecast, actual)
    study = dne.simulate(network, history, actual, **options)
    for at in 1, 2, 3:
        state = readings(study, at)
        issued = dne.schedule(network, history, slice(at, at + 1), state=state, **options)
        assert issued.periods["validity"].iloc[0] != "advisory"
        for side in "lower", "upper":
            expected = getattr(study, side).iloc[at]
            assert np.allclose(getattr(issued, side).iloc[0], expected, atol=1e-3, equal_nan=True)
    now = network.snapshots[2] - HOUR / 12
    state = readings(study, 2)
    vendor = forecast[-2:].rename_axis("time").reset_index().assign(issued=now)
    later = [
        state.assign(time=now + HOUR / 60, mw=1.0, mwh=1.0),
        vendor.assign(issued=now + HOUR / 60, w0=1.0),
    ]
    spoilt = actual.mask(np.tile(actual.index > now - HOUR, (3, 1)).T, 1e4)
    results = [
        dne.schedule(
            network,
            dne.History(forecast, outcomes),
            slice(2, 4),
            state=pd.concat([state, *more[:1]]),
            latest_forecast=io.StringIO(pd.concat([vendor, *more[1:]]).to_csv(index=False)),
            issued_at=now,
            nowcast=True,
            **options,
        )
        for outcomes, more in ((actual[actual.index <= now - HOUR], []), (spoilt, later))
    ]
    pd.testing.assert_frame_equal(results[0].limits, results[1].limits, check_exact=True)


def with_state():
    """G can move 20 MW in a period, and the battery holds 40 MWh."""
    network = two_buses(snapshots=2)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    network.add("StorageUnit", "B", bus="town", p_nom=10, max_hours=4, state_of_charge_initial=5)
    return network


def state_of(*rows):
    """Each row has its minutes before the first period."""
    state = pd.DataFrame(rows, columns=["time", "unit", "mw", "mwh"])
    return state.assign(time=START - pd.to_timedelta(state["time"], "min"))


@pytest.mark.versions
@pytest.mark.parametrize(
    ("rows", "more", "start", "validity", "said"),
    [
        ([(5, "G", 70, None), (5, "B", 0, 30), (9, "G", 1, None)], {}, (70, 30), "binding", ""),
        ([(60, " g", 70, None), (5, "B", None, 40.3)], {}, (70, 40), "binding", "'B' reads 40.3"),
        ([(5, "G", -0.5, None), (5, "B", 0, 3)], {}, (0, 3), "none", "'G' reads -0.5 MW"),
        ([(61, "G", 70, None), (5, "B", 0, 30)], {}, (70, 30), "advisory", "of 'G' is stale"),
        ([(5, "G", 70, None), (5, "B", 0, None)], {}, (70, None), "advisory", "charge of 'B' is"),
        ([(5, "G", 70, None), (5, "B", 0, 45)], {}, (70, None), "advisory", "cannot have 45 MWh"),
        ([(5, "G", "BAD", None), (7, "G", 72, ""), (5, "B", 0, 1)], {}, (72, 1), "binding", "BAD"),
        ([(5, "G1", 70, None), (5, "B", 0, 30)], {}, (None, 30), "advisory", "you mean 'G'"),
        ([(99, "G", 1, None), (5, "B", 0, 3)], {"previous": {"G": 80}}, (80, 3), "binding", ""),
        ([(5, "G", 70, None), (5, "G", 9, None)], {}, (None, None), "advisory", "different MW"),
        ([(-1, "G", 70, None)], {}, (None, None), "advisory", "output of 'G' is neither"),
        ([], {}, (None, None), "advisory", "output of 'G' is neither"),
    ],
)
def test_telemetry(rows, more, start, validity, said):
    text = io.StringIO(state_of(*rows).to_csv(index=False))
    for state in state_of(*rows), text:
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always", dne.InputWarning)
            result = dne.schedule(with_state(), NEAR, slice(1), state=state, flexible=True, **more)
        settings = result.settings
        assert (settings["previous"].get("G"), settings["state_of_charge"].get("B")) == start
        assert result.periods["validity"].iloc[0] == validity
        messages = [str(each.message) for each in told if each.category is dne.InputWarning]
        assert said in " ".join(messages) and bool(messages) == bool(said)


def test_what_a_call_cannot_use_is_refused_by_name():
    network = two_buses()
    with pytest.raises(dne.InputError, match="state works only in schedule"):
        dne.dispatch(network, NEAR, state=state_of())
    with pytest.raises(dne.InputError, match="issued_at works only in schedule"):
        dne.simulate(network, NEAR, observed_of(network, W=20), issued_at=START)
    for wrong, message in [
        ({"state": pd.DataFrame({"time": [START], "units": ["G"], "mw": [1]})}, "no column 'unit'"),
        ({"issued_at": "01/02/2020"}, "issued_at is '01/02/2020'"),
        ({"issued_at": "2018-01-01"}, "no row of the history has ended"),
        ({"progress": True}, "progress is True"),
        ({"snapshot_zone": "Berlin"}, "snapshot_zone is 'Berlin'"),
    ]:
        with pytest.raises(dne.InputError, match=message):
            dne.schedule(network, NEAR, **wrong)


def test_a_given_charge_suffers_the_standing_loss_and_the_networks_own_does_not():
    network = two_buses(snapshots=2)
    network.add("StorageUnit", ["own", "given"], bus="town", p_nom=30, standing_loss=0.1)
    network.storage_units["state_of_charge_initial"] = 20.0
    options = {"flexible": True, "state_of_charge": {"given": 20}, "method": "forecast"}
    result = dne.dispatch(network, NEAR, **options)
    assert list(result.base_points[["own", "given"]]) == pytest.approx([20, 18])
    study = dne.simulate(network, NEAR, observed_of(network, W=20), **options)
    assert verified(network, result) and verified(network, study)
    operated = dne.as_operated(network, study)
    assert list(operated.storage_units["state_of_charge_initial"]) == pytest.approx([20, 18])


@pytest.mark.parametrize("minutes", [20, 60, 120])
def test_persistence_forecasts_the_coming_periods(minutes):
    """Each reading is the hour of its day plus a tenth of the day's number."""
    network = two_buses(snapshots=26)
    network.add("Generator", "V", bus="town", p_nom=50, p_max_pu=0.4)
    times = pd.date_range("2019-12-27", "2020-01-02", freq=f"{minutes}min")
    meters = pd.DataFrame(dict.fromkeys("WV", times.hour + times.day / 10), times)
    meters.loc["2019-12-31 04:00":"2019-12-31 05:59", "V"] = np.nan
    history = dne.History.persistence(meters, 24 * 60 // minutes)
    result = dne.schedule(network, history, network.snapshots[[0, 1, 5, 25]])
    hours = np.array([0, 1, 5, 1] if minutes < 120 else [0, 0, 4, 0])
    assert list(result.forecast["W"]) == pytest.approx(hours + 3.1)
    assert list(result.forecast["V"]) == pytest.approx(hours + np.array([3.1, 3.1, 3.0, 3.1]))


def test_a_missing_reading_leaves_the_nowcast_of_the_others():
    network, forecast, actual, _ = coupled_grid(1)
    forecast, actual = forecast[:-4], actual[:-4].copy()
    actual.iloc[-1, 2] -= 15
    gappy = actual.copy()
    gappy.iloc[-1, 0], gappy.iloc[-1, 1] = np.nan, 9999.0
    whole, partly, older = (
        dne.schedule(network, dne.History(forecast, each), slice(1), nowcast=True).forecast.iloc[0]
        for each in (actual, gappy, actual[:-1])
    )
    assert abs(whole["w2"] - older["w2"]) > 1
    assert partly["w2"] == pytest.approx(whole["w2"], abs=0.5)
    assert list(partly[:2]) == pytest.approx(list(older[:2]))


def test_a_row_counts_once_it_has_ended():
    network = two_buses(snapshots=5, step="15min")
    times = pd.date_range(end=START, periods=20, freq="h")
    forecast = pd.DataFrame({"W": 20.0}, times)
    history = dne.History(forecast, forecast + 25 * (times == START)[:, None])
    highest = [dne.dispatch(network, history, at).samples.max().item() for at in network.snapshots]
    assert highest == [20, 20, 20, 20, 45]


@pytest.mark.parametrize("seed", seeds(3))
def test_at_night_a_solar_farm_gets_the_room_that_the_others_leave(seed):
    network, past, corrective = random_grid(seed, rating=2.5)
    network.generators.loc["w0", "p_max_pu"] = 0.0
    network.set_snapshots([START])
    lit = (past.forecast.index.hour > 8).astype(float)
    history = dne.History(
        *(each.assign(w0=each["w0"] * lit) for each in (past.forecast, past.actual))
    )
    corrective = dict.fromkeys(corrective, 60.0)
    options = {"corrective": corrective, "method": ["cost", "pro-rata", "energy"][seed % 3]}
    closed = dne.dispatch(network, history, **options)
    result = dne.schedule(network, history, **options)
    limits = result.limits.set_index("unit")[["lower", "upper"]]
    assert closed.limits.at["w0", "upper"] == 0
    assert np.allclose(limits[1:], closed.limits[1:], atol=1e-4)
    brute = BruteForce(network, list(limits.index), corrective)
    assert brute.is_secure(limits, result.base_points.iloc[0])
    limits.loc["w0", "upper"] += 0.01
    assert limits.at["w0", "upper"] > 80 or not brute.is_secure(limits, result.base_points.iloc[0])


@pytest.mark.versions
def test_profiles_are_the_same_as_a_network_that_has_them(tmp_path):
    network = two_buses(40, snapshots=3)
    times = network.snapshots
    profiles = {
        ("Load", "p_set"): pd.DataFrame({"town": [60, np.nan]}, times[1:]),
        ("lines", "s_max_pu"): pd.DataFrame({"tie": [0.5]}, times[2:]),
    }
    edited = network.copy()
    edited.loads_t.p_set["town"] = [100.0, 60, 100]
    edited.lines_t.s_max_pu["tie"] = [1, 1, 0.5]
    observed = observed_of(network, W=30)
    study = dne.simulate(network, NEAR, observed, profiles=profiles)
    pd.testing.assert_frame_equal(study.output, dne.simulate(edited, NEAR, observed).output)
    assert list(study.upper["W"]) == pytest.approx([40, 40, 20])
    with warnings.catch_warnings(action="error", category=dne.InputWarning):
        dne.write_results(network, study)
    assert network.loads_t.p_set.empty and list(network.loads_t.p["town"]) == [100, 60, 100]
    network.export_to_netcdf(tmp_path / "grid.nc")
    loaded = dne.read_network(tmp_path / "grid.nc")
    assert verified(loaded, dne.read_results(loaded))
    assert list(dne.as_operated(loaded).loads_t.p_set["town"]) == [100, 60, 100]
    quote = dne.connect(network, NEAR, observed, "farm", 25, "W", profiles=profiles)
    assert list(quote[25].output[["W", quote.unit]].sum(axis=1)) == pytest.approx([40, 40, 20])


@pytest.mark.parametrize(
    ("key", "name", "time", "message"),
    [
        (("Load", "p_mw"), "town", START, "Load.p_mw is no input that can vary"),
        (("Lode", "p_set"), "town", START, "Did you mean 'Load'"),
        (("Load", "p_set"), "towns", START, "names 'towns'.*Did you mean 'town'"),
        (("Load", "p_set"), "town", START + HOUR / 2, "00:30:00, which is no snapshot"),
        (("Load", "p_set"), "town", START - HOUR, "23:00:00, which is no snapshot"),
    ],
)
def test_a_profile_that_fits_nothing_is_refused(key, name, time, message):
    with pytest.raises(dne.InputError, match=message):
        dne.schedule(two_buses(snapshots=2), NEAR, profiles={key: pd.DataFrame({name: 1}, [time])})


def test_what_a_profile_takes_away_gives_nothing():
    network = two_buses(snapshots=1)
    network.add("StorageUnit", "B", bus="town", p_nom=30, p_set=20, state_of_charge_initial=30)
    absent = {
        (kind, "p_max_pu"): pd.DataFrame({name: 0.0}, network.snapshots)
        for kind, name in (("StorageUnit", "B"), ("Generator", "W"))
    }
    latest = observed_of(network, W=30)
    with pytest.warns(dne.InputWarning, match="'B': the schedule is cut"):
        result = dne.schedule(network, NEAR, profiles=absent, latest_forecast=latest)
    assert (result.base_points["G"].item(), result.lower["W"].item()) == pytest.approx((100, 0))
    assert verified(network, result)


@pytest.mark.parametrize(
    ("planned", "measured", "base_point"), [(0, 80, 70), (1, 0, 20), (0, 0.5, 20), (1, 50, 40)]
)
def test_a_unit_is_on_or_off_as_it_was_measured(planned, measured, base_point):
    """The dear unit goes as low as it can: by 10 MW if it ran, and to its least if it starts."""
    network = two_buses(snapshots=2)
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.1, "ramp_limit_start_up": 0.2}
    unit = {"p_nom": 100, "p_min_pu": 0.2, "marginal_cost": 50, "committable": True}
    network.add("Generator", "C", bus="town", **unit, **ramps)
    network.generators_t.status["C"] = [float(planned), 1.0]
    state = pd.DataFrame({"time": [START + HOUR], "unit": "C", "kW": 1000 * measured})
    result = dne.schedule(network, NEAR, slice(1, 2), state=state, method="forecast")
    assert result.base_points["C"].item() == pytest.approx(base_point)
    assert dne.schedule(network, NEAR, slice(1, 2)).periods["validity"].item() == "advisory"


def test_a_unit_that_is_planned_off_cannot_stop_faster_than_its_ramp():
    network = two_buses(snapshots=2)
    network.add("Generator", "C", bus="town", p_nom=100, committable=True, ramp_limit_shut_down=0.2)
    network.generators_t.status["C"] = 0.0
    results = [dne.schedule(network, NEAR, slice(1, 2), previous={"C": mw}) for mw in (15, 80)]
    assert [each.periods["validity"].item() for each in results] == ["binding", "none"]


def test_persistence_loses_no_row_to_a_change_of_the_clocks():
    for day in "2020-03-27", "2020-10-23":
        times = pd.date_range(day, periods=120, freq="h", tz="Europe/Berlin").tz_localize(None)
        history = dne.History.persistence(pd.DataFrame({"W": range(120)}, times), 24)
        assert list(history.actual["W"] - history.forecast["W"]) == [24] * 96


def test_what_can_be_read_only_once_serves_every_run():
    network = two_buses(25)
    network.add("Line", "twin", bus0="farm", bus1="town", x=0.1, s_nom=25)
    runs = dne.compare(
        network,
        NEAR,
        observed_of(network, W=45),
        iter(network.snapshots),
        methods=iter(["energy", "pro-rata"]),
        branch_outages=iter(["twin"]),
        latest_forecast=io.StringIO("time,W\n2020-01-01 00:00,22\n"),
    )
    assert [
        (each.forecast["W"].item(), each.upper["W"].item()) for each in runs.studies.values()
    ] == [pytest.approx((22, 25))] * 2


def test_wrong_arguments_get_a_message():
    network = two_buses(snapshots=3)
    data = network, NEAR, observed_of(network, W=20), "farm"
    for sizes, more, message in [
        (10**400, {}, "sizes is"),
        (range(10**9), {}, "sizes has over"),
        (5, {"checkpoint": True}, "checkpoint is True"),
        (5, {"client": 2}, "client is 2"),
        (5, {"time_limit": 10**400}, "time_limit is"),
        (5, {"snapshots": slice("noon", None)}, "no snapshot 'noon'"),
    ]:
        with pytest.raises(dne.InputError, match=message):
            dne.connect(*data, sizes, "W", **more)
    quote = dne.connect(*data, np.array(5.0), "W", slice("2020-01-01 01:00", "2020-01-01 02:00"))
    assert list(quote[5.0].upper.index) == list(network.snapshots[1:])


def test_one_thread_ignores_no_warning_of_another():
    filters = list(warnings.filters)
    with pytest.warns(UserWarning) as told, ignoring():
        warnings.warn("here", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["there"])
        other.start(), other.join()
    assert [str(each.message) for each in told] == ["there"] and warnings.filters == filters
