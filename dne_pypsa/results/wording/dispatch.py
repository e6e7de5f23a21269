"""What one period's limits are."""

from dne_pypsa.errors import amount, moment
from dne_pypsa.results.fields import Dispatch
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.summaries import UNUSABLE, envelopes_of
from dne_pypsa.results.wording.cautions import UNPRICED, cuts_for_free
from dne_pypsa.results.wording.owners import has_plants, owners
from dne_pypsa.results.wording.security import expected_to_hold, security
from dne_pypsa.results.wording.tables import is_zero


def dispatch_answer(result: Dispatch) -> list[str]:
    method = result.settings["method"]
    when = moment(result.snapshot)
    if result.status == UNUSABLE:
        return [f"Method '{method}' has found no limits for {when} that pass the AC check."]
    proven = security(result)
    if not has_plants(result):
        return [proven, *owners(result), *_optimality(result)]
    measure = Measure.of(result)
    totals = result._totals()
    plants = result.limits.index.drop(envelopes_of(result))
    samples = result.samples[plants]
    lower, upper = (measure.number(totals[side].sum()) for side in ("lower", "upper"))
    start = "up" if is_zero(totals["lower"]) else f"from {lower}"
    who = "The renewable unit"
    if len(plants) > 1:
        who = f"Together, the {len(plants):,} renewable units"
    forecast = f"{measure.number(result.forecast.reindex(plants).sum())} {measure.power}"
    cut = result._expected_cut().drop(envelopes_of(result)).sum()
    return [
        proven,
        f"{who} may give {start} to {upper} {measure.power}"
        + f", and the forecast is {forecast}" * bool(len(result.forecast))
        + f". On average, {measure.number(cut)} {measure.power} will lie above the limits, and "
        f"generation will cost {amount(result.expected_cost)}.",
        *owners(result),
        *expected_to_hold(result),
        *_optimality(result),
        *[UNPRICED] * cuts_for_free(result, cut, samples.mean().sum()),
    ]


def _optimality(result: Dispatch) -> list[str]:
    if result.status == "optimal":
        return []
    most = len(result.samples) - result.missed_bound
    bound = f" No secure limits cover more than {most:,} samples." if result.missed_bound else ""
    return [f"It is not proven that the method could not do better.{bound}"]
