"""Which branch outages a study has to survive."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dne_pypsa.errors import Faults, listing, suggestion, warn
from dne_pypsa.model.assumptions import Proviso
from dne_pypsa.model.system import System

BranchOutages = str | Iterable[str | tuple[str, str]] | None


def with_outages(system: System, chosen: BranchOutages, emergency_factor: float) -> System:
    """Branches go by name or, as in PyPSA, by (component, name)."""
    if chosen is None:
        return system
    branches = system.grid.branches
    bridges = system.grid.bridges()
    notes: list[str] = []
    if isinstance(chosen, str) and chosen == "all":
        outages = [at for at in range(len(branches)) if at not in bridges]
        if bridges:
            names = listing(branches[at] for at in sorted(bridges))
            note = f"Outages that would split the grid are left out: {names}."
            notes.append(note if outages else Proviso(f"No outage is covered. {note}"))
            warn(notes[-1])
    else:
        positions = {name: at for at, name in enumerate(branches)}
        faults = Faults()
        outages = []
        for branch in [chosen] if isinstance(chosen, str) else chosen:
            name = str(branch)
            if isinstance(branch, tuple | list):
                name = ":".join(map(str, branch))
                name = name if name in positions else str(branch[-1])
            if name not in positions:
                hint = suggestion(name, branches)
                faults.add(f"branch_outages: '{name}' is no line or transformer in service.{hint}")
            elif positions[name] in bridges:
                faults.add(
                    f"branch_outages: losing '{name}' splits the grid, and no dispatch can "
                    "prepare for that. Take it off the list."
                )
            else:
                outages.append(positions[name])
        faults.raise_any()
    return replace(
        system,
        outages=np.unique(np.array(outages, dtype=int)),
        emergency_factor=emergency_factor,
        assumptions=(*system.assumptions, *notes),
    )
