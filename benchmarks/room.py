"""The room at every bus and a year's quote, beside other ways to get them."""

from typing import Any

import numpy as np
from distribution import RURAL, power_grid_model, steps
from measurements import Row, peak_mb, timed

import dne_pypsa as dne
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.problem import prepare

BUS, LIKE = "MV1.101 Bus 40", "MV1.101 MV SGen 9"
HALVINGS, MOST = 10, 16.0  # these find a room of 4 MW as closely as we do


def _warmed(code: str, **control: Any) -> tuple[dne.Case, dict[str, Any]]:
    """So that no import or compiling is timed."""
    case = dne.load_case(f"simbench:{code}")
    options = {"ac": True, "profiles": case.profiles, **control}
    dne.hosting_capacity(case.network, case.observed, snapshots=slice(1), **options)
    return case, options


def quote() -> Row:
    case, options = _warmed(RURAL)
    request = case.network, None, case.observed, BUS, [2, 5, 10], LIKE
    _, seconds = timed(lambda: dne.connect(*request, **options).summary)
    return {"what": "a quote for three sizes", "s": seconds, "MB": peak_mb()}


def every_bus(code: str, **control: Any) -> Row:
    case, options = _warmed(code, **control)
    capacity, seconds = timed(
        lambda: dne.hosting_capacity(case.network, case.observed, **options).capacity
    )
    return {
        "what": f"{len(capacity)} buses of {code} {control or ''}",
        "s": seconds,
        "MB": peak_mb(),
    }


def large() -> Row:
    from large_grids import with_farms

    network, _ = with_farms("case2000_goc", 50)
    room, seconds = timed(dne.hosting_capacity, network)
    return {"what": f"{len(room.summary)} buses in DC, one period", "s": seconds, "MB": peak_mb()}


def bisection() -> Row:
    """One bus's export on one day in twelve, with power-grid-model's batches. Only they and the
    bisection are timed. It cuts no plant, so rooms are compared where it finds any."""
    case, options = _warmed(RURAL)
    days = case.observed.index[steps(12)]
    problem = prepare(case.network, case.history, days, Options(**options), case.observed)
    system = problem.system
    flow = PowerFlow(problem.toolkit, system)
    fixed = system.minimum * (system.minimum == system.maximum)
    outputs = system.columns.join(fixed, problem.available)
    settings = (flow.setting(system.period(step, None)) for step in range(len(days)))
    powers = np.array(
        [each.power(row[None])[0] for each, row in zip(settings, outputs, strict=True)]
    )
    first = system.period(0, None)
    circuit = flow.setting(first).solver.circuit
    solve = power_grid_model(circuit, with_currents=True)
    newcomer = np.arange(powers.shape[1]) == circuit.nodes[system.grid.buses.index(BUS)]
    most = circuit.full * flow.toolkit.most_loading(first)[:, None] / 100

    def search() -> Any:
        low, high = np.zeros(len(days)), np.full(len(days), MOST)
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            voltages, currents = solve(powers + np.outer(middle, newcomer) / circuit.base_mva)
            passes = system.band.contains(voltages[:, circuit.nodes], 0)
            passes &= (currents[:, circuit.branches] <= most).all((1, 2))
            low, high = np.where(passes, middle, low), np.where(passes, high, middle)
        return low

    theirs, seconds = timed(search)
    options["pro_rata_cutoff"] = 1e-6  # so that no plant yields
    ours = dne.hosting_capacity(case.network, case.observed, BUS, None, days, **options)
    apart = abs(ours.export_room[BUS] - theirs)[theirs > 0]
    return {"µs a room": 1e6 * seconds / len(days), "median MW apart": apart.median()}


def losses() -> list[Row]:
    """Of 5 MW, by the cutoff."""
    case, options = _warmed(RURAL)
    buses = [f"MV1.101 Bus {number}" for number in (40, 36, 86, 6)]
    rows = []
    for cutoff in 1e-6, 0.02, 0.1:
        room = dne.hosting_capacity(
            case.network, case.observed, buses, LIKE, pro_rata_cutoff=cutoff, **options
        )
        wanted = 5 * room.periods["like"]
        lost = room.export_room.rsub(wanted, axis=0).clip(lower=0).sum()
        rows.append({"cutoff": str(cutoff), **(100 * lost / wanted.sum())})
    return rows
