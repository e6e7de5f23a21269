"""Plans over several periods, against PyPSA's `optimize` and cases worked out on paper."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.limits.ahead.window import Window
from dne_pypsa.limits.solver import Stopped
from dne_pypsa.simulation.replay.replay import Replay

SEEDS = range(*map(int, os.environ.get("DNE_SEEDS", "0:4").split(":")))
METHODS = ["coverage", "energy", "cost", "odne", "forecast", "pro-rata"]
pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")


def coupled_grid(seed):
    """Storage of every kind, a gas plant as a link, and ramps, over uneven periods."""
    random = np.random.default_rng(seed)
    network, *_ = random_grid(seed, rating=1.6, buses=5)
    count, buses = int(random.integers(4, 9)), network.buses.index
    network.set_snapshots(pd.date_range("2020-01-01", periods=count, freq="h"))
    hours = random.choice([1.0, 0.5, 2.0], count) ** (seed % 2)
    network.snapshot_weightings = pd.Series(hours, network.snapshots)

    def series(low, high, names):
        return pd.DataFrame(
            random.uniform(low, high, (count, len(names))), network.snapshots, names
        )

    network.loads_t.p_set = series(15, 45, network.loads.index)
    network.generators_t.p_max_pu = series(0, 0.9, ["w0", "w1", "w2"])
    slow = ["g0", "g1"]
    network.generators.loc[slow, ["ramp_limit_up", "ramp_limit_down"]] = random.uniform(
        0.05, 0.3, (2, 2)
    )
    network.add(
        "Generator", "peak " + buses, bus=buses, p_nom=80, marginal_cost=random.uniform(80, 120, 5)
    )
    for name in "battery", "hydro":
        network.add(
            "StorageUnit",
            name,
            bus=random.choice(buses),
            p_nom=random.uniform(10, 30),
            max_hours=random.uniform(1, 4),
            efficiency_store=random.uniform(0.7, 1),
            efficiency_dispatch=random.uniform(0.7, 1),
            standing_loss=random.choice([0, 0.03]),
            marginal_cost=random.uniform(0.1, 2),
            **{random.choice(["cyclic_state_of_charge", "state_of_charge_initial"]): True},
        )
    network.storage_units_t.inflow = series(0, 12, ["hydro"])
    if random.random() < 0.4:
        network.storage_units_t.state_of_charge_set["hydro"] = [np.nan] * (count - 2) + [4, np.nan]
    network.add("Bus", ["gas", "H2"], carrier=["gas", "H2"])
    network.add("Generator", "supply", bus="gas", p_nom=500, marginal_cost=random.uniform(10, 25))
    network.add("Store", "tank", bus="H2", e_nom=60, e_cyclic=random.random() < 0.5)
    network.add(
        "Link",
        ["CCGT", "electrolysis", "fuel cell"],
        bus0=["gas", random.choice(buses), "H2"],
        bus1=[random.choice(buses), "H2", random.choice(buses)],
        p_nom=random.uniform(15, 50, 3),
        efficiency=random.uniform(0.5, 0.8, 3),
        marginal_cost=random.uniform(0.1, 1, 3),
        ramp_limit_up=[0.3, np.nan, np.nan],
    )
    return network


@pytest.mark.parametrize("seed", SEEDS)
def test_looking_to_the_end_costs_what_optimize_costs(seed):
    network = coupled_grid(seed)
    solved = network.copy()
    assert solved.optimize(log_to_console=False, include_objective_constant=False)[1] == "optimal"
    network = solved if seed % 3 == 0 else network
    observed = 80 * network.generators_t.p_max_pu
    history = history_of({name: [0] for name in observed})
    # Corrections would outrun the ramps that `optimize` keeps.
    ramps = {"strict_ramps": True} if seed % 2 else {"corrective": dict.fromkeys(["g0", "g1"], 0)}
    if not seed % 2:
        ramps["corrective"]["CCGT"] = 1e-9
    options = {"flexible": True, "look_ahead": 8, "verify": True, **ramps}
    runs = dne.compare(network, history, observed, methods=["hindsight", "cost"], **options)
    assert runs.summary["total_cost"].tolist() == pytest.approx([solved.objective] * 2, rel=1e-5)
    assert (runs.summary["verified_periods"] == len(observed)).all()


def evening_peak():
    """G can carry 100 MW of the last hour's 130, and wind gives 20. So 10 MWh must be stored."""
    network = two_buses(snapshots=4)
    network.generators.loc["G", "p_nom"] = 100.0
    network.loads_t.p_set["town"] = [100.0, 100, 100, 130]
    network.add("StorageUnit", "B", bus="town", p_nom=20, efficiency_store=0.8, corrective_mw=40)
    return network, history_of({"W": [-2, -1, 0, 1, 2]}), observed_of(network, W=20)


