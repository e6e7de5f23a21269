"""Where results live in a PyPSA network: custom series, and `meta["dne"]`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.outputs import BRANCHES, Outputs, Placed
from dne_pypsa.adapters.pypsa.profiles import as_computed
from dne_pypsa.adapters.pypsa.roles import STEERABLE
from dne_pypsa.adapters.pypsa.solution import MEMO, nominal_attribute
from dne_pypsa.adapters.pypsa.tables import Reader, Table, labels, refuse_dimensions
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.adapters.register import Undispatched
from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.clock import as_times
from dne_pypsa.history.files.zones import snapshot_zone
from dne_pypsa.model import Array, Element

_NAMED = {"base_points": "base_point", "flows": "dne_flow"}  # other fields are "dne_" + field
# Other fields are of generators.
_USUAL_KIND = {"flows": "Line"} | dict.fromkeys(
    ("unserved", "prices", "export_room", "import_room"), "Bus"
)
Places = dict[str, dict[str, list[str]]]  # by group of components and label: kind and name


def _attribute(field: str) -> str:
    return _NAMED.get(field, f"dne_{field}")


class _Draft:
    """Changes to a network's series at some snapshots, which take effect all at once."""

    def __init__(self, network: Any, steps: Array) -> None:
        self.network = network
        self.steps = steps
        self._frames: dict[tuple[str, str], pd.DataFrame] = {}

    def _frame(self, kind: str, attribute: str) -> pd.DataFrame:
        if (kind, attribute) not in self._frames:
            # A series over only some snapshots would come back from a file shifted in time.
            old = self.network.c[kind].dynamic.get(attribute, pd.DataFrame())
            self._frames[kind, attribute] = old.reindex(self.network.snapshots).astype(float)
        return self._frames[kind, attribute]

    def clear(self, kind: str, attribute: str) -> None:
        frame = self._frame(kind, attribute)
        frame.iloc[self.steps] = np.nan
        self._frames[kind, attribute] = frame.dropna(axis=1, how="all")

    def put(self, kind: str, attribute: str, values: pd.DataFrame, absent: float = np.nan) -> None:
        """`absent` is for the snapshots and components that have no value."""
        old = self._frame(kind, attribute)
        columns = old.columns.union(values.columns, sort=False)
        new = old.reindex(columns=columns).to_numpy(float, copy=True)
        new[np.isnan(new)] = absent
        new[np.ix_(self.steps, columns.get_indexer(values.columns))] = values.to_numpy()
        frame = pd.DataFrame(new, self.network.snapshots, columns.rename("name"))
        self._frames[kind, attribute] = frame

    def apply(self) -> None:
        for (kind, attribute), frame in self._frames.items():
            self.network.c[kind].dynamic[attribute] = frame


