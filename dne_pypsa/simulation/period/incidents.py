"""What went less well than planned in a period, in a user's words and with what to try."""

from collections import Counter
from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from dne_pypsa.errors import amount, listing
from dne_pypsa.history.sampling import Samples, samples_needed
from dne_pypsa.history.scenarios import is_narrow
from dne_pypsa.limits.ac.linearisation import Checked
from dne_pypsa.limits.dispatcher import Decision, Dispatcher
from dne_pypsa.limits.methods import METHODS
from dne_pypsa.limits.runner import Runner, Stage
from dne_pypsa.limits.solver import OutOfTime
from dne_pypsa.model import Constraint, Period, Reason
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.verification.ac import AcCheck

_COLLAPSED = 0.01  # of the samples' spread; no outcome will fall within such ranges
_NARROWED = 0.25  # of the samples; `cost` leaves fewer beyond a limit by its own choice
_UNCOVERED = 1e-5  # MW; ten times the solver's rounding
_SPENT = 0.05  # of a storage's size
_STAGES = {
    Stage.PLANNING: ("looking ahead", "this period may take no heed of the later ones"),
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
    AC_DISPUTED = "AC disputed"
    AC_NARROWED = "AC narrowed"
    HUNTING = "hunting"
    COLLAPSE = "collapse"
    UNCOVERED = "uncovered"
    TIME = "time"
    FAILURE = "failure"
    SUBSTITUTE = "substitute"
    GUARANTEE = "guarantee"
    UNJUDGED = "unjudged"
    RAMPS = "ramps"
    SHED = "shed"
    RESERVE = "reserve"
    FROZEN = "frozen"
    MYOPIC = "myopic"
    UNSOLVED = "unsolved"
    MOVED = "moved"
    LEVEL = "level"
    SET_LEVEL = "set level"


class Incident(NamedTuple):
    kind: Kind
    text: str


def as_text(found: Iterable[Incident]) -> str:
    return " ".join(each.text for each in found)


def incidents_of(
    problem: Problem, step: int, dispatcher: Dispatcher, decision: Decision, samples: Samples
) -> list[Incident]:
    method = dispatcher.method
    runner = dispatcher.runner
    options = dispatcher.options
    plan = decision.plan
    checked = decision.ac
    period = decision.period
    found = list(_of_ac(checked) if checked else ())
    setbacks = list(_of_steps(runner, options))
    flow = dispatcher.flow
    if flow and flow.dispute:
        text = f"So {flow.toolkit.name} has solved every point, which takes longer."
        found.append(Incident(Kind.AC_DISPUTED, f"{flow.dispute} {text}"))
    setters = period.farms.setters
    if not method.foresee and setters.uncontrolled.any():
        found += _of_uncontrolled(decision, samples)
    upwards = method.rises_above_schedule
    # Where the envelopes have got the room, that is how it was to be shared.
    is_shared = plan.box.width[: len(setters.plants)] @ setters.envelopes > _UNCOVERED
    is_open = not (method.foresee or is_shared)
    if is_open and is_narrow(plan, samples, setters.plants, _COLLAPSED, upwards):
        advice = "" if setbacks else f" {_advice(period, decision.binding.values(), options)}"
        text = f"The limits have collapsed: they leave the units next to no range.{advice}"
        found += [Incident(Kind.COLLAPSE, text), *remedies(problem, step, period)]
    elif _lacks_reserve(decision, samples):
        unused = remedies(problem, step, period)
        if unused:
            found += [Incident(Kind.RESERVE, "A lack of reserve narrows the limits."), *unused]
    if decision.borrowed > 1e-6:
        text = (
            "The ramps alone reach no dispatch for the forecast, so the base points balance it "
            f"only with a correction of {amount(decision.borrowed)} MW, which the limits then lack."
        )
        found.append(Incident(Kind.RAMPS, text + " Try nowcast=True." * (not options.nowcast)))
    if options.guarantee:
        found += _of_guarantee(options.guarantee, decision, samples, options)
    if runner.substitute and Stage.LIMITS not in runner.setbacks:
        setbacks.append(Incident(Kind.SUBSTITUTE, runner.substitute))
    return found + setbacks


def remedies(problem: Problem, step: int, period: Period) -> list[Incident]:
    """For a period that lacks power or range: what was left unused, and the option that uses it."""
    system = problem.system
    storage = problem.system.storage.units
    found = []
    if system.unsolved:
        text = "Extendable assets stand at their existing capacity, so solve the network first."
        found.append(Incident(Kind.UNSOLVED, text))
    is_set = system.storage.least[step] == system.storage.most[step]
    is_set &= system.storage.size[step] > 0
    if is_set.any():
        names = listing((system.unit_names[at] for at in storage[is_set]), 3)
        text = f"The storage {names} has to reach a set level in this period, and cannot help."
        found.append(Incident(Kind.SET_LEVEL, text))
    if system.frozen:
        text = (
            f"The links or storage {listing(system.frozen, 3)} keep their schedule and do not "
            "help. Try flexible=True (--flexible)."
        )
        found.append(Incident(Kind.FROZEN, text))
    if not problem.options.look_ahead and len(system.hours) > 1 and problem.base_points is None:
        power = np.minimum(
            system.maximum[step, storage], system.storage.size[step] * _SPENT / period.hours
        )
        spent = storage[period.units.maximum[storage] < power - 1e-6]
        if spent.size:
            names = listing((system.unit_names[at] for at in spent), 3)
            text = (
                f"The storage {names} is spent, as no "
                "period saves for a later one. Try look_ahead=24 (--look-ahead 24)."
            )
            found.append(Incident(Kind.MYOPIC, text))
    return found


def _of_uncontrolled(decision: Decision, samples: Samples) -> Iterator[Incident]:
    period = decision.period
    signs = period.columns.data_signs
    covered = period.farms.groups.split(decision.plan.box)[0].times(signs)
    wanted = samples.reach.times(signs)
    lacking = (wanted.width - covered.width) * period.farms.setters.uncontrolled
    if lacking.max() > _UNCOVERED:
        names = np.array(period.columns.farm_names)
        order = np.argsort(-lacking, kind="stable")[: np.count_nonzero(lacking > _UNCOVERED)]
        worst = order[0]
        text = (
            f"The grid cannot carry every sample of the uncontrolled {listing(names[order], 3)}, "
            f"so the proof covers less: '{names[worst]}' from {covered.lower[worst]:,.4g} to "
            f"{covered.upper[worst]:,.4g} MW, of {wanted.lower[worst]:,.4g} to "
            f"{wanted.upper[worst]:,.4g} MW. Beyond that, load may be shed."
        )
        yield Incident(Kind.UNCOVERED, text)


def _lacks_reserve(decision: Decision, samples: Samples) -> bool:
    """Whether many samples lie beyond a limit that the reserve has stopped."""
    reserve = Constraint.RESERVE_UP, Constraint.RESERVE_DOWN
    stopped = [side for side, each in decision.binding.items() if each.constraint in reserve]
    if not stopped:
        return False
    outputs = decision.period.farms.groups.with_totals(samples.limits)
    beyond = np.hstack([outputs, -outputs]) > decision.plan.box.sides + 1e-6
    return bool(beyond[:, stopped].mean(0).max() > _NARROWED)


def _of_guarantee(
    share: float, decision: Decision, samples: Samples, options: Options
) -> Iterator[Incident]:
    count = len(samples.unseen)
    needed = samples_needed(share)
    reached = guaranteed_share(decision, samples)
    if reached < share:
        first_lower = len(decision.plan.box.upper)
        binding = [each for side, each in decision.binding.items() if side >= first_lower]
        advice = f" {_advice(decision.period, binding, options)}" if binding else ""
        text = f"guarantee={share:g} is not reached: the proof covers {reached:.0%} of the samples."
        yield Incident(Kind.GUARANTEE, text + advice)
    if count < needed:
        text = (
            f"The history is too short to tell whether guarantee={share:g} holds: that takes "
            f"{needed} samples that were not fitted, and there are {count}. Give more rows or "
            "members, or lower limit_samples."
        )
        yield Incident(Kind.UNJUDGED, text)


def guaranteed_share(decision: Decision, samples: Samples) -> float:
    """Of the unseen samples, or else the fitted, those whose capped output is within the proof."""
    farms = decision.period.farms
    groups = farms.groups
    box = decision.plan.box
    # No output is below its range, and the cap keeps to the upper limits.
    if (box.lower == farms.widest.lower).all() and not farms.setters.uncontrolled.any():
        return 1.0
    outputs = farms.capped(box, samples.unseen if len(samples.unseen) else samples.limits)
    return float(box.contains(groups.with_totals(outputs), 1e-6).mean())


def _of_steps(runner: Runner, options: Options) -> Iterator[Incident]:
    """The first that ran out of time, and the first that failed."""
    stages = {stage: reason for stage, reason in runner.setbacks.items() if stage in _STAGES}
    late = [stage for stage, reason in stages.items() if isinstance(reason, OutOfTime)]
    for stage in late[:1]:
        doing, effect = _STAGES[stage]
        text = f"The time limit of {options.time_limit:g} s ran out while {doing}, so {effect}."
        yield Incident(Kind.TIME, f"{text} Try a longer time_limit, or fewer samples.")
    for stage in [stage for stage in stages if stage not in late][:1]:
        doing, effect = _STAGES[stage]
        other = "other solver_options" if options.solver_options else "another method"
        text = f"A step failed while {doing} ({stages[stage]}), so {effect}. Try {other}."
        yield Incident(Kind.FAILURE, text)


def _of_ac(checked: Checked) -> Iterator[Incident]:
    if not checked.findings.passed:
        text = (
            f"These limits must not be used. {AcCheck(checked.findings.table)._verdict} Check "
            "the network's own power flow, with no renewable output."
        )
        yield Incident(Kind.AC_FAILED, text)
    elif checked.findings.holds_any:
        text = f"No dispatch cures every AC violation: {checked.findings.held}."
        advice = "The limits make it no worse. Check the taps and the voltage set points."
        yield Incident(Kind.AC_HELD, f"{text} {advice}")
    if checked.findings.hunting:
        text = (
            f"The tap of {listing(checked.findings.hunting, 3)} hunts at some outputs: no position "
            "gives a voltage within its dead band. The limits hold at the positions on both sides. "
            "Make the dead band wider than a step."
        )
        yield Incident(Kind.HUNTING, text)
    if checked.findings.passed and not checked.settled:
        text = "The AC check did not settle, so the limits may be narrower than it needs."
        yield Incident(Kind.AC_NARROWED, text)


def _advice(period: Period, binding: Iterable[Reason], options: Options) -> str:
    if not len(period.units.movable):
        return "No unit can correct its output. Give some a range with corrective."
    causes = Counter(reason[:2] for reason in binding)
    for (constraint, name), _ in causes.most_common():
        if constraint is Constraint.VOLTAGE:
            return f"Bus '{name}' is at the edge of its voltage band. Check the taps."
        if name:
            return f"'{name}' is full. Check its rating, or give units near it a corrective range."
        if constraint in (Constraint.RESERVE_UP, Constraint.RESERVE_DOWN):
            return f"The units have no {constraint}. Widen their corrective ranges or ramps."
        if constraint is Constraint.USER:
            return "Check the constraints of extra_functionality."
    if METHODS[options.method].weighs_curtailment:
        return "More range would cost more than it saves. Check curtailment_price."
    return "Try method='cost'." if options.widen else "Try widen=True, or method='cost'."
