"""Headers suggest, and the data decides: nothing is dropped, scaled or shifted on a word alone."""

import io
import json

import pandas as pd
import pytest

import dne_pypsa as dne

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]
STARTS = pd.date_range("2023-07-19 21:00", periods=3, freq="30min")
HALF, VALUES = pd.Timedelta(minutes=30), [3, 1, 2]
UTC = STARTS.tz_localize("UTC")


def read(table, **options):
    """The same table as forecast and as actual."""
    text = pd.DataFrame(table).to_csv(index=False)
    return dne.read_history(io.StringIO(text), io.StringIO(text), **options).actual


def clock(times):
    return times.strftime("%H:%M")


DAY = STARTS.strftime("%Y-%m-%d")
TIMES = {
    "twins": ({"utc": UTC, "local": UTC.tz_convert("Europe/Rome")}, {}, UTC),
    "the end's twin": (
        {"Slot": STARTS + HALF - pd.Timedelta(hours=4), "UTCSlotEnd": STARTS + HALF},
        {"timezone": "America/New_York"},
        UTC,
    ),
    "the end's twin with no zone": (
        {"Slot": STARTS + HALF - pd.Timedelta(hours=4), "UTCSlotEnd": STARTS + HALF},
        {},
        UTC,
    ),
    "a chosen twin": ({"a": STARTS + HALF, "end": STARTS + HALF}, {"time": "a"}, STARTS),
    "start and stop": ({"stop": STARTS + HALF, "start": STARTS}, {}, STARTS),
    "stop alone": ({"stop": STARTS + HALF}, {}, STARTS),
    "a download": ({"Slot": STARTS, "Extracted": [STARTS[-1] + HALF] * 3}, {}, STARTS),
    "a repair": ({"Slot": STARTS, "Repair": ["", "2023-01-05 10:00", ""]}, {}, STARTS),
    "an issue alone": ({"created_at": STARTS}, {}, STARTS),
    "no issue": ({"Time (exchange)": STARTS}, {}, STARTS),
    "a column of zones": ({"time": STARTS, "tz": "UTC"}, {"timezone": "Asia/Tokyo"}, UTC),
    "a column of regions": ({"time": STARTS + 2 * HALF, "Time zone": "Europe/London"}, {}, UTC),
    "a market's zone": ({"time": STARTS, "zone": "WEST"}, {}, STARTS),
    "periods against the clock": (
        {"DAY_GMT": DAY, "TIME_GMT": clock(STARTS + HALF), "Settlement period": [45, 46, 47]},
        {},
        UTC,
    ),
    "a clock to 24:00": (
        {"date": DAY, "time": ["23:00", "23:30", "24:00"]},
        {},
        STARTS + 3 * HALF,
    ),
    "winter time all year": ({"Time (CET)": STARTS + 2 * HALF}, {"timezone": "Etc/GMT-1"}, UTC),
    "summer time too": ({"Time (GMT)": STARTS + 2 * HALF}, {"timezone": "Europe/London"}, UTC),
    "a wrong short name": ({"Time (EST)": STARTS}, {"timezone": "UTC"}, UTC),
    "a wrong exact name": (
        {"Time (UTC)": STARTS + 4 * HALF},
        {"timezone": "Europe/Rome", "time": "Time (UTC)"},
        UTC,
    ),
    "one date a day": ({"date": [DAY[0], "", ""], "from": clock(STARTS)}, {}, STARTS),
    "unix milliseconds": ({"ts": [1689800400000, 1689802200000, 1689804000000]}, {}, UTC),
    "digits and a colon": ({"time": STARTS.strftime("%Y%m%d:%H%M")}, {}, STARTS),
    "hours that repeat the time": ({"time": STARTS, "Hour": [21, 21, 22], "Month": 7}, {}, STARTS),
}


@pytest.mark.parametrize("form", TIMES)
def test_times(form):
    columns, options, expected = TIMES[form]
    found = read({**columns, "Fen": VALUES}, **options)
    assert (list(found.index), found.to_dict("list")) == (list(expected), {"Fen": VALUES})


