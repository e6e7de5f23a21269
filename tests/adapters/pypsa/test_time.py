"""What ties a PyPSA snapshot to its neighbours: commitment, ramps, stored energy, solutions."""

import numpy as np
import pandas as pd
import pytest
from grids import empty_network, history_of, observed_of, two_buses

import dne_pypsa as dne

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]
STEADY = history_of({"W": [0]})


def hindsight(network, **options):
    observed = observed_of(network, W=20.0)
    return dne.simulate(network, STEADY, observed, method="hindsight", **options)


def with_cheap_unit(snapshots, **attributes):
    network = two_buses(snapshots=snapshots)
    network.add("Generator", "H", bus="town", p_nom=80, marginal_cost=1, **attributes)
    return network


def test_a_unit_ramps_down_in_time_for_its_stop_and_up_from_its_start():
    ramps = {"ramp_limit_down": 0.25, "ramp_limit_shut_down": 0.5, "ramp_limit_start_up": 0.125}
    network = with_cheap_unit(5, committable=True, start_up_cost=7, shut_down_cost=3, **ramps)
    network.generators_t.status["H"] = [1.0, 1, 1, 0, 1]
    study = hindsight(network)
    assert list(study.output["H"]) == pytest.approx([80, 60, 40, 0, 10])
    assert study.summary["cost"] == pytest.approx(190 + 10 * 210 + 7 + 3)


@pytest.mark.parametrize("before", [{"up_time_before": 0}, {"down_time_before": 3}])
def test_a_unit_that_was_off_starts_from_zero(before):
    network = with_cheap_unit(1, committable=True, ramp_limit_start_up=0.25, **before)
    network.generators_t.status["H"] = 1.0
    assert hindsight(network).output["H"].item() == pytest.approx(20)


def test_modules_count_for_output_and_stand_by():
    network = with_cheap_unit(2, committable=True, p_nom_mod=20, stand_by_cost=4)
    network.generators_t.status["H"] = [1.0, 3.0]
    assert list(hindsight(network).periods["cost"]) == pytest.approx([24 + 600, 72 + 200])


@pytest.mark.parametrize("run", ["optimize", "lpf"])
def test_what_is_no_solution_holds_no_ramp(run):
    network = with_cheap_unit(3, ramp_limit_up=0.1)
    if run == "lpf":
        network.lpf()
    else:
        network.optimize(network.snapshots[:1], log_to_console=False)
    result = dne.dispatch(network, STEADY, network.snapshots[2], method="forecast")
    assert result.base_points["H"] == pytest.approx(80)


def test_a_status_that_was_never_solved_is_refused():
    network = with_cheap_unit(2, committable=True)
    network.optimize(network.snapshots[:1], log_to_console=False)
    with pytest.raises(dne.InputError, match=r"'H': status.*Solve the network at this snapshot"):
        dne.dispatch(network, STEADY, network.snapshots[1])


def test_an_unsolved_asset_runs_at_its_existing_capacity():
    network = two_buses()
    network.generators.loc["G", ["p_nom", "p_nom_extendable"]] = 85.0, True
    network.lines["s_nom_extendable"] = True
    with pytest.warns(dne.InputWarning) as told:
        result = dne.dispatch(network, STEADY, method="odne")
    assert result.limits.at["W", "lower"] == pytest.approx(15)
    (ours,) = (str(each.message) for each in told if each.category is dne.InputWarning)
    assert "2 extendable assets (Line 'tie'; Generator 'G')" in ours
    network.generators.loc["G", "p_nom"] = 70.0
    with pytest.raises(dne.InfeasibleError, match=r"by 10 MW.*solve the network first"):
        dne.dispatch(network, STEADY)


def test_faults_of_one_kind_are_counted():
    network = two_buses()
    network.add("Generator", [f"odd {at}" for at in range(40)], bus="town", p_nom=-1)
    with pytest.raises(dne.InputError, match=r"(?s)40 faults.*'odd 2'.*and 37 more") as error:
        dne.dispatch(network, STEADY)
    assert len(str(error.value).splitlines()) == 5


