"""SimBench's grids, with their year of profiles and a persistence forecast."""

from typing import Any

import pandas as pd

from dne_pypsa.adapters.pandapower.tables import element_names
from dne_pypsa.errors import InputError, require_extra, suggestion
from dne_pypsa.history.history import History
from dne_pypsa.quiet import quiet

PREFIX = "simbench:"
# The types of sgen that follow neither wind nor sun. Each voltage level spells them its own way.
_FIRM = "(?i)biomass|hydro|river|imp"
_YEAR_BEFORE = pd.Timedelta(days=366)


def build(code: str, steps: int) -> tuple[Any, History, pd.DataFrame, dict[Any, pd.DataFrame]]:
    """The net, the history, the observed output and the profiles. `steps` are the lead."""
    require_extra("simbench", "simbench")
    import simbench

    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(f"SimBench has no grid '{code}'.{suggestion(code, codes)}")
    with quiet("simbench"), quiet("pandapower"):
        net = simbench.get_simbench_net(code)
        values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    # Its stamps follow the German clock; these keep to winter time throughout.
    start = pd.to_datetime(net.profiles["load"]["time"].iloc[0], dayfirst=True)
    times = pd.date_range(start, periods=len(net.profiles["load"]), freq="15min", name="snapshot")
    del net["profiles"]
    net.name = code
    _add_tap_controllers(net)
    profiles = {key: frame.set_axis(times) for key, frame in values.items() if not frame.empty}
    farms = net.sgen.index[
        ~net.sgen["type"].astype(str).str.contains(_FIRM) & net.sgen["in_service"]
    ]
    if farms.empty:
        raise InputError(f"SimBench's grid '{code}' has no wind or solar unit.")
    net.sgen["controllable"] = False  # the firm ones follow their profiles
    output = profiles["sgen", "p_mw"]
    actual = output[farms].clip(lower=0)
    output[farms] = actual.shift(steps).bfill()
    profiles["sgen", "p_mw"] = output.copy()  # in one block again, or pandas warns of fragments
    actual = actual.set_axis(element_names(net)["sgen"][farms], axis=1)
    # The net's own profiles have the coming forecasts, which these meters would not reach.
    past = History.persistence(actual.shift(freq=-_YEAR_BEFORE), steps)
    history = History(past.forecast, past.actual)
    history.assumptions = (
        *past.assumptions,
        "SimBench has one year of profiles, so that year also serves as the history.",
    )
    return net, history, actual, profiles


def _add_tap_controllers(net: Any) -> None:
    """For the transformers that its data call regulated. It gives no dead band, so each has
    pandapower's usual one, which is a little wider than a step."""
    from pandapower.control import DiscreteTapControl

    regulated = net.trafo[net.trafo["autoTap"].astype(bool)]
    # With no type a tap does nothing, so at its neutral position the grid stays as it was.
    net.trafo.loc[regulated.index, "tap_pos"] = regulated["tap_neutral"]
    net.trafo.loc[regulated.index, "tap_changer_type"] = "Ratio"
    for index, side, target in regulated[["autoTapSide", "autoTapSetp"]].itertuples():
        DiscreteTapControl.from_tap_step_percent(net, index, float(target), side=side)
