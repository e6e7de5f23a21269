"""A proof for a whole box at once: each unit responds linearly to each farm."""

import numpy as np

from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.solver.clock import Clock, Stopped
from dne_pypsa.limits.solver.program import TOLERANCE, Program
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box


def affine_obstacles(
    branches: Branches, windows: Box, box: Box, rows: Array, clock: Clock
) -> Array | None:
    """None if an affine response serves the box. Otherwise, what stands in its way.

    That is a line for each limiting branch row (`rows` are tried first): its flow's swing with
    each farm under the best response. The line's signs point at a corner worth testing.
    """
    period = branches.period
    count = len(period.units)
    units, farms = np.flatnonzero(windows.radius > 0), np.flatnonzero(box.radius > 0)
    centre = np.concatenate([windows.centre, box.centre])
    program = Program(clock)
    # Line 0 is the move from the windows' centres; the others respond to one farm each.
    rise, fall = program.add_columns(np.zeros((2, 1 + len(farms), len(units))), np.inf)
    moves = np.hstack([rise, fall])
    overload = program.add_columns([0.0], np.inf, 1.0)
    program.add_rows(np.vstack([rise, fall]).T, 1.0, upper=windows.radius[units])

    def effects(coefficients: Array) -> tuple[Array, Array]:
        """What a row sees of `moves`, and of the centre and each farm's swing."""
        swings = coefficients[count + farms] * box.radius[farms]
        seen = np.concatenate([coefficients[units], -coefficients[units]])
        return seen, np.concatenate([[coefficients @ centre], swings])

    for balance, demand in zip(period.balance, period.island_demand, strict=True):
        seen, given = effects(balance)
        given[0] -= demand
        program.add_rows(moves, seen, -given, -given)

    added, caps = np.empty(0, int), np.empty(0, int)
    while True:
        for coefficients, limit in zip(
            branches.coefficients(rows), branches.limits(rows), strict=True
        ):
            seen, given = effects(coefficients)
            parts = program.add_columns(np.zeros((len(farms), 2)), np.inf)
            program.add_rows(
                np.hstack([moves[1:], parts]), np.append(seen, [-1, 1]), -given[1:], -given[1:]
            )
            cap = program.add_rows(
                np.concatenate([moves[0], parts.ravel(), overload]),
                np.concatenate([seen, np.ones(parts.size), [-1]]),
                upper=limit - given[0],
            )
            caps = np.append(caps, cap)
        added = np.concatenate([added, rows])
        if not program.solve():
            return np.vstack([box.radius, -box.radius])  # the balance itself is in the way
        response = np.zeros((len(centre), 1 + len(box.radius)))
        response[np.ix_(units, np.append(0, 1 + farms))] = (
            program.values[rise] - program.values[fall]
        ).T
        swing = branches.farm_factors * box.radius + branches.response(response[:, 1:])
        if program.objective > TOLERANCE:
            return branches.signed(added[program.duals()[caps] < 0], swing)
        rows, excess = branches.overloads(branches.flows(centre + response[:, 0]), swing)
        if not len(rows):
            return None
        rows = branches.worst(rows, excess, most=10)
        if np.isin(rows, added).any():
            raise Stopped("a branch limit is still broken after it was added")
