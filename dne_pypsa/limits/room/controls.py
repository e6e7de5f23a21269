"""Chooses the control for each run of periods, and has the toolkit judge what it finds."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.room.ac import AcSides
from dne_pypsa.limits.room.dc import DcSides
from dne_pypsa.limits.room.one_infeed import OneInfeed
from dne_pypsa.limits.room.outcomes import Control, Trial
from dne_pypsa.limits.room.several_units import SeveralUnits
from dne_pypsa.model import Array, System

# Branches times outages. With more, the effects on all of them would not fit into memory, and a
# program finds the few that matter.
_MOST_PAIRS = 60_000


def blocks(
    system: System, flow: PowerFlow | None, plants: Array
) -> Iterator[tuple[Control, Array]]:
    """Every period once. Those of a block have the same grid, and need not be consecutive."""
    several = None
    for steps in _alike(system, flow):
        ac = AcSides(flow, system, steps[0]) if flow else None
        in_ac = ac.has_branch if ac else np.zeros(len(system.grid.branches), bool)
        dc = DcSides(system, steps[0], in_ac)
        control: Control
        if dc.fixes_units and len(in_ac) * len(system.outages) <= _MOST_PAIRS:
            control = OneInfeed(system, dc.with_outages(), ac, plants)
        else:
            control = several = several or SeveralUnits(system, flow, in_ac, plants)
        for first in range(0, len(steps), control.block):
            yield control, steps[first : first + control.block]


def _alike(system: System, flow: PowerFlow | None) -> list[Array]:
    traits = [system.port_weights, *([flow.toolkit.alike(system)] if flow else [])]
    varying = np.hstack([each[:, (each != each[0]).any(0)] for each in traits])
    if not varying.size:
        return [np.arange(len(system.hours))]
    frame = pd.DataFrame(varying)
    return list(frame.groupby(list(frame), sort=False, dropna=False).indices.values())


def disputed(flow: PowerFlow, system: System, trials: Iterable[Trial]) -> str:
    """Why the fast solvers cannot be trusted, in a user's words. Empty if the toolkit agrees."""
    for trial in trials:
        period = system.period(trial.step, None)
        before, after = (flow.solve(period, {"worst": each})[0] for each in trial[1:])
        if not before:
            continue
        bounds = np.maximum(flow.bounds(period), before.sides[0])
        if not (after and (after.sides[0] <= bounds + flow.tolerance).all()):
            return f"At {period.snapshot}, a point that the fast solver has passed fails."
        flow.remember_worst(period, after, bounds)
        if not flow.confirm():
            break
    return flow.dispute
