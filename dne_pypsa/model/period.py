"""One dispatch period, and the decisions made for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from dne_pypsa.model.grid import Array, Grid
from dne_pypsa.model.watched import Watched


@dataclass(frozen=True, eq=False)
class Costs:
    """Convex cost per hour: a polynomial whose slope also rises at each kink."""

    constant: Array
    linear: Array
    quadratic: Array
    kinks: Array  # columns by kinks, MW
    rises: Array  # columns by kinks, the step in marginal cost

    def of(self, output: Array) -> Array:
        """The total cost per hour of an output vector, or of each row of a matrix."""
        kinked = (np.maximum(output[..., None] - self.kinks, 0) * self.rises).sum(-1)
        return (self.constant + (self.linear + self.quadratic * output) * output + kinked).sum(-1)

    def with_linear(self, extra: Array) -> "Costs":
        return replace(self, linear=self.linear + extra)

    def slope(self, output: Array) -> Array:
        passed = (output[:, None] > self.kinks) * self.rises
        return self.linear + 2 * self.quadratic * output + passed.sum(1)


@dataclass(frozen=True, eq=False)
class Box:
    """A range of output for each farm."""

    lower: Array
    upper: Array

    @property
    def sides(self) -> Array:
        """Upper limits, then negated lower limits, so that larger is always wider."""
        return np.concatenate([self.upper, -self.lower])

    @classmethod
    def from_sides(cls, sides: Array) -> Self:
        upper, negated = np.split(sides, 2)
        return cls(0.0 - negated, upper)

    @classmethod
    def around(cls, points: Array) -> Self:
        return cls(points.min(0), points.max(0))

    @property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> Array:
        return (self.upper - self.lower) / 2

    def pooled(self, owners: Array) -> "Box":
        """Each range added to its owner's, which leaves the others at zero."""
        return Box(*(np.bincount(owners, side, len(owners)) for side in (self.lower, self.upper)))

    def trimmed(self, within: "Box") -> "Box":
        """The part that lies in `within`, or the nearest edge where none does."""
        upper = within.upper.clip(self.lower, self.upper)
        return Box(within.lower.clip(self.lower, upper), upper)

    def holds(self, points: Array, tolerance: float = 1e-9) -> Array:
        inside = (points >= self.lower - tolerance) & (points <= self.upper + tolerance)
        return np.asarray(inside.all(-1))


