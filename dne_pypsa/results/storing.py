"""Results into a network and out again. docs/results.md describes the format."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, cast

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pandapower.results import PandapowerStore
from dne_pypsa.adapters.pypsa.results import PypsaStore
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.adapters.register import Undispatched
from dne_pypsa.errors import DamagedResults, InputError, reworded, warn
from dne_pypsa.history.clock import as_times
from dne_pypsa.history.files.zones import snapshot_zone
from dne_pypsa.model import Array, IndependentBlocks, MadeUpErrors, Proviso
from dne_pypsa.options import Options
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.fields import INSIDE, Dispatch, Study
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.layout import Kind, layouts, stored_name
from dne_pypsa.results.schedule import Schedule

# What each version added. An older result opens with those fields empty.
#  2: the causes of each unit's loss, and `total_cost`, which version 1 gets at the default prices.
#  3: `forecast`.
#  4: schedules, `planned_charge` and `estimated_guarantee`.
#  5: the setting `voltage_band`.
#  6: `overloads_by_period`, and the settings `cure_cutoff` and `pro_rata_cutoff`.
#  7: `prices`, `emissions_t`, `base_points` as a setting, and the costs of what keeps its schedule.
#  8: the taps, `reactive`, and the settings of voltage control.
#  9: the settings of the control room, such as `state` and `issued_at`.
# 10: hostings.
# 11: envelopes and the uncontrolled.
# 12: `carriers`, and the setting `outage_count`.
FORMAT_VERSION = 12
_ASSUMPTION_TYPES = {
    "made-up errors": MadeUpErrors,
    "independent blocks": IndependentBlocks,
    "proviso": Proviso,
}
# Before version 7, only the first words of an assumption told its type.
_FIRST_WORDS = {
    "The forecast errors are made up": "made-up errors",
    "The run is split": "independent blocks",
}
_REPLACED = "Some periods were replaced by a later result; summary and periods leave them out."
_GONE = "The network has lost some of the snapshots; summary and periods leave them out."
Record = dict[str, Any]
Result = Dispatch | Study | Schedule
Stored = Result | Hosting
_KINDS: dict[str, type[Stored]] = {
    "dispatch": Dispatch,
    "study": Study,
    "schedule": Schedule,
    "hosting": Hosting,
}


def store_of(network: Any) -> PypsaStore | PandapowerStore:
    if networks.is_pandapower(network):
        return PandapowerStore(network)
    return PypsaStore(
        network, map(stored_name, layouts(Study, Kind.SERIES) | layouts(Hosting, Kind.SERIES))
    )


def plain(values: pd.Series) -> dict[str, Any]:
    """As JSON values, with None for NaN."""
    items = {
        str(name): each.item() if isinstance(each, np.generic) else each
        for name, each in values.items()
    }
    return {name: None if pd.isna(each) else each for name, each in items.items()}


def _pack(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): list(plain(table[name].reset_index(drop=True)).values()) for name in table}


def _unpack(columns: dict[str, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: [np.nan if each is None else each for each in values]
            for name, values in columns.items()
        }
    )


def with_limits(result: Stored) -> Result:
    if isinstance(result, Hosting):
        raise InputError("This needs limits, and a Hosting has only the room at each bus.")
    return result


def frames_of(result: Result) -> dict[str, pd.DataFrame]:
    return _frames(with_limits(result))


def snapshots_in(frames: dict[str, pd.DataFrame]) -> pd.Index:
    return next(iter(frames.values())).index


def _frames(result: Stored) -> dict[str, pd.DataFrame]:
    """A result's quantities in MW or MWh, each as snapshots by names."""
    if isinstance(result, Connection):
        raise InputError(
            "A quote has a unit that the network lacks, so it cannot be stored there. Keep it "
            "with write_report, or with --out."
        )
    if not isinstance(result, Stored):
        raise InputError(
            f"Expected a Dispatch, Schedule, Study or Hosting, not a {type(result).__name__}. "
            "From a comparison, pick one study: comparison['coverage']."
        )
    frames: dict[str, pd.DataFrame] = {}
    for field, layout in layouts(result, Kind.SERIES).items():
        values = getattr(result, field)
        if not isinstance(result, Dispatch):
            frames |= {stored_name(field): values} if len(values) else {}
        elif len(values) or field != "forecast":
            snapshots = pd.Index([result.snapshot], name="snapshot")
            for name, row in dict(values if layout.columns else {field: values}).items():
                frames[name] = row.to_frame().T.set_axis(snapshots)
    return frames


