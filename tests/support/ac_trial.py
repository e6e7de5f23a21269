"""What every generated network is held to in AC. With DNE_SEEDS, each gets 200 points, not 12."""

import os

import numpy as np
import pandas as pd

import dne_pypsa as dne
from dne_pypsa.limits.methods import parse_options
from dne_pypsa.limits.operation import Operator
from dne_pypsa.simulation.period.decision import Decider
from dne_pypsa.simulation.preparation.problem import prepare

BAND = 0.95, 1.05
POINTS = 200 if "DNE_SEEDS" in os.environ else 12


def feeders(random, count):
    """The parent of each of `count` buses below bus 0, and up to two pairs that close rings."""
    parents = [at if random.random() < 0.7 else random.integers(at + 1) for at in range(count)]
    rings = [random.choice(count, 2, replace=False) + 1 for _ in range(random.integers(3))]
    return [*zip(parents, range(1, count + 1), strict=True), *map(tuple, rings)]


def hold_to_toolkit(random, network, forecast, capacity, power_flow, **options):
    """`power_flow` takes outputs by name, a row for each point. It gives the voltages by bus, and
    the loadings by branch in percent of what is allowed."""
    past = pd.DataFrame([forecast] * 30, pd.date_range("2019", periods=30, freq="h"))
    actual = (past + random.normal(0, 0.2 * capacity, past.shape)).clip(0, capacity, axis=1)
    farms = list(forecast.index)
    options |= [
        {"method": "pro-rata"},
        {"method": "pro-rata", "priority": dict.fromkeys(farms[:2], 1)},
        {"method": "cost", "curtailment_price": 30},
        {"method": "cost", "curtailment_price": 30, "groups": {"some": farms[:3]}},
        {"method": "energy"},
        {"method": "forecast"},
        {"method": "coverage"},
    ][random.integers(7)]
    options = parse_options({"ac": True, "cost_samples": 3, **options})
    problem = prepare(network, dne.History(past, actual), slice(None), options)
    decider, system, step = Decider(problem), problem.system, problem.count - 1
    decided = decider.decide(step, system.state_before(step), 0)
    assert decided.figures["ac_passed"], decided.incidents
    assert not decider.flow.dispute
    plan, groups, table = decided.decision.plan, system.groups, decided.decision.ac.findings.table

    # A third of the values lie at each end of their range, so that many points are near corners.
    box = groups.split(plan.box)[0]
    shares = random.uniform(-1, 2, (POINTS, len(farms))).clip(0, 1)
    shares[0], shares[1] = 0, 1
    inside = groups.admitted(plan.box, box.lower + 2 * box.radius * shares)
    operator = Operator(decider.dispatcher.flow_limits, decider.runner, plan)
    outputs = pd.DataFrame([operator.at(each).output for each in inside])
    outputs = outputs.drop_duplicates(ignore_index=True)
    voltages, loadings = power_flow(outputs.set_axis(system.columns.names, axis=1))

    # What is violated with no renewable output at all must be named, and may get no worse.
    held = table[table["verdict"] == "violated anyway"].set_index(["quantity", "name"])["value"]
    for quantity, found, limit, sign, tolerance in (
        ("highest voltage", voltages.max(), BAND[1], 1, 0.001),
        ("lowest voltage", voltages.min(), BAND[0], -1, 0.001),
        ("loading", loadings.max(), 100, 1, 0.2),
    ):
        limits = pd.Series({name: held.get((quantity, name), limit) for name in found.index})
        beyond = (sign * (found - limits)).dropna()
        assert beyond.max() <= tolerance, (quantity, beyond.idxmax(), beyond.max())
    # Limits that a voltage stops must reach it, or they give range away.
    causes = {each.constraint.value for each in decided.decision.reasons if each.binds}
    if "voltage" in causes and decided.decision.ac.settled and held.empty:
        nearest = np.nanmin(abs(table["value"] - table["limit"])[table["quantity"] != "loading"])
        assert nearest < 0.003
    return decided
