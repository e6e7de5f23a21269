"""Series that take the place of a PyPSA network's own, at some snapshots and for some names."""

import copy
from collections.abc import Iterator, Mapping
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.attributes import USED
from dne_pypsa.errors import Faults, InputError, counted, listing, suggestion, warn
from dne_pypsa.history.clock import as_times, in_utc
from dne_pypsa.history.history import checked_frame, folded, match_names

# By kind of component and attribute. Rows have the network's own labels, and NaN changes nothing.
Patches = dict[tuple[str, str], pd.DataFrame]
_OWN = {"Line": ["s_nom_emergency"], "Transformer": ["s_nom_emergency"]}  # PyPSA has no such series
BOUNDED = "dne_bounded"  # the series that marks where a profile sets a link's or storage's limits
_GIVEN_OUTPUTS = ("status",)  # a solve writes these, and limits take them as given


def duplicate(network: Any) -> Any:
    """A deep copy without the solver's model. PyPSA's own refuses a network that holds one."""
    other = copy.deepcopy(network, {id(network._model): None})
    islands = other.c.sub_networks.static
    sub_networks = network.c.sub_networks.static
    # In PyPSA 1.2 the copy's sub-networks would still point to the original.
    if "obj" in islands and len(islands) and islands["obj"].iloc[0] is sub_networks["obj"].iloc[0]:
        import pypsa

        islands["obj"] = [pypsa.SubNetwork(other, name) for name in islands.index]
    return other


def read_patches(network: Any, profiles: Any, zone: tzinfo | None) -> Patches:
    if not isinstance(profiles, Mapping):
        raise InputError(
            "For a PyPSA network, profiles must be a dictionary such as {('Load', 'p_set'): frame}."
            " Only pandapower nets have controllers."
        )
    faults = Faults()
    patches: Patches = {}
    for key, frame in profiles.items():
        try:
            series = _series_named(network, key)
            if series in patches:
                raise InputError(f"profiles has {'.'.join(series)} twice.")
            patches[series] = _aligned(network, series, frame, zone)
        except InputError as error:
            faults.add(str(error))
    faults.raise_any()
    return patches


def _series_named(network: Any, key: Any) -> tuple[str, str]:
    if not (isinstance(key, tuple) and len(key) == 2):
        raise InputError(f"profiles has the key {key!r}; it must be such as ('Load', 'p_set').")
    kinds = {folded(name): kind for kind in USED for name in (kind, network.c[kind].list_name)}
    kind = kinds.get(folded(key[0]))
    if kind is None:
        hint = suggestion(key[0], USED) or f" There are {listing(USED, 9)}."
        raise InputError(f"profiles: a PyPSA network has no series of '{key[0]}'.{hint}")
    defaults = network.c[kind].defaults
    is_given = defaults["status"].str.startswith("Input") | defaults.index.isin(_GIVEN_OUTPUTS)
    series = [*defaults.index[defaults["varying"] & is_given], *_OWN.get(kind, ())]
    if key[1] not in series:
        raise InputError(
            f"profiles: {kind}.{key[1]} is no input that can vary. In PyPSA those of a {kind} are "
            f"{listing(series, 20)}."
        )
    return kind, key[1]


def _aligned(
    network: Any, series: tuple[str, str], given: Any, zone: tzinfo | None
) -> pd.DataFrame:
    what = f"profile of {'.'.join(series)}"
    frame = checked_frame(given, what, zone)
    known = network.c[series[0]].static.index
    frame = frame.set_axis(match_names(frame.columns, known), axis=1)
    unknown = frame.columns.difference(known)
    if len(unknown):
        raise InputError(
            f"The {what} names {listing(unknown)}, and the network has no such {series[0]}."
            + suggestion(unknown[0], known)
        )
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise InputError(f"The {what} has several columns that stand for {listing(repeated)}.")
    steps = _steps(as_times(network.snapshots), frame.index, what, zone)
    return frame[steps >= 0].set_axis(network.snapshots[steps[steps >= 0]])


