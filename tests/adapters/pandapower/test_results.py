"""Results and limits, written back into a pandapower net."""

import pandapower as pp
import pandas as pd
import pytest
from grids import history_of
from nets import small_net
from storing import assert_same_result

import dne_pypsa as dne
from dne_pypsa.results.folder import write_folder

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")


def test_results_survive_json_and_a_power_flow(tmp_path):
    case = dne.load_case("six-bus", toolkit="pandapower")
    net, options = case.network, {"profiles": case.profiles}
    study = dne.simulate(net, case.history, case.observed, slice(3), **options)
    single = dne.dispatch(net, case.history, "2020-12-24 09:00", **options)
    for result in study, single:
        dne.write_results(net, result)
    pp.rundcpp(net, numba=False)
    pp.to_json(net, str(tmp_path / "net.json"))
    loaded = dne.read_network(tmp_path / "net.json")
    assert_same_result(dne.read_results(loaded), single)
    assert_same_result(dne.read_results(loaded, "2020-12-22 01:00"), study)


def test_apply_limits_binds_the_optimal_power_flow():
    net = small_net()
    capped = dne.apply_limits(net, dne.dispatch(net, history_of({"W": [-8, -5]}), widen=False))
    assert capped.sgen.at[0, "p_mw"] == pytest.approx(15)
    pp.rundcopp(capped)
    assert capped.res_sgen.at[0, "p_mw"] == pytest.approx(15, abs=1e-3)
    assert net.sgen.at[0, "max_p_mw"] == 50


def test_apply_limits_takes_the_forecast_from_the_profile(tmp_path):
    net, times = small_net(), pd.date_range("2020", periods=2, freq="h")
    profiles = {("sgen", "p_mw"): pd.DataFrame({"W": [10.0, 24.0]}, times)}
    history = history_of({"W": [-2, 2]})
    study = dne.simulate(net, history, profiles["sgen", "p_mw"], profiles=profiles)
    dne.write_results(net, study)
    pp.to_json(net, str(tmp_path / "net.json"))
    stored = dne.read_results(dne.read_network(tmp_path / "net.json"))
    for time, forecast in zip(times, (10, 24), strict=True):
        for result in stored, dne.dispatch(net, history, time, profiles=profiles):
            assert dne.apply_limits(net, result, time).sgen.at[0, "max_p_mw"] == forecast


def test_a_runs_network_keeps_the_snapshots_that_were_not_run(tmp_path):
    case = dne.load_case("six-bus", toolkit="pandapower")
    result = dne.dispatch(case.network, case.history, profiles=case.profiles)
    write_folder(tmp_path, "", case.network, case.profiles, result)
    later = dne.dispatch(
        dne.read_network(tmp_path / "network.nc"), case.history, "2020-12-24 09:00"
    )
    assert later.missed_samples == 8
