"""Groups, interfaces, emergency ratings, held overloads and fair shares."""

import itertools

import numpy as np
import pandas as pd
import pytest
from brute_force import BruteForce
from grids import empty_network, history_of, lpf_flows, observed_of, random_grid, two_buses
from storing import assert_same_result, through_netcdf

import dne_pypsa as dne
from dne_pypsa.limits.security import prover

PRICES = {"curtailment_price": 30, "shortfall_price": 60, "unserved_price": 3000}


def with_rule(kind, seed):
    """A grid and the options of a rule that binds on it, and brute force without and with it."""
    network, history, corrective = random_grid(seed, 3, samples=12, rating=1.5)
    farms, options = history.actual, {"corrective": corrective}
    if kind == "interface":
        free = dne.dispatch(network, history, method="cost", **options, **PRICES)
        flows = lpf_flows(network, pd.concat([free.base_points, free.scheduled]))
        through = flows["l0"] - 0.5 * flows["l3"]
        cut = {"branches": {"l0": 1, "l3": -0.5}, "min": through / 2 - 3, "max": through / 2 + 3}
        without = BruteForce(network, farms, corrective)
        truth = BruteForce(network, farms, corrective, interfaces=[cut])
        return network, history, options | {"interfaces": {"cut": cut}}, without, truth
    outages = ["l0", "l3"]
    without = BruteForce(network, farms, corrective, outages, 1.2)
    network.lines["s_nom_emergency"] = (0.7 * network.lines["s_nom"]).mask(np.arange(10) % 3 == 0)
    options |= {"branch_outages": outages, "emergency_factor": 1.2}
    return network, history, options, without, BruteForce(network, farms, corrective, outages, 1.2)


@pytest.mark.parametrize("kind", ["interface", "emergency"])
@pytest.mark.parametrize(
    ("seed", "algorithm"), [(0, "fast"), (1, "fast"), (4, "fast"), (1, "paper")]
)
def test_flow_rules_match_brute_force(kind, seed, algorithm):
    network, history, options, without, truth = with_rule(kind, seed)
    samples, prices = history.actual, list(PRICES.values())
    best = truth.least_total_cost(samples, prices)
    assert best > without.least_total_cost(samples, prices) + 1
    priced, counted = (
        dne.dispatch(network, history, method=each, algorithm=algorithm, **options, **PRICES)
        for each in ("cost", "coverage")
    )
    found = truth.least_total_cost(samples, prices, priced.limits, priced.base_points)
    assert found == pytest.approx(best, rel=1e-6)
    assert counted.missed_samples == truth.least_missed(samples)
    assert truth.is_secure(counted.limits, counted.base_points)


@pytest.mark.parametrize("kind", ["interface", "emergency"])
@pytest.mark.parametrize("method", ["energy", "odne", "forecast", "pro-rata"])
def test_every_method_keeps_flow_rules(kind, method):
    network, history, options, _, truth = with_rule(kind, 1)
    result = dne.dispatch(network, history, method=method, **options)
    assert truth.is_secure(result.limits, result.base_points)
    assert dne.verify(network, result.limits, result.base_points, **options)


def test_an_interface_is_named_and_verified():
    options = {"interfaces": {"export": {"branches": {"tie": 2}, "max": 50}}}
    result = dne.dispatch(two_buses(), history_of({"W": [-5, 15]}), **options)
    assert result.limits.loc["W", "upper"] == pytest.approx(25)
    assert list(result.binding.loc[("W", "upper")])[:2] == ["interface", "export"]
    check = dne.verify(two_buses(), result.limits + 1, result.base_points, **options)
    assert (check.secure, check.branch, check.overload_mw) == (False, "export", pytest.approx(2))