def test_made_up_errors_for_electric_units_at_any_spacing():
    network = two_buses(snapshots=4, step="91D")
    network.generators.loc["W", "carrier"] = "onwind"
    network.add("Bus", "heat", carrier="rural heat")
    network.add("Generator", "roof", bus="heat", carrier="solar", p_nom=5)
    case = dne.make_case(network, 0.05)
    assert list(case.observed) == ["W"]
    assert case.history.forecast.index.max() < network.snapshots[0]


def test_a_status_that_the_file_dropped(tmp_path):
    network = with_cheap_unit(1, committable=True)
    network.generators_t.status["H"] = 1.0
    network.export_to_netcdf(tmp_path / "network.nc")
    with pytest.warns(dne.InputWarning, match="taken as on"):
        loaded = dne.read_network(tmp_path / "network.nc")
    assert hindsight(loaded).output["H"].item() == pytest.approx(80)


def test_typical_days_last_as_long_as_their_stamps():
    network = two_buses(snapshots=2)
    network.snapshot_weightings[["objective", "generators"]] = 91.0
    assert list(hindsight(network).periods["hours"]) == [1, 1]


def test_the_default_snapshot():
    network = two_buses()
    network.set_snapshots(empty_network().snapshots)
    assert hindsight(network).summary["cost"] == pytest.approx(800)


def test_a_store_follows_bounds_that_vary_and_go_below_zero():
    network = two_buses(snapshots=4)
    low, high = (
        pd.Series(each, network.snapshots) for each in ([0.9, 0, -0.5, 0.2], [1, 0.3, 1, 1])
    )
    network.add("Store", "S", bus="town", e_nom=10, e_initial=10, e_min_pu=low, e_max_pu=high)
    study = hindsight(network, corrective={"S": 50})
    assert list(study.state_of_charge["S"]) == pytest.approx([9, 0, -5, 2])
    assert list(study.output["S"]) == pytest.approx([1, 9, 5, -7])
    network.stores["marginal_cost"] = 99.0  # it now gives only what it must
    assert list(hindsight(network, corrective={"S": 50}).output["S"]) == pytest.approx(
        [0, 7, -7, 0]
    )


def test_a_set_level_and_the_start_of_a_rolling_horizon():
    network = two_buses(snapshots=4)
    level = pd.Series([4, 9, np.nan, np.nan], network.snapshots)
    network.add(
        "StorageUnit",
        "S",
        bus="town",
        p_nom=10,
        state_of_charge_initial=1,
        state_of_charge_set=level,
    )
    network.optimize.optimize_with_rolling_horizon(horizon=2, log_to_console=False)
    study = hindsight(network, corrective={"S": 10})
    assert list(study.output["S"]) == pytest.approx([-3, -5, 9, 0])


def test_what_is_left_out_is_reported():
    network = two_buses()
    network.generators.loc["G", "e_sum_max"] = 500
    network.lines["v_ang_min"], network.generators.loc["G", "stand_by_cost"] = -0.1, 5
    notes = " ".join(dne.dispatch(network, STEADY).assumptions)
    for part in "'G': e_sum_max is not", "'tie': v_ang_min is not", "'G': as in PyPSA":
        assert part in notes


@pytest.mark.parametrize("method", ["energy", "cost", "hindsight"])
def test_strict_ramps(method):
    network = two_buses(snapshots=2, step="5min")
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down", "p_init"]] = 0.02, 0.02, 80
    data = network, history_of({"W": [-9, 0, 9]}), observed_of(network, W=[24, 16])
    loose, strict = (
        dne.simulate(
            *data,
            method=method,
            strict_ramps=each,
            verify=True,
            unserved_price=0,
            shortfall_price=0,
        )
        for each in (False, True)
    )
    assert list(strict.output["G"]) == pytest.approx([76, 80])
    assert list(loose.output["G"]) == pytest.approx([76, 84])
    assert [each.summary["outran_ramp_periods"] for each in (loose, strict)] == [1, 0]
    limits = pd.DataFrame({"lower": [20.0], "upper": [26.0]}, ["W"])
    assert dne.verify(network, limits, {"G": 78})
    assert not dne.verify(network, limits, {"G": 78}, strict_ramps=True)
