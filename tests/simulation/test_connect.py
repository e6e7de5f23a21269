"""`connect`, against cases worked out on paper."""

import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, two_buses

import dne_pypsa as dne
from dne_pypsa.results.report import render
from dne_pypsa.results.wording.connection import causes_table, others_table

FIGURES = ["new_available_mwh", "new_curtailed_mwh", "others_curtailed_mwh"]
SHARES = [0.2, 0.5, 0.8]  # of its 50 MW that the farm 'W' gives in three hours
TOOLKITS = ["pypsa", pytest.param("pandapower", marks=pytest.mark.pandapower)]


def in_pypsa(scale=1.0):
    """The farm and the new unit share a line of 30 MW. Every forecast is right."""
    network = two_buses(rating=30 * scale, snapshots=3)
    network.generators.loc["W", "p_nom"] = 50 * scale
    network.generators_t.p_max_pu["W"] = SHARES
    observed = observed_of(network, W=50 * scale * np.array(SHARES))
    return network, history_of({"W": [0.0] * 5}, 20 * scale), observed


def in_pandapower():
    import pandapower as pp

    _, history, observed = in_pypsa()
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110.0, name=["town", "farm"])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 10, 0, 30 / 110 / 3**0.5, name="tie")
    pp.create_sgen(net, 1, 0, name="W", max_p_mw=50, scaling=0.5, controllable=False)
    return net, history, observed, {("sgen", "p_mw"): 2 * observed}


def connected(toolkit, *request, **options):
    if toolkit == "pypsa":
        return dne.connect(*in_pypsa(), *request, **options)
    *data, profiles = in_pandapower()
    return dne.connect(*data, *request, profiles=profiles, **options)


@pytest.mark.parametrize("toolkit", TOOLKITS)
def test_last_in_the_queue_gets_what_the_others_leave(toolkit):
    """The farm gives 10, 25 and 30 of its 10, 25 and 40 MW, which leaves 20, 5 and 0."""
    result = connected(toolkit, "farm", [50, 10], "W")
    assert isinstance(result, dne.Comparison)
    assert list(result) == [0, 10, 50]
    expected = [[0, 0, 10], [15, 0 + 0 + 8, 10], [75, 0 + 20 + 40, 10]]
    assert result.summary[FIGURES].to_numpy() == pytest.approx(np.array(expected), abs=1e-5)
    assert list(result[50].output[result.unit]) == pytest.approx([10, 5, 0], abs=1e-5)
    assert repr(result).startswith(
        "In 3 h, the new unit loses 8.00 MWh (53.3 %) at 10 MW and 60.0 MWh (80.0 %) at 50 MW.\n"
        "It connects at 'farm', follows 'W', and is last in the queue."
    )


@pytest.mark.parametrize("toolkit", TOOLKITS)
def test_at_equal_rank_the_cut_is_shared_by_size(toolkit):
    """Together they have 15, 37.5 and 60 MW. The new unit bears a third of the 37.5 MWh cut."""
    result = connected(toolkit, "farm", 25, "W", rank="equal")
    assert list(result.summary.loc[25, FIGURES]) == pytest.approx([37.5, 12.5, 25], abs=1e-5)
    assert others_table(result).to_dict() == {"25 MW": {"W": "15.0"}}
    assert causes_table(result).to_dict() == {"25 MW": {"branch tie": "12.5"}}


def test_a_rank_puts_it_first_and_another_bus_costs_nothing():
    first = dne.connect(*in_pypsa(), "farm", [25], "W", rank=1, priority={"W": 2}).summary
    assert list(first.loc[25, FIGURES]) == pytest.approx([37.5, 0, 37.5], abs=1e-5)
    network, history, observed = in_pypsa()
    before = network.copy()
    beside = dne.connect(network, history, observed, "town", [25], "w", slice(1, 3)).summary
    assert list(beside.loc[25, FIGURES]) == pytest.approx([32.5, 0, 10], abs=1e-5)
    assert network.equals(before)
    assert list(history.forecast) == list(observed) == ["W"]


