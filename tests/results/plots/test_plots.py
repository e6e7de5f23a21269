import dataclasses

import pandas as pd
import pytest
from grids import history_of, two_buses

import dne_pypsa as dne
from dne_pypsa.results.wording.tables import coverage_table


def test_plots_show_the_results(six_bus, day):
    band, available = day.plot_limits(["W2"]).data
    assert list(available.y) == list(day.available["W2"].repeat(2))
    assert list(band.y[:60]) == list(day.upper["W2"].repeat(2))
    assert list(day.plot_output().data[3].y) == pytest.approx(list(day.periods["cost"]))
    assert day.plot_binding().data[0].y[0] == day.binding["constraint"][0]
    result = dne.dispatch(six_bus.network, six_bus.history, "2020-12-24 09:00")
    assert [len(trace.x) for trace in result.plot_samples().data] == [392, 8, 5]
    assert coverage_table(result).iloc[1, 0] == "98.0"
    assert "30 periods" in day._repr_html_()
    with pytest.raises(dne.InputError, match="Did you mean 'W1'"):
        day.plot_limits(["w1"])


def test_a_year_of_many_farms_stays_readable(day):
    index = pd.date_range("2020", periods=8784, freq="h")
    frame = pd.DataFrame(1.0, index, [f"farm {at}" for at in range(200)])
    frames = {"lower": 0 * frame, "upper": frame, "available": frame, "output": frame}
    periods = pd.DataFrame({"hours": 1.0}, index)
    figure = dataclasses.replace(day, periods=periods, **frames).plot_limits()
    assert (len(figure.data), len(figure.data[1].y)) == (8, 2 * 366)
    assert "4 most curtailed of 200 units (means of 24 periods)" in figure.layout.title.text


def test_a_limit_is_level_through_its_period_and_breaks_at_a_gap():
    network = two_buses(snapshots=4)
    network.lines_t.s_max_pu["tie"] = pd.Series([0.2, 0.3, 0.3, 0.4], network.snapshots)
    chosen = network.snapshots[[0, 1, 3]]
    schedule = dne.schedule(network, history_of({"W": [0, 30]}), chosen, method="pro-rata")
    band = schedule.plot_fleet().data[0]
    corners = [(x.hour, round(y)) for x, y in zip(band.x, band.y, strict=True) if y]
    assert corners == [(0, 20), (1, 20), (1, 30), (2, 30), (3, 40), (4, 40)]
    assert list(band.y).count(None) == 2


def test_a_level_is_drawn_at_the_end_of_its_period():
    network = two_buses(snapshots=2)
    network.add("Store", "B", bus="town", e_nom=10, e_initial=10)
    schedule = dne.schedule(network, history_of({"W": [0]}), corrective={"B": 10})
    assert [each.hour for each in schedule.plot_storage().data[0].x] == [1, 2]
