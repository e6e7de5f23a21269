"""A study's AC power flow: our own solver for speed, with the toolkit's as the judge.

A *side* is a quantity with a sign, as in `Box.sides`: first all upper bounds, then all lower.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dne_pypsa.limits.ac.quantities import Quantities
from dne_pypsa.limits.ac.solver import AcSolver, Solutions
from dne_pypsa.model import Array, Box, Constraint, Period, System, Toolkit

_TOLERANCES = (5e-4, 0.1)  # per unit, and points of loading: less than a meter can tell
_AGREED = 0.2  # tolerances by which the two may differ, which leaves room for a user's own
_NO_BOUND = 1e5  # stands in for none; no voltage in per unit or loading in percent comes near it
_DENSE = 100_000  # entries; a product with fewer is done before SciPy has set up a sparse one


@dataclass(frozen=True, eq=False)
class Points:
    """Solved points, a row of each array for each."""

    names: tuple[str, ...]
    outputs: Array  # by column
    sides: Array  # -inf where there is no such quantity
    solutions: Solutions

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Points") -> "Points":
        outputs = np.concatenate([self.outputs, other.outputs])
        sides = np.concatenate([self.sides, other.sides])
        return Points(self.names + other.names, outputs, sides, self.solutions + other.solutions)


@dataclass(frozen=True, eq=False)
class _Worst:
    """What our solver found at a point that the toolkit has yet to see."""

    excess: float
    period: Period
    output: Array
    sides: Array


@dataclass(frozen=True, eq=False)
class _Setting:
    """A period on the nodes of its circuit, in MW and Mvar."""

    period: Period
    quantities: Quantities
    injection: Any  # nodes by columns
    standing: Array  # what is injected with all columns at zero


class PowerFlow:
    def __init__(self, toolkit: Toolkit, system: System, always_toolkit: bool = False) -> None:
        self.toolkit = toolkit
        self._band = system.band
        grid = system.grid
        self._always = always_toolkit or bool(toolkit.beyond_circuit)
        counts = len(grid.buses), len(grid.branches)
        kinds = np.array([Constraint.VOLTAGE, Constraint.AC_LOADING], object)
        # By side:
        self.tolerance = np.tile(np.repeat(_TOLERANCES, counts), 2)
        self.kinds = np.tile(kinds.repeat(counts), 2)
        self.is_voltage = np.tile(np.repeat([True, False], counts), 2)
        self.names = np.array((grid.buses + grid.branches) * 2, object)
        self._setting: _Setting | None = None
        self.forget()

    def forget(self) -> None:
        self.dispute = ""  # where the toolkit has contradicted our solver, in a user's words
        self._worst: _Worst | None = None

    def bounds(self, period: Period) -> Array:
        """By side."""
        percent = self.toolkit.most_loading(period)
        return Box.concatenate(self._band, Box(-percent, percent)).sides

    def _load(self, period: Period) -> _Setting:
        if not (self._setting and self._setting.period is period):
            old = self._setting
            circuit, other_power = self.toolkit.circuit(period)
            kept = old if old and old.quantities.solver.circuit is circuit else None
            quantities = kept.quantities if kept else Quantities(AcSolver(circuit))
            solver = quantities.solver
            if kept and kept.period.wiring is period.wiring:
                injection = kept.injection
            else:
                injection = solver.by_node @ period.wiring.injection
                injection = injection.toarray() if np.prod(injection.shape) < _DENSE else injection
            standing = other_power - solver.by_node @ period.demand
            self._setting = _Setting(period, quantities, injection, standing)
        return self._setting

    def solve(self, period: Period, named: dict[str, Array]) -> tuple[Points, list[str]]:
        """The points that have a solution, and the names of those that have none."""
        setting = self._load(period)
        outputs = np.array(list(named.values()))
        solver = setting.quantities.solver
        circuit = setting.quantities.solver.circuit
        power = (outputs @ setting.injection.T + setting.standing) * (1 / circuit.base_mva)
        if circuit.shares_slack:
            power -= (power.real @ ~solver.is_slack)[:, None] * circuit.slack_shares
        with np.errstate(all="ignore"):
            solutions = solver.solve(power)
        values = setting.quantities.values(solutions.voltage)
        solved = solutions.solved
        # Only the toolkit can tell that there is no solution.
        is_open = self._always or self.dispute or not solved.all()
        if is_open:
            asked = ~solved | self._always | bool(self.dispute)
            values[asked] = np.copysign(self.toolkit.run(period, outputs[asked]), values[asked])
            solved = ~np.isnan(values).all(1) | ~asked
        sides = np.fmax(np.concatenate([values, -values], 1), -np.inf)
        if not is_open:
            return Points(tuple(named), outputs, sides, solutions), []
        names = np.array(list(named), object)
        points = Points(tuple(names[solved]), outputs[solved], sides[solved], solutions[solved])
        return points, list(names[~solved])

    def gradients(self, period: Period, points: Points, at: Array, sides: Array) -> Array:
        """For each of the sides at its own point, the change per MW of every column."""
        setting = self._load(period)
        backwards, quantities = np.divmod(sides, len(self.names) // 2)
        by_node = setting.quantities.gradients(points.solutions, at, quantities)
        return by_node @ setting.injection * (1 - 2 * backwards)[:, None]

    def response(
        self, period: Period, points: Points, at: int, sides: Array, change: Array
    ) -> Array:
        """At one point, the change in the sides for each column of `change` by column."""
        setting = self._load(period)
        backwards, quantities = np.divmod(sides, len(self.names) // 2)
        injected = setting.injection @ change
        found = setting.quantities.response(points.solutions[[at]], quantities, injected)
        return found * (1 - 2 * backwards)[:, None]

    def remember_worst(self, period: Period, points: Points, bounds: Array) -> None:
        """Keep the point that has come nearest to a bound so far. With no bound at all, it is
        that of the highest loading."""
        if self._always or self.dispute or not len(points):
            return
        excess = (points.sides - np.minimum(bounds, _NO_BOUND)) / self.tolerance
        at = int(excess.max(1).argmax())
        if self._worst is None or excess[at].max() > self._worst.excess:
            self._worst = _Worst(excess[at].max(), period, points.outputs[at], points.sides[at])

    def confirm(self) -> bool:
        """Have the toolkit judge that point. If it disagrees on any voltage or loading there, it
        solves all points from now on."""
        worst = self._worst
        self._worst = None
        if worst is None:
            return True
        (theirs,) = self.toolkit.run(worst.period, worst.output[None])
        ours = abs(worst.sides[: len(theirs)])
        tolerance = self.tolerance[: len(theirs)]
        apart = np.where(np.isinf(ours), 0, np.nan_to_num(abs(ours - theirs), nan=np.inf))
        side = int((apart / tolerance).argmax())
        if apart[side] > _AGREED * tolerance[side]:
            found = "no value" if np.isnan(theirs[side]) else f"{theirs[side]:.4f}"
            what = "voltage at" if self.is_voltage[side] else "loading of"
            self.dispute = (
                f"At {worst.period.snapshot}, {self.toolkit.name} gives {found} for the {what} "
                f"'{self.names[side]}', and the fast solver {ours[side]:.4f}."
            )
        return not self.dispute
