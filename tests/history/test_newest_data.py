"""The latest forecast, ensembles, quantiles, the nowcast and the guarantee."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from grids import empty_network, history_of, observed_of, random_grid, two_buses
from scipy.stats import norm

import dne_pypsa as dne

START = pd.Timestamp("2020-01-01")


def two_farms(snapshots=2):
    network = two_buses(snapshots=snapshots)
    network.add("Generator", "Fen 2", bus="town", p_nom=50.0, p_max_pu=0.4)
    return network


def by_part(network, parts):
    return pd.concat({key: observed_of(network, **each) for key, each in parts.items()}).swaplevel()


def test_the_latest_forecast_takes_the_networks_place():
    network, history = two_buses(), history_of({"W": [-1, 1]})
    latest = observed_of(network, W=33)
    result = dne.dispatch(network, history, method="forecast", latest_forecast=latest)
    assert [result.forecast["W"], result.limits.at["W", "upper"]] == [33, 33]
    assert sorted(result.samples["W"]) == [32, 34]
    assert result.settings["latest_forecast"] is True


def test_another_forecast_in_the_history_is_told_once():
    times = pd.date_range(end=START + pd.Timedelta("1h"), periods=9, freq="h")
    with pytest.warns(dne.InputWarning, match="lack"):
        history = dne.History(
            pd.DataFrame({"W": 10.0}, times), pd.DataFrame({"W": 11.0}, times[:-2])
        )
    with pytest.warns(dne.InputWarning) as told:
        dne.schedule(two_buses(snapshots=2), history)
    assert [str(each.message) for each in told if "latest_forecast" in str(each.message)] == [
        "The history forecasts 10 MW for 'W' at 2020-01-01 00:00:00, and the network 20 MW. The "
        "network's forecast is used. To use another, give it as latest_forecast "
        "(--latest-forecast)."
    ]


@pytest.mark.parametrize("method", ["cost", "coverage"])
def test_samples_that_equal_a_historys_give_its_limits(method):
    network, history, corrective = random_grid(1)
    expected = dne.dispatch(network, history, method=method, corrective=corrective)
    samples = pd.concat({expected.snapshot: expected.samples})
    result = dne.dispatch(network, None, method=method, corrective=corrective, samples=samples)
    pd.testing.assert_frame_equal(result.limits, expected.limits)
    pd.testing.assert_series_equal(result.base_points, expected.base_points)


@pytest.mark.parametrize("sign", [None, 1, -1])
def test_samples_follow_the_quantiles_and_the_historys_ranks(sign):
    network, errors = two_farms(1), np.random.default_rng(0).normal(0, 1, 400)
    levels = {
        level: dict.fromkeys(["W", "Fen 2"], 20 + 4 * norm.ppf(level)) for level in (0.9, 0.1, 0.5)
    }
    history = history_of({"W": errors, "Fen 2": sign * errors**3 / 9}) if sign else None
    samples = dne.dispatch(
        network, history, method="cost", quantiles=by_part(network, levels)
    ).samples
    expected = 20 + 4 * norm.ppf((np.arange(400) + 0.5) / 400)
    assert np.sort(samples["Fen 2"]) == pytest.approx(expected)
    assert samples.corr().iloc[0, 1] == pytest.approx(sign or 0.5, abs=0.1)


LOW, HIGH = {"W": 10, "Fen 2": 12}, {"W": 30, "Fen 2": 31}
FILES = {  # the rows of one time
    "quantiles": [
        "time,unit,P10,P90\n@,W,10,30\n@,Fen 2,12,31",
        "time,W P10,W_p90,P10 Fen 2,Fen 2 (90%)\n@,10,30,12,31",
        "time;level;W;Fen 2\n@;0,1;10;12\n@;0,9;30;31",
        "time,percentile,W [kW],Fen 2 [kW]\n@,10,1e4,12e3\n@,90,3e4,31e3",
        "snapshot,,W,Fen 2\n@,0.1,10,12\n@,0.9,30,31",
    ],
    "samples": [
        "time,W_1,W_2,Fen 2_1,Fen 2_2\n@,10,30,12,31",
        "time,unit,member 1,member 2\n@,W,10,30\n@,Fen 2,12,31",
        "time,member,unit,MW\n@,1,W,10\n@,1,Fen 2,12\n@,2,W,30\n@,2,Fen 2,31",
        "Scenario,time,W,Fen 2\nlow,@,10,12\nhigh,@,30,31",
    ],
}


@pytest.mark.parametrize(
    ("option", "text"), [(name, each) for name in FILES for each in FILES[name]]
)
def test_files_give_what_frames_give(option, text):
    network = two_farms()
    frame, (header, rows) = by_part(network, {0.1: LOW, 0.9: HIGH}), text.split("\n", 1)
    text = "\n".join([header, *(rows.replace("@", str(when)) for when in network.snapshots)])
    expected, read = (
        dne.dispatch(network, None, method="forecast", **{option: each}).samples
        for each in (frame, io.StringIO(text))
    )
    pd.testing.assert_frame_equal(read, expected)


def test_the_newest_issue_of_a_forecast_is_taken():
    issues = {"2019-12-31 12:00": 10, "2019-12-31 23:00": 33, "2020-01-01 02:00": 40}
    rows = "".join(f"{START},{issued},{mw}\n" for issued, mw in issues.items())
    latest = io.StringIO(f"time,issued,W\n{rows}")
    result = dne.dispatch(two_buses(), history_of({"W": [-1, 1]}), latest_forecast=latest)
    assert result.forecast["W"] == 33


def test_a_file_need_not_name_the_only_unit():
    text = io.StringIO(f"time,P10,P50,P90\n{START},10,20,25\n")
    result = dne.dispatch(two_buses(), history_of({"W": np.linspace(-5, 5, 99)}), quantiles=text)
    assert result.samples["W"].median() == pytest.approx(20)


@pytest.mark.parametrize(
    ("option", "parts", "change", "message"),
    [
        (
            "quantiles",
            {0.1: HIGH, 0.9: LOW},
            None,
            "'W' cross at 2020-01-01 00:00:00: level 0.1 is 30",
        ),
        ("quantiles", {10: LOW, 90: HIGH}, None, "levels '10', '90'.*from 0 to 1"),
        ("quantiles", {0.5: LOW}, None, "two or more"),
        ("samples", {1: LOW, 2: HIGH}, lambda each: each[["W"]], "no column 'Fen 2'"),
        ("samples", {1: LOW}, lambda each: each.assign(w=9), "several columns that stand for 'W'"),
        ("samples", {1: LOW, 2: HIGH}, lambda each: each[:3], "member 2.*missing.*01:00:00"),
        ("samples", {1: LOW, 2: HIGH}, lambda each: each * 1000, "looks like kW"),
        ("samples", {1: LOW, 2: HIGH}, lambda each: each / 50, "looks per-unit"),
        ("samples", {1: LOW}, lambda each: each.droplevel(1), r"\(snapshot, member\)"),
        ("latest_forecast", {1: LOW}, lambda each: each.droplevel(1)[:1], "missing at 1 of 2"),
        ("latest_forecast", {1: LOW}, lambda each: each.droplevel(1) / 50, "looks per-unit"),
    ],
)
def test_bad_input_is_refused(option, parts, change, message):
    network = two_farms()
    frame = by_part(network, parts)
    with pytest.raises(dne.InputError, match=message):
        dne.schedule(
            network,
            history_of({"W": [0], "Fen 2": [0]}),
            **{option: change(frame) if change else frame},
        )


@pytest.mark.parametrize(
    "options",
    [
        {"guarantee": 0.9, "shortfall_price": 0},
        {"samples": "a", "quantiles": "b"},
        {"nowcast": True, "samples": "a"},
    ],
)
def test_options_that_exclude_each_other(options):
    with pytest.raises(dne.InputError, match=" or ".join(options)):
        dne.schedule(two_buses(), None, **options)


def lasting_errors(memory=0.9, rows=2000, ago="1h"):
    """Each error keeps `memory` of the one before, and the last is +10 MW."""
    errors = np.random.default_rng(0).normal(0, 1.5, rows)
    for row in range(1, rows):
        errors[row] += memory * errors[row - 1]
    errors[-1] = 10
    forecast = pd.DataFrame(
        {"W": 20.0}, pd.date_range(end=START - pd.Timedelta(ago), periods=rows, freq="h")
    )
    return dne.History(forecast, forecast.add(errors, axis=0))


def test_the_nowcast_fades_with_the_lead():
    network = two_buses(snapshots=4)
    result = dne.schedule(network, lasting_errors(), nowcast=True, method="forecast")
    assert result.upper["W"].tolist() == pytest.approx(20 + 10 * 0.9 ** np.arange(1, 5), abs=0.7)
    samples = dne.dispatch(network, lasting_errors(), nowcast=True).samples["W"]
    assert [samples.mean(), samples.std()] == pytest.approx([29, 1.5], abs=0.3)


@pytest.mark.parametrize(
    ("history", "message"),
    [(lasting_errors(ago="3 days"), "3 days.*too old"), (lasting_errors(0), "changes nothing")],
)
def test_a_nowcast_that_cannot_help_says_so_and_changes_nothing(history, message):
    with pytest.warns(dne.InputWarning, match=message):
        result = dne.dispatch(two_buses(), history, nowcast=True)
    pd.testing.assert_frame_equal(result.samples, dne.dispatch(two_buses(), history).samples)


@pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
@pytest.mark.parametrize("more", [{}, {"learn": True, "look_ahead": 3}])
def test_a_later_outcome_moves_no_earlier_limit(more):
    network, past = two_buses(snapshots=4), lasting_errors()
    network.generators.loc["G", "ramp_limit_up"] = 0.1

    def limits(third):
        observed = observed_of(network, W=[27, 25, third, 22])
        forecast = pd.concat([past.forecast, 0 * observed + 20])
        history = past if more else dne.History(forecast, pd.concat([past.actual, observed]))
        options = {"method": "energy", "widen": False, "nowcast": True, **more}
        results = (dne.simulate(network, history, observed, **options),)
        if not more:
            results += (dne.schedule(network, history, **options),)
        return np.concatenate([each.upper["W"] for each in results])

    moved = limits(24) != limits(5)
    assert np.flatnonzero(moved).tolist() == [3]


def fleet(reserve, rows=1200):
    """Thirty farms with independent errors of 1 MW. Each MW of reserve burns dear fuel."""
    network, names = empty_network(), [f"W{at}" for at in range(30)]
    network.add("Bus", "a")
    network.add("Load", "a", bus="a", p_set=1500)
    network.add("Generator", names, bus="a", p_nom=50, p_max_pu=0.4)
    network.add("Generator", "base", bus="a", p_nom=900, marginal_cost=10, corrective_mw=0)
    network.add("Generator", "fast", bus="a", p_nom=reserve, marginal_cost=90)
    network.add("Generator", "dear", bus="a", p_nom=1, marginal_cost=100, corrective_mw=0)
    return network, history_of(
        pd.DataFrame(np.random.default_rng(0).normal(0, 1, (rows, 30)), columns=names)
    )


@pytest.mark.parametrize("share", [0.8, 0.97])
def test_the_guarantee_holds_for_the_true_distribution(share):
    with warnings.catch_warnings(action="error", category=dne.FallbackWarning):
        result = dne.dispatch(*fleet(200), method="cost", guarantee=share, widen=False)
    assert share <= norm.sf(result.limits["lower"] - 20).prod()
    assert result.summary["estimated_guarantee"] >= share


@pytest.mark.parametrize(
    ("data", "message"),
    [(fleet(30), "0.9 is not reached.*reserve up"), (fleet(200, 410), "too short")],
)
def test_a_guarantee_that_cannot_be_given_is_told(data, message):
    with pytest.warns(dne.FallbackWarning, match=message):
        dne.dispatch(*data, method="cost", guarantee=0.9)
