"""The screen for outages and the overloads that are held, against lines that are really removed."""

import itertools

import numpy as np
import pandas as pd
import pytest
from generated import seeds
from grids import history_of, observed_of, random_grid, two_buses, two_sources
from oracle import Oracle, shift_factors
from scipy.optimize import linprog
from storing import STORED

import dne_pypsa as dne
from dne_pypsa.limits.fast.participation import ParticipationMaster
from dne_pypsa.limits.security import FlowLimits, corners, lodf, prover
from dne_pypsa.model import ShiftFactors
from dne_pypsa.options import Options
from dne_pypsa.results.report import render
from dne_pypsa.simulation.preparation.system import load_system
from dne_pypsa.simulation.replay.replay import Replay
from dne_pypsa.verification import outages

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOLD = {"existing_overloads": "hold"}
PARALLEL = {"branch_outages": ["a1", "a2", "a3"], **HOLD}
STEADY = history_of({"W": [-2, 0, 2]})


def meshed(seed, random, monkeypatch, farms=3, rating=1.0):
    """With parallel lines in both directions, and from few to all shares in the tables."""
    network, history, corrective = random_grid(seed, farms, 8, rating=rating, buses=9)
    for name, line in network.lines.sample(3, random_state=seed).iterrows():
        start, end = random.permutation([line.bus0, line.bus1])
        x = line.x * random.choice([1, 1.7])
        network.add("Line", f"{name}'", bus0=start, bus1=end, x=x, s_nom=line.s_nom)
    monkeypatch.setattr(lodf, "_STRONG", random.choice([0.05, 0.4, 100]))
    monkeypatch.setattr(outages, "_LISTED", random.choice([0.04, 0.4, 100]))
    monkeypatch.setattr(lodf, "_BLOCK", 5)
    monkeypatch.setattr(outages, "_AT_ONCE", 4)
    return network, history, corrective


@pytest.fixture
def large(monkeypatch):
    """Small grids take the path of a large one with many outages."""
    monkeypatch.setattr(corners, "MOST_FARMS", 0)
    monkeypatch.setattr(prover, "MOST_PAIRS", 0)
    monkeypatch.setattr("dne_pypsa.model.ratings._MANY_CASES", 0)


@pytest.mark.parametrize("seed", seeds(6))
def test_the_screen_finds_every_overload(seed, monkeypatch):
    random = np.random.default_rng(seed)
    network, history, _ = meshed(seed, random, monkeypatch, rating=0.2)
    options = Options.parse({"branch_outages": "all"})
    period = load_system(network, list(history.actual), slice(1), options).period(0, None)
    flow_limits = FlowLimits(period, ShiftFactors(period.grid))
    output = random.uniform(0.5, 1, period.wiring.injection.shape[1])
    output *= period.demand.sum() / output.sum()
    moves = random.normal(0, 2, (len(output), 2))
    moves -= moves.mean(0)
    found = flow_limits.all_overloads(flow_limits.flows(output), flow_limits.response(moves))

    expected = {}
    for case, lost in enumerate([None, *network.lines.index]):
        factors = shift_factors(network, lost)[0]
        flows = factors @ (period.wiring.injection @ output - period.demand)
        reach = abs(factors @ period.wiring.injection @ moves).sum(1)
        for (line, rating), way in itertools.product(enumerate(network.lines.s_nom), (1, -1)):
            if (excess := way * flows[line] + reach[line] - rating) > 1e-6:
                expected[case, line, way] = excess
    assert len(found[0]) == len(expected) > 0
    by_key = dict(zip(map(flow_limits.key, found[0].tolist()), found[1], strict=True))
    assert by_key == pytest.approx(expected)


