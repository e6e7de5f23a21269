"""The room on seeded grids, against the toolkits' own power flows and a program of our own."""

import numpy as np
import pytest
from generated import seeds
from grids import random_grid
from oracle import shift_factors
from scipy.optimize import linprog
from sites import TIMES, PandapowerSite, PypsaSite, hold_room_to_toolkit

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")


@pytest.mark.parametrize("seed", seeds(3))
def test_the_room_is_that_of_pypsa(seed):
    hold_room_to_toolkit(PypsaSite(seed))


@pytest.mark.pandapower
@pytest.mark.parametrize("seed", seeds(6))
def test_the_room_is_that_of_pandapower(seed):
    hold_room_to_toolkit(PandapowerSite(seed))


def most_by_program(network, outages, bus, sign):
    """The farms stand at their forecasts, and an interface keeps l0 + l1 within 25 MW."""
    units = network.generators
    homes = np.eye(len(network.buses))[network.buses.index.get_indexer([*units.bus, bus])].T
    demand = network.loads.p_set.to_numpy()
    rows = [shift_factors(network, lost)[0] for lost in [None, *outages]]
    ratings = np.r_[network.lines.s_nom, np.tile(1.3 * network.lines.s_nom, len(outages)), 25]
    rows = np.vstack([*rows, rows[0][0] + rows[0][1]])
    rows, ratings = np.vstack([rows, -rows]), np.tile(ratings, 2)
    most = units.p_nom * units.p_max_pu
    least = most.where(units.index.str.startswith("w"), units.p_nom * units.p_min_pu)
    bounds = [*zip(least, most, strict=True), (0, None) if sign > 0 else (None, 0)]
    costs = -sign * np.eye(len(bounds))[-1]
    balance = np.ones((1, len(bounds))), [demand.sum()]
    return -linprog(costs, rows @ homes, ratings + rows @ demand, *balance, bounds).fun


@pytest.mark.parametrize("seed", seeds(4))
def test_outages_and_interfaces_leave_the_room_of_a_plain_program(seed):
    network, _, _ = random_grid(seed, rating=2.5)
    network.loads["p_set"] *= 0.4
    network.generators.loc[["w0", "w1", "w2"], "p_max_pu"] = 0.1
    if seed % 2:  # one infeed
        network.remove("Generator", ["g1", "g2", "g3", "g4"])
        network.generators.loc["g0", ["p_nom", "p_min_pu"]] = 150, -0.4
    outages = ["l2", "l4", "l7"]
    rules = {
        "branch_outages": outages,
        "emergency_factor": 1.3,
        "interfaces": {"cut": {"branches": {"l0": 1, "l1": 1}, "min": -25, "max": 25}},
    }
    room = dne.hosting_capacity(network, pro_rata_cutoff=1e-6, **rules)
    if "Even with no newcomer" in repr(room) or room.settings["plants"]["curtailed_mwh"] > 1e-6:
        pytest.skip("the grid is full as it stands")
    for sign, found in (1, room.export_room), (-1, room.import_room):
        expected = [most_by_program(network, outages, bus, sign) for bus in found]
        assert list(found.iloc[0]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.pandapower
@pytest.mark.parametrize("seed", seeds(2))
def test_a_dispatched_unit_makes_room_in_ac(seed):
    """Some output of it has to pass just under the room, and none at 3 % more."""
    import pandapower as pp

    site = PandapowerSite(3 * seed)
    site.ac, site.factor = True, 1
    net, profiles = site.network, site.options["profiles"]
    pp.create_sgen(net, site.homes[0], 0, min_p_mw=-2, max_p_mw=4, controllable=True)
    room = dne.hosting_capacity(net, site.observed, 8, None, TIMES[:1], ac=True, profiles=profiles)
    plants = site.observed.to_numpy()[0] + np.outer(np.linspace(-2, 4, 121), [1, 0, 0])
    first = np.zeros(len(plants), int)
    for mw in room.export_room.iloc[0, 0], -room.import_room.iloc[0, 0]:
        under, more = (
            site.beyond(first, first + 8, first + share * mw, plants).max(1).min()
            for share in (0.995, 1.03)
        )
        assert under < 0.1 < more


@pytest.mark.parametrize("seed", seeds(4))
def test_the_search_and_the_program_cut_the_plants_alike(seed):
    """A second unit at the infeed changes nothing, but that a program then finds the room."""
    site = PypsaSite(6 * seed + 5)
    network = site.network
    network.generators.loc["grid", ["p_nom", "p_min_pu"]] = 1000, -1
    request = {"observed": 2 * site.observed.clip(upper=4), "pro_rata_cutoff": 1e-4}
    alone = dne.hosting_capacity(network, **request)
    network.add("Generator", "twin", bus="b0", p_nom=1e-4)
    best = dne.hosting_capacity(network, **request)
    for name in "export_room", "import_room":
        found, most = (getattr(each, name).iloc[:, 1:].to_numpy() for each in (alone, best))
        np.testing.assert_allclose(found, most, atol=0.01)