class PypsaStore:
    def __init__(self, network: Any, fields: Iterable[str]) -> None:
        """`fields` are all that any result may store as series."""
        refuse_dimensions(network)
        self.network = network
        self._ours = set(map(_attribute, fields))

    def meta(self) -> dict[str, Any] | None:
        return self.network.meta.get("dne")

    def holds(self, snapshots: pd.Index) -> Array:
        """Which of a result's snapshots the network still has."""
        known = as_times(self.network.snapshots)
        if isinstance(known, pd.DatetimeIndex):
            return np.asarray(as_times(snapshots).isin(known))
        return np.asarray(snapshots.astype(str).isin(known.astype(str)))

    def places(self, named: Undispatched) -> Places:
        """Where each label points, unless that is the generator or line of its own name."""
        reader = Reader(self.network, np.arange(1))
        places = {}
        for kinds in STEERABLE, BRANCHES:
            tables = [reader.table(kind) for kind in kinds]
            owners = [[table.kind, name] for table in tables for name in table.names]
            pairs = zip(labels(tables), owners, strict=True)
            places[kinds[0]] = {label: owner for label, owner in pairs if owner[0] != kinds[0]}
        places["Generator"] |= {label: list(each) for label, each in named.elements.items()}
        return places

    @staticmethod
    def _by_kind(field: str, columns: list[str], places: Places) -> dict[str, dict[str, str]]:
        usual = _USUAL_KIND.get(field, "Generator")
        found: dict[str, dict[str, str]] = {}
        for label in columns:
            kind, name = places.get(usual, {}).get(label, (usual, label))
            found.setdefault(kind, {})[label] = name
        return found

    def read(
        self, field: str, snapshots: pd.Index, columns: list[str], places: Places
    ) -> pd.DataFrame:
        frame = pd.DataFrame(np.nan, snapshots, pd.Index(columns, name="name"))
        rows = self.network.snapshots[positions(self.network.snapshots, snapshots)]
        for kind, names in self._by_kind(field, columns, places).items():
            stored = self.network.c[kind].dynamic.get(_attribute(field), pd.DataFrame())
            frame[list(names)] = stored.reindex(index=rows, columns=list(names.values())).to_numpy(
                float
            )
        return frame

    def _placed(self, frames: dict[str, pd.DataFrame], places: Places) -> Placed:
        placed: Placed = {field: {} for field in frames}
        for field, frame in frames.items():
            for kind, names in self._by_kind(field, list(frame.columns), places).items():
                values = frame[list(names)].rename(columns=names)
                unknown = values.columns.difference(self.network.c[kind].static.index)
                if len(unknown):
                    raise InputError(
                        f"The result is for another network: this has no {listing(unknown)}."
                    )
                placed[field][kind] = values
        return placed

    def write(self, frames: dict[str, pd.DataFrame], meta: dict[str, Any]) -> Outputs | None:
        """Prepares everything first, so that an error leaves the network as it was.

        For a study, it gives the outputs that it has written.
        """
        network = self.network
        steps = positions(network.snapshots, next(iter(frames.values())).index)
        placed = self._placed(frames, meta["places"])
        draft = _Draft(network, steps)
        for kind in *STEERABLE, *BRANCHES, "Bus", "Load":
            for attribute in self._ours & set(network.c[kind].dynamic):
                draft.clear(kind, attribute)
        for field, by_kind in placed.items():
            for kind, values in by_kind.items():
                draft.put(kind, _attribute(field), values)
        outputs = None
        if "output" in frames:
            settings = meta["settings"]
            zone = snapshot_zone(settings.get("snapshot_zone"))
            reader = Reader(as_computed(network, settings), steps, zone=zone)
            given = self._by_kind("charge", settings.get("given_charge", []), meta["places"])
            outputs = Outputs(reader, placed, given)
            self._replace_solution(outputs, draft)
        draft.apply()
        network.meta = {**network.meta, "dne": meta}
        return outputs

    def _replace_solution(self, outputs: Outputs, draft: _Draft) -> None:
        network = self.network
        outputs.warn_if_unbalanced()
        for kind, attribute in outputs.replaced():
            draft.clear(kind, attribute)
        for (kind, attribute), values in outputs.series.items():
            # As after `optimize`, other snapshots have 0: one NaN would void all statistics.
            # A file leaves out a status that is 1 throughout.
            if values.size:
                draft.put(kind, attribute, values, absent=float(attribute == "status"))
        for (kind, attribute), values in outputs.aims.items():
            if values.notna().any(axis=None) or attribute in network.c[kind].dynamic:
                draft.put(kind, attribute, values)
        memo = outputs.memo()
        capacities = outputs.capacities()
        for kind, sizes in capacities.items():
            network.c[kind].static.loc[sizes.index, f"{nominal_attribute(kind)}_opt"] = sizes
        network.meta = {**network.meta, MEMO: memo}
        network._objective = network._objective_constant = None
        if network._model is not None:  # `copy` fails on a solver, and says so only if solved
            network._model.solver_model = None

    def _farms(self, names: pd.Index) -> Table:
        unknown = names.difference(self.network.c.generators.static.index)
        if len(unknown):
            raise InputError(f"The result is for another network: this has no {listing(unknown)}.")
        return (
            Reader(self.network, np.arange(len(self.network.snapshots)))
            .table("Generator")
            .only(names)
        )

    def forecast(self, like: pd.DataFrame, used: pd.DataFrame | None) -> Array:
        """The network holds every snapshot's, so the one that a result `used` plays no part."""
        farms = self._farms(like.columns)
        steps = positions(self.network.snapshots, like.index)
        return farms.series("p_max_pu")[steps] * farms.capacity("p_nom")

    def keep_within(self, limits: dict[Element, pd.DataFrame]) -> None:
        """Hold each envelope's set point, and a storage unit's range, to `lower` and `upper`."""
        network = self.network
        reader = Reader(network, np.arange(len(network.snapshots))).lenient()
        for (kind, name), ends in limits.items():
            table = reader.table(kind).only([name])
            steps = positions(network.snapshots, ends.index)
            lower, upper = (ends[side].to_numpy() for side in ("lower", "upper"))
            per_mw = {"p_set": 1 / table.column("sign")[0]}
            if kind == "StorageUnit":
                per_mw |= dict.fromkeys(
                    ("p_min_pu", "p_max_pu"), 1 / max(*table.capacity("p_nom"), 1e-9)
                )
            elif kind == "Store":
                warn(f"The Store '{name}' has no rating, so only its p_set keeps to its limits.")
            for attribute, scale in per_mw.items():
                values = table.series(attribute)[:, 0].copy()
                low, high = np.sort([scale * lower, scale * upper], 0)
                given = values[steps]
                values[steps] = np.where(given < low, low, np.where(given > high, high, given))
                if not np.isnan(values).all():
                    table.component.dynamic[attribute][name] = values

    def cap(self, upper: pd.DataFrame) -> None:
        """Lower `p_max_pu` to the upper limits, and whatever else would lie above them."""
        network = self.network
        farms = self._farms(upper.columns)
        steps = positions(network.snapshots, upper.index)
        capacity = farms.capacity("p_nom")
        dynamic = network.c.generators.dynamic
        shares = upper / np.where(capacity > 0, capacity, np.inf)
        extendable = farms.flag("p_nom_extendable")
        if extendable.any():
            names = farms.names[extendable]
            for bound in "p_nom_min", "p_nom_max":
                network.c.generators.static.loc[names, bound] = capacity[extendable]
            warn(
                f"The limits are for the present size of the extendable {listing(names)}, so in "
                "the copy p_nom_min and p_nom_max hold each at that size."
            )
        for attribute, limits in ("p_max_pu", shares), ("p_min_pu", shares), ("p_set", upper):
            values = farms.series(attribute).copy()
            above = values[steps] > limits.to_numpy()
            if above.any() or attribute == "p_max_pu":
                values[steps] = np.where(above, limits, values[steps])
                capped = pd.DataFrame(values, network.snapshots, upper.columns)
                others = dynamic[attribute].drop(columns=upper.columns, errors="ignore")
                dynamic[attribute] = pd.concat([others, capped], axis=1).rename_axis(columns="name")
