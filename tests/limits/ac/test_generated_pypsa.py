"""Seeded networks with every component, against `pf` on the network itself."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from ac_trial import BAND, feeders, hold_to_toolkit
from generated import seeds

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]
BUSES = [f"b{at}" for at in range(9)]


def add_grid(network, random, often):
    band = {"v_mag_pu_min": BAND[0], "v_mag_pu_max": BAND[1]}
    network.add("Bus", BUSES, v_nom=20.0, v_mag_pu_set=1.02, **band)
    network.add("Bus", "high", v_nom=110.0, v_mag_pu_set=random.uniform(1, 1.025), **band)
    if often(0.5):
        own = {"type": "25 MVA 110/20 kV", "tap_position": random.integers(-1, 2)}
    else:
        own = {"x": 0.12, "r": 0.004, "b": -0.001, "s_nom": 25, "model": random.choice(["t", "pi"])}
        own |= {"tap_ratio": random.choice([1, 1.01]), "tap_side": random.integers(2)}
        own |= {"phase_shift": random.choice([0, 30, 150])}
    network.add("Transformer", "substation", bus0="high", bus1="b0", **own)
    for at, ends in enumerate(feeders(random, len(BUSES) - 1)):
        km, (start, end) = random.uniform(1, 4), ends[:: random.choice([1, -1])]
        own = {"r": km * random.uniform(0.15, 0.6), "x": km * 0.35, "b": km * 8e-5 * often()}
        if often():
            own = {"type": "NA2XS2Y 1x185 RM/25 12/20 kV", "length": km}
        rating = {"s_nom": random.choice([5, 14]), "s_max_pu": random.choice([1, 0.9])}
        network.add("Line", f"l{at}", bus0=BUSES[start], bus1=BUSES[end], **own, **rating)
    if often():
        network.add("Line", "open", bus0="b1", bus1="b8", x=1, r=1, s_nom=5, active=False)


def add_devices(network, random, often):
    def somewhere():
        return str(random.choice(BUSES[1:]))

    network.add("Generator", "grid", bus="high", p_nom=99, p_min_pu=-1, marginal_cost=50)
    network.generators.loc["grid", "control"] = "Slack"
    load = random.uniform(0.1, 0.5, len(BUSES))
    network.add("Load", BUSES, bus=BUSES, p_set=load, q_set=load / 3)
    if often():
        network.loads_t.q_set["b4"], network.buses_t.v_mag_pu_set["high"] = [0, 0.6], [1, 1.015]
    if often():
        network.add("ShuntImpedance", "bank", bus=somewhere(), b=0.001, g=2e-5)
    if often():
        network.add("StorageUnit", "battery", bus=somewhere(), p_nom=1, p_set=0.4, q_set=0.1)
    if often():
        network.add("Store", "tank", bus=somewhere(), e_nom=5, p_set=-0.3, q_set=-0.1)
    if often():
        own = {"control": random.choice(["PV", "PQ"]), "marginal_cost": random.choice([20, 80])}
        network.add("Generator", "engine", bus=somewhere(), p_nom=2, q_set=0.2, **own)
    if often():
        network.add("Link", "tie", bus0="b2", bus1="b7", p_nom=2, p_set=0.8, efficiency=0.95)
    if often():
        carrier = random.choice(["DC", "heat"])
        network.add("Bus", "behind", carrier=carrier)
        network.add("Link", "converter", bus0=somewhere(), bus1="behind", p_nom=1, p_set=0.5)
        network.add("Generator", "sink", bus="behind", p_nom=1, p_min_pu=-1)


def generated(random):
    def often(share=0.3):
        return bool(random.random() < share)

    network = pypsa.Network(snapshots=pd.date_range("2020", periods=2, freq="h"))
    add_grid(network, random, often)
    add_devices(network, random, often)
    capacity = pd.Series(random.uniform(2, 7, 4), [f"w{at}" for at in range(4)])
    shares = random.uniform(0.3, 0.9, 4)
    own = {"q_set": random.choice([0, -0.3], 4), "control": ["PQ"] * 3 + [["PQ", "PV"][often(0.2)]]}
    buses = list(random.choice(BUSES[1:], 4))
    network.add("Generator", capacity.index, bus=buses, p_nom=capacity, p_max_pu=shares, **own)
    return network, capacity * shares, capacity


def run_points(network, outputs):
    network, last = network.copy(), network.snapshots[-1]
    for kind, name in ("Load", "q_set"), ("Bus", "v_mag_pu_set"):
        network.c[kind].static[name] = network.get_switchable_as_dense(kind, name).loc[last]
        network.c[kind].dynamic[name] = network.c[kind].dynamic[name].iloc[:, :0]
    network.set_snapshots(outputs.index)
    network.remove("Line", network.lines.index[~network.lines["active"]])
    network.generators_t.p_set = outputs
    network.lpf()
    assert network.pf(use_seed=True)["converged"].all(axis=None)
    loadings = []
    for kind in "Line", "Transformer":
        flows, static = network.c[kind].dynamic, network.c[kind].static
        power = np.maximum(np.hypot(flows["p0"], flows["q0"]), np.hypot(flows["p1"], flows["q1"]))
        loadings.append(100 * power / (static["s_nom"] * static["s_max_pu"]))
    return network.buses_t.v_mag_pu[[*BUSES, "high"]], pd.concat(loadings, axis=1)


@pytest.mark.parametrize("seed", seeds(5))
def test_points_within_the_limits_pass_pf(seed):
    random = np.random.default_rng(seed)
    network, forecast, capacity = generated(random)
    hold_to_toolkit(random, network, forecast, capacity, lambda each: run_points(network, each))


def test_a_loading_that_peaks_where_a_unit_reaches_its_limit_is_found(monkeypatch):
    """Neither a corner nor a midpoint has this peak, and the fortieth point lies next to it."""
    monkeypatch.setattr("ac_trial.POINTS", 40)
    test_points_within_the_limits_pass_pf(54)
