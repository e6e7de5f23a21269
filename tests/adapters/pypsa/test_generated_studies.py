"""A drawn network with a drawn past goes in, and PyPSA judges what comes back."""

import warnings

import numpy as np
import pandas as pd
import pytest
from generated import FARMS, history_around, meshed, seeds
from grids import empty_network

import dne_pypsa as dne

BUSES = [f"b{at}" for at in range(4)]
COUNT, REACH, SHED = 6, 6.0, 5000.0
PASTS = ["nothing", "solve", "partial", "rolling", "slice", "edit", "study", "netcdf", "csv"]


def draw(random):
    n = empty_network()
    n.set_snapshots(pd.date_range("2020", periods=COUNT, freq="h"))

    def series(low, high):
        return pd.Series(random.uniform(low, high, COUNT), n.snapshots)

    def maybe(value, otherwise=0.0):
        return value if random.random() < 0.5 else otherwise

    hours = [1.0, 2.0, 0.5, series(0.5, 3)][random.integers(4)]
    for column in "stores", "generators":
        n.snapshot_weightings[column] = hours
    n.snapshot_weightings["objective"] = hours * maybe(series(0.7, 1.5), 1.0)
    n.add("Carrier", ["AC", "wind", "coal", "oil", "gas"], co2_emissions=[0, 0, 0.35, 0.25, 0.2])
    n.add("Bus", [*BUSES, "gas"], carrier=["AC"] * 4 + ["gas"])
    for at, (start, end) in enumerate(meshed(random, 4)):
        ends = {"bus0": BUSES[start], "bus1": BUSES[end]}
        n.add("Line", f"l{at}", **ends, x=random.uniform(0.1, 0.3), s_nom=random.uniform(10, 40))
    for bus in BUSES:
        n.add("Load", bus, bus=bus, p_set=series(25, 50))
        n.add(
            "Generator",
            f"oil {bus}",
            bus=bus,
            carrier="oil",
            p_nom=200,
            marginal_cost=series(90, 99),
        )
    for name in FARMS:
        where = BUSES[random.integers(4)]
        n.add("Generator", name, bus=where, carrier="wind", p_nom=80, p_max_pu=series(0.1, 0.9))
    coal = {"carrier": "coal", "efficiency": 0.4, "bus": BUSES[random.integers(4)]}
    n.add("Generator", "coal", **coal, p_nom=maybe(np.inf, 70), marginal_cost=series(10, 40))
    n.add("Generator", "well", bus="gas", carrier="gas", p_nom=40, marginal_cost=series(5, 25))
    plant = {"bus0": "gas", "bus1": BUSES[random.integers(4)], "efficiency": 0.5, "carrier": "gas"}
    n.add("Link", "turbine", **plant, p_nom=60, marginal_cost=random.uniform(1, 4))
    n.add(
        "StorageUnit",
        "battery",
        bus=BUSES[random.integers(4)],
        p_nom=15,
        max_hours=3,
        efficiency_store=0.9,
        efficiency_dispatch=0.85,
        standing_loss=maybe(0.02),
        marginal_cost=maybe(series(0, 5)),
        cyclic_state_of_charge=maybe(True, False),
        state_of_charge_initial=maybe(random.uniform(0, 45)),
        state_of_charge_set=maybe(series(5, 6).where(np.arange(COUNT) == COUNT - 1), np.nan),
    )
    n.add(
        "StorageUnit",
        "lake",
        bus=BUSES[random.integers(4)],
        p_nom=10,
        p_min_pu=0,
        max_hours=2,
        inflow=series(0, 14),
        marginal_cost=series(0, 30),
        spill_cost=maybe(3.0),
        marginal_cost_storage=maybe(0.5),
        state_of_charge_initial=random.uniform(0, 20),
    )
    n.add(
        "Store",
        "cavern",
        bus="gas",
        e_nom=60,
        e_min_pu=maybe(0.2),
        e_initial=random.uniform(15, 60),
        e_cyclic=maybe(True, False),
        **maybe({"standing_loss": 0.01, "carrier": "AC"}, {}),  # or else its gas counts as emitted
        marginal_cost=maybe(1.0),
        marginal_cost_storage=maybe(0.2),
    )
    if random.random() < 0.5:
        costs = {
            "marginal_cost": 20,
            "stand_by_cost": 150,
            "start_up_cost": 90,
            "shut_down_cost": 40,
        }
        n.add("Generator", "unit", **coal, p_nom=25, p_min_pu=0.4, committable=True, **costs)
        n.generators.loc["unit", "up_time_before"] = random.integers(2)
    else:
        limit = random.uniform(70, 110) * n.snapshot_weightings["generators"].sum()
        n.add("GlobalConstraint", "co2", sense="<=", constant=limit)
    return n


