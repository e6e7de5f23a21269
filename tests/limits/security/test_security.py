"""Limits are secure whatever happens, and `verify` can tell."""

import numpy as np
import pandas as pd
import pytest
from brute_force import BruteForce
from grids import history_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.limits.fast.participation import ParticipationMaster
from dne_pypsa.limits.paper.solver import Solver
from dne_pypsa.limits.security import corners, prover
from dne_pypsa.limits.solver.clock import Clock, Stopped
from dne_pypsa.limits.solver.program import Program


def box(lower, upper):
    return pd.DataFrame({"lower": [lower], "upper": [upper]}, ["W"])


def test_verify_names_the_branch():
    check = dne.verify(two_buses(rating=30), box(0, 34), {"G": 80})
    assert (check.secure, check.branch, check.outputs["W"]) == (False, "tie", 34)
    assert check.overload_mw == pytest.approx(4)
    assert "'tie' by 4 MW" in check.message
    assert dne.verify(two_buses(rating=30), box(0, 30), {"G": 80})


@pytest.mark.parametrize(("base_point", "imbalance"), [(83, 3), (78, -2), (80, 0)])
def test_verify_names_the_imbalance(base_point, imbalance):
    check = dne.verify(two_buses(), box(10, 30), {"G": base_point}, corrective={"G": 10})
    assert check.secure == (imbalance == 0)
    assert check.imbalance_mw == pytest.approx(imbalance)


def test_verify_names_the_outage():
    network = two_buses(rating=20)
    network.add("Line", "second", bus0="farm", bus1="town", x=0.1, s_nom=40)
    assert dne.verify(network, box(0, 25), {"G": 80})
    check = dne.verify(network, box(0, 25), {"G": 80}, branch_outages="all")
    assert (check.branch, check.outage, check.overload_mw) == ("tie", "second", pytest.approx(5))
    assert dne.verify(network, box(0, 25), {"G": 80}, branch_outages="all", emergency_factor=1.25)


def test_verify_checks_ranges_ramps_and_names():
    network = two_buses()
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down"]] = 0.3
    assert "base point of 'G'" in dne.verify(network, box(20, 20), {"G": 201}).message
    assert "upper limit of 'W'" in dne.verify(network, box(20, 19), {"G": 80}).message
    assert (
        "10 MW beyond its ramp"
        in dne.verify(network, box(20, 20), {"G": 80}, previous={"G": 10}).message
    )
    with pytest.raises(
        dne.InputError, match=r"(?s)lower limit of 'W' is missing.*Did you mean 'G'"
    ):
        dne.verify(network, box(np.nan, 20), {"g": 80})


def test_verify_out_of_time_proves_nothing():
    check = dne.verify(two_buses(), box(0, 30), {"G": 80}, time_limit=1e-9)
    assert not check.secure
    assert "Not proven" in check.message


@pytest.mark.parametrize("seed", range(6))
def test_verify_agrees_with_brute_force_near_the_edge(seed):
    network, history, corrective = random_grid(seed, 4, link=seed % 2)
    result = dne.dispatch(network, history, corrective=corrective)
    truth, random = BruteForce(network, history.actual, corrective), np.random.default_rng(seed)
    answers = []
    for shrink in -0.02, 0.0, 0.3, 0.6, 1.0, 3.0:
        middle = result.limits.mean(axis=1)
        limits = result.limits + np.array([shrink, -shrink]) + random.normal(0, abs(shrink), (4, 2))
        limits = pd.DataFrame(
            {"lower": limits["lower"].clip(0, middle), "upper": limits["upper"].clip(middle, 60)}
        )
        answers.append(
            dne.verify(network, limits, result.base_points, corrective=corrective).secure
        )
        assert answers[-1] == truth.is_secure(limits, result.base_points)
    assert set(answers) == {True, False}


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
@pytest.mark.parametrize("method", ["coverage", "energy", "odne", "forecast"])
def test_no_time_at_all_is_still_secure(six_bus, algorithm, method):
    when = "2020-12-24 09:00"
    result = dne.dispatch(
        six_bus.network, six_bus.history, when, time_limit=1e-6, algorithm=algorithm, method=method
    )
    assert result.status == "feasible"
    assert result.missed_bound <= 8 <= result.missed_samples
    assert dne.verify(six_bus.network, result.limits, result.base_points, when)


