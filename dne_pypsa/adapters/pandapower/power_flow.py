"""`runpp` at given outputs, on copies of the net."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import TrafoController, run_control
from pandapower.toolbox import clear_result_tables

from dne_pypsa.adapters.pandapower import branches, controllers
from dne_pypsa.adapters.pandapower.circuit import beyond_circuit, read_circuit
from dne_pypsa.adapters.pandapower.loadings import Meters
from dne_pypsa.adapters.pandapower.outputs import Outputs
from dne_pypsa.adapters.pandapower.tables import RATINGS, Elements
from dne_pypsa.adapters.pandapower.taps import Taps, is_modelled
from dne_pypsa.errors import InputError
from dne_pypsa.model import Array, Circuit, Period, ReactiveLaws, System
from dne_pypsa.quiet import ignoring, quiet

# Options that would tie a run to an earlier one, or leave its AC results out. An output is what an
# element really gives, so it must not be clipped again.
_IGNORED = ("recycle", "only_v_results", "run_control", "ac", "mode", "enforce_p_lims")
_STARTS = ("init", "init_vm_pu", "init_va_degree")
_OTHER_STARTS = (1.02, 0.98, 1.04)  # per unit, across a usual band
# For a net on which the user's own algorithm gives up.
_THOROUGH = {"algorithm": "nr", "max_iteration": 30, "lightsim2grid": False}
# Of the controllers. pandapower allows 30, which a tap with 33 positions can use up on its way.
_MOST_CONTROL_STEPS = 60
_NO_DATA = ("converged", "OPF_converged", "name", "std_types", "output_writer", "controller")


class Pandapower:
    name = "pandapower's runpp"

    def __init__(
        self, elements: Elements, system: System, laws: ReactiveLaws, run_control: bool
    ) -> None:
        self._net = net = _bare(elements.net, run_control)
        controllers.refuse_active_power(net)
        self._series = {key: elements.series(*key) for key in elements.profiled}
        self._outputs = Outputs(elements, system, laws, controllers.reactive_owners(net))
        self._buses = branches.grid_buses(elements, system.grid.buses)
        solved = branches.solved_copy(elements)
        self._meters = Meters.of(elements, solved, system.grid)
        # With FACTS devices pandapower starts flat, which fails behind a transformer that turns
        # the phase, and its own DC start fails with an SSC.
        turns = net.user_pf_options.get("calculate_voltage_angles", True)
        angles = solved.res_bus["va_degree"].fillna(0) * bool(turns)
        self._thorough = _THOROUGH | {"init_va_degree": angles.tolist()}
        of_grid = pd.Index(system.grid.buses).get_indexer(branches.merged_buses(elements, solved))
        buses = pd.Series(of_grid, net.bus.index)
        self._taps = Taps(elements, net, system.grid, buses, self._build)
        acting = controllers.acting(net).values()
        unknown = dict.fromkeys(type(each).__name__ for each in acting if not is_modelled(each))
        self._ratings = system.rating
        self.laws = laws
        self.taps = self._taps.changers
        self.runs_controllers = bool(acting)
        self.leanings: tuple[int, ...] = (-1, 1) if controllers.of_shunts(net) else (0,)
        self.beyond_circuit = [*beyond_circuit(net), *unknown]
        self.notes = [*self._taps.notes, *self._outputs.notes, *controllers.unexplored(net)]
        # The profiles that change more than an injection or a rating.
        self._settings = [
            values
            for (table, column), values in self._series.items()
            if not (column in RATINGS or self._outputs.only_injects(table, column))
        ]
        self._read: tuple[bytes, Circuit, Array, Array] | None = None
        self._rated: tuple[Circuit, bytes, Circuit] | None = None
        self.circuit(system.period(0, None))  # a net that runpp refuses is refused at once

    @property
    def contents(self) -> list[Any]:
        net = self._net
        names = (name for name in net if not name.startswith(("_", "res_")))
        data = [(name, _settings(net[name])) for name in sorted(set(names) - set(_NO_DATA))]
        acting = [_settings(each) for each in controllers.acting(net).values()]
        return [*data, *acting, *self._series.values(), self.laws]

    def most_loading(self, period: Period) -> Array:
        return self._meters.at(period.step).most_loading(period.ratings.normal)

    def circuit(self, period: Period) -> tuple[Circuit, Array]:
        step = period.step
        _, circuit, power, nodes = self._circuit_at(step)
        return self._with_ratings(circuit, step), self._outputs.added_to(power, nodes, [step])[0]

    def _circuit_at(self, step: int) -> tuple[bytes, Circuit, Array, Array]:
        read = self._read
        key = b"".join(values[step].tobytes() for values in self._settings)
        if not (read and read[0] == key):  # blocks may run side by side, so it is swapped whole
            net = self._copy(step)
            self._outputs.clear(net)
            self._build(net)
            limits = self._outputs.law_limits(net)
            self._read = read = key, *read_circuit(net, self._buses, self._meters.at(0), limits)
        return read

    def alike(self, system: System) -> Array:
        return np.hstack([np.empty((len(system.hours), 0)), *self._settings])

    def series(self, first: Period, steps: Array) -> tuple[Array, Array]:
        _, _, power, nodes = self._circuit_at(first.step)
        meters = self._meters
        percent = meters.at(steps).most_loading(self._ratings[steps])
        if meters.varies:
            percent *= (meters.against_first(steps) / meters.against_first(first.step)).min(2)
        return self._outputs.added_to(power, nodes, steps), percent

    def _with_ratings(self, circuit: Circuit, step: int) -> Circuit:
        if not self._meters.varies:
            return circuit
        factors = self._meters.against_first(step)
        rated = self._rated
        if not (rated and rated[0] is circuit and rated[1] == factors.tobytes()):
            changed = replace(circuit, full=circuit.full * factors)
            self._rated = rated = circuit, factors.tobytes(), changed
        return rated[2]

    def _build(self, net: Any) -> None:
        """Any start passes this tolerance, so the run only builds the model."""
        self._runpp(net, self._thorough | {"tolerance_mva": 1e30})

    def run(self, period: Period, outputs: Array, reactive: Array, states: Array) -> Array:
        net = self._copy(period.step)
        net.controller = net.controller[~net.controller["object"].map(_moves_taps).astype(bool)]
        has_controllers = bool(len(net.controller))
        found = []
        for output, mvar, state in zip(outputs, reactive, states, strict=True):
            used = copy.deepcopy(net) if has_controllers else net  # they change it
            self._outputs.set(used, period.step, output, mvar)
            self._taps.set(used, state)
            is_solved = self._control(used) if has_controllers else self._solve(used)
            found.append(self._quantities(used, period, is_solved))
        return np.array(found)

    def settle(
        self, period: Period, output: Array, reactive: Array, start: Array, leaning: int
    ) -> tuple[Array, Array]:
        net = self._copy(period.step)
        self._outputs.set(net, period.step, output, reactive)
        self._taps.set(net, start)
        controllers.lean_shunts(net, leaning)
        rests = self._control(net)
        values = [self._quantities(net, period, net.converged)]
        states = [self._taps.read(net)]
        if net.converged and not rests:
            self._control(net, 0)
            hunts = net.converged and (self._taps.read(net) != states[0]).any()
            values.append(self._quantities(net, period, hunts))
            states.append(self._taps.read(net))
        return np.array(values), np.array(states)

    def _control(self, net: Any, steps: int = _MOST_CONTROL_STEPS) -> bool:
        """Whether the controllers come to rest at a solution."""

        def run(net: Any, **_: Any) -> None:
            if not self._solve(net):
                raise pp.LoadflowNotConverged

        net.converged = False
        try:
            with quiet("pandapower"), ignoring():
                run_control(net, max_iter=steps, run=run)
        except (pp.LoadflowNotConverged, pp.ControllerNotConverged):
            return False
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"pandapower cannot run the net's controllers: {error!r}") from error
        return self._solve(net) if not net.converged else True

    def _solve(self, net: Any) -> bool:
        options = dict(self._net.user_pf_options)
        if not options.keys() & _STARTS:  # to choose a start takes pandapower a third of its time
            options["init_vm_pu"] = 1.0
            if len(net.svc) or len(net.ssc):  # from flat angles it can end at a false solution
                options["init_va_degree"] = self._thorough["init_va_degree"]
        # An SVC's firing angle converges from some voltages only.
        later = [{}, *({"init_vm_pu": each} for each in _OTHER_STARTS if len(net.svc))]
        retries = (self._runpp(net, self._thorough | each) for each in later)
        net.converged = self._runpp(net, options, lenient=True) or any(retries)
        return bool(net.converged)

    def _quantities(self, net: Any, period: Period, is_solved: bool) -> Array:
        if not is_solved:
            return np.full(len(self._buses) + len(period.ratings.normal), np.nan)
        voltages = net.res_bus["vm_pu"].reindex(self._buses).to_numpy(float)
        return np.concatenate([voltages, self._meters.at(period.step).read(net)])

    def _copy(self, step: int) -> Any:
        net = copy.deepcopy(self._net)
        for (table, column), values in self._series.items():
            net[table][column] = values[step]
        self._outputs.unscale_zeros(net)
        return net

    def _runpp(self, net: Any, options: dict[str, Any], lenient: bool = False) -> bool:
        """`options` replace the net's own. With `lenient`, any error counts as no solution."""
        own = self._net.user_pf_options
        net.user_pf_options = {name: own[name] for name in own if name not in _STARTS} | options
        generators = len(net.gen)
        try:
            with quiet("pandapower"), ignoring():
                pp.runpp(net)
        except Exception as error:
            if not (lenient or isinstance(error, pp.LoadflowNotConverged)):
                raise InputError(f"pandapower cannot run an AC power flow here: {error}") from error
            net.gen = net.gen.iloc[:generators].copy()  # it adds two for each DC line
            return False
        return True


