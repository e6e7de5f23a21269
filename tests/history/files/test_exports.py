"""Operators' forms of history, in random combinations and one by one."""

import ast
import gzip
import io
import os
import re
import zipfile
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import dne_pypsa as dne

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]
ZONE, FARMS, ROLES = "Europe/Berlin", ["Fen", "Tor 2"], ["forecast", "actual"]
# Parts of times, measures and roles in several languages, as real plants' names have them.
AWKWARD = """SP, HB, HE, MM, Block, Min, Tag, Monat, Hora, Heure, Period, Day Hill, Holiday Hill,
    Date Palm, Maritime, Land's End, Run River, DST, Repeat Ridge, KW Heide, GW North, WP_GW_1,
    MW Nord, BioKW, Moor W, W, GW, Kilowatt Way, Metered Lane, FC Nord, Ist Süd, Prognose Park,
    Forecast Hill, RealTimeFarm, Energy, Farm, Unit 1, CET, West, Zone, Fen, Tor 2"""
AWKWARD = re.split(r",\s+", AWKWARD)
SEEDS = range(*map(int, os.environ.get("DNE_SEEDS", "0:150").split(":")))


def time_columns(random, starts, step):
    """Columns for these starts in one of many forms, and what its writer knows beyond them."""
    local, ends = starts.tz_convert(ZONE), (starts + step).tz_convert(ZONE)
    day = str(random.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %m %Y", "%d %b %Y"]))
    known = {"dayfirst": day[1] == "d", "step": step, "timezone": ZONE}
    full, wall, midnight = f"{day} %H:%M", local.tz_localize(None), local.normalize()
    minutes = ((wall + step - wall.normalize()) // pd.Timedelta(minutes=1)).to_numpy()
    period = (local - midnight) // step + 1
    forms = [
        {"time": local.map(pd.Timestamp.isoformat)},
        {"HourUTC": starts.strftime(full), "HourDK": local.strftime(full)},
        {"Time (UTC+05:30)": starts.tz_convert("Asia/Kolkata").strftime(full)},
        {"MTU (CET/CEST)": local.strftime(full) + " - " + ends.strftime(full)},
        {"Interval End": ends.strftime(f"{full} %Z")},
        {"GMTIntervalEnd": (starts + step).strftime(full)},
        {"interval_ending": ends.strftime(full)},
        {
            "Date": local.strftime(day),
            "Hour Ending": [f"{each // 60:02}:{each % 60:02}" for each in minutes],
        },
        {"SETTLEMENT_DATE": local.strftime(day), "Period": period},
        {"Year": local.year, "Month": local.month, "Day": local.day, "Period": period},
        {"date": local.strftime("%Y%m%d"), "hour": local.hour, "minute": local.minute},
        {"utc_timestamp": starts.map(pd.Timestamp.isoformat), "cet_cest_timestamp": local.map(str)},
        {"start": local.strftime(full), "stop": ends.strftime(full)},
        {"Reference time": local.strftime(full)},
        {"timestamp": local.strftime(full)},
        {"Interval": ends.strftime(full), "GMTIntervalEnd": (starts + step).strftime(full)},
        {
            "Tag": starts.strftime(day),
            "von": starts.strftime("%H:%M"),
            "Zeitzone": ["UTC"] * len(local),
        },
        {"time": (starts - pd.Timestamp(0, tz="UTC")) // pd.Timedelta(seconds=1)},
        {"Datum von": local.strftime(full), "Datum bis": ends.strftime(full)},
    ]
    if step == pd.Timedelta(hours=1):
        forms.append({"OPR_DT": local.strftime(day), "HE": local.hour + 1})
    return pd.DataFrame(
        {name: list(each) for name, each in forms[random.integers(len(forms))].items()}
    ), known


def laid_out(random, times, truth, step, farms):
    """Wide or long, in MW or another measure."""
    hours = step / pd.Timedelta(hours=1)
    measures = [("MW", 1), ("kW", 1000), ("MWh", hours), ("W", 1e6), ("Wh", 1e6 * hours), ("", 1)]
    measure, scale = measures[random.choice(6, p=[0.2, 0.2, 0.1, 0.1, 0.05, 0.35])]
    values, shape = truth * scale, max(0, random.integers(-1, 6))
    if shape == 0:
        patterns = ["{0} {1} [{2}]", "{0} ({1}) in {2}", "{0}_{1}_{2}", "{1}_{2}_{0}"]
        # A measure in the middle must be unmistakable, and a name at the end must not be one.
        patterns = patterns[: 3 if measure[:1] == "W" or "GW" in farms else 4]
        patterns = patterns if measure else ["{0} {1}", "{1}_{0}"]
        pattern = str(random.choice(patterns))
        wide = {pattern.format(*key, measure): values[key].to_numpy() for key in values}
        return [times.assign(**wide)]
    if shape > 3:
        header = "{} [{}]" if measure else "{}"
        by_role = (values.xs(role, axis=1, level=1).reset_index(drop=True) for role in ROLES)
        named = (each.rename(columns=lambda farm: header.format(farm, measure)) for each in by_role)
        return [pd.concat([times, each], axis=1) for each in named]
    measure = measure or "MW"
    parts = []
    for farm in farms:
        if shape == 1:
            both = {f"{role} ({measure})": values[farm, role].to_numpy() for role in ROLES}
            parts.append(times.assign(site=farm, run=1, **both))
        for role in ROLES * int(shape > 1):
            keys = {"plant": farm} if shape == 2 else {"region": farm, "quality": "good"}
            parts.append(
                times.assign(**keys, type=role, value=values[farm, role].to_numpy(), unit=measure)
            )
    table = pd.concat(parts)
    return [table.sort_index(kind="stable") if random.random() < 0.5 else table]


def dressed(random, table, european):
    """As text, with what people put around a table: titles, wrapped headers and footers."""
    separator = european.get("sep", ",")
    titles = []
    measures = set(re.findall(r" \[(\w+)\]", " ".join(table)))
    if measures and random.random() < 0.4:
        table = table.rename(columns=lambda name: re.sub(r" \[\w+\]", "", name))
        forms = ["Values in {}", "Unit: {}", f"Unit{separator}{{}}", "Wind output ({})"]
        titles.append(random.choice(forms).format(*measures))
    if random.random() < 0.4:
        forms = [
            "# Time zone: {}",
            "All times in {}",
            f"site{separator}timezone\nFen{separator}{{}}\n",
        ]
        titles.append(random.choice(forms).format(ZONE))
    if random.random() < 0.3:
        titles.insert(0, random.choice(["Exported 2024-11-30 08:15 UTC", "Capacity: 500 kW"]))
    if random.random() < 0.3:
        table = table.rename(columns=lambda name: "\n".join(name.rsplit(" ", 1)))
    blank = separator * (table.shape[1] - 1)
    total = f"Total 2024{blank}12"
    footers = [f"{blank}\nApplied filters: Year is 2024{blank}", "Printed 2024-11-30 08:15", total]
    footer = random.choice(["", "", *footers])
    text = table.to_csv(index=False, **european)
    return "\n".join([*titles, text + footer]), any(ZONE in each for each in titles)


def saved(random, table, path):
    kind = random.integers(9)
    european = {"sep": ";", "decimal": ","} if random.random() < 0.4 else {}
    text, has_zone = dressed(random, table, european)
    known = {"decimal": european.get("decimal", "."), "titled": has_zone and kind not in (0, 4)}
    if kind == 0:
        return table.reset_index(drop=True), known
    if kind == 1:
        return io.StringIO(text), known
    if kind == 2:
        path.write_bytes(gzip.compress(text.encode("utf-16")))
    elif kind == 3:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("data/export.csv", text)
    elif kind == 4:
        table.to_json(path, orient="records", double_precision=15)
    else:
        path.write_text("Wind report\n\n" * int(kind == 5) + text)
    return path, known


def drawn(seed, folder):
    """One or two sources, what their writer knows of them, and the MW that they hold."""
    random = np.random.default_rng(seed)
    step = pd.Timedelta(minutes=random.choice([15, 30, 60]))
    first = pd.Timestamp(str(random.choice(["2024-03-30", "2024-10-26", "2024-05-01"])), tz=ZONE)
    starts = pd.date_range(
        first.tz_convert("UTC"), periods=pd.Timedelta(hours=54) // step, freq=step
    )
    times, known = time_columns(random, starts, step)
    farms = [str(each) for each in random.permutation(AWKWARD) if each not in times][:3]
    size = np.repeat(random.choice([0.01, 1, 20, 1000, 50_000, 100_000], 3), 2)
    values = (random.uniform(0.6, 1, (len(starts), 6)) * size - 0.005).round(3)
    values = values.round() if size.min() > 1 and random.random() < 0.6 else values
    truth = pd.DataFrame(values, starts, pd.MultiIndex.from_product([farms, ROLES]))
    order, form, sources = random.choice([1, 1, -1]), random.integers(2**31), []
    for at, table in enumerate(laid_out(random, times, truth, step, farms)):
        source, more = saved(
            np.random.default_rng(form), table[::order], folder / f"export{at}.csv"
        )
        sources.append(source)
    return sources, known | more, truth


def assert_reads_back(read_history, sources, known, truth):
    options = {} if known["titled"] else {"timezone": ZONE}
    for _ in range(4):
        for source in sources:
            getattr(source, "seek", int)(0)
        try:
            history = read_history(*sources, **options)
            break
        except ValueError as error:
            asked = [name for name in known if f"{name}=" in str(error) and name not in options]
            assert asked, error
            options[asked[0]] = known[asked[0]]
    for role in ROLES:
        frame, expected = getattr(history, role), truth.xs(role, axis=1, level=1)
        assert (list(frame.index), sorted(frame)) == (list(truth.index), sorted(expected))
        assert frame[list(expected)].to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("seed", SEEDS)
def test_any_combination_reads_back_or_names_its_option(seed, tmp_path):
    assert_reads_back(dne.read_history, *drawn(seed, tmp_path))


def read(*texts, **options):
    return dne.read_history(*(io.StringIO(each.replace(" / ", "\n")) for each in texts), **options)


ISSUES = (
    "published,valid,Fen / 2024-05-12 21:00,2024-05-13 01:00,1"
    " / 2024-05-13 00:30,2024-05-13 01:00,2"
    " / 2024-05-12 21:00,2024-05-13 02:00,3 / 2024-05-13 00:30,2024-05-13 02:00,4"
    " / 2024-05-13 02:30,2024-05-13 03:00,5"
)
MEASURED = "time,Fen / 2024-05-13 01:00,6 / 2024-05-13 02:00,7 / 2024-05-13 03:00,8"


@pytest.mark.parametrize(("lead", "forecasts"), [("30min", [2, 4, 5]), ("1h", [1, 4]), ("5h", [3])])
def test_lead_picks_the_latest_issue_and_never_a_later_one(lead, forecasts):
    history = read(ISSUES, MEASURED, lead=lead)
    assert list(history.forecast["Fen"]) == forecasts
    assert "issued   'published', at least" in history.description


@pytest.mark.parametrize(
    ("texts", "first_forecast"),
    [
        ((ISSUES, MEASURED), 1),
        (("Day,Hour,Fen / 2024-05-13,2,9 / 2024-05-13,3,3", MEASURED), 9),
        (("Year,Month,Day,Period,Fen / 2024,5,13,2,9 / 2024,5,13,3,3", MEASURED), 9),
        (("time,Fen [MWh] / 2024-05-13 01:00,9", MEASURED), 9),
        (("time,forecasts,actuals / 2024-05-13 01:00,9,8",), 9),
        (
            (
                "time,code,label,forecast,actual / 2024-05-13 01:00,F,Fen,9,8"
                " / 2024-05-13 01:00,T,Tor,7,6",
            ),
            9,
        ),
    ],
    ids=[
        "issues",
        "hours",
        "periods",
        "energy",
        "no name",
        "two names",
    ],
)
def test_the_example_in_a_refusal_reads_the_file(texts, first_forecast):
    with pytest.raises(dne.InputError) as refusal:
        read(*texts)
    name, value = re.search(r"(\w+)=('[^']*'|\[.*?\]|\{.*\})", str(refusal.value)).groups()
    history = read(*texts, **{name: ast.literal_eval(value)})
    assert history.forecast.iloc[0, 0] == first_forecast
    assert history.forecast.index[0] == pd.Timestamp("2024-05-13 01:00")


LONG = (
    "time,zone,kind,soon,later,seen / 2024-05-13 01:00,1,wind,1,2,3 / 2024-05-13 01:00,2,wind,4,5,6"
    " / 2024-05-13 01:00,1,load,7,8,9"
)


def test_options_set_every_part_of_a_long_table():
    options = {"keys": "zone", "where": {"kind": "wind"}}
    with pytest.raises(dne.InputError, match=r"'soon', 'later', 'seen'.*values="):
        read(LONG, **options)
    for chosen in (
        {"values": {"later": "forecast", "seen": "actual"}},
        {"columns": {"later": ("1", "forecast"), "seen": ("1", "actual")}},
    ):
        history = read(LONG, **options, **chosen)
        assert history.forecast.iloc[0].to_dict() == {"1": 2, "2": 5}
    assert "not used 'kind', 'soon'" in history.description
    with pytest.raises(dne.InputError, match="keys: no column is headed 'zome'"):
        read(MEASURED, MEASURED, keys="zome")


def test_role_labels_of_the_users_own():
    text = (
        "time,site,run,mw / 2024-05-13 01:00,Fen,DAM,1"
        " / 2024-05-13 01:00,Fen,RTD,2 / 2024-05-13 01:00,Fen,ACT,3"
    )
    history = read(text, values={"DAM": "forecast", "ACT": "actual"})
    assert (history.forecast["Fen"].item(), history.actual["Fen"].item()) == (1, 3)


def test_a_market_report_with_its_frame_of_comment_rows():
    rows = [
        f'D,UNIT,SCADA,1,"2024/05/13 00:{end}:00",{unit},{end}.5'
        for end in (10, 15)
        for unit in "AB"
    ]
    lines = [
        "C,REPORT,2024/05/13,00:20:05,1",
        "I,UNIT,SCADA,1,SETTLEMENTDATE,DUID,SCADAVALUE",
        *rows,
    ]
    text = " / ".join([*lines, 'C,"END OF REPORT",7'])
    with pytest.warns(dne.InputWarning, match="taken as the end"):
        history = read(text, text)
    assert list(history.actual.index.minute) == [5, 10]
    assert history.actual.to_dict("list") == {"A": [10.5, 15.5], "B": [10.5, 15.5]}


def test_a_long_day_needs_its_zone():
    text = " / ".join(
        ["date,settlement period,Fen", *(f"2024-10-27,{at},{at}" for at in range(1, 51))]
    )
    with pytest.raises(dne.InputError, match=r"25 hours.*timezone="):
        read(text, text)
    times = read(text, text, timezone="Europe/London").actual.index
    assert list(times) == list(
        pd.date_range("2024-10-26 23:00", periods=50, freq="30min", tz="UTC")
    )


def test_a_resolution_that_changes():
    stamps = pd.date_range("2025-09-30 20:00", periods=4, freq="h").append(
        pd.date_range("2025-10-01", periods=8, freq="15min")
    )
    energy = pd.DataFrame({"Fen MWh": [8.0] * 4 + [1, 2, 3, 4] * 2}, stamps)
    assert list(dne.read_history(energy, energy).actual["Fen"]) == [8] * 4 + [4, 8, 12, 16] * 2
    hourly = pd.DataFrame({"Fen": 1.0}, pd.date_range(stamps[0], periods=6, freq="h"))
    assert list(dne.read_history(hourly, energy).actual["Fen"]) == [8, 8, 8, 8, 10, 10]


TIMES = pd.date_range("2024-01-31 23:00", periods=2, freq="h", name="time")
BOTH = pd.DataFrame(
    [[1.0, 2, 3, 4], [5, 6, 7, 8]], TIMES, pd.MultiIndex.from_product([FARMS, ROLES])
)


def assert_both(history):
    assert list(history.actual.index) == list(TIMES)
    assert history.forecast.to_dict("list") == {"Fen": [1, 5], "Tor 2": [3, 7]}
    assert history.actual.to_dict("list") == {"Fen": [2, 6], "Tor 2": [4, 8]}


@pytest.mark.parametrize("form", ["csv", "unnamed", "excel", "netcdf", "split"])
def test_two_levels_of_headers(form, tmp_path):
    path = tmp_path / "both.xlsx"
    {
        "csv": lambda: BOTH.to_csv(path),
        "unnamed": lambda: BOTH.rename_axis(None).to_csv(path),
        "excel": lambda: BOTH.to_excel(path),
        "netcdf": lambda: (
            BOTH.rename_axis(columns=["plant", None])
            .stack(0, future_stack=True)
            .to_xarray()
            .to_netcdf(path)
        ),
        "split": lambda: BOTH.set_axis(map(" ".join, BOTH), axis=1).to_json(
            path, orient="split", date_format="iso"
        ),
    }[form]()
    assert_both(dne.read_history(path))


def test_a_file_for_each_plant_and_month(tmp_path):
    for (farm, role), values in BOTH.items():
        for time in TIMES:
            values[[time]].rename("value").to_csv(tmp_path / f"site_{farm}_{role}_{time:%Y-%m}.csv")
    assert_both(dne.read_history(tmp_path))
    assert_both(dne.read_history(str(tmp_path / "*forecast*"), sorted(tmp_path.glob("*actual*"))))


def test_a_row_of_units_and_error_cells():
    text = "time,Fen / ,kW / 2024-05-13 01:00,#DIV/0! / 2024-05-13 02:00,1500"
    assert list(read(text, text).actual["Fen"]) == [1.5]


def test_the_size_limit_holds_once_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("dne_pypsa.history.files.sources.MOST_BYTES", 1000)
    (tmp_path / "small.gz").write_bytes(gzip.compress(b"0" * 2000))
    with pytest.raises(dne.InputError, match="too large once unpacked"):
        dne.read_history(tmp_path / "small.gz")


@pytest.mark.parametrize("late", ["7.25", "n/e"])
def test_a_large_file_reads_as_a_small_one_does(tmp_path, late):
    times = pd.date_range("2024", periods=50_000, freq="min")
    values = [*(np.arange(49_999) / 4).astype(str), late]
    pd.DataFrame({"Fen": values}, times).to_csv(tmp_path / "large.csv")
    found = dne.read_history(tmp_path / "large.csv", tmp_path / "large.csv").actual["Fen"]
    assert list(found) == [float(each) for each in values if each != "n/e"]


def test_the_files_of_rts_gmlc():
    folder = files("dispatches_data.packages.rts_gmlc") / "timeseries_data_files/WIND"
    paths = folder / "DAY_AHEAD_wind.csv", folder / "REAL_TIME_wind.csv"
    history, (ahead, measured) = dne.read_history(*paths), map(pd.read_csv, paths)
    assert list(history.actual.index) == list(pd.date_range("2020", periods=8784, freq="h"))
    assert history.forecast.to_numpy() == pytest.approx(ahead.iloc[:, 4:].to_numpy())
    hourly = measured.iloc[:, 4:].groupby(measured.index // 12).mean()
    assert history.actual.to_numpy() == pytest.approx(hourly.to_numpy())


@pytest.mark.parametrize(
    "text",
    [
        "time,Fen / 45425.041667,1.5 / 45425.083333,2",
        "Date,Hour Ending,Fen / 2024-05-13,2.0,\uff11.5 / 2024-05-13,3.0,2",
        "timestamp,Fen / 202405130100,1.5 / 202405130200,2",
    ],
    ids=["day numbers", "hours with a point", "digits only"],
)
def test_what_spreadsheets_make_of_times(text):
    actual = read(text, text).actual["Fen"]
    assert actual.to_dict() == {
        pd.Timestamp("2024-05-13 01:00"): 1.5,
        pd.Timestamp("2024-05-13 02:00"): 2,
    }
