"""`hosting_capacity`, against cases worked out on paper."""

import json

import numpy as np
import pandas as pd
import pytest
from browser import opened
from command import exit_code
from grids import empty_network, observed_of, two_buses
from storing import through_netcdf

import dne_pypsa as dne
from dne_pypsa.limits.room import programs
from dne_pypsa.limits.room.impedances import Impedances
from dne_pypsa.limits.solver import Stopped

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
TIMES = pd.date_range("2020-06-01", periods=4, freq="h")
SUN = pd.DataFrame({"pv": [0.0, 2, 6, 10]}, TIMES)
LOAD = [1.0, 2, 1, 1]
TOOLKITS = ["pypsa", pytest.param("pandapower", marks=pytest.mark.pandapower)]


def feeder(toolkit="pypsa"):
    """source -(12 MW)- mill -(6 MW)- farm. The load is at the mill, and 10 MW of PV at the farm."""
    names = ["source", "mill", "farm"]
    if toolkit == "pandapower":
        import pandapower as pp

        net = pp.create_empty_network()
        pp.create_buses(net, 3, 20.0, name=names, geodata=[(8, 50), (8.1, 50), (8.2, 50.1)])
        pp.create_ext_grid(net, 0)
        amperes = np.array([12, 6]) / 20 / 3**0.5
        pp.create_lines_from_parameters(
            net, [0, 1], [1, 2], 1, 0.01, 1, 0, amperes, name=list("ab")
        )
        pp.create_load(net, 1, 2, name="saw")
        pp.create_sgen(net, 2, 0, name="pv", sn_mva=10, type="PV")
        profiles = {("load", "p_mw"): pd.DataFrame({"saw": LOAD}, TIMES), ("sgen", "p_mw"): SUN}
        return net, {"profiles": profiles}
    network = empty_network()
    network.set_snapshots(TIMES)
    network.add("Bus", names, v_nom=20, x=[8, 8.1, 8.2], y=[50, 50, 50.1])
    network.add("Line", list("ab"), bus0=names[:2], bus1=names[1:], x=1, r=0.01, s_nom=[12, 6])
    network.add("Generator", "grid", bus="source", control="Slack")
    network.add("Load", "saw", bus="mill", p_set=LOAD)
    network.add("Generator", "pv", bus="farm", p_nom=10, p_max_pu=SUN["pv"] / 10)
    return network, {}


@pytest.mark.parametrize("observed", [SUN, None], ids=["observed", "own"])
@pytest.mark.parametrize("toolkit", TOOLKITS)
def test_a_feeder_on_paper(toolkit, observed):
    """The plant gives 0, 2, 6 and 6 MW, as its line allows."""
    network, options = feeder(toolkit)
    room = dne.hosting_capacity(network, observed, **options)
    expected = {"source": [np.inf] * 4, "mill": [13, 12, 7, 7], "farm": [6, 4, 0, 0]}
    assert room.export_room.round(6).to_dict("list") == expected
    expected = {"source": [np.inf] * 4, "mill": [11, 12, 17, 17], "farm": [6, 8, 12, 12]}
    assert room.import_room.round(6).to_dict("list") == expected
    assert list(room.summary.loc["farm"]) == pytest.approx([0, "branch b", 6, "branch b", 0])
    # Of 4s MWh, a size s from 7 to 12 loses 2(s - 7).
    assert list(room.capacity.loc["mill"]) == pytest.approx([7, 14 / 1.96, 14 / 1.8, 10])
    assert list(room.capacity.loc["farm"]) == [0] * 4
    assert "existing plants 22.2 % of their energy" in repr(room)


@pytest.mark.parametrize("toolkit", TOOLKITS)
def test_capacity_follows_a_profile_either_way(toolkit):
    network, options = feeder(toolkit)
    sun = dne.hosting_capacity(network, SUN, "mill", "pv", losses=[0, 0.1], **options)
    # Of 1.8s MWh, it loses s - 7 at noon.
    assert list(sun.capacity.iloc[0]) == pytest.approx([7, 7 / 0.82])
    hub = pd.Series([-1, -0.5, 0, 0.25], TIMES)
    both = dne.hosting_capacity(network, SUN, ["mill"], hub, losses=0, **options)
    assert both.capacity.at["mill", 0] == pytest.approx(11)


@pytest.mark.pandapower
def test_a_net_with_no_profiles_is_taken_as_it_stands_and_keeps_its_labels():
    import pandapower as pp

    net, _ = feeder("pandapower")
    pp.create_switch(net, 2, pp.create_bus(net, 20.0, name="shed"), "b")
    pp.create_bus(net, 20.0, name="lone")
    room = dne.hosting_capacity(net, buses=[1, "shed", 2, "lone"])
    assert room.export_room.loc["now"].round(6).to_dict() == {1: 14, "shed": 6, 2: 6, "lone": 0}
    assert "As the net stands" in repr(room)
    timed = dne.hosting_capacity(net, SUN, [1])
    assert list(timed.export_room[1]) == pytest.approx([14, 12, 8, 8])
    assert "'saw' has no profile" in repr(timed)
    dne.write_results(net, room)
    again = dne.read_results(pp.from_json_string(pp.to_json(net)))
    pd.testing.assert_frame_equal(again.summary, room.summary)