@pytest.mark.parametrize("failing", ["clock", "solver"])
@pytest.mark.parametrize("farms", [2, 5])
def test_a_stop_at_any_step_costs_only_optimality(monkeypatch, failing, farms):
    network, history, corrective = random_grid(4, farms)
    best = dne.dispatch(network, history, corrective=corrective)
    truth = BruteForce(network, history.actual, corrective)
    owner, name = (Clock, "remaining") if failing == "clock" else (Program, "solve")
    original, statuses = getattr(owner, name), set()
    for allowed in 0, 1, 3, 6, 10, 15, 22, 30, 45, 70, 10_000:
        calls = iter(range(allowed))

        def sometimes(self, calls=calls):
            clock = getattr(self, "clock", self)
            if np.isfinite(clock.left) and next(calls, None) is None:
                raise Stopped("made to fail")
            return original(self)

        monkeypatch.setattr(owner, name, sometimes)
        result = dne.dispatch(network, history, corrective=corrective)
        assert truth.is_secure(result.limits, result.base_points)
        assert result.missed_bound <= best.missed_samples <= result.missed_samples
        if result.status == "optimal":
            assert (result.missed_samples, result.expected_cost) == (
                best.missed_samples,
                best.expected_cost,
            )
        statuses.add(result.status)
    assert statuses == {"optimal", "feasible"}


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_crippling_solver_options_are_still_secure(six_bus, algorithm):
    options = {"simplex_iteration_limit": 0} if algorithm == "fast" else {"time_limit": 0.0}
    result = dne.dispatch(
        six_bus.network, six_bus.history, algorithm=algorithm, solver_options=options
    )
    assert result.status == "feasible"
    assert dne.verify(six_bus.network, result.limits, result.base_points)


def test_a_solution_that_has_drifted_is_solved_afresh(monkeypatch):
    original = Program.solve

    def drifting(self):
        solved = original(self)
        if np.isinf(self.clock.left) and not self._restarts:
            self.values = self.values + 1e-4
        return solved

    monkeypatch.setattr(Program, "solve", drifting)
    result = dne.dispatch(two_buses(rating=15), history_of({"W": [-8, 0]}))
    assert (result.status, result.missed_samples) == ("optimal", 1)
    assert result.limits.loc["W", "upper"] == pytest.approx(15)


def test_a_quadratic_program_that_cycles_is_solved_another_way(six_bus, monkeypatch):
    original = Solver._run

    def cycling(self, model, attempt):
        if attempt.get("qp_regularization_value"):
            attempt = {**attempt, "qp_iteration_limit": 0}
        return original(self, model, attempt)

    monkeypatch.setattr(Solver, "_run", cycling)
    paper, fast = (
        dne.dispatch(six_bus.network, six_bus.history, algorithm=each) for each in ("paper", "fast")
    )
    assert (paper.status, paper.expected_cost) == ("optimal", pytest.approx(fast.expected_cost))


def test_a_solver_that_stops_at_any_gap_is_not_believed():
    network, history, corrective = random_grid(1)
    loose = {"mip_abs_gap": 1e9, "mip_rel_gap": 1e9}
    result = dne.dispatch(
        network,
        history,
        corrective=corrective,
        algorithm="paper",
        method="energy",
        widen=False,
        solver_options=loose,
    )
    assert result.log["event"].str.contains("discarded").any()
    assert BruteForce(network, history.actual, corrective).is_secure(
        result.limits, result.base_points
    )


