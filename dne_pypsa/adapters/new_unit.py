"""A copy of a network with one more renewable unit, which follows another per unit of capacity."""

from typing import Any

import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pandapower.tables import Elements, profile_frames
from dne_pypsa.errors import InputError, suggestion
from dne_pypsa.history.history import match_names
from dne_pypsa.keywords import Profiles


def with_new_unit(
    network: Any, profiles: Profiles, name: str, bus: Any, size: float, like: str
) -> tuple[Any, Profiles]:
    """It has the forecast, kind and marginal cost of `like`, and no reactive power of its own."""
    network = networks.duplicate(network)
    if networks.is_pandapower(network):
        return network, _add_sgen(network, profiles, name, bus, size, like)
    buses = network.c.buses.static.index
    generators = network.c.generators
    found = match_names([bus], buses)[0]
    if found not in buses:
        raise InputError(f"bus: the network has no bus '{bus}'.{suggestion(bus, buses)}")
    followed = {
        column: generators.dynamic[column].get(like, generators.static.at[like, column])
        for column in ("p_max_pu", "marginal_cost")
    }
    carrier = generators.static.at[like, "carrier"]
    network.add("Generator", name, bus=found, p_nom=size, carrier=carrier, **followed)
    return network, profiles


def _add_sgen(
    net: Any, profiles: Profiles, name: str, bus: Any, size: float, like: str
) -> Profiles:
    import pandapower

    profiles = profile_frames(net, profiles) or None
    elements = Elements(net, profiles)
    buses = elements.names["bus"]
    known = {str(index): index for index in buses.index} | dict(
        zip(buses, buses.index, strict=True)
    )
    # A number is an index. As text it is first a name, since nets often number those too.
    index = known.get(match_names([bus], known)[0]) if isinstance(bus, str) else bus
    if index not in buses.index:
        raise InputError(f"bus: the net has no bus '{bus}'.{suggestion(bus, buses)}")
    if not net.bus.at[index, "in_service"]:
        raise InputError(f"bus: '{buses[index]}' is out of service.")
    table = "sgen" if like in elements.names["sgen"].to_numpy() else "gen"
    at = list(elements.names[table]).index(like)
    element = net[table].index[at]
    forecast = elements.power(table)[:, at]
    forecast = forecast * size / elements.capacity(table)[at]
    fields = {"name": name, "sn_mva": size, "max_p_mw": size, "controllable": False}
    new = pandapower.create_sgen(
        net, index, forecast[0], type=net[table].at[element, "type"], **fields
    )
    costs = net.poly_cost[(net.poly_cost["et"] == table) & (net.poly_cost["element"] == element)]
    for price in costs["cp1_eur_per_mw"][:1]:
        pandapower.create_poly_cost(net, new, "sgen", price)
    if not (profiles and elements.profiled):
        return profiles
    others = elements.profiles().get(("sgen", "p_mw"))
    series = pd.Series(forecast, elements.snapshots, name=new)
    return {**profiles, ("sgen", "p_mw"): pd.concat([others, series.to_frame()], axis=1)}
