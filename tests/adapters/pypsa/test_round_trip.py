"""A user's study goes in as it is, and comes back as one that PyPSA can go on with."""

import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, two_buses

import dne_pypsa as dne

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]

STEADY = history_of({"W": [0, 0]})


def solved(network, **options):
    assert network.optimize(log_to_console=False, **options)[1] == "optimal"
    network.model.solver_model = None  # or PyPSA would not copy it
    return network


def hindsight(network, wind=20, snapshots=None, **options):
    observed = observed_of(network, W=wind)
    return dne.simulate(network, STEADY, observed, snapshots, method="hindsight", **options)


def with_prices(*prices):
    network = two_buses(snapshots=len(prices))
    network.generators_t.marginal_cost["G"] = pd.Series(prices, network.snapshots, dtype=float)
    return network


def test_a_study_takes_the_place_of_the_last_solve():
    network = solved(two_buses(rating=15, snapshots=3), assign_all_duals=True)
    forecast = network.generators.p_max_pu.copy()
    dne.write_results(network, hindsight(network, 5, slice(2)))
    assert list(network.generators_t.p["W"]) == pytest.approx([5, 5, 15])
    assert list(network.buses_t.marginal_price["farm"]) == pytest.approx([10, 10, 0])
    assert list(network.buses_t.p["town"]) == pytest.approx([-5, -5, -15])
    for old in network.lines_t.mu_upper, network.buses_t.v_ang:
        assert list(old.notna().any(axis=1)) == [False, False, True]
    assert network.objective is None
    assert network.generators.p_max_pu.equals(forecast)
    assert network.copy().statistics.opex().sum() == pytest.approx(10 * (95 + 95 + 85))


def test_shed_load_and_costs_that_pypsa_does_not_know_show_in_the_statistics():
    network = two_buses(snapshots=2)
    network.loads_t.p_set["town"] = [100.0, 250.0]
    network.generators["no_load_cost"] = [7.0, 0.0]
    network.generators["cost_curve"] = ["[[0, 0], [100, 100], [200, 400]]", ""]
    study = hindsight(network, 30)
    operated = dne.as_operated(network, study)
    assert study.summary["cost"] == pytest.approx(2700 + 14 + 70 + 400)
    assert operated.statistics.opex().sum() == pytest.approx(study.summary["cost"])
    assert list(operated.loads_t.p["town"]) == pytest.approx([100, 230])
    assert list(study.prices["town"]) == pytest.approx([11, 10_000])
    assert "dne" not in network.meta


def test_a_surplus_with_no_outlet_stays_in_the_balance():
    network = two_buses()
    network.generators.loc["G", "p_min_pu"] = 0.6
    balance = dne.as_operated(network, hindsight(network)).statistics.energy_balance()
    assert (balance.sum(), balance["Load"]["unserved"].sum()) == pytest.approx((0, -20))


def test_as_operated_needs_a_study_of_this_network():
    network = two_buses()
    with pytest.raises(dne.InputError, match="holds no study"):
        dne.as_operated(network)
    with pytest.raises(dne.InputError, match="a Dispatch was not operated"):
        dne.as_operated(network, dne.dispatch(network, STEADY))
    study = hindsight(network)
    network.loads["p_set"] = 90.0
    with pytest.warns(dne.InputWarning, match="bus 'town' is off by 10 MW"):
        dne.as_operated(network, study)


def test_the_capped_copy_is_its_own_and_builds_no_larger_farm():
    network = two_buses(rating=30)
    network.generators.loc["W", ["p_nom_extendable", "capital_cost"]] = True, 1.0
    result = dne.dispatch(solved(network), history_of({"W": [0]}, 30), method="forecast")
    result.limits.loc["W", "upper"] = 12.0
    with pytest.warns(dne.InputWarning, match="extendable 'W'"):
        capped = dne.apply_limits(network, result)
    assert solved(capped).generators_t.p["W"].item() == pytest.approx(12)
    assert capped.objective == pytest.approx(880 + 75 - 50)
    assert network.generators_t.p["W"].item() == pytest.approx(30)


