"""What stops each limit from being wider."""

import numpy as np

from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.fast.widening import side_rows
from dne_pypsa.limits.security.proof import Verdict
from dne_pypsa.limits.solver.clock import SETBACKS
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.plan import Plan, Reason

_TIGHT = 1e-4  # MW


def explain(work: Workspace, plan: Plan) -> list[Reason]:
    """A reason for each of `plan.box.sides`, with the base points and all other sides held.

    A known row names the cause only if the side touches it, or is proven secure up to it.
    """
    proven = np.zeros(len(plan.box.sides), bool)
    if plan.reasons is None:
        try:
            _probe(work, plan, proven)
        except SETBACKS as reason:
            work.prover.clock.stopped(reason)
    coefficients, distances, to_capacity = _distances(work, plan)
    reasons = []
    for side, nearest in enumerate(distances.min(0, initial=np.inf)):
        if min(nearest, to_capacity[side]) > _TIGHT and not proven[side]:
            reasons.append(plan.reasons[side] if plan.reasons else Reason.unknown())
        elif to_capacity[side] <= nearest + _TIGHT:
            reasons.append(Reason("capacity", room=to_capacity[side]))
        else:
            rows = np.flatnonzero(distances[:, side] <= nearest + _TIGHT)
            reasons.append(_name(work, rows, coefficients[rows, side])._replace(room=nearest))
    return [each._replace(room=each.room * (each.room > _TIGHT)) for each in reasons]


def _distances(work: Workspace, plan: Plan) -> tuple[Array, Array, Array]:
    coefficients, room = side_rows(work, plan)
    distances = np.full(coefficients.shape, np.inf)
    np.divide(room[:, None], coefficients, out=distances, where=coefficients > 0)
    return coefficients, distances, work.period.widest.sides - plan.box.sides


def _probe(work: Workspace, plan: Plan, proven: Array) -> None:
    """Push out each side that no known row stops, to find the row that does."""
    if not work.prover.can_decide(plan.box) or len(work.period.groups):
        return
    reach = None
    for side in range(len(plan.box.sides)):
        while True:
            if reach is None:
                _, distances, to_capacity = _distances(work, plan)
                reach = np.vstack([distances, to_capacity]).min(0)
            if reach[side] <= _TIGHT:
                break
            sides, known = plan.box.sides, len(work.prover.security.limits)
            sides[side] += reach[side]
            verdict = work.prover.check(plan.base_points, Box.from_sides(sides))
            proven[side] = verdict is Verdict.SECURE
            if verdict is not Verdict.BROKEN or known == len(work.prover.security.limits):
                break
            reach = None


def _name(work: Workspace, rows: Array, coefficients: Array) -> Reason:
    """Of the constraints inside the tight rows, the one whose relief frees the side most."""
    security = work.prover.security
    gains: list[dict[tuple[str, str, str], float]] = []
    for row, coefficient in zip(rows.tolist(), coefficients.tolist(), strict=True):
        if row >= len(security.limits):
            weights = {("extra_functionality", "", ""): 1.0}
        elif branch_weights := security.branch_weights(row):
            describe = security.branches.describe
            weights = {describe(each): weight for each, weight in branch_weights.items()}
        else:
            islands = security.island_weights[row]
            strongest = float(islands[abs(islands).argmax()])
            weights = {("reserve down" if strongest > 0 else "reserve up", "", ""): abs(strongest)}
        gains.append({name: weight / coefficient for name, weight in weights.items()})
    # Relief has to loosen every tight row, so the least gain counts.
    scores = {
        name: (min(each.get(name, 0.0) for each in gains), gain)
        for own in gains
        for name, gain in own.items()
    }
    best = max(scores, key=lambda name: scores[name])
    return Reason(*best, gain=scores[best][0])
