"""What stops each limit from being wider."""

from collections import defaultdict
from functools import cache, partial

import numpy as np

from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.fast.widening import side_rows
from dne_pypsa.limits.security import Verdict
from dne_pypsa.model import Array, Box, Constraint, Plan, Reason

_TIGHT = 1e-4  # MW; a hundred times the tolerance, as a row's slack is divided by a shift factor
AT_CAPACITY = Reason(Constraint.CAPACITY)
Name = tuple[Constraint, str, str]  # a constraint's kind, its name and its outage


def explain(work: Workspace, plan: Plan) -> list[Reason]:
    """A reason for each of `plan.box.sides`, with the base points and all other sides fixed.

    A known row names the cause only if the side touches it, or is proven secure up to it.
    """
    all_rows_known = work.prover.security.complete and not work.runner.clock.expired
    proven = np.full(len(plan.box.sides), all_rows_known)
    if not (plan.known_reasons or proven.all()):
        work.runner.attempt(lambda: _probe(work, plan, proven))
    coefficients, distances, to_capacity = _distances(work, plan)
    nearest = distances.min(0, initial=np.inf)
    weights = cache(partial(_weights, work))
    full = to_capacity <= nearest + _TIGHT
    room = np.where(full, to_capacity, nearest)
    touches = np.minimum(nearest, to_capacity) <= _TIGHT
    room[room <= _TIGHT] = 0
    reasons = [AT_CAPACITY] * len(room)
    known = (touches | proven).tolist()
    stopped = np.flatnonzero(~full | (room > 0))
    tight = defaultdict(list)
    at, rows = np.nonzero(distances.T[stopped] <= nearest[stopped, None] + _TIGHT)
    found = stopped[at].tolist(), rows.tolist(), coefficients[rows, stopped[at]].tolist()
    for side, row, coefficient in zip(*found, strict=True):
        tight[side].append((row, coefficient))
    for side, left in zip(stopped.tolist(), room[stopped].tolist(), strict=True):
        if not known[side]:
            reason = plan.known_reasons[side] if plan.known_reasons else Reason.unknown()
            reasons[side] = reason._replace(room=reason.room * (reason.room > _TIGHT))
        elif full[side]:
            reasons[side] = Reason(Constraint.CAPACITY, room=left)
        else:
            name, gain = _name([(weights(row), coefficient) for row, coefficient in tight[side]])
            reasons[side] = Reason(*name, gain, left)
    return reasons


def _distances(work: Workspace, plan: Plan) -> tuple[Array, Array, Array]:
    coefficients, room = side_rows(work, plan)
    distances = np.full(coefficients.shape, np.inf)
    np.divide(room[:, None], coefficients, out=distances, where=coefficients > 0)
    return coefficients, distances, work.period.farms.widest.sides - plan.box.sides


def _probe(work: Workspace, plan: Plan, proven: Array) -> None:
    """Push out each side that no known row stops, to find the row that does."""
    if not work.prover.proof_for(plan.box).takes_any_plan or len(work.period.farms.groups):
        return
    reach = None
    for side in range(len(plan.box.sides)):
        while True:
            if reach is None:
                _, distances, to_capacity = _distances(work, plan)
                reach = np.vstack([distances, to_capacity]).min(0)
            if reach[side] <= _TIGHT:
                break
            sides = plan.box.sides
            known = len(work.prover.security.limits)
            sides[side] += reach[side]
            verdict = work.prover.check(plan.base_points, Box.from_sides(sides))
            proven[side] = verdict is Verdict.SECURE
            if verdict is not Verdict.BROKEN or known == len(work.prover.security.limits):
                break
            reach = None


def _weights(work: Workspace, row: int) -> dict[Name, float]:
    """The constraints inside one of `side_rows`."""
    security = work.prover.security
    if row >= len(security.limits):
        return {(Constraint.USER, "", ""): 1.0}
    branch_weights = security.branch_weights(row)
    if branch_weights:
        describe = security.flow_limits.describe
        return {describe(each): weight for each, weight in branch_weights.items()}
    islands = security.island_weights[row]
    strongest = float(islands[abs(islands).argmax()])
    kind = Constraint.RESERVE_DOWN if strongest > 0 else Constraint.RESERVE_UP
    return {(kind, "", ""): abs(strongest)}


def _name(rows: list[tuple[dict[Name, float], float]]) -> tuple[Name, float]:
    """Of the constraints inside the tight rows, the one whose relief frees the side most, and its
    gain. Each row comes with its coefficient on that side."""
    if len(rows) == 1:
        ((weights, coefficient),) = rows
        best = max(weights, key=weights.__getitem__)
        return best, weights[best] / coefficient
    # Relief has to loosen every tight row, so the least gain counts.
    scores = {
        name: (min(each.get(name, 0.0) / by for each, by in rows), weight / coefficient)
        for weights, coefficient in rows
        for name, weight in weights.items()
    }
    best = max(scores, key=scores.__getitem__)
    return best, scores[best][0]