def solve(network, *snapshots, **options):
    assert network.optimize(*snapshots, log_to_console=False, **options)[1] == "optimal"
    network.model.solver_model = None  # or PyPSA would not copy it
    return network


def forecast_of(network):
    return 80 * network.generators_t.p_max_pu[FARMS]


def with_past(plain, past, history, random, folder):
    """The network as its user has left it. `plain` gets the same inputs, and is never solved."""
    network = plain.copy()
    if past == "rolling":
        network.global_constraints["constant"] *= 0.5
        network.optimize.optimize_with_rolling_horizon(horizon=3, log_to_console=False)
        network.model.solver_model = None
    elif past == "partial":
        solve(network, network.snapshots[: random.integers(2, COUNT)])
    elif past != "nothing":
        solve(network)
    if past in ("nothing", "partial") and "unit" in plain.generators.index:
        # After a partial solve, a status of 0 would pass for what that solve has filled in.
        network.generators_t.status["unit"] = 1.0 * random.integers(past == "partial", 2, COUNT)
    for each in (network, plain) if past == "slice" else ():
        each.set_snapshots(each.snapshots[2:])
    for each in (network, plain) if past == "edit" else ():
        each.loads_t.p_set["b1"] *= 1.3
        each.add("StorageUnit", "new", bus="b2", p_nom=5, max_hours=2, state_of_charge_initial=7)
    if past == "study":
        earlier = dne.simulate(
            network, history, forecast_of(network) / 2, method="forecast", flexible=True
        )
        dne.write_results(network, earlier)
    if past in ("netcdf", "csv") or random.random() < 0.25:
        export = network.export_to_csv_folder if past == "csv" else network.export_to_netcdf
        export(path := folder / ("grid" if past == "csv" else "grid.nc"))
        network = dne.read_network(path)
    return network


def cavern_rate(network):
    cavern = network.stores.loc["cavern"]
    return 0.2 * (cavern.carrier != "AC" and not cavern.e_cyclic)


def as_linear_program(plain, network):
    """With the network's commitment fixed, and its cap's price in the place of the cap."""
    judge = plain.copy()
    rate = judge.generators.carrier.map(judge.carriers.co2_emissions) / judge.generators.efficiency
    weights = judge.snapshot_weightings["generators"] / judge.snapshot_weightings["objective"]
    price = np.outer(-weights * network.global_constraints.mu.sum(), rate)
    judge.generators_t.marginal_cost = (
        judge.get_switchable_as_dense("Generator", "marginal_cost") + price
    )
    drawn = -weights * network.global_constraints.mu.sum() * cavern_rate(plain)
    judge.stores_t.marginal_cost["cavern"] = judge.stores.marginal_cost["cavern"] + drawn
    judge.remove("GlobalConstraint", judge.global_constraints.index)
    if "unit" not in judge.generators.index:
        return judge, 0.0
    status = network.generators_t.status.get("unit", pd.Series(1.0, judge.snapshots)).round()
    judge.generators.loc["unit", "committable"] = False
    judge.generators_t.p_max_pu["unit"], judge.generators_t.p_min_pu["unit"] = status, 0.4 * status
    switches = np.diff(status, prepend=judge.generators.up_time_before["unit"])
    standing = 150 * status @ judge.snapshot_weightings["objective"]
    return judge, standing + 90 * switches.clip(0).sum() - 40 * switches.clip(None, 0).sum()


def check_statistics(network, operated, study):
    statistics, summary = operated.statistics, study.summary
    exact = {"round": 9, "drop_zero": False}
    supply = statistics.supply(components="Generator", groupby=False, **exact)
    expected = (study.periods["hours"] @ study.output)[supply.index]
    assert dict(supply) == pytest.approx(dict(expected), abs=1e-5)
    curtailed = statistics.curtailment(components="Generator", carrier="wind", **exact).sum()
    assert curtailed == pytest.approx(summary["curtailed_mwh"], abs=1e-5)
    assert statistics.opex(**exact).sum() == pytest.approx(summary["cost"], abs=1e-4)
    by_bus = statistics.energy_balance(groupby="bus", groupby_time=False, **exact)
    assert abs(by_bus.groupby(level="bus").sum()).max(axis=None) < 1e-4
    rates = operated.generators.carrier.map(operated.carriers.co2_emissions)
    emitted = supply @ (rates / operated.generators.efficiency)[supply.index]
    emitted += cavern_rate(network) * (operated.stores_t.p["cavern"] @ study.periods["hours"])
    assert emitted == pytest.approx(summary["emissions_t"])


