"""Which rows and columns of a table hold data."""

import re

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.numbers import as_text, is_missing
from dne_pypsa.history.history import folded
from dne_pypsa.model import Array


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


def _dated(columns: list[pd.Series], leading: pd.Series, source: str) -> Array:
    """A row with no date may be empty, a total or a remark, but not a measurement."""
    if leading.dtype.kind in "Mfiu":
        dated = leading.notna().to_numpy()
    else:
        dated = as_text(leading).str.contains(r"^(?:[^#].*)?\d").to_numpy(bool)
    for row in np.flatnonzero(~dated):
        cells = [text for each in columns if (text := as_text(each.iloc[[row]]).iloc[0])]
        blank = not as_text(leading.iloc[[row]]).iloc[0] and "END OF REPORT" not in cells
        if blank and any(re.fullmatch(r"[-+\d.,]*\d", cell) for cell in cells):
            raise InputError(f"{source}: the row with {listing(cells, 3)} has no time.")
        if cells:
            warn(f"{source}: the row '{' '.join(cells)[:60]}' is not data and is left out.")
    return dated


def is_unnamed(column: pd.Series) -> bool:
    return not column.name or column.name.startswith("Unnamed:")


def is_filler(column: pd.Series, source: str) -> bool:
    """A column with no header that is empty or only numbers the rows."""
    if not is_unnamed(column):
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
