"""A result's times as users and programs read them: with their offsets, if the zone is known."""

from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.history.clock import as_times, zoned
from dne_pypsa.history.files.zones import snapshot_zone


def zone_of(result: Any) -> tzinfo | None:
    return snapshot_zone(result.settings.get("snapshot_zone"))


def starts_of(snapshots: pd.Index, zone: tzinfo | None) -> pd.Index:
    """A snapshot may stand in several rows."""
    if zone is None or not len(snapshots):
        return snapshots
    codes, distinct = pd.factorize(as_times(snapshots))
    return zoned(distinct, zone)[codes].rename(snapshots.name)


def ends_of(starts: pd.Index, hours: Any) -> pd.Index:
    """Snapshots that are no times have no end."""
    if not isinstance(starts, pd.DatetimeIndex):
        return pd.Index([None] * len(starts))
    return starts + pd.to_timedelta(np.asarray(hours), "h").round("s")


def as_text(times: Any) -> list[str | None]:
    """pandas would write a column of midnights as bare dates."""
    return [None if pd.isna(each) else str(each) for each in times]


def with_offsets(table: pd.DataFrame, zone: tzinfo | None) -> pd.DataFrame:
    """Its snapshots, whether they are its index or a column."""
    if zone is None:
        return table
    if isinstance(table.index, pd.DatetimeIndex) or table.index.name == "snapshot":
        table = table.set_axis(starts_of(table.index, zone))
    if "snapshot" in table and table["snapshot"].dtype.kind == "O":
        table = table.assign(snapshot=as_text(starts_of(pd.Index(table["snapshot"]), zone)))
    return table
