"""Seeded nets with voltage control, against `runpp` with the nets' own controllers."""

import copy

import numpy as np
import pandapower as pp
import pytest
from generated import seeds
from regulated import FEW, Regulated

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
POINTS = 200


@pytest.mark.parametrize("seed", seeds(7))
def test_points_within_the_limits_pass_from_every_tap(seed):
    case = Regulated(seed)
    is_single = len(case.farms) == 1
    method = "pro-rata" if is_single else ["pro-rata", "cost", "energy", "coverage"][seed // 2 % 4]
    result = dne.dispatch(case.net, case.history, method=method, **case.options)
    assert result.summary["ac_passed"]
    assert "runpp" not in result.summary["warning"]
    lower, upper = result.limits.loc[case.farms].to_numpy().T
    shares = case.random.uniform(-0.3, 1.3, (POINTS, len(lower))).clip(0, 1)
    shares = case.random.random((POINTS, 1)) if is_single else shares
    shares[0], shares[1] = 0, 1
    beyond, loading = np.max(case.worst(lower + shares * (upper - lower)), 1)
    held = result.ac[result.ac["verdict"] == "violated anyway"]
    if len(held):  # then the toolkit must find that violation too, with no output at all
        idle = np.ravel(case.worst(0 * lower[None]))
        assert idle[0] > 0 or idle[1] > 100
        assert beyond <= max(idle[0], 0) + 0.001
        return
    assert beyond <= 0.001
    assert loading <= 100.2
    if is_single and not lower.any():  # the first output that fails is within 3 % of the limit
        limit = upper.item()
        assert not case.fails(np.linspace(0, 0.97 * limit, 60))
        assert limit == case.sizes[0] or case.fails(limit * np.linspace(0.97, 1.03, FEW))


@pytest.mark.parametrize("seed", seeds(2))
def test_a_battery_passes_both_ways_from_every_tap(seed):
    case = Regulated(seed)
    bus = case.random.integers(1, 7)
    net = copy.deepcopy(case.net)
    pp.create_storage(net, bus, 0, 20, name="battery")
    result = dne.dispatch(net, case.history, envelopes={"battery": (-9, 9)}, **case.options)
    assert result.summary["ac_passed"]
    pp.create_sgen(case.net, bus, 0, name="battery")
    case.farms, case.sizes = [*case.farms, "battery"], [*case.sizes, 9]
    lower, upper = result.limits.loc[case.farms].to_numpy().T
    shares = case.random.uniform(-0.3, 1.3, (POINTS, len(lower))).clip(0, 1)
    beyond, loading = np.max(case.worst(lower + shares * (upper - lower)), 1)
    idle_beyond, idle_loading = np.ravel(case.worst(0 * lower[None]))
    assert beyond <= max(idle_beyond, 0) + 0.001
    assert loading <= max(idle_loading, 100) + 0.2
