"""Where the room is."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.results.plots.grid import as_map, draw_branches
from dne_pypsa.results.plots.style import label, new_figure

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_TOP = 0.9  # the quantile at which the colours end, since the room at an infeed dwarfs all others


def figures_by_bus(hosting: Any) -> pd.DataFrame:
    """In MW, under their headings."""
    summary = hosting.summary
    firm = {f"Firm {each}": summary[f"firm_{each}_mw"] for each in ("export", "import")}
    sizes = hosting.capacity.rename(columns=lambda loss: f"Size at {100 * loss:g} % loss")
    # In a single period, a size only repeats the room.
    return pd.concat([pd.DataFrame(firm), *[sizes] * (len(hosting.periods) > 1)], axis=1)


def leading_figure(figures: pd.DataFrame) -> str:
    """Where the plants fill the grid at times, most buses have no firm room to tell apart."""
    is_telling = (figures.iloc[:, 0] > 0).mean() > 0.5 or figures.shape[1] < 3
    return str(figures.columns[0 if is_telling else -1])


def has_sites(hosting: Any) -> bool:
    return len(hosting._sites[["x", "y"]].dropna().drop_duplicates()) > 1


def room_map(hosting: Any) -> "Figure":
    if not has_sites(hosting):
        raise InputError("The network's buses have no coordinates, so there is no map.")
    measure = hosting._measure
    sites = hosting._sites
    table = figures_by_bus(hosting) * measure.per_mw
    figure = new_figure("", 640)
    draw_branches(figure, hosting._branches)
    shown = leading_figure(table)
    for name, values in table.items():
        finite = values[np.isfinite(values)]
        top = max(finite.quantile(_TOP), 1e-3) if len(finite) else 1.0
        texts = [f"{each:,.3g} {measure.power}" if each < np.inf else "no limit" for each in values]
        figure.add_scatter(
            x=sites["x"],
            y=sites["y"],
            mode="markers",
            visible=name == shown,
            marker={
                "color": values.clip(upper=top),
                "cmin": 0,
                "cmax": top,
                "colorscale": "Viridis",
                "size": 11 if len(sites) < 500 else 6,
                "colorbar": {"title": measure.power, "thickness": 14},
            },
            hovertext=[
                f"{label(bus)}: {text}" for bus, text in zip(table.index, texts, strict=True)
            ],
            hoverinfo="text",
        )
    buttons = [
        {"label": name, "method": "restyle", "args": ["visible", [True, *(table.columns == name)]]}
        for name in table
    ]
    menu = {"buttons": buttons, "active": table.columns.get_loc(shown), "x": 0, "xanchor": "left"}
    figure.update_layout(updatemenus=[menu], showlegend=False, margin={"t": 20, "b": 10})
    return as_map(figure, sites)
