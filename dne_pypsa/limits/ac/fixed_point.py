"""The power flow of a circuit in which only slacks set the voltage, as in a distribution grid.

The steps V ← V₀ + Y⁻¹·conj(S/V) need one factorisation for all points and periods. So do slopes.
A quantity that moves by Re(c·dV) moves by Re(λ·conj(dS/V)), where λ is the limit of the steps

    λ ← Y⁻ᵀ·(c - conj(λ)·S/V²)

Each step of either kind shrinks the error to about the voltage drop's share of it. Arrays have a
row for each point, and leave out the slacks.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dne_pypsa.model import Array

_SETTLED = 1e-6  # per unit in the last step, 500 times less than the check allows
_MOST_STEPS = 30  # a point that needs more is solved faster by Newton's method
_FEWEST_STEPS = 4  # each gains a digit or two, so to test for the end any sooner is wasted
# Of the slopes' size, in the last step. The error that is left is then far less than a tangent's
# own, and slopes only steer the search: verdicts rest on solved points.
_SLOPES_SETTLED = 0.01
_MOST_SLOPE_STEPS = 4  # beyond these, a Jacobian is faster


def _factors(matrix: Any) -> Any:
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", relax=1)


class FixedPoint:
    def __init__(self, admittance: Any, from_slacks: Array) -> None:
        """`from_slacks` are the currents that the slacks' voltages alone would need. Raises a
        RuntimeError if the circuit is in resonance."""
        self._factors = _factors(admittance)
        self._transposed = _factors(admittance.T)
        self._unloaded = -self._factors.solve(from_slacks)

    def voltages(self, power: Array) -> tuple[Array, Array]:
        """Also tells which points have settled."""
        now = self._unloaded
        for done in range(_MOST_STEPS):
            before = now
            now = self._unloaded + self._factors.solve((power / now).conj().T).T
            if done >= _FEWEST_STEPS and (step := abs(now - before)).max() < _SETTLED:
                break
        return now, step.max(1) < _SETTLED

    def slopes(self, voltage: Array, power: Array, points: Array, weights: Array) -> Array | None:
        """Per unit of active power, for rows of c at their `points`. None if slow to settle."""
        total = step = self._transposed.solve(weights.T).T
        least = _SLOPES_SETTLED**2 * _squared(total)
        feedback = (-power / voltage**2)[points]
        for _ in range(_MOST_SLOPE_STEPS):
            step = self._transposed.solve((step.conj() * feedback).T).T
            total = total + step
            if (_squared(step) <= least).all():
                return (total * (1 / voltage.conj())[points]).real
        return None


def _squared(rows: Array) -> Array:
    return np.vecdot(rows, rows).real
