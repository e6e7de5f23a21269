"""pandapower nets, against pandapower's own power flow."""

import copy
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as stock
import pandas as pd
import pytest
from grids import history_of
from nets import STEADY, small_net

import dne_pypsa as dne
from dne_pypsa.adapters.pandapower.tables import element_names

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
NETWORKS = Path(__file__).parents[3] / "networks"


def rundcpp_flows(net):
    pp.rundcpp(net, numba=False)
    names, parts = element_names(net), []
    for table, column in ("line", "p_from_mw"), ("trafo", "p_hv_mw"), ("impedance", "p_from_mw"):
        parts.append(net[f"res_{table}"][column].rename(names[table]))
    for side, sign in ("hv", 1), ("mv", -1), ("lv", -1):
        parts.append(sign * net.res_trafo3w[f"p_{side}_mw"].rename(names["trafo3w"] + f":{side}"))
    return pd.concat([part for part in parts if len(part)]).fillna(0)


def assert_same_flows(net):
    """`lpf` on the converted network, and our own flows at the same operating point."""
    from dne_pypsa.adapters import networks
    from dne_pypsa.model.grid import ShiftFactors

    network = dne.to_pypsa(net)
    expected = rundcpp_flows(net)
    period = (system := networks.read(net, [], slice(1), {}, None)).period(
        0, system.state_before(0)
    )
    factors = ShiftFactors(period.grid)
    injection = (
        period.wiring.injection
        @ network.generators.p_set[list(period.columns.unit_names)].to_numpy()
        - period.demand
    )
    own = pd.Series(
        factors.flows(injection) + factors.loop_flows(period.phase_shift), period.grid.branches
    )
    network.lpf()
    lpf = pd.concat([network.lines_t.p0.iloc[0], network.transformers_t.p0.iloc[0]])
    for flows in own, lpf:
        assert (flows.reindex(expected.index).fillna(0) - expected).abs().max() < 1e-6


@pytest.mark.parametrize(
    "name", ["case6ww", "case118", "case300", "case1354pegase", "example_multivoltage"]
)
def test_stock_cases_also_with_elements_switched_out(name):
    net = getattr(stock, name)()
    assert_same_flows(net)
    factors = dne.shift_factors(net)
    ends = net.line[["from_bus", "to_bus"]].map(element_names(net)["bus"].get).to_numpy()
    lines = element_names(net)["line"]
    meshed = [
        index
        for (index, line), (start, end) in zip(lines.items(), ends, strict=True)
        if line in factors.index and factors.at[line, start] - factors.at[line, end] < 0.9
    ]
    net.line.loc[meshed[0], "in_service"] = False
    net.load.loc[net.load.index[1], "in_service"] = False
    net.gen.loc[net.gen.index[0], "in_service"] = False
    if name != "example_multivoltage":
        pp.create_switch(net, net.line.at[meshed[-1], "to_bus"], meshed[-1], "l", closed=False)
    assert_same_flows(net)


def test_every_kind_of_element():
    net = stock.example_multivoltage()
    high = net.bus.index[net.bus["vn_kv"] == 110]
    pp.create_dcline(net, high[-1], high[-3], 7, 2, 0.5, 1, 1, max_p_mw=20)
    pp.create_dcline(net, high[-2], high[-4], -5, 3, 0.2, 1, 1, max_p_mw=20)
    pp.create_storage(net, high[-2], 3, 10, scaling=0.5)
    pp.create_ward(net, high[-1], 2, 0, 1, 0)
    pp.create_motor(net, high[-1], 2, 0.9, efficiency_percent=80, loading_percent=50)
    pp.create_shunt(net, high[-1], 0, p_mw=1, vn_kv=100, step=2, max_step=2)
    pp.create_ext_grid(net, high[-3], va_degree=-1)
    pp.create_switch(net, high[-1], high[-2], "b", z_ohm=5)
    net.load["scaling"], net.sgen["scaling"] = 0.9, 1.1
    net.line.loc[0, "parallel"] = 2
    net.trafo.loc[0, ["tap_pos", "shift_degree"]] = 2, 1
    assert_same_flows(net)
    pp.create_switch(net, net.trafo3w.at[0, "lv_bus"], 0, "t3", closed=False)
    pp.create_ext_grid(net, net.trafo3w.at[0, "lv_bus"])
    net.bus.loc[net.bus.index[-1], "in_service"] = False
    assert_same_flows(net)


