"""Where results live in a PyPSA network: custom series, and `meta["dne"]`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pypsa.system import STEERABLE
from dne_pypsa.adapters.pypsa.tables import Reader, Table, labels, refuse_dimensions
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.adapters.pypsa.units import ports
from dne_pypsa.errors import InputError, listing
from dne_pypsa.model import Array

_NAMED = {"base_points": "base_point", "flows": "dne_flow"}  # other fields are "dne_" + field
_BRANCHES = ("Line", "Transformer")
Places = dict[str, dict[str, list[str]]]  # by group of components and label: kind and name


def _attribute(field: str) -> str:
    return _NAMED.get(field, f"dne_{field}")


class PypsaStore:
    def __init__(self, network: Any, fields: Iterable[str]) -> None:
        """`fields` are all that any result may store as series."""
        refuse_dimensions(network)
        self.network, self._ours = network, set(map(_attribute, fields))

    def meta(self) -> dict[str, Any] | None:
        return self.network.meta.get("dne")

    def places(self) -> Places:
        """Where each label points, unless that is the generator or line of its own name."""
        reader, places = Reader(self.network, np.arange(1)), {}
        for kinds in STEERABLE, _BRANCHES:
            tables = [reader.table(kind) for kind in kinds]
            owners = [[table.kind, name] for table in tables for name in table.names]
            pairs = zip(labels(tables), owners, strict=True)
            places[kinds[0]] = {label: owner for label, owner in pairs if owner[0] != kinds[0]}
        return places

    @staticmethod
    def _by_kind(field: str, columns: list[str], places: Places) -> dict[str, dict[str, str]]:
        usual = {"flows": "Line", "unserved": "Bus"}.get(field, "Generator")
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

    def write(self, frames: dict[str, pd.DataFrame], meta: dict[str, Any]) -> None:
        """Prepares every series first, so that an error leaves the network as it was."""
        network, places = self.network, self.places()
        steps = positions(network.snapshots, frames["lower"].index)
        pending: dict[tuple[str, str], pd.DataFrame] = {}

        def stage(kind: str, attribute: str) -> pd.DataFrame:
            if (kind, attribute) not in pending:
                # A series over only some snapshots would come back from a file shifted in time.
                old = network.c[kind].dynamic.get(attribute, pd.DataFrame())
                pending[kind, attribute] = old.reindex(network.snapshots).astype(float)
            return pending[kind, attribute]

        def put(kind: str, attribute: str, values: pd.DataFrame) -> None:
            old = stage(kind, attribute)
            # Files leave out a solved series that is zero throughout.
            absent = 0.0 if network.is_solved and attribute not in self._ours else np.nan
            columns = old.columns.union(values.columns, sort=False)
            new = old.reindex(columns=columns, fill_value=absent).to_numpy(float, copy=True)
            new[np.ix_(steps, columns.get_indexer(values.columns))] = values.to_numpy()
            pending[kind, attribute] = pd.DataFrame(new, network.snapshots, columns.rename("name"))

        for kind in *STEERABLE, *_BRANCHES, "Bus":
            for attribute in self._ours & set(network.c[kind].dynamic):
                stage(kind, attribute).iloc[steps] = np.nan
        for field, frame in frames.items():
            for kind, names in self._by_kind(field, list(frame.columns), places).items():
                values = frame[list(names)].rename(columns=names)
                if len(unknown := values.columns.difference(network.c[kind].static.index)):
                    raise InputError(
                        f"The result is for another network: this has no {listing(unknown)}."
                    )
                put(kind, _attribute(field), values)
                for attribute, series in self._standard(field, kind, values, steps).items():
                    put(kind, attribute, series)
        for (kind, attribute), frame in pending.items():
            network.c[kind].dynamic[attribute] = frame
        network.meta = {**network.meta, "dne": meta}

    def _standard(
        self, field: str, kind: str, values: pd.DataFrame, steps: Any
    ) -> dict[str, pd.DataFrame]:
        """A simulated quantity under PyPSA's own output names."""
        if field == "flows":
            return {"p0": values, "p1": -values}
        if field == "state_of_charge":
            return {"e" if kind == "Store" else "state_of_charge": values}
        if field != "output":
            return {}
        series = {"p": values}
        if kind == "StorageUnit":
            series |= {"p_dispatch": values.clip(lower=0), "p_store": (-values).clip(lower=0)}
        if kind == "Link":
            connections = ports(Reader(self.network, steps).table(kind).only(values.columns))
            series |= {f"p{at}": -values * weight for at, (_, weight) in enumerate(connections)}
        return series

    def _farms(self, names: pd.Index) -> Table:
        if len(unknown := names.difference(self.network.c.generators.static.index)):
            raise InputError(f"The result is for another network: this has no {listing(unknown)}.")
        return (
            Reader(self.network, np.arange(len(self.network.snapshots)))
            .table("Generator")
            .only(names)
        )

    def forecast(self, like: pd.DataFrame, used: pd.DataFrame | None) -> Array:
        """The network holds every snapshot's, so the one that a result `used` plays no part."""
        farms, steps = self._farms(like.columns), positions(self.network.snapshots, like.index)
        return farms.series("p_max_pu")[steps] * farms.capacity("p_nom")

    def cap(self, upper: pd.DataFrame) -> None:
        """Lower `p_max_pu` to the upper limits, and whatever else would lie above them."""
        network, farms = self.network, self._farms(upper.columns)
        steps, capacity = positions(network.snapshots, upper.index), farms.capacity("p_nom")
        dynamic, shares = (
            network.c.generators.dynamic,
            upper / np.where(capacity > 0, capacity, np.inf),
        )
        for attribute, limits in ("p_max_pu", shares), ("p_min_pu", shares), ("p_set", upper):
            values = farms.series(attribute).copy()
            above = values[steps] > limits.to_numpy()
            if above.any() or attribute == "p_max_pu":
                values[steps] = np.where(above, limits, values[steps])
                capped = pd.DataFrame(values, network.snapshots, upper.columns)
                others = dynamic[attribute].drop(columns=upper.columns, errors="ignore")
                dynamic[attribute] = pd.concat([others, capped], axis=1).rename_axis(columns="name")
