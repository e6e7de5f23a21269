"""Every state in which the taps can rest, for many points at once.

A regulator rests wherever its bus is within its dead band, so where it is depends on where it came
from. A linear model tells which states may qualify. Those are solved, and the solutions decide.

The quantities that the same regulators govern are a *zone*. A solution counts for a zone if all of
those rest. So regulators that share no zone, such as those of a hundred local substations, take
their positions side by side, and the states do not multiply.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.ndimage import binary_dilation

from dne_pypsa.limits.ac.solver import AcSolver, Solutions
from dne_pypsa.model import Array, Box

EDGE = 2e-6  # per unit beyond its band at which a tap still counts as resting: the solver's error
_FELT = 0.01  # of a tap's greatest effect; less than this is a third of the check's tolerance
_FEWEST_OFFSETS = 2  # either way from the likeliest position, which may itself be one off
_MOST_STATES = 5_000  # to predict for each point; four regulators in one zone have fewer
# What the linear model may miss: a share of the change that it predicts, since a step at one end
# of a tap's range is a third larger than in the middle, and a share of a step.
_OF_CHANGE, _OF_STEP = 0.35, 0.05
_TRUSTED = 2  # steps from a solved state, over which that error stays below a step
_MOST_MOVES = 40  # more than any tap has positions
_AT_TARGET = 1e-5  # per unit, for a continuous tap
_COUPLED = 0.05  # of the greatest singular value; continuous taps that differ by less act as one


@dataclass(frozen=True, eq=False)
class Resting:
    """Solutions for some points. Those of one point stand together, and each has at least one."""

    solutions: Solutions
    points: Array  # by solution
    counts: Array  # solutions by zones
    hunts: Array  # solutions by regulators: whether it swings between this position and the next
    solved: Array  # by point


class Regulators:
    def __init__(self, solver: AcSolver) -> None:
        self.solver = solver
        self.taps = taps = solver.taps
        circuit = solver.circuit
        self._nodes = circuit.nodes[taps.buses]
        moves, voltage = _moves(solver)
        felt = abs(moves)
        if len(taps) > 1 and solver.inverters.laws.has_curves:
            # Through a curve's Mvar, a tap reaches the grid above it and beside it too.
            felt = np.maximum(felt, abs(_moves(_at_steepest(solver, voltage, felt.max()))[0]))
        governs = felt > _FELT * felt.max(0, initial=0)
        self.effects = moves.real[circuit.nodes]  # buses by regulators, per unit for a position
        self._coupling = self.effects[taps.buses]
        depends = _closed(governs[self._nodes])
        of_branches = governs[circuit.ends].any(1) if len(circuit.ends) else governs[:1]
        governed = np.vstack([governs[circuit.nodes], of_branches[circuit.branches]]) @ depends
        # Zones by regulators, and the zone of each regulator and of each quantity.
        self.zones, zone_of = np.unique(np.vstack([depends, governed]), axis=0, return_inverse=True)
        self.own_zones, self.zone_of = np.split(zone_of.ravel(), [len(taps)])
        mutual = depends & depends.T
        # What a step gives at its own bus, alone and with all that share the grid with it.
        self.step = self._coupling.diagonal() * taps.raises
        self._joint_step = (self._coupling * mutual) @ taps.raises
        # How far a step may carry the voltage past the other edge of the band.
        self.overshoot = ((1 + _OF_CHANGE) * self.step - taps.band.width).clip(0)
        self.overshoot *= ~taps.is_continuous
        self._follows_continuous = depends @ taps.is_continuous
        # A curve, or a unit that holds its voltage up to a limit, can take back most of a step.
        self._is_bent = (
            solver.inverters.laws.has_curves or np.isfinite(circuit.reactive.sides).any()
        )
        self._lay_out_states(depends & ~mutual)

    def _lay_out_states(self, upstream: Array) -> None:
        """The offsets from the likeliest state that are worth a look. Regulators that share a
        zone have an axis each, and the others share axes."""
        taps = self.taps
        widths = taps.band.width + upstream @ taps.band.width
        reach = np.ceil(widths / self._joint_step.clip(1e-9)).clip(_FEWEST_OFFSETS)
        reach *= 1 + self._is_bent
        reach = np.where(taps.is_continuous, 1, np.minimum(reach, taps.range.width)).astype(int)
        axes = np.full(len(taps), -1)
        for regulator, rivals in enumerate(self.zones.T @ self.zones):
            axes[regulator] = np.setdiff1d(np.arange(len(taps)), axes[rivals])[0]
        reaches = [reach[axes == axis].max() for axis in range(axes.max(initial=-1) + 1)]
        sizes = 2 * np.array(reaches, int) + 1
        self.are_too_many = sizes.prod(dtype=float) > _MOST_STATES
        if self.are_too_many:
            return
        by_axis = np.array(list(product(*(range(-each, each + 1) for each in reaches))), int)
        self._sizes = sizes
        self._offsets = by_axis[:, axes]
        self._strides = (sizes.prod() // sizes.cumprod())[axes]
        self._edges = np.array(reaches, int)[axes]
        is_used = self.zones @ (axes[:, None] == np.arange(len(reaches)))
        # A zone sees each of its states once, with the axes that are not its own at rest.
        self._is_new = ~((by_axis != 0) @ ~is_used.T) & ~(
            (abs(self._offsets) > reach) @ self.zones.T
        )
        self._change = self._offsets @ self._coupling.T

    def watched(self, solutions: Solutions) -> Array:
        """By solution and regulator, the voltage at its bus."""
        return abs(solutions.voltage[:, self._nodes])

    def urge(self, voltage: Array, states: Array, allowed: Array | float) -> Array:
        """The step that each regulator takes, if its band is `allowed` wider each way."""
        taps = self.taps
        is_low = voltage < taps.band.lower - allowed
        is_high = voltage > taps.band.upper + allowed
        return taps.range.clip(states + taps.raises * (1.0 * is_low - is_high)) - states

    def _likeliest(self, power: Array) -> tuple[Array, Array, Array]:
        """Where the model's regulators go from their own positions, the voltages that it gives
        there, and by how much those differ from solved ones."""
        states = self.taps.own[None].repeat(len(power), 0)
        # With a band that is wider than a step, none of them hunts.
        allowed = (self._joint_step - self.taps.band.width).clip(0) / 2 + EDGE
        for _ in range(_MOST_MOVES // _TRUSTED):
            start = states
            solved = voltage = self.watched(self.solver.solve(power, start))
            for _ in range(_MOST_MOVES):
                urge = self.urge(voltage, states, allowed)
                if not urge.any():
                    break
                states = states + urge
                voltage = voltage + urge @ self._coupling.T
            if abs(states - start).max() <= _TRUSTED:
                break
        return states, voltage, voltage - solved

    def resting(self, power: Array) -> Resting:
        """For rows of complex injections by node."""
        taps = self.taps
        centre, voltage, unsolved = self._likeliest(power)
        states = centre[:, None] + self._offsets * ~taps.is_continuous
        error = _OF_CHANGE * abs(unsolved[:, None] + self._change) + _OF_STEP * abs(self.step)
        error += self.overshoot
        error[..., self._follows_continuous] = np.inf
        is_new = self._is_new & ~((taps.range.clip(states) != states) @ self.zones.T)
        is_out = self.urge(voltage[:, None] + self._change, states, error) != 0
        wanted = self._for_any_zone(is_new & ~(is_out @ self.zones.T))
        wanted[:, len(self._offsets) // 2] |= ~wanted.any(1)
        if not self._is_bent:
            return self._among(power, states, wanted)
        # Here the model only tells where to start. Each state that rests has its neighbours solved.
        rests = wanted
        for _ in range(self._sizes.max()):
            wanted = wanted | (self._neighbours(rests) & self._for_any_zone(is_new))
            found = self._among(power, states, wanted)
            rests = wanted & ~found.solved[:, None]
            rests[wanted] |= self._for_any_zone(found.counts & is_new[wanted])
            if not (self._neighbours(rests) & self._for_any_zone(is_new) & ~wanted).any():
                break
        return found

    def _for_any_zone(self, by_zone: Array) -> Array:
        return np.logical_or.reduce(by_zone & self.zones.any(1), -1)

    def _neighbours(self, chosen: Array) -> Array:
        """Of a mask by point and offset."""
        around = np.ones((1, *[3] * len(self._sizes)), bool)
        return binary_dilation(chosen.reshape(-1, *self._sizes), around).reshape(chosen.shape)

    def _among(self, power: Array, states: Array, wanted: Array) -> Resting:
        """The last two are by point and offset."""
        taps = self.taps
        points, tried = np.nonzero(wanted)
        states = taps.range.clip(states[points, tried])
        solutions = self._solve(power[points], states, self._offsets[tried])
        urge = self.urge(self.watched(solutions), solutions.states, EDGE) * ~taps.is_continuous
        hunts = self._hunts(urge, points, tried, wanted.shape)
        # A tap below a zone moves its voltages by a hair, so every solution counts for it.
        counts = ~(((urge != 0) & ~hunts) @ self.zones.T)
        counts[:, ~self.zones.any(1)] = True
        firsts = points.searchsorted(np.arange(len(power)))
        solved = np.logical_and.reduceat(solutions.solved, firsts)
        solved &= np.logical_or.reduceat(counts, firsts).all(1)
        return Resting(solutions, points, counts, hunts & counts[:, self.own_zones], solved)

    def partly_held(self, power: Array, states: Array) -> Resting:
        """The discrete taps stay in their `states`, and the others go to both their edges."""
        points = np.arange(len(power)).repeat(2)
        solutions = self._solve(
            power[points], states[points], np.tile([[-1], [1]], (len(power), 1))
        )
        counts = np.ones((len(points), len(self.zones)), bool)
        hunts = np.zeros(solutions.states.shape, bool)
        solved = solutions.solved[::2] & solutions.solved[1::2]
        return Resting(solutions, points, counts, hunts, solved)

    def _hunts(self, urge: Array, points: Array, tried: Array, shape: tuple[int, ...]) -> Array:
        """Where the next position sends a regulator straight back."""
        if not self.overshoot.any():
            return np.zeros(urge.shape, bool)
        by_state = np.zeros((*shape, len(self.taps)))
        by_state[points, tried] = urge
        has_next = abs(self._offsets[tried] + urge) <= self._edges
        following = tried[:, None] + (urge * has_next).astype(int) * self._strides
        back = by_state[points[:, None], following, np.arange(len(self.taps))]
        return urge * back < 0

    def _solve(self, power: Array, states: Array, offsets: Array) -> Solutions:
        """An offset takes a continuous tap to an edge of its band, or as near as it gets."""
        taps = self.taps
        solutions = self.solver.solve(power, states)
        targets = taps.band.centre + taps.band.radius * offsets.clip(-1, 1)
        for _ in range(_MOST_MOVES if taps.is_continuous.any() else 0):
            lacking = targets - self.watched(solutions)
            pushed = states + np.sign(lacking) * taps.raises
            is_free = taps.is_continuous & (taps.range.clip(pushed) != states)
            moves = (self._inverse(is_free) @ lacking[..., None])[..., 0]
            if abs(moves * self._joint_step).max() < _AT_TARGET:
                break
            states = taps.range.clip(states + moves * is_free)
            solutions = self.solver.solve(power, states)
        return solutions

    def _inverse(self, is_free: Array) -> Array:
        """For each row: the positions that the free taps move for a per unit at each one's bus."""
        kinds, places = np.unique(is_free, axis=0, return_inverse=True)
        coupling = self._coupling * kinds[:, None] * kinds[:, :, None]
        return np.linalg.pinv(coupling, _COUPLED)[places.ravel()]

    def taken_back(self, states: Array, quantities: Array) -> Array:
        """Continuous taps undo what moves their buses. For each quantity in its state, by
        regulator: the change that this takes from it, for a per unit at the regulator's bus."""
        taps = self.taps
        is_free = taps.is_continuous & (states > taps.range.lower) & (states < taps.range.upper)
        is_voltage = quantities < len(self.effects)
        effects = self.effects.take(quantities, 0, mode="clip") * is_voltage[:, None]
        return (effects[:, None] @ self._inverse(is_free))[:, 0]


