"""`read_history`, and the other files that the command line takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, suggestion, warn
from dne_pypsa.history.files.form import OPTIONS, Description, Form
from dne_pypsa.history.files.headers import ROLES, Columns, read_header, role_of
from dne_pypsa.history.files.joining import MEGAWATTS, join, names_by_title
from dne_pypsa.history.files.layout import Layout
from dne_pypsa.history.files.numbers import as_text, find_decimal, parse_numbers
from dne_pypsa.history.files.roles import paired
from dne_pypsa.history.files.series import Series, Splitter
from dne_pypsa.history.files.sources import Table, tables
from dne_pypsa.history.files.titles import measure_above
from dne_pypsa.history.history import History, folded
from dne_pypsa.keywords import ReadAs

_MOST_DESCRIBED = 4  # files, in a result's assumptions


class Reader:
    """Reads files in one user's terms, and keeps what it decided about each."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.descriptions: list[Description] = []
        self._zone_is_needed = False

    def series(self, *sources: Any, numbered: bool = False) -> list[list[Series]]:
        """Of one source, or of the forecast's and the actual's."""
        layouts = [self.layouts(each) for each in sources]
        _share_titled_zone([each for of_source in layouts for each in of_source])
        return paired(*(self._series(each, numbered) for each in layouts))

    def series_of(self, layouts: list[Layout]) -> list[Series]:
        return paired(self._series(layouts, False))[0]

    def layouts(self, source: Any) -> list[Layout]:
        return [self.layout(table) for table in tables(source, self.form)]

    def layout(self, table: Table) -> Layout:
        self.descriptions.append(Description(table.source, table.layout, titles=table.titles))
        layout = Layout(table, self.descriptions[-1])
        if table.form.zone and not table.form.has_own_zone:
            self._zone_is_needed |= layout.finder.lacks_zone
        return layout

    def read(self, layout: Layout, numbered: bool = False, has_parts: bool = False) -> None:
        if not layout.is_read:
            layout.read(numbered, self._zone_is_needed, has_parts)

    def _series(self, layouts: list[Layout], numbered: bool) -> list[Series]:
        """Where several files name no generator, their own names do."""
        form = self.form
        found = [each.table for each in layouts]
        names = names_by_title([each.title for each in found])
        series = []
        for layout in layouts:
            self.read(layout, numbered)
            series += Splitter(layout, names.get(layout.table.title, "")).series()
        if not series:
            form.require_all_used()
            chosen = " that columns= names" if form.columns else ""
            raise InputError(f"{found[0].source} has no column of numbers{chosen}.")
        if {role_of(each.title) for each in series} >= set(ROLES):
            series = [_with_role(each, role_of(each.title)) for each in series]
        return series

    def history(self, forecast: Any, actual: Any = None) -> History:
        if actual is None:
            (series,) = self.series(forecast)
            self.form.require_all_used()
            _require_both_roles(series)
            frames = [self.frame(series, role) for role in ROLES]
        else:
            both = self.series(forecast, actual)
            frames = [self.frame(both.pop(0), role) for role in ROLES]  # frees each table in turn
            self.form.require_all_used()
        if self.form.lead is not None and not any(each.issued for each in self.descriptions):
            raise InputError("lead needs a column with the time of issue. Name it with issued=.")
        history = History(*frames, _own=True)
        history.description = "\n".join(map(str, self.descriptions))
        history.assumptions = tuple(each.sentence() for each in self.descriptions[:_MOST_DESCRIBED])
        return history

    def observed(self, source: Any, numbered: bool = False) -> pd.DataFrame:
        return self.frame(self.series(source, numbered=numbered)[0], "actual")

    def profile(self, source: Any) -> pd.DataFrame:
        """What a network is to expect: the forecast, where the file has both."""
        (series,) = self.series(source, numbered=True)
        roles = {each.header.role for each in series}
        return self.frame(series, "forecast" if "forecast" in roles else "actual")

    def preview(self, source: Any) -> dict[str, pd.DataFrame]:
        """By role, whatever the source holds. Shares stay shares: no capacity is known."""
        series = [
            replace(each, readings=(each.header._replace(name=each.header.name or each.label),))
            for each in self.series(source, numbered=True)[0]
        ]
        self.form.require_all_used()
        for each in series:
            each.form.capacity = {one.header.name: 1 for one in series}
        by_role: dict[str, list[Series]] = {}
        for each in series:
            by_role.setdefault(
                each.header.role or "forecast" * (each.issued is not None), []
            ).append(each)
        return {role or "values": join(of_role, role) for role, of_role in by_role.items()}

    def frame(self, series: list[Series], role: str) -> pd.DataFrame:
        """Those that can stand for `role`."""
        roles = {each.header.role for each in series} - {None}
        source = series[0].description.source
        chosen = [each for each in series if len(roles) < 2 or each.header.role == role]
        unclear = [each.label for each in series if not each.header.role]
        if len(roles) == 2 and unclear and role == ROLES[0]:
            warn(f"{source}: {listing(unclear)} is neither forecast nor actual, and is not used.")
        if len(roles) == 1 and role not in roles:
            message = f"{source} is given as the {role}, but its headers say otherwise."
            if not series[0].form.columns:
                raise InputError(f"{message} Swap the files, or name its columns with columns=.")
            warn(message)
        if any(not each.header.name for each in chosen):
            example = {each.label: "generator" for each in series if not each.header.name}
            raise InputError(f"{source} does not name its generator. Pass columns={example!r}.")
        return join(chosen, role)

    def table(self, source: Any, numbers: Sequence[str]) -> pd.DataFrame:
        """By the column `name`, as `dispatch --out` writes it or a spreadsheet saves that again."""
        table, *more = tables(source, self.form)
        headers = [
            folded(read_header(str(each)).generator).replace(" ", "_") for each in table.cells
        ]
        if more or len(set(headers) & {"name", *numbers}) <= len(numbers):
            raise InputError(
                f"{table.source} must be one table, headed {listing(['name', *numbers])}."
            )
        cells = table.cells.set_axis(headers, axis=1).loc[:, ~pd.Index(headers).duplicated()]
        text = pd.DataFrame({name: as_text(cells[name]).astype(object) for name in cells})
        text = text.replace(r"^'(?=[=+\-@])", "", regex=True)
        kept = (text[list(numbers)] != "").any(axis=1) & ~text["name"].str.startswith("#")
        cells = cells[kept]
        text = text[kept].set_axis(list(text["name"][kept]))
        columns = [cells[name] for name in numbers]
        decimal = table.form.decimal or find_decimal(columns, table.separator, table.source)
        for column in columns:
            header = str(table.cells.columns[headers.index(column.name)])
            measure = read_header(header).measure or measure_above(table.titles, table.source)
            scale = MEGAWATTS.get(folded(measure), 1)
            text[column.name] = scale * np.asarray(
                parse_numbers(column, decimal, text.index, table.source)
            )
        return text


