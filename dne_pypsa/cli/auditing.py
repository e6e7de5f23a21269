"""`dne-pypsa verify`: stored results, or limits from CSV files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.cli.inputs import Inputs
from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.files.text import marked_encoding
from dne_pypsa.history.history import folded
from dne_pypsa.results.storing import all_results, read_results
from dne_pypsa.simulation.replay import Claim, Replay


def _read_table(path: Path, columns: list[str]) -> pd.DataFrame:
    """A table as `dispatch --out` writes it, or as a spreadsheet saves that again."""
    try:
        table = pd.read_csv(
            path,
            sep=None,
            engine="python",
            dtype=str,
            keep_default_na=False,
            encoding=marked_encoding(path.read_bytes()) or "utf-8",
        )
    except Exception as error:
        raise InputError(f"'{path}' cannot be read as a UTF-8 CSV table: {error}") from error
    table = table.rename(columns=folded).map(lambda cell: str(cell).strip())
    if table.empty or {"name", *columns} - set(table.columns):
        raise InputError(
            f"'{path}' needs a first row with the headers {listing(['name', *columns])}."
        )
    table = table[(table != "").any(axis=1)]
    table = table.replace(r"^'(?=[=+\-@])", "", regex=True)
    return table.set_axis(list(table["name"]))


def from_files(
    inputs: Inputs,
    limits: Path,
    base_points: Path,
    group_limits: Path | None,
    snapshot: str | None,
    options: dict[str, Any],
) -> Replay:
    points = _read_table(base_points, ["base_point"])["base_point"]
    box, totals = _read_table(limits, ["lower", "upper"]), None
    grouped = box["group"][box["group"] != ""] if "group" in box else pd.Series()
    if len(grouped) and not group_limits:
        raise InputError(
            f"'{limits}' has units in the groups {listing(grouped.unique())}, so its limits hold "
            "only with those groups' ranges. Give them with --group-limits."
        )
    if group_limits:
        members = {name: list(units) for name, units in grouped.groupby(grouped).groups.items()}
        totals, options = (
            _read_table(group_limits, ["lower", "upper"]),
            {"groups": members, **options},
        )
    when = [snapshot] if snapshot else slice(1)
    return Replay(inputs.network, [Claim(box, points, totals)], when, options)


def from_stored(inputs: Inputs, snapshot: str | None, options: dict[str, Any]) -> Iterator[Replay]:
    """Each result under the settings it was computed with, unless `options` replace them."""
    network = inputs.network
    for result in [read_results(network, snapshot)] if snapshot else all_results(network):
        yield Replay.of(network, result, snapshot, options)
