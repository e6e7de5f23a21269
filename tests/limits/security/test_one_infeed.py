"""With one infeed most steps need no solver. They must give what the linear programs give."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from ac_trial import feeders
from generated import seeds
from grids import history_of

import dne_pypsa as dne
from dne_pypsa.limits.security import Slack
from dne_pypsa.limits.solver import Program

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.FallbackWarning")
FARMS = [f"w{at}" for at in range(5)]


def generated(random, rings=True):
    network = pypsa.Network(snapshots=pd.date_range("2020", periods=3, freq="h"))
    buses = [f"b{at}" for at in range(7)]
    network.add("Bus", buses)
    start, end = np.array(buses)[np.array(feeders(random, 6)[: None if rings else 6]).T]
    lines = {"x": random.uniform(0.05, 0.2, len(end)), "s_nom": random.uniform(12, 50, len(end))}
    network.add("Line", [f"l{at}" for at in range(len(end))], bus0=start, bus1=end, **lines)
    network.add("Load", buses, bus=buses, p_set=random.uniform(0, 2, 7))
    infeed = {
        "p_min_pu": random.choice([-1, -0.3]),
        "ramp_limit_down": random.choice([np.nan, 0.1]),
    }
    network.add("Generator", "grid", bus="b0", p_nom=100, marginal_cost=40, **infeed)
    shares = pd.DataFrame(random.uniform(0, 0.9, (3, 5)), network.snapshots, FARMS)
    network.add("Generator", FARMS, bus=random.choice(buses[1:], 5), p_nom=25, p_max_pu=shares)
    history = history_of(pd.DataFrame(random.normal(0, 3, (20, 5)).clip(-9, 9), columns=FARMS), 12)
    return network, history, (25 * shares + random.normal(0, 3, shares.shape)).clip(0, 25)


@pytest.mark.parametrize("seed", seeds(12))
def test_the_results_are_those_of_the_programs(seed, monkeypatch):
    random = np.random.default_rng(seed)
    data = generated(random)
    ranks = dict(zip(FARMS, random.integers(1, 4, 5), strict=True))
    options = {"method": "pro-rata", "priority": ranks if seed % 2 else None, "verify": True}
    quick = dne.simulate(*data, **options)
    monkeypatch.setattr(Slack, "of", lambda *_: None)
    for module in "rows", "prover":
        monkeypatch.setattr(f"dne_pypsa.limits.security.{module}.lists_all_rows", lambda _: False)
    solved = dne.simulate(*data, **options)
    assert quick.periods["verified"].equals(quick.periods["status"] != "emergency")
    for name in "lower", "upper", "base_points", "output":
        pd.testing.assert_frame_equal(getattr(quick, name), getattr(solved, name), atol=1e-5)
    assert quick.periods["expected_cost"].to_numpy() == pytest.approx(
        solved.periods["expected_cost"].to_numpy(), abs=1e-3, nan_ok=True
    )


def test_a_radial_grid_needs_no_solver(monkeypatch):
    network, history, observed = generated(np.random.default_rng(1), rings=False)
    network.generators.loc["grid", ["p_min_pu", "ramp_limit_down"]] = -1, np.nan
    monkeypatch.delattr(Program, "solve")
    study = dne.simulate(network, history, observed, method="pro-rata")
    assert study.units["cause"].str.startswith("branch").any()