def _moves(solver: AcSolver) -> tuple[Array, Array]:
    """Nodes by regulators: for one position more, the change in magnitude and in angle. Also the
    voltages that this starts from, which are those with no power."""
    taps = solver.taps
    if not len(taps):
        return np.empty((len(solver.no_load), 0)), solver.no_load
    steps = np.where(taps.own < taps.range.upper, 1.0, -1.0)
    states = np.vstack([taps.own, taps.own + np.diag(steps)])
    voltage = solver.solve(np.zeros((len(states), len(solver.no_load)), complex), states).voltage
    change = abs(voltage[1:]) - abs(voltage[0]) + 1j * np.angle(voltage[1:] / voltage[0])
    return change.T * steps, voltage[0]


def _at_steepest(solver: AcSolver, voltage: Array, step: float) -> AcSolver:
    inverters = solver.inverters
    laws = inverters.laws.straightened(abs(voltage[inverters.nodes]), step)
    unlimited = Box(np.full(len(laws), -np.inf), np.full(len(laws), np.inf))
    return AcSolver(solver.circuit, solver.taps, replace(inverters, laws=laws, limits=unlimited))


def _closed(depends: Array) -> Array:
    """With each regulator itself, and with whatever those that it depends on depend on."""
    depends = depends | np.eye(len(depends), dtype=bool)
    while ((further := depends @ depends) != depends).any():
        depends = further
    return depends
