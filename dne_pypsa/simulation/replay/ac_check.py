"""The AC check of limits that are already decided."""

import numpy as np

from dne_pypsa.limits.ac.findings import Findings
from dne_pypsa.limits.ac.linearisation import MOST_ROUNDS
from dne_pypsa.limits.ac.search import search
from dne_pypsa.limits.ac.stress import Stress, StressTest
from dne_pypsa.limits.ac.tangents import Tangents
from dne_pypsa.model import Plan


def examine(test: StressTest, plan: Plan) -> Findings:
    """Only the corrective dispatches may give way to what it finds."""
    best = stress = search(test, plan, test.flow_limits)
    bounds = test.unavoidable(stress)
    tangents = Tangents.none(test.period)

    def violation(stress: Stress) -> float:
        return np.inf if stress.diverged else (test.excess(stress, bounds) - 1).clip(0).sum()

    left = 0.0  # the share of each violation that the next dispatches may leave
    for _ in range(MOST_ROUNDS if len(test.period.units.movable) > 1 else 0):
        before = violation(stress)
        if not before or left > 0.8:
            break
        tangents = tangents.after_failing(test, stress, bounds)
        eased = bounds + left * test.excess(stress, bounds).clip(0) * test.flow.tolerance
        stress = search(test, plan, test.flow_limits.of(tangents.added_to(test, eased)))
        best = min(best, stress, key=violation)
        # Far from a cure, tangents may leave no dispatch. A part of the way gives better ones.
        left = (1 + left) / 2 if np.isclose(violation(stress), before, 0, 0.01) else 0.0
    return Findings.of(test, best, bounds)
