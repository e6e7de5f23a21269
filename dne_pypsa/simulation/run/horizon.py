"""The receding horizon, a stretch of periods at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dne_pypsa.limits.ac.findings import worst_of
from dne_pypsa.model import Array, Box, Columns, State
from dne_pypsa.simulation.period.decision import Decided, Decider
from dne_pypsa.simulation.period.incidents import as_text
from dne_pypsa.simulation.period.operation import Operated, follow, operate
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.simulation.run.tally import Tally

# Only the state crosses from one stretch to the next. So the solvers' memory stays bounded, and a
# run that is resumed or spread over workers breaks ties exactly as an unbroken one does.
STRETCH = 24
# An AC stretch starts with no tangents and ends with the toolkit, which takes ten periods' time.
# This is a day of five-minute dispatch.
AC_STRETCH = 288

IncidentRow = tuple[int, str, str]  # a step, and the kind and text of what went wrong in it
# It takes how many steps are done, and their incidents.
Tick = Callable[[int, list[IncidentRow]], None]


@dataclass(frozen=True, eq=False)
class Stretch:
    """Results of consecutive periods. `arrays` and `figures` have a row for each."""

    arrays: dict[str, Array]
    figures: dict[str, Array]
    binding: list[tuple[str, str, str, int]]  # constraint, branch, outage, periods
    causes: list[tuple[str, str, str, str, float]]  # unit, constraint, branch, outage, MWh lost
    overloads: list[tuple[Any, ...]]  # see `HELD`
    ac: list[tuple[Any, ...]]  # each bus's and branch's worst row, and its step
    incidents: list[IncidentRow]

    def __len__(self) -> int:
        return len(self.figures["seconds"])

    def last_state(self, columns: Columns) -> State:
        output = columns.of_units(self.arrays["output"][-1])
        return State(output, self.arrays["state_of_charge"][-1])


class Horizon:
    """With outcomes, each period is operated against its own. Without, as for a schedule, the
    units follow their base points, and nothing is known that was not at the start."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.decider = Decider(problem)

    def run(self, steps: range, state: State | None, tick: Tick | None = None) -> Stretch:
        """Without a `state`, start from the network's own record."""
        if self.decider.flow:
            self.decider.flow.forget()
        stretch = self._run(steps, state, tick)
        if not self.decider.confirmed():
            # These periods have been counted as done already.
            stretch = self._run(steps, state, tick and (lambda _, rows: tick(0, rows)))
        return stretch

    def _run(self, steps: range, state: State | None, tick: Tick | None) -> Stretch:
        decider = self.decider
        simulated = self.problem.available is not None
        decider.dispatcher.forget()
        decider.planner.forget()
        state = state or self.problem.system.state_before(steps[0])
        arrays = []
        figures = []
        tally = Tally()
        incidents: list[IncidentRow] = []
        for step in steps:
            decided = decider.decide(step, state, step if simulated else 0)
            if decided.decision and decided.decision.ac:
                tally.ac[step] = decided.decision.ac.findings
            if simulated:
                operated = operate(decider, decided)
            else:
                decided = decided.withheld()
                operated = follow(decider, decided)
            tally.add(decided, operated)
            decider.forget_ties()
            charges = {"initial_charge": state.charge}
            state = operated.state
            charges["state_of_charge" if simulated else "planned_charge"] = state.charge
            control = decider.voltage_control(decided, operated.output)
            arrays.append(
                _decisions(decided, operated.output) | operated.vectors | charges | control
            )
            figures.append(self._figures(decided, operated))
            rows = [(step, each.kind.value, each.text) for each in operated.incidents]
            incidents += rows
            if tick:
                tick(1, rows)
        return Stretch(
            _stacked(arrays),
            _stacked(figures),
            [(*key, count) for key, count in tally.binding.items()],
            [(*key, energy) for key, energy in tally.lost.items()],
            tally.overloads,
            worst_of(tally.ac),
            incidents,
        )

    def _figures(self, decided: Decided, operated: Operated) -> dict[str, Any]:
        warnings = operated.incidents[1:] if decided.cause else operated.incidents
        notes = {
            "seconds": self.decider.runner.clock.elapsed,
            "cause": decided.cause,
            "warning": as_text(warnings),
        }
        return operated.figures | decided.figures | notes | self.decider.verified(decided)


def _decisions(decided: Decided, output: Array) -> dict[str, Array]:
    """A period with no limits has its emergency dispatch in the place of base points."""
    period = decided.period
    plan = decided.decision.plan if decided.decision else None
    none = np.full(len(period.farms) + len(period.farms.groups), np.nan)
    farms, totals = period.farms.groups.split(plan.box if plan else Box(none, none))
    return {
        "lower": farms.lower,
        "upper": farms.upper,
        "group_lower": totals.lower,
        "group_upper": totals.upper,
        "base_points": plan.base_points if plan else period.columns.of_units(output),
        "scheduled": plan.scheduled if plan else period.columns.of_farms(output),
        "forecast": period.farms.forecast,
    }


def _stacked(rows: list[dict[str, Any]]) -> dict[str, Array]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
