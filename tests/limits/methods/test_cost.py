"""The method that puts a price on range, and the figures that compare methods."""

import numpy as np
import pandas as pd
import pytest
from brute_force import BruteForce
from grids import history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne

SPREAD = history_of({"W": [-12, -4, 0, 3, 5, 14]})
PRICES = ("curtailment_price", "shortfall_price", "unserved_price")


@pytest.mark.parametrize(
    ("algorithm", "seed"), [*(("fast", seed) for seed in range(8)), ("paper", 0), ("paper", 1)]
)
def test_cost_matches_brute_force(algorithm, seed):
    kind = {"storage": seed % 4 == 1, "link": seed % 4 == 2}
    outages = ["l0", "l3"] if seed % 4 == 3 else []
    network, history, corrective = random_grid(
        seed, 2 + seed % 3, samples=12, rating=1.4 if outages else 1.0, **kind
    )
    corrective = {name: reach / 2 for name, reach in corrective.items()}
    prices = [(30, 60, 3000), (0, 5, 200), (100, 400, 1000)][seed % 3]
    truth = BruteForce(network, history.actual, corrective, outages)
    best = truth.least_total_cost(history.actual, prices)
    options = dict(zip(PRICES, prices, strict=True), corrective=corrective, branch_outages=outages)
    for widen in (False, True) if algorithm == "fast" else (False,):
        result = dne.dispatch(
            network, history, method="cost", algorithm=algorithm, widen=widen, **options
        )
        assert result.status == "optimal"
        assert result.missed_samples > 0  # or the prices would decide nothing
        found = truth.least_total_cost(history.actual, prices, result.limits, result.base_points)
        assert found == pytest.approx(best, rel=1e-6)


def test_both_algorithms_agree_on_strata():
    network, history, corrective = random_grid(5, samples=300)
    fast, paper = (
        dne.dispatch(
            network, history, method="cost", algorithm=each, corrective=corrective, widen=False
        )
        for each in ("fast", "paper")
    )
    assert fast.limits.to_numpy() == pytest.approx(paper.limits.to_numpy(), abs=1e-3)


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
@pytest.mark.parametrize(("price", "upper"), [(0, 16), (5, 20), (12, 23), (40, 24)])
def test_range_is_bought_while_it_pays(algorithm, price, upper):
    """The range is 8 MW wide, and the schedule of at most 20 MW lets it reach 24.

    A MW higher earns 10 + `price` in the samples above it, and costs 50 in those below it.
    Of six samples one is below from 16 MW on. Four are above there, three from 20, two from 23.
    """
    result = dne.dispatch(
        two_buses(),
        SPREAD,
        method="cost",
        algorithm=algorithm,
        corrective={"G": 4},
        curtailment_price=price,
        shortfall_price=50,
        unserved_price=10,
    )
    assert list(result.limits.loc["W"]) == pytest.approx([upper - 8, upper])


def test_output_that_costs_more_than_it_saves_is_not_let_through():
    """The tie is full. Each MW of W takes two off the cheap unit and puts one on the dear one."""
    network = two_buses(rating=1000)
    network.add("Bus", "pit")
    network.add("Line", ["a", "b"], bus0="pit", bus1=["farm", "town"], x=0.1, s_nom=1000)
    network.lines.loc["tie", "s_nom"] = 30
    network.add("Generator", "coal", bus="pit", p_nom=200, marginal_cost=1)
    with pytest.warns(dne.FallbackWarning, match="would cost more than it saves"):
        runs = [
            dne.dispatch(network, SPREAD, method="cost", curtailment_price=price)
            for price in (7, 9)
        ]
    assert [each.limits["upper"].item() for each in runs] == pytest.approx([0, 45], abs=1e-6)