@pytest.mark.parametrize("method", ["coverage", "energy", "odne"])
@pytest.mark.parametrize("responses", [0, 3000])
@pytest.mark.parametrize("seed", range(4))
def test_proofs_for_many_farms_hold_at_every_corner(monkeypatch, seed, responses, method):
    """With enumeration off, few farms take the paths of many, and brute force can check them."""
    network, history, corrective = random_grid(seed, 5, link=seed == 3)
    exact = dne.dispatch(network, history, corrective=corrective, method=method)
    monkeypatch.setattr(corners, "MOST_FARMS", 1)
    monkeypatch.setattr(prover, "MOST_PAIRS", responses)
    result = dne.dispatch(network, history, corrective=corrective, method=method)
    assert BruteForce(network, history.actual, corrective).is_secure(
        result.limits, result.base_points
    )
    assert (result.limits["upper"] > result.limits["lower"]).any()
    if method == "coverage":
        assert result.missed_bound <= exact.missed_samples <= result.missed_samples
        assert result.status == "feasible" or result.missed_samples == exact.missed_samples


def test_a_response_that_has_drifted_is_solved_afresh(monkeypatch):
    network, history, corrective = random_grid(0, 5)
    monkeypatch.setattr(corners, "MOST_FARMS", 1)
    monkeypatch.setattr(prover, "MOST_PAIRS", 0)
    steady = dne.dispatch(network, history, corrective=corrective, method="energy")
    original, drifted = ParticipationMaster._add_security, []

    def drifting(self, box):
        if len(self._added) and not self.program._restarts:
            self.program.values[self.sides] += 1e-4
            drifted.append(self)
        return original(self, box)

    monkeypatch.setattr(ParticipationMaster, "_add_security", drifting)
    result = dne.dispatch(network, history, corrective=corrective, method="energy")
    assert drifted and not result.log["event"].str.contains("stopped").any()
    assert result.expected_cost == pytest.approx(steady.expected_cost, rel=1e-4)
    assert BruteForce(network, history.actual, corrective).is_secure(
        result.limits, result.base_points
    )


@pytest.mark.parametrize("seed", range(3))
def test_thirty_farms_pass_the_verifier(seed):
    network, history, corrective = random_grid(seed, 30, buses=12, rating=1.2)
    result = dne.dispatch(network, history, corrective=corrective, method="energy")
    assert dne.verify(network, result.limits, result.base_points, corrective=corrective)
    wider = result.limits.assign(lower=0.0, upper=8.0)
    assert dne.verify(network, wider, result.base_points, corrective=corrective).outputs is not None


def test_sparse_flows_give_the_same_answer(monkeypatch):
    network, history, corrective = random_grid(0, rating=1.4)
    options = {"corrective": corrective, "branch_outages": ["l0", "l3"]}
    dense = dne.dispatch(network, history, **options)
    monkeypatch.setattr("dne_pypsa.limits.security.flow_limits._DENSE_ENTRIES", 0)
    lazy = dne.dispatch(network, history, **options)
    assert (lazy.missed_samples, lazy.expected_cost) == (
        dense.missed_samples,
        pytest.approx(dense.expected_cost),
    )


def test_runs_repeat_exactly(ieee118):
    first, second = (
        dne.dispatch(ieee118.network, ieee118.history, "2020-12-26 18:00") for _ in range(2)
    )
    assert first.limits.equals(second.limits)
    assert first.base_points.equals(second.base_points)


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_an_overload_that_no_unit_can_relieve_is_found(algorithm):
    network = two_buses()
    network.add("Bus", "village")
    network.add("Line", "spur", bus0="town", bus1="village", x=0.1, s_nom=5)
    network.add("Load", "village", bus="village", p_set=8)
    with pytest.raises(dne.InfeasibleError, match="branch 'spur' is overloaded by 3 MW"):
        dne.dispatch(network, history_of({"W": [0]}), algorithm=algorithm)


def test_infeasibility_names_the_balance_or_the_ramp():
    network, history = two_buses(), history_of({"W": [0]})
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    with pytest.raises(dne.InfeasibleError, match="'G' would have to ramp up 30 MW too far"):
        dne.dispatch(network, history, previous={"G": 30})
    with pytest.raises(dne.InfeasibleError, match="'G' would have to ramp down 180 MW too far"):
        dne.dispatch(network, history, previous={"G": 300})
    network.loads["p_set"] = 250.0
    with pytest.raises(dne.InfeasibleError, match="short of power by 30 MW"):
        dne.dispatch(network, history)
