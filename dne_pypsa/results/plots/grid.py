"""Where the grid is tight: constraints, branches, voltages and the map."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.model import cause_text
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.plots.style import (
    COLOURS,
    axis,
    label,
    line_style,
    mode,
    new_figure,
    thinned,
)

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MOST_CONSTRAINTS = 12


def _binding_table(studies: Mapping[str, Any]) -> pd.DataFrame:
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
    table = _binding_table(studies)
    figure = new_figure(
        "What stops the limits from being wider", 200 + len(table) * (16 + 12 * table.shape[1])
    )
    for name, shares in table.items():
        at = list(studies).index(name)
        marker = {
            "color": line_style(at)["color"],
            "pattern_shape": ("", "/", ".", "x", "-", "+")[at % 6],
        }
        figure.add_bar(
            x=100 * shares,
            y=[label(each) for each in table.index],
            orientation="h",
            name=label(name),
            marker=marker,
        )
    if table.empty:
        figure.add_annotation(text="Only the units' capacity", showarrow=False)
    figure.update_yaxes(
        autorange="reversed", type="category", visible=not table.empty, ticklabelstandoff=6
    )
    return figure.update_xaxes(title_text="% of periods", range=[0, 100])


def branches(study: Any) -> "Figure":
    """DC flows as they were operated."""
    table = study.branches.dropna(subset="peak_loading").nlargest(_MOST_CONSTRAINTS, "peak_loading")
    figure = new_figure("The fullest branches, as operated (DC flow)", 170 + 28 * len(table))
    for name, colour in ("peak", COLOURS[5]), ("mean", COLOURS[0]):
        names = [label(each) for each in table["name"]]
        figure.add_bar(
            x=table[f"{name}_loading"], y=names, orientation="h", name=name, marker_color=colour
        )
    figure.add_vline(100, line={"dash": "dot", "color": COLOURS[1]})
    figure.update_yaxes(autorange="reversed", type="category", ticklabelstandoff=6)
    return figure.update_layout(barmode="overlay", xaxis_title="% of the rating")


def voltages(study: Any) -> "Figure":
    if study.ac.empty:
        raise InputError("The study has no voltages. Run it with ac=True.")
    frame, remark = thinned(
        study.periods[["highest_voltage", "lowest_voltage"]], how=["max", "min"]
    )
    title = "The extreme voltages at the points checked" + remark.replace("means of", "over")
    figure = new_figure(title, 380)
    for at, (name, values) in enumerate(frame.items()):
        quantity = str(name).replace("_", " ")
        figure.add_scatter(
            x=axis(frame.index), y=values, name=quantity, line=line_style(at), mode=mode(frame)
        )
        bands = study.ac.loc[study.ac["quantity"] == quantity, "limit"].dropna()
        for edge in bands.mode()[:1]:
            figure.add_hline(
                edge,
                line={"dash": "dot", "color": "grey"},
                annotation_text="band of most buses",
                annotation_position="bottom right" if at else "top right",
            )
    return figure.update_yaxes(title_text="per unit")


def has_places(study: Any) -> bool:
    return bool(study.branches[["x0", "y0", "x1", "y1"]].notna().all(axis=1).any())


def _lines(table: pd.DataFrame, ends: str) -> Any:
    """From each start to its end, with a break after it."""
    return (
        np.c_[table[f"{ends}0"], table[f"{ends}1"], np.full(len(table), np.nan)]
        .ravel()
        .astype("f4")
    )


def draw_branches(figure: "Figure", table: pd.DataFrame) -> None:
    figure.add_scatter(
        x=_lines(table, "x"),
        y=_lines(table, "y"),
        mode="lines",
        line={"color": "#BBBBBB", "width": 1},
        name="branch",
        hoverinfo="skip",
    )


def grid_map(study: Any) -> "Figure":
    """Plain coordinates, so that it needs no tiles."""
    if not has_places(study):
        raise InputError("The network's buses have no coordinates, so there is no map.")
    figure = new_figure("Where output is curtailed, and what limits it", 720)
    table = study.branches
    draw_branches(figure, table)
    by_bus = study.sites.assign(lost=study.units["curtailed_mwh"].to_numpy()).groupby("bus")
    sites = by_bus.agg({"x": "first", "y": "first", "lost": "sum"}).query("lost > 1e-5")
    if len(sites):
        energy = Measure.of(study).of_energy
        figure.add_scatter(
            x=sites["x"],
            y=sites["y"],
            mode="markers",
            marker={
                "size": 3 + 37 * np.sqrt(sites["lost"] / sites["lost"].max()),
                "color": COLOURS[0],
                "opacity": 0.5,
            },
            name=f"curtailed, up to {energy(sites['lost'].max())}",
            hovertext=[f"{label(bus)}: {energy(lost)}" for bus, lost in sites["lost"].items()],
            hoverinfo="text",
        )
    kinds = study.binding["constraint"]
    periods = study.binding[kinds.str.contains("branch|loading")].groupby("branch")["periods"].max()
    full = table[table["name"].isin(periods.index)]
    if len(full):
        figure.add_scatter(
            x=_lines(full, "x"),
            y=_lines(full, "y"),
            mode="lines+markers",
            line={"color": COLOURS[1], "width": 3.5},
            marker_size=4,
            name="limiting branch",
            hovertext=np.repeat(
                [f"{label(name)}: limiting in {periods[name]} periods" for name in full["name"]], 3
            ),
            hoverinfo="text",
        )
    ends = [
        table.set_index(f"bus{end}")[[f"x{end}", f"y{end}"]].set_axis(["x", "y"], axis=1)
        for end in "01"
    ]
    buses = pd.concat(ends).groupby(level=0).first()
    tight = buses[buses.index.isin(study.binding["branch"][kinds == "voltage"])]
    if len(tight):
        marker = {"symbol": "diamond", "size": 9, "color": COLOURS[1]}
        names = [label(each) for each in tight.index]
        figure.add_scatter(
            x=tight["x"],
            y=tight["y"],
            mode="markers",
            marker=marker,
            name="limiting voltage",
            hovertext=names,
            hoverinfo="text",
        )
    return as_map(figure, buses)


def as_map(figure: "Figure", buses: pd.DataFrame) -> "Figure":
    """With no axes, and with the same scale for both if the `buses` have degrees as x and y."""
    degrees = buses["y"].abs().max() <= 80 and buses["x"].abs().max() <= 180
    stretch = 1 / np.cos(np.radians(buses["y"].mean())) if degrees else 1
    return figure.update_xaxes(visible=False).update_yaxes(
        visible=False, scaleanchor="x", scaleratio=stretch
    )