def test_a_zone_that_is_meant_for_the_other_file_shifts_nothing():
    stated = pd.DataFrame({"Time (UTC)": STARTS, "Fen": VALUES})
    local = pd.DataFrame({"time": STARTS + 4 * HALF, "Fen": VALUES})
    assert list(dne.read_history(stated, local, timezone="Europe/Rome").actual.index) == list(UTC)
    with pytest.warns(dne.InputWarning, match=r"disagrees.*time=\['Time \(UTC\)'\]"):
        assert list(read(stated, timezone="Europe/Rome").index) == list(UTC)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": STARTS + HALF, "b": STARTS}, "time='a' or time='b', and add stamp='end'"),
        ({"date": DAY, "start": ["23:00", "23:30", "24:00"]}, "start by its name, but the end by"),
        ({"start": STARTS, "end": STARTS}, "start by its name, but the end by 'end'"),
        ({"date": DAY[:1], **{f"Hour {at}": at for at in range(1, 25)}}, "hours across"),
        ({"plant": ["Fen"], **dict.fromkeys(pd.date_range("2023", periods=9), 1)}, "dates across"),
    ],
)
def test_contradictions_and_unread_forms_are_named(columns, message):
    with pytest.raises(dne.InputError, match=message):
        read({**columns, "Fen": 1})


@pytest.mark.parametrize("name", ["SP", "HB", "Min", "Holiday Hill", "KW Heide", "Moor W", "GW"])
@pytest.mark.parametrize("values", [[0, 1, 1], [7, 20, 9], [35_000, 41_000, 38_000]])
def test_no_name_costs_a_unit_its_values(name, values):
    hours = {"date": DAY, "hour": [0, 1, 2]}
    for times in {"time": STARTS}, hours, {"day": pd.date_range("2023", periods=3)}:
        found = read({**times, "Fen": VALUES, name: values})
        assert (list(found), list(found[name])) == (["Fen", name], values)


@pytest.mark.parametrize(
    ("header", "options", "megawatts"),
    [
        ("Fen (W)", {}, 3e-6),
        ("Fen [k W]", {}, 3e-3),
        ("kW_Fen", {}, 3e-3),
        ("Fen_Wh", {}, 6e-6),
        ("Fen", {"unit": "W"}, 3e-6),
        ("Fen [kW]", {"unit": "MW"}, 3),
    ],
)
def test_measures(header, options, megawatts):
    found = read({"time": STARTS, header: VALUES}, **options)
    assert found["Fen"].iloc[0] == pytest.approx(megawatts)


def test_a_long_tables_header_is_no_name():
    table = {"time": STARTS.repeat(2), "site": ["a", "b"] * 3, "Block": [4, 9] * 3, "kw_mean": 500}
    assert read(table).iloc[0].to_dict() == {"a": 0.5, "b": 0.5}


def test_a_measure_in_a_name_is_pointed_out():
    with pytest.warns(dne.InputWarning, match="'Fen kw mean' is read in MW.*unit="):
        assert list(read({"time": STARTS, "Fen kw mean": VALUES})["Fen kw mean"]) == VALUES


def test_every_column_that_is_left_out_is_named():
    columns = {"time": STARTS, "end": STARTS + HALF, "Hour": STARTS.hour, "note": "ok", "Fen": 1}
    with pytest.warns(dne.InputWarning, match="'end', 'Hour', 'note' are not used"):
        read(columns)
    assert list(read(columns, columns={"Hour": "H"})["H"]) == [21, 21, 22]


def test_records_inside_a_services_answer():
    records = [{"time": str(at), "Fen": 4, "tags": ["a"]} for at in STARTS]
    text = json.dumps({"links": [{"rel": "next"}] * 3, "answer": {"rows": records}})
    assert list(dne.read_history(io.StringIO(text), io.StringIO(text)).actual["Fen"]) == [4] * 3
    with pytest.raises(dne.InputError, match="nested JSON"):
        dne.read_history(io.StringIO(json.dumps({"a": {"b": {"c": 1}}, "d": {"e": [1]}})))


def test_frames_pair_whatever_their_indexes_are_called():
    forecast = pd.DataFrame({"Fen": VALUES}, STARTS.rename("time"))
    history = dne.History(forecast, forecast[1:].rename_axis("snapshot") + 1)
    assert list(history.actual["Fen"]) == [2, 3]
