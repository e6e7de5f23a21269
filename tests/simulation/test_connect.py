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
