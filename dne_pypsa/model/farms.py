"""What the farms may give in one period."""

from dataclasses import dataclass
from functools import cached_property

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.groups import Groups


@dataclass(frozen=True, eq=False)
class Farms:
    """Arrays are by farm, in MW."""

    range: Box  # the table's, but that of a solar farm may close at night
    forecast: Array
    groups: Groups
    pinned_schedule: Array | None = None  # the one that goes with a user's own base points

    def __len__(self) -> int:
        return len(self.forecast)

    @property
    def least(self) -> Array:
        """What each gives when it is curtailed in full."""
        return self.range.lower

    @cached_property
    def curtailable(self) -> Array:
        """The part of the forecast that a cap can take. Pro rata shares are shares of this."""
        return self.forecast - self.least

    def up_to(self, available: Array) -> Box:
        """The outputs that caps can make of what is available."""
        return Box(self.least, available)

    @property
    def schedules(self) -> Box:
        """What they may give in the base case."""
        if self.pinned_schedule is not None:
            return Box(self.pinned_schedule, self.pinned_schedule)
        return self.up_to(self.forecast)

    @cached_property
    def widest(self) -> Box:
        """The widest limits, of the farms and then the groups."""
        with_totals = self.groups.with_totals
        return Box(with_totals(self.range.lower), with_totals(self.range.upper))
