"""What controls the voltage besides set points: tap changers, and laws for reactive power."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array

_no_numbers = partial(np.empty, 0)
_no_positions = partial(np.empty, 0, int)


def _no_ranges() -> Box:
    return Box(np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class ReactiveLaws:
    """By law: its unit gives `per_mw` Mvar for each MW, and what a curve says of its voltage.

    A power factor has a curve of zeros, and a Volt-VAr curve has no Mvar per MW.
    """

    columns: Array = field(default_factory=_no_positions)
    per_mw: Array = field(default_factory=_no_numbers)
    voltages: Array = field(default_factory=partial(np.empty, (0, 2)))  # of its points, rising
    mvar: Array = field(default_factory=partial(np.empty, (0, 2)))  # at those points
    # Whether it counts a MW that it takes as one that it gives, as a load with a power factor does.
    is_unsigned: Array = field(default_factory=partial(np.empty, 0, bool))

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def has_curves(self) -> bool:
        return bool(self.mvar.any())

    @cached_property
    def _slopes(self) -> Array:
        return np.diff(self.mvar) / np.diff(self.voltages)

    @property
    def steepest(self) -> Array:
        """By law, in Mvar for a per unit; none is above 0."""
        return self._slopes.min(1)

    def straightened(self, voltage: Array, change: float) -> "ReactiveLaws":
        """Straight lines through 0 Mvar at these voltages. Each is as steep as its curve can be
        over a `change` of the voltage."""
        slopes = np.maximum(self.steepest, -np.ptp(self.mvar, axis=1) / change)
        ends = np.array([-1.0, 1.0])
        return replace(self, voltages=voltage[:, None] + ends, mvar=slopes[:, None] * ends)

    def of_output(self, outputs: Array) -> Array:
        """By law, the Mvar that follow from rows of MW by column."""
        return outputs[:, self.columns] * self.slopes(outputs)

    def slopes(self, outputs: Array) -> Array:
        """By law, those Mvar for each MW."""
        takes = self.is_unsigned & (outputs[:, self.columns] < 0)
        return np.where(takes, -self.per_mw, self.per_mw)

    def of_voltage(self, voltage: Array) -> tuple[Array, Array]:
        """For rows of per unit by law: the curves' Mvar, and their slopes."""
        widths = np.diff(self.voltages)
        slopes = self._slopes
        passed = voltage[..., None] - self.voltages[:, :-1]
        mvar = self.mvar[:, 0] + np.vecdot(passed.clip(0, widths), slopes)
        return mvar, np.vecdot((passed >= 0) & (passed < widths), slopes)


@dataclass(frozen=True, eq=False)
class TapChangers:
    """The regulated transformers. A *regulator* moves the tap of one, or those of several that
    are set alike and watch one bus. A *state* has a position for each regulator."""

    # By transformer:
    names: tuple[str, ...] = ()
    regulators: Array = field(default_factory=_no_positions)
    # By regulator:
    buses: Array = field(default_factory=_no_positions)  # the bus that it watches
    band: Box = field(default_factory=_no_ranges)  # per unit, within which it rests
    range: Box = field(default_factory=_no_ranges)  # of its positions
    own: Array = field(default_factory=_no_numbers)  # the position that the network has
    raises: Array = field(default_factory=_no_numbers)  # the step, 1 or -1, at a low voltage
    is_continuous: Array = field(default_factory=partial(np.empty, 0, bool))
    # By branch of the grid that a tap changes:
    branches: Array = field(default_factory=_no_positions)
    moved_by: Array = field(default_factory=_no_positions)  # its regulator
    # As `Circuit.currents`, for each position from the lowest on.
    currents: Array = field(default_factory=partial(np.empty, (0, 1, 2, 2), complex))

    def __len__(self) -> int:
        return len(self.buses)

    def currents_at(self, states: Array) -> Array:
        """States by branches by 2 by 2. Between two positions, a parabola through three."""
        places = (states - self.range.lower)[:, self.moved_by]
        branches = np.arange(len(self.branches))
        if not self.is_continuous.any():
            return self.currents[branches, places.astype(int)]
        last = self.range.width[self.moved_by]
        middle = np.maximum(np.minimum(places.round(), last - 1), 1).astype(int)
        below, here, above = (self.currents[branches, middle + step] for step in (-1, 0, 1))
        part = (places - middle)[..., None, None]
        return here + part * (above - below) / 2 + part**2 * (above - 2 * here + below) / 2

    def names_of(self, chosen: Array) -> list[str]:
        """The transformers of the regulators that a mask chooses."""
        return [name for name, at in zip(self.names, self.regulators, strict=True) if chosen[at]]
