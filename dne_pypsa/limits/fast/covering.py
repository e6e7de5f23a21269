"""Ranges that come before the plants': those of uncontrolled farms, and the envelopes.

They are found with each plant at its schedule, and no later step moves them. Every plan that leaves
here is proven secure.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from dne_pypsa.limits.fast.filling import raised_by_program
from dne_pypsa.limits.fast.master import Master, Solved, Workspace
from dne_pypsa.limits.fast.participation import ParticipationMaster, optimised
from dne_pypsa.limits.security import DispatchBlock, Verdict
from dne_pypsa.limits.solver import TOLERANCE, ConvexCost, Infeasible, Program, Stopped
from dne_pypsa.model import Array, Box, Costs, Participation, Plan

# Times the dearest fuel. Base points balance what an owner is expected to do wherever they can.
_EXPECTED = 10.0


def is_proven(work: Workspace, base_points: Array, limits: Box) -> bool:
    """A quick try with given base points. A fleet that is too large for the exact proof always
    needs a program, since its later steps need participation factors that serve these ranges."""
    return work.proof.complete and work.prover.check(base_points, limits) is Verdict.SECURE


class _Growing:
    """A master in which each side lies its `growth` beyond a start: a plant's schedule, an
    uncontrolled farm's forecast, or 0."""

    def __init__(self, master: Master) -> None:
        self.master = master
        self.program = program = master.program
        farms = master.period.farms
        signs = np.repeat([1.0, -1.0], len(farms))
        scheduled = np.tile(master.scheduled, 2)
        self.start = np.where(farms.are_chosen, 0.0, Box(farms.offered, farms.offered).sides)
        self.growth = program.add_columns(np.zeros(len(signs)), np.inf)
        terms = [(master.sides, 1), (scheduled, -signs * farms.are_chosen), (self.growth, -1)]
        program.add_sums(terms, self.start, self.start)
        is_envelope = farms.setters.envelopes
        asked = farms.up_to(farms.forecast)
        program.set_bounds(
            master.scheduled[is_envelope], asked.lower[is_envelope], asked.upper[is_envelope]
        )
        own = np.tile(is_envelope, 2)
        program.add_sums([(master.sides[own], 1), (scheduled[own], -signs[own])], lower=0.0)

    def plan(self) -> Plan:
        """The last solution, with no range for any plant."""
        return _proven(self.master, self.master.plan())


def _proven(master: Master, plan: Plan) -> Plan:
    """With no range for any plant. A program's own verdict may leave a large fleet open."""
    box = master.period.farms.at_schedule(plan.scheduled, plan.box)
    verdict = master.verdict
    if verdict is Verdict.OPEN:
        verdict = master.work.prover.check(plan.base_points, box, thorough=True)
    if verdict is not Verdict.SECURE:
        raise Stopped("the ranges of the envelopes and the uncontrolled could not be proven secure")
    return replace(plan, box=box, dispatches=())


def _growing(work: Workspace, wanted: Array, standing: Plan | None, is_exact: bool) -> _Growing:
    """`wanted` is the growth that participation factors are to suit, unless it `is_exact`. With no
    plan `standing`, the uncontrolled farms' ranges are yet to be found."""
    farms = work.period.farms
    is_open = farms.are_uncontrolled & (standing is None)

    def build(kind: type[Master]) -> _Growing:
        # A user's solver options may not cost the first secure plan.
        program = work.program() if standing else Program(work.runner.clock)
        growing = _Growing(kind(program, work))
        ends = growing.start[is_open], farms.range.sides[is_open]
        program.set_bounds(growing.master.sides[is_open], *ends)
        return growing

    def trial() -> ParticipationMaster:
        growing = build(ParticipationMaster)
        gains = growing.program.add_columns(0.0, wanted, -1.0)
        growing.program.add_sums([(growing.growth, 1), (gains, -1)], lower=0.0)
        return cast(ParticipationMaster, growing.master)

    found = None if is_exact else optimised(trial, standing)
    if found is None:
        return build(Master)
    growing = build(ParticipationMaster)
    cast(ParticipationMaster, growing.master).fix_factors(found[0].factors())
    return growing


def with_uncontrolled(work: Workspace, first: Plan | None) -> Solved | None:
    """A first plan that covers the uncontrolled farms' ranges, and the workspace with those ranges.

    Where the grid cannot carry them, all sides that it stops keep the same share. `first` has no
    range at all. With none, the ramps may still reach a dispatch for the envelopes' set points.
    """
    farms = work.period.farms
    runner = work.runner
    whole = first and replace(first, box=farms.covering(first.box))
    if whole and (not whole.box.width.any() or is_proven(work, whole.base_points, whole.box)):
        return work, whole
    if first is None and np.array_equal(farms.forecast, farms.offered):
        return None
    if first:
        plan = runner.attempt(lambda: _with_even_factors(work) or _covered(work)) or first
    else:
        try:
            plan = _covered(work)
        except Infeasible:
            return None
    covered = farms.range.with_sides(farms.are_uncontrolled, plan.box)
    period = replace(work.period, farms=replace(farms, range=covered))
    return replace(work, period=period), plan