def _steps(snapshots: pd.Index, times: pd.Index, what: str, zone: tzinfo | None) -> np.ndarray:
    """For each row, its snapshot's position, or -1 if it lies before or after them all."""
    if not snapshots.is_unique:
        raise InputError(f"Snapshots repeat: {listing(snapshots[snapshots.duplicated()])}.")
    is_outside = np.zeros(len(times), bool)
    if isinstance(snapshots, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        starts = pd.Series(range(len(snapshots)), in_utc(snapshots, zone))
        starts = starts[starts.index.notna()]
        steps = starts.reindex(times, fill_value=-1).to_numpy()
        is_outside = (times < starts.index.min()) | (times > starts.index.max())
    else:
        steps = snapshots.astype(str).get_indexer(times.astype(str))
    strays = (steps < 0) & (~is_outside | (steps < 0).all())
    if strays.any() or times.has_duplicates:
        raise InputError(
            f"The {what} has a row for {times[(strays | times.duplicated()).argmax()]}"
            f"{' UTC' * bool(zone)}, which is no snapshot, or has it twice. The snapshots run from "
            f"'{snapshots[0]}' to '{snapshots[-1]}'."
        )
    apart = np.diff(steps[steps >= 0])
    if len(apart) and (apart == apart[0]).all() and apart[0] > 1:
        warn(
            f"The {what} has a row for only one in {apart[0]} snapshots, and those between keep "
            "the network's values. To hold a value for longer, give it for each snapshot."
        )
    if is_outside.any():
        rows = counted(is_outside.sum(), "row")
        warn(f"The {what} has {rows} before or after the network's snapshots, which are not used.")
    return steps


def _changes(network: Any, patches: Patches) -> Iterator[tuple[str, str, pd.DataFrame]]:
    bounded: Patches = {}
    for (kind, attribute), patch in patches.items():
        if attribute in ("p_min_pu", "p_max_pu") and kind != "Generator":
            marks = patch.where(patch.isna(), 1.0)
            bounded[kind, BOUNDED] = marks.combine_first(bounded.get((kind, BOUNDED), marks))
    for (kind, attribute), patch in (patches | bounded).items():
        component = network.c[kind]
        own = component.dynamic.get(attribute, pd.DataFrame()).reindex(network.snapshots)
        usual = component.defaults["default"].get(attribute, np.nan)
        static = component.static.get(attribute, pd.Series(usual, component.static.index))
        names = patch.columns.difference(own.columns, sort=False)
        constant = np.tile(static[names].to_numpy(float), (len(own), 1))
        before = pd.concat([own, pd.DataFrame(constant, own.index, names)], axis=1).astype(float)
        after = patch.reindex_like(before).fillna(before)
        if len(names) or not after.equals(before):
            yield kind, attribute, after.rename_axis(columns="name")


def patched(network: Any, patches: Patches) -> Any:
    """A copy with those series, or the network itself if it has them already."""
    changes = list(_changes(network, patches))
    if not changes:
        return network
    other = duplicate(network)
    other._model = network._model  # which tells what the last solve covered
    for kind, attribute, frame in changes:
        other.c[kind].dynamic[attribute] = frame
    return other


def packed(patches: Patches, snapshots: pd.Index) -> list[dict[str, Any]]:
    """As a result's settings keep them, at those snapshots."""
    records = []
    for (kind, attribute), patch in patches.items():
        rows = patch[patch.index.isin(snapshots)]
        values = rows.astype(object).where(rows.notna(), None)
        records.append(
            {
                "component": kind,
                "attribute": attribute,
                "snapshots": [str(each) for each in rows.index],
                "values": values.to_dict("list"),
            }
        )
    return records


def as_computed(network: Any, settings: Mapping[str, Any]) -> Any:
    """With the profiles of the result that has those settings."""
    patches = {}
    for record in settings.get("profiles", ()):
        labels = pd.Series(network.snapshots, [str(each) for each in network.snapshots])
        frame = pd.DataFrame(record["values"], record["snapshots"], dtype=float)
        known = network.c[record["component"]].static.index
        frame = frame.loc[frame.index.isin(labels.index), frame.columns.isin(known)]
        patches[record["component"], record["attribute"]] = frame.set_axis(labels[frame.index])
    return patched(network, patches)
