"""The AC check of limits that are already decided."""

import numpy as np

from dne_pypsa.limits.ac.corrections import Corrections
from dne_pypsa.limits.ac.cure import Incurable
from dne_pypsa.limits.ac.findings import Findings
from dne_pypsa.limits.ac.search import search
from dne_pypsa.limits.ac.stress import Stress, StressTest
from dne_pypsa.model import Plan


def examine(test: StressTest, plan: Plan) -> Findings:
    """Our solver finds the points and their corrective dispatches, and the toolkit solves each
    that is the worst for some side. If the two disagree, the toolkit does the search too."""
    flow = test.flow
    bounds = Incurable(test).bounds
    stress = search(test, plan, Corrections(test, plan, test.flow_limits, bounds), bounds)
    flow.remember_worst(test.period, stress.points, test.bounds)
    if not flow.confirm():
        return examine(test, plan)
    if flow.is_trusted and stress.points:
        worst = np.unique(stress.anchors)
        named = {stress.points.names[at]: stress.points.outputs[at] for at in worst}
        points, diverged = flow.solve(test.period, named, by_toolkit=True)
        stress = Stress(points, stress.diverged + diverged)
    return Findings.of(test, stress, bounds)
