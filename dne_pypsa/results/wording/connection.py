"""What a new unit would lose, to what, and what the others lose by it."""

import pandas as pd

from dne_pypsa.errors import joined
from dne_pypsa.model import cause_text
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.summaries import CAUSE
from dne_pypsa.results.wording.security import held, in_real_time, only_voltage, security

_MOST_ROWS = 8  # of causes, and of other units
_NOTHING = 0.005  # MWh or kWh; less would be shown as 0


def connection_answer(quote: Connection) -> list[str]:
    measure = quote._measure
    energies = quote._figures.drop(0)[["new_available_mwh", "new_curtailed_mwh"]]
    losses = []
    for size, available, lost in energies.itertuples():
        percent = 100 * lost / max(available, 1e-12)
        losses.append(f"{measure.of_energy(lost)} ({percent:.1f} %) at {measure.of_power(size)}")
    hours = quote[0].periods["hours"].sum()
    span = f"{hours / 24:,.4g} days" if hours >= 48 else f"{hours:,.4g} h"
    without = measure.of_energy(quote._units[0]["curtailed_mwh"].sum())
    largest = quote[max(quote.studies)]
    voltage = only_voltage(largest.causes.query("name == @quote.unit"), "curtailed_mwh")
    proven = [in_real_time(largest, quote._verdict)]
    if not quote._is_real_time:
        proven = [security(largest, " and the largest size"), *held(largest)]
    return [
        f"In {span}, the new unit loses {joined(losses)}."
        + f" Voltage is always what stops it first, most of all at '{voltage}'." * bool(voltage),
        f"{quote._request} Without it, the others lose {without}.",
        " ".join(proven),
        f"{_control(quote)} {_limited(quote, hours)}",
    ]


def _control(quote: Connection) -> str:
    if quote._is_real_time:
        return "All output is taken to be controlled in real time, so no forecast errs."
    return "All output is taken to keep to limits that are issued ahead of each period."


def _limited(quote: Connection, hours: float) -> str:
    sentences = []
    for direction in "export", "import":
        limited = quote._figures[f"{direction}_limited_hours"].drop(0)
        shares = [
            f"{100 * each / hours:.1f} %{' of the time' if size == limited.index[0] else ''} at "
            f"{quote._measure.of_power(size)}"
            for size, each in limited.items()
        ]
        sentences += [f"Its {direction} is limited {joined(shares)}."] * bool(limited.any())
    return " ".join(sentences) or "It is never limited."


def sizes_table(quote: Connection) -> pd.DataFrame:
    summary = quote._figures
    measure = quote._measure
    available = summary["new_available_mwh"]
    lost = summary["new_curtailed_mwh"]
    others = summary["others_curtailed_mwh"]
    columns = {
        f"Available, {measure.energy}": available.map(measure.number),
        f"Lost, {measure.energy}": lost.map(measure.number),
        "Lost, %": (100 * lost / available.clip(lower=1e-12)).map("{:.1f}".format),
        f"Others lose more, {measure.energy}": (others - others[0]).map(measure.number),
    }
    table = pd.DataFrame(columns).drop(0).rename(index=measure.of_power)
    return table.rename_axis(index=None, columns="Size")


def causes_table(quote: Connection) -> pd.DataFrame:
    lost = {}
    for size, study in quote.studies.items():
        causes = study.causes[study.causes["name"] == quote.unit]
        texts = [cause_text(*each) for each in causes[CAUSE].to_numpy()]
        lost[size] = causes["curtailed_mwh"].astype(float).set_axis(texts).groupby(level=0).sum()
    return _by_size(lost, quote._measure, "Its loss by cause")


def others_table(quote: Connection) -> pd.DataFrame:
    lost = {size: each["curtailed_mwh"].drop(quote.unit) for size, each in quote._units.items()}
    more = {size: each - lost[0] for size, each in lost.items()}
    return _by_size(more, quote._measure, "More lost than without it")


def _by_size(columns: dict[float, pd.Series], measure: Measure, corner: str) -> pd.DataFrame:
    """The largest few rows, as text, with a column for each size but the baseline."""
    table = pd.DataFrame({size: each for size, each in columns.items() if size}).fillna(0.0)
    largest = abs(table).max(axis=1)
    shown = largest[largest * measure.per_mw > _NOTHING].nlargest(len(table))
    table = table.loc[shown.index]
    if len(table) > _MOST_ROWS:
        rest = table[_MOST_ROWS:].sum().to_frame(f"{len(table) - _MOST_ROWS:,} others").T
        table = pd.concat([table[:_MOST_ROWS], rest])
    table = table.map(measure.number).rename(columns=measure.of_power)
    return table.rename_axis(index=None, columns=f"{corner}, {measure.energy}")
