"""The folder that `--out` writes."""

import csv
import json
import math
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.files import write_netcdf
from dne_pypsa.adapters.pandapower.results import store_profiles
from dne_pypsa.adapters.pandapower.tables import Elements, Steering, on_clock
from dne_pypsa.errors import InputError
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.delivery import HOSTING_TABLES, may_write, replacing
from dne_pypsa.results.fields import Dispatch
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.layout import Csv, layouts
from dne_pypsa.results.report import render
from dne_pypsa.results.rounding import rounded_down, rounded_inward, to_the_watt
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.storing import (
    Result,
    Stored,
    all_results,
    frames_of,
    plain,
    undispatched_of,
    write_results,
)
from dne_pypsa.results.summaries import UNUSABLE
from dne_pypsa.results.times import as_text, ends_of, starts_of, with_offsets, zone_of

_MOST_BYTES = 240  # of a folder's name; file systems allow 255


def check_folder(folder: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Before any work: would writing the folder replace an input?"""
    for path in [] if overwrite else inputs:
        for place in path.resolve(), path.parent.resolve() / path.name:
            among = folder.resolve() in place.parents[:2] and may_write(place.name)
            if among or place == folder.resolve():
                raise InputError(
                    f"Writing to '{folder}' could overwrite the input '{path}'. "
                    "Choose another --out, or pass --overwrite."
                )


def _inert(cell: Any) -> Any:
    """Spreadsheets run text that starts like a formula, unless an apostrophe comes first."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else cell
    )


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename(index=_inert, columns=_inert)
    texts = [table.columns, *map(table.index.get_level_values, range(table.index.nlevels))]
    for name in table.columns[[kind.kind not in "fiubM" for kind in table.dtypes]]:
        table[name] = table[name].map(_inert)
        texts.append(table[name])
    # Python before 3.13 quotes a carriage return only where lines end with one.
    has_return = any(isinstance(each, str) and "\r" in each for part in texts for each in part)
    quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    table.to_csv(path, index=any(table.index.names), quoting=quoting)


def summary_fields(result: Stored | Comparison) -> dict[str, Any]:
    if isinstance(result, Hosting):  # JSON has no infinity, so null stands for no limit
        tables = result.summary, result.capacity
        summary, capacity = (each.replace(math.inf, math.nan) for each in tables)
        rows = zip(
            summary.index, records(summary), records(capacity.rename(columns=str)), strict=True
        )
        return {str(bus): figures | {"capacity": sizes} for bus, figures, sizes in rows}
    if isinstance(result, Comparison):
        return {str(value): plain(row) for value, row in result.summary.iterrows()}
    return plain(result.summary)


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _owners(result: Result) -> dict[str, str]:
    return {unit: name for name, units in result.settings["groups"].items() for unit in units}


def _dispatch_limits(result: Dispatch) -> pd.DataFrame:
    limits = to_the_watt(result.limits)
    start = starts_of(pd.Index([result.snapshot]), zone_of(result))
    if result.status == UNUSABLE:  # a program that reads the file sees no status
        limits = limits * math.nan
    owners = _owners(result)
    if owners:
        limits = limits.assign(group=pd.Series(owners))
    (end,) = as_text(ends_of(start, [result.summary["hours"]]))
    return limits.assign(start=str(start[0]), end=end)


