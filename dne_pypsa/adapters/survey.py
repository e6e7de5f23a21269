"""What a quote has to know of a network besides its `System`: which plants follow the weather,
which infeeds have no limit, and which loads or profiles could make the quote wrong."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pandapower.tables import Elements
from dne_pypsa.adapters.pypsa.tables import Reader, Table
from dne_pypsa.errors import Faults, subject
from dne_pypsa.history.cleaning import FAR_BEYOND, rounding
from dne_pypsa.keywords import Profiles
from dne_pypsa.model import Proviso

WIND = re.compile(r"(?i)wind|(?<![a-z])(wp|wt|wka)(?![a-z])")
SOLAR = re.compile(r"(?i)solar|photovolt|(?<![a-z])(r?t?pv|lv_res)(?![a-z])")
_HEAT = re.compile(r"(?i)thermal|collector")
_NO_FUEL = 1.0  # per MWh; studies give renewable plants a little cost, to break ties


def says_wind_or_solar(words: str) -> bool:
    return bool((WIND.search(words) or SOLAR.search(words)) and not _HEAT.search(words))


def _table(network: Any, kind: str) -> Table:
    return Reader(network, np.arange(len(network.snapshots))).lenient().table(kind)


def own_plants(network: Any, profiles: Profiles) -> list[str]:
    """The generators that follow the weather, for want of data that names them."""
    kinds = networks.generator_kinds(network)
    if not networks.is_pandapower(network):
        table = _table(network, "Generator")
        is_named = np.array(
            [says_wind_or_solar(f"{each} {kinds[each]}") for each in table.names], bool
        )
        share = table.series("p_max_pu")
        is_like = (share < 1).any(0) & (table.series("marginal_cost") < _NO_FUEL).all(0)
        is_plain = np.isnan(table.series("p_set")) & (table.series("p_min_pu") == 0) & (share <= 1)
        is_plain = is_plain.all(0) & (table.column("sign") == 1) & ~table.flag("committable")
        is_plain &= np.isfinite(table.column("p_nom"))
        return networks.electric(network, list(table.names[(is_like | is_named) & is_plain]))
    elements = Elements(network, profiles)
    found = []
    for kind in "gen", "sgen":
        power = elements.power(kind)
        capacity = elements.capacity(kind)
        slack = rounding(capacity)
        fits = (power.min(0) >= -slack) & (power.max(0) <= capacity + slack)
        names = elements.names[kind][fits & ~elements.flag(kind, "slack", False)]
        found += [name for name in names if says_wind_or_solar(kinds.get(name, ""))]
    return found


def unlimited(network: Any, profiles: Profiles) -> tuple[set[str], set[str]]:
    """The generators whose least output, and those whose most, only stands in for no limit."""
    if not networks.is_pandapower(network):
        table = _table(network, "Generator")
        sizes = table.column("p_nom")
        is_above = (sizes == 0) & ~table.flag("p_nom_extendable")
        names = set(table.names[np.isinf(sizes) | is_above])
        return names, names
    elements = Elements(network, profiles)

    def lacking(column: str) -> set[str]:
        return {
            name
            for kind in ("ext_grid", "gen")
            for name in elements.names[kind][
                elements.flag(kind, "slack", kind == "ext_grid")
                & ~np.isfinite(elements.varying(kind, column)).any(0)
            ]
        }

    return lacking("min_p_mw"), lacking("max_p_mw")


def doubts(
    network: Any, profiles: Profiles, snapshots: pd.Index, known: Collection[str]
) -> Iterator[str]:
    """Of loads and plants that may have other power than the user thinks. The output of the `known`
    plants is given. Refuses a profile that cannot be in MW."""
    kinds = networks.generator_kinds(network)
    if networks.is_pandapower(network):
        elements = Elements(network, profiles)
        _refuse_other_scales(elements)
        yield from _scaled(elements, "load", known)
        yield from _scaled(elements, "sgen", known)
        loads = _steady(elements, "load")
        loads = loads[elements.column("load", "p_mw")[network.load.index.isin(loads.index)] != 0]
        plants = [*_steady(elements, "gen"), *_steady(elements, "sgen")]
    else:
        table = _table(network, "Load")
        loads = table.names[~table.varying("p_set") & table.series("p_set").any(0)]
        table = _table(network, "Generator")
        is_steady = ~(table.varying("p_max_pu") | table.varying("p_set"))
        plants = list(table.names[is_steady & (table.capacity("p_nom", unlimited=True) > 0)])
    if len(snapshots) == 1:
        return
    if len(loads):
        yield Proviso(
            f"{subject('load', 'loads', loads)} has no profile, and draws the same in every "
            "period. If that is its peak, there is less room for export than this says."
        )
    unknown = (name for name in plants if name not in known)
    plants = [name for name in unknown if says_wind_or_solar(f"{name} {kinds.get(name, '')}")]
    if plants:
        yield Proviso(
            f"{subject('plant', 'plants', plants)} has no profile and no observed output, and "
            "gives the same by day and night. The room may be too large either way. Give it in "
            "observed."
        )


def _steady(elements: Elements, table: str) -> pd.Series:
    """The names of those in service that no profile changes."""
    frames = elements.profiles()
    varying = [each for column in ("p_mw", "scaling") for each in frames.get((table, column), ())]
    names = elements.names[table]
    return names[elements.in_service(table) & ~names.index.isin(varying)]


def _scaled(elements: Elements, table: str, known: Collection[str]) -> Iterator[str]:
    frames = elements.profiles()
    active, scaled = (list(frames.get((table, each), ())) for each in ("p_mw", "scaling"))
    names = elements.names[table]
    scaling = elements.column(table, "scaling", 1.0)
    has_power = (elements.column(table, "p_mw") != 0) | names.index.isin(active)
    is_scaled = (scaling != 1) & ~names.index.isin(scaled) & has_power & elements.in_service(table)
    if table != "load":
        is_scaled &= ~names.isin(known).to_numpy()
    if is_scaled.any():
        ends = np.unique(np.sort(scaling[is_scaled])[[0, -1]])
        factors = " to ".join(f"{each:g}" for each in ends)
        noun = "load" if table == "load" else "plant"
        yield Proviso(
            f"{subject(noun, f'{noun}s', names[is_scaled])} is "
            f"scaled by {factors}, with any profile that it has. For metered MW, set "
            f"net.{table}.scaling to 1."
        )


def _refuse_other_scales(elements: Elements) -> None:
    faults = Faults()
    for (kind, column), frame in elements.profiles().items():
        if column != "p_mw" or "sn_mva" not in elements.net[kind]:
            continue
        sizes = np.fmax(elements.capacity(kind), elements.column(kind, "sn_mva"))
        peaks = abs(elements.power(kind)).max(0)
        is_beyond = (peaks > FAR_BEYOND * sizes) & (sizes > 0)
        for at in np.flatnonzero(is_beyond & elements.net[kind].index.isin(frame.columns)):
            faults.add(
                f"The profile of {kind} '{elements.names[kind].iloc[at]}' reaches {peaks[at]:,.6g} "
                f"MW, and its size is {sizes[at]:g} MW. If it is in kW or W, convert it to MW.",
                "profiles of another scale",
            )
    faults.raise_any()
