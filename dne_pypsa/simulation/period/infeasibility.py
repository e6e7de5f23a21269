"""Why a period has no secure dispatch, in MW.

The base case, (2)-(6), with a slack on every ramp, flow limit and balance. Each kind of slack
costs a thousand times the one before it, so the least drastic one gives way. No intact flow
gives way for the sake of one after an outage.
"""

import numpy as np

from dne_pypsa.errors import InfeasibleError, moment
from dne_pypsa.limits.dispatcher import Dispatcher
from dne_pypsa.limits.security import ElasticBlock, FlowLimits
from dne_pypsa.limits.solver import TOLERANCE, Clock, Program
from dne_pypsa.model import Array, Constraint

_MOST_CAUSES = 10  # as many as a message can hold
_BRANCHES = Constraint.BRANCH, Constraint.AFTER_OUTAGE


def infeasible(dispatcher: Dispatcher) -> InfeasibleError:
    """For the period that it has just failed to decide."""
    limits = dispatcher.flow_limits
    refused = dispatcher.options.existing_overloads == "refuse"
    cause = _diagnose(limits, Clock(), refused)
    return InfeasibleError(
        f"No secure dispatch exists at {moment(limits.period.snapshot)}: {cause}"
    )


def _diagnose(flow_limits: FlowLimits, clock: Clock, suggest_holding: bool) -> str:
    """Name the least that would have to give: ramps if they suffice, else branches or balance."""
    period = flow_limits.period
    program = Program(clock)
    span = flow_limits.period.without_ramps
    output = program.add_columns(span.lower, span.upper)
    up, down = ramps = program.add_columns(np.zeros((2, len(period.units))), np.inf, 1.0)
    terms = [(period.columns.of_units(output), 1), (up, -1), (down, 1)]
    program.add_sums(terms, period.units.ramp_floor, period.units.ramp_ceiling)
    imbalance = program.add_columns(np.zeros((2, len(period.wiring.balance))), np.inf, 1e6)
    block = ElasticBlock(program, flow_limits, output, imbalance, price=1e3)
    program.solve_feasible()

    def add_flow_limits() -> None:
        # Flows mean nothing without a balance.
        while program.values[imbalance].max() <= TOLERANCE and block.add_overloaded():
            program.solve_feasible()

    add_flow_limits()
    block.add_outages()
    add_flow_limits()

    def amounts(columns: Array) -> list[tuple[int, float]]:
        values = program.values[columns]
        return [(int(at), values[at]) for at in np.argsort(-values) if values[at] > TOLERANCE]

    causes = []
    kinds = []
    for columns, kind in zip(imbalance, ("is short of power", "is oversupplied"), strict=True):
        for island, amount in amounts(columns):
            causes.append(f"balance: {period.grid.island_name(island)} {kind} by {amount:.6g} MW")
    if not causes:
        for row, amount in zip(*block.overloads(), strict=True):
            constraint, name, outage = flow_limits.describe(int(row))
            text = f"{constraint} '{name}' is {amount:.6g} MW beyond its limit"
            if constraint in _BRANCHES:
                text = f"branch '{name}' is overloaded by {amount:.6g} MW"
            causes.append(text + (f" after the outage of '{outage}'" if outage else ""))
            kinds.append(constraint)
    if not causes:
        for columns, direction in zip(ramps, ("up", "down"), strict=True):
            for unit, amount in amounts(columns):
                name = period.columns.unit_names[unit]
                causes.append(f"'{name}' would have to ramp {direction} {amount:.6g} MW too far")
    if not causes:
        return "the grid alone has one, to within 1e-6 MW; look at extra_functionality."
    rest = len(causes) - _MOST_CAUSES
    text = "; ".join(causes[:_MOST_CAUSES]) + (f"; and {rest} more." if rest > 0 else ".")
    if suggest_holding and kinds and kinds[0] in (*_BRANCHES, Constraint.INTERFACE):
        text += " existing_overloads='hold' gives limits that make this no worse."
    return text
