"""Scenario reduction: what a linear program needs of the samples to put a price on limits.

What a farm gives on average under an upper limit u is E[min(w, u)], which is concave in u. What
it lacks on average below a lower limit l is E[max(l - w, 0)] = l - E[min(w, l)], which is convex.
Between a few quantiles of the farm's samples both are taken as straight. A limit is then a sum of
*pieces*, and each MW of a piece is used with a known probability.

Fuel and shedding depend on all farms together. So the samples are sorted by their total and cut
into *strata*, thin ones in the tails, and each stratum gets one dispatch.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from dne_pypsa.model import Array, Period, Plan
from dne_pypsa.options import Options


def _mirrored(*shares: float) -> Array:
    return np.unique([*shares, *(1 - share for share in shares)])


FINE = _mirrored(0, 0.005, 0.015, 0.035, 0.07, 0.13, 0.22, 0.35, 0.5)
COARSE = _mirrored(0, 0.03, 0.15, 0.38)
# The edges of the strata, by the most columns that one dispatch may have.
_STRATA = {250: FINE, 500: _mirrored(0, 0.03, 0.25)}
_SHORTFALL_FACTOR = 5.0


@dataclass(frozen=True, eq=False)
class Pieces:
    """Arrays are pieces by farms. The pieces run from zero to the farm's capacity."""

    edges: Array  # one line more than there are pieces

    @classmethod
    def between(cls, samples: Array, capacity: Array, levels: Array | None) -> Self:
        """Pieces that meet at the quantiles `levels`, or at every sample if that is as few."""
        ranked = np.sort(samples, axis=0)
        if levels is not None and len(ranked) > len(levels):
            ranked = ranked[np.unique(np.rint(levels * (len(ranked) - 1)).astype(int))]
        return cls(np.vstack([0 * capacity, np.minimum(ranked, capacity), capacity]))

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


def prices_of(options: Options, period: Period) -> Prices:
    given = options.curtailment_price
    by_farm = given if isinstance(given, Mapping) else dict.fromkeys(period.farms, given)
    curtailment = np.array([by_farm.get(name, 0.0) for name in period.farms], float)
    shortfall = options.shortfall_price
    if shortfall is None:
        shortfall = _SHORTFALL_FACTOR * period.price_level
    return Prices(curtailment, shortfall, options.unserved_price)


@dataclass(frozen=True, eq=False)
class Scenarios:
    widths: Array  # pieces by farms and groups, MW
    weights: Array  # by stratum, its probability
    use: Array  # strata by pieces by farms and groups
    highest: Array  # by farm, the mean of the last stratum

    @classmethod
    def of(cls, samples: Array, period: Period, by_mean: bool = False) -> Self:
        """`by_mean` says that the cost is linear in the output, so that one stratum is exact."""
        count, size = len(samples), len(period.movable) + len(period.farms)
        levels = FINE if size + len(period.farms) <= max(_STRATA) else COARSE
        size *= period.outage_burden
        order, samples = samples.sum(1).argsort(kind="stable"), period.groups.with_totals(samples)
        pieces = Pieces.between(samples, period.widest.upper, levels)
        edges = next((edges for most, edges in _STRATA.items() if size <= most), np.arange(2))
        edges = np.arange(2) if by_mean else edges
        cuts = np.arange(count + 1) if count < len(edges) else np.rint(edges * count).astype(int)
        strata = np.split(samples[order], np.unique(cuts)[1:-1])
        return cls(
            pieces.widths,
            np.array([len(stratum) / count for stratum in strata]),
            np.array([pieces.use(stratum) for stratum in strata]),
            strata[-1].mean(0)[: len(period.farms)],
        )

    @property
    def mean_use(self) -> Array:
        return np.tensordot(self.weights, self.use, 1)


def range_share(plan: Plan, samples: Array, upwards: bool) -> float:
    """The ranges against the samples' spread, or without `upwards` its part below the schedule."""
    top = samples.max(0) if upwards else plan.scheduled
    spread = (top - samples.min(0)).clip(0).sum()
    return float(2 * plan.box.radius[: len(top)].sum() / spread) if spread > 1e-3 else np.inf
