"""Extend a solved PyPSA study with do-not-exceed limits, export it and read it back."""

import numpy as np
import pandas as pd
import pypsa

import dne_pypsa as dne

# Your study: a wind farm behind two lines, and two units in town.
network = pypsa.Network()
network.set_snapshots(pd.date_range("2025-01-01", periods=4, freq="h"))
network.add("Carrier", "AC")
network.add("Bus", ["coast", "town"], v_nom=110)
network.add("Line", ["north", "south"], bus0="coast", bus1="town", x=[8, 12], r=1, s_nom=70)
network.add("Load", "town", bus="town", p_set=[180, 190, 210, 200])
network.add("Generator", "wind", bus="coast", p_nom=120, p_max_pu=[0.3, 0.4, 0.5, 0.45])
network.add(
    "Generator",
    ["coal", "gas"],
    bus="town",
    p_nom=150,
    marginal_cost=[30, 60],
    ramp_limit_up=[0.2, 0.8],
    ramp_limit_down=[0.2, 0.8],
)
network.optimize(log_to_console=False)

# Made-up history. With files, use dne.read_history("forecast.csv", "actual.csv").
random = np.random.default_rng(0)
past = pd.date_range("2024-01-01", periods=5000, freq="h")
forecast = pd.DataFrame({"wind": random.uniform(0, 120, len(past))}, past)
actual = (forecast + random.normal(0, 8, forecast.shape)).clip(0, 120)
history = dne.History(forecast, actual)

for snapshot in network.snapshots:
    result = dne.dispatch(network, history, snapshot, branch_outages="all")
    assert dne.verify(network, result.limits, result.base_points, snapshot, branch_outages="all")
    dne.write_results(network, result)
print(result.binding)

network.export_to_netcdf("study.nc")
reopened = pypsa.Network("study.nc")
print(reopened.generators_t.dne_upper)
print(dne.read_results(reopened, "2025-01-01 02:00"))

# An ordinary optimisation that obeys the last period's limits.
capped = dne.apply_limits(network, result)
capped.optimize(log_to_console=False)