def check_prices(judge, operated, study, bus):
    """PyPSA solves each corrective dispatch again, with a little more load at one bus."""
    judge.set_snapshots(study.output.index)
    for kind in "Store", "StorageUnit", "Link", "Load":
        judge.remove(kind, judge.c[kind].static.index)
    generators, buses = judge.generators, judge.buses.index
    demand = study.output.T.groupby(generators.bus).sum().T - operated.buses_t.p
    judge.add("Load", buses, bus=buses, p_set=demand[buses] + 1e-3 * (buses == bus))
    size = generators.p_nom.clip(upper=1e4)
    least = judge.get_switchable_as_dense("Generator", "p_min_pu") * size
    most = judge.get_switchable_as_dense("Generator", "p_max_pu") * size
    least, most = (
        (study.base_points + side).reindex_like(most).clip(least, most) for side in (-REACH, REACH)
    )
    least[FARMS], most[FARMS] = 0.0, np.minimum(study.available, study.upper)
    generators["p_nom"] = 1.0
    judge.generators_t.p_min_pu, judge.generators_t.p_max_pu = least, most
    # Farms are cut only as a last resort, and load is shed after that.
    judge.generators_t.marginal_cost[FARMS] = -1e5
    judge.add("Generator", buses + " shed", bus=buses, p_nom=1e3, marginal_cost=1e8)
    theirs = solve(judge).buses_t.marginal_price[bus]
    ordinary = abs(theirs) < 1e3
    assert list(study.prices[bus][ordinary]) == pytest.approx(list(theirs[ordinary]), abs=1e-3)
    assert (study.prices[bus][theirs > 0.999e8] == SHED).all()


def check_capped_copy(network, study):
    """It is a plain copy but for the limits, and its own solve leaves the network alone."""
    capped, plain = dne.apply_limits(network, study), network.copy()
    shares = plain.generators_t.p_max_pu
    shares.update(np.minimum(shares[FARMS].loc[study.upper.index], study.upper / 80))
    for component in plain.components:
        own = capped.c[component.name]
        pd.testing.assert_frame_equal(
            own.static.drop(columns="obj", errors="ignore"),
            component.static.drop(columns="obj", errors="ignore"),
        )
        for name, frame in component.dynamic.items():
            assert np.allclose(own.dynamic[name][frame.columns], frame, equal_nan=True), name
    capped.remove("GlobalConstraint", capped.global_constraints.index)  # it may be out of reach now
    assert solve(capped).objective == pytest.approx(capped.statistics.opex().sum())
    assert (capped.generators_t.p.loc[study.upper.index, FARMS] <= study.upper + 1e-6).all(
        axis=None
    )
    assert network.generators_t.p.equals(plain.generators_t.p)


def with_marks(seed):
    """PyPSA takes seconds for each solve, so the two versions share the pasts between them."""
    return pytest.param(seed, marks=[pytest.mark.long] if seed % 2 else [])


@pytest.mark.parametrize("seed", map(with_marks, seeds(len(PASTS))))
def test_a_study_goes_in_and_comes_back(seed, tmp_path):
    warnings.simplefilter("ignore", dne.InputWarning)
    random, past = np.random.default_rng(seed), PASTS[seed % len(PASTS)]
    plain = draw(random)
    history = history_around(random, dict.fromkeys(FARMS, 40.0), 30)
    network = with_past(plain, past, history, random, tmp_path)
    forecast, ahead = forecast_of(network), {"flexible": True, "look_ahead": COUNT}

    judge, commitment = as_linear_program(plain, network)
    optimum = solve(judge.copy())
    best = dne.simulate(network, history, forecast, method="hindsight", **ahead)
    paid = best.periods.filter(["total_cost", "cap_cost"]).to_numpy().sum()
    assert paid == pytest.approx(optimum.objective + commitment, rel=1e-5)
    if past in ("solve", "netcdf", "csv"):
        held = dne.simulate(network, history, forecast, method="hindsight")
        assert held.periods.filter(["total_cost", "cap_cost"]).to_numpy().sum() == pytest.approx(
            paid, rel=2e-4
        )

    observed = (forecast + random.normal(0, 8, forecast.shape)).clip(0, 80)
    data = network, history, observed, slice(random.integers(2), len(observed) - random.integers(2))
    options = {
        "method": "cost",
        "unserved_price": SHED,
        "corrective": dict.fromkeys(plain.generators.index.drop(FARMS), REACH),
    }
    kept = dne.simulate(*data, **options)
    planned = dne.simulate(*data, **options, **ahead)
    check_capped_copy(network, planned)
    check_statistics(network, dne.as_operated(network, planned), planned)
    # This replaces the schedules that `kept` has followed, and it has to bring them back.
    dne.write_results(network, planned)
    dne.write_results(network, kept)
    operated = dne.as_operated(network)
    check_statistics(network, operated, kept)
    check_prices(judge, operated, kept, BUSES[random.integers(4)])
