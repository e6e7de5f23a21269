"""Sequential linearisation. A round solves the period with some tangents, searches the limits for
their worst points, and takes new tangents there. The rounds end once the limits pass and no
tangent wastes range.

Tangents only add to the DC limits, so the plan of every round is proven secure in the DC model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from dne_pypsa.limits.ac.corrections import Corrections
from dne_pypsa.limits.ac.cure import Incurable, least_violation
from dne_pypsa.limits.ac.findings import Findings
from dne_pypsa.limits.ac.guards import Guard, for_tangents, with_new_guards
from dne_pypsa.limits.ac.search import search
from dne_pypsa.limits.ac.stress import Leads, Stress, StressTest
from dne_pypsa.limits.ac.tangents import PASS, Tangents
from dne_pypsa.limits.fast.master import Solved, Workspace
from dne_pypsa.limits.runner import Runner, Stage
from dne_pypsa.model import Array, Box, Period, Plan

_MOST_ROUNDS = 14  # each is a whole solve, and tangents that have not settled by then cycle
_STRICT_ROUNDS = 3  # later ones may waste two tolerances, as two tangents can take turns at that
_MOST_TIME = 0.5  # of the time limit; a round that starts later has no time left for its search
_NO_GAIN = 0.003  # of the room; a round takes as long as the period does in DC
_HALVINGS = 6  # of the way from a point that passes to limits that fail; each is a whole search

Solve = Callable[[Period], Solved | None]  # None if no dispatch is secure


@dataclass(frozen=True, eq=False)
class Linearisation:
    """All that a round starts from."""

    tangents: Tangents
    bounds: Array  # by side, raised where no dispatch keeps them
    leads: Leads | None = None
    rounds: int = 0  # that came before it
    guards: tuple[Guard, ...] = ()
    # By side, how far within its bound the rows keep it, where tangents alone do not settle.
    reserves: Array | float = 0.0

    @property
    def rows(self) -> Tangents:
        return reduce(add, (each.rows for each in self.guards), self.tangents)

    def added_to(self, test: StressTest) -> Period:
        return self.rows.added_to(test, self.bounds, self.reserves)


@dataclass(frozen=True, eq=False)
class Round:
    work: Workspace
    plan: Plan
    stress: Stress
    zones: Array  # of the regulators, by which its guards go
    passes: bool
    settled: bool
    next_start: Linearisation

    @property
    def room(self) -> float:
        """The MW of range, and those of the schedule, which is all that hindsight has."""
        return float(self.plan.box.width.sum() + self.plan.scheduled.sum())


@dataclass(frozen=True, eq=False)
class Checked:
    period: Period  # with the rows that the plan keeps to
    plan: Plan
    findings: Findings
    settled: bool  # if not, the limits may be narrower than the AC check needs
    passed: Round | None  # for the next period to start from
    test: StressTest
    bounds: Array

    def admits(self, output: Array) -> bool:
        """Whether one more point passes too."""
        return _passes(self.test, self.test.run({"schedule": output}), self.bounds)


def linearise(test: StressTest, solve: Solve, before: Round | None) -> Checked | None:
    """None if the period has no secure dispatch even in the DC model."""
    incurable = Incurable(test)
    warm = _recalled(test, before) if before else None
    first = _round(incurable, solve, warm) if warm else None
    cold = Linearisation(Tangents.none(test.period), test.bounds)
    first = first or _round(incurable, solve, cold)
    if first is None:
        return None
    rounds = [first]
    while len(rounds) < _MOST_ROUNDS and not rounds[-1].settled:
        start = rounds[-1].next_start
        is_new = len(start.rows) or rounds[-1].passes
        another = is_new and _has_time(test.runner) and _round(incurable, solve, start)
        if not another:
            break
        rounds.append(_settled_if_no_gain(test, another, rounds))
    best = _best(rounds)
    if not best.passes:
        best = _drawn_in(incurable, best)
    stress = best.stress
    bounds = best.next_start.bounds
    test.flow.remember_worst(test.period, stress.points, test.bounds)
    return Checked(
        best.work.period,
        best.plan if best.settled else replace(best.plan, optimal=False),
        Findings.of(test, stress, bounds),
        best.settled,
        best if best.passes else None,
        test,
        bounds,
    )


def _settled_if_no_gain(test: StressTest, new: Round, rounds: list[Round]) -> Round:
    """Losses bend a loading both ways, so on a meshed grid some tangent always overstates a little.
    If new ones lead back to the same range, there is nothing more to win."""
    most = max((each.room for each in rounds if each.passes), default=None)
    if new.settled or not new.passes or most is None or abs(new.room - most) > _NO_GAIN * abs(most):
        return new
    return replace(new, settled=True, next_start=_for_next_period(test, new.stress, new.next_start))


def _for_next_period(test: StressTest, stress: Stress, state: Linearisation) -> Linearisation:
    aims = state.bounds - state.reserves
    tight = (each for each in state.guards if each.is_tight(test, stress, aims))
    guards = tuple(each for each in tight if not each.is_in_doubt(test, stress, aims))
    tangents = Tangents.near(test, for_tangents(test, stress, guards), state.bounds)
    return Linearisation(tangents, state.bounds, stress.leads, guards=guards)


def _best(rounds: list[Round]) -> Round:
    """Of those that pass, the one that has settled, or else the widest."""
    if rounds[-1].settled:
        return rounds[-1]
    passing = [each for each in rounds[::-1] if each.passes]
    return max(passing, key=lambda each: each.room, default=rounds[-1])


def _recalled(test: StressTest, before: Round) -> Linearisation | None:
    """An earlier period's tangents, moved by what the loads have changed since."""
    tangents = before.next_start.tangents
    old = before.stress.points
    if len(tangents):
        # Its taps are held, or a step would be taken for a change of the loads.
        sources, of_side = np.unique(old.sources[0, tangents.sides], return_inverse=True)
        named = {f"probe {each}": old.outputs[0] for each in sources}
        now, diverged = test.flow.solve(test.period, named, old.solutions.states[sources])
        if diverged:
            return None
        tangents = tangents.moved(now.sides[of_side, tangents.sides] - old.sides[0, tangents.sides])
        tangents = tangents[np.isfinite(tangents.offsets)]
    none = Tangents.none(test.period)
    guards = (replace(each, rows=none, is_recalled=True) for each in before.next_start.guards)
    is_alike = np.array_equal(before.zones, test.flow.regulators(test.period).zones)
    renewed = tuple(each.renewed(test, before.stress, test.bounds) for each in guards if is_alike)
    return Linearisation(tangents, test.bounds, before.next_start.leads, guards=renewed)


