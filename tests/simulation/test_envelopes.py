"""Envelopes and the uncontrolled in every call, file and copy."""

import json

import numpy as np
import pandas as pd
import pytest
from command import exit_code
from grids import empty_network, history_of
from owners import with_columns
from storing import STORED, assert_same_result, through_netcdf

import dne_pypsa as dne
from dne_pypsa.results.report import render

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMES = pd.date_range("2020-01-01", periods=3, freq="h")
HUB, BATTERY = [1.0, 4, 0], [0.0, -8, 8]
HISTORY = with_columns(history_of({"pv": [-2, 0, 2]}, 8.0), town=(2.0, np.array([1, 0, -1])))
OBSERVED = pd.DataFrame({"town": [2, 3, 14.0], "pv": [8, 0, 0.0]}, TIMES)
OPTIONS = {
    "envelopes": {"hub": (-4, 0), "battery": (-8, 8)},
    "uncontrolled": {"town": ["east", "west"]},
}


def in_pypsa():
    """Behind a line of 10 MW, with the town from 1 to 3 MW. So export has 11 MW for wants of 8 + 8,
    and import has 7 MW for wants of 4 + 8."""
    network = empty_network()
    network.set_snapshots(TIMES)
    network.add("Bus", ["grid", "end"], v_nom=20)
    network.add("Line", "tie", bus0="grid", bus1="end", x=0.1, s_nom=10)
    network.add("Generator", "G", bus="grid", p_nom=100, p_min_pu=-1, marginal_cost=10)
    network.add("Generator", "pv", bus="end", p_nom=20, p_max_pu=0.4)
    network.add("Load", ["east", "west"], bus="end", p_set=[1.5, 0.5])
    network.add("Load", "hub", bus="end", p_set=pd.Series(HUB, TIMES))
    battery = {"p_nom": 8, "max_hours": 4, "state_of_charge_initial": 10}
    network.add("StorageUnit", "battery", bus="end", p_set=pd.Series(BATTERY, TIMES), **battery)
    return network, {}


def in_pandapower():
    import pandapower as pp

    net = pp.create_empty_network()
    grid, end = pp.create_buses(net, 2, 20, name=["grid", "end"])
    pp.create_line_from_parameters(net, grid, end, 1, 0, 0.1, 0, 0.5 / 3**0.5, name="tie")
    pp.create_ext_grid(net, grid, name="G")
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_sgen(net, end, 8, name="pv", max_p_mw=20)
    pp.create_loads(net, [end] * 2, [3, 1], name=["east", "west"], scaling=0.5)
    pp.create_load(net, end, 1, name="hub", controllable=True, min_p_mw=0, max_p_mw=4)
    pp.create_storage(net, end, 0, 32, name="battery", min_p_mw=-8, max_p_mw=8)
    profiles = {
        ("load", "p_mw"): pd.DataFrame({2: HUB}, TIMES),
        ("storage", "p_mw"): -pd.DataFrame({0: BATTERY}, TIMES),
    }
    return net, {"profiles": profiles}


@pytest.fixture(params=[in_pypsa, pytest.param(in_pandapower, marks=pytest.mark.pandapower)])
def site(request):
    network, options = request.param()
    return network, OPTIONS | options


def test_a_simulation_denies_import_and_meets_the_loads_outcome(site):
    network, options = site
    study = dne.simulate(network, HISTORY, OBSERVED, verify=True, **options)
    np.testing.assert_allclose(study.lower, [[0, -7 / 3, -14 / 3]] * 3, atol=1e-6)
    np.testing.assert_allclose(study.upper, [[5.5, 0, 5.5]] * 3, atol=1e-6)
    assert list(study.output["battery"]) == pytest.approx([0, -14 / 3, 5.5])
    assert list(study.flows["tie"]) == pytest.approx([-2.5, 10, 8.5])
    assert list(study.periods["guaranteed"]) == [True, True, False]
    summary = study.summary
    assert summary["denied_import_mwh"] == pytest.approx(5)
    assert (summary["available_mwh"], summary["curtailed_mwh"]) == pytest.approx((16, 5))
    assert summary["verified_periods"] == 3
    assert set(study.units["cause"]) == {"branch tie"}
    np.testing.assert_allclose(study.uncontrolled_ranges, [[1, 3]] * 3)
    assert "5.00 MWh were denied" in repr(study)
    assert "beyond those in 1 period" in repr(study)


def test_import_is_cut_before_an_uncontrolled_load_is_shed(site):
    network, options = site
    observed = OBSERVED.assign(town=[2, 12, 2])
    study = dne.simulate(network, HISTORY, observed, **options)
    assert list(study.output.iloc[1][["hub", "battery"]]) == pytest.approx([0, 0], abs=1e-6)
    assert list(study.periods["unserved_mwh"]) == pytest.approx([0, 2, 0], abs=1e-6)
    assert study.prices.iloc[1]["end"] == 10_000