def _record(result: Stored, frames: dict[str, pd.DataFrame]) -> Record:
    snapshots = snapshots_in(frames)
    record: Record = {
        "kind": next(name for name, kind in _KINDS.items() if isinstance(result, kind)),
        "settings": result.settings,
        "summary": {} if isinstance(result, Hosting) else plain(result.summary),
        "assumptions": result.assumptions,
        "assumption_types": {
            str(at): name
            for at, each in enumerate(result.assumptions)
            for name, kind in _ASSUMPTION_TYPES.items()
            if isinstance(each, kind)
        },
        "dated": isinstance(snapshots, pd.DatetimeIndex),
        "snapshots": [
            each if isinstance(each, int | float) else str(each) for each in snapshots.tolist()
        ],
        "columns": {field: list(frame.columns) for field, frame in frames.items()},
    }
    record["tables"] = {}
    for name, layout in layouts(result, Kind.BY_PERIOD, Kind.TABLE).items():
        table = getattr(result, name)
        if layout.index:  # a unit may have the index's name
            labels = [f"{each}_" if each in table else each for each in layout.index]
            table = table.rename_axis(labels).reset_index()
        record["tables"][stored_name(name)] = _pack(table)
    return dict(json.loads(json.dumps(record)))


def _snapshots(record: Record) -> pd.Index:
    return (pd.DatetimeIndex if record["dated"] else pd.Index)(record["snapshots"], name="snapshot")


def _records(store: PypsaStore | PandapowerStore) -> list[Record]:
    """Oldest first."""
    meta = store.meta()
    if meta is None:
        return []
    version = meta.get("format_version") if isinstance(meta, dict) else None
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The stored results have format_version {version}, and this release reads "
            f"1 to {FORMAT_VERSION}. Upgrade dne-pypsa."
        )
    latest = {
        name: each for name, each in meta.items() if name not in ("format_version", "earlier")
    }
    records = [*meta["earlier"], latest]
    left = (_only(each, store.holds(_snapshots(each)), _GONE) for each in records)
    return [each for each in left if each]


def _only(record: Record, chosen: Array, note: str) -> Record | None:
    """What is left of a result with only the chosen snapshots."""
    kept = np.flatnonzero(chosen)
    if len(kept) in (0, len(record["snapshots"])):
        return record if len(kept) else None
    shortened = {
        table: {name: [values[at] for at in kept] for name, values in columns.items()}
        for table, columns in record["tables"].items()
        if table in layouts(_KINDS[record["kind"]], Kind.BY_PERIOD)
    }
    return {
        **record,
        "snapshots": [record["snapshots"][at] for at in kept],
        "tables": {**record["tables"], **shortened},
        "assumptions": list(dict.fromkeys([*record["assumptions"], note])),
    }


def write_results(network: Any, result: Stored) -> None:
    """Store a result in the network that it was computed for.

    This is the only call that changes a network, and it changes no input. Results for other
    snapshots stay, and the toolkit's own export saves them all. In a PyPSA network a study takes
    the place of the last solve: at its snapshots every output is the study's, or is cleared.
    See docs/results.md#stored-results.

    Parameters
    ----------
    network
        The PyPSA network or pandapower net.
    result
        What `dispatch`, `schedule`, `simulate` or `hosting_capacity` gave. Of a comparison, pick
        one study.

    Raises
    ------
    InputError
        If the result is for another network, which is then left as it was.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> dne.write_results(case.network, dne.dispatch(case.network, case.history))
    >>> list(case.network.generators_t.dne_upper)
    ['W1', 'W2']
    """
    store = store_of(network)
    frames = _frames(result)
    try:
        records = _records(store)
    except DamagedResults:
        warn("The results that were stored in the network are damaged, and are replaced.")
        records = []
    written = as_times(snapshots_in(frames))
    earlier = [
        _only(each, ~as_times(_snapshots(each)).isin(written), _REPLACED) for each in records
    ]
    store.write(frames, meta_of(store, result, frames, [each for each in earlier if each]))


def meta_of(
    store: PypsaStore | PandapowerStore,
    result: Stored,
    frames: dict[str, pd.DataFrame],
    earlier: list[Record],
) -> Record:
    return {
        "format_version": FORMAT_VERSION,
        **_record(result, frames),
        "places": store.places(undispatched_of(store.network, result.settings)),
        "earlier": earlier,
    }


def undispatched_of(network: Any, settings: Mapping[str, Any]) -> Undispatched:
    with reworded("The result is for another network. {}".format):
        return networks.undispatched(
            network, settings.get("envelopes"), settings.get("uncontrolled")
        )


