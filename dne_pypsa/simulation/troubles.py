"""What went less well than planned in a period, in a user's words and with what to try."""

from collections import Counter
from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

from dne_pypsa.history.scenarios import range_share
from dne_pypsa.limits.ac.linearisation import Checked
from dne_pypsa.limits.dispatcher import Decision, Dispatcher
from dne_pypsa.limits.runner import Runner, Stage
from dne_pypsa.limits.solver import OutOfTime
from dne_pypsa.model import Array, Constraint, Period, Reason
from dne_pypsa.options import Options
from dne_pypsa.verification.ac import VERDICTS, AcCheck, describe

_COLLAPSED = 0.01  # of the samples' spread; no outcome will fall within such ranges
_STAGES = {
    Stage.LIMITS: ("choosing the limits", "they may be narrower than they could be"),
    Stage.BASE_POINTS: ("choosing the base points", "they may cost more than they need to"),
    Stage.WIDENING: ("widening the limits", "they may be narrower than they could be"),
    Stage.PRICING: ("pricing the limits", "expected_cost is that of the schedule"),
    Stage.CHECKING: ("fitting the limits to the AC check", "they may be narrower than needed"),
    Stage.COUNTING: ("counting the load that may be shed", "total_cost is unknown"),
    Stage.EXPLAINING: ("looking for what stops each limit", "some causes are unknown"),
}


class Kind(StrEnum):
    """A simulation warns once of each."""

    EMERGENCY = "emergency"
    UNPROVEN = "unproven"
    UNBALANCED = "unbalanced"
    AC_FAILED = "AC failed"
    AC_HELD = "AC held"
    AC_NARROWED = "AC narrowed"
    COLLAPSE = "collapse"
    TIME = "time"
    FAILURE = "failure"
    SUBSTITUTE = "substitute"


class Trouble(NamedTuple):
    kind: Kind
    text: str


def as_text(found: Iterable[Trouble]) -> str:
    return " ".join(each.text for each in found)


def troubles_of(dispatcher: Dispatcher, decision: Decision, samples: Array) -> list[Trouble]:
    method, runner, options = dispatcher.method, dispatcher.runner, dispatcher.options
    plan, checked = decision.plan, decision.ac
    found, setbacks = list(_of_ac(checked) if checked else ()), list(_of_steps(runner, options))
    if not method.foresee and range_share(plan, samples, method.rises_above_schedule) < _COLLAPSED:
        advice = "" if setbacks else f" {_advice(decision.period, decision.reasons)}"
        text = f"The limits have collapsed: they leave the units next to no range.{advice}"
        found.append(Trouble(Kind.COLLAPSE, text))
    if runner.substitute and Stage.LIMITS not in runner.setbacks:
        setbacks.append(Trouble(Kind.SUBSTITUTE, runner.substitute))
    return found + setbacks


def _of_steps(runner: Runner, options: Options) -> Iterator[Trouble]:
    """The first that ran out of time, and the first that failed."""
    stages = {stage: reason for stage, reason in runner.setbacks.items() if stage in _STAGES}
    late = [stage for stage, reason in stages.items() if isinstance(reason, OutOfTime)]
    for stage in late[:1]:
        doing, effect = _STAGES[stage]
        text = f"The time limit of {options.time_limit:g} s ran out while {doing}, so {effect}."
        yield Trouble(Kind.TIME, f"{text} Try a longer time_limit, or fewer samples.")
    for stage in [stage for stage in stages if stage not in late][:1]:
        doing, effect = _STAGES[stage]
        other = "other solver_options" if options.solver_options else "another method"
        text = f"A step failed while {doing} ({stages[stage]}), so {effect}. Try {other}."
        yield Trouble(Kind.FAILURE, text)


def _of_ac(checked: Checked) -> Iterator[Trouble]:
    if not (check := AcCheck(checked.table)):
        text = f"{check.message} Check the network's own power flow, with no renewable output."
        yield Trouble(Kind.AC_FAILED, text)
    elif (anyway := checked.table["verdict"] == VERDICTS[1]).any():
        text = f"No dispatch cures every AC violation: {describe(checked.table[anyway])}."
        advice = "The limits make it no worse. Check the taps and the voltage set points."
        yield Trouble(Kind.AC_HELD, f"{text} {advice}")
    elif checked.narrowed:
        text = "The AC check did not settle, so the limits were drawn in until it passed."
        yield Trouble(Kind.AC_NARROWED, f"{text} Try a longer time_limit.")


def _advice(period: Period, reasons: list[Reason]) -> str:
    if not len(period.movable):
        return "No unit can correct its output. Give some a range with corrective."
    causes = Counter(reason[:2] for reason in reasons if reason.binds)
    for (constraint, name), _ in causes.most_common():
        if constraint is Constraint.VOLTAGE:
            return f"Bus '{name}' is at the edge of its voltage band. Check the taps."
        if name:
            return f"'{name}' is full. Check its rating, or give units near it a corrective range."
        if constraint in (Constraint.RESERVE_UP, Constraint.RESERVE_DOWN):
            return f"The units have no {constraint}. Widen their corrective ranges or ramps."
        if constraint is Constraint.USER:
            return "Check the constraints of extra_functionality."
    return "Try widen=True, or method='cost'."
