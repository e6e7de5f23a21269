"""Stored energy over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.results.plots.style import label, line_style, mode, new_figure, spans, thinned

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MOST_UNITS = 4
_SLIGHT = 1e-3  # of the busiest one's power; a solver leaves more of what it has not built
_IDLE = 1e-5  # MW; ten times the solver's rounding


def busy_storage(result: Any, power: pd.DataFrame) -> pd.Index:
    """The corrective storage that ever gives or takes any of that `power`."""
    names = result.initial_charge.columns
    peaks = abs(power[names]).max()
    return names[peaks > max(_IDLE, _SLIGHT * peaks.max())]


def storage_plot(result: Any, levels: Mapping[str, pd.DataFrame]) -> "Figure":
    """A panel for each of the storage units whose level moves most, and a line for each frame."""
    levels = {name: each for name, each in levels.items() if each.size}
    if not levels:
        raise InputError("The result has no corrective storage.")
    busy = result._busy_storage
    last = [*levels.values()][-1]
    moved = (last[busy] if len(busy) else last).diff().abs().sum()
    busiest = moved.nlargest(_MOST_UNITS).index
    which = "the busiest" if len(busiest) == 1 else f"the {len(busiest)} busiest"
    chosen = f": {which} of {last.shape[1]} units" * (len(busiest) < last.shape[1])
    figure = new_figure(
        "",
        150 + 130 * len(busiest),
        len(busiest),
        shared_xaxes=True,
        subplot_titles=[label(each) for each in busiest],
        vertical_spacing=0.3 / len(busiest),
    )
    for at, (name, full) in enumerate(reversed(levels.items())):
        frame, remark = thinned(full[busiest].round(6))  # or the axis would show rounding
        _, ends = spans(result.periods["hours"], frame.index)
        for row, unit in enumerate(busiest, 1):
            figure.add_scatter(
                x=ends,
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
