"""What a schedule's limits leave of the forecast."""

import pandas as pd

from dne_pypsa.results.measures import Measure
from dne_pypsa.results.plots.limits import envelope_totals, totals
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.summaries import envelopes_of
from dne_pypsa.results.times import with_offsets, zone_of
from dne_pypsa.results.wording.cautions import UNPRICED, cuts_for_free
from dne_pypsa.results.wording.owners import has_plants
from dne_pypsa.results.wording.security import expected_to_hold, security
from dne_pypsa.results.wording.tables import is_zero


def schedule_answer(schedule: Schedule) -> list[str]:
    summary = schedule.summary
    by_farm = schedule.units.drop(envelopes_of(schedule))
    above = by_farm["above_limit_mwh"].sum()
    forecast = by_farm["forecast_mwh"].sum()
    sentences = [security(schedule)]
    energy = Measure.of(schedule).of_energy
    if summary["emergency_periods"] < summary["periods"] and len(by_farm):
        sentences.append(
            f"Of a forecast of {energy(forecast)}, {energy(above)} lie above the limits."
        )
    sentences += expected_to_hold(schedule)
    is_advisory = schedule.periods["validity"] == "advisory"
    if is_advisory.iloc[0]:
        sentences.append(
            "The limits are advisory: they hold if units and storage start from the state that was "
            "assumed, and follow their base points."
        )
    elif is_advisory.any():
        sentences.append(
            "Only the first period's limits are binding. The later ones are advisory: they hold "
            "if units and storage follow their base points, so issue them again as time passes."
        )
    return sentences + [UNPRICED] * cuts_for_free(schedule, above, forecast)


def totals_table(schedule: Schedule) -> pd.DataFrame:
    """The totals by period, as text."""
    by_period = totals(schedule)
    names = envelopes_of(schedule)
    by_period.insert(1, "forecast", schedule.forecast.drop(columns=names).sum(axis=1))
    if is_zero(by_period["lower"]):
        del by_period["lower"]
    if not has_plants(schedule):
        by_period = by_period[[]]
    if names:
        by_period[["import", "export"]] = abs(envelope_totals(schedule))
        if is_zero(by_period["import"]):
            del by_period["import"]
    measure = Measure.of(schedule)
    table = measure.texts(by_period).add_suffix(f", {measure.power}")
    table = table.assign(validity=schedule.periods["validity"])
    table = with_offsets(table, zone_of(schedule))
    return table.rename_axis(index=None, columns="start")
