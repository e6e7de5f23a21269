"""Fleets too large for an exact search: participation factors, and what the user is told."""

import numpy as np
import pandas as pd
import pytest
from brute_force import BruteForce
from grids import empty_network, history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.limits.fast.algorithm import FastAlgorithm
from dne_pypsa.limits.security import corners, prover
from dne_pypsa.limits.solver.clock import Stopped

METHODS = ["coverage", "energy", "cost", "odne", "forecast"]
SPREAD = history_of({"W": [-12, -4, 0, 3, 5, 14]})


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(corners, "MOST_FARMS", 0)
    monkeypatch.setattr(prover, "MOST_PAIRS", 0)


def width(result):
    return (result.limits["upper"] - result.limits["lower"]).sum()


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_the_fixed_response_holds_at_every_corner(seed, method):
    outages = ["l0", "l3"] if seed == 2 else []
    network, history, corrective = random_grid(
        seed, 4, link=seed == 3, storage=seed == 1, rating=1.4 if outages else 1.0
    )
    options = {"corrective": corrective, "branch_outages": outages}
    result = dne.dispatch(network, history, method=method, **options)
    truth = BruteForce(network, history.actual, corrective, outages)
    assert truth.is_secure(result.limits, result.base_points)
    assert dne.verify(network, result.limits, result.base_points, **options)
    assert width(result) > 5
    assert "failed" not in result.summary["warning"]


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("method", ["odne", "forecast"])
def test_a_part_of_the_grid_that_is_full_all_round_leaves_range(method):
    """Free units fill both lines out of a pocket, so no flow may pass through it."""
    random, network = np.random.default_rng(0), empty_network()
    ring = [f"b{at}" for at in range(16)]
    network.add("Bus", [*ring, "p", "q"])
    network.add(
        "Line", ring, bus0=ring, bus1=np.roll(ring, 1), x=random.uniform(1, 2, 16), s_nom=1000
    )
    network.add("Line", ["p", "q"], bus0=["p", "q"], bus1=["b0", "b8"], x=900, s_nom=2)
    network.add("Line", "pq", bus0="p", bus1="q", x=30, s_nom=1000)
    network.add("Load", ring, bus=ring, p_set=40)
    network.add("Generator", "G", bus="b15", p_nom=1000, marginal_cost=10)
    farms = [f"w{at}" for at in range(16)]
    sizes = pd.Series([*[50.0] * 15, 1e-8], farms)
    network.add("Generator", ["p", "q"], bus=["p", "q"], p_nom=99, p_min_pu=-1, corrective_mw=0.0)
    network.add("Generator", farms, bus=ring, p_nom=sizes, p_max_pu=0.4)
    forecast = pd.DataFrame([0.4 * sizes] * 30, pd.date_range("2019", periods=30, freq="h"))
    history = dne.History(forecast, forecast * random.uniform(0.7, 1.3, forecast.shape))
    result = dne.dispatch(network, history, method=method, verify=True, corrective={"G": 500})
    assert (result.summary["warning"], result.summary["verified"]) == ("", True)
    assert width(result) > 100
    assert result.log["event"].str.contains("margin").any()
    assert result.limits["lower"].le(result.scheduled + 1e-6).all()
    assert result.limits["upper"].ge(result.scheduled - 1e-6).all()


def test_coverage_gives_way_when_next_to_no_sample_can_be_held():
    network, history, corrective = random_grid(0, 30, samples=100, buses=12, rating=1.2)
    corrective = {name: reach / 8 for name, reach in corrective.items()}
    with pytest.warns(dne.FallbackWarning, match="Try method='cost'"):
        result = dne.dispatch(network, history, corrective=corrective)
    energy = dne.dispatch(network, history, corrective=corrective, method="energy")
    assert width(result) == pytest.approx(width(energy), rel=0.01)


@pytest.mark.parametrize("method", ["energy", "cost"])
def test_a_failed_search_keeps_real_range_and_says_so(monkeypatch, method):
    def failing(*_):
        raise Stopped("HiGHS ended with: unknown")

    network, history, corrective = random_grid(1)
    monkeypatch.setattr(FastAlgorithm, "_best", failing)
    with pytest.warns(dne.FallbackWarning, match="A step failed while choosing the limits"):
        result = dne.dispatch(network, history, corrective=corrective, method=method, widen=False)
    assert result.status == "feasible"
    assert width(result) > 20
    assert repr(result).splitlines()[1].startswith("Warning: A step failed")
    truth = BruteForce(network, history.actual, corrective)
    assert truth.is_secure(result.limits, result.base_points)


def test_a_collapse_names_its_cause():
    network = two_buses(snapshots=2)
    with pytest.warns(dne.FallbackWarning, match="collapsed.*No unit can correct") as told:
        study = dne.simulate(network, SPREAD, observed_of(network, W=[20, 20]), corrective={"G": 0})
    assert sum(each.category is dne.FallbackWarning for each in told) == 1
    assert study.summary["warning_periods"] == 2
    assert "Warning in 2 of 2 periods" in repr(study).splitlines()[1]


def test_out_of_time_blames_no_constraint():
    with pytest.warns(dne.FallbackWarning, match="collapsed.*time limit of 1e-06 s ran out"):
        result = dne.dispatch(two_buses(rating=30), SPREAD, time_limit=1e-6)
    assert list(result.binding["constraint"]) == ["unknown", "unknown"]


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("method", ["energy", "cost", "odne"])
def test_the_fixed_response_names_the_branch(method):
    result = dne.dispatch(two_buses(rating=22), SPREAD, method=method)
    assert list(result.binding.loc[("W", "upper"), ["constraint", "branch"]]) == ["branch", "tie"]