def least_overloads(oracle, low, high):
    """In the intact grid, and then after outages, with a column of relief for every row."""
    rows, width = len(oracle.limits), len(oracle.cost)
    intact = np.arange(rows) < rows / (1 + len(oracle.options["branch_outages"]))
    on_rows = np.c_[oracle.flows @ oracle.injection, -np.eye(rows)]
    limits = oracle.limits + oracle.flows @ oracle.demand
    balance = [np.r_[oracle.injection.sum(0), np.zeros(rows)]], [oracle.demand.sum()]
    bounds = [*zip(np.r_[low, 0 * oracle.forecast], np.r_[high, oracle.forecast], strict=True)]
    sums = []
    for chosen in intact, ~intact:
        cost = np.r_[np.zeros(width), chosen]
        sums.append(linprog(cost, on_rows, limits, *balance, bounds + [(0, None)] * rows).fun)
        on_rows, limits = np.vstack([on_rows, cost]), np.r_[limits, sums[-1] + 1e-9]
    return sums


@pytest.mark.parametrize("seed", seeds(14))
def test_held_overloads_are_the_least_and_get_no_worse(seed, monkeypatch):
    random = np.random.default_rng(seed)
    network, history, corrective = meshed(seed, random, monkeypatch, 4, random.uniform(0.3, 0.8))
    farms, cutoff = list(history.actual), float(random.choice([0, 0, 0.01, 0.05]))
    rules = {
        "corrective": corrective,
        "branch_outages": list(random.choice(network.lines.index, 6, replace=False)),
        "emergency_factor": float(random.choice([1, 1.2])),
        "cure_cutoff": cutoff,
        **HOLD,
    }
    if random.random() < 0.5:
        units = network.generators.index.difference(farms)
        network.generators.loc[units, ["ramp_limit_up", "ramp_limit_down"]] = 0.15
        rules["previous"] = dict(zip(units, random.uniform(25, 35, len(units)), strict=True))
    method = str(random.choice(["cost", "cost", "energy", "pro-rata"]))
    if method == "cost" and random.random() < 0.6:
        rules["groups"] = {"some": farms[:3]}
    options = {**rules, "method": method, "curtailment_price": 30, "cost_samples": 4}
    result = dne.dispatch(network, history, verify=True, **options)

    plain, held = Oracle(network, farms, options), result.overloads
    ramps = (result.overloads_by_period["reason"] == "ramps").any()
    least = least_overloads(plain, *(plain.base_range if ramps else plain.range))
    for chosen, expected in zip((held.outage == "", held.outage != ""), least, strict=True):
        room = cutoff * held["limit_mw"][chosen].sum()
        assert -1e-4 < held["overload_mw"][chosen].sum() - expected < room + 1e-4
    assert Oracle(network, farms, options, held).worst_breach(result, random) < 2e-5
    assert result.summary["verified"]
    totals = {"group_limits": result.group_limits} if "groups" in rules else {}
    data = network, result.limits, result.base_points
    assert dne.verify(*data, **rules, **totals)
    if len(held):
        for factor in 0.5, 1.5:
            other = held.assign(overload_mw=factor * held["overload_mw"] + (factor > 1) * 5)
            assert not dne.verify(*data, **rules, **totals, overloads=other)


def test_outages_do_not_outvote_an_intact_rating():
    """Line c gives its 50 MW and the farm 20, which leaves 55 MW on each of two lines of 40."""
    network = two_sources()
    result = dne.dispatch(network, STEADY, method="cost", **PARALLEL)
    assert result.base_points.to_dict() == pytest.approx({"A": 110, "C": 50})
    assert list(result.overloads["overload_mw"]) == pytest.approx([15] * 6)
    check = dne.verify(network, result.limits, result.base_points, **PARALLEL)
    assert check and "trade against each other" in check.message
    assert "trade against each other" in repr(result)


def test_an_overload_that_stands_alone_is_not_said_to_trade():
    network = two_sources()
    network.generators.loc["C", "p_nom"] = 40
    result = dne.dispatch(network, STEADY, method="cost", **PARALLEL)
    check = dne.verify(network, result.limits, result.base_points, **PARALLEL)
    assert set(result.overloads_by_period["reason"]) == {"incurable"}
    assert "6 overloads that no dispatch cures" in check.message
    assert "trade" not in check.message + repr(result)


