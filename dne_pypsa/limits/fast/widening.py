"""Limits around fixed base points: widening at no cost, and the ranges of the paper's baseline."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dne_pypsa.limits.fast.filling import Turn, evenly
from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.limits.fast.objectives import charge_base_case, reward_growth
from dne_pypsa.limits.fast.participation import ParticipationMaster, optimised
from dne_pypsa.limits.runner import RETREATS, Stage
from dne_pypsa.limits.security import Verdict
from dne_pypsa.limits.solver import PRICED, Infeasible, Program, Stuck
from dne_pypsa.model import Array, Box, Participation, Plan, Reason

_NEGLIGIBLE = 1e-6  # MW; the solver cannot tell a range this small from none
_LOWER_WEIGHT = 0.1  # a MW more of upper limit saves energy, so it counts ten times a MW of lower
# What a margin may take of a fair schedule, and what a MW of range may cost as a share of the
# price level. Both are far below the error of any forecast.
_KEPT = 0.99
_MARGIN = 0.005
_ANY_RANGE = 1.0  # with no range at all, its first MW are worth as much as the energy
_NEARLY_FULL = 1.02  # a branch counts as full if flows this much higher overload it


def side_rows(work: Workspace, plan: Plan) -> tuple[Array, Array]:
    """The known security rows, then the user's, as `coefficients @ growth <= room`."""
    windows = work.period.units.windows(plan.base_points)
    coefficients, room = work.prover.security.on_sides(windows, plan.box)
    user = work.user_rows
    if len(user.limits):
        output = plan.base_case(work.period.columns)
        coefficients = np.vstack([coefficients, user.on_sides])
        room = np.concatenate([room, user.limits - user.on_output @ output])
    coefficients *= coefficients >= 1e-10
    return coefficients, np.maximum(room - coefficients @ plan.box.sides, 0)


def widen(
    work: Workspace,
    upper: Array | bool,
    prices: Array | None = None,
    turns: Sequence[Turn] = (),
) -> None:
    """Move the chosen plants' upper limits, then all lower ones, as far as the base points allow.

    They move evenly by capacity. With `prices` by farm, the price-weighted width comes first.
    Before that, the upper limits take their `turns`.
    """
    period = work.period
    runner = work.runner
    plan = work.runner.plan
    rising = period.farms.groups.with_totals(upper * np.ones(len(period.farms))) > 0
    rising = np.concatenate([rising, np.ones(len(rising), bool)]) & period.farms.are_chosen
    span = (period.farms.widest.sides - plan.box.sides).clip(0) * rising
    has_factors = plan.participation or not period.farms.have_range(plan.box)
    if has_factors and not work.proof.complete:
        if not runner.improve(lambda: _by_participation(work, plan, span, prices, turns)):
            return
        runner.plan = replace(runner.plan, optimal=plan.optimal and prices is None)
    if work.proof.takes_any_plan or not has_factors:
        share_out = partial(_share_out, work, span, prices, turns)
        runner.improve(lambda: _by_proof(work, plan, share_out, plan.optimal and prices is None))


def _weights(count: int, prices: Array | None) -> Array:
    return np.repeat([1.0, _LOWER_WEIGHT], count) if prices is None else np.tile(prices, 2)


