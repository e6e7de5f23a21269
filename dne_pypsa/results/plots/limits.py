"""Limits against the output that they are to hold."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.plots.style import (
    COLOURS,
    known,
    label,
    line_style,
    new_figure,
    stepped,
)
from dne_pypsa.results.summaries import envelopes_of

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MOST_UNITS = 4
_MOST_RANGES = 30  # bars that fit on one screen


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


def _add_band(figure: "Figure", frame: pd.DataFrame, at: int, **style: Any) -> None:
    """An outline for each run of periods, so that the band breaks where there are no limits."""
    colour = line_style(at)["color"]
    runs = frame["upper"].isna().cumsum().to_numpy()[frame["upper"].notna()]
    outline: list[tuple[Any, Any]] = []
    for _, run in frame.dropna().groupby(runs):
        outline += [*run["upper"].items(), *run["lower"][::-1].items(), (None, None)]
    figure.add_scatter(
        x=[point[0] for point in outline],
        y=[point[1] for point in outline],
        mode="lines",
        line={"color": colour, "width": 1, "shape": "hv"},
        fill="toself",
        fillcolor="rgba({},{},{},0.25)".format(*bytes.fromhex(colour[1:])),
        legendgroup=str(at),
        hoveron="points",
        **style,
    )
    if frame.index.inferred_type == "string":  # the band may lack the first labels
        figure.update_xaxes(type="category", categoryarray=frame.index.unique())


def _add_available(figure: "Figure", frame: pd.DataFrame, **style: Any) -> None:
    line = {"color": "black", "width": 1}
    figure.add_scatter(
        x=frame.index,
        y=frame["available"],
        name="available",
        mode="lines",
        line=line,
        legendgroup="available",
        legendrank=0,
        **style,
    )


def totals(result: Any) -> pd.DataFrame:
    """By period, the least and most that the plants' limits admit. Groups count with their own."""
    grouped = [unit for each in result.settings.get("groups", {}).values() for unit in each]
    grouped += envelopes_of(result)
    sides = {
        side: [getattr(result, side).drop(columns=grouped), getattr(result, f"group_{side}")]
        for side in ("lower", "upper")
    }
    return pd.DataFrame(
        {side: pd.concat(parts, axis=1).sum(axis=1, min_count=1) for side, parts in sides.items()}
    )


def envelope_totals(result: Any) -> pd.DataFrame:
    names = envelopes_of(result)
    sides = {side: getattr(result, side)[names] for side in ("lower", "upper")}
    return pd.DataFrame({side: each.sum(axis=1, min_count=1) for side, each in sides.items()})


def fleet(result: Any, lines: Mapping[str, pd.DataFrame]) -> "Figure":
    """The totals of the plants' limits, and of two frames by unit: the output at hand and used.
    With no plant, the envelopes take their place."""
    plants = result.upper.columns.drop(envelopes_of(result))
    if plants.empty:
        return envelopes(result, lines)
    lines = {name: each[plants] for name, each in lines.items()}
    return _together(result, "All renewable units together", totals(result), lines)


def envelopes(result: Any, lines: Mapping[str, pd.DataFrame]) -> "Figure":
    names = envelopes_of(result)
    if not names:
        raise InputError("There is nothing to plot, since the result has no envelopes.")
    lines = {name: each[names] for name, each in lines.items()}
    title = "All envelopes together, with import below 0"
    return _together(result, title, envelope_totals(result), lines)


def _together(
    result: Any, title: str, limits: pd.DataFrame, lines: Mapping[str, pd.DataFrame]
) -> "Figure":
    sums = {name: each.sum(axis=1) for name, each in lines.items()}
    frame, remark = stepped(limits.assign(**sums), result.periods["hours"])
    figure = new_figure(f"{title}{remark}", 400)
    measure = Measure.of(result)
    frame = frame * measure.per_mw
    _add_band(figure, frame, 0, name="limits")
    for name, colour, width in zip(lines, ("black", COLOURS[1]), (1, 1.6), strict=True):
        line = {"color": colour, "width": width}
        figure.add_scatter(x=frame.index, y=frame[name], name=name, mode="lines", line=line)
    return figure.update_yaxes(title_text=measure.power, rangemode="tozero")


