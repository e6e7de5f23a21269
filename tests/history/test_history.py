"""History as people export it."""

import numpy as np
import pandas as pd
import pytest
from grids import history_of, two_buses

import dne_pypsa as dne

pytestmark = pytest.mark.versions

TIMES = pd.date_range("2023-03-13 11:00", periods=3, freq="h")
VALUES = [1234.5, 0.25, 7.0]


@pytest.fixture
def read(tmp_path):
    def read(content, second=None, **options):
        paths = []
        for name, text in ("one.csv", content), ("two.csv", second or content):
            paths.append(tmp_path / name)
            paths[-1].write_bytes(text if isinstance(text, bytes) else text.encode())
        return dne.read_history(*paths[: 1 if second is False else 2], **options)

    return read


def table(
    stamps=None, values=("1234.5", "0.25", "7"), separator=",", header=("time", "Süd"), end="\n"
):
    stamps = stamps or [f"2023-03-13 {hour}:00" for hour in (11, 12, 13)]
    return (
        end.join(separator.join(row) for row in [header, *zip(stamps, values, strict=True)]) + end
    )


def stamped(pattern):
    return table([f'"{each:{pattern}}"' for each in TIMES])


FORMS = {
    "plain": table(),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table(separator="\t", end="\r\n").encode("utf-16"),
    "utf-16 with no mark": table().encode("utf-16-be"),
    "code page": table().encode("cp1252"),
    "old mac line ends": table(end="\r"),
    "decimal comma": table(values=("1.234,5", "0,25", "7"), separator=";"),
    "quoted decimal comma": table(values=('"1234,5"', '"0,25"', "7")),
    "thousands": table(values=('"1,234.5"', "0.25", "7")),
    "spaced thousands": table(values=("1\u00a0234,5", "2,5e-1", "+7"), separator=";"),
    "titles": "Wind export\nCreated,2023-04-01\n\n" + table() + "\n,\nSource: us\n",
    "padding": table(header=(" Time ", "  Süd [MW] "), separator=" , ", end=" \n\n"),
    "separator line": "sep=;\n" + table(separator=";", end=";\n"),
    "no time header": table(header=("", "Süd")),
    "row numbers": ",time,Süd\n" + "".join(f"{at},{TIMES[at]},{VALUES[at]}\n" for at in range(3)),
    "day first": stamped("%d/%m/%Y %H:%M"),
    "month first": stamped("%m/%d/%y %I:%M %p"),
    "dots": stamped("%d.%m.%Y %H:%M:%S"),
    "month name": stamped("%d %B %Y %H:%M"),
    "weekday": stamped("%a, %b %d, %Y %H:%M"),
    "german month": stamped("%d. März %Y %H:%M"),
    "iso": stamped("%Y-%m-%dT%H:%M:%S.000"),
    "range": table([f"13.03.2023 {hour}:00 - 13.03.2023 {hour + 1}:00" for hour in (11, 12, 13)]),
    "two columns": table(
        [f"13.03.2023,{hour}:00-{hour + 1}:00" for hour in (11, 12, 13)],
        header=("date", "time", "Süd"),
    ),
    "end column first": table(
        [f"2023-03-13 {hour + 1}:00,2023-03-13 {hour}:00" for hour in (11, 12, 13)],
        header=("end", "start", "Süd"),
    ),
    "newest first": table([str(each) for each in TIMES[::-1]], ("7", "0.25", "1234.5")),
    "kilowatts": table(values=("1234500", "250", "7000"), header=("time", "Süd (kW)")),
    "long": table(
        values=("Süd,1234.5", "Süd,0.25", "Süd,7"), header=("time", "generator", "value")
    ),
}


@pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(read, form):
    forecast = read(FORMS[form]).forecast
    assert list(forecast.index) == list(TIMES)
    assert forecast.to_dict("list") == {"Süd": VALUES}


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("福馆风电场", "gbk"), ("青山ウィンド", "cp932"), ("강원도대관령풍력발전단지일호", "cp949")],
)
def test_east_asian_code_pages(read, name, encoding):
    with pytest.warns(dne.InputWarning, match=f"read as {encoding}"):
        assert list(read(table(header=("time", name)).encode(encoding)).actual) == [name]


