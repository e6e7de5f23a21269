"""`dne-pypsa verify`: stored results, or limits from CSV files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.cli.flags import Span
from dne_pypsa.cli.inputs import Inputs
from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.clock import has_offsets
from dne_pypsa.history.files.reading import Reader
from dne_pypsa.results.storing import all_results, read_results
from dne_pypsa.simulation.replay.claims import Claim
from dne_pypsa.simulation.replay.replay import Replay


def from_files(
    inputs: Inputs,
    limits: Path,
    base_points: Path,
    group_limits: Path | None,
    uncontrolled_ranges: Path | None,
    snapshot: str | None,
    options: dict[str, Any],
) -> Replay:
    read = Reader(inputs.reading.form()).table
    points = read(base_points, ["base_point"])["base_point"]
    box = read(limits, ["lower", "upper"])
    totals = None
    grouped = box["group"][box["group"] != ""] if "group" in box else pd.Series()
    if len(grouped) and not group_limits:
        raise InputError(
            f"'{limits}' has units in the groups {listing(grouped.unique())}, so its limits hold "
            "only with those groups' ranges. Give them with --group-limits."
        )
    if group_limits:
        members = {name: list(units) for name, units in grouped.groupby(grouped).groups.items()}
        totals = read(group_limits, ["lower", "upper"])
        options = {"groups": members, **options}
    if "start" in box and box["start"].nunique() == 1 and not snapshot:
        known = inputs.snapshots(Span())
        zone = inputs.zone
        start = box["start"].iloc[0]
        if has_offsets(pd.Index([start])) and zone is None and not start.endswith("+00:00"):
            raise InputError(
                f"'{limits}' is for {start}. Say which zone the snapshots are in with "
                "--snapshot-zone, or choose one with --snapshot."
            )
        try:
            snapshot = str(known[positions(known, [start], zone=zone)[0]])
        except InputError:  # a spreadsheet may have written the time in a form of its own
            warn(
                f"'{limits}' is for {start}, which is not the name of a snapshot, "
                f"so it is checked at {known[0]}. Choose another with --snapshot."
            )
    when = [snapshot] if snapshot else slice(1)
    ranges = read(uncontrolled_ranges, ["lower", "upper"]) if uncontrolled_ranges else None
    return Replay(inputs.network, [Claim(box, points, totals, ranges=ranges)], when, options)


def from_stored(inputs: Inputs, snapshot: str | None, options: dict[str, Any]) -> Iterator[Replay]:
    """Each result under the settings it was computed with, unless `options` replace them."""
    network = inputs.network
    for result in [read_results(network, snapshot)] if snapshot else all_results(network):
        yield Replay.of(network, result, snapshot, options)
