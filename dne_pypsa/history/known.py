"""What is known at the time when limits are issued."""

from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.history.clock import in_utc, lengths_of, zoned
from dne_pypsa.model import Array


def issue_time(given: str | None, snapshots: pd.Index, zone: tzinfo | None) -> pd.Timestamp | None:
    """On the snapshots' clock. By default it is the first one's start, if that is a time."""
    times = snapshots[:1] if given is None else pd.DatetimeIndex([given])
    if not isinstance(times, pd.DatetimeIndex):
        return None
    (issue,) = zoned(times, zone or UTC)
    if pd.isna(issue) and given:
        raise InputError(f"issued_at: {given} does not exist in {zone}, whose clocks skip it.")
    return None if pd.isna(issue) else issue


def ends_of_rows(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """A row is a mean over its interval, so it is known only from then on."""
    lengths = lengths_of(times)
    return times + (pd.Timedelta(seconds=1) if lengths is None else lengths)


def ended_by(times: pd.DatetimeIndex, issue: pd.Timestamp) -> Array:
    """Which rows have ended, of those at these times in UTC. No later row has a say in that."""
    now = issue.tz_convert(None)
    ended = np.asarray(times < now)
    ended[ended] = ends_of_rows(times[ended]) <= now
    return ended


def later_rows(is_later: Array, when: object, unfinished: bool) -> str:
    """What to tell a user of the rows that are not known `when` the first period is decided."""
    which = f"are from {when} or later" + ", or have not ended by then" * bool(unfinished)
    rule = "A period uses only the rows before it."
    if is_later.all():
        rule = "With no earlier rows, all are used: the results look ahead."
    return f"{is_later.sum()} of {len(is_later)} history rows {which}. {rule}"


def issued_later(issues: pd.Series, issue: pd.Timestamp) -> Array:
    """Times with no zone are on the snapshots' clock."""
    return np.asarray(issues > (issue if issues.dt.tz else issue.tz_localize(None)))


def row_times(index: pd.Index, zone: tzinfo | None) -> pd.Index:
    """In UTC. A row in an hour that the clocks skip is still a sample, of the time next to it."""
    times = in_utc(index, zone)
    return pd.DatetimeIndex(pd.Series(times).bfill().ffill()) if times.hasnans else times