def _share_titled_zone(layouts: list[Layout]) -> None:
    """Of one export's files, often only one has a title."""
    timings = [(each, each.finder.timing) for each in layouts if each.finder.timing]
    zones = {timing.titled for _, timing in timings} - {None}
    for layout, timing in timings if len(zones) == 1 else ():
        if not (layout.form.zone or timing.zone) and layout.finder.lacks_zone:
            (timing.titled,) = zones
            warn(
                f"{layout.table.source} states no time zone, and is read in {timing.titled}, as "
                "another file's title has it. If that is wrong, pass timezone=."
            )


def _with_role(series: Series, role: str | None) -> Series:
    readings = (each._replace(role=each.role or role) for each in series.readings)
    return replace(series, readings=tuple(readings))


def _require_both_roles(series: list[Series]) -> None:
    if {each.header.role for each in series} >= set(ROLES):
        return
    description = series[0].description
    unclear = [each.label for each in series if not each.header.role]
    how = "columns={'header': ('generator', 'forecast'), ...}"
    if description.keys:
        unclear = description.unused
        how = "values={'header': 'forecast', 'other header': 'actual'}"
    raise InputError(
        f"{description.source} does not say which columns are forecasts and which are actual"
        f"{f' ({listing(unclear)})' if unclear else ''}. Give a second file, or name them: {how}."
    )


