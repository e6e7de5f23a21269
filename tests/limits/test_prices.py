"""Prices against the cost of operating the same plan with a little more load."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from generated import seeds
from grids import history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.limits.operation import Operator
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import FlowLimits
from dne_pypsa.model import Box, Plan, ShiftFactors
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.system import load_system

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")

MORE, CUT, SHED = 1e-3, 7.0, 3000.0


@pytest.mark.parametrize("seed", seeds(12))
def test_a_price_is_what_a_little_more_load_costs(seed):
    """Outcomes far beyond the limits leave lines and corrections just full, or shed load."""
    network, history, corrective = random_grid(seed, link=seed % 2, rating=1.5 if seed % 3 else 1)
    network.set_snapshots(range(4))
    outcomes = np.random.default_rng(seed).uniform(5, 80, (4, 3))
    observed = pd.DataFrame(outcomes, columns=history.actual.columns)
    rules = {"corrective": corrective, "branch_outages": ["l0", "l3"] if seed % 3 == 1 else None}
    if seed % 3 == 2:
        rules["interfaces"] = {"both": {"branches": {"l1": 1, "l4": -1}, "min": -15, "max": 15}}
    method = ["cost", "odne", "coverage"][seed // 3 % 3]
    prices = {"curtailment_price": CUT, "unserved_price": SHED}
    study = dne.simulate(network, history, observed, method=method, **rules, **prices)
    system = load_system(network, list(observed), slice(None), Options.parse(rules))

    def cost(step, more):
        period = system.period(step, None)
        period = replace(period, demand=period.demand + more)
        box = Box(study.lower.iloc[step].to_numpy(), study.upper.iloc[step].to_numpy())
        plan = Plan(box, study.base_points.iloc[step].to_numpy(), box.lower)
        plan = None if np.isnan(box.upper).any() else plan
        operator = Operator(FlowLimits(period, ShiftFactors(period.grid)), Runner(), plan)
        done = operator.at(np.fmin(outcomes[step], box.upper))
        lost = SHED * done.unserved.clip(0).sum() - CUT * done.output[-3:].sum()
        return period.fuel.of(done.output) + lost

    for step, found in enumerate(study.prices.to_numpy()):
        more = [cost(step, MORE * bus) for bus in np.eye(len(found))]
        assert list(found) == pytest.approx(list((more - cost(step, 0)) / MORE), rel=2e-3, abs=0.1)


def test_hindsight_has_the_prices_of_optimize():
    network, history, _ = random_grid(3, link=True, rating=0.5)
    network.generators["marginal_cost_quadratic"] = 0.05 * (network.generators.marginal_cost > 0)
    observed = history.forecast[:1].set_axis(network.snapshots)
    study = dne.simulate(network, history, observed, method="hindsight", flexible=True)
    network.optimize(log_to_console=False)
    theirs = network.buses_t.marginal_price.iloc[0]
    assert theirs.round(1).nunique() > 3
    assert dict(study.prices.iloc[0]) == pytest.approx(dict(theirs), abs=1e-2)


def test_remote_outages_add_no_rows(monkeypatch):
    """The tie is full after each outage of a far ring. On a large grid, a row for each would fill
    the memory."""
    network = two_buses(rating=15)
    ring = ["town", *(f"far {at}" for at in range(9))]
    network.add("Bus", ring[1:])
    network.add("Line", ring, bus0=ring, bus1=[*ring[1:], "town"], x=0.1, s_nom=50)
    counts = []
    bus_factors = FlowLimits.bus_factors

    def counting(self, rows):
        counts.append(len(rows))
        return bus_factors(self, rows)

    monkeypatch.setattr(FlowLimits, "bus_factors", counting)
    data = history_of({"W": [0, 0]}), observed_of(network, W=[20])
    study = dne.simulate(network, *data, method="hindsight", branch_outages=ring)
    assert list(study.prices.iloc[0][["farm", "town", "far 4"]]) == pytest.approx([0, 10, 10])
    assert counts == [1]
