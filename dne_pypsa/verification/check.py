"""Proves limits secure, or finds outputs within them that are not."""

import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dne_pypsa.errors import counted
from dne_pypsa.model import Array, Box, Held, Period, cause_text, held_text, trade_text
from dne_pypsa.verification.grouped import find_failure
from dne_pypsa.verification.held import Audit
from dne_pypsa.verification.outages import Outages
from dne_pypsa.verification.physics import Physics
from dne_pypsa.verification.reading import Reading
from dne_pypsa.verification.region import Region
from dne_pypsa.verification.responses import Rule, rules
from dne_pypsa.verification.setting import TOLERANCE, Model, Obstacle, Setting, Undecided

DEFAULT_SECONDS = 300.0  # one dispatch interval


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """What `verify` found. It counts as true only if the limits are proven secure.

    Attributes
    ----------
    secure
        Whether there is a proof. A check that ran out of time has none.
    message
        The finding in a sentence.
    outputs
        If the limits are not secure, the outputs in MW at which they fail. They have the signs
        of `limits` and `uncontrolled_ranges`.
    branch, outage, overload_mw
        The branch that even the best dispatch overloads there, after which outage, and by how much.
    imbalance_mw
        The power that cannot be balanced there, which is positive for a surplus.
    held_overloads
        How many overloads the proof took as held.
    """

    secure: bool
    message: str
    outputs: pd.Series | None = None
    branch: str | None = None
    outage: str | None = None
    overload_mw: float = 0.0
    imbalance_mw: float = 0.0
    held_overloads: int = 0

    def __bool__(self) -> bool:
        return self.secure

    def __repr__(self) -> str:
        return self.message


class Verifier:
    """`cutoff` is the share of its rating by which a held limit may exceed the least overload."""

    def __init__(self, first: Period, cutoff: float) -> None:
        physics = Physics(first.grid)
        self.cutoff = cutoff
        self.model = Model(physics, Outages(physics, first) if len(first.ratings.outages) else None)

    def check(
        self, period: Period, box: Box, base_points: Array, seconds: float | None = DEFAULT_SECONDS
    ) -> Verification:
        """`box` has the farms' limits and then the groups'."""
        reading = Reading(period)
        fault = _out_of_range(reading, box, base_points)
        if fault:
            return Verification(False, f"Not secure: {fault}.")
        deadline = time.perf_counter() + (seconds or math.inf)
        setting = Setting(self.model, reading, base_points, deadline)
        region = Region.of(box, period.farms.groups.members)
        try:
            needless, held = self._audit(period, deadline)
            if needless:
                return Verification(False, f"Not secure: a dispatch exists with {needless}.")
            in_box = partial(_failure_in_box, setting, region.farms)
            if len(region.members):
                failure = find_failure(setting, region, lambda: not in_box())
            else:
                failure = in_box()
        except Undecided as reason:
            return Verification(False, f"Not proven secure, and no failure found: {reason}.")
        return _breach(reading, *failure) if failure else _secure(period, held)

    def _audit(self, period: Period, deadline: float) -> tuple[str, Held]:
        """What is held without need, if anything, and why the rest is held."""
        if not period.ratings.raised or period.ratings.why_held is Held.UNJUDGED:
            return "", period.ratings.why_held
        audit = Audit(self.model, period, self.cutoff, deadline, ramps=False)
        needless = audit.needless()
        if not needless:
            return "", Held.TRADED if audit.is_traded() else Held.INCURABLE
        if period.ramps_restrict:
            needless = Audit(self.model, period, self.cutoff, deadline, ramps=True).needless()
        return needless, Held.RAMPS


def _failure_in_box(setting: Setting, box: Box) -> tuple[Array, Obstacle] | None:
    """Try a rule for the whole box, then its suspect corners, then its halves.

    Outputs that can be served form a convex set, so a box is secure if two opposite faces are.
    """
    owners = setting.reading.first_alike(slice(setting.count, None))
    pooled = Region.box(box).pooled(owners).farms
    parts = [pooled]
    while parts:
        part = parts.pop()
        obstacles: list[Obstacle] = []
        for rule in rules(setting, Region.box(part)):
            obstacles = rule.obstacles()
            if not obstacles:
                break
            failure = _suspect_corners(setting, part, obstacles)
            if failure:
                high = (failure[0] == pooled.upper)[owners]
                return np.where(high, box.upper, box.lower), failure[1]
        if obstacles:
            if not part.radius.any():
                raise Undecided("the solver's rounding hides whether a limit holds")
            parts += _faces(part, obstacles)
    return None


