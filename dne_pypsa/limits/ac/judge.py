"""Points solved by the toolkit. It knows no law for reactive power, so its runs are repeated until
each unit gives what its law says of the voltage that the toolkit finds."""

from collections.abc import Callable

import numpy as np

from dne_pypsa.limits.ac.control import Inverters
from dne_pypsa.model import Array, Period, Toolkit

_AGREED = 1e-4  # of a curve's largest Mvar; less moves no voltage by a hundredth of the tolerance
_EXACT = 3e-6  # per unit; our own solution is no nearer, which counts on a steep curve
_LEAST_SHARE = 1e-3  # of a step; the steepest curve that is allowed needs a hundredth
_MOST_RUNS = 40  # from our own solution it takes one, and from any other about ten


class Judge:
    """Arrays have a row for each point, and `guess` is what the laws give in our own solution."""

    def __init__(self, toolkit: Toolkit, period: Period, inverters: Inverters) -> None:
        self._toolkit = toolkit
        self._period = period
        self._inverters = inverters

    def run(self, outputs: Array, guess: Array, states: Array) -> Array:
        """The quantities, with the taps held."""

        def run(rows: Array, reactive: Array) -> Array:
            return self._toolkit.run(self._period, outputs[rows], reactive, states[rows])

        return self._lawful(run, outputs, guess)

    def settle(
        self, output: Array, guess: Array, start: Array, leaning: int
    ) -> tuple[Array, Array]:
        """For one point: the quantities and the states at which the toolkit's taps end."""
        states = start[None]
        values = np.empty(0)

        def run(_: Array, reactive: Array) -> Array:
            nonlocal states, values
            start = states[0]
            values, states = self._toolkit.settle(self._period, output, reactive[0], start, leaning)
            return values[:1]

        first = self._lawful(run, output[None], guess[None])
        return (first, states[:1]) if np.isnan(first).all() else (values, states)

    def _lawful(self, run: Callable[[Array, Array], Array], outputs: Array, guess: Array) -> Array:
        """Plain repetition swings ever wider on a steep curve, so Aitken's rule cuts each step."""
        inverters = self._inverters
        laws = inverters.laws
        rows = np.arange(len(outputs))
        values = run(rows, guess)
        if not laws.has_curves:
            return values
        buses = self._period.columns.buses[laws.columns]
        allowed = _AGREED * abs(laws.mvar).max(1) - _EXACT * laws.steepest + 1e-12
        reactive = guess.copy()
        shares = np.full(len(rows), 0.5)
        before = None
        for _ in range(_MOST_RUNS):
            lacking = np.nan_to_num(inverters.given(outputs, values[:, buses]) - reactive)
            rows = np.flatnonzero((abs(lacking) > allowed).any(1))
            if not len(rows):
                return values
            if before is not None:
                change = lacking - before
                ratio = -np.vecdot(before, change) / np.vecdot(change, change).clip(1e-300)
                shares = (shares * ratio).clip(_LEAST_SHARE, 1)
            before = lacking
            reactive[rows] += shares[rows, None] * lacking[rows]
            values[rows] = run(rows, reactive[rows])
        values[rows] = np.nan
        return values
