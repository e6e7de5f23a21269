"""report.html: one file that needs no network."""

import base64
import json
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from plotly.io import templates
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from dne_pypsa.errors import counted
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.options import Options
from dne_pypsa.results.answer import answer, cautions, leader
from dne_pypsa.results.fields import Comparison, Study
from dne_pypsa.results.plots.grid import has_places
from dne_pypsa.results.plots.style import thinned
from dne_pypsa.results.tables import as_comparison, summary_table

_MOST_VALUES = 1_000_000  # in all units' series together; more periods are drawn as means
_LEVELS = 65_534  # a value takes two bytes, and the last code stands for none


def render(result: Study | Comparison, title: str) -> str:
    comparison = as_comparison(result)
    named, best = comparison._named(), list(comparison).index(leader(comparison))
    first = next(iter(named.values()))
    shown = {name: each for name, each in named.items() if not each._knows_outcome} or named
    overall = [comparison.plot_tradeoff()] if comparison.option == "curtailment_price" else []
    overall += [comparison.plot_summary(), comparison.plot_output()] if len(named) > 1 else []
    data = {
        "template": json.loads(to_json_plotly(templates["plotly_white"])),
        "overall": [_plain(figure) for figure in overall],
        "studies": [_details(study) for study in shown.values()],
        "series": _series(list(shown.values())),
    }
    assets = files("dne_pypsa.results")
    template = assets.joinpath("report.html.jinja").read_text(encoding="utf-8")
    methods = dict.fromkeys(study.settings["method"] for study in named.values())
    return jinja2.Template(template, autoescape=True).render(
        title=title,
        extent=_extent(first),
        answer=answer(comparison),
        cautions=cautions(comparison),
        summary=summary_table(comparison),
        methods={name: METHODS[name].sentence for name in methods},
        choices=list(shown),
        chosen=list(named)[best],
        settings=_settings(list(named.values())),
        assumptions=dict.fromkeys(each for study in named.values() for each in study.assumptions),
        data=data,
        plotly=get_plotlyjs(),
        script=assets.joinpath("report.js").read_text(encoding="utf-8"),
        version=version("dne-pypsa"),
    )


def _extent(study: Study) -> str:
    times, units = study.periods.index, counted(study.available.shape[1], "renewable unit")
    return f"{units}, {counted(len(times), 'period')} from {times[0]} to {times[-1]}"


def _plain(figure: Any) -> Any:
    """Without the template, which each figure would repeat."""
    return json.loads(figure.update_layout(template=None).to_json())


def _details(study: Study) -> dict[str, Any]:
    grid = [study.plot_map()] if has_places(study) else []
    grid += [study.plot_binding()] if len(study.binding) else []
    grid += [study.plot_branches()] if study.branches["peak_loading"].notna().any() else []
    grid += [study.plot_voltages()] if len(study.ac) else []
    units = study.units
    share = 100 * units["curtailed_mwh"] / units["available_mwh"].clip(lower=1e-9)
    numbers = [units["available_mwh"], units["curtailed_mwh"], share, 100 * units["coverage"]]
    table = pd.concat([*(each.round(4) for each in numbers), units["cause"]], axis=1)
    return {
        "fleet": _plain(study.plot_fleet()),
        "grid": [_plain(figure) for figure in grid],
        "units": table.reset_index().to_numpy().tolist(),
    }


def _series(studies: list[Study]) -> dict[str, Any]:
    """Every unit's available output and limits, from which the page draws the one picked."""
    frames = [
        studies[0].available,
        *(each for study in studies for each in (study.lower, study.upper)),
    ]
    points = int(np.clip(_MOST_VALUES // (len(frames) * frames[0].shape[1]), 24, 3000))
    short = [thinned(frame, points) for frame in frames]
    values = np.array([frame.to_numpy().T for frame, _ in short])
    scale = np.nanmax(values, axis=(0, 2)).clip(1e-9) / _LEVELS
    codes = np.nan_to_num(values / scale[:, None], nan=_LEVELS + 1).round().astype("<u2")
    times = short[0][0].index
    return {
        "times": times.tolist() if times.dtype.kind in "iuf" else times.astype(str).tolist(),
        "remark": short[0][1],
        "scale": scale.tolist(),
        "codes": base64.b64encode(codes.tobytes()).decode(),
    }


def _settings(studies: list[Study]) -> dict[str, str]:
    """Those that are not the default."""
    usual = {**Options().settings(), "blocks": 1}
    return {
        name: ", ".join(dict.fromkeys(str(study.settings[name]) for study in studies))
        for name in studies[0].settings
        if name == "method" or any(study.settings[name] != usual.get(name) for study in studies)
    }
