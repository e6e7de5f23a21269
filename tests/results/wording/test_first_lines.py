"""The first lines are true, on cases worked out on paper."""

import logging
import warnings

import pandas as pd
import pytest
from grids import history_of, observed_of, two_buses
from storing import STORED

import dne_pypsa as dne
from dne_pypsa.results.report import render
from dne_pypsa.results.storing import all_results

UNPRICED = "Curtailment has no price"


def data(rating, available):
    """The forecast is 20 MW, the errors are -5 and 10, and the town's fuel costs 10."""
    network = two_buses(rating=rating, snapshots=2)
    return network, history_of({"W": [-5, 10]}), observed_of(network, W=[available] * 2)


@pytest.mark.parametrize(
    ("available", "methods", "text"),
    [
        (18, None, "All 5 methods that give limits have the same total cost in these periods."),
        (18, ["cost", "forecast"], "Both methods that give limits have the same total cost"),
        (25, ["forecast", "cost", "energy"], "The methods 'cost' and 'energy' have the same total"),
        (25, ["cost", "hindsight"], "Method 'cost' curtails 0 of 50.0 MWh"),
    ],
)
def test_on_a_tie_no_method_does_best(available, methods, text):
    shown = repr(dne.compare(*data(100, available), methods=methods))
    assert text in shown
    assert "does best" not in shown


def test_costs_at_different_prices_are_not_ranked():
    shown = repr(dne.sweep(*data(25, 30), "curtailment_price", [0, 50], method="cost"))
    assert "does not rank them" in shown
    assert "does best" not in shown


def test_hindsight_is_not_called_secure():
    first = repr(dne.simulate(*data(25, 30), method="hindsight")).splitlines()[0]
    assert "gives no limits" in first
    assert "secure" not in first


def test_a_dispatch_in_words():
    """The tie takes 25 MW, so of the outcomes 15 and 30 the second is cut by 5."""
    network, history, _ = data(25, 30)
    lines = repr(dne.dispatch(network, history, method="cost", widen=False)).splitlines()
    assert lines[0].startswith("The limits of method 'cost' for 2020-01-01 00:00:00 are proven")
    assert "to 25.0 MW, and the forecast is 20.0 MW. On average, 2.50 MW will lie above" in lines[1]


@pytest.mark.parametrize("call", [dne.simulate, dne.compare])
def test_unpriced_curtailment_is_named_only_where_it_explains(call):
    method = {"method": "cost"} if call is dne.simulate else {"methods": ["cost", "forecast"]}
    assert UNPRICED in repr(call(*data(25, 30), **method))
    assert UNPRICED not in repr(call(*data(25, 30), **method, curtailment_price={"W": 30}))
    assert UNPRICED not in repr(call(*data(100, 30), **method))


def test_several_studies_warn_once():
    network, history, observed = data(100, 30)
    network.add("StorageUnit", "idle", bus="town", p_nom=5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        dne.compare(network, history, observed, corrective={"G": 0})
    texts = [str(each.message) for each in caught if issubclass(each.category, dne.InputWarning)]
    assert [sum(part in each for each in texts) for part in ("no p_set", "collapsed")] == [1, 1]


def test_progress_goes_to_the_log(caplog):
    with caplog.at_level(logging.DEBUG, "dne_pypsa"):
        dne.simulate(*data(25, 30), method="cost")
    ours = [each for each in caplog.records if each.name.startswith("dne_pypsa")]
    told = [each.getMessage() for each in ours if each.levelno == logging.INFO]
    assert told[0] == "Deciding 2 periods with 'cost'."
    assert told[-1].startswith("2 of 2 periods are done")
    assert "Deciding the period 2020-01-01 01:00:00." in caplog.messages


def test_a_report_of_every_kind_of_result(tmp_path):
    network, history, observed = data(25, 30)
    for name, result, text in [
        ("dispatch", dne.dispatch(network, history), "The base points"),
        ("schedule", dne.schedule(network, history), "Of a forecast of 40.0 MWh"),
        ("study", dne.simulate(network, history, observed), "curtails"),
        ("runs", dne.compare(network, history, observed), "The runs side by side"),
        ("quote", dne.connect(network, history, observed, "farm", 5, "W"), "When the loss falls"),
    ]:
        dne.write_report(result, path := tmp_path / "new" / f"{name}.html", title="<town>")
        page = path.read_text(encoding="utf-8")
        assert text in page
        assert ": &lt;town&gt;</h1>" in page
    for wrong, path, message in (
        (network, "x.html", "not a Network"),
        (result, "new", "Cannot write"),
    ):
        with pytest.raises(dne.InputError, match=message):
            dne.write_report(wrong, tmp_path / path)
    assert len(list(tmp_path.rglob("*"))) == 6


def test_a_snapshot_that_is_no_time(tmp_path):
    network = two_buses()
    network.set_snapshots(["now"])
    study = dne.simulate(network, history_of({"W": [-5, 10]}), pd.DataFrame({"W": [20]}, ["now"]))
    dne.write_report(study, tmp_path / "report.html")
    assert "1 renewable unit, snapshot &#39;now&#39;<" in (tmp_path / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("format-[1-9][.-]*nc")), ids=lambda each: each.name
)
def test_every_stored_result_has_words_and_a_report(path, tmp_path):
    for result in all_results(dne.read_network(path)):
        assert f"method '{result.settings['method']}'" in repr(result).splitlines()[0]
        dne.write_report(result, tmp_path / "report.html")
        assert "proven secure" in (tmp_path / "report.html").read_text("utf-8")


