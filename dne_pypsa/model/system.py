"""A study's network over time, as an adapter hands it over."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array, Grid
from dne_pypsa.model.groups import Groups
from dne_pypsa.model.linear_limits import LinearLimits
from dne_pypsa.model.period import Costs, Period
from dne_pypsa.model.plan import Constraint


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
    inflow: Array  # MWh over the period


@dataclass(frozen=True, eq=False)
class State:
    """What one period leaves to the next."""

    output: Array  # by unit; NaN where it is unknown, and the ramp is then free
    charge: Array  # MWh by storage unit


@dataclass(frozen=True, eq=False)
class System:
    """Arrays have a line per snapshot unless marked. See `Period` for their meaning."""

    snapshots: pd.Index
    hours: Array
    grid: Grid
    units: tuple[str, ...]
    farms: tuple[str, ...]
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
    forecast: Array
    capacity: Array  # not over time
    costs: Costs  # the polynomial's terms are over time, the kinks are not
    storage: Storage
    previous: State  # the network's own record of the state before each snapshot
    assumptions: tuple[str, ...]
    outages: Array
    emergency_rating: Array  # by branch and not over time; NaN where the factor applies
    interfaces: LinearLimits  # not over time
    groups: Groups
    held_units: Array  # the external grids at the grid's held buses
    band: Box  # of each bus's voltage, in per unit
    resistive: bool  # whether active power moves voltages
    places: Array  # buses by x and y; NaN where unknown
    emergency_factor: float = 1.0
    strict_ramps: bool = False

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """Of each kind of thing that a result has columns for."""
        return {
            "farms": self.farms,
            "units": self.units,
            "columns": self.units + self.farms,
            "storage": tuple(self.units[at] for at in self.storage.units),
            "groups": self.groups.names,
            "branches": self.grid.branches,
            "buses": self.grid.buses,
        }

    def state_before(self, step: int) -> State:
        return State(self.previous.output[step], self.previous.charge[step])

    def period(self, step: int, state: State) -> Period:
        minimum, maximum = self.minimum[step].copy(), self.maximum[step].copy()
        storage, hours = self.storage, self.hours[step]
        if len(storage.units):
            low, high = minimum[storage.units], maximum[storage.units]
            least, most = (self._power(step, each) for each in self._energy_range(step, state))
            minimum[storage.units] = least.clip(low, high)
            maximum[storage.units] = most.clip(minimum[storage.units], high)
        known = ~np.isnan(state.output)
        floor = np.where(known, state.output - self.ramp_down[step], -np.inf)
        ceiling = np.where(known, state.output + self.ramp_up[step], np.inf)
        if self.strict_ramps:
            minimum, maximum = floor.clip(minimum, maximum), ceiling.clip(minimum, maximum)
        shape = len(self.grid.buses), len(self.units) + len(self.farms)
        injection = sparse.csc_array((self.port_weights[step], self.ports), shape=shape)
        return Period(
            snapshot=self.snapshots[step],
            hours=float(hours),
            grid=self.grid,
            units=self.units,
            farms=self.farms,
            injection=injection,
            demand=self.demand[step],
            rating=self.rating[step],
            phase_shift=self.phase_shift[step],
            outages=self.outages,
            emergency_rating=np.where(
                np.isnan(self.emergency_rating),
                self.emergency_factor * self.rating[step],
                self.emergency_rating,
            ),
            linear_limits=self._linear_limits(injection, minimum, maximum),
            minimum=minimum,
            maximum=maximum,
            corrective=np.minimum(self.corrective[step], maximum - minimum),
            ramp_floor=floor,
            ramp_ceiling=ceiling,
            forecast=self.forecast[step],
            capacity=self.capacity,
            groups=self.groups,
            costs=replace(
                self.costs,
                constant=self.costs.constant[step],
                linear=self.costs.linear[step],
                quadratic=self.costs.quadratic[step],
            ),
        )

    def _linear_limits(
        self, injection: sparse.csc_array, minimum: Array, maximum: Array
    ) -> LinearLimits:
        """The interfaces, and rows for the external grids that keep their angles.

        Those supply what flows out of their buses. That infeed has to lie within their limits,
        and their outputs have to show it.
        """
        grid, units = self.grid, self.held_units
        shape = len(grid.branches), *injection.shape
        if not len(units):
            return self.interfaces
        own = np.zeros((len(grid.held), injection.shape[1]))
        own[:, units] = injection[:, units].toarray()[grid.held]
        names = [self.units[at] for at in own.argmax(1)]
        unmet: dict[str, Any] = {
            "on_flows": grid.incidence.T.tocsr()[grid.held],
            "on_buses": -sparse.eye_array(len(grid.buses), format="csr")[grid.held],
        }
        low, high = own[:, units] @ minimum[units], own[:, units] @ maximum[units]
        within = LinearLimits.of(
            Constraint.EXTERNAL_GRID, names, shape, low, high, on_columns=own, **unmet
        )
        shown = LinearLimits.of(
            Constraint.EXTERNAL_GRID, names, shape, 0, 0, bookkeeping=True, **unmet
        )
        return self.interfaces + within + shown

    def _energy_range(self, step: int, state: State) -> tuple[Array, Array]:
        """The least and most MWh that each storage can give up in the period."""
        storage, held = self.storage, self._held(step, state)
        # The inflow may be spilled, so a full reservoir need not discharge.
        spilled = storage.inflow[step].clip(0) * storage.spills[step]
        return held - spilled - storage.most[step], held - storage.least[step]

    def _power(self, step: int, energy: Array) -> Array:
        storage = self.storage
        rate = np.where(energy > 0, storage.discharging[step], 1 / storage.charging[step])
        return energy * rate / self.hours[step]

    def state_after(self, step: int, state: State, output: Array) -> State:
        """The state once the units have given `output` for one period."""
        storage = self.storage
        energy = output[storage.units] * self.hours[step]
        drawn = np.where(
            energy > 0, energy / storage.discharging[step], energy * storage.charging[step]
        )
        level = self._held(step, state) - drawn
        spilled = (level - storage.most[step]).clip(0, storage.inflow[step].clip(0))
        return State(output, level - spilled * storage.spills[step])

    def _held(self, step: int, state: State) -> Array:
        return state.charge * self.storage.retention[step] + self.storage.inflow[step]
