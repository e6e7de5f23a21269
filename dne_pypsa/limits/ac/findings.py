"""What a search found for each bus and branch, as arrays. A table of it takes too long to make in
every period of a year."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from dne_pypsa.limits.ac.stress import Stress, StressTest
from dne_pypsa.model import Array, Box
from dne_pypsa.verification.ac import COLUMNS, FAILED, VERDICTS, violation

NO_FINDINGS = {"ac_passed": False} | dict.fromkeys(
    ("lowest_voltage", "highest_voltage", "highest_loading"), np.nan
)


@dataclass(frozen=True, eq=False)
class Findings:
    """A row for each bus's highest voltage, then its lowest, then each branch's loading."""

    buses: int
    names: Array
    values: Array  # signed so that greater is worse; -inf where there is no such quantity
    bounds: Array
    verdicts: Array  # positions in `VERDICTS`
    anchors: Array
    points: tuple[str, ...]
    diverged: list[str]
    taps: Box  # by regulated transformer, the positions at which it may rest
    hunting: list[str]  # the transformers that find no rest at some point

    @classmethod
    def of(cls, test: StressTest, stress: Stress, held: Array) -> Self:
        """`held` are the bounds, raised to what is violated whatever the limits."""
        worst = stress.worst
        bounds = test.bounds
        flow = test.flow
        half = len(worst) // 2
        buses = len(test.period.grid.buses)
        beyond, worse = (worst > each + flow.tolerance for each in (bounds, held))
        verdicts = beyond * np.where(held > bounds, 1 + 2 * worse, 2)
        voltages = np.arange(buses)
        forwards = np.arange(buses, half)
        # Of a branch's two directions, that with the worse verdict, or else the higher loading.
        by_verdict, by_value = (
            each[forwards + half] - each[forwards] for each in (verdicts, worst.clip(-1e9))
        )
        loadings = forwards + half * (np.where(by_verdict, by_verdict, by_value) > 0)
        sides = np.concatenate([voltages, half + voltages, loadings])
        anchors = stress.anchors[sides]
        found = flow.names[sides], worst[sides], bounds[sides], verdicts[sides], anchors
        taps = flow.positions(test.period, stress.points)
        regulators = flow.taps.regulators
        taps = Box(taps.lower[regulators], taps.upper[regulators])
        hunting = flow.taps.names_of(np.logical_or.reduce(stress.points.hunts))
        return cls(buses, *found, stress.points.names, stress.diverged, taps, hunting)

    @property
    def passed(self) -> bool:
        return not self.diverged and bool(self.verdicts.max() < 2)

    @property
    def holds_any(self) -> bool:
        return bool((self.verdicts == 1).any())

    @property
    def held(self) -> str:
        """In words, what is violated whatever the limits."""
        rows = np.flatnonzero(self.verdicts == 1)
        worst = rows[((self.values[rows] - self.bounds[rows]) / abs(self.bounds[rows])).argmax()]
        quantity, name, value, bound, *_ = self.row(worst)
        return violation(quantity, name, value, bound, len(rows))

    @property
    def figures(self) -> dict[str, Any]:
        parts = (
            self.values[: self.buses],
            self.values[self.buses : 2 * self.buses],
            self.values[2 * self.buses :],
        )
        high, low, loading = (each.max(initial=-np.inf) for each in parts)
        extremes = (abs(each) if each > -np.inf else np.nan for each in (low, high, loading))
        return dict(zip(NO_FINDINGS, (self.passed, *extremes), strict=True))

    def row(self, at: int) -> tuple[Any, ...]:
        quantity = ("highest voltage", "lowest voltage", "loading")[min(at // self.buses, 2)]
        bound = float(abs(self.bounds[at])) if np.isfinite(self.bounds[at]) else np.nan
        point = self.points[self.anchors[at]]
        verdict = VERDICTS[self.verdicts[at]]
        return quantity, self.names[at], float(abs(self.values[at])), bound, point, verdict

    @cached_property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame([row[:-1] for row in worst_of({0: self})], columns=COLUMNS)


def worst_of(periods: Mapping[Any, Findings]) -> list[tuple[Any, ...]]:
    """Each row at its worst among some periods, as `COLUMNS` and then that period's key."""
    if not periods:
        return []
    keys = list(periods)
    found = list(periods.values())
    values, verdicts = (
        np.array([getattr(each, name) for each in found]) for name in ("values", "verdicts")
    )
    worst = np.where(verdicts == verdicts.max(0), values, -np.inf).argmax(0)
    rows = [
        (*found[at].row(row), keys[at])
        for row, at in enumerate(worst.tolist())
        if np.isfinite(values[at, row])
    ]
    failed = ((name, key) for key, each in periods.items() for name in each.diverged)
    return rows + [("power flow", "", np.nan, np.nan, name, FAILED, key) for name, key in failed]