def test_an_overload_that_is_there_is_made_no_worse():
    network, _ = feeder()
    network.loads_t.p_set["saw"] = [15.0, 2, 1, 1]
    with pytest.warns(dne.InputWarning, match="breaks a bound in 1 of 4 periods: branch a"):
        room = dne.hosting_capacity(network, SUN, "mill")
    assert (room.export_room.iloc[0, 0], room.import_room.iloc[0, 0]) == pytest.approx((27, 0))


@pytest.mark.parametrize("units", [1, 2])
def test_plants_yield_to_a_newcomer_that_hardly_loads_their_branch(units):
    """Of a MW at the farm, 0.995 go over its full line, and of one at the mill 0.005."""
    network, _ = feeder()
    network.lines["x"] = [1, 198]
    network.lines["s_nom"] = [12, 6]
    network.add("Line", "c", bus0="source", bus1="farm", x=1, s_nom=6)
    network.generators.loc["grid", ["p_nom", "p_min_pu"]] = 100, -1
    if units == 2:
        network.add("Generator", "twin", bus="source", p_nom=5)
    request = network, SUN, "mill", None, TIMES[3:]
    room = dne.hosting_capacity(*request)
    # With x net at the mill and y at the farm: 0.995x + 0.005y = 12 and 0.005x + 0.995y = 6.
    x, y = np.linalg.solve([[0.995, 0.005], [0.005, 0.995]], [12, 6])
    assert room.export_room.iloc[0, 0] == pytest.approx(x + 1, 1e-4)
    assert room.summary["yielded_mw"].iloc[0] == pytest.approx(6.005 / 0.995 - y, 1e-3)
    assert "hangs on pro_rata_cutoff" in repr(room)
    assert dne.hosting_capacity(*request, pro_rata_cutoff=0.004).export_room.iloc[0, 0] < 1e-4


def test_units_make_room_as_far_as_their_ranges_go():
    network = two_buses(rating=30)
    network.add("Generator", "H", bus="farm", p_nom=40, p_min_pu=0.1)
    room = dne.hosting_capacity(network, observed_of(network, W=[20]))
    assert list(room.export_room.iloc[0]) == pytest.approx([6, 76])
    assert list(room.import_room.iloc[0]) == pytest.approx([90, 130])
    assert list(room.summary["export_limited_by"]) == ["branch tie", "reserve down"]
    assert "('G', 'H') takes any output" in repr(room)


def test_a_failing_solver_costs_room_and_says_so(monkeypatch):
    def fail(*_):
        raise Stopped("it failed")

    network = two_buses(rating=30)
    network.add("Generator", "H", bus="farm", p_nom=40)
    monkeypatch.setattr(programs.Programs, "_best", fail)
    with pytest.warns(dne.FallbackWarning, match="solver has failed"):
        room = dne.hosting_capacity(network)
    assert not room.export_room.any(axis=None)


@pytest.mark.pandapower
def test_the_toolkit_takes_over_from_a_solver_that_errs(monkeypatch):
    net, options = feeder("pandapower")
    request = net, SUN, "mill", None, TIMES[:1]
    right = dne.hosting_capacity(*request, ac=True, **options)
    values = Impedances.values
    monkeypatch.setattr(Impedances, "values", lambda *given: 0.9 * values(*given))
    with pytest.warns(dne.FallbackWarning, match="runpp solves every point again"):
        again = dne.hosting_capacity(*request, ac=True, **options)
    assert again.export_room.iloc[0, 0] == pytest.approx(right.export_room.iloc[0, 0], 0.005)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"buses": ["mil"]}, "no bus 'mil'. Did you mean 'mill'"),
        ({"buses": ["mill", "mill"]}, "each once"),
        ({"buses": [["mill"]]}, "not the name or the index of one bus"),
        ({"losses": [5]}, "losses is"),
        ({"like": "grid"}, "'grid' is no renewable unit"),
        ({"like": SUN["pv"]}, "like reaches 10; it must be output per MW"),
        ({"like": SUN["pv"][:2] / 10}, "missing at 2 of 4"),
        ({"look_ahead": 4}, "look_ahead does not apply to hosting_capacity"),
        ({"ac": True, "volt_var": {"new unit": [(1, 0), (1.1, -0.3)]}}, "depend on its size"),
        (
            {"profiles": {("Load", "p_set"): SUN.set_axis(["saw"], axis=1) * 1e3}},
            "bus 'mill' reach",
        ),
    ],
)
def test_a_wrong_request_is_named(change, message):
    with pytest.raises(dne.InputError, match=message):
        dne.hosting_capacity(feeder()[0], SUN, **change)


