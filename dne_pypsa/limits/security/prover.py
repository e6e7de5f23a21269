"""Decides whether base points keep limits secure, with the proof that suits their size."""

from typing import NamedTuple

from dne_pypsa.limits.security.affine import AffineProof
from dne_pypsa.limits.security.corners import CornerProof
from dne_pypsa.limits.security.flow_limits import FlowLimits
from dne_pypsa.limits.security.participation import ParticipationProof
from dne_pypsa.limits.security.proof import Proof, Verdict
from dne_pypsa.limits.security.rows import SecurityRows, lists_all_rows
from dne_pypsa.limits.solver import Clock, Stuck
from dne_pypsa.model import Array, Box

# An affine proof has a column for each pair of a farm and a unit. With more pairs than this, its
# program takes too much of a one-minute time limit.
MOST_PAIRS = 10_000
_LOOSE = 1e-7  # MW; a group's range within this of its farms' sum restricts nothing


class WarmStart(NamedTuple):
    """What served a period with participation factors."""

    factors: Array  # by unit
    flow_rows: Array  # whose worst flows had a price
    width: float  # MW of range, when the factors were chosen


class Prover:
    """Keeps its security rows, corrective basis and warm start from one period to the next."""

    def __init__(self, flow_limits: FlowLimits, clock: Clock) -> None:
        self.flow_limits = flow_limits
        self.clock = clock
        self.security = SecurityRows(flow_limits)
        self.participation = ParticipationProof(self.security)
        self.corners = CornerProof(self.security, self.participation, clock)
        self.affine = AffineProof(self.security, self.corners, clock)
        self.warm_start: WarmStart | None = None

    def move_to(self, flow_limits: FlowLimits) -> bool:
        """Take on another period. False if the rows found so far are of no use there."""
        if flow_limits is not self.flow_limits:
            if self.security.complete or lists_all_rows(flow_limits):
                return False
            if not self.flow_limits.fits(flow_limits.period):
                return False
            self.flow_limits = flow_limits
            self.security.move_to(flow_limits)
            self.corners.move_to(flow_limits)
        self.affine.renew()
        return True

    def proof_for(self, limits: Box) -> Proof:
        """The rule of size. Farms or units that inject alike count as one."""
        period = self.flow_limits.period
        units = period.redispatch.alike_units
        farms = period.redispatch.alike_farms
        places = len(set(farms[limits.radius[: len(farms)] > 0].tolist()))
        is_box = len(limits.lower) == len(farms)
        if is_box and self.corners.takes(places):
            return self.corners
        pairs = (
            places * len(set(units[period.units.movable].tolist())) * period.ratings.outage_burden
        )
        return self.affine if self.affine.complete or pairs <= MOST_PAIRS else self.participation

    def check(self, base_points: Array, limits: Box, thorough: bool = False) -> Verdict:
        self.clock.remaining()
        period = self.flow_limits.period
        windows = period.units.windows(base_points)
        if len(self.security.violated(windows, limits)):
            return Verdict.BROKEN
        if self.security.complete:
            return Verdict.SECURE
        groups = period.farms.groups
        farms = period.redispatch.alike_farms
        windows = windows.pooled(period.redispatch.alike_units)
        limits = groups.pooled(limits, farms)
        box, totals = groups.split(limits)
        sums = Box(groups.members @ box.lower, groups.members @ box.upper)
        checked = limits if (totals.sides < sums.sides - _LOOSE).any() else box.pooled(farms)
        verdict = self.proof_for(checked).check(windows, checked, thorough)
        if verdict is Verdict.BROKEN and not len(self.security.violated(windows, limits)):
            raise Stuck
        return verdict
