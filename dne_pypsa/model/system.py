"""A study's network over time, as an adapter hands it over."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.model.grid import Array, Grid
from dne_pypsa.model.period import Costs, Period


@dataclass(frozen=True, eq=False)
class Storage:
    """The corrective storage. Arrays are snapshots by storage units."""

    units: Array  # positions among the system's units
    least: Array  # MWh
    most: Array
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
    emergency_factor: float = 1.0

    def state_before(self, step: int) -> State:
        return State(self.previous.output[step], self.previous.charge[step])

    def period(self, step: int, state: State) -> Period:
        minimum, maximum = self.minimum[step].copy(), self.maximum[step].copy()
        storage, hours = self.storage, self.hours[step]
        if len(storage.units):
            held = self._held(step, state)
            low, high = minimum[storage.units], maximum[storage.units]
            # Water that does not fit is spilled, so a full reservoir need not discharge.
            space = (storage.most[step] - held).clip(0)
            minimum[storage.units] = (-space / storage.charging[step] / hours).clip(low, high)
            usable = (held - storage.least[step]) * storage.discharging[step]
            maximum[storage.units] = (usable / hours).clip(minimum[storage.units], high)
        shape = len(self.grid.buses), len(self.units) + len(self.farms)
        known = ~np.isnan(state.output)
        return Period(
            snapshot=self.snapshots[step],
            hours=float(hours),
            grid=self.grid,
            units=self.units,
            farms=self.farms,
            injection=sparse.csc_array((self.port_weights[step], self.ports), shape=shape),
            demand=self.demand[step],
            rating=self.rating[step],
            phase_shift=self.phase_shift[step],
            outages=self.outages,
            emergency_factor=self.emergency_factor,
            minimum=minimum,
            maximum=maximum,
            corrective=np.minimum(self.corrective[step], maximum - minimum),
            ramp_floor=np.where(known, state.output - self.ramp_down[step], -np.inf),
            ramp_ceiling=np.where(known, state.output + self.ramp_up[step], np.inf),
            forecast=self.forecast[step],
            capacity=self.capacity,
            costs=replace(
                self.costs,
                constant=self.costs.constant[step],
                linear=self.costs.linear[step],
                quadratic=self.costs.quadratic[step],
            ),
        )

    def state_after(self, step: int, state: State, output: Array) -> State:
        """The state once the units have given `output` for one period."""
        storage = self.storage
        energy = output[storage.units] * self.hours[step]
        drawn = np.where(
            energy > 0, energy / storage.discharging[step], energy * storage.charging[step]
        )
        return State(output, (self._held(step, state) - drawn).clip(0, storage.most[step]))

    def _held(self, step: int, state: State) -> Array:
        return state.charge * self.storage.retention[step] + self.storage.inflow[step]