def test_results_are_stored_and_check_again(site, tmp_path):
    network, options = site
    results = [
        dne.dispatch(network, HISTORY, TIMES[1], ac=True, **options),
        dne.schedule(network, HISTORY, **options),
        dne.simulate(network, HISTORY, OBSERVED, **options),
    ]
    for result in results:
        dne.write_results(network, result)
        if "profiles" in options:
            import pandapower as pp

            loaded = pp.from_json_string(pp.to_json(network))
        else:
            loaded = through_netcdf(network, tmp_path)
        assert_same_result(dne.read_results(loaded), result)
        assert "1 renewable unit, 2 envelopes" in render(result, "")
    assert dne.check_ac(network, results[0], profiles=options.get("profiles")).passed


def test_pypsa_sees_what_the_owners_and_the_zone_did():
    network, _ = in_pypsa()
    study = dne.simulate(network, HISTORY, OBSERVED, **OPTIONS)
    operated = dne.as_operated(network, study)
    np.testing.assert_allclose(
        operated.loads_t.p[["east", "west", "hub"]],
        [[1.5, 0.5, 1], [2.25, 0.75, 7 / 3], [10.5, 3.5, 0]],
        atol=1e-6,
    )
    levels = operated.storage_units_t.state_of_charge["battery"]
    assert list(levels) == pytest.approx([10, 10 + 14 / 3, 4.5 + 14 / 3])
    operated.generators_t.p_set = operated.generators_t.p
    operated.storage_units_t.p_set = operated.storage_units_t.p
    operated.lpf()
    assert list(operated.lines_t.p0["tie"]) == pytest.approx(list(study.flows["tie"]))


def test_a_copy_keeps_to_both_limits(site):
    network, options = site
    capped = dne.apply_limits(network, dne.schedule(network, HISTORY, **options), TIMES[1])
    if "profiles" in options:
        found = capped.storage.loc[0, ["min_p_mw", "max_p_mw", "p_mw"]], capped.load.at[2, "p_mw"]
    else:
        series = capped.storage_units_t
        storage = [8 * series.p_max_pu, 8 * series.p_min_pu, series.p_set]
        found = (
            [-each.at[TIMES[1], "battery"] for each in storage],
            capped.loads_t.p_set["hub"].iloc[1],
        )
    assert [*found[0], found[1]] == pytest.approx([-5.5, 14 / 3, 14 / 3, 7 / 3])


def test_openadr_has_an_import_limit_for_each_envelope(site):
    network, options = site
    events = dne.schedule(network, HISTORY, snapshot_zone="UTC", **options).to_openadr("p")
    found = {
        event["targets"][0]: {
            each["type"][:6]: each["values"] for each in event["intervals"][0]["payloads"]
        }
        for event in events
    }
    assert found["hub"] == {"EXPORT": [0], "IMPORT": [2333.333]}
    assert list(found["pv"]) == ["EXPORT"]
    assert found["battery"]["IMPORT"] == [4666.666]


@pytest.mark.parametrize("source", ["samples", "quantiles"])
def test_an_ensemble_has_the_load_as_consumed(source):
    network, _ = in_pypsa()
    rows = pd.MultiIndex.from_product([TIMES[:1], [0.0, 1.0]])
    frame = pd.DataFrame({"town": [1.0, 2.5], "pv": [6.0, 10.0]}, rows)
    result = dne.dispatch(network, None, uncontrolled=OPTIONS["uncontrolled"], **{source: frame})
    lower, upper = result.uncontrolled_ranges.loc["town"]
    assert 1 <= lower < 1.4 < 2.1 < upper <= 2.5
    assert result.samples.corr().iloc[0, 1] > 0


def test_envelopes_need_no_history(site):
    network, options = site
    options |= {"envelopes": "storage", "uncontrolled": None}
    study = dne.simulate(network, None, None, **options)
    assert study.settings["envelopes"] == {"battery": [-8, 8]}
    assert (study.settings["method"], list(study.lower)) == ("pro-rata", ["battery"])
    assert "may take all 8" in render(study, "")


def test_a_quote_ranks_behind_the_envelopes(site):
    network, options = site
    observed = OBSERVED.assign(town=2.0)
    for like in "pv", pd.Series([0.4, 0, 0], TIMES):
        quote = dne.connect(network, HISTORY, observed, "end", 5, like, **options)
        assert quote.summary.at[5, "new_curtailed_mwh"] == pytest.approx(2, abs=1e-5)
    with pytest.raises(dne.InputError, match="envelopes does not apply to connect with no history"):
        dne.connect(network, None, observed, "end", 5, "pv", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"envelopes": {"hub": (1, 4)}}, "Import is negative"),
        ({"envelopes": {"hub": (-4, np.nan)}}, "envelopes of 'hub' is"),
        ({"envelopes": {"hub": -4}}, "the least and the most MW"),
        ({"envelopes": ["hub"]}, "it must be 'storage', or a dictionary"),
        ({"envelopes": {"hubb": (-4, 0)}}, "no load or storage. Did you mean 'hub'"),
        ({"envelopes": {"pv": (0, 4)}}, "'pv' is a generator"),
        ({"envelopes": {"east": (-4, 0)}}, "'east' is named in envelopes and in uncontrolled"),
        ({"corrective": {"battery": 2}}, "'battery' is named in envelopes and in corrective"),
        ({"priority": {"town": 1}}, "'town' is named in uncontrolled and in priority"),
        ({"method": "cost"}, "envelopes works only with method='pro-rata'"),
        ({"uncontrolled": ["battery"]}, "'battery' is a storage"),
        ({"uncontrolled": ["east"]}, "needs a column 'east'"),
        ({"uncontrolled": {"town": ["east", "pv"]}}, "has loads and generators"),
        ({"uncontrolled": {"town": ["east"], "pv": ["east"]}}, "can be only one thing"),
        ({"uncontrolled": [["east", "west"]]}, "give a zone a name"),
        (
            {"uncontrolled": {"town": ["east"], "pv": ["pv"]}, "envelopes": None},
            "nothing would get",
        ),
        ({"uncontrolled": None}, "'town' is not a generator"),
    ],
)
def test_bad_options_are_named(site, options, message):
    network, usual = site
    with pytest.raises(dne.InputError, match=message):
        dne.dispatch(network, HISTORY, **usual | options)


