"""The sentence that says what is proven of a run, and what is not."""

from collections.abc import Mapping
from typing import Any

from dne_pypsa.errors import counted
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.model import held_text
from dne_pypsa.results.fields import Study
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.wording.cautions import why_held
from dne_pypsa.results.wording.owners import periods_beyond

AC_CHECK = "The AC check of the intact grid, which is no proof,"


def in_real_time(settings: Mapping[str, Any], verdict: str) -> str:
    """What a control in real time was held to. The `verdict` is that of the AC power flow."""
    outages = settings["branch_outages"]
    after = "The outages are covered in the DC model." if outages else "No outage is covered."
    return f"{verdict or 'The flows are those of the DC model. Voltages were not checked.'} {after}"


def security(result: Study | Schedule, setting: str = "") -> str:
    """What is proven and what is not. `setting` names what else sets this run apart."""
    summary = result.summary
    held = len(result.overloads)
    method = result.settings["method"]
    count = summary["periods"]
    failed = summary["emergency_periods"]
    if METHODS[method].foresee:
        return (
            f"Method '{method}' knows the outcome of {counted(count, 'period')} beforehand. It is "
            "a yardstick, and gives no limits that could be issued."
        )
    text = f"With method '{method}'{setting}, "
    if failed == count:
        return f"{text}no period has secure limits."
    which = f"{count - failed:,.0f} of {count:,.0f} periods" if failed else counted(count, "period")
    but = f", but for overloads {held_text(why_held(result), held)}" if held else ""
    text += f"the limits of {which} are proven secure in the DC model{but}."
    if "verified_periods" in summary:
        text += (
            f" The independent verifier confirms {counted(summary['verified_periods'], 'proof')}."
        )
    periods = result.periods[result.periods["status"] != "emergency"]
    short = (~periods["guaranteed"].astype(bool)).sum() if "guaranteed" in periods else 0
    if short:
        has_left = isinstance(result, Study) and periods_beyond(result) > 0
        beyond = " or an uncontrolled one went beyond its range" * has_left
        text += (
            f" In {counted(short, 'period')} a unit fell below its lower limit{beyond}, where no "
            "proof holds."
        )
    if "ac_passed_periods" not in summary:
        return f"{text} Voltages were not checked."
    passed = summary["ac_passed_periods"]
    some = f"only {passed:,.0f} of them" if passed < count - failed else counted(passed, "period")
    return (
        f"{text} {AC_CHECK} passes in {some if passed else 'none of them'}; "
        f"it found voltages from {summary['lowest_voltage']:.3f} to "
        f"{summary['highest_voltage']:.3f} per unit."
    )
