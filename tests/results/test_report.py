"""The opening sentences and the panels, on a case worked out on paper."""

import dataclasses
import json
import re

import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, two_buses

import dne_pypsa as dne
from dne_pypsa.results.report import render
from dne_pypsa.results.wording.tables import summary_table


@pytest.fixture(scope="module")
def runs():
    """30 MW are available twice. The tie takes 25, and the plain cap lets 20 through."""
    network = two_buses(rating=25, snapshots=2)
    network.buses[["x", "y"]] = [[8, 54], [9, 53]]
    data = network, history_of({"W": [-5, 10]}), observed_of(network, W=[30, 30])
    return dne.compare(*data, methods=["forecast", "cost", "hindsight"], verify=True)


def test_the_answer_comes_first(runs):
    security, outcome = repr(runs).splitlines()[:2]
    assert security.startswith("With method 'cost', the limits of 2 periods are proven secure")
    assert "confirms 2 proofs. Checked: ratings. Not checked: outages, voltages" in security
    assert outcome == (
        "Of the 2 methods that give limits, method 'cost' does best. It curtails 10.0 of 60.0 MWh "
        "(16.7 %). Its total cost of 1,500 is 100 (6.2 %) less than the plain cap at the forecast, "
        "and the same as hindsight."
    )
    assert not {"Load shed, MWh", "Periods with no limits"} & set(summary_table(runs).index)


@pytest.mark.filterwarnings("ignore::dne_pypsa.FallbackWarning")
def test_an_emergency_is_not_called_secure():
    network = two_buses(snapshots=2)
    network.loads_t.p_set["town"] = [100, 300]
    study = dne.simulate(network, history_of({"W": [-5, 5]}), observed_of(network, W=[20, 20]))
    security, emergency, outcome = repr(study).splitlines()[:3]
    assert "1 of 2 periods are proven" in security
    assert "short of power by 80 MW" in emergency
    assert "sheds 80.0 MWh" in outcome
    assert "The grid" in render(study, "title")


def test_the_panels(runs):
    study = runs["cost"]
    assert [list(each.y) for each in study.plot_fleet().data[1:]] == [[30] * 4, [25] * 4]
    assert list(study.plot_branches().data[0].x) == pytest.approx([100])
    _, curtailed, binding = study.plot_map().data
    assert (list(curtailed.x), list(curtailed.hovertext)) == ([8], ["farm: 10.0 MWh"])
    assert list(binding.y[:2]) == [54, 53]
    with pytest.raises(dne.InputError, match="ac=True"):
        study.plot_voltages()


def test_a_year_of_a_large_fleet_stays_small(day):
    index, farms = pd.date_range("2020", periods=8784, freq="h"), [f"f{at}" for at in range(1000)]
    frame = pd.DataFrame(np.random.default_rng(0).random((8784, 1000)), index, farms)
    periods = day.periods.iloc[np.arange(8784) % 30].set_axis(index)
    frames = {"lower": frame / 2, "upper": frame, "available": frame, "output": frame}
    groups = dict.fromkeys(["group_lower", "group_upper"], frame[[]])
    page = render(dataclasses.replace(day, periods=periods, **frames, **groups), "title")
    assert len(page) < 10e6
    data = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    assert len(data["studies"][0]["units"]) == 1000
    assert not any("Where output" in str(each["layout"]) for each in data["studies"][0]["grid"])


def test_what_has_nothing_to_show_takes_no_room():
    network = two_buses(snapshots=2)
    network.buses[["x", "y"]] = [[8, 54], [9, 53]]
    network.add("StorageUnit", "idle", bus="town", p_nom=5, marginal_cost=50)
    history = history_of({"W": [-5, 10]})
    options = {"method": "cost", "flexible": True, "curtailment_price": {"W": 30}}
    study = dne.simulate(network, history, observed_of(network, W=[20, 20]), **options)
    page = render(study, "title")
    (details,) = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["studies"]
    assert details["storage"] == []
    assert "Where output" not in str(details["grid"])
    assert "<td>W: 30</td>" in page
    assert "lower" not in repr(dne.dispatch(network, history, **options))


def test_a_comparison_has_its_table_before_its_charts(runs):
    page = render(runs, "title")
    assert page.index("<h2>The runs side by side") < page.index('<div id="overall">')
