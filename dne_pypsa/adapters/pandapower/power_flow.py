"""`runpp` at given outputs. Taps and reactive set points stay as the net and its profiles say."""

import copy
import warnings
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.toolbox import clear_result_tables, pp_elements

from dne_pypsa.adapters.pandapower import branches
from dne_pypsa.adapters.pandapower.circuit import beyond_circuit, read_circuit
from dne_pypsa.adapters.pandapower.loadings import Meters
from dne_pypsa.adapters.pandapower.tables import Elements
from dne_pypsa.errors import InputError, quiet
from dne_pypsa.model import Array, Circuit, Period, System

_SIGNS = {"gen": 1, "sgen": 1, "load": 1, "storage": -1, "dcline": 1}  # of a column's p_mw
_SUPPLIES = {"sgen": 1, "load": -1, "storage": -1}  # the sign of q_mvar as an injection
# Options that would tie a run to an earlier one, or leave its AC results out.
_IGNORED = ("recycle", "only_v_results", "run_control", "ac", "mode")
_STARTS = ("init", "init_vm_pu", "init_va_degree")
_OTHER_STARTS = (1.02, 0.98, 1.04)  # per unit, across a usual band
# For a net on which the user's own algorithm gives up.
_THOROUGH = {"algorithm": "nr", "max_iteration": 30, "lightsim2grid": False}


class Pandapower:
    name = "pandapower's runpp"

    def __init__(self, elements: Elements, system: System) -> None:
        self._net = _bare(elements.net)
        self._series = {key: elements.series(*key) for key in elements.profiled}
        self._kept = 1 - elements.column("dcline", "loss_percent", 0) / 100
        self._columns = _find_columns(elements, system.columns.names)
        self._buses = branches.grid_buses(elements, system.grid.buses)
        solved = branches.solved_copy(elements)
        self._meters = Meters.of(elements, solved, system.grid)
        # With FACTS devices pandapower starts flat, which fails behind a transformer that turns
        # the phase, and its own DC start fails with an SSC.
        turns = self._net.user_pf_options.get("calculate_voltage_angles", True)
        angles = solved.res_bus["va_degree"].fillna(0) * bool(turns)
        self._thorough = _THOROUGH | {"init_va_degree": angles.tolist()}
        self.beyond_circuit = beyond_circuit(self._net)
        clipped = self._net.user_pf_options.get("enforce_q_lims")
        # By table: what each element injects per Mvar of its profile.
        self._reactive = {
            table: sign * elements.column(table, "scaling", 1.0) * elements.in_service(table)
            for table, sign in _SUPPLIES.items()
            if (table, "q_mvar") in self._series and not (clipped and table == "sgen")
        }
        # The profiles that change more than an injection.
        self._settings = [
            values
            for (table, column), values in self._series.items()
            if not (column.endswith("p_mw") or (column == "q_mvar" and table in self._reactive))
        ]
        self._read: tuple[bytes, Circuit, Array, dict[str, Array]] | None = None
        self.circuit(system.period(0, None))  # a net that runpp refuses is refused at once

    @property
    def contents(self) -> list[Any]:
        net = self._net
        tables = [net[name] for name in sorted(pp_elements()) if name in net]
        return [*tables, *self._series.values(), sorted(map(str, net.user_pf_options.items()))]

    def most_loading(self, period: Period) -> Array:
        return self._meters.most_loading(period.ratings.normal)

    def circuit(self, period: Period) -> tuple[Circuit, Array]:
        step = period.step
        read = self._read
        key = b"".join(values[step].tobytes() for values in self._settings)
        if not (read and read[0] == key):  # blocks may run side by side, so it is swapped whole
            net = self._copy(step)
            for table in self._reactive:
                net[table]["q_mvar"] = 0.0
            self._set(net, np.zeros(len(period.columns)))
            # Any start passes this tolerance, so the run only builds the model.
            self._runpp(net, self._thorough | {"tolerance_mva": 1e30})
            circuit, power, nodes = read_circuit(net, self._buses, self._meters)
            homes = {table: nodes[net[table]["bus"].to_numpy()] for table in self._reactive}
            self._read = read = key, circuit, power, homes
        _, circuit, power, homes = read
        for table, scale in self._reactive.items():
            given = self._series[table, "q_mvar"][step] * scale
            given[np.isnan(given)] = 0
            power = power + 1j * np.bincount(homes[table], given, len(power))[: len(power)]
        return circuit, power

    def run(self, period: Period, outputs: Array) -> Array:
        net = self._copy(period.step)
        options = dict(net.user_pf_options)
        if not options.keys() & _STARTS:  # to choose a start takes pandapower a third of its time
            options["init_vm_pu"] = 1.0
            if len(net.svc) or len(net.ssc):  # from flat angles it can end at a false solution
                options["init_va_degree"] = self._thorough["init_va_degree"]
        # An SVC's firing angle converges from some voltages only.
        later = [{}, *({"init_vm_pu": each} for each in _OTHER_STARTS if len(net.svc))]
        found = np.full((len(outputs), len(self._buses) + len(period.ratings.normal)), np.nan)
        for row, output in zip(found, outputs, strict=True):
            self._set(net, output)
            retries = (self._runpp(net, self._thorough | each) for each in later)
            if self._runpp(net, options, lenient=True) or any(retries):
                voltages = net.res_bus["vm_pu"].reindex(self._buses).to_numpy(float)
                row[:] = np.concatenate([voltages, self._meters.read(net)])
            net.user_pf_options = options
        return found

    def _copy(self, step: int) -> Any:
        """At that step. An output is what an element gives, so its scaling moves into its
        reactive power; one that is scaled to nothing could otherwise give no output."""
        net = copy.deepcopy(self._net)
        for (table, column), values in self._series.items():
            net[table][column] = values[step]
        for table, (rows, _) in self._columns.items():
            frame = net[table]
            if "scaling" in frame:
                scaling = frame["scaling"].fillna(1).to_numpy(float, copy=True)
                moved = np.ones(len(frame))
                moved[rows] = scaling[rows]
                scaling[rows] = 1.0
                frame["scaling"] = scaling
                for column in ("q_mvar", "min_q_mvar", "max_q_mvar") * (table != "gen"):
                    if column in frame and (moved != 1).any():
                        frame[column] = frame[column].astype(float) * moved
        return net

    def _set(self, net: Any, output: Array) -> None:
        for table, (rows, columns) in self._columns.items():
            power = net[table]["p_mw"].to_numpy(float, copy=True)
            power[rows] = _SIGNS[table] * output[columns]
            if table == "dcline":  # backwards, p_mw is what enters at the far end
                power[rows] /= np.where(output[columns] < 0, self._kept[rows], 1.0)
            net[table]["p_mw"] = power

    @staticmethod
    def _runpp(net: Any, options: dict[str, Any], lenient: bool = False) -> bool:
        """`options` replace the net's own. With `lenient`, any error counts as no solution."""
        kept = {name: each for name, each in net.user_pf_options.items() if name not in _STARTS}
        net.user_pf_options = kept | options
        generators = len(net.gen)
        try:
            with quiet("pandapower"), warnings.catch_warnings(action="ignore"):
                pp.runpp(net)
        except Exception as error:
            if not (lenient or isinstance(error, pp.LoadflowNotConverged)):
                raise InputError(f"pandapower cannot run an AC power flow here: {error}") from error
            net.gen = net.gen.iloc[:generators].copy()  # it adds two for each DC line
            return False
        return True


