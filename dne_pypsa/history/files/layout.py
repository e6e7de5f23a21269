"""A table's columns sorted into times, keys and values."""

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.clock import may_change, second_pass
from dne_pypsa.history.files.form import Description, Form
from dne_pypsa.history.files.headers import words
from dne_pypsa.history.files.intervals import Intervals
from dne_pypsa.history.files.keys import Key, combined, find_keys, names_generators
from dne_pypsa.history.files.numbers import as_text, is_numeric, plain_letters, whole_numbers
from dne_pypsa.history.files.rows import is_filler, is_unnamed, kept_rows
from dne_pypsa.history.files.sources import Table
from dne_pypsa.history.files.timing import Finder, Timing
from dne_pypsa.history.history import folded
from dne_pypsa.model.grid import Array

_STEPS = ("step", "time step", "time_step", "timestep", "snapshot", "time", "index", "t")
_YES = ("y", "yes", "true", "1")


class Layout:
    """`numbered` lets a table count its rows, where it has no times."""

    times: pd.Index  # the start of each row's interval; NaT where the clocks skip it
    wall: pd.Index  # as the table has them
    order: Array  # the rows, oldest first
    values: list[pd.Series]

    def __init__(self, table: Table, form: Form, description: Description, numbered: bool) -> None:
        self.table, self.form, self.description, source = table, form, description, table.source
        self.headers = [" ".join(plain_letters(str(each)).split()) for each in table.cells.columns]
        columns = [table.cells.iloc[:, at].rename(name) for at, name in enumerate(self.headers)]
        finder = Finder(columns, form, source)
        timing, issue = finder.find()
        if timing is None and not numbered:
            raise InputError(
                f"{source} has no row with a date among {listing(self.headers)}. "
                "Each row needs its time, such as 2024-01-31 13:00."
            )
        rows = kept_rows(columns, timing.leading if timing else columns[0], form, source)
        others = [each.iloc[rows] for each in finder.others]
        others = [each for each in others if not is_filler(each, source)]
        self.keys: list[Key] = []
        self.issued: pd.DatetimeIndex | None = None
        if timing is None:
            self._read_numbered([each.iloc[rows] for each in columns], others)
        else:
            self._read_timed(timing.rows(rows), issue and issue.rows(rows), others)

    def _read_numbered(self, columns: list[pd.Series], others: list[pd.Series]) -> None:
        named = [each for each in columns if folded(each.name) in _STEPS]
        self.order = np.arange(len(columns[0]))
        self.times = self.wall = pd.RangeIndex(len(self.order))
        for column in columns[:1] if is_unnamed(columns[0]) else named[:1]:
            self.description.time = [column.name]
            self.times = pd.Index(whole_numbers(column, self.table.source))
        others = [each for each in others if each.name not in self.description.time]
        self.values = [each for each in others if is_numeric(each)]

    def _read_timed(self, timing: Timing, issue: Timing | None, others: list[pd.Series]) -> None:
        intervals = Intervals(timing, self.form, self.description)
        self.wall = wall = intervals.stamps.wall
        self.order = np.arange(len(wall))[:: -1 if wall[0] > wall[-1] else 1]
        moments = wall.asi8
        if issue:
            self.issued, self.description.issued = intervals.issued(issue), issue.headers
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
        form, source = self.form, self.table.source
        named = form.named("keys", [each.name for each in columns])
        long = self.wall.has_duplicates or len(columns) <= 3
        candidates, self.values = [], []
        for at, each in enumerate(columns):
            if at in named or not is_numeric(each) or (long and names_generators(each.name)):
                candidates.append(Key(each, form))
            else:
                self.values.append(each)
        if candidates:
            self.keys = find_keys(candidates, moments, _usual(self.wall), form, source)
        self.description.keys = [each.header for each in self.keys]
        for each in candidates:
            if each not in self.keys and len(each.labels) > 1 and not form.keys:
                warn(f"{source}: the text column '{each.header}' is not used.")


def _is_flag(column: pd.Series) -> bool:
    """Whether it tells the two passes through an hour apart."""
    return bool(words(column.name) & {"repeat", "repeated", "dst"}) and column.nunique() <= 2


def _usual(times: pd.DatetimeIndex) -> Array:
    """The rows that no clock change can repeat, or if there are none, as many as can be."""
    if (usual := ~may_change(times)).any():
        return usual
    second = second_pass(times)
    return ~second if second.sum() == times.duplicated().sum() < len(times) / 3 else ~usual
