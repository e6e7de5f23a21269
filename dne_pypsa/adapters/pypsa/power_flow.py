"""PyPSA's `pf` at given outputs. Taps and `v_mag_pu_set` stay as they are."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.adapters.pypsa.roles import steerable_labels
from dne_pypsa.adapters.pypsa.tables import Reader
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.adapters.reactive import held_reactive, steady_reactive, two_laws
from dne_pypsa.errors import InputError, listing
from dne_pypsa.model import (
    Array,
    Box,
    Circuit,
    Element,
    Period,
    Proviso,
    ReactiveLaws,
    System,
    TapChangers,
)
from dne_pypsa.quiet import ignoring, quiet

_BRANCHES = ("Line", "Transformer")
_DERIVED = ["sub_network", "control", "generator"]
_COPIED = ("LineType", "TransformerType", "Bus", *_BRANCHES, "ShuntImpedance")


class Pypsa:
    """Each run has a new network with the AC grid, and at each bus one load for all that is there.

    DC buses are left out, since `pf` has no model of a DC grid, and so are buses with no branch.
    """

    name = "PyPSA's pf"
    runs_controllers = False
    leanings: tuple[int, ...] = (0,)

    def __init__(self, network: Any, system: System, laws: ReactiveLaws) -> None:
        reader = Reader(network, positions(network.snapshots, system.snapshots))
        grid = system.grid
        buses = reader.table("Bus")
        self._system = system
        self.beyond_circuit = list[str]()
        self.laws = laws
        self.taps = TapChangers()
        self._direct = np.isin(
            grid.island, grid.island[(buses.static["carrier"] == "DC").to_numpy()]
        )
        self._wired = ~self._direct & (np.bincount(grid.island)[grid.island] > 1)
        self._static = {kind: reader.table(kind).static.copy() for kind in _COPIED}
        self._shifted = len(self._static["Line"]) + np.flatnonzero(
            self._wired[grid.start[len(self._static["Line"]) :]]
        )
        self._static["Bus"] = self._static["Bus"][self._wired].assign(carrier="AC")
        for kind, end in ("Line", "bus0"), ("Transformer", "bus0"), ("ShuntImpedance", "bus"):
            self._static[kind] = self._static[kind][
                self._static[kind][end].isin(self._static["Bus"].index)
            ]
        self._set_points = buses.finite("v_mag_pu_set")
        self._other_power = np.zeros(system.demand.shape, complex)
        lawful = [system.columns.names[column] for column in laws.columns]
        labels = steerable_labels(reader)
        members = system.members
        of_laws = np.isin(system.ports[1][members.ports], laws.columns)
        lawful_members = list(compress(members.elements, of_laws))
        gives = {}
        giving: set[Element] = set()
        for kind in "Load", "Generator", "StorageUnit", "Store":
            table = reader.table(kind)
            reactive = np.nan_to_num(table.series("q_set")) * table.column("sign")
            if kind in labels:
                reactive[:, labels[kind].isin(lawful)] = 0
            reactive[:, table.names.isin([name for of, name in lawful_members if of == kind])] = 0
            gives[kind] = reactive.any(0)
            giving |= {Element(kind, name) for name in table.names[gives[kind]]}
            np.add.at(self._other_power.T, table.bus(), 1j * reactive.T)
        shunts = reader.table("ShuntImpedance")  # the demand counts these, and so does `pf`
        nominal = shunts.column("g") * buses.column("v_nom")[shunts.bus()] ** 2
        np.subtract.at(
            self._other_power.T, shunts.bus(), (nominal * shunts.column("sign"))[:, None]
        )
        generators = reader.table("Generator")
        self._homes = generators.bus()
        self._control = generators.static["control"].to_numpy(str)
        self._is_farm = generators.names.isin(
            [*system.names["plants"], *members.names_of("Generator")]
        )
        self._off = generators.flag("committable") & (generators.series("status") == 0)
        loads = reader.table("Load")
        is_held = loads.varying("p_set") & ~loads.varying("q_set") & gives["Load"]
        is_plant = generators.names.isin(system.names["plants"])
        farms = generators.names[is_plant & gives["Generator"] & (self._control != "PV")]
        self.notes = held_reactive(loads.names[is_held], farms, "a series loads_t.q_set too")
        self.notes += steady_reactive(
            compress(members.labels, map(giving.__contains__, members.elements))
        )
        self._judge_slacks(reader, generators.names)
        reader.faults.raise_any()
        self._branches: tuple[bytes, dict[str, Any]] | None = None
        self._circuit: tuple[bytes, Circuit] | None = None

    @property
    def contents(self) -> list[Any]:
        inputs = [each.drop(columns=_DERIVED, errors="ignore") for each in self._static.values()]
        controls = self._homes, self._control, self._off, self.laws
        return [*inputs, self._set_points, self._other_power, *controls]

    def most_loading(self, period: Period) -> Array:
        return np.where(np.isinf(period.ratings.normal), np.inf, 100.0)

    def _first_in_island(self, buses: Array) -> Array:
        """The places among `buses` of each island's first."""
        return np.unique(self._system.grid.island[buses], return_index=True)[1]

    def _own_slacks(self, step: int) -> Array:
        """The generators that PyPSA takes: an island's first with that control, or its first."""
        running = np.flatnonzero(~self._off[step])
        order = np.r_[running[self._control[running] == "Slack"], running]
        return order[self._first_in_island(self._homes[order])]

    def _slacks(self, step: int) -> Array:
        """The bus of each island's slack. A slack's output is whatever is left over, so a unit
        that gets limits gives way to another with that control, or else to the largest."""
        columns = self._system.columns
        own = self._own_slacks(step)
        named = ~self._off[step] & ~self._is_farm & (self._control == "Slack")
        sizes = np.maximum(abs(self._system.minimum[step]), abs(self._system.maximum[step]))
        port_buses, port_columns = self._system.ports
        by_port = columns.join(sizes, 0.0)[port_columns]
        by_size = port_buses[np.argsort(-by_port, kind="stable")[: np.count_nonzero(by_port)]]
        preferred = self._homes[own[~self._is_farm[own]]], self._homes[named], by_size
        order = np.concatenate([*preferred, self._homes[own], np.arange(len(self._wired))])
        return order[self._first_in_island(order)]

    def _controls(self, step: int) -> Array:
        """By bus. PyPSA itself writes "Slack" to a first generator, so a farm with it is "PQ"."""
        holds = (self._control == "PV") | ((self._control == "Slack") & ~self._is_farm)
        by_bus = np.full(len(self._wired), "PQ", object)
        by_bus[self._homes[holds & ~self._off[step]]] = "PV"
        by_bus[self._slacks(step)] = "Slack"
        return by_bus

    def _judge_slacks(self, reader: Reader, names: pd.Index) -> None:
        """Say where a farm would be the slack, and refuse a law for what holds its voltage."""
        system = self._system
        grid = system.grid
        holds = (self._control == "PV") | ((self._control == "Slack") & ~self._is_farm)
        self._displaces = False
        for step in np.unique(self._off, axis=0, return_index=True)[1]:
            own = self._own_slacks(step)
            holds[own[~self._is_farm[own] & self._wired[self._homes[own]]]] = True
            displaced = own[self._is_farm[own] & self._wired[self._homes[own]]]
            buses = self._slacks(step)[grid.island[self._homes[displaced]]]
            where = listing((grid.buses[at] for at in buses), 3)
            text = Proviso(
                f"In PyPSA's pf, {listing(names[displaced], 3)} would be the slack although it "
                f"gets limits. Here the slack is at {where}. "
                "To choose it, give another generator control='Slack'."
            )
            self._displaces |= bool(len(displaced))
            if len(displaced) and text not in self.notes:
                self.notes.append(text)
        for column in self.laws.columns:
            name = system.columns.names[column]
            if name in names[holds]:
                reader.faults.add(
                    two_laws(name, "as the slack or by its control, it holds a voltage")
                )

    @contextmanager
    def _network(self, period: Period, points: int = 1) -> Iterator[Any]:
        import pypsa

        step = period.step
        buses = self._static["Bus"].index
        with quiet("pypsa"), ignoring():
            network = pypsa.Network(snapshots=range(points))
            for kind, static in self._static.items():
                network.c[kind].static = static.copy()
            network.c.buses.static["v_mag_pu_set"] = self._set_points[step, self._wired]
            network.c.transformers.static["phase_shift"] = np.degrees(
                period.phase_shift[self._shifted]
            )
            network.add("Load", buses, bus=buses)
            network.add(
                "Generator", buses, bus=buses, control=list(self._controls(step)[self._wired])
            )
            try:
                yield network
            except Exception as error:
                raise InputError(f"PyPSA cannot run an AC power flow here: {error}") from error

    def circuit(self, period: Period) -> tuple[Circuit, Array]:
        step = period.step
        known = self._circuit
        controls = self._controls(step)
        varying = (
            self._set_points[step],
            controls.astype(str),
            period.ratings.normal,
            period.phase_shift,
        )
        key = b"".join(each.tobytes() for each in varying)
        if not (known and known[0] == key):  # blocks may run side by side, so it is swapped whole
            count = len(self._wired)
            circuit = Circuit(
                base_mva=1.0,
                is_slack=(controls == "Slack") | self._direct,
                is_regulated=(controls != "PQ") | self._direct,
                set_points=self._set_points[step].astype(complex),
                reactive=Box(np.full(count, -np.inf), np.full(count, np.inf)),
                slack_shares=np.zeros(count),
                nodes=np.where(self._direct, -1, np.arange(count)),
                full=np.maximum(period.ratings.normal, 1e-9)[:, None].repeat(2, 1),
                by_power=np.ones(len(period.ratings.normal), bool),
                law_limits=Box(np.full(len(self.laws), -np.inf), np.full(len(self.laws), np.inf)),
                **self._admittances(period),
            )
            self._circuit = known = key, circuit
        return known[1], self._other_power[step]

    def alike(self, system: System) -> Array:
        # The largest unit may be the slack, but only where a farm would be.
        sizes = np.maximum(abs(system.minimum), abs(system.maximum))
        by_size = np.argsort(-sizes, kind="stable") if self._displaces else sizes[:, :0]
        rated = np.isinf(system.rating), system.rating == 0
        return np.hstack([self._set_points, system.phase_shift, self._off, by_size, *rated])

    def series(self, first: Period, steps: Array) -> tuple[Array, Array]:
        size = np.maximum(first.ratings.normal, 1e-9)
        rating = np.maximum(self._system.rating[steps], 1e-9)
        percent = np.divide(100 * rating, size, np.full(rating.shape, np.inf), where=size < np.inf)
        return self._other_power[steps], percent

    def _admittances(self, period: Period) -> dict[str, Any]:
        """The fields of a circuit that only a phase shift changes."""
        known = self._branches
        if known and known[0] == period.phase_shift.tobytes():
            return known[1]
        grid = self._system.grid
        buses = pd.Index(self._system.grid.buses)
        live = self._wired[grid.start]
        ends = np.c_[grid.start, grid.end][live]
        currents = np.zeros((live.sum(), 2, 2), complex)
        names = pd.concat({kind: self._static[kind]["bus0"] for kind in _BRANCHES}).index
        admittance = sparse.csr_array((len(buses), len(buses)), dtype=complex)
        with self._network(period) as network:
            network.determine_network_topology()
            network.calculate_dependent_values()
            for island in network.c.sub_networks.static["obj"]:
                island.calculate_Y(skip_pre=True)
                nodes = buses.get_indexer(island.buses_o)
                in_island = names.get_indexer(island.branches_i())
                part = sparse.coo_array(island.Y)
                local = pd.Index(nodes).get_indexer(ends[in_island].ravel())
                places = nodes[part.row], nodes[part.col]
                admittance += sparse.csr_array((part.data, places), shape=admittance.shape)
                for end, matrix in enumerate((island.Y0, island.Y1)):
                    entries = sparse.csr_array(matrix)[np.arange(len(in_island)).repeat(2), local]
                    currents[in_island, end] = entries.reshape(-1, 2)
        # A branch from a bus to itself has one entry for both of its ends.
        currents[ends[:, 0] == ends[:, 1]] /= 2
        fields = {
            "admittance": admittance,
            "ends": ends,
            "currents": currents,
            "shift": period.phase_shift[live],
            "branches": np.where(live, live.cumsum() - 1, -1),
        }
        self._branches = period.phase_shift.tobytes(), fields
        return fields

    def settle(
        self, period: Period, output: Array, reactive: Array, start: Array, leaning: int
    ) -> tuple[Array, Array]:
        return self.run(period, output[None], reactive[None], start[None]), start[None]

    def run(self, period: Period, outputs: Array, reactive: Array, states: Array) -> Array:
        step = period.step
        grid = self._system.grid
        voltages = np.tile(
            np.where(self._direct, np.nan, self._set_points[step]), (len(outputs), 1)
        )
        loadings = np.full((len(outputs), len(grid.branches)), np.nan)
        live = self._wired[grid.start]
        if not live.any():
            return np.hstack([voltages, loadings])
        drawn = period.demand - self._other_power[step] - outputs @ period.wiring.injection.T
        np.subtract.at(drawn.T, period.columns.buses[self.laws.columns], 1j * reactive.T)
        drawn = drawn[:, self._wired]
        with self._network(period, len(outputs)) as network:
            loads = network.c.loads
            buses = self._static["Bus"].index
            for name, values in ("p_set", drawn.real), ("q_set", drawn.imag):
                loads.dynamic[name] = pd.DataFrame(values, network.snapshots, loads.static.index)
            network.lpf()  # a flat start fails behind a transformer that turns by 150 degrees
            converged = (
                network.pf(x_tol=1e-7, use_seed=True)["converged"].all(axis=1).to_numpy(bool)
            )
        voltages[:, self._wired] = network.c.buses.dynamic["v_mag_pu"][buses].to_numpy()

        def flows(name: str) -> Array:
            frames = (network.c[kind].dynamic[name][self._static[kind].index] for kind in _BRANCHES)
            return np.hstack([frame.to_numpy(float) for frame in frames])

        power = np.maximum(*(np.hypot(flows(f"p{end}"), flows(f"q{end}")) for end in "01"))
        loadings[:, live] = 100 * power / np.maximum(period.ratings.normal[live], 1e-9)
        return np.where(converged[:, None], np.hstack([voltages, loadings]), np.nan)
