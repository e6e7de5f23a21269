"""A decision as a `Dispatch`, and a run's stretches as one `Study`."""

from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.limits.dispatcher import Decision
from dne_pypsa.limits.runner import Runner
from dne_pypsa.model import Array, IndependentBlocks, System
from dne_pypsa.results.fields import BRANCH, CAUSE, OVERLOAD, SITE, Dispatch, Study
from dne_pypsa.results.layout import layouts
from dne_pypsa.simulation.horizon import Stretch
from dne_pypsa.simulation.problem import Problem
from dne_pypsa.verification.ac import COLUMNS as AC
from dne_pypsa.verification.ac import worst_rows


def assemble_dispatch(
    problem: Problem, decision: Decision, runner: Runner, samples: Array, figures: dict[str, Any]
) -> Dispatch:
    system, plan = problem.system, decision.plan
    farms, units = pd.Index(system.farms, name="name"), pd.Index(system.units, name="name")
    limited = pd.Index(system.farms + system.groups.names, name="name")
    limits = pd.DataFrame({"lower": plan.box.lower, "upper": plan.box.upper}, limited)
    sides = pd.MultiIndex.from_product([["upper", "lower"], limited], names=["side", "name"])
    reasons = [(*each.cause, each.gain, each.room) for each in decision.reasons]
    charge = dict(zip(system.names["storage"], system.previous.charge[0].tolist(), strict=True))
    return Dispatch(
        snapshot=decision.period.snapshot,
        limits=limits[: len(farms)].copy(),
        base_points=pd.Series(plan.base_points, units, name="base_point"),
        scheduled=pd.Series(plan.scheduled, farms, name="scheduled"),
        forecast=pd.Series(system.forecast[0], farms, name="forecast"),
        samples=pd.DataFrame(samples, columns=farms),
        binding=pd.DataFrame(reasons, sides.swaplevel(), [*CAUSE, "gain", "room_mw"]).sort_index(),
        log=pd.DataFrame(runner.log, columns=["seconds", "stage", "event"]),
        summary=pd.Series({**figures, "seconds": runner.clock.elapsed}),
        settings={**problem.options.settings(), "state_of_charge": charge},
        assumptions=problem.assumptions,
        group_limits=limits[len(farms) :].copy(),
        overloads=pd.DataFrame(decision.period.overloads(), columns=OVERLOAD),
        ac=pd.DataFrame(columns=AC) if decision.ac is None else worst_rows(decision.ac.table),
    )


def assemble(problem: Problem, stretches: list[Stretch], blocks: int) -> Study:
    system = problem.system
    declared = layouts(Study)
    frames = {
        name: pd.DataFrame(
            np.vstack([each.arrays[name] for each in stretches]),
            system.snapshots,
            pd.Index(system.names[declared[name].of], name="name"),
        )
        for name in stretches[0].arrays
    }
    frames["unserved"] = frames["unserved"].loc[:, frames["unserved"].any()]
    figures = {
        name: np.concatenate([each.figures[name] for each in stretches])
        for name in stretches[0].figures
    }
    held = pd.DataFrame(
        [row for each in stretches for row in each.overloads], columns=[*OVERLOAD, "periods"]
    )
    lost = [row for each in stretches for row in each.causes]
    causes = pd.DataFrame(lost, columns=["name", *CAUSE, "curtailed_mwh"])
    binding = pd.DataFrame(
        [row for each in stretches for row in each.binding], columns=[*CAUSE, "periods"]
    )
    binding = binding.groupby(CAUSE, as_index=False).sum()
    ac = worst_rows(
        pd.DataFrame([row for each in stretches for row in each.ac], columns=[*AC, "snapshot"])
    )
    settings = {**problem.options.settings(), "blocks": blocks}
    assumptions = problem.assumptions
    if blocks > 1:
        assumptions += (
            IndependentBlocks(
                f"The run is split into {blocks} independent blocks: "
                "ramps and stored energy do not carry from one block to the next."
            ),
        )
    return Study(
        **frames,
        periods=pd.DataFrame(figures, system.snapshots),
        binding=binding.sort_values("periods", ascending=False, kind="stable", ignore_index=True),
        settings=settings,
        assumptions=assumptions,
        ac=ac.assign(snapshot=system.snapshots[ac["snapshot"].to_numpy(int)].astype(str)),
        **_geography(system, frames["flows"].to_numpy()),
        causes=causes.groupby(["name", *CAUSE], as_index=False).sum(),
        overloads=held.groupby(CAUSE, as_index=False).agg(
            {"limit_mw": "min", "overload_mw": "max", "periods": "sum"}
        ),
    )


def _geography(system: System, flows: Array) -> dict[str, pd.DataFrame]:
    grid, (ports, columns) = system.grid, system.ports
    buses, homes = np.array(grid.buses, object), ports[columns >= len(system.units)]
    rated = np.isfinite(system.rating) & (system.rating > 0)
    loading = pd.DataFrame(100 * abs(flows) / np.where(rated, system.rating, np.nan))
    sites = [system.farms, buses[homes], *system.places[homes].T]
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
