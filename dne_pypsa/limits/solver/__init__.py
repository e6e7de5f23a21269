"""The HiGHS program, the clock, and convex costs."""

from dne_pypsa.limits.solver.clock import Clock, Infeasible, OutOfTime, OutOfWork, Stopped, Stuck
from dne_pypsa.limits.solver.costs import ConvexCost, coarse
from dne_pypsa.limits.solver.program import (
    NEGLIGIBLE,
    PRICED,
    SOLVER_TOLERANCE,
    TOLERANCE,
    Program,
    Terms,
    use_threads,
)
