"""Quantiles and ensembles as vendors write them, and advice that can be followed."""

import bz2
import io
import re
import shlex
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from command import exit_code
from generated import seeds
from grids import history_of, two_buses

import dne_pypsa as dne

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]
NAMES = """North, Fen 2, farm, WT_10, Unit 1, P3, level, Member Hill, Q Ridge, 7, e2, wind, FC Nord,
    Moor W, Park 50, S1, Mean Hill, PV 0.9"""
NAMES = re.split(r",\s+", NAMES)
LEVELS = [
    lambda level: f"P{100 * level:g}",
    lambda level: f"q{level:g}",
    lambda level: f"quantile_P{100 * level:g}",
    lambda level: f"{100 * level:g}%",
    lambda level: f"quantile {level:g}",
    lambda level: f"percentile_{100 * level:g}",
    lambda level: f"{100 * level:g}th percentile",
    lambda level: f"{level:g}",
]
MEMBERS = ["member{:02}", "member {}", "m{}", "ens_{}", "{}", "Scenario {}", "EnsembleMember{}"]
TIMES = pd.date_range("2020-01-01", periods=3, freq="h")
NEAR = history_of({"W": [-1, 1]})


def network_of(names):
    network = two_buses(snapshots=3)
    network.remove("Generator", "W")
    network.add("Generator", names, bus="farm", p_nom=50, p_max_pu=0.4)
    return network


def by_columns(random, values, label, point, is_alone):
    """A column for each part, and a column or a row for each unit."""
    units = values.columns
    parts = values.index.unique(1)
    shape = random.integers(3) if is_alone else random.integers(2)
    patterns = [["{u} {p}", "{u}_{p}", "{p} {u}", "{u} ({p})", "{u}_power_{p}"]]
    patterns += [["{p}", "power_{p}"], ["{p}", "estimate_{p}", "forecast {p}"]]
    pattern = random.choice(patterns[shape])
    if not label(parts[0]).strip("0123456789."):  # a bare number could be the name's own
        pattern = pattern.replace("{p} {u}", "{u} {p}")
    measure, scale = [("", 1), (" [kW]", 1000), ("\n(MW)", 1)][random.integers(3)]
    tables = []
    for unit in units:
        headers = {part: pattern.format(u=unit, p=label(part)) for part in parts}
        if point is not None:
            headers[point[0]] = f"{unit} {point[1]}".strip() if shape == 0 else point[1] or "value"
        table = scale * values[unit].unstack()[parts].rename(columns=headers).add_suffix(measure)
        tables.append(table.assign(unit=unit) if shape == 1 else table)
    return pd.concat(tables, axis=int(shape != 1)).rename_axis("time").reset_index()


def drawn(seed):
    """The option, the units, the file's text, and the frame that it stands for."""
    random = np.random.default_rng(seed)
    option = ["quantiles", "samples"][seed % 2]
    units = [str(each) for each in random.choice(NAMES, random.integers(1, 4), replace=False)]
    parts = [[0.1, 0.5, 0.9], [0.05, 0.25, 0.5, 0.75, 0.95], [0.005, 0.5, 0.995]][seed % 3]
    label = LEVELS[random.integers(len(LEVELS))]
    point = 0.5, random.choice(["forecast", "median", ""])
    if option == "samples":
        parts = list(range(random.integers(3, 7)))
        label = MEMBERS[random.integers(len(MEMBERS))].format
        point = 0, random.choice(["control", ""])
    mw = np.sort(random.uniform(2, 48, (3, len(parts), len(units))).round(1), 1)
    values = pd.DataFrame(
        mw.reshape(-1, len(units)), pd.MultiIndex.from_product([TIMES, parts]), units
    )
    if random.random() < 0.3:
        header = random.choice(["quantile", "Percentile", "alpha"]) if seed % 2 == 0 else "member"
        table = values.rename(index=label, level=1).rename_axis(["time", header]).reset_index()
    else:
        table = by_columns(
            random, values, label, point if random.random() < 0.5 else None, not units[1:]
        )
    title = random.choice(["", "Forecast of 2019-12-31 18:00 UTC\n", "Time zone: UTC+02:00\n"])
    table["time"] += pd.Timedelta(hours=2 * title.startswith("Time"))
    footer = random.choice(["", "Total" + ",1" * (table.shape[1] - 1), "\n(c) 2020 The vendor"])
    return option, units, title + table.to_csv(index=False) + footer, values


@pytest.mark.parametrize("seed", seeds(40))
def test_any_layout_gives_the_samples_of_its_frame(seed):
    option, units, text, values = drawn(seed)
    data = network_of(units), history_of(dict.fromkeys(units, range(-3, 4))), TIMES[1]
    read, expected = (
        np.sort(dne.dispatch(*data, method="forecast", **{option: each}).samples, 0)
        for each in (io.StringIO(text), values)
    )
    assert read == pytest.approx(expected), text


