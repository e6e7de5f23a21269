"""MATPOWER files, against flows and costs worked out from its manual's definitions."""

import numpy as np
import pandas as pd
import pytest
from generated import Trial, history_around, meshed, seeds
from grids import history_of
from scipy.optimize import linprog

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BASE = 50.0


def draw(random):
    """Generators 0 and 1 are the farms. Bus 7 hangs on a branch of no reactance."""

    def chance(share=0.3):
        return random.random() < share

    kv = [[0.0] * 6, [220.0] * 6, [*random.choice([110.0, 220.0], 5), 110.0]][random.integers(3)]
    numbers = [1, 2, 3, 4, 5, 7]
    bus = np.array(
        [
            [number, kind, random.uniform(-5, 35), 0, chance() * 2, 0, 1, 1, 0, level, 1, 1.1, 0.9]
            for number, kind, level in zip(numbers, [2, 2, 3, 2, 1, 1], kv, strict=True)
        ]
    )
    branch = [
        [
            start + 1,
            end + 1,
            0.01,
            random.uniform(0.03, 0.12),
            0.02,
            random.uniform(35, 80) * (not chance(0.15)),
            0,
            0,
            random.choice([0, 0, 1, 0.95, 1.04]),
            chance(0.2) * random.uniform(-2, 2),
            at < 5 or chance(0.5),
            -360,
            360,
        ]
        for at, (start, end) in enumerate(meshed(random, 5))
    ]
    branch.insert(random.integers(8), [5, 7, 0, 0, 0, 0, 0, 0, 0, 0, 1, -360, 360])
    gen, cost = np.zeros((8, 21)), np.zeros((8, 10))
    gen[:, 0], gen[:, 1] = [1, 2, 3, 3, 4, 5, 1, 2], random.uniform(20, 50, 8)
    gen[:, 5], gen[:, 6], gen[:, 8] = random.uniform(0.95, 1.05, 8), BASE, 80
    gen[:, 7], gen[2:, 9] = (
        [1, 1, not chance(0.15), 1, not chance(0.15), 1, 1, 1],
        random.uniform(0, 4, 6),
    )
    gen[2:, 17] = random.uniform(3, 20, 6) * (random.random(6) < 0.8)
    for at, price in enumerate(random.uniform(10, 60, 8)):
        rows = [
            [2, 0, 0, 2, price, 40],
            [2, 0, 0, 4, 0, 0, price, 7],
            [2, 0, 0, 1, 9],
            [1, 0, 0, 3, 5, 300, 30, 300 + 25 * price, 80, 300 + 90 * price],
        ]
        row = rows[random.integers(4)] if at > 1 else [2, 0, 0, 2, 0, 0]
        cost[at, : len(row)] = row
    power = random.uniform(-15, 15)
    dcline = np.array([[1, 4, chance(0.7), power, 0, 0, 0, 1, 1, -20, 20, 0, 0, 0, 0, 0.5, 0.02]])
    return {"bus": bus, "gen": gen, "branch": np.array(branch), "gencost": cost, "dcline": dcline}


def written(case, path, tail=""):
    parts = ["function mpc = drawn % it's made up", "mpc.version = '2';", f"mpc.baseMVA = {BASE};"]
    for name, matrix in case.items():
        rows = "".join("\t" + "\t".join(map(repr, row)) + "; % ]\n" for row in matrix.tolist())
        parts.append(f"mpc.{name} = [\n{rows}];")
    path.write_text("\n".join([*parts, tail]))
    return path


def flow_model(case):
    """`factors @ generators' MW + idle` are the flows of the branches with a reactance."""
    bus, gen, branch = case["bus"], case["gen"], case["branch"][case["branch"][:, 3] != 0]
    node = {1: 0, 2: 1, 3: 2, 4: 3, 5: 4, 7: 4}

    def at(numbers):
        return np.eye(5)[[node[number] for number in numbers]]

    ends = at(branch[:, 0]) - at(branch[:, 1])
    susceptance = BASE * branch[:, 10] / branch[:, 3] / np.where(branch[:, 8], branch[:, 8], 1)
    pushed = -susceptance * np.radians(branch[:, 9])
    demand = (bus[:, 2] + bus[:, 4]) @ at(bus[:, 0])
    for line in case["dcline"]:
        received = line[3] - (line[15] + line[16] * line[3])
        demand += line[2] * np.array([line[3], -received]) @ at(line[:2])
    factors = susceptance[:, None] * ends @ np.linalg.pinv(ends.T * susceptance @ ends)
    idle = pushed - factors @ (demand + ends.T @ pushed)
    return factors @ at(gen[:, 0]).T, idle, demand.sum(), np.where(branch[:, 5], branch[:, 5], 1e9)


