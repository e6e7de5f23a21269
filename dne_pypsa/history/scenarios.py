"""Scenario reduction: what a linear program needs of the samples to put a price on limits.

What a farm gives on average under an upper limit u is E[min(w, u)], which is concave in u. What
it lacks on average below a lower limit l is E[max(l - w, 0)] = l - E[min(w, l)], which is convex.
Between a few quantiles of the farm's samples both are taken as straight. A limit is then a sum of
*pieces*, and each MW of a piece is used with a known probability.

Fuel and shedding depend on all farms together. So the samples are sorted by their total and cut
into *strata*, thin ones in the tails, and each stratum gets one dispatch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dne_pypsa.history.sampling import Samples
from dne_pypsa.model import Array, Box, Period, Plan
from dne_pypsa.options import Options


def _mirrored(*shares: float) -> Array:
    return np.unique([*shares, *(1 - share for share in shares)])


# The quantiles at which pieces and strata meet. They lie closest in the tails, where limits fall.
FINE = _mirrored(0, 0.005, 0.015, 0.035, 0.07, 0.13, 0.22, 0.35, 0.5)
COARSE = _mirrored(0, 0.03, 0.15, 0.38)
# The edges of the strata, by the most columns that one dispatch may have: 16 strata, then 5, and
# beyond that one. That keeps a program's dispatches to a few thousand columns.
STRATA = {250: FINE, 500: _mirrored(0, 0.03, 0.25)}
# Times the price level. A MWh below a lower limit is a risk: dearer than fuel, and far less
# dear than shedding, to which it seldom leads.
_SHORTFALL_FACTOR = 5.0
# A guarantee is kept while a MW of lower limit costs less than their product times the price
# level. Beyond that the grid cannot in effect keep it, and the risk is only kept small.
_GUARANTEE_FACTOR, _LEAST_RISK = 100.0, 0.1
_ROUNDING = 1e-6  # MW; the solver's, which the price of shedding would blow up


@dataclass(frozen=True, eq=False)
class Pieces:
    """Arrays are pieces by farms. The pieces cover the farm's whole range."""

    edges: Array  # one row more than there are pieces

    @classmethod
    def between(cls, samples: Array, whole: Box, levels: Array | None) -> Self:
        """Pieces that meet at the quantiles `levels`, or at every sample if that is as few."""
        ranked = np.sort(samples, axis=0)
        if levels is not None and len(ranked) > len(levels):
            ranked = ranked[np.unique(np.rint(levels * (len(ranked) - 1)).astype(int))]
        return cls(np.vstack([whole.lower, np.minimum(ranked, whole.upper), whole.upper]))

    @property
    def widths(self) -> Array:
        return np.diff(self.edges, axis=0)

    def use(self, samples: Array) -> Array:
        """The share of each piece that the samples fill, on average."""
        filled = [
            (samples - start).clip(0, width).mean(0)
            for start, width in zip(self.edges, self.widths, strict=False)
        ]
        return np.array(filled) / np.maximum(self.widths, 1e-300)


@dataclass(frozen=True, eq=False)
class Prices:
    """Per MWh, on top of fuel."""

    curtailment: Array  # by farm
    shortfall: float
    unserved: float

    def with_real_shedding(self, period: Period) -> "Prices":
        """A price below some unit's fuel says how shedding is counted, not that load may go
        unserved to save fuel. It is replaced by one at which load is shed only if it must be."""
        dearest = period.dearest_fuel
        return self if self.unserved > dearest else replace(self, unserved=1e3 * dearest)


def curtailment_prices(options: Options, period: Period) -> Array:
    given = options.curtailment_price
    if isinstance(given, Mapping):
        return np.array([given.get(name, 0.0) for name in period.columns.farm_names], float)
    return np.where(period.farms.setters.uncontrolled, 0.0, float(given))


def prices_of(options: Options, period: Period) -> Prices:
    shortfall = options.shortfall_price
    if options.guarantee:
        shortfall = _GUARANTEE_FACTOR * period.price_level
    elif shortfall is None:
        shortfall = _SHORTFALL_FACTOR * period.price_level
    return Prices(curtailment_prices(options, period), shortfall, options.unserved_price)


