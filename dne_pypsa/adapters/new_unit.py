"""A copy of a network with more renewable units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pandapower.tables import Elements, element_names, profile_frames
from dne_pypsa.errors import Faults, InputError, suggestion
from dne_pypsa.history.history import match_names
from dne_pypsa.keywords import Profiles
from dne_pypsa.quiet import ignoring


@dataclass(frozen=True, eq=False)
class NewUnit:
    """It has no reactive power of its own."""

    name: str
    bus: Any  # as `find_buses` gives it
    size: float
    # A unit whose forecast per MW, kind and marginal cost it has, or its own forecast per MW by
    # snapshot. With neither, its forecast is 0.
    like: str | pd.Series | None = None


def all_buses(network: Any) -> dict[str, Any]:
    """Those that a unit can connect to, by name, as `find_buses` gives them."""
    if not networks.is_pandapower(network):
        return {name: name for name in networks.electric_buses(network)}
    names = element_names(network)["bus"][network.bus["in_service"].astype(bool)]
    return dict(zip(names, names.index, strict=True))


def find_buses(network: Any, buses: Sequence[Any], option: str) -> list[Any]:
    """Each as PyPSA spells it, or as pandapower's index."""
    for bus in buses:
        if not isinstance(bus, str | int | float | np.number) or isinstance(bus, bool):
            raise InputError(f"{option}: {bus!r:.80} is not the name or the index of one bus.")
    is_net = networks.is_pandapower(network)
    if is_net:
        names = element_names(network)["bus"]
        known = {str(index): index for index in names.index}
        known |= dict(zip(names, names.index, strict=True))
    else:
        names = network.c.buses.static.index.to_series()
        known = {name: name for name in names}
    faults = Faults()
    found = []
    for bus, name in zip(buses, match_names(buses, known), strict=True):
        # A number is an index. As text it is first a name, since nets often number those too.
        key = bus if is_net and not isinstance(bus, str) else known.get(name)
        if key not in names.index:
            whole = "net" if is_net else "network"
            faults.add(f"{option}: the {whole} has no bus '{bus}'.{suggestion(bus, names)}", option)
        elif is_net and not network.bus.at[key, "in_service"]:
            faults.add(f"{option}: '{names[key]}' is out of service.", option)
        found.append(key)
    faults.raise_any()
    return found


def with_new_units(
    network: Any, profiles: Profiles, units: Sequence[NewUnit], snapshots: pd.Index | None = None
) -> tuple[Any, Profiles]:
    """A pandapower net with no profiles gets the `snapshots`, and is the same in all of them."""
    network = networks.duplicate(network)
    if networks.is_pandapower(network):
        return network, _add_sgens(network, profiles, units, snapshots)
    names = [each.name for each in units]
    buses = [each.bus for each in units]
    network.add("Generator", names, bus=buses, p_nom=[each.size for each in units], p_max_pu=0.0)
    static = network.c.generators.static
    dynamic = network.c.generators.dynamic
    for unit in units:
        if isinstance(unit.like, pd.Series):
            known = networks.snapshots_of(network, None)
            dynamic["p_max_pu"][unit.name] = unit.like.reindex(known, fill_value=0.0).to_numpy()
        elif unit.like is not None:
            for column in "carrier", "p_max_pu", "marginal_cost":
                static.loc[unit.name, column] = static.at[unit.like, column]
                if unit.like in dynamic.get(column, ()):
                    dynamic[column][unit.name] = dynamic[column][unit.like]
    return network, profiles


def _add_sgens(
    net: Any, profiles: Profiles, units: Sequence[NewUnit], snapshots: pd.Index | None
) -> Profiles:
    import pandapower

    profiles = profile_frames(net, profiles) or None
    elements = Elements(net, profiles)
    # Data may name a gen by its index, which no new sgen must then have.
    first = max([-1, *net.gen.index, *net.sgen.index]) + 1
    index = range(first, first + len(units))
    forecasts = {}
    followed = {}
    for new, unit in zip(index, units, strict=True):
        if isinstance(unit.like, pd.Series):
            shares = unit.like.reindex(elements.snapshots, fill_value=0.0).to_numpy()
            forecasts[new] = unit.size * shares
        elif unit.like is not None:
            table = "sgen" if unit.like in elements.names["sgen"].to_numpy() else "gen"
            at = list(elements.names[table]).index(unit.like)
            forecasts[new] = elements.power(table)[:, at] * unit.size / elements.capacity(table)[at]
            followed[new] = table, net[table].index[at]
    is_profiled = bool(profiles and elements.profiled)
    others = elements.profiles().get(("sgen", "p_mw"))
    sizes = [each.size for each in units]
    buses = [each.bus for each in units]
    powers = [forecasts[new][0] if new in forecasts else 0.0 for new in index]
    fields = {"name": [each.name for each in units], "sn_mva": sizes, "max_p_mw": sizes}
    with ignoring(FutureWarning):  # of pandas, on how pandapower adds the rows
        pandapower.create_sgens(net, buses, powers, index=list(index), **fields)
    if "controllable" in net.sgen:
        net.sgen.loc[index, "controllable"] = False
    for new, (table, element) in followed.items():
        net.sgen.loc[new, "type"] = net[table].at[element, "type"]
        costs = net.poly_cost.query("et == @table and element == @element")
        for price in costs["cp1_eur_per_mw"][:1]:
            pandapower.create_poly_cost(net, new, "sgen", price)
    if not is_profiled:
        if snapshots is None:
            return profiles
        return {("sgen", "p_mw"): pd.DataFrame({first: 0.0}, snapshots)}
    if not forecasts:
        return profiles
    assert isinstance(profiles, dict)
    frame = pd.concat([others, pd.DataFrame(forecasts, elements.snapshots)], axis=1)
    return {**profiles, ("sgen", "p_mw"): frame}