@pytest.mark.parametrize(
    ("method", "algorithm"),
    [*((each, "fast") for each in METHODS), ("cost", "paper"), ("coverage", "paper")],
)
def test_storage_charges_for_a_later_peak(method, algorithm):
    study = dne.simulate(
        *evening_peak(), method=method, algorithm=algorithm, look_ahead=3, verify=True
    )
    assert study.summary[["unserved_mwh", "verified_periods"]].tolist() == [0, 4]
    assert study.summary["cost"] == pytest.approx(10 * (3 * 80 + 100 + 10 / 0.8))
    assert study.planned_charge["B"].iloc[2] == pytest.approx(10)
    assert study.state_of_charge["B"].iloc[2:].tolist() == pytest.approx([10, 0])


def test_without_a_look_ahead_the_warning_names_it():
    with pytest.warns(dne.FallbackWarning, match=r"'B' is spent.*look_ahead="):
        study = dne.simulate(*evening_peak(), method="cost")
    assert study.summary["unserved_mwh"] == pytest.approx(10)
    assert "look_ahead" in repr(study)


def test_a_dear_unit_covers_a_shortfall_if_storage_is_needed_later():
    """The stored 10 MWh are just enough, so the plan itself puts no high price on them."""
    network, history, _ = evening_peak()
    network.loads_t.p_set["town"] = [120.0, 120, 120, 160]
    network.add("Generator", "peak", bus="town", p_nom=30, marginal_cost=90)
    network.storage_units.loc["B", ["state_of_charge_initial", "p_min_pu"]] = 10, 0
    observed = observed_of(network, W=[18, 18, 18, 20])
    study = dne.simulate(network, history, observed, method="cost", look_ahead=3)
    assert study.summary["unserved_mwh"] == 0
    assert study.output["peak"].tolist() == pytest.approx([2, 2, 2, 30])


def test_a_slow_unit_starts_to_ramp_in_time():
    network = two_buses(snapshots=4)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    network.add("Generator", "cheap", bus="town", p_nom=80, marginal_cost=1)
    network.loads_t.p_set["town"] = [100.0, 100, 100, 150]
    data = network, history_of({"W": [0]}), observed_of(network, W=20)
    options = {"method": "cost", "corrective": {"G": 0}}
    assert dne.simulate(*data, **options).summary["emergency_periods"] == 1
    study = dne.simulate(*data, **options, look_ahead=3)
    assert study.output["G"].tolist() == pytest.approx([0, 10, 30, 50])
    first = dne.dispatch(*data[:2], network.snapshots[2], **options, look_ahead=1)
    assert first.base_points["G"] == pytest.approx(30)
    assert first.expected_cost == pytest.approx(30 * 10 + 50 * 1)  # with no price of the plan's


@pytest.mark.parametrize("method", ["cost", "coverage", "odne"])
def test_output_past_a_stale_forecast_is_no_emergency(method):
    """G falls by a ramp and a correction, and one ramp cannot bring it back to 80 MW."""
    network = two_buses(snapshots=4)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down"]] = 0.05
    data = network, history_of({"W": np.linspace(-5, 30, 36)}), observed_of(network, W=50)
    options = {"method": method, "corrective": {"G": 20}, "verify": True}
    assert dne.simulate(*data, **options).summary["emergency_periods"] > 0
    with pytest.warns(dne.FallbackWarning, match="ramps alone"):
        study = dne.simulate(*data, **options, look_ahead=1)
    assert study.summary[["emergency_periods", "verified_periods"]].tolist() == [0, 4]
    assert (study.base_points["G"] - study.output["G"].shift()).abs().max() <= 10 + 1e-6


def test_a_solved_level_beyond_the_window_is_kept():
    network, history, observed = evening_peak()
    network.storage_units.loc["B", ["state_of_charge_initial", "p_min_pu"]] = 10, 0
    options = {"method": "cost", "look_ahead": 1}
    assert dne.simulate(network, history, observed, **options).summary["unserved_mwh"] > 9
    network.optimize(log_to_console=False, include_objective_constant=False)
    assert dne.simulate(network, history, observed, **options).summary["unserved_mwh"] == 0


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    network, random = two_buses(snapshots=30), np.random.default_rng(0)
    network.generators_t.marginal_cost["G"] = random.uniform(5, 50, 30)
    network.add("StorageUnit", "B", bus="town", p_nom=20, max_hours=3, efficiency_store=0.9)
    data = (
        network,
        history_of({"W": random.normal(0, 4, 30)}),
        observed_of(network, W=random.uniform(15, 25, 30)),
    )
    options = {"method": "cost", "flexible": True, "look_ahead": 6, "checkpoint": tmp_path}
    whole = dne.simulate(*data, **options)
    (tmp_path / "study-0-from-24.npz").unlink()
    resumed = dne.simulate(*data, **options, resume=True)
    for name in "upper", "output", "planned_charge":
        pd.testing.assert_frame_equal(
            getattr(resumed, name), getattr(whole, name), check_exact=True
        )
    assert whole.state_of_charge["B"].max() > 30