def _from_format_1(periods: pd.DataFrame, frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """With the figures that came later, at the default prices."""
    capped = np.minimum(frames["available"], frames["upper"])
    return periods.assign(
        guaranteed=(capped >= frames["lower"] - INSIDE).all(axis=1),
        total_cost=periods["cost"] + Options.unserved_price * periods["unserved_mwh"],
        warning="",
        outran_ramp=np.nan,
    )


def _require_group_limits(record: Record) -> None:
    """Without their groups' ranges, such limits would pass for a plain box."""
    groups = record["settings"].get("groups", {})
    tables = record["tables"]
    if record["kind"] != "dispatch":
        stored = [set(tables.get(name, ())) for name in ("group_lower", "group_upper")]
    else:
        stored = [set(tables.get("group_limits", {}).get("name", ()))]
    if any(each != set(groups) for each in stored):
        raise InputError(
            "The stored result has lost the ranges or members of its groups, and its limits are "
            "not secure without them. Compute it again."
        )


def _result(store: PypsaStore | PandapowerStore, record: Record) -> Stored:
    snapshots = _snapshots(record)
    frames = {
        field: store.read(field, snapshots, columns, record["places"])
        for field, columns in record["columns"].items()
    }
    _require_group_limits(record)
    kind = _KINDS[record["kind"]]
    found: dict[str, Any] = {
        "settings": dict(record["settings"]),
        "assumptions": _assumptions(record),
    }
    for name, layout in layouts(kind).items():
        key = stored_name(name)
        table = _unpack(record["tables"].get(key, {}))
        if layout.kind is Kind.BY_PERIOD:
            table = table.reindex(range(len(snapshots))).set_axis(snapshots)
            found[name] = table.astype(float).rename_axis(columns="name") if layout.of else table
        elif key in record["tables"]:
            if layout.index:
                labels = list(table.columns[: len(layout.index)])
                table = table.set_index(labels).rename_axis(list(layout.index))
            found[name] = table.rename_axis(columns=layout.axis)
        elif layout.columns:
            found[name] = pd.DataFrame({each: frames[each].iloc[0] for each in layout.columns})
        elif key in frames:
            frame = frames[key]
            found[name] = frame.iloc[0].rename(layout.name or name) if kind is Dispatch else frame
    if kind is Dispatch:
        summary = {
            name: np.nan if each is None else each for name, each in record["summary"].items()
        }
        found |= {"snapshot": snapshots[0], "summary": pd.Series(summary)}
    elif kind is Study and "total_cost" not in found["periods"]:
        found["periods"] = _from_format_1(found["periods"], frames)
    return kind(**found)


def _assumptions(record: Record) -> tuple[str, ...]:
    sentences = record["assumptions"]
    types = record.get("assumption_types")
    if types is None:
        types = {
            str(at): name
            for at, each in enumerate(sentences)
            for start, name in _FIRST_WORDS.items()
            if each.startswith(start)
        }
    kinds = (_ASSUMPTION_TYPES.get(types.get(str(at), ""), str) for at in range(len(sentences)))
    return tuple(kind(each) for kind, each in zip(kinds, sentences, strict=True))


def _some_records(store: PypsaStore | PandapowerStore) -> list[Record]:
    records = _records(store)
    if records:
        return records
    where = " for the snapshots that it has now" if store.meta() else ""
    raise InputError(f"The network holds no DNE results{where}. Store some with write_results.")


def all_results(network: Any) -> list[Stored]:
    store = store_of(network)
    return [_result(store, record) for record in _some_records(store)]


def last_study(network: Any) -> Study:
    store = store_of(network)
    studies = [each for each in _records(store) if each["kind"] == "study"]
    if not studies:
        raise InputError("The network holds no study. Give one, or store it with write_results.")
    return cast(Study, _result(store, studies[-1]))


def read_results(network: Any, snapshot: Any = None) -> Any:
    """Read a result that `write_results` or the command line has stored in a network.

    Parameters
    ----------
    network
        The PyPSA network or pandapower net. Results of every earlier release open too.
    snapshot
        Choose the result that holds this snapshot. By default it is the one written last.

    Returns
    -------
    Dispatch, Schedule, Study or Hosting
        The whole result, as it was stored.

    Raises
    ------
    InputError
        If the network holds no such result, or a later release has stored it.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> dne.write_results(case.network, dne.dispatch(case.network, case.history))
    >>> dne.read_results(case.network).settings["method"]
    'coverage'
    """
    store = store_of(network)
    records = _some_records(store)
    if snapshot is None:
        return _result(store, records[-1])
    owners = pd.concat(
        [pd.Series(at, as_times(_snapshots(each))) for at, each in enumerate(records)]
    )
    with suppress(TypeError):  # times and labels have no order between them
        owners = owners.sort_index()
    zone = snapshot_zone(records[-1]["settings"].get("snapshot_zone"))
    (place,) = positions(owners.index, [snapshot], "stored result", zone)
    return _result(store, records[owners.iloc[place]])