def test_prices_by_unit_decide_who_is_curtailed():
    network = two_buses(rating=30)
    network.add("Generator", "V", bus="farm", p_nom=50, p_max_pu=0.4)
    history = history_of({"W": [0], "V": [0]})
    result = dne.dispatch(network, history, method="cost", curtailment_price={"V": 5})
    assert list(result.limits["upper"]) == pytest.approx([10, 20])
    assert result.summary["total_cost"] == pytest.approx(700)
    with pytest.raises(dne.InputError, match="curtailment_price: 'v' is no renewable unit"):
        dne.dispatch(network, history, curtailment_price={"v": 5})
    with pytest.raises(dne.InputError, match=r"(?s)shortfall_price is -1.*unserved_price is inf"):
        dne.dispatch(network, history, shortfall_price=-1, unserved_price=np.inf)


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_cost_takes_extra_functionality(algorithm):
    def permit(n, _):
        n.model.add_constraints(n.model["Generator-dne_upper"].sum() <= 24, name="permit")

    result = dne.dispatch(
        two_buses(), SPREAD, method="cost", algorithm=algorithm, extra_functionality=permit
    )
    assert result.limits.loc["W", "upper"] == pytest.approx(24)


def test_the_figures_of_a_study():
    network = two_buses(snapshots=3)
    network.add("Generator", "V", bus="town", p_nom=50, p_max_pu=0.4)
    network.lines["s_nom"] = 22.0
    network.generators.loc["G", "p_nom"] = 68.0
    study = dne.simulate(
        network,
        history_of({"W": [-4, 6], "V": [-4, 4]}),
        observed_of(network, W=[20, 30, 0], V=[20, 20, 20]),
        method="energy",
        curtailment_price=30,
        unserved_price=1000,
    )
    # The lower limits are 16 each, and the tie stops W at 22.
    assert list(study.periods["guaranteed"]) == [True, True, False]
    figures = study.summary[["coverage", "guaranteed", "unit_coverage", "total_cost"]]
    assert list(figures) == pytest.approx([1 / 3, 2 / 3, 4 / 6, 1860 + 30 * 8 + 1000 * 12])
    expected = pd.DataFrame(
        {
            "available_mwh": [50.0, 60],
            "curtailed_mwh": [8.0, 0],
            "coverage": [1 / 3, 1],
            "cause": ["branch tie", ""],
        },
        pd.Index(["W", "V"], name="name"),
    )
    pd.testing.assert_frame_equal(study.units, expected, check_dtype=False, atol=1e-6)


def test_hindsight_ramps_and_corrects_like_the_others():
    network = two_buses(snapshots=2)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down", "p_init"]] = 0.02, 0.02, 80
    runs = dne.compare(
        network, SPREAD, observed_of(network, W=[29, 45]), corrective={"G": 5}, verify=True
    )
    hindsight = runs["hindsight"]
    assert list(hindsight.output["G"]) == pytest.approx([71, 62])
    assert list(hindsight.base_points["G"]) == pytest.approx([76, 67])
    assert hindsight.summary["verified_periods"] == 2
    assert runs.summary["total_cost"].min() == pytest.approx(hindsight.summary["total_cost"])
    assert "cost" in runs.studies
    (held,) = [line for line in repr(runs).splitlines() if line.startswith("Limits held")]
    assert held.split()[-1] == "-"


def test_at_equal_cost_renewable_output_is_used():
    network = two_buses()
    network.generators["marginal_cost"] = 0.0
    runs = dne.compare(network, SPREAD, observed_of(network, W=[20]))
    assert runs.summary["curtailed_mwh"].max() == pytest.approx(0, abs=1e-6)


def test_a_dearer_curtailment_buys_wind_with_fuel(six_bus):
    runs = dne.sweep(
        six_bus.network,
        six_bus.history,
        six_bus.observed,
        "curtailment_price",
        [1000, 0],
        slice(48, 84),
        method="cost",
    )
    curve = runs.plot_tradeoff().data[0]
    assert list(curve.text) == ["0", "1000"]
    assert curve.x[1] < curve.x[0]
    assert curve.y[1] > curve.y[0]
