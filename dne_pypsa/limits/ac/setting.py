"""One period as our own solver sees it: from outputs by column to solutions, and back to slopes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dne_pypsa.limits.ac.control import DENSE, Inverters
from dne_pypsa.limits.ac.points import Points
from dne_pypsa.limits.ac.quantities import Quantities
from dne_pypsa.limits.ac.regulators import Regulators, Resting
from dne_pypsa.limits.ac.solver import AcSolver, Solutions
from dne_pypsa.model import Array, Period, Toolkit

_FELT = 1e-3  # of a change at a tap's bus; less would change no slope by more than its own error


@dataclass(frozen=True, eq=False)
class Setting:
    """A period on the nodes of its circuit, in MW and Mvar."""

    period: Period
    quantities: Quantities
    regulators: Regulators
    injection: Any  # nodes by columns
    standing: Array  # what is injected with all columns at zero

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, toolkit: Toolkit, period: Period, old: "Setting | None") -> Self:
        """It takes from an `old` one whatever has not changed."""
        circuit, other_power = toolkit.circuit(period)
        kept = old if old and old.solver.circuit is circuit else None
        if kept:
            solver = kept.solver
            parts = kept.quantities, kept.regulators
        else:
            inverters = Inverters.of(circuit, toolkit.laws, period.columns.buses)
            solver = AcSolver(circuit, toolkit.taps, inverters)
            parts = Quantities(solver), Regulators(solver)
        if kept and kept.period.wiring is period.wiring:
            injection = kept.injection
        else:
            injection = solver.by_node @ period.wiring.injection
            injection = injection.toarray() if np.prod(injection.shape) < DENSE else injection
        return cls(period, *parts, injection, other_power - solver.by_node @ period.demand)

    @property
    def solver(self) -> AcSolver:
        return self.quantities.solver

    def power(self, outputs: Array) -> Array:
        """In per unit by node, with all that does not follow the voltage."""
        solver = self.solver
        circuit = solver.circuit
        inverters = solver.inverters
        power = (outputs @ self.injection.T + self.standing) * (1 / circuit.base_mva)
        if len(inverters.laws):
            power += 1j * (inverters.of_output(outputs) @ inverters.by_node)
        if circuit.shares_slack:
            power -= (power.real @ ~solver.is_slack)[:, None] * circuit.slack_shares
        return power

    def reactive(self, outputs: Array, solutions: Solutions) -> Array:
        """By solution and law, in Mvar."""
        inverters = self.solver.inverters
        return inverters.given(outputs, abs(solutions.voltage[:, inverters.nodes]))

    @np.errstate(all="ignore")
    def held(self, outputs: Array, states: Array) -> Resting:
        """Each point in its own state, whether the taps rest there or not."""
        solutions = self.solver.solve(self.power(outputs), states)
        counts = np.ones((len(outputs), len(self.regulators.zones)), bool)
        hunts = np.zeros(states.shape, bool)
        return Resting(solutions, np.arange(len(outputs)), counts, hunts, solutions.solved)

    @np.errstate(all="ignore")
    def solve(self, outputs: Array, states: Array | None) -> Resting:
        """In every state that rests, or with the discrete taps held at `states`."""
        taps = self.solver.taps
        if states is not None and taps.is_continuous.any():
            return self.regulators.partly_held(self.power(outputs), states)
        if states is not None:
            return self.held(outputs, states)
        if not len(taps) or self.regulators.are_too_many:
            return self.held(outputs, taps.own[None].repeat(len(outputs), 0))
        return self.regulators.resting(self.power(outputs))

    def gradients(self, points: Points, solutions: Array, quantities: Array) -> Array:
        """For each quantity at its own solution, the change per MW of every column."""
        taps = self.solver.taps
        found = self._with_taps_held(points, solutions, quantities)
        if taps.is_continuous.any():
            shares = self.regulators.taken_back(points.solutions.states[solutions], quantities)
            which, regulators = np.nonzero(abs(shares) > _FELT)
            watched = self._with_taps_held(points, solutions[which], taps.buses[regulators])
            np.subtract.at(found, which, shares[which, regulators, None] * watched)
        return found

    def _with_taps_held(self, points: Points, solutions: Array, quantities: Array) -> Array:
        by_node = self.quantities.gradients(points.solutions, solutions, quantities)
        found = np.ascontiguousarray(by_node.real) @ self.injection
        inverters = self.solver.inverters
        if len(inverters.laws):
            outputs = points.outputs[points.owners[solutions]]
            per_mw = inverters.per_mw(outputs) * (inverters.nodes >= 0)
            found[:, inverters.laws.columns] += by_node.imag[:, inverters.nodes] * per_mw
        return found

    def response(self, points: Points, at: int, quantities: Array, change: Array) -> Array:
        """At one point, the change in the quantities for each column of `change` by column. It is
        rough, since the taps are held in any one of their states."""
        injected = self.injection @ change
        inverters = self.solver.inverters
        if len(inverters.laws):
            mvar = inverters.per_mw(points.outputs[[at]]) * change[inverters.laws.columns].T
            injected = injected + 1j * self.solver.circuit.base_mva * (mvar @ inverters.by_node).T
        solution = points.solutions[points.sources[at, :1]]
        return self.quantities.response(solution, quantities, injected)