def least_cost(case):
    gen, (factors, idle, demand, rating) = case["gen"], flow_model(case)
    rows, limits = (
        [np.c_[factors, 0 * factors], np.c_[-factors, 0 * factors]],
        [rating - idle, rating + idle],
    )
    for at, row in enumerate(case["gencost"] * gen[:, [7]]):
        values = row[4:][: int(row[3]) * (2 if row[0] == 1 else 1)]
        lines = [np.r_[0, 0, values][-2:]]
        if row[0] == 1:
            output, cost = values.reshape(-1, 2).T
            slopes = np.diff(cost) / np.diff(output)
            lines = np.c_[slopes, cost[1:] - slopes * output[1:]]
        for slope, offset in lines:
            rows.append([slope * np.eye(16)[at] - np.eye(16)[8 + at]])
            limits.append([-offset])
    bounds = [*(gen[:, [7]] * np.c_[gen[:, 9], np.r_[gen[:2, 1], gen[2:, 8]]]), *[(None, None)] * 8]
    return linprog(
        np.repeat([0, 1], 8),
        np.vstack(rows),
        np.concatenate(limits),
        [np.repeat([1, 0], 8)],
        [demand],
        bounds,
    ).fun


def names_of(case):
    """By pandapower's rule, which the names in stored results follow."""
    bus, branch = case["bus"], case["branch"]
    first = (bus[:, 2] < 0).sum()
    units = [
        "gen:0",
        "gen:1",
        "ext_grid:0",
        f"sgen:{first}",
        "gen:2",
        *(f"sgen:{first + at}" for at in (1, 2, 3)),
    ]
    kv = dict(bus[:, [0, 9]])
    kinds = pd.Series(
        [
            "trafo"
            if row[8] not in (0, 1) or row[9]
            else "line"
            if kv[row[0]] == kv[row[1]]
            else "impedance"
            for row in branch
        ]
    )
    return units, (kinds + ":" + kinds.groupby(kinds).cumcount().astype(str))[branch[:, 3] != 0]


@pytest.mark.parametrize("seed", seeds(10))
def test_generated_file(seed, tmp_path):
    random = np.random.default_rng(seed)
    case = draw(random)
    net, (units, branches) = dne.read_network(written(case, tmp_path / "case.m")), names_of(case)
    forecast, cost = pd.Series(case["gen"][:2, 1], units[:2]), least_cost(case)
    history = history_around(random, forecast, 80)
    trial = Trial(net, history, pd.DataFrame([forecast], ["now"]))
    if cost is None:
        assert trial.hindsight()["emergency_periods"] == 1
        return
    assert trial.hindsight()["cost"] == pytest.approx(cost, rel=1e-6)
    factors, idle, demand, rating = flow_model(case)
    reach = pd.Series(np.where(case["gen"][:, 17], case["gen"][:, 17], 80), units)
    for outputs, base_points, ours in trial.corners(random):
        outputs = outputs.reindex(units, fill_value=0.0)
        flows = factors @ outputs + idle
        assert outputs.sum() == pytest.approx(demand)
        assert list(ours.reindex(branches, fill_value=0.0)) == pytest.approx(flows, abs=1e-5)
        assert (abs(flows) - rating).max() < 1e-5
        assert ((outputs - base_points).abs() - reach).max() < 1e-6


@pytest.mark.parametrize(
    "tail",
    [
        "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;",
        "mpc.baseMVA = 2 * 50;",
        "mpc.areas = [1/2];",
        "if 1, end",
    ],
)
def test_a_statement_is_refused_with_its_line(tmp_path, tail):
    path = written(draw(np.random.default_rng(0)), tmp_path / "case.m", tail)
    with pytest.raises(
        dne.InputError, match=f"line {len(path.read_text().splitlines())}:.*savecase"
    ):
        dne.read_network(path)


def test_comments_names_and_a_cubic_cost(tmp_path):
    (tmp_path / "case.m").write_text(
        "function s = tiny\n%{\ns.baseMVA = oops(\n%}\ns.baseMVA = 100; s.version = '2';\n"
        "s.bus = [1, 3, 60 0 0 0 1 1 0 ... more\n 110 1 1.1 0.9];\ns.branch = [];\n"
        "s.gen = [1 0 0 0 0 1 100 1 100 0; 1 20 0 0 0 1 100 1 50 0];\n"
        "s.gencost = [2 0 0 4 0.001 0 10 5\n2 0 0 1 0];\ns.gen_name = {'it''s 100%'; 'W'};\nend\n"
    )
    result = dne.dispatch(dne.read_network(tmp_path / "case.m"), history_of({"W": [0]}))
    assert result.base_points.index.tolist() == ["it's 100%"]
    assert result.expected_cost == pytest.approx(64 + 400 + 5)
