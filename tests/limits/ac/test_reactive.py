"""Power factors and Volt-VAr curves in both toolkits, on a feeder that can be solved on paper."""

import numpy as np
import pandas as pd
import pytest
from grids import empty_network, history_of
from scipy.optimize import brentq
from storing import assert_same_result, through_netcdf

import dne_pypsa as dne
from dne_pypsa.results.report import render

OHMS, KV, SIZE, SOURCE, TOP = 6 + 5j, 20.0, 10.0, 1.02, 1.05
CURVE = [(1.03, 0.0), (1.06, -0.3)]
TAN = np.tan(np.arccos(0.95))
HISTORY = history_of({"pv": [-1, 1]}, 2)
TIMES = pd.date_range("2020", periods=2, freq="h")


def in_pypsa(reactive=0.0):
    network = empty_network()
    network.add("Bus", ["grid", "end"], v_nom=KV, v_mag_pu_set=SOURCE, v_mag_pu_max=TOP)
    network.add("Line", "feeder", bus0="grid", bus1="end", r=OHMS.real, x=OHMS.imag, s_nom=30)
    network.add("Generator", "grid", bus="grid", p_nom=99, p_min_pu=-1, control="Slack")
    network.add("Generator", "pv", bus="end", p_nom=SIZE, p_max_pu=0.2, q_set=reactive)
    return network


def in_pandapower(reactive=0.0):
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 2, KV, min_vm_pu=0.9, max_vm_pu=TOP)
    pp.create_ext_grid(net, 0, SOURCE, name="grid")
    pp.create_line_from_parameters(net, 0, 1, 1, OHMS.real, OHMS.imag, 0, 1)
    pp.create_sgen(net, 1, 4, 2 * reactive, name="pv", max_p_mw=SIZE, scaling=0.5)
    return net


TOOLKITS = [in_pypsa, pytest.param(in_pandapower, marks=pytest.mark.pandapower)]


def voltage(mw, mvar):
    """Of a line with one injection: the larger root of a quadratic in its square."""
    drop = OHMS * (mw - 1j * mvar) / KV**2
    half = SOURCE**2 / 2 + drop.real
    return np.sqrt(half + np.sqrt(half**2 - abs(drop) ** 2))


def room(mvar):
    return brentq(lambda mw: voltage(mw, mvar(mw)) - TOP, 0, SIZE)


LAWS = {
    "absorbing": ({"power_factor": 0.95}, lambda mw: -TAN * mw),
    "giving": ({"power_factor": {"pv": -0.95}}, lambda mw: TAN * mw),
    "curve": ({"volt_var": {"pv": CURVE}}, lambda _: -0.2 * SIZE),
    "steep": ({"volt_var": {"pv": [(1.04, 0.3), (1.0432, -0.3)]}}, lambda _: -0.3 * SIZE),
}


@pytest.mark.parametrize("build", TOOLKITS)
@pytest.mark.parametrize("law", LAWS)
def test_the_limit_is_where_the_law_meets_the_band(build, law):
    options, mvar = LAWS[law]
    network = build(reactive=1.0)  # the law takes its place
    result = dne.dispatch(network, HISTORY, method="pro-rata", ac=True, **options)
    assert result.limits.at["pv", "upper"] == pytest.approx(room(mvar), rel=0.015)
    assert result.summary["warning"] == ""
    assert "stays as it is" not in repr(result)
    scheduled, given = result.scheduled["pv"], result.reactive["pv"]
    if "volt_var" in options:
        points = np.array(options["volt_var"]["pv"]).T
        assert given == pytest.approx(
            SIZE * np.interp(voltage(scheduled, given), *points), abs=1e-3
        )
    else:
        assert given == pytest.approx(mvar(scheduled))
    assert dne.check_ac(network, result)


@pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
@pytest.mark.parametrize("build", TOOLKITS)
def test_a_check_can_ask_what_another_law_would_do(build):
    network = build(reactive=-2.0)
    result = dne.dispatch(network, HISTORY, method="pro-rata", ac=True)
    assert "give power_factor or volt_var" in repr(result).splitlines()[1]
    check = dne.check_ac(network, result, power_factor=1)
    assert not check
    assert check.table["value"][0] == pytest.approx(voltage(result.limits.at["pv", "upper"], 0))


@pytest.mark.pandapower
def test_runpp_clips_a_law_at_the_units_reactive_limit():
    net = in_pandapower()
    net.sgen["min_q_mvar"], net.user_pf_options = -1.0, {"enforce_q_lims": True}
    for options, _ in LAWS["absorbing"], LAWS["curve"]:
        result = dne.dispatch(net, HISTORY, method="pro-rata", ac=True, **options)
        assert result.limits.at["pv", "upper"] == pytest.approx(room(lambda _: -0.5), rel=0.01)
        assert result.summary["warning"] == ""


