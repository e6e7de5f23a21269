"""What is proven of a result, what was and was not checked, and how often the limits hold."""

import pandas as pd

from dne_pypsa.errors import counted, joined, listing, moment
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.model import NO_RATING, Constraint, held_text
from dne_pypsa.results.fields import INSIDE, Dispatch, Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.summaries import envelopes_of
from dne_pypsa.results.wording.cautions import why_held
from dne_pypsa.results.wording.owners import has_plants, periods_beyond
from dne_pypsa.verification.ac import ANYWAY, NO_BAND

_AC_CHECK = "The AC check of the intact grid, which is no proof,"
_NO_CONSTRAINT = (Constraint.CAPACITY, Constraint.UNKNOWN, "method")


def _outages(result: Dispatch | Schedule | Study | Hosting) -> str:
    """Those that are covered, in words. It is empty if there are none."""
    count = result.settings.get("outage_count")
    if count is None:  # before format 12
        return "branch outages that do not split the grid" * bool(result.settings["branch_outages"])
    return counted(count, "branch outage") if count else ""


def scope(result: Dispatch | Schedule | Study | Hosting) -> str:
    """What was checked, and what was not."""
    settings = result.settings
    checked: list[str] = []
    unchecked: list[str] = []
    (unchecked if NO_RATING in result.assumptions else checked).append("ratings")
    outages = _outages(result)
    checked += [outages] * bool(outages)
    unchecked.append("other outages" if outages else "outages")
    has_voltages = settings.get("ac") and NO_BAND not in result.assumptions
    (checked if has_voltages else unchecked).append("voltages")
    uncontrolled = settings.get("uncontrolled")
    if uncontrolled:
        checked.append(f"the errors of {listing(uncontrolled, 3)}")
    unchecked.append("errors in anything else" if uncontrolled else "errors in the load")
    return f"Checked: {joined(checked or ['the balance'])}. Not checked: {joined(unchecked)}."


def only_voltage(causes: pd.DataFrame, weight: str) -> str:
    """If every constraint in a table of causes is a voltage, the bus that weighs most."""
    causes = causes[~causes["constraint"].isin(_NO_CONSTRAINT)]
    if set(causes["constraint"]) != {Constraint.VOLTAGE}:
        return ""
    return str(causes.groupby("branch")[weight].sum().astype(float).idxmax())


def in_real_time(result: Study | Hosting, verdict: str) -> str:
    """What a control in real time was held to. The `verdict` is that of the AC power flow."""
    outages = " The outages are checked in the DC model." * bool(verdict and _outages(result))
    return f"{verdict or 'The flows are those of the DC model.'}{outages} {scope(result)}"


def security(result: Dispatch | Schedule | Study, setting: str = "") -> str:
    """What is proven and what is not. `setting` names what else sets this run apart."""
    if isinstance(result, Dispatch):
        stops = result.binding[result.binding["room_mw"] == 0].assign(periods=1)
        return _in_order(result, stops, *_of_one_period(result))
    method = result.settings["method"]
    count = result.summary["periods"]
    if result.settings.get("real_time"):
        return f"All output is controlled in real time, so no limits are issued. {scope(result)}"
    if METHODS[method].foresee:
        return (
            f"Method '{method}' knows the outcome of {counted(count, 'period')} beforehand. It is "
            f"a yardstick, and gives no limits that could be issued. {scope(result)}"
        )
    if result.summary["emergency_periods"] == count:
        return f"With method '{method}'{setting}, no period has secure limits."
    return _in_order(result, result.binding, *_of_periods(result, setting))


def _in_order(
    result: Dispatch | Schedule | Study, stops: pd.DataFrame, proof: str, ac_check: str
) -> str:
    """Where only voltage narrows the limits, the AC check matters more than the DC proof."""
    bus = only_voltage(stops, "periods")
    lead = f"Voltage is always what stops a limit first, most often at '{bus}'."
    sentences = [lead, ac_check, proof] if bus else [proof, ac_check]
    return " ".join(filter(None, [*sentences, scope(result)]))


