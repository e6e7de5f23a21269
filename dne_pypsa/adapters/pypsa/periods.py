"""One investment period of a PyPSA network, as a network of its own."""

from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.solution import MEMO, same
from dne_pypsa.adapters.pypsa.storage import LEVELS, Reservoirs
from dne_pypsa.adapters.pypsa.tables import Reader
from dne_pypsa.errors import listing, warn


def single_period(network: Any, period: Any) -> Any:
    import pypsa

    single = pypsa.Network(name=network.name)
    single.set_snapshots(network.snapshot_weightings.loc[period].index)
    single.snapshot_weightings = network.snapshot_weightings.loc[period]
    for component in network.components:
        if component.name == "SubNetwork" or component.static.empty:
            continue
        static = component.static.drop(single.c[component.name].static.index, errors="ignore")
        if "build_year" in static:
            static = static.assign(active=component.get_active_assets(period))
        target = single.c[component.name]
        target.static = static if target.static.empty else pd.concat([target.static, static])
        for attribute, frame in component.dynamic.items():
            if not frame.empty:
                target.dynamic[attribute] = frame.loc[period].set_axis(single.snapshots)
        for attribute, curves in getattr(component, "piecewise", {}).items():
            target.piecewise[attribute] = curves.copy()
    if network.is_solved:
        single.meta[MEMO] = {"optimised": True}
    for kind in LEVELS:
        _carry_levels(network, single, period, kind)
    _share_constraints(network, single, period)
    return single


def _carry_levels(network: Any, single: Any, period: Any, kind: str) -> None:
    """Storage that lives through several periods starts and ends at its solved levels."""
    table = Reader(single, np.arange(len(single.snapshots))).lenient().table(kind)
    if not len(table):
        return
    names = LEVELS[kind]
    energy = Reservoirs(table)
    target = single.c[kind]
    active = pd.DataFrame(
        {each: network.c[kind].get_active_assets(each) for each in network.periods}
    )
    solved = table.reader.solution.optimised
    levels = network.c[kind].dynamic[names.level].reindex(columns=table.names).fillna(0.0)
    cycles_alone = table.flag(f"{names.cyclic}_per_period")
    restarts = table.flag(f"{names.initial}_per_period")
    kept = (1 - table.series("standing_loss")[0]) ** single.snapshot_weightings["stores"].iloc[0]
    unknown = []
    for at, name in enumerate(table.names):
        lived = list(active.columns[active.loc[name]])
        if cycles_alone[at] or restarts[at]:
            target.static.loc[name, names.cyclic] = cycles_alone[at]
            continue
        is_first = period == lived[0]
        is_last = period == lived[-1]
        inherits = len(lived) > 1 and (energy.cyclic[at] or not is_first)
        hands_on = len(lived) > 1 and (energy.cyclic[at] or not is_last)
        if not solved:
            unknown += [name] * bool(inherits)
            continue
        if inherits:
            before = lived[lived.index(period) - 1]
            target.static.loc[name, names.initial] = levels.loc[before, name].iloc[-1] * kept[at]
            target.static.loc[name, names.cyclic] = False
        end = np.clip(levels.loc[period, name].iloc[-1], energy.least[-1, at], energy.most[-1, at])
        if hands_on and not same(end, energy.least[-1, at]):
            target.dynamic[f"{names.level}_set"][name] = np.r_[energy.target[:-1, at], end]
    if unknown:
        warn(
            f"{kind} {listing(unknown)}: the network is not solved, so the level that it brings "
            f"into {period} is unknown. Solve the network first, or give state_of_charge."
        )


def _share_constraints(network: Any, single: Any, period: Any) -> None:
    """A limit on energy counts the years of its periods, and its price their weight."""
    constraints = single.c.global_constraints.static
    stated = constraints["investment_period"]
    constraints = constraints[stated.isna() | (stated == period)].copy()
    weightings = network.investment_period_weightings
    years, weight = weightings.loc[period, ["years", "objective"]]
    on_energy = constraints["type"].isin(["primary_energy", "operational_limit"])
    for_all = on_energy & constraints["investment_period"].isna() & (len(weightings) > 1)
    if for_all.any():
        warn(
            f"GlobalConstraint {listing(constraints.index[for_all])}: it holds for all investment "
            f"periods together, so {period} gets an even share for each year."
        )
    constraints["constant"] /= np.select(
        [for_all, on_energy], [weightings["years"].sum(), years], 1
    )
    constraints["mu"] *= np.where(on_energy, years / weight, 1)
    single.c.global_constraints.static = constraints.assign(investment_period=np.nan)
