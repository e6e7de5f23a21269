"""The option `base_points`, checked and turned into an array."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pypsa.time import unread_dates
from dne_pypsa.errors import Faults, InputError, counted, listing, moment, suggestion
from dne_pypsa.history.clock import as_times, in_utc, squeezed, unrepeated
from dne_pypsa.history.files.advice import advising_read_as
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.history.history import checked_frame, match_names
from dne_pypsa.model import Array, System
from dne_pypsa.options import Options
from dne_pypsa.parsers import SOLVED


def read_file(source: Any, form: Form) -> pd.DataFrame | pd.Series:
    """MW by snapshot and unit, or a unit on each row, as the output folder has them."""
    with suppress(InputError):
        return Reader(form).table(source, ["base_point"])["base_point"]
    try:
        with advising_read_as():
            return Reader(form).profile(source)
    except InputError:
        # The output folder has labels there, if the snapshots are neither times nor numbers.
        with suppress(OSError, ValueError, TypeError):
            frame = pd.read_csv(source, index_col="snapshot")
            if as_times(frame.index).inferred_type == "string" and not unread_dates(frame.index):
                return frame
        raise


def read_base_points(network: Any, system: System, options: Options) -> tuple[Array, list[str]]:
    """Snapshots by columns, with NaN for those that are left open; and what to tell the user."""
    given = options.base_points
    if isinstance(given, str) and given == SOLVED:
        frame = networks.solved_dispatch(network, options.profiles, system)
        _require_solved(frame[list(system.unit_names)])
    else:
        given = given if hasattr(given, "items") else read_file(given, Form())
        every_snapshot = networks.snapshots_of(network, options.profiles)
        frame = _by_snapshot(_with_snapshots(given, every_snapshot), system)
    units = frame[list(system.unit_names)]
    notes = []
    open_ = units.columns[units.isna().all()]
    if len(open_):
        notes.append(f"base_points has no MW for {listing(open_, 4)}, so each gets its cheapest.")
    if options.look_ahead:
        notes.append("look_ahead has nothing to plan, since base_points gives the dispatch.")
    return frame.to_numpy(float), notes


def _with_snapshots(given: Any, snapshots: pd.Index) -> Any:
    """PyPSA's CSV files have a row for each snapshot, and only number them."""
    if not isinstance(given, pd.DataFrame) or snapshots.dtype.kind in "iu":
        return given
    return given.set_axis(snapshots) if given.index.equals(pd.RangeIndex(len(snapshots))) else given


def _require_solved(units: pd.DataFrame) -> None:
    unsolved = units.isna().all(axis=1) & bool(units.shape[1])
    if unsolved.any():
        raise InputError(
            f"base_points='{SOLVED}', but the network has no solved dispatch for "
            f"{counted(unsolved.sum(), 'snapshot')}, first at {moment(unsolved.idxmax())}. "
            "Solve it there first, or give the dispatch as a frame."
        )


def _by_snapshot(given: Any, system: System) -> pd.DataFrame:
    snapshots = in_utc(system.snapshots, system.zone)
    columns = system.names["columns"]
    faults = Faults()
    if not isinstance(given, pd.DataFrame):  # the same MW at every snapshot
        given = pd.DataFrame(dict(given), system.snapshots)
    if given.columns.has_duplicates:
        name = given.columns[given.columns.duplicated()][0]
        raise InputError(
            f"base_points repeats '{name}'. A link or storage that shares its name goes by its "
            f"kind too, as in 'Link:{name}'."
        )
    frame = checked_frame(given, "base_points table", system.zone)
    frame = frame.set_axis(match_names(frame.columns, columns), axis=1)
    for name in frame.columns[frame.columns.duplicated()]:
        faults.add(f"base_points has several columns that stand for '{name}'.")
    for name in frame.columns.difference(columns):
        # A toolkit's own table has a column of zeros for what is out of service.
        if frame[name].fillna(0).any(axis=None):
            faults.add(
                f"base_points: '{name}' is not a dispatched unit. Links and storage count only "
                f"with flexible or corrective.{suggestion(name, columns)}",
                "not dispatched",
            )
    faults.raise_any()
    frame = frame.loc[:, frame.columns.isin(columns)]
    if frame.columns.empty:
        raise InputError(f"base_points names none of the units, which are {listing(columns, 4)}.")
    if not isinstance(snapshots, pd.DatetimeIndex):
        frame = frame.set_axis(frame.index.astype(str))
        snapshots = snapshots.astype(str)
    elif squeezed(snapshots).any():
        frame = frame.set_axis(unrepeated(frame.index))
    frame = frame[~frame.index.duplicated()].reindex(snapshots)
    for name, gaps in (~np.isfinite(frame)).items():
        if gaps.any():
            faults.add(
                f"base_points: '{name}' is missing at {gaps.sum()} of {len(gaps)} snapshots, first "
                f"at {system.snapshots[gaps.argmax()]}.",
                "missing times",
            )
    faults.raise_any()
    return frame.reindex(columns=columns)
