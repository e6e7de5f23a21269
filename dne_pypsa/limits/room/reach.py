"""How far injections can move in a direction before some side reaches its bound."""

from collections.abc import Callable

import numpy as np

from dne_pypsa.model import Array

NO_SIDE = -1
BLOCKED = np.nan  # as a share, it says that no distance will pass
UNLIMITED = 1e6  # MW; stands in for no limit, since a solver needs a finite one
_MOST_STEPS = 60  # halving alone gains eighteen digits in these
_TRUSTED_STEPS = 3  # after these, every other step halves the bracket, as a jump needs
_MOST_GROWTH = 4.0  # in one step, so that a voltage that peaks is not leapt over
_POWERS = 0.25, 4.0  # the flattest and the steepest curve that two points may suggest
_NOTHING = 1e-4  # of the first distance that was tried

# For distances at some periods: the greatest share of its margin that a side uses, and that side.
Used = Callable[[Array, Array], tuple[Array, Array]]


def reach(used: Used, guess: Array, most: Array, precision: float) -> tuple[Array, Array]:
    """By period, a distance that was seen to pass, and the side that stops it short of `most`.

    The share is 0 at the start and nearly proportional to the distance. So each step takes it for
    a power of the distance, and aims for just under 1.
    """
    passed = np.zeros(len(most))
    failed = np.full(len(most), np.inf)
    stops = np.full(len(most), NO_SIDE)
    going = np.flatnonzero(most > 0)
    first = np.minimum(guess, most)
    distance = first[going]
    before = share_before = np.full(len(going), np.nan)
    for step in range(_MOST_STEPS):
        if not len(going):
            break
        share, side = used(distance, going)
        passes = share <= 1
        is_blocked = np.isnan(share)
        low = passed[going] = np.where(passes, distance, passed[going]) * ~is_blocked
        high = failed[going] = np.where(passes, failed[going], distance)
        is_full = passes & (share >= 1 - precision)
        stops[going] = np.where(passes & ~is_full & (high < np.inf), stops[going], side)
        done = is_full | (low >= np.minimum(most[going], (1 - precision) * high))
        done |= is_blocked | (high < _NOTHING * first[going])
        share = share.clip(1e-9)
        with np.errstate(all="ignore"):
            power = np.log(share / share_before) / np.log(distance / before)
            power = np.where(np.isfinite(power), power.clip(*_POWERS), 1.0)
            growth = ((1 - precision / 2) / share) ** (1 / power)
        aimed = np.minimum(distance * np.minimum(growth, _MOST_GROWTH), most[going])
        halves = (aimed <= low) | (aimed >= high) | (step >= _TRUSTED_STEPS and step % 2 == 1)
        aimed = np.where(halves & (high < np.inf), (low + high) / 2, aimed)
        going, before, share_before, distance = (
            each[~done] for each in (going, distance, share, aimed)
        )
    return passed, np.where(passed < most, stops, NO_SIDE)