def _moves_taps(controller: Any) -> bool:
    return isinstance(controller, TrafoController)


def _settings(value: Any) -> Any:
    """Objects, such as controllers and characteristics, as the data that they hold."""
    if isinstance(value, pd.DataFrame):
        objects = value.get("object", ())
        return [value.drop(columns="object", errors="ignore"), *map(_settings, objects)]
    if isinstance(value, dict):
        return [(str(name), _settings(value[name])) for name in sorted(value, key=str)]
    if isinstance(value, pd.Series):
        return value.to_frame()
    if callable(value) and hasattr(value, "__qualname__"):  # its text would name its address
        return value.__qualname__
    if hasattr(value, "__dict__"):
        public = {name: each for name, each in vars(value).items() if not name.startswith("_")}
        return [type(value).__name__, _settings(public)]
    return value


def _bare(net: Any, run_control: bool) -> Any:
    """A copy with no results, no solver state and nothing else that is slow to copy. It has only
    the controllers that are to act."""
    bare = copy.copy(net)
    for name in [name for name in net if name == "profiles" or name.startswith("dne")]:
        del bare[name]
    bare.pop("output_writer", None)
    bare["_ppc"] = None
    bare["controller"] = net.controller.loc[list(controllers.acting(net)) * run_control]
    bare = copy.deepcopy(bare)
    clear_result_tables(bare)
    bare.controller["object"] = [copy.deepcopy(each) for each in bare.controller["object"]]
    bare.controller["initial_run"] = True
    for controller in bare.controller["object"]:
        # From a time series, a DERController keeps an output that would replace ours.
        vars(controller).pop("p_series_mw", None)
    bare.user_pf_options = {
        name: each
        for name, each in bare.get("user_pf_options", {}).items()
        if name not in _IGNORED and not (isinstance(each, str) and each == "results")
    }
    if bare.user_pf_options.get("algorithm") == "iwamoto_nr":  # the same, but it prints each step
        del bare.user_pf_options["algorithm"]
    return bare