def test_limits_and_costs_give_pandapowers_optimum():
    net = stock.case6ww()
    network = dne.to_pypsa(net, set_points=False)
    network.optimize(log_to_console=False)
    pp.rundcopp(net)
    assert network.objective + network.generators.stand_by_cost.sum() == pytest.approx(net.res_cost)


def test_rating_counts_parallel_derating_and_loading():
    net = small_net()
    net.line.loc[0, ["max_i_ka", "parallel", "df", "max_loading_percent"]] = 0.2, 2, 0.8, 50
    assert dne.dispatch(net, STEADY).limits.loc["W", "upper"] == pytest.approx(
        0.16 * 110 * np.sqrt(3)
    )


def test_controllable_piecewise_and_names():
    net = small_net()
    pp.create_gen(net, 1, 7, name="twin", controllable=False, min_p_mw=0, max_p_mw=90)
    pp.create_sgen(net, 1, 0, name="twin", controllable=True, min_p_mw=0, max_p_mw=90)
    pp.create_pwl_cost(net, 1, "sgen", [[0, 30, 5], [30, 90, 20]])
    pp.create_load(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=4)
    pp.create_poly_cost(net, 1, "load", -50)
    before = copy.deepcopy(net)
    result = dne.dispatch(net, STEADY, method="odne")
    assert result.base_points.to_dict() == pytest.approx(
        {"G": 47, "gen:0": 7, "sgen:1": 30, "load:1": 4}
    )
    assert result.expected_cost == pytest.approx(470 + 150 - 200)
    assert pp.toolbox.nets_equal(net, before)
    assert dne.dispatch(dne.to_pypsa(net), STEADY, method="odne").base_points.equals(
        result.base_points
    )


def test_corrective_storage_and_dc_line():
    net = small_net()
    net.line["in_service"] = False
    pp.create_gen(net, 0, 0, name="former", slack=True, min_p_mw=0, max_p_mw=0)
    pp.create_dcline(net, 0, 1, 10, 10, 1, 1, 1, name="cable", max_p_mw=30)
    pp.create_storage(net, 1, 0, 10, soc_percent=50, min_e_mwh=1, name="S", min_p_mw=-8, max_p_mw=8)
    result = dne.dispatch(net, STEADY, method="odne", corrective={"cable": 30, "S": 8})
    assert result.base_points.to_dict() == pytest.approx(
        {"G": 100 - 17 - 4, "cable": 20, "S": 4, "former": 0}
    )
    assert list(result.limits.loc["W"]) == pytest.approx([0, 30])


def test_what_is_missing_is_reported():
    with pytest.warns(dne.InputWarning, match="placeholder"):
        dne.to_pypsa(stock.case118())
    net = small_net()
    net.line["max_i_ka"] = np.nan
    net.poly_cost = net.poly_cost[:0]
    notes = " ".join(dne.dispatch(net, STEADY).assumptions)
    assert "line 'tie': the rating is missing" in notes
    assert "ext_grid 'G': the cost is missing" in notes
    net.line["x_ohm_per_km"], net.load["p_mw"] = 0.0, np.nan
    pp.create_asymmetric_load(net, 1)
    with pytest.raises(
        dne.InputError, match=r"(?s)asymmetric_load.*x_ohm_per_km is 0.*p_mw is nan"
    ):
        dne.dispatch(net, STEADY)


def test_what_no_slack_reaches_stands_at_zero():
    net = small_net()
    pp.create_load(net, pp.create_bus(net, 110, name="cut off"), 3, name="lost")
    with pytest.warns(dne.InputWarning, match="load 'lost': no slack reaches it"):
        assert dne.dispatch(net, STEADY).expected_cost == pytest.approx(800)
    net.line["in_service"] = False
    result = dne.dispatch(net, STEADY)
    assert (*result.limits.loc["W"], result.expected_cost) == pytest.approx((0, 0, 1000))


