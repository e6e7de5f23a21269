"""A case's tables as a PyPSA network, or as a pandapower net with its profiles."""

import json
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.cases.tables import Tables


def _ohms(tables: Tables, lines: pd.DataFrame) -> pd.Series:
    return lines["x_pu"] * lines["start"].map(tables.buses["kv"]) ** 2 / 100


def as_pypsa(name: str, tables: Tables) -> Any:
    import pypsa

    network = pypsa.Network(name=name)
    network.set_snapshots(tables.load.index)
    hours = (tables.load.index[1] - tables.load.index[0]) / pd.Timedelta(hours=1)
    network.snapshot_weightings = network.snapshot_weightings * hours
    units = tables.units
    farms = tables.farms
    links = tables.links
    storage = tables.storage
    lines = tables.branches[~tables.branches["transformer"]]
    transformers = tables.branches[tables.branches["transformer"]]
    network.add("Carrier", ["AC", "thermal", *farms["carrier"].unique()])
    network.add("Bus", tables.buses.index, v_nom=tables.buses["kv"])
    for kind, table, more in (
        ("Line", lines, {"x": _ohms(tables, lines)}),
        (
            "Transformer",
            transformers,
            {
                "x": transformers["x_pu"] * transformers["rating_mw"] / 100,
                "tap_ratio": transformers["tap"],
            },
        ),
    ):
        network.add(
            kind,
            table.index,
            bus0=table["start"],
            bus1=table["end"],
            s_nom=table["rating_mw"],
            **more,
        )
    load = tables.load.add_prefix("L")
    network.add("Load", load.columns, bus=list(tables.load.columns), p_set=load)
    ramp = units["ramp_mw_per_hour"] * hours / units["maximum_mw"]
    network.add(
        "Generator",
        units.index,
        carrier="thermal",
        p_nom=units["maximum_mw"],
        p_min_pu=units["minimum_mw"] / units["maximum_mw"],
        stand_by_cost=units["constant"],
        no_load_cost=units["constant"],
        marginal_cost=units["linear"],
        marginal_cost_quadratic=units["quadratic"],
        ramp_limit_up=ramp,
        ramp_limit_down=ramp,
        **units.filter(["bus", "corrective_mw", "cost_curve"]),
    )
    network.add(
        "Generator",
        farms.index,
        p_nom=farms["capacity_mw"],
        p_max_pu=tables.forecast / farms["capacity_mw"],
        corrective_mw=0.0,
        no_load_cost=0.0,
        **farms[["bus", "carrier"]],
        **({"cost_curve": ""} if "cost_curve" in units else {}),
    )
    for link in links.itertuples():
        rating = {"p_nom": link.rating_mw, "p_min_pu": -1.0, "corrective_mw": link.rating_mw}
        network.add("Link", link.Index, bus0=link.start, bus1=link.end, **rating)
    for unit in storage.itertuples():
        network.add(
            "StorageUnit",
            unit.Index,
            bus=unit.bus,
            p_nom=unit.power_mw,
            max_hours=unit.energy_mwh / unit.power_mw,
            state_of_charge_initial=unit.initial_mwh,
            efficiency_store=unit.efficiency,
            efficiency_dispatch=unit.efficiency,
            corrective_mw=unit.power_mw,
        )
    return network


def as_pandapower(name: str, tables: Tables) -> tuple[Any, dict[tuple[str, str], pd.DataFrame]]:
    import pandapower as pp

    net = pp.create_empty_network(name=name, sn_mva=100)
    kv = tables.buses["kv"]
    units = tables.units
    farms = tables.farms
    bus = pd.Series(pp.create_buses(net, len(kv), kv.to_numpy(), name=list(kv.index)), kv.index)
    lines = tables.branches[~tables.branches["transformer"]]
    pp.create_lines_from_parameters(
        net,
        bus[lines["start"]].to_numpy(),
        bus[lines["end"]].to_numpy(),
        length_km=1.0,
        r_ohm_per_km=0.0,
        x_ohm_per_km=_ohms(tables, lines).to_numpy(),
        c_nf_per_km=0.0,
        max_i_ka=lines["rating_mw"].to_numpy() / kv[lines["start"]].to_numpy() / np.sqrt(3),
        name=list(lines.index),
        max_loading_percent=100.0,
    )
    for each in tables.branches[tables.branches["transformer"]].itertuples():
        pp.create_transformer_from_parameters(
            net,
            bus[each.start],
            bus[each.end],
            sn_mva=each.rating_mw,
            vn_hv_kv=kv[each.start] * each.tap,
            vn_lv_kv=kv[each.end],
            vk_percent=each.x_pu * each.rating_mw,
            **dict.fromkeys(["vkr_percent", "pfe_kw", "i0_percent"], 0.0),
            name=each.Index,
            max_loading_percent=100.0 * max(each.tap, 1),  # the rating is in MW, whatever the tap
        )
    first_load = tables.load.iloc[0]
    pp.create_loads(
        net,
        bus[first_load.index].to_numpy(),
        first_load.to_numpy(),
        name=list("L" + first_load.index),
    )
    for at, unit in enumerate(units.itertuples()):
        pp.create_gen(
            net,
            bus[unit.bus],
            unit.minimum_mw,
            name=unit.Index,
            min_p_mw=unit.minimum_mw,
            max_p_mw=unit.maximum_mw,
            controllable=True,
            slack=at == 0,
            ramp_mw_per_hour=unit.ramp_mw_per_hour,
            corrective_mw=unit.corrective_mw,
        )
        constant = unit.constant
        if "cost_curve" in units:
            output, cost = np.array(json.loads(unit.cost_curve)).T
            slopes = np.diff(cost) / np.diff(output)
            pp.create_pwl_cost(net, at, "gen", np.c_[output[:-1], output[1:], slopes].tolist())
            constant = cost[0] - output[0] * slopes[0]
        pp.create_poly_cost(
            net, at, "gen", unit.linear, constant, cp2_eur_per_mw2=unit.quadratic, check=False
        )
    pp.create_sgens(
        net,
        bus[farms["bus"]].to_numpy(),
        tables.forecast.iloc[0].to_numpy(),
        name=list(farms.index),
        max_p_mw=farms["capacity_mw"].to_numpy(),
        controllable=False,
    )
    for link in tables.links.itertuples():
        rating = {
            "max_p_mw": link.rating_mw,
            "min_p_mw": -link.rating_mw,
            "corrective_mw": link.rating_mw,
        }
        pp.create_dcline(
            net, bus[link.start], bus[link.end], 0.0, 0.0, 0.0, 1.0, 1.0, name=link.Index, **rating
        )
    for unit in tables.storage.itertuples():
        pp.create_storage(
            net,
            bus[unit.bus],
            0.0,
            unit.energy_mwh,
            soc_percent=100 * unit.initial_mwh / unit.energy_mwh,
            name=unit.Index,
            min_p_mw=-unit.power_mw,
            max_p_mw=unit.power_mw,
            efficiency_percent=100 * unit.efficiency,
            corrective_mw=unit.power_mw,
        )
    return net, {
        ("load", "p_mw"): tables.load.set_axis(net.load.index, axis=1),
        ("sgen", "p_mw"): tables.forecast.set_axis(net.sgen.index, axis=1),
    }
