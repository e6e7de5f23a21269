"""six-bus and ieee118: the IIT test systems with RTS-GMLC wind and load."""

from pathlib import Path

import pandas as pd

from dne_pypsa.cases.series import series, source_table
from dne_pypsa.cases.tables import Tables
from dne_pypsa.history.history import History

SNAPSHOTS = pd.date_range("2020-12-22", periods=240, freq="h", name="snapshot")
PAST = slice("2020-01-16 00:00", "2020-12-21 23:00")


def _table(case: str, name: str) -> pd.DataFrame:
    here = Path(__file__).parent
    # A wheel carries the folder inside the package; a checkout has it at the top.
    folder = here / "networks" if (here / "networks").is_dir() else here.parents[1] / "networks"
    labels = dict.fromkeys(["name", "bus", "start", "end"], str)
    return pd.read_csv(folder / case / f"{name}.csv", dtype=labels).set_index("name")


def build(case: str, lead: str, snapshots: pd.DatetimeIndex = SNAPSHOTS) -> Tables:
    buses, branches, units, farms = (
        _table(case, name) for name in ("buses", "branches", "units", "farms")
    )
    plant_capacity = source_table("gen").set_index("GEN UID")["PMax MW"]

    def at_farms(plants: pd.DataFrame) -> pd.DataFrame:
        shares = plants / plant_capacity[plants.columns]
        return pd.DataFrame(
            {
                farm.Index: shares[f"{farm.plant}_WIND_1"].shift(farm.delay_hours)
                * farm.capacity_mw
                for farm in farms.itertuples()
            }
        )

    # The last bit of a mean differs between pandas releases, and would move ties.
    actual = at_farms(series("WIND", "REAL_TIME_wind").resample("h").mean().round(9))
    forecast = (
        at_farms(series("WIND", "DAY_AHEAD_wind")) if lead == "day-ahead" else actual.shift(1)
    )
    total = series("Load", "DAY_AHEAD_regional_Load").sum(axis=1).loc[snapshots]
    peaks = buses["peak_mw"][buses["peak_mw"] > 0]
    return Tables(
        buses=buses,
        branches=branches,
        units=units.assign(corrective_mw=units["corrective"] * units["ramp_mw_per_hour"] / 6),
        farms=farms.assign(carrier="wind"),
        load=pd.DataFrame({bus: total / total.max() * peak for bus, peak in peaks.items()}),
        forecast=forecast.loc[snapshots],
        observed=actual.loc[snapshots],
        history=History(forecast.loc[PAST], actual.loc[PAST]),
    )
