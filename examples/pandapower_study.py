"""Simulate a day on a pandapower net with profiles, store the result and read it back."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.networks import case6ww

import dne_pypsa as dne

net = case6ww()
net.gen["corrective_mw"] = 8.0
net.ext_grid["corrective_mw"] = 5.0
wind = pp.create_sgen(net, bus=4, p_mw=20, name="wind", max_p_mw=60)

# Made-up series: 200 days of history, then the day to simulate.
random = np.random.default_rng(0)
times = pd.date_range("2024-01-01", periods=201 * 24, freq="h")
forecast = pd.DataFrame({"wind": 30 + 25 * np.sin(np.arange(len(times)) / 9)}, times)
actual = (forecast + random.normal(0, 6, forecast.shape)).clip(0, 60)
history, day = dne.History(forecast[:-24], actual[:-24]), times[-24:]
profiles = {
    ("sgen", "p_mw"): forecast.loc[day].set_axis([wind], axis=1),
    ("load", "p_mw"): pd.DataFrame(np.outer(np.linspace(0.9, 1.1, 24), net.load["p_mw"]), day),
}

study = dne.simulate(net, history, actual.loc[day], profiles=profiles, verify=True)
print(study.summary)

dne.write_results(net, study)
pp.to_json(net, "study.json")
print(dne.read_results(pp.from_json("study.json")))
