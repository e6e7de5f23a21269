"""A net's own time series, and taps and ratings that vary, against `run_timeseries`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from command import exit_code
from grids import history_of
from pandapower import control, timeseries

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
HISTORY = history_of({"pv": [-1, 1]}, 2)
OBSERVED = pd.DataFrame({"pv": [20.0] * 3})


def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_ext_grid(net, high := pp.create_bus(net, 110.0), 1.02)
    pp.create_transformer(net, high, 0, "25 MVA 110/20 kV", name="T")
    pp.create_line_from_parameters(net, 0, 1, 8, 0.3, 0.35, 10, 0.5, name="L")
    pp.create_loads(net, [0, 1], [2.0, 1.0], [0.6, 0.3], name=["a", "b"])
    pp.create_sgen(net, 1, 2, name="pv", max_p_mw=20)
    return net


def follow(net, table, column, elements, **series):
    source = timeseries.DFData(pd.DataFrame(series))
    names = list(series) if np.ndim(elements) == 1 and len(series) > 1 else next(iter(series))
    return control.ConstControl(net, table, column, elements, names, source)


def test_an_existing_study_runs_as_it_is():
    net = feeder()
    follow(net, "load", "p_mw", [0, 1], a=[9.0, 9, 9], b=[1.0, 3, 2]).scale_factor = 0.5
    follow(net, "load", "p_mw", 0, later=[1.0, 2, 3])
    follow(net, "load", "scaling", [0, 1], both=[1.0, 0.4, 1.3])
    follow(net, "trafo", "tap_pos", 0, tap=[0, 2, 3])
    follow(net, "line", "max_i_ka", 0, rating=[0.5, 0.5, 0.15])
    study = dne.simulate(net, HISTORY, OBSERVED, method="pro-rata", ac=True, profiles="controllers")
    assert "not used" not in repr(study)
    assert dne.check_ac(net, study, profiles="controllers")
    judge = copy.deepcopy(net)
    follow(judge, "sgen", "p_mw", 0, pv=study.upper["pv"].to_numpy())
    judge.controller["recycle"] = False
    timeseries.OutputWriter(judge, range(3), output_path=None)
    timeseries.run_timeseries(judge, range(3), verbose=False)
    written = judge.output_writer.iat[0, 0].output
    voltages, loadings = written["res_bus.vm_pu"][1], written["res_line.loading_percent"][0]
    assert list(voltages[:2]) == pytest.approx([1.05, 1.05], abs=5e-4)
    assert loadings[2] == pytest.approx(100, abs=0.5)
    assert study.periods["highest_loading"][2] == pytest.approx(loadings[2], abs=0.02)
    assert (study.periods["warning"] == "").all()
    quote = dne.connect(net, HISTORY, OBSERVED, 1, 2, "pv", ac=True, profiles="controllers")
    assert list(quote[0].upper["pv"]) == pytest.approx(list(study.upper["pv"]), rel=0.02)
    assert "'load.p_mw', 'load.scaling'" in repr(dne.dispatch(net, HISTORY)).splitlines()[1]


@pytest.mark.parametrize("steps", [range(3), pd.date_range("2020-06-01", periods=3, freq="h")])
def test_the_command_takes_the_series_of_a_saved_net(steps, tmp_path):
    net = feeder()
    follow(net, "load", "p_mw", 1, b=pd.Series([1.0, 3, 2], steps))
    pp.to_json(net, str(tmp_path / "net.json"))
    OBSERVED.set_axis(steps).to_csv(tmp_path / "observed.csv", index_label="time")
    command = "simulate net.json --profile controllers --assume-error 0.1 --renewable pv --ac"
    more = "--observed observed.csv --method pro-rata --out run"
    assert exit_code(tmp_path, f"{command} {more}".split()) == 0
    written = pd.read_csv(tmp_path / "run/available.csv", dtype=str).to_numpy().T.tolist()
    assert written == [list(map(str, steps)), ["20.0"] * 3]


def test_a_rating_that_varies_binds_in_dc_and_after_an_outage():
    net = feeder()
    pp.create_line_from_parameters(net, 0, 1, 8, 0.3, 0.35, 10, 0.5, name="twin")
    net.line["max_loading_percent_nminus1"] = 120.0
    profiles = {("line", "max_i_ka"): pd.DataFrame({"L": [0.2, 0.1, 0.3], "twin": 0.25})}
    options = {"method": "pro-rata", "profiles": profiles}
    carried = np.sqrt(3) * 20 * np.array([0.2, 0.1, 0.25])
    intact = dne.schedule(net, HISTORY, **options).upper["pv"]
    assert list(intact) == pytest.approx(1 + 2 * carried)
    after = dne.schedule(net, HISTORY, branch_outages=["L", "twin"], **options).upper["pv"]
    assert list(after) == pytest.approx(1 + 1.2 * carried)


def test_a_tap_that_turns_the_phase_moves_the_dc_flows():
    net = feeder()
    pp.create_transformer(net, 2, 1, "25 MVA 110/20 kV", name="shifter")
    ideal = {"tap_changer_type": "Ideal", "tap_step_degree": 0.5, "tap_step_percent": np.nan}
    net.trafo.loc[1, list(ideal)] = list(ideal.values())
    profiles = {("trafo", "tap_pos"): pd.DataFrame({"shifter": [0, 3, -2]})}
    study = dne.simulate(net, HISTORY, OBSERVED, method="pro-rata", profiles=profiles)
    for step, tap in enumerate([0, 3, -2]):
        net.trafo.loc[1, "tap_pos"], net.sgen["p_mw"] = tap, study.output["pv"][step]
        pp.rundcpp(net)
        assert study.flows["shifter"][step] == pytest.approx(net.res_trafo["p_hv_mw"][1])


def test_a_ratio_that_shifts_flows_needs_the_ac_check():
    net = feeder()
    pp.create_transformer(net, 2, 0, "25 MVA 110/20 kV", name="twin")
    together = {("trafo", "tap_pos"): pd.DataFrame({"T": [0, 2], "twin": [0, 2]})}
    assert dne.schedule(net, HISTORY, profiles=together).upper.notna().all(axis=None)
    apart = {("trafo", "tap_pos"): pd.DataFrame({"T": [0, 2]})}
    with pytest.raises(dne.InputError, match=r"'T' shifts flows in a loop.*ac=True"):
        dne.schedule(net, HISTORY, profiles=apart)
    assert "real taps" in repr(dne.schedule(net, HISTORY, profiles=apart, ac=True))


@pytest.mark.parametrize(
    ("arguments", "series", "message"),
    [
        (("line", "in_service", 0), {"on": [1, 0]}, "line.in_service cannot vary"),
        (("line", "max_i_ka", 0), {"rating": [0.5, 0]}, "'L': the profile of max_i_ka is 0"),
        (("trafo", "tap_pos", 0), {"tap": [0, 12]}, "tap_pos is 12.0; it must not pass tap_max"),
        (("load", "p_mw", [0, 1]), dict.fromkeys("abc", (1, 2)), "controller 0 .* does not fit"),
        (("load", "p_mw", 0), {"a": [1, np.nan]}, "'a': the profile of p_mw is incomplete"),
    ],
)
def test_series_that_cannot_be_used_are_refused(arguments, series, message):
    net = feeder()
    with pytest.raises(dne.InputError, match="no ConstControl"):
        dne.schedule(net, HISTORY, profiles="controllers")
    follow(net, *arguments, **series)
    with pytest.raises(dne.InputError, match=message):
        dne.schedule(net, HISTORY, profiles="controllers")


def test_a_load_profile_with_no_reactive_power_is_named():
    profiles = {("load", "p_mw"): pd.DataFrame({"b": [0.1, 0.2]})}
    with pytest.warns(dne.InputWarning, match="'b' stays as it is.*'q_mvar'"):
        result = dne.schedule(feeder(), HISTORY, ac=True, profiles=profiles)
    assert "'b' stays as it is" in repr(result).splitlines()[2]
