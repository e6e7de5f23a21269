"""Progressive filling: several outputs or limits rise together, each until a row stops it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dne_pypsa.limits.security import Slack
from dne_pypsa.limits.security.rows import SecurityRows
from dne_pypsa.limits.solver import TOLERANCE, Program, Terms
from dne_pypsa.model import Array, Box, Plan


class Turn(NamedTuple):
    """Who rises at what pace, and how far at most. Arrays are by farm."""

    pace: Array
    up_to: Array


class Solvable(Protocol):
    """A program that adds the rows which its solution breaks."""

    program: Program

    def solve_feasible(self) -> None: ...


def evenly(coefficients: Array, room: Array, span: Array, pace: Array) -> Array:
    """Raise all sides together; those that are blocked stay, and the others go on.

    At a level t, a side has grown by `min(t * pace, span)`. A row's load is then linear in t
    between the levels at which sides end, so running sums tell the level that fills it.
    """
    growth = span.copy()
    full = coefficients @ np.maximum(span, 0.0) > room
    if not full.any():
        return growth
    coefficients = coefficients[full]
    room = room[full]
    rising = np.flatnonzero((span > 0) & coefficients.any(0))
    ends = span[rising] / pace[rising]
    order = ends.argsort()
    rising = rising[order]
    ends = ends[order]
    rates = coefficients.take(rising, 1) * pace[rising]
    while (full := rates @ ends > room).any():
        rates = rates[full]
        room = room[full]
        loads = rates * ends
        moves = rates > 0
        ended = loads.cumsum(1) - loads
        speeds = rates[:, ::-1].cumsum(1)[:, ::-1]
        # The load is concave, so it is the least of its pieces, and the last to fill tells.
        pieces = np.divide(
            room[:, None] - ended, speeds, out=np.zeros(rates.shape), where=speeds > 0
        )
        levels = np.minimum(pieces.max(1, initial=0), ends[-1])
        # A row stops its sides at that level, unless another row stops one of them sooner.
        caps = np.where(moves, levels[:, None], np.inf)
        first = caps.min(0)
        blocked = moves[~((caps > first) & moves).any(1)].any(0)
        stopped = rising[blocked]
        left = np.flatnonzero(~blocked)
        growth[stopped] = np.minimum(first[blocked] * pace[stopped], span[stopped])
        room = np.maximum(room - rates @ (np.minimum(ends, first) * blocked), 0.0)
        rising = rising[left]
        ends = ends[left]
        rates = rates.take(left, 1)
    return growth


def raised_evenly(
    slack: Slack | None, security: SecurityRows, turns: Sequence[Turn]
) -> tuple[Plan, Array] | None:
    """With one infeed, a secure schedule needs no solver: from their least outputs, the farms rise
    in `turns`. Room that a turn gives beyond a forecast is kept free, and is not scheduled. Also
    gives the farms' part in each row that stops them."""
    if slack is None:
        return None
    period = slack.flow_limits.period
    columns = period.columns
    farms = period.farms
    top = np.max([np.where(pace > 0, up_to, farms.offered) for pace, up_to in turns], 0)
    (_, dispatch, _), passes = slack.dispatches(np.array([farms.least, farms.offered, top]))
    can_idle = passes[0]
    parts = np.empty((0, len(farms)))
    if not passes[1:].all():
        if not (
            can_idle and security.complete and np.array_equal(slack.free, period.units.movable)
        ):
            return None
        on_units = columns.of_units(security.normals)
        parts = columns.of_farms(security.normals)
        # The infeed's own range stands in for its window, so that it keeps to its ramps.
        room = security.limits - on_units @ slack.units.centre + abs(on_units) @ slack.units.radius
        room -= parts @ farms.least
        limiting = parts.clip(0) @ (top - farms.least) > room
        parts = parts[limiting]
        room = room[limiting]
        risen = np.zeros(len(farms))
        for pace, up_to in turns:
            left = (room - parts.clip(0) @ risen).clip(0)
            risen += evenly(parts.clip(0), left, (up_to - farms.least - risen) * (pace > 0), pace)
        (dispatch,), (served,) = slack.dispatches(np.fmin(farms.least + risen, farms.offered)[None])
        if not served:
            return None
    scheduled = columns.of_farms(dispatch)
    return Plan(Box(scheduled, scheduled), columns.of_units(dispatch), scheduled), parts


def raised_by_program(
    block: Solvable, output: Array, least: Array, rises: Sequence[Array] | Array, cutoff: float
) -> list[Array]:
    """Solve a block in which the `output` columns go up from their `least`, a rise after another.

    Each round maximises the share t of a rise, which may be negative, that all who still move get.
    Those that load what stops t keep it. The others go on, and may take a MW from the stopped ones
    for each `1 / cutoff` that they gain. A column may have two rises, and then needs all of the
    first for any of the second. Gives the rows that hold each rise.
    """
    program = block.program
    program.solve_feasible()
    is_free = np.ones(len(output), bool)
    earlier = np.zeros(len(output))  # the MW of a rise that is complete
    earlier_shares = output.copy()
    rows = []
    for rise in rises:
        signs = np.sign(rise)
        sizes = abs(rise)
        rising = np.flatnonzero(is_free & (sizes > TOLERANCE))
        kept = [np.empty(0, int)]
        while len(rising):
            share = program.add_columns([0.0], 1.0, -sizes[rising].sum())
            terms: Terms = [
                (output[rising], signs[rising]),
                (share, -sizes[rising]),
                (earlier_shares[rising], -earlier[rising]),
            ]
            floors = program.add_sums(terms, lower=(signs * least)[rising])
            block.solve_feasible()
            (reached,) = program.values[share]
            pressure = program.duals()[floors]
            is_complete = reached > 1 - 1e-9
            stopped = (pressure >= cutoff * pressure.max()) | is_complete
            program.drop_rows(floors[~stopped])
            kept.append(floors[stopped])
            program.set_bounds(share, 0.0, reached)
            program.set_costs(share, -sizes[rising[stopped]].sum() / cutoff)
            is_free[rising[stopped]] = is_complete
            earlier[rising[stopped]] = sizes[rising[stopped]]
            earlier_shares[rising[stopped]] = share
            rising = rising[~stopped]
        rows.append(np.concatenate(kept))
    block.solve_feasible()
    return rows