def timed_limits(result: Schedule) -> dict[str, pd.DataFrame]:
    """The long tables as files have them. Each row says what a program needs to act on it."""
    tables = {"limits": result.limits}
    owners = _owners(result)
    if owners:
        tables["limits"]["group"] = tables["limits"]["unit"].map(owners)
        tables["group_limits"] = result.group_limits
    for name, table in tables.items():
        validity = result.periods["validity"].to_numpy()
        tables[name] = to_the_watt(table).assign(
            start=as_text(table["start"]),
            end=as_text(table["end"]),
            validity=validity.repeat(len(table) // len(validity)),
            issued_at=as_text([result.issued_at])[0],
        )
    return tables


def _write_network(folder: Path, network: Any, profiles: Any, result: Stored) -> None:
    network = networks.duplicate(network)
    if networks.is_pandapower(network):
        import pandapower

        from dne_pypsa.adapters.pandapower.network import convert

        zone = zone_of(result)
        profiles = on_clock(network, profiles, zone)
        write_results(network, result)
        known = networks.snapshots_of(network, profiles)
        stored = [each for each in all_results(network) if not isinstance(each, Hosting)]
        times = [frames_of(each)["lower"].index for each in stored]
        if profiles and times:  # as text, a year of them would dwarf a day's run
            ran = known[known.isin(times[0].append(times[1:]))]
            store_profiles(Elements(network, profiles, ran), network)
        pandapower.to_json(network, str(folder / "network.json"))
        if isinstance(result, Hosting):  # it has no limits that PyPSA's copy would serve to check
            return
        settings = result.settings
        farms = list(frames_of(result)["lower"])
        moving = settings["corrective"], settings["flexible"], settings["state_of_charge"]
        steering = Steering(*moving, undispatched_of(network, settings))
        network = convert(Elements(network, profiles, zone=zone), farms, steering)
    write_results(network, result)
    write_netcdf(network, folder / "network.nc")


def _write_hosting(folder: Path, network: Any, profiles: Any, result: Hosting) -> None:
    _write_network(folder, network, profiles, result)
    for name in HOSTING_TABLES:
        table = getattr(result, name)
        is_power = table.dtypes.map(pd.api.types.is_float_dtype).astype(bool)
        if is_power.all():
            table = rounded_down(table)
        else:
            table = table.assign(**rounded_down(table.loc[:, is_power]))
        _write_csv(with_offsets(table, zone_of(result)), folder / f"{name}.csv")
    (folder / "summary.json").write_text(json.dumps(summary_fields(result), indent=2))


def _write_one(folder: Path, network: Any, profiles: Any, result: Result) -> None:
    folder.mkdir(exist_ok=True)
    _write_network(folder, network, profiles, result)
    tables = {
        name: table
        for name, layout in layouts(result).items()
        if (table := pd.DataFrame(getattr(result, name))).size or layout.csv is Csv.ALWAYS
        if layout.csv is not Csv.NEVER
    }
    if isinstance(result, Dispatch):
        tables["limits"] = _dispatch_limits(result)
        for name in tables.keys() & {"group_limits", "uncontrolled_ranges"}:
            tables[name] = to_the_watt(tables[name])
    else:
        tables["units"] = result.units
    if isinstance(result, Schedule):
        tables["lower"], tables["upper"] = rounded_inward(result.lower, result.upper)
        for name, table in timed_limits(result).items():
            tables[name] = table
            (folder / f"{name}.json").write_text(json.dumps(records(table), indent=1))
        if result.uncontrolled_lower.size:
            ranges = result.uncontrolled_ranges
            times = {end: as_text(ranges[end]) for end in ("start", "end")}
            tables["uncontrolled_ranges"] = to_the_watt(ranges).assign(**times)
    for name, table in tables.items():
        _write_csv(with_offsets(table, zone_of(result)), folder / f"{name}.csv")
    (folder / "summary.json").write_text(json.dumps(summary_fields(result), indent=2))


def _subfolders(result: Comparison) -> Iterator[str]:
    """A name for each study. Many file systems do not tell capitals from small letters."""
    taken: set[str] = set()
    for position, value in enumerate(result.studies, 1):
        label = str(value) if result.option == "method" else f"{result.option}-{value}"
        name = re.sub(r"[^\w.-]", "_", label).encode()[:_MOST_BYTES].decode(errors="ignore")
        while name.casefold() in taken:
            name += f"-{position}"
        taken.add(name.casefold())
        yield name


def _write_several(folder: Path, network: Any, profiles: Any, result: Comparison) -> None:
    if isinstance(result, Connection):  # a year of every table for every size would take gigabytes
        tables = {
            "units": result._units,
            "new_unit": {
                size: with_offsets(result._series(size), zone_of(result[size]))
                for size in result
                if size
            },
        }
        for name, by_size in tables.items():
            _write_csv(pd.concat(by_size, names=["size"]).reset_index(), folder / f"{name}.csv")
        return
    for name, study in zip(_subfolders(result), result.studies.values(), strict=True):
        _write_one(folder / name, network, profiles, study)


def _about(result: Stored | Comparison) -> dict[str, Any]:
    """What the manifest says of the run."""
    first = next(iter(result.studies.values())) if isinstance(result, Comparison) else result
    return {
        "kind": type(result).__name__.lower(),
        "issued_at": as_text([result.issued_at])[0] if isinstance(result, Schedule) else None,
        "zone": first.settings.get("snapshot_zone") or "none; data with a zone is matched in UTC",
    }


def write_folder(
    folder: Path,
    title: str,
    network: Any,
    profiles: Any,
    result: Stored | Comparison,
    inputs: Collection[Path] = (),
    program: str | None = None,
) -> None:
    """Each study of several has a subfolder. With an OpenADR `program`, a schedule has events."""
    with replacing(folder, _about(result), inputs) as draft:
        if isinstance(result, Comparison):
            _write_several(draft, network, profiles, result)
            _write_csv(result.summary, draft / "summary.csv")
            (draft / "summary.json").write_text(json.dumps(summary_fields(result), indent=2))
        elif isinstance(result, Hosting):
            _write_hosting(draft, network, profiles, result)
        else:
            _write_one(draft, network, profiles, result)
        if program is not None and isinstance(result, Schedule):
            (draft / "openadr.json").write_text(json.dumps(result.to_openadr(program), indent=1))
        (draft / "report.html").write_text(render(result, title), encoding="utf-8")