def test_the_first_line_says_what_was_not_checked():
    network, history, _ = data(25, 30)
    network.add("Line", "twin", bus0="farm", bus1="town", x=0.1, s_nom=25)
    network.add("Bus", "spur")
    network.add("Line", "splits", bus0="town", bus1="spur", x=0.1, s_nom=25)
    plain = repr(dne.schedule(network, history)).splitlines()[0]
    assert plain.endswith("ratings. Not checked: outages, voltages and errors in the load.")
    careful = repr(dne.schedule(network, history, branch_outages="all")).splitlines()[0]
    assert careful.count("ratings and 2 branch outages. Not checked: other outages, voltages")


def test_where_only_voltage_limits_it_comes_first():
    network, history, _ = data(100, 30)
    network.buses["v_nom"] = 20.0
    network.lines["r"] = 0.5
    network.generators.loc["G", "control"] = "Slack"
    options = {"method": "pro-rata", "ac": True}
    tight = repr(dne.dispatch(network, history, voltage_band=(0.9, 1.03), **options))
    assert tight.startswith(
        "Voltage is always what stops a limit first, most often at 'farm'. The AC"
    )
    assert "Checked: ratings and voltages." in tight
    wide = repr(dne.dispatch(network, history, voltage_band=(0.9, 1.1), **options))
    assert wide.startswith("The limits of method")


def test_one_figure_tells_how_often_the_limits_held():
    """A cut is no breach. An output of 0 is one, since the unit can rise by only 5 MW."""
    network = two_buses(rating=25, snapshots=4)
    observed = observed_of(network, W=[20, 40, 0, 20])
    study = dne.simulate(network, history_of({"W": [-5, 5]}), observed, corrective={"G": 5})
    sentences = repr(study).partition("\n\n")[0]
    assert "The limits held in 3 of 4 periods (75.0 %)" in sentences
    assert "within" not in sentences
    assert study.summary["coverage"] == 0.5


def test_made_up_errors_are_said_to_depend_on_the_seed():
    network = two_buses()
    case = dne.make_case(network, 0.1, ["W"])
    assert "seed" in repr(dne.simulate(network, case.history, case.observed))
    assert "seed" not in repr(dne.simulate(*data(25, 30)))


def test_ratings_are_not_called_checked_where_there_are_none():
    network, history, _ = data(float("inf"), 30)
    assert "Checked: the balance. Not checked: ratings," in repr(dne.dispatch(network, history))


def test_runs_that_were_checked_otherwise_say_so():
    network, history, observed = data(25, 30)
    network.add("Line", "twin", bus0="farm", bus1="town", x=0.1, s_nom=25)
    runs = dne.sweep(network, history, observed, "branch_outages", [None, "all"], method="cost")
    first = repr(runs).splitlines()[0]
    assert "With branch_outages = all, that differs. Checked: ratings and 2 branch" in first


def test_a_study_of_a_quote_in_real_time_can_be_shown():
    network, _, observed = data(25, 20)
    study = dne.connect(network, None, observed, "farm", 25, "W")[25]
    assert repr(study).startswith("All output is controlled in real time")
    assert "curtails 10.0 of 60.0 MWh" in render(study, "title")
