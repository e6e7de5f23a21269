"""What went less well than planned in a period, in a user's words and with what to try."""

from collections import Counter

from dne_pypsa.limits.ac.rounds import Checked
from dne_pypsa.limits.outlook import range_share
from dne_pypsa.limits.solver.clock import Clock, OutOfTime
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Period
from dne_pypsa.model.plan import Plan, Reason
from dne_pypsa.options import Options
from dne_pypsa.verification.ac import VERDICTS, AcCheck, describe

_COLLAPSED = 0.01  # the ranges as a share of the samples' spread
_STAGES = {
    "limits": ("choosing the limits", "they may be narrower than they could be"),
    "base points": ("choosing the base points", "they may cost more than they need to"),
    "widening": ("widening the limits", "they may be narrower than they could be"),
    "pricing": ("pricing the limits", "expected_cost is that of the schedule"),
    "explaining": ("looking for what stops each limit", "some causes are unknown"),
}


def setbacks(
    period: Period,
    plan: Plan,
    reasons: list[Reason],
    samples: Array,
    options: Options,
    clock: Clock,
) -> str:
    """One or more sentences, or nothing if all went well."""
    stages = {name: reason for name, reason in clock.setbacks.items() if name in _STAGES}
    late = [name for name, reason in stages.items() if isinstance(reason, OutOfTime)]
    found = []
    share = range_share(plan, samples, upwards=options.method != "forecast")
    if options.method != "hindsight" and share < _COLLAPSED:
        advice = "" if stages else f" {_advice(period, reasons)}"
        found.append(f"The limits have collapsed: they leave the units next to no range.{advice}")
    if late:
        doing, effect = _STAGES[late[0]]
        found.append(
            f"The time limit of {options.time_limit:g} s ran out while {doing}, so {effect}. "
            "Try a longer time_limit, or fewer samples."
        )
    for name in [name for name in stages if name not in late][:1]:
        doing, effect = _STAGES[name]
        other = "other solver_options" if options.solver_options else "another method"
        found.append(f"A step failed while {doing} ({stages[name]}), so {effect}. Try {other}.")
    if "coverage" in clock.setbacks and "limits" not in stages:
        found.append(
            "Next to no sample can be held in every unit at once, so these are the limits of "
            "method='energy', which buys range at any price. Try method='cost'."
        )
    return " ".join(found)


def ac_setback(checked: Checked) -> str:
    check = AcCheck(checked.table)
    if not check:
        return f"{check.message} Check the network's own power flow, with no renewable output."
    if (anyway := checked.table["verdict"] == VERDICTS[1]).any():
        return (
            f"No dispatch cures every AC violation: {describe(checked.table[anyway])}. The limits "
            "make it no worse. Check the taps and the voltage set points."
        )
    narrowed = "The AC check did not settle, so the limits were drawn in until it passed."
    return f"{narrowed} Try a longer time_limit." * checked.narrowed


def _advice(period: Period, reasons: list[Reason]) -> str:
    if not len(period.movable):
        return "No unit can correct its output. Give some a range with corrective."
    causes = Counter(reason[:2] for reason in reasons if reason.binds)
    for (constraint, name), _ in causes.most_common():
        if constraint == "voltage":
            return f"Bus '{name}' is at the edge of its voltage band. Check the taps."
        if name:
            return f"'{name}' is full. Check its rating, or give units near it a corrective range."
        if constraint.startswith("reserve"):
            return f"The units have no {constraint}. Widen their corrective ranges or ramps."
        if constraint == "extra_functionality":
            return "Check the constraints of extra_functionality."
    return "Try widen=True, or method='cost'."
