"""A table's columns sorted into times, keys and values."""

import copy
import re
from datetime import UTC

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.clock import may_change, second_pass
from dne_pypsa.history.files.finding import Finder
from dne_pypsa.history.files.form import Description
from dne_pypsa.history.files.headers import words
from dne_pypsa.history.files.intervals import Intervals
from dne_pypsa.history.files.keys import Key, combined, find_keys, make_keys, names_generators
from dne_pypsa.history.files.numbers import as_text, is_numeric, plain_letters, whole_numbers
from dne_pypsa.history.files.rows import is_unnamed, kept_rows, without_fillers
from dne_pypsa.history.files.sources import Table
from dne_pypsa.history.files.timing import Timing
from dne_pypsa.history.files.titles import says_ending, zone_above
from dne_pypsa.history.files.zones import is_loose, seasons
from dne_pypsa.history.history import folded
from dne_pypsa.model import Array

_STEPS = ("step", "time step", "time_step", "timestep", "snapshot", "time", "index", "t")
_YES = ("y", "yes", "true", "1")
_FLAG_WORDS = {"repeat", "repeated", "dst"}
_HOUR = re.compile(
    r"(?i)(?:hour|hr|he|stunde|hora|heure|period|interval|[st]p|hh|qh|isp|ptu)[ _]?\d{1,3}"
    r"|\d\d?:\d\d(?::00)?(?:\s*-.*)?"
)
_LEAST_HOURS = 23  # in a day


