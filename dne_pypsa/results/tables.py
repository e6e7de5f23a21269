"""The summary as text, the same in the terminal and in the report."""

import pandas as pd

from dne_pypsa.results.fields import Comparison, Study


def as_comparison(result: Study | Comparison) -> Comparison:
    if isinstance(result, Comparison):
        return result
    return Comparison("method", {result.settings["method"]: result})


def summary_table(result: Study | Comparison) -> pd.DataFrame:
    """Figures by studies. Rows that would be all zero and only flag trouble are left out."""
    summary = as_comparison(result)._shown()
    percent = summary.filter(regex="coverage|guaranteed").map(
        lambda share: "-" if pd.isna(share) else f"{100 * share:.1f}"
    )
    rows = {
        "Periods guaranteed, %": percent["guaranteed"],
        "Unit-periods covered, %": percent["unit_coverage"],
        "Periods covered, %": percent["coverage"],
        "Estimate on unseen history, %": percent["estimated_coverage"],
        "Its 95 % interval": (
            percent["estimated_coverage_low"] + "-" + percent["estimated_coverage_high"]
        ).replace("---", "-"),
        "Fitted samples held, %": percent["fitted_coverage"],
    }
    for label, field, digits, always in (
        ("Available, MWh", "available_mwh", 1, True),
        ("Curtailed, MWh", "curtailed_mwh", 1, True),
        ("Unserved, MWh", "unserved_mwh", 1, True),
        ("Surplus dumped, MWh", "surplus_mwh", 1, False),
        ("Cost", "cost", 0, True),
        ("Total cost", "total_cost", 0, True),
        ("Periods", "periods", 0, True),
        ("Verified secure", "verified_periods", 0, True),
        ("Not proven optimal", "feasible_periods", 0, False),
        ("Output outran a ramp", "outran_ramp_periods", 0, False),
        ("With a warning", "warning_periods", 0, False),
        ("Emergencies", "emergency_periods", 0, False),
        ("Computing time, s", "seconds", 1, True),
    ):
        if field in summary and (always or summary[field].any()):
            rows[label] = summary[field].map(f"{{:,.{digits}f}}".format)
    return pd.DataFrame(rows).T
