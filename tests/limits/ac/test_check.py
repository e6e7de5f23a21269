"""Voltages and AC loadings, against the toolkits' own power flows on seeded feeders."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
from grids import empty_network, history_of, observed_of, two_buses
from storing import assert_same_result, through_netcdf

import dne_pypsa as dne
from dne_pypsa.results.folder import write_folder
from dne_pypsa.results.report import render

BAND, FARMS, SIZE = (0.95, 1.05), [f"pv{at}" for at in range(5)], 4.0


class Feeders:
    """Two 20 kV branches of four buses below a substation, as plain numbers."""

    def __init__(self, seed, amperes=400):
        random = np.random.default_rng(seed)
        self.parents = [0, 1, 2, 3, 0, 5, 6, int(random.choice([5, 6, 7]))]
        self.km, self.kiloamperes = random.uniform(3, 6, 8), amperes / 1000
        self.load = random.uniform(0.1, 0.4, 8)
        self.sites = [4, 8, *random.choice([2, 3, 6, 7], 3, replace=False)]
        errors = pd.DataFrame(random.normal(0, 0.3, (30, 5)), columns=FARMS)
        self.history = history_of(errors, 0.8 * SIZE)


class InPypsa(Feeders):
    def network(self):
        network, buses = empty_network(), [f"b{at}" for at in range(9)]
        band = {"v_mag_pu_min": BAND[0], "v_mag_pu_max": BAND[1], "v_mag_pu_set": 1.02}
        network.add("Bus", buses, v_nom=20.0, **band)
        ends = {"bus0": [buses[at] for at in self.parents], "bus1": buses[1:]}
        rating = np.sqrt(3) * 20 * self.kiloamperes
        network.add("Line", buses[1:], r=0.3 * self.km, x=0.35 * self.km, s_nom=rating, **ends)
        network.add("Load", buses[1:], bus=buses[1:], p_set=self.load, q_set=self.load / 2)
        network.add("Generator", "grid", bus="b0", p_nom=99, p_min_pu=-1, control="Slack")
        sites = [buses[at] for at in self.sites]
        network.add("Generator", FARMS, bus=sites, p_nom=SIZE, p_max_pu=0.8, q_set=-0.2)
        return network

    def worst(self, outputs):
        network = self.network()
        network.set_snapshots(range(len(outputs)))
        network.generators_t.p_set = pd.DataFrame(outputs, network.snapshots, FARMS)
        assert network.pf()["converged"].all(axis=None)
        flows = network.lines_t
        power = np.maximum(np.hypot(flows.p0, flows.q0), np.hypot(flows.p1, flows.q1))
        loading = 100 * power / network.lines["s_nom"]
        return np.c_[network.buses_t.v_mag_pu.max(axis=1), loading.max(axis=1)]


class InPandapower(Feeders):
    def network(self):
        import pandapower as pp

        net = pp.create_empty_network()
        pp.create_buses(net, 9, 20.0, min_vm_pu=BAND[0], max_vm_pu=BAND[1])
        pp.create_ext_grid(net, high := pp.create_bus(net, 110.0), vm_pu=1.025)
        pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
        pp.create_lines_from_parameters(
            net, self.parents, range(1, 9), self.km, 0.3, 0.35, 10, self.kiloamperes
        )
        pp.create_loads(net, range(1, 9), self.load, self.load / 2)
        pp.create_sgens(net, self.sites, 1.6 * SIZE, -0.4, name=FARMS, sn_mva=SIZE, scaling=0.5)
        return net

    def worst(self, outputs):
        import pandapower as pp

        net, found = self.network(), []
        for output in outputs:
            net.sgen["p_mw"] = 2 * output
            pp.runpp(net, recycle={"bus_pq": True, "gen": False, "trafo": False})
            found.append([net.res_bus["vm_pu"].max(), net.res_line["loading_percent"].max()])
        return np.array(found)


TOOLKITS = [InPypsa, pytest.param(InPandapower, marks=pytest.mark.pandapower)]


@pytest.mark.parametrize("toolkit", TOOLKITS)
@pytest.mark.parametrize(
    ("seed", "amperes", "method"), [(0, 400, "cost"), (1, 70, "energy"), (2, 400, "pro-rata")]
)
def test_limits_pass_the_toolkits_power_flow(toolkit, seed, amperes, method):
    feeders = toolkit(seed, amperes)
    network = feeders.network()
    result = dne.dispatch(network, feeders.history, method=method, ac=True, verify=True)
    assert list(result.summary[["verified", "ac_passed", "warning"]]) == [True, True, ""]
    lower, upper = result.limits.to_numpy().T
    random = np.random.default_rng(seed)
    inside = lower + (upper - lower) * random.uniform(-1, 3, (200, 5)).clip(0, 1)
    worst = feeders.worst(np.vstack([upper, inside])).max(0)
    assert (worst <= [BAND[1] + 0.001, 100.1]).all()
    assert result.summary["highest_voltage"] == pytest.approx(worst[0], abs=5e-4)
    assert ("AC loading" if amperes < 100 else "voltage") in set(result.binding["constraint"])
    shares = np.linspace(0, 1, 41)
    even = (feeders.worst(np.outer(shares, [SIZE] * 5)) <= [BAND[1], 100]).all(1)
    assert upper.sum() >= 5 * SIZE * shares[even].max() > 0
    assert dne.check_ac(network, result)


@pytest.mark.parametrize("toolkit", TOOLKITS)
@pytest.mark.versions
def test_the_check_finds_what_dc_limits_cause(toolkit):
    feeders = toolkit(0)
    network = feeders.network()
    before = copy.deepcopy(network)
    with pytest.warns(dne.InputWarning, match="ac=True") as told:
        result = dne.dispatch(network, feeders.history, method="cost")
    assert sum(each.category is dne.InputWarning for each in told) == 1
    check = dne.check_ac(network, result)
    first = check.table.iloc[0]
    assert (bool(check), first["verdict"]) == (False, "caused by the limits")
    assert first["value"] >= feeders.worst(result.limits["upper"].to_numpy()[None])[0, 0] - 1e-7
    assert "proven" not in repr(check)
    assert network.equals(before) if toolkit is InPypsa else network.sgen.equals(before.sgen)


def test_what_is_violated_anyway_is_told_apart_and_held():
    feeders = InPypsa(0)
    network = feeders.network()
    network.buses.loc["b0", "v_mag_pu_max"] = 1.01  # below its own set point
    with pytest.warns(dne.FallbackWarning, match="No dispatch cures.*'b0' is at 1.0200"):
        result = dne.dispatch(network, feeders.history, method="cost", ac=True)
    assert result.limits["upper"].sum() > 5
    check = dne.check_ac(network, result)
    assert check.passed
    assert check.table.iloc[0][["name", "verdict"]].tolist() == ["b0", "violated anyway"]


@pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
@pytest.mark.parametrize("toolkit", TOOLKITS)
def test_no_convergence_is_a_finding(toolkit):
    feeders = toolkit(0, amperes=50_000)
    network = feeders.network()
    if toolkit is InPypsa:
        network.generators.loc[FARMS, ["p_nom", "p_max_pu"]] = 400, 0.008
        network.generators.loc["grid", "p_nom"] = 5000
    else:
        network.sgen["sn_mva"], network.trafo["max_loading_percent"] = 400.0, 0.0
    check = dne.check_ac(network, dne.dispatch(network, feeders.history, method="cost"))
    assert "does not converge" in check.message
    assert not check
    if toolkit is InPandapower:  # PyPSA takes long to give up
        assert dne.dispatch(network, feeders.history, method="cost", ac=True).summary["ac_passed"]


def test_units_are_redispatched_for_a_line_that_reactive_power_fills():
    """The tie's 50 MVA carry 30 Mvar, which leaves 40 MW for the farm and the cheap unit."""
    network = two_buses(rating=50)
    network.lines["x"] = 1e-6
    network.add("Generator", "far", bus="farm", p_nom=100, marginal_cost=1, q_set=30)
    network.generators.loc["G", "control"] = "Slack"
    result = dne.dispatch(
        network, history_of({"W": [-5, 25]}), method="cost", ac=True, voltage_band=BAND
    )
    assert result.limits.loc["W", "upper"] == pytest.approx(40, abs=0.06)
    assert dne.check_ac(network, result)


