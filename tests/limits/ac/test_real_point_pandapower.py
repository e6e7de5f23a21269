"""The point that is checked is the one that `runpp` solves, and only the incurable is held."""

import numpy as np
import pandapower as pp
import pandapower.networks as stock
import pandas as pd
import pytest
from grids import history_of
from pandapower import control

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
HISTORY = history_of({"W": [-2, 2]}, 2)


def feeder(source=1.02):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, source), "ext_grid", 50)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 7, 0.35, 0.35, 10, 0.7)
    pp.create_sgen(net, 2, 2, name="W", max_p_mw=20)
    return net


def add_cheap_unit(net, size):
    unit = pp.create_sgen(net, 2, 0, name="engine", min_p_mw=0, max_p_mw=size, controllable=True)
    pp.create_poly_cost(net, unit, "sgen", 10)


def at_the_limit(net, **options):
    result = dne.dispatch(net, HISTORY, ac=True, **{"method": "energy"} | options)
    net.sgen.loc[0, "p_mw"] = result.limits.at["W", "upper"]
    pp.runpp(net)
    return net.res_bus["vm_pu"].max(), result


@pytest.mark.parametrize("name", ["twin", "W"])
def test_elements_that_share_a_name_keep_their_own_power(name):
    net = feeder()
    pp.create_storage(net, 2, -0.8, 10, name="twin", soc_percent=50)
    pp.create_load(net, 0, 0.1, name=name, controllable=True, min_p_mw=0, max_p_mw=0.1)
    assert at_the_limit(net)[0] == pytest.approx(1.05, abs=5e-4)


@pytest.mark.parametrize(("given", "scaling"), [(0.5, 2.0), (3.0, 0.5), (0.0, 1.0)])
def test_a_firm_unit_is_clipped_before_it_is_scaled(given, scaling):
    net = feeder()
    pp.create_sgen(net, 2, given, min_p_mw=0.3, max_p_mw=0.5, scaling=scaling, controllable=False)
    pp.set_user_pf_options(net, enforce_p_lims=True)
    highest, result = at_the_limit(net)
    assert (highest, result.summary["warning"]) == (pytest.approx(1.05, abs=5e-4), "")


@pytest.mark.parametrize("method", ["energy", "cost", "pro-rata"])
def test_a_voltage_that_a_cheap_unit_causes_is_cured_and_not_held(method):
    net = feeder()
    add_cheap_unit(net, 12)
    highest, result = at_the_limit(net, method=method, curtailment_price=100)
    assert highest == pytest.approx(1.05, abs=1e-3)
    assert set(result.ac["verdict"]) == {"within"}
    assert dne.check_ac(net, result)


def test_an_incurable_voltage_is_held_where_the_units_can_take_it():
    net = feeder()
    add_cheap_unit(net, 5)
    pp.create_sgen(net, 2, 3.5, name="firm", controllable=False)
    net.sgen.loc[0, "p_mw"] = 0.0
    pp.runpp(net)
    least = net.res_bus["vm_pu"].max()
    net.sgen.loc[0, "p_mw"] = 2.0
    highest, result = at_the_limit(net)
    assert "No dispatch cures" in result.summary["warning"]
    assert highest == pytest.approx(least, abs=5e-4)
    assert dne.check_ac(net, result)


def test_the_first_lines_say_what_outages_leave_unchecked():
    net = feeder()
    assert "No outage is covered" in repr(dne.dispatch(net, HISTORY, branch_outages="all"))
    pp.create_line_from_parameters(net, 0, 2, 14, 0.35, 0.35, 10, 0.7)
    result = dne.dispatch(net, HISTORY, branch_outages="all", ac=True)
    assert "intact grid only" in repr(result).splitlines()[1]
    assert "intact grid only" in dne.check_ac(net, result).message


def oberrhein(periods):
    """With tap controllers, and a day of made-up load and sun at three times its plants' size."""
    net = stock.mv_oberrhein("generation")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.sgen["max_p_mw"] = size = 3 * net.sgen["p_mw"]
    net.sgen["scaling"] = 1.0
    control.DiscreteTapControl(net, list(net.trafo.index), 1.01, 1.03)
    times = pd.date_range("2024-06-01", "2024-06-02", periods + 1)[:-1]
    hours = times.hour + times.minute / 60
    sun, use = np.sin(np.pi * (hours - 6) / 12).to_numpy().clip(0), 2.5 - np.cos(hours / 4)
    profiles = {
        ("load", column): pd.DataFrame(np.outer(use, net.load[column]), times, net.load.index)
        for column in ("p_mw", "q_mvar")
    }
    profiles["sgen", "p_mw"] = pd.DataFrame(0.9 * np.outer(sun, size), times, net.sgen.index)
    return net, dne.make_case(net, 0.05, list(net.sgen["name"]), profiles=profiles)


def worst_on_oberrhein(net, case, limits, snapshot, random):
    """By `runpp`, from both sides: the per unit beyond the band, and the highest loading."""
    found = []
    for column in "p_mw", "q_mvar":
        net.load[column] = case.profiles["load", column].loc[snapshot]
    lower, upper = (each.loc[snapshot].to_numpy() for each in (limits.lower, limits.upper))
    for shares in 0, 1, random.integers(2, size=len(lower)):
        for start in -5, 3:
            net.sgen["p_mw"], net.trafo["tap_pos"] = lower + shares * (upper - lower), start
            pp.runpp(net, run_control=True)
            loading = max(net.res_line["loading_percent"].max(), *net.res_trafo["loading_percent"])
            found.append((abs(net.res_bus["vm_pu"] - 1).max() - 0.05, loading))
    return np.max(found, 0)


def test_a_real_grid_with_tap_controllers_gets_limits_that_runpp_confirms():
    net, case = oberrhein(2)
    options = {"method": "pro-rata", "ac": True, "run_control": True, "profiles": case.profiles}
    limits = dne.schedule(net, case.history, **options)
    assert limits.periods["ac_passed"].all()
    noon = limits.upper.index[1]
    beyond, loading = worst_on_oberrhein(net, case, limits, noon, np.random.default_rng(0))
    assert beyond == pytest.approx(0, abs=1e-3)
    assert loading <= 100.2
