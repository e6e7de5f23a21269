"""Why a period has no secure dispatch, in MW."""

import numpy as np

from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.solver.clock import Clock
from dne_pypsa.limits.solver.program import TOLERANCE, Program
from dne_pypsa.model.grid import Array
from dne_pypsa.model.plan import beyond_text

_MOST_CAUSES = 10


def diagnose(branches: Branches, clock: Clock) -> str:
    """Name the least that would have to give: ramps if they suffice, else branches or balance."""
    period = branches.period
    count = len(period.units)
    program = Program(clock)
    output = program.add_columns(
        np.r_[period.minimum, np.zeros(len(period.farms))], np.r_[period.maximum, period.forecast]
    )
    ramps = program.add_columns(np.zeros((2, count)), np.inf)
    program.add_rows(
        np.c_[output[:count], ramps.T], [1.0, -1.0, 1.0], period.ramp_floor, period.ramp_ceiling
    )
    islands = np.eye(len(period.balance))
    imbalance = program.add_columns(np.zeros((2, len(islands))), np.inf)
    program.add_rows(
        np.r_[output, imbalance.ravel()],
        np.hstack([period.balance, islands, -islands]),
        period.island_demand,
        period.island_demand,
    )
    program.set_costs(imbalance, 1e6)
    program.set_costs(ramps, 1.0)
    rows, overloads = np.empty(0, int), np.empty(0, int)
    while True:
        program.solve_feasible()
        if program.values[imbalance].max() > TOLERANCE:
            break  # flows mean nothing without a balance
        new, excess = branches.overloads(branches.flows(program.values[output]))
        unseen = ~np.isin(new, rows)
        if not unseen.any():
            break
        new = branches.worst(new[unseen], excess[unseen])
        relief = program.add_columns(np.zeros(len(new)), np.inf, 1e3)
        coefficients = np.hstack([branches.coefficients(new), -np.eye(len(new))])
        program.add_rows(np.r_[output, relief], coefficients, upper=branches.limits(new))
        rows, overloads = np.r_[rows, new], np.r_[overloads, relief]

    def amounts(columns: Array) -> list[tuple[int, float]]:
        values = program.values[columns]
        return [(int(at), values[at]) for at in np.argsort(-values) if values[at] > TOLERANCE]

    causes = []
    for columns, kind in zip(imbalance, ("is short of power", "is oversupplied"), strict=True):
        for island, amount in amounts(columns):
            causes.append(f"balance: {period.grid.island_name(island)} {kind} by {amount:.6g} MW")
    if not causes:
        for at, amount in amounts(overloads):
            kind, name, outage = branches.describe(int(rows[at]))
            after = f" after the outage of '{outage}'" if outage else ""
            causes.append(f"{beyond_text(kind, name, amount)}{after}")
    if not causes:
        for columns, direction in zip(ramps, ("up", "down"), strict=True):
            for unit, amount in amounts(columns):
                name = period.units[unit]
                causes.append(f"'{name}' would have to ramp {direction} {amount:.6g} MW too far")
    if not causes:
        return "the grid alone has one, to within 1e-6 MW; look at extra_functionality"
    rest = len(causes) - _MOST_CAUSES
    return "; ".join(causes[:_MOST_CAUSES]) + (f"; and {rest} more" if rest > 0 else "")
