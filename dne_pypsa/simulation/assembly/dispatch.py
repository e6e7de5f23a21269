"""One period's decision as a `Dispatch`."""

from typing import Any

import pandas as pd

from dne_pypsa.limits.dispatcher import Decision
from dne_pypsa.model import Guidance, MadeUpErrors, System
from dne_pypsa.results.fields import HELD, OVERLOAD, TAP, Dispatch
from dne_pypsa.results.summaries import CAUSE
from dne_pypsa.simulation.period.decision import Decided, Decider
from dne_pypsa.simulation.period.estimates import expected_total_cost
from dne_pypsa.simulation.period.incidents import as_text
from dne_pypsa.simulation.run.tally import held_in
from dne_pypsa.verification.ac import COLUMNS as AC
from dne_pypsa.verification.ac import worst_rows


def assemble_dispatch(decider: Decider, decided: Decided) -> Dispatch:
    problem = decider.problem
    system = problem.system
    decision = decided.decision
    assert decision
    figures = _figures(decider, decided, decision)
    plan = decision.plan
    farms = pd.Index(system.farm_names, name="name")
    units = pd.Index(system.unit_names, name="name")
    limited = pd.Index(system.farm_names + system.groups.names, name="name")
    limits = pd.DataFrame({"lower": plan.box.lower, "upper": plan.box.upper}, limited)
    charge = dict(zip(system.names["storage"], system.previous.charge[0].tolist(), strict=True))
    ac = worst_rows(decision.ac.findings.table) if decision.ac else pd.DataFrame(columns=AC)
    control = decider.voltage_control(decided, plan.base_case(system.columns))
    transformers, lawful = (pd.Index(problem.names[each], name="name") for each in ("taps", "laws"))
    is_uncontrolled = system.columns.setters.uncontrolled
    uncontrolled = farms[is_uncontrolled]
    signs = system.columns.data_signs
    covered = system.groups.split(plan.box)[0].times(signs).only(is_uncontrolled)
    forecast = pd.Series(signs * decided.period.farms.forecast + 0.0, farms, name="forecast")
    return Dispatch(
        snapshot=decision.period.snapshot,
        limits=limits[: len(farms)].drop(uncontrolled),
        base_points=pd.Series(plan.base_points, units, name="base_point"),
        scheduled=pd.Series(plan.scheduled, farms, name="scheduled").drop(uncontrolled),
        forecast=forecast.drop(uncontrolled),
        samples=pd.DataFrame(signs * decided.samples.limits + 0.0, columns=farms),
        binding=_binding(decision, limited).drop(uncontrolled, level="name"),
        log=pd.DataFrame(decider.runner.log, columns=["seconds", "stage", "event"]),
        summary=pd.Series({**figures, "seconds": decider.runner.clock.elapsed}),
        settings={**problem.settings(), "state_of_charge": charge},
        assumptions=problem.assumptions,
        group_limits=limits[len(farms) :].copy(),
        overloads=pd.DataFrame(decision.period.ratings.overloads(), columns=OVERLOAD),
        overloads_by_period=pd.DataFrame(held_in(decision.period), columns=HELD),
        ac=ac,
        planned_charge=_planned_charge(system, decided.guidance),
        taps=pd.DataFrame({end: control[f"{end}_tap"] for end in TAP}, transformers),
        reactive=pd.Series(control["reactive"], lawful, name="reactive"),
        uncontrolled_ranges=pd.DataFrame(vars(covered), uncontrolled),
        _uncontrolled_forecast=forecast[uncontrolled].to_frame(),
    )


def _figures(decider: Decider, decided: Decided, decision: Decision) -> dict[str, Any]:
    total_cost = expected_total_cost(decider.dispatcher, decision, decided.samples.costs)
    total_cost += decider.keeping_cost(decided.state, decision, decided.guidance)
    # Counting that cost can run out of time too, so the incidents are gathered again.
    incidents = decider.incidents(decided.state, decision, decided.samples, decided.guidance)
    figures: dict[str, Any] = {**decided.figures, "warning": as_text(incidents)}
    figures |= {"total_cost": total_cost, "hours": decided.period.hours}
    decider.runner.note(f"{figures['status']}, {figures['missed_samples']} samples missed")
    if any(isinstance(each, MadeUpErrors) for each in decider.problem.assumptions):
        figures["made_up_errors"] = True
    return figures | decider.verified(decided)


def _binding(decision: Decision, limited: pd.Index) -> pd.DataFrame:
    sides = pd.MultiIndex.from_product([["upper", "lower"], limited], names=["side", "name"])
    reasons = [(*each.cause, each.gain, each.room) for each in decision.reasons]
    return pd.DataFrame(reasons, sides.swaplevel(), [*CAUSE, "gain", "room_mw"]).sort_index()


def _planned_charge(system: System, guidance: Guidance | None) -> pd.DataFrame:
    snapshots = pd.Index(system.snapshots.astype(str) if guidance else [], name="snapshot")
    names = pd.Index(system.names["storage"] if guidance else [], name="name")
    return pd.DataFrame(guidance.levels if guidance else None, snapshots, names)