def samples(header, cells, option="quantiles", units=("W",)):
    text = f"time,{header}\n" + "".join(f"{when},{cells}\n" for when in TIMES)
    history = history_of(dict.fromkeys(units, np.linspace(-3, 3, 200)))
    given = {option: io.StringIO(text)}
    return dne.dispatch(network_of(list(units)), history, method="forecast", **given).samples


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("pv_estimate,pv_estimate10,pv_estimate90", "20,10,30"),
        ("W-lo-80,W,W-hi-80", "10,20,30"),
        ("W POE90,W POE50,W POE10", "10,20,30"),
        ("P10,P90,wind_speed_p50", "10,30,9"),
        ("q100,q500,q900", "10,20,30"),
        ("P10,P50,P90,forecast", "10,20,30,45"),
        ("P10,P90,forecast", "10,30,45"),
        ("q0_1,q0_5,q0_9,stdev", "10,20,30,7"),
    ],
)
def test_more_forms_of_levels(header, cells):
    found = samples(header, cells)["W"].quantile([0.1, 0.5, 0.9])
    assert list(found) == pytest.approx([10, 20, 30], abs=0.2)


@pytest.mark.parametrize(
    ("header", "option", "units", "message"),
    [
        ("Q1,Q2,Q3,Q4", "quantiles", ["W"], "could be quartiles"),
        ("W P10,W P90,V,V high", "quantiles", ["W", "V"], "'V' no spread, while 'V high'"),
        ("W_1,low,mid,high", "samples", ["W"], "'W' no spread, while 'low', 'mid', 'high'"),
        ("South P10,South P20,South P50,South P90", "quantiles", ["W"], "no column 'W'"),
        ("solar P10,solar P20,solar P50,solar P90", "quantiles", ["wind"], "no column 'wind'"),
    ],
)
def test_what_would_be_misread_is_refused(header, option, units, message):
    with pytest.raises(dne.InputError, match=message):
        samples(header, "10,20,30,40", option, units)


def forecast(text, **options):
    source = dne.read_as(io.StringIO(text), **options)
    return list(dne.schedule(two_buses(snapshots=2), NEAR, latest_forecast=source).forecast["W"])


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("time,W", {"00:00": 40, "01:00": 20, "01:06": 0, "02:00": 0, "03:00": 0}, [40, 2]),
        ("time,W", {"00:00": 10, "00:07": 40, "00:50": 10, "01:10": 4, "01:59": 4}, [31.5, 5]),
        ("end,W [MWh]", {"00:00": 1, "01:00": 9, "01:06": 2, "02:00": 3, "03:00": 0}, [9, 5]),
        (
            "time,W",
            dict(zip(["00:00", "00:40", "01:20", "02:00"], [9, 18, 27, 0], strict=True)),
            [12, 24],
        ),
    ],
)
def test_uneven_rows_count_for_their_time(header, rows, expected):
    lines = [f"2020-01-01 {when},{mw}" for when, mw in rows.items()]
    assert forecast("\n".join([header, *lines])) == pytest.approx(expected)


ROWS = "time,W\n" + "".join(f"2020-01-01 0{at}:00,{at + 1}\n" for at in range(5))


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("utc_offset_seconds,timezone,abbreviation\n7200,Europe/Helsinki,EET\n", [3, 4]),
        ("Zeitzone,+01:00", [2, 3]),
        ("Exported on 2020-01-05 12:00 CET", [1, 2]),
        ("Wind farm West, capacity 500 kW (kW peak)", [1, 2]),
        ("Report KW 12", [1, 2]),
        ("Model run: 00 UTC\nAll times local (not UTC+1)\nHelpdesk 9-17 CET", [1, 2]),
        ("Report time (CET),2020-01-05 08:00\nGrid limit [kW]: 800\nYield in GWh,25", [1, 2]),
        ("Exported 2020-01-05 08:00 CET, all times UTC+2", [3, 4]),
        ("Values in % of installed capacity; times in UTC+3", [2, 2.5]),
        ("Stamps mark the end of the interval", [2, 3]),
        ("Output in MWh; times in UTC+1", [2, 3]),
    ],
)
def test_a_title_counts_where_it_speaks_of_the_table(title, expected):
    assert forecast(f"{title}\n{ROWS}") == pytest.approx(expected)


@pytest.mark.parametrize("header", ["wind_1,wind_2", "member 1,member 2", "wind m1,wind m2"])
def test_units_that_go_by_numbers_take_no_members(header):
    network = network_of(["wind", "1", "2"])
    text = io.StringIO(f"time,{header}\n{TIMES[0]},10,30")
    result = dne.dispatch(network, history_of({"wind": [0]}), samples=text)
    assert list(result.samples["wind"]) == [10, 30]


def test_one_file_serves_as_quantiles_and_as_the_forecast():
    rows = "2020-01-01 00:00,10,20,30\n2020-01-01 01:00,11,21,31"
    for header in "W P10,W P50,W P90", "P10,W point forecast,P90":
        assert forecast(f"time,{header}\n{rows}") == [20, 21]


