"""Plotly figures of results. Plotly is imported when the first is drawn."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, suggestion
from dne_pypsa.model.plan import cause_text

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

# Okabe and Ito's palette, with a dash pattern each so that colour is never the only cue.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")
_MOST_UNITS = 4
_MOST_POINTS = 1000
_MOST_CONSTRAINTS = 12


def _text(name: object) -> str:
    """Plotly reads labels as HTML."""
    return escape(str(name), quote=False)


def _line(at: int) -> dict[str, Any]:
    return {"color": _COLOURS[at % len(_COLOURS)], "dash": _DASHES[at % len(_DASHES)], "width": 1.6}


def _figure(title: str, height: int, rows: int = 1, cols: int = 1, **grid: Any) -> "Figure":
    from plotly.subplots import make_subplots

    figure = make_subplots(rows, cols, **grid)
    return figure.update_layout(
        title=title, height=height, template="plotly_white", margin={"t": 80}
    )


def _thinned(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Means over runs of periods where there are too many to draw, and a remark on it."""
    if len(frame) <= _MOST_POINTS:
        return frame, ""
    run = -(-len(frame) // _MOST_POINTS)
    if isinstance(frame.index, pd.DatetimeIndex):
        # Whole days, so that the daily cycle does not beat against the runs.
        per_day = max(1, round(pd.Timedelta(days=1) / frame.index.to_series().diff().median()))
        run = -(-run // per_day) * per_day if len(frame) > 60 * per_day else run
    means = frame.groupby(np.arange(len(frame)) // run).mean()
    return means.set_axis(frame.index[::run]), f" (means of {run} periods)"


def _axis(index: pd.Index) -> Any:
    return index if index.dtype.kind in "Miuf" else [_text(each) for each in index]


def _known(names: list[str], columns: pd.Index) -> list[str]:
    for name in names:
        if name not in columns:
            raise InputError(f"'{name}' is not a renewable unit.{suggestion(name, columns)}")
    return names


def _groups(studies: Mapping[str, Any]) -> list[str]:
    return list(dict.fromkeys(name for study in studies.values() for name in study.group_upper))


def _band(study: Any, name: str) -> pd.DataFrame:
    """The limits and available output of a unit, or of a group's total."""
    if name in study.group_upper:
        available = study.available[study.settings["groups"][name]].sum(axis=1)
        series = study.group_lower[name], study.group_upper[name], available
    else:
        series = study.lower[name], study.upper[name], study.available[name]
    return pd.concat(series, axis=1, keys=["lower", "upper", "available"])


def limits(studies: Mapping[str, Any], units: list[str] | None) -> "Figure":
    """A panel for each unit and study."""
    studies = {name: each for name, each in studies.items() if name != "hindsight"} or studies
    first = next(iter(studies.values()))
    farms, title = first.available.columns, "Limits and available output"
    if units is None:
        units = list(farms)
        most = _MOST_UNITS if len(studies) == 1 else 2
        if len(farms) > most:
            units = list((first.available - first.output[farms]).sum().nlargest(most).index)
            title += f": the {most} most curtailed of {len(farms)} units"
        units = [*_groups(studies)[:most], *units]
    panels = [
        (unit, at, name)
        for unit in _known(units, farms.append(pd.Index(_groups(studies))))
        for at, name in enumerate(studies)
        if unit in farms or unit in studies[name].group_upper
    ]
    titles = [_text(unit if len(studies) == 1 else f"{unit}, {name}") for unit, _, name in panels]
    figure = _figure(
        title,
        150 + 150 * len(panels),
        len(panels),
        shared_xaxes=True,
        subplot_titles=titles,
        vertical_spacing=0.3 / len(panels),
    )
    for row, (unit, at, name) in enumerate(panels, 1):
        study, place = studies[name], {"row": row, "col": 1}
        frame, remark = _thinned(_band(study, unit))
        x, colour = _axis(frame.index), _line(at)["color"]
        band = {
            "x": x,
            "mode": "lines",
            "line": {"color": colour, "width": 1},
            "legendgroup": str(at),
        }
        # An outline for each run of periods, so that the band breaks where there are no limits.
        outline: list[tuple[Any, Any]] = []
        for _, run in (
            frame.set_axis(x)
            .dropna()
            .groupby(frame["upper"].isna().cumsum().to_numpy()[frame["upper"].notna()])
        ):
            outline += [*run["upper"].items(), *run["lower"][::-1].items(), (None, None)]
        figure.add_scatter(
            **{**band, "x": [point[0] for point in outline]},
            y=[point[1] for point in outline],
            fill="toself",
            fillcolor="rgba({},{},{},0.25)".format(*bytes.fromhex(colour[1:])),
            name=f"limits, {_text(name)}",
            showlegend=unit == next(each[0] for each in panels if each[1] == at),
            hoveron="points",
            **place,
        )
        figure.add_scatter(
            x=x,
            y=frame["available"],
            name="available",
            line={"color": "black", "width": 1},
            legendgroup="available",
            legendrank=0,
            showlegend=row == 1,
            **place,
        )
    return figure.update_yaxes(title_text="MW", rangemode="tozero").update_layout(
        title=title + remark
    )


def samples_and_boxes(
    samples: pd.DataFrame,
    boxes: Mapping[str, pd.DataFrame],
    groups: Mapping[str, tuple[list[str], pd.Series]],
    x: str | None,
    y: str | None,
) -> "Figure":
    farms = samples.columns
    x, y = _known([x or farms[0], y or farms[min(1, len(farms) - 1)]], farms)
    figure = _figure("Samples and limits", 520)
    reference, first = next(iter(boxes.items()))
    held = (samples.ge(first["lower"] - 1e-9) & samples.le(first["upper"] + 1e-9)).all(axis=1)
    for members, ends in groups.values():
        held &= samples[members].sum(axis=1).between(ends["lower"] - 1e-9, ends["upper"] + 1e-9)
    by = f" by {_text(reference)}" if len(boxes) > 1 else ""
    others = " (in any unit)" if len(farms) > 2 else ""
    for chosen, name, symbol, colour in (
        (held, f"held{by}", "circle", "#777777"),
        (~held, f"missed{by}{others}", "x", "black"),
    ):
        marker = {"symbol": symbol, "color": colour, "size": 6, "opacity": 0.7}
        figure.add_scatter(
            x=samples[x][chosen],
            y=samples[y][chosen],
            mode="markers",
            marker=marker,
            name=f"{chosen.sum()} {name}",
        )
    for at, (name, box) in enumerate(boxes.items()):
        (left, right), (bottom, top) = (box.loc[unit, ["lower", "upper"]] for unit in (x, y))
        outline = {"x": [left, right, right, left, left], "y": [bottom, bottom, top, top, bottom]}
        figure.add_scatter(
            **outline,
            mode="lines+markers",  # Plotly pads the axes only around markers
            marker_size=1,
            line={**_line(at), "width": 2.5},
            name=f"limits, {_text(name)}",
        )
    for name, (members, ends) in groups.items():
        if x != y and {x, y} <= set(members):
            # What the total leaves these two, with the other members at their opposite limits.
            rest, across = first.loc[members].drop([x, y]).sum(), first.loc[x].to_numpy()
            for side, total in (
                ("lower", ends["lower"] - rest["upper"]),
                ("upper", ends["upper"] - rest["lower"]),
            ):
                line = {"color": _COLOURS[0], "dash": "dot"}
                figure.add_scatter(
                    x=across,
                    y=total - across,
                    mode="lines",
                    line=line,
                    name=f"{side} limit of {_text(name)}",
                )
    return figure.update_layout(xaxis_title=f"{_text(x)} (MW)", yaxis_title=f"{_text(y)} (MW)")


def output_and_cost(studies: Mapping[str, Any]) -> "Figure":
    """Studies' costs differ far less than they vary, so several are drawn as differences."""
    reference, first = next(iter(studies.items()))
    relative = len(studies) > 1
    cost_title = f"Cost above that of {_text(reference)}" if relative else "Cost"
    titles = ["Renewable output", "Curtailment", cost_title]
    figure = _figure("", 720, 3, shared_xaxes=True, subplot_titles=titles, vertical_spacing=0.08)
    available = first.available.sum(axis=1)
    frame, remark = _thinned(available.to_frame("available"))
    figure.add_scatter(
        x=_axis(frame.index),
        y=frame["available"],
        name="available",
        fill="tozeroy",
        mode="none",
        fillcolor="#DDDDDD",
        row=1,
        col=1,
    )
    for at, (name, study) in enumerate(studies.items()):
        output = study.output[study.available.columns].sum(axis=1)
        cost = (study.periods["cost"] - relative * first.periods["cost"]) / study.periods["hours"]
        frame, _ = _thinned(
            pd.concat([output, available - output, cost], axis=1, ignore_index=True)
        )
        for row in range(3):
            figure.add_scatter(
                x=_axis(frame.index),
                y=frame[row],
                name=_text(name),
                mode="lines",
                line=_line(at),
                legendgroup=str(at),
                showlegend=row == 0,
                row=row + 1,
                col=1,
            )
    for row, unit in enumerate(["MW", "MW", "currency per hour"], 1):
        figure.update_yaxes(title_text=unit, row=row, col=1)
    return figure.update_layout(title=f"Output and cost by period{remark}")


def binding_table(studies: Mapping[str, Any]) -> pd.DataFrame:
    """Constraints by studies: the share of periods in which each stops a limit."""
    shares = {}
    for name, study in studies.items():
        labels = [cause_text(*row[1:4]) for row in study.binding.itertuples()]
        if labels:
            shares[name] = pd.Series(
                study.binding["periods"].to_numpy() / len(study.periods), labels
            )
    table = pd.DataFrame(shares, dtype=float).fillna(0)
    return table.loc[table.sum(axis=1).nlargest(_MOST_CONSTRAINTS).index]


def binding(studies: Mapping[str, Any]) -> "Figure":
    table = binding_table(studies)
    figure = _figure(
        "What stops the limits from being wider", 200 + len(table) * (16 + 12 * table.shape[1])
    )
    for name, shares in table.items():
        at = list(studies).index(name)
        marker = {
            "color": _line(at)["color"],
            "pattern_shape": ("", "/", ".", "x", "-", "+")[at % 6],
        }
        figure.add_bar(
            x=100 * shares,
            y=[_text(each) for each in table.index],
            orientation="h",
            name=_text(name),
            marker=marker,
        )
    if table.empty:
        figure.add_annotation(text="Only the units' capacity", showarrow=False)
    figure.update_yaxes(
        autorange="reversed", type="category", visible=not table.empty, ticklabelstandoff=6
    )
    return figure.update_xaxes(title_text="% of periods", range=[0, 100])


def summary(table: pd.DataFrame) -> "Figure":
    option = _text(table.index.name)
    reference = table["total_cost"].iloc[0]
    extra_cost = (table["total_cost"] - reference) / (abs(reference) or 1)
    panels = {
        ("Periods guaranteed", "%"): 100 * table["guaranteed"],
        ("Curtailment", "MWh"): table["curtailed_mwh"],
        (f"Total cost above that of {option} = {_text(table.index[0])}", "%"): 100 * extra_cost,
        ("Computing time per period", "ms"): 1000 * table["seconds"] / table["periods"],
    }
    figure = _figure(
        f"Results by {option}",
        640,
        2,
        2,
        subplot_titles=[title for title, _ in panels],
        vertical_spacing=0.2,
    )
    numeric = table.index.dtype.kind in "iuf"
    for at, ((title, unit), values) in enumerate(panels.items()):
        place = {"row": at // 2 + 1, "col": at % 2 + 1}
        if numeric:
            values = values.sort_index()
            figure.add_scatter(
                x=values.index, y=values, mode="lines+markers", line=_line(0), name=title, **place
            )
        else:
            labels = [_text(each) for each in table.index]
            figure.add_bar(
                x=labels,
                y=values,
                marker_color=_COLOURS[0],
                name=title,
                texttemplate="%{y:,.3~r}",
                **place,
            )
        figure.update_yaxes(title_text=unit, rangemode="tozero", **place)
    figure.update_xaxes(title_text=option, type=None if numeric else "category")
    return figure.update_layout(showlegend=False)


def tradeoff(table: pd.DataFrame) -> "Figure":
    numeric = table.index.dtype.kind in "iuf"
    table = table.sort_index() if numeric else table
    figure = _figure(f"Fuel cost against curtailment, by {_text(table.index.name)}", 480)
    figure.add_scatter(
        x=table["curtailed_mwh"],
        y=table["cost"],
        text=[_text(each) for each in table.index],
        mode="lines+markers+text" if numeric else "markers+text",
        textposition="top right",
        cliponaxis=False,
        line=_line(0),
        marker_size=9,
    )
    return figure.update_layout(xaxis_title="Curtailed, MWh", yaxis_title="Fuel cost")
