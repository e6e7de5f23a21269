"""One dispatch period."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dne_pypsa.model.box import Box
from dne_pypsa.model.costs import Costs
from dne_pypsa.model.grid import Array, Grid
from dne_pypsa.model.groups import Groups
from dne_pypsa.model.linear_limits import LinearLimits
from dne_pypsa.model.plan import Constraint, Held
from dne_pypsa.model.wiring import Wiring

# Outages times branches. Below this, screening them takes less time than solving a dispatch.
_MANY_CASES = 100_000
_RANGES = "minimum", "maximum", "corrective", "ramp_floor", "ramp_ceiling"


@dataclass(frozen=True, eq=False)
class Guidance:
    """What a plan over the coming periods asks of the first."""

    output: Array  # by unit, as planned
    levels: Array  # the window's periods by storage units, MWh at the end of each
    spill: Array  # by storage unit, the MWh of inflow that are let go now
    values: Costs  # with what the outputs cost the later periods
    costs: Costs  # and with a little more for leaving the plan
    room: Box  # by unit, the outputs from which those can still serve the load
    slack: Array  # by unit, the MW by which a correction may leave that room


@dataclass(frozen=True, eq=False)
class OwnDispatch:
    """The base points and the schedule that a user asks for."""

    output: Array  # by column; NaN where it is left open
    storage: Array  # positions among the units


@dataclass(frozen=True, eq=False)
class Period:
    """Everything that one dispatch needs, in MW.

    A *unit* is anything the operator steers: a generator, or a corrective link or storage.
    A *farm* is a renewable unit that gets limits. *Columns* are the units, then the farms.
    """

    step: int  # its position among the system's snapshots
    snapshot: object
    hours: float
    weight: float  # the hours for which its costs count
    grid: Grid
    units: tuple[str, ...]
    farms: tuple[str, ...]
    wiring: Wiring
    demand: Array  # by bus, net of everything that follows a schedule
    rating: Array
    phase_shift: Array
    outages: Array
    emergency_rating: Array
    linear_limits: LinearLimits
    minimum: Array
    maximum: Array
    corrective: Array
    ramp_floor: Array  # the outputs that ramping from the previous period can reach
    ramp_ceiling: Array
    forecast: Array
    capacity: Array
    fuel: Costs  # what is paid in this period
    values: Costs  # with the caps' prices, and under a look-ahead with what later periods lose
    costs: Costs  # what a decision minimises: the values, and whatever keeps it to a plan
    groups: Groups
    # Flow limits that are raised to an overload which nothing cures, by (case, row, direction).
    # Case 0 is intact and case n has lost outage n - 1. Rows are those of `row_name`.
    raised: Mapping[tuple[int, int, int], float] = field(default_factory=dict)
    held: Held = Held.INCURABLE
    wanted: OwnDispatch | None = None  # until the base points are held to it
    own_schedule: Array | None = None  # by farm, if the schedule is then held too
    # Under a look-ahead or a user's dispatch: the period as it was before.
    unguided: "Period | None" = None
    planned: Array | None = None  # by unit, the look-ahead's outputs

    def guided(self, guidance: Guidance) -> "Period":
        """Only a surplus can be kept out by a limit, so only the least outputs are binding.
        Above the room, `guidance.costs` rise steeply."""
        room, floor, ceiling = guidance.room, self.ramp_floor, self.ramp_ceiling
        return replace(
            self._within(Box(np.maximum(room.lower - guidance.slack, self.minimum), self.maximum)),
            ramp_floor=np.where(room.lower > self.minimum, floor.clip(room.lower), floor),
            ramp_ceiling=np.where(
                room.upper < self.maximum, ceiling.clip(None, room.upper), ceiling
            ),
            values=guidance.values,
            costs=guidance.costs,
            unguided=self,
            planned=guidance.output,
        )

    def _within(self, outputs: Box) -> "Period":
        corrective = np.minimum(self.corrective, outputs.upper - outputs.lower)
        return replace(self, minimum=outputs.lower, maximum=outputs.upper, corrective=corrective)

    @property
    def stretched(self) -> "Period":
        """With a base case that may use the corrections too. Cut back to the ramps, its base
        points give each unit a window that holds the one it had."""
        ends = self.ramp_floor - self.corrective, self.ramp_ceiling + self.corrective
        return replace(self._within(self.reach), ramp_floor=ends[0], ramp_ceiling=ends[1])

    @property
    def released(self) -> "Period":
        """With the room that a look-ahead has taken from the units given back."""
        if (own := self.unguided) is None:
            return self
        return replace(self, **{name: getattr(own, name) for name in _RANGES})

    @cached_property
    def dearest_fuel(self) -> float:
        """The highest marginal cost, and at least 1."""
        own = self.unguided or self
        return float(own.costs.slope(own.without_ramps.upper).max(initial=1))

    def row_name(self, row: int) -> tuple[Constraint, str]:
        """The kind and name of a flow limit. The branches come first, then the linear limits."""
        if (own := row - len(self.rating)) < 0:
            return Constraint.BRANCH, self.grid.branches[row]
        return self.linear_limits.kinds[own], self.linear_limits.names[own]

    def own_limit(self, case: int, row: int, direction: int) -> float:
        """A flow limit as it is when not raised."""
        if (own := row - len(self.rating)) < 0:
            return float((self.emergency_rating if case else self.rating)[row])
        return float(
            self.linear_limits.high[own] if direction > 0 else -self.linear_limits.low[own]
        )

    def overloads(self) -> list[tuple[str, str, str, float, float]]:
        """For each raised limit: its kind, name and outage, its own MW, and the MW beyond that."""
        found = []
        for (case, row, direction), limit in self.raised.items():
            (kind, name), outage, own = self.row_name(row), "", self.own_limit(case, row, direction)
            if case:
                kind, outage = Constraint.AFTER_OUTAGE, self.grid.branches[self.outages[case - 1]]
            found.append((kind.value, name, outage, own, limit - own))
        return sorted(dict.fromkeys(found), key=lambda each: -each[-1])

    @property
    def injection(self) -> sparse.csc_array:
        return self.wiring.injection

    @property
    def balance(self) -> Array:
        return self.wiring.balance

    @property
    def home(self) -> Array:
        return self.wiring.home

    @cached_property
    def island_demand(self) -> Array:
        demand = self.grid.island_sum @ self.demand
        # An island that only follows a solved schedule still carries that solver's rounding.
        return np.where(~self.balance.any(1) & (abs(demand) < 1e-4), 0.0, demand)

    @cached_property
    def lowest(self) -> Array:
        """The lowest base points, (4) and (5)."""
        return np.maximum(self.minimum, self.ramp_floor)

    @cached_property
    def highest(self) -> Array:
        return np.minimum(self.maximum, self.ramp_ceiling)

    @property
    def can_ramp(self) -> bool:
        """Whether the ramps reach each unit's limits."""
        return bool((self.lowest <= self.highest + 1e-9).all())

    @property
    def ramps_restrict(self) -> bool:
        """Whether they leave base points, but fewer than the units' limits do."""
        return self.can_ramp and bool((self.base_case.sides < self.without_ramps.sides).any())

    @cached_property
    def movable(self) -> Array:
        """The units that can leave their base points."""
        return np.flatnonzero((self.corrective > 0) & (self.maximum > self.minimum))

    @cached_property
    def first_alike(self) -> Array:
        """For each column, the first that injects alike and has the same part in each limit."""
        first, weights = self.wiring.first_alike, self.linear_limits.on_columns
        if (weights[:, first] == weights).all():
            return first
        traits = np.vstack([first, weights]).T
        _, firsts, kinds = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        return firsts[kinds.ravel()]

    @cached_property
    def alike(self) -> tuple[Array, Array]:
        """`first_alike` for the units, and for the farms counted among themselves."""
        count = len(self.units)
        return self.first_alike[:count], self.first_alike[count:] - count

    @cached_property
    def infeeds(self) -> list[int]:
        """A movable unit for each place to correct from. External grids that keep their angles
        are one place, since the flows decide their shares."""
        if len(self.movable) < 2:
            return list(self.movable.tolist())
        linear, places = self.linear_limits, self.first_alike.copy()
        if linear.bookkeeping.any():
            is_held = linear.on_columns[linear.kinds == Constraint.EXTERNAL_GRID].any(0)
            for own in self.home & is_held:
                places[own] = own.argmax()
        return list(
            dict(zip(places[self.movable].tolist(), self.movable.tolist(), strict=True)).values()
        )

    @cached_property
    def has_one_infeed(self) -> bool:
        """Whether each island has one place to correct from, so that there is only one response."""
        home = self.home[:, self.infeeds]
        return bool(home.any(0).all() and home.sum(1).max(initial=0) <= 1)

    @property
    def has_one_price(self) -> bool:
        """Whether one infeed, over its whole range and at one price, takes up all change."""
        costs, ranges = self.costs, self.maximum - self.minimum
        linear = not (costs.quadratic.any() or costs.rises.any())
        free = (self.corrective >= ranges).all() and len(set(costs.linear[self.movable])) <= 1
        return bool(self.has_one_infeed and linear and free)

    @cached_property
    def steady(self) -> Array:
        """The units that stay at their base points."""
        return np.delete(np.arange(len(self.units)), self.movable)

    @cached_property
    def zones(self) -> Array:
        """By island, the one whose farms it serves. An island with none, such as a gas bus, serves
        the largest that it reaches by corrective links."""
        touched = self.wiring.touched[:, self.movable]
        fleet = self.balance[:, len(self.units) :] @ self.capacity
        zones, joined = np.arange(len(fleet)), touched @ touched.T
        free = self.balance[:, len(self.units) :].sum(1) == 0
        for island in np.argsort(-fleet, kind="stable")[: (fleet > 0).sum()]:
            while (reached := free & joined[zones == island].any(0)).any():
                zones[reached], free[reached] = island, False
        return zones

    @cached_property
    def price_level(self) -> float:
        """The units' mean marginal cost at mid-range, weighted by range; 1 if all are free."""
        if self.unguided:
            return self.unguided.price_level
        middle = np.r_[(self.minimum + self.maximum) / 2, self.forecast]
        slopes = abs(self.costs.slope(middle)[: len(self.units)])
        ranges, count = self.maximum - self.minimum, len(self.units)
        # A vast store behind a small link counts for what the link can carry.
        home, behind = self.home[:, :count], ~self.balance[:, count:].any(1)
        carried = (abs(self.balance[:, :count] * ~home.any(0)) @ ranges * behind) @ home
        ranges = np.where(carried > 0, np.minimum(ranges, carried), ranges)
        return float(slopes @ ranges / max(ranges.sum(), 1e-9)) or 1.0

    def favouring_farms(self, price: Array | float = 0.0) -> Costs:
        """The costs less `price` per MWh of the farms, which also win every tie."""
        bonus = np.broadcast_to(price + self.tie_break_price, len(self.farms))
        return self.costs.with_linear(np.r_[np.zeros(len(self.units)), -bonus])

    @property
    def outage_burden(self) -> int:
        """How many times the work of the intact grid each dispatch in a program takes."""
        return 4 if len(self.outages) * len(self.rating) > _MANY_CASES else 1

    @property
    def tie_break_price(self) -> float:
        """A price too low to matter, yet above the solver's tolerance."""
        return 1e-5 * max(1.0, self.price_level / 100)

    @property
    def schedules(self) -> Box:
        """What the farms may give in the base case."""
        if self.own_schedule is not None:
            return Box(self.own_schedule, self.own_schedule)
        return Box(0 * self.forecast, self.forecast)

    @property
    def base_case(self) -> Box:
        """The base points that the ramps reach, and the farms' schedules."""
        return Box(self.lowest, self.highest).then(self.schedules)

    @property
    def without_ramps(self) -> Box:
        return Box(self.minimum, self.maximum).then(Box(0 * self.forecast, self.forecast))

    @property
    def widest_outputs(self) -> Box:
        return Box(self.minimum, self.maximum).then(Box(0 * self.capacity, self.capacity))

    @property
    def ramped(self) -> Box:
        """The outputs that a ramp gives each unit. If it cannot reach their limits, those hold."""
        ends = self.ramp_floor, self.ramp_ceiling
        return Box(*(each.clip(self.minimum, self.maximum) for each in ends))

    @property
    def reach(self) -> Box:
        """The outputs that a ramp and then a correction can give each unit."""
        return Box(self.windows(self.lowest).lower, self.windows(self.highest).upper)

    @cached_property
    def widest(self) -> Box:
        """The widest limits, of the farms and then the groups."""
        capacity = self.groups.with_totals(self.capacity)
        return Box(0 * capacity, capacity)

    def with_limits(self, more: LinearLimits) -> "Period":
        other = copy.copy(self)  # keeps what has been worked out, but for what depends on them
        vars(other)["linear_limits"] = self.linear_limits + more
        for name in "first_alike", "alike", "infeeds", "has_one_infeed":
            vars(other).pop(name, None)
        return other

    def with_shedding(self, buses: Array) -> "Period":
        """With a further column at each of the buses."""
        shedding = sparse.eye_array(len(self.demand), format="csc")[:, buses]
        injection = sparse.csc_array(sparse.hstack([self.injection, shedding]))
        on_columns = np.pad(self.linear_limits.on_columns, [(0, 0), (0, len(buses))])
        linear = replace(self.linear_limits, on_columns=on_columns)
        return replace(self, wiring=replace(self.wiring, injection=injection), linear_limits=linear)

    def windows(self, base_points: Array) -> Box:
        """The outputs that a corrective dispatch may give each unit, (12) and (13)."""
        lower = (base_points - self.corrective).clip(self.minimum, self.maximum)
        return Box(lower, (base_points + self.corrective).clip(self.minimum, self.maximum))
