"""A decision as a `Dispatch`, and a run's stretches as one `Study` or `Schedule`."""

from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.limits.runner import Runner
from dne_pypsa.model import Array, IndependentBlocks, System
from dne_pypsa.results.fields import BRANCH, CAP, HELD, OVERLOAD, SITE, Dispatch, Study
from dne_pypsa.results.layout import layouts
from dne_pypsa.results.notes import CAUSE
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.simulation.deciding import Decided
from dne_pypsa.simulation.horizon import Stretch
from dne_pypsa.simulation.outcome import cap_figure
from dne_pypsa.simulation.problem import Problem
from dne_pypsa.simulation.tally import held_in
from dne_pypsa.verification.ac import COLUMNS as AC
from dne_pypsa.verification.ac import worst_rows


def assemble_dispatch(
    problem: Problem, decided: Decided, runner: Runner, figures: dict[str, Any]
) -> Dispatch:
    system, decision, guidance = problem.system, decided.decision, decided.guidance
    assert decision
    plan, samples = decision.plan, decided.samples.limits
    farms, units = (
        pd.Index(system.farm_names, name="name"),
        pd.Index(system.unit_names, name="name"),
    )
    limited = pd.Index(system.farm_names + system.groups.names, name="name")
    limits = pd.DataFrame({"lower": plan.box.lower, "upper": plan.box.upper}, limited)
    sides = pd.MultiIndex.from_product([["upper", "lower"], limited], names=["side", "name"])
    reasons = [(*each.cause, each.gain, each.room) for each in decision.reasons]
    charge = dict(zip(system.names["storage"], system.previous.charge[0].tolist(), strict=True))
    return Dispatch(
        snapshot=decision.period.snapshot,
        limits=limits[: len(farms)].copy(),
        base_points=pd.Series(plan.base_points, units, name="base_point"),
        scheduled=pd.Series(plan.scheduled, farms, name="scheduled"),
        forecast=pd.Series(decided.period.farms.forecast, farms, name="forecast"),
        samples=pd.DataFrame(samples, columns=farms),
        binding=pd.DataFrame(reasons, sides.swaplevel(), [*CAUSE, "gain", "room_mw"]).sort_index(),
        log=pd.DataFrame(runner.log, columns=["seconds", "stage", "event"]),
        summary=pd.Series({**figures, "seconds": runner.clock.elapsed}),
        settings={**problem.options.settings(), "state_of_charge": charge},
        assumptions=problem.assumptions,
        group_limits=limits[len(farms) :].copy(),
        overloads=pd.DataFrame(decision.period.ratings.overloads(), columns=OVERLOAD),
        overloads_by_period=pd.DataFrame(held_in(decision.period), columns=HELD),
        ac=pd.DataFrame(columns=AC)
        if decision.ac is None
        else worst_rows(decision.ac.findings.table),
        planned_charge=pd.DataFrame(
            guidance.levels if guidance else None,
            pd.Index(system.snapshots.astype(str) if guidance else [], name="snapshot"),
            pd.Index(system.names["storage"] if guidance else [], name="name"),
        ),
    )


