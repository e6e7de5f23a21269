"""Limits around fixed base points: free widening, and the ranges of the paper's baseline."""

import contextlib
from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.fast.policy import PolicyMaster
from dne_pypsa.limits.security.proof import Verdict
from dne_pypsa.limits.solver.clock import Stopped
from dne_pypsa.limits.solver.program import Program
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box, Plan

_RETREATS = (0.9, 0.5, 0.2)  # shares of a widening to try when the whole has no proof


def side_rows(work: Workspace, plan: Plan) -> tuple[Array, Array]:
    """The known security rows, then the user's, as `coefficients @ growth <= room`."""
    coefficients, room = work.prover.security.on_sides(work.period.windows(plan.base_points))
    user = work.user_rows
    output = np.concatenate([plan.base_points, plan.scheduled])
    coefficients = np.vstack([coefficients, user.on_sides])
    room = np.concatenate([room, user.limits - user.on_output @ output])
    coefficients[coefficients < 1e-10] = 0
    return coefficients, np.maximum(room - coefficients @ plan.box.sides, 0)


def widen(
    work: Workspace, plan: Plan, upper: bool, lower: bool, prices: Array | None = None
) -> Plan:
    """Move the chosen sides out as far as the base points allow, evenly by capacity.

    With `prices` by farm, the price-weighted width comes first and evenness settles ties.
    """
    period, prover = work.period, work.prover
    start = plan.box.sides
    span = (period.widest.sides - start).clip(0) * np.repeat([upper, lower], len(period.farms))
    try:
        verdict = Verdict.BROKEN
        while verdict is Verdict.BROKEN:
            known = len(prover.security.limits)
            growth = _share_out(work, plan, span, prices)
            wider = replace(plan, box=_grown(work, plan, growth))
            verdict = prover.check(plan.base_points, wider.box, thorough=True)
            if verdict is Verdict.BROKEN and known == len(prover.security.limits):
                raise Stopped("a known security row is broken")
        if verdict is Verdict.SECURE:
            return wider
        for share in (1.0, *_RETREATS):
            wider = replace(plan, box=_grown(work, plan, share * growth))
            if _served_by_policy(work, wider) or (
                share < 1 and prover.check(plan.base_points, wider.box, True) is Verdict.SECURE
            ):
                break
        else:
            share, wider = 0.0, plan
        if share == 1:
            return wider
        prover.clock.note(f"{share:.0%} of the free widening could be proven secure")
    except Stopped as reason:
        prover.clock.note(f"stopped: {reason}")
        return replace(plan, optimal=False)
    return wider if prices is None else replace(wider, optimal=False)


def _grown(work: Workspace, plan: Plan, growth: Array) -> Box:
    return Box.from_sides(np.minimum(plan.box.sides + growth, work.period.widest.sides))


def _served_by_policy(work: Workspace, plan: Plan) -> bool:
    with contextlib.suppress(Stopped):
        policy = PolicyMaster(work, np.empty(0, int), shape=plan.box)
        policy.program.set_bounds(policy.base, plan.base_points, plan.base_points)
        policy.program.set_bounds(policy.scheduled, plan.scheduled, plan.scheduled)
        return isinstance(policy.reach(plan.box), Plan)
    return False


def _share_out(work: Workspace, plan: Plan, span: Array, prices: Array | None) -> Array:
    """Raise all sides together; those that are blocked stay, and the others go on."""
    coefficients, room = side_rows(work, plan)
    limiting = coefficients @ span > room
    if not limiting.any():
        return span
    program, room = Program(work.prover.clock), room[limiting]
    growth = program.add_columns(0.0, span)
    rows = program.add_rows(growth, coefficients[limiting], upper=room)
    rising, values = span > 0, np.zeros(len(span))
    if prices is not None:
        program.set_costs(growth, -np.tile(prices, 2))
        program.solve_feasible()
        # The optimal ranges are those that keep every priced bound and row tight.
        values, tight = program.values[growth], program.duals()[rows] < -1e-7
        settled = abs(program.reduced_costs()[growth]) > 1e-7
        program.set_row_bounds(rows[tight], room[tight], room[tight])
        program.set_bounds(growth[settled], values[settled], values[settled])
        program.set_costs(growth, 0.0)
        rising &= ~settled
    shares = np.tile(work.period.capacity / work.period.capacity.max(), 2)
    level = program.add_columns([0.0], np.inf, -1.0).repeat(len(span))
    floors = program.add_rows(np.c_[growth, level], np.c_[np.ones(len(span)), -shares])
    program.set_row_bounds(floors[rising], 0.0, np.inf)
    # Rounding can make a later round infeasible; the round before it stands.
    while rising.any() and program.solve():
        values = program.values[growth].clip(0, span)
        pressure = np.where(rising, program.duals()[floors] * shares, -1)
        blocked = pressure >= min(1e-9, pressure.max())
        program.set_bounds(growth[blocked], (values[blocked] - 1e-11).clip(0), span[blocked])
        program.set_row_bounds(floors[blocked], -np.inf, np.inf)
        rising &= ~blocked
    return values.clip(0, span)