def vertices(result, groups):
    """Every point where as many of the limits meet as there are units."""
    limits = pd.concat([result.limits, result.group_limits])
    units = result.limits.index
    rows = np.vstack([np.eye(len(units)), [units.isin(each) for each in groups.values()]])
    found = set()
    for chosen in map(list, itertools.combinations(range(len(rows)), len(units))):
        if abs(np.linalg.det(rows[chosen])) > 0.5:
            for sides in itertools.product(*limits.to_numpy()[chosen]):
                point = np.linalg.solve(rows[chosen], sides)
                if np.allclose((rows @ point).clip(*limits.to_numpy().T), rows @ point, 0, 1e-9):
                    found.add(tuple(point.round(9)))
    return found


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_every_vertex_of_a_box_cut_by_groups_is_secure(seed, large, monkeypatch):
    if large:
        monkeypatch.setattr(prover, "MOST_PAIRS", 0)
    outages = ["l0"] if seed == 3 else []
    network, history, corrective = random_grid(seed, 4, samples=60, rating=1.2 + 0.3 * len(outages))
    corrective = {name: reach / 2 for name, reach in corrective.items()}
    groups = [{"a": ["w0", "w1"], "b": ["w2", "w3"]}, {"a": ["w0", "w1", "w3"]}][seed % 2]
    options = {"corrective": corrective, "groups": groups, "branch_outages": outages}
    result = dne.dispatch(network, history, method="cost", **options, **PRICES)
    truth = BruteForce(network, history.actual, corrective, outages)
    for point in vertices(result, groups):
        assert len(truth.corrective_dispatch(point, result.base_points)) == len(corrective)
    data = network, result.limits, result.base_points
    assert dne.verify(*data, group_limits=result.group_limits, **options)
    as_a_box = dne.verify(*data, corrective=corrective, branch_outages=outages)
    assert as_a_box.secure == truth.is_secure(result.limits, result.base_points)


def pair():
    """Two farms whose errors cancel but for 2 MW, and a unit that corrects just that."""
    network = two_buses(snapshots=2)
    network.add("Generator", "V", bus="farm", p_nom=50, p_max_pu=0.4)
    history = history_of({"W": [-10, 10, 1, -1], "V": [10, -10, 1, -1]})
    return network, history, {"corrective": {"G": 2}, "groups": {"both": ["W", "V"]}}


def test_a_group_frees_reserve_and_is_cut_pro_rata(tmp_path):
    network, history, options = pair()
    observed = observed_of(network, W=[30, 28], V=[10, 20])
    study = dne.simulate(network, history, observed, method="cost", verify=True, **options)
    assert list(study.group_limits.iloc[0]) == pytest.approx([38, 42])
    assert study.output[["W", "V"]].to_numpy() == pytest.approx(np.array([[30, 10], [24.5, 17.5]]))
    assert list(study.periods["covered"]) == [True, False]
    assert (study.summary["verified_periods"], set(study.units["cause"])) == (2, {"group both"})
    dne.write_results(network, study)
    assert_same_result(dne.read_results(through_netcdf(network, tmp_path)), study)
    assert "both" in [each.text for each in study.plot_limits().layout.annotations]


def test_limits_with_a_group_never_pass_for_a_box():
    network, history, options = pair()
    result = dne.dispatch(network, history, method="cost", **options)
    assert "both (group total)" in repr(result)
    assert result.binding.loc[("both", "upper"), "constraint"] == "reserve down"
    data = network, result.limits, result.base_points
    assert not dne.verify(*data, corrective={"G": 2})
    assert not dne.verify(*data, group_limits=result.group_limits + 0.1, **options)
    with pytest.raises(dne.InputError, match="Give both"):
        dne.verify(*data, **options)
    network.generators["p_max_pu"] = 0.6
    capped = dne.apply_limits(network, result).generators_t.p_max_pu.iloc[0]
    assert 50 * capped.sum() == pytest.approx(42)
    dne.write_results(network, result)
    del network.meta["dne"]["tables"]["group_limits"]
    with pytest.raises(dne.InputError, match="lost the ranges"):
        dne.read_results(network)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"g": ["W"]}}, "groups works only with method='cost'"),
        ({"groups": {"g": ["W"], "h": ["W"]}, "method": "cost"}, "'W' may be in one group"),
        ({"groups": {"g": ["G"]}, "method": "cost"}, "'G' in 'g' is no renewable unit"),
        ({"priority": {"W": 1}, "method": "cost"}, "priority works only with method='pro-rata'"),
        ({"interfaces": {"i": {"branches": {"tye": 1}, "max": 1}}}, "Did you mean 'tie'"),
        ({"interfaces": {"i": {"branches": {"tie": 1}}}}, "needs a min or a max"),
    ],
)
def test_bad_rules_are_refused(options, message):
    with pytest.raises(dne.InputError, match=message):
        dne.dispatch(two_buses(), history_of({"W": [0]}), **options)


