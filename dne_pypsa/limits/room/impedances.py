"""The power flow of a small circuit in which only slacks set the voltage, at the pace of a matrix
product. It serves where a year is solved for every bus.

With U for each voltage as a share of that at no load, the steps are U ← 1 + Z·conj(S/U), as in
`ac.fixed_point`. Here Z is dense and in single precision, and a solution starts from a near one.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from dne_pypsa.limits.ac.control import TapAdmittances
from dne_pypsa.limits.ac.regulators import EDGE, Regulators
from dne_pypsa.limits.ac.solver import AcSolver
from dne_pypsa.model import Array

_MOST_NODES = 600  # beyond these, sparse factors are faster
_MOST_REGULATORS = 3  # their positions multiply
_SETTLED = 2e-5  # per unit in the last step; the error that is left is about a tenth of it
_MOST_STEPS = 25  # a point that needs more is near a collapse, and is left to Newton's method
_OF_STEP = 0.2  # of a tap's step at no load, by which it may differ under load
_OWN_DIRECTION = np.array([1.0, -1.0])  # by end, the sign of what flows into a branch there
State = tuple[float, ...]  # by regulator, its position


def has_impedances(regulators: Regulators) -> bool:
    solver = regulators.solver
    inverters = solver.inverters
    return bool(
        len(solver.is_slack) <= _MOST_NODES
        and solver.fixed_point
        and not (inverters.laws.has_curves or np.isfinite(inverters.limits.sides).any())
        and not (solver.circuit.shares_slack or solver.taps.is_continuous.any())
        and len(solver.taps) <= _MOST_REGULATORS
        and (regulators.zones.sum(1) <= 1).all()
        and (regulators.step > 0).all()
    )


class Impedances:
    """With the taps in one state. Powers are conjugates, in per unit by node."""

    def __init__(self, solver: AcSolver, state: State) -> None:
        circuit = solver.circuit
        taps = solver.taps
        count = len(solver.is_slack)
        free = ~solver.is_slack
        admittance = circuit.admittance.toarray()
        currents = circuit.currents.copy()
        if len(taps):
            tapped = TapAdmittances(circuit, taps)
            places = tapped.entries.rows, tapped.entries.columns
            np.add.at(admittance, places, tapped.at(np.array([state]))[0])
            currents[circuit.branches[taps.branches]] = taps.currents_at(np.array([state]))[0]
        impedance = np.zeros((count, count), complex)
        impedance[np.ix_(free, free)] = np.linalg.inv(admittance[np.ix_(free, free)])
        unloaded = solver.no_load * solver.is_slack
        unloaded = unloaded - impedance @ (admittance @ unloaded)
        impedance /= unloaded.conj()
        self.unloaded = abs(unloaded).astype(np.float32)
        self._impedance = (impedance / unloaded[:, None]).astype(np.complex64)
        self._nodes = circuit.nodes
        self._by_power = circuit.by_power
        # By branch and end, in percent. They are turned so that active power is the real part.
        self._ends = ends = circuit.ends[circuit.branches]
        percent = 100 / circuit.full * (circuit.branches >= 0)[:, None]
        scale = percent * _OWN_DIRECTION * (abs(unloaded) / unloaded)[ends]
        weights = (scale[..., None] * currents[circuit.branches]).ravel()
        places = np.arange(ends.size).repeat(2), np.tile(ends, 2).ravel()
        of_voltage = sparse.csr_array((weights, places), shape=(ends.size, count))
        self._idle = (of_voltage @ unloaded).reshape(-1, 2).astype(np.complex64)
        self._shares = (of_voltage @ impedance).reshape(-1, 2, count).astype(np.complex64)
        self._sizes = abs(self._shares).max(1)

    @np.errstate(all="ignore")
    def solve(self, power: Array, guess: Array) -> tuple[Array, Array, Array]:
        """The U, the currents that they come from, and which periods have settled."""
        found: Array = np.empty(0)
        drawn = found
        going = np.arange(power.shape[1])
        now = guess
        for step in range(_MOST_STEPS):
            squared = abs(now)
            squared *= squared
            current = power * now
            current *= np.reciprocal(squared, squared)
            before = now
            now = self._impedance @ current
            now += 1
            is_open = ~(abs(now - before).max(0) < _SETTLED)
            # To set some periods aside costs about as much as a step of a third of them.
            if is_open.mean() > 0.7 and step < _MOST_STEPS - 1:
                continue
            if found.size:
                found[:, going] = now
                drawn[:, going] = current
            else:
                found = now
                drawn = current
            going = going[is_open]
            if not len(going):
                break
            now = now.compress(is_open, 1)
            power = power.compress(is_open, 1)
        settled = np.ones(guess.shape[1], bool)
        settled[going] = False
        found[:, going] = 1
        drawn[:, going] = 0
        return found, drawn, settled

    def slopes(self, shares: Array, nodes: Array, power: Array) -> Array:
        """Roughly, the change in U for more power at some nodes."""
        return self._impedance[:, nodes] @ (power / shares[nodes].conj())

    def peaks(self, magnitudes: Array, drawn: Array) -> Array:
        """By side, a value that none of these solutions exceeds."""
        highest = magnitudes.max(1)
        loadings = abs(self._idle).max(1) + self._sizes @ abs(drawn).max(1)
        loadings *= np.where(self._by_power, highest[self._ends].max(1), 1)
        lowest = magnitudes.min(1)
        return np.concatenate([highest[self._nodes], loadings, -lowest[self._nodes], loadings])

    def values(self, magnitudes: Array, drawn: Array, quantities: Array) -> Array:
        """For quantities in rising order."""
        buses = len(self._nodes)
        voltages = magnitudes[self._nodes[quantities[quantities < buses]]]
        branches = quantities[quantities >= buses] - buses
        current = self._shares[branches].reshape(-1, len(drawn)) @ drawn
        current = current.reshape(len(branches), 2, drawn.shape[1])
        current += self._idle[branches, :, None]
        loadings = abs(current)
        if self._by_power[branches].any():
            factors = magnitudes[self._ends[branches]]
            loadings *= np.where(self._by_power[branches, None, None], factors, 1)
        fuller = np.maximum(loadings[:, 0], loadings[:, 1])
        return np.vstack([voltages, np.copysign(fuller, current[:, 0].real + current[:, 1].real)])


@dataclass(frozen=True, eq=False)
class Solved:
    """The periods at which the taps rest in one state."""

    state: State
    impedances: Impedances
    periods: Array
    shares: Array  # U
    magnitudes: Array
    drawn: Array


class States:
    """Finds every state in which the taps rest, for regulators that have a zone each."""

    def __init__(self, regulators: Regulators) -> None:
        self._regulators = regulators
        self._taps = regulators.taps
        self._watched = regulators.solver.circuit.nodes[self._taps.buses]
        self._known: dict[State, Impedances] = {}

    def at(self, state: State) -> Impedances:
        if state not in self._known:
            self._known[state] = Impedances(self._regulators.solver, state)
        return self._known[state]

    def resting(self, power: Array, guess: Array, seeds: dict[State, Array]) -> list[Solved]:
        """From the `seeds`, which are masks by period. A period is left out if any of its states
        has no solution, or if none rests."""
        found = []
        waiting = dict(seeds)
        tried: dict[State, Array] = {}
        is_unsettled = np.zeros(power.shape[1], bool)
        while waiting:
            state = next(iter(waiting))
            wanted = waiting.pop(state)
            periods = np.flatnonzero(wanted & ~tried.get(state, np.False_))
            if not len(periods):
                continue
            tried[state] = wanted | tried.get(state, False)
            impedances = self.at(state)
            shares, drawn, settled = impedances.solve(at(power, periods), at(guess, periods))
            magnitudes = abs(shares)
            magnitudes *= impedances.unloaded[:, None]
            is_unsettled[periods[~settled]] = True
            rests, neighbours = self._next(state, magnitudes[self._watched].T)
            for neighbour, is_wanted in neighbours.items():
                further = np.zeros(len(wanted), bool)
                further[periods[is_wanted & settled]] = True
                waiting[neighbour] = further | waiting.get(neighbour, False)
            found.append((Solved(state, impedances, periods, shares, magnitudes, drawn), rests))
        kept = (_only(each, rests & ~is_unsettled[each.periods]) for each, rests in found)
        return [each for each in kept if len(each.periods)]

    def _next(self, state: State, watched: Array) -> tuple[Array, dict[State, Array]]:
        """By period, whether the state rests. Also the states that are worth a look from it."""
        taps = self._taps
        if not len(taps):
            return np.ones(len(watched), bool), {}
        urge = self._regulators.urge(watched, np.array(state), EDGE)
        rests = abs(urge).sum(1) == 0
        first = (urge != 0).argmax(1)
        neighbours = {}
        for regulator, step in product(range(len(taps)), (-1, 1)):
            moved = np.array(state) + step * (np.arange(len(taps)) == regulator)
            change = step * taps.raises[regulator] * self._regulators.step[regulator]
            beyond = abs(watched[:, regulator] + change - taps.band.centre[regulator])
            may_rest = beyond <= taps.band.radius[regulator] + _OF_STEP * abs(change)
            is_wanted = (rests & may_rest) | ((first == regulator) & (urge[:, regulator] == step))
            if is_wanted.any() and taps.range.contains(moved).all():
                neighbours[tuple(moved.tolist())] = is_wanted
        return rests, neighbours


def at(values: Array, periods: Array) -> Array:
    """For periods in rising order. Nothing is copied if they are all there are."""
    return values if len(periods) == values.shape[-1] else values.take(periods, -1)


def _only(solved: Solved, is_kept: Array) -> Solved:
    kept = np.flatnonzero(is_kept)
    arrays = solved.periods, solved.shares, solved.magnitudes, solved.drawn
    return Solved(solved.state, solved.impedances, *(at(each, kept) for each in arrays))
