"""`runpp` at given outputs. Taps and reactive set points stay as the net and its profiles say."""

import copy
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.toolbox import pp_elements
from scipy import sparse

from dne_pypsa.adapters.pandapower import branches
from dne_pypsa.adapters.pandapower.ratings import full_loading
from dne_pypsa.adapters.pandapower.tables import Elements
from dne_pypsa.errors import InputError, quiet
from dne_pypsa.model import Array, Box, Circuit, Period, Solution, System

_SIGNS = {"gen": 1, "sgen": 1, "load": 1, "storage": -1, "dcline": 1}
# What a run can take on without building its model again.
_RECYCLED = set(product(("load", "sgen", "storage"), ("p_mw", "q_mvar", "min_p_mw", "max_p_mw")))


class PandapowerFlow:
    def __init__(self, elements: Elements, system: System) -> None:
        self._snapshots, self._band = system.snapshots, system.band
        self._net = net = copy.deepcopy(elements.net)
        net.pop("profiles", None)  # SimBench's year of them
        self._series = {key: elements.series(*key) for key in elements.profiled}
        tables = [name for name in pp_elements() if name in net]
        self.contents = [*(net[name].copy() for name in sorted(tables)), *self._series.values()]
        self._scaling = {table: elements.column(table, "scaling", 1.0) for table in _SIGNS}
        self._kept = 1 - elements.column("dcline", "loss_percent", 0) / 100
        self._columns = self._find_columns(elements, system.units + system.farms)
        solved = branches.solved_copy(elements)
        labels, full, self._tables = [], [], {}
        for table in solved._pd2ppc_lookups["branch"]:
            if table == "xward":
                continue
            self._tables[table] = names = branches.labels(elements, solved, table)
            labels += list(names)
            full += list(full_loading(elements, solved, table)[0])
        place = {label: at for at, label in enumerate(labels)}
        self._branches = np.array([place[name] for name in system.grid.branches], int)
        self._full = np.array(full)[self._branches]
        self._buses = branches.grid_buses(elements, system.grid.buses)
        self._loaded: object = None  # the snapshot that the scratch net stands at
        self._circuit: Circuit | None = None  # if the last run left a state to go on from

    @staticmethod
    def _find_columns(elements: Elements, columns: tuple[str, ...]) -> dict[str, Array]:
        """By table: its elements that are dispatched, and their columns."""
        owners: dict[str, tuple[str, int]] = {}
        for table in "load", "ext_grid", "gen", "sgen", "storage", "dcline":
            kind = {"storage": "StorageUnit", "dcline": "Link"}.get(table, "")
            for at, (index, name) in enumerate(elements.names[table].items()):
                if table != "load" or elements.flag(table, "controllable", False)[at]:
                    alias = f"load:{index}" if table == "load" else f"{kind}:{name}"
                    taken = kind and alias in columns
                    owners |= dict.fromkeys([alias] if taken else [name, alias], (table, at))
        found: dict[str, list[tuple[int, int]]] = {}
        for column, name in enumerate(columns):
            table, at = owners[name]
            found.setdefault(table, []).append((at, column))
        return {table: np.array(pairs).T for table, pairs in found.items() if table in _SIGNS}

    def bounds(self, period: Period) -> Box:
        with np.errstate(invalid="ignore", divide="ignore"):
            percent = np.nan_to_num(100 * period.rating / self._full, nan=np.inf, posinf=np.inf)
        return Box(np.r_[self._band.lower, -percent], np.r_[self._band.upper, percent])

    def forget(self) -> None:
        self._circuit = None

    def solve(self, period: Period, outputs: Array) -> list[Solution | None]:
        if period.snapshot != self._loaded:
            step = self._snapshots.get_loc(period.snapshot)
            for (table, column), values in self._series.items():
                self._net[table][column] = values[step]
            self._loaded = period.snapshot
            if not self._series.keys() <= _RECYCLED:
                self.forget()
        with quiet("pandapower"), warnings.catch_warnings(action="ignore"):
            return [self._solve(output) for output in outputs]

    def _solve(self, output: Array) -> Solution | None:
        net = self._net
        for table, (rows, columns) in self._columns.items():
            power, scale = net[table]["p_mw"].to_numpy(float, copy=True), self._scaling[table][rows]
            if table == "dcline":  # backwards, p_mw is what enters at the far end
                scale = np.where(output[columns] < 0, self._kept[rows], 1.0)
            power[rows] = _SIGNS[table] * output[columns] / np.where(scale == 0, 1.0, scale)
            net[table]["p_mw"] = power
        changed = {"bus_pq": True, "gen": "gen" in self._columns, "trafo": False}
        if self._circuit and self._run(recycle=changed):
            return self._solution(self._circuit)
        self._circuit = None
        if not self._run():
            return None
        circuit, options = self._read_circuit(), net._options
        # These change the model from one run to the next.
        if not (len(net.dcline) or options["enforce_q_lims"] or options["distributed_slack"]):
            self._circuit = circuit
        return self._solution(circuit)

    def _run(self, **options: Any) -> bool:
        try:
            # Only pandapower's own Newton-Raphson leaves its matrices behind.
            pp.runpp(self._net, algorithm="nr", max_iteration=30, lightsim2grid=False, **options)
        except pp.LoadflowNotConverged:
            return False
        except Exception as error:
            raise InputError(f"pandapower cannot run an AC power flow here: {error}") from error
        return True

    def _read_circuit(self) -> Circuit:
        model, lookups = self._net._ppc["internal"], self._net._pd2ppc_lookups
        if "V" not in model:
            raise InputError("Every bus holds its voltage, so there is no AC power flow to check.")
        rows = np.concatenate([np.arange(*lookups["branch"][table]) for table in self._tables])
        rows = (model["branch_is"].cumsum() - 1)[rows[self._branches]]
        nodes = np.where(self._buses < 0, -1, lookups["bus"][self._buses])
        return Circuit(
            base_mva=model["baseMVA"],
            admittance=sparse.coo_array(model["Ybus"]),
            current=sparse.coo_array(model["Yf"][rows]),
            nodes=np.where(nodes < len(model["V"]), nodes, -1),
            starts=model["branch"][rows, 0].real.astype(int),
            free_angles=np.r_[model["pv"], model["pq"]].astype(int),
            free_magnitudes=model["pq"],
            by_power=False,
        )

    def _solution(self, circuit: Circuit) -> Solution:
        loading = np.concatenate([self._loading(table) for table in self._tables])[self._branches]
        voltage = self._net._ppc["internal"]["V"].copy()
        return Solution(circuit, voltage, np.nan_to_num(loading, posinf=0))

    def _loading(self, table: str) -> Array:
        frame, result = self._net[table], self._net[f"res_{table}"]
        if table == "trafo3w":
            windings = [
                result[f"i_{side}_ka"] * frame[f"vn_{side}_kv"] / frame[f"sn_{side}_mva"]
                for side in ("hv", "mv", "lv")
            ]
            return 100 * np.sqrt(3) * np.concatenate(windings)
        if table == "impedance":
            ends = [
                np.hypot(result[f"p_{end}_mw"], result[f"q_{end}_mvar"]) for end in ("from", "to")
            ]
            return (100 * np.maximum(*ends) / frame["sn_mva"]).to_numpy(float)
        loading = result["loading_percent"].to_numpy(float)
        return loading[self._net._impedance_bb_switches] if table == "switch" else loading
