"""Limits as files have them: to the watt, and never wider than those that were proven."""

from typing import TypeVar

import numpy as np
import pandas as pd

Values = TypeVar("Values", pd.DataFrame, pd.Series)
_DIGITS = 6  # of a MW
_WATT = 1e-6


def rounded_down(megawatts: Values) -> Values:
    """Unlike the floor of a product, this leaves 0.29 as it is."""
    nearest = megawatts.round(_DIGITS)
    return nearest.mask(nearest > megawatts, nearest - _WATT).round(_DIGITS) + 0.0


def rounded_inward(lower: Values, upper: Values) -> tuple[Values, Values]:
    """Of a range that holds no whole watt, the upper limit decides, since that is enforced."""
    upper = rounded_down(upper)
    return np.minimum(0.0 - rounded_down(-lower), upper), upper


def to_the_watt(limits: pd.DataFrame) -> pd.DataFrame:
    lower, upper = rounded_inward(limits["lower"].astype(float), limits["upper"].astype(float))
    return limits.assign(lower=lower, upper=upper)
