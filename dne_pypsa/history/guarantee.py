"""How far down the lower limits must reach, for the output to stay above all of them at once.

Each unit's limit lies the same number of its own downward spreads below its mean. A sample needs
the largest such number among its units, and the guarantee is a quantile of that need. So the
limits reach below every sample when the fleet is large.
"""

import math

import numpy as np

from dne_pypsa.history.sampling import Samples, wilson_interval
from dne_pypsa.model import Array, Farms

_ALIKE = 8  # rows that share their weather, and so count as one trial


def lower_limits(samples: Samples, share: float, farms: Farms) -> Array:
    """The highest that keep the `share`, of the farms and then of the groups' totals."""
    least = farms.widest.lower
    fitted, unseen = map(farms.groups.with_totals, (samples.limits, samples.unseen))
    mean = fitted.mean(0)
    # The fourth power weighs the far tail, which is where the limit falls.
    spread = ((mean - fitted).clip(0) ** 4).mean(0) ** 0.25
    # A unit that never varied in the fitted rows may still do so in the others.
    spread = np.maximum(spread, 1e-3 * (mean - least) + 1e-9)
    reach = 0.0
    for outputs in fitted, unseen:
        needs = np.sort(((mean - outputs) / spread).max(1))
        # So many must hold that chance alone would not have shown the share.
        kept = math.ceil(len(needs) * wilson_interval(share, 1 + len(needs) // _ALIKE)[1])
        reach = max([reach, *needs[:kept]])
    return (mean - reach * spread).clip(least)
