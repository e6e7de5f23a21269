"""Export and import limits as the event requests of OpenADR 3.1."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from dne_pypsa.errors import Faults, listing
from dne_pypsa.results.rounding import rounded_down

_EXPORT = "EXPORT_CAPACITY_LIMIT"
_IMPORT = "IMPORT_CAPACITY_LIMIT"
_MOST_LETTERS = 128  # the standard's bound on a program's ID, and on a target


def check_openadr(program: Any, settings: Mapping[str, Any]) -> None:
    faults = Faults()
    if not (
        isinstance(program, str) and re.fullmatch(rf"[\w-]{{1,{_MOST_LETTERS}}}", program, re.A)
    ):
        faults.add(
            f"The OpenADR program is {program!r}; it must be 1 to {_MOST_LETTERS} letters, digits, "
            "'_' and '-'."
        )
    if not settings.get("snapshot_zone"):
        faults.add(
            "OpenADR needs times with a zone. Give the schedule a snapshot_zone (--snapshot-zone), "
            "such as 'UTC' or 'Europe/Berlin'."
        )
    if settings.get("groups"):
        faults.add(
            f"OpenADR has no limit on a total, and these limits are secure only with those of the "
            f"groups {listing(settings['groups'])}. Issue a schedule without groups."
        )
    faults.raise_any()


def _duration(length: pd.Timedelta) -> str:
    """As in ISO 8601. Its days follow the calendar, so a long period has only hours."""
    minutes, seconds = divmod(round(length.total_seconds()), 60)
    parts = {"H": minutes // 60, "M": minutes % 60, "S": seconds}
    return "PT" + "".join(f"{count}{letter}" for letter, count in parts.items() if count)


def events(
    program: str, upper: pd.DataFrame, imports: pd.DataFrame, starts: pd.Index, ends: pd.Index
) -> list[dict[str, Any]]:
    """One for each column of the upper limits. Some have `imports` too. Both are positive MW."""
    faults = Faults()
    for unit in upper.columns[upper.columns.str.len() > _MOST_LETTERS]:
        faults.add(f"OpenADR takes names of up to {_MOST_LETTERS} letters, and '{unit}' has more.")
    overlaps = starts[1:] < ends[:-1]
    if overlaps.any():
        faults.add(
            f"The period from {starts[overlaps.argmax()]} lasts beyond the next one's start, so "
            "OpenADR would have two limits at once. Check the snapshot weightings."
        )
    faults.raise_any()
    periods = [
        {"start": start.isoformat(), "duration": _duration(end - start)}
        for start, end in zip(starts, ends, strict=True)
    ]
    # An interval with no period of its own follows the one before it, and is as long as the first.
    is_even = (starts[1:] == ends[:-1]).all() and (ends - starts).nunique() == 1
    kilowatts = {
        kind: (1000 * rounded_down(limits.fillna(0.0).clip(lower=0.0))).round(3)
        for kind, limits in ((_EXPORT, upper), (_IMPORT, imports))
    }

    def event(unit: str) -> dict[str, Any]:
        values = {kind: each[unit].tolist() for kind, each in kilowatts.items() if unit in each}
        return {
            "programID": program,
            "targets": [unit],
            "intervalPeriod": dict(periods[0]),
            "payloadDescriptors": [
                {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": "KW"}
                for kind in values
            ],
            "intervals": [
                {
                    "id": at,
                    **({} if is_even else {"intervalPeriod": dict(period)}),
                    "payloads": [
                        {"type": kind, "values": [each[at]]} for kind, each in values.items()
                    ],
                }
                for at, period in enumerate(periods)
            ],
        }

    return [event(unit) for unit in upper]
