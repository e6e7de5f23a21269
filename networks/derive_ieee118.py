"""Writes ieee118/buses.csv and ieee118/branches.csv from `pandapower.networks.case118()`.

pandapower's ratings are placeholders, so these follow the IIT 118-bus data.
"""

from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.networks import case118
from pandapower.pypower.idx_brch import BR_X, F_BUS, T_BUS, TAP

PEAK_MW = 6000
USUAL_RATING_MW = 175
RATINGS_MW = {
    140: "23-32",
    200: "77-82 80-99 82-83",
    500: """4-5 5-8 8-9 9-10 15-17 17-30 23-25 25-26 25-27 26-30 32-113 34-37 37-38 38-65 49-66
        59-63 60-61 61-64 63-64 64-65 65-66 65-68 68-69 68-81 68-116 69-70 69-75 77-80 80-81
        85-86 86-87 88-89 89-90 89-92 100-103""",
}


def derive() -> dict[str, pd.DataFrame]:
    net = case118()
    pp.rundcpp(net)
    names = net.bus["name"].astype(int).to_numpy()
    load = net.load.groupby("bus")["p_mw"].sum().reindex(net.bus.index, fill_value=0)
    buses = pd.DataFrame(
        {"name": names, "kv": net.bus["vn_kv"], "peak_mw": load * PEAK_MW / load.sum()}
    )
    model = net._ppc["branch"].real
    start, end = names[model[:, F_BUS].astype(int)], names[model[:, T_BUS].astype(int)]
    corridors = pd.Series([f"{min(pair)}-{max(pair)}" for pair in zip(start, end, strict=True)])
    ratings = {name: rating for rating, listed in RATINGS_MW.items() for name in listed.split()}
    circuit = corridors.groupby(corridors).cumcount() + 1
    branches = pd.DataFrame(
        {
            "name": corridors.where(circuit == 1, corridors + "#" + circuit.astype(str)),
            "start": start,
            "end": end,
            "x_pu": model[:, BR_X] * 100 / net.sn_mva,
            "tap": model[:, TAP],
            "rating_mw": corridors.map(ratings).fillna(USUAL_RATING_MW),
            "transformer": corridors.index >= len(net.line),
        }
    )
    return {"buses": buses, "branches": branches}


if __name__ == "__main__":
    for name, table in derive().items():
        path = Path(__file__).parent / "ieee118" / f"{name}.csv"
        table.to_csv(path, index=False, float_format="%.14g")
