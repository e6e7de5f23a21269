"""`dne-pypsa verify`: stored results, or limits from CSV files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.api import verify
from dne_pypsa.cli.inputs import Inputs
from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.files.text import marked_encoding
from dne_pypsa.history.history import folded
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.storing import all_results, frames_of, read_results
from dne_pypsa.verification.check import Verification

_STORED_OPTIONS = (
    "corrective",
    "branch_outages",
    "emergency_factor",
    "state_of_charge",
    "groups",
    "interfaces",
    "existing_overloads",
)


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


def check_files(
    inputs: Inputs,
    limits: Path,
    base_points: Path,
    group_limits: Path | None,
    snapshot: str | None,
    options: dict[str, Any],
) -> Iterator[tuple[Any, Verification]]:
    points = _read_table(base_points, ["base_point"])["base_point"]
    box = _read_table(limits, ["lower", "upper"])
    grouped = box["group"][box["group"] != ""] if "group" in box else pd.Series()
    if len(grouped) and not group_limits:
        raise InputError(
            f"'{limits}' has units in the groups {listing(grouped.unique())}, so its limits hold "
            "only with those groups' ranges. Give them with --group-limits."
        )
    if group_limits:
        members = {name: list(units) for name, units in grouped.groupby(grouped).groups.items()}
        totals = _read_table(group_limits, ["lower", "upper"])
        options = {"groups": members, **options, "group_limits": totals}
    yield (
        snapshot or "the first snapshot",
        verify(inputs.network, box, points, snapshot, profiles=inputs.profiles, **options),
    )


def _ramps(result: Dispatch | Study, step: int) -> dict[str, Any]:
    """The outputs from which a period's strict ramps started."""
    if isinstance(result, Study):
        count, blocks = len(result.periods), result.settings["blocks"]
        if step not in {count * block // blocks for block in range(blocks)}:
            before = result.output.iloc[step - 1][result.base_points.columns]
            return {"strict_ramps": True, "previous": before.to_dict()}
        if step:
            return {}  # the study has replaced the outputs that this block started from
    return {"strict_ramps": True, "previous": result.settings["previous"]}


def check_stored(
    inputs: Inputs, snapshot: str | None, options: dict[str, Any]
) -> Iterator[tuple[Any, Verification]]:
    """Each period under the settings it was computed with, unless `options` replace them."""
    network = inputs.network
    for result in [read_results(network, snapshot)] if snapshot else all_results(network):
        frames = frames_of(result)
        index = frames["lower"].index
        for step in positions(index, [snapshot] if snapshot else index):
            stored = {
                name: result.settings[name] for name in _STORED_OPTIONS if name in result.settings
            }
            if result.settings.get("strict_ramps"):
                stored |= _ramps(result, step)
            if isinstance(result, Study):
                if result.periods["status"].iloc[step] == "emergency":
                    yield index[step], Verification(False, result.periods["cause"].iloc[step])
                    continue
                stored["state_of_charge"] = result.initial_charge.iloc[step].to_dict()
                stored["group_limits"] = pd.DataFrame(
                    {"lower": result.group_lower.iloc[step], "upper": result.group_upper.iloc[step]}
                )
            else:
                stored["group_limits"] = result.group_limits
            limits = pd.DataFrame({side: frames[side].iloc[step] for side in ("lower", "upper")})
            points = frames["base_points"].iloc[step]
            yield (
                index[step],
                verify(
                    network,
                    limits,
                    points,
                    index[step],
                    profiles=inputs.profiles,
                    **{**stored, **options},
                ),
            )