def _by_participation(
    work: Workspace, plan: Plan, span: Array, prices: Array | None, turns: Sequence[Turn]
) -> Plan:
    if plan.participation and plan.participation.fills_a_branch:
        return plan  # its response has filled a branch, and every farm has a part in that

    def build() -> ParticipationMaster:
        master = ParticipationMaster(work.program(), work)
        master.program.set_bounds(master.base, plan.base_points, plan.base_points)
        master.program.set_bounds(master.scheduled, plan.scheduled, plan.scheduled)
        growth = reward_growth(master, span, _weights(len(span) // 2, prices))
        sides = plan.box.sides
        master.program.add_sums([(master.sides, 1), (growth.T, -1)], sides, sides)
        return master

    found = None
    with suppress(Infeasible):
        found = optimised(build, plan)
    if found is None:
        return plan  # the new factors do not serve the limits that it has
    master, wider = found
    box = _in_turn(master, wider, turns) if turns and span[: len(span) // 2].any() else wider.box
    return replace(plan, box=box, participation=_of_rising(wider, span > 0))


def _in_turn(master: ParticipationMaster, plan: Plan, turns: Sequence[Turn]) -> Box:
    """The plan's room above the schedule, shared out anew in `turns`."""
    work = master.work
    farms = work.period.farms
    start = Box(plan.box.lower, farms.at_schedule(plan.scheduled, plan.box).upper)
    span = (farms.widest.sides - start.sides).clip(0) * farms.are_chosen
    rows = side_rows(work, replace(plan, box=start))
    return master.regrown(start, partial(_share_out, work, span, None, turns), *rows)


def _of_rising(plan: Plan, rising: Array) -> Participation:
    assert plan.participation
    pairs = zip(plan.known_reasons, rising, strict=True)
    reasons = [reason if rose else Reason.unknown() for reason, rose in pairs]
    return replace(plan.participation, reasons=reasons)


def with_margin(work: Workspace, upper: bool, prices: Array | None, turns: Sequence[Turn]) -> Plan:
    """An economic dispatch that gives up a little of its cost for range around its schedule.

    The cheapest dispatch can fill all branches around a part of the grid at once. Any farm's
    change would then overload one of them, and a few MW of margin there free all the ranges.
    With `turns`, the schedule that stands is a fair one, and gives way by 1 % at most.
    """
    build = partial(_with_margin, work, upper, prices, bool(turns), _MARGIN)
    found = optimised(build, work.runner.plan)
    if found is None:
        return work.runner.plan
    master, plan = found
    box = _in_turn(master, plan, turns) if turns and upper else plan.box
    return replace(plan, box=box, participation=_of_rising(plan, _rising(work, upper)))


def keep_some_range(work: Workspace) -> None:
    """For a period whose time ran out before it had any range: lower limits below the schedule.

    With the factors given, and the base points as the response to the upper limits, this takes
    little longer than the first dispatch. Like that, it is not cut short.
    """
    period = work.period
    runner = work.runner
    flow_limits = work.flow_limits
    plan = runner.plan
    if period.farms.have_range(plan.box) or len(period.farms.groups):
        return

    def solve() -> Plan:
        master = _with_margin(work, False, None, True, _ANY_RANGE)
        if not plan.box.radius.any():
            base_points = master.base[period.units.movable]
            master.program.add_sums([(master.floor, 1), (base_points, -1)], 0.0, 0.0)
        flows = flow_limits.flows(plan.base_case(period.columns))
        full = flow_limits.worst(*flow_limits.overloads(flows * _NEARLY_FULL), len(flows))
        loads = period.columns.of_units(flow_limits.against_typical_bus(full)) > work.real_part
        raised = period.ratings.raised
        held = np.array([flow_limits.key(row) in raised for row in full.tolist()], bool)
        room = period.units.windows(plan.base_points).upper - plan.base_points
        # Units with room to rise take part: if any can, those that load no full branch by it.
        choices = room * ~loads.any(0), room * ~loads[held].any(0)
        room = next((each for each in choices if each.max(initial=0) > _NEGLIGIBLE), room)
        factors = plan.participation.factors if plan.participation else master.even_factors(room)
        quick = master.best_for(factors, full)
        runner.note("the units' room gives lower limits, for want of time to find better")
        return replace(quick, participation=_of_rising(quick, _rising(work, False)))

    runner.enter(Stage.START)
    runner.improve(solve)


def _rising(work: Workspace, upper: bool) -> Array:
    """Which sides may leave the schedule."""
    farms = work.period.farms
    return np.repeat([upper, True], len(farms)) & farms.are_chosen


def _with_margin(
    work: Workspace, upper: bool, prices: Array | None, keeps_schedule: bool, price: float
) -> ParticipationMaster:
    """`price` is a share of the level."""
    period = work.period
    farms = period.farms
    standing = work.runner.plan
    master = ParticipationMaster(work.program(), work)
    weights = _weights(len(farms), prices if upper else np.ones(len(farms)))
    worth = price * period.price_level * (weights / weights.max()).clip(_LOWER_WEIGHT)
    growth = reward_growth(master, np.tile(farms.range.width, 2) * _rising(work, upper), worth)
    schedule = np.tile(master.scheduled, 2), np.repeat([-1, 1], len(farms)) * farms.are_chosen
    given = np.where(farms.are_chosen, 0.0, standing.box.sides)
    master.program.add_sums([(master.sides, 1), schedule, (growth.T, -1)], given, given)
    charge_base_case(master)
    kept = standing.scheduled
    if keeps_schedule:
        master.program.set_bounds(
            master.scheduled, farms.least + _KEPT * (kept - farms.least), kept
        )
    others = ~farms.setters.plants
    master.program.set_bounds(master.scheduled[others], kept[others], kept[others])
    return master


def _by_proof(
    work: Workspace, plan: Plan, share_out: Callable[[Array, Array], Array], optimal_anyway: bool
) -> Plan:
    """The widest limits if they can be proven, else a part of the way from those that stand."""
    prover = work.prover
    proven = replace(work.runner.plan, optimal=optimal_anyway)
    verdict = Verdict.BROKEN
    while verdict is Verdict.BROKEN:
        known = len(prover.security.limits)
        growth = share_out(*side_rows(work, plan))
        sides = np.minimum(plan.box.sides + growth, work.period.farms.widest.sides)
        verdict = prover.check(plan.base_points, Box.from_sides(sides), thorough=True)
        if verdict is Verdict.BROKEN and known == len(prover.security.limits):
            raise Stuck()
    if verdict is Verdict.SECURE:
        return replace(plan, box=Box.from_sides(sides), participation=None)
    for share in RETREATS:
        box = proven.box.towards(Box.from_sides(sides), share)
        if prover.check(plan.base_points, box, thorough=True) is Verdict.SECURE:
            work.runner.note(f"proven secure {share:.0%} of the way to the widest limits")
            return replace(proven, box=box, participation=None)
    work.runner.note("the widest limits could not be proven secure")
    return proven


def _share_out(
    work: Workspace,
    span: Array,
    prices: Array | None,
    turns: Sequence[Turn],
    coefficients: Array,
    room: Array,
) -> Array:
    limiting = coefficients @ span > room  # few do, so every step below has less to read
    coefficients = coefficients[limiting]
    room = room[limiting]
    widest = work.period.farms.widest
    sizes = widest.width
    if prices is not None and limiting.any():
        pace = np.tile(sizes, 2)
        return _by_price(Program(work.runner.clock), coefficients, room, span, pace, prices)
    growth = np.zeros(len(span))
    count = len(sizes)
    upper = slice(count)
    lower = slice(count, None)
    moves = [(upper, pace, span[upper] - (widest.upper - up_to).clip(0)) for pace, up_to in turns]
    free = np.ones(len(span), bool)  # a side that a full row has stopped stays so in later turns
    for side, pace, most in *moves, (upper, sizes, span[upper]), (lower, sizes, span[lower]):
        wanted = np.maximum(most - growth[side], 0.0) * ((pace > 0) & free[side])
        if wanted.any():
            left = np.maximum(room - coefficients @ growth, 0.0)
            grown = evenly(coefficients[:, side], left, wanted, pace)
            growth[side] += grown
            free[side] &= grown == wanted
    return growth


def _by_price(
    program: Program, coefficients: Array, room: Array, span: Array, pace: Array, prices: Array
) -> Array:
    """The greatest price-weighted growth, with ties shared evenly."""
    growth = program.add_columns(0.0, span, -np.tile(prices, 2))
    rows = program.add_rows(growth, coefficients, upper=room)
    program.solve_feasible()
    # The optimal ranges are those that keep every priced bound and row tight.
    values = program.values[growth]
    tight = program.duals()[rows] < -PRICED
    settled = (abs(program.reduced_costs()[growth]) > PRICED) | (span < _NEGLIGIBLE)
    program.set_row_bounds(rows[tight], room[tight], room[tight])
    program.set_bounds(growth[settled], values[settled], values[settled])
    program.set_costs(growth, 0.0)
    # The level is a share of capacity. Bounded, it cannot run away on units of next to none.
    level = program.add_columns([0.0], 1.0, -1.0)
    floors = program.add_sums([(growth, 1), (level, -pace)])
    rising = ~settled
    program.set_row_bounds(floors[rising], 0.0, np.inf)
    # Rounding can make a later round infeasible; the round before it stands.
    while rising.any() and program.solve():
        values = program.values[growth].clip(0, span)
        pressure = np.where(rising, program.duals()[floors] * pace, -1)
        blocked = pressure >= min(1e-9, pressure.max())
        program.set_bounds(growth[blocked], (values[blocked] - 1e-11).clip(0), span[blocked])
        program.set_row_bounds(floors[blocked], -np.inf, np.inf)
        rising &= ~blocked
    return values.clip(0, span)
