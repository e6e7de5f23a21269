"""From a table of cells, wide or long, to its series and the description of how they were read."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.clock import may_change, second_pass
from dne_pypsa.history.files.form import Description, Form
from dne_pypsa.history.files.headers import Header, read_header
from dne_pypsa.history.files.intervals import Intervals
from dne_pypsa.history.files.keys import Key, combined, find_keys, find_values, names_generators
from dne_pypsa.history.files.numbers import (
    as_text,
    find_decimal,
    is_missing,
    is_numeric,
    parse_numbers,
    plain_letters,
    whole_numbers,
)
from dne_pypsa.history.files.sources import Table
from dne_pypsa.history.files.timing import Finder, Timing
from dne_pypsa.history.history import folded
from dne_pypsa.model.grid import Array

_STEPS = ("step", "time step", "time_step", "timestep", "snapshot", "time", "index", "t")
_YES = ("y", "yes", "true", "1")


@dataclass(frozen=True, eq=False)
class Series:
    """One generator's forecasts or outcomes from one table."""

    label: str  # as the table has it
    header: Header
    times: pd.Index
    issued: pd.DatetimeIndex | None
    numbers: Callable[[], Array]  # parsed on demand, which keeps one copy in memory
    description: Description
    title: str


class Layout:
    """`numbered` lets a table count its rows, where it has no times."""

    def __init__(self, table: Table, form: Form, description: Description, numbered: bool) -> None:
        self.table, self.form, self.source = table, form, table.source
        self.description = description
        columns = [
            table.cells.iloc[:, at].rename(" ".join(plain_letters(str(header)).split()))
            for at, header in enumerate(table.cells.columns)
        ]
        finder = Finder(columns, form, self.source)
        timing, issue = finder.find()
        if timing is None and not numbered:
            raise InputError(
                f"{self.source} has no row with a date among {listing(table.cells.columns)}. "
                "Each row needs its time, such as 2024-01-31 13:00."
            )
        rows = self._data_rows(columns, timing)
        others = [
            each.iloc[rows]
            for each in finder.others
            if not _is_filler(each.iloc[rows], self.source)
        ]
        self.keys: list[Key] = []
        self.issued: pd.DatetimeIndex | None = None
        if timing is None:
            self._read_numbered([each.iloc[rows] for each in columns], others)
        else:
            self._read_timed(timing.rows(rows), issue and issue.rows(rows), others)
        told = {*self.description.time, *self.description.issued, *self.description.keys}
        self._unused = [each.name for each in columns if each.name and each.name not in told]

    def _data_rows(self, columns: list[pd.Series], timing: Timing | None) -> Array | slice:
        """A row with no date may be empty, a total or a remark, but not a measurement."""
        leading = timing.leading if timing else columns[0]
        if leading.dtype.kind in "Mfiu":
            undated = leading.isna().to_numpy()
        else:
            undated = ~as_text(leading).str.contains(r"^(?:[^#].*)?\d").to_numpy(bool)
        for row in np.flatnonzero(undated):
            cells = [text for each in columns if (text := as_text(each.iloc[[row]]).iloc[0])]
            blank = not as_text(leading.iloc[[row]]).iloc[0] and "END OF REPORT" not in cells
            if blank and any(re.fullmatch(r"[-+\d.,]*\d", cell) for cell in cells):
                raise InputError(f"{self.source}: the row with {listing(cells, 3)} has no time.")
            if cells:
                warn(
                    f"{self.source}: the row '{' '.join(cells)[:60]}' is not data and is left out."
                )
        kept, headers = ~undated, [each.name for each in columns]
        for at in self.form.named("where", headers):
            given = {folded(name): each for name, each in (self.form.where or {}).items()}[
                folded(headers[at])
            ]
            wanted, labels = (
                given if isinstance(given, list | tuple) else [given],
                as_text(columns[at]),
            )
            kept &= labels.str.lower().isin([folded(each) for each in wanted]).to_numpy(bool)
            if not kept.any():
                raise InputError(
                    f"where: no row of {self.source} has {listing(wanted)} in '{headers[at]}', "
                    f"only {listing(labels.unique())}."
                )
        if not kept.any():
            raise InputError(f"{self.source} has no row of data.")
        return slice(None) if kept.all() else np.flatnonzero(kept)

    def _read_numbered(self, columns: list[pd.Series], others: list[pd.Series]) -> None:
        unnamed = not columns[0].name or columns[0].name.startswith("Unnamed:")
        counting = columns[:unnamed] or [each for each in columns if folded(each.name) in _STEPS]
        self.order = np.arange(len(columns[0]))
        self.times = pd.RangeIndex(len(self.order))
        for column in counting[:1]:
            self.description.time = [column.name]
            self.times = pd.Index(whole_numbers(column, self.source))
        self.values = [
            each for each in others if is_numeric(each) and each.name not in self.description.time
        ]

    def _read_timed(self, timing: Timing, issue: Timing | None, others: list[pd.Series]) -> None:
        form, description = self.form, self.description
        intervals = Intervals(timing, form, description)
        wall = intervals.stamps.wall
        flags = [
            each
            for each in others
            if re.search(r"(?i)repeat|dst", each.name) and each.nunique() <= 2
        ]
        others = [each for each in others if not any(each is flag for flag in flags)]
        moment = [wall.to_numpy()]
        if issue:
            self.issued, description.issued = intervals.issued(issue), issue.headers
            moment.append(self.issued.asi8)
        long = wall.has_duplicates or len(others) <= 3
        named = form.named("keys", [each.name for each in others])
        is_label = [
            at in named or not is_numeric(each) or (long and names_generators(each.name))
            for at, each in enumerate(others)
        ]
        candidates = [
            Key(each, form) for each, label in zip(others, is_label, strict=True) if label
        ]
        self.values = [each for each, label in zip(others, is_label, strict=True) if not label]
        usual = (
            ~may_change(wall)
            if candidates and not may_change(wall).all()
            else np.ones(len(wall), bool)
        )
        if (
            candidates
            and usual.all()
            and wall.has_duplicates
            and second_pass(wall).sum() == wall.duplicated().sum() < len(wall) / 3
        ):
            usual = ~wall.duplicated()
        self.keys = (
            find_keys(candidates, combined(*moment), usual, form, self.source) if candidates else []
        )
        description.keys = [each.header for each in self.keys]
        for each in candidates:
            if each not in self.keys and len(each.labels) > 1 and not form.keys:
                warn(f"{self.source}: the text column '{each.header}' is not used.")
        self.order = np.arange(len(wall))[:: -1 if wall[0] > wall[-1] else 1]
        again = np.zeros(len(wall), bool)
        if wall.has_duplicates:
            rows = combined(*moment, *(each.codes for each in self.keys))
            again[self.order] = pd.Index(rows[self.order]).duplicated()
        for flag in flags:
            if (
                re.search(r"(?i)repeat|dst.?flag", flag.name)
                and (yes := as_text(flag).str.lower().isin(_YES).to_numpy(bool)).sum()
                <= again.sum()
            ):
                again = yes if yes.any() else again
        self.times = intervals.starts(again)
        self._wall = wall

    def _value_columns(self) -> list[pd.Series]:
        headers = [each.name for each in self.values]
        chosen = self.form.named("values", headers)
        if self._is_long() and self.values:
            chosen = chosen or self.form.named("columns", headers)
            if not chosen:
                return find_values(self.values, self.source)
        return [self.values[at] for at in dict.fromkeys(chosen)] or self.values

    def _is_long(self) -> bool:
        """Whether keys name the generators. If they give only roles, the headers do."""
        return any(not (key.gives_role or key.gives_measure) for key in self.keys) or any(
            part and part.name and part.role for key in self.keys for part in key.parts
        )

    def series(self, named: str) -> list[Series]:
        """`named` is the generator of a table that names none."""
        form, description, columns = self.form, self.description, self._value_columns()
        groups: dict[tuple[int, ...], Array] = {(): self.order}
        if self.keys:
            codes = pd.DataFrame({at: each.codes[self.order] for at, each in enumerate(self.keys)})
            found = codes.groupby(list(codes), sort=False).indices
            groups = {tuple(np.atleast_1d(key)): self.order[rows] for key, rows in found.items()}
        planned = [
            (column, rows, *labelled)
            for key, rows in groups.items()
            for column in columns
            if (labelled := self._label(key, column, columns, named))
        ]
        used = list({id(column): column for column, *_ in planned}.values())
        description.decimal = form.decimal or find_decimal(used, self.table.separator, self.source)
        description.unused = [
            name for name in self._unused if name not in {each.name for each in used}
        ]
        if self._is_long() and not (form.values or form.columns) and len(used) < len(self.values):
            left = [each.name for each in self.values if each.name in description.unused]
            warn(f"{self.source}: {listing(left)} is not used. To use it, pass values=.")
        whole = not self.keys and self.order[0] == 0 and not self.times.hasnans
        found_series = []
        for column, own, label, header in planned:
            kept = slice(None) if whole else self._existing(column, own)
            times = self.times if whole else self.times[kept]
            numbers = partial(
                parse_numbers, column.iloc[kept], description.decimal, times, self.source
            )
            issued = None if self.issued is None else self.issued[kept]
            found_series.append(
                Series(label, header, times, issued, numbers, description, self.table.title)
            )
        return found_series

    def _existing(self, column: pd.Series, rows: Array) -> Array:
        """Without the hour that the clocks skip, which some files list as empty."""
        skipped = np.asarray(self.times[rows].isna())
        if (filled := ~is_missing(as_text(column.iloc[rows[skipped]]))).any():
            raise InputError(
                f"{self.source}: {self._wall[rows[skipped][filled][0]]} does not exist in "
                f"{self.description.zone}, whose clocks skip it. Pass the file's timezone=."
            )
        return rows[~skipped]

    def _label(
        self, key: tuple[int, ...], column: pd.Series, columns: list[pd.Series], named: str
    ) -> tuple[str, Header] | None:
        """What the table calls a series and what that means, unless the options leave it out."""
        form, own = self.form, self._header(column)
        parts = [each.parts[at] for each, at in zip(self.keys, key, strict=True)]
        if None in parts:
            return None
        known = [part for part in parts if part]
        labels = [
            each.labels[at]
            for each, at in zip(self.keys, key, strict=True)
            if not each.gives_measure
        ]
        role = next((each.role for each in (*known, own) if each.role), None)
        measure = next((each.measure for each in (*known, own) if each.measure), None)
        name, label = (
            " ".join(part.name for part in known if part.name),
            " ".join([*labels, column.name]),
        )
        if not self._is_long():
            name = own.name or named or ("" if role else column.name)
            target = form.target(*[name] * (name == named), label, column.name, name, *labels)
        else:
            if sum(self._header(each).role == own.role for each in columns) > 1:
                name = f"{name} {own.name or column.name}"
            by_header = form.target(column.name)
            target = form.target(label, " ".join(labels), name)
            if by_header and not target:
                every = [label for each in self.keys for label in each.labels]
                if not form.named("columns", every):
                    alone = (
                        len(
                            {
                                part.name
                                for each in self.keys
                                for part in each.parts
                                if part and part.name
                            }
                        )
                        == 1
                    )
                    target = by_header[0] if alone else name, None
        if form.targets and not target:
            return None
        return label, Header(
            target[0] or name if target else name, (target and target[1]) or role, measure
        )

    def _header(self, column: pd.Series) -> Header:
        name, own = folded(column.name), read_header(column.name)
        stated = self.form.roles.get(name) or self.form.targets.get(name, (None, None))[1]
        return own._replace(role=stated or own.role)


def _is_filler(column: pd.Series, source: str) -> bool:
    """A column with no header that is empty or only numbers the rows."""
    if column.name and not column.name.startswith("Unnamed:"):
        return False
    cells = as_text(column)
    steps = pd.to_numeric(cells.astype(object), errors="coerce").diff().iloc[1:]
    if not (is_missing(cells).all() or (steps == 1).all()):
        raise InputError(
            f"{source} has values, such as '{cells[~is_missing(cells)].iloc[0]}', in a column with "
            "no header. Name it; if commas are both decimal marks and separators, save with "
            "semicolons."
        )
    return True
