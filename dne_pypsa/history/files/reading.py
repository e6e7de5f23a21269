"""`read_history`."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.errors import InputError, listing, suggestion, warn
from dne_pypsa.history.files.headers import ROLES, Columns, Header, Mapper, role_of
from dne_pypsa.history.files.layout import Form, read_layout
from dne_pypsa.history.files.sheets import read_cells, sheet_names
from dne_pypsa.history.history import History, folded, match_names, step_of

_MEGAWATTS = {"kw": 1e-3, "mw": 1.0, "gw": 1e3}
_SHARES = {"pu": 1.0, "%": 0.01}
_UNITS = ("MW", "kW", "GW", "MWh", "kWh", "GWh", "pu", "%")


@dataclass
class SeriesReader:
    """Reads files in one user's terms. See `read_history` for the fields."""

    columns: Columns | None = None
    unit: str | None = None
    capacity: Mapping[str, float] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.unit is not None and folded(self.unit) not in map(folded, _UNITS):
            raise InputError(f"unit is {self.unit!r}; it must be one of {listing(_UNITS)}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal is {self.decimal!r}; it must be '.' or ','.")

    def history(self, forecast: str | Path, actual: str | Path | None) -> History:
        mapper = Mapper(self.columns)
        if actual is not None:
            files = dict(zip(ROLES, (Path(forecast), Path(actual)), strict=True))
            frames = [
                self._pick(*self._read(path, role, mapper), role, path)
                for role, path in files.items()
            ]
        elif self.sheet is None and set(ROLES) <= set(map(role_of, sheet_names(Path(forecast)))):
            return self.history(forecast, forecast)
        else:
            frame, headers = self._read(Path(forecast), None, mapper)
            self._require_all_mapped(mapper)
            if {header.role for header in headers} != set(ROLES):
                unclear = [header.name for header in headers if not header.role]
                raise InputError(
                    f"'{forecast}' does not say which columns are forecasts and which are actual"
                    f"{f' ({listing(unclear)})' if unclear else ''}. Give a second file, or "
                    "map the "
                    "headers: columns={'header': ('generator', 'forecast'), ...}."
                )
            frames = [self._pick(frame, headers, role, Path(forecast)) for role in ROLES]
        self._require_all_mapped(mapper)
        return History(*frames)

    def observed(self, path: str | Path) -> pd.DataFrame:
        frame, headers = self._read(Path(path), "actual", Mapper(self.columns))
        return self._pick(frame, headers, "actual", Path(path))

    @staticmethod
    def _require_all_mapped(mapper: Mapper) -> None:
        for header in mapper.unused.values():
            hint = suggestion(header, mapper.seen) or f" There are {listing(mapper.seen)}."
            raise InputError(f"columns: no column is headed '{header}'.{hint}")

    def _read(
        self, path: Path, role: str | None, mapper: Mapper
    ) -> tuple[pd.DataFrame, list[Header]]:
        named = [name for name in sheet_names(path) if role and role_of(name) == role]
        sheet = self.sheet or (named[0] if len(named) == 1 else None)
        cells, separator = read_cells(path, self.encoding, sheet)
        form = Form(self.dayfirst, self.decimal, self.timezone)
        frame, headers = read_layout(cells, separator, form, mapper, f"'{path}'")
        if not headers:
            self._require_all_mapped(mapper)
            raise InputError(
                f"'{path}' has no column of "
                f"numbers{' that columns= names' if self.columns else ''}."
            )
        return frame, headers

    def _pick(
        self, frame: pd.DataFrame, headers: list[Header], role: str, path: Path
    ) -> pd.DataFrame:
        """The columns that can stand for `role`, in MW under their units' names."""
        roles = {header.role for header in headers} - {None}
        both = len(roles) == 2
        chosen = [at for at, header in enumerate(headers) if not both or header.role == role]
        if both and (unclear := [header.name for header in headers if not header.role]):
            warn(f"'{path}': {listing(unclear)} is neither forecast nor actual, and is not used.")
        if len(roles) == 1 and role not in roles:
            message = f"'{path}' is given as the {role}, but its headers say otherwise."
            if not self.columns:
                raise InputError(f"{message} Swap the files, or name its columns with columns=.")
            warn(message)
        picked = {}
        for at in chosen:
            name = headers[at].name
            if not name:
                raise InputError(
                    f"'{path}' does not name its unit. Pass columns={{'{role}': 'generator', ...}}."
                )
            if name in picked:
                raise InputError(
                    f"'{path}' has several columns for the {role} of '{name}'. Choose with "
                    "columns=."
                )
            picked[name] = frame[at].to_numpy() * self._scale(headers[at], frame.index, path)
        return pd.DataFrame(picked, frame.index)

    def _scale(self, header: Header, times: pd.Index, path: Path) -> float:
        unit = folded(self.unit or header.measure or "MW")
        if unit in _SHARES:
            known = (
                {}
                if self.capacity is None
                else {str(name): each for name, each in self.capacity.items()}
            )
            (name,) = match_names([header.name], known)
            if name not in known:
                raise InputError(
                    f"'{path}' is per-unit, so it needs the MW of '{name}': "
                    f"capacity={{'{name}': ...}}.{suggestion(name, known)}"
                )
            return _SHARES[unit] * float(known[name])
        if not unit.endswith("h"):
            return _MEGAWATTS[unit]
        step, gaps = step_of(times), times.unique().sort_values().to_series().diff()
        # A run of equal steps that are not the usual one is a change of resolution, not a gap.
        if (
            step is None
            or ((gaps == gaps.shift()) & (gaps == gaps.shift(2)) & (gaps != step)).any()
        ):
            raise InputError(
                f"'{path}' holds energy, but its rows have no one length. Convert it to MW."
            )
        return _MEGAWATTS[unit[:-1]] / (step / pd.Timedelta(hours=1))


def read_history(
    forecast: str | Path,
    actual: str | Path | None = None,
    *,
    columns: Columns | None = None,
    unit: str | None = None,
    capacity: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> History:
    """Read CSV, Excel or Parquet: two files, or one that holds both; wide or long.

    `columns` maps headers to generators, or to (generator, "forecast" or "actual"), and leaves
    other columns out. `unit` is MW unless a header says otherwise; "pu" needs `capacity`, MW by
    generator. The rest are detected, and an error names the one to pass when a file is ambiguous.
    """
    reader = SeriesReader(columns, unit, capacity, dayfirst, decimal, timezone, encoding, sheet)
    return reader.history(forecast, actual)
