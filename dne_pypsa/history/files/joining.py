"""Series from one or more tables as one frame in MW, with a column for each generator."""

import re
from collections import defaultdict
from os.path import commonprefix

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, suggestion
from dne_pypsa.history.clock import lengths_of, passes, second_pass
from dne_pypsa.history.files.form import UNITS
from dne_pypsa.history.files.headers import read_header
from dne_pypsa.history.files.series import Series
from dne_pypsa.history.files.titles import measure_above
from dne_pypsa.history.history import folded, match_names
from dne_pypsa.history.known import issued_later
from dne_pypsa.model import Array

MEGAWATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}
_SHARES = {"pu": 1.0, "%": 0.01}
_NOT_A_NAME = re.compile(
    r"(?i:(?<![a-z])(da|rt)(?![a-z]))|(?<=[a-z\d])(DA|RT)$|(19|20)\d\d([-_ ]?\d\d)*"
)


def names_by_title(titles: list[str]) -> dict[str, str]:
    """What is left of files' names without their roles, dates and shared first words."""
    names = [read_header(_NOT_A_NAME.sub("", title)).generator.strip(" _-") for title in titles]
    if len(set(names)) < 2:
        return {}
    shared = re.sub(r"[^ _-]*$", "", commonprefix(names))  # noqa: RUF071
    shared *= all(re.search(r"[^\W\d_]", name[len(shared) :]) for name in names)
    return {title: name[len(shared) :] for title, name in zip(titles, names, strict=True)}


def join(series: list[Series], role: str) -> pd.DataFrame:
    by_name: dict[str, list[Series]] = defaultdict(list)
    for each in series:
        by_name[each.header.name].append(each)
    if len({getattr(each.times, "tz", None) is None for each in series}) > 1:
        naive = next(each for each in series if getattr(each.times, "tz", None) is None)
        raise InputError(
            f"{naive.description.source} has no time zone, unlike others. Pass timezone=."
        )
    first = series[0]
    if len(by_name) == len(series) and all(
        each.times is first.times and each.issued is None for each in series
    ):
        # The usual wide file, filled in place.
        values = np.empty((len(series), len(first.times)))
        for row, each in zip(values, series, strict=True):
            np.multiply(each.numbers(), _scale(each, each.times, role), out=row)
        return _checked(pd.DataFrame(values.T, first.times, list(by_name), copy=False), first)
    columns = {name: _column(parts, role, first) for name, parts in by_name.items()}
    return pd.concat(columns, axis=1, sort=True).droplevel(1).rename_axis(None)


def _column(parts: list[Series], role: str, first: Series) -> pd.Series:
    """By time, and by pass through a repeated hour."""
    for at, each in enumerate(parts):
        for other in parts[:at]:
            if other.description is each.description and other.label != each.label:
                raise InputError(
                    f"{each.description.source} has several columns for the {role} of "
                    f"'{each.header.name}': {listing([other.label, each.label])}. "
                    "Choose with columns=."
                )
    zone = getattr(first.times, "tz", None)
    tables = []
    for each in parts:
        times = each.times.tz_convert(zone) if zone else each.times
        table = pd.DataFrame({"value": each.numbers() * _scale(each, times, role)}, times)
        if each.issued is not None:
            table["issued"] = each.issued.tz_convert(zone) if zone else each.issued
        tables.append(table)
    table = pd.concat(tables)
    if "issued" in table:
        table = _one_issue(table, role, next(each for each in parts if each.issued is not None))
    values = _checked(table[["value"]].sort_index(kind="stable"), parts[0])["value"]
    return values.set_axis(pd.MultiIndex.from_arrays([values.index, passes(values.index)]))


def _one_issue(table: pd.DataFrame, role: str, series: Series) -> pd.DataFrame:
    """For each time: the latest forecast that `lead` allows, or the latest report of the actual."""
    description = series.description
    form = series.form
    table = table[table["value"].notna()]
    if form.known_at is not None:
        table = table[~issued_later(table["issued"], form.known_at)]
        if table.empty:
            raise InputError(
                f"{description.source} has nothing for '{series.header.name}' that was issued by "
                f"{form.known_at}, when the limits are. If they are issued later, give issued_at."
            )
    if role == "forecast" and form.lead is not None:
        description.lead = form.lead
        table = table[~(table["issued"] > table.index - form.lead)]
        if table.empty:
            raise InputError(
                f"{description.source} has no forecast for '{series.header.name}' that was issued "
                "so long before its time. Pass a shorter lead=."
            )
    issues = table["issued"].groupby(level=0)
    latest = ~(table["issued"] < issues.transform("max")).to_numpy()
    if role == "forecast" and form.lead is None and not latest.all():
        raise InputError(
            f"{description.source} has several forecast issues for {table.index[~latest][0]}, told "
            f"apart by {listing(description.issued)}. Say how long before its time a forecast must "
            "have been issued, as in lead='1h'."
        )
    return table[latest]


def _checked(frame: pd.DataFrame, series: Series) -> pd.DataFrame:
    """Rows that share a time and differ mean that the table holds more than was understood."""
    if frame.index.is_unique:
        return frame
    repeated = frame.index.duplicated() & ~second_pass(frame.index)
    earlier = frame[~frame.index.duplicated()].loc[frame.index[repeated]].to_numpy()
    differs = ~np.isclose(earlier, frame[repeated].to_numpy(), rtol=0, equal_nan=True).all(1)
    if differs.any():
        description = series.description
        raise InputError(
            f"{description.source} has different values for the same time, first at "
            f"{frame.index[repeated][differs.argmax()]}, going by {listing(description.time)}. "
            "If a column tells these rows apart, name it: with the date in time=[...] for a time "
            "of day, in keys=[...] for a generator, in issued=[...] for a time of issue, or in "
            "where={...} to keep one kind of row."
        )
    return frame


def _scale(series: Series, times: pd.Index, role: str) -> Array | float:
    header = series.header
    source = series.description.source
    form = series.form
    stated = form.unit or header.measure or measure_above(series.description.titles, source)
    unit = folded(stated or "MW")
    spelt = next(each for each in UNITS if folded(each) == unit)
    series.description.values[series.label] = header._replace(role=role or None, measure=spelt)
    if unit in _SHARES:
        known = {} if form.capacity is None else {str(key): mw for key, mw in form.capacity.items()}
        (name,) = match_names([header.name], known)
        if name not in known:
            raise InputError(
                f"{source} is per-unit, so it needs the MW of '{name}': "
                f"capacity={{'{name}': ...}}.{suggestion(name, known)}"
            )
        return _SHARES[unit] * float(known[name])
    if not unit.endswith("h"):
        return MEGAWATTS[unit]
    lengths = form.step or (lengths_of(times) if isinstance(times, pd.DatetimeIndex) else None)
    if lengths is None:
        raise InputError(
            f"{source} holds energy, but not how long a row lasts. Pass it, as in step='1h'."
        )
    return MEGAWATTS[unit[:-1]] / np.asarray(lengths / pd.Timedelta(hours=1))
