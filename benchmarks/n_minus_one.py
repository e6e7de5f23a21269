"""Every outage on large grids: our limits, and two deterministic N-1 dispatches beside them."""

import logging
import resource
from typing import Any

import numpy as np
import pandas as pd
from large_grids import with_farms
from measurements import Row, peak_mb, timed

import dne_pypsa as dne
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.system import load_system

PRICES = {"method": "cost", "curtailment_price": 30}
OUTAGES = {"branch_outages": "all", "existing_overloads": "hold"}
PERIODS = 5
MOST_BYTES = 20 * 2**30  # for a baseline, on a machine with 24 GiB


def width(limits: Any) -> Any:
    return (limits["upper"] - limits["lower"]).sum()


def one_period(case: str, farms: int) -> Row:
    network, history = with_farms(case, farms)
    intact, quick = timed(dne.dispatch, network, history, **PRICES)
    result, seconds = timed(dne.dispatch, network, history, **PRICES, **OUTAGES)
    hurried, cut = timed(
        dne.dispatch, network, history, **PRICES, **OUTAGES, time_limit=seconds / 2
    )

    def verify(each: dne.Dispatch) -> dne.Verification:
        rules = {**OUTAGES, "overloads": each.overloads}
        return dne.verify(network, each.limits, each.base_points, **rules)

    check, checking = timed(verify, result)
    assert check and verify(hurried), "the limits are not secure"
    return {
        "grid": case,
        "intact s": quick,
        "intact MW": width(intact.limits),
        "s": seconds,
        "ratio": seconds / quick,
        "MW": width(result.limits),
        "held": len(result.overloads),
        "verify s": checking,
        "half the time s": cut,
        "half the time MW": width(hurried.limits),
        "MB": peak_mb(),
    }


def later_periods(case: str, farms: int) -> list[Row]:
    """Hours in which each farm replays its past, and the load falls by 1 % an hour."""
    network, history = with_farms(case, farms)
    names, past = history.actual.columns, history.actual.iloc[-PERIODS - 1 :]
    network.set_snapshots(pd.date_range("2021", periods=PERIODS, freq="h"))
    forecast, observed = (each.set_axis(network.snapshots) for each in (past[:-1], past[1:]))
    network.generators_t.p_max_pu = (forecast / network.generators["p_nom"][names]).clip(0, 1)
    shares = pd.Series(1 - 0.01 * np.arange(PERIODS), network.snapshots)
    network.loads_t.p_set = shares.apply(lambda each: each * network.loads["p_set"])
    rows = []
    for rules in {}, OUTAGES:
        study = dne.simulate(network, history, observed, **PRICES, **rules)
        rows.append(
            {
                "grid": case + ", all outages" * bool(rules),
                "first s": study.periods["seconds"].iloc[0],
                "later s": study.periods["seconds"].iloc[1:].mean(),
                "later MW": (study.upper - study.lower).sum(axis=1).iloc[1:].mean(),
                "total cost": study.periods["total_cost"].sum(),
            }
        )
    return rows


def where_the_range_goes(case: str, farms: int) -> list[Row]:
    network, history = with_farms(case, farms)
    held = dne.dispatch(network, history, **PRICES, **OUTAGES)
    system = load_system(network, list(history.actual), slice(1), Options.parse(OUTAGES))
    curable = sorted({system.grid.branches[at] for at in system.outages} - {*held.overloads.outage})
    roomier = network.copy()
    for table in roomier.lines, roomier.transformers:
        table["s_nom_emergency"] = 1.5 * table["s_nom"]
    runs = {
        "intact": (network, {}),
        "all outages": (network, OUTAGES),
        "cure_cutoff=0.05": (network, {**OUTAGES, "cure_cutoff": 0.05}),
        f"without {held.overloads.outage.nunique()} outages": (
            network,
            {"branch_outages": curable},
        ),
        "emergency ratings of 150 %": (roomier, OUTAGES),
    }
    results = {
        name: dne.dispatch(each, history, **PRICES, **rules) for name, (each, rules) in runs.items()
    }
    return [
        {
            "rules": name,
            "MW": width(each.limits),
            "farms with no range": (each.limits["upper"] - each.limits["lower"] < 0.01).sum(),
            "held": len(each.overloads),
            "held MW": each.overloads["overload_mw"].sum(),
            "total cost": each.summary["total_cost"],
        }
        for name, each in results.items()
    ]


