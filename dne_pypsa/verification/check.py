"""Proves limits secure, or finds outputs within them that are not."""

import math
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dne_pypsa.model.grid import Array, Grid
from dne_pypsa.model.period import Box, Period
from dne_pypsa.verification.physics import Physics
from dne_pypsa.verification.responses import TOLERANCE, Obstacle, Rule, Setting, Undecided

DEFAULT_SECONDS = 300.0
_MOST_RESPONSES = 20_000  # units times farms


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """True only with a proof. Otherwise `message` says what fails, or that nothing was decided."""

    secure: bool
    message: str
    outputs: pd.Series | None = None  # the renewable outputs that break security, in MW
    branch: str | None = None
    outage: str | None = None
    overload_mw: float = 0.0
    imbalance_mw: float = 0.0  # positive for a surplus

    def __bool__(self) -> bool:
        return self.secure

    def __repr__(self) -> str:
        return self.message


class Verifier:
    def __init__(self, grid: Grid, outages: Array) -> None:
        self.physics = Physics(grid, outages)

    def check(
        self, period: Period, box: Box, base_points: Array, seconds: float | None = DEFAULT_SECONDS
    ) -> Verification:
        """Try a rule for the whole box, then its suspect corners, then its halves.

        Outputs that can be served form a convex set, so a box is secure if two opposite faces are.
        """
        if fault := _out_of_range(period, box, base_points):
            return Verification(False, f"Not secure: {fault}.")
        deadline = time.perf_counter() + (seconds or math.inf)
        setting = Setting(self.physics, period, base_points, deadline)
        # Farms at one bus act as one.
        twins = period.twins[len(base_points) :] - len(base_points)
        pooled = box.pooled(twins)
        parts = [pooled]
        try:
            while parts:
                part = parts.pop()
                obstacles: list[Obstacle] = []
                for signals in _signal_sets(setting, part):
                    obstacles = Rule(setting, part, signals).obstacles()
                    if not obstacles:
                        break
                    if failure := _suspect_corners(setting, part, obstacles):
                        corner, obstacle = failure
                        high = (corner == pooled.upper)[twins]
                        return _breach(period, np.where(high, box.upper, box.lower), obstacle)
                if obstacles:
                    if not part.radius.any():
                        raise Undecided("a corner lies within the solver's rounding")
                    parts += _faces(part, obstacles)
        except Undecided as reason:
            return Verification(False, f"Not proven secure, and no failure found: {reason}.")
        return Verification(True, "Secure: every output within the limits can be rebalanced.")


def _out_of_range(period: Period, box: Box, base_points: Array) -> str | None:
    for what, names, values, low, high in (
        ("base point", period.units, base_points, period.minimum, period.maximum),
        ("lower limit", period.farms, box.lower, 0 * box.lower, period.capacity),
        ("upper limit", period.farms, box.upper, box.lower, period.capacity),
    ):
        for at in np.flatnonzero((values < low - TOLERANCE) | (values > high + TOLERANCE)):
            return (
                f"the {what} of '{names[at]}' is {values[at]:g} MW, "
                f"outside its range of {low[at]:g} to {high[at]:g} MW"
            )
    return None


def _signal_sets(setting: Setting, box: Box) -> list[Array]:
    """Each island's total output, which is cheap; then each farm's own, which is stronger."""
    by_island = setting.period.balance[:, setting.count :] * box.radius
    by_island = by_island[by_island.any(1)]
    by_farm = np.eye(len(box.radius))[box.radius > 0]
    sets = [by_island / by_island.sum(1, keepdims=True)]
    if len(by_island) < len(by_farm) and len(by_farm) * len(setting.free) <= _MOST_RESPONSES:
        sets.append(by_farm)
    return sets


def _suspect_corners(
    setting: Setting, box: Box, obstacles: list[Obstacle]
) -> tuple[Array, Obstacle] | None:
    directions = [each.direction for each in obstacles[:4]]
    directions += [np.sum(directions, axis=0), box.radius, -box.radius]
    for high in dict.fromkeys(tuple(direction > 0) for direction in directions):
        corner = np.where(high, box.upper, box.lower)
        rule = Rule(setting, Box(corner, corner), np.empty((0, len(corner))))
        if found := rule.obstacles(exact=True):
            return corner, found[0]
    return None


def _faces(box: Box, obstacles: list[Obstacle]) -> list[Box]:
    weight = sum(abs(each.direction) for each in obstacles) + 1e-6 * box.radius
    farm = np.arange(len(box.radius)) == np.where(box.radius > 0, weight, -1).argmax()
    return [
        Box(np.where(farm, value, box.lower), np.where(farm, value, box.upper))
        for value in (box.lower, box.upper)
    ]


def _breach(period: Period, corner: Array, obstacle: Obstacle) -> Verification:
    outputs, amount = pd.Series(corner, list(period.farms)), float(obstacle.megawatts)
    shown = ", ".join(f"{name} = {value:.6g}" for name, value in outputs.head(10).items())
    start = f"Not secure: at {shown}{', ...' if len(outputs) > 10 else ''} MW, the best dispatch"
    if obstacle.row is None:
        where = period.grid.island_name(obstacle.island or 0)
        sort = "surplus" if amount > 0 else "shortfall"
        message = f"{start} leaves {where} with an imbalance, a {sort} of {abs(amount):.6g} MW."
        return Verification(False, message, outputs, imbalance_mw=amount)
    case, at, _ = obstacle.row
    kind, branch = period.row_names[at]
    outage = period.grid.branches[period.outages[case - 1]] if case else None
    after = f" after the outage of '{outage}'" if outage else ""
    verb = "overloads" if kind == "branch" else "passes the limit of"
    message = f"{start} {verb} {kind} '{branch}' by {amount:.6g} MW{after}."
    return Verification(False, message, outputs, branch, outage, overload_mw=amount)
