"""Sequential linearisation. A round solves the period with some tangents, searches the limits for
their worst points, and takes new tangents there. The rounds end once the limits pass and no
tangent wastes range.

Tangents only add to the DC limits, so the plan of every round is proven secure in the DC model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dne_pypsa.limits.ac.findings import Findings
from dne_pypsa.limits.ac.search import search
from dne_pypsa.limits.ac.stress import Leads, Stress, StressTest
from dne_pypsa.limits.ac.tangents import PASS, Tangents
from dne_pypsa.limits.fast.master import Solved, Workspace
from dne_pypsa.limits.runner import RETREATS, Runner, Stage
from dne_pypsa.limits.security import with_held_overloads
from dne_pypsa.model import Array, Box, Period, Plan
from dne_pypsa.options import Options

MOST_ROUNDS = 10  # each is a whole solve, and tangents that have not settled by then cycle
_STRICT_ROUNDS = 3  # later ones may waste two tolerances, as two tangents can take turns at that
_MOST_TIME = 0.5  # of the time limit; a round that starts later has no time left for its search

Solve = Callable[[Period], Solved | None]  # None if no dispatch is secure


@dataclass(frozen=True, eq=False)
class Linearisation:
    """All that a round starts from."""

    tangents: Tangents
    bounds: Array  # by side, raised where no dispatch keeps them
    leads: Leads | None = None
    rounds: int = 0  # that came before it


@dataclass(frozen=True, eq=False)
class Round:
    work: Workspace
    plan: Plan
    stress: Stress
    passes: bool
    settled: bool
    next_start: Linearisation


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
        return _passes(self.test, self.test.run({"schedule": output}), self.bounds, PASS)


def linearise(test: StressTest, solve: Solve, before: Round | None) -> Checked | None:
    """None if the period has no secure dispatch even in the DC model."""
    warm = _recalled(test, before) if before else None
    first = _round(test, solve, warm) if warm else None
    first = first or _round(test, solve, Linearisation(Tangents.none(test.period), test.bounds))
    if first is None:
        return None
    rounds = [first]
    while len(rounds) < MOST_ROUNDS and not rounds[-1].settled:
        start = rounds[-1].next_start
        if not (len(start.tangents) and _has_time(test.runner)):
            break
        another = _round(test, solve, start)
        if another is None:
            break
        rounds.append(another)
        if np.array_equal(another.stress.worst, rounds[-2].stress.worst):
            break  # the same points give the same tangents
    best = next((each for each in rounds[::-1] if each.passes), rounds[-1])
    plan, stress = (None if best.passes else _drawn_in(test, best)) or (best.plan, best.stress)
    test.flow.remember_worst(test.period, stress.points, test.bounds)
    return Checked(
        best.work.period,
        plan if best.settled else replace(plan, optimal=False),
        Findings.of(test, stress, best.next_start.bounds),
        best.settled,
        best if best.passes else None,
        test,
        best.next_start.bounds,
    )


def _recalled(test: StressTest, before: Round) -> Linearisation | None:
    """An earlier period's tangents, moved by what the loads have changed since."""
    tangents = before.next_start.tangents
    old = before.stress.points
    if len(tangents):
        now = test.flow.solve(test.period, {"probe": old.outputs[0]})[0]
        if not now:
            return None
        tangents = tangents.moved(now.sides[0, tangents.sides] - old.sides[0, tangents.sides])
    return Linearisation(tangents, test.bounds, before.next_start.leads)


def _has_time(runner: Runner) -> bool:
    runner.enter(Stage.CHECKING, _MOST_TIME)
    in_time = runner.attempt(runner.clock.remaining)
    runner.enter(Stage.CHECKING)
    return bool(in_time)


def _round(test: StressTest, solve: Solve, state: Linearisation) -> Round | None:
    solved = solve(state.tangents.added_to(test, state.bounds))
    if not solved:
        solved, state = _holding(test, solve, state)
    if not solved:
        return None
    work, plan = solved
    tangents = state.tangents
    bounds = state.bounds
    stress = search(test, plan, work.flow_limits, state.leads)
    passes = _passes(test, stress, bounds, PASS)
    allowed = 1 + (state.rounds >= _STRICT_ROUNDS)
    settled = passes and tangents.waste(test, stress, bounds).max(initial=0) <= allowed
    test.runner.note(f"the AC check {'passes' if passes else 'fails'} at these limits")
    if settled:
        tangents = Tangents.near(test, stress, bounds)
    elif passes:
        tangents = tangents.after_wasting(test, stress, bounds)
    else:
        tangents = tangents.after_failing(test, stress, bounds)
    # Limits that fail may lie far beyond where the next will, so their leads are not kept.
    next_start = Linearisation(
        tangents, bounds, stress.leads if passes else state.leads, state.rounds + 1
    )
    return Round(work, plan, stress, passes, settled, next_start)


def _passes(test: StressTest, stress: Stress, bounds: Array, by: float) -> bool:
    return not stress.diverged and bool(test.excess(stress, bounds).max() <= by)


def _holding(
    test: StressTest, solve: Solve, state: Linearisation
) -> tuple[Solved | None, Linearisation]:
    """Where no dispatch keeps the bounds, some are held at what the least output gives: first
    those that no dispatch cures, and failing that all that it breaks."""
    sides = state.tangents.sides
    idle = test.idle if len(sides) else None
    if idle is None:
        return None, state
    period = state.tangents.added_to(test, state.bounds)
    first = len(period.ratings.normal) + len(test.period.ratings.linear)
    bounds = state.bounds
    raised = with_held_overloads(test.flow_limits.of(period), Options.cure_cutoff).ratings.raised
    for held in sides[[row - first for _, row, _ in raised if row >= first]], sides:
        bounds = test.held(bounds, held)
        for tangents in state.tangents, state.tangents.whole, Tangents.at(test, idle, sides):
            solved = solve(tangents.added_to(test, bounds))
            if solved:
                return solved, replace(state, tangents=tangents, bounds=bounds)
    return None, state


def _drawn_in(test: StressTest, failed: Round) -> tuple[Plan, Stress] | None:
    """Limits part of the way to the schedule are secure too, and may pass."""
    work = failed.work
    plan = failed.plan
    schedule = work.period.farms.groups.with_totals(plan.scheduled)
    for share in *RETREATS, 0.0:
        box = Box(schedule, schedule).towards(plan.box, share)
        nearer = replace(plan, box=box, optimal=False, costs=None, participation=None)
        stress = search(test, nearer, work.flow_limits)
        if _passes(test, stress, failed.next_start.bounds, 1):
            return nearer, stress
    return None
