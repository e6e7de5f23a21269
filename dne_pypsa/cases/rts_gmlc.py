"""rts-gmlc: a day of NREL's 73-bus system at five-minute steps."""

import json

import numpy as np
import pandas as pd

from dne_pypsa.cases.series import series, source_table
from dne_pypsa.cases.tables import Tables
from dne_pypsa.history.history import History

SNAPSHOTS = pd.date_range("2020-12-22", periods=288, freq="5min", name="snapshot")
PAST = slice("2020-01-16 00:00", "2020-12-21 23:55")
_THERMAL = ["NUCLEAR", "STEAM", "CC", "CT"]


def build(lead: str) -> Tables:
    buses = source_table("bus").astype({"Bus ID": str}).set_index("Bus ID")
    plants = source_table("gen").astype({"Bus ID": str}).set_index("GEN UID")
    actual = series("WIND", "REAL_TIME_wind").join(series("PV", "REAL_TIME_pv"))
    if lead == "day-ahead":
        hourly = series("WIND", "DAY_AHEAD_wind").join(series("PV", "DAY_AHEAD_pv"))
        forecast = hourly.reindex(actual.index, method="ffill")
    else:
        forecast = actual.shift(12 if lead == "hour-ahead" else 1)
    farms = plants.loc[actual.columns]
    load = _net_load(buses, plants)
    link = source_table("dc_branch").astype({"From Bus": str, "To Bus": str}).set_index("UID")
    return Tables(
        buses=pd.DataFrame({"kv": buses["BaseKV"]}),
        branches=_branches(),
        units=_running_units(plants, buses["Area"], load),
        farms=pd.DataFrame(
            {
                "bus": farms["Bus ID"],
                "capacity_mw": farms["PMax MW"],
                "carrier": farms["Fuel"].str.lower(),
            }
        ),
        load=load,
        forecast=forecast.loc[SNAPSHOTS],
        observed=actual.loc[SNAPSHOTS],
        history=History(forecast.loc[PAST], actual.loc[PAST]),
        links=pd.DataFrame(
            {"start": link["From Bus"], "end": link["To Bus"], "rating_mw": link["MW Load"]}
        ),
        storage=_storage(plants[plants["Unit Type"] == "STORAGE"]),
    )


def _branches() -> pd.DataFrame:
    table = source_table("branch").astype({"From Bus": str, "To Bus": str}).set_index("UID")
    return pd.DataFrame(
        {
            "start": table["From Bus"],
            "end": table["To Bus"],
            "x_pu": table["X"],
            "tap": table["Tr Ratio"].replace(0, 1),
            "rating_mw": table["Cont Rating"].astype(float),
            "transformer": table["Tr Ratio"] > 0,
        }
    )


def _net_load(buses: pd.DataFrame, plants: pd.DataFrame) -> pd.DataFrame:
    """Each region's load shared among its buses, less the hydro and rooftop solar there."""
    regions = series("Load", "REAL_TIME_regional_Load").loc[SNAPSHOTS]
    shares = buses["MW Load"] / buses.groupby("Area")["MW Load"].transform("sum")
    load = regions[buses["Area"].astype(str)].set_axis(buses.index, axis=1) * shares
    for infeed in series("Hydro", "REAL_TIME_hydro"), series("RTPV", "REAL_TIME_rtpv"):
        by_bus = infeed.loc[SNAPSHOTS].T.groupby(plants["Bus ID"]).sum().T
        load = load.sub(by_bus, fill_value=0)
    return load.loc[:, load.any()]


def _running_units(plants: pd.DataFrame, regions: pd.Series, load: pd.DataFrame) -> pd.DataFrame:
    """In each region the cheapest at full output, until they alone could carry its day's peak."""
    thermal = plants[plants["Unit Type"].isin(_THERMAL)]
    output = (
        thermal[[f"Output_pct_{point}" for point in range(4)]].to_numpy()
        * thermal[["PMax MW"]].to_numpy()
    )
    heat_rates = thermal[["HR_avg_0", "HR_incr_1", "HR_incr_2", "HR_incr_3"]].to_numpy()
    slopes = (
        heat_rates / 1000 * thermal[["Fuel Price $/MMBTU"]].to_numpy() + thermal[["VOM"]].to_numpy()
    )
    cost = (np.diff(output, prepend=0) * slopes).cumsum(1)
    units = pd.DataFrame(
        {
            "bus": thermal["Bus ID"],
            **dict.fromkeys(["constant", "linear", "quadratic"], 0.0),
            "cost_curve": [json.dumps(points.tolist()) for points in np.dstack([output, cost])],
            "minimum_mw": thermal["PMin MW"],
            "maximum_mw": thermal["PMax MW"],
            "ramp_mw_per_hour": 60 * thermal["Ramp Rate MW/Min"],
            "corrective_mw": 10 * thermal["Ramp Rate MW/Min"],
        }
    ).iloc[(cost[:, -1] / output[:, -1]).argsort(kind="stable")]
    region = units["bus"].map(regions)
    cheaper = units["maximum_mw"].groupby(region).cumsum() - units["maximum_mw"]
    peaks = load.T.groupby(regions).sum().max(axis=1)
    return units[cheaper < region.map(peaks)].sort_index()


def _storage(plants: pd.DataFrame) -> pd.DataFrame:
    tanks = source_table("storage").query("position == 'head'").set_index("GEN UID")
    return pd.DataFrame(
        {
            "bus": plants["Bus ID"],
            "power_mw": plants["PMax MW"],
            "energy_mwh": 1000 * tanks["Max Volume GWh"][plants.index],
            "initial_mwh": 1000 * tanks["Initial Volume GWh"][plants.index],
            "efficiency": np.sqrt(plants["Storage Roundtrip Efficiency"] / 100),
        }
    )
