"""What a study or a comparison of studies has found."""

import math
from typing import Any

import pandas as pd

from dne_pypsa.errors import amount, joined
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.model import CO2
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.fields import Study
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.wording.cautions import (
    UNPRICED,
    WORTH_A_WORD,
    cuts_for_free,
    is_unpriced,
)
from dne_pypsa.results.wording.security import held, scope, security

_PRICES = ("curtailment_price", "unserved_price")
_ALIKE = {
    "total_cost": "have the same total cost",
    "adjusted_cost": "have the same adjusted cost",
    "curtailed_mwh": "curtail the same energy",
}


def _same(one: float, other: float) -> bool:
    """Quadratic costs are solved to a millionth, so a smaller difference means nothing."""
    return math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-4)


def _ranking(comparison: Comparison) -> pd.DataFrame:
    """The summaries of the studies whose limits could be issued, or else of all."""
    table = comparison.summary
    usable = [not each._knows_outcome for each in comparison._all]
    return table[usable] if any(usable) else table


def _criterion(comparison: Comparison) -> str:
    """Total costs rank nothing if all are zero, or if each run counts them at its own prices."""
    summary = comparison.summary
    if comparison.option in _PRICES or not summary["total_cost"].any():
        return "curtailed_mwh"
    return "adjusted_cost" if _is_adjusted(comparison) else "total_cost"


def _is_adjusted(comparison: Comparison) -> bool:
    """Whether stored energy or a cap's price sets the runs apart, beside their total costs."""
    summary = comparison.summary
    if "adjusted_cost" not in summary:
        return False
    extra = summary["adjusted_cost"] - summary["total_cost"]
    scale = abs(summary["total_cost"]).max()
    return not _same(scale + extra.min(), scale + extra.max())


def best_studies(comparison: Comparison) -> list[Any]:
    """All that tie for the best, hindsight aside. The one that curtails least comes first."""
    table = _ranking(comparison)
    scores = table[_criterion(comparison)]
    tied = table[[_same(each, scores.min()) for each in scores]]
    return list(tied["curtailed_mwh"].round(6).sort_values(kind="stable").index)


def comparison_answer(comparison: Comparison) -> list[str]:
    tied = best_studies(comparison)
    option = comparison.option
    ranking = _ranking(comparison)
    study = comparison[tied[0]]
    by_method = option == "method"
    tied = [comparison._labels[each] for each in tied]
    name = f"method '{tied[0]}'" if by_method else f"the run with {option} = {tied[0]}"
    outcome = f"{_outcome(study)} {_cost(comparison, study)}".strip()
    if len(tied) > 1 or len(ranking) == 1 or option in _PRICES:
        verdict = f"{_tie(comparison, tied)} {name[0].upper()}{name[1:]} {outcome}".strip()
    else:
        rivals = "methods that give limits" if by_method else "runs"
        verdict = f"Of the {len(ranking)} {rivals}, {name} does best. It {outcome}"
    setting = f" and {option} = {tied[0]}" if not by_method else ""
    lost, whole = study.summary[["curtailed_mwh", "available_mwh"]]
    beaten = lost - ranking["curtailed_mwh"].min() > WORTH_A_WORD * whole + 1e-6
    explains = cuts_for_free(study, lost, whole) or (beaten and is_unpriced(study))
    whose = "Its" if len(comparison.studies) > 1 else "The"
    proof = " ".join([security(study, setting), *_other_scopes(comparison, study)])
    sentences = [proof, verdict, *held(study, whose), *_emissions(study), *_left_behind(comparison)]
    return sentences + [UNPRICED] * bool(explains)


def _other_scopes(comparison: Comparison, leader: Study) -> list[str]:
    """The cheapest run is often the one that was checked least."""
    owners: dict[str, list[str]] = {}
    for name, study in comparison._named().items():
        if not study._knows_outcome and scope(study) != scope(leader):
            owners.setdefault(scope(study), []).append(name)
    return [f"With {joined(names)}, that differs. {text}" for text, names in owners.items()]