def test_results_of_the_earlier_rule_verify_against_their_own_overloads():
    """Commit b1094bd wrote this file, and put 75 MW on line c. Never write it again."""
    network = dne.read_network(STORED / "format-2-held.nc")
    first, study = (dne.read_results(network, each) for each in network.snapshots[:2])
    checks = [
        each for one in (first, study) for _, each in Replay.of(network, one, None, {}).verify()
    ]
    data = network, first.limits, first.base_points
    for check in *checks, dne.verify(*data, **PARALLEL, corrective={"C": 0}):
        assert check and "that an earlier release chose to hold" in check.message
    assert "that an earlier release chose to hold" in render(study, "title")
    assert not dne.verify(network, first.limits - [10, 0], first.base_points, **PARALLEL)
    judged = dne.verify(*data, **PARALLEL, overloads=first.overloads)
    assert "less overload than is held in the intact grid" in judged.message


def test_ramps_that_keep_a_unit_from_the_cure_leave_limits():
    """The town's unit must give 40 MW to free the tie, and gets there by 10 MW an hour."""
    network = two_buses(rating=60, snapshots=4)
    network.add("Generator", "far", bus="farm", p_nom=200, marginal_cost=1)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down"]] = 0.05
    options = {"method": "cost", "previous": {"G": 5}, "corrective": {"G": 0}, **HOLD}
    study = dne.simulate(network, STEADY, observed_of(network, W=[20] * 4), **options)
    assert list(study.overloads_by_period["overload_mw"]) == pytest.approx([25, 15, 5])
    assert (study.upper["W"] - study.lower["W"] > 4).all()
    assert "within the ramps" in repr(study)
    checks = [check for _, check in Replay.of(network, study, None, {}).verify()]
    assert all(checks) and ["within the ramps" in each.message for each in checks] == [1, 1, 1, 0]
    first = dne.dispatch(network, STEADY, **options)
    del options["method"]
    assert dne.verify(network, first.limits, first.base_points, **options)
    options["previous"] = {}  # with no ramp to blame, the overload is needless
    data = network, first.limits, first.base_points
    assert "less overload" in dne.verify(*data, **options, overloads=first.overloads).message


def test_a_spur_that_is_overloaded_after_every_outage_takes_few_solves(monkeypatch):
    network, history, corrective = random_grid(0, buses=40, rating=20)
    network.add("Bus", "end")
    network.add("Line", "spur", bus0="b0", bus1="end", x=0.1, s_nom=10)
    network.add("Load", "end", bus="end", p_set=12)
    solves, solve = [], dne.limits.solver.Program.solve
    monkeypatch.setattr(
        dne.limits.solver.Program, "solve", lambda self: solves.append(1) or solve(self)
    )
    with pytest.raises(dne.InfeasibleError, match="'spur' is overloaded by 2 MW"):
        dne.dispatch(network, history, branch_outages="all")
    assert len(solves) < 20
    rules = {"corrective": corrective, "branch_outages": "all", **HOLD}
    result = dne.dispatch(network, history, method="forecast", verify=True, **rules)
    assert list(result.overloads["overload_mw"]) == pytest.approx([2] * 61)
    assert result.summary["verified"]


@pytest.mark.parametrize(("cutoff", "held"), [(0.01, 10), (0.1, 10 + 0.04 * 50)])
def test_the_cutoff_says_what_counts_as_a_cure(cutoff, held):
    """A unit at the mill takes 4 % of its output off the tie, which at best carries 70 MW."""
    network = two_buses(rating=60)
    network.remove("Generator", "G")
    network.add("Bus", "mill")
    network.add("Line", ["a", "b"], bus0="mill", bus1=["farm", "town"], x=[0.1, 2.3], s_nom=1000)
    network.add("Generator", ["far", "spare"], bus="farm", p_nom=100)
    network.add("Generator", "M", bus="mill", p_nom=50)
    network.loads["p_set"] = (70 + 0.04 * 50) / 0.96
    result = dne.dispatch(network, STEADY, method="cost", cure_cutoff=cutoff, verify=True, **HOLD)
    assert list(result.overloads["overload_mw"]) == pytest.approx([held])
    assert result.summary["verified"] and result.settings["cure_cutoff"] == cutoff


