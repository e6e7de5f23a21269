"""What all figures share."""

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, suggestion
from dne_pypsa.results.times import ends_of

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


def spans(hours: pd.Series, starts: pd.Index) -> tuple[list[Any], list[Any]]:
    """On the axis, where each run of periods starts and ends. `starts` are those of `thinned`."""
    index = hours.index
    if isinstance(index, pd.DatetimeIndex):
        ends = ends_of(index, hours)
        # A weighting may count more hours than lie between two snapshots.
        following = index[1:].append(ends[-1:])
        ends = ends.where((ends < following) | (following < index), following)
    elif index.dtype.kind in "iuf":
        ends = index[1:].append(index[-1:] + 1)
    else:
        ends = pd.Index([*index[1:], "end"])
    lasts = np.r_[index.get_indexer(starts[1:]), len(index)] - 1
    return list(axis(starts)), list(axis(ends[lasts]))


def stepped(frame: pd.DataFrame, hours: pd.Series) -> tuple[pd.DataFrame, str]:
    """As `thinned`, with a row at each period's start and end, and an empty one in each gap."""
    means, remark = thinned(frame)
    starts, ends = spans(hours, means.index)
    places = []
    rows = []
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if row and start != ends[row - 1]:
            places.append(start)
            rows.append(-1)
        places += [start, end]
        rows += [row, row]
    return means.reset_index(drop=True).reindex(rows).set_axis(places), remark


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
