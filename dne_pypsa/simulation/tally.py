"""What a stretch of periods adds up."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from dne_pypsa.limits.ac.findings import Findings
from dne_pypsa.limits.dispatcher import Decision
from dne_pypsa.model import Array, Constraint, Period

_SPILLED = 1e-6  # MW; less is the solver's rounding


def held_in(period: Period) -> list[tuple[Any, ...]]:
    return [
        (*each, period.ratings.why_held.value, str(period.snapshot))
        for each in period.ratings.overloads()
    ]


class Tally:
    """In how many periods each constraint binds, and the MWh that each unit loses to it."""

    def __init__(self) -> None:
        self.binding: Counter[tuple[str, str, str]] = Counter()
        self.lost: dict[tuple[str, str, str, str], float] = defaultdict(float)
        self.overloads: list[tuple[Any, ...]] = []  # see `HELD`
        self.ac: dict[int, Findings] = {}  # by step

    def add(
        self, period: Period, decision: Decision | None, available: Array, given: Array
    ) -> None:
        self.overloads += held_in(period)
        plan, reasons = (decision.plan, decision.reasons) if decision else (None, [])
        if decision:
            distinct = {each[:3]: each for each in decision.binding.values()}
            self.binding.update(each.cause for each in distinct.values())
        if not len(cut := np.flatnonzero(available - given > _SPILLED)):
            return
        alone = capped = available
        if plan:
            alone = np.minimum(available, plan.box.upper[: len(available)])
            capped = period.farms.groups.capped(plan.box, available)

        def cause(side: int) -> tuple[str, str, str]:
            chosen = (
                not reasons
                or reasons[side].room > 0
                or reasons[side].constraint is Constraint.CAPACITY
            )
            return ("method", "", "") if chosen else reasons[side].cause

        for farm in cut.tolist():
            cuts = [
                (cause(farm), available[farm] - alone[farm]),
                (
                    ("shortfall elsewhere" if plan else "emergency", "", ""),
                    capped[farm] - given[farm],
                ),
            ]
            for group in np.flatnonzero(period.farms.groups.members[:, farm]).tolist():
                cuts.append(
                    (("group", period.farms.groups.names[group], ""), alone[farm] - capped[farm])
                )
            for why, megawatts in cuts:
                if megawatts > _SPILLED:
                    self.lost[period.columns.farm_names[farm], *why] += megawatts * period.hours