def _left_behind(comparison: Comparison) -> list[str]:
    """What sets the runs apart beside their total costs, and how that is counted."""
    adjustments = comparison._adjustments()
    found = []
    used = pd.Series([each.sum() for each in comparison._charges_used()], list(comparison._named()))
    measure = Measure.of(comparison._all[0])
    spread = measure.per_mw * (used.max() - used.min())
    if spread >= 0.005:  # less would be shown as 0
        worth = abs(
            adjustments["charge"].iloc[used.argmax()] - adjustments["charge"].iloc[used.argmin()]
        )
        counts = (
            f"which counts as {amount(worth)} in the adjusted cost"
            if worth
            else "which has no worth here"
        )
        found.append(
            f"The run '{used.idxmax()}' leaves {measure.of_energy(used.max() - used.min())} less "
            f"in storage than '{used.idxmin()}', {counts}."
        )
    denied = comparison._shown().get("denied_import_mwh", pd.Series([0.0])).fillna(0.0)
    if not _same(denied.min(), denied.max()):
        found.append(
            f"The runs do not serve the same load: that with {comparison.option} = "
            f"{denied.idxmax()} denies {measure.of_energy(denied.max() - denied.min())} more of "
            "import. That has no price here, so it only saves fuel."
        )
    if not _same(adjustments["caps"].min(), adjustments["caps"].max()):
        found.append("The adjusted cost counts what each run uses of a cap at that cap's price.")
    return found


def _emissions(study: Study) -> list[str]:
    sentences = []
    for cap in study._caps.itertuples():
        unit = "t of CO₂" if cap.quantity == CO2 else cap.quantity
        text = f"It {'emits' if cap.quantity == CO2 else 'uses'} {amount(cap.used)} {unit}"
        limit = f"the limit '{cap.name}' of {amount(cap.limit)}"
        if not cap.whole:
            sentences.append(f"{text}; {limit} is for the network's whole horizon, as weighted.")
        elif amount(cap.used) == amount(cap.limit):
            sentences.append(f"{text}, which is {limit}.")
        else:
            side = "above" if cap.used > cap.limit else "below"
            sentences.append(
                f"{text}, which is {amount(abs(cap.used - cap.limit))} {side} {limit}."
            )
    return sentences


def _tie(comparison: Comparison, tied: list[Any]) -> str:
    """Why no run is called the best, if there are several."""
    option = comparison.option
    count = len(_ranking(comparison))
    if count == 1:
        return ""
    if option in _PRICES:
        return "Each run counts its total cost at its own prices, so that does not rank them."
    alike = _ALIKE[_criterion(comparison)]
    if len(tied) == count:
        runs = "methods that give limits" if option == "method" else "runs"
        return f"{'Both' if count == 2 else f'All {count}'} {runs} {alike} in these periods."
    if option == "method":
        return f"The methods {joined(f'{each!r}' for each in tied)} {alike}, which is the lowest."
    return f"The runs with {option} = {joined(map(str, tied))} {alike}, which is the lowest."


def _outcome(study: Study) -> str:
    summary = study.summary
    lost = summary["curtailed_mwh"]
    available = summary["available_mwh"]
    share = 100 * max(lost, 0) / (available or 1)
    shed = summary["unserved_mwh"]
    measure = Measure.of(study)
    text = f"curtails {measure.number(lost)} of {measure.of_energy(available)} ({share:.1f} %)"
    return text + (f" and sheds {measure.of_energy(shed)} of load." if shed > 1e-4 else ".")


def _cost(comparison: Comparison, study: Study) -> str:
    """Where nothing has a price, the yardsticks are those of curtailment."""
    summary = comparison.summary
    priced = summary["total_cost"].any()
    field = "adjusted_cost" if _is_adjusted(comparison) else "total_cost"
    field = field if priced else "curtailed_mwh"
    text = amount if priced else Measure.of(study).of_energy
    value = summary[field].iloc[comparison._all.index(study)]
    against = []
    for method in METHODS.values() if comparison.option == "method" else ():
        if method.yardstick and comparison.studies.get(method.name, study) is not study:
            other = summary.at[method.name, field]
            name = method.yardstick
            share = f" ({_percent(abs((value - other) / other))})" if priced and other else ""
            apart = f"{text(abs(value - other))}{share} {'less' if value < other else 'more'}"
            against.append(f"the same as {name}" if _same(value, other) else f"{apart} than {name}")
    cost = f"Its {field.replace('_', ' ')}"
    if not against:
        return f"{cost} is {amount(value)}." if priced else ""
    subject = f"{cost} of {amount(value)}" if priced else "That"
    return f"{subject} is {', and '.join(against)}."


def _percent(share: float) -> str:
    return f"{100 * share:,.{1 if share >= 0.01 else 2}f} %" if share >= 1e-4 else "under 0.01 %"
