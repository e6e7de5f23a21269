"""Meshed grids with several units: limits are usable, secure and wide by the toolkit's flow."""

import itertools

import numpy as np
import pytest
from generated import seeds
from rings import PandapowerRing, PypsaRing

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
TOOLKITS = [PypsaRing, pytest.param(PandapowerRing, marks=pytest.mark.pandapower)]
METHODS = ["coverage", "energy", "cost", "pro-rata"]


def corners(lower, upper):
    ends = np.array(list(itertools.product([1, 0], repeat=len(lower))))
    ends = ends[np.argsort(-abs(ends.mean(1) - 0.5), kind="stable")]
    return lower + ends * (upper - lower)


def is_secure(ring, lower, upper, allowed=0.0):
    return all(ring.least_excess(each) <= allowed for each in corners(lower, upper))


def has_even_range(ring, width):
    """Whether the toolkit finds one range secure for all farms, anywhere from 0 to the forecast."""
    each = width / len(ring.farms)
    lowest = (np.full(len(ring.farms), mw) for mw in np.linspace(0, ring.forecast, 5))
    return any(is_secure(ring, mw, mw + each) for mw in lowest if mw[0] + each <= ring.size)


def trial(ring, method):
    """Whether no even range is secure that is wider than ours by a ninth."""
    try:
        result = dne.dispatch(ring.network, ring.history, method=method, ac=True)
    except dne.InfeasibleError:
        assert not has_even_range(ring, 0.0)
        return True
    assert result.status != "unusable"
    assert (result.ac["verdict"] == "within").all() or not has_even_range(ring, 0.0)
    lower, upper = result.limits.loc[ring.farms].to_numpy().T
    base_points = result.base_points[ring.units].to_numpy()
    if (result.ac["verdict"] == "within").all():
        assert ring.excess(base_points, result.scheduled[ring.farms]).max() <= 1
        assert is_secure(ring, lower, upper, 1.0)
    assert dne.check_ac(ring.network, result)
    return not has_even_range(ring, (upper - lower).sum() / 0.9)


@pytest.mark.parametrize("toolkit", TOOLKITS)
@pytest.mark.parametrize("seed", seeds(2))
def test_a_ring_gets_wide_limits(toolkit, seed):
    assert trial(toolkit(seed + 13), METHODS[(seed + 13) % 4])


@pytest.mark.pandapower
def test_rounds_that_never_pass_still_leave_secure_limits(monkeypatch):
    monkeypatch.setattr("dne_pypsa.limits.ac.linearisation._MOST_ROUNDS", 1)
    ring = PandapowerRing(3)
    result = dne.dispatch(ring.network, ring.history, method="pro-rata", ac=True)
    assert "did not settle" in result.summary["warning"]
    lower, upper = result.limits.to_numpy().T
    assert (upper - lower).sum() > 50
    assert is_secure(ring, lower, upper, 1.0)
    assert ring.excess(result.base_points[ring.units], result.scheduled).max() <= 1