def limits(studies: Mapping[str, Any], units: list[str] | None) -> "Figure":
    """A panel for each unit and study."""
    studies = {name: each for name, each in studies.items() if not each._knows_outcome} or studies
    first = next(iter(studies.values()))
    farms = first.available.columns
    title = "Limits and available output"
    if units is None:
        units = list(farms)
        most = _MOST_UNITS if len(studies) == 1 else 2
        if len(farms) > most:
            units = list(abs(first.available - first.output[farms]).sum().nlargest(most).index)
            title += f": the {most} most curtailed of {len(farms)} units"
        units = [*_groups(studies)[:most], *units]
    panels = [
        (unit, at, name)
        for unit in known(units, farms.append(pd.Index(_groups(studies))))
        for at, name in enumerate(studies)
        if unit in studies[name].upper or unit in studies[name].group_upper
    ]
    titles = [label(unit if len(studies) == 1 else f"{unit}, {name}") for unit, _, name in panels]
    figure = new_figure(
        title,
        150 + 150 * len(panels),
        len(panels),
        shared_xaxes=True,
        subplot_titles=titles,
        vertical_spacing=0.3 / len(panels),
    )
    for row, (unit, at, name) in enumerate(panels, 1):
        frame, remark = stepped(_band(studies[name], unit), studies[name].periods["hours"])
        place = {"row": row, "col": 1}
        shown = unit == next(each[0] for each in panels if each[1] == at)
        _add_band(figure, frame, at, name=f"limits, {label(name)}", showlegend=shown, **place)
        _add_available(figure, frame, showlegend=row == 1, **place)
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
    x, y = known([x or farms[0], y or farms[min(1, len(farms) - 1)]], farms)
    figure = new_figure("Samples and limits", 520)
    reference, first = next(iter(boxes.items()))
    inside = (samples.ge(first["lower"] - 1e-9) & samples.le(first["upper"] + 1e-9)).all(axis=1)
    for members, ends in groups.values():
        inside &= samples[members].sum(axis=1).between(ends["lower"] - 1e-9, ends["upper"] + 1e-9)
    by = f" by {label(reference)}" if len(boxes) > 1 else ""
    others = " (in any unit)" if len(farms) > 2 else ""
    for chosen, name, symbol, colour in (
        (inside, f"covered{by}", "circle", "#777777"),
        (~inside, f"missed{by}{others}", "x", "black"),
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
            line={**line_style(at), "width": 2.5},
            name=f"limits, {label(name)}",
        )
    for name, (members, ends) in groups.items():
        if x != y and {x, y} <= set(members):
            # What the total leaves these two, with the other members at their opposite limits.
            rest = first.loc[members].drop([x, y]).sum()
            across = first.loc[x].to_numpy()
            for side, total in (
                ("lower", ends["lower"] - rest["upper"]),
                ("upper", ends["upper"] - rest["lower"]),
            ):
                line = {"color": COLOURS[0], "dash": "dot"}
                figure.add_scatter(
                    x=across,
                    y=total - across,
                    mode="lines",
                    line=line,
                    name=f"{side} limit of {label(name)}",
                )
    return figure.update_layout(xaxis_title=f"{label(x)} (MW)", yaxis_title=f"{label(y)} (MW)")


def ranges(result: Any) -> "Figure":
    """A dispatch's limits beside its samples, for the units that have the most output."""
    measure = Measure.of(result)
    samples = result.samples[result.limits.index]
    sizes = samples.max()
    names = envelopes_of(result)
    sizes[names] = result.limits.loc[names].diff(axis=1)["upper"]
    largest = sizes[sizes > 0].nlargest(_MOST_RANGES).index
    chosen = (
        f": the {len(largest)} largest units"
        if len(largest) == _MOST_RANGES < samples.shape[1]
        else ""
    )
    figure = new_figure(f"Limits and likely output{chosen}", 190 + 24 * len(largest))
    limits = result.limits.loc[largest] * measure.per_mw
    names = [label(each) for each in largest]
    low, middle, high = measure.per_mw * samples[largest].quantile([0.05, 0.5, 0.95]).to_numpy()
    figure.add_bar(
        x=limits["upper"] - limits["lower"],
        base=limits["lower"],
        y=names,
        orientation="h",
        name="limits",
        marker={"color": COLOURS[0], "opacity": 0.35},
    )
    figure.add_scatter(
        x=middle,
        y=names,
        error_x={"array": high - middle, "arrayminus": middle - low},
        mode="markers",
        marker_color="black",
        name="likely output, 5 to 95 %",
    )
    figure.update_yaxes(autorange="reversed", type="category", ticklabelstandoff=6)
    return figure.update_xaxes(title_text=measure.power, rangemode="tozero")
