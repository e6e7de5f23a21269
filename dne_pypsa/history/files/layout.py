"""From a table of cells, wide or long, to series by unit."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.files.headers import Header, Mapper, read_header, role_of
from dne_pypsa.history.files.numbers import (
    find_decimal,
    is_missing,
    is_numeric,
    parse_numbers,
    split_cells,
)
from dne_pypsa.history.files.stamps import (
    in_zone,
    looks_like_date,
    looks_like_time,
    parse_times,
    zone_in_header,
)
from dne_pypsa.history.history import folded

_NAME_HEADER = re.compile(
    r"(generator|gen|unit|plant|farm|site|asset|wind ?farm)([ _]?(name|id))?|name|id"
)
_END_HEADER = re.compile(r"\b(end|to|bis|until)\b")


@dataclass(frozen=True)
class Form:
    """What a user may state where a file leaves it open."""

    dayfirst: bool | None = None
    decimal: str | None = None
    timezone: str | None = None


def _text(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "fiu" or column.dtype == object:
        column = column.astype(object).map(str, na_action="ignore").astype("string")
    cells = split_cells(column)[1]
    assert cells is not None
    return cells


def _mostly(column: pd.Series, test: Callable[[str], bool]) -> bool:
    cells = [cell for cell in _text(column.head(50)) if cell]
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


def _take_times(table: pd.DataFrame, form: Form, source: str) -> tuple[pd.DataFrame, str | None]:
    """The other columns indexed by time, and the zone that the file or the user states."""
    columns = [table.iloc[:, at] for at in range(table.shape[1])]
    dates = [
        at
        for at, each in enumerate(columns)
        if each.dtype.kind == "M" or _mostly(each, looks_like_date)
    ]
    clocks = [
        at for at, each in enumerate(columns) if at not in dates and _mostly(each, looks_like_time)
    ]
    if not dates:
        raise InputError(f"{source} has no column of dates among {listing(table.columns)}.")

    def start(found: list[int]) -> pd.Series:
        starts = [
            at
            for at in found
            if not _END_HEADER.search(folded(table.columns[at]).replace("_", " "))
        ]
        # An issue date repeats, while the time that a value is for does not.
        return max(
            (columns[at] for at in starts or found), key=lambda each: each.head(5000).nunique()
        )

    day, clock = start(dates), start(clocks) if clocks else None
    rest = table.iloc[:, [at for at in range(len(columns)) if at not in dates + clocks]]
    if day.dtype.kind == "M" and clock is None and not day.hasnans:
        index = pd.DatetimeIndex(day)
    else:
        stamps = _text(day)
        codes, distinct = pd.factorize(stamps)
        undated = np.array(
            [not re.search(r"\d", each) or each.startswith("#") for each in distinct]
        )[codes]
        for row in np.flatnonzero(undated):
            _pass_over(table.iloc[row], stamps.iloc[row], source)
        if undated.any():
            rest, stamps, clock = (
                rest[~undated],
                stamps[~undated],
                None if clock is None else clock[~undated],
            )
        index = parse_times(stamps, None if clock is None else _text(clock), form.dayfirst, source)
    stated = zone_in_header(f"{day.name} {'' if clock is None else clock.name}")
    return rest.set_axis(index.rename(None)), stated or form.timezone


def _pass_over(row: pd.Series, stamp: str, source: str) -> None:
    """A row with no date may be empty, a total or a remark, but not a measurement."""
    cells = [str(cell).strip() for cell in row if pd.notna(cell) and str(cell).strip()]
    if cells and not stamp and any(re.fullmatch(r"[-+\d.,]*\d", cell) for cell in cells):
        raise InputError(f"{source}: the row with {listing(cells, 3)} has no time.")
    if cells:
        warn(f"{source}: the row '{' '.join(cells)[:60]}' is not data and is left out.")


def read_layout(
    table: pd.DataFrame, separator: str | None, form: Form, mapper: Mapper, source: str
) -> tuple[pd.DataFrame, list[Header]]:
    """A column of numbers for each header, oldest row first."""
    table = table.set_axis([" ".join(str(header).split()) for header in table.columns], axis=1)
    table, zone = _take_times(table, form, source)
    columns = [table.iloc[:, at] for at in range(table.shape[1])]
    columns = [each for each in columns if not _is_filler(each, source)]
    long = table.index.has_duplicates or len(columns) <= 3
    numeric = [
        is_numeric(each) and not (long and _NAME_HEADER.fullmatch(folded(each.name)))
        for each in columns
    ]
    names, roles = _label_columns(
        [each for each, number in zip(columns, numeric, strict=True) if not number], source
    )
    values = [each for each, number in zip(columns, numeric, strict=True) if number]
    if names is None:
        mapped = [(each, mapper.apply(each.name, read_header(each.name))) for each in values]
        pairs = [
            (
                each,
                header._replace(name=header.name or each.name) if header.role is None else header,
            )
            for each, header in mapped
            if header
        ]
    else:
        pairs = [(each, read_header(each.name)) for each in values]
        pairs = [pair for pair in pairs if pair[1].role] or pairs
        if len(pairs) > 1 and not pairs[0][1].role:
            shown = listing(each.name for each in values)
            raise InputError(
                f"{source} has several columns of values, {shown}. Keep one, or call them "
                "'forecast' and 'actual'."
            )
    if not pairs:
        return pd.DataFrame(), []
    decimal = form.decimal or find_decimal((each for each, _ in pairs), separator, source)
    numbers = {
        at: parse_numbers(each, decimal, table.index, source) for at, (each, _) in enumerate(pairs)
    }
    frame, headers = pd.DataFrame(numbers, table.index), [header for _, header in pairs]
    order = slice(None, None, -1 if frame.index[0] > frame.index[-1] else 1)
    frame = frame.iloc[order]
    if names is not None or roles is not None:
        labels = [None if each is None else each.iloc[order] for each in (names, roles)]
        frame, headers = _widen(frame, headers, labels[0], labels[1], mapper)
    return in_zone(frame, zone, source) if zone and headers else frame, headers


def _is_filler(column: pd.Series, source: str) -> bool:
    """A column with no header that is empty or only numbers the rows."""
    if column.name and not column.name.startswith("Unnamed:"):
        return False
    cells = _text(column)
    steps = pd.to_numeric(cells.astype(object), errors="coerce").diff().iloc[1:]
    if not (is_missing(cells).all() or (steps == 1).all()):
        raise InputError(
            f"{source} has values, such as '{cells[~is_missing(cells)].iloc[0]}', in a column with "
            "no header. Name it; if commas are both decimal marks and separators, save with "
            "semicolons."
        )
    return True


def _label_columns(
    columns: list[pd.Series], source: str
) -> tuple[pd.Series | None, pd.Series | None]:
    """In long form, the text that names each row's unit, and the text that gives its role."""
    names: list[tuple[bool, int, int, pd.Series]] = []
    roles = None
    for column in map(_text, columns):
        distinct = column.unique()
        named = _NAME_HEADER.fullmatch(folded(column.name))
        # Names recur at each time, where a remark or a quality flag has one value.
        recurring = len(distinct) > 1 and column.index.duplicated().mean() > 0.3
        if all(read_header(each).name == "" and role_of(each) for each in distinct):
            roles = column
        elif (named or recurring) and not all(
            folded(each) in ("mw", "kw", "mwh", "gw") for each in distinct
        ):
            names.append((not named, -len(distinct), len(names), column))
        else:
            warn(f"{source}: the text column '{column.name}' is not used.")
    for *_, column in sorted(names)[1:]:
        warn(f"{source}: the text column '{column.name}' is not used.")
    return min(names)[-1] if names else None, roles


def _widen(
    frame: pd.DataFrame,
    headers: list[Header],
    names: pd.Series | None,
    roles: pd.Series | None,
    mapper: Mapper,
) -> tuple[pd.DataFrame, list[Header]]:
    blank = pd.Series("", frame.index)
    keys = pd.DataFrame(
        {
            "name": (blank if names is None else names).array,
            "role": (blank if roles is None else roles).array,
        }
    )
    parts, wide_headers = [], []
    for (name, role), rows in keys.groupby(["name", "role"], sort=False).indices.items():
        part = frame.iloc[rows]
        passes = (
            part.groupby(level=0).cumcount().to_numpy()
            if part.index.has_duplicates
            else np.zeros(len(part), int)
        )
        part = part.set_axis(pd.MultiIndex.from_arrays([part.index, passes]))
        for at, header in enumerate(headers):
            own = Header(name or header.name, role_of(role) or header.role, header.measure)
            if mapped := own if names is None else mapper.apply(name, own):
                parts.append(part[at])
                wide_headers.append(mapped)
    if not parts:
        return pd.DataFrame(), []
    return pd.concat(parts, axis=1, ignore_index=True, sort=True).droplevel(1), wide_headers
