"""The folder that `--out` writes."""

import json
import math
import re
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.files import make_exportable
from dne_pypsa.adapters.pandapower.results import store_profiles
from dne_pypsa.adapters.pandapower.tables import Elements, Steering
from dne_pypsa.errors import InputError
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.fields import Comparison, Dispatch, Study
from dne_pypsa.results.layout import Csv, layouts
from dne_pypsa.results.report import render
from dne_pypsa.results.schedule import Schedule, ends_of
from dne_pypsa.results.storing import Result, all_results, frames_of, plain, write_results
from dne_pypsa.results.summaries import UNUSABLE

_LAYOUTS = [each for kind in (Dispatch, Study, Schedule) for each in layouts(kind).items()]
_TABLES = "|".join(
    ["units", "new_unit", *(name for name, each in _LAYOUTS if each.csv is not Csv.NEVER)]
)
_WRITTEN = re.compile(
    rf"network\.(nc|json)|(summary|limits|group_limits)\.json|report\.html|(summary|{_TABLES})\.csv"
)
_OCCASIONAL = [f"{name}.csv" for name, each in _LAYOUTS if each.csv is Csv.IF_ANY]
_OCCASIONAL += ["limits.json", "group_limits.json"]


def check_folder(folder: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Before any work: can the folder be written, and would that replace an input?"""
    for path in [] if overwrite else inputs:
        for place in path.resolve(), path.parent.resolve() / path.name:
            among = folder.resolve() in place.parents[:2] and _WRITTEN.fullmatch(place.name)
            if among or place == folder.resolve():
                raise InputError(
                    f"Writing to '{folder}' could overwrite the input '{path}'. "
                    "Choose another --out, or pass --overwrite."
                )
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    try:
        tempfile.TemporaryDirectory(dir=existing).cleanup()
    except OSError as error:
        raise InputError(f"Cannot write to '{folder}': {error.strerror}.") from error


def _inert(cell: Any) -> Any:
    """Spreadsheets run text that starts like a formula, unless an apostrophe comes first."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else cell
    )


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename(index=_inert, columns=_inert)
    for name in table.columns[[kind.kind not in "fiubM" for kind in table.dtypes]]:
        table[name] = table[name].map(_inert)
    table.to_csv(path, index=any(table.index.names))


def summary_fields(result: Result | Comparison) -> dict[str, Any]:
    if isinstance(result, Comparison):
        return {str(value): plain(row) for value, row in result.summary.iterrows()}
    return plain(result.summary)


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _owners(result: Result) -> dict[str, str]:
    return {unit: name for name, units in result.settings["groups"].items() for unit in units}


def _as_text(times: Any) -> list[str | None]:
    """pandas would write a column of midnights as bare dates."""
    return [None if pd.isna(each) else str(each) for each in times]


def _dispatch_limits(result: Dispatch) -> pd.DataFrame:
    limits = result.limits
    start = pd.Index([result.snapshot])
    if result.status == UNUSABLE:  # a program that reads the file sees no status
        limits = limits * math.nan
    owners = _owners(result)
    if owners:
        limits = limits.assign(group=pd.Series(owners))
    (end,) = _as_text(ends_of(start, [result.summary["hours"]]))
    return limits.assign(start=str(result.snapshot), end=end)


def timed_limits(result: Schedule) -> dict[str, pd.DataFrame]:
    """The long tables as files have them. Each row says what a program needs to act on it."""
    tables = {"limits": result.limits}
    owners = _owners(result)
    if owners:
        tables["limits"]["group"] = tables["limits"]["unit"].map(owners)
        tables["group_limits"] = result.group_limits
    for table in tables.values():
        table["validity"] = result.periods["validity"][table["start"]].to_numpy()
        table["start"], table["end"] = _as_text(table["start"]), _as_text(table["end"])
    return tables


def _write_one(folder: Path, network: Any, profiles: Any, result: Result) -> None:
    folder.mkdir(exist_ok=True)
    network = networks.duplicate(network)
    if networks.is_pandapower(network):
        import pandapower

        from dne_pypsa.adapters.pandapower.network import convert

        write_results(network, result)
        known = networks.snapshots_of(network, profiles)
        stored = [frames_of(each)["lower"].index for each in all_results(network)]
        if profiles:  # as text, a year of them would dwarf a day's run
            ran = known[known.isin(stored[0].append(stored[1:]))]
            store_profiles(Elements(network, profiles, ran), network)
        pandapower.to_json(network, str(folder / "network.json"))
        settings = result.settings
        farms = list(frames_of(result)["lower"])
        steering = Steering(
            settings["corrective"], settings["flexible"], settings["state_of_charge"]
        )
        network = convert(Elements(network, profiles), farms, steering)
    write_results(network, result)
    make_exportable(network)
    network.export_to_netcdf(folder / "network.nc")
    tables = {
        name: table
        for name, layout in layouts(result).items()
        if (table := pd.DataFrame(getattr(result, name))).size or layout.csv is Csv.ALWAYS
        if layout.csv is not Csv.NEVER
    }
    if isinstance(result, Dispatch):
        tables["limits"] = _dispatch_limits(result)
    else:
        tables["units"] = result.units
    if isinstance(result, Schedule):
        for name, table in timed_limits(result).items():
            tables[name] = table
            (folder / f"{name}.json").write_text(json.dumps(records(table), indent=1))
    for name, table in tables.items():
        _write_csv(table, folder / f"{name}.csv")
    (folder / "summary.json").write_text(json.dumps(summary_fields(result), indent=2))


def _write_several(folder: Path, network: Any, profiles: Any, result: Comparison) -> None:
    if isinstance(result, Connection):  # a year of every table for every size would take gigabytes
        tables = {
            "units": result._units,
            "new_unit": {size: result._series(size) for size in result if size},
        }
        for name, by_size in tables.items():
            _write_csv(pd.concat(by_size, names=["size"]).reset_index(), folder / f"{name}.csv")
        return
    for value, study in result.studies.items():
        label = str(value) if result.option == "method" else f"{result.option}-{value}"
        _write_one(folder / re.sub(r"[^\w.-]", "_", label), network, profiles, study)


def write_folder(
    folder: Path, title: str, network: Any, profiles: Any, result: Result | Comparison
) -> None:
    """Every file is complete before any takes its place. Each study of several has a subfolder."""
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob(".draft-*"):  # by a run that was killed while it wrote
        shutil.rmtree(left)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as name:
        draft = Path(name)
        if isinstance(result, Comparison):
            _write_several(draft, network, profiles, result)
            _write_csv(result.summary, draft / "summary.csv")
            (draft / "summary.json").write_text(json.dumps(summary_fields(result), indent=2))
        else:
            _write_one(draft, network, profiles, result)
        (draft / "report.html").write_text(render(result, title), encoding="utf-8")
        written = set()
        # The limits come last, so a program that sees new ones finds all else there too.
        drafts = sorted(each for each in draft.rglob("*") if each.is_file())
        for path in sorted(drafts, key=lambda each: each.stem == "limits"):
            target = folder / path.relative_to(draft)
            target.parent.mkdir(exist_ok=True)
            path.replace(target)
            written.add(target)
        # Tables that only an earlier result had would pass for this one's.
        for place in {each.parent for each in written}:
            for stale in {place / name for name in _OCCASIONAL} - written:
                stale.unlink(missing_ok=True)
