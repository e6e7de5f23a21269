"""Parquet, netCDF, JSON and workbooks as tables of cells under headers."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
from pyarrow import parquet

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.headers import ROLES, role_of
from dne_pypsa.history.files.heading import Rows, data_rows, find_heading
from dne_pypsa.history.files.stamps import looks_like_date
from dne_pypsa.history.files.text import marked_encoding, read_text

MOST_VALUES = 10**9  # 8 GB as numbers
_HEAD_ROWS = 200  # enough for any titles and headers


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """With the index as columns, unless it only counts rows, and one level of headers."""
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis([" ".join(map(str, levels)) for levels in table.columns], axis=1)
    counts = table.index.dtype.kind in "iu" and table.index.name is None
    return table.reset_index(drop=counts, allow_duplicates=True)


def _check_size(count: int, source: str) -> None:
    if count > MOST_VALUES:
        raise InputError(
            f"{source} is too large: {count:,} values, with a limit of {MOST_VALUES:,}. "
            "Keep only the units and years that the study needs."
        )


def read_parquet(path: Path, source: str) -> pd.DataFrame:
    shape = parquet.read_metadata(path)
    _check_size(shape.num_rows * shape.num_columns, source)
    return flat(pd.read_parquet(path))


def read_netcdf(path: Path, source: str) -> tuple[pd.DataFrame, Rows]:
    """The cells, and the variables' measure as a title, if they have one."""
    import xarray

    with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False) as data:
        if len({frozenset(each.dims) for each in data.data_vars.values() if each.dims}) != 1:
            raise InputError(
                f"{source} is netCDF with variables of several shapes, as a network has. "
                "Save only the series, or pass them as a DataFrame."
            )
        _check_size(math.prod(data.sizes.values()) * len(data.variables), source)
        measures = {str(each.attrs.get("units")) for each in data.data_vars.values()}
        return data.to_dataframe().reset_index(), [["unit", *measures]] * (len(measures) == 1)


def is_json(head: bytes) -> bool:
    text = head.decode(marked_encoding(head) or "utf-8", "ignore")
    return bool(re.match(r'\s*(?:(?:```|//).*\s+)?(\{\s*"|\[\s*[\[{])', text))


def read_json(path: Path, source: str) -> tuple[pd.DataFrame, Rows]:
    """The cells, and as titles the texts that stand beside them."""
    text = read_text(path, source)
    try:
        data: Any = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise InputError(f"{source} is not valid JSON: {error}.") from error
        data = [json.loads(line) for line in text.splitlines() if line.strip()]
    return _json_table(data, source), list(_json_titles(data, 2))


def _json_titles(data: Any, depth: int) -> Iterator[list[str]]:
    for key, each in islice(data.items(), _HEAD_ROWS) if isinstance(data, dict) and depth else ():
        if isinstance(each, str) and re.search(r"(?i)unit|zone|^tz$|uom", key):
            yield [f"{key.replace('_', ' ')}: {each}"]
        yield from _json_titles(each, depth - 1)


def _json_table(data: Any, source: str) -> pd.DataFrame:
    """Records, in a list or one to a line; or a table as pandas writes it."""
    if isinstance(data, dict):
        if {"columns", "data"} <= data.keys():
            headers = [
                " ".join(map(str, each)) if isinstance(each, list) else each
                for each in data["columns"]
            ]
            return flat(pd.DataFrame(data["data"], data.get("index"), headers))
        dated = [each for each in _record_lists(data) if _is_dated(each[0])]
        records = sorted(dated or _record_lists(data), key=len)
        if len(records) > 1 and len(records[-1]) == len(records[-2]):
            raise InputError(
                f"{source} is nested JSON with several lists of records, which is not read. "
                "Save one of them, or pass it as a DataFrame."
            )
        if records:
            data = records[-1]
        elif len({type(each) for each in data.values()}) == 1:
            return _without_nesting(flat(pd.DataFrame(data)), source)
    if not (isinstance(data, list) and all(isinstance(each, dict) for each in data)):
        raise InputError(
            f"{source} is JSON, but neither a list of records nor a table as pandas writes it. "
            "Save it as CSV."
        )
    return _without_nesting(pd.json_normalize(data, sep=" "), source)


def _record_lists(data: dict[str, Any]) -> Iterator[list[dict[str, Any]]]:
    """At any depth: a service wraps its answer in objects."""
    for each in data.values():
        if isinstance(each, dict):
            yield from _record_lists(each)
        elif isinstance(each, list) and each and isinstance(each[0], dict):
            yield each


def _is_dated(record: dict[str, Any]) -> bool:
    return any(looks_like_date(each) for each in record.values() if isinstance(each, str))


def _without_nesting(table: pd.DataFrame, source: str) -> pd.DataFrame:
    nested = table.map(lambda cell: isinstance(cell, list | dict)).any().to_numpy()
    if nested.any():
        message = (
            f"{source} is nested JSON: {listing(table.columns[nested])} holds lists or objects"
        )
        if not any(table.loc[:, ~nested].dtypes.map(pd.api.types.is_numeric_dtype)):
            raise InputError(f"{message}, which is not read. Flatten it, as json_normalize does.")
        warn(f"{message}, and is not used.")
    return table.loc[:, ~nested]


def _cells(sheet: Any, source: str, most_rows: int | None = None) -> pd.DataFrame:
    """With one empty row or column for each run of them, so that a far cell costs nothing."""
    sheet.reset_dimensions()  # or every row would be as long as the longest
    rows: list[dict[int, Any]] = []
    for values in sheet.iter_rows(values_only=True, max_row=most_rows):
        row = {at: each for at, each in enumerate(values) if each is not None} if values else {}
        if row or (rows and rows[-1]):
            rows.append(row)
    used = {at for row in rows for at in row}
    columns = sorted(used | {at - 1 for at in used if at > min(used)})
    _check_size(len(rows) * len(columns), source)
    return pd.DataFrame([[row.get(at, "") for at in columns] for row in rows], dtype=object)


def _head(cells: pd.DataFrame) -> Rows:
    return [[str(each) for each in row] for row in cells.head(_HEAD_ROWS).to_numpy()]


def read_workbook(path: Path, source: str, form: Form) -> dict[str, tuple[pd.DataFrame, Rows]]:
    """The cells and titles of the chosen sheet, or the only one, or one for each role."""
    from openpyxl import load_workbook

    with (
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as workbook,
    ):
        names = [each.title for each in workbook.worksheets]
        if form.sheet is None:
            heads = {name: _head(_cells(workbook[name], source, _HEAD_ROWS)) for name in names}
            names = [name for name in names if data_rows(heads[name])] or names
            by_role = [name for name in names if role_of(name)]
            chosen = by_role if by_role and len(by_role) == len({*map(role_of, by_role)}) else names
            fits = len(chosen) == 1 or ({*map(role_of, chosen)} == set(ROLES) and len(chosen) == 2)
        else:
            chosen = [form.sheet]
            fits = form.sheet in names
        if not fits:
            raise InputError(f"{source} has the sheets {listing(names)}. Choose one with sheet=.")
        found = {}
        for name in chosen:
            cells = _cells(workbook[name], source)
            titles, headers, first = find_heading(_head(cells), source, form.header_rows)
            found[name] = cells[first:].set_axis(headers, axis=1).reset_index(drop=True), titles
    return found
