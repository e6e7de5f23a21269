"""The taps and the reactive power that control the voltage."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.results.plots.style import axis, label, line_style, mode, new_figure, thinned

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MOST_TRANSFORMERS = 4


def has_control(result: Any) -> bool:
    return bool(result.highest_tap.size or result.reactive.size)


def voltage_control(result: Any) -> "Figure":
    """A panel for each of the taps that move most, and one for all units' reactive power."""
    if not has_control(result):
        raise InputError(
            "The result has no voltage control. Give run_control, power_factor or volt_var."
        )
    moved = result.highest_tap.max() - result.lowest_tap.min()
    busiest = moved.astype(float).nlargest(_MOST_TRANSFORMERS).index
    panels = {
        f"Tap of {label(name)}": pd.DataFrame(
            {
                "highest position": result.highest_tap[name],
                "lowest position": result.lowest_tap[name],
            }
        )
        for name in busiest
    }
    if result.reactive.size:
        total = result.reactive.sum(axis=1, skipna=False)
        panels["Reactive power given, Mvar"] = total.to_frame("all units with a law")
    figure = new_figure(
        "",
        150 + 130 * len(panels),
        len(panels),
        shared_xaxes=True,
        subplot_titles=list(panels),
        vertical_spacing=0.3 / len(panels),
    )
    named: dict[str, int] = {}
    for row, full in enumerate(panels.values(), 1):
        frame, remark = thinned(full, how=["max", "min"] if full.shape[1] > 1 else None)
        for name, values in frame.items():
            is_new = name not in named
            figure.add_scatter(
                x=axis(frame.index),
                y=values,
                name=name,
                mode=mode(frame),
                line=line_style(named.setdefault(name, len(named))) | {"shape": "hv"},
                legendgroup=name,
                showlegend=is_new,
                row=row,
                col=1,
            )
    chosen = f": {len(busiest)} of {len(moved)} taps" * (len(busiest) < len(moved))
    return figure.update_layout(
        title=f"Voltage control{chosen}{remark.replace('means of', 'over')}"
    )
