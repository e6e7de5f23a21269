"""A run's stretches as one `Study`."""

import numpy as np
import pandas as pd

from dne_pypsa.model.grid import Array
from dne_pypsa.model.system import System
from dne_pypsa.results.fields import BRANCH, CAUSE, OVERLOAD, SITE, Study
from dne_pypsa.simulation.horizon import Stretch
from dne_pypsa.simulation.problem import Problem
from dne_pypsa.verification.ac import COLUMNS as AC
from dne_pypsa.verification.ac import worst_rows


def assemble(problem: Problem, stretches: list[Stretch], blocks: int) -> Study:
    system = problem.system
    storage = [system.units[at] for at in system.storage.units]
    columns = {
        "base_points": system.units,
        "output": system.units + system.farms,
        "flows": system.grid.branches,
        "unserved": system.grid.buses,
        "group_lower": system.groups.names,
        "group_upper": system.groups.names,
        "initial_charge": storage,
        "state_of_charge": storage,
    }
    frames = {
        name: pd.DataFrame(
            np.vstack([each.arrays[name] for each in stretches]),
            system.snapshots,
            pd.Index(columns.get(name, system.farms), name="name"),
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
            f"The run is split into {blocks} independent blocks: "
            "ramps and stored energy do not carry from one block to the next.",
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