def _bare(net: Any) -> Any:
    """A copy with no results, no solver state and nothing else that is slow to copy."""
    bare = copy.copy(net)
    for name in [name for name in net if name == "profiles" or name.startswith("dne")]:
        del bare[name]
    bare["_ppc"] = None
    bare = copy.deepcopy(bare)
    clear_result_tables(bare)
    bare.user_pf_options = {
        name: each
        for name, each in bare.get("user_pf_options", {}).items()
        if name not in _IGNORED and not (isinstance(each, str) and each == "results")
    }
    if bare.user_pf_options.get("algorithm") == "iwamoto_nr":  # the same, but it prints each step
        del bare.user_pf_options["algorithm"]
    return bare


def _find_columns(elements: Elements, columns: tuple[str, ...]) -> dict[str, Array]:
    """By table: its elements that are dispatched, and their columns."""
    owners: dict[str, tuple[str, int]] = {}
    for table in "load", "ext_grid", "gen", "sgen", "storage", "dcline":
        kind = {"storage": "StorageUnit", "dcline": "Link"}.get(table, "")
        steered = elements.flag(table, "controllable", False) | (table != "load")
        for at, (index, name) in enumerate(elements.names[table].items()):
            if steered[at]:
                alias = f"load:{index}" if table == "load" else f"{kind}:{name}"
                taken = kind and alias in columns
                owners |= dict.fromkeys([alias] if taken else [name, alias], (table, at))
    found: dict[str, list[tuple[int, int]]] = {}
    for column, name in enumerate(columns):
        table, at = owners[name]
        found.setdefault(table, []).append((at, column))
    return {table: np.array(pairs).T for table, pairs in found.items() if table in _SIGNS}
