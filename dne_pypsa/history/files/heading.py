"""Where a table's titles end and its data begins, and the headers in between."""

import re
from collections import Counter

from dne_pypsa.errors import InputError, NoRows
from dne_pypsa.history.files.headers import read_header
from dne_pypsa.history.files.stamps import looks_like_date
from dne_pypsa.history.files.zones import zone_in_header

Rows = list[list[str]]
_MOST_TIMES = 8  # in one row: start, end, issue and download, each on two clocks
_NO_UNIT = ("-", "[-]", "(-)")
_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*")


def _is_dated(row: list[str]) -> bool:
    return any(map(looks_like_date, row))


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].lstrip().startswith("#")


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def data_rows(rows: Rows) -> list[int]:
    """The rows with a date and more, or in a table with no dates those with a number."""
    full = [at for at, row in enumerate(rows) if _filled(row) > 1 and not _is_comment(row)]
    dated = [at for at in full if _is_dated(rows[at])]
    numbered = [at for at in full if at not in dated and any(map(_NUMBER.fullmatch, rows[at]))]
    in_the_title = len(numbered) > len(dated) > 0 and dated[-1] < numbered[0]
    return numbered if in_the_title or not dated else dated


def usual_width(rows: Rows) -> int:
    widths = Counter(len(rows[at]) for at in data_rows(rows))
    return widths.most_common(1)[0][0] if widths else 0


def find_heading(rows: Rows, source: str, count: int | None) -> tuple[Rows, list[str], int]:
    """The titles, the headers, and the first row after those. Titles may hold dates too."""
    data = data_rows(rows)
    width = usual_width(rows)
    if not data:
        raise NoRows(f"{source} has no row with a date or a name, and a value.")
    if any(
        len({each for each in rows[at] if looks_like_date(each)}) > _MOST_TIMES for at in data[:1]
    ):
        raise InputError(
            f"{source} has its dates across the columns, which is not read. Transpose it, so that "
            "each time has a row."
        )
    # One cell may be empty: pandas leaves the index without a header.
    least = max(_filled(rows[at]) for at in data) // 2 if len(data) > 1 else 1
    if _is_dated(rows[data[-1]]):
        heads = [at for at in range(data[-1]) if not _is_dated(rows[at])]
    else:
        heads = [
            at for at in range(data[0] + 1) if _filled(rows[at][1:]) and not _is_dated(rows[at])
        ]
        heads = heads[:-1] or heads  # the headers may be numbers themselves
    heads = [at for at in heads if _filled(rows[at]) >= least and len(rows[at]) > 1]
    if not heads or heads[0] >= data[-1]:
        raise InputError(
            f"{source} has no header row that names its columns. If its dates run across the "
            "columns, transpose it."
        )
    first = min(at for at in data if at > heads[0])
    heads = [at for at in heads if at < first]
    heads = [at for at in heads if not _is_comment(rows[at])] or heads
    # A first data row may have a broken date, and pandas names the index in a row of its own.
    labelled = [
        at for at in heads if _filled(rows[at][1:]) and not _mostly_numbers(rows[at], rows[first])
    ]
    last = (labelled or heads)[-1]
    if any(cell.strip() for cell in rows[last][width:]):
        raise InputError(f"{source} has {len(rows[last])} headers but {width} cells in most rows.")
    lines = [
        [cell.strip() * (cell.strip() not in _NO_UNIT) for cell in [*row, *[""] * width][:width]]
        for row in rows
    ]
    top = last
    while top and (
        last - top + 1 < count
        if count
        else _continues(lines[top - 1], _joined(lines[top : last + 1]))
    ):
        top -= 1
    headers = _joined(lines[top : last + 1])
    if top < last < first - 1 and not _filled(lines[last + 1][1:]):
        last += 1
        headers[0] = lines[last][0] or headers[0]
    return rows[:top], headers, last + 1


def _mostly_numbers(row: list[str], first: list[str]) -> bool:
    """Whether it has numbers wherever the first data row has, and a digit in place of its date."""
    pairs = list(zip(row, first, strict=False))
    numbers = all(_NUMBER.fullmatch(cell) for cell, other in pairs if _NUMBER.fullmatch(other))
    return numbers and bool(re.search(r"\d", row[0]))


def _continues(upper: list[str], headers: list[str]) -> bool:
    """Whether a row belongs to the headers below it, and is no title."""
    if not _filled(upper[1:]) or _is_dated(upper) or _is_comment(upper):
        return False
    labels = [each for each in headers[1:] if each]
    unnamed = all(not read_header(each).generator or zone_in_header(each) for each in labels)
    says_more = all(read_header(each).role or read_header(each).measure for each in labels)
    in_watts = not headers[0] and labels in (["W"], ["Wh"])
    return (
        in_watts
        or len(set(labels)) < len(labels)
        or (unnamed and says_more)
        or not (upper[0] or headers[0])
    )


def _joined(lines: Rows) -> list[str]:
    """A merged cell stands over all the columns up to the next label."""
    joined = list(lines[-1])
    for line in reversed(lines[:-1]):
        label = ""
        for at, cell in enumerate(line):
            label = cell or (label if at > 1 and joined[at] else "")
            joined[at] = f"{label} {joined[at]}".strip()
    return joined
