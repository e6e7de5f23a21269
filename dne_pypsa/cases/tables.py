"""A case as plain tables, from which either toolkit's network is built."""

from dataclasses import dataclass, field

import pandas as pd

from dne_pypsa.history.history import History


@dataclass(frozen=True, eq=False)
class Tables:
    """Components are indexed by name; the series are by snapshot."""

    buses: pd.DataFrame  # kv
    branches: pd.DataFrame  # start, end, x_pu (on 100 MVA), tap, rating_mw, transformer
    units: pd.DataFrame  # bus, the cost terms, minimum_mw, maximum_mw, ramp_mw_per_hour, ...
    farms: pd.DataFrame  # bus, capacity_mw, carrier
    load: pd.DataFrame  # a column per bus that has any
    forecast: pd.DataFrame
    observed: pd.DataFrame
    history: History
    links: pd.DataFrame = field(default_factory=pd.DataFrame)  # start, end, rating_mw
    storage: pd.DataFrame = field(default_factory=pd.DataFrame)  # bus, power_mw, energy_mwh, ...
