"""What "optimal", a total cost and a fair share promise, on cases worked out on paper."""

import numpy as np
import pandas as pd
import pytest
from grids import empty_network, history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.limits.security import corners, prover

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=["corners", "affine policy", "participation factors"])
def any_size(request, monkeypatch):
    if request.param != "corners":
        monkeypatch.setattr(corners, "MOST_FARMS", 0)
    if request.param == "participation factors":
        monkeypatch.setattr(prover, "MOST_PAIRS", 0)


def triangle():
    """The tie carries 2/3 of the wind and 1/3 of the coal, so it is full from 5 MW of wind.

    From there each MW of wind takes two off the coal at 10, and puts one on G at 90: it costs 70.
    """
    network = two_buses(rating=35)
    network.add("Bus", "pit")
    network.add("Line", ["a", "b"], bus0="pit", bus1=["farm", "town"], x=0.1, s_nom=1000)
    network.add("Generator", "coal", bus="pit", p_nom=200, marginal_cost=10)
    network.generators.loc["G", "marginal_cost"] = 90.0
    return network


def test_cost_is_judged_by_what_the_farms_really_give():
    """The program would take 5 MW from whichever farm has any, and waste the other's for free."""
    network = triangle()
    network.add("Generator", "V", bus="farm", p_nom=50, p_max_pu=0.4)
    history = history_of({"W": [0, -20, 0], "V": [-20, 0, 0]})
    options = {"shortfall_price": 0, "widen": False}
    cost, cap = (dne.dispatch(network, history, method=m, **options) for m in ("cost", "forecast"))
    assert cost.status == "feasible"
    assert cost.summary["total_cost"] == pytest.approx(cap.summary["total_cost"])
    assert cost.summary["total_cost"] == pytest.approx(1000 - 10 * (5 + 5) / 3)


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_cost_is_not_optimal_where_shedding_would_be_cheaper(algorithm):
    network = two_buses(rating=10)
    history = history_of({"W": [-1, 1]})
    statuses = [
        dne.dispatch(
            network, history, method="cost", algorithm=algorithm, unserved_price=price
        ).status
        for price in (11, 9)
    ]
    assert statuses == ["optimal", "feasible"]


def test_a_dispatchs_total_cost_counts_shedding():
    """G can rise from 80 to 83 MW, so 10 MW of wind leave 7 MW unserved."""
    options = {"method": "forecast", "corrective": {"G": 3}, "unserved_price": 500}
    result = dne.dispatch(two_buses(), history_of({"W": [-10, 0]}), **options)
    assert result.summary["total_cost"] == pytest.approx((830 + 3500 + 800) / 2)


@pytest.mark.parametrize(
    ("load", "price", "total"),
    [(100, 3000, 950), (500, 3000, 1050 + 200 * 90 + 195 * 3000), (150, 50, 1050 + 45 * 90)],
)
def test_hindsight_sheds_and_curtails_where_that_is_cheapest(load, price, total):
    network = triangle()
    network.loads["p_set"] = float(load)
    study = dne.simulate(
        network,
        history_of({"W": [0]}),
        observed_of(network, W=[40]),
        method="hindsight",
        unserved_price=price,
    )
    assert study.summary["total_cost"] == pytest.approx(total)


@pytest.mark.parametrize(("price", "total"), [(120, 250 + 3300), (100, 525 + 2750)])
def test_hindsight_sheds_load_that_congestion_makes_dearer_than_its_price(price, total):
    """Each MW of load takes one off the coal at 10 and puts two on G at 60: it costs 110."""
    network = triangle()
    network.generators.loc[["coal", "G"], "bus"] = "farm", "pit"
    network.generators.loc["G", "marginal_cost"] = 60.0
    network.loads["p_set"] = 80.0
    data = network, history_of({"W": [0]}), observed_of(network, W=[0])
    study = dne.simulate(*data, method="hindsight", unserved_price=price)
    assert study.summary["total_cost"] == pytest.approx(total)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("method", ["cost", "energy", "forecast", "odne", "pro-rata"])
def test_farms_behind_one_line_share_it_by_their_forecasts(method):
    network = two_buses(rating=15)
    network.add("Bus", "hill")
    network.add("Line", "spur", bus0="hill", bus1="farm", x=0.1, s_nom=100)
    network.add("Generator", "V", bus="hill", p_nom=50, p_max_pu=0.8)
    network.add("Bus", "yard")
    network.add("Line", "feeder", bus0="yard", bus1="town", x=0.1, s_nom=100)
    network.add("Generator", "H", bus="yard", p_nom=50, marginal_cost=20)
    result = dne.dispatch(network, history_of({"W": [-2, 2], "V": [-2, 2]}), method=method)
    assert list(result.limits["upper"]) == pytest.approx([5, 10])


@pytest.mark.usefixtures("any_size")
def test_room_above_the_forecast_goes_by_rank_and_then_by_forecast():
    network, names = empty_network(), ["a", "b", "c"]
    network.add("Bus", ["hub", *names])
    network.add("Line", names, bus0=names, bus1="hub", x=0.1, s_nom=100)
    network.add("Load", "hub", bus="hub", p_set=100)
    network.add(
        "Generator", ["G", "H"], bus=["hub", "a"], p_nom=60, p_min_pu=0.2, marginal_cost=[10, 20]
    )
    network.add("Generator", names, bus=names, p_nom=40, p_max_pu=[0.2, 0.1, 0.3])
    history = history_of(pd.DataFrame(0.0, range(2), names))
    options = {"priority": {"a": 1, "b": 1, "c": 2}, "corrective": {"G": 3, "H": 3}}
    result = dne.dispatch(network, history, method="pro-rata", **options)
    assert list(result.limits["upper"]) == pytest.approx([12, 6, 12])


@pytest.mark.parametrize("seed", range(3))
def test_a_group_never_costs_more_on_a_fleet_with_one_scenario(seed, monkeypatch):
    monkeypatch.setattr("dne_pypsa.history.scenarios.STRATA", {1: np.arange(2)})
    monkeypatch.setattr(prover, "MOST_PAIRS", 0)
    network, history, corrective = random_grid(seed, 16, samples=60, buses=20, rating=0.8)
    options = {
        "method": "cost",
        "corrective": corrective,
        "cost_samples": 60,
        "curtailment_price": 30,
    }
    alone, grouped = (
        dne.dispatch(network, history, groups=groups, shortfall_price=0, **options)
        for groups in (None, {"all": list(history.actual)})
    )
    assert (alone.status, "1 scenario" in alone.log["event"][0]) == ("feasible", True)
    assert grouped.summary["total_cost"] <= 1.001 * alone.summary["total_cost"]
