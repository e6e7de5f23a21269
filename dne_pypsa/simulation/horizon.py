"""The receding horizon, a stretch of periods at a time."""

import copy
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InfeasibleError
from dne_pypsa.limits.dispatcher import Dispatcher
from dne_pypsa.limits.fast.economic import Operation
from dne_pypsa.limits.outlook import Prices, prices_of
from dne_pypsa.limits.solver.clock import SETBACKS
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Period
from dne_pypsa.model.plan import Plan, Reason
from dne_pypsa.model.system import State
from dne_pypsa.results.fields import ESTIMATES, INSIDE
from dne_pypsa.simulation.problem import Problem
from dne_pypsa.verification.ac import ac_figures, worst_rows
from dne_pypsa.verification.check import Verifier

# Only the state crosses from one stretch to the next. So memory stays flat, and a run that is
# resumed or spread over workers breaks ties exactly as an unbroken one does.
STRETCH = 24
_SPILLED = 1e-6  # MW

Tick = Callable[[Mapping[int, str]], None]  # takes what went wrong in each step that is done

_NO_PLAN = {
    "status": "emergency",
    "samples": 0,
    "missed_samples": 0,
    "missed_bound": 0,
    "fitted_coverage": 0.0,
    **dict.fromkeys(ESTIMATES, 0.0),
    "expected_cost": np.nan,
    "limit_seconds": 0.0,
    "warning": "",
}


@dataclass(frozen=True, eq=False)
class Stretch:
    """Results of consecutive periods. `arrays` and `figures` have a line for each."""

    arrays: dict[str, Array]
    figures: dict[str, Array]
    binding: list[tuple[str, str, str, int]]  # constraint, branch, outage, periods
    causes: list[tuple[str, str, str, str, float]]  # unit, constraint, branch, outage, MWh lost
    overloads: list[tuple[str, str, str, float, float, int]]  # see `OVERLOAD`; and periods
    ac: list[tuple[Any, ...]]  # each bus's and branch's worst row, and its step

    @property
    def state(self) -> State:
        units = self.arrays["base_points"].shape[1]
        return State(self.arrays["output"][-1, :units], self.arrays["state_of_charge"][-1])


