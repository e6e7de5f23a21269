"""Neither the order of the columns nor where a farm's range starts may matter to a result.

No adapter gives such a table yet, so these tests change the system that was read.
"""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import random_grid
from oracle import Oracle
from random_options import draw, lower_some_thresholds

import dne_pypsa as dne
from dne_pypsa.adapters import networks
from dne_pypsa.model import Box, Kind, Setter

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SEEDS = range(*map(int, os.environ.get("DNE_SEEDS", "0:16").split(":")))


def interleaved(system):
    """The same system, with farms and units taking turns in the table."""
    old = system.columns
    order = np.argsort(old.places + 0.5 * old.is_unit, kind="stable")
    columns = old.only(order)
    costs = replace(
        system.costs,
        linear=system.costs.linear[:, order],
        quadratic=system.costs.quadratic[:, order],
        kinks=system.costs.kinks[order],
        rises=system.costs.rises[order],
        curved_from=system.costs.curved_from[order],
    )
    buses, of_ports = system.ports
    return replace(system, columns=columns, costs=costs, ports=(buses, order.argsort()[of_ports]))


def netted(system, loads):
    """The same grid, with each farm's meter also counting so many MW of the load at its bus."""
    old = system.columns
    shift = old.join(0.0, loads)
    columns = replace(old, range=Box(old.range.lower - shift, old.range.upper - shift))
    return replace(
        system,
        columns=columns,
        forecast=system.forecast - loads,
        demand=system.demand - np.bincount(old.buses, shift, len(system.grid.buses)),
        groups=replace(system.groups, least=columns.farm_range.lower),
    )


def read_with(change, monkeypatch, read=networks.read):
    monkeypatch.setattr(networks, "read", lambda *given: change(read(*given)))


def test_the_table_tells_what_each_column_is():
    network, history, corrective = random_grid(0, 2, storage=True, link=True)
    system = networks.read(network, list(history.actual), slice(1), corrective, None)
    columns = system.columns
    found = {
        name: (kind, system.grid.buses[bus], low, high, set_by)
        for name, kind, bus, low, high, set_by in zip(
            columns.names,
            columns.kinds,
            columns.buses,
            columns.range.lower,
            columns.range.upper,
            columns.set_by,
            strict=True,
        )
    }
    battery_bus = network.storage_units.at["battery", "bus"]
    assert found["diesel"] == (Kind.GENERATOR, "island", 0, 30, Setter.OPERATOR)
    assert found["cable"] == (Kind.LINK, "island", 0, 35, Setter.OPERATOR)
    assert found["battery"] == (Kind.STORAGE, battery_bus, -15, 15, Setter.OPERATOR)
    assert found["w0"] == (Kind.RENEWABLE, "island", 0, 80, Setter.WEATHER)


def with_loads_added(result, loads):
    """A dispatch for netted farms, as the plain grid sees it."""
    groups = result.settings["groups"]
    of_groups = pd.Series({name: loads[members].sum() for name, members in groups.items()})
    return replace(
        result,
        limits=result.limits.add(loads, axis=0),
        group_limits=result.group_limits.add(of_groups.astype(float), axis=0),
        scheduled=result.scheduled + loads,
        samples=result.samples + loads,
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_any_table_gives_limits_as_secure_and_as_good(seed, monkeypatch):
    """Programs break their ties differently, so the limits themselves need not be the same."""
    random = np.random.default_rng(seed)
    lower_some_thresholds(random, monkeypatch)
    network, history, options, _ = draw(random, seed)
    options.pop("extra_functionality", None)
    try:
        plain = dne.dispatch(network, history, **options)
    except dne.InfeasibleError:
        return
    # Some ranges come to lie around zero, and some wholly below it.
    capacity = network.generators["p_nom"][list(history.actual)]
    loads = capacity * random.choice([0.25, 0.5, 1.25], len(capacity))
    read_with(lambda system: interleaved(netted(system, loads.to_numpy())), monkeypatch)
    past = dne.History(history.forecast - loads, history.actual - loads)
    other = with_loads_added(dne.dispatch(network, past, **options), loads)

    oracle = Oracle(network, list(history.actual), options, other.overloads)
    assert other.summary["verified"]
    assert oracle.worst_breach(other, random) < 2e-5
    method = options["method"]
    if method in ("odne", "forecast", "pro-rata"):
        assert other.scheduled.sum() == pytest.approx(plain.scheduled.sum(), abs=1e-3)
        assert total_range(other) == pytest.approx(total_range(plain), rel=0.02, abs=1e-3)
    else:
        samples = plain.samples.to_numpy()
        objectives = [oracle.objective(method, each, samples) for each in (other, plain)]
        share = 1e-5 if plain.status == "optimal" else 0.02
        assert objectives[0] == pytest.approx(objectives[1], rel=share, abs=2e-3)


def total_range(result):
    return (result.limits["upper"] - result.limits["lower"]).sum()


RUNS = {
    "ahead": {"method": "cost", "look_ahead": 2},
    "hindsight": {"method": "hindsight", "look_ahead": 2},
    "guarantee": {"method": "cost", "guarantee": 0.8},
    "queue": {"method": "pro-rata", "priority": {"w0": 1}},
    "own dispatch": {"method": "forecast", "base_points": {"g1": 30.0}},
    "ac": {"method": "pro-rata", "ac": True, "voltage_band": (0.99, 1.003)},
    "paper": {"method": "cost", "algorithm": "paper"},
    "permit": {
        "method": "forecast",
        "extra_functionality": lambda n, _: n.model.add_constraints(
            n.model["Generator-p"].sel(name="g2") <= 25, name="permit"
        ),
    },
}


@pytest.mark.parametrize(
    "run",
    [pytest.param(name, marks=[pytest.mark.long] if name == "paper" else []) for name in RUNS],
)
def test_any_table_gives_the_same_study(run, monkeypatch):
    network, history, corrective = random_grid(3, 3, storage=True)
    network.set_snapshots(pd.date_range("2020-01-01", periods=3, freq="h"))
    network.buses["v_nom"] = 20.0
    network.lines["r"] = network.lines["x"] / 3
    observed = history.actual[:3].set_axis(network.snapshots)
    options = {"corrective": corrective, "curtailment_price": 30, **RUNS[run]}
    plain = dne.simulate(network, history, observed, **options)
    loads = pd.Series([20.0, 40.0, 100.0], observed.columns)
    read_with(lambda system: interleaved(netted(system, loads.to_numpy())), monkeypatch)
    past = dne.History(history.forecast - loads, history.actual - loads)
    other = dne.simulate(network, past, observed - loads, **options)
    assert list(other.output)[:3] == ["w0", "g0", "w1"]
    output = other.output.add(loads.reindex(other.output.columns, fill_value=0))
    assert output[list(plain.output)].to_numpy() == pytest.approx(plain.output.to_numpy(), abs=1e-3)
    assert other.flows.to_numpy() == pytest.approx(plain.flows.to_numpy(), abs=1e-3)
    assert (other.upper + loads).to_numpy() == pytest.approx(plain.upper.to_numpy(), abs=1e-3)
    for figure in "total_cost", "curtailed_mwh":
        assert other.summary[figure] == pytest.approx(plain.summary[figure], abs=0.1)
