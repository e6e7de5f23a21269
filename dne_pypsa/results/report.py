"""report.html: one file that needs no network."""

import base64
import json
from collections.abc import Sequence
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, counted, in_words, listing, moment
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.options import Options
from dne_pypsa.results.atomic import written_whole
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.plots.control import has_control
from dne_pypsa.results.plots.grid import binding, has_places
from dne_pypsa.results.plots.limits import ranges
from dne_pypsa.results.plots.style import spans, thinned
from dne_pypsa.results.report_of_hosting import hosting_page
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.storing import Result, frames_of
from dne_pypsa.results.summaries import UNUSABLE, envelopes_of
from dne_pypsa.results.wording.connection import causes_table, others_table, sizes_table
from dne_pypsa.results.wording.opening import answer, as_comparison, cautions, leader
from dne_pypsa.results.wording.owners import has_plants
from dne_pypsa.results.wording.schedule import totals_table
from dne_pypsa.results.wording.tables import (
    at_zero,
    base_points_table,
    carriers_table,
    coverage_table,
    is_zero,
    limits_table,
    summary_table,
)

_MOST_VALUES = 1_000_000  # in all units' series together; more periods are drawn as means
_REMEMBERED = ("given_charge", "outage_count", "verdict", "plants")  # settings that are no options
_MOST_ENTRIES = 8  # of a setting by unit; beyond these, the units with one value stand together
_LEVELS = 65_534  # a value takes two bytes, and the last code stands for none


def write_report(
    result: Result | Comparison | Hosting, path: str | Path, *, title: str = ""
) -> None:
    """Write a result as one HTML file, which opens in any browser and needs no network.

    It is the `report.html` of the command line. It opens with the answer in sentences, and ends
    with the settings and the assumptions.

    Parameters
    ----------
    result
        What `dispatch`, `schedule`, `simulate`, `compare`, `sweep`, `connect` or
        `hosting_capacity` gave, or what `read_results` has read.
    path
        The file to write. Missing folders are made, and an existing file is replaced only once the
        new one is complete.
    title
        What the heading calls the network or the study.

    Raises
    ------
    InputError
        If `result` is no result, or the file cannot be written.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> study = dne.simulate(case.network, case.history, case.observed, slice(6))
    >>> dne.write_report(study, "report.html", title="six-bus")
    """
    if not isinstance(result, Result | Comparison | Hosting):
        raise InputError(
            "result must be a Dispatch, Schedule, Study, Comparison or Hosting, not a "
            f"{type(result).__name__}."
        )
    page = render(result, title)
    try:
        with written_whole(Path(path).absolute()) as draft:
            draft.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write the report to '{path}': {error.strerror}.") from error


def render(result: Result | Comparison | Hosting, title: str) -> str:
    import jinja2
    from plotly.io import templates
    from plotly.io.json import to_json_plotly
    from plotly.offline import get_plotlyjs

    shown = as_comparison(result) if isinstance(result, Study) else result
    if isinstance(shown, Comparison):
        page = _of_studies(shown)
    elif isinstance(shown, Hosting):
        page = _about([shown]) | hosting_page(shown)
    else:
        page = _of_schedule(shown) if isinstance(shown, Schedule) else _of_dispatch(shown)
    assets = files("dne_pypsa.results")
    scripts = "page.js", "hosting.js" if isinstance(shown, Hosting) else "report.js"
    template = assets.joinpath("report.html.jinja").read_text(encoding="utf-8")
    return jinja2.Template(template, autoescape=True).render(
        **page,
        answer=answer(shown),
        cautions=cautions(shown),
        title=title,
        plotly=get_plotlyjs(),
        plot_style=json.loads(to_json_plotly(templates["plotly_white"])),
        script="\n".join(assets.joinpath(each).read_text(encoding="utf-8") for each in scripts),
        version=version("dne-pypsa"),
    )