class Horizon:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        flow = copy.deepcopy(problem.flow)  # blocks may run side by side on one problem
        self.dispatcher = Dispatcher(problem.options, problem.extension, flow)
        self.verifier = (
            Verifier(problem.system.grid, problem.system.outages)
            if problem.options.verify
            else None
        )

    def run(self, steps: range, state: State | None, tick: Tick | None = None) -> Stretch:
        """Without a `state`, start from the network's own record."""
        system = self.problem.system
        state = state or system.state_before(steps[0])
        self.dispatcher.forget()
        arrays, figures, tally = [], [], _Tally()
        for step in steps:
            vectors, numbers = self._period(step, state, tally)
            vectors["initial_charge"] = state.charge
            state = system.state_after(step, state, vectors["output"][: len(system.units)])
            arrays.append({**vectors, "state_of_charge": state.charge})
            figures.append(numbers)
            if tick:
                tick({step: trouble_text(numbers["cause"], numbers["warning"])})
        return Stretch(
            _stacked(arrays),
            _stacked(figures),
            [(*key, count) for key, count in tally.binding.items()],
            [(*key, energy) for key, energy in tally.lost.items()],
            tally.overloads,
            list(worst_rows(pd.concat(tally.ac, ignore_index=True)).itertuples(False, None))
            if tally.ac
            else [],
        )

    def _period(
        self, step: int, state: State, tally: "_Tally"
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        problem, dispatcher = self.problem, self.dispatcher
        assert problem.available is not None
        dispatcher.clock.start(problem.options.time_limit)
        period, available = problem.system.period(step, state), problem.available[step]
        plan, reasons, cause = None, [], ""
        figures = _NO_PLAN | (ac_figures(None) if problem.flow else {})
        try:
            decision = dispatcher.decide(period, problem.sampler.select(step), available)
            plan, figures, reasons = decision.plan, decision.figures, decision.reasons
            period = replace(period, raised=decision.period.raised)
            if decision.ac is not None:
                tally.ac.append(decision.ac.assign(step=step))
        except InfeasibleError as error:
            cause = str(error)
        except SETBACKS as error:
            cause = f"No dispatch could be proven secure at {period.snapshot}: {error}."
        operation, failure = dispatcher.operate(plan, available)
        tally.add(period, plan, reasons, available, operation.output[len(period.units) :])
        figures = {
            **_outcome(period, plan, operation, available, prices_of(problem.options, period)),
            **figures,
            "seconds": dispatcher.clock.elapsed,
            "cause": cause,
            "warning": f"{figures['warning']} {failure}".strip(),
        }
        if self.verifier:
            figures["verified"] = bool(
                plan and self.verifier.check(period, plan.box, plan.base_points)
            )
        branches = dispatcher.branches
        flows = branches.flows(operation.output)[: len(period.rating)]
        flows += branches.factors.flows(operation.unserved)
        units, farms = np.split(operation.output, [len(period.units)])
        none = np.full(len(period.widest.upper), np.nan)
        own, totals = period.groups.split(plan.box if plan else Box(none, none))
        return {
            "lower": own.lower,
            "upper": own.upper,
            "group_lower": totals.lower,
            "group_upper": totals.upper,
            "base_points": plan.base_points if plan else units,
            "scheduled": plan.scheduled if plan else farms,
            "forecast": period.forecast,
            "available": available,
            "output": operation.output,
            "flows": flows,
            "unserved": operation.unserved,
        }, figures


def trouble_text(cause: str, warning: str) -> str:
    return f"{cause} {warning}".strip()


class _Tally:
    """In how many periods each constraint binds, and the MWh that each unit loses to it."""

    def __init__(self) -> None:
        self.binding: Counter[tuple[str, str, str]] = Counter()
        self.lost: dict[tuple[str, str, str, str], float] = defaultdict(float)
        self.overloads: list[tuple[str, str, str, float, float, int]] = []
        self.ac: list[pd.DataFrame] = []

    def add(
        self,
        period: Period,
        plan: Plan | None,
        reasons: list[Reason],
        available: Array,
        given: Array,
    ) -> None:
        self.overloads += [(*each, 1) for each in period.overloads()]
        self.binding.update({each[:3] for each in reasons if each.binds})
        alone = capped = available
        if plan:
            alone = np.minimum(available, plan.box.upper[: len(available)])
            capped = period.groups.capped(plan.box, available)

        def cause(side: int) -> tuple[str, str, str]:
            chosen = not reasons or reasons[side].room > 0 or reasons[side].constraint == "capacity"
            return ("method", "", "") if chosen else reasons[side][:3]

        for farm in np.flatnonzero(available - given > _SPILLED).tolist():
            cuts = [
                (cause(farm), available[farm] - alone[farm]),
                (
                    ("shortfall elsewhere" if plan else "emergency", "", ""),
                    capped[farm] - given[farm],
                ),
            ]
            for group in np.flatnonzero(period.groups.members[:, farm]).tolist():
                cuts.append((("group", period.groups.names[group], ""), alone[farm] - capped[farm]))
            for why, megawatts in cuts:
                if megawatts > _SPILLED:
                    self.lost[period.farms[farm], *why] += megawatts * period.hours


def _outcome(
    period: Period, plan: Plan | None, operation: Operation, available: Array, prices: Prices
) -> dict[str, Any]:
    spilled = (available - operation.output[len(period.units) :]) * period.hours
    unserved = operation.unserved.clip(0).sum() * period.hours
    cost = float(period.costs.of(operation.output)) * period.hours
    ramps, totals = Box(period.ramp_floor, period.ramp_ceiling), period.groups.with_totals
    return {
        "covered": bool(plan and plan.box.holds(totals(available), INSIDE)),
        "guaranteed": bool(
            plan and plan.box.holds(totals(period.groups.capped(plan.box, available)), INSIDE)
        ),
        "available_mwh": available.sum() * period.hours,
        "curtailed_mwh": spilled.sum(),
        "unserved_mwh": unserved,
        "surplus_mwh": (0.0 - operation.unserved).clip(0).sum() * period.hours,
        "cost": cost,
        "total_cost": cost + prices.curtailment @ spilled + prices.unserved * unserved,
        "hours": period.hours,
        "outran_ramp": not ramps.holds(operation.output[: len(period.units)], 10 * INSIDE),
    }


def _stacked(lines: list[dict[str, Any]]) -> dict[str, Array]:
    return {name: np.array([line[name] for line in lines]) for name in lines[0]}
