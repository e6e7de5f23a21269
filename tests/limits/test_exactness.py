"""Both algorithms against published counts and against the problem written out in full."""

import itertools

import numpy as np
import pandas as pd
import pytest
from brute_force import BruteForce
from grids import history_of, lpf_flows, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.limits.fast.counting.cuts import Cuts
from dne_pypsa.limits.fast.counting.extended import ExtendedFormulation
from dne_pypsa.limits.fast.counting.sides import search_sides
from dne_pypsa.limits.fast.counting.subsets import search_subsets
from dne_pypsa.limits.fast.master import Cut
from dne_pypsa.limits.paper.formulation import Formulation, labelled
from dne_pypsa.limits.solver.clock import Clock

ALGORITHMS = ["fast", "paper"]
KNOWN = [
    ("2020-12-22 00:00", (176.24, 0.65, 0), (4405.91, 909.68, 0)),
    ("2020-12-24 09:00", (211.76, 69.72, 8), (5294.00, 574.95, 9)),
    ("2020-12-25 04:00", (180.89, 75.85, 368), (4522.13, 1566.40, 3)),
    ("2020-12-26 18:00", (209.53, 50.83, 23), (5238.34, 544.18, 14)),
]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("snapshot", "small", "large"), KNOWN)
@pytest.mark.long
def test_known_counts(six_bus, ieee118, algorithm, snapshot, small, large):
    for case, (load, forecast, missed) in (six_bus, small), (ieee118, large):
        network = case.network
        assert network.loads_t.p_set.loc[snapshot].sum() == pytest.approx(load, abs=0.01)
        available = network.generators_t.p_max_pu.loc[snapshot] * network.generators.p_nom
        assert available.sum() == pytest.approx(forecast, abs=0.01)
        result = dne.dispatch(network, case.history, snapshot, algorithm=algorithm, time_limit=None)
        assert (result.missed_samples, result.missed_bound, result.status) == (
            missed,
            missed,
            "optimal",
        )
        assert dne.verify(network, result.limits, result.base_points, snapshot).secure


def check_against_brute_force(network, history, corrective, algorithm, **security):
    """Gives the missed count and the cost."""
    outages, factor = security.get("branch_outages", ()), security.get("emergency_factor", 1)
    truth = BruteForce(network, history.actual, corrective, outages, factor)
    options = {"corrective": corrective, "cost_samples": 5, "algorithm": algorithm, **security}
    tight = dne.dispatch(network, history, widen=False, **options)
    assert tight.status == "optimal"
    assert tight.missed_samples == tight.missed_bound == truth.least_missed(history.actual)
    assert tight.expected_cost == pytest.approx(
        truth.least_cost(tight.limits, history.actual[:5]), rel=1e-7
    )
    assert truth.is_secure(tight.limits, tight.base_points)
    if algorithm == "fast":
        wide = dne.dispatch(network, history, **options)
        assert truth.is_secure(wide.limits, wide.base_points)
        assert dne.verify(network, wide.limits, wide.base_points, corrective=corrective, **security)
        assert (wide.limits["upper"] >= tight.limits["upper"]).all()
        assert (wide.limits["lower"] <= tight.limits["lower"]).all()
        assert wide.expected_cost == pytest.approx(
            truth.least_cost(wide.limits, history.actual[:5], wide.base_points), rel=1e-7
        )
    return tight.missed_samples, tight.expected_cost


def outcome(network, history, corrective, **options):
    result = dne.dispatch(network, history, corrective=corrective, cost_samples=5, **options)
    return result.missed_samples, pytest.approx(result.expected_cost, rel=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "seed", "farms"),
    [
        *(("fast", seed, 1 + seed % 5) for seed in (0, 1, 2, 5, 6, 7, 9, 10, 11, 12, 13, 14)),
        *(("paper", seed, 1 + seed % 5) for seed in (0, 1, 2, 13)),
    ],
)
@pytest.mark.long
def test_random_grids_where_lines_bind(algorithm, seed, farms):
    network, history, corrective = random_grid(seed, farms)
    found = check_against_brute_force(network, history, corrective, algorithm)
    network.lines["s_nom"] = 1e4
    assert found != outcome(network, history, corrective)


