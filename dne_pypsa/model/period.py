"""One dispatch period."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dne_pypsa.model.box import Box
from dne_pypsa.model.columns import Columns
from dne_pypsa.model.constraints import Held
from dne_pypsa.model.costs import Costs
from dne_pypsa.model.farms import Farms
from dne_pypsa.model.grid import Array, Grid
from dne_pypsa.model.linear_limits import LinearLimits
from dne_pypsa.model.ratings import Ratings
from dne_pypsa.model.redispatch import Redispatch
from dne_pypsa.model.units import Units
from dne_pypsa.model.wiring import Wiring

_SOLVED_ROUNDING = 1e-4  # MW; what another solver may leave of an island's balance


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
class Aim:
    """What a decision is after, which may be more than the least fuel."""

    values: Costs  # fuel, the caps' prices, and under a look-ahead what later periods lose
    costs: Costs  # what it minimises: the values, and whatever keeps it to a plan
    wanted: Array | None = None  # by column, a user's dispatch until it is pinned; NaN where open
    planned: Array | None = None  # by unit, the look-ahead's outputs
    unguided: "Period | None" = None  # the period before either of those narrowed it


@dataclass(frozen=True, eq=False)
class Period:
    """Everything that one dispatch needs, in MW."""

    step: int  # its position among the system's snapshots
    snapshot: object
    hours: float
    weight: float  # the hours for which its costs count
    wiring: Wiring
    demand: Array  # by bus, net of everything that follows a schedule
    phase_shift: Array  # by branch, radians
    ratings: Ratings
    units: Units
    farms: Farms
    fuel: Costs  # what is paid in this period
    aim: Aim

    @property
    def grid(self) -> Grid:
        return self.wiring.grid

    @property
    def columns(self) -> Columns:
        return self.wiring.columns

    @cached_property
    def redispatch(self) -> Redispatch:
        sizes = self.farms.range.width
        return Redispatch(self.wiring, self.ratings.linear, self.units.movable, sizes)

    @cached_property
    def island_demand(self) -> Array:
        demand = self.grid.island_sum @ self.demand
        # An island that only follows a solved schedule still carries that solver's rounding.
        is_rounding = ~self.wiring.balance.any(1) & (abs(demand) < _SOLVED_ROUNDING)
        return np.where(is_rounding, 0.0, demand)

    def demand_with(self, farms: Array) -> Array:
        """By bus, net of these outputs of the farms too. So much load can be shed."""
        if not farms.any():
            return self.demand
        return np.asarray(self.demand - self.wiring.injection @ self.columns.join(0.0, farms))

    @property
    def base_case(self) -> Box:
        """By column: the base points that the ramps reach, and the farms' schedules."""
        return self.columns.join_ranges(self.units.base_range, self.farms.schedules)

    @property
    def without_ramps(self) -> Box:
        return self.columns.join_ranges(self.units.range, self.farms.offers)

    @property
    def ramps_restrict(self) -> bool:
        """Whether they leave base points, but fewer than the units' ranges do."""
        return self.units.can_ramp and bool((self.base_case.sides < self.without_ramps.sides).any())

    @cached_property
    def dearest_fuel(self) -> float:
        """The highest marginal cost, and at least 1."""
        plain = self.aim.unguided or self
        return float(plain.aim.costs.slope(plain.without_ramps.upper).max(initial=1))

    @cached_property
    def price_level(self) -> float:
        """The units' mean marginal cost at mid-range, weighted by range; 1 if all are free."""
        if self.aim.unguided:
            return self.aim.unguided.price_level
        middle = self.columns.join(self.units.range.centre, self.farms.forecast)
        slopes = abs(self.columns.of_units(self.aim.costs.slope(middle)))
        ranges = self.wiring.as_carried(self.units.range.width)
        return float(slopes @ ranges / max(ranges.sum(), 1e-9)) or 1.0

    @property
    def tie_break_price(self) -> float:
        """A price too low to matter, yet above the solver's tolerance."""
        return 1e-5 * max(1.0, self.price_level / 100)

    def favouring_farms(self, price: Array | float = 0.0) -> Costs:
        """The costs less `price` per MWh of the farms, which also win every tie."""
        bonus = price + self.tie_break_price
        return self.aim.costs.with_linear(self.columns.join(0.0, -bonus))

    def guided(self, guidance: Guidance) -> "Period":
        """Only a surplus can be kept out by a limit, so only the least outputs are binding.
        Above the room, `guidance.costs` rise steeply."""
        units = self.units
        room = guidance.room
        floor = units.ramp_floor
        floor = np.where(room.lower > units.minimum, floor.clip(room.lower), floor)
        ceiling = units.ramp_ceiling
        ceiling = np.where(room.upper < units.maximum, ceiling.clip(None, room.upper), ceiling)
        least = np.maximum(room.lower - guidance.slack, units.minimum)
        units = units.within(Box(least, units.maximum)).with_ramps(floor, ceiling)
        aim = Aim(guidance.values, guidance.costs, self.aim.wanted, guidance.output, self)
        return replace(self, units=units, aim=aim)

    def released(self) -> "Period":
        """With the room that a look-ahead or a user's dispatch has taken from the units."""
        unguided = self.aim.unguided
        return replace(self, units=unguided.units) if unguided else self

    def with_forecast(self, forecast: Array) -> "Period":
        return replace(self, farms=replace(self.farms, forecast=forecast))

    def with_held(self, raised: Mapping[tuple[int, int, int], float], why: Held) -> "Period":
        return replace(self, ratings=replace(self.ratings, raised=raised, why_held=why))

    def with_linear_limits(self, more: LinearLimits) -> "Period":
        return replace(self, ratings=replace(self.ratings, linear=self.ratings.linear + more))

    def with_shedding(self, buses: Array) -> "Period":
        """With a further column at each of the buses."""
        linear = self.ratings.linear
        on_columns = np.pad(linear.on_columns, [(0, 0), (0, len(buses))])
        ratings = replace(self.ratings, linear=replace(linear, on_columns=on_columns))
        return replace(self, wiring=self.wiring.with_shedding(buses), ratings=ratings)
