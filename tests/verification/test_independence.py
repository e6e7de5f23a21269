"""A fault anywhere in the search gives insecure limits, and `verify` catches it."""

import numpy as np
import pytest
from grids import history_of, random_grid, two_buses
from oracle import Oracle

import dne_pypsa as dne
from dne_pypsa.limits.fast.participation import ParticipationMaster
from dne_pypsa.limits.security import Verdict, affine, corners, holding, prover
from dne_pypsa.model import Groups, Period, Units
from dne_pypsa.model.wiring import Wiring

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def lying(*_):
    return Verdict.SECURE


def no_overloads(_):
    return np.empty(0, int), np.empty(0)


def blind_to_groups(self, box, weights, worst=Groups.worst):
    """Each group's farms seem to move together, so that only their total matters."""
    if len(box.lower) > self.members.shape[1]:
        means = weights @ self.members.T / self.members.sum(1)
        weights = np.where(self.members.any(0), means @ self.members, weights)
    return worst(self, box, weights)


FAULTS = {
    "corners": [(corners.CornerProof, "check", lying)],
    "affine policy": [(corners, "MOST_FARMS", 0), (affine.AffineProof, "check", lying)],
    "participation factors": [
        (corners, "MOST_FARMS", 0),
        (prover, "MOST_PAIRS", 0),
        (ParticipationMaster, "_overloads", no_overloads),
    ],
    "groups": [(prover, "MOST_PAIRS", 0), (Groups, "worst", blind_to_groups)],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_proof_is_caught(fault, monkeypatch):
    for change in FAULTS[fault]:
        monkeypatch.setattr(*change)
    verdicts = []
    for seed in range(4):
        network, history, corrective = random_grid(seed, 4)
        farms = list(history.actual)
        options = {"corrective": corrective, "curtailment_price": 30}
        options |= {"groups": {"all": farms}} if fault == "groups" else {}
        result = dne.dispatch(network, history, method="cost", verify=True, **options)
        breach = Oracle(network, farms, options).worst_breach(result, np.random.default_rng(0))
        assert result.summary["verified"] == (breach < 1e-5)
        verdicts.append(result.summary["verified"])
    assert not all(verdicts)


def test_the_verifier_borrows_no_reasoning_from_the_search(monkeypatch):
    network, history, corrective = random_grid(0, 10)
    options = {"corrective": corrective, "groups": {"some": ["w0", "w1", "w2"]}}
    result = dne.dispatch(network, history, method="cost", **options)
    for name in "worst", "pooled", "tightened":
        monkeypatch.delattr(Groups, name)
    monkeypatch.delattr(Period, "redispatch")
    monkeypatch.delattr(Wiring, "first_alike")
    for name in "windows", "movable":
        monkeypatch.delattr(Units, name)
    data = network, result.limits, result.base_points
    assert dne.verify(*data, group_limits=result.group_limits, **options)


def test_an_overload_that_is_held_too_high_is_caught(monkeypatch):
    network = two_buses(rating=30)
    network.add("Load", "mill", bus="farm", p_set=60)  # the forecast leaves 40 MW on the tie
    history, options = history_of({"W": [-5, 5]}), {"existing_overloads": "hold"}
    assert dne.dispatch(network, history, verify=True, **options).summary["verified"]
    monkeypatch.setattr(holding, "_room_for_distant_units", lambda *_: 5.0)
    result = dne.dispatch(network, history, verify=True, **options)
    assert not result.summary["verified"]
    check = dne.verify(network, result.limits, result.base_points, **options)
    assert "4.69999 MW less overload than is held" in check.message


def test_limits_whose_box_is_secure_pass_with_any_group(monkeypatch):
    """With no rule by farm and too many vertices, only the box can show it."""
    network, history, corrective = random_grid(1, 5)
    result = dne.dispatch(network, history, corrective=corrective, method="energy")
    monkeypatch.setattr("dne_pypsa.verification.responses._MOST_RESPONSES", 0)
    monkeypatch.setattr("dne_pypsa.verification.grouped._MOST_VERTICES", 0)
    totals = (result.limits.sum() + np.array([0.01, -0.01])).to_frame("all").T
    grouped = {"groups": {"all": list(history.actual)}, "group_limits": totals}
    assert dne.verify(network, result.limits, result.base_points, corrective=corrective, **grouped)
