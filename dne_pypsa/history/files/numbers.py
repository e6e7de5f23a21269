"""Numbers as people write them."""

import contextlib
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from dne_pypsa.errors import InputError
from dne_pypsa.model import Array

TEXT = pd.ArrowDtype(pa.string())
_MISSING = (
    r"(?i:|-+|#?n/?a|n/e|n\.[aev]\.|nan|null|none|\?|#[a-z/0]+[!?]|#nv|err:\d+)|" + "[\u2013\u2014]"
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
WHOLE = r"\d{1,9}([.,]0+|[*AB])?"
_SIGN = "[+\u2212-]?"
_SPACES = "[ '\u00a0\u202f\u2009\u2019]"


def _pattern(decimal: str) -> str:
    point = re.escape(decimal)
    group = re.escape("," if decimal == "." else ".")
    whole = (
        rf"(\d+|[1-9]\d{{0,2}}(({group}|{_SPACES})\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    )
    return rf"{_SIGN}({whole}({point}\d*)?|{point}\d+)([eE][+-]?\d+)?"


def _matches(cells: pd.Series, pattern: str) -> Array:
    return np.asarray(compute.match_substring_regex(pa.array(cells), f"^(?:{pattern})$"))


def plain_letters(text: str) -> str:
    """With accents composed, and full-width digits and letters as ordinary ones."""
    return unicodedata.normalize("NFC", text).translate(_FULL_WIDTH)


def split_cells(column: pd.Series) -> tuple[Array | None, pd.Series | None]:
    """A column's typed numbers and its trimmed text. A spreadsheet column can hold both."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan), None
    typed = None
    if column.dtype == object:
        is_number = column.map(
            lambda cell: isinstance(cell, int | float) and not isinstance(cell, bool)
        )
        typed = column.where(is_number).to_numpy(float, na_value=np.nan)
        column = column.mask(is_number)
    if column.dtype != TEXT:
        column = column.astype(object).map(str, na_action="ignore").astype(TEXT)
    cells = column.fillna("").str.strip(' \t\u00a0"')
    if not compute.all(compute.string_is_ascii(pa.array(cells))).as_py() and len(cells):
        codes, distinct = pd.factorize(cells)
        texts = pd.array([plain_letters(each) for each in distinct], TEXT)
        cells = pd.Series(texts.take(codes), cells.index, name=cells.name)
    return typed, cells


def as_text(column: pd.Series) -> pd.Series:
    """Every cell as trimmed text. Whole numbers have no decimal point."""
    if column.dtype.kind in "fiu" or column.dtype == object:
        codes, distinct = pd.factorize(column)
        texts = [
            f"{each:.0f}" if isinstance(each, float) and each.is_integer() else str(each)
            for each in distinct
        ]
        column = pd.Series(pd.array([*texts, ""], TEXT).take(codes), column.index, name=column.name)
    cells = split_cells(column)[1]
    assert cells is not None
    return cells


def is_missing(cells: pd.Series) -> Array:
    return _matches(cells, _MISSING)


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is meant for numbers: some of its cells are, or all are empty."""
    typed, cells = split_cells(column.iloc[:: max(1, len(column) // 2000)])
    if cells is None or (typed is not None and not np.isnan(typed).all()):
        return True
    numbers = _matches(
        cells,
        rf"{_SIGN}[.,]?\d([\d.,]|{_SPACES})*([eE][+-]?\d+)?\s*(%|[kKMG]?Wh?)?",
    )
    return bool(numbers.any() or is_missing(cells).all())


def find_decimal(columns: Iterable[pd.Series], separator: str | None, source: str) -> str:
    """The decimal mark, from the first cell that reads only one way."""
    doubtful = None
    for column in columns:
        _, cells = split_cells(column)
        for first in range(0, 0 if cells is None else len(cells), 100_000):
            assert cells is not None
            some = cells.iloc[first : first + 100_000]
            point, comma = (_matches(some, _pattern(mark)) for mark in ".,")
            if (point != comma).any():
                return "." if point[(point != comma).argmax()] else ","
            marked = some[point & some.str.contains("[.,]").to_numpy(bool)]
            doubtful = doubtful or next(iter(marked), None)
    if doubtful and not (separator == "," and "." in doubtful):
        raise InputError(
            f"{source}: '{doubtful}' could have a decimal mark or a thousands separator. "
            "Pass decimal='.' or decimal=','."
        )
    return "."


def parse_numbers(column: pd.Series, decimal: str, times: pd.Index, source: str) -> Array:
    if column.dtype == TEXT and decimal == ".":
        # Most columns are plain numbers, which need none of the patterns below.
        with contextlib.suppress(pa.ArrowInvalid):
            plain = np.asarray(pa.array(column).cast(pa.float64()))
            if not np.isinf(plain).any():
                return plain
    typed, cells = split_cells(column)
    if cells is None:
        assert typed is not None
        return typed
    valid = _matches(cells, _pattern(decimal))
    if not valid.all():
        wrong = np.flatnonzero(~valid)[~is_missing(cells[~valid])]
        if len(wrong):
            raise InputError(
                f"{source}: '{cells.iloc[wrong[0]]}' in column '{column.name}' at "
                f"{times[wrong[0]]} is not a number with '{decimal}' as the decimal mark. "
                "Correct it, or pass decimal=."
            )
        cells = cells.where(valid)
    group = "," if decimal == "." else r"\."
    if cells.str.contains(f"{group}|{_SPACES}|[+\u2212]").any():
        cells = cells.str.replace(f"{group}|{_SPACES}|^\\+", "", regex=True).str.replace(
            "\u2212", "-"
        )
    if decimal == ",":
        cells = cells.str.replace(",", ".")
    numbers = np.asarray(pa.array(cells).cast(pa.float64()))
    return numbers if typed is None else np.where(np.isnan(typed), numbers, typed)


def readable_numbers(column: pd.Series, decimal: str) -> Array:
    """With NaN for each cell that is no number, such as a meter's "BAD"."""
    typed, cells = split_cells(column)
    if cells is not None:
        is_typed = np.zeros(len(cells), bool) if typed is None else ~np.isnan(typed)
        column = column.where(is_typed | _matches(cells, _pattern(decimal)))
    return parse_numbers(column, decimal, column.index, "")


def whole_numbers(column: pd.Series, source: str) -> Array:
    """Hours and steps. Some operators mark the repeated hour with a star or a letter."""
    text = as_text(column)
    wrong = ~_matches(text, WHOLE)
    if wrong.any():
        raise InputError(
            f"{source}: '{text[wrong].iloc[0]}' in column '{column.name}' is not a whole number."
        )
    return text.str.replace(r"\D.*", "", regex=True).astype("int64[pyarrow]").to_numpy(int)