@dataclass(frozen=True, eq=False)
class Period:
    """Everything that one dispatch needs, in MW.

    A *unit* is anything the operator steers: a generator, or a corrective link or storage.
    A *farm* is a renewable unit that gets limits. *Columns* are the units, then the farms.
    """

    snapshot: object
    hours: float
    grid: Grid
    units: tuple[str, ...]
    farms: tuple[str, ...]
    injection: sparse.csc_array  # buses by columns: MW into each bus per MW of output
    demand: Array  # by bus, net of everything that follows a schedule
    rating: Array
    phase_shift: Array
    outages: Array
    emergency_rating: Array
    watched: Watched
    minimum: Array
    maximum: Array
    corrective: Array
    ramp_floor: Array  # the outputs that ramping from the previous period can reach
    ramp_ceiling: Array
    forecast: Array
    capacity: Array
    costs: Costs
    # Flow limits that are raised to an overload which nothing cures, by (case, row, direction).
    # Case 0 is intact and case n has lost outage n - 1. Rows are the branches, then `watched`.
    raised: Mapping[tuple[int, int, int], float] = field(default_factory=dict)

    @cached_property
    def row_names(self) -> list[tuple[str, str]]:
        """The kind and name of each branch, then of each watched row."""
        watched = zip(self.watched.kinds, self.watched.names, strict=True)
        return [*(("branch", name) for name in self.grid.branches), *watched]

    @cached_property
    def balance(self) -> Array:
        """Islands by columns: MW into each island per MW of output."""
        return (self.grid.island_sum @ self.injection).toarray()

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

    @cached_property
    def movable(self) -> Array:
        """The units that can leave their base points."""
        return np.flatnonzero((self.corrective > 0) & (self.maximum > self.minimum))

    @cached_property
    def twins(self) -> Array:
        """For each column, the first unit or farm that injects in just the same way."""
        matrix, units = self.injection, len(self.units)
        if self.watched.on_columns.nnz:
            matrix = sparse.vstack([matrix, self.watched.on_columns], format="csc")
        first: dict[tuple[bool, bytes, bytes], int] = {}
        keys = (
            (at < units, matrix.indices[start:end].tobytes(), matrix.data[start:end].tobytes())
            for at, (start, end) in enumerate(pairwise(matrix.indptr.tolist()))
        )
        return np.array([first.setdefault(key, at) for at, key in enumerate(keys)])

    @cached_property
    def steady(self) -> Array:
        """The units that stay at their base points."""
        return np.setdiff1d(np.arange(len(self.units)), self.movable)

    @cached_property
    def home(self) -> Array:
        """Islands by columns: whether a column touches that island and no other."""
        touched = (self.grid.island_sum @ abs(self.injection)).toarray() > 0
        return touched & (touched.sum(0) == 1)

    @cached_property
    def price_level(self) -> float:
        """The units' mean marginal cost at mid-range, weighted by range; 1 if all are free."""
        middle = np.r_[(self.minimum + self.maximum) / 2, self.forecast]
        slopes = abs(self.costs.slope(middle)[: len(self.units)])
        ranges = self.maximum - self.minimum
        return float(slopes @ ranges / max(ranges.sum(), 1e-9)) or 1.0

    def favouring_farms(self, price: Array | float = 0.0) -> Costs:
        """The costs less `price` per MWh of the farms, and a trifle that settles ties for them."""
        bonus = np.broadcast_to(price + self.trifle, len(self.farms))
        return self.costs.with_linear(np.r_[np.zeros(len(self.units)), -bonus])

    @property
    def trifle(self) -> float:
        """A price too low to matter, yet above the solver's tolerance."""
        return 1e-5 * max(1.0, self.price_level / 100)

    @property
    def reach(self) -> Box:
        """The outputs that a ramp and then a correction can give each unit."""
        return Box(self.windows(self.lowest).lower, self.windows(self.highest).upper)

    @property
    def widest(self) -> Box:
        return Box(np.zeros(len(self.farms)), self.capacity)

    def windows(self, base_points: Array) -> Box:
        """The outputs that a corrective dispatch may give each unit, (12) and (13)."""
        lower = np.clip(base_points - self.corrective, self.minimum, self.maximum)
        return Box(lower, np.clip(base_points + self.corrective, self.minimum, self.maximum))


@dataclass(frozen=True, eq=False)
class Plan:
    """Limits with base points that keep them secure."""

    box: Box
    base_points: Array
    scheduled: Array  # the farms' output in the base case, (6)
    optimal: bool = True
    missed_bound: int = 0
    costs: Array | None = None  # per hour at each cost sample, once they are known
    shares: Array | None = None  # by movable unit, if a fixed response is the proof
    reasons: "list[Reason] | None" = None  # by side, if the step that set them knows


class Reason(NamedTuple):
    """What stops one side of the limits from moving further out."""

    constraint: str
    branch: str = ""
    outage: str = ""
    gain: float = 1.0  # MW of limit per MW of relief
    room: float = 0.0  # MW that the limit can still move before it gets there

    @property
    def binds(self) -> bool:
        return self.room == 0 and self.constraint != "capacity"

    @classmethod
    def unknown(cls) -> "Reason":
        return cls("unknown", gain=np.nan, room=np.nan)


def cause_text(constraint: str, branch: str, outage: str) -> str:
    name = f"{constraint.removesuffix(' after outage')} {branch}" if branch else constraint
    return f"{name} after losing {outage}" if outage else name


def beyond_text(kind: str, name: str, megawatts: float) -> str:
    if kind.startswith("branch"):
        return f"branch '{name}' is overloaded by {megawatts:.6g} MW"
    return f"{kind} '{name}' is {megawatts:.6g} MW beyond its limit"
