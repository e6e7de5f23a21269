"""Tap changers and other controllers, against `runpp(run_control=True)`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from command import exit_code
from grids import history_of
from pandapower import control
from pandapower.control.controller.DERController import QModelConstQ
from storing import assert_same_result

import dne_pypsa as dne
from dne_pypsa.results.report import render

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
HISTORY = history_of({"pv": [-1, 1]}, 2)
TIMES = pd.date_range("2020", periods=2, freq="h")
OPTIONS = {"method": "pro-rata", "ac": True, "run_control": True}


def substation(band=(0.99, 1.01), source=1.03):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, high := pp.create_bus(net, 110.0), source)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV", name="T")
    pp.create_line_from_parameters(net, 0, 1, 10, 0.3, 0.35, 10, 0.6)
    pp.create_sgen(net, 1, 2, name="pv", max_p_mw=20)
    if band:
        control.DiscreteTapControl(net, 0, *band)
    return net


def from_both_ends(net, mw, per_mw=0.0):
    """The highest voltage at 20 kV, and the positions at which the first tap ends."""
    net, found = copy.deepcopy(net), []
    for start in max(-4, net.trafo["tap_min"][0]), min(5, net.trafo["tap_max"][0]):
        net.sgen.loc[0, ["p_mw", "q_mvar"]], net.trafo["tap_pos"] = (mw, per_mw * mw), start
        pp.runpp(net, run_control=True)
        found.append((net.res_bus["vm_pu"][:2].max(), net.trafo["tap_pos"][0]))
    return max(found)[0], sorted({tap for _, tap in found})


def upper(net, **options):
    result = dne.dispatch(net, HISTORY, **OPTIONS | options)
    return result.limits.at["pv", "upper"], result


def test_the_limit_holds_at_the_highest_tap_of_a_wide_band():
    net = substation((0.98, 1.02))
    limit, result = upper(net)
    highest, taps = from_both_ends(net, limit)
    assert highest == pytest.approx(1.05, abs=5e-4)
    assert list(result.taps.loc["T"]) == taps == [1, 3]
    assert "'T' may rest at positions from 1 to 3" in repr(result)
    fixed = dne.dispatch(net, HISTORY, method="pro-rata", ac=True)
    assert "run_control=True" in repr(fixed).splitlines()[2]
    assert fixed.limits.at["pv", "upper"] < 0.7 * limit


def test_the_limit_stops_short_of_a_step_that_would_break_the_band():
    """Absorbing lowers the busbar's voltage, until a higher tap can rest and the far end jumps."""
    net, per_mw = substation((1.0, 1.0215), 1.013), -np.tan(np.arccos(0.95))
    limit, _ = upper(net, power_factor=0.95, voltage_band=(0.9, 1.036))
    assert from_both_ends(net, limit, per_mw)[0] < 1.033
    assert from_both_ends(net, 1.01 * limit, per_mw)[0] > 1.037


def test_a_tap_that_leaves_before_it_does_harm_costs_no_range():
    """Giving raises the busbar's voltage, and the higher tap has gone when the band is near."""
    net, per_mw = substation((1.0, 1.02), 1.016), np.tan(np.arccos(0.95))
    limit, result = upper(net, power_factor=-0.95)
    assert from_both_ends(net, limit, per_mw)[0] == pytest.approx(1.05, abs=5e-4)
    assert from_both_ends(net, limit, per_mw)[1] == [1]
    assert result.taps.at["T", "lowest"] == 0


def test_a_check_finds_the_peak_just_before_a_step():
    net, per_mw = substation((1.0, 1.02), 1.0125), np.tan(np.arccos(0.95))
    result = dne.dispatch(net, HISTORY, **OPTIONS, power_factor=-0.95)
    result.limits.loc["pv", "upper"] = 5.6
    scan = [from_both_ends(net, mw, per_mw)[0] for mw in np.linspace(4.8, 5.6, 5)]
    assert scan[-1] < 1.063 < max(scan)
    check = dne.check_ac(net, result, voltage_band=(0.9, 1.063))
    assert not check
    assert max(scan) <= check.table["value"][0] < max(scan) + 0.003


def test_a_tap_that_hunts_is_named_and_both_positions_hold():
    net = substation((1.003, 1.008))
    with pytest.raises(pp.ControllerNotConverged):
        from_both_ends(net, 0.0)
    limit, result = upper(net)
    assert "'T' hunts" in result.summary["warning"]
    assert list(result.taps.loc["T"]) == [1, 2]
    net.sgen["p_mw"], net.trafo["tap_pos"] = limit, 1
    pp.runpp(net)
    assert net.res_bus.at[1, "vm_pu"] == pytest.approx(1.05, abs=5e-4)


def test_a_tap_at_the_end_of_its_range_rests_there():
    net = substation(source=1.06)
    net.trafo["tap_max"] = 2
    limit, result = upper(net)
    assert list(result.taps.loc["T"]) == [2, 2]
    net.sgen["p_mw"] = limit
    pp.runpp(net, run_control=True)
    assert net.res_bus.at[1, "vm_pu"] == pytest.approx(1.05, abs=5e-4)


