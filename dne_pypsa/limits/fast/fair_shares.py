"""The operator's rule: output rises as a common share of the forecast until a constraint binds.

Each round maximises the share t of the units that still rise, `output ≥ t · forecast`. Those that
load what stops t keep it as their share. On a meshed grid every unit loads every branch a little,
so as in operators' constraint groups, only a real part counts: 2 % of the largest. The others go
on, and may take a MW from the stopped ones for each 50 that they gain.
"""

import numpy as np

from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.security.branches import PowerFlow
from dne_pypsa.limits.solver.program import Program
from dne_pypsa.model.grid import Array

_REAL_PART = 0.02


def fair_schedule(work: Workspace, ranks: Array) -> Array:
    """The farms' output, with the lowest rank served first."""
    period, program = work.period, Program(work.prover.clock)
    forecast, units = period.forecast, program.add_columns(period.lowest, period.highest)
    output = program.add_columns(0.0, forecast)
    flow = PowerFlow(program, work.prover.branches, np.r_[units, output])
    work.user_rows.add_to(program, flow.columns)
    program.solve_feasible()
    for rank in np.unique(ranks):
        rising = np.flatnonzero((ranks == rank) & (forecast > 1e-6))
        while len(rising):
            share = program.add_columns([0.0], 1.0, -forecast[rising].sum())
            floors = program.add_sums([(output[rising], 1), (share, -forecast[rising])], lower=0.0)
            flow.settle()
            reached, pressure = program.values[share], program.duals()[floors]
            stopped = (pressure >= _REAL_PART * pressure.max()) | (reached > 1 - 1e-9)
            program.drop_rows(floors[~stopped])
            program.set_bounds(share, 0.0, reached)
            program.set_costs(share, -forecast[rising[stopped]].sum() / _REAL_PART)
            rising = rising[~stopped]
    flow.settle()
    return program.values[output].clip(0, forecast)