def _shared(problem: Problem, stretches: list[Stretch], kind: type, lost: str) -> dict[str, Any]:
    """The fields that a study and a schedule have in common. `lost` names the energy by cause."""
    snapshots, declared = problem.snapshots, layouts(kind)
    frames = {
        name: pd.DataFrame(
            np.vstack([each.arrays[name] for each in stretches]),
            snapshots,
            pd.Index(problem.system.names[declared[name].of], name="name"),
        )
        for name in stretches[0].arrays
    }
    figures = {
        name: np.concatenate([each.figures[name] for each in stretches])
        for name in stretches[0].figures
    }

    def table(name: str, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(
            [row for each in stretches for row in getattr(each, name)], columns=columns
        )

    binding = table("binding", [*CAUSE, "periods"]).groupby(CAUSE, as_index=False).sum()
    causes = table("causes", ["name", *CAUSE, lost]).groupby(["name", *CAUSE], as_index=False)
    by_period = table("overloads", HELD)
    held = by_period.assign(periods=1).groupby(CAUSE, as_index=False)
    ac = worst_rows(table("ac", [*AC, "snapshot"]))
    return frames | {
        "periods": pd.DataFrame(figures, snapshots),
        "binding": binding.sort_values(
            "periods", ascending=False, kind="stable", ignore_index=True
        ),
        "settings": problem.options.settings(),
        "assumptions": problem.assumptions,
        "ac": ac.assign(snapshot=snapshots[ac["snapshot"].to_numpy(int)].astype(str)),
        "causes": causes.sum(),
        "overloads": held.agg({"limit_mw": "min", "overload_mw": "max", "periods": "sum"}),
        "overloads_by_period": by_period,
    }


def assemble_schedule(problem: Problem, stretch: Stretch) -> Schedule:
    return Schedule(**_shared(problem, [stretch], Schedule, "above_limit_mwh"))


def assemble(problem: Problem, stretches: list[Stretch], blocks: int) -> Study:
    fields = _shared(problem, stretches, Study, "curtailed_mwh")
    fields["unserved"] = fields["unserved"].loc[:, fields["unserved"].any()]
    fields["settings"]["blocks"] = blocks
    if blocks > 1:
        fields["assumptions"] += (
            IndependentBlocks(
                f"The run is split into {blocks} independent blocks: "
                "ramps and stored energy do not carry from one block to the next."
            ),
        )
    system, periods = problem.system, fields["periods"]
    caps = [
        (cap.name, cap.quantity, cap.limit, periods.pop(cap_figure(at)).sum(), cap.whole)
        for at, cap in enumerate(system.caps)
    ]
    inherited = {
        name: frame.iloc[: problem.count].rename_axis(columns="name")
        if frame.size
        else pd.DataFrame()
        for name, frame in vars(system.inherited).items()
    }
    return Study(
        **fields,
        **_geography(system, fields["flows"].to_numpy()),
        _caps=pd.DataFrame([each for each in caps if each[0]], columns=CAP),
        _charge_worth=_charge_worth(problem, fields["prices"].to_numpy()),
        _fixed_output=inherited["output"],
        _fixed_initial_charge=inherited["initial_charge"],
        _fixed_charge=inherited["charge"],
        _commitment=inherited["status"],
    )


def _charge_worth(problem: Problem, prices: Array) -> pd.DataFrame:
    """What a MWh that is left in each storage would earn at the mean price of its bus."""
    system, last = problem.system, problem.count - 1
    storage = system.storage
    columns = system.columns.storage
    period = system.period(last, None)
    # Load that was shed in the run says little of the time after it.
    dearest = period.dearest_fuel
    seen = np.nan_to_num(prices[:, system.columns.buses[columns]]).clip(-dearest, dearest)
    mean = np.average(seen, 0, system.hours[: problem.count])
    mean *= period.wiring.balance[:, columns].sum(0)
    cost = system.costs.linear[last, columns] + storage.discharge_cost[last]
    worth = (mean - cost) * storage.discharging[last]
    worth = worth - sum(cap.price[last] * cap.per_charge for cap in system.caps)
    worth = worth.clip(0) * system.weights[last] / system.hours[last]
    # After the network's last snapshot, only a cycle has a use for it.
    worth = np.where(storage.expires[last] > 0, 0.0, worth)
    return pd.DataFrame({"name": pd.Series(system.names["storage"], dtype=object), "worth": worth})


def _geography(system: System, flows: Array) -> dict[str, pd.DataFrame]:
    grid = system.grid
    buses = np.array(grid.buses, object)
    homes = system.columns.of_farms(system.columns.buses)
    rating = system.rating[: len(flows)]
    rated = np.isfinite(rating) & (rating > 0)
    loading = pd.DataFrame(100 * abs(flows) / np.where(rated, rating, np.nan))
    sites = [system.farm_names, buses[homes], *system.places[homes].T]
    places = np.hstack([system.places[grid.start], system.places[grid.end]]).T
    branches = [
        grid.branches,
        buses[grid.start],
        buses[grid.end],
        *places,
        loading.max(),
        loading.mean(),
    ]
    return {
        "sites": pd.DataFrame(dict(zip(SITE, sites, strict=True))),
        "branches": pd.DataFrame(dict(zip(BRANCH, branches, strict=True))),
    }
