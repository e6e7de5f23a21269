"""`load_case`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from dne_pypsa.cases import builders, iit, rts_gmlc
from dne_pypsa.errors import InputError, listing, require_extra, suggestion
from dne_pypsa.history.history import History

LEADS = {  # the first is the case's default
    "six-bus": ("hour-ahead", "day-ahead"),
    "ieee118": ("hour-ahead", "day-ahead"),
    "rts-gmlc": ("five-minute", "hour-ahead", "day-ahead"),
}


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


def load_case(name: str, toolkit: str = "pypsa", lead: str | None = None) -> Case:
    """A built-in case: "six-bus", "ieee118" or "rts-gmlc".

    By default the forecast is the output of the period before: `lead="hour-ahead"`, or
    "five-minute" for rts-gmlc. "day-ahead" has much larger errors.
    """
    if name not in LEADS:
        raise InputError(
            f"There is no case '{name}', only {listing(LEADS)}.{suggestion(name, LEADS)}"
        )
    lead = lead or LEADS[name][0]
    if lead not in LEADS[name]:
        raise InputError(f"lead is {lead!r}; for {name} it must be one of {listing(LEADS[name])}.")
    if toolkit not in ("pypsa", "pandapower"):
        raise InputError(f"toolkit is {toolkit!r}; it must be 'pypsa' or 'pandapower'.")
    tables = rts_gmlc.build(lead) if name == "rts-gmlc" else iit.build(name, lead)
    if toolkit == "pypsa":
        return Case(name, builders.as_pypsa(name, tables), tables.history, tables.observed)
    require_extra("pandapower", "pandapower")
    net, profiles = builders.as_pandapower(name, tables)
    return Case(name, net, tables.history, tables.observed, profiles)