def test_many_local_substations_do_not_multiply_the_states():
    net = substation()
    for _ in range(12):
        low = pp.create_bus(net, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
        added = pp.create_transformer(net, 1, low, "0.4 MVA 20/0.4 kV")
        net.trafo.loc[added, ["tap_min", "tap_max"]] = -4, 5
        pp.create_load(net, low, 0.02 * added)
        control.DiscreteTapControl(net, added, 0.98, 1.02)
    limit, result = upper(net)
    assert result.summary["warning"] == ""
    assert from_both_ends(net, limit)[0] == pytest.approx(1.05, abs=5e-4)
    assert len(result.taps.dropna()) == 13


def test_a_controller_with_no_model_is_run_by_runpp():
    net = substation()
    net.sgen["sn_mva"], net.trafo[["tap_min", "tap_max"]] = 20.0, (0, 3)
    control.DERController(net, 0, q_model=QModelConstQ(-0.05), max_q_error=1e-3, damping_coef=1)
    net.controller.at[1, "object"].p_series_mw = pd.Series([2.0])  # as after a time series
    with pytest.warns(dne.InputWarning, match="no model of DERController"):
        limit, _ = upper(net)
    del net.controller.at[1, "object"].p_series_mw
    assert from_both_ends(net, limit)[0] == pytest.approx(1.05, abs=1e-3)
    with pytest.raises(dne.InputError, match=r"controller 1 \(DERController\) sets its q_mvar"):
        upper(net, power_factor=0.95)


def test_a_shunt_may_rest_at_any_step_within_its_dead_band():
    net = substation(band=None, source=1.0)
    pp.create_shunt(net, 0, -1.0, step=0, max_step=3)
    control.DiscreteShuntController(net, 0, 1.01, tol=0.03)
    net.sgen["p_mw"], net.shunt["step"] = upper(net)[0], 3
    pp.runpp(net, run_control=True)
    assert (net.shunt.at[0, "step"], net.res_bus.at[1, "vm_pu"]) == (3, pytest.approx(1.05, 5e-4))


def test_controllers_that_cannot_work_are_named():
    net = substation()
    net.trafo["tap_changer_type"] = None
    assert "tap of 'T' changes nothing" in repr(upper(net)[1])
    control.DiscreteTapControl(net, 0, 0.98, 1.02)
    with pytest.raises(dne.InputError, match=r"'T' has both controller 0 .* and controller 1"):
        upper(net)
    net = substation()
    pp.create_transformer(net, 2, 0, "40 MVA 110/20 kV", name="twin", tap_pos=2)
    control.DiscreteTapControl(net, 1, 0.99, 1.01)
    assert "'T', 'twin' watch one bus but are not set alike" in repr(upper(net)[1])
    curve = control.Characteristic(net, [1.0, 1.1], [2, 0])
    control.CharacteristicControl(net, "sgen", "p_mw", 0, "res_bus", "vm_pu", 1, curve.index)
    with pytest.raises(dne.InputError, match=r"controller 2 .* sets sgen\.p_mw"):
        upper(net)
    net = substation()
    net.trafo["tap_max"] = np.nan
    with pytest.raises(dne.InputError, match="'T': tap_max is nan"):
        upper(net)


def test_a_study_stores_its_taps_and_notices_another_band(tmp_path):
    net = substation()
    profiles = {("ext_grid", "vm_pu"): pd.DataFrame({0: [1.0, 1.06]}, TIMES)}
    data = net, HISTORY, pd.DataFrame({"pv": 9.0}, TIMES)
    options = OPTIONS | {"profiles": profiles, "checkpoint": tmp_path, "power_factor": 0.99}
    study = dne.simulate(*data, **options)
    assert list(study.lowest_tap["T"]) == [-1, 3]
    assert "Tap of T" in render(study, "title")
    assert_same_result(dne.simulate(*data, resume=True, **options), study)
    dne.write_results(net, study)
    pp.to_json(net, str(tmp_path / ".net.json"))
    assert_same_result(dne.read_results(dne.read_network(tmp_path / ".net.json")), study)
    net.controller.at[0, "object"].vm_upper_pu = 1.02
    with pytest.raises(dne.InputError, match="AC data"):
        dne.simulate(*data, resume=True, **options)
    net.controller.at[0, "object"].vm_upper_pu, net.f_hz = 1.01, 60.0
    with pytest.raises(dne.InputError, match="AC data"):
        dne.simulate(*data, resume=True, **options)


def test_the_commands_take_the_options_and_verify_under_them(tmp_path):
    pp.to_json(substation(), str(tmp_path / "net.json"))
    (tmp_path / "rules.toml").write_text("[volt_var]\npv = [[1.02, 0], [1.05, -0.1]]\n")
    command = "dispatch net.json --assume-error 0.1 --renewable pv --method pro-rata --ac"
    more = "--run-control --rules rules.toml --out run"
    assert exit_code(tmp_path, f"{command} {more}".split()) == 0
    assert list(pd.read_csv(tmp_path / "run/taps.csv")) == ["name", "lowest", "highest"]
    assert pd.read_csv(tmp_path / "run/reactive.csv")["reactive"].item() <= 0
    assert exit_code(tmp_path, ["verify", "run", "--ac"]) == 0
    assert exit_code(tmp_path, ["verify", "run", "--ac", "--no-run-control"]) == 1
    assert exit_code(tmp_path, f"{command} --power-factor 0.95".split()) == 0
