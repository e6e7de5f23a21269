"""`load_case`."""

from dataclasses import dataclass
from typing import Any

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
    """A network with its history and the output observed over its snapshots."""

    name: str
    network: Any
    history: History
    observed: pd.DataFrame
    profiles: dict[tuple[str, str], pd.DataFrame] | None = None  # for a pandapower net

    def __repr__(self) -> str:
        snapshots, units = self.observed.shape
        return f"Case '{self.name}': {units} renewable units, {snapshots} snapshots"


def load_case(name: str, toolkit: str | None = None, lead: str | None = None) -> Case:
    """A built-in case: "six-bus", "ieee118" or "rts-gmlc"; or "simbench:CODE", in pandapower.

    By default the forecast is the output of the period before: `lead="hour-ahead"`, or
    "five-minute" for rts-gmlc and "quarter-hour" for SimBench. "day-ahead" has much larger errors.
    """
    if not is_case(str(name)):
        known = listing([*LEADS, f"{simbench.PREFIX}CODE"])
        raise InputError(f"There is no case '{name}', only {known}.{suggestion(name, LEADS)}")
    leads = LEADS.get(name, tuple(_SIMBENCH_STEPS))
    toolkits = ("pypsa", "pandapower") if name in LEADS else ("pandapower",)
    lead, toolkit = lead or leads[0], toolkit or toolkits[0]
    for option, value, choices in ("lead", lead, leads), ("toolkit", toolkit, toolkits):
        if value not in choices:
            raise InputError(
                f"{option} is {value!r}; for {name} it must be one of {listing(choices)}."
            )
    if name not in LEADS:
        return Case(
            name, *simbench.build(name.removeprefix(simbench.PREFIX), _SIMBENCH_STEPS[lead])
        )
    tables = rts_gmlc.build(lead) if name == "rts-gmlc" else iit.build(name, lead)
    if toolkit == "pypsa":
        return Case(name, builders.as_pypsa(name, tables), tables.history, tables.observed)
    require_extra("pandapower", "pandapower")
    net, profiles = builders.as_pandapower(name, tables)
    return Case(name, net, tables.history, tables.observed, profiles)
