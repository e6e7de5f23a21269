"""A year of a SimBench grid beside pandapower's `run_timeseries`, and the AC solvers compared."""

import copy
import logging
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from measurements import Row, peak_mb, timed
from scipy import sparse

import dne_pypsa as dne
from dne_pypsa.limits.ac.control import Inverters
from dne_pypsa.limits.ac.solver import AcSolver
from dne_pypsa.model import Array, Circuit
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.problem import prepare

RURAL = "1-MV-rural--2-sw"
warnings.simplefilter("ignore")
logging.disable(logging.WARNING)


def steps(every: int) -> list[int]:
    """The quarter-hours of one day in `every` of the year."""
    return [96 * day + at for day in range(0, 366, every) for at in range(96)]


def ours(code: str, method: str, chosen: list[int], **control: Any) -> Row:
    case = dne.load_case(f"simbench:{code}")
    data = case.network, case.history, case.observed, case.observed.index[chosen]
    options = {"method": method, "ac": True, "profiles": case.profiles, **control}
    dne.simulate(*data[:3], data[3][:1], **options)  # so that no import or compiling is timed
    study, seconds = timed(dne.simulate, *data, **options)
    figures = ["periods", "ac_passed_periods", "warning_periods", "available_mwh", "curtailed_mwh"]
    return {"grid": code, "method": method, **study.summary[figures], "s": seconds, "MB": peak_mb()}


def run_timeseries(code: str, chosen: list[int], run_control: bool = False) -> float:
    """With SimBench's controllers: one power flow a period, with voltages and loadings logged."""
    import simbench
    from pandapower import timeseries

    case = dne.load_case(f"simbench:{code}")
    net = copy.deepcopy(case.network)
    if not run_control:  # even out of service, they would keep it from reusing its matrices
        net.controller = net.controller.iloc[:0]
    profiles = {key: frame.reset_index(drop=True) for key, frame in case.profiles.items()}
    simbench.apply_const_controllers(net, profiles)
    timeseries.OutputWriter(net, chosen[:2], output_path=None)
    timeseries.run_timeseries(net, chosen[:2], verbose=False)  # as above
    timeseries.OutputWriter(net, chosen, output_path=None)
    return float(timed(timeseries.run_timeseries, net, chosen, verbose=False)[1])


def park(set_point: float | None = None, **control: Any) -> Row:
    """What 5 MW of solar power lose at the end of the queue, on one day in twelve."""
    case = dne.load_case(f"simbench:{RURAL}")
    for controller in case.network.controller["object"] if set_point else ():
        controller.vm_set_pu = set_point
    data = case.network, case.history, case.observed, "MV1.101 Bus 40", 5, "MV1.101 MV SGen 9"
    days = case.observed.index[steps(12)]
    summary = dne.connect(*data, days, ac=True, profiles=case.profiles, **control).summary
    lost = 100 * summary.at[5, "new_curtailed_mwh"] / summary.at[5, "new_available_mwh"]
    others = summary["others_curtailed_mwh"]
    return {"lost %": lost, "others lose more, MWh": others[5] - others[0]} | dict(
        summary.loc[5, ["new_available_mwh", "guaranteed", "warning_periods"]]
    )


def _lightsim2grid(solver: AcSolver) -> Callable[[Array], Array]:
    from lightsim2grid.algorithm import NRSing_KLU

    newton, matrix = NRSing_KLU(), sparse.csc_matrix(solver.circuit.admittance)
    slack, free = np.flatnonzero(solver.is_slack), np.flatnonzero(~solver.is_slack)
    kinds = slack, 1.0 * solver.is_slack, np.empty(0, int), free

    def solve(power: Array) -> Array:
        newton.compute_pf(matrix, solver.no_load.copy(), power.copy(), *kinds, 30, 1e-8)
        return newton.get_V().copy()

    return lambda powers: np.array([solve(each) for each in powers])


