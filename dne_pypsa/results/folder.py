"""The folder that `--out` writes."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pandapower.results import store_profiles
from dne_pypsa.adapters.pandapower.tables import Elements
from dne_pypsa.errors import InputError
from dne_pypsa.results.fields import Comparison, Dispatch, Study
from dne_pypsa.results.storing import all_results, frames_of, plain, write_results

_WRITTEN = re.compile(
    r"network\.(nc|json)|summary\.(json|csv)|report\.html|(limits|base_points|binding|log|periods|units"
    r"|group_limits|group_lower|group_upper|overloads|ac|branches"
    r"|lower|upper|scheduled|available|output|flows|unserved|initial_charge|state_of_charge)\.csv"
)
_OCCASIONAL = ("group_limits", "group_lower", "group_upper", "overloads", "ac")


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


def summary_fields(result: Dispatch | Study | Comparison) -> dict[str, Any]:
    if isinstance(result, Comparison):
        return {str(value): plain(row) for value, row in result.summary.iterrows()}
    return plain(result.summary)


def _write_one(folder: Path, network: Any, profiles: Any, result: Dispatch | Study) -> None:
    folder.mkdir(exist_ok=True)
    # A forecast.csv would often take the place of the user's own.
    frames = {name: each for name, each in frames_of(result).items() if name != "forecast"}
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
        network = convert(Elements(network, profiles), list(frames["lower"]), set_points=False)
    write_results(network, result)
    network.export_to_netcdf(folder / "network.nc")
    if isinstance(result, Study):
        tables = {
            **frames,
            "periods": result.periods,
            "units": result.units,
            "branches": result.branches,
        }
    else:
        tables = {
            "limits": result.limits,
            "base_points": result.base_points.to_frame(),
            "log": result.log,
        }
    if groups := result.settings["groups"]:
        owners = pd.Series({unit: name for name, units in groups.items() for unit in units})
        if isinstance(result, Study):
            tables |= {"group_lower": result.group_lower, "group_upper": result.group_upper}
        else:
            tables |= {
                "limits": result.limits.assign(group=owners),
                "group_limits": result.group_limits,
            }
    tables |= {name: table for name in ("overloads", "ac") if len(table := getattr(result, name))}
    for name, table in {**tables, "binding": result.binding}.items():
        _write_csv(table, folder / f"{name}.csv")
    (folder / "summary.json").write_text(json.dumps(summary_fields(result), indent=2))


def write_folder(
    folder: Path, title: str, network: Any, profiles: Any, result: Dispatch | Study | Comparison
) -> None:
    """Every file is complete before any takes its place. Each study of several has a subfolder."""
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob(".draft-*"):  # by a run that was killed while it wrote
        shutil.rmtree(left)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as name:
        draft = Path(name)
        if isinstance(result, Comparison):
            for value, study in result.studies.items():
                label = str(value) if result.option == "method" else f"{result.option}-{value}"
                _write_one(draft / re.sub(r"[^\w.-]", "_", label), network, profiles, study)
            _write_csv(result.summary, draft / "summary.csv")
            (draft / "summary.json").write_text(json.dumps(summary_fields(result), indent=2))
        else:
            _write_one(draft, network, profiles, result)
        if not isinstance(result, Dispatch):
            from dne_pypsa.results.report import render

            (draft / "report.html").write_text(render(result, title), encoding="utf-8")
        written = set()
        for path in sorted(each for each in draft.rglob("*") if each.is_file()):
            target = folder / path.relative_to(draft)
            target.parent.mkdir(exist_ok=True)
            path.replace(target)
            written.add(target)
        # Tables that only an earlier result had would pass for this one's.
        for place in {each.parent for each in written}:
            for stale in {place / f"{name}.csv" for name in _OCCASIONAL} - written:
                stale.unlink(missing_ok=True)