def _about(results: Sequence[Result | Hosting]) -> dict[str, Any]:
    first = results[0]
    methods = dict.fromkeys(each.settings["method"] for each in results)
    if isinstance(first, Hosting):
        table = first.export_room
        things = f"{table.shape[1]:,} {'bus' if table.shape[1] == 1 else 'buses'}"
    else:
        table = frames_of(first)["lower"]
        envelopes = len(envelopes_of(first))
        counts = {"renewable unit": table.shape[1] - envelopes, "envelope": envelopes}
        things = ", ".join(counted(count, noun) for noun, count in counts.items() if count)
    return {
        "extent": _extent(things, table.index),
        "methods": {name: METHODS[name].sentence for name in methods},
        "settings": _settings(results),
        "assumptions": dict.fromkeys(each for result in results for each in result.assumptions),
    }


def _extent(things: str, snapshots: pd.Index) -> str:
    first = moment(snapshots[0])
    last = moment(snapshots[-1])
    periods = f"{len(snapshots):,} periods from {first} to {last}" if snapshots[1:].size else first
    return f"{things}, {periods}"


def _of_dispatch(result: Dispatch) -> dict[str, Any]:
    """Limits that fail the AC check are not shown, so that nobody can act on them."""
    if result.status == UNUSABLE:
        return _about([result]) | {"kind": "no limits"}
    limits = limits_table(result)
    return _about([result]) | {
        "kind": "dispatch",
        "ranges": ranges(result).to_html(include_plotlyjs=False, full_html=False),
        "limits": limits,
        "coverage": coverage_table(result),
        "base_points": base_points_table(result),
        "at_zero": at_zero(result, limits),
    }


def _of_studies(comparison: Comparison) -> dict[str, Any]:
    named = comparison._named()
    best = list(comparison).index(leader(comparison))
    shown = {name: each for name, each in named.items() if not each._knows_outcome} or named
    studies = list(shown.values())
    measure = Measure.of(studies[0])
    quote = None
    details = [_details(study, measure, _limited(studies)) for study in studies]
    overall = [comparison.plot_tradeoff()] if comparison.option == "curtailment_price" else []
    if isinstance(comparison, Connection):
        quote = {
            "sizes": sizes_table(comparison),
            "causes": causes_table(comparison),
            "others": others_table(comparison),
        }
        for size, of_size in zip(comparison, details, strict=True):
            of_size["when"] = [_plain(comparison.plot_loss(size))] if size else []
    elif len(named) > 1:
        overall += [comparison.plot_summary(), comparison.plot_output()]
    lost = "Curtailed or denied" if any(map(envelopes_of, studies)) else "Curtailed"
    energy = [f"{name}, {measure.energy}" for name in ("Available", lost)]
    return _about(list(named.values())) | {
        "kind": "studies",
        "quote": quote,
        "summary": None if quote else summary_table(comparison),
        "coverage": None if quote else coverage_table(comparison),
        "carriers": [] if quote else [carriers_table(each) for each in studies],
        "choices": list(shown),
        "chosen": list(named)[best],
        "headings": [*energy, f"{lost}, %", "Within its limits, %"],
        "data": {
            "overall": [_plain(figure) for figure in overall],
            "studies": details,
            "series": _series("available", studies, measure),
        },
    }


def _of_schedule(schedule: Schedule) -> dict[str, Any]:
    by_farm = schedule.units
    measure = Measure.of(schedule)
    numbers = {
        f"First lower limit, {measure.power}": schedule.lower.iloc[0],
        f"First upper limit, {measure.power}": schedule.upper.iloc[0],
        f"Forecast, {measure.energy}": by_farm["forecast_mwh"],
        f"Above its limits, {measure.energy}": by_farm["above_limit_mwh"],
    }
    if is_zero(schedule.lower.iloc[0]):
        del numbers[f"First lower limit, {measure.power}"]
    grid = [binding({"": schedule})] if len(schedule.binding) else []
    grid += [schedule.plot_voltage_control()] if has_control(schedule) else []
    details = {
        "fleet": _plain(schedule.plot_fleet()),
        "storage": _of_storage(schedule),
        "grid": [_plain(figure) for figure in grid],
        "units": _rows([each * measure.per_mw for each in numbers.values()], by_farm["cause"]),
    }
    return _about([schedule]) | {
        "kind": "schedule",
        "summary": totals_table(schedule),
        "choices": [""],
        "headings": list(numbers),
        "data": {
            "overall": [],
            "studies": [details],
            "series": _series("forecast", [schedule], measure),
        },
    }