@pytest.mark.parametrize(
    ("algorithm", "seed"), [*(("fast", seed) for seed in (0, 1, 2, 4)), ("paper", 0), ("paper", 1)]
)
def test_outages(algorithm, seed):
    network, history, corrective = random_grid(seed, 2 + seed % 2, rating=1.4)
    security = {"branch_outages": ["l0", "l3", "l8"], "emergency_factor": 1.0 + 0.1 * (seed % 2)}
    found = check_against_brute_force(network, history, corrective, algorithm, **security)
    assert found != outcome(network, history, corrective)


@pytest.mark.parametrize("kind", ["storage", "link"])
@pytest.mark.parametrize(
    ("algorithm", "seed"), [*(("fast", seed) for seed in range(4)), ("paper", 0)]
)
def test_corrective_storage_and_links(kind, algorithm, seed):
    network, history, corrective = random_grid(seed, **{kind: True})
    missed, _ = check_against_brute_force(network, history, corrective, algorithm)
    held = {**corrective, "battery" if kind == "storage" else "cable": 0.0}
    network.storage_units["p_set"], network.links["p_set"] = 0.0, 0.0
    assert missed < outcome(network, history, held)[0]


@pytest.mark.parametrize("seed", range(3))
def test_units_and_farms_that_share_a_bus(seed):
    network, history, corrective = random_grid(seed, 4)
    generators = network.generators
    generators.loc[["w1", "g2"], "bus"] = generators.loc[["w0", "g1"], "bus"].to_numpy()
    check_against_brute_force(network, history, corrective, "fast")
    result = dne.dispatch(network, history, corrective=corrective)
    check = dne.verify(
        network,
        result.limits.assign(lower=0.0, upper=60.0),
        result.base_points,
        corrective=corrective,
    )
    point = pd.DataFrame({"lower": check.outputs, "upper": check.outputs})
    assert not BruteForce(network, history.actual, corrective).is_secure(point, result.base_points)


def test_no_overload_with_the_branch_really_removed():
    network, history, corrective = random_grid(1, 2, rating=1.4, storage=True)
    outages = ["l0", "l3"]
    result = dne.dispatch(network, history, corrective=corrective, branch_outages=outages)
    truth = BruteForce(network, history.actual, corrective, outages)
    loadings = []
    for corner in itertools.product(*result.limits.to_numpy()):
        outputs = pd.Series(corner, result.limits.index)
        outputs = pd.concat([outputs, truth.corrective_dispatch(outputs, result.base_points)])
        for lost in outages:
            loadings.append((lpf_flows(network, outputs, lost).abs() / network.lines.s_nom).max())
    assert max(loadings) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "seed"), [*(("fast", seed) for seed in range(5)), ("paper", 0)]
)
def test_energy(algorithm, seed):
    network, history, corrective = random_grid(seed)
    weight = [1.0, 0.3, 4.0][seed % 3]
    result = dne.dispatch(
        network,
        history,
        corrective=corrective,
        method="energy",
        lower_weight=weight,
        algorithm=algorithm,
    )
    samples, truth = history.actual, BruteForce(network, history.actual, corrective)
    outside = (samples - result.limits["upper"]).clip(lower=0) + weight * (
        result.limits["lower"] - samples
    ).clip(lower=0)
    assert outside.sum(axis=1).mean() == pytest.approx(
        truth.least_energy(samples, weight), abs=1e-5
    )
    assert truth.is_secure(result.limits, result.base_points)