def test_it_follows_the_users_own_samples_and_another_method_has_no_queue():
    network, _, observed = in_pypsa()
    samples = pd.concat({1: observed, 2: observed}).swaplevel().sort_index()
    with pytest.warns(dne.InputWarning, match="has no queue"):
        result = dne.connect(
            network, None, observed, "farm", 25, "W", samples=samples, method="cost"
        )
    assert result.summary["curtailed_mwh"].tolist() == pytest.approx([10, 37.5], abs=1e-4)


def test_the_report_opens_with_the_loss_in_kilowatt_hours_on_a_small_grid():
    result = dne.connect(*in_pypsa(scale=0.001), "farm", [0.05], "W")
    page = render(result, "a village")
    order = ["60.0 kWh (80.0 %) at 50 kW", "When the loss falls", "What causes it", "others lose</"]
    assert np.diff([page.index(each, page.index("<body>")) for each in order]).min() > 0
    (heat,) = result.plot_loss().data
    assert heat.z[0][:3] == pytest.approx([0, 20, 40], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus": "fram"}, "no bus 'fram'. Did you mean 'farm'"),
        ({"bus": "lone"}, "'lone' is cut off"),
        ({"like": "G"}, "'G' is no renewable unit"),
        ({"sizes": [5, -1]}, "sizes is"),
        ({"sizes": [0]}, "sizes is"),
        ({"rank": "first"}, "rank is 'first'"),
        ({"rank": 1, "method": "cost"}, "rank works only with method='pro-rata'"),
    ],
)
def test_a_wrong_request_is_named(change, message):
    network, history, observed = in_pypsa()
    network.add("Bus", "lone")
    request = {"bus": "farm", "sizes": [5], "like": "W"} | change
    with pytest.raises(dne.InputError, match=message):
        dne.connect(network, history, observed, **request)


def test_a_junior_leaves_a_senior_room_up_to_its_highest_sample():
    """The farm is forecast at 10 MW and gives 18, on a line of 30. Its samples reach 20."""
    network = two_buses(rating=30)
    network.generators.loc["W", "p_max_pu"] = 0.2
    data = history_of({"W": [-5, 10]}, 10), observed_of(network, W=[18])
    for _ in "with one infeed", "and with two units":
        quote = dne.connect(network, *data, "farm", 150, "W")
        assert list(quote[150].upper.iloc[0]) == pytest.approx([20, 10], abs=1e-5)
        assert list(quote.summary["others_curtailed_mwh"]) == pytest.approx([0, 0], abs=1e-5)
        network.add("Generator", "H", bus="town", p_nom=50, overwrite=True)


def in_real_time(toolkit, *request, **options):
    network, _, observed, *profiles = in_pypsa() if toolkit == "pypsa" else in_pandapower()
    options["profiles"] = next(iter(profiles), None)
    return dne.connect(network, None, observed, *request, **options)


LIMITED = ["export_limited_hours", "import_limited_hours"]
HOURS = pd.date_range("2020-01-01", periods=3, freq="h")


@pytest.mark.parametrize("toolkit", TOOLKITS)
@pytest.mark.parametrize("rank", ["last", "equal", 0])
def test_real_time_is_a_history_with_no_error(toolkit, rank):
    request = "farm", [10, 50], "W"
    ahead = connected(toolkit, *request, rank=rank)
    now = in_real_time(toolkit, *request, rank=rank)
    figures = FIGURES + LIMITED
    assert now.summary[figures].to_numpy() == pytest.approx(ahead.summary[figures], abs=1e-5)
    assert "controlled in real time" in repr(now)
    assert "issued ahead" in repr(ahead)
    assert "What causes it" in render(now, "")


@pytest.mark.parametrize("toolkit", TOOLKITS)
def test_demand_and_a_battery_count_the_import_that_is_denied(toolkit):
    """The farm leaves 20, 5 and 0 MW for export, and makes 40, 55 and 60 for import."""
    hub = in_real_time(toolkit, "farm", 50, pd.Series([-1, -0.5, 0.1], HOURS))
    assert list(hub.summary.loc[50, FIGURES + LIMITED]) == pytest.approx([80, 15, 10, 1, 1])
    assert list(hub[50].output[hub.unit]) == pytest.approx([-40, -25, 0])
    battery = in_real_time(toolkit, "farm", 50, None)
    assert list(battery.summary.loc[50, FIGURES + LIMITED]) == pytest.approx([300, 135, 10, 3, 1])
    assert "Its import is limited 33.3 % of the time at 50 MW." in repr(battery)
    assert causes_table(battery).to_dict() == {"50 MW": {"branch tie": "135"}}