@pytest.mark.versions
def test_a_study_stores_its_check_and_resumes(tmp_path):
    feeders = InPypsa(0)
    network = feeders.network()
    network.set_snapshots(pd.date_range("2020", periods=2, freq="h"))
    network.loads_t.q_set["b4"] = [0.0, 1.0]
    data = network, feeders.history, observed_of(network, **{name: [4, 4] for name in FARMS})
    options = {"method": "pro-rata", "ac": True, "checkpoint": tmp_path / "saved"}
    study = dne.simulate(*data, **options)
    assert study.upper["pv0"].diff().iloc[1] > 0.1  # reactive load lowers the voltage
    assert study.summary["ac_passed_periods"] == 2
    assert study.units["cause"].str.startswith("voltage at b").all()
    assert_same_result(dne.simulate(*data, resume=True, **options), study)
    assert dne.check_ac(network, study)
    network.loads_t.q_set["b4"] = 0.5
    with pytest.raises(dne.InputError, match="AC data"):
        dne.simulate(*data, resume=True, **options)
    dne.write_results(network, study)
    assert_same_result(dne.read_results(through_netcdf(network, tmp_path)), study)


def test_rounds_that_the_time_limit_ends_say_so(monkeypatch):
    feeders = InPypsa(0)
    monkeypatch.setattr("dne_pypsa.limits.ac.linearisation._MOST_TIME", 0.0)
    with pytest.warns(
        dne.FallbackWarning, match="ran out while fitting the limits to the AC check"
    ):
        result = dne.dispatch(feeders.network(), feeders.history, method="cost", ac=True)
    assert (result.status, result.summary["ac_passed"]) == ("feasible", True)


