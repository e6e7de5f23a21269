"""A user's net goes in as it is, and comes back as one that pandapower can go on with."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import history_of

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")

ERRORS = history_of({"W": [-5, 0, 5]})
NOW = pd.DataFrame({"W": 20.0}, ["now"])


def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.5, 5, 0, 1, max_loading_percent=100)
    limits = {"min_p_mw": 0, "max_p_mw": 200, "min_q_mvar": -50, "max_q_mvar": 50}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, name="G", **limits), "ext_grid", 10)
    pp.create_load(net, 1, 100)
    pp.create_sgen(net, 1, 20, q_mvar=3, name="W", max_p_mw=50, controllable=False)
    return net


def battery(net, **data):
    limits = {"min_p_mw": -8, "max_p_mw": 8, "soc_percent": 50, "controllable": True}
    return pp.create_storage(net, 1, 0, 40, name="B", **{**limits, **data})


def hindsight(net, **options):
    return dne.simulate(net, ERRORS, NOW, method="hindsight", **options)


def test_runopp_keeps_the_limits_and_the_reactive_power():
    net = feeder()
    result = dne.dispatch(net, ERRORS)
    result.limits.loc["W", "upper"] = 12.0
    capped = dne.apply_limits(net, result)
    pp.runopp(capped)
    assert list(capped.res_sgen.iloc[0]) == pytest.approx([12, 3], abs=1e-3)


@pytest.mark.parametrize("price", [-4, -14])
def test_costs_of_storage_and_prices_are_those_of_rundcopp(price):
    net = feeder()
    pp.create_poly_cost(net, battery(net), "storage", price)
    study = hindsight(net, flexible=True)
    pp.rundcopp(net)
    assert study.summary["cost"] == pytest.approx(net.res_cost, abs=1e-3)
    assert study.output["B"].item() == pytest.approx(-net.res_storage.p_mw.item(), abs=1e-3)
    assert list(study.prices.iloc[0]) == pytest.approx(list(net.res_bus.lam_p), abs=1e-3)
    assert "moves only" not in " ".join(study.assumptions)
    own = dne.dispatch(net, ERRORS, base_points="solved", flexible=True)
    assert own.base_points["B"] == pytest.approx(study.output["B"].item(), abs=1e-3)


def test_the_charge_is_asked_for_in_pandapower_s_words():
    net = feeder()
    battery(net, soc_percent=np.nan)
    with pytest.warns(dne.InputWarning, match="'B': soc_percent is missing"):
        assert hindsight(net, flexible=True).output["B"].item() == pytest.approx(0)
    net.storage["soc_percent"] = 150.0
    with pytest.raises(dne.InputError, match=r"^storage 'B': soc_percent is 150"):
        hindsight(net, flexible=True)
    assert hindsight(net, flexible=True, state_of_charge={"B": 3}).output["B"].item() == 3


def test_storage_with_a_plant_in_its_profile_keeps_that():
    net = feeder()
    battery(net, type="PV_Storage")
    profiles = {("storage", "p_mw"): pd.DataFrame({"B": -2.0}, ["now"])}
    with pytest.warns(dne.InputWarning, match="includes a PV plant"):
        study = hindsight(net, flexible=True, profiles=profiles)
    assert study.output["G"].item() == pytest.approx(78)


def test_a_user_s_own_columns_and_an_impedance_on_the_net_s_base_limit_nothing():
    net = feeder()
    net.sgen["bus"] = pp.create_bus(net, 110)
    pp.create_impedance(net, 1, 2, 0, 1e-4, 1)
    net.line["bus"], net.load["former_bus"] = "north", 99
    assert hindsight(net).output["W"].item() == pytest.approx(20)
    net.impedance["sn_mva"] = 15.0
    assert hindsight(net).output["W"].item() == pytest.approx(15)


def test_a_missing_slack_weight_changes_nothing():
    net = feeder()
    expected = dne.dispatch(net, ERRORS, ac=True, voltage_band=(0.9, 1.1))
    net.ext_grid["slack_weight"] = np.nan
    found = dne.dispatch(net, ERRORS, ac=True, voltage_band=(0.9, 1.1))
    assert (found.status, found.summary["warning"]) == ("optimal", "")
    assert found.ac.equals(expected.ac)


def test_an_idle_dc_line_has_its_loss_where_it_will_arrive():
    net = feeder()
    pp.create_dcline(net, 0, 1, 0, 0, 4, 1, 1, name="dc", max_p_mw=20)
    study = hindsight(net, flexible=True)
    net.dcline["p_mw"] = max(study.output["dc"].item(), 1e-9)
    pp.rundcpp(net)
    assert study.flows.iloc[0, 0] == pytest.approx(net.res_line.p_from_mw.item())


def test_a_long_result_survives_excel_and_a_damaged_one_blocks_nothing(tmp_path):
    net, times = feeder(), pd.date_range("2020", periods=200, freq="15min")
    wind = pd.DataFrame({"W": 20 + np.sin(np.arange(200))}, times.strftime("%d.%m.%Y %H:%M"))
    study = dne.simulate(net, ERRORS, wind, profiles={("sgen", "p_mw"): wind}, method="forecast")
    assert study.periods["hours"].sum() == 50
    dne.write_results(net, study)
    pp.to_excel(net, tmp_path / "net.xlsx")
    back = dne.read_results(dne.read_network(tmp_path / "net.xlsx"))
    assert back.summary["cost"] == pytest.approx(study.summary["cost"])
    net.res_dne["json"] = net.res_dne["json"].str[:9000]
    with pytest.raises(dne.InputError, match="damaged"):
        dne.read_results(net)
    dne.write_results(net, study)
    assert dne.read_results(net).prices.equals(study.prices)