@pytest.mark.parametrize("toolkit", TOOLKITS)
def test_a_queue_is_served_in_its_order(toolkit, tmp_path):
    """After the farm, the park takes 2, 5 and 0 MW, which leaves 18, 0 and 0."""
    (path := tmp_path / "queue.csv").write_text("name;bus;mw;like\npark;farm;10,0;W\n")
    own = pd.Series([1.0, 0.5, 0.0], HOURS)
    for call in connected, in_real_time:
        quote = call(toolkit, "farm", 20, own, queue=path)
        assert (
            pytest.approx(np.array([[2, 5, 0], [18, 0, 0]]), abs=1e-5)
            == quote[20].output[["park", quote.unit]].to_numpy().T
        )
        assert "behind 1 earlier applicant" in repr(quote)
    # A battery may take 12 MW first, either way.
    queue = pd.DataFrame({"name": ["cells"], "bus": "farm", "mw": 12, "like": None})
    both = in_real_time(toolkit, "farm", 50, None, queue=queue)[50]
    assert list(both.upper["new unit"]) == pytest.approx([8, 0, 0])
    assert list(both.lower["new unit"]) == pytest.approx([-28, -43, -48])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus": ["farm", "town"]}, "bus: .* is not the name or the index of one bus"),
        ({"like": [0.1, 0.2]}, "like is a list"),
        ({"queue": pd.DataFrame({"name": ["a"], "bus": "farm", "size": 1})}, "no column 'mw'"),
        ({"queue": pd.DataFrame({"name": ["G"], "bus": "farm", "mw": 1, "like": "W"})}, "taken"),
        ({"queue": pd.DataFrame({"name": ["a"], "bus": "farm", "mw": -1, "like": "W"})}, "mw of"),
        ({"queue": pd.DataFrame({"name": ["a"], "bus": "farm", "mw": 1, "like": "X"})}, "of 'a'"),
        ({"method": "cost"}, "method does not apply to connect with no history"),
        ({"checkpoint": "saved"}, "checkpoint does not apply"),
    ],
)
def test_a_wrong_request_in_real_time_is_named(change, message):
    with pytest.raises(dne.InputError, match=message):
        in_real_time("pypsa", **{"bus": "farm", "sizes": [5], "like": "W"} | change)


@pytest.mark.pandapower
def test_the_first_lines_say_what_could_mislead():
    import pandapower as pp

    net, history, observed, profiles = in_pandapower()
    net.line[["r_ohm_per_km", "max_i_ka"]] = 10.0, np.nan
    pp.create_load(net, 1, 4, name="mill", scaling=0.5)
    for past in history, None:
        text = repr(dne.connect(net, past, observed, 1, 5, "W", profiles=profiles))
        doubts = ["'mill' is scaled by 0.5", "'mill' has no profile", "'tie' has no rating"]
        assert all(each in text for each in [*doubts, "no bus has a band"])
    pp.create_sgen(net, 0, 0, name="roof", sn_mva=0.001)
    profiles["sgen", "p_mw"]["roof"] = 0.8
    with pytest.raises(dne.InputError, match=r"sgen 'roof' reaches 0\.8 MW"):
        dne.connect(net, history, observed, 1, 5, "W", profiles=profiles)


@pytest.mark.pandapower
def test_meters_alone_forecast_a_plant_that_has_no_profile():
    net, _, observed, _ = in_pandapower()
    measured = pd.concat([observed.shift(freq="-3h"), observed])
    profiles = {("ext_grid", "vm_pu"): pd.DataFrame({0: 1.0}, HOURS)}
    study = dne.simulate(net, dne.History.persistence(measured, 3), observed, profiles=profiles)
    assert list(study.forecast["W"]) == [10, 25, 40]