@pytest.mark.versions
def test_it_is_stored_and_has_no_limits_to_check(tmp_path):
    network, _ = feeder()
    room = dne.hosting_capacity(network, SUN, like="pv")
    dne.write_results(network, room)
    again = dne.read_results(through_netcdf(network, tmp_path))
    for name in "export_room", "import_room", "capacity", "summary", "binding":
        pd.testing.assert_frame_equal(
            *(getattr(each, name) for each in (again, room)),
            check_freq=False,
            check_index_type=False,
        )
    assert repr(again) == repr(room)
    for call in dne.check_ac, dne.apply_limits:
        with pytest.raises(dne.InputError, match="only the room"):
            call(network, room)


def test_workers_give_the_same_room():
    from distributed import Client

    network, _ = feeder()
    steps = []
    with Client(processes=False, n_workers=2, dashboard_address="127.0.0.1:0") as client:
        spread = dne.hosting_capacity(network, client=client, progress=lambda *n: steps.append(n))
    pd.testing.assert_frame_equal(spread.import_room, dne.hosting_capacity(network).import_room)
    assert steps == [(1, 3), (2, 3), (3, 3)]


@pytest.mark.versions
def test_the_command_writes_tables_that_never_overstate(tmp_path, capfd):
    feeder()[0].export_to_netcdf(tmp_path / "grid.nc")
    (SUN.rename(columns={"pv": "kW/kWp"}) / 10).to_csv(tmp_path / "sun.csv", index_label="time")
    command = "hosting grid.nc --like-file sun.csv --buses source,mill --losses 0.1 --out room"
    assert not exit_code(tmp_path, command.split())
    assert "mill" in capfd.readouterr().out
    folder = tmp_path / "room"
    assert pd.read_csv(folder / "capacity.csv")["0.1"].tolist() == [np.inf, 8.536585]
    assert pd.read_csv(folder / "export_room.csv")["mill"].tolist() == pytest.approx([13, 12, 7, 7])
    assert json.loads((folder / "summary.json").read_text())["source"]["firm_export_mw"] is None
    assert isinstance(dne.read_results(dne.read_network(folder / "network.nc")), dne.Hosting)
    assert exit_code(tmp_path, ["verify", "room"]) == 2


def test_the_report_shows_each_bus(tmp_path):
    dne.write_report(dne.hosting_capacity(feeder()[0], like="pv"), tmp_path / "report.html")
    with opened(tmp_path / "report.html") as page:
        page.get_by_role("button", name="Firm import, MW").click()
        assert page.locator("#units td:nth-child(3)").all_text_contents() == [
            "no limit",
            "11.00",
            "6.00",
        ]
        page.fill("#search", "branch b")
        page.get_by_role("cell", name="farm").click()
        assert page.locator("#units tbody tr").count() == 1
        assert page.locator("#causes td").all_text_contents()[:4] == [
            "export",
            "branch b",
            "100.0",
            "0",
        ]
        assert page.evaluate("document.querySelector('#bus > div').data[0].z[0].slice(0, 4)") == [
            6,
            4,
            0,
            0,
        ]
        assert page.locator("#map .point").count() == 3


@pytest.mark.pandapower
def test_the_first_lines_name_plants_that_could_make_the_room_look_larger():
    import pandapower as pp

    net, options = feeder("pandapower")
    pp.create_sgen(net, 1, 3, name="mill wind", sn_mva=3, type="WP", scaling=0.5)
    pp.create_bus(net, 20.0, name="1")
    text = repr(dne.hosting_capacity(net, SUN, [1, 3], **options))
    assert "The plant 'mill wind' is scaled by 0.5" in text
    assert "The plant 'mill wind' has no profile and no observed output" in text
    assert "No unit could balance a newcomer at '1'" in text
    assert "1 is the index of the bus 'mill'" in text
    observed = SUN.assign(**{"mill wind": 1.0})
    assert "The plant" not in repr(dne.hosting_capacity(net, observed, **options))


def test_a_quote_says_when_it_counts_on_its_queue_or_has_a_size_in_kilowatts():
    network, _ = feeder()
    queue = pd.DataFrame({"name": ["park"], "bus": "farm", "mw": 2000, "like": "pv"})
    quote = dne.connect(network, None, SUN, "farm", 8, pd.Series(-1.0, TIMES), queue=queue)
    assert "counts on 'park' being built" in repr(quote)
    assert "'park' asks for 2,000 MW, and the branches at its bus carry 6 MW" in repr(quote)
    with pytest.raises(dne.InputError, match="A quote has a unit that the network lacks"):
        dne.write_results(network, quote)
