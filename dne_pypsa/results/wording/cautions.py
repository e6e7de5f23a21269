"""What a result must not be read without."""

from typing import Any

import pandas as pd

from dne_pypsa.errors import counted, joined, moment
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.model import Held, Proviso, cause_text, held_text, trade_text
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.fields import Dispatch
from dne_pypsa.results.summaries import CAUSE, UNUSABLE, made_up
from dne_pypsa.verification.ac import unbounded

WORTH_A_WORD = 0.001  # of the renewable energy; a smaller cut would be shown as 0.0 %
UNPRICED = (
    "Curtailment has no price here, so renewable output is worth only the fuel that it saves. "
    "To value it, give curtailment_price (--curtailment-price)."
)


def is_unpriced(result: Any) -> bool:
    price = result.settings.get("curtailment_price", 0)
    return not any(price.values() if isinstance(price, dict) else [price])


def cuts_for_free(result: Any, cut: float, whole: float) -> bool:
    """Whether a method that weighs curtailment against fuel has cut output at no price."""
    weighs = METHODS[result.settings["method"]].weighs_curtailment
    return bool(weighs and is_unpriced(result) and cut > WORTH_A_WORD * whole + 1e-6)


def why_held(result: Any) -> list[str]:
    """The reasons of `Held`. Results of earlier releases have stored none."""
    return list(result.overloads_by_period["reason"].unique()) or [Held.UNJUDGED]


def _held(result: Any) -> list[str]:
    overloads = result.overloads
    if overloads.empty:
        return []
    worst = overloads.loc[overloads["overload_mw"].idxmax()]
    reasons = why_held(result)
    count = len(overloads)
    return [
        f"Secure but for {counted(count, 'overload')} {held_text(reasons, count)}. "
        f"The largest is {worst['overload_mw']:,.4g} MW on {cause_text(*worst[CAUSE])}."
        f"{trade_text(reasons)}"
    ]


def incidents(result: Any) -> list[str]:
    """The first fallback and the first emergency, each with how many periods had one."""
    periods = result.periods
    found = []
    warned = periods[periods["warning"] != ""]

    def some(rows: pd.DataFrame | pd.Series) -> str:
        if len(periods) == 1:
            return "the only period"
        first = "the first " if len(rows) > 1 else ""
        return f"{len(rows):,} of {len(periods):,} periods, {first}at {moment(rows.index[0])}"

    failed = periods[periods["status"] == UNUSABLE]
    if len(failed):
        found.append(
            f"The AC check fails in {some(failed)}. Those limits must not be used, and the losses "
            "under them may be too low."
        )
    if len(warned):
        found.append(f"Warning in {some(warned)}. {warned['warning'].iloc[0]}")
    # What might have saved load must not hide behind a lesser warning.
    worst = warned["unserved_mwh"].argmax() if "unserved_mwh" in warned and len(warned) else 0
    if worst:
        when = moment(warned.index[worst])
        text = warned["warning"].iloc[worst]
        found.append(f"Of the periods with a warning, the most load is shed at {when}. {text}")
    causes = periods["cause"][periods["cause"] != ""]
    if len(causes):
        found.append(f"No limits exist in {some(causes)}. {causes.iloc[0]}")
    return [*found, *_held(result)]


def provisos(result: Any) -> list[str]:
    """What a result's figures must not be read without, such as made-up errors."""
    left_out = [each for each in result.assumptions if isinstance(each, Proviso)]
    return [*unbounded(result.ac), *left_out, *made_up(result.assumptions)]


def of_dispatch(result: Dispatch) -> list[str]:
    warning = result.summary.get("warning")
    found = [f"Warning: {warning}"] if warning else []
    return [*found, *_held(result), *provisos(result)]


def of_comparison(comparison: Comparison) -> list[str]:
    """Fallbacks, emergencies, held overloads and provisos. Each is said once for all."""
    owners: dict[str, list[str]] = {}
    for name, study in comparison._named().items():
        for text in incidents(study):
            owners.setdefault(text, []).append(name)
    found = [
        text if len(names) == len(comparison.studies) else f"With {joined(names)}: {text}"
        for text, names in owners.items()
    ]
    named = comparison._named()
    widest = max(named, key=lambda name: named[name].summary.get("highest_voltage", 0))
    runs_differ = len({each.settings.get("ac") for each in comparison._all}) > 1
    found += [f"With {widest}: " * runs_differ + each for each in unbounded(named[widest].ac)]
    of_any = (each for study in comparison._all for each in study.assumptions)
    left_out = [each for each in of_any if isinstance(each, Proviso)]
    return [*found, *dict.fromkeys([*left_out, *made_up(named[widest].assumptions)])]
