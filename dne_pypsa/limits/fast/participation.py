"""A master that is secure by construction, for fleets too large to prove afterwards.

Each unit gives up a fixed part α of any rise in its island's renewable total: its participation
factor. It is at `ceiling` with all farms at their lower limits, and at `floor` at their upper:

    ceiling - floor = α · Σ (upper - lower)                                      (the factors)

A MW more from a farm with shift factor s then changes a flow by g = s - a, where a is the units'
shift factors weighted by α. So the flow is largest with the farms of g > 0 at their upper limits
and the others at their lower, and the units a part θ of their way down. Less a times the balance:

    Σ steady (s - a)·base + Σ movable (s - a)·(θ·floor + (1 - θ)·ceiling)
        + Σ farms (g⁺·upper - g⁻·lower) ≤ limit - a·demand                       (the worst flow)

While the factors are fixed this is exact, with no corners to search. With the factors left free it
is the worst flow's tangent, in the factors and the limits at once. A few such steps find good
factors, which are then fixed.

An island with no farm, such as a gas bus or a battery behind its links, responds with the island
that it is linked to: its units and links have factors too, which leave it balanced.

A group's range stands for its farms in the island's total, and `Groups.worst` turns g into weights
on all limits. Those bound the flow for any limits, and exactly for the ones they were taken at.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.master import Master, Workspace
from dne_pypsa.limits.security import Verdict, in_proportion
from dne_pypsa.limits.security.flow_limits import BATCH
from dne_pypsa.limits.solver import PRICED, Infeasible, OutOfTime, Program, Stopped, Stuck
from dne_pypsa.model import Array, Box, Constraint, Participation, Plan, Reason

# The free steps only choose the factors, and the exact solve after them is what proves. So they
# end once the overloads add up to a small share of the ranges, and in any case after a few.
_GOOD_ENOUGH = 0.01
_FREE_STEPS = 12
_COLLAPSED = 0.01  # of the ranges before a step; true limits never take so much at once
MANY_UNITS = 500  # each worst flow weighs them all, which makes every simplex step slow
# Of what a MW is worth. A mere tie-break would let a cut jump between nearly alike farms from one
# period to the next.
_EVENNESS = 0.02
_NOISE = 1e-7  # a smaller factor is the solver's rounding
_NO_RANGE = 1e-2  # MW; dividing by less would turn that rounding into factors


class ParticipationMaster(Master):
    """`solve` needs fixed factors or fixed limits; `optimise` chooses both."""

    evenness = _EVENNESS

    def __init__(self, program: Program, work: Workspace, flow_rows: Array | None = None) -> None:
        super().__init__(program, work, flow_rows)
        self.alike = work.real_part
        if len(self.period.units.movable) > MANY_UNITS:
            # Many pieces cost nearly the same, and the solver would stall among them.
            program.set_options({"dual_simplex_cost_perturbation_multiplier": 10.0})
        period = self.period
        members = self.period.farms.groups.members
        demand = self.period.island_demand
        self._on_units = period.wiring.unit_balance
        self._farm_islands = period.wiring.farm_balance
        # Islands by limits: those that add up to the island's renewable total.
        alone = self._farm_islands * ~members.any(0)
        grouped = self._farm_islands @ members.T
        self._ends_islands = np.hstack([alone, grouped.clip(None, 1)])
        # Islands by movable units: whose farms each responds to.
        self._zones = period.redispatch.zones == np.arange(len(demand))[:, None]
        within = (
            self._zones @ period.columns.of_units(period.wiring.touched)[:, period.units.movable]
        )
        self._unit_islands = within & (within.sum(0) == 1)
        self._ends = []  # the balance with all farms at their upper limits, and at their lower
        for units, farms, sign in (
            (self.floor, self.upper, 1),
            (self.ceiling, self.negated_lower, -1),
        ):
            terms = [(self.all_units(units), self._on_units), (farms, sign * self._ends_islands)]
            self._ends.append(program.add_products(terms, demand, demand))
        links = ~self._unit_islands.any(0)  # those between two fleets do not respond
        program.add_sums([(self.ceiling[links], 1), (self.floor[links], -1)], 0.0, 0.0)
        self._factors: Array | None = None
        self.promised = 0.0  # MW of range, while the factors were free
        # For each worst flow in the program: its row there, its flow row, and g by farm.
        self._added = np.empty(0, int)
        self._flow_rows = np.empty(0, int)
        self._effects = np.empty((0, len(self.upper)))
        self._seen: set[tuple[int, bytes]] = set()

    def fix_factors(self, factors: Array) -> None:
        """The factors, as rows. Worst flows that were taken at other factors no longer hold."""
        program = self.program
        factors = np.where(abs(factors) > _NOISE, factors, 0.0)
        # Factors that add up to one make the balance at one end follow from that at the other.
        # Kept, that row would contradict the rest by their rounding, and HiGHS ends "unknown".
        totals = self._on_units[:, self.period.units.movable] @ factors
        responds = (totals > 0.5) & self._zones.diagonal()
        scale = np.where(responds, totals, 1.0) @ self._unit_islands
        factors = factors / scale.clip(0.5)
        if not self._zones.diagonal().all():
            factors, exact = self._balanced(factors, abs(factors), responds)
            responds = (responds & ~(self._zones @ ~exact)) @ self._zones
        self._factors = factors
        program.drop_rows(self._ends[1][responds])
        ranges = program.add_columns(np.zeros(len(self._farm_islands)), np.inf)
        self._range_rows = program.add_products(
            [(ranges, np.eye(len(ranges))), (self.sides, -np.tile(self._ends_islands, 2))], 0.0, 0.0
        )
        island_range = ranges[self._unit_islands.argmax(0)]
        program.add_sums([(self.ceiling, 1), (self.floor, -1), (island_range, -factors)], 0.0, 0.0)
        if len(self._added):
            binding = np.unique(self._flow_rows[program.duals()[self._added] < 0])
            program.drop_rows(self._added)
            self._added = np.empty(0, int)
            self._flow_rows = np.empty(0, int)
            self._effects = self._effects[:0]
            self._seen = set()
            self._add_worst_flows(binding, self.box())

    def even_factors(self, room: Array | None = None) -> Array:
        """In proportion to the units' `room`, or else to their corrective ranges."""
        period = self.period
        room = period.units.corrective if room is None else room
        if self._zones.diagonal().all():
            room = room * np.isin(np.arange(len(room)), period.units.movable)
            return period.columns.of_units(in_proportion(period, room)[0].sum(1))[
                period.units.movable
            ]
        room = room[period.units.movable] * self._unit_islands.any(0)
        return self._balanced(0 * room, room, self._farm_islands.sum(1) > 0)[0]

    def _balanced(self, factors: Array, weights: Array, responds: Array) -> tuple[Array, Array]:
        """The nearest factors that take a MW from each island that `responds`, and none from
        those behind links; and by island, whether they do that to within rounding."""
        balance = self._on_units[:, self.period.units.movable]
        for _ in range(2):  # the second round takes away the rounding of the first
            lack = responds - balance @ factors
            by_island = np.linalg.lstsq((balance * weights) @ balance.T, lack)[0]
            factors = factors + weights * (by_island @ balance)
        return factors, abs(responds - balance @ factors) < 1e-12

    def factors(self) -> Array:
        """Those that are fixed, or else those of the last solution."""
        if self._factors is not None:
            return self._factors
        values = self.program.values
        ranges = self._unit_islands.T @ (self._ends_islands @ (2 * self.box().radius))
        moves = values[self.ceiling] - values[self.floor]
        return np.divide(moves, ranges, out=self.even_factors(), where=ranges > _NO_RANGE)

    def optimise(self, thorough: bool = False) -> Plan:
        """Good factors, and the optimum for them."""
        runner = self.work.runner
        factors = self.even_factors()
        try:
            with runner.clock.share(0.5):  # the exact solve needs about as long
                factors = self._good_factors(_GOOD_ENOUGH / (10 if thorough else 1))
        except OutOfTime as reason:
            runner.stopped(reason)
        except Stopped:
            # Tangents are no bounds: they can leave one solution or none.
            runner.note("the units respond in proportion to their corrective ranges")
        return self.best_for(factors)

    def best_for(self, factors: Array, flow_rows: Array | None = None) -> Plan:
        """The optimum for given factors. `flow_rows` are those whose worst flows should bind."""
        self.fix_factors(factors)
        if flow_rows is not None:
            self._add_worst_flows(flow_rows, self.period.farms.widest)
        if len(self.period.units.movable) > MANY_UNITS:
            self.program.start_afresh()
        plan = self.solve()
        return replace(
            plan, optimal=False, participation=Participation(self.factors(), self._reasons())
        )

    def priced_flows(self) -> Array:
        """The flow rows whose worst flows have a price in the last solution."""
        return np.unique(self._flow_rows[self.program.duals()[self._added] < -PRICED])

    def _good_factors(self, good_enough: float) -> Array:
        self.program.solve_feasible()
        while self._add_dispatch_rows():
            self.program.solve_feasible()
        before = 0.0
        for _ in range(_FREE_STEPS):
            self.promised = ranges = 2 * (self._ends_islands @ self.box().radius).sum()
            if ranges < _COLLAPSED * before and len(self.priced_flows()):
                self._replace_tangents()
            else:
                rows, excess = self._overloads()
                worst = self.work.flow_limits.worst(rows, excess, len(rows))
                if excess[np.isin(rows, worst)].sum() <= good_enough * ranges or ranges < _NO_RANGE:
                    break
                self._add_worst_flows(worst[:BATCH], self.box())
                self._add_dispatch_rows()
                before = ranges
            self.program.solve_feasible()
        return self.factors()

    def _replace_tangents(self) -> None:
        """On a branch with no room at all, the least error of a tangent leaves no farm any range.
        So those with a price give way to the flows with all farms low and all high, which are
        exact for any factors. They pin what stands behind the branch, and later tangents fit."""
        rows = self.priced_flows()
        priced = self.program.duals()[self._added] < -PRICED
        self.program.drop_rows(self._added[priced])
        shifts = self.work.flow_limits.coefficients(rows)
        # A response beyond every farm's shift factor makes all of them worst at the same end.
        beyond = 1 + abs(shifts).max(1, keepdims=True) * np.ones(len(self.period.wiring.balance))
        for relief in beyond, -beyond:
            self._add_worst_flows(rows, self.period.farms.widest, relief)

    def plan(self) -> Plan:
        return replace(super().plan(), participation=Participation(self.factors(), []))

    def _binding(self) -> Array:
        priced = self.priced_flows()
        flow_limits = self.work.flow_limits
        return np.vstack([super()._binding(), flow_limits.signed(priced, flow_limits.farm_factors)])

    def regrown(
        self,
        start: Box,
        share_out: Callable[[Array, Array], Array],
        coefficients: Array,
        room: Array,
    ) -> Box:
        """`start` grown by another rule, as far as the last solution's response serves.

        `share_out` gives the growth of the sides for rows `coefficients @ growth <= room`.
        """
        flow_limits = self.work.flow_limits
        solved = self.box()
        flows, effects = self._response()
        totals = np.kron(np.eye(2), self._farm_islands)
        coefficients = np.r_[coefficients, totals]
        room = np.r_[room, totals @ (solved.sides - start.sides)]
        known = np.empty(0, int)
        while True:
            box = Box.from_sides(start.sides + share_out(coefficients, room.clip(0)))
            centre = flows + effects @ (box.centre - solved.centre)
            rows = flow_limits.worst(*flow_limits.overloads(centre, effects * box.radius))
            if not len(rows):
                return box
            if np.isin(rows, known).any():
                raise Stuck
            on_farms = flow_limits.signed(rows, effects)
            known = np.r_[known, rows]
            on_sides = np.hstack([on_farms, -on_farms]).clip(0)
            left = (
                flow_limits.ratings(rows)
                - flow_limits.signed(rows, flows)
                + on_farms @ solved.centre
            )
            coefficients = np.vstack([coefficients, on_sides])
            room = np.r_[room, left - on_sides @ start.sides]

    def restricts(self) -> bool:
        """Whether a freer response might have given a better solution than the last."""
        if self._factors is not None or not self._unit_islands.any(0).all():
            return True
        return bool((abs(self.program.duals()[self._added]) > 1e-9).any())

    def _reasons(self) -> list[Reason]:
        """For each side, the row whose price weighs most on it in the last solution."""
        duals = self.program.duals()
        flow_limits = self.work.flow_limits
        on_sides = np.hstack([self._effects, -self._effects]).clip(0)
        down, up = (duals[rows] @ self._ends_islands for rows in self._ends)
        both = duals[self._range_rows] @ self._ends_islands
        reserve = np.r_[both - down, both + up]
        pressure = np.vstack([reserve, -duals[self._added, None] * on_sides])
        reasons = []
        for side, row in enumerate(pressure.argmax(0).tolist()):
            if pressure[row, side] <= 1e-9:
                reasons.append(Reason.unknown())
            elif row == 0:
                reasons.append(
                    Reason(Constraint.RESERVE_DOWN if side < len(down) else Constraint.RESERVE_UP)
                )
            else:
                name = flow_limits.describe(int(self._flow_rows[row - 1]))
                reasons.append(Reason(*name, gain=1 / on_sides[row - 1, side]))
        return reasons

    def _add_dispatch_rows(self) -> bool:
        added = [flow.add_overloaded() for flow in self.dispatches]
        return any(added)

    def _add_broken_rows(self, box: Box) -> bool:
        # The base case costs nothing, so it wanders until all else has settled.
        added = [self._add_dispatch_rows(), self._add_security(box)]
        return any(added) or self.block.add_overloaded()

    def _moves(self) -> Array:
        """Columns by islands: the MW that each gives up for one more from the island's farms."""
        moves = np.zeros(self.period.wiring.balance.T.shape)
        movable = self.period.columns.units[self.period.units.movable]
        moves[movable] = (self._unit_islands * self.factors()).T
        return moves

    def _response(self) -> tuple[Array, Array]:
        """The flows with each farm at the centre of its limits, and their change per MW by farm."""
        flow_limits = self.work.flow_limits
        values = self.program.values
        box = self.box()
        groups = self.period.farms.groups
        moves = self._moves()
        farms = groups.split(box)[0]
        middle = (values[self.all_units(self.floor)] + values[self.all_units(self.ceiling)]) / 2
        off_centre = self._farm_islands @ farms.centre - self._ends_islands @ box.centre
        flows = flow_limits.flows(
            self.period.columns.join(middle, farms.centre) - moves @ off_centre
        )
        effects = flow_limits.farm_factors - flow_limits.response(moves) @ self._farm_islands
        return flows, effects

    def _overloads(self) -> tuple[Array, Array]:
        """The flow rows that some output within the solution's limits breaks, and by how much."""
        flows, effects = self._response()
        box = self.box()
        swing = effects * box.radius[: effects.shape[1]]
        return self.work.flow_limits.overloads_within(box, flows, swing)

    def _add_security(self, box: Box) -> bool:
        """The response serves the solution's own limits, which contain `box`."""
        rows, excess = self._overloads()
        self.verdict = Verdict.BROKEN if len(rows) else Verdict.SECURE
        rows = self.work.flow_limits.worst(rows, excess)
        if len(rows) and not self._add_worst_flows(rows, self.box()):
            self.program.restart()
        return bool(len(rows))

    def _add_worst_flows(self, rows: Array, box: Box, relief: Array | None = None) -> bool:
        """Exact at `box`, and for the `relief` a by island. Tells whether any of them is new."""
        period = self.period
        flow_limits = self.work.flow_limits
        shifts = flow_limits.coefficients(rows)
        relief = shifts @ self._moves() if relief is None else relief
        net_shifts = shifts - relief @ period.wiring.balance
        on_units = period.columns.of_units(net_shifts)
        worst, effects = period.farms.groups.worst(box, period.columns.of_farms(net_shifts))
        high = effects > 0
        ends = self._ends_islands
        rise = worst @ self._farm_islands.T - ends @ box.lower
        way = (rise / np.maximum(ends @ (2 * box.radius), 1e-12)).clip(0, 1) @ self._unit_islands
        if self._factors is not None:
            way = way.round()  # any θ is exact now, and 0 or 1 makes the row shorter
        most = flow_limits.limits(rows) - relief @ period.island_demand
        added = self.add_worst_cases(on_units, way, effects, most)
        self._added = np.r_[self._added, added]
        self._flow_rows = np.r_[self._flow_rows, rows]
        self._effects = np.vstack([self._effects, effects])
        known = len(self._seen)
        self._seen |= {(row, each.tobytes()) for row, each in zip(rows.tolist(), high, strict=True)}
        return len(self._seen) > known


def optimised(
    build: Callable[[], ParticipationMaster], standing: Plan | None, thorough: bool = False
) -> tuple[ParticipationMaster, Plan] | None:
    """New factors may not serve the ranges of envelopes and uncontrolled farms, which are given.
    Those of the `standing` plan do. None if it has none, as a freer response has proven it."""
    master = build()
    try:
        return master, master.optimise(thorough)
    except Infeasible:
        if standing is None or master.period.farms.setters.are_plants:
            raise
    if standing.participation is None:
        return None
    master = build()
    return master, master.best_for(standing.participation.factors)
