"""Reading the PyPSA networks that users have."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import history_of, lpf_flows, observed_of, two_buses

import dne_pypsa as dne

pytestmark = pytest.mark.versions

STEADY = history_of({"W": [0]})


def base_points(network, snapshot=None, **options):
    return dne.dispatch(network, STEADY, snapshot, method="odne", **options).base_points.to_dict()


def test_shift_factors_agree_with_lpf(six_bus, ieee118):
    for case in six_bus, ieee118:
        network = case.network
        result = dne.dispatch(network, case.history)
        outputs = pd.concat([result.base_points, result.scheduled])
        load = network.loads_t.p_set.iloc[0].groupby(network.loads.bus).sum()
        injection = outputs.groupby(network.generators.bus).sum().sub(load, fill_value=0)
        flows = dne.shift_factors(network)[injection.index] @ injection
        assert (flows - lpf_flows(network, outputs)).abs().max(skipna=False) < 1e-6


def awkward_network():
    network = two_buses(snapshots=2)
    network.buses["v_nom"] = 380.0
    network.add("Bus", ["low", "lower"], v_nom=110)
    network.add(
        "Line",
        "typed",
        bus0="farm",
        bus1="town",
        type="Al/St 240/40 4-bundle 380.0",
        length=1,
        num_parallel=2,
        s_nom=90,
    )
    network.add("Line", "off", bus0="farm", bus1="town", x=0, active=False)
    network.add(
        "Transformer",
        "tie",
        bus0="farm",
        bus1="low",
        x=0.1,
        r=0.01,
        b=0.02,
        s_nom=200,
        tap_ratio=1.05,
        phase_shift=2,
    )
    network.add(
        "Transformer", "stock", bus0="town", bus1="lower", type="160 MVA 380/110 kV", tap_position=2
    )
    network.add("Line", "across", bus0="low", bus1="lower", x=5, s_nom=100)
    network.add("ShuntImpedance", "shunt", bus="low", g=3 / 110**2)
    network.add("Load", "infeed", bus="lower", p_set=4, sign=1)
    network.add("Load", "gone", bus="lower", p_set=400, active=False)
    network.add("Generator", "pump", bus="low", p_nom=9, p_set=6, sign=-1)
    network.add("StorageUnit", "battery", bus="low", p_nom=9, p_set=-2)
    network.add("Store", "tank", bus="lower", e_nom=9, p_set=1)
    network.add("Bus", ["dc0", "dc1", "dc2"], carrier="DC", v_nom=200)
    network.add(
        "Line",
        ["d01", "d12", "d02"],
        bus0=["dc0", "dc1", "dc0"],
        bus1=["dc1", "dc2", "dc2"],
        r=[1, 2, 4],
        s_nom=50,
    )
    network.add("Link", "in", bus0="farm", bus1="dc0", p_nom=50, p_set=10, efficiency=0.9)
    network.add("Link", "out", bus0="dc2", bus1="low", p_nom=50, p_set=9)
    network.add("Bus", "alone")
    network.add("Load", "alone", bus="alone", p_set=5)
    network.add("Generator", "diesel", bus="alone", p_nom=10)
    return network


def test_every_kind_of_component_gives_the_flows_of_lpf():
    network = awkward_network()
    before = network.copy()
    study = dne.simulate(network, STEADY, observed_of(network, W=[20, 20]), verify=True)
    assert network.equals(before)
    assert study.output.iloc[0].to_dict() == pytest.approx(
        {"G": 87, "pump": 6, "diesel": 5, "W": 20}
    )
    assert study.periods["verified"].all()
    network.remove("Line", "off")
    expected = lpf_flows(network, study.output.iloc[0])
    assert list(study.flows.iloc[0]) == pytest.approx(list(expected), abs=1e-6)
    assert "Transformer:tie" in study.flows


def test_the_new_components_api():
    network = awkward_network()
    expected = base_points(network)
    with pypsa.option_context("api.new_components_api", True):
        assert base_points(network) == expected
        dne.write_results(network, dne.dispatch(network, STEADY))
        assert dne.read_results(network).missed_samples == 0


def test_limits_and_costs_over_time():
    network = two_buses(snapshots=2)
    network.add("Generator", "H", bus="town", p_nom=100)
    network.generators_t.marginal_cost["H"] = [5.0, 50.0]
    network.generators_t.p_max_pu["H"] = [0.3, 1.0]
    network.lines_t.s_max_pu["tie"] = [1.0, 0.1]
    assert base_points(network) == pytest.approx({"G": 50, "H": 30})
    assert base_points(network, network.snapshots[1]) == pytest.approx({"G": 90, "H": 0})


def test_solved_capacity_status_and_schedules(tmp_path):
    network = two_buses(snapshots=2)
    network.generators.loc["G", ["p_nom", "p_nom_extendable", "capital_cost"]] = 1.0, True, 1.0
    network.add(
        "Generator", "idle", bus="town", p_nom=50, p_min_pu=0.5, committable=True, marginal_cost=99
    )
    network.add("Generator", "busy", bus="town", p_nom=10, committable=True, marginal_cost=1)
    network.add("StorageUnit", "S", bus="town", p_nom=5, max_hours=2, state_of_charge_initial=10)
    with pytest.raises(dne.InputError, match=r"(?s)'idle': status.*'busy': status"):
        base_points(network)
    network.optimize(log_to_console=False)
    network.export_to_netcdf(tmp_path / "solved.nc")
    for solved in network, dne.read_network(tmp_path / "solved.nc"):
        assert base_points(solved) == pytest.approx({"G": 65, "idle": 0, "busy": 10})


def test_uneven_snapshots_and_weightings():
    network = two_buses()
    network.set_snapshots(
        pd.to_datetime(
            ["2020-01-01 00:00", "2020-01-01 00:05", "2020-01-01 00:35", "2020-03-01 00:00"]
        )
    )
    observed = observed_of(network, W=[20] * 4)
    assert list(dne.simulate(network, STEADY, observed).periods["hours"]) == pytest.approx(
        [1 / 12, 0.5, 0.5, 0.5]
    )
    network.snapshot_weightings.loc[:, :] = 3.0
    assert dne.dispatch(network, STEADY).expected_cost == pytest.approx(3 * 800)


def test_a_corrective_store_and_a_link_with_three_ends():
    network = two_buses()
    network.add("Bus", ["gas", "heat"])
    network.add("Generator", "well", bus="gas", p_nom=100)
    network.add("Load", "heat", bus="heat", p_set=5)
    network.add(
        "Link",
        "chp",
        bus0="gas",
        bus1="town",
        bus2="heat",
        efficiency=0.4,
        efficiency2=0.5,
        p_nom=50,
        p_set=10,
    )
    network.add("Store", "tank", bus="town", e_nom=10, e_initial=3)
    assert base_points(network, corrective={"tank": 10}) == pytest.approx(
        {"G": 73, "well": 10, "tank": 3}
    )


def test_all_faults_come_at_once():
    network = two_buses(snapshots=2)
    network.add("Line", "short", bus0="farm", bus1="twon", x=0, s_nom=0)
    network.add(
        "Generator",
        "H",
        bus="town",
        p_nom=10,
        p_min_pu=2,
        marginal_cost_quadratic=-1,
        cost_curve="[[0,0],[5,50],[10,60]]",
    )
    network.loads_t.p_set["town"] = [100, np.nan]
    with pytest.raises(dne.InputError) as error:
        dne.simulate(
            network,
            history_of({"Ww": [0]}),
            observed_of(network, Ww=[1, 1]),
            corrective={"nobody": 1},
        )
    for part in (
        "Line 'short': x is 0",
        "Line 'short': s_nom is 0",
        "bus1 is 'twon', which is not a bus. Did you mean 'town'?",
        "Generator 'H': p_min_pu is 2",
        "marginal_cost_quadratic is -1",
        "not convex: its slopes are 10, 2",
        "Load 'town': p_set is nan at 2020-01-01 01:00",
        "'Ww' is not a generator. Did you mean 'W'?",
        "corrective: 'nobody'",
    ):
        assert part in str(error.value)


def test_what_is_not_modelled_is_named():
    network = two_buses()
    network.add("StorageUnit", "S", bus="town", p_nom=5)
    network.add("GlobalConstraint", "co2", constant=5)
    with pytest.warns(dne.InputWarning) as caught:
        base_points(network)
    assert ["'co2'" in str(caught[0].message), "'S': no p_set" in str(caught[1].message)] == [
        True,
        True,
    ]
    network.add("Process", "P", bus0="farm", bus1="town")
    with pytest.raises(dne.InputError, match="Process 'P'"):
        base_points(network)


def test_scenarios_and_periods_are_refused_with_a_way_that_works():
    stochastic = two_buses()
    stochastic.set_scenarios({"low": 0.5, "high": 0.5})
    with pytest.raises(dne.InputError, match=r"get_scenario\('low'\)"):
        base_points(stochastic)
    assert base_points(stochastic.get_scenario("low")) == {"G": 80}
    staged = two_buses(snapshots=2)
    staged.loads_t.p_set["town"] = [100.0, 90.0]
    staged.set_investment_periods([2020, 2030])
    staged.add("Generator", "new", bus="town", p_nom=30, build_year=2030, lifetime=20)
    with pytest.raises(dne.InputError, match=r"select_period\(network, 2020\)"):
        base_points(staged)
    assert base_points(dne.select_period(staged, 2020)) == {"G": 80}
    assert base_points(dne.select_period(staged, 2030), "2020-01-01 01:00") == {"G": 40, "new": 30}


@pytest.mark.skipif(
    not hasattr(two_buses().c.generators, "piecewise"), reason="needs PyPSA's piecewise costs"
)
def test_native_piecewise_costs_match_optimize():
    network = two_buses()
    network.add("Generator", "H", bus="town", p_nom=100, marginal_cost={0: 0, 0.3: 5, 1: 20})
    result = dne.dispatch(network, STEADY, method="odne")
    network.optimize(log_to_console=False)
    assert result.expected_cost == pytest.approx(network.objective) == 650


def test_network_files(tmp_path):
    two_buses().export_to_csv_folder(tmp_path / "folder")
    assert base_points(dne.read_network(tmp_path / "folder")) == {"G": 80}
    for name, message in (
        ("net.p", "pickled"),
        ("net.h5", "pickled"),
        ("net.nc", "cannot be read"),
        ("net.txt", "known kind"),
    ):
        (tmp_path / name).write_text("not a network")
        with pytest.raises(dne.InputError, match=message):
            dne.read_network(tmp_path / name)
