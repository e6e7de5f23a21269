"""`load_case`."""

from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from dne_pypsa.cases import builders, iit, rts_gmlc, simbench
from dne_pypsa.errors import InputError, listing, require_extra, suggestion
from dne_pypsa.history.history import History

LEADS = {  # the first is the case's default
    "six-bus": ("hour-ahead", "day-ahead"),
    "ieee118": ("hour-ahead", "day-ahead"),
    "rts-gmlc": ("five-minute", "hour-ahead", "day-ahead"),
}
_SIMBENCH_STEPS = {"quarter-hour": 1, "hour-ahead": 4, "day-ahead": 96}


def is_case(name: str) -> bool:
    return name in LEADS or name.startswith(simbench.PREFIX)


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A network with its history and the output observed over its snapshots.

    `load_case` and `make_case` give one.

    Attributes
    ----------
    name
        The name of the built-in case, or of the network.
    network
        A PyPSA network or a pandapower net.
    history
        Past forecasts and outcomes of the renewable units.
    observed
        The MW that were available, with a row for each snapshot and a column for each unit.
    profiles
        The time series of a pandapower net, to be passed on as the option `profiles`.
    """

    name: str
    network: Any
    history: History
    observed: pd.DataFrame
    profiles: dict[tuple[str, str], pd.DataFrame] | None = None

    def __repr__(self) -> str:
        snapshots, units = self.observed.shape
        return f"Case '{self.name}': {units} renewable units, {snapshots} snapshots"


def load_case(
    name: str,
    toolkit: Literal["pypsa", "pandapower"] | None = None,
    lead: Literal["five-minute", "quarter-hour", "hour-ahead", "day-ahead"] | None = None,
) -> Case:
    """Load a built-in case, which needs no file and no download. See docs/cases.md.

    Parameters
    ----------
    name
        "six-bus", "ieee118" or "rts-gmlc". With the extra `simbench`, also "simbench:" followed by
        the code of a SimBench grid, such as "simbench:1-MV-rural--2-sw".
    toolkit
        The kind of network to build. The default is PyPSA, and pandapower for a SimBench grid.
    lead
        How old the forecast is. By default it is the output of the period before, which is
        "five-minute" for rts-gmlc, "quarter-hour" for SimBench and "hour-ahead" for the others.
        "day-ahead" has much larger errors.

    Returns
    -------
    Case
        The network with its history and its observed output.

    Raises
    ------
    InputError
        If there is no such case, the case has no such toolkit or lead, or an extra is missing.

    Examples
    --------
    >>> dne.load_case("six-bus")
    Case 'six-bus': 2 renewable units, 240 snapshots
    """
    if not is_case(str(name)):
        known = listing([*LEADS, f"{simbench.PREFIX}CODE"])
        raise InputError(f"There is no case '{name}', only {known}.{suggestion(name, LEADS)}")
    leads = LEADS.get(name, tuple(_SIMBENCH_STEPS))
    toolkits = ("pypsa", "pandapower") if name in LEADS else ("pandapower",)
    age = lead or leads[0]
    kind = toolkit or toolkits[0]
    for option, value, choices in ("lead", age, leads), ("toolkit", kind, toolkits):
        if value not in choices:
            raise InputError(
                f"{option} is {value!r}; for {name} it must be one of {listing(choices)}."
            )
    if name not in LEADS:
        return Case(name, *simbench.build(name.removeprefix(simbench.PREFIX), _SIMBENCH_STEPS[age]))
    tables = rts_gmlc.build(age) if name == "rts-gmlc" else iit.build(name, age)
    if kind == "pypsa":
        return Case(name, builders.as_pypsa(name, tables), tables.history, tables.observed)
    require_extra("pandapower", "pandapower")
    net, profiles = builders.as_pandapower(name, tables)
    return Case(name, net, tables.history, tables.observed, profiles)
