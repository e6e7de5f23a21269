"""Output, curtailment and cost: by period, and from one study to another."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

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


def reference(studies: Mapping[Any, Any]) -> Any:
    """The study that others' costs are shown against: one that knows the outcome, or the first."""
    return max(studies, key=lambda name: studies[name]._knows_outcome)


def output_and_cost(studies: Mapping[str, Any]) -> "Figure":
    """Studies' costs differ far less than they vary, so several are drawn as differences."""
    against = reference(studies)
    first = studies[against]
    relative = len(studies) > 1
    cost_title = f"Generation cost above that of '{label(against)}'" if relative else "Cost"
    priced = any(study.periods["cost"].any() for study in studies.values())
    titles = ["Renewable output", "Curtailment", cost_title][: 2 + priced]
    figure = new_figure(
        "",
        240 * len(titles),
        len(titles),
        shared_xaxes=True,
        subplot_titles=titles,
        vertical_spacing=0.08,
    )
    available = first.available.sum(axis=1)
    frame, remark = thinned(available.to_frame("available"))
    figure.add_scatter(
        x=axis(frame.index),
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
        frame, _ = thinned(pd.concat([output, available - output, cost], axis=1, ignore_index=True))
        for row in range(len(titles)):
            figure.add_scatter(
                x=axis(frame.index),
                y=frame[row],
                name=label(name),
                mode=mode(frame),
                line=line_style(at),
                legendgroup=str(at),
                showlegend=row == 0,
                row=row + 1,
                col=1,
            )
    for row, unit in enumerate(["MW", "MW", "currency per hour"][: len(titles)], 1):
        figure.update_yaxes(title_text=unit, row=row, col=1)
    return figure.update_layout(title=f"Output{' and cost' * priced} by period{remark}")


def summary(table: pd.DataFrame, first: Any) -> "Figure":
    option = label(table.index.name)
    least = table["total_cost"][first]
    extra_cost = (table["total_cost"] - least) / (abs(least) or 1)
    panels = {
        ("Periods in which the limits held", "%"): 100 * table["guaranteed"],
        ("Curtailment", "MWh"): table["curtailed_mwh"],
        (
            f"Total cost above that of {f'{option} = ' * (option != 'method')}{label(first)}",
            "%",
        ): 100 * extra_cost,
        ("Computing time per period", "ms"): 1000 * table["seconds"] / table["periods"],
    }
    panels = {key: values for key, values in panels.items() if values.any()}
    figure = new_figure(
        f"Results by {option}",
        320 * ((len(panels) + 1) // 2),
        (len(panels) + 1) // 2,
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
                x=values.index,
                y=values,
                mode="lines+markers",
                line=line_style(0),
                name=title,
                **place,
            )
        else:
            labels = [label(each) for each in table.index]
            figure.add_bar(
                x=labels,
                y=values,
                marker_color=COLOURS[0],
                name=title,
                texttemplate="%{y:,.3~r}",
                **place,
            )
        figure.update_yaxes(title_text=unit, rangemode="tozero", **place)
    figure.update_xaxes(
        title_text=option * (option != "method"), type=None if numeric else "category"
    )
    return figure.update_layout(showlegend=False)


def tradeoff(table: pd.DataFrame) -> "Figure":
    numeric = table.index.dtype.kind in "iuf"
    table = table.sort_index() if numeric else table
    figure = new_figure(f"Fuel cost against curtailment, by {label(table.index.name)}", 480)
    figure.add_scatter(
        x=table["curtailed_mwh"],
        y=table["cost"],
        text=[label(each) for each in table.index],
        mode="lines+markers+text" if numeric else "markers+text",
        textposition="top right",
        cliponaxis=False,
        line=line_style(0),
        marker_size=9,
    )
    return figure.update_layout(xaxis_title="Curtailed, MWh", yaxis_title="Fuel cost")