def test_a_check_with_no_band_says_so_and_a_band_can_be_given():
    feeders = InPypsa(0)
    network = feeders.network()
    network.buses[["v_mag_pu_min", "v_mag_pu_max"]] = 0, np.inf
    with pytest.warns(dne.InputWarning, match="No voltage was bounded"):
        free = dne.dispatch(network, feeders.history, method="pro-rata", ac=True)
    assert "No voltage was bounded" in repr(free).splitlines()[1]
    assert free.summary["highest_voltage"] > 1.06
    assert not dne.check_ac(network, free, voltage_band=BAND)
    banded = dne.dispatch(network, feeders.history, method="pro-rata", ac=True, voltage_band=BAND)
    assert feeders.worst(banded.limits["upper"].to_numpy()[None])[0, 0] == pytest.approx(1.05, 1e-3)
    assert dne.check_ac(network, banded).table["limit"].notna().all()
    for wrong, message in ({"ac": True, "voltage_band": (95, 105)}, "per unit"), ({}, "ac=True"):
        with pytest.raises(dne.InputError, match=message):
            dne.dispatch(network, feeders.history, **{"voltage_band": BAND, **wrong})


@pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
@pytest.mark.pandapower
def test_limits_that_fail_the_check_are_never_handed_out(tmp_path, monkeypatch):
    """In the second hour, a reactive load leaves the grid with no solution at any output."""
    monkeypatch.setattr("dne_pypsa.limits.ac.stress._STEPS_BACK", ())  # each takes seconds
    feeders, times = InPandapower(0), pd.date_range("2020", periods=2, freq="h")
    network, profiles = feeders.network(), {("load", "q_mvar"): pd.DataFrame({3: [0, 500]}, times)}
    data = network, feeders.history
    options = {"method": "forecast", "ac": True, "profiles": profiles}
    result = dne.dispatch(*data, times[1], **options)
    assert result.status == "unusable"
    assert "must not be used" in repr(result).splitlines()[1]
    write_folder(tmp_path, "", network, profiles, result)
    assert pd.read_csv(tmp_path / "limits.csv")["upper"].isna().all()
    with pytest.warns(dne.InputWarning, match="must not be used"):
        dne.apply_limits(network, result)
    schedule = dne.schedule(*data, **options)
    assert list(schedule.periods["validity"]) == ["binding", "none"]
    assert list(schedule.upper.notna().all(axis=1)) == [True, False]
    study = dne.simulate(*data, pd.DataFrame(1.0, times, FARMS), **options)
    assert "fails in 1 of 2 periods" in repr(study)
    assert "passes in only 1 period" in render(study, "title")


