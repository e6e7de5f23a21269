"""Files about the coming periods: the latest forecast, an ensemble's members, or quantiles.

A table is split into one for each member or level, and each of those is read like any other.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.ensembles import level_of
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.headers import read_header
from dne_pypsa.history.files.numbers import as_text
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.history.files.rows import is_unnamed
from dne_pypsa.history.files.sources import Table, tables
from dne_pypsa.history.history import History, folded

_MEMBER = r"ensemble[ _-]?member|member|ensemble|ens|scenario|sample|reali[sz]ation"
_APART = r"(?:^|[ _:./-])"
_MEASURE = r"(?=\s*(?:[\[(][^\])]*[\])]|[ _][kmg]wh?)?$)"
# By option: the header of a column that tells the parts apart, and the tag of a part in a header.
_PARTS = {
    "samples": (
        rf"(?:{_MEMBER})(?:[ _]?(?:id|no|number))?|number",
        rf"(?:{_APART}(?:(?:{_MEMBER}|[mes])[ _#-]?)?)(?P<part>\d+){_MEASURE}",
    ),
    "quantiles": (
        r"level|quantile|percentile|probability",
        r"(?<![^\W_])(?P<part>[pq]_?\d*[.,]?\d+|0[.,]\d+|\d+(?:[.,]\d+)? ?%)(?![^\W_])",
    ),
}


def read_coming(reader: Reader, option: str, source: Any, history: History | None) -> pd.DataFrame:
    """The frame for an option. A file need not name the unit if the history has only one."""
    units = list(history.forecast) if isinstance(history, History) else []
    only = units[0] if len(units) == 1 else ""

    def frame(found: Any) -> pd.DataFrame:
        (series,) = reader.series(found)
        series = [
            replace(each, readings=(each.header._replace(name=each.header.generator or only),))
            for each in series
        ]
        return reader.frame(series, "forecast")

    if option not in _PARTS:
        return frame(source)
    parts: dict[Any, list[Table]] = {}
    for table in tables(source, reader.form):
        for key, part in _split(table, option, reader.form):
            parts.setdefault(key, []).append(part)
    return pd.concat({key: frame(of_key) for key, of_key in parts.items()}).swaplevel()


def _split(table: Table, option: str, form: Form) -> Iterator[tuple[Any, Table]]:
    named, tagged = _PARTS[option]
    cells = table.cells
    headers = [" ".join(str(each).split()) for each in cells.columns]
    keys = [
        at for at, each in enumerate(headers) if re.fullmatch(named, each.strip(" ()[]%"), re.I)
    ]
    # pandas writes an index level that has no name under an empty header.
    if not keys and len(headers) > 2 and is_unnamed(cells.iloc[:, 1].rename(headers[1])):
        keys = [1] if cells.iloc[:, 0].duplicated().any() else []
    if keys:
        labels = as_text(cells.iloc[:, keys[0]]).astype(object)
        rest = cells.iloc[:, [at for at in range(len(headers)) if at != keys[0]]]
        filled = (rest.iloc[:, 1:].apply(as_text).astype(object) != "").any(axis=1)
        if (filled & (labels == "")).any():
            raise InputError(f"{table.source} has rows with no '{headers[keys[0]]}'.")
        parts = {label: rest[labels == label] for label in labels[filled].unique()}
    else:
        tags = [_tag(each, tagged, form) for each in headers]
        if not any(tags):
            example = "a column 'member', or headers such as 'wind_1', 'wind_2'"
            if option == "quantiles":
                example = "a column 'level', or headers such as 'P10' or 'wind P90'"
            raise InputError(f"{table.source} needs {example}. It has {listing(headers)}.")
        parts = {}
        for label in dict.fromkeys(tag[0] for tag in tags if tag):
            kept = [at for at, tag in enumerate(tags) if not tag or tag[0] == label]
            names = [tag[1] if (tag := tags[at]) else cells.columns[at] for at in kept]
            parts[label] = cells.iloc[:, kept].set_axis(names, axis=1)
    for key, (label, part) in zip(_keys(list(parts), option), parts.items(), strict=True):
        source = f"{table.source} ({label})"
        yield key, replace(table, source=source, cells=part.reset_index(drop=True))


def _tag(header: str, pattern: str, form: Form) -> tuple[str, str] | None:
    """The part that a header names, and the header without it. A generator's name has none."""
    found = list(re.finditer(pattern, header, re.I))
    if (
        not found
        or header.startswith("Unnamed:")
        or folded(read_header(header).name) in form.generators
    ):
        return None
    rest = f"{header[: found[-1].start()]} {header[found[-1].end() :].lstrip(' _')}"
    rest = re.sub(r"\(\s*\)|\[\s*\]", "", rest).strip(" _:./-")
    return found[-1]["part"], rest if read_header(rest).name else f"value {rest}".strip()


def _keys(labels: list[str], option: str) -> list[Any]:
    if option == "samples":
        return [int(each) if each.isdecimal() else each for each in labels]
    levels = [level_of(each) for each in labels]
    scale = 100 if any(each > 1 for each in levels) else 1  # percentiles, as 10, 50 and 90
    return [
        each if pd.isna(level) else level / scale
        for each, level in zip(labels, levels, strict=True)
    ]
