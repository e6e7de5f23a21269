"""Seeded nets with every element and power-flow option, against plain `runpp`."""

import contextlib
import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from ac_trial import BAND, feeders, hold_to_toolkit
from generated import seeds

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")
BUSES = 8
OPTIONS = {
    "algorithm": ["iwamoto_nr", "fdbx", "fdxb"],
    "enforce_q_lims": [True],
    "enforce_p_lims": [True],
    "trafo_model": ["pi"],
    "trafo_loading": ["power"],
    "calculate_voltage_angles": [False],
    "voltage_depend_loads": [False],
    "consider_line_temperature": [True],
    "trafo3w_losses": ["star"],
    "switch_rx_ratio": [0.5],
    "neglect_open_switch_branches": [True],
    "distributed_slack": [True],
    "init": ["results", "dc"],
    "tolerance_mva": [1e-5],
    "recycle": [{"bus_pq": True, "gen": False, "trafo": False}],
}


def add_grid(net, random, often):
    """Buses 0 to `BUSES` are at 20 kV, and bus 0 is the substation."""
    pp.create_buses(net, BUSES + 1, 20.0)
    high = pp.create_bus(net, 110.0)
    pp.create_ext_grid(net, high, random.uniform(1, 1.025), random.choice([0, 20]), name="grid")
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    if often(0.25):
        low = pp.create_bus(net, 10.0)
        pp.create_transformer3w(net, high, 0, low, "63/25/38 MVA 110/20/10 kV")
        pp.create_load(net, low, 2, 0.5)
    else:
        pp.create_transformer(net, high, 0, "25 MVA 110/20 kV", tap_pos=random.integers(-1, 2))
    for start, end in feeders(random, BUSES):
        ohms = [(0.16, 0.12, 270), (0.3, 0.35, 10), (0.6, 0.38, 9)][random.integers(3)]
        more = {"parallel": 1 + often(0.1), "df": random.choice([1, 0.8]), "alpha": 0.004}
        kiloamperes = random.choice([0.15, 0.4])
        pp.create_line_from_parameters(
            net, start, end, random.uniform(1, 4), *ohms, kiloamperes, **more
        )
    net.line["temperature_degree_celsius"] = 60.0
    if len(net.line) > BUSES and often(0.4):
        pp.create_switch(net, net.line["to_bus"].iloc[-1], net.line.index[-1], "l", closed=False)
    if often():
        beside = pp.create_bus(net, 20.0)
        pp.create_switch(net, 3, beside, "b", z_ohm=random.choice([0, 0.3]))
        pp.create_load(net, beside, 0.3, 0.1)
    if often():
        pp.create_impedance(net, 2, 5, 0.03, 0.05, 10, rtf_pu=0.035, xtf_pu=0.05)
    if often(0.15):
        pp.create_load(net, pp.create_bus(net, 20.0), 1.0)  # no slack reaches it
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = BAND


def add_devices(net, random, often):
    free = list(random.permutation(BUSES) + 1)  # no two devices hold the same bus's voltage
    loads = random.uniform(0.1, 0.5, BUSES)
    pp.create_loads(net, range(1, BUSES + 1), loads, loads / 3, scaling=random.choice([1, 0.6]))
    if often(0.12):
        net.load["const_z_p_percent"], net.load["const_i_q_percent"] = 30.0, 40.0
    for create, more in (
        (pp.create_shunt, {"q_mvar": -0.2, "p_mw": 0.01, "step": 2, "max_step": 2}),
        (pp.create_ward, {"ps_mw": 0.2, "qs_mvar": 0.1, "pz_mw": 0.1, "qz_mvar": 0.05}),
        (pp.create_motor, {"pn_mech_mw": 0.3, "cos_phi": 0.85}),
        (pp.create_storage, {"p_mw": -0.4, "max_e_mwh": 2, "q_mvar": 0.1, "scaling": 0.5}),
        (pp.create_sgen, {"p_mw": 0.5, "q_mvar": 0.1, "controllable": False}),
        (pp.create_sgen, {"p_mw": 9.0, "in_service": False}),
    ):
        if often():
            create(net, random.integers(1, BUSES + 1), **more)
    if often(0.15):
        pp.create_xward(net, free.pop(), 0.2, 0.1, 0.05, 0.05, 5, 40, 1.01)
    if often():
        limits = {"min_q_mvar": -0.5, "max_q_mvar": 0.5, "min_p_mw": 0, "max_p_mw": 2}
        gen = pp.create_gen(net, free.pop(), 1, 1.02, controllable=often(0.5), **limits)
        net.gen["slack_weight"] = 0.02
        pp.create_poly_cost(net, gen, "gen", random.choice([20, 80]))
    elif often(0.15):
        pp.create_dcline(net, free.pop(), free.pop(), random.choice([1, -1]), 2, 0.01, 1.02, 1.02)
    elif often(0.1):
        pp.create_svc(net, free.pop(), 50, -500, 1.02, 130, controllable=often(0.7))
    elif often(0.1):
        pp.create_ssc(net, free.pop(), 0.5, 20, 1.02)
    return free


