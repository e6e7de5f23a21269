"""A table of measurements: when each unit gave how many MW, and held how many MWh."""

from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, NoRows, listing, suggestion, warn
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.headers import read_header
from dne_pypsa.history.files.joining import MEGAWATTS
from dne_pypsa.history.files.numbers import as_text, find_decimal, is_missing, readable_numbers
from dne_pypsa.history.files.sources import Table, tables
from dne_pypsa.history.files.stamps import looks_like_date
from dne_pypsa.history.files.timing import Timing
from dne_pypsa.history.files.titles import zone_above
from dne_pypsa.history.history import folded

_QUANTITIES = ("mw", "mwh")
_COLUMNS = ("time", "unit", *_QUANTITIES)
_PLAIN = ("", "p", "e", "power", "output", "energy", "charge", *_QUANTITIES)  # beside a measure
_TIMES = pd.DatetimeTZDtype("ns", "UTC")


def read_state(source: Any, form: Form, zone: tzinfo) -> pd.DataFrame:
    """With its four columns, and NaN for whatever cannot be read. Times that state no zone are in
    the file's, or else in `zone`."""
    parts = []
    for each in source if isinstance(source, list | tuple) and source else [source]:
        try:
            parts += [_readings(table, zone) for table in tables(each, form)]
        except NoRows as error:  # the limits are then advisory, which is better than none
            warn(f"state: {error}")
    return pd.concat(parts, ignore_index=True) if parts else no_readings()


def no_readings() -> pd.DataFrame:
    kinds = {"time": _TIMES, "unit": object, "mw": float, "mwh": float}
    return pd.DataFrame(columns=_COLUMNS).astype(kinds)


def _readings(table: Table, zone: tzinfo) -> pd.DataFrame:
    form = table.form
    zone = zone_above(table.titles, table.source, form.zone is not None) or zone
    cells, scales = _named(table)
    units = as_text(cells["unit"]).astype(object).replace(r"^'(?=[=+\-@])", "", regex=True)
    cells = cells[units != ""]
    readings = pd.DataFrame({"unit": units[units != ""]})
    given = [cells[name] for name in _QUANTITIES if name in cells]
    decimal = form.decimal or find_decimal(given, table.separator, table.source)
    for name in _QUANTITIES:
        readings[name] = (
            scales[name] * readable_numbers(cells[name], decimal) if name in cells else np.nan
        )
    readings["time"] = _times(cells["time"], readings["unit"], form, zone, table.source)
    for name in cells.columns.intersection(["time", *_QUANTITIES]):
        text = as_text(cells[name])
        is_unread = readings[name].isna() & ~is_missing(text)
        if is_unread.any():
            warn(
                f"state: {table.source} has the {name} {listing(text[is_unread].unique(), 2)} for "
                f"{listing(readings['unit'][is_unread].unique(), 4)}, which cannot be read."
            )
    return readings


def _named(table: Table) -> tuple[pd.DataFrame, dict[str, float]]:
    """The cells under the four names, and by quantity the MW or MWh in one of its units."""
    names = []
    scales = {}
    for header in map(str, table.cells.columns):
        measure = folded(read_header(header).measure)
        if measure.removesuffix("h") in MEGAWATTS and read_header(header).name.lower() in _PLAIN:
            header = "mwh" if measure.endswith("h") else "mw"
            scales[header] = MEGAWATTS[measure.removesuffix("h")]
        names.append(folded(header))
    headers = pd.Index(names)
    lacking = [name for name in _COLUMNS[:2] if name not in headers]
    lacking += [] if headers.isin(_QUANTITIES).any() else _QUANTITIES[:1]
    if lacking:
        raise InputError(
            f"state: {table.source} has no column '{lacking[0]}'.{suggestion(lacking[0], headers)} "
            "It needs 'time', 'unit', and 'mw' or 'mwh' or both."
        )
    repeated = headers[headers.duplicated() & headers.isin(_COLUMNS)]
    if len(repeated):
        raise InputError(f"state: {table.source} repeats the column {listing(repeated)}.")
    unused = [
        each for each in headers.difference(_COLUMNS) if each and not each.startswith("unnamed:")
    ]
    if unused:
        warn(f"state: {table.source} has the column {listing(unused)}, which is not used.")
    return table.cells.set_axis(headers, axis=1).reset_index(drop=True), scales


def _times(column: pd.Series, units: pd.Series, form: Form, zone: tzinfo, source: str) -> pd.Series:
    times = pd.Series(pd.NaT, column.index, _TIMES)
    is_dated = column.notna().to_numpy()
    if column.dtype.kind != "M":
        text = as_text(column)
        is_dated = ~is_missing(text)
        dates = [each for each in text[is_dated].unique() if looks_like_date(each)]
        if dates:  # otherwise they are numbers, or the column is refused as a whole
            is_dated = text.isin(dates).to_numpy(bool)
    if not is_dated.any():
        return times
    stamps = Timing({"date": column[is_dated]}).stamps(form.dayfirst, f"state: {source}")
    # A unit's clock that stands or runs back is in the second pass through a repeated hour.
    wall = pd.Series(stamps.wall)
    owners = units[is_dated].to_numpy()
    again = (wall <= wall.groupby(owners).cummax().groupby(owners).shift()).to_numpy()
    stated = stamps.zone(form.zone or (None if stamps.marks else zone), source)
    times[is_dated] = stamps.in_zone(stated, again).tz_convert("UTC")
    return times
