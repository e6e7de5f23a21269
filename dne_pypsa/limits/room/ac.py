"""The AC power flow's sides over many periods that share a circuit.

Each point goes to the fastest solver that can take it: `impedances`, the general one, or the
toolkit. A side has its worst value among the states in which the taps rest.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dne_pypsa.limits.ac.points import Points
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.room.dc import Cause
from dne_pypsa.limits.room.impedances import Solved, State, States, at, has_impedances
from dne_pypsa.model import Array, System

_ROUNDING = 1e-9  # per unit or percent for a MW; a smaller effect is none


@dataclass(frozen=True, eq=False)
class Point:
    """Some outputs in each of some periods."""

    steps: Array
    outputs: Array  # by column
    standing: Array  # by node, the MVA with all columns at zero
    # For `States`, where it serves:
    power: Array
    shares: Array
    states: dict[State, Array]

    def only(self, periods: Array) -> "Point":
        arrays = {name: at(each, periods) for name, each in vars(self).items() if name != "states"}
        states = {state: at(mask, periods) for state, mask in self.states.items()}
        return Point(**arrays, states=states)


class Seen(NamedTuple):
    sides: Array  # those that were asked for or may be beyond their bounds
    values: Array
    solved: Array
    taps: Array  # by discrete regulator its highest position, and then its lowest, negated
    resting: list[Solved]


class AcSides:
    def __init__(self, flow: PowerFlow, system: System, first: int) -> None:
        """For periods that have the circuit of the `first`."""
        self.flow = flow
        self._system = system
        self._first = system.period(first, None)
        self.setting = setting = flow.setting(self._first)
        self._by_toolkit = not flow.is_trusted or setting.regulators.are_too_many
        is_fast = not self._by_toolkit and has_impedances(setting.regulators)
        self.states = States(setting.regulators) if is_fast else None
        circuit = setting.solver.circuit
        self.has_branch = circuit.branches >= 0
        self._is_live = np.tile(np.r_[circuit.nodes >= 0, self.has_branch], 2)
        self.causes: list[Cause] = [
            (kind.value, name, "") for kind, name in zip(flow.kinds, flow.names, strict=True)
        ]

    def injected(self, columns: Array) -> tuple[Array, Array]:
        """By node, the MW for a MW of each column, and the Mvar of its power factor."""
        setting = self.setting
        inverters = setting.solver.inverters
        laws = inverters.laws
        active = setting.injection[:, columns]
        per_mw = (laws.columns[:, None] == columns) * laws.per_mw[:, None]
        reactive = setting.solver.circuit.base_mva * (inverters.by_node.T @ per_mw)
        return active.toarray() if sparse.issparse(active) else active, reactive

    @cached_property
    def weights(self) -> Array:
        """As `injected` for all columns, in per unit, and with nothing at the slacks."""
        solver = self.setting.solver
        found = np.array(self.injected(np.arange(len(self._system.columns))))
        return (found * ~solver.is_slack[:, None] / solver.circuit.base_mva).astype(np.float32)

    def effects(self, columns: Array, units: Array, response: Array) -> tuple[Array, Array]:
        """At no load, the change in the sides for a MW of each column, with the `response` of the
        `units`. Also the part of it that comes from a power factor."""
        setting = self.setting
        solver = setting.solver
        active, reactive = self.injected(columns)
        active = active + self.injected(units)[0] @ response
        unloaded = solver.solve(np.zeros((1, len(active)), complex), solver.taps.own[None])
        quantities = np.arange(len(self._is_live) // 2)
        injected = np.hstack([active + 1j * reactive, 1j * reactive])
        found = np.nan_to_num(setting.quantities.response(unloaded, quantities, injected))
        found = np.vstack([found, -found]) * self._is_live[:, None]
        whole, lawful = np.hsplit(found * (abs(found) > _ROUNDING), 2)
        return whole, lawful

    def start(self, steps: Array, outputs: Array) -> tuple[Point, Seen, Array]:
        """The point, all its sides, and what each has left to its bound."""
        system = self._system
        setting = self.setting
        other, percent = self.flow.toolkit.series(self._first, steps)
        standing = other.T - setting.solver.by_node @ system.demand[steps].T
        power = np.empty((0, len(steps)), np.complex64)
        if self.states:
            given = replace(setting, standing=standing.T).power(outputs.T)
            power = np.ascontiguousarray(given.T.conj(), np.complex64)
        own = {tuple(self.flow.taps.own.tolist()): np.ones(len(steps), bool)}
        point = Point(steps, outputs, standing, power, np.ones_like(power), own)
        none = np.empty((0, len(steps)))
        seen = Path(self, point, np.empty(0, int), none).seen(
            np.zeros(len(steps)), np.arange(len(steps)), np.where(self._is_live, -np.inf, np.inf)
        )
        shares = point.shares.copy()
        states: dict[State, Array] = {}
        for each in seen.resting:
            shares[:, each.periods] = each.shares
            states.setdefault(each.state, np.zeros(len(steps), bool))[each.periods] = True
        values = np.zeros((len(self._is_live), len(steps)), np.float32)
        values[seen.sides] = seen.values
        values[:, ~seen.solved] = 0
        left = np.empty_like(values)
        for side, band in zip(np.split(left, 2), np.split(system.band.sides, 2), strict=True):
            side[: len(band)] = band[:, None]
            side[len(band) :] = percent.T
        left -= values
        left[~self._is_live] = np.inf
        return replace(point, shares=shares, states=states), seen._replace(values=values), left

    def in_general(self, point: Point, outputs: Array) -> tuple[Array, Array, Array]:
        """The sides, whether there is a solution, and the taps."""
        if self._by_toolkit:
            return self._one_by_one(point.steps, outputs)
        setting = replace(self.setting, standing=point.standing.T)
        found = setting.solve(outputs.T, None)
        values = setting.quantities.values(found.solutions)
        names = ("",) * len(point.steps)
        points = Points.of(names, outputs.T, found, values, setting.regulators.zone_of)
        return points.sides.T, found.solved, self._taps(points)

    def _one_by_one(self, steps: Array, outputs: Array) -> tuple[Array, Array, Array]:
        flow = self.flow
        sides = np.full((len(self._is_live), len(steps)), -np.inf)
        taps = np.zeros((2 * len(flow.taps), len(steps)))
        solved = np.zeros(len(steps), bool)
        first = self.setting.solver.circuit.full
        for place, step in enumerate(steps):
            period = self._system.period(step, None)
            points, _ = flow.solve(period, {"point": outputs[:, place]})
            if points:
                full = flow.setting(period).solver.circuit.full
                sizes = np.divide(full, first, np.ones(first.shape), where=np.isfinite(first))
                scale = np.tile(np.r_[np.ones(len(period.demand)), sizes.min(1)], 2)
                sides[:, place] = points.sides[0] * scale
                taps[:, place] = self._taps(points)[:, 0]
                solved[place] = True
        return sides, solved, taps

    def _taps(self, points: Points) -> Array:
        states = points.solutions.states * ~self.flow.taps.is_continuous
        counts = np.tile(points.counts[:, self.setting.regulators.own_zones], 2)
        sides = np.where(counts, np.hstack([states, -states]), -np.inf)
        firsts = points.owners.searchsorted(np.arange(len(points)))
        return np.maximum.reduceat(sides, firsts).T


class Path:
    """From a point, some columns move by `mw` for each unit of distance."""

    def __init__(self, ac: AcSides, start: Point, columns: Array, mw: Array) -> None:
        self._ac = ac
        self._start = start
        self._columns = columns
        self._mw = mw
        if ac.states is None:
            return
        weights = ac.weights[:, :, columns]
        self._nodes = np.flatnonzero(weights.any((0, 2)))
        active, reactive = weights[:, self._nodes]
        single = mw.astype(np.float32)
        self._power = (active @ single).astype(np.complex64)
        if reactive.any():
            laws = ac.flow.toolkit.laws
            is_unsigned = np.isin(columns, laws.columns[laws.is_unsigned])
            takes = is_unsigned[:, None] & (start.outputs[columns] + mw < 0)
            self._power.imag = -reactive @ np.where(takes, -single, single)
        # The change in U for a unit of distance, as last seen. It gives the next solution a start.
        self._slopes: Array | None = None

    def seen(self, distance: Array, periods: Array, bounds: Array) -> Seen:
        """Leaves out the sides that stay below their `bounds` in all of those periods."""
        resting = self._resting(distance, periods) if self._ac.states else []
        solved = np.zeros(len(periods), bool)
        peaks = np.full(len(bounds), -np.inf)
        taps = np.full((2 * len(self._ac.flow.taps), len(periods)), -np.inf)
        for each in resting:
            solved[each.periods] = True
            peaks = np.maximum(peaks, each.impedances.peaks(each.magnitudes, each.drawn))
            if len(taps):
                sides = np.r_[each.state, np.negative(each.state)][:, None]
                taps[:, each.periods] = np.maximum(taps[:, each.periods], sides)
        left = np.flatnonzero(~solved)
        if len(left):
            point = self._start.only(periods[left])
            outputs = point.outputs.copy()
            outputs[self._columns] += distance[left] * at(self._mw, periods[left])
            general, solved[left], taps[:, left] = self._ac.in_general(point, outputs)
            peaks = np.maximum(peaks, general[:, solved[left]].max(1, initial=-np.inf))
        sides = np.flatnonzero((peaks >= bounds) & (bounds < np.inf) | (bounds == -np.inf))
        values = np.full((len(sides), len(periods)), -np.inf, np.float32 if resting else float)
        backwards, quantities = np.divmod(sides, len(bounds) // 2)
        quantities, places = np.unique(quantities, return_inverse=True)
        for each in resting:
            found = each.impedances.values(each.magnitudes, each.drawn, quantities)[places]
            found[backwards > 0] *= -1
            if len(each.periods) == len(periods):
                np.maximum(values, found, out=values)
            else:
                values[:, each.periods] = np.maximum(at(values, each.periods), found)
        if len(left):
            values[:, left] = general[sides]
        return Seen(sides, values, solved, taps, resting)

    def _resting(self, distance: Array, periods: Array) -> list[Solved]:
        start = self._start
        assert self._ac.states
        distance = distance.astype(np.float32)
        power = start.power.take(periods, 1)
        power[self._nodes] += distance * at(self._power, periods)
        guess = first = at(start.shares, periods)
        seeds = {state: at(mask, periods) for state, mask in start.states.items()}
        if len(self._nodes) and seeds:
            if self._slopes is None:
                impedances = self._ac.states.at(next(iter(seeds)))
                self._slopes = impedances.slopes(start.shares, self._nodes, self._power)
            guess = distance * at(self._slopes, periods)
            guess += first
        resting = self._ac.states.resting(power, guess, seeds)
        if self._slopes is not None:
            for each in resting:
                slopes = each.shares - at(first, each.periods)
                slopes *= 1 / distance[each.periods].clip(1e-20)
                if slopes.shape == self._slopes.shape:
                    self._slopes = slopes
                else:
                    self._slopes[:, periods[each.periods]] = slopes
        return resting
