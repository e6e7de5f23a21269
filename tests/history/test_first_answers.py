"""Ways in for a user with no history of forecasts."""

import numpy as np
import pandas as pd
import pytest
from grids import two_buses

import dne_pypsa as dne

pytestmark = pytest.mark.versions


def test_persistence():
    times = pd.date_range("2020", periods=6, freq="h").delete(3)
    with pytest.warns(dne.InputWarning, match="1 of 4 history rows lack a forecast"):
        history = dne.History.persistence(pd.DataFrame({"W": [1, 2, 3, 5, 6]}, times))
    assert (list(history.forecast["W"]), list(history.actual["W"])) == ([1, 2, 5], [2, 3, 6])
    plain = dne.History.persistence(pd.DataFrame({"W": [1, 2, 3]}), steps=2)
    assert (plain.forecast["W"].item(), plain.actual["W"].item()) == (1, 3)
    with pytest.raises(dne.InputError, match="steps is 0"):
        dne.History.persistence(history.actual, 0)
    with pytest.raises(dne.InputError, match=r"persistence.*make_case"):
        dne.dispatch(two_buses(), None)


def sunny():
    network = two_buses(rating=200, snapshots=24)
    network.add("Bus", "remote")
    network.add("Line", "long", bus0="remote", bus1="town", x=0.1, s_nom=100)
    network.buses[["x", "y"]] = [[10, 50], [10.1, 50], [20, 50]]
    sun = pd.Series(np.sin(np.pi * (np.arange(24) - 6) / 12).clip(0).round(3), network.snapshots)
    network.add("Generator", "S", bus="town", p_nom=20, p_max_pu=0.7 * sun, carrier="solar-rooftop")
    more = {"p_nom": 50, "p_max_pu": 0.4, "carrier": "onwind"}
    network.add("Generator", ["near", "far"], bus=["town", "remote"], **more)
    network.generators.loc["W", "carrier"] = "Wind Offshore"
    return network


def test_made_up_errors_are_alike_in_space_and_time_and_dark_at_night():
    network = sunny()
    case = dne.make_case(network, 0.05)
    errors = case.history.actual - case.history.forecast
    assert list(errors) == ["W", "S", "near", "far"]
    assert errors["W"].std() == pytest.approx(2.5, rel=0.1)
    assert errors["W"].corr(errors["near"]) > 0.85 > 0.15 > errors["W"].corr(errors["far"])
    assert 0.6 < errors["W"].autocorr() < 0.8
    assert not case.history.actual["S"].between_time("19:00", "05:00").any()
    assert case.history.actual.index[-1] < network.snapshots[0]
    assert case.observed.equals(dne.make_case(network, 0.05).observed)
    assert not case.observed.equals(dne.make_case(network, 0.05, seed=1).observed)
    study = dne.simulate(network, case.history, case.observed, slice(2), method="cost")
    for result in study, dne.dispatch(network, case.history):
        dne.write_results(network, result)
        assert "errors are made up: 5 % of capacity" in repr(dne.read_results(network))
        assert result.summary["made_up_errors"]


def test_units_that_cannot_be_found_are_asked_for():
    with pytest.raises(dne.InputError, match="name the units"):
        dne.make_case(two_buses(), 0.05)
    assert list(dne.make_case(two_buses(), 0.05, ["W"]).observed) == ["W"]
    with pytest.raises(dne.InputError, match="share of capacity"):
        dne.make_case(two_buses(), 5, ["W"])


@pytest.fixture(scope="module")
def by_hand():
    import simbench

    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    return net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)


@pytest.mark.filterwarnings("error::dne_pypsa.InputWarning")
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.pandapower
def test_simbench_as_its_users_type_it(by_hand, dated):
    net, profiles = by_hand
    net.sgen.loc[0, "sn_mva"] = 0.0
    profiles["sgen", "p_mw"][0] = 0.0
    profiles["sgen", "p_mw"].loc[29098, 1] = -0.00002
    if dated:
        times = pd.to_datetime(net.profiles["load"]["time"], dayfirst=True)
        profiles = {key: frame.set_axis(times) for key, frame in profiles.items()}
    measured = profiles["sgen", "p_mw"]
    history = dne.History.persistence(measured.iloc[:29000])
    study = dne.simulate(
        net, history, measured, slice(29091, 29102), method="cost", ac=True, profiles=profiles
    )
    assert set(study.periods["hours"]) == {0.25}
    assert list(study.upper) == list(net.sgen["name"])
    assert study.summary["ac_passed_periods"] == 11
    assert not dated or (study.periods.index.hour == 2).sum() == 8


@pytest.mark.pandapower
def test_a_simbench_case():
    case = dne.load_case("simbench:1-LV-rural1--2-sw")
    forecast = case.profiles["sgen", "p_mw"].to_numpy()
    assert (forecast[1:] == case.observed.to_numpy()[:-1]).all()
    assert case.history.actual.index[-1] < case.observed.index[0]
    with pytest.raises(dne.InputError, match="Did you mean '1-LV-rural1--2-sw'"):
        dne.load_case("simbench:1-LV-rural1--2sw")
