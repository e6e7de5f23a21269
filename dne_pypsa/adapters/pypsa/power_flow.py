"""PyPSA's `pf` at given outputs. Taps, `control`, `q_set` and `v_mag_pu_set` stay as they are."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.adapters.pypsa.tables import Reader
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.errors import InputError, quiet
from dne_pypsa.model import Array, Box, Circuit, Period, System

_BRANCHES = ("Line", "Transformer")
_DERIVED = ["sub_network", "control", "generator"]
_COPIED = ("LineType", "TransformerType", "Bus", *_BRANCHES, "ShuntImpedance")


class Pypsa:
    """Each run has a new network with the AC grid, and at each bus one load for all that is there.

    DC buses are left out, since `pf` has no model of a DC grid, and so are buses with no branch.
    """

    name = "PyPSA's pf"

    def __init__(self, network: Any, system: System) -> None:
        reader = Reader(network, positions(network.snapshots, system.snapshots))
        grid = system.grid
        buses = reader.table("Bus")
        self._system = system
        self.beyond_circuit = list[str]()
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
        for kind in "Load", "Generator", "StorageUnit", "Store":
            table = reader.table(kind)
            reactive = np.nan_to_num(table.series("q_set")) * table.column("sign")
            np.add.at(self._other_power.T, table.bus(), 1j * reactive.T)
        shunts = reader.table("ShuntImpedance")  # the demand counts these, and so does `pf`
        nominal = shunts.column("g") * buses.column("v_nom")[shunts.bus()] ** 2
        np.subtract.at(
            self._other_power.T, shunts.bus(), (nominal * shunts.column("sign"))[:, None]
        )
        generators = reader.table("Generator")
        self._homes = generators.bus()
        self._control = generators.static["control"].to_numpy(str)
        self._off = generators.flag("committable") & (generators.series("status") == 0)
        reader.faults.raise_any()
        self._branches: tuple[bytes, dict[str, Any]] | None = None
        self._circuit: tuple[bytes, Circuit] | None = None

    @property
    def contents(self) -> list[Any]:
        inputs = [each.drop(columns=_DERIVED, errors="ignore") for each in self._static.values()]
        return [*inputs, self._set_points, self._other_power, self._homes, self._control]

    def most_loading(self, period: Period) -> Array:
        return np.where(np.isinf(period.ratings.normal), np.inf, 100.0)

    def _controls(self, step: int) -> Array:
        """By bus. As in PyPSA, an island's slack is its first such generator, or its first."""
        grid = self._system.grid
        running = ~self._off[step]
        places = self._homes[running]
        controls = self._control[running]
        by_bus = np.full(len(grid.buses), "PQ", object)
        by_bus[places[controls != "PQ"]] = "PV"
        order = np.r_[places[controls == "Slack"], places, np.arange(len(by_bus))]
        by_bus[order[np.unique(grid.island[order], return_index=True)[1]]] = "Slack"
        return by_bus

    @contextmanager
    def _network(self, period: Period, points: int = 1) -> Iterator[Any]:
        import pypsa

        step = period.step
        buses = self._static["Bus"].index
        with quiet("pypsa"), warnings.catch_warnings(action="ignore"):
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
        varying = self._set_points[step], self._off[step], period.ratings.normal, period.phase_shift
        key = b"".join(each.tobytes() for each in varying)
        if not (known and known[0] == key):  # blocks may run side by side, so it is swapped whole
            controls = self._controls(step)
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
                **self._admittances(period),
            )
            self._circuit = known = key, circuit
        return known[1], self._other_power[step]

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

    def run(self, period: Period, outputs: Array) -> Array:
        step = period.step
        grid = self._system.grid
        voltages = np.tile(
            np.where(self._direct, np.nan, self._set_points[step]), (len(outputs), 1)
        )
        loadings = np.full((len(outputs), len(grid.branches)), np.nan)
        live = self._wired[grid.start]
        if not live.any():
            return np.hstack([voltages, loadings])
        drawn = (period.demand - self._other_power[step] - outputs @ period.wiring.injection.T)[
            :, self._wired
        ]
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