def test_what_is_no_row_or_member_is_left_out():
    text = ROWS.replace(",2\n", ",2,,checked\n") + "2020-01-01 Total,15\n2020-01-01,15"
    assert forecast(text) == [1, 2]
    with pytest.raises(dne.InputError, match="second table"):
        forecast(f"{ROWS}\ntime,V\n2020-01-01 09:00,3")
    members = {"1": 10, "2": 30, "mean": 20, "spread": 7}
    text = "time,member,W\n" + "".join(f"{TIMES[0]},{each},{mw}\n" for each, mw in members.items())
    assert list(dne.dispatch(two_buses(), None, samples=io.StringIO(text)).samples["W"]) == [10, 30]
    assert list(samples("W_m1,W_m2,W_P90", "10,30,28", "samples")["W"]) == [10, 30]


def test_a_title_that_says_two_things_needs_an_option():
    for title, option in ("Times in UTC\nTime zone: CET", "timezone"), ("in kW\nin MW", "unit"):
        with pytest.raises(dne.InputError, match=rf"read_as\(\.\.\., {option}='"):
            forecast(f"{title}\n{ROWS}")
    assert forecast(f"Times in UTC\n{ROWS}", timezone="UTC+2") == [3, 4]


def test_each_file_has_its_own_options():
    history = dne.read_history(
        dne.read_as(io.StringIO(ROWS.replace("W", "Süd")), unit="kW", columns={"Süd": "W"}),
        dne.read_as(io.StringIO(ROWS), timezone="UTC+1"),
        timezone="UTC",
    )
    assert history.forecast["W"].iloc[0] == 0.001 and history.actual["W"].iloc[0] == 2
    with pytest.raises(dne.InputError, match=r"no reading option 'dayfrist'.*'dayfirst'"):
        dne.read_as("a.csv", dayfrist=True)
    with pytest.raises(dne.InputError, match="values: no column is headed 'V'"):
        forecast(ROWS, values=["V"])


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("--latest-forecast", "time,W [MWh]\n2020-01-01 00:00,22"),
        ("--state", "time,unit,mw\n01/02/2020 00:00,G,70"),
        ("--actual", "time,W [MWh]\n2019-01-01 00:00,22"),
    ],
)
def test_the_flags_in_a_refusal_read_the_file(flag, text, tmp_path, capfd):
    two_buses().export_to_netcdf(tmp_path / "grid.nc")
    NEAR.forecast.to_csv(tmp_path / "past.csv")
    (tmp_path / "own.csv").write_text(text)
    words = ["schedule", "grid.nc", "--forecast", "past.csv", flag, "own.csv"]
    words += [] if flag == "--actual" else ["--actual", "past.csv"]
    assert exit_code(tmp_path, words) == 2
    said = " ".join(capfd.readouterr().err.split())
    advice = re.findall(r"--[\w-]+ (?:'[^']*'|\S*\w)", said)[-1]
    assert exit_code(tmp_path, words + shlex.split(advice)) == 0, said


def test_stray_cells_and_footers_are_named(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["time", "Fen\nforecast", "Fen\nactual"])
    for at, when in enumerate(TIMES):
        sheet.append([when.to_pydatetime(), at, at + 1])
    sheet.append([None, 3, 6])
    sheet["XFD3"], sheet["Z100000"] = 17, "see 2021"
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(dne.InputWarning) as told:
        history = dne.read_history(tmp_path / "book.xlsx")
    assert history.actual["Fen"].to_dict() == dict(zip(TIMES, [1, 2, 3], strict=True))
    assert [each in str([str(one.message) for one in told]) for each in ("3 6", "17", "see")] == [
        True
    ] * 3


def test_files_beyond_a_limit_are_refused_at_once(tmp_path, monkeypatch):
    (tmp_path / "deep.json").write_text('{"a":' * 100_000 + "1" + "}" * 100_000)
    with pytest.raises(dne.InputError, match="nested too deeply"):
        dne.read_history(tmp_path / "deep.json")
    (tmp_path / "fast.bz2").write_bytes(bz2.compress(ROWS.encode(), 1))
    assert len(dne.read_history(tmp_path / "fast.bz2", tmp_path / "fast.bz2")) == 5
    monkeypatch.setattr("dne_pypsa.history.files.sources.MOST_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "no table")
        archive.writestr("b.csv", "0" * 2000)
    with pytest.raises(dne.InputError, match="too large once unpacked"):
        dne.read_history(tmp_path / "large.zip")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"corrective": {"G1": "12.5"}}', "corrective of 'G1' is '12.5', which is text"),
        ("[corrective]\nG1.a = 5", "needs quotes"),
        ("[interfaces.x]\nbranches = {L1 = 1}\nmaxi = 5", "key 'maxi'.*Did you mean 'max'"),
        ('[interfaces.x]\nbranches = {L1 = "1"}\nmax = 5', "'L1' of 'x' is '1', which is text"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=["text", "dot", "key", "weight", "deep"],
)
def test_an_error_in_the_rules_names_its_key_and_cause(text, message, tmp_path, capfd):
    (tmp_path / "rules").write_text(text)
    assert exit_code(tmp_path, ["dispatch", "six-bus", "--rules", "rules"]) == 2
    assert re.search(f"'rules'.*{message}", " ".join(capfd.readouterr().err.split()))
