"""The decisions made for a period."""

from dataclasses import dataclass

from dne_pypsa.model.box import Box
from dne_pypsa.model.columns import Columns
from dne_pypsa.model.constraints import Reason
from dne_pypsa.model.grid import Array
from dne_pypsa.model.groups import Groups


@dataclass(frozen=True, eq=False)
class Participation:
    """The proof that a plan carries when it was built with participation factors."""

    factors: Array  # by movable unit
    reasons: list[Reason]  # by side; empty if the program that set the limits is gone

    @property
    def fills_a_branch(self) -> bool:
        return any(each.branch for each in self.reasons)


@dataclass(frozen=True, eq=False)
class Plan:
    """Limits with base points that keep them secure."""

    box: Box
    base_points: Array
    scheduled: Array  # the farms' output in the base case, (6)
    optimal: bool = True
    missed_bound: int = 0
    costs: Array | None = None  # per hour at each cost sample, once they are known
    participation: Participation | None = None
    dispatches: tuple[Array, ...] = ()  # those that the program which chose it has paid for

    def base_case(self, columns: Columns) -> Array:
        """The base points and the schedule, by column."""
        return columns.join(self.base_points, self.scheduled)

    def towards(self, other: "Plan", share: float) -> "Plan":
        """A part of the way to another plan."""
        base_points = self.base_points + share * (other.base_points - self.base_points)
        scheduled = self.scheduled + share * (other.scheduled - self.scheduled)
        return Plan(self.box.towards(other.box, share), base_points, scheduled, optimal=False)

    def with_totals(self, groups: Groups) -> "Plan":
        """With ranges for the groups that admit whatever their farms' do."""
        box = Box(groups.with_totals(self.box.lower), groups.with_totals(self.box.upper))
        return Plan(box, self.base_points, self.scheduled, optimal=False)

    @property
    def known_reasons(self) -> list[Reason]:
        return self.participation.reasons if self.participation else []
