"""Random combinations of all options."""

import os

import numpy as np
import pytest
from oracle import Oracle
from random_options import draw, lower_some_thresholds

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SEEDS = range(*map(int, os.environ.get("DNE_SEEDS", "0:24").split(":")))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_claim_holds(seed, monkeypatch):
    random = np.random.default_rng(seed)
    lower_some_thresholds(random, monkeypatch)
    network, history, options, most_upper = draw(random, seed)
    method, farms = options["method"], list(history.actual)
    try:
        result = dne.dispatch(network, history, **options)
    except dne.InfeasibleError:
        if options["existing_overloads"] == "refuse":
            assert not Oracle(network, farms, options).has_base_case()
        return
    oracle, samples = Oracle(network, farms, options, result.overloads), result.samples.to_numpy()
    assert "step failed" not in result.summary["warning"]
    assert "time limit" not in result.summary["warning"]
    assert result.summary["verified"]
    assert oracle.worst_breach(result, random) < 2e-5
    assert result.limits["upper"].sum() <= most_upper + 1e-5
    base, (low, high) = result.base_points[oracle.units], oracle.base_range
    assert base.between(low - 1e-6, high + 1e-6).all()
    if (
        result.status != "optimal"
        or method not in ("coverage", "energy", "cost")
        or "ac" in options
    ):
        return
    own = oracle.objective(method, result, samples)
    slack = 2e-3 + 1e-5 * abs(own)
    if len(farms) <= 4:
        assert own == pytest.approx(oracle.bound(method, samples, most_upper), abs=slack)
    for other in {"forecast", "energy", "cost"} - {method}:
        rival = dne.dispatch(
            network, history, **options | {"method": other, "algorithm": "fast", "verify": False}
        )
        assert not oracle.objective(method, rival, samples) < own - slack
