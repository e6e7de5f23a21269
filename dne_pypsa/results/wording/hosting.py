"""Where the room is, and what it rests on."""

import numpy as np
import pandas as pd

from dne_pypsa.errors import moment
from dne_pypsa.results.hosting import DIRECTIONS, Hosting
from dne_pypsa.results.plots.hosting import figures_by_bus, leading_figure
from dne_pypsa.results.wording.cautions import WORTH_A_WORD
from dne_pypsa.results.wording.security import in_real_time, only_voltage


def _spread(hosting: Hosting, values: pd.Series) -> str:
    """Of MW by bus, but for those that nothing limits."""
    measure = hosting._measure
    finite = values[np.isfinite(values)]
    if finite.empty:
        return "without limit"
    low, middle, high = map(measure.number, finite.quantile([0, 0.5, 1]))
    if low == high:
        return f"{low} {measure.power}"
    return f"{low} to {high} {measure.power}" + f" (median {middle})" * (len(finite) > 2)


def hosting_answer(hosting: Hosting) -> list[str]:
    summary = hosting.summary
    times = hosting.periods.index
    when = f"In all {len(times):,} periods" if len(times) > 1 else f"At {moment(times[0])}"
    when = "As the net stands" if list(times) == ["now"] else when
    who = f"the {len(summary):,} buses have" if len(summary) > 1 else f"'{summary.index[0]}' has"
    firm = summary[[f"firm_{each}_mw" for each in DIRECTIONS]]
    export, import_ = (_spread(hosting, values) for _, values in firm.items())
    voltage = only_voltage(hosting.binding, "periods")
    endless = np.isinf(firm).any(axis=1).sum()
    but = f" Those ranges leave out {endless:,} with no limit." * int(0 < endless < len(firm))
    return [
        f"{when}, {who} room to export {export}, and to import {import_}.{but}"
        + f" Voltage is always what ends it first, most often at '{voltage}'." * bool(voltage),
        in_real_time(hosting, hosting.settings["verdict"]),
        *_of_sizes(hosting),
        "Each room is for one newcomer alone, which is last in the queue and is controlled in real "
        f"time.{_of_plants(hosting)}",
    ]


def _of_sizes(hosting: Hosting) -> list[str]:
    if len(hosting.periods) == 1:
        return []
    like = hosting.settings["like"]
    kind = "with the profile given" if like else "with a constant output"
    kind = f"like '{like}'" if isinstance(like, str) else kind
    capacity = hosting.capacity
    loss = min(capacity, key=lambda each: abs(each - 0.05))
    sizes = _spread(hosting, capacity[loss])
    return [
        f"The largest newcomer {kind} that loses at most {100 * loss:g} % of its energy is {sizes}."
    ]


def _of_plants(hosting: Hosting) -> str:
    plants = hosting.settings["plants"]
    if not plants["curtailed_mwh"] > WORTH_A_WORD * plants["available_mwh"]:
        return ""
    share = 100 * plants["curtailed_mwh"] / plants["available_mwh"]
    return f" The grid already costs the existing plants {share:.1f} % of their energy."


def yielding(hosting: Hosting) -> list[str]:
    yielded = hosting._sites["yielded_mw"]
    count = int((yielded > 1e-6).sum())
    if not count:
        return []
    most = hosting._measure.of_power(float(f"{yielded.max():.2g}"))
    return [
        f"At {count:,} of {len(yielded):,} buses, the room hangs on pro_rata_cutoff. A newcomer "
        f"there has under {100 * hosting.settings['pro_rata_cutoff']:g} % of a plant's effect on "
        f"some full constraint, so existing plants yield up to {most} to it."
    ]


def buses_table(hosting: Hosting) -> pd.DataFrame:
    """As text, with the most room for export first."""
    measure = hosting._measure
    figures = figures_by_bus(hosting)
    figures = figures.sort_values(leading_figure(figures), ascending=False)
    texts = figures.map(lambda mw: measure.number(mw) if mw < np.inf else "no limit")
    texts.columns = texts.columns.str.replace("Size at ", "")
    way = "import" if hosting.periods["like"].mean() < 0 else "export"
    texts[f"{way.capitalize()} limited by"] = hosting.summary[f"{way}_limited_by"]
    return texts.rename_axis(index=None, columns=f"Room, {measure.power}")