def _with_even_factors(work: Workspace) -> Plan | None:
    """For a large fleet. These mostly serve the whole ranges, which spares a search."""
    if work.proof.complete:
        return None
    master = ParticipationMaster(Program(work.runner.clock), work)
    growing = _Growing(master)
    master.fix_factors(master.even_factors())
    try:
        master.solve_feasible()
    except Infeasible:
        return None
    return growing.plan()


def _covered(work: Workspace) -> Plan:
    """Participation factors are best for a large fleet's later steps. But they respond alike to
    every farm, so where they fall short, a few farms get the exact proof."""
    farms = work.period.farms
    plan = _most_covered(work, work.proof.complete)
    is_short = (farms.are_uncontrolled & (plan.box.sides < farms.range.sides - TOLERANCE)).any()
    are_few = work.prover.proof_for(Box.from_sides(1.0 * farms.are_uncontrolled)).complete
    if is_short and are_few and work.proof.takes_any_plan and not work.proof.complete:
        return _most_covered(work, is_exact=True)
    return plan


def _most_covered(work: Workspace, is_exact: bool) -> Plan:
    farms = work.period.farms
    start = Box(farms.offered, farms.offered).sides
    wanted = (farms.range.sides - start) * farms.are_uncontrolled
    growing = _growing(work, wanted, None, is_exact)
    raised_by_program(growing.master, growing.growth, 0 * wanted, [wanted], work.real_part)
    plan = growing.plan()
    # Later programs have to meet a side that was stopped, so it keeps off the very edge.
    is_short = farms.are_uncontrolled & (plan.box.sides < farms.range.sides - TOLERANCE / 100)
    inside = np.maximum(plan.box.sides - TOLERANCE / 2, start)
    return replace(plan, box=Box.from_sides(np.where(is_short, inside, plan.box.sides)))


def shared_out(work: Workspace, rises: Sequence[tuple[Array, Array]]) -> Plan:
    """The plants' schedule and the envelopes' limits, which rise as in `raised_by_program`.

    Each rise is by farm for the schedule, and by side for the growth. A plant's growth is only kept
    free of the later rises.
    """
    farms = work.period.farms
    wanted = np.sum([growth for _, growth in rises], 0)
    growing = _growing(work, wanted, work.runner.plan, work.proof.complete)
    master = growing.master
    if farms.setters.envelopes.any() and farms.curtailable.any():
        _do_without_plants(master)
    columns = np.r_[master.scheduled, growing.growth]
    least = np.r_[farms.least, 0 * wanted]
    raised_by_program(master, columns, least, [np.r_[each] for each in rises], work.real_part)
    return growing.plan()


def _do_without_plants(master: Master) -> None:
    """No envelope's room may rest on a plant's output. So with all envelopes at either end, some
    dispatch has to serve the grid while the plants give only what it needs in any case."""
    program = master.program
    period = master.period
    columns = period.columns
    farms = period.farms
    setters = farms.setters
    for end, sides, sign in (
        (farms.range.upper, master.upper, 1),
        (farms.range.lower, master.negated_lower, -1),
    ):
        outputs = farms.up_to(np.where(setters.uncontrolled, end, farms.offered))
        span = columns.join_ranges(period.released().units.range, outputs)
        block = DispatchBlock.within(program, master.work.flow_limits, span)
        master.dispatches.append(block)
        of_farms = columns.of_farms(block.columns)
        plants = of_farms[setters.plants]
        # As in a fair share, a MW of theirs counts only for `1 / cutoff` MW of the envelopes'.
        program.set_costs(plants, 1 / master.work.real_part)
        block.solve_feasible()
        program.set_bounds(plants, program.values[plants], farms.offered[setters.plants])
        envelopes = of_farms[setters.envelopes]
        program.set_bounds(envelopes, -np.inf, np.inf)
        program.add_sums([(envelopes, 1), (sides[setters.envelopes], -sign)], 0.0, 0.0)


def cheapest_covering(work: Workspace, costs: Costs, schedules: Box) -> Plan:
    """The cheapest base case that keeps the runner's envelopes and uncontrolled ranges secure."""
    period = work.period
    farms = period.farms
    kept = work.runner.plan.box
    towards = np.sign(farms.forecast) * farms.setters.envelopes
    costs = costs.with_linear(period.columns.join(0.0, -_EXPECTED * period.dearest_fuel * towards))
    span = period.columns.join_ranges(period.units.base_range, schedules)

    def build(master: Master) -> None:
        growing = _Growing(master)
        growth = np.where(farms.are_chosen, 0.0, kept.sides - growing.start)
        master.program.set_bounds(growing.growth, growth, growth)
        master.program.set_bounds(master.scheduled, schedules.lower, schedules.upper)
        master.dispatches = [master.block]
        master.cost = ConvexCost.of(master.program, costs, master.block.columns, span)
        master.worth = period.price_level - period.columns.of_farms(costs.slope(span.upper))

    def restricted() -> ParticipationMaster:
        master = ParticipationMaster(work.program(), work)
        build(master)
        return master

    found = None if work.proof.complete else optimised(restricted, work.runner.plan)
    if found:
        response, plan = found
        plan = replace(plan, participation=Participation(response.factors(), []))
        return _proven(response, replace(plan, box=kept))
    master = Master(work.program(), work)
    build(master)
    return _proven(master, replace(master.solve(), box=kept))
