"""What the farms may give in one period: plants, envelopes, and what nobody controls."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dne_pypsa.model.box import Box
from dne_pypsa.model.columns import Setters
from dne_pypsa.model.grid import Array
from dne_pypsa.model.groups import Groups


@dataclass(frozen=True, eq=False)
class Farms:
    """Arrays are by farm, in MW of injection."""

    # The table's. In a decision that of a solar farm may close at night, and that of an
    # uncontrolled farm is what the proof has to cover.
    range: Box
    forecast: Array  # of an envelope, the network's set point
    groups: Groups
    setters: Setters
    pinned_schedule: Array | None = None  # the one that goes with a user's own base points

    def __len__(self) -> int:
        return len(self.forecast)

    @cached_property
    def offered(self) -> Array:
        """The forecast as far as the grid may count on it. An owner is free to do nothing."""
        return np.where(self.setters.envelopes, 0.0, self.forecast)

    @cached_property
    def least(self) -> Array:
        """What each gives when it is curtailed in full."""
        return np.where(self.setters.plants, self.range.lower, self.offered)

    @cached_property
    def curtailable(self) -> Array:
        """The part of a plant's forecast that a cap can take. Pro rata shares count from it."""
        return self.offered - self.least

    def up_to(self, available: Array) -> Box:
        """The outputs that limits can make of what is available, or of each row of that."""
        if self.setters.are_plants:
            return Box(self.least, available)
        cut = np.where(self.setters.uncontrolled, available, self.least)
        return Box(np.minimum(cut, available), np.maximum(cut, available))

    @property
    def offers(self) -> Box:
        return self.up_to(self.offered)

    @property
    def schedules(self) -> Box:
        """What they may give in the base case."""
        if self.pinned_schedule is not None:
            return Box(self.pinned_schedule, self.pinned_schedule)
        return self.offers

    @cached_property
    def widest(self) -> Box:
        """The widest limits, of the farms and then the groups."""
        with_totals = self.groups.with_totals
        return Box(with_totals(self.range.lower), with_totals(self.range.upper))

    @cached_property
    def are_chosen(self) -> Array:
        """By side, whether a method is free to choose it: that of a plant, or of a group."""
        return np.tile(np.r_[self.setters.plants, np.ones(len(self.groups), bool)], 2)

    @cached_property
    def are_uncontrolled(self) -> Array:
        """By side of the farms' own ranges."""
        return np.tile(self.setters.uncontrolled, 2)

    @cached_property
    def least_sides(self) -> Array:
        """An envelope contains 0, and an uncontrolled farm's limits are its whole range."""
        widest = self.widest
        is_envelope = np.tile(np.r_[self.setters.envelopes, np.zeros(len(self.groups), bool)], 2)
        of_others = np.where(is_envelope, 0.0, widest.sides)
        return np.where(self.are_chosen, Box(widest.upper, widest.lower).sides, of_others)

    def covering(self, limits: Box) -> Box:
        """With every side at least at `least_sides`."""
        if self.setters.are_plants:
            return limits
        return Box.from_sides(np.maximum(limits.sides, self.least_sides))

    def at_schedule(self, scheduled: Array, limits: Box) -> Box:
        """The `limits`, with no range for any plant."""
        return limits.with_sides(self.are_chosen, Box(scheduled, scheduled))

    def have_range(self, limits: Box) -> bool:
        """Whether any plant has."""
        return bool(limits.width[: len(self)][self.setters.plants].any())

    def capped(self, limits: Box, available: Array) -> Array:
        """What the limits let through, of one output or of each row."""
        output = self.groups.capped(limits, available)
        if self.setters.are_plants:
            return output
        kept_in = np.maximum(output, limits.lower[: len(self)])
        output = np.where(self.setters.envelopes, kept_in, output)
        return np.where(self.setters.uncontrolled, available, output)

    def uncontrolled_part(self, output: Array) -> Array:
        return np.where(self.setters.uncontrolled, output, 0.0)
