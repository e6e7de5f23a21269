"""The names and figures that all kinds of result share."""

from typing import Any

import pandas as pd

from dne_pypsa.model import MadeUpErrors, cause_text

CAUSE = ["constraint", "branch", "outage"]
UNUSABLE = "unusable"  # the status of limits at which the AC check fails


def envelopes_of(result: Any) -> list[str]:
    """The rows of a result's limits that bind an owner both ways."""
    return list(result.settings.get("envelopes") or ())


def made_up(assumptions: tuple[str, ...]) -> list[str]:
    return [each for each in assumptions if isinstance(each, MadeUpErrors)]


def remarks(periods: pd.DataFrame, assumptions: tuple[str, ...]) -> dict[str, float]:
    """The figures that a summary has only with some options or input."""
    figures = {}
    if "ac_passed" in periods:
        figures["ac_passed_periods"] = periods["ac_passed"].sum()
        figures["lowest_voltage"] = periods["lowest_voltage"].min()
        figures |= dict(periods[["highest_voltage", "highest_loading"]].max())
    if made_up(assumptions):
        figures["made_up_errors"] = 1
    if "estimated_guarantee" in periods:
        figures["estimated_guarantee"] = periods["estimated_guarantee"].mean()
    if "moved_mw" in periods:
        figures["moved_mw"] = periods["moved_mw"].max()
    return figures


def main_causes(causes: pd.DataFrame, lost: pd.Series) -> list[str]:
    """For each unit of `lost`, the cause of most of that energy."""
    main = causes.sort_values(causes.columns[-1]).drop_duplicates("name", keep="last")
    texts = {name: cause_text(*cause) for name, *cause in main[["name", *CAUSE]].to_numpy()}
    return [texts.get(name, "unknown") if mwh > 1e-5 else "" for name, mwh in lost.items()]
