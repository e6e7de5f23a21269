"""A CSV file as a table of text, whatever its encoding, separator and title rows."""

import codecs
import contextlib
import csv
import io
import re
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from charset_normalizer import from_bytes
from pyarrow import csv as arrow_csv

from dne_pypsa.errors import InputError, NoRows, warn
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.heading import Rows, data_rows, find_heading, usual_width
from dne_pypsa.history.files.numbers import plain_letters
from dne_pypsa.history.files.stamps import is_remark, looks_like_date

_HEAD_BYTES = 1 << 20  # enough for the titles, headers and first rows of a wide file
_MOST_WRAPPED = 8  # lines of one cell; a quote that is open for longer is a stray one
_HEAD_ROWS = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = re.compile(r"|-?(0|[1-9]\d{0,6})(\.\d+)?([eE][-+]?\d+)?")
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk"]
# All Korean also reads as Chinese, and six in ten Chinese characters as Korean. So it takes a dozen
# different letters to tell.
_EAST_ASIAN = (
    ("cp949", "euc_kr", "[\uac00-\ud7a3]{12,}"),
    ("gbk", "gb2312", "[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5e]{2,}"),
    ("cp932", "shift_jis", "[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]{2,}"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, if there is one."""
    return next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)


def _encoding(path: Path, source: str, head: bytes) -> str:
    marked = marked_encoding(head)
    if marked:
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
    if encoding in ("latin-1", "cp932", "gbk"):
        encoding = _east_asian(block[: block.rfind(b"\n")]) or encoding
    warn(f"{source} is not UTF-8 and is read as {encoding}. If names look wrong, pass encoding=.")
    return encoding


def _east_asian(raw: bytes) -> str | None:
    """The code page in which the text has only the characters of its language's basic set."""
    for encoding, basic, letters in _EAST_ASIAN:
        with contextlib.suppress(UnicodeError):
            if re.fullmatch(
                letters, "".join({each for each in raw.decode(basic) if each > "\x7f"})
            ):
                return encoding
    return None


def read_text(path: Path, source: str) -> str:
    """A small file whole, also if it was copied with its code fence or has comment lines."""
    raw = path.read_bytes()
    try:
        text = raw.decode(_encoding(path, source, raw[:_HEAD_BYTES]))
    except UnicodeError as error:
        raise InputError(f"{source} cannot be read: {error}. Save it as UTF-8.") from error
    text = re.sub(r"\r\n?", "\n", plain_letters(text))
    return re.sub(r"(?m)^[ \t]*(```|//).*", "", text)


def _split(lines: list[str], separator: str) -> Rows:
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines
    ]


def _separator(lines: list[str]) -> str:
    """The first that cuts most lines into data. Commas come last: they may be decimal marks."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I)
    if declared:
        return declared[1]
    last = [line for line in lines if line.strip()][-50:]
    counts = {separator: len(data_rows(_split(last, separator))) for separator in "\t;|,"}
    return next((each for each, count in counts.items() if count > 0.6 * max(counts.values())), ",")


def _unwrapped(lines: list[str]) -> tuple[list[str], list[int]]:
    """The first rows, each on one line, and the number of the line at which each starts."""
    rows: list[str] = []
    starts = [0]
    while starts[-1] < len(lines) and len(rows) < _HEAD_ROWS:
        end = _end_of_row(lines, starts[-1])
        rows.append(" ".join(lines[starts[-1] : end]))
        starts.append(end)
    return rows, starts


def _end_of_row(lines: list[str], start: int) -> int:
    """A quoted cell may hold line breaks."""
    line = lines[start]
    if line.count('"') % 2 and re.search(r'(?:^|[,;|\t]) *"(?:[^"]|"")*$', line):
        quoted = start
        for at in range(start + 1, len(lines)):
            if lines[at].count('"') % 2:
                return at + 1
            quoted = at if '"' in lines[at] else quoted
            if at - quoted > _MOST_WRAPPED:
                break
    return start + 1


def read_csv(path: Path, source: str, form: Form) -> tuple[pd.DataFrame, Rows, str, str]:
    """The cells under their headers, the titles above those, the separator and the encoding."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = form.encoding or _encoding(path, source, head)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head).removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"{source} cannot be read as {encoding}: {error}. Pass encoding=."
        ) from error
    lines = re.split(r"\r\n|\r|\n", text)
    large = len(head) == _HEAD_BYTES
    lines = lines[:-1] if large else lines
    if not text.strip() or not lines or "\0" in text:
        raise (InputError if text.strip() else NoRows)(f"{source} is empty or not a text file.")
    lines, starts = _unwrapped(lines)
    separator = _separator(lines)
    rows = _split(lines, separator)
    titles, headers, first = find_heading(rows, source, form.header_rows)
    reader = _Rows(source, separator, encoding, starts[first], len(headers))
    reader.wraps = starts[-1] - starts[first] > len(rows) - first
    reader.starts_with_time = any(looks_like_date(row[0]) for row in rows[first:][:3] if row)
    table = None
    if large and form.decimal != ",":
        # Numbers that are parsed at once take a fraction of the time and memory of their text.
        with contextlib.suppress(InputError):
            table = reader.read(path, _plain_columns(rows[first:], separator))
    if table is None:
        try:
            table = reader.read(path, [])
        except InputError:
            if not reader.has_strays:
                raise
            table = reader.read(path, [], without_strays=True)
    for line in reader.left_out:
        warn(f"{source}: '{line[:60]}' is not data and is left out.")
    cells = table.to_pandas(types_mapper=pd.ArrowDtype)
    cells.columns = headers
    return cells, titles, separator, encoding


