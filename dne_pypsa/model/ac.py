"""A network's AC model as plain arrays, and what the AC check needs of a toolkit.

The *quantities* are each bus's voltage in per unit, then each branch's loading in percent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from scipy import sparse

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Period
from dne_pypsa.model.system import System
from dne_pypsa.model.voltage_control import ReactiveLaws, TapChangers


@dataclass(frozen=True, eq=False)
class Circuit:
    """A toolkit's nodes and branches, in per unit of `base_mva`. It may have more of both than
    the grid has, such as the loose end of a line behind an open switch."""

    base_mva: float
    admittance: sparse.csr_array  # nodes by nodes
    # By node:
    is_slack: Array
    is_regulated: Array  # whether its voltage magnitude has a set point, as a slack's has too
    set_points: Array  # complex; they count where a node is regulated
    reactive: Box  # what those who regulate it may give, before they let the voltage go
    slack_shares: Array  # its part of a distributed slack; all zero without one
    # By branch:
    ends: Array  # its two nodes
    currents: Array  # 2 by 2: the current into each end, for a unit voltage at each end
    shift: Array  # radians
    # By bus and by branch of the grid; -1 for those with no AC power flow:
    nodes: Array
    branches: Array
    # By branch of the grid:
    full: Array  # at each end, the current or apparent power that is a loading of 100 %
    by_power: Array  # whether that is an apparent power
    law_limits: Box  # by law for reactive power, the Mvar that its unit can give

    @cached_property
    def shares_slack(self) -> bool:
        return bool(self.slack_shares.any())


class Toolkit(Protocol):
    """pandapower or PyPSA, on copies of the user's network. No call depends on an earlier one."""

    name: str  # of its power flow, for users
    beyond_circuit: list[str]  # the devices and options in use that a `Circuit` cannot express
    notes: list[str]  # what it assumes, and a user should act on
    laws: ReactiveLaws  # their units have no reactive power of their own
    taps: TapChangers
    runs_controllers: bool
    # Where controllers that are no regulators can start from: their own state, which is 0, or
    # those of the lowest and the highest voltage, which are -1 and 1.
    leanings: tuple[int, ...]

    @property
    def contents(self) -> list[Any]:
        """The tables and arrays that its results depend on."""

    def circuit(self, period: Period) -> tuple[Circuit, Array]:
        """With the MVA that each node injects besides the period's demand and outputs."""

    def most_loading(self, period: Period) -> Array:
        """By branch, in percent."""

    def alike(self, system: System) -> Array:
        """By snapshot, a row that is the same wherever the circuit is, ratings aside."""

    def series(self, first: Period, steps: Array) -> tuple[Array, Array]:
        """For snapshots that are alike, a row each: the MVA that `circuit` gives, and the most
        loading in percent of the sizes that the `first` has."""

    def run(self, period: Period, outputs: Array, reactive: Array, states: Array) -> Array:
        """The quantities from its public power flow, for each row of outputs by column, of Mvar
        by law and of positions by regulator. The taps stay there.

        They are NaN where there is no supply, and throughout a row that does not converge.
        """

    def settle(
        self, period: Period, output: Array, reactive: Array, start: Array, leaning: int
    ) -> tuple[Array, Array]:
        """As `run` for one point, but the taps move. Gives the quantities and the states: one row
        if they come to rest, and two if they hunt."""