def _secure(period: Period, why: Held) -> Verification:
    held = period.ratings.overloads()
    if not held:
        return Verification(True, "Secure: every output within the limits can be rebalanced.")
    worst = ", ".join(f"{cause_text(*each[:3])} by {each[-1]:,.4g} MW" for each in held[:3])
    message = (
        f"Secure but for {counted(len(held), 'overload')} {held_text([why], len(held))}, and no "
        f"output makes that worse: {worst}{', ...' if len(held) > 3 else '.'}{trade_text([why])}"
    )
    return Verification(True, message, held_overloads=len(held))


def _out_of_range(reading: Reading, box: Box, base_points: Array) -> str | None:
    period = reading.period
    whole = period.farms.range
    farms, totals = period.farms.groups.split(box)
    least, most = (period.farms.groups.members @ side for side in (farms.lower, farms.upper))
    groups = period.farms.groups.names
    anything = np.full(len(least), np.inf)
    # An owner may do nothing, so 0 lies within an envelope.
    is_envelope = period.farms.setters.envelopes
    highest_lower = np.where(is_envelope, 0.0, whole.upper)
    lowest_upper = np.where(is_envelope, 0.0, farms.lower)
    for what, names, values, low, high in (
        ("base point", reading.unit_names, base_points, period.units.minimum, period.units.maximum),
        ("lower limit", reading.farm_names, farms.lower, whole.lower, highest_lower),
        ("upper limit", reading.farm_names, farms.upper, lowest_upper, whole.upper),
        ("lower limit", groups, totals.lower, period.farms.groups.members @ whole.lower, most),
        ("upper limit", groups, totals.upper, np.maximum(least, totals.lower), anything),
    ):
        for at in np.flatnonzero((values < low - TOLERANCE) | (values > high + TOLERANCE)):
            return (
                f"the {what} of '{names[at]}' is {values[at]:g} MW, "
                f"outside its range of {low[at]:g} to {high[at]:g} MW"
            )
    return None


def _suspect_corners(
    setting: Setting, box: Box, obstacles: list[Obstacle]
) -> tuple[Array, Obstacle] | None:
    directions = [each.direction for each in obstacles[:4]]
    directions += [np.sum(directions, axis=0), box.radius, -box.radius]
    for high in dict.fromkeys(tuple(direction > 0) for direction in directions):
        corner = np.where(high, box.upper, box.lower)
        found = Rule.at(setting, corner).obstacles(exact=True)
        if found:
            return corner, found[0]
    return None


def _faces(box: Box, obstacles: list[Obstacle]) -> list[Box]:
    weight = sum(abs(each.direction) for each in obstacles) + 1e-6 * box.radius
    farm = np.arange(len(box.radius)) == np.where(box.radius > 0, weight, -1).argmax()
    return [
        Box(np.where(farm, value, box.lower), np.where(farm, value, box.upper))
        for value in (box.lower, box.upper)
    ]


def _breach(reading: Reading, corner: Array, obstacle: Obstacle) -> Verification:
    period = reading.period
    outputs = pd.Series(corner * period.columns.data_signs + 0.0, reading.farm_names)
    amount = float(obstacle.megawatts)
    shown = ", ".join(f"{name} = {value:.6g}" for name, value in outputs.head(10).items())
    start = f"Not secure: at {shown}{', ...' if len(outputs) > 10 else ''} MW, the best dispatch"
    if obstacle.row is None:
        where = period.grid.island_name(obstacle.island or 0)
        sort = "surplus" if amount > 0 else "shortfall"
        message = f"{start} leaves {where} with an imbalance, a {sort} of {abs(amount):.6g} MW."
        return Verification(False, message, outputs, imbalance_mw=amount)
    case, at, _ = obstacle.row
    kind, branch = period.ratings.flow_name(at)
    outage = period.grid.branches[period.ratings.outages[case - 1]] if case else None
    after = f" after the outage of '{outage}'" if outage else ""
    verb = "overloads" if kind == "branch" else "passes the limit of"
    message = f"{start} {verb} {kind} '{branch}' by {amount:.6g} MW{after}."
    return Verification(False, message, outputs, branch, outage, overload_mw=amount)
