import dataclasses

import pandas as pd
import pytest

import dne_pypsa as dne


def test_plots_show_the_results(six_bus, day):
    band, available = day.plot_limits(["W2"]).data
    assert list(available.y) == list(day.available["W2"])
    assert list(band.y[:30]) == list(day.upper["W2"])
    assert list(day.plot_output().data[3].y) == pytest.approx(list(day.periods["cost"]))
    assert day.plot_binding().data[0].y[0] == day.binding["constraint"][0]
    result = dne.dispatch(six_bus.network, six_bus.history, "2020-12-24 09:00")
    assert [len(trace.x) for trace in result.plot_samples().data] == [392, 8, 5]
    assert "within its limits in 392 of 400 likely outcomes" in repr(result)
    assert "30 periods" in day._repr_html_()
    with pytest.raises(dne.InputError, match="Did you mean 'W1'"):
        day.plot_limits(["w1"])


def test_a_year_of_many_farms_stays_readable(day):
    index = pd.date_range("2020", periods=8784, freq="h")
    frame = pd.DataFrame(1.0, index, [f"farm {at}" for at in range(200)])
    large = dataclasses.replace(day, lower=0 * frame, upper=frame, available=frame, output=frame)
    figure = large.plot_limits()
    assert (len(figure.data), len(figure.data[1].y)) == (8, 366)
    assert "4 most curtailed of 200 units (means of 24 periods)" in figure.layout.title.text
