"""Our AC solver and its slopes against `runpp`, and the devices that only `runpp` knows."""

import numpy as np
import pandapower as pp
import pandapower.networks as stock
import pytest
from grids import history_of

import dne_pypsa as dne
from dne_pypsa.adapters import networks
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.voltage import load_toolkit

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
NONE = np.empty((2, 0))  # laws or taps, at two points


def at_its_own_point(net):
    """With a small farm at the first load, as the last column."""
    pp.create_sgen(net, net.load["bus"].iloc[0], 0.1, name="farm", max_p_mw=1, controllable=False)
    system = networks.read(net, ["farm"], slice(None), {}, None)
    given = dne.to_pypsa(net).generators["p_set"]
    output = given[list(system.columns.names)].to_numpy()
    return PowerFlow(load_toolkit(net, system, Options()), system), system.period(0, None), output


@pytest.mark.parametrize(
    ("name", "options"),
    [("example_multivoltage", {}), ("case118", {"enforce_q_lims": True}), ("case300", {})],
)
def test_values_and_slopes_are_those_of_runpp(name, options):
    net = getattr(stock, name)()
    pp.set_user_pf_options(net, **options)
    flow, period, output = at_its_own_point(net)
    step = 1e-3 * np.eye(len(output))[-1]
    points, _ = flow.solve(period, {"at": output})
    at, moved = flow.toolkit.run(period, np.array([output, output + step]), NONE, NONE)
    known, buses = np.flatnonzero(np.isfinite(at)), len(period.demand)
    assert points.solutions.solved.all()
    assert abs(points.sides[0, known]) == pytest.approx(at[known], abs=1e-5)
    pp.runpp(net)
    assert np.nanmax(at[:buses]) == pytest.approx(net.res_bus["vm_pu"].max(), abs=1e-8)
    change = (moved - at) / 1e-3 * np.sign(points.sides[0, : len(at)])
    fullest = buses + np.argsort(-np.nan_to_num(abs(change[buses:])))[:3]
    for sides, close in (known[known < buses], {"abs": 1e-6}), (fullest, {"rel": 0.02}):
        slopes = flow.gradients(period, points, 0 * sides, sides)[:, -1]
        assert slopes == pytest.approx(change[sides], **close)
        response = flow.response(period, points, 0, sides, 1e3 * step[:, None])
        assert response[:, 0] == pytest.approx(slopes, abs=1e-9)


@pytest.mark.parametrize("megawatts", [2, 70])
def test_slopes_where_only_the_slack_holds_its_voltage_are_those_of_runpp(megawatts):
    """The fixed point gives those of the lighter point, and the Jacobian those of the heavier."""
    flow, period, output = at_its_own_point(feeder())
    output = output + np.array([-megawatts, megawatts])
    points, _ = flow.solve(period, {"at": output})
    at, moved = flow.toolkit.run(period, output + np.array([[0, 0], [-1e-3, 1e-3]]), NONE, NONE)
    sides = np.array([1, 2, 3])  # two voltages and the first line's loading
    change = (moved - at) / 1e-3 * np.sign(points.sides[0, : len(at)])
    slopes = flow.gradients(period, points, 0 * sides, sides)[:, -1]
    assert abs(points.sides[0, : len(at)]) == pytest.approx(at, abs=1e-3)
    assert slopes == pytest.approx(change[sides], rel=2e-3)


def test_the_users_net_keeps_its_own_keys_and_results():
    net = feeder()
    pp.create_sgen(net, 2, 2, name="W", max_p_mw=20, controllable=False)
    pp.runpp(net)
    net["profiles"], before = {"mine": 1}, net.res_bus.copy()
    dne.dispatch(net, history_of({"W": [-1, 1]}, 2), method="forecast", ac=True)
    assert (net["profiles"], net._ppc is None) == ({"mine": 1}, False)
    assert net.res_bus.equals(before)


def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, 1.01)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 8, 0.35, 0.35, 10, 0.7)
    pp.create_load(net, 1, 0.5, 0.2)
    return net


def highest_at_the_limit(net, table):
    result = dne.dispatch(net, history_of({"W": [-1, 1]}, 2), method="pro-rata", ac=True)
    net[table][["p_mw", "scaling"]] = result.limits.loc["W", "upper"], 1.0
    pp.runpp(net)
    return net.res_bus["vm_pu"].max(), result


def test_a_farm_that_holds_its_voltage_rises_past_its_reactive_limit():
    """Up to that limit the voltage does not move, so no tangent from there tells where to stop."""
    net = feeder()
    pp.create_gen(net, 2, 2, 1.025, name="W", max_p_mw=20, min_q_mvar=-1.5, max_q_mvar=1.5)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    highest, result = highest_at_the_limit(net, "gen")
    assert (highest, result.summary["warning"]) == (pytest.approx(1.05, abs=5e-4), "")


def test_a_compensator_is_left_to_runpp_and_the_user_is_told():
    net = feeder()
    pp.create_sgen(net, 2, 2, name="W", max_p_mw=20, scaling=0, controllable=False)
    pp.create_svc(net, 1, 20, -200, 1.0, 130)
    with pytest.warns(dne.InputWarning, match="no model of net.svc, so pandapower's runpp"):
        highest, _ = highest_at_the_limit(net, "sgen")
    assert highest == pytest.approx(1.05, abs=5e-4)


def matpower(folder, units, tail=""):
    (folder / "case.m").write_text(f"""function mpc = case
mpc.version = '2'; mpc.baseMVA = 100;
mpc.bus = [1 3 90 0 0 0 1 1 0 110 1 1.1 0.9; 2 2 0 0 0 0 1 1 0 110 1 1.1 0.9;
           3 1 5 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 500 -500 1.08 100 1 200 -200; {units}];
mpc.branch = [1 2 0 0.05 0 60 0 0 0 0 1; 1 3 0 0.05 0 60 0 0 0 0 1];
{tail}""")
    return dne.read_network(folder / "case.m")


def test_a_matpower_rating_is_in_mva(tmp_path):
    """The line carries 43 Mvar, from 1.08 to 1.06 per unit. By its current, 64.8 MVA would fit."""
    net = matpower(tmp_path, "2 20 0 500 -500 1.06 100 1 100 0")
    result = dne.dispatch(net, history_of({"gen:0": [-5, 5]}), method="pro-rata", ac=True)
    net.gen["p_mw"] = result.limits["upper"].item()
    pp.runpp(net)
    line = net.res_line.loc[0]
    assert np.hypot(line["p_from_mw"], line["q_from_mvar"]) == pytest.approx(60, abs=0.07)


def test_matpower_holds_the_voltages_of_running_units_and_of_dc_lines(tmp_path):
    off_then_on = "2 0 0 50 -50 1.01 100 0 50 0; 2 20 0 50 -50 1.07 100 1 50 0"
    net = matpower(
        tmp_path, off_then_on, "mpc.dcline = [1 3 1 2 2 0 0 1.08 1.03 0 9 -99 99 -99 99 0 0];"
    )
    pp.runpp(net)
    assert list(net.res_bus["vm_pu"]) == pytest.approx([1.08, 1.07, 1.03])
    result = dne.dispatch(net, history_of({"sgen:0": [-5, 5]}), method="forecast")
    assert list(result.base_points.index) == ["ext_grid:0"]
