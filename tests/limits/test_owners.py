"""Envelopes and what nobody controls, on paper and against brute force."""

import numpy as np
import pandas as pd
import pytest
from generated import seeds
from grids import empty_network, history_of
from owners import hold_to_toolkit, mixed, with_columns, worst_corner
from random_options import lower_some_thresholds
from sites import BAND, PandapowerSite, PypsaSite

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
METHODS = ["coverage", "energy", "cost", "odne", "forecast", "pro-rata"]


def feeder(load=2.0, rating=10.0):
    """Behind one line: a load, a plant with a forecast of 8 MW, a hub and a battery."""
    network = empty_network()
    network.add("Bus", ["grid", "end"])
    network.add("Line", "tie", bus0="grid", bus1="end", x=0.1, s_nom=rating)
    network.add("Generator", "G", bus="grid", p_nom=100, p_min_pu=-1, marginal_cost=10)
    network.add("Generator", "pv", bus="end", p_nom=20, p_max_pu=0.4)
    network.add("Load", ["town", "hub"], bus="end", p_set=[load, 1.0])
    network.add("StorageUnit", "battery", bus="end", p_nom=8, p_set=0.0)
    return network, history_of({"pv": [-2, 0, 2]}, 8.0)


WANTS = {"hub": (-4, 0), "battery": (-8, 8)}


def limits_of(*given, **options):
    return dne.dispatch(*given, verify=True, **options).limits.T.to_dict("list")


def approx(**limits):
    return {name: pytest.approx(each, abs=1e-5) for name, each in limits.items()}


def test_room_is_shared_in_proportion_to_the_wants():
    """Export has 10 + 2 MW for wants of 8 + 8. Import has 10 - 2 MW for wants of 4 + 8, and counts
    on no sun."""
    found = limits_of(*feeder(), envelopes=WANTS)
    assert found == approx(pv=[0, 6], hub=[-8 / 3, 0], battery=[-16 / 3, 6])


@pytest.mark.parametrize(
    ("priority", "expected"),
    [
        ({"battery": 1}, {"pv": [0, 4], "hub": [0, 0], "battery": [-8, 8]}),
        # The plant keeps room for its highest sample.
        ({"pv": 1, "hub": 1}, {"pv": [0, 10], "hub": [-4, 0], "battery": [-4, 2]}),
    ],
)
def test_a_queue_serves_its_seniors_first(priority, expected):
    assert limits_of(*feeder(), envelopes=WANTS, priority=priority) == approx(**expected)


def test_a_line_that_only_the_plant_relieves_gives_no_import():
    found = limits_of(*feeder(load=11), envelopes=WANTS)
    assert found["hub"] == [0, 0]
    assert found["battery"] == pytest.approx([0, 8], abs=1e-5)


def test_an_envelope_on_another_feeder_keeps_its_room():
    network, _ = feeder()
    network.generators.loc["pv", "p_max_pu"] = 0
    network.add("Bus", "other")
    network.add("Line", "spur", bus0="grid", bus1="other", x=0.1, s_nom=3)
    network.loads.loc["hub", "bus"] = "other"
    assert limits_of(network, None, envelopes=WANTS) == approx(hub=[-3, 0], battery=[-8, 8])


def test_import_shares_a_small_reserve_with_the_plant():
    """The unit can rise by 3 MW, for a want of 4 MW and a plant that may fall by 2."""
    network, history = feeder(rating=100)
    network.loads.loc["hub", "p_set"] = 0
    found = limits_of(network, history, envelopes={"hub": (-4, 0)}, corrective={"G": 3})
    assert found["hub"] == pytest.approx([-2, 0], abs=1e-5)
    assert found["pv"][0] == pytest.approx(7, abs=1e-5)


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
@pytest.mark.parametrize("method", METHODS)
def test_an_uncontrolled_load_is_covered_before_the_plant(method, algorithm):
    """With the load at its lowest 1 MW and the hub's 1 MW, a line of 5 MW lets 7 MW out."""
    network, history = feeder(rating=5)
    history = with_columns(history, town=(2.0, np.array([1.5, 0, -1])))
    options = {"method": method, "algorithm": algorithm, "uncontrolled": ["town"], "verify": True}
    result = dne.dispatch(network, history, **options)
    assert result.summary["verified"]
    assert list(result.limits.index) == ["pv"]
    assert result.limits.at["pv", "upper"] == pytest.approx(7, abs=1e-5)
    assert list(result.uncontrolled_ranges.loc["town"]) == pytest.approx([1, 3.5])


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_a_users_bound_on_the_limits_leaves_the_uncontrolled_out(algorithm):
    def permit(network, _):
        network.model.add_constraints(
            network.model["Generator-dne_upper"].sum() <= 9, name="permit"
        )

    network, history = feeder(rating=50)
    history = with_columns(history, town=(2.0, np.array([1.5, 0, -1])))
    options = {"algorithm": algorithm, "uncontrolled": ["town"], "extra_functionality": permit}
    assert limits_of(network, history, method="energy", **options) == approx(pv=[0, 9])


