"""What stops each limit from being wider."""

import numpy as np

from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.fast.widening import side_rows
from dne_pypsa.limits.security import Verdict
from dne_pypsa.model import Array, Box, Constraint, Plan, Reason

_TIGHT = 1e-4  # MW; a hundred times the tolerance, as a row's slack is divided by a shift factor


def explain(work: Workspace, plan: Plan) -> list[Reason]:
    """A reason for each of `plan.box.sides`, with the base points and all other sides held.

    A known row names the cause only if the side touches it, or is proven secure up to it.
    """
    proven = np.zeros(len(plan.box.sides), bool)
    if not plan.known_reasons:
        work.runner.attempt(lambda: _probe(work, plan, proven))
    coefficients, distances, to_capacity = _distances(work, plan)
    reasons = []
    for side, nearest in enumerate(distances.min(0, initial=np.inf)):
        if min(nearest, to_capacity[side]) > _TIGHT and not proven[side]:
            reasons.append(plan.known_reasons[side] if plan.known_reasons else Reason.unknown())
        elif to_capacity[side] <= nearest + _TIGHT:
            reasons.append(Reason(Constraint.CAPACITY, room=to_capacity[side]))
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
    if not work.prover.proof_for(plan.box).takes_any_plan or len(work.period.groups):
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
    gains: list[dict[tuple[Constraint, str, str], float]] = []
    for row, coefficient in zip(rows.tolist(), coefficients.tolist(), strict=True):
        if row >= len(security.limits):
            weights = {(Constraint.USER, "", ""): 1.0}
        elif branch_weights := security.branch_weights(row):
            describe = security.flow_limits.describe
            weights = {describe(each): weight for each, weight in branch_weights.items()}
        else:
            islands = security.island_weights[row]
            strongest = float(islands[abs(islands).argmax()])
            kind = Constraint.RESERVE_DOWN if strongest > 0 else Constraint.RESERVE_UP
            weights = {(kind, "", ""): abs(strongest)}
        gains.append({name: weight / coefficient for name, weight in weights.items()})
    # Relief has to loosen every tight row, so the least gain counts.
    scores = {
        name: (min(each.get(name, 0.0) for each in gains), gain)
        for own in gains
        for name, gain in own.items()
    }
    best = max(scores, key=lambda name: scores[name])
    return Reason(*best, gain=scores[best][0])