def _rows(numbers: list[pd.Series], causes: pd.Series) -> list[list[Any]]:
    table = pd.concat([*(each.round(4) for each in numbers), causes], axis=1).reset_index()
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def _plain(figure: Any) -> Any:
    """Without the template, which each figure would repeat."""
    return json.loads(figure.update_layout(template=None).to_json())


def _of_storage(result: Study | Schedule) -> list[Any]:
    """With no plant, the fleet's figure shows the envelopes already."""
    figures = [result.plot_envelopes()] if envelopes_of(result) and has_plants(result) else []
    figures += [result.plot_storage()] if len(result._busy_storage) else []
    return [_plain(each) for each in figures]


def _limited(results: Sequence[Study | Schedule]) -> list[str]:
    """The units that have limits in any of them. Only some may have envelopes."""
    return list(dict.fromkeys(name for each in results for name in each.upper))


def _details(study: Study, measure: Measure, names: list[str]) -> dict[str, Any]:
    maps = [study.plot_map()] if has_places(study) else []
    grid = [each for each in maps if len(each.data) > 1]  # the first trace is the bare grid
    grid += [study.plot_binding()] if len(study.binding) else []
    grid += [study.plot_branches()] if study.branches["peak_loading"].notna().any() else []
    grid += [study.plot_voltages()] if len(study.ac) else []
    grid += [study.plot_voltage_control()] if has_control(study) else []
    by_farm = study.units.reindex(names).fillna({"cause": ""})
    share = 100 * by_farm["curtailed_mwh"] / by_farm["available_mwh"].clip(lower=1e-9)
    numbers = [measure.per_mw * by_farm[name] for name in ("available_mwh", "curtailed_mwh")]
    numbers += [share, 100 * by_farm["coverage"]]
    return {
        "fleet": _plain(study.plot_fleet()),
        "grid": [_plain(figure) for figure in grid],
        "storage": _of_storage(study),
        "units": _rows(numbers, by_farm["cause"]),
    }


def _series(name: str, results: Sequence[Study | Schedule], measure: Measure) -> dict[str, Any]:
    """Every unit's output `name` and its limits, from which the page draws the one picked."""
    frames = [getattr(each, field) for each in results for field in (name, "lower", "upper")]
    frames = [each.reindex(columns=_limited(results)) for each in frames]
    points = int(np.clip(_MOST_VALUES // (len(frames) * frames[0].shape[1]), 24, 3000))
    short = [thinned(frame, points) for frame in frames]
    values = np.array([frame.to_numpy().T for frame, _ in short])
    lowest = np.nanmin(values, axis=(0, 2), initial=0)
    values -= lowest[:, None]
    scale = np.nanmax(values, axis=(0, 2)).clip(1e-9) / _LEVELS
    codes = np.nan_to_num(values / scale[:, None], nan=_LEVELS + 1).round().astype("<u2")
    starts, ends = spans(results[0].periods["hours"], short[0][0].index)
    return {
        "starts": [each if isinstance(each, int | float) else str(each) for each in starts],
        "ends": [each if isinstance(each, int | float) else str(each) for each in ends],
        "name": name,
        "remark": short[0][1],
        "power": measure.power,
        "lowest": (lowest * measure.per_mw).tolist(),
        "scale": (scale * measure.per_mw).tolist(),
        "codes": base64.b64encode(codes.tobytes()).decode(),
    }


def _settings(studies: Sequence[Result | Hosting]) -> dict[str, str]:
    """Those that are not the default."""
    usual = {**Options().settings(), "blocks": 1}
    return {
        name: " | ".join(dict.fromkeys(_setting(name, study) for study in studies))
        for name in studies[0].settings
        if name not in _REMEMBERED
        if name == "method" or any(study.settings.get(name) != usual.get(name) for study in studies)
    }


def _setting(name: str, study: Result | Hosting) -> str:
    value = study.settings.get(name)
    if name == "profiles":  # their values would fill pages
        value = [f"{each['component']}.{each['attribute']}" for each in value or ()]
    if isinstance(value, dict) and len(value) > _MOST_ENTRIES:
        alike: dict[str, list[str]] = {}
        for unit, each in value.items():
            alike.setdefault(in_words(each), []).append(unit)
        return "; ".join(f"{text} for {listing(units, 3)}" for text, units in alike.items())
    return in_words(value)