class Layout:
    """Finds the columns of times when it is made. `read` sets the rest."""

    times: pd.Index  # the start of each row's interval; NaT where the clocks skip it
    wall: pd.Index  # as the table has them
    order: Array  # the rows, oldest first
    values: list[pd.Series]

    def __init__(self, table: Table, description: Description) -> None:
        self.table = table
        self.form = form = table.form
        self.is_read = False
        self.left_out: list[str] = []  # the columns of numbers that no series takes
        self.description = description
        self.headers = [" ".join(plain_letters(str(each)).split()) for each in table.cells.columns]
        columns = [table.cells.iloc[:, at].rename(name) for at, name in enumerate(self.headers)]
        zone = form.zone or zone_above(table.titles, table.source, is_given=True)
        self.finder = Finder(columns, form, table.source, zone)
        timing = self.finder.timing
        if timing and not timing.stamp and says_ending(table.titles):
            self.finder.witnesses["its title"] = "end"
        if timing and not timing.zone:
            timing.titled = zone_above(table.titles, table.source, form.zone is not None)

    def dated_cells(self) -> pd.DataFrame:
        timing = self.finder.timing
        columns = self.finder.columns
        leading = timing.leading if timing else columns[0]
        return self.table.cells.iloc[kept_rows(columns, leading, self.form, self.table.source)]

    def with_values(self, values: list[pd.Series], source: str) -> "Layout":
        """The same rows and keys, with other columns of values."""
        names = pd.Index([each.name for each in values])
        if names.has_duplicates:
            raise InputError(
                f"{source} has several columns for one level or member of "
                f"'{names[names.duplicated()][0]}'. Choose with values=."
            )
        other = copy.copy(self)
        own = {each.name for each in self.values}
        other.headers = [*(each for each in self.headers if each not in own), *names]
        other.values = values
        return other

    def read(self, numbered: bool, zone_is_needed: bool, has_parts: bool = False) -> None:
        """`numbered` lets a table count its rows, where it has no times. `zone_is_needed` says
        that some table of the call has times with no zone, which the user's zone is there for.
        With `has_parts`, numbered columns are members and not hours."""
        self.is_read = True
        finder = self.finder
        form = self.form
        source = self.table.source
        columns = finder.columns
        timing = finder.timing
        issue = finder.issue
        if timing is None and not numbered:
            raise InputError(
                f"{source} has no row with a date among {listing(self.headers)}. "
                "Each row needs its time, such as 2024-01-31 13:00."
            )
        rows = kept_rows(columns, timing.leading if timing else columns[0], form, source)
        others = [each.iloc[rows] for each in finder.others]
        others = without_fillers(others, source)
        self.keys: list[Key] = []
        self.issued: pd.DatetimeIndex | None = None
        if timing is None:
            self._read_numbered([each.iloc[rows] for each in columns], others)
        else:
            overrules = self._overrules(timing, zone_is_needed)
            intervals = Intervals(
                timing.rows(rows), form, self.description, finder.witnesses, overrules
            )
            self._read_timed(intervals, issue and issue.rows(rows), others)
            if not has_parts:
                self._refuse_periods_across()

    def _overrules(self, timing: Timing, zone_is_needed: bool) -> bool:
        """Whether the user's zone takes the place of the one in the header.

        One option serves all files of a call, so it may be meant for other times than these.
        """
        named = timing.zone
        given = self.form.zone
        header = " ".join(timing.headers)
        if self.form.has_own_zone:
            return True
        if not (named and given) or self.finder.lacks_zone:
            return False
        if is_loose(header) and seasons(named)[0] == seasons(given)[0]:
            return True  # it says which of the name's meanings holds
        if zone_is_needed:
            return False
        if self.form.time or (is_loose(header) and named != UTC):
            return True
        if seasons(named) != seasons(given):
            where = "its title" if timing.titled else listing(timing.headers)
            warn(
                f"{self.table.source}: {where} states its zone exactly, and "
                f"timezone='{self.form.timezone}' disagrees. The times are read as {named}. To "
                f"overrule that, pass time={timing.headers!r} too."
            )
        return False

    def _refuse_periods_across(self) -> None:
        headers = [each.name for each in self.values]
        # Daily rows of 24 generators may be headed 1 to 24 too, but then they need no key.
        counted = [
            re.fullmatch(r"(?i)[^\d]{0,12}\d{1,3}\D*", each) and self.keys for each in headers
        ]
        hours = [
            each
            for each, bare in zip(headers, counted, strict=True)
            if bare or _HOUR.fullmatch(each)
        ]
        if len(hours) >= _LEAST_HOURS and (self.wall == self.wall.normalize()).all():
            raise InputError(
                f"{self.table.source} has its periods or hours across its columns "
                f"({listing(hours, 3)}), which is not read. Give each a row, as pandas' melt does."
            )

    def _read_numbered(self, columns: list[pd.Series], others: list[pd.Series]) -> None:
        named = [each for each in columns if folded(each.name) in _STEPS]
        self.order = np.arange(len(columns[0]))
        self.times = self.wall = pd.RangeIndex(len(self.order))
        for column in columns[:1] if is_unnamed(columns[0]) else named[:1]:
            self.description.time = [column.name]
            self.times = pd.Index(whole_numbers(column, self.table.source))
        others = [each for each in others if each.name not in self.description.time]
        self.values = [each for each in others if is_numeric(each)]

    def _read_timed(
        self, intervals: Intervals, issue: Timing | None, others: list[pd.Series]
    ) -> None:
        self.wall = wall = intervals.stamps.wall
        self.order = np.arange(len(wall))[:: -1 if wall[0] > wall[-1] else 1]
        moments = wall.asi8
        if issue:
            self.issued = intervals.issued(issue)
            self.description.issued = issue.headers
            moments = combined(moments, self.issued.asi8)
        self._read_keys([each for each in others if not _is_flag(each)], moments)
        again = np.zeros(len(wall), bool)
        if wall.has_duplicates:
            rows = combined(moments, *(each.codes for each in self.keys))
            again[self.order] = pd.Index(rows[self.order]).duplicated()
        for flag in filter(_is_flag, others):
            # Some flags mark the repeated hour, and others all of summer.
            marked = as_text(flag).str.lower().isin(_YES).to_numpy(bool)
            if marked.sum() == again.sum() and words(flag.name) & {"repeat", "repeated", "flag"}:
                again = marked
        self.times = intervals.starts(again)

    def _read_keys(self, columns: list[pd.Series], moments: Array) -> None:
        form = self.form
        source = self.table.source
        named = form.named("keys", [each.name for each in columns])
        long = self.wall.duplicated().mean() > 1 / 3  # a clock change repeats far fewer

        def is_open(column: pd.Series) -> bool:
            return long or folded(column.name) not in form.generators

        is_key = [
            at in named
            or not is_numeric(each)
            or (is_open(each) and _numbers_generators(each, long, len(columns)))
            for at, each in enumerate(columns)
        ]
        self.values = [each for each, key in zip(columns, is_key, strict=True) if not key]
        candidates = make_keys(
            [each for each, key in zip(columns, is_key, strict=True) if key], self.values, form
        )
        if candidates:
            self.keys = find_keys(candidates, moments, _usual(self.wall), form, source)
        self.description.keys = [each.header for each in self.keys]


def _numbers_generators(column: pd.Series, long: bool, width: int) -> bool:
    """Whether it holds generators' numbers, and not the output of one that is called "Farm"."""
    if not names_generators(column.name):
        return False
    if long or width > 3:
        return long
    labels = as_text(column)
    return 2 * labels.nunique() <= max(len(labels), 2) and not labels.str.contains("[.,]").any()


def _is_flag(column: pd.Series) -> bool:
    """Whether it tells the two passes through an hour apart."""
    header_words = words(column.name)
    if not header_words & _FLAG_WORDS or column.nunique() > 2:
        return False
    only_flag_words = header_words <= {*_FLAG_WORDS, "flag", "hour", "is"}
    return not is_numeric(column) or (only_flag_words and as_text(column).isin(["0", "1"]).all())


def _usual(times: pd.DatetimeIndex) -> Array:
    """The rows that no clock change can repeat, or if there are none, as many as can be."""
    usual = ~may_change(times)
    if usual.any():
        return usual
    second = second_pass(times)
    return ~second if second.sum() == times.duplicated().sum() < len(times) / 3 else ~usual
