"""What a stretch of periods adds up."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from dne_pypsa.limits.ac.findings import Findings
from dne_pypsa.limits.dispatcher import Decision
from dne_pypsa.model import Array, Constraint, Period
from dne_pypsa.simulation.period.decision import Decided
from dne_pypsa.simulation.period.operation import Operated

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

    def add(self, decided: Decided, operated: Operated) -> None:
        period = decided.period
        decision = decided.decision
        was_operated = "available" in operated.vectors
        if was_operated or decision:
            self.overloads += held_in(period)
        if decision:
            distinct = {each[:3]: each for each in decision.binding.values()}
            self.binding.update(each.cause for each in distinct.values())
        if was_operated:
            given = period.columns.of_farms(operated.output)
            self._add_losses(period, decision, operated.vectors["available"], given)
        elif decision:  # a schedule knows only what its limits take of the forecast
            forecast = period.farms.forecast
            given = period.farms.capped(decision.plan.box, forecast)
            self._add_losses(period, decision, forecast, given)

    def _add_losses(
        self, period: Period, decision: Decision | None, available: Array, given: Array
    ) -> None:
        denied = np.flatnonzero(period.farms.setters.envelopes & (given - available > _SPILLED))
        for farm in denied.tolist():
            why = "emergency", "", ""
            if decision:
                why = _cause(decision, len(decision.plan.box.upper) + farm)
            megawatts = given[farm] - available[farm]
            self.lost[period.columns.farm_names[farm], *why] += megawatts * period.hours
        curtailed = np.flatnonzero(available - given > _SPILLED)
        if not len(curtailed):
            return
        groups = period.farms.groups
        alone = capped = available  # under each farm's own limit, and under its group's too
        if decision:
            alone = np.minimum(available, groups.split(decision.plan.box)[0].upper)
            capped = groups.capped(decision.plan.box, available)
        otherwise = "shortfall elsewhere" if decision else "emergency", "", ""
        for farm in curtailed.tolist():
            cuts = [(_cause(decision, farm), available[farm] - alone[farm])]
            cuts.append((otherwise, capped[farm] - given[farm]))
            for group in np.flatnonzero(groups.members[:, farm]).tolist():
                cuts.append((("group", groups.names[group], ""), alone[farm] - capped[farm]))
            for why, megawatts in cuts:
                if megawatts > _SPILLED:
                    self.lost[period.columns.farm_names[farm], *why] += megawatts * period.hours


def _cause(decision: Decision | None, side: int) -> tuple[str, str, str]:
    """What stops a limit. If nothing does, the method has chosen it."""
    reason = decision.reasons[side] if decision and decision.reasons else None
    if reason is None or reason.room > 0 or reason.constraint is Constraint.CAPACITY:
        return "method", "", ""
    return reason.cause
