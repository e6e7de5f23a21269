"""What the report of a `Hosting` shows."""

import json
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.model import cause_text
from dne_pypsa.results.hosting import DIRECTIONS, Hosting
from dne_pypsa.results.plots.hosting import figures_by_bus, has_sites, leading_figure
from dne_pypsa.results.summaries import CAUSE

# For the curve of the loss. They stand closer where it starts, and few would build beyond the last.
_LOSSES = np.linspace(0, 1, 41) ** 2 / 2
_MOST_CAUSES = 6  # of one bus in one direction


def _listed(values: Any, endless: Any = None) -> Any:
    """As JSON, to the kilowatt or the watt. `endless` stands for an infinite value."""
    values = np.asarray(values, float)
    cells = values.round(3).astype(object)
    cells[np.isnan(values)] = None
    cells[np.isinf(values)] = endless
    return cells.tolist()


def hosting_page(hosting: Hosting) -> dict[str, Any]:
    measure = hosting._measure
    figures = figures_by_bus(hosting)
    texts = hosting.summary[[f"{each}_limited_by" for each in DIRECTIONS]].to_numpy().tolist()
    cells = zip(figures.index, _listed(figures * measure.per_mw, "inf"), texts, strict=True)
    has_differences = (figures.nunique() > 1).any()
    maps = [hosting.plot_map()] if has_sites(hosting) and has_differences else []
    data = {
        "power": measure.power,
        "map": [json.loads(each.update_layout(template=None).to_json()) for each in maps],
        "rows": [[str(bus), *numbers, *causes] for bus, numbers, causes in cells],
        "order": 1 + figures.columns.get_loc(leading_figure(figures)),
        "causes": _causes(hosting),
        "least": {},
    }
    if len(hosting.periods) > 1:
        data["losses"] = _listed(100 * _LOSSES)
        data["sizes"] = _listed(hosting._sizes(list(_LOSSES)) * measure.per_mw)
        data |= _by_month_and_hour(hosting)
    return {
        "kind": "hosting",
        "headings": [f"{name}, {measure.power}".replace(" %", "\xa0%") for name in figures],
        "power": measure.power,
        "data": data,
    }


def _causes(hosting: Hosting) -> list[list[list[str]]]:
    """By bus, its rows of text."""
    count = len(hosting.periods)
    binding = hosting.binding.sort_values(["direction", "periods"], ascending=[True, False])
    binding = binding.groupby(["bus", "direction"], sort=False).head(_MOST_CAUSES)
    rows: dict[Any, list[list[str]]] = {bus: [] for bus in hosting.summary.index}
    columns = ["bus", "direction", "periods", "least_mw", *CAUSE]
    for bus, direction, periods, least, *cause in binding[columns].to_numpy(object):
        share = f"{100 * periods / count:.1f}"
        rows[bus].append([direction, cause_text(*cause), share, hosting._measure.number(least)])
    return list(rows.values())


def _by_month_and_hour(hosting: Hosting) -> dict[str, Any]:
    times = hosting.periods.index
    if not isinstance(times, pd.DatetimeIndex):
        return {}
    months = times.to_period("M")
    known = months.unique().sort_values()
    cells = pd.MultiIndex.from_product([known, range(24)])
    least = {}
    for direction, room in zip(DIRECTIONS, (hosting.export_room, hosting.import_room), strict=True):
        table = room.groupby([months, times.hour]).min().reindex(cells) * hosting._measure.per_mw
        least[direction] = _listed(table.to_numpy().T.reshape(-1, len(known), 24))
    return {"months": list(known.strftime("%b %Y")), "least": least}
