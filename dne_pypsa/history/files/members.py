"""Files about the coming periods: the latest forecast, an ensemble's members, or quantiles.

A table is split into a layout for each member or level, and each of those is read like any other.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn, warning_once
from dne_pypsa.history.files.headers import Header
from dne_pypsa.history.files.layout import Layout
from dne_pypsa.history.files.numbers import as_text, is_numeric
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.history.files.rows import is_unnamed
from dne_pypsa.history.files.sources import Table
from dne_pypsa.history.files.tags import POINT, VOCABULARIES, is_generic, point_of, tags_of
from dne_pypsa.history.history import History, folded
from dne_pypsa.history.levels import levels_of

_MEDIAN = 0.5
_SUMMARY = r"(?i)(ens\w*[ _])?(mean|average|avg|spread|st\w*d\w*|sd|sigma|var\w*|[pq]50|total|sum)"


def read_coming(reader: Reader, option: str, source: Any, history: History | None) -> pd.DataFrame:
    """The frame for an option. A file need not name the unit if the history has only one."""
    units = list(history.forecast) if isinstance(history, History) else []
    with warning_once():
        if option in VOCABULARIES:
            frame = _Parts(reader, option, units).read(source)
        else:
            central = _Parts(reader, "quantiles", units).central
            frame = _frame(reader, list(map(central, reader.layouts(source))), units)
    reader.form.require_own_used()
    return frame


def _frame(reader: Reader, layouts: list[Layout], units: list[str]) -> pd.DataFrame:
    series = reader.series_of(layouts)
    names = [each.header.name for each in series]
    known = reader.form.generators | set(map(folded, units))
    only = units[0] if len(units) == 1 and folded(units[0]) not in map(folded, names) else None
    for at, name in enumerate(names):
        if folded(name) not in known:
            stands_for_only = only is not None and is_generic(name, only)
            name = only if stands_for_only and only else series[at].header.generator
            series[at] = replace(series[at], readings=(series[at].header._replace(name=name),))
    named = [each for each in series if each.header.name] or series
    for each in series:
        if each not in named:
            warn(f"{each.description.source}: '{each.label}' names no unit, and is not used.")
    return reader.frame(named, "forecast")


class _Parts:
    """The members of an ensemble, or the levels of quantiles."""

    def __init__(self, reader: Reader, option: str, units: list[str]) -> None:
        self.reader = reader
        self.option = option
        self.words = VOCABULARIES[option]
        self.units = units
        self.unused: list[str] = []  # columns of numbers

    def read(self, source: Any) -> pd.DataFrame:
        parts: dict[Any, list[Layout]] = {}
        for layout in self.reader.layouts(source):
            found = dict(self._split(layout))
            labels = [each for each in found if each != POINT]
            keys = dict(zip(labels, self._keys(labels, layout.table.source), strict=True))
            for label, part in found.items():
                parts.setdefault(keys.get(label, POINT), []).append(part)
        frames = {key: _frame(self.reader, each, self.units) for key, each in parts.items()}
        source = self.reader.descriptions[0].source
        if POINT in frames:
            frames = self._with_point(frames.pop(POINT), frames, source)
        self.unused += [name for each in parts.values() for one in each for name in one.left_out]
        self._require_spread(list(frames.values()), source)
        return pd.concat(frames).swaplevel()

    def central(self, layout: Layout) -> Layout:
        """Of a table with quantiles, its point forecast or else its median."""
        tags = tags_of(layout.headers, self.words, self._known(layout.table))
        has_levels = sum(tag is not None for tag in tags) > 1
        has_levels |= any(re.fullmatch(self.words.column, each, re.I) for each in layout.headers)
        if not has_levels or layout.form.values:
            return layout
        try:
            parts = dict(self._split(layout))
        except InputError:  # its numbers are no levels after all
            return layout
        levels = levels_of(list(parts), bare_may_be_percent=True)
        medians = [
            each for each, level in zip(parts.values(), levels, strict=True) if level == _MEDIAN
        ]
        return parts.get(POINT) or next(iter(medians), layout)

    def _keys(self, labels: list[str], source: str) -> list[Any]:
        if self.option == "samples":
            return [int(each) if each.isdecimal() else each for each in labels]
        if all(re.fullmatch(r"(?i)[pq][ _]?0?[1-9]", each) for each in labels):
            raise InputError(
                f"{source}: {listing(labels)} could be quartiles, deciles or percentiles. Write "
                "the levels out, such as 'P25' or 'q0.25'."
            )
        levels = levels_of(labels, bare_may_be_percent=True)
        return [
            each if np.isnan(level) else level for each, level in zip(labels, levels, strict=True)
        ]

    def _known(self, table: Table) -> set[str]:
        return table.form.generators | table.form.targets.keys() | set(map(folded, self.units))

    def _split(self, layout: Layout) -> Iterator[tuple[str, Layout]]:
        known = self._known(layout.table)
        cells = layout.dated_cells()
        headers = layout.headers
        named = [
            at
            for at, each in enumerate(headers)
            if re.fullmatch(self.words.column, each.strip(" ()[]%"), re.I)
        ]
        # pandas writes an index level that has no name under an empty header.
        if len(headers) > 2 and is_unnamed(cells.iloc[:, 1].rename(headers[1])):
            named += [1] if cells.iloc[:, 0].duplicated().any() else []
        named += [at for at in range(len(headers)) if self._holds_tags(cells.iloc[:, at], known)]
        plain = [at for at in named if folded(headers[at]) not in known]
        if plain or (named and not any(tags_of(headers, self.words, known))):
            return self._by_rows(layout, cells, (plain or named)[0])
        return self._by_columns(layout, known)

    def _holds_tags(self, column: pd.Series, known: set[str]) -> bool:
        """Whether it has labels such as P10 and P90, whatever its header."""
        head = column.head(200)
        labels = [] if is_numeric(head) else as_text(head).unique()
        tags = [each for each in labels if re.fullmatch(self.words.marked, each, re.I)]
        return len(tags) > max(1, len(labels) / 2) and not known & set(map(folded, tags))

    def _by_rows(
        self, layout: Layout, cells: pd.DataFrame, at: int
    ) -> Iterator[tuple[str, Layout]]:
        table = layout.table
        labels = as_text(cells.iloc[:, at]).astype(object)
        rest = cells.iloc[:, [each for each in range(cells.shape[1]) if each != at]]
        is_blank = labels == ""
        if (rest[is_blank].iloc[:, 1:].apply(as_text).astype(object) != "").any(axis=None):
            raise InputError(f"{table.source} has rows with no '{layout.headers[at]}'.")
        for label, rows in rest[~is_blank].groupby(labels[~is_blank], sort=False):
            is_point = self.option == "quantiles" and not re.search(r"\d", label)
            is_summary = self.option == "samples" and re.fullmatch(_SUMMARY, label)
            if is_summary or (is_point and point_of(label, self.words, ()).name):
                self.unused.append(label)
                warn(f"{table.source}: the rows with '{label}' are not used.")
                continue
            part = replace(
                table, source=f"{table.source} ({label})", cells=rows.reset_index(drop=True)
            )
            yield POINT if is_point else label, self.reader.layout(part)

    def _by_columns(self, layout: Layout, known: set[str]) -> Iterator[tuple[str, Layout]]:
        source = layout.table.source
        self.reader.read(layout, has_parts=True)
        chosen = layout.form.named("values", [each.name for each in layout.values])
        columns = [layout.values[at] for at in dict.fromkeys(chosen)] or layout.values
        tags = tags_of([each.name for each in columns], self.words, known)
        stems = {folded(tag.rest.name) for tag in tags if tag}
        plain_stems = set(filter(is_generic, stems - known))
        if plain_stems:  # beside a bare "P10", a "wind_speed_p50" is of something else
            others = stems - known - plain_stems
            tags = [None if tag and folded(tag.rest.name) in others else tag for tag in tags]
        if not any(tags):
            raise InputError(
                f"{source} needs {self.words.example}. It has {listing(layout.headers)}."
            )
        parts: dict[str, list[pd.Series]] = {}
        labels: dict[str, str] = {}  # "P10" and "p10" are one
        for column, tag in zip(columns, tags, strict=True):
            if tag:
                label = tag.label if self.option == "quantiles" else re.sub(r"\D", "", tag.label)
                label = labels.setdefault(folded(label), label)
                parts.setdefault(label, []).append(_renamed(column, tag.rest))
        plain = [each for each, tag in zip(columns, tags, strict=True) if not tag]
        tagged = {folded(tag.rest.name) for tag in tags if tag}
        points, steady = self._beside(plain, tagged, known, source)
        for label, own in (parts | ({POINT: points} if points else {})).items():
            yield label, layout.with_values(own + steady, source)

    def _beside(
        self, columns: list[pd.Series], tagged: set[str], known: set[str], source: str
    ) -> tuple[list[pd.Series], list[pd.Series]]:
        """Of the columns with no tag: the point forecasts of the `tagged` units, and the columns
        of other units, which are the same in every part."""
        if any(map(is_generic, tagged - known)):  # they stand for the only unit, however it is put
            tagged = tagged | {"", *map(folded, self.units[: len(self.units) == 1])}
        points: dict[str, pd.Series] = {}
        steady = []
        for column in columns:
            header = point_of(column.name, self.words, known)
            name = folded(header.name)
            name = "" if name not in known and is_generic(name) else name
            # Beside members, a column that is called a forecast is their mean.
            is_point = header.role is None or self.option == "quantiles"
            if header.role != "actual" and name in tagged and is_point and name not in points:
                points[name] = _renamed(column, header)
            elif header.role != "actual" and name in known - tagged:
                steady.append(_renamed(column, header))
            else:
                self.unused.append(column.name)
                warn(f"{source}: '{column.name}' is not used.")
        return list(points.values()), steady

    def _with_point(
        self, point: pd.DataFrame, frames: dict[Any, pd.DataFrame], source: str
    ) -> dict[Any, pd.DataFrame]:
        """A control run is a member. A point forecast is the median, if it can be."""
        like = next(iter(frames.values()), point)
        fits = point.shape == like.shape and point.columns.isin(like.columns).all()
        fits = fits and point.count().sum() >= like.count().sum()
        if fits and self.option == "samples":
            return {"control": point} | frames
        levels = [each for each in frames if isinstance(each, float)]
        if fits and _MEDIAN not in levels:
            for level in levels:
                above = (frames[level].reindex_like(point) - point) * np.sign(level - _MEDIAN)
                fits = fits and not (above < 0).any(axis=None)
            if fits:
                return frames | {_MEDIAN: point}
        why = "has gaps, or lies outside the quantiles"
        why = "stands beside a median" if _MEDIAN in levels else why
        warn(f"{source}: the point forecast {why}, so it is not used.")
        return frames or {POINT: point}

    def _require_spread(self, frames: list[pd.DataFrame], source: str) -> None:
        """Otherwise the limits would allow for no error at all."""
        first = frames[0]
        is_flat = first.fillna(0).any()
        for frame in frames[1:] if self.unused else ():
            if frame.index.equals(first.index):
                is_flat &= (frame.reindex(columns=first.columns).fillna(0) == first.fillna(0)).all()
            else:
                is_flat &= False
        if self.unused and is_flat.any():
            raise InputError(
                f"{source} gives {listing(first.columns[is_flat])} no spread, while "
                f"{listing(dict.fromkeys(self.unused), 20)} are not used. It needs "
                f"{self.words.example}. Rename those, or choose the right ones with values=."
            )


def _renamed(column: pd.Series, header: Header) -> pd.Series:
    measure = f" [{header.measure}]" if header.measure else ""
    return column.rename(f"{header.name or 'value'}{measure}")