def power_grid_model(circuit: Circuit, with_currents: bool = False) -> Callable[[Array], Any]:
    """Every node is at 1 kV, so with a base of 1 MVA an impedance in per unit is one in ohms."""
    from power_grid_model import CalculationMethod, PowerGridModel, initialize_array

    count, matrix, volts = len(circuit.is_slack), circuit.currents, 1e3
    ratio = np.sqrt(abs(matrix[:, 1, 1] / matrix[:, 0, 0]))
    series = -matrix[:, 1, 0] * ratio * np.exp(1j * circuit.shift)
    shunt, slack = 2 * (matrix[:, 1, 1] - series), np.flatnonzero(circuit.is_slack)

    def table(kind: str, first: int, size: int, **columns: Any) -> Array:
        array = initialize_array("input", kind, size)
        for name, values in {"id": first + np.arange(size), **columns}.items():
            array[name] = values
        return array

    branch = {"r1": (1 / series).real, "x1": (1 / series).imag, "g1": shunt.real, "b1": shunt.imag}
    branch |= {"from_node": circuit.ends[:, 0], "to_node": circuit.ends[:, 1], "k": ratio}
    branch |= {"theta": circuit.shift, "from_status": 1, "to_status": 1, "sn": 1e6}
    source = {"node": slack, "status": 1, "u_ref": abs(circuit.set_points[slack]), "sk": 1e20}
    load = {"node": np.arange(count), "status": 1, "type": 0, "p_specified": 0, "q_specified": 0}
    model = PowerGridModel(
        {
            "node": table("node", 0, count, u_rated=volts),
            "generic_branch": table("generic_branch", 10_000, len(ratio), **branch),
            "source": table("source", 20_000, len(slack), **source),
            "sym_gen": table("sym_gen", 30_000, count, **load),
        }
    )

    wanted = {"node": ["u_pu"]} | ({"generic_branch": ["i_from", "i_to"]} if with_currents else {})

    def solve(powers: Array) -> Any:
        watts = powers * volts**2
        update = {"p_specified": watts.real.copy(), "q_specified": watts.imag.copy()}
        found = model.calculate_power_flow(
            update_data={"sym_gen": update},
            calculation_method=CalculationMethod.iterative_current,
            output_component_types=wanted,
        )
        if not with_currents:
            return found["node"]["u_pu"]
        amperes = np.dstack(list(found["generic_branch"].values()))
        return found["node"]["u_pu"], amperes * np.sqrt(3) / volts

    return solve


def solvers() -> list[Row]:
    """Microseconds a point, for as many points at once as a period has, and for a thousand."""
    case = dne.load_case(f"simbench:{RURAL}")
    options = Options(ac=True, profiles=case.profiles)
    problem = prepare(case.network, case.history, ["2016-07-25 12:00"], options)
    period = problem.system.period(0, None)
    circuit, other = problem.toolkit.circuit(period)
    inverters = Inverters.of(circuit, problem.toolkit.laws, period.columns.buses)
    solver, random = AcSolver(circuit, problem.toolkit.taps, inverters), np.random.default_rng(0)

    def voltages(power: Array) -> Array:
        return solver.solve(power, np.empty((len(power), 0))).voltage

    outputs = random.random((1000, len(period.farms))) * period.farms.range.upper
    net = period.wiring.injection[:, period.columns.farms] @ outputs.T - period.demand[:, None]
    powers = ((solver.by_node @ net).T + other) / circuit.base_mva
    rivals = {
        "ours": voltages,
        "lightsim2grid": _lightsim2grid(solver),
        "power-grid-model": power_grid_model(circuit),
    }
    rows, reference = [], abs(voltages(powers))
    for name, solve in rivals.items():
        times = {
            f"{count} points": min(
                timeit.repeat(partial(solve, powers[:count]), number=1, repeat=20)
            )
            * (1e6 / count)
            for count in (8, 1000)
        }
        rows.append(
            {
                "solver": name,
                **times,
                "apart, 1e-6": 1e6 * abs(abs(solve(powers)) - reference).max(),
            }
        )
    return rows