def read_history(
    forecast: Any,
    actual: Any = None,
    *,
    columns: Columns | None = None,
    unit: Literal["W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "GWh", "pu", "%"] | None = None,
    capacity: Any = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time: str | Sequence[str] | None = None,
    stamp: Literal["start", "end"] | None = None,
    step: Any = None,
    issued: str | Sequence[str] | bool | None = None,
    lead: Any = None,
    keys: str | Sequence[str] | None = None,
    values: Sequence[str] | Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    header_rows: int | None = None,
) -> History:
    """Read past forecasts and outcomes from files.

    Whatever the options leave open is detected, and the result's `description` tells what was
    decided. See docs/history.md#reading-files.

    Parameters
    ----------
    forecast
        The source of the forecasts, or of both series if `actual` is not given. A source is a file,
        a pattern, a folder, an open file, a DataFrame, or a list of them. A file is CSV, Excel,
        Parquet, JSON or netCDF, and may be compressed.
    actual
        The source of the output that was available before any curtailment.
    columns
        Which columns to use, as `{"header": "generator"}` or
        `{"header": ("generator", "forecast")}`.
    unit
        What the values are measured in. By default the headers tell, or else it is MW.
    capacity
        The MW of each generator, for values in "pu" or "%".
    dayfirst
        Whether 01/02 is the first of February.
    decimal
        The decimal mark.
    timezone
        The zone of times that state none, such as "Europe/Berlin".
    encoding
        The code page of a text file, such as "cp1250".
    sheet
        The sheet of a workbook.
    time
        The header, or the headers, of the columns that give each row's time.
    stamp
        Whether that time is the start or the end of the row's interval.
    step
        How long a row lasts, such as "30min".
    issued
        The header of the time at which a forecast was issued, or False if there is none.
    lead
        Of several forecasts for one time, take the latest that was issued at least this long
        before, such as "1h".
    keys
        In a long table, the headers of the columns that tell one series from another.
    values
        The headers of the columns with the values, or `{"header": "forecast", "other": "actual"}`.
    where
        Which rows to keep, as `{"header": "text"}`.
    header_rows
        How many rows the headers take.

    Returns
    -------
    History
        The two series in MW, by the start of each interval.

    Raises
    ------
    InputError
        If a file cannot be read, or reads in two ways. The message names the option that
        settles it.

    Examples
    --------
    >>> import io
    >>> file = io.StringIO("time,wind forecast,wind actual\\n2024-01-01 00:00,10,12\\n")
    >>> dne.read_history(file).actual["wind"].tolist()
    [12.0]
    """
    given = locals()
    form = Form(**{name: given[name] for name in OPTIONS})
    return Reader(form).history(forecast, actual)


def read_as(source: Any, **options: Any) -> ReadAs:
    """Give one source reading options of its own, wherever a call takes a file.

    See docs/history.md#options-for-one-file.

    Parameters
    ----------
    source
        A file, or any other source of `read_history`.
    options
        Any options of `read_history`, such as `dayfirst` or `timezone`. They overrule the call's.

    Returns
    -------
    object
        It stands in for the source, which is read when the call is made.

    Raises
    ------
    InputError
        If an option is unknown or has a wrong value.

    Examples
    --------
    >>> import io
    >>> forecast = dne.read_as(io.StringIO("time,wind\\n2024-01-01 00:00,9000\\n"), unit="kW")
    >>> actual = io.StringIO("time,wind\\n2024-01-01 00:00,12\\n")
    >>> dne.read_history(forecast, actual).forecast["wind"].tolist()
    [9.0]
    """
    for name in options.keys() - set(OPTIONS):
        raise InputError(f"There is no reading option '{name}'.{suggestion(name, OPTIONS)}")
    Form(**options)
    return ReadAs(source, {name: each for name, each in options.items() if each is not None})