def _plain_columns(rows: Rows, separator: str) -> list[int]:
    width = usual_width(rows)
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    plain = [at for at, cells in enumerate(columns) if all(map(_PLAIN.fullmatch, cells))]
    # 1.234 may be a thousand.
    decimals = (
        cell for at in plain for cell in columns[at] if re.search(r"\.(\d\d?|\d{4,})$", cell)
    )
    return plain if separator == "," or any(decimals) else []


class _Rows:
    def __init__(self, source: str, separator: str, encoding: str, first: int, width: int) -> None:
        self.source = source
        self.separator = separator
        self.encoding = encoding
        self.first = first
        self.width = width
        self.wraps = False  # whether a cell may hold a line break, which is slower to read
        self.starts_with_time = False
        self.has_strays = False  # whether a row has failed for cells beside the table
        self.left_out: list[str] = []
        self._fault = ""

    def read(self, path: Path, numbers: list[int], without_strays: bool = False) -> pa.Table:
        self.left_out = []
        self._fault = ""
        types = {
            str(at): pa.float64() if at in numbers else pa.string() for at in range(self.width)
        }
        try:
            return arrow_csv.read_csv(
                # Given a path, Arrow would unpack it by its suffix.
                self._trimmed(path) if without_strays else pa.OSFile(str(path)),
                arrow_csv.ReadOptions(
                    skip_rows=self.first,
                    column_names=list(types),
                    encoding=self.encoding,
                    use_threads=False,
                    block_size=1 << 22,
                ),
                arrow_csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=self.wraps,
                    invalid_row_handler=self._uneven,
                ),
                arrow_csv.ConvertOptions(column_types=types),
            )
        except (pa.ArrowInvalid, UnicodeError) as error:
            raise InputError(f"{self.source} cannot be read: {self._fault or error}.") from error

    def _strays(self, cells: list[str]) -> list[str]:
        """Those beyond the table, unless the first is a number, which a decimal comma may make."""
        beyond = cells[self.width :]
        return [] if beyond and re.fullmatch(r"[\d.]+", beyond[0].strip()) else beyond

    def _trimmed(self, path: Path) -> pa.BufferReader:
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.separator)
        with path.open(encoding=self.encoding, newline="") as file:
            text.writelines(islice(file, self.first))
            for cells in csv.reader(file, delimiter=self.separator):
                strays = self._strays(cells)
                self.left_out += [" ".join(strays).strip()] * any(map(str.strip, strays))
                writer.writerow(cells[: len(cells) - len(strays)])
        return pa.BufferReader(text.getvalue().encode(self.encoding))

    def _uneven(self, row: Any) -> str:
        cells = _split([row.text], self.separator)
        self.has_strays = bool(self._strays(cells[0]))
        is_data = any(map(looks_like_date, cells[0])) or 2 * row.actual_columns > self.width
        is_data = is_data and not (self.starts_with_time and is_remark(cells[0][0]))
        if is_data and data_rows(cells) and "end of report" not in row.text.lower():
            self._fault = (
                f"a row has {row.actual_columns} cells where {self.width} are expected: "
                f"'{row.text[:80]}'"
            )
            return "error"
        if row.text.strip(f" \t{self.separator}\x1a"):
            self.left_out.append(row.text)
        return "skip"
