"""A table of earlier applicants: who asks for how many MW where, and with what profile."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, suggestion, warn
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.headers import Header
from dne_pypsa.history.files.joining import MEGAWATTS
from dne_pypsa.history.files.numbers import as_text, find_decimal, is_missing, readable_numbers
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.history.files.sources import Table, tables
from dne_pypsa.history.history import folded

COLUMNS = ("name", "bus", "mw", "like")
_ENDINGS = (".csv", ".xlsx", ".parquet")  # of a `like` that names a file and no unit
_RATIO = re.compile(r"\b([km]?w) ?(?:/|per) ?([km]?w)p?\b")  # as in "kW/kWp"


def read_like(source: Any, form: Form) -> pd.Series:
    """One series of output per MW."""
    reader = Reader(replace(form, capacity={"like": 1.0}))
    (found,) = reader.series(source, numbered=True)
    if len(found) != 1:
        labels = listing((each.label for each in found), 4)
        raise InputError(f"like: '{source}' has the series {labels}. Give a file with one.")
    (series,) = found
    ratio = _RATIO.search(series.label.lower())
    measure = "pu" if ratio else series.header.measure
    series = replace(series, readings=(Header("like", None, measure),))
    scale = MEGAWATTS[ratio[1]] / MEGAWATTS[ratio[2]] if ratio else 1.0
    return scale * reader.frame([series], "actual").iloc[:, 0]


def read_queue(source: Any, form: Form) -> pd.DataFrame:
    """With its four columns. A `like` is a unit, a Series, or None where the cell is empty."""
    if isinstance(source, pd.DataFrame):
        is_named = folded(source.index.name) == "name" and "name" not in source
        cells = _named(source.reset_index() if is_named else source, "the frame")
        likes = [_profile(each, Path()) for each in cells["like"]]
        return cells.assign(like=_as_cells(likes))
    return pd.concat([_applicants(table) for table in tables(source, form)], ignore_index=True)


def _profile(like: Any, folder: Path) -> Any:
    is_file = isinstance(like, str) and like.lower().endswith(_ENDINGS)
    return read_like(folder / like, Form()) if is_file else like


def _as_cells(likes: list[Any]) -> pd.Series:
    return pd.Series(likes, dtype=object)


def _named(cells: pd.DataFrame, source: str) -> pd.DataFrame:
    headers = pd.Index([folded(each) for each in cells.columns])
    for name in COLUMNS:
        if name not in headers:
            raise InputError(
                f"queue: {source} has no column '{name}'.{suggestion(name, headers)} It needs "
                f"{listing(COLUMNS)}."
            )
        if (headers == name).sum() > 1:
            raise InputError(f"queue: {source} repeats the column '{name}'.")
    unused = [each for each in headers.difference(COLUMNS) if not each.startswith("unnamed:")]
    if any(unused):
        warn(f"queue: {source} has the column {listing(filter(None, unused))}, which is not used.")
    return cells.set_axis(headers, axis=1)[list(COLUMNS)].reset_index(drop=True)


def _applicants(table: Table) -> pd.DataFrame:
    cells = _named(table.cells, table.source)
    texts = pd.DataFrame({name: as_text(cells[name]).astype(object) for name in COLUMNS})
    is_row = (texts != "").any(axis=1)
    decimal = table.form.decimal or find_decimal([cells["mw"]], table.separator, table.source)
    sizes = readable_numbers(cells["mw"], decimal)
    folder = Path(table.source.strip("'")).parent
    pairs = zip(texts["like"], is_missing(texts["like"]), strict=True)
    likes = [None if is_empty else _profile(text, folder) for text, is_empty in pairs]
    found = texts.assign(mw=np.where(np.isnan(sizes), texts["mw"], sizes), like=_as_cells(likes))
    return found[is_row]