def test_big_m_formulation_agrees(monkeypatch):
    def big_m(self, samples, _):
        """The paper's DNE-2, (22)-(24), which is weaker than DNE-3."""
        values = labelled(samples, sample=None, name=self.farms)
        missed = self.model.add_variables(
            coords=[values.indexes["sample"]], binary=True, name="missed"
        )
        self.model.add_objective(missed.sum())
        headroom = self.by_farm(self.period.farms.range.upper) - values
        self.model.add_constraints(missed * headroom - self.lower >= -values, name="hold-lower")
        self.model.add_constraints(missed * values + self.upper >= values, name="hold-upper")

    network, history, corrective = random_grid(2)
    monkeypatch.setattr(Formulation, "add_sample_count", big_m)
    paper = dne.dispatch(network, history, corrective=corrective, algorithm="paper")
    assert 0 < paper.missed_samples == outcome(network, history, corrective)[0]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_quadratic_costs_meet_at_equal_marginal_cost(algorithm):
    network = two_buses()
    network.generators.loc["G", "marginal_cost_quadratic"] = 0.1
    network.add(
        "Generator",
        "H",
        bus="town",
        p_nom=200,
        marginal_cost=14,
        marginal_cost_quadratic=0.1,
        no_load_cost=7,
    )
    result = dne.dispatch(
        network, history_of({"W": [0]}), corrective={"G": 0, "H": 0}, algorithm=algorithm
    )
    # 10 + 0.2 g = 14 + 0.2 h, and g + h = 80
    assert result.base_points.to_dict() == pytest.approx({"G": 50, "H": 30}, abs=1e-3)
    assert result.expected_cost == pytest.approx(500 + 250 + 420 + 90 + 7)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_piecewise_cost_stops_at_its_kink(algorithm):
    network = two_buses()
    network.add(
        "Generator", "H", bus="town", p_nom=100, cost_curve="[[0, 50], [30, 200], [100, 1600]]"
    )
    result = dne.dispatch(
        network, history_of({"W": [0]}), corrective={"G": 0, "H": 0}, algorithm=algorithm
    )
    assert result.base_points.to_dict() == pytest.approx({"G": 50, "H": 30})
    assert result.expected_cost == pytest.approx(500 + 200)


@pytest.mark.long
def test_linearised_cost_is_within_its_stated_error(ieee118):
    fast, paper = (
        dne.dispatch(ieee118.network, ieee118.history, algorithm=each) for each in ALGORITHMS
    )
    assert fast.expected_cost == pytest.approx(paper.expected_cost, rel=1e-6)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_energy_takes_over_when_no_sample_can_be_held(algorithm):
    result = dne.dispatch(
        two_buses(rating=15), history_of({"W": [0, 5, 10]}), algorithm=algorithm, widen=False
    )
    assert (result.missed_samples, result.missed_bound, result.status) == (3, 3, "optimal")
    assert result.limits.loc["W", "upper"] == pytest.approx(15)


@pytest.mark.parametrize("seed", range(12))
def test_counting_against_all_subsets(seed):
    random = np.random.default_rng(seed)
    farms = 2 + seed % 3
    budget = Cuts(random.integers(0, 9, (13, farms)).astype(float))  # whole numbers make ties
    for _ in range(1 + seed % 3):
        weights = random.integers(0, 4, 2 * farms) + np.tile(random.integers(0, 2, farms), 2)
        budget.add(Cut(weights, weights @ np.quantile(budget.points, 0.8, axis=0)))
    subsets = (np.arange(1, 2**13)[:, None] >> np.arange(13) & 1).astype(bool)
    sides = np.where(subsets[:, :, None], budget.points, -np.inf).max(1)
    most = subsets[budget.fits(sides)].sum(1).max()
    strong = ExtendedFormulation(budget, 1, Clock(), {})
    assert strong.relax() >= most
    for found in (
        strong.search(),
        search_sides(budget, 1, Clock()),
        search_subsets(budget, 1, Clock()),
    ):
        largest = list(found)[-1]
        assert largest.sum() == most
        assert budget.fits(budget.points[largest].max(0))