def two_infeeds():
    """A farm between two grids. Three quarters of its output go west, over 15 MW of line."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    for end, ohms, megawatts in (0, 10, 15), (2, 30, 100):
        pp.create_line_from_parameters(net, 1, end, 1, 0, ohms, 0, megawatts / 110 / 3**0.5)
        pp.create_ext_grid(net, end, name=["west", "", "east"][end])
    pp.create_sgen(net, 1, 8, name="W", max_p_mw=200)
    return net


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_external_grids_keep_their_angles(algorithm):
    net, history = two_infeeds(), history_of({"W": [0]}, forecast=8)
    result = dne.dispatch(net, history, algorithm=algorithm, verify=True)
    assert (result.limits.at["W", "upper"], result.summary["verified"]) == (pytest.approx(20), True)
    assert not dne.verify(net, result.limits.assign(upper=20.1), result.base_points)
    assert any("keeps its angle" in each for each in result.assumptions)
    net.ext_grid.loc[1, "min_p_mw"] = -3.0
    capped = dne.dispatch(net, history, algorithm=algorithm)
    assert capped.limits.at["W", "upper"] == pytest.approx(12)
    assert tuple(capped.binding.loc["W", "upper"][:2]) == ("external grid", "east")
    with pytest.raises(dne.InputError, match=r"'east'.*make it controllable"):
        dne.dispatch(net, history, corrective={"east": 1})
    net.ext_grid["controllable"], net.ext_grid["min_p_mw"] = True, np.nan
    assert dne.dispatch(net, history).limits.at["W", "upper"] == pytest.approx(115)


def test_an_unlimited_grid_takes_a_farm_of_any_size():
    net = small_net()
    net.line["max_i_ka"], net.ext_grid[["min_p_mw", "max_p_mw"]] = 40.0, np.nan
    net.sgen[["max_p_mw", "sn_mva"]] = np.nan, 5000.0
    assert dne.dispatch(net, STEADY).limits.at["W", "upper"] == pytest.approx(5000)


def test_an_ordinary_net_gives_no_warning():
    net = two_infeeds()
    pp.create_sgen(net, 1, 1, name="fixed")
    with warnings.catch_warnings(action="error", category=dne.InputWarning):
        result = dne.dispatch(net, history_of({"W": [-1, 1]}, forecast=8))
    assert not any("'fixed'" in each for each in result.assumptions)


def test_the_twin_says_what_optimize_cannot_see():
    net = small_net()
    pp.create_pwl_cost(net, pp.create_gen(net, 1, 0, max_p_mw=9), "gen", [[0, 5, 1], [5, 9, 3]])
    with pytest.warns(dne.InputWarning, match="piecewise costs of 'gen:0'"):
        dne.to_pypsa(net, set_points=False)


@pytest.mark.parametrize("name", ["six-bus", "ieee118", "rts-gmlc"])
def test_cases_are_the_same_in_both_toolkits(name):
    twin, case = dne.load_case(name), dne.load_case(name, toolkit="pandapower")
    expected = dne.simulate(twin.network, twin.history, twin.observed, slice(50, 60))
    study = dne.simulate(
        case.network, case.history, case.observed, slice(50, 60), profiles=case.profiles
    )
    assert list(study.periods["missed_samples"]) == list(expected.periods["missed_samples"])
    assert list(study.periods["cost"]) == pytest.approx(list(expected.periods["cost"]), rel=1e-5)
    for field in "lower", "upper", "base_points":
        assert (getattr(study, field) - getattr(expected, field)).abs().max(axis=None) < 1e-9
    net, row = case.network, study.output.iloc[0]
    net.load["p_mw"] = case.profiles["load", "p_mw"].iloc[50]
    for table, sign in ("gen", 1), ("sgen", 1), ("dcline", 1), ("storage", -1):
        net[table]["p_mw"] = sign * row[net[table]["name"]].to_numpy()
    assert (rundcpp_flows(net) - study.flows.iloc[0]).abs().max(skipna=False) < 1e-6


def test_ieee118_is_pandapowers_case118(ieee118):
    for name, table in runpy.run_path(NETWORKS / "derive_ieee118.py")["derive"]().items():
        pd.testing.assert_frame_equal(
            pd.read_csv(NETWORKS / "ieee118" / f"{name}.csv"), table, check_dtype=False
        )
    net = stock.case118()
    expected, network = rundcpp_flows(net), ieee118.network
    flows = dne.shift_factors(network) @ -net.res_bus["p_mw"].rename(net.bus["name"].astype(str))
    assert list(flows) == pytest.approx(list(expected), abs=1e-6)
    assert (pd.concat([network.lines.s_nom, network.transformers.s_nom]) == 500).sum() == 39


def test_the_nets_own_numbers_are_checked():
    net = small_net()
    net.f_hz, net.sn_mva = None, "100"
    with pytest.raises(dne.InputError, match=r"(?s)net.f_hz is None.*net.sn_mva is '100'"):
        dne.dispatch(net, STEADY)