@pytest.mark.parametrize("call", ["dispatch", "simulate"])
@pytest.mark.pandapower
def test_the_toolkit_takes_over_from_a_solver_that_is_wrong(monkeypatch, call):
    """Our model is given too little resistance, so it would let the voltage pass its band."""
    feeders = InPandapower(0)
    network = feeders.network()
    from dne_pypsa.adapters.pandapower import circuit

    right = circuit.makeYbus
    monkeypatch.setattr(circuit, "makeYbus", lambda *model: [1.3 * right(*model)[0]])
    observed = [pd.DataFrame(SIZE, ["now"], FARMS)] * (call == "simulate")
    with pytest.warns(dne.FallbackWarning, match="runpp gives .* has solved every point"):
        result = getattr(dne, call)(network, feeders.history, *observed, method="pro-rata", ac=True)
    upper = result.upper.to_numpy() if observed else result.limits["upper"].to_numpy()[None]
    corners = upper * np.array(list(itertools.product([0, 1], repeat=5)))
    # Its slopes are wrong too, so the rounds take longer, and late ones may waste two tolerances.
    assert BAND[1] - 1e-3 < feeders.worst(corners)[:, 0].max() < BAND[1] + 5e-4


@pytest.mark.versions
def test_a_dc_grid_behind_a_link_is_left_to_the_dc_model():
    feeders = InPypsa(0)
    network = feeders.network()
    network.add("Bus", ["near", "far"], carrier="DC", v_nom=30.0)
    network.add("Line", "cable", bus0="near", bus1="far", r=1, x=0, s_nom=5)
    network.add("Link", "converter", bus0="b0", bus1="near", p_nom=5, p_set=2)
    network.add("Generator", "sink", bus="far", p_nom=5, p_min_pu=-1)
    result = dne.dispatch(network, feeders.history, method="pro-rata", ac=True)
    assert result.summary["highest_voltage"] == pytest.approx(BAND[1], abs=5e-4)
    assert not {"near", "far", "cable"} & set(result.ac["name"])


def test_a_sweep_over_the_band():
    feeders = InPypsa(0)
    data = feeders.network(), feeders.history, pd.DataFrame(SIZE, ["now"], FARMS)
    runs = dne.sweep(*data, "voltage_band", [BAND, (0.9, 1.06)], method="pro-rata", ac=True)
    assert list(runs.summary["highest_voltage"]) == pytest.approx([1.05, 1.06], abs=5e-4)


def test_a_held_import_does_not_allow_the_same_export():
    """With 60 Mvar, the line has room for 80 MW. The forecast leaves 90 MW to import."""
    network = two_buses(rating=100)
    network.buses["v_nom"], network.lines["x"] = 110.0, 0.1
    network.add("Load", "mill", bus="farm", p_set=110, q_set=60)
    network.generators.loc["G", ["p_min_pu", "control"]] = -1.0, "Slack"
    network.generators.loc["W", ["p_nom", "p_max_pu"]] = 400.0, 0.05
    with pytest.warns(dne.InputWarning) as told:
        result = dne.dispatch(network, history_of({"W": [0, 300]}), method="energy", ac=True)
    assert any("No dispatch cures" in str(each.message) for each in told)
    assert result.limits.loc["W", "upper"] == pytest.approx(110 + 80, abs=0.2)
