"""Tables as text, the same in the terminal and in the report."""

from typing import Any

import pandas as pd

from dne_pypsa.errors import amount, counted, joined
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.model import Constraint, cause_text
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.fields import INSIDE, Dispatch, Study
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.summaries import envelopes_of

_ROWS = {
    "total_cost": "Total cost",
    "cost": "Of that, generation",
    "adjusted_cost": "Adjusted for storage and caps",
    "emissions_t": "Emissions, t",
    "moved_mw": "Base points moved, most MW",
    "curtailed_mwh": "Curtailed, {}",
    "denied_import_mwh": "Import denied, {}",
    "unserved_mwh": "Load shed, {}",
    "surplus_mwh": "Surplus dumped, {}",
    "guaranteed": "Limits held, % of periods",
    "verified_periods": "Periods verified",
    "ac_passed_periods": "Periods that pass in AC",
    "outran_ramp_periods": "Periods beyond a ramp limit",
    "warning_periods": "Periods with a warning",
    "emergency_periods": "Periods with no limits",
    "seconds": "Computing time, s",
}
_WITHIN = {
    "unit_coverage": "A unit, on average",
    "coverage": "All units at once",
    "estimated_coverage": "All units at once, in past data",
}
_BY_CARRIER = {
    "supply_mwh": "Supplied, {}",
    "withdrawal_mwh": "Withdrawn, {}",
    "curtailed_mwh": "Curtailed, {}",
    "cost": "Cost",
}
_NOTHING = 1e-4  # MWh or money; a solver's rounding adds up to less
_ALWAYS = ("curtailed_mwh", "guaranteed", "verified_periods", "ac_passed_periods")


def summary_table(comparison: Comparison) -> pd.DataFrame:
    """Figures by studies. A row with nothing to show is left out."""
    summary = comparison._shown().dropna(axis=1, how="all")
    rows = {}
    measure = Measure.of(next(iter(comparison.studies.values())))
    for field in summary.columns.intersection(["cost", "adjusted_cost"]):
        if summary[field].round().equals(summary["total_cost"].round()):
            summary = summary.drop(columns=field)
    if len(summary) == 1:  # it only serves to rank runs
        summary = summary.drop(columns="adjusted_cost", errors="ignore")
    for field, label in _ROWS.items():
        if field in summary and (field in _ALWAYS or (summary[field].abs() > _NOTHING).any()):
            values = summary[field] * (
                100 if "%" in label else measure.per_mw if "{}" in label else 1
            )
            digits = 0 if field.endswith("periods") or values.max() >= 1000 else 1
            rows[label.format(measure.energy)] = values.map(f"{{:,.{digits}f}}".format).mask(
                values.isna(), "-"
            )
    return pd.DataFrame(rows).T.rename_axis(columns=comparison.option)


def coverage_table(result: Dispatch | Comparison) -> pd.DataFrame:
    """How often the available output lies within the limits. It may have no row."""
    if isinstance(result, Dispatch):
        samples = result.samples
        limits = result._covered()
        is_inside = samples.ge(limits["lower"] - INSIDE) & samples.le(limits["upper"] + INSIDE)
        shares = {
            "A unit, on average": is_inside.mean(axis=None),
            "All units at once, in the samples": 1 - result.missed_samples / len(samples),
            "All units at once, in other past data": result.summary["estimated_coverage"],
        }
        table = pd.Series(shares, dtype=float).to_frame("% of outcomes")
    else:
        table = result._shown()[list(_WITHIN)].rename(columns=_WITHIN).T
    table = 100 * table.dropna(how="all").dropna(axis=1, how="all")
    texts = table.map("{:.1f}".format).mask(table.isna(), "-")
    corner = "Within the limits" + ", % of periods" * isinstance(result, Comparison)
    return texts.rename_axis(index=None, columns=corner)


def carriers_table(study: Study) -> pd.DataFrame:
    """The greatest supply first, and without the rows and columns that are all 0."""
    measure = Measure.of(study)
    table = study.carriers.astype(float).sort_values("supply_mwh", ascending=False)
    is_shown = abs(table) > _NOTHING
    table = table.loc[is_shown.any(axis=1), is_shown.any()]
    texts = {
        _BY_CARRIER[name].format(measure.energy): values.map(
            amount if name == "cost" else measure.number
        )
        for name, values in table.items()
    }
    return pd.DataFrame(texts).rename_axis(index=None, columns="Carrier")


def is_zero(lower: pd.Series) -> bool:
    """Whether lower limits have nothing to tell. A period with none tells that by its upper."""
    return not (abs(lower) > INSIDE).any()


def _reason(row: Any) -> str:
    name = cause_text(row.constraint, row.branch, row.outage)
    return f"{name}, {amount(row.room_mw)} MW further" if row.room_mw > 0 else name


def limits_table(result: Dispatch) -> pd.DataFrame:
    """The groups, and the units that have any range or forecast; the most curtailed first."""
    limits = result.limits
    cut = result._expected_cut()
    table = pd.concat([result.group_limits, limits]) if len(result.group_limits) else limits.copy()
    table.insert(1, "forecast", result.forecast.reindex(table.index))
    table["mean cut"] = cut
    is_envelope = table.index.isin(envelopes_of(result))
    table = table[(abs(table).max(axis=1) > INSIDE) | is_envelope].dropna(axis=1, how="all")
    table = table.loc[cut[table.index].round(4).sort_values(ascending=False, kind="stable").index]
    reasons = result.binding.apply(_reason, axis=1).unstack()
    if not METHODS[result.settings["method"]].rises_above_schedule:
        reasons["upper"] = reasons["upper"].replace(Constraint.UNKNOWN.value, "the schedule")
    from_zero = reasons["lower"].str.replace(r"^capacity\b", "zero", regex=True)
    reasons["lower"] = reasons["lower"].where(reasons.index.isin(envelopes_of(result)), from_zero)
    if is_zero(table["lower"]):
        table, reasons = (each.drop(columns="lower") for each in (table, reasons))
    measure = Measure.of(result)
    table = measure.texts(table).join(reasons.add_suffix(" set by")).fillna("")
    groups = {name: f"{name} (group total)" for name in result.group_limits.index}
    return table.rename(index=groups).rename_axis(index=None, columns=f"limits, {measure.power}")


def base_points_table(result: Dispatch) -> pd.DataFrame:
    """Without the units that stand at zero."""
    points = result.base_points[abs(result.base_points) > INSIDE].to_frame("base point")
    measure = Measure.of(result)
    table = measure.texts(points).add_suffix(f", {measure.power}")
    return table.rename_axis(index=None, columns="unit")


def at_zero(result: Dispatch, listed: pd.DataFrame) -> list[str]:
    """A sentence on the units that those two tables leave out. `listed` is the `limits_table`."""
    farms = len(result.limits) + len(result.group_limits) - len(listed)
    counts = {"renewable unit": farms, "other unit": (abs(result.base_points) <= INSIDE).sum()}
    left_out = [counted(count, noun) for noun, count in counts.items() if count]
    return [f"Not listed, as they stand at zero: {joined(left_out)}."] if left_out else []
