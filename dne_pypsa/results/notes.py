"""The sentences and figures that all kinds of result share."""

from html import escape
from typing import Any

import pandas as pd

from dne_pypsa.errors import counted, moment
from dne_pypsa.model import Held, MadeUpErrors, cause_text, held_text, trade_text
from dne_pypsa.verification.ac import unbounded

CAUSE = ["constraint", "branch", "outage"]
UNUSABLE = "unusable"  # the status of limits at which the AC check fails


def why_held(result: Any) -> list[str]:
    """The reasons of `Held`. Results of earlier releases have stored none."""
    return list(result.overloads_by_period["reason"].unique()) or [Held.UNJUDGED]


def held(result: Any) -> list[str]:
    if (overloads := result.overloads).empty:
        return []
    worst, reasons = overloads.loc[overloads["overload_mw"].idxmax()], why_held(result)
    count = len(overloads)
    return [
        f"Secure but for {counted(count, 'overload')} {held_text(reasons, count)}. "
        f"The largest is {worst['overload_mw']:,.4g} MW on {cause_text(*worst[CAUSE])}."
        f"{trade_text(reasons)}"
    ]


def troubles(result: Any) -> list[str]:
    """The first fallback and the first emergency, each with how many periods had one."""
    periods = result.periods
    found, warned = [], periods[periods["warning"] != ""]

    def some(rows: pd.DataFrame | pd.Series) -> str:
        if len(periods) == 1:
            return "the only period"
        first = "the first " * (len(rows) > 1)
        return f"{len(rows):,} of {len(periods):,} periods, {first}at {moment(rows.index[0])}"

    if len(failed := periods[periods["status"] == UNUSABLE]):
        found.append(
            f"The AC check fails in {some(failed)}. Those limits must not be used, and the losses "
            "under them may be too low."
        )
    if len(warned):
        found.append(f"Warning in {some(warned)}. {warned['warning'].iloc[0]}")
    # What might have saved load must not hide behind a lesser warning.
    if "unserved_mwh" in warned and len(warned) and (worst := warned["unserved_mwh"].argmax()):
        when, text = moment(warned.index[worst]), warned["warning"].iloc[worst]
        found.append(f"Of the periods with a warning, the most load is shed at {when}. {text}")
    if len(causes := periods["cause"][periods["cause"] != ""]):
        found.append(f"No limits exist in {some(causes)}. {causes.iloc[0]}")
    return [*found, *held(result)]


def extent(units: int, snapshots: pd.Index) -> str:
    first, last = moment(snapshots[0]), moment(snapshots[-1])
    periods = f"{len(snapshots):,} periods from {first} to {last}" if snapshots[1:].size else first
    return f"{counted(units, 'renewable unit')}, {periods}"


def made_up(assumptions: tuple[str, ...]) -> list[str]:
    return [each for each in assumptions if isinstance(each, MadeUpErrors)]


def provisos(result: Any) -> list[str]:
    """What a result's figures must not be read without: no voltage band, or made-up errors."""
    return [*unbounded(result.ac), *made_up(result.assumptions)]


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


def opening(answer: list[str], cautions: list[str]) -> list[str]:
    """The cautions come right after the first sentence, so that nobody reads past them."""
    return [answer[0], *cautions, *answer[1:]]


def as_html(lines: list[str], *tables: pd.DataFrame) -> str:
    shown = (
        each.to_html(max_rows=20, float_format="{:,.3f}".format, na_rep="-") for each in tables
    )
    return "".join([*(f"<p>{escape(line)}</p>" for line in lines), *shown])