@pytest.mark.pandapower
def test_a_curve_holds_where_runpp_solves_every_point():
    import pandapower as pp

    net = in_pandapower()
    pp.create_load(net, pp.create_bus(net, KV), 1e-6, const_z_p_percent=50)
    pp.create_line_from_parameters(net, 0, 2, 1, 1, 1, 0, 1)
    with pytest.warns(dne.InputWarning, match="solves every point"):
        result = dne.dispatch(net, HISTORY, method="pro-rata", ac=True, volt_var={"pv": CURVE})
    assert result.limits.at["pv", "upper"] == pytest.approx(room(LAWS["curve"][1]), rel=0.01)


@pytest.mark.versions
def test_a_study_and_a_quote_keep_their_laws(tmp_path):
    network = in_pypsa()
    network.set_snapshots(TIMES)
    observed = pd.DataFrame({"pv": [1.0, 9.0]}, TIMES)
    options = {"ac": True, "power_factor": {"pv": 0.95}}
    study = dne.simulate(network, HISTORY, observed, method="pro-rata", **options)
    assert list(study.reactive["pv"]) == pytest.approx([-TAN, -TAN * study.upper["pv"].iloc[1]])
    assert "Reactive power given" in render(study, "title")
    quote = dne.connect(network, HISTORY, observed, "end", 5, "pv", **options)
    new = quote[5].output[quote.unit]
    assert list(quote[5].reactive[quote.unit]) == pytest.approx(list(-TAN * new))
    operated = dne.as_operated(network, study)
    operated.optimize.fix_optimal_dispatch()
    operated.pf()
    assert operated.buses_t.v_mag_pu["end"].iloc[1] == pytest.approx(TOP, abs=5e-4)
    with pytest.warns(dne.InputWarning, match="rest on the power_factor or volt_var of 'pv'"):
        dne.apply_limits(network, study)
    dne.write_results(network, study)
    loaded = through_netcdf(network, tmp_path)
    assert_same_result(dne.read_results(loaded), study)
    assert dne.check_ac(loaded, dne.read_results(loaded))


@pytest.mark.parametrize("build", TOOLKITS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power_factor": 95}, "from -1 to 1 and not 0"),
        ({"power_factor": {"pv": 0}}, "power_factor of 'pv' is 0"),
        ({"power_factor": {"PV": 0.9}}, "'PV' is no active generator.*Did you mean 'pv'"),
        ({"power_factor": {"grid": 0.9}}, "'grid' cannot follow .* voltage"),
        ({"power_factor": 0.9, "volt_var": {"pv": CURVE}}, "can follow only one"),
        ({"volt_var": CURVE}, "dictionary"),
        ({"volt_var": {"pv": [1.0, 0.3]}}, "must be points"),
        ({"volt_var": {"pv": [(103, 0), (106, -30)]}}, "not in percent"),
        ({"volt_var": {"pv": CURVE[::-1]}}, "must rise"),
        ({"volt_var": {"pv": [(1.03, 0), (1.06, 0.3)]}}, "must not rise"),
        ({"volt_var": {"pv": [(1.03, 0), (1.0301, -0.3)]}}, "too steep"),
        ({"power_factor": 0.9, "ac": False}, "only with ac=True"),
        ({"run_control": True, "ac": False}, "only with ac=True"),
    ],
)
def test_a_wrong_law_is_refused(build, options, message):
    with pytest.raises(dne.InputError, match=message):
        dne.dispatch(build(), HISTORY, **{"ac": True, **options})


def test_pypsa_has_no_controllers():
    with pytest.raises(dne.InputError, match="no controllers"):
        dne.dispatch(in_pypsa(), HISTORY, ac=True, run_control=True)


@pytest.mark.versions
@pytest.mark.parametrize("control", ["PQ", "Slack"])
def test_a_farm_gives_way_as_the_slack(control):
    """PyPSA takes the first generator, and writes that into `control` when it solves."""
    network = in_pypsa()
    network.remove("Generator", "grid")
    network.add("Generator", "grid", bus="grid", p_nom=99, p_min_pu=-1)
    network.generators.loc["pv", "control"] = control
    with pytest.warns(dne.InputWarning, match="'pv' would be the slack.* at 'grid'"):
        result = dne.dispatch(network, HISTORY, method="pro-rata", ac=True)
    assert result.limits.at["pv", "upper"] == pytest.approx(room(lambda _: 0), rel=0.01)


@pytest.mark.versions
def test_a_load_whose_reactive_power_does_not_follow_is_named():
    network = in_pypsa()
    network.set_snapshots(TIMES)
    network.add("Load", "town", bus="end", p_set=pd.Series([1.0, 0.2], TIMES), q_set=0.3)
    with pytest.warns(dne.InputWarning, match="'town' stays as it is.*q_set"):
        result = dne.schedule(network, HISTORY, ac=True)
    assert "'town' stays as it is" in repr(result).splitlines()[1]