@dataclass(frozen=True, eq=False)
class Scenarios:
    least: Array  # by farm and group, where its first piece starts
    widths: Array  # pieces by farms and groups, MW
    weights: Array  # by stratum, its probability
    use: Array  # strata by pieces by farms and groups
    strata: list[Array]  # the samples of each, by farm
    coarse: bool  # whether the fleet's size has cost strata or pieces
    guaranteed: Array | None = None  # by farm and group, the highest lower limit that is safe

    @classmethod
    def of(cls, samples: Array, period: Period, by_mean: bool = False) -> Self:
        """`by_mean` says that the cost is linear in the output, so that one stratum is exact."""
        count = len(samples)
        size = len(period.units.movable) + len(period.farms)
        levels = FINE if size + len(period.farms) <= max(STRATA) else COARSE
        size *= period.ratings.outage_burden
        order = samples.sum(1).argsort(kind="stable")
        samples = period.farms.groups.with_totals(samples)
        pieces = Pieces.between(samples, period.farms.widest, levels)
        edges = next((edges for most, edges in STRATA.items() if size <= most), np.arange(2))
        edges = np.arange(2) if by_mean else edges
        cuts = np.arange(count + 1) if count < len(edges) else np.rint(edges * count).astype(int)
        strata = np.split(samples[order], np.unique(cuts)[1:-1])
        reduced = size > min(STRATA) or (levels is COARSE and count > len(COARSE))
        return cls(
            period.farms.widest.lower,
            pieces.widths,
            np.array([len(stratum) / count for stratum in strata]),
            np.array([pieces.use(stratum) for stratum in strata]),
            [stratum[:, : len(period.farms)] for stratum in strata],
            reduced and count > 1 and not by_mean,
        )

    @property
    def mean_use(self) -> Array:
        return np.tensordot(self.weights, self.use, 1)

    @property
    def highest(self) -> Array:
        return self.strata[-1].mean(0)

    @property
    def lower_pieces(self) -> tuple[Array, Array]:
        """Their widths, and the chance that a MW of each is promised and not there."""
        risk = 1 - self.mean_use
        safe = self.guaranteed
        if safe is None:
            return self.widths, risk
        free = safe - self.least
        above = self.widths - _filled(self.widths, free)
        return np.vstack([free, above]), np.vstack([np.zeros(len(free)), risk.clip(_LEAST_RISK)])

    def outputs(self, period: Period, limits: Box) -> Array:
        """Strata by farms: the mean of what the upper limits let through."""
        if len(period.farms.groups):  # a pro rata cut is no sum of pieces
            return np.array(
                [period.farms.groups.capped(limits, each).mean(0) for each in self.strata]
            )
        return self.least + (self.use * _filled(self.widths, limits.upper - self.least)).sum(1)

    def least_outputs(self, period: Period) -> Array:
        """Strata by farms. Nothing takes an uncontrolled farm below its mean."""
        farms = period.farms
        means = np.array([each.mean(0) for each in self.strata])
        return np.where(farms.setters.uncontrolled, farms.range.clip(means), farms.range.lower)

    def cost(
        self, period: Period, prices: Prices, limits: Box, dispatches: Sequence[Array]
    ) -> float:
        """Per hour and less a constant, with a dispatch for each stratum. What a farm gives there
        beyond its output counts as load shed."""
        given = period.columns.of_farms(np.array(dispatches))
        lacking = (given - self.outputs(period, limits) - _ROUNDING).clip(0)
        fuel = period.aim.costs.of(np.array(dispatches)) - given @ prices.curtailment
        widths, risk = self.lower_pieces
        below = (risk * _filled(widths, limits.lower - self.least)).sum()
        shed = lacking @ (prices.unserved + prices.curtailment)
        return float(self.weights @ (fuel + shed) + prices.shortfall * below)


def _filled(widths: Array, total: Array) -> Array:
    """By piece, the MW of it that go into the `total`, if the first are filled first."""
    return (total - (widths.cumsum(0) - widths)).clip(0, widths)


def is_narrow(plan: Plan, samples: Samples, plants: Array, share: float, upwards: bool) -> bool:
    """Whether the `plants`' ranges are less than a `share` of the samples' spread, or without
    `upwards` of its part below the schedule."""
    ranges = plan.box.width[: len(plants)] @ plants
    # No spread is wider than the whole range, so the samples need no look.
    if ranges > share * (samples.range.width @ plants):
        return False
    top = samples.span.upper if upwards else plan.scheduled
    spread = (top - samples.span.lower).clip(0) @ plants
    return bool(spread > 1e-3 and ranges < share * spread)