def test_a_cap_steers_by_its_price_and_is_set_beside_the_emissions():
    network = two_buses(snapshots=2)
    network.add("Carrier", "coal", co2_emissions=0.4)
    network.generators.loc["G", ["carrier", "efficiency"]] = "coal", 0.4
    network.add("Generator", "clean", bus="town", p_nom=100, marginal_cost=[30, 50])
    network.add("GlobalConstraint", "co2", sense="<=", constant=60)
    with pytest.warns(dne.InputWarning, match="'co2' is not applied"):
        assert hindsight(network).summary["emissions_t"] == pytest.approx(160)
    study = hindsight(solved(network))
    assert study.output["clean"].iloc[0] == pytest.approx(80)
    assert list(study.prices["town"]) == pytest.approx([30, 50])
    paid = study.summary["cost"] + 40 * study.summary["emissions_t"]
    assert paid == pytest.approx(network.objective + 40 * 60)
    assert "the limit 'co2' of 60" in repr(study)
    unpriced = network.copy()
    unpriced.global_constraints["mu"] = 0.0
    with pytest.warns(dne.InputWarning, match="set its mu yourself"):
        hindsight(unpriced)
    unpriced.global_constraints["constant"] = 61.0
    assert "'co2' was not reached" in " ".join(hindsight(unpriced).assumptions)
    # At that price the two units tie, which is no reason to leave a user's own dispatch.
    assert hindsight(network, base_points="solved").summary["emissions_t"] == pytest.approx(60)


@pytest.mark.parametrize(
    ("data", "cost"),
    [
        ({"marginal_cost": [9.0, 1.0]}, 1600 - 10 * 9),
        ({"marginal_cost_quadratic": 2.0}, 1600 - 2 * 12.5),
        ({"p_set": [2.0, np.nan]}, 1600 - 100),
        ({"p_dispatch_set": [0.0, 3.0]}, 1600 - 30),
        ({"p_store_set": [4.0, 0.0], "max_hours": 2}, 1600 + 40 - 100),
        ({"p_nom": np.inf, "max_hours": np.inf}, 1600 - 100),
    ],
)
def test_costs_and_set_points_of_storage(data, cost):
    network = two_buses(snapshots=2)
    sizes = {"p_nom": 10, "max_hours": 1, "state_of_charge_initial": 10}
    network.add("StorageUnit", "B", bus="town", **{**sizes, **data})
    assert hindsight(network, flexible=True, look_ahead=1).summary["cost"] == pytest.approx(cost)


def test_a_corrective_range_frees_a_set_point_and_says_so():
    network = two_buses()
    network.add("Store", "B", bus="town", e_nom=10, e_initial=10, p_set=1)
    study = hindsight(network, corrective={"B": 10})
    assert study.output["B"].item() == pytest.approx(10)
    assert "set points (p_set) are not kept" in " ".join(study.assumptions)


@pytest.mark.parametrize(
    ("data", "options", "text"),
    [
        ({"state_of_charge_set": [np.nan, 35]}, {}, "'B' cannot reach 35 MWh, and holds 10 MWh"),
        ({"p_set": [6.0, np.nan], "state_of_charge_initial": 2}, {}, "cannot keep to 6 MW"),
        ({"cyclic_state_of_charge": True}, {"state_of_charge": {"B": 30}}, "ends with 10 MWh"),
        ({"p_set": 6.0}, {"flexible": False}, "beyond what it can hold"),
    ],
)
def test_what_storage_cannot_do_is_named(data, options, text):
    network = two_buses(snapshots=2)
    network.add("StorageUnit", "B", bus="town", p_nom=10, max_hours=4, **data)
    with pytest.warns(dne.InputWarning, match=text):
        hindsight(network, **{"flexible": True, **options})


def test_storage_is_carried_between_investment_periods():
    network = two_buses(snapshots=2)
    network.set_investment_periods([2030, 2040])
    network.generators_t.marginal_cost["G"] = pd.Series([10.0, 11, 50, 51], network.snapshots)
    network.add("Store", "B", bus="town", e_nom=30, standing_loss=0.1)
    with pytest.warns(dne.InputWarning, match="level that it brings into 2040 is unknown"):
        dne.select_period(network, 2040)
    solved(network, multi_investment_periods=True)
    parts = [dne.select_period(network, each) for each in network.periods]
    studies = [hindsight(each, flexible=True, look_ahead=1) for each in parts]
    assert studies[0].state_of_charge["B"].iloc[-1] == pytest.approx(30)
    assert sum(each.summary["cost"] for each in studies) == pytest.approx(network.objective)