def test_a_failed_plan_costs_no_security_and_is_told(monkeypatch):
    def fail(_):
        raise Stopped("no luck")

    monkeypatch.setattr(Window, "solve", fail)
    network, history, _ = evening_peak()
    with pytest.warns(dne.FallbackWarning, match=r"looking ahead \(no luck\)"):
        result = dne.dispatch(network, history, method="cost", look_ahead=3, verify=True)
    assert result.summary["verified"]


def gas_plants(farms):
    """Only links from a gas bus can correct. Each farm has a bus of its own."""
    network, names = two_buses(), [f"W{at}" for at in range(farms)]
    network.remove("Generator", ["G", "W"])
    network.add("Bus", names)
    network.add("Line", names, bus0=names, bus1="town", x=0.1, s_nom=100)
    network.add("Generator", names, bus=names, p_nom=50 / farms, p_max_pu=0.4)
    network.add("Bus", "gas", carrier="gas")
    network.add("Generator", "supply", bus="gas", p_nom=1e4, marginal_cost=20)
    network.add(
        "Link",
        ["CCGT", "OCGT"],
        bus0="gas",
        bus1=["town", "farm"],
        p_nom=120,
        efficiency=[0.6, 0.4],
    )
    errors = np.random.default_rng(0).uniform(-10, 10, (30, farms)) / farms
    return network, history_of(pd.DataFrame(errors, columns=names), 20 / farms)


@pytest.mark.parametrize("farms", [2, 20])
def test_a_link_from_a_gas_bus_corrects(farms, monkeypatch):
    monkeypatch.setattr("dne_pypsa.limits.security.prover.MOST_PAIRS", 0)  # as on a large fleet
    network, history = gas_plants(farms)
    with pytest.raises(dne.InfeasibleError, match=r"'CCGT', 'OCGT' keep.*flexible=True"):
        dne.dispatch(network, history, method="cost")
    with warnings.catch_warnings(action="error", category=dne.FallbackWarning):
        result = dne.dispatch(network, history, method="cost", flexible=True)
    assert result.missed_samples == 0
    assert dne.verify(network, result.limits, result.base_points, flexible=True)
    # All of the CCGT's 72 MW, and the rest from the OCGT.
    wind = result.samples[:20].sum(axis=1)
    gas = np.minimum(100 - wind, 72) / 0.6 + (28 - wind).clip(lower=0) / 0.4
    assert result.expected_cost == pytest.approx(20 * gas.mean())


def test_flexible_leaves_a_range_of_its_own_alone():
    network, history = gas_plants(2)
    network.links["p_set"] = 100.0
    result = dne.dispatch(network, history, method="cost", flexible=True, corrective={"OCGT": 0})
    assert list(result.base_points.index) == ["supply", "CCGT"]


@pytest.mark.parametrize("seed", SEEDS)
def test_any_options_stay_secure_under_a_look_ahead(seed, monkeypatch):
    """Real errors, tight grids and every kind of option, held to the independent verifier."""
    network, random = coupled_grid(seed), np.random.default_rng(seed)
    network.lines["s_nom"] *= random.uniform(0.5, 1)
    if random.random() < 0.4:  # participation factors, as on a large fleet
        monkeypatch.setattr("dne_pypsa.limits.security.prover.MOST_PAIRS", 0)
        monkeypatch.setattr("dne_pypsa.limits.security.corners.CornerProof.takes", lambda *_: False)
    forecast = 80 * network.generators_t.p_max_pu
    history = history_of(pd.DataFrame(random.normal(0, 7, (30, 3)), columns=forecast.columns), 40)
    observed = (forecast + random.normal(0, 9, forecast.shape)).clip(0, 80)
    method = METHODS[seed % 6]
    extras = {
        "branch_outages": ["l1"],
        "existing_overloads": "hold",
        "strict_ramps": True,
        "curtailment_price": 30,
        "interfaces": {"cut": {"branches": {"l0": 1}, "max": 25}},
        **({"groups": {"two": ["w0", "w1"]}, "guarantee": 0.8} if method == "cost" else {}),
    }
    options = {name: each for name, each in extras.items() if random.random() < 0.4}
    options |= {"method": method, "look_ahead": int(random.integers(1, 5)), "flexible": True}
    study = dne.simulate(network, history, observed, **options)
    for result in study, dne.schedule(network, history, **options):
        periods = result.periods
        assert not periods["warning"].str.contains("failed").any()
        secure = [bool(check) for _, check in Replay.of(network, result, None, {}).verify()]
        assert secure == list(periods["status"] != "emergency")
    assert study.periods["unserved_mwh"][study.periods["guaranteed"]].sum() == 0
    sizes = network.storage_units["p_nom"] * network.storage_units["max_hours"]
    levels = study.state_of_charge[sizes.index]
    assert ((levels >= -1e-6) & (levels <= sizes + 1e-6)).all(axis=None)
