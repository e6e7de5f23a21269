"""Why a period has no secure dispatch, in MW.

The base case, (2)-(6), with a slack on every ramp, flow limit and balance. Each kind of slack
costs a thousand times the one before it, so the least drastic one gives way.
"""

import numpy as np

from dne_pypsa.limits.security.branches import Branches
from dne_pypsa.limits.security.holding import Overloads
from dne_pypsa.limits.solver.clock import Clock
from dne_pypsa.limits.solver.program import TOLERANCE, Program
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Period
from dne_pypsa.model.plan import beyond_text

_MOST_CAUSES = 10


def _add_ramps(program: Program, period: Period, units: Array) -> Array:
    up, down = excess = program.add_columns(np.zeros((2, len(units))), np.inf, 1.0)
    program.add_sums([(units, 1), (up, -1), (down, 1)], period.ramp_floor, period.ramp_ceiling)
    return excess


def _add_balance(program: Program, period: Period, output: Array) -> Array:
    islands, demand = np.eye(len(period.balance)), period.island_demand
    short, surplus = imbalance = program.add_columns(np.zeros((2, len(islands))), np.inf, 1e6)
    terms = [(output, period.balance), (short, islands), (surplus, -islands)]
    program.add_products(terms, demand, demand)
    return imbalance


def diagnose(branches: Branches, clock: Clock) -> str:
    """Name the least that would have to give: ramps if they suffice, else branches or balance."""
    period, program = branches.period, Program(clock)
    output = program.add_columns(
        np.r_[period.minimum, 0 * period.forecast], np.r_[period.maximum, period.forecast]
    )
    ramps = _add_ramps(program, period, output[: len(period.units)])
    imbalance = _add_balance(program, period, output)
    overloads = Overloads(program, branches, output, 1e3)
    program.solve_feasible()
    # Flows mean nothing without a balance.
    while program.values[imbalance].max() <= TOLERANCE and overloads.add_broken():
        program.solve_feasible()

    def amounts(columns: Array) -> list[tuple[int, float]]:
        values = program.values[columns]
        return [(int(at), values[at]) for at in np.argsort(-values) if values[at] > TOLERANCE]

    causes = []
    for columns, kind in zip(imbalance, ("is short of power", "is oversupplied"), strict=True):
        for island, amount in amounts(columns):
            causes.append(f"balance: {period.grid.island_name(island)} {kind} by {amount:.6g} MW")
    if not causes:
        for at, amount in amounts(overloads.relief):
            kind, name, outage = branches.describe(int(overloads.rows[at]))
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
