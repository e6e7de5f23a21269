"""A study's network over time, as an adapter hands it over."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.model.box import Box
from dne_pypsa.model.caps import Cap
from dne_pypsa.model.carriers import FixedByCarrier
from dne_pypsa.model.columns import Columns
from dne_pypsa.model.constraints import Constraint
from dne_pypsa.model.costs import Costs
from dne_pypsa.model.farms import Farms
from dne_pypsa.model.grid import Array, Grid
from dne_pypsa.model.groups import Groups
from dne_pypsa.model.linear_limits import LinearLimits
from dne_pypsa.model.members import Members
from dne_pypsa.model.period import Aim, Guidance, Period
from dne_pypsa.model.ratings import Ratings
from dne_pypsa.model.units import Units
from dne_pypsa.model.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Storage:
    """The corrective storage. Arrays are snapshots by storage units."""

    units: Array  # positions among the system's units
    least: Array  # MWh
    most: Array
    size: Array  # the most that any snapshot could hold
    spills: Array  # whether inflow that does not fit is let go
    charging: Array  # efficiencies
    discharging: Array
    retention: Array  # the share of the charge that a period's standing loss leaves
    kept: Array  # as that, but with a loss on PyPSA's initial level too
    inflow: Array  # MWh over the period
    discharge_cost: Array  # for a MWh that it gives, on top of its costs of net output
    holding_cost: Array  # for a MWh that it holds at the period's end, per hour
    spill_cost: Array  # for a MWh that it lets go
    open_start: Array  # whether it is cyclic, and the network does not say where it starts
    # For a look-ahead that ends with this snapshot. NaN where the network does not say.
    goal: Array  # the level that a solution has there, or the next that is set
    worth: Array  # what a solution says that a MWh is worth
    cyclic: Array  # whether it has to come back to its first level
    closes: Array  # whether that is due now, at the network's last snapshot
    expires: Array  # whether this is that snapshot, and what is left after it has no use


@dataclass(frozen=True, eq=False)
class State:
    """What one period leaves to the next."""

    output: Array  # by unit; NaN where it is unknown, and the ramp is then free
    charge: Array  # MWh by storage unit


@dataclass(frozen=True, eq=False)
class Inherited:
    """What a study takes over from an earlier solve, as snapshots by names.

    A study keeps this, since the network may hold another solution when it is written back.
    """

    output: pd.DataFrame  # of the links and storage that keep a schedule which is no set point
    initial_charge: pd.DataFrame  # of all storage that keeps a schedule
    charge: pd.DataFrame
    status: pd.DataFrame  # of the committable units


@dataclass(frozen=True, eq=False)
class System:
    """Arrays have a row per snapshot unless marked. `Period` and its parts explain them."""

    snapshots: pd.Index
    hours: Array
    weights: Array
    grid: Grid
    columns: Columns
    ports: tuple[Array, Array]  # the bus and the column of each connection; not over time
    port_weights: Array
    demand: Array
    rating: Array
    phase_shift: Array
    minimum: Array
    maximum: Array
    corrective: Array
    ramp_up: Array
    ramp_down: Array
    starts: Array  # whether a unit with a ramp limit is taken to start from standstill
    forecast: Array
    costs: Costs  # the polynomial's terms are over time, the kinks are not
    fixed: FixedByCarrier
    caps: tuple[Cap, ...]
    storage: Storage
    inherited: Inherited
    previous: State  # the network's own record of the state before each snapshot
    assumptions: tuple[str, ...]
    outages: Array
    emergency_rating: Array  # NaN where the factor applies
    interfaces: LinearLimits  # not over time
    groups: Groups
    band: Box  # of each bus's voltage, in per unit
    resistive: bool  # whether active power moves voltages
    places: Array  # buses by x and y; NaN where unknown
    frozen: tuple[str, ...]  # links and storage that keep a schedule for want of a range
    unsolved: bool  # whether extendable assets stand at their existing capacity
    members: Members
    emergency_factor: float = 1.0
    strict_ramps: bool = False
    zone: tzinfo | None = None  # of the snapshots, if the user has stated it

    @property
    def unit_names(self) -> tuple[str, ...]:
        return self.columns.unit_names

    @property
    def farm_names(self) -> tuple[str, ...]:
        return self.columns.farm_names

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """Of each kind of thing that a result has columns for."""
        farms = np.array(self.farm_names, object)
        setters = self.columns.setters
        return {
            "farms": self.farm_names,
            "plants": tuple(farms[setters.plants]),
            "envelopes": tuple(farms[setters.envelopes]),
            "uncontrolled": tuple(farms[setters.uncontrolled]),
            "units": self.unit_names,
            "columns": self.columns.names,
            "storage": tuple(self.columns.names[column] for column in self.columns.storage),
            "groups": self.groups.names,
            "branches": self.grid.branches,
            "buses": self.grid.buses,
        }

    @property
    def carried(self) -> Array:
        """By bus, the MW that all its branches carry together."""
        return np.asarray(abs(self.grid.incidence).T @ self.rating.max(0))

    @cached_property
    def ramping(self) -> Array:
        """The units whose ramps can bind."""
        ranges = self.columns.of_units(self.columns.range.width)
        return np.flatnonzero((np.minimum(self.ramp_up, self.ramp_down) < ranges).any(0))

    @property
    def is_coupled(self) -> bool:
        """Whether one period's dispatch restricts the next."""
        return bool(len(self.ramping) or self.storage.size.any())

    @cached_property
    def has_priced_caps(self) -> bool:
        return any(cap.price.any() for cap in self.caps)

    def of_farms(self, farms: Array) -> "System":
        """With only some of the farms, in the sign of a user's data, to hold that against."""
        signs = self.columns.data_signs[farms]
        columns = self.columns.only(self.columns.farms[farms])
        columns = replace(columns, range=columns.range.times(signs))
        return replace(self, columns=columns, forecast=signs * self.forecast[:, farms] + 0.0)

    def by_member(self, steps: Array | int, output: Array) -> Array:
        """The MW that each of the `members` injects, for an output by column at each step."""
        ports = self.members.ports
        return self.port_weights[steps][..., ports] * output[..., self.ports[1][ports]]

    def state_before(self, step: int) -> State:
        return State(self.previous.output[step], self.previous.charge[step])

    def period(self, step: int, state: State | None) -> Period:
        """Without a `state`, neither ramps nor stored energy restrict the units."""
        units = self._units(step, state)
        wiring = self._first_wiring
        if (self.port_weights[step] != self.port_weights[0]).any():
            wiring = self._wiring(step)
        fuel = self._fuel(step)
        costs = self._with_cap_prices(step, fuel)
        return Period(
            step=step,
            snapshot=self._labels[step],
            hours=float(self.hours[step]),
            weight=float(self.weights[step]),
            wiring=wiring,
            demand=self.demand[step],
            phase_shift=self.phase_shift[step],
            ratings=self._ratings(step, wiring, units),
            units=units,
            farms=Farms(
                self.columns.farm_range, self.forecast[step], self.groups, self.columns.setters
            ),
            fuel=fuel,
            aim=Aim(costs, costs),
        )

    def _units(self, step: int, state: State | None) -> Units:
        minimum = self.minimum[step].copy()
        maximum = self.maximum[step].copy()
        storage = self.storage.units
        if state and len(storage):
            least, most = (self._power(step, each) for each in self._energy_range(step, state))
            # A set point or a least output gives way to the energy that the storage has.
            low = np.minimum(minimum[storage], most.clip(0))
            high = np.maximum(maximum[storage], least.clip(None, 0))
            minimum[storage] = least.clip(low, high)
            maximum[storage] = most.clip(minimum[storage], high)
        before = state.output if state else np.full(len(minimum), np.nan)
        floor = np.where(np.isnan(before), -np.inf, before - self.ramp_down[step])
        ceiling = np.where(np.isnan(before), np.inf, before + self.ramp_up[step])
        if self.strict_ramps:
            minimum, maximum = floor.clip(minimum, maximum), ceiling.clip(minimum, maximum)
        corrective = np.minimum(self.corrective[step], maximum - minimum)
        return Units(minimum, maximum, corrective, floor, ceiling)

    def _ratings(self, step: int, wiring: Wiring, units: Units) -> Ratings:
        normal = self.rating[step]
        given = self.emergency_rating[step]
        emergency = np.where(np.isnan(given), self.emergency_factor * normal, given)
        linear = self.interfaces
        if len(self.columns.external_grids):
            linear = linear + _of_external_grids(wiring, units)
        return Ratings(self.grid.branches, normal, emergency, self.outages, linear)

    def _fuel(self, step: int) -> Costs:
        costs = replace(
            self.costs,
            constant=self.costs.constant[step],
            linear=self.costs.linear[step],
            quadratic=self.costs.quadratic[step],
        )
        return self._with_discharge_cost(costs, self.storage.discharge_cost[step])

    def _with_discharge_cost(self, costs: Costs, price: Array) -> Costs:
        if not price.any():
            return costs
        rise = self._on_storage(price)
        return costs.with_kink(0 * rise, rise)

    def _on_storage(self, values: Array) -> Array:
        """Values by storage unit as values by column."""
        return np.bincount(self.columns.storage, values, len(self.columns))

    def _with_cap_prices(self, step: int, costs: Costs) -> Costs:
        for cap in self.caps:
            if not cap.price[step]:
                continue
            charging = cap.price[step] * cap.per_charge * self.storage.charging[step]
            discharging = cap.price[step] * cap.per_charge / self.storage.discharging[step]
            generating = cap.price[step] * cap.per_output[step]
            costs = costs.with_linear(generating + self._on_storage(charging))
            costs = self._with_discharge_cost(costs, (discharging - charging).clip(0))
        return costs

    @cached_property
    def _labels(self) -> list[object]:
        """An index takes longer to make one time stamp than a small period takes to prove."""
        return list(self.snapshots)

    def _wiring(self, step: int) -> Wiring:
        shape = len(self.grid.buses), len(self.columns)
        injection = sparse.csc_array((self.port_weights[step], self.ports), shape=shape)
        return Wiring(self.grid, self.columns, injection)

    @cached_property
    def _first_wiring(self) -> Wiring:
        return self._wiring(0)

    def _energy_range(self, step: int, state: State) -> tuple[Array, Array]:
        """The least and most MWh that each storage can give up in the period."""
        storage = self.storage
        on_hand = self._energy_on_hand(step, state)
        # The inflow may be spilled, so a full reservoir need not discharge.
        spilled = storage.inflow[step].clip(0) * storage.spills[step]
        return on_hand - spilled - storage.most[step], on_hand - storage.least[step]

    def _power(self, step: int, energy: Array) -> Array:
        storage = self.storage
        rate = np.where(energy > 0, storage.discharging[step], 1 / storage.charging[step])
        return energy * rate / self.hours[step]

    def output_leaving(self, step: int, state: State, level: Array) -> Array:
        """By storage unit, the output after which it holds `level`."""
        return self._power(step, self._energy_on_hand(step, state) - level)

    def state_after(
        self, step: int, state: State, output: Array, plan: Guidance | None = None
    ) -> State:
        """The state once the units have given `output` for one period."""
        storage = self.storage
        if not len(storage.units):
            return State(output, state.charge)
        level = self._unspilled(step, state, output)
        spilled = (level - storage.most[step]).clip(0, storage.inflow[step].clip(0))
        if plan:  # it may spill before the storage is full, to meet a later level
            spilled = np.maximum(spilled, np.minimum(level - plan.levels[0], plan.spill))
        return State(output, level - spilled * storage.spills[step])

    def keeping_costs(self, step: int, before: State, after: State) -> Array:
        """By storage unit and per hour, for the energy that it holds and for what it spilled."""
        storage = self.storage
        if not len(storage.units):
            return np.empty(0)
        spilled = (self._unspilled(step, before, after.output) - after.charge) / self.hours[step]
        return storage.holding_cost[step] * after.charge + storage.spill_cost[step] * spilled

    def _unspilled(self, step: int, state: State, output: Array) -> Array:
        """The levels after a period in which nothing is spilled."""
        storage = self.storage
        energy = output[storage.units] * self.hours[step]
        drawn = np.where(
            energy > 0, energy / storage.discharging[step], energy * storage.charging[step]
        )
        return self._energy_on_hand(step, state) - drawn

    def _energy_on_hand(self, step: int, state: State) -> Array:
        return state.charge * self.storage.retention[step] + self.storage.inflow[step]


def _of_external_grids(wiring: Wiring, units: Units) -> LinearLimits:
    """Those that keep their angles supply what flows out of their buses. That infeed has to lie
    within their limits, and their outputs have to show it."""
    grid = wiring.grid
    external = wiring.columns.external_grids
    shape = len(grid.branches), *wiring.injection.shape
    supplied = np.zeros((len(grid.external_buses), len(wiring.columns)))
    supplied[:, external] = wiring.injection[:, external].toarray()[grid.external_buses]
    names = [wiring.columns.names[column] for column in supplied.argmax(1)]
    unmet: dict[str, Any] = {
        "on_flows": grid.incidence.T.tocsr()[grid.external_buses],
        "on_buses": -sparse.eye_array(len(grid.buses), format="csr")[grid.external_buses],
    }
    places = wiring.columns.places[external]
    low = supplied[:, external] @ units.minimum[places]
    high = supplied[:, external] @ units.maximum[places]
    kind = Constraint.EXTERNAL_GRID
    within = LinearLimits.of(kind, names, shape, low, high, on_columns=supplied, **unmet)
    shown = LinearLimits.of(kind, names, shape, 0, 0, bookkeeping=True, **unmet)
    return within + shown