BOTH = pd.DataFrame(
    {"A forecast": [1.0, 2], "actual_A": [3.0, 4], "B (Forecast)": [5.0, 6], "b ACTUAL": [7.0, 8]},
    TIMES[:2],
)
LONG = pd.DataFrame(
    {"site": list("ABAB"), "forecast": [1, 5, 2, 6], "actual": [3, 7, 4, 8]}, TIMES[:2].repeat(2)
)
LONGER = LONG.reset_index().melt(["index", "site"], var_name="kind").set_index("index")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("frame", [BOTH, LONG, LONGER], ids=["wide", "long", "longer"])
def test_one_file_with_both(tmp_path, frame, suffix):
    path = tmp_path / f"both.{suffix}"
    {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix](path)
    history = dne.read_history(path)
    assert history.forecast.to_dict("list") == {"A": [1, 2], "B": [5, 6]}
    assert history.actual.to_dict("list") == {"A": [3, 4], "B": [7, 8]}


def test_a_workbook_with_a_sheet_for_each(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"A": [1.234, "2,5", "n/e"]}, TIMES).to_excel(
            book, sheet_name="Forecast", startrow=2
        )
        pd.DataFrame({"A": [3, 4, 5]}, TIMES).to_excel(book, sheet_name="Actual")
    with pytest.warns(dne.InputWarning, match="1 of 3 history rows"):
        assert list(dne.read_history(tmp_path / "book.xlsx").forecast["A"]) == [1.234, 2.5]


def test_columns_and_per_unit(read):
    text = "time,Plan,Meter,Other\n2023-03-13 11:00,0.5,0.25,9\n"
    columns = {"plan": ("W", "forecast"), "METER ": ("W", "actual")}
    with pytest.raises(dne.InputError, match="does not say which columns"):
        read(text, False)
    with pytest.raises(dne.InputError, match="Did you mean 'Plan'"):
        read(text, columns={"Plam": "W"})
    with pytest.raises(dne.InputError, match="capacity="):
        read(text, False, columns=columns, unit="pu")
    history = read(text, False, columns=columns, unit="pu", capacity={"W": 40})
    assert (history.forecast.iloc[0].to_dict(), history.actual.iloc[0].to_dict()) == (
        {"W": 20},
        {"W": 10},
    )


def test_energy_per_quarter_hour_becomes_power(read):
    text = table(
        [f"2023-03-13 11:{minute}" for minute in (15, 30, 45)],
        ("1", "2", "3"),
        header=("t", "W [MWh]"),
    )
    assert list(read(text).actual["W"]) == [4, 8, 12]


def test_even_spacing_settles_day_or_month(read):
    days = read(table(["07/08/2022 23:00", "08/08/2022 00:00", "08/08/2022 01:00"])).actual.index
    assert days[0] == pd.Timestamp("2022-08-07 23:00")


@pytest.mark.parametrize(
    ("text", "message", "fix"),
    [
        (
            table([f"01/02/2023 0{hour}:00" for hour in range(3)]),
            "dayfirst=True",
            {"dayfirst": True},
        ),
        (table(values=("1.234", "5", "7"), separator=";"), "decimal=", {"decimal": ","}),
        (table(values=('"1,234"', "5", "7")), "decimal=", {"decimal": "."}),
        (
            table(values=("1.5", "2,5", "7"), separator=";"),
            "'2,5' in column 'Süd' at 2023-03-13 12:00",
            None,
        ),
        (table(values=("1", "broken", "7")), "'broken'", None),
        (table(values=("1", "2,5", "7")), "3 cells where 2 are expected", None),
        (
            table(["2023-03-13 11:00", "2023-13-45 12:00", "2023-03-13 13:00"]),
            "'2023-13-45' is not a date",
            None,
        ),
        (table(["2023-03-13 11:00", "", "2023-03-13 13:00"]), "has no time", None),
        (table(["2023-03-13 11:00"] * 3), "different values for the same time", None),
        (table().split("\n", 1)[1], "no header row", None),
        (table(header=("time", "Süd actual")), "Swap the files", None),
        ("a,b\n1,2\n", "no row with a date", None),
        ("", "empty", None),
    ],
)
def test_ambiguous_and_broken_files(read, text, message, fix):
    with pytest.raises(dne.InputError, match=message):
        read(text)
    if fix:
        assert len(read(text, **fix)) == 3


