"""The options `envelopes` and `uncontrolled`, with the names that results have."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dne_pypsa.adapters import networks
from dne_pypsa.errors import Faults, InputError, listing
from dne_pypsa.history.cleaning import FAR_BEYOND
from dne_pypsa.history.history import match_names
from dne_pypsa.model import Array, Proviso, System
from dne_pypsa.options import Options

_BY_UNIT = ("priority", "curtailment_price", "power_factor", "volt_var")
_MOST_NAMED = 3  # more would bury the other warnings
_OF_DISPATCHED = ("corrective", "previous", "state_of_charge")


def with_own_names(network: Any, options: Options) -> Options:
    """An envelope goes by its label in every option. One of "storage" has no wants yet."""
    if not (options.envelopes or options.uncontrolled):
        return options
    named = networks.undispatched(network, options.envelopes, options.uncontrolled)
    faults = Faults()
    roles = {label: "uncontrolled" for zone in named.zones.values() for label in zone}
    roles |= dict.fromkeys([*named.spellings, *named.envelopes], "envelopes")
    for option in _OF_DISPATCHED:
        for name in roles.keys() & getattr(options, option):
            faults.add(
                f"'{name}' is named in {roles[name]} and in {option}, but is not dispatched."
            )
    faults.raise_any()
    renamed = {
        option: {named.spellings.get(name, name): each for name, each in given.items()}
        for option in _BY_UNIT
        if isinstance(given := getattr(options, option), Mapping)
    }
    return replace(
        options,
        envelopes={label: wants for label, (_, wants) in named.envelopes.items()},
        uncontrolled={zone: list(members) for zone, members in named.zones.items()},
        **renamed,  # type: ignore[arg-type]
    )


def with_wants(options: Options, system: System) -> Options:
    """With those that come from the storage's own ratings."""
    wants = system.columns.farm_range.only(system.columns.setters.envelopes)
    ends = zip(wants.lower.tolist(), wants.upper.tolist(), strict=True)
    return replace(
        options, envelopes=dict(zip(system.names["envelopes"], map(list, ends), strict=True))
    )


def oversized(system: System, is_asked: Array) -> list[str]:
    """Of the farms that a mask chooses. One in kW would take nearly all of the others' shares."""
    columns = system.columns
    sizes = np.maximum(columns.farm_range.upper, -columns.farm_range.lower)
    carried = system.carried[columns.of_farms(columns.buses)]
    is_beyond = is_asked & (sizes > FAR_BEYOND * carried) & (carried > 0)
    return [
        Proviso(
            f"'{system.farm_names[at]}' asks for {sizes[at]:,.6g} MW, and the branches at its bus "
            f"carry {carried[at]:.4g} MW. If that is in kW, divide it by 1000."
        )
        for at in np.flatnonzero(is_beyond)[:_MOST_NAMED]
    ]


def plants_alone(options: Options) -> Options:
    """As if envelopes and the uncontrolled kept to their set points."""
    others = {*options.envelopes, *options.uncontrolled}
    by_unit = {
        option: {name: each for name, each in given.items() if name not in others}
        for option in _BY_UNIT
        if isinstance(given := getattr(options, option), Mapping)
    }
    return replace(options, envelopes={}, uncontrolled={}, **by_unit)  # type: ignore[arg-type]


def split_labels(labels: list[str], options: Options) -> tuple[list[str], list[str]]:
    """Of the columns of the data: the plants', and those of the uncontrolled in their order."""
    meant = dict(zip(match_names(labels, options.uncontrolled), labels, strict=True))
    faults = Faults()
    for zone, members in options.uncontrolled.items():
        if zone not in meant:
            has = listing(labels, 4) or "none"
            total = ", for its total" * (len(members) > 1)
            faults.add(
                f"uncontrolled: the history or ensemble needs a column '{zone}'{total}. "
                f"It has {has}.",
                "missing columns",
            )
    faults.raise_any()
    others = [meant[zone] for zone in options.uncontrolled]
    plants = [label for label in labels if label not in others]
    if not (plants or options.envelopes):
        raise InputError(
            "Every column of the data is uncontrolled, so nothing would get limits. Add a column "
            "for a renewable unit, or give envelopes."
        )
    return plants, others
