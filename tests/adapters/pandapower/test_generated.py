"""Random pandapower nets, against pandapower's own `rundcopp` and `rundcpp`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from generated import FARMS, Trial, history_around, meshed, seeds

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EMPTY = pp.create_empty_network(add_stdtypes=False)


def draw(random):
    """The net, and whether `rundcopp` solves the same problem as we do."""

    def chance(share=0.3):
        return random.random() < share

    def some(**choices):
        return {name: each for name, each in choices.items() if chance()}

    def bus():
        return int(random.integers(5))

    def priced(element, table, price):
        sign = -1 if table == "load" else 1
        if piecewise and chance(0.6):
            pieces = (
                [[-30, -10, price * 0.8], [-10, 0, price]]
                if sign < 0
                else [[0, 15, price], [15, 400, 1.3 * price]]
            )
            pp.create_pwl_cost(net, element, table, pieces)
        else:
            more = (
                {}
                if piecewise
                else some(cp0_eur=30.0, cp2_eur_per_mw2=sign * random.uniform(0.01, 0.2))
            )
            pp.create_poly_cost(net, element, table, price, **more)

    net = copy.deepcopy(EMPTY)
    net.sn_mva = float(random.choice([1, 100]))
    # `rundcopp` frees the angles, limits MW and not current, and knows no switch ratings.
    piecewise, plain = chance(), chance(0.5)
    pp.create_buses(net, 5, [110.0, 110.0, 110.0, 220.0, 220.0])
    kv, voltage = net.bus["vn_kv"], random.uniform(1.0 if plain else 0.93, 1.05, 5)
    for at, (start, end) in enumerate(meshed(random, 5)):
        size = random.uniform(40, 90)
        limits = {
            "max_loading_percent": random.uniform(70, 110),
            "in_service": at != 6 or chance(0.5),
        }
        more = some(parallel=2, df=0.8)
        if kv[start] != kv[end]:
            high, low = sorted((start, end), reverse=True)
            rated = np.array([220, 110]) * (1 if plain else random.uniform(0.95, 1.05, 2))
            taps = {
                "tap_side": str(random.choice(["hv", "lv"])),
                "tap_neutral": 0,
                "tap_pos": random.integers(-3, 4),
                "tap_step_percent": 1.5,
                "tap_changer_type": "Ratio",
            }
            element = pp.create_transformer_from_parameters(
                net,
                high,
                low,
                size,
                *rated,
                0.3,
                random.uniform(6, 12),
                10,
                0.05,
                **some(shift_degree=random.uniform(-1, 1)),
                **taps,
                **more,
                **limits,
            )
            kind = "t"
        elif chance(0.15):
            pp.create_impedance(net, start, end, 0.01, random.uniform(0.03, 0.1), size)
            continue
        else:
            element = pp.create_line_from_parameters(
                net,
                start,
                end,
                random.uniform(20, 60),
                0.1,
                0.4,
                9,
                size / kv[start] / 3**0.5,
                **more,
                **limits,
            )
            kind = "l"
        if chance():
            current = np.nan if plain else 0.7 * size / kv[start] / 3**0.5
            pp.create_switch(
                net, start, element, kind, closed=at != 5 or chance(0.5), in_ka=current
            )
    if chance():
        third = pp.create_bus(net, 20.0)
        pp.create_load(net, third, 8)
        pp.create_transformer3w_from_parameters(
            net,
            3,
            1,
            third,
            220,
            110 if plain else 115,
            20,
            60,
            50,
            20,
            10,
            11,
            12,
            0.3,
            0.3,
            0.3,
            0,
            0,
            max_loading_percent=90,
        )
    for at in range(1 if chance(0.5) else 3):
        limits = some(max_p_mw=150.0, min_p_mw=-120.0)
        pp.create_ext_grid(
            net,
            2 * at,
            voltage[2 * at],
            random.uniform(-1, 1),
            controllable=plain and at > 0,
            **limits,
        )
        pp.create_poly_cost(net, at, "ext_grid", random.uniform(30, 70))
        if plain:  # `rundcopp` needs both
            net.ext_grid.loc[at, ["min_p_mw", "max_p_mw"]] = -120.0, 150.0
    for at in range(5):
        pp.create_load(
            net,
            at,
            random.uniform(15, 35),
            controllable=False,
            **some(scaling=0.8, in_service=chance(0.5)),
        )
        limits = {
            "min_p_mw": 0.0,
            "max_p_mw": 70.0,
            "controllable": True,
            "corrective_mw": random.uniform(3, 20),
        }
        if at % 2:
            priced(
                pp.create_gen(net, at, 10, voltage[at], name=f"g{at}", **limits),
                "gen",
                random.uniform(10, 90),
            )
        else:
            priced(
                pp.create_sgen(net, at, 10, name=f"g{at}", **limits), "sgen", random.uniform(10, 90)
            )
    for name in FARMS:
        pp.create_sgen(
            net,
            bus(),
            random.uniform(20, 50),
            name=name,
            max_p_mw=80.0,
            controllable=False,
            **some(scaling=0.9),
        )
    if chance():
        load = pp.create_load(
            net, bus(), 5, name="flexible", controllable=True, min_p_mw=0.0, max_p_mw=30.0
        )
        priced(load, "load", -random.uniform(20, 90))
    for create, power in (
        (pp.create_sgen, (4,)),
        (pp.create_storage, (3, 10)),
        (pp.create_ward, (2, 0, 1, 0)),
        (pp.create_shunt, (0, 1)),
        (pp.create_motor, (2, 0.9)),
    ):
        if chance():
            create(net, bus(), *power)
    if chance():
        joined = pp.create_bus(net, 110.0)
        pp.create_switch(net, 1, joined, "b", closed=chance(0.7), **some(z_ohm=2.0))
        pp.create_load(net, joined, 6)
        pp.create_sgen(net, joined, 2)
    if not plain and chance():
        pp.create_dcline(
            net, 1, 3, random.uniform(-10, 10), 2, 0.2, voltage[1], voltage[3], max_p_mw=20
        )
    return net, plain


def optimum(net):
    net = copy.deepcopy(net)
    for farm in net.sgen.index[net.sgen["name"].isin(FARMS)]:
        forecast = net.sgen.at[farm, "p_mw"] * net.sgen.at[farm, "scaling"]
        net.sgen.loc[farm, ["controllable", "min_p_mw", "max_p_mw"]] = True, 0.0, forecast
        pp.create_poly_cost(net, farm, "sgen", 0.0)
    # `rundcopp` holds every slack's angle, so the controllable ones become plain generators.
    pp.toolbox.replace_ext_grid_by_gen(
        net, net.ext_grid.index[1:], slack=False, add_cols_to_keep=["min_p_mw", "max_p_mw"]
    )
    net.gen["controllable"] = True
    pp.rundcopp(net)
    return net.res_cost


def after_rundcpp(net, outputs):
    for grid in net.ext_grid.query("controllable and in_service").itertuples():
        net.ext_grid.loc[grid.Index, "in_service"] = False
        pp.create_sgen(net, grid.bus, 0.0, name=f"ext_grid:{grid.Index}")
    for table in net.gen, net.sgen, net.load:
        named = table["name"].isin(outputs.index)
        table.loc[named, "p_mw"] = outputs[table["name"][named]].to_numpy()
        table.loc[named, "scaling"] = 1.0
    pp.rundcpp(net, numba=False)
    return net


@pytest.mark.parametrize("seed", seeds(10))
def test_generated_net(seed, tmp_path):
    random = np.random.default_rng(seed)
    original, plain = draw(random)
    net, saved = original, {3: ".json", 4: ".xlsx"}.get(seed % 20)
    if saved:
        (pp.to_json if saved == ".json" else pp.to_excel)(net, str(tmp_path / f"net{saved}"))
        net = dne.read_network(tmp_path / f"net{saved}")
    farms = net.sgen.set_index("name").loc[FARMS]
    forecast = farms["p_mw"] * farms["scaling"]
    history = history_around(random, forecast, 80)
    trial = Trial(net, history, pd.DataFrame([forecast], ["now"]))
    summary = trial.hindsight()
    if plain:
        try:
            cost = optimum(original)
        except pp.OPFNotConverged:
            pytest.skip("pandapower finds no optimum")
        assert summary["cost"] == pytest.approx(cost, rel=1e-4, abs=0.05)
    elif summary["emergency_periods"]:
        pytest.skip("no dispatch is secure")
    for outputs, _, _ in trial.corners(random):
        solved = after_rundcpp(original, outputs)
        for table in "line", "trafo", "trafo3w":
            loading = solved[f"res_{table}"]["loading_percent"]
            assert not (loading > solved[table].get("max_loading_percent", 100) + 1e-4).any()
        assert not (solved.res_switch["loading_percent"] > 100 + 1e-4).any()
        for grid in solved.ext_grid.index[solved.ext_grid["in_service"]]:
            power = solved.res_ext_grid.at[grid, "p_mw"]
            assert power == pytest.approx(outputs[f"ext_grid:{grid}"], abs=1e-5)