@pytest.mark.parametrize("mark", ["-", "n/e", "N/A", "", "#N/A"])
def test_missing_values_are_counted(read, mark):
    with pytest.warns(dne.InputWarning, match="1 of 3 history rows"):
        assert list(read(table(values=("1", mark, "7"))).actual["Süd"]) == [1, 7]


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_clock_change_hour(read, order):
    stamps, values = [f"29.10.2023 0{hour}:00" for hour in (1, 2, 2, 3)], ("1", "2", "3", "4")
    local = table(stamps[::order], values[::order])
    assert list(read(local).actual["Süd"]) == [1, 2, 3, 4]
    utc = pd.date_range("2023-10-28 23:00", periods=4, freq="h", tz="UTC")
    offsets = table([each.isoformat() for each in utc.tz_convert("Europe/Berlin")], values)
    stated = table(stamps[::order], values[::order], header=("MTU (CET/CEST)", "Süd"))
    for history in read(local, offsets, timezone="Europe/Berlin"), read(stated, offsets):
        assert list(history.forecast.index) == list(utc)
        assert list(history.forecast["Süd"]) == list(history.actual["Süd"]) == [1, 2, 3, 4]
    with pytest.raises(dne.InputError, match="timezone="):
        read(local, offsets)


def test_an_oversized_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("dne_pypsa.history.files.sources.MOST_BYTES", 10)
    (tmp_path / "big.csv").write_text(table())
    with pytest.raises(dne.InputError, match="too large"):
        dne.read_history(tmp_path / "big.csv")


def test_frames_align_by_time_and_name_at_any_resolution():
    forecast = pd.DataFrame({"A": [1, 2, 3], "B": [4, 5, 6]}, TIMES)
    half_hours = pd.date_range("2023-03-13 11:00", periods=5, freq="30min")
    actual = pd.DataFrame({"b": [10, 20, 30, 40, 50], "A": [1, 3, 5, 7, 9]}, half_hours)[::-1]
    with pytest.warns(dne.InputWarning) as caught:
        history = dne.History(forecast, actual)
    assert history.actual.to_dict("list") == {"A": [2, 6], "B": [15, 35]}
    assert ["averaged" in str(caught[0].message), "1 of 3" in str(caught[1].message)] == [
        True,
        True,
    ]
    with pytest.raises(dne.InputError, match="share no time"):
        dne.History(forecast, forecast.shift(freq="10D"))
    with pytest.raises(dne.InputError, match="Did you mean 'Bb'"):
        dne.History(forecast, forecast.rename(columns={"B": "Bb"}))


def test_readings_outside_the_capacity():
    with pytest.warns(dne.InputWarning) as caught:
        result = dne.dispatch(two_buses(), history_of({"W": [-20.5, 0, 31, 32, -999]}))
    assert list(result.samples["W"]) == [0, 20, 50, 50]
    messages = " ".join(str(each.message) for each in caught)
    for part in (
        "1 of 5 history rows",
        "1 values of the past actual are negative",
        "2 values of the past actual are above",
    ):
        assert part in messages


def test_history_in_the_wrong_unit_is_flagged():
    with pytest.raises(dne.InputError, match="looks like kW"):
        dne.dispatch(two_buses(), history_of({"W": [0, 100]}, forecast=20_000))
    with pytest.warns(dne.InputWarning, match="looks per-unit"):
        dne.dispatch(two_buses(), history_of({"W": np.linspace(0, 0.5, 12)}, forecast=0.4))
