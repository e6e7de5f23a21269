"""Stored energy over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.results.plots.style import axis, label, line_style, mode, new_figure, thinned

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MOST_UNITS = 4


def storage_plot(levels: Mapping[str, pd.DataFrame]) -> "Figure":
    """A panel for each of the storage units whose level moves most, and a line for each frame."""
    levels = {name: each for name, each in levels.items() if each.size}
    if not levels:
        raise InputError("The result has no corrective storage.")
    last = [*levels.values()][-1]
    busiest = last.diff().abs().sum().nlargest(_MOST_UNITS).index
    chosen = (
        f": the {len(busiest)} busiest of {last.shape[1]} units"
        if len(busiest) < last.shape[1]
        else ""
    )
    figure = new_figure(
        "",
        150 + 130 * len(busiest),
        len(busiest),
        shared_xaxes=True,
        subplot_titles=[label(each) for each in busiest],
        vertical_spacing=0.3 / len(busiest),
    )
    for at, (name, full) in enumerate(reversed(levels.items())):
        frame, remark = thinned(full[busiest])
        for row, unit in enumerate(busiest, 1):
            figure.add_scatter(
                x=axis(frame.index),
                y=frame[unit],
                name=name,
                mode=mode(frame),
                line=line_style(at),
                legendgroup=name,
                showlegend=row == 1,
                row=row,
                col=1,
            )
    title = f"Stored energy at the end of each period{chosen}{remark}"
    return figure.update_yaxes(title_text="MWh", rangemode="tozero").update_layout(title=title)
