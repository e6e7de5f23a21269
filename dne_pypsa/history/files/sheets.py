"""Any supported file as a table of cells under headers."""

from pathlib import Path

import pandas as pd
from pyarrow import parquet

from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.files.text import header_position, read_csv

MOST_BYTES = 10 * 10**9
MOST_VALUES = 10**9
_MOST_WORKBOOK_BYTES = 2 * 10**9


def read_cells(
    path: Path, encoding: str | None, sheet: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The table, and its separator if it came as text. The content decides, not the suffix."""
    if not path.is_file():
        raise InputError(f"There is no file '{path}'.")
    try:
        with path.open("rb") as file:
            magic = file.read(4)
        size, workbook = path.stat().st_size, magic == b"PK\x03\x04"
        most = _MOST_WORKBOOK_BYTES if workbook else MOST_BYTES
        if size > most:
            raise InputError(
                f"'{path}' is too large: {size / 1e9:.1f} GB, with a limit of {most / 1e9:g} GB. "
                "Keep only the units and years that the study needs."
            )
        if magic == b"\xd0\xcf\x11\xe0":
            raise InputError(f"'{path}' is an old Excel file (.xls). Save it as .xlsx or CSV.")
        if magic == b"PAR1":
            return _read_parquet(path), None
        return (_read_workbook(path, sheet), None) if workbook else read_csv(path, encoding)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"'{path}' cannot be read as CSV, Excel or Parquet: {error}") from error


def _read_parquet(path: Path) -> pd.DataFrame:
    shape = parquet.read_metadata(path)
    if shape.num_rows * shape.num_columns > MOST_VALUES:
        raise InputError(
            f"'{path}' is too large: {shape.num_rows * shape.num_columns:,} values, with a limit "
            f"of {MOST_VALUES:,}. Keep only the units and years that the study needs."
        )
    table = pd.read_parquet(path)
    if isinstance(table.columns, pd.MultiIndex):
        table.columns = [" ".join(map(str, levels)) for levels in table.columns]
    return table.reset_index(drop=table.index.dtype.kind in "iu")


def sheet_names(path: Path) -> list[str]:
    """A workbook's sheets; none for any other file."""
    try:
        with path.open("rb") as file:
            return pd.ExcelFile(file, "openpyxl").sheet_names if file.read(2) == b"PK" else []
    except Exception:
        return []  # `read_cells` will say what is wrong


def _read_workbook(path: Path, sheet: str | None) -> pd.DataFrame:
    with path.open("rb") as file, pd.ExcelFile(file, "openpyxl") as workbook:
        names = workbook.sheet_names
        if sheet is None:
            names = [
                name for name in names if not workbook.parse(name, header=None, nrows=50).empty
            ]
        if (sheet is None and len(names) != 1) or (sheet is not None and sheet not in names):
            raise InputError(f"'{path}' has the sheets {listing(names)}. Choose one with sheet=.")
        cells = workbook.parse(sheet or names[0], header=None, dtype=object, keep_default_na=False)
    rows = cells.head(200).fillna("").map(str).to_numpy().tolist()
    position = header_position(rows, f"'{path}'")
    return cells.iloc[position + 1 :].set_axis(rows[position], axis=1).reset_index(drop=True)
