"""Where a network's outputs come from: a solve, a stored study or a power flow."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.model import Array

POWER = {"Generator": "p", "Link": "p0", "StorageUnit": "p", "Store": "p"}
# The key in `meta` for what was known of the last solve when a study replaced its outputs.
MEMO = "dne_solve"
_SAME = 1e-4  # MW; a file may hold a series in single precision
_SAME_SHARE = 1e-6
# An interior-point solver leaves units that are off at a few kW, and its prices a little low.
_RUNNING, _PAID = 1.0, 0.95


def nominal_attribute(kind: str) -> str:
    return {"Store": "e_nom", "Line": "s_nom", "Transformer": "s_nom"}.get(kind, "p_nom")


def same(one: Any, other: Any) -> Array:
    return np.asarray(np.isclose(one, other, rtol=_SAME_SHARE, atol=_SAME))


class Solution:
    """Arrays are by snapshot of the whole network."""

    def __init__(self, network: Any) -> None:
        self.network = network
        # A study clears the objective. So if there is one, a solve has come after it.
        self.memo: dict[str, Any] = {} if network.is_solved else network.meta.get(MEMO, {})

    def _series(self, kind: str, attribute: str) -> pd.DataFrame:
        frame = self.network.c[kind].dynamic.get(attribute, pd.DataFrame())
        return frame.reindex(self.network.snapshots)

    @cached_property
    def optimised(self) -> bool:
        """Whether the network has been through a dispatch, and not a power flow alone."""
        if self.memo:
            return bool(self.memo["optimised"])
        if self.network.is_solved or not self._series("Bus", "marginal_price").empty:
            return True
        return self._series("Load", "p").empty and not self._series("Generator", "p").empty

    @cached_property
    def simulated(self) -> Array:
        """Whether the outputs are those of a stored study, with no solve since."""
        stored = self._series("Generator", "dne_output")
        if self.network.is_solved and MEMO in self.network.meta:
            return np.zeros(len(stored), bool)
        output = self._series("Generator", "p").reindex(columns=stored.columns, fill_value=0.0)
        agrees = same(output, stored) | stored.isna().to_numpy(bool)
        is_newest = agrees.all(1) | (self.flowed & bool(self.memo))
        return np.asarray(stored.notna().any(axis=1).to_numpy() & is_newest)

    @cached_property
    def flowed(self) -> Array:
        """Whether a power flow has run. A study clears its voltages."""
        return np.asarray(self._series("Bus", "v_mag_pu").notna().any(axis=1), bool)

    @cached_property
    def solved(self) -> Array:
        """By a study or a solve. `optimize` fills the snapshots that it leaves out with zeros."""
        if not self.optimised:
            return self.simulated
        outputs = (self._series(kind, name).fillna(0) for kind, name in POWER.items())
        busy = np.any([each.any(axis=1) for each in outputs], axis=0)
        idle = ~self.network.get_switchable_as_dense("Load", "p_set").any(axis=1).to_numpy()
        return np.asarray(self.simulated | busy | idle)

    @cached_property
    def overwritten(self) -> Array:
        """Whether a power flow has put its own outputs in the place of the dispatch."""
        network = self.network
        flowed = self.flowed & ~self.simulated
        if not flowed.any():
            return flowed
        unset = network.get_switchable_as_dense("Generator", "p_set").isna().all(axis=1).to_numpy()
        # With no set points, a power flow runs only the slack. A later solve runs the others too.
        generators = network.c.generators.static
        others = generators.index[generators["control"] != "Slack"]
        running = self._series("Generator", "p").reindex(columns=others).fillna(0).any(axis=1)
        return np.asarray(flowed & unset & ~running.to_numpy())

    @cached_property
    def has_prices(self) -> bool:
        """Whether the solve's prices pay for the generators that it runs by choice. They do not
        after a solve with integers, which leaves zeros, or if a scenario's weight is in them."""
        network = self.network
        prices = self._series("Bus", "marginal_price")
        rows = self.solved & ~self.simulated
        if not prices[rows].fillna(0).any(axis=None):
            return False
        static = network.c.generators.static
        bound = static[["ramp_limit_up", "ramp_limit_down"]].notna().any(axis=1)
        bound |= (
            static["committable"].astype(bool) | (static["sign"] != 1) | (static["e_sum_min"] > 0)
        )
        free = static.index[~bound]
        cost, least, set_point = (
            network.get_switchable_as_dense("Generator", name, inds=free)[free]
            for name in ("marginal_cost", "p_min_pu", "p_set")
        )
        output = self._series("Generator", "p").reindex(columns=free)
        chosen = (output > least * static["p_nom_opt"][free] + _RUNNING) & set_point.isna()
        paid = prices.reindex(columns=static["bus"][free], fill_value=0.0).to_numpy()
        return not (chosen & (cost > 0) & (_PAID * cost > paid))[rows].any(axis=None)

    def takes_part(self, kind: str, names: pd.Index) -> Array:
        """By asset, whether the last solve knew it. One that was added since has no outputs."""
        component = self.network.c[kind]
        attribute = nominal_attribute(kind)
        if kind not in POWER:
            return np.ones(len(names), bool)
        static = component.static.loc[names]
        # A file leaves out a series that is zero throughout, but keeps the solved capacity.
        traced = names.isin(component.dynamic[POWER[kind]].columns) | (
            static[f"{attribute}_opt"] > 0
        )
        unbuilt = static[f"{attribute}_extendable"].astype(bool) | (static[attribute] == 0)
        return np.asarray((traced | unbuilt) & ~names.isin(self.remembered("added", kind)))

    def remembered(self, what: str, kind: str) -> Any:
        return self.memo.get(what, {}).get(kind, {})

    @cached_property
    def is_stale(self) -> bool:
        """Whether the loads, the assets or their availability were edited after the solve."""
        network = self.network
        rows = self.solved & ~self.simulated
        demand = network.get_switchable_as_dense("Load", "p_set")
        served = self._series("Load", "p")
        if not served.empty:
            served = served.reindex(columns=demand.columns, fill_value=0.0)
            if not same(served[rows], demand[rows]).all():
                return True
        for kind in POWER:
            static = network.c[kind].static
            attribute = nominal_attribute(kind)
            given = static[
                static["active"].astype(bool) & ~static[f"{attribute}_extendable"].astype(bool)
            ]
            if not same(given[attribute], given[f"{attribute}_opt"]).all():
                return True
        most = network.get_switchable_as_dense("Generator", "p_max_pu")
        most = most * network.c.generators.static["p_nom_opt"]
        output = self._series("Generator", "p").reindex(columns=most.columns)
        return bool(((output > most) & ~same(output, most))[rows].any(axis=None))
