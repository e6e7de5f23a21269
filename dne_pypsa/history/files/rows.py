"""Which rows and columns of a table hold data."""

import re

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.numbers import as_text, is_missing, is_numeric
from dne_pypsa.history.files.stamps import TOTAL, is_remark
from dne_pypsa.history.history import folded
from dne_pypsa.model import Array

_FOOTER = 50  # rows; further up, a time with a wrong word in it is a fault and no remark
_MOST_NAMED = 5


def kept_rows(
    columns: list[pd.Series], leading: pd.Series, form: Form, source: str
) -> Array | slice:
    """Those that have a time in the `leading` column, and that `where` keeps."""
    kept = _dated(columns, leading, source)
    where = {folded(name): each for name, each in (form.where or {}).items()}
    for at in form.named("where", [each.name for each in columns]):
        labels = as_text(columns[at])
        given = where[folded(columns[at].name)]
        wanted = given if isinstance(given, list | tuple) else [given]
        kept = kept & labels.str.lower().isin([folded(each) for each in wanted]).to_numpy(bool)
        if not kept.any():
            raise InputError(
                f"where: no row of {source} has {listing(wanted)} in '{labels.name}', "
                f"only {listing(labels.unique())}."
            )
    if not kept.any():
        raise InputError(f"{source} has no row of data.")
    return slice(None) if kept.all() else np.flatnonzero(kept)


def has_time(column: pd.Series) -> Array:
    """By row of a column of times. Totals and remarks have words, which few times start with."""
    if column.dtype.kind in "Mfiu":
        return column.notna().to_numpy()
    text = as_text(column)
    dated = text.str.contains(r"^(?:[^#].*)?\d").to_numpy(bool, copy=True)
    worded = text.str.contains(r"^\W*[A-Za-z]{3}|[A-Za-z]{5}|Sum").to_numpy(bool) & dated
    doubtful = np.flatnonzero(dated)[-_FOOTER:]
    if 2 * worded.sum() < dated.sum():
        doubtful = np.union1d(doubtful, np.flatnonzero(worded))
    remarks = doubtful[[is_remark(each) for each in text.iloc[doubtful]]]
    if len(remarks) < dated.sum():  # otherwise they are times in a form that is refused later
        dated[remarks] = False
    last = np.flatnonzero(dated)[-2:]
    if len(last) == 2 and re.match(rf"{re.escape(text.iloc[last[1]])} +\d+:", text.iloc[last[0]]):
        dated[last[1]] = False  # a day with no time, after its hours, is their total
    return dated


def _dated(columns: list[pd.Series], leading: pd.Series, source: str) -> Array:
    """A row with no date may be empty, a total or a remark, but not a measurement."""
    dated = has_time(leading)
    undated = np.flatnonzero(~dated)
    if not len(undated):
        return dated
    cells = pd.DataFrame({at: as_text(each.iloc[undated]).array for at, each in enumerate(columns)})
    filled = (cells != "").to_numpy(bool).any(1)
    is_blank = (as_text(leading.iloc[undated]) == "").to_numpy(bool)[filled]
    last = np.flatnonzero(dated).max(initial=-1)
    texts = []
    for row, blank, row_cells in zip(
        undated[filled], is_blank, cells[filled].to_numpy(), strict=True
    ):
        shown = [each for each in row_cells if each]
        has_numbers = [bool(re.fullmatch(r"[-+\d.,]*\d", each)) for each in shown]
        if blank and row < last and any(has_numbers) and not re.search(TOTAL, " ".join(shown)):
            raise InputError(f"{source}: the row with {listing(shown, 3)} has no time.")
        headers = [folded(each.name) for each in columns if each.name]
        is_header = folded(leading.name) in map(folded, shown) and len(shown) > 1
        if is_header and row < last and list(map(folded, shown)) != headers:
            raise InputError(
                f"{source} has a second table under the first, headed {listing(shown, 4)}. Give "
                "each its own file."
            )
        texts.append(" ".join(shown)[:60])
    for text in texts[:_MOST_NAMED]:
        warn(f"{source}: the row '{text}' is not data and is left out.")
    if texts[_MOST_NAMED:]:
        warn(f"{source}: {len(texts) - _MOST_NAMED:,} more such rows are left out.")
    return dated


def is_unnamed(column: pd.Series) -> bool:
    return not column.name or column.name.startswith("Unnamed:")


def without_fillers(columns: list[pd.Series], source: str) -> list[pd.Series]:
    """Without the columns that have no header, and are empty, number the rows or hold a note."""
    kept = []
    is_apart = False  # whether an empty column stands between it and the table
    for column in columns:
        if not is_unnamed(column):
            kept.append(column)
            is_apart = False
            continue
        cells = as_text(column)
        filled = cells[~is_missing(cells)]
        numbers = pd.to_numeric(cells.astype(object), errors="coerce")
        if filled.empty or ((numbers.diff().iloc[1:] == 1).all() and not is_apart):
            is_apart = filled.empty
        elif is_apart or (2 * len(filled) < len(cells) and not is_numeric(column)):
            warn(f"{source}: {listing(filled, 3)} stands under no header, and is left out.")
        else:
            raise InputError(
                f"{source} has values, such as '{filled.iloc[0]}', in a column with no header. "
                "Name it; if commas are both decimal marks and separators, save with semicolons."
            )
    return kept
