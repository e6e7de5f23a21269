"""A small pandapower net for tests."""

import pandapower as pp
from grids import history_of

STEADY = history_of({"W": [0]})


def small_net():
    net = pp.create_empty_network()
    farm, town = pp.create_buses(net, 2, 110, name=["farm", "town"])
    pp.create_line_from_parameters(
        net, farm, town, 1, 0, 1, 0, 0.5, name="tie", max_loading_percent=100
    )
    pp.create_load(net, town, 100)
    pp.create_ext_grid(net, town, name="G", min_p_mw=0, max_p_mw=200)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_sgen(net, farm, 20, name="W", max_p_mw=50)
    return net
