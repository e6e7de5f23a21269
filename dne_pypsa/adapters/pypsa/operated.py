"""A network's inputs changed to what happened in a study."""

from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.costs import unseen_costs
from dne_pypsa.adapters.pypsa.outputs import Outputs
from dne_pypsa.adapters.pypsa.solution import MEMO, POWER
from dne_pypsa.adapters.pypsa.storage import LEVELS
from dne_pypsa.adapters.pypsa.tables import Table
from dne_pypsa.errors import listing, warn
from dne_pypsa.model import Array, Element

_UNSERVED = "unserved"
_OPERATING_COSTS = "marginal_cost", "marginal_cost_quadratic", "marginal_cost_storage", "spill_cost"


def make_operated(network: Any, outputs: Outputs, envelopes: list[Element]) -> None:
    """Change a copy into which the study is written."""
    steps = outputs.reader.steps
    time = outputs.reader.time
    for kind in "Generator", "Link":
        if kind in outputs.power:
            _start_from_the_snapshot_before(outputs, outputs.reader.table(kind))
    _use_available_output(outputs)
    for kind in outputs.power:
        _show_own_costs(outputs, outputs.reader.table(kind))
    for element in envelopes:
        _drop_costs(network, element)
    for kind, levels in outputs.first_levels.items():
        static = network.c[kind].static
        known = levels.dropna()
        static.loc[known.index, LEVELS[kind].initial] = known
        static.loc[known.index, LEVELS[kind].cyclic] = False
    for kind, mvar in outputs.placed.get("reactive", {}).items():
        table = outputs.reader.table(kind).only(mvar.columns)
        _set(table, "q_set", outputs.values(table, np.nan, "reactive") / table.column("sign"))
    loads = outputs.reader.table("Load")
    served = outputs.series["Load", "p"].to_numpy()
    shed = (served != loads.series("p_set")).any(0)
    _set(loads.only(shed), "p_set", served[:, shed])
    network.set_snapshots(network.snapshots[steps])
    network.snapshot_weightings["objective"] = time.weights[steps]
    network.snapshot_weightings["generators"] = time.hours[steps]
    network.snapshot_weightings["stores"] = time.hours[steps]
    network.meta[MEMO]["rolled"] = {}
    _add_unplaced(network, outputs.unplaced)


def _set(table: Table, attribute: str, values: Array | float) -> None:
    """A series at the study's snapshots, which are the only ones that will be left."""
    if not len(table):
        return
    snapshots = table.reader.network.snapshots
    dynamic = table.component.dynamic
    full = np.zeros((len(snapshots), len(table)))
    full[table.reader.steps] = values
    others = dynamic[attribute].drop(columns=table.names, errors="ignore")
    frame = pd.DataFrame(full, snapshots, table.names)
    dynamic[attribute] = pd.concat([others, frame], axis=1).rename_axis(columns="name")


def _use_available_output(outputs: Outputs) -> None:
    generators = outputs.reader.table("Generator")
    # What an uncontrolled generator gave is all that it had.
    available = outputs.values(generators, np.nan, "fixed_output", "available")
    is_farm = ~np.isnan(available).all(0)
    farms = generators.only(is_farm)
    available = available[:, is_farm]
    capacity = farms.column("p_nom_opt")
    _set(farms, "p_max_pu", available / np.where(capacity > 0, capacity, np.inf))
    # A renewable unit follows the weather, so the study has not applied these.
    for attribute, default in ("p_min_pu", 0.0), ("p_set", np.nan):
        farms.component.static.loc[farms.names, attribute] = default
        dynamic = farms.component.dynamic
        dynamic[attribute] = dynamic[attribute].drop(columns=farms.names, errors="ignore")


def _start_from_the_snapshot_before(outputs: Outputs, table: Table) -> None:
    if not outputs.reader.steps[0]:
        return
    static = table.component.static
    before = outputs.commitment[table.kind].before[0]
    known = table.flag("committable") & ~np.isnan(before)
    # Long enough that no least up or down time is still running.
    longest = int(np.nanmax([1, *table.column("min_up_time"), *table.column("min_down_time")]))
    static.loc[table.names[known], "up_time_before"] = longest * (before[known] > 0)
    static.loc[table.names[known], "down_time_before"] = longest * (before[known] == 0)
    static.loc[table.names, "p_init"] = table.solved(POWER[table.kind], lag=1)[0]


def _show_own_costs(outputs: Outputs, table: Table) -> None:
    """PyPSA does not know the columns `no_load_cost` and `cost_curve`. It can count what they
    cost as the stand-by cost of a unit that is committable and always on."""
    on = outputs.commitment.get(table.kind)
    running = np.ones(outputs.power[table.kind].shape) if on is None else on.running
    chosen, costs = unseen_costs(table, outputs.power[table.kind], running)
    if not chosen.any():
        return
    if on is None:
        warn(
            f"{table.kind} {listing(table.names[chosen])}: PyPSA's statistics leave out the costs "
            "from columns that are not its own, such as cost_curve."
        )
        return
    shown = table.only(chosen)
    always_on = shown.only(~shown.flag("committable"))
    _set(shown, "stand_by_cost", (costs / np.where(running > 0, running, np.inf))[:, chosen])
    for attribute, value in ("status", 1.0), ("start_up", 0.0), ("shut_down", 0.0):
        _set(always_on, attribute, value)
    static = table.component.static
    static.loc[always_on.names, ["up_time_before", "down_time_before"]] = 1, 0
    static.loc[always_on.names, "committable"] = True
    for column in static.columns.intersection(["no_load_cost", "cost_curve"]):
        del static[column]


def _drop_costs(network: Any, envelope: Element) -> None:
    """They are its owner's affair, so the study has not counted them."""
    component = network.c[envelope.kind]
    for attribute in component.static.columns.intersection(_OPERATING_COSTS):
        component.static.loc[envelope.name, attribute] = 0.0
        series = component.dynamic[attribute]
        component.dynamic[attribute] = series.drop(columns=envelope.name, errors="ignore")


def _add_unplaced(network: Any, unplaced: Array) -> None:
    """A surplus that had no outlet, or power that storage and links did not get, as loads."""
    chosen = unplaced.any(0)
    if not chosen.any():
        return
    buses = network.c.buses.static.index[chosen]
    power = pd.DataFrame(-unplaced[:, chosen], network.snapshots, buses + f" {_UNSERVED}")
    if _UNSERVED not in network.c.carriers.static.index:
        network.add("Carrier", _UNSERVED)
    network.add("Load", power.columns, bus=list(buses), carrier=_UNSERVED, p_set=power)
    dynamic = network.c.loads.dynamic
    dynamic["p"] = pd.concat([dynamic["p"], power], axis=1).rename_axis(columns="name")
