"""The AC check of limits that are already decided."""

import numpy as np
import pandas as pd

from dne_pypsa.limits.ac.linearisation import MOST_ROUNDS, Linearisation
from dne_pypsa.limits.ac.stress import Stress, StressTest
from dne_pypsa.model import Plan


def examine(test: StressTest, plan: Plan) -> pd.DataFrame:
    """Only the corrective dispatches may give way to what it finds."""
    best = stress = test.stress(plan, test.flow_limits)
    linearisation, tangents = Linearisation(test, test.unavoidable(stress)), None

    def violation(stress: Stress) -> float:
        return np.inf if stress.diverged else (linearisation.excess(stress) - 1).clip(0).sum()

    left = 0.0  # the share of each violation that the next dispatches may leave
    for _ in range(MOST_ROUNDS if len(test.period.movable) > 1 else 0):
        if not (before := violation(stress)) or left > 0.8:
            break
        tangents = linearisation.after_failing(stress, tangents)
        eased = linearisation.bounds + left * linearisation.excess(stress).clip(0) * test.tolerance
        stress = test.stress(
            plan, test.flow_limits.of(Linearisation(test, eased).with_rows(tangents))
        )
        best = min(best, stress, key=violation)
        # Far from a cure, tangents may leave no dispatch. A part of the way gives better ones.
        left = (1 + left) / 2 if np.isclose(violation(stress), before, 0, 0.01) else 0.0
    return test.table(best, linearisation.bounds)