def _has_time(runner: Runner) -> bool:
    runner.enter(Stage.CHECKING, _MOST_TIME)
    in_time = runner.attempt(runner.clock.remaining)
    runner.enter(Stage.CHECKING)
    return bool(in_time)


def _round(incurable: Incurable, solve: Solve, state: Linearisation) -> Round | None:
    test = incurable.test
    solved = solve(state.added_to(test))
    if not solved and len(state.rows):
        solved, state = _relaxed(incurable, solve, state)
    if not solved:
        return None
    work, plan = solved
    corrections = Corrections(test, plan, work.flow_limits)
    stress = search(test, plan, corrections, state.bounds, state.leads)
    passes = _passes(test, stress, state.bounds)
    test.runner.note(f"the AC check {'passes' if passes else 'fails'} at these limits")
    zones = test.flow.regulators(test.period).zones
    if not passes:
        return Round(work, plan, stress, zones, False, False, _after_failing(test, stress, state))
    return Round(work, plan, stress, zones, True, *_after_passing(test, stress, state))


def _after_failing(test: StressTest, stress: Stress, state: Linearisation) -> Linearisation:
    """Limits that fail may lie far beyond where the next will, so their leads are not kept.

    A corrective dispatch runs up to a loading's tangents, and passes the bound between any two of
    them. So a side that fails again and again gets a reserve."""
    bounds = state.bounds
    guards = with_new_guards(test, stress, bounds, state.guards)
    plain = for_tangents(test, stress, guards)
    tangents = state.tangents.after_failing(test, plain, bounds)
    if any(each.bars for each in guards):  # these are for the states that it leaves
        tangents += state.tangents[np.isinf(plain.worst[state.tangents.sides])]
    reserves = state.reserves
    # With one infeed a failing round is mostly one more step of Newton's method, or of a tap.
    overdue = state.rounds - _STRICT_ROUNDS * (1 + test.period.redispatch.has_one_infeed)
    if overdue >= 0:
        tolerance = test.flow.tolerance
        excess = test.excess(stress, bounds)
        fails_again = (excess > 0) & np.isin(np.arange(len(bounds)), state.rows.sides)
        reserves = reserves + tolerance * fails_again * excess.clip(PASS, 2.0 ** (overdue + 1))
    return Linearisation(tangents, bounds, state.leads, state.rounds + 1, guards, reserves)


