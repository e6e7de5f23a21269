"""A table's series, each with the generator, the role and the measure that it stands for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.files.form import Description, Form
from dne_pypsa.history.files.headers import Header, read_names, read_values
from dne_pypsa.history.files.keys import find_values
from dne_pypsa.history.files.layout import Layout
from dne_pypsa.history.files.numbers import as_text, find_decimal, is_missing, parse_numbers
from dne_pypsa.history.history import folded
from dne_pypsa.model import Array

Target = tuple[str | None, str | None] | None  # the generator and role that `columns` gives


@dataclass(frozen=True, eq=False)
class Series:
    label: str  # as the table has it
    readings: tuple[Header, ...]  # of its header, the usual one first
    times: pd.Index
    issued: pd.DatetimeIndex | None
    numbers: Callable[[], Array]  # parsed on demand, which keeps one copy in memory
    description: Description
    title: str
    form: Form

    @property
    def header(self) -> Header:
        return self.readings[0]


class Splitter:
    """`named` is the generator of a table that names none."""

    def __init__(self, layout: Layout, named: str) -> None:
        self.layout = layout
        self.form = layout.form
        self.keys = layout.keys
        self.named = named
        self.source = layout.table.source
        self._names = {part.name for key in self.keys for part in key.parts if part and part.name}
        # In a long table the keys name the generators. If they give only roles, the headers do.
        self._long = any(
            part and part.name and (part.role or not key.gives_role)
            for key in self.keys
            for part in key.parts
        )
        self.columns = self._value_columns()
        headers = [each.name for each in self.columns]
        if self._long:
            self._readings = {each: [read_values(each)] for each in headers}
        else:
            warns = not self.form.unit and not any(each.gives_measure for each in self.keys)
            self._readings = read_names(
                headers, self.form.generators, self.source if warns else None
            )

    def _value_columns(self) -> list[pd.Series]:
        values = self.layout.values
        headers = [each.name for each in self.layout.values]
        chosen = self.form.named("values", headers)
        if self._long and values and not (chosen := chosen or self.form.named("columns", headers)):
            return find_values(values, self.source)
        return [values[at] for at in dict.fromkeys(chosen)] or values

    def series(self) -> list[Series]:
        layout = self.layout
        description = self.layout.description
        planned = [
            (column, rows, *labelled)
            for key, rows in self._rows_by_key().items()
            for column in self.columns
            if (labelled := self._label(key, column))
        ]
        used = {id(column): column for column, *_ in planned}.values()
        separator = layout.table.separator
        description.decimal = self.form.decimal or find_decimal(used, separator, self.source)
        told = {"", *description.time, *description.issued, *description.keys}
        told |= (
            {each.name for each in layout.finder.timing.columns.values()}
            if layout.finder.timing
            else set()
        )
        told |= {each.name for each in used}
        description.unused = [name for name in layout.headers if name not in told]
        self._warn_of_unused()
        return [self._series(*each) for each in planned]

    def _warn_of_unused(self) -> None:
        """Of the columns that no option has left out."""
        form = self.form
        layout = self.layout
        silent = {layout.headers[at] for at in form.named("where", layout.headers)}
        values = {each.name for each in layout.values}
        silent |= values if form.targets or form.roles else set()
        left = [each for each in layout.description.unused if each not in silent]
        left = [each for each in left if not each.startswith("Unnamed:")]
        layout.left_out = [each for each in left if each in values]
        if left:
            hint = " To use a column of numbers, name it in values=." if layout.left_out else ""
            warn(
                f"{self.source}: {listing(left, 50)} {'are' if left[1:] else 'is'} not used.{hint}"
            )

    def _rows_by_key(self) -> dict[tuple[int, ...], Array]:
        order = self.layout.order
        if not self.keys:
            return {(): order}
        codes = pd.DataFrame({at: each.codes[order] for at, each in enumerate(self.keys)})
        found = codes.groupby(list(codes), sort=False).indices
        return {tuple(np.atleast_1d(key)): order[rows] for key, rows in found.items()}

    def _series(
        self, column: pd.Series, rows: Array, label: str, readings: tuple[Header, ...]
    ) -> Series:
        layout = self.layout
        description = self.layout.description
        times = layout.times
        issued = layout.issued
        if self.keys or rows[0] or times.hasnans:
            rows = self._existing(column, rows)
            column = column.iloc[rows]
            times = times[rows]
            issued = None if issued is None else issued[rows]
        numbers = partial(parse_numbers, column, description.decimal, times, self.source)
        return Series(
            label, readings, times, issued, numbers, description, layout.table.title, self.form
        )

    def _existing(self, column: pd.Series, rows: Array) -> Array:
        """Without the hour that the clocks skip, which some files list as empty."""
        skipped = np.asarray(self.layout.times[rows].isna())
        filled = ~is_missing(as_text(column.iloc[rows[skipped]]))
        if filled.any():
            raise InputError(
                f"{self.source}: {self.layout.wall[rows[skipped][filled][0]]} does not exist in "
                f"{self.layout.description.zone}, whose clocks skip it. Pass the file's timezone=."
            )
        return rows[~skipped]

    def _headers(self, column: pd.Series) -> list[Header]:
        name = folded(column.name)
        found = self._readings[column.name]
        found = [
            each for each in found if each.role and folded(each.name) in self.form.targets
        ] or found
        stated = self.form.roles.get(name) or self.form.targets.get(name, (None, None))[1]
        return [found[0]._replace(role=stated)] if stated else found

    def _label(
        self, key: tuple[int, ...], column: pd.Series
    ) -> tuple[str, tuple[Header, ...]] | None:
        """What the table calls a series and what that may mean, unless options leave it out."""
        usual, *others = (self._meaning(key, column, header) for header in self._headers(column))
        return usual and (usual[0], tuple(each[1] for each in (usual, *others) if each))

    def _meaning(
        self, key: tuple[int, ...], column: pd.Series, column_header: Header
    ) -> tuple[str, Header] | None:
        pairs = list(zip(self.keys, key, strict=True))
        parts = [part for each, at in pairs if (part := each.parts[at])]
        if len(parts) < len(pairs):
            return None
        labels = [each.labels[at] for each, at in pairs if not each.gives_measure]
        label = " ".join([*labels, column.name])
        role = next((each.role for each in (*parts, column_header) if each.role), None)
        measure = next((each.measure for each in (*parts, column_header) if each.measure), None)
        if self._long:
            name = " ".join(part.name for part in parts if part.name)
            if sum(self._headers(each)[0].role == column_header.role for each in self.columns) > 1:
                name = f"{name} {column_header.generator or column.name}"
            target = self.form.target(label, " ".join(labels), name) or self._by_header(column)
        else:
            name = (
                column_header.generator
                or self.named
                or column_header.name
                or ("" if role else column.name)
            )
            known_as = [name] if name == self.named else []
            target = self.form.target(*known_as, label, column.name, name, *labels)
        if self.form.targets and not target:
            return None
        renamed, stated = target or (None, None)
        return label, Header(renamed or name, stated or role, measure)

    def _by_header(self, column: pd.Series) -> Target:
        """`columns` may pick a long table's values. Its generators then keep their own names."""
        target = self.form.target(column.name)
        if not target or self.form.named("columns", self._names):
            return None
        return target[0] if len(self._names) == 1 else None, None