def generated(random):
    def often(share=0.3):
        return bool(random.random() < share)

    net = pp.create_empty_network(sn_mva=random.choice([1, 100]))
    add_grid(net, random, often)
    free = add_devices(net, random, often)
    capacity = pd.Series(random.uniform(2, 7, 4), [f"w{at}" for at in range(4)])
    forecast = capacity * random.uniform(0.3, 0.9, 4)
    for name, size in capacity.items():
        scaling = random.choice([1, 1, 0.5, 0])
        own = {"name": name, "max_p_mw": size, "scaling": scaling, "controllable": False}
        if name == "w3" and often(0.2) and not (len(net.svc) or len(net.ssc)):
            limits = {"min_q_mvar": -1, "max_q_mvar": 1}
            pp.create_gen(net, free.pop(), forecast[name], 1.025, **own, **limits)
        else:
            bus = random.integers(1, BUSES + 1)
            pp.create_sgen(net, bus, forecast[name], random.choice([0, -0.3]), **own)
    options = {name: each[random.integers(len(each))] for name, each in OPTIONS.items()}
    options = {name: each for name, each in options.items() if often(0.15 + 0.3 * ("q_" in name))}
    if len(net.svc) or len(net.ssc) or options.get("distributed_slack"):
        options.pop("algorithm", None)  # only Newton-Raphson knows these
        options.pop("init", None)
    pp.set_user_pf_options(net, **options)
    times = pd.date_range("2020", periods=2, freq="h")
    profiles = {
        key: pd.DataFrame([net[key[0]][key[1]], factor * net[key[0]][key[1]]], times)
        for key, factor in {
            ("load", "p_mw"): 0.7,
            ("load", "q_mvar"): 1.5,
            ("sgen", "q_mvar"): 0.5,
            ("ext_grid", "vm_pu"): 1.003,
            ("shunt", "q_mvar"): 0.5,
        }.items()
        if often()
    }
    return net, forecast, capacity, profiles


def solve(net):
    """The firing angle of an SVC converges from some starts only."""
    for start in [{}, *({"init_vm_pu": each} for each in (1.0, 1.01, 1.03, 1.04))]:
        with contextlib.suppress(pp.LoadflowNotConverged):
            return pp.runpp(net, **start)
    raise AssertionError("runpp does not converge")


def run_points(net, profiles, outputs):
    net, voltages, loadings = copy.deepcopy(net), [], []
    net.user_pf_options.pop("recycle", None)
    net.user_pf_options |= {"max_iteration": 200, "lightsim2grid": False}
    if "init" not in net.user_pf_options:
        net.user_pf_options["init_vm_pu"] = 1.02  # which it takes long to choose by itself
    if (len(net.svc) or len(net.ssc)) and net.user_pf_options.get("calculate_voltage_angles", True):
        pp.rundcpp(net)  # with these it would start flat, and fail
        net.user_pf_options["init_va_degree"] = net.res_bus["va_degree"].fillna(0).tolist()
    for (table, column), frame in profiles.items():
        net[table][column] = frame.iloc[-1]
    net.sgen["q_mvar"] *= net.sgen["scaling"]
    net.sgen["scaling"] = net.gen["scaling"] = 1.0
    given = {}
    for table in "sgen", "gen":
        names = net[table]["name"].fillna(f"{table}:" + net[table].index.to_series().astype(str))
        given[table] = outputs.reindex(columns=names).fillna(0).to_numpy()
    tables = [table for table in ("line", "trafo", "trafo3w") if len(net[table])]
    for point in range(len(outputs)):
        for table, values in given.items():
            net[table]["p_mw"] = values[point]
        solve(net)
        voltages.append(net.res_bus["vm_pu"].to_numpy(copy=True))
        loadings.append(np.concatenate([net[f"res_{each}"]["loading_percent"] for each in tables]))
    voltages = pd.DataFrame(voltages, columns=net.bus.index).add_prefix("bus:")
    branches = [f"{table}:{at}" for table in tables for at in net[table].index]
    # Buses that a closed switch joins go by the first one's name.
    joined = net.switch.query("et == 'b' and not z_ohm > 0")["element"]
    voltages = voltages.drop(columns=[f"bus:{at}" for at in joined])
    return voltages, pd.DataFrame(loadings, columns=branches)


@pytest.mark.parametrize("seed", seeds(10))
def test_points_within_the_limits_pass_runpp(seed):
    random = np.random.default_rng(seed)
    net, forecast, capacity, profiles = generated(random)

    def power_flow(outputs):
        return run_points(net, profiles, outputs)

    hold_to_toolkit(random, net, forecast, capacity, power_flow, profiles=profiles)
