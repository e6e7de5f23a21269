"""A study under PyPSA's own output names, as a solve would leave it."""

from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.commitment import Commitment, read_commitment
from dne_pypsa.adapters.pypsa.costs import cost_at, native_curves
from dne_pypsa.adapters.pypsa.roles import STEERABLE
from dne_pypsa.adapters.pypsa.schedules import Scheduled
from dne_pypsa.adapters.pypsa.solution import nominal_attribute
from dne_pypsa.adapters.pypsa.storage import AIMS, LEVELS, Cycle
from dne_pypsa.adapters.pypsa.system import shunt_power
from dne_pypsa.adapters.pypsa.tables import Reader, Table
from dne_pypsa.adapters.pypsa.units import port_numbers, ports
from dne_pypsa.errors import moment, warn
from dne_pypsa.model import Array

BRANCHES = ("Line", "Transformer")
Placed = dict[str, dict[str, pd.DataFrame]]  # a result's frames, by field and kind of component
# A study takes these as given, so they stay true.
_GIVEN = ("status", "maintenance", "maintenance_start", "phase_shift_opt")
_UNBALANCED = 1e-3  # MW; well above what solvers and files lose


class Outputs:
    """Worked out before anything is written. Arrays are the study's snapshots by components."""

    def __init__(
        self, reader: Reader, placed: Placed, given_charge: dict[str, dict[str, str]]
    ) -> None:
        """`given_charge` has, by kind, the storage whose first level the user gave."""
        self.reader = reader.lenient()
        self.given_charge = given_charge
        self.placed = placed
        self.series: dict[tuple[str, str], pd.DataFrame] = {}
        self.aims: dict[tuple[str, str], pd.DataFrame] = {}
        self.power: dict[str, Array] = {}
        self.commitment: dict[str, Commitment] = {}
        self.first_levels: dict[str, pd.Series] = {}  # as an initial level, which loses nothing
        self._injected = np.zeros((len(reader.steps), len(self.reader.buses)))
        for kind in STEERABLE:
            table = self.reader.table(kind)
            if len(table):
                self._add_steerable(table)
        self.unplaced = self._add_loads()  # by bus, the MW of `unserved` that no load accounts for
        buses = self.reader.table("Bus")
        self._put(buses, "p", self._injected)
        if "prices" in placed:
            self._put(buses, "marginal_price", self.values(buses, np.nan, "prices"))
        self._add_flows()

    def values(self, table: Table, otherwise: Array | float, *fields: str) -> Array:
        """From whichever of the study's fields has each component."""
        values = np.full((len(self.reader.steps), len(table)), otherwise)
        for field in fields:
            frame = self.placed.get(field, {}).get(table.kind, pd.DataFrame())
            known = table.names.isin(frame.columns)
            if known.any():
                values[:, known] = frame[table.names[known]].to_numpy()
        return values

    def _put(self, table: Table, attribute: str, values: Array) -> None:
        self.series[table.kind, attribute] = pd.DataFrame(values + 0.0, columns=table.names)

    def _inject(self, buses: Array, power: Array) -> None:
        np.add.at(self._injected.T, buses, power.T)

    def _add_steerable(self, table: Table) -> None:
        scheduled = Scheduled(table)
        kept = 0.0 if table.kind == "Generator" else scheduled.power
        self.power[table.kind] = power = self.values(table, kept, "fixed_output", "output")
        scheduled.power = power  # an envelope's levels follow from what it was let do
        self._put(table, "p", power)
        connections = ports(table)
        for bus, weight in connections:
            self._inject(bus, weight * power)
        if table.kind == "Link":
            for number, (_, weight) in zip(port_numbers(table), connections, strict=True):
                self._put(table, f"p{number}", -weight * power)
        if table.kind in LEVELS:
            self._add_levels(scheduled, power)
        else:
            self._add_commitment(table, power)
        self._add_piecewise_costs(table, power.clip(0) if table.kind == "StorageUnit" else power)

    def _add_levels(self, scheduled: Scheduled, power: Array) -> None:
        table = scheduled.table
        energy = scheduled.energy
        is_given = table.names.isin(self.given_charge.get(table.kind, {}).values())
        energy.retention = np.where(is_given, energy.kept, energy.retention)
        before = self.values(table, np.nan, "fixed_initial_charge", "initial_charge")
        after = self.values(table, np.nan, "fixed_charge", "state_of_charge")
        if np.isnan(after).any() and not self.reader.is_converted:
            before = np.where(np.isnan(before), scheduled.levels[0], before)
            after = np.where(np.isnan(after), scheduled.levels[1], after)
        known = ~np.isnan(after).any(0)
        self._put(table.only(known), energy.names.level, after[:, known])
        self.first_levels[table.kind] = pd.Series(before[0] * energy.retention[0], table.names)
        for name, values in zip(AIMS, energy.solved_aims(), strict=True):
            self.aims[table.kind, name] = pd.DataFrame(values, columns=table.names)
        if table.kind == "StorageUnit":
            self._put(table, "p_dispatch", power.clip(0))
            self._put(table, "p_store", (-power).clip(0))
            self._put(table, "spill", energy.spilled(before, power, after) / energy.hours)

    def _add_commitment(self, table: Table, power: Array) -> None:
        commitment = read_commitment(table, np.ones(len(table)), otherwise=power != 0)
        running = self.values(table, commitment.running, "commitment")
        follows = np.r_[False, np.diff(self.reader.steps) == 1][:, None]
        before = np.where(follows, np.roll(running, 1, axis=0), commitment.before)
        self.commitment[table.kind] = on = Commitment(running, before, commitment.module)
        chosen = table.flag("committable")
        for name, values in (
            ("status", running),
            ("start_up", on.started),
            ("shut_down", on.stopped),
        ):
            self._put(table.only(chosen), name, values[:, chosen])

    def _add_piecewise_costs(self, table: Table, power: Array) -> None:
        """PyPSA keeps such a cost per MWh, and its statistics want one for every component."""
        curves = native_curves(table)
        if curves:
            mean = np.zeros(power.shape)
            for at, curve in curves.items():
                output = power[:, at]
                mean[:, at] = cost_at(curve, output) / np.where(output == 0, np.inf, output)
            self._put(table, "marginal_cost_piecewise_opt", mean)

    def _add_loads(self) -> Array:
        """Shedding falls on a bus's loads in proportion. Gives the part that they cannot take."""
        loads = self.reader.table("Load")
        shunts = self.reader.table("ShuntImpedance")
        unserved = self.values(self.reader.table("Bus"), 0.0, "unserved")
        sign = loads.series("sign")
        injected = self.values(loads, np.nan, "fixed_output", "output")
        wanted = np.where(np.isnan(injected), loads.series("p_set"), injected / sign)
        buses = loads.bus()
        has_envelope = ~np.isnan(self.values(loads, np.nan, "output"))
        taken = (-sign * wanted).clip(0) * ~has_envelope
        by_bus = np.zeros(unserved.shape)
        np.add.at(by_bus.T, buses, taken.T)
        shed = unserved.clip(0, by_bus)
        share = shed / np.where(by_bus > 0, by_bus, np.inf)
        served = wanted * (1 - share[:, buses] * (taken > 0))
        self._put(loads, "p", served)
        self._inject(buses, sign * served)
        self._put(shunts, "p", shunt_power(shunts))
        self._inject(shunts.bus(), shunts.series("sign") * shunt_power(shunts))
        self._injected += unserved - shed
        return unserved - shed

    def _add_flows(self) -> None:
        left = self._injected.copy()
        for table in map(self.reader.table, BRANCHES):
            flows = self.values(table, 0.0, "flows")
            self._put(table, "p0", flows)
            self._put(table, "p1", -flows)
            np.subtract.at(left.T, table.bus("bus0"), flows.T)
            np.add.at(left.T, table.bus("bus1"), flows.T)
        self._left = abs(np.nan_to_num(left))

    def warn_if_unbalanced(self) -> None:
        if self._left.max() > _UNBALANCED:
            step, bus = np.unravel_index(self._left.argmax(), self._left.shape)
            warn(
                f"The study does not balance this network: bus '{self.reader.buses[bus]}' is off "
                f"by {self._left.max():,.4g} MW at {moment(self.reader.snapshots[step])}. Its "
                "loads or set points are not those that the study was computed with."
            )

    def replaced(self) -> list[tuple[str, str]]:
        """Every series that a solve or a power flow may have left, by kind and attribute."""
        found = []
        for kind in *STEERABLE, *BRANCHES, "Bus", "Load", "ShuntImpedance":
            component = self.reader.network.c[kind]
            declared = component.defaults.index[component.defaults["status"] == "Output"]
            for name, frame in component.dynamic.items():
                is_output = name in declared or name == "loss" or name.startswith("mu_")
                if is_output and name not in _GIVEN and not frame.empty:
                    found.append((kind, name))
        return found

    def capacities(self) -> dict[str, pd.Series]:
        """By kind, those that the study has used. PyPSA's statistics read only the solved ones."""
        found = {}
        for table in map(self.reader.table, (*STEERABLE, *BRANCHES)):
            sizes = table.capacity(nominal_attribute(table.kind), unlimited=True)
            found[table.kind] = pd.Series(sizes, table.names)
        return found

    def memo(self) -> dict[str, Any]:
        """What only the present outputs can tell of the last solve."""
        solution = self.reader.solution
        added = {}
        unsized = {}
        rolled = {}
        for table in map(self.reader.table, (*STEERABLE, *BRANCHES)):
            kind = table.kind
            names = table.names
            if solution.optimised and not (known := solution.takes_part(kind, names)).all():
                added[kind] = list(names[~known])
            existing = table.unsized(nominal_attribute(kind))
            if existing.any():
                unsized[kind] = list(names[existing])
            if kind in LEVELS and len(table):
                levels = np.c_[table.column(LEVELS[kind].initial), Cycle(table).initial]
                differs = abs(levels[:, 0] - levels[:, 1]) > 0
                rolled[kind] = dict(zip(names[differs], levels[differs].tolist(), strict=True))
        return {
            "optimised": solution.optimised,
            "added": added,
            "unsized": unsized,
            "rolled": rolled,
        }
