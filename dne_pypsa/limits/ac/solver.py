"""The AC power flow of a circuit, for many points at once. Arrays have a row for each point.

With node voltages V = |V|·exp(jθ), the currents are I = Y·V and the injections S = V·conj(I).
Where only slacks set the voltage, `FixedPoint` is tried first. Whatever it leaves unsolved goes
to Newton's method. Its Jacobians follow from

    dV = jV·dθ + V/|V|·d|V|        dS = conj(I)·dV + V·conj(Y·dV)

and stand side by side in one matrix. Every point starts from the circuit alone, so no solution
depends on an earlier one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dne_pypsa.limits.ac.control import Inverters, TapAdmittances, adding_up
from dne_pypsa.limits.ac.fixed_point import FixedPoint
from dne_pypsa.model import Array, Circuit, TapChangers

_SETTLED = 1e-5  # per unit or radians in the last step; the error left is about its square
_MOST_STEPS = 30  # only next to a voltage collapse would more help
_PIVOT = 0.01  # of its column's largest; a grid's diagonal is strong, and keeps the factors sparse
_MOST_ENTRIES = 2_000_000  # in the right sides of one solve: 16 MB
_SANE = 0.1, 10.0  # per unit; a point that leaves this range does not come back
_MOST_HALVINGS = 12  # of a step, which then fits into the steepest curve that is allowed


@dataclass(frozen=True, eq=False)
class Solutions:
    voltage: Array  # complex, by node; that of no load where a point has no solution
    regulating: Array  # by node, whether its magnitude still keeps its set point
    solved: Array
    power: Array  # complex, by node, without what curves give; of use where none is regulated
    states: Array  # by regulator, the position of its taps
    tapping: Array  # what those add to the admittances; see `TapAdmittances`

    def __getitem__(self, points: Any) -> "Solutions":
        return Solutions(*(each[points] for each in vars(self).values()))

    def __add__(self, other: "Solutions") -> "Solutions":
        return Solutions(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )


def _stepped(voltage: Array, steps: Array) -> Array:
    return (abs(voltage) + steps[:, 1]) * np.exp(1j * (np.angle(voltage) + steps[:, 0]))


class AcSolver:
    def __init__(self, circuit: Circuit, taps: TapChangers, inverters: Inverters) -> None:
        self.circuit = circuit
        self.taps = taps
        self.inverters = inverters
        self._has_curves = inverters.laws.has_curves
        self._tapped = TapAdmittances(circuit, taps)
        count = len(circuit.is_slack)
        islands = connected_components(abs(circuit.admittance), directed=False)[1]
        # A node that no slack reaches, such as the inner one of a compensator, stays as it is.
        self.is_slack = circuit.is_slack | ~np.isin(islands, islands[circuit.is_slack])
        self.is_regulated = circuit.is_regulated | self.is_slack
        self._free = np.flatnonzero(~self.is_slack)
        level = abs(circuit.set_points[circuit.is_regulated]).mean()
        self._magnitude = np.where(circuit.is_regulated, abs(circuit.set_points), level)
        buses = np.flatnonzero(circuit.nodes >= 0)
        places = (circuit.nodes[buses], buses)
        shape = (count, len(circuit.nodes))
        self.by_node = sparse.csr_array((np.ones(len(buses)), places), shape=shape)  # adds up buses
        self.no_load = self._start(np.zeros((1, count)))[0]

    def solve(self, power: Array, states: Array) -> Solutions:
        """For rows of complex injections by node. A unit that passes a reactive limit stays at
        it and lets its voltage go, all such units at once, as in pandapower and MATPOWER."""
        circuit = self.circuit
        regulating = self.is_regulated[None].repeat(len(power), 0)
        voltage = self.no_load[None].repeat(len(power), 0)
        tapping = self._tapped.at(states) if states.size else states
        if self.fixed_point:
            of_free = power.take(self._free, 1)
            voltage[:, self._free], solved = self.fixed_point.voltages(of_free, tapping)
        else:
            solved = np.full(len(power), not len(self._free))
        if solved.all():
            return Solutions(voltage, regulating, solved, power, states, tapping)
        found = Solutions(voltage, regulating, solved, power.copy(), states, tapping)
        open_ = np.flatnonzero(~solved)
        voltage[open_] = self._start(power.real[open_])
        while len(open_):
            voltage[open_], solved[open_] = self._newton(found[open_])
            given = -self._lacking(found, voltage).imag
            limited = given.clip(circuit.reactive.lower, circuit.reactive.upper)
            beyond = (limited != given) & regulating & ~self.is_slack & solved[:, None]
            found.power[beyond] += 1j * limited[beyond]
            regulating &= ~beyond
            open_ = np.flatnonzero(beyond.any(1))
        voltage[~solved] = self.no_load
        found.power[~solved] = 0
        return found

    def _injected(self, at: Solutions, voltage: Array) -> Array:
        current = (self.circuit.admittance @ voltage.T).T
        if at.tapping.size:
            current += self._tapped.entries.times(at.tapping, voltage)
        return voltage * current.conj()

    def _lacking(self, at: Solutions, voltage: Array) -> Array:
        """By node, the power that is given and that these voltages do not carry away."""
        lacking = at.power - self._injected(at, voltage)
        if self._has_curves:
            inverters = self.inverters
            mvar, _ = inverters.of_voltage(abs(voltage[:, inverters.nodes]))
            lacking += 1j * (mvar @ inverters.by_node)
        return lacking

    @cached_property
    def fixed_point(self) -> FixedPoint | None:
        if not len(self._free) or self.is_regulated[self._free].any():
            return None
        admittance = self.circuit.admittance
        slacks = self.no_load * self.is_slack
        try:
            return FixedPoint(admittance, self._free, slacks, self._tapped.entries, self.inverters)
        except RuntimeError:
            return None

    def slopes(self, at: Solutions, points: Array, nodes: Array, weights: Array) -> Array:
        """For quantities that move by Re(w·dV/V) at their `points`, with the `weights` w at two
        `nodes` each: the change per unit of power at every node. That for active power is the
        real part, and that for reactive power the imaginary one."""
        found = np.zeros((len(points), len(self.is_slack)), complex)
        voltage = at.voltage
        if self.fixed_point and not self._has_curves and found.size <= _MOST_ENTRIES:
            given = np.zeros(found.shape, complex)
            rows = np.arange(len(points))
            for node, weight in zip(nodes, weights, strict=True):
                given[rows, node] += weight / voltage[points, node]
            free, power, given = (each.take(self._free, 1) for each in (voltage, at.power, given))
            slopes = self.fixed_point.slopes(free, power, at.tapping, points, given)
            if slopes is not None:
                found[:, self._free] = slopes
                return found
        places = np.concatenate([nodes, nodes + len(self.is_slack)]).T
        by_state = np.concatenate([-weights.imag, weights.real / abs(voltage[points, nodes])]).T
        active, reactive = np.hsplit(self._adjoint(at, points, places, by_state), 2)
        return active * ~self.is_slack + 1j * reactive * ~at.regulating[points]

    def _adjoint(self, at: Solutions, points: Array, places: Array, slopes: Array) -> Array:
        """Slopes D, at some `places` among a point's (θ, |V|), are D·J⁻¹ in the injections."""
        used = np.flatnonzero(np.bincount(points))
        count = len(self.is_slack)
        blocks = used.searchsorted(points)
        # The points' equations are independent, so a right side can carry a quantity of each.
        is_in_block = blocks == np.arange(len(used))[:, None]
        slots = (is_in_block.cumsum(1) * is_in_block).sum(0) - 1
        found = np.zeros((len(points), 2 * count))
        width = slots.max(initial=-1) + 1
        if len(used) > 1 and len(used) * 2 * count * width > _MOST_ENTRIES:
            for in_block in is_in_block:
                found[in_block] = self._adjoint(
                    at, points[in_block], places[in_block], slopes[in_block]
                )
        elif len(used) and (factors := self._jacobian(at[used])):
            given = np.zeros((width, len(used), 2 * count))
            np.add.at(given, (slots[:, None], blocks[:, None], places), slopes)
            solved = factors.solve(given.reshape(width, -1).T).T.reshape(given.shape)
            found = solved[slots, blocks]
        return found

    def moves(self, at: Solutions, power: Array) -> Array:
        """At one point, dV/V by node for each column of complex power by node."""
        factors = self._jacobian(at)
        if not factors:
            return np.zeros(power.shape)
        given = np.vstack([power.real * ~self.is_slack[:, None], power.imag * ~at.regulating.T])
        angles, magnitudes = np.split(factors.solve(given, "T"), 2)
        return 1j * angles + magnitudes / abs(at.voltage).T

    @cached_property
    def _dc(self) -> tuple[Any, Array]:
        """The factors of a DC power flow, and what shifts and slacks add to its injections."""
        circuit = self.circuit
        count = len(self.is_slack)
        series = circuit.currents[:, 0, 1] * np.exp(-1j * circuit.shift)
        weights = np.copysign(abs(series), series.imag)
        places = np.arange(len(series)).repeat(2), circuit.ends.ravel()
        signs = np.tile([1.0, -1.0], len(series))
        incidence = sparse.csr_array((signs, places), shape=(len(series), count))
        matrix = sparse.csr_array(incidence.T @ (incidence * weights[:, None]))[self._free]
        pushed = (incidence.T @ (weights * circuit.shift))[self._free]
        pushed -= matrix @ (np.angle(circuit.set_points) * self.is_slack)
        return splu(sparse.csc_array(matrix[:, self._free])), pushed

    def _start(self, active: Array) -> Array:
        """With the angles of a DC power flow, since a flat start fails behind a turn of 150°."""
        angles = np.tile(np.angle(self.circuit.set_points), (len(active), 1))
        if len(self._free):
            factors, pushed = self._dc
            angles[:, self._free] = factors.solve((active[:, self._free] + pushed).T).T
        return self._magnitude * np.exp(1j * angles)

    def _newton(self, start: Solutions) -> tuple[Array, Array]:
        """The voltages, and which points are solved."""
        voltage = start.voltage
        solved = np.zeros(len(voltage), bool)
        going = np.arange(len(voltage))
        for _ in range(_MOST_STEPS):
            now = start[going]
            factors = self._jacobian(now)
            if factors is None:
                break
            steps = self._steps(now, now.voltage, factors)
            solved[going] = done = abs(steps).max((1, 2)) < _SETTLED
            if self._has_curves and not done.all():
                steps = self._shortened(now, steps, factors)
            voltage[going] = _stepped(now.voltage, steps)
            magnitude = abs(now.voltage) + steps[:, 1]
            sane = ((magnitude > _SANE[0]) & (magnitude < _SANE[1])).all(1)
            going = going[sane & ~done]
            if not len(going):
                break
        return voltage, solved

    def _steps(self, at: Solutions, voltage: Array, factors: Any) -> Array:
        """Points by angle and magnitude by nodes."""
        lacking = self._lacking(at, voltage)
        errors = np.hstack([lacking.real * ~self.is_slack, lacking.imag * ~at.regulating])
        return factors.solve(errors.ravel(), "T").reshape(len(voltage), 2, -1)

    def _shortened(self, at: Solutions, steps: Array, factors: Any) -> Array:
        """A whole step can leap from one flat end of a curve to the other, and back for ever. So
        it is halved until the step that would follow it is shorter."""
        lengths = abs(steps).max((1, 2))
        shares = np.ones(len(steps))
        for _ in range(_MOST_HALVINGS):
            tried = _stepped(at.voltage, shares[:, None, None] * steps)
            following = abs(self._steps(at, tried, factors)).max((1, 2))
            is_too_long = following > np.maximum((1 - shares / 4) * lengths, _SETTLED)
            if not is_too_long.any():
                break
            shares[is_too_long] /= 2
        return shares[:, None, None] * steps

    @cached_property
    def _pattern(self) -> tuple[sparse.coo_array, Array, Array, Array, Array]:
        """Y with a whole diagonal, and where that is. For the entries of a point's Jacobian:
        their order by row, their columns, and where each row starts."""
        count = len(self.is_slack)
        matrix = sparse.coo_array(self.circuit.admittance)
        nodes = np.arange(count)
        places = np.r_[matrix.row, nodes], np.r_[matrix.col, nodes]
        matrix = sparse.coo_array((np.r_[matrix.data, 0 * nodes], places), shape=matrix.shape)
        matrix.sum_duplicates()
        rows = np.concatenate([matrix.row + count * half for half in (0, 1, 0, 1)])
        columns = np.concatenate([matrix.col + count * half for half in (0, 0, 1, 1)])
        order = np.lexsort((columns, rows))
        starts = rows[order].searchsorted(np.arange(2 * count))
        diagonal = np.flatnonzero(matrix.row == matrix.col)
        return matrix, diagonal, order, columns[order], starts

    @cached_property
    def _tapped_in_pattern(self) -> Any:
        """Adds what the taps change to the entries of Y."""
        matrix = self._pattern[0]
        count = len(self.is_slack)
        tapped = self._tapped.entries
        in_order = matrix.row.astype(int) * count + matrix.col
        return adding_up(in_order.searchsorted(tapped.rows * count + tapped.columns), matrix.nnz)

    def _jacobian(self, at: Solutions) -> Any:
        """The factors of its transpose for all points, or None if singular.

        A point has the rows P and then Q of each node, and the columns θ and then |V|. What is
        given has a row that says so. Most solves are for gradients, which the transpose makes fast.
        """
        matrix, diagonal, order, columns, starts = self._pattern
        rows, others = matrix.coords
        voltage = at.voltage
        regulating = at.regulating
        magnitude = abs(voltage)
        injected = self._injected(at, voltage)
        admittances = matrix.data
        if at.tapping.size:
            admittances = admittances + at.tapping @ self._tapped_in_pattern
        through = voltage[:, rows] * (admittances * voltage[:, others]).conj()
        by_angle = -1j * through
        by_magnitude = through / magnitude[:, others]
        by_angle[:, diagonal] += 1j * injected
        by_magnitude[:, diagonal] += injected / magnitude
        if self._has_curves:
            inverters = self.inverters
            _, slopes = inverters.of_voltage(magnitude[:, inverters.nodes])
            by_magnitude[:, diagonal] -= 1j * (slopes @ inverters.by_node)
        active = ~self.is_slack[rows]
        reactive = ~regulating[:, rows]
        parts = [by_angle.real * active, by_angle.imag * reactive]
        parts += [by_magnitude.real * active, by_magnitude.imag * reactive]
        parts[0][:, diagonal] += self.is_slack
        parts[3][:, diagonal] += regulating
        points = np.arange(len(voltage))[:, None]
        size = len(starts)
        layout = (
            np.hstack(parts)[:, order].ravel(),
            (columns + size * points).astype(np.int32).ravel(),
            np.append(starts + len(order) * points, len(order) * len(voltage)).astype(np.int32),
        )
        transposed = sparse.csc_array(layout, shape=(size * len(voltage),) * 2)
        try:
            return splu(transposed, "MMD_AT_PLUS_A", _PIVOT, relax=1, panel_size=1)
        except RuntimeError:
            return None
