"""A study's energy and cost by carrier, on paper and against PyPSA's statistics."""

import pandas as pd
import pytest
from grids import history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.results.report import render

pytestmark = pytest.mark.versions


def test_on_paper():
    """The tie takes 25 of 30 MW, a battery gives 4 MW by its schedule, and gas the other 71."""
    network = two_buses(rating=25, snapshots=2)
    network.generators["carrier"] = ["gas", "wind"]
    battery = {"p_nom": 5, "max_hours": 4, "state_of_charge_initial": 20, "marginal_cost": 2}
    network.add("StorageUnit", "B", bus="town", p_set=4.0, **battery)
    data = history_of({"W": [-5, 10]}), observed_of(network, W=[30, 30])
    study = dne.simulate(network, *data, method="cost")
    expected = {"StorageUnit": [8, 0, 0, 16], "gas": [142, 0, 0, 1420], "wind": [50, 0, 10, 0]}
    assert study.carriers.T.round(4).to_dict("list") == expected
    assert "Supplied, MWh" in repr(study)
    assert "<th>gas</th>" in render(study, "title")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_they_agree_with_the_statistics_of_the_network_as_operated(seed):
    network, history, corrective = random_grid(seed, storage=True, link=True, rating=1.5)
    network.set_snapshots(pd.date_range("2020-01-01", periods=4, freq="h"))
    is_plant = network.generators.index.isin(history.actual.columns)
    network.generators["carrier"] = ["wind" if each else "gas" for each in is_plant]
    network.storage_units["carrier"] = "battery"
    network.links["carrier"] = "cable"
    observed = history.actual[:4].set_axis(network.snapshots)
    study = dne.simulate(network, history, observed, corrective=corrective, look_ahead=2)
    statistics = dne.as_operated(network, study).statistics
    figures = {
        "supply_mwh": statistics.supply,
        "withdrawal_mwh": statistics.withdrawal,
        "cost": statistics.opex,
    }
    for column, figure in figures.items():
        theirs = figure(groupby="carrier", nice_names=False).groupby("carrier").sum()
        ours = study.carriers[column]
        assert list(ours) == pytest.approx(list(theirs.reindex(ours.index).fillna(0)), abs=1e-3)
    for column in "cost", "curtailed_mwh":
        assert study.carriers[column].sum() == pytest.approx(study.summary[column])


@pytest.mark.pandapower
def test_in_pandapower_the_type_is_the_carrier():
    from nets import STEADY, small_net

    net = small_net()
    net.sgen["type"] = "WP"
    observed = pd.DataFrame({"W": [15.0]}, ["now"])
    study = dne.simulate(net, STEADY, observed, method="cost")
    assert study.carriers["supply_mwh"].to_dict() == pytest.approx({"WP": 15, "ext_grid": 85})
    assert study.carriers.at["ext_grid", "cost"] == pytest.approx(850)


def test_an_envelope_costs_nothing_in_the_study_or_its_statistics():
    network = two_buses()
    battery = {"p_nom": 5, "max_hours": 4, "state_of_charge_initial": 20, "marginal_cost": 2}
    network.add("StorageUnit", "B", bus="town", p_set=4.0, **battery)
    data = history_of({"W": [0, 0]}), observed_of(network, W=[20])
    study = dne.simulate(network, *data, envelopes="storage")
    assert study.summary["cost"] == pytest.approx(760)
    assert dne.as_operated(network, study).statistics.opex().sum() == pytest.approx(760)
