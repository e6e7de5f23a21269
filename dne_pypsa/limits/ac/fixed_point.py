"""The power flow of a circuit in which only slacks set the voltage, as in a distribution grid.

With ΔY for what the taps change, the steps V ← V₀ + Y⁻¹·(conj(S/V) - ΔY·V) need one factorisation
for all points and periods. So do slopes. A quantity that moves by Re(c·dV) moves by
Re(λ·conj(dS/V)), where λ is the limit of the steps

    λ ← Y⁻ᵀ·(c - conj(λ)·S/V² - ΔYᵀ·λ)

Each step of either kind shrinks the error to about the voltage drop's share of it. Along a steep
Volt-VAr curve they would swing ever wider, so its Mvar follow with damping and momentum, as in
Polyak's heavy ball. Arrays have a row for each point, and leave out the slacks.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dne_pypsa.limits.ac.control import Entries, Inverters
from dne_pypsa.model import Array

_SETTLED = 1e-6  # per unit in the last step, 500 times less than the check allows
_MOST_STEPS = 40  # a point that needs more is solved faster by Newton's method
_FEWEST_STEPS = 4  # each gains a digit or two, so to test for the end any sooner is wasted
# Of the slopes' size, in the last step. The error that is left is then far less than a tangent's
# own, and slopes only steer the search: verdicts rest on solved points.
_SLOPES_SETTLED = 0.01
_MOST_SLOPE_STEPS = 4  # beyond these, a Jacobian is faster
_ROUNDING = 1e-9  # per unit of admittance


def _factors(matrix: Any) -> Any:
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", relax=1)


class FixedPoint:
    def __init__(
        self, admittance: Any, free: Array, slacks: Array, tapped: Entries, inverters: Inverters
    ) -> None:
        """`slacks` has their voltages, and zeros at the `free` nodes. `tapped` is where ΔY is.
        Raises a RuntimeError if the circuit is in resonance."""
        rows = admittance[free]
        self._factors = _factors(rows[:, free])
        self._transposed = _factors(rows[:, free].T)
        self._unloaded = -self._factors.solve(rows @ slacks)
        places = np.full(len(slacks), -1)
        places[free] = np.arange(len(free))
        self._tapped = Entries(places[tapped.rows], places[tapped.columns], len(free))
        # By entry and free node, the voltages that the slacks drive through a unit of admittance.
        driven = tapped.times(np.eye(len(tapped.rows)), slacks)[:, free]
        self._driven = -self._factors.solve(driven.T.astype(complex)).T
        self._inverters = inverters
        if inverters.laws.has_curves:
            self._homes = places[inverters.nodes]  # what a unit at a slack gives is left out
            self._by_node = 1j * inverters.by_node[:, free]
            # With every curve at its steepest, the most that a change of voltage comes back as.
            steepest = abs(inverters.laws.steepest) @ self._by_node
            root = np.sqrt(1 + abs(self._factors.solve(steepest)).max())
            self._damping = (2 / (root + 1)) ** 2
            self._momentum = ((root - 1) / (root + 1)) ** 2

    def _acts_inside(self, tapping: Array) -> bool:
        """A tap on the side of a slack changes only the current that the slack drives."""
        return bool(tapping.size and (abs(tapping[:, self._tapped.rows >= 0]) > _ROUNDING).any())

    def voltages(self, power: Array, tapping: Array) -> tuple[Array, Array]:
        """`tapping` has the entries of ΔY. Also tells which points have settled."""
        unloaded = self._unloaded + tapping @ self._driven if tapping.size else self._unloaded
        acts_inside = self._acts_inside(tapping)
        has_curves = self._inverters.laws.has_curves
        now = unloaded
        given = power
        curved = pushed = lacking = np.zeros((len(power), 1))
        for done in range(_MOST_STEPS):
            before = now
            current = (given / now).conj()
            if acts_inside:
                current -= self._tapped.times(tapping, now)
            now = unloaded + self._factors.solve(current.T).T
            if has_curves:
                wanted = self._inverters.of_voltage(abs(now[:, self._homes]))[0] @ self._by_node
                lacking = wanted - curved
                pushed = self._damping * lacking + self._momentum * pushed
                curved = curved + pushed
                given = power + curved
            if done >= _FEWEST_STEPS and (step := abs(now - before)).max() < _SETTLED:
                if has_curves:  # momentum can also come to a stop beside the solution
                    step = abs(self._factors.solve(lacking.T).T)
                if step.max() < _SETTLED:
                    break
        return now, step.max(1) < _SETTLED

    def slopes(
        self, voltage: Array, power: Array, tapping: Array, points: Array, weights: Array
    ) -> Array | None:
        """For rows of c at their `points`, per unit of active power in the real part and of
        reactive power in the imaginary one. None if slow to settle."""
        total = step = self._transposed.solve(weights.T).T
        least = _SLOPES_SETTLED**2 * _squared(total)
        feedback = (-power / voltage**2)[points]
        acts_inside = self._acts_inside(tapping)
        for _ in range(_MOST_SLOPE_STEPS):
            given = step.conj() * feedback
            if acts_inside:
                given -= self._tapped.transposed_times(tapping[points], step)
            step = self._transposed.solve(given.T).T
            total = total + step
            if (_squared(step) <= least).all():
                return total * (1 / voltage.conj())[points]
        return None


def _squared(rows: Array) -> Array:
    return np.vecdot(rows, rows).real
