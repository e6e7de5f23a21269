"""What all figures share."""

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, suggestion

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

# Okabe and Ito's palette, with a dash pattern each so that colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")
_MOST_POINTS = 1000


def label(name: object) -> str:
    """Plotly reads labels as HTML."""
    return escape(str(name), quote=False)


def line_style(at: int) -> dict[str, Any]:
    return {"color": COLOURS[at % len(COLOURS)], "dash": _DASHES[at % len(_DASHES)], "width": 1.6}


def new_figure(title: str, height: int, rows: int = 1, cols: int = 1, **grid: Any) -> "Figure":
    from plotly.subplots import make_subplots

    figure = make_subplots(rows, cols, **grid)
    return figure.update_layout(
        title=title, height=height, template="plotly_white", margin={"t": 70, "b": 50}
    )


def thinned(
    frame: pd.DataFrame, most: int = _MOST_POINTS, how: list[str] | None = None
) -> tuple[pd.DataFrame, str]:
    """Means over runs of periods where there are too many to draw, and a remark on it."""
    if len(frame) <= most:
        return frame, ""
    run = -(-len(frame) // most)
    if isinstance(frame.index, pd.DatetimeIndex):
        # Whole days, so that the daily cycle does not beat against the runs.
        per_day = max(1, round(pd.Timedelta(days=1) / frame.index.to_series().diff().median()))
        run = -(-run // per_day) * per_day if len(frame) > 60 * per_day else run
    runs = frame.groupby(np.arange(len(frame)) // run)
    means = runs.agg(dict(zip(frame, how, strict=True))) if how else runs.mean()
    return means.set_axis(frame.index[::run]), f" (means of {run} periods)"


def mode(frame: pd.DataFrame) -> str:
    """A line through a few points hides where they are."""
    return "lines+markers" if len(frame) < 12 else "lines"


def axis(index: pd.Index) -> Any:
    return index if index.dtype.kind in "Miuf" else [label(each) for each in index]


def known(names: list[str], columns: pd.Index) -> list[str]:
    for name in names:
        if name not in columns:
            raise InputError(f"'{name}' is not a renewable unit.{suggestion(name, columns)}")
    return names