@pytest.mark.parametrize(("cutoff", "share"), [(0.02, 0.5), (0.2, 1.0)])
def test_the_cutoff_says_who_shares_a_cut(cutoff, share):
    """The tie carries 0.9 of W's output and 0.1 of V's, and has room for half of both."""
    network = two_buses(rating=10)
    network.add("Bus", "hill")
    network.add("Line", ["a", "b"], bus0="hill", bus1=["farm", "town"], x=[0.8, 0.1], s_nom=1000)
    network.add("Generator", "V", bus="hill", p_nom=50, p_max_pu=0.4)
    history = history_of({"W": [-2, 2], "V": [-2, 2]})
    result = dne.dispatch(network, history, method="pro-rata", pro_rata_cutoff=cutoff)
    assert result.scheduled["V"] == pytest.approx(20 * share)


def test_wrong_cutoffs_and_overloads_are_refused():
    network = two_sources()
    with pytest.raises(dne.InputError, match="cure_cutoff works only with existing_overloads"):
        dne.dispatch(network, STEADY, cure_cutoff=0.05)
    with pytest.raises(dne.InputError, match="pro_rata_cutoff is 2; it must be a share"):
        dne.dispatch(network, STEADY, pro_rata_cutoff=2)
    result = dne.dispatch(network, STEADY, **PARALLEL)
    for change, message in (
        ({"branch": "a9"}, "there is no branch after outage 'a9'"),
        ({"outage": "c"}, "no limit after the outage of 'c'"),
        ({"overload_mw": np.nan}, "must be numbers of MW"),
    ):
        with pytest.raises(dne.InputError, match=message):
            overloads = result.overloads.assign(**change)
            dne.verify(network, result.limits, result.base_points, **PARALLEL, overloads=overloads)


def roomy(seed):
    network, history, corrective = random_grid(seed, 5, rating=1.6)
    return network, history, {"corrective": corrective, "branch_outages": "all", **HOLD}


@pytest.mark.parametrize("method", ["cost", "coverage", "forecast", "pro-rata"])
def test_a_period_with_no_time_still_has_range(method, large):
    network, history, rules = roomy(1)
    with pytest.warns(dne.FallbackWarning, match="time limit"):
        result = dne.dispatch(network, history, method=method, time_limit=1e-9, **rules)
    assert (result.limits["upper"] - result.limits["lower"]).sum() > 5
    options = {**rules, "branch_outages": list(network.lines.index), "emergency_factor": 1}
    oracle = Oracle(network, history.actual, options | {"curtailment_price": 0}, result.overloads)
    assert oracle.worst_breach(result, np.random.default_rng(0)) < 2e-5


def test_later_periods_reuse_factors_that_still_serve(large, monkeypatch):
    network, history, rules = roomy(1)
    network.set_snapshots(pd.date_range("2020", periods=4, freq="h"))
    chosen, optimise = [], ParticipationMaster.optimise
    monkeypatch.setattr(
        ParticipationMaster, "optimise", lambda *given: chosen.append(1) or optimise(*given)
    )
    observed = history.actual[:4].set_axis(network.snapshots)
    options = {"method": "cost", "widen": False, "verify": True, **rules}
    study = dne.simulate(network, history, observed, **options)
    assert len(chosen) == 1 and study.periods["verified"].all()
    assert np.ptp((study.upper - study.lower).sum(axis=1)) < 1e-3


def test_a_farm_behind_a_held_line_leaves_the_others_their_range(large):
    """Any output of V makes the spur's overload worse, and W has no part in it."""
    network = two_buses()
    network.add("Bus", "spur")
    network.add("Line", "spur", bus0="spur", bus1="town", x=0.1, s_nom=10)
    network.add("Generator", "must", bus="spur", p_nom=60, p_min_pu=0.25, marginal_cost=1)
    network.add("Generator", "V", bus="spur", p_nom=50, p_max_pu=0.4)
    history = history_of({"W": [-10, 0, 10], "V": [-10, 0, 10]})
    result = dne.dispatch(network, history, method="cost", curtailment_price=30, **HOLD)
    assert result.limits.loc["V", "upper"] == pytest.approx(0, abs=1e-6)
    assert result.limits.loc["W", "lower"] <= 10 and result.limits.loc["W", "upper"] >= 30
