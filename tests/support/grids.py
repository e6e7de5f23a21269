"""Small networks for tests."""

from functools import cache, wraps

import numpy as np
import pandas as pd
import pypsa

import dne_pypsa as dne


@cache
def _empty():
    return pypsa.Network()


def empty_network():
    """PyPSA takes ten times as long to make a network as to copy one."""
    return _empty().copy()


def built_once(build):
    """Each caller gets a copy of the network that the same arguments gave the first time."""
    built = cache(build)
    return wraps(build)(lambda *given, **named: built(*given, **named).copy())


def history_of(errors, forecast=20.0):
    """A history whose samples around `forecast` are known: one column of errors by unit."""
    errors = pd.DataFrame(errors, dtype=float)
    errors.index = pd.date_range("2019-01-01", periods=len(errors), freq="h")
    return dne.History(0 * errors + forecast, errors + forecast)


@built_once
def two_buses(rating=100.0, snapshots=1, step="h"):
    """A farm forecast at 20 of 50 MW feeds, over one line, a bus with 100 MW of load and a unit."""
    network = empty_network()
    network.set_snapshots(pd.date_range("2020-01-01", periods=snapshots, freq=step))
    network.add("Bus", ["farm", "town"])
    network.add("Line", "tie", bus0="farm", bus1="town", x=0.1, s_nom=rating)
    network.add("Load", "town", bus="town", p_set=100.0)
    network.add("Generator", "G", bus="town", p_nom=200.0, marginal_cost=10.0)
    network.add("Generator", "W", bus="farm", p_nom=50.0, p_max_pu=0.4)
    return network


def observed_of(network, **columns):
    return pd.DataFrame(columns, network.snapshots, dtype=float)


def random_grid(seed, farms=3, samples=24, storage=False, link=False, rating=1.0, buses=7):
    """A ring with chords and tight ratings, with its history and corrective ranges."""
    random = np.random.default_rng(seed)
    network = empty_network()
    names = [f"b{at}" for at in range(buses)]
    network.add("Bus", names)
    pairs = [(at, (at + 1) % buses) for at in range(buses)]
    pairs += [random.choice(buses, 2, replace=False) for _ in range(buses // 2)]
    network.add(
        "Line",
        [f"l{at}" for at in range(len(pairs))],
        bus0=[names[start] for start, _ in pairs],
        bus1=[names[end] for _, end in pairs],
        x=random.uniform(0.05, 0.3, len(pairs)),
        s_nom=rating * random.uniform(22, 45, len(pairs)),
    )
    network.add("Load", names, bus=names, p_set=random.uniform(20, 40, buses))
    units = [f"g{at}" for at in range(buses - 2)]
    network.add(
        "Generator",
        units,
        bus=random.choice(names, len(units), replace=False),
        p_nom=random.uniform(60, 100, len(units)),
        p_min_pu=0.05,
        marginal_cost=random.uniform(10, 50, len(units)),
    )
    wind = [f"w{at}" for at in range(farms)]
    capacity = 240 / max(farms, 3)
    sites = random.choice(names, farms, replace=farms > buses)
    network.add("Generator", wind, bus=sites, p_nom=capacity, p_max_pu=0.4)
    corrective = dict(zip(units, random.uniform(6, 22, len(units)), strict=True)) | {"g0": 0.0}
    if storage:
        network.add(
            "StorageUnit",
            "battery",
            bus=sites[0],
            p_nom=15.0,
            max_hours=1.0,
            state_of_charge_initial=random.uniform(3, 12),
            efficiency_store=0.9,
            efficiency_dispatch=0.8,
            marginal_cost=25.0,
        )
        corrective["battery"] = 12.0
    if link:
        network.add("Bus", "island")
        network.add("Load", "island", bus="island", p_set=10.0)
        network.add("Generator", "diesel", bus="island", p_nom=30.0, marginal_cost=30.0)
        network.generators.loc["w0", "bus"] = "island"
        network.add("Link", "cable", bus0="island", bus1=names[0], p_nom=35.0, efficiency=0.9)
        corrective |= {"diesel": 4.0, "cable": 14.0}
    errors = random.normal(0, 0.16 * capacity, (samples, farms)).clip(
        -0.4 * capacity, 0.6 * capacity
    )
    return network, history_of(pd.DataFrame(errors, columns=wind), 0.4 * capacity), corrective


def lpf_flows(network, outputs, without=None):
    """PyPSA's own flows on the first snapshot, with `outputs` by name and a line really removed."""
    network = network.copy()
    for kind in "Generator", "StorageUnit", "Link":
        static = network.c[kind].static
        names = static.index.intersection(outputs.index)
        static.loc[names, "p_set"] = outputs[names]
    if without:
        network.remove("Line", without)
    network.lpf(network.snapshots[:1])
    return pd.concat([network.c[kind].dynamic["p0"].iloc[0] for kind in ("Line", "Transformer")])


@built_once
def two_sources(snapshots=1):
    """180 MW of load and a farm at B. Three lines of 40 MW bring cheap power from A, and one of
    50 MW dear power from C. The intact grid copes, but two of the three lines cannot."""
    network = empty_network()
    network.set_snapshots(pd.date_range("2020-01-01", periods=snapshots, freq="h"))
    network.add("Bus", list("ABC"))
    network.add("Line", ["a1", "a2", "a3"], bus0="A", bus1="B", x=0.1, s_nom=40)
    network.add("Line", "c", bus0="C", bus1="B", x=0.1, s_nom=50)
    network.lines["s_nom_emergency"] = [40, 40, 40, 80]
    network.add("Load", "town", bus="B", p_set=180)
    network.add("Generator", ["A", "C"], bus=["A", "C"], p_nom=[200, 75], marginal_cost=[10, 50])
    network.add("Generator", "W", bus="B", p_nom=50, p_max_pu=0.4)
    return network