def _curable(case: str, farms: int, one_rating: bool) -> tuple[Any, dne.History, Any]:
    """Neither baseline can hold an overload, so all get ratings that leave none, by 5 %. PyPSA
    1.2 knows no emergency rating, and optimises with no phase shift."""
    network, history = with_farms(case, farms)
    tables = network.lines, network.transformers
    for table in tables if one_rating else ():
        table["s_nom_emergency"] = table["s_nom"] * table["s_max_pu"]
        network.transformers["phase_shift"] = 0.0
    held = dne.dispatch(network, history, method="forecast", **OUTAGES).overloads
    needed = 1.05 * (held["limit_mw"] + held["overload_mw"]).groupby(held["branch"]).max()
    for table in tables:
        table["s_nom_emergency"] = np.fmax(table["s_nom_emergency"], needed.reindex(table.index))
        if one_rating:  # `s_nom` is also the base of a transformer's reactance
            table["s_max_pu"] = table["s_nom_emergency"] / table["s_nom"]
    system = load_system(network, list(history.actual), slice(1), Options.parse(OUTAGES))
    return network, history, system.period(0, None)


def _beside(case: str, name: str, network: Any, history: Any, seconds: float, cost: float) -> Row:
    result, ours = timed(dne.dispatch, network, history, **PRICES, branch_outages="all")
    # With no error to prepare for, ours is the same dispatch. That shows both solve one problem.
    exact = dne.History(history.forecast, history.forecast)
    plain = dne.dispatch(network, exact, method="cost", branch_outages="all")
    return {
        "grid": case,
        "baseline": name,
        "theirs s": seconds,
        "ours s": ours,
        "ratio": ours / seconds,
        "MW": width(result.limits),
        "their cost": cost,
        "ours with no errors": plain.expected_cost,
    }


def egret(case: str, farms: int) -> Row:
    """Its lazy SCOPF with HiGHS, and 50 rows for each solve, which is faster than its default."""
    import pyomo.opt
    from egret.data.model_data import ModelData
    from egret.models.scopf import solve_scopf

    pyomo.opt.base.OptSolver = object  # Egret's type check is older than Pyomo's HiGHS interface
    logging.getLogger("egret").setLevel(logging.ERROR)
    network, history, period = _curable(case, farms, one_rating=False)
    solved, seconds = timed(
        solve_scopf,
        ModelData(_for_egret(period)),
        "highs",
        solver_tee=False,
        ptdf_options={"max_violations_per_iteration": 50},
    )
    return _beside(case, "Egret", network, history, seconds, solved.data["system"]["total_cost"])


def _for_egret(period: Any) -> dict[str, Any]:
    grid, costs, span = period.grid, period.aim.costs, period.without_ramps
    buses = grid.buses
    branches = {
        name: {
            "from_bus": buses[grid.start[at]],
            "to_bus": buses[grid.end[at]],
            "branch_type": "transformer",
            "transformer_tap_ratio": 1.0,
            "transformer_phase_shift": np.degrees(period.phase_shift[at]),
            "reactance": 100 / grid.susceptance[at],
            "resistance": 0.0,
            "charging_susceptance": 0.0,
            "rating_long_term": min(period.ratings.normal[at], 1e7),
            "rating_emergency": min(period.ratings.emergency[at], 1e7),
        }
        for at, name in enumerate(grid.branches)
    }
    generators = {
        name: {
            "bus": buses[period.wiring.injection.indices[at]],
            "pg": 0.0,
            "p_min": span.lower[at],
            "p_max": span.upper[at],
            "p_cost": {
                "data_type": "cost_curve",
                "cost_curve_type": "polynomial",
                "values": {0: 0.0, 1: costs.linear[at], 2: costs.quadratic[at]},
            },
        }
        for at, name in enumerate(period.columns.names)
    }
    elements = {
        "bus": {name: {"base_kv": 1.0, "vm": 1.0, "va": 0.0} for name in buses},
        "branch": branches,
        "generator": generators,
        "load": {
            name: {"bus": name, "p_load": load, "q_load": 0.0}
            for name, load in zip(buses, period.demand, strict=True)
        },
        "contingency": {
            grid.branches[at]: {"branch_contingency": grid.branches[at]}
            for at in period.ratings.outages
        },
    }
    for table in elements.values():
        for each in table.values():
            each["in_service"] = True
    system = {"baseMVA": 100.0, "reference_bus": buses[0], "reference_bus_angle": 0.0}
    return {"elements": elements, "system": system}


def pypsa(case: str, farms: int) -> Row:
    """It writes a row for every pair of branch and outage."""
    network, history, period = _curable(case, farms, one_rating=True)
    lost = [period.grid.branches[at] for at in period.ratings.outages]
    pairs = [("Line" if name in network.lines.index else "Transformer", name) for name in lost]
    theirs = network.copy()
    for kind in "Line", "Transformer":  # it fails on those that are out of service
        theirs.remove(kind, theirs.c[kind].static.query("not active").index)
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    (_, status), seconds = timed(
        theirs.optimize.optimize_security_constrained,
        branch_outages=pd.MultiIndex.from_tuples(pairs),
        io_api="direct",
        log_to_console=False,
    )
    assert status == "optimal", status
    memory, cost = peak_mb(), theirs.objective + period.aim.costs.constant
    return _beside(case, "PyPSA", network, history, seconds, cost) | {"their MB": memory}