def test_a_comparison_counts_the_energy_that_is_left():
    network = with_prices(10, 10, 30)
    network.add("StorageUnit", "B", bus="town", p_nom=20, max_hours=1, state_of_charge_initial=20)
    data = network, STEADY, observed_of(network, W=20)
    runs = dne.sweep(*data, "look_ahead", [0, 2], slice(2), method="cost", flexible=True)
    assert list(runs.summary["total_cost"]) == pytest.approx([1400, 1600])
    assert list(runs.summary["adjusted_cost"]) == pytest.approx([1600, 1600])
    assert "leaves 20.0 MWh less in storage" in repr(runs)


@pytest.mark.parametrize("past", ["solve", "study", "integers", "weighted prices"])
def test_a_look_ahead_aims_for_the_solved_level(past):
    network = with_prices(10, 11, 12, 40)
    network.add("Store", "B", bus="town", e_nom=30)
    network.generators.loc["G", "committable"] = past == "integers"
    optimum = solved(network).objective
    if past == "study":
        dne.write_results(network, hindsight(network, flexible=True))
    network.buses_t.marginal_price *= 0.25 if past == "weighted prices" else 1
    study = hindsight(network, flexible=True, look_ahead=1)
    assert study.summary["cost"] == pytest.approx(optimum)


def test_a_schedule_outlasts_a_power_flow_and_is_named_once_it_no_longer_fits():
    network = with_prices(10, 40)
    network.add("StorageUnit", "B", bus="town", p_nom=20, max_hours=1)
    optimum = solved(network).objective
    dne.write_results(network, hindsight(network))
    network.lpf()
    assert hindsight(network, base_points="solved").summary["cost"] == pytest.approx(optimum)
    network.storage_units["p_nom"] = 5.0
    with pytest.warns(dne.InputWarning, match="'B': it keeps to its schedule, although"):
        hindsight(network)


def test_a_comparison_counts_the_energy_of_storage_on_a_schedule():
    network = with_prices(40, 10)
    network.add("StorageUnit", "B", bus="town", p_nom=20, max_hours=1, state_of_charge_initial=20)
    data = solved(network), STEADY, observed_of(network, W=20)
    runs = dne.sweep(*data, "flexible", [False, True], slice(1), method="cost")
    assert list(runs.summary["adjusted_cost"]) == pytest.approx([3200, 3200])


def test_the_newest_solve_counts_and_lost_snapshots_block_nothing():
    network = with_prices(10, 11, 30)
    network.add("StorageUnit", "B", bus="town", p_nom=20, max_hours=1)
    dne.write_results(network, hindsight(network))
    study = hindsight(solved(network), flexible=True, look_ahead=1)
    assert study.summary["cost"] == pytest.approx(network.objective)
    network.set_snapshots(network.snapshots[1:])
    assert dne.read_results(network).summary["periods"] == 2


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M"])
def test_dates_as_text_are_times(form):
    network = two_buses()
    network.set_snapshots(pd.date_range("2020-03-01", periods=2, freq="15min").strftime(form))
    study = hindsight(network)
    dne.write_results(network, study)
    assert dne.read_results(network, network.snapshots[1]).summary["cost"] == pytest.approx(400)


def test_dates_that_could_mean_several_are_reported():
    network = two_buses()
    network.set_snapshots(["01/02/2020 00:00", "01/02/2020 00:15"])
    with pytest.warns(dne.InputWarning, match="snapshots are text"):
        hindsight(network)


def test_a_slack_with_no_capacity_is_the_grid_above():
    network = two_buses()
    network.generators.loc["G", ["p_nom", "control"]] = 0.0, "Slack"
    network.loads["p_set"] = 5.0
    with pytest.warns(dne.InputWarning, match="'G': it is the slack"):
        assert hindsight(network).output["G"].item() == pytest.approx(-15)
