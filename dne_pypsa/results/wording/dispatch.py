"""What one period's limits are, and how well they cover its outcomes."""

from dne_pypsa.errors import amount, counted, moment
from dne_pypsa.results.fields import Dispatch
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.summaries import UNUSABLE, envelopes_of
from dne_pypsa.results.wording.cautions import UNPRICED, cuts_for_free
from dne_pypsa.results.wording.owners import has_plants, owners
from dne_pypsa.results.wording.security import AC_CHECK


def dispatch_answer(result: Dispatch) -> list[str]:
    method = result.settings["method"]
    when = moment(result.snapshot)
    if result.status == UNUSABLE:
        return [f"Method '{method}' has found no limits for {when} that pass the AC check."]
    but = " but for held overloads" if len(result.overloads) else ""
    proven = (
        f"The limits of method '{method}' for {when} are proven secure in the DC model{but}."
        + (" Voltages were not checked." if result.ac.empty else f" {AC_CHECK} passes.")
    )
    if not has_plants(result):
        return [proven, *owners(result), *_optimality(result)]
    measure = Measure.of(result)
    totals = result._totals()
    plants = result.limits.index.drop(envelopes_of(result))
    samples = result.samples[plants]
    lower, upper = (measure.number(totals[side].sum()) for side in ("lower", "upper"))
    who = "The renewable unit"
    if len(plants) > 1:
        who = f"Together, the {len(plants):,} renewable units"
    forecast = f"{measure.number(result.forecast.reindex(plants).sum())} {measure.power}"
    cut = result._expected_cut().drop(envelopes_of(result)).sum()
    return [
        proven,
        f"{who} may give from {lower} to {upper} {measure.power}"
        + f", and the forecast is {forecast}" * bool(len(result.forecast))
        + f". On average, {measure.number(cut)} {measure.power} will lie above the limits, and "
        f"generation will cost {amount(result.expected_cost)}.",
        *owners(result),
        _likely_outcomes(result),
        *_optimality(result),
        *[UNPRICED] * cuts_for_free(result, cut, samples.mean().sum()),
    ]


def _likely_outcomes(result: Dispatch) -> str:
    samples = result.samples
    limits = result._covered()
    summary = result.summary
    covered = len(samples) - result.missed_samples
    outcomes = counted(len(samples), "likely outcome")
    if not covered and len(limits) > 1:
        is_inside = samples.ge(limits["lower"] - 1e-9) & samples.le(limits["upper"] + 1e-9)
        share_inside = is_inside.mean(axis=None)
        if share_inside < 0.005:  # it would be shown as 0 %
            return "The likely output of nearly every unit lies outside its limits."
        return (
            f"On average, a unit is within its limits in {100 * share_inside:.0f} % of "
            f"{outcomes}. In none of them are all units within theirs at once."
        )
    text = f"Every unit is within its limits in {covered:,} of {outcomes}"
    if not summary["estimated_coverage"] > 0:
        return f"{text}."
    share, low, high = (100 * summary[f"estimated_coverage{end}"] for end in ("", "_low", "_high"))
    return (
        f"{text}, and in {share:.0f} % ({low:.0f} to {high:.0f} %) of those that were not used to "
        "choose the limits."
    )


def _optimality(result: Dispatch) -> list[str]:
    if result.status == "optimal":
        return []
    most = len(result.samples) - result.missed_bound
    bound = (
        f" No secure limits can hold more than {most:,} outcomes." if result.missed_bound else ""
    )
    return [f"It is not proven that the method could not do better.{bound}"]