def feeder(inner):
    """town -60- near -`inner`- far. a (40 MW) and b (20) are far, c (40) near, d (30) in town."""
    network = empty_network()
    network.add("Bus", ["town", "near", "far"])
    ends = {"bus0": ["near", "far"], "bus1": ["town", "near"]}
    network.add("Line", ["outer", "inner"], x=0.1, s_nom=[60, inner], **ends)
    network.add("Load", "town", bus="town", p_set=300)
    network.add("Generator", "G", bus="town", p_nom=400, marginal_cost=10)
    size = pd.Series({"a": 40.0, "b": 20, "c": 40, "d": 30})
    places = ["far", "far", "near", "town"]
    network.add("Generator", size.index, bus=places, p_nom=2 * size, p_max_pu=0.5)
    return network, history_of(pd.DataFrame([0 * size]), size)


@pytest.mark.parametrize(
    ("inner", "priority", "upper"),
    [
        (100, None, [24, 12, 24]),  # 60 % of each forecast fills the outer line
        (30, None, [20, 10, 30]),  # the inner one stops a and b at 50 %; c goes on to 75 %
        (100, {"a": 2, "b": 1, "c": 2}, [20, 20, 20]),
        (30, {"a": 2, "b": 1, "c": 3}, [10, 20, 30]),
        (30, {"c": 1}, [40 / 3, 20 / 3, 40]),  # units with no rank come last
    ],
)
def test_fair_shares(inner, priority, upper):
    result = dne.dispatch(*feeder(inner), method="pro-rata", priority=priority, verify=True)
    assert list(result.limits["upper"]) == pytest.approx([*upper, 60])
    assert result.summary["verified"]


@pytest.mark.parametrize(("rating", "upper"), [(42, [25, 17]), (48, [25, 23]), (70, [45, 25])])
def test_room_beyond_its_samples_goes_to_later_ranks_first(rating, upper):
    """Both expect 20 MW and give 25 at most. The first keeps those 25, and what neither can use."""
    network = two_buses(rating)
    network.add("Generator", "late", bus="farm", p_nom=50, p_max_pu=0.4)
    history = history_of({"W": [-5, 5], "late": [5, -5]})
    result = dne.dispatch(network, history, method="pro-rata", priority={"W": 1, "late": 2})
    assert list(result.limits["upper"]) == pytest.approx(upper)


def test_compare_shows_who_pays_for_priority():
    network, history = feeder(100)
    observed = history.forecast.set_axis(network.snapshots)
    runs = dne.compare(network, history, observed, priority={"a": 1, "b": 1})
    units = runs["pro-rata"].units
    assert list(units["curtailed_mwh"]) == pytest.approx([0, 0, 40, 0])
    assert units.loc["c", "cause"] == "branch outer"


def test_an_overload_that_nothing_cures_is_held_at_its_least(tmp_path):
    """Without its twin, the tie carries 100 MW less the town unit's 30, on a rating of 60."""
    network = two_buses(rating=60)
    network.add("Line", "twin", bus0="farm", bus1="town", x=0.1, s_nom=80)
    network.add("Generator", "far", bus="farm", p_nom=200, marginal_cost=1)
    network.generators.loc["G", "p_nom"] = 30
    history, options = history_of({"W": [-10, 10]}), {"branch_outages": "all"}
    with pytest.raises(dne.InfeasibleError, match="existing_overloads='hold'"):
        dne.dispatch(network, history, **options)
    result = dne.dispatch(network, history, method="cost", existing_overloads="hold", **options)
    held = ["branch after outage", "tie", "twin", 60, pytest.approx(10)]
    assert result.overloads.to_numpy().tolist() == [held]
    assert list(result.limits.loc["W"]) == pytest.approx([0, 50])
    assert "Secure but for 1 overload" in repr(result)
    data = network, result.limits, result.base_points
    assert not dne.verify(*data, **options)
    assert "Secure but for 1" in dne.verify(*data, existing_overloads="hold", **options).message
    worse = {"G": 29, "far": result.base_points["far"] + 1}
    options |= {"existing_overloads": "hold", "corrective": {"G": 0}}
    assert not dne.verify(network, result.limits, worse, **options)
    dne.write_results(network, result)
    assert_same_result(dne.read_results(through_netcdf(network, tmp_path)), result)
