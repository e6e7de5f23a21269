"""The terminal. Users' names are printed as plain text, never as markup."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from dne_pypsa.model import IndependentBlocks
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.folder import records, summary_fields, timed_limits
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.rounding import to_the_watt
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.storing import plain
from dne_pypsa.results.summaries import UNUSABLE, envelopes_of
from dne_pypsa.results.times import starts_of, zone_of
from dne_pypsa.results.wording.connection import causes_table, others_table, sizes_table
from dne_pypsa.results.wording.hosting import buses_table
from dne_pypsa.results.wording.opening import as_comparison, leader, opening
from dne_pypsa.results.wording.schedule import totals_table
from dne_pypsa.results.wording.tables import (
    at_zero,
    base_points_table,
    carriers_table,
    coverage_table,
    limits_table,
    summary_table,
)
from dne_pypsa.verification.ac import AcCheck
from dne_pypsa.verification.check import Verification

_MOST_ROWS = 30  # of a table; with the sentences above it, more would not fit on a screen
_MOST_CURTAILED = 10
_MOST_FAILURES = 10
_warnings: list[str] = []  # those that this command has printed


def _text(value: object, style: str = "") -> Text:
    """Control characters in a name could otherwise steer the terminal."""
    return Text(
        "".join(each if each.isprintable() or each == "\n" else "?" for each in str(value)), style
    )


def say(message: str, kind: str = "") -> None:
    """An error or a warning goes to standard error."""
    label = Text(f"{kind}: " if kind else "", "bold red" if kind == "Error" else "yellow")
    Console(stderr=bool(kind)).print(label + _text(message), soft_wrap=True)


def show_warning(message: str) -> None:
    if message not in _warnings:
        _warnings.append(message)
        say(message, "Warning")


def _say_once(lines: list[str]) -> None:
    """A result repeats its warnings, for those who never saw the run. Here they stand just above,
    so the sentences that a warning or an earlier line has said are left out."""
    said = " ".join(f"Warning: {each}" for each in _warnings)
    for line in lines:
        sentences = re.split(r"(?<=\.) (?=[A-Z'])", line)
        new = [each for each in sentences if each not in said]
        if new:
            say(" ".join(new))
        said += f" {line}"


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def _print_table(frame: pd.DataFrame, corner: str = "", most: int = _MOST_ROWS) -> None:
    if frame.empty:
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(_text(corner or frame.columns.name or ""))
    for name in frame.columns:
        table.add_column(_text(name), justify="left" if "by" in str(name).split() else "right")
    for label, row in frame.head(most).iterrows():
        table.add_row(_text(label), *map(_text, row))
    if len(frame) > most:
        table.caption = f"and {len(frame) - most:,} more; see --out or --json"
    # Too wide a table is better wrapped by the terminal than cut short.
    needed = Console(width=10_000).measure(table).maximum
    Console(width=max(Console().width, needed)).print(table)


@contextmanager
def progress_bar(counting: str = "Periods") -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(counting, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _show_dispatch(result: Dispatch) -> None:
    lines = opening(result)
    if result.status == UNUSABLE:
        return _say_once(lines)
    _say_once(lines)
    limits = limits_table(result)
    points = base_points_table(result)
    _print_table(limits, most=_MOST_ROWS if len(limits) <= _MOST_ROWS else _MOST_CURTAILED)
    _print_table(coverage_table(result))
    if len(points) > _MOST_ROWS:
        total = f"{result.base_points.sum():,.1f} MW"
        say(f"The base points of {len(points):,} units add up to {total}; see --out or --json.")
    else:
        _print_table(points)
    _say_once(at_zero(result, limits) + [each for each in result.assumptions if each not in lines])


def _show_studies(comparison: Comparison) -> None:
    _say_once(opening(comparison))
    if isinstance(comparison, Connection):
        for table in sizes_table, causes_table, others_table:
            _print_table(table(comparison))
        return
    _print_table(summary_table(comparison))
    _print_table(coverage_table(comparison))
    best = leader(comparison)
    study = comparison[best]
    measure = Measure.of(comparison[best])
    by_farm = study.units.query("cause != ''").nlargest(_MOST_CURTAILED, "curtailed_mwh")
    columns = {
        measure.energy: by_farm["curtailed_mwh"].map(measure.number),
        "%": (100 * by_farm["curtailed_mwh"] / by_farm["available_mwh"]).map("{:.1f}".format),
        "caused by": by_farm["cause"],
    }
    whose = f" with {comparison._labels[best]}" if len(comparison.studies) > 1 else ""
    _print_table(carriers_table(study), f"by carrier{whose}")
    denied = " or denied" * bool(envelopes_of(study))
    _print_table(pd.DataFrame(columns), f"most curtailed{denied}{whose}")
    _say_once([each for each in study.assumptions if isinstance(each, IndependentBlocks)])


def _by_name(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    return {name: plain(row) for name, row in table.iterrows()}


def show(result: Dispatch | Schedule | Study | Comparison | Hosting, as_json: bool) -> None:
    if as_json:
        fields = summary_fields(result)
        if isinstance(result, Dispatch):
            fields |= {
                "snapshot": str(starts_of(pd.Index([result.snapshot]), zone_of(result))[0]),
                "limits": _by_name(to_the_watt(result.limits)),
                "group_limits": _by_name(to_the_watt(result.group_limits)),
                "uncontrolled_ranges": _by_name(to_the_watt(result.uncontrolled_ranges)),
                "overloads": records(result.overloads),
                "ac": records(result.ac),
                "taps": _by_name(result.taps),
                "reactive": plain(result.reactive),
                "base_points": plain(result.base_points),
                "binding": records(result.binding.reset_index()),
                "assumptions": result.assumptions,
            }
        elif isinstance(result, Schedule):
            fields |= {name: records(table) for name, table in timed_limits(result).items()}
            fields["assumptions"] = result.assumptions
        print_json(fields)
    elif isinstance(result, Schedule):
        _say_once(opening(result))
        _print_table(totals_table(result), "all units together")
    elif isinstance(result, Hosting):
        _say_once(opening(result))
        _print_table(buses_table(result))
    elif isinstance(result, Dispatch):
        _show_dispatch(result)
    else:
        _show_studies(as_comparison(result))


def show_checks(checks: list[tuple[Any, Verification]], ac: AcCheck | None, as_json: bool) -> None:
    failures = [(when, check) for when, check in checks if not check.secure]
    held = [(when, check) for when, check in checks if check.held_overloads]
    if as_json:
        fields = {
            "secure": not failures,
            "periods": len(checks),
            "failures": [
                {
                    "snapshot": str(when),
                    **vars(check),
                    "outputs": None if check.outputs is None else plain(check.outputs),
                }
                for when, check in failures
            ],
            "periods_with_held_overloads": len(held),
        }
        if ac is not None:
            fields |= {
                "ac_passed": ac.passed,
                "ac": records(ac.table[ac.table["verdict"] != "within"]),
            }
        print_json(fields)
        return
    for when, check in failures[:_MOST_FAILURES]:
        say(f"{when}: {check.message}")
    but = f" but for held overloads, in {len(held)} of them" if held else ""
    say(f"{len(checks) - len(failures)} of {len(checks)} periods are proven secure{but}.")
    for when, check in held[:1]:
        say(f"{when}: {check.message}")
    if ac is not None:
        say(repr(ac))


def show_rows(role: str, frame: pd.DataFrame) -> None:
    say(f"\n{role}: {len(frame):,} rows, {frame.index[0]} to {frame.index[-1]}, by interval start")
    _print_table(frame.iloc[:5, :6].map("{:,.6g}".format))
