"""PyPSA's `pf` at given outputs. Taps, `control`, `q_set` and `v_mag_pu_set` stay as they are."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.adapters.pypsa.tables import Reader
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.errors import InputError, listing, quiet
from dne_pypsa.model import Array, Box, Circuit, Period, Solution, System

_BRANCHES = ("Line", "Transformer")
_DERIVED = ["sub_network", "control", "generator"]
_COPIED = ("LineType", "TransformerType", "Bus", *_BRANCHES, "ShuntImpedance")


class PypsaFlow:
    """The scratch network has the grid, and at each bus one load for all that is there."""

    def __init__(self, network: Any, system: System) -> None:
        reader = Reader(network, positions(network.snapshots, system.snapshots))
        buses = reader.table("Bus")
        if (direct := buses.static["carrier"] == "DC").any():
            raise InputError(
                f"PyPSA's pf cannot solve the DC buses {listing(buses.names[direct])}."
            )
        self._system, self._network = system, None
        self._static = {kind: reader.table(kind).static.copy() for kind in _COPIED}
        self._set_points = buses.finite("v_mag_pu_set")
        self._drawn = np.zeros(system.demand.shape, complex)  # besides the period's demand
        for kind in "Load", "Generator", "StorageUnit", "Store":
            table = reader.table(kind)
            reactive = np.nan_to_num(table.series("q_set")) * table.column("sign")
            np.subtract.at(self._drawn.T, table.bus(), 1j * reactive.T)
        shunts = reader.table("ShuntImpedance")  # `pf` counts these itself
        nominal = shunts.column("g") * buses.column("v_nom")[shunts.bus()] ** 2
        np.add.at(self._drawn.T, shunts.bus(), (nominal * shunts.column("sign"))[:, None])
        generators = reader.table("Generator")
        self._generators = generators.static[["bus", "control"]].copy()
        self._off = generators.flag("committable") & (generators.series("status") == 0)
        reader.faults.raise_any()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_network": None}  # sub-networks cannot be pickled

    @property
    def contents(self) -> list[Any]:
        inputs = [each.drop(columns=_DERIVED, errors="ignore") for each in self._static.values()]
        return [*inputs, self._set_points, self._drawn, self._generators]

    def bounds(self, period: Period) -> Box:
        band, percent = self._system.band, np.where(np.isinf(period.rating), np.inf, 100.0)
        return Box(np.r_[band.lower, -percent], np.r_[band.upper, percent])

    def forget(self) -> None:
        self._network = None

    def _scratch(self) -> Any:
        import pypsa

        network, grid = pypsa.Network(), self._system.grid
        for kind, static in self._static.items():
            network.c[kind].static = static.copy()
        network.add("Load", grid.buses, bus=grid.buses)
        network.add("Generator", [f"{at}" for at in range(len(grid.buses))], bus=grid.buses)
        return network

    def _controls(self, step: int) -> Array:
        """By bus. As in PyPSA, an island's slack is its first such generator, or its first."""
        grid, running = self._system.grid, self._generators[~self._off[step]]
        places, controls = pd.Index(grid.buses).get_indexer(running["bus"]), running["control"]
        by_bus = np.full(len(grid.buses), "PQ", object)
        by_bus[places[(controls != "PQ").to_numpy()]] = "PV"
        order = np.r_[places[(controls == "Slack").to_numpy()], places, np.arange(len(by_bus))]
        by_bus[order[np.unique(grid.island[order], return_index=True)[1]]] = "Slack"
        return by_bus

    def solve(self, period: Period, outputs: Array) -> list[Solution | None]:
        step = self._system.snapshots.get_loc(period.snapshot)
        with quiet("pypsa"), warnings.catch_warnings(action="ignore"):
            network = self._network = self._network or self._scratch()
            network.set_snapshots(range(len(outputs)))
            network.c.buses.static["v_mag_pu_set"] = self._set_points[step]
            network.c.generators.static["control"] = self._controls(step)
            shifts = np.degrees(period.phase_shift[len(self._static["Line"]) :])
            network.c.transformers.static["phase_shift"] = shifts
            drawn = period.demand + self._drawn[step] - outputs @ period.injection.T
            for name, values in ("p_set", drawn.real), ("q_set", drawn.imag):
                loads = network.c.loads
                loads.dynamic[name] = pd.DataFrame(values, network.snapshots, loads.static.index)
            try:
                converged = network.pf(x_tol=1e-8)["converged"].all(axis=1)
            except Exception as error:
                raise InputError(f"PyPSA cannot run an AC power flow here: {error}") from error
        buses, names = network.c.buses.dynamic, list(self._system.grid.buses)
        voltages = (buses["v_mag_pu"][names] * np.exp(1j * buses["v_ang"][names])).to_numpy()
        power = np.maximum(
            *(np.hypot(self._flows(f"p{end}"), self._flows(f"q{end}")) for end in "01")
        )
        circuit, loadings = self._circuit(), 100 * power / np.maximum(period.rating, 1e-9)
        return [
            Solution(circuit, voltage, loading) if solved else None
            for voltage, loading, solved in zip(voltages, loadings, converged, strict=True)
        ]

    def _flows(self, name: str) -> Array:
        network: Any = self._network
        frames = [network.c[kind].dynamic[name][self._static[kind].index] for kind in _BRANCHES]
        return np.hstack([frame.to_numpy(float) for frame in frames])

    def _circuit(self) -> Circuit:
        network: Any = self._network
        grid, buses = self._system.grid, network.c.buses.static
        branches = pd.concat({kind: self._static[kind]["bus0"] for kind in _BRANCHES}).index
        admittance = sparse.coo_array((len(buses), len(buses)), dtype=complex)
        current = sparse.coo_array((len(branches), len(buses)), dtype=complex)
        for island in network.c.sub_networks.static["obj"]:
            if len(island.buses_o) > 1:
                nodes = buses.index.get_indexer(island.buses_o)
                own = branches.get_indexer(island.branches_i())
                admittance += _placed(island.Y, nodes, nodes, admittance.shape)
                current += _placed(island.Y0, own, nodes, current.shape)
        control = network.c.generators.static["control"].to_numpy()
        return Circuit(
            base_mva=1.0,
            admittance=admittance.tocoo(),
            current=current.tocoo(),
            nodes=np.arange(len(buses)),
            starts=grid.start,
            free_angles=np.flatnonzero(control != "Slack"),
            free_magnitudes=np.flatnonzero(control == "PQ"),
            by_power=True,
        )


def _placed(matrix: Any, rows: Array, columns: Array, shape: Any) -> sparse.coo_array:
    part = sparse.coo_array(matrix)
    return sparse.coo_array((part.data, (rows[part.row], columns[part.col])), shape=shape)