def test_the_first_lines_doubt_what_may_be_a_slip(site):
    network, options = site
    options["envelopes"] = {"hub": (-4000, 0)}
    options["uncontrolled"] = {"town": ["west"]}
    text = repr(dne.simulate(network, HISTORY, OBSERVED.assign(hub=-1.0), **options))
    assert "'hub' asks for 4,000 MW, and the branches at its bus carry 10 MW" in text
    assert "has 0.5 MW for 'town', and its history only 1 to 3 MW" in text
    assert "column 'hub' is not used" in text


def test_reactive_power_that_stays_is_named_unless_it_has_a_law(site):
    network, options = site
    if "profiles" in options:
        network.load["q_mvar"] = 0.2
    else:
        network.loads["q_set"] = 0.2
    result = dne.dispatch(network, HISTORY, ac=True, power_factor={"hub": 0.95}, **options)
    assert "reactive power of 'east', 'west' stays as it is while the active power moves" in repr(
        result
    )
    assert result.reactive["hub"] == pytest.approx(-np.tan(np.arccos(0.95)))


def test_a_comparison_says_that_its_runs_serve_different_loads():
    runs = dne.compare(in_pypsa()[0], HISTORY, OBSERVED, methods=["cost", "pro-rata"], **OPTIONS)
    assert "denies 5.00 MWh more of import" in render(runs, "")
    assert "in storage" not in repr(runs)
    assert runs.plot_limits().data


@pytest.mark.parametrize(("factor", "message"), [(1000, "looks like kW"), (-1, "the wrong sign")])
def test_a_load_in_another_measure_is_refused(factor, message):
    history = with_columns(HISTORY, town=(2.0 * factor, 0.0))
    with pytest.raises(dne.InputError, match=message):
        dne.dispatch(in_pypsa()[0], history, **OPTIONS)


def test_the_commands_write_and_verify_both(site, tmp_path, capsys):
    network, options = site
    flags = ["--envelopes", "hub=-4,0", "--envelopes", "battery=-8,8"]
    flags += ["--uncontrolled", "town=east", "--uncontrolled", "town=west"]
    name = "grid.json" if "profiles" in options else "grid.nc"
    if "profiles" in options:
        import pandapower as pp

        pp.to_json(network, str(tmp_path / name))
    else:
        network.export_to_netcdf(tmp_path / name)
    HISTORY.forecast.to_csv(tmp_path / "forecast.csv")
    HISTORY.actual.to_csv(tmp_path / "actual.csv")
    data = [name, "--forecast", "forecast.csv", "--actual", "actual.csv", *flags]
    for command in "dispatch", "schedule":
        assert exit_code(tmp_path, [command, *data, "--out", command]) == 0
        assert exit_code(tmp_path, ["verify", command]) == 0
        assert " periods are proven secure." in capsys.readouterr().out
        ranges = pd.read_csv(tmp_path / command / "uncontrolled_ranges.csv")
        assert list(ranges.loc[0, ["name", "lower", "upper"]]) == ["town", 1, 3]
    files = ["--limits", "dispatch/limits.csv", "--base-points", "dispatch/base_points.csv"]
    files += ["--uncontrolled-ranges", "dispatch/uncontrolled_ranges.csv"]
    assert exit_code(tmp_path, ["verify", name, *files, *flags]) == 0
    assert exit_code(tmp_path, ["verify", name, *files[:4], *flags]) == 2
    capsys.readouterr()
    assert exit_code(tmp_path, ["dispatch", *data, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["limits"]["hub"] == {"lower": -2.333333, "upper": 0}


@pytest.mark.parametrize(
    "name", ["format-11.nc", pytest.param("format-11.json", marks=pytest.mark.pandapower)]
)
def test_files_with_envelopes_still_open(name):
    """These files were written by a release. Never write them again."""
    network = dne.read_network(STORED / name)
    study, dispatch, schedule = (dne.read_results(network, each) for each in TIMES)
    assert list(dispatch.limits["lower"]) == pytest.approx([0, -7 / 3, -14 / 3])
    assert list(schedule.uncontrolled_ranges["upper"]) == [3]
    assert list(study.uncontrolled_observed["town"]) == [2]
