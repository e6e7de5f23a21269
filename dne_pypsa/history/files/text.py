"""A CSV file as a table of text, whatever its encoding, separator and title rows."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from charset_normalizer import from_bytes
from pyarrow import csv as arrow_csv

from dne_pypsa.errors import InputError, warn
from dne_pypsa.history.files.stamps import looks_like_date

_HEAD_BYTES = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNIT_ONLY = re.compile(r"\s*[\[(]?(|[kmg]wh?|p\.?u\.?|%|-|utc|cet)[\])]?\s*", re.I)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk"]


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, if there is one."""
    return next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)


def _encoding(path: Path, head: bytes) -> str:
    if marked := marked_encoding(head):
        return marked
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        try:
            while block := file.read(_HEAD_BYTES):
                decoder.decode(block)
            return "utf-8"
        except UnicodeDecodeError:
            words = b" ".join(re.findall(rb"[A-Za-z ]*[\x80-\xff][A-Za-z\x80-\xff ]*", block)[:200])
    # A few names cannot tell code pages apart, so the commonest wins unless it reads as noise.
    western = from_bytes(words, cp_isolation=["cp1252"]).best()
    guess = western or from_bytes(words, cp_isolation=_CODE_PAGES).best()
    encoding = guess.encoding if guess else "latin-1"
    warn(f"'{path}' is not UTF-8 and is read as {encoding}. If names look wrong, pass encoding=.")
    return encoding


def header_position(rows: list[list[str]], source: str) -> int:
    """The last undated row before the data. Titles stand above it, and may hold dates too."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    comment = [bool(row) and row[0].lstrip().startswith("#") for row in rows]
    dated = [any(map(looks_like_date, row)) for row in rows]
    data = [at for at in range(len(rows)) if dated[at] and filled[at] > 1 and not comment[at]]
    if not data:
        raise InputError(
            f"{source} has no row with a date and a value. Each row needs its time, "
            "such as 2024-01-31 13:00; format a spreadsheet's day numbers as dates."
        )
    # One cell may be empty: pandas leaves the index without a header.
    least = max(filled[at] for at in data) // 2 if len(data) > 1 else 1
    headers = [
        at for at in range(data[-1]) if not dated[at] and filled[at] >= least and len(rows[at]) > 1
    ]
    if not headers:
        raise InputError(f"{source} has no header row that names its columns.")
    first = min(at for at in data if at > headers[0])
    above = [at for at in headers if at < first]
    above = [at for at in above if not comment[at]] or above
    if len(above) > 1 and all(_UNIT_ONLY.fullmatch(cell) for cell in rows[above[-1]]):
        raise InputError(
            f"{source} has a row of units under its header. "
            "Delete it, and pass unit= unless it is MW."
        )
    # The row with the most words, since a first data row may have a broken date.
    return max(
        above, key=lambda at: (sum(bool(re.search(r"[^\W\d]", cell)) for cell in rows[at]), at)
    )


def _separator(lines: list[str]) -> str:
    """The one that cuts the most lines into equally many cells, a date among them."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        return declared[1]
    for separator in "\t;|,":
        rows = [row for row in csv.reader(lines[-50:], delimiter=separator) if any(row)]
        widths = Counter(len(row) for row in rows if any(map(looks_like_date, row)))
        if widths and widths.most_common(1)[0][0] > 1:
            return separator
    return ","


def read_csv(path: Path, encoding: str | None) -> tuple[pd.DataFrame, str]:
    """The cells as text under their headers, and the separator."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    try:
        encoding = encoding or _encoding(path, head)
        text = codecs.getincrementaldecoder(encoding)().decode(head).removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"'{path}' cannot be read as {encoding}: {error}. Pass encoding=."
        ) from error
    lines = re.split(r"\r\n|\r|\n", text)
    lines = lines[:-1][:200] if len(head) == _HEAD_BYTES else lines[:200]
    if not text.strip() or not lines or "\0" in text:
        raise InputError(f"'{path}' is empty or not a text file.")
    separator = _separator(lines)
    rows = [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines
    ]
    position = header_position(rows, f"'{path}'")
    headers = rows[position]
    widths = Counter(len(row) for row in rows[position + 1 :] if any(map(looks_like_date, row)))
    width = widths.most_common(1)[0][0]
    if any(cell.strip() for cell in headers[width:]):
        raise InputError(f"'{path}' has {len(headers)} headers but {width} cells in most rows.")
    headers = (headers + [""] * width)[:width]
    uneven: list[str] = []

    def skip(row: Any) -> str:
        cells = next(csv.reader([row.text], delimiter=separator), [])
        if (
            any(map(looks_like_date, cells))
            and not row.text.lstrip().startswith("#")
            and len(cells) > 1
        ):
            uneven.append(
                f"{row.actual_columns} cells where {width} are expected: '{row.text[:80]}'"
            )
            return "error"
        if row.text.strip(f" \t{separator}\x1a"):
            warn(f"'{path}': the line '{row.text[:60]}' is not data and is left out.")
        return "skip"

    names = [str(at) for at in range(width)]
    try:
        table = arrow_csv.read_csv(
            path,
            arrow_csv.ReadOptions(
                skip_rows=position + 1,
                column_names=names,
                encoding=encoding,
                use_threads=False,
                block_size=1 << 24,
            ),
            arrow_csv.ParseOptions(delimiter=separator, invalid_row_handler=skip),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except (pa.ArrowInvalid, UnicodeError) as error:
        cause = f"a row has {uneven[0]}" if uneven else str(error)
        raise InputError(f"'{path}' cannot be read: {cause}.") from error
    return table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(headers, axis=1), separator