def _of_one_period(result: Dispatch) -> tuple[str, str]:
    but = " but for held overloads" if len(result.overloads) else ""
    proof = (
        f"The limits of method '{result.settings['method']}' for {moment(result.snapshot)} are "
        f"proven secure in the DC model{but}."
    )
    if "verified" in result.summary:
        does = "confirms" if result.summary["verified"] else "could not confirm"
        proof += f" The independent verifier {does} these limits."
    return proof, "" if result.ac.empty else f"{_AC_CHECK} passes{_anyway(result)}."


def _of_periods(result: Schedule | Study, setting: str) -> tuple[str, str]:
    summary = result.summary
    count = summary["periods"]
    secure = count - summary["emergency_periods"]
    which = f"{secure:,.0f} of {count:,.0f} periods" if secure < count else counted(count, "period")
    overloads = len(result.overloads)
    but = f", but for overloads {held_text(why_held(result), overloads)}" if overloads else ""
    proof = (
        f"With method '{result.settings['method']}'{setting}, the limits of {which} are proven "
        f"secure in the DC model{but}."
    )
    if "verified_periods" in summary:
        confirmed = counted(summary["verified_periods"], "proof")
        proof += f" The independent verifier confirms {confirmed}."
    if "ac_passed_periods" not in summary:
        return proof, ""
    passed = summary["ac_passed_periods"]
    periods = f"{'only ' * int(passed < secure)}{counted(passed, 'period')}"
    span = f"{summary['lowest_voltage']:.3f} to {summary['highest_voltage']:.3f} per unit"
    return (
        proof,
        f"{_AC_CHECK} passes in {periods}{_anyway(result)}; it found voltages from {span}.",
    )


def _anyway(result: Dispatch | Schedule | Study) -> str:
    return ", but for violations that exist anyway" * bool((result.ac["verdict"] == ANYWAY).any())


def held(study: Study, whose: str = "The") -> list[str]:
    """In how many periods the proof applied to what really happened."""
    periods = study.periods
    count = len(periods)
    has_limits = periods["status"] != "emergency"
    if study._knows_outcome or study.settings.get("real_time") or not has_limits.any():
        return []
    is_short = has_limits & ~periods["guaranteed"].astype(bool)
    kept = int((has_limits & ~is_short).sum())
    if kept == count:
        return [f"{whose} limits held in {'every' if count > 1 else 'the'} period."]
    causes = {
        "a unit fell below its lower limit": is_short.any(),
        "an uncontrolled one left its range": periods_beyond(study) > 0,
        "there were no limits": not has_limits.all(),
    }
    why = ", or ".join(cause for cause, applies in causes.items() if applies)
    return [
        f"{whose} limits held in {kept:,} of {counted(count, 'period')} "
        f"({100 * kept / count:.1f} %). In the rest {why}, so no proof applied."
    ]


def expected_to_hold(result: Dispatch | Schedule) -> list[str]:
    """As `held`, for outcomes that are yet to come. It needs samples that did not shape them."""
    if isinstance(result, Dispatch):
        share = result.summary.get("estimated_guarantee")
        lower = result.limits["lower"].drop(envelopes_of(result))
    else:
        issued = result.periods[result.periods["validity"] != "none"]
        share = issued["estimated_guarantee"].mean()
        lower = result.lower.drop(columns=envelopes_of(result)).max()
    has_zones = bool(result.settings.get("uncontrolled"))
    can_fail = (
        has_zones or len(result.group_limits) or (has_plants(result) and lower.max() > INSIDE)
    )
    if pd.isna(share) or not can_fail:
        return []
    beyond = ", or an uncontrolled one leaves its range" * has_zones
    return [
        f"The limits are expected to hold in {100 * share:.1f} % of outcomes. No proof applies "
        f"once a unit falls below its lower limit{beyond}."
    ]
