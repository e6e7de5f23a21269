"""Which snapshots a user means, and how long each one lasts."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.clock import may_change, squeezed
from dne_pypsa.model import Array


def positions(snapshots: pd.Index, chosen: Iterable[Any] | slice, owner: str = "network") -> Array:
    """Where the chosen snapshots stand. Text will do for a label; a slice counts positions."""
    if isinstance(chosen, slice):
        chosen = snapshots[chosen]
    single = isinstance(chosen, str) or not isinstance(chosen, Iterable)
    wanted = pd.Index([chosen] if single else chosen)
    found = np.full(len(wanted), -1)
    if not snapshots.is_unique:
        raise InputError(f"Snapshots repeat: {listing(snapshots[snapshots.duplicated()])}.")
    if not isinstance(snapshots, pd.DatetimeIndex):
        found = snapshots.astype(str).get_indexer(wanted.astype(str))
    elif wanted.dtype.kind not in "iuf":
        found = snapshots.get_indexer(pd.to_datetime(wanted, errors="coerce", format="ISO8601"))
    if (found < 0).any():
        raise InputError(
            f"The {owner} has no snapshot {listing(wanted[found < 0], 3)}. "
            f"Its snapshots run from '{snapshots[0]}' to '{snapshots[-1]}'."
        )
    if not len(found) or (np.diff(found) <= 0).any():
        raise InputError("snapshots must name one or more snapshots, in the network's order.")
    return found


def hours_from_stamps(snapshots: pd.Index) -> Array:
    """Each snapshot lasts until the next; the last one, or one before a gap, as the one before."""
    if not isinstance(snapshots, pd.DatetimeIndex) or len(snapshots) < 2:
        return np.ones(len(snapshots))
    steps = pd.Series(np.diff(snapshots) / np.timedelta64(1, "h"))
    steps[(steps <= 0) | (steps > max(6, 4 * steps.median()))] = np.nan
    # The clocks went forward, or a repeated hour was squeezed in.
    changed = (steps == steps.median() + 1) | squeezed(snapshots[:-1]) | squeezed(snapshots[1:])
    steps[changed & may_change(snapshots[1:])] = np.nan
    return steps.reindex(range(len(snapshots))).ffill().bfill().fillna(1.0).to_numpy()


def read_hours(network: Any) -> tuple[Array, str]:
    """The hours of every snapshot, and a sentence on their source."""
    snapshots, weightings = network.snapshots, network.snapshot_weightings
    for column in "stores", "generators":
        if not (weightings[column] > 0).all():
            raise InputError(f"snapshot_weightings.{column} must be positive at every snapshot.")
    stores, generators = (weightings[each].to_numpy(float) for each in ("stores", "generators"))
    if (stores != 1).any() or network.meta.get("hours_from") == "weightings":
        source = (
            "the profiles" if "converted_from" in network.meta else "snapshot_weightings.stores"
        )
        return stores, f"Period lengths come from {source}."
    # With typical days, a generators' weighting counts the periods that a snapshot stands for.
    counted = " Snapshots count once, whatever their weighting." * bool((generators > 1).any())
    # Weightings stay at 1 by default even for five-minute snapshots.
    if isinstance(snapshots, pd.DatetimeIndex) and len(snapshots) > 1:
        return hours_from_stamps(
            snapshots
        ), f"Period lengths come from the snapshots' times.{counted}"
    if (generators < 1).any() and not counted:
        return generators, "Period lengths come from snapshot_weightings.generators."
    return np.ones(len(snapshots)), f"Each period lasts one hour.{counted}"