def test_ranges_that_the_grid_cannot_carry_shrink_evenly():
    """Two loads of 4 and 1 MW may rise by 4 and 2, and the line has 3 MW to spare."""
    network, history = feeder(load=4, rating=8)
    network.generators.loc["pv", "p_max_pu"] = 0
    errors = np.array([1.0, 0, -0.25])
    history = with_columns(history, pv=(0.0, 0.0), town=(4.0, 4 * errors), hub=(1.0, 2 * errors))
    with pytest.warns(dne.FallbackWarning, match="'town' from 3 to 6 MW, of 3 to 8 MW"):
        result = dne.dispatch(network, history, uncontrolled=["town", "hub"])
    np.testing.assert_allclose(result.uncontrolled_ranges, [[3, 6], [0.5, 2]], atol=1e-6)


def test_verify_catches_a_limit_that_is_widened_on_either_side():
    network, history = feeder()
    history = with_columns(history, town=(2.0, np.array([1, 0, -1])))
    options = {"envelopes": WANTS, "uncontrolled": ["town"]}
    result = dne.dispatch(network, history, **options)

    def check(limits=result.limits, ranges=result.uncontrolled_ranges):
        return dne.verify(
            network, limits, result.base_points, uncontrolled_ranges=ranges, **options
        )

    assert check()
    for side, step in ("lower", -0.01), ("upper", 0.01):
        limits = result.limits.copy()
        limits.loc["battery", side] += step
        ranges = result.uncontrolled_ranges.copy()
        ranges[side] += step
        for found in check(limits), check(ranges=ranges):
            assert (found.branch, found.overload_mw) == ("tie", pytest.approx(0.01, abs=1e-5))
    resting = result.limits.copy()
    resting.loc["hub", "upper"] = -1
    assert "upper limit of 'hub' is -1 MW" in check(resting).message


@pytest.mark.parametrize("seed", seeds(16))
def test_every_corner_is_secure(seed, monkeypatch):
    random = np.random.default_rng(seed)
    lower_some_thresholds(random, monkeypatch)
    network, history, options, most_upper = mixed(random, seed)
    try:
        result = dne.dispatch(network, history, **options)
    except dne.InfeasibleError:
        # With each owner idle and the others at their forecast, that is no other problem.
        network.loads.loc[network.loads.index == "hub", "p_set"] = 0.0
        network.storage_units["p_set"] = network.storage_units["p_set"] * 0
        network.generators.loc[network.generators.index == "roof", "p_set"] = 6.0
        plain = dne.History(
            history.forecast.filter(regex=r"^w\d"), history.actual.filter(regex=r"^w\d")
        )
        options["corrective"] |= dict.fromkeys(network.generators.filter(["roof"], axis=0).index, 0)
        with pytest.raises(dne.InfeasibleError):
            dne.dispatch(
                network, plain, **options | dict.fromkeys(["envelopes", "uncontrolled", "priority"])
            )
        return
    warning = result.summary["warning"]
    assert "step failed" not in warning
    assert result.summary["verified"]
    assert worst_corner(network, options, result) < 2e-5
    assert result.limits["upper"].sum() <= most_upper + 1e-5
    for name, (least, most) in options.get("envelopes", {}).items():
        lower, upper = result.limits.loc[name]
        assert least <= lower <= 0 <= upper <= most
    ranges = result.uncontrolled_ranges
    samples = result.samples[ranges.index]
    is_whole = (ranges["lower"] < samples.min() + 1e-5) & (ranges["upper"] > samples.max() - 1e-5)
    assert is_whole.all() != ("cannot carry every sample" in warning)


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize(
    "site", [PypsaSite, pytest.param(PandapowerSite, marks=pytest.mark.pandapower)]
)
def test_random_points_hold_in_the_toolkit(site, seed):
    site = site(seed)
    result, options, voltages, loadings = hold_to_toolkit(site)
    assert result.status != "unusable"
    if "No dispatch cures" not in result.summary["warning"] and result.overloads.empty:
        assert BAND[0] - 5e-4 < voltages.min() < voltages.max() < BAND[1] + 5e-4
        assert loadings.max() < 100.1
    assert dne.check_ac(site.network, result, profiles=options.get("profiles")).passed
    assert pd.Series(abs(result.limits).sum(axis=1)).sum() > 0