def _after_passing(
    test: StressTest, stress: Stress, state: Linearisation
) -> tuple[bool, Linearisation]:
    """Whether the rounds have settled, and what the next round or period starts from."""
    bounds = state.bounds
    aims = bounds - state.reserves
    allowed = 1 + (state.rounds >= _STRICT_ROUNDS)
    needed = [
        each
        for each in state.guards
        if not (each.is_recalled and each.is_in_doubt(test, stress, aims))
    ]
    guards = tuple(each.renewed(test, stress, bounds) for each in needed)
    plain = for_tangents(test, stress, guards)
    wastes = [old.waste(test, new, stress, aims) for old, new in zip(needed, guards, strict=True)]
    wastes += list(state.tangents.waste(test, plain, aims))
    unused = np.minimum(state.reserves, (bounds - stress.worst).clip(0))
    is_kept_in = np.isin(np.arange(len(bounds)), state.rows.tight(test, stress, aims))
    # A reserve that is given back may fail again, so it has to be worth twice as much.
    wastes += list((unused / test.flow.tolerance)[is_kept_in] / 2)
    if max(wastes, default=0) <= allowed and len(needed) == len(state.guards):
        return True, _for_next_period(test, stress, state)
    tangents = state.tangents.after_wasting(test, plain, aims)
    reserves = state.reserves - unused
    return False, Linearisation(tangents, bounds, stress.leads, state.rounds + 1, guards, reserves)


def _passes(test: StressTest, stress: Stress, bounds: Array) -> bool:
    return not stress.diverged and bool(test.excess(stress, bounds).max() <= PASS)


def _relaxed(
    incurable: Incurable, solve: Solve, state: Linearisation
) -> tuple[Solved | None, Linearisation]:
    """The rows leave no dispatch. Either some bounds cannot be kept, or the rows were taken too
    far from the dispatch that keeps them."""
    test = incurable.test
    if incurable.best is None:
        return None, state
    bounds = incurable.bounds
    tries = []
    if (bounds > state.bounds).any() or np.any(state.reserves):
        tries += [state, replace(state, tangents=state.tangents.whole)]
    at_cure = Tangents.near(test, incurable.best, bounds, state.rows).whole
    tries.append(replace(state, tangents=at_cure, guards=()))
    for each in tries:
        relaxed = replace(each, bounds=bounds, reserves=0.0)
        solved = solve(relaxed.added_to(test))
        if solved:
            return solved, relaxed
    return None, state


def _drawn_in(incurable: Incurable, failed: Round) -> Round:
    """Secure plans form a convex set. So the widest that passes is sought on the way to the failed
    one, from its own schedule or from the nearest point to that which passes."""
    test = incurable.test
    work = failed.work
    period = work.period
    bounds = incurable.bounds
    found = replace(failed, next_start=replace(failed.next_start, bounds=bounds))
    output = _passing_base_case(incurable, failed)
    if output is None:
        return found
    scheduled = period.columns.of_farms(output)
    totals = period.farms.groups.with_totals(scheduled)
    point = Plan(Box(totals, totals), period.columns.of_units(output), scheduled)

    def at(share: float) -> Round | None:
        plan = point.towards(failed.plan, share)
        stress = search(test, plan, Corrections(test, plan, work.flow_limits, bounds), bounds)
        passes = _passes(test, stress, bounds)
        return replace(found, plan=plan, stress=stress, passes=True) if passes else None

    widest = None
    reached = 0.0
    for halving in range(1, _HALVINGS + 1):
        wider = at(reached + 0.5**halving)
        if wider:
            widest = wider
            reached += 0.5**halving
        if widest and test.runner.clock.expired:
            break
    return widest or at(0.0) or found


def _passing_base_case(incurable: Incurable, failed: Round) -> Array | None:
    test = incurable.test
    period = failed.work.period
    span = period.base_case
    own = test.run({"schedule": failed.plan.base_case(period.columns)})
    for start in own, incurable.best:
        if start and start.points and span.contains(start.points.outputs[0], 1e-6):
            safe = least_violation(test, start, span, incurable.bounds, user=failed.work.user_rows)
            if _passes(test, safe, incurable.bounds):
                return safe.points.outputs[0]
    return None
