"""pandapower's generators, loads, storage and DC lines, with their limits and costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters.pandapower.costs import read_costs
from dne_pypsa.adapters.pandapower.tables import VOLTAGE_ONLY, Elements, Steering, add_components
from dne_pypsa.adapters.pypsa.carriers import PANDAPOWER_TYPE
from dne_pypsa.adapters.pypsa.undispatched import UNRATED
from dne_pypsa.history.cleaning import rounding
from dne_pypsa.model import Array


@dataclass(frozen=True)
class UnitConverter:
    network: Any
    elements: Elements
    merged: pd.Series  # each pandapower bus's PyPSA bus
    steering: Steering
    set_points: bool

    def _add(
        self,
        kind: str,
        table: str,
        chosen: Array | None = None,
        names: Any = None,
        **attributes: Any,
    ) -> None:
        elements = self.elements
        chosen = np.ones(len(elements.net[table]), bool) if chosen is None else chosen
        if kind != "Link" and "bus" not in attributes:
            attributes["bus"] = self._buses(table, "bus")
            attributes.setdefault("active", elements.in_service(table) & elements.supplied(table))
        if kind != "Load":
            attributes[PANDAPOWER_TYPE] = self._types(table)
        names = elements.names[table] if names is None else names
        picked = {
            name: each[..., chosen] if np.ndim(each) else each for name, each in attributes.items()
        }
        add_components(self.network, kind, names[chosen], **picked)

    def _types(self, table: str) -> Array:
        """An element with none goes by its table. A connection's type says nothing of a fuel."""
        elements = self.elements.net[table]
        given = elements.get("type", pd.Series("", elements.index))
        unhelpful = ("", "wye", "delta", *(("PV", "sync", "async") if table == "gen" else ()))
        return np.array(
            [each if isinstance(each, str) and each not in unhelpful else table for each in given],
            object,
        )

    def _buses(self, table: str, column: str) -> Array:
        return self.merged[self.elements.net[table][column]].to_numpy()

    def add_loads(self) -> None:
        elements = self.elements
        self._add(
            "Load",
            "load",
            ~elements.flag("load", "controllable", False) | self.steering.spares(elements, "load"),
            p_set=elements.power("load"),
        )
        for table in "ward", "xward":
            self._add("Load", table, p_set=elements.power(table, "ps_mw"))
        share = elements.column("motor", "loading_percent", 100) / elements.column(
            "motor", "efficiency_percent", 100
        )
        self._add("Load", "motor", p_set=elements.power("motor", "pn_mech_mw") * share)

    def add_generators(self, solved: Any, farms: Sequence[str]) -> None:
        elements = self.elements
        plenty = self._plenty(solved)
        for table in "ext_grid", "gen", "sgen", "load":
            self._add_generators(
                table, solved, elements.names[table].isin(farms).to_numpy(), plenty
            )

    def _plenty(self, solved: Any) -> float:
        """Stands in for an external grid's missing limits: more than it could be asked for."""
        elements = self.elements
        network = self.network
        sizes = [solved.res_bus["p_mw"].to_numpy()]
        for table in "load", "gen", "sgen", "storage", "dcline", "ext_grid":
            columns = [elements.varying(table, name) for name in ("min_p_mw", "max_p_mw", "sn_mva")]
            columns += [] if table == "ext_grid" else [elements.power(table)]
            sizes.append(np.nan_to_num(abs(np.vstack(columns)), posinf=0).max(0))
        if len(elements.net.ext_grid) > 1:  # they can trade whatever the branches carry
            sizes += [
                network.c[kind].static["s_nom"].to_numpy() for kind in ("Line", "Transformer")
            ]
        return 1000 + 2 * float(np.nan_to_num(abs(np.concatenate(sizes)), posinf=0).sum())

    def _add_generators(self, table: str, solved: Any, farm: Array, plenty: float) -> None:
        elements = self.elements
        slack = elements.flag(table, "slack", table == "ext_grid")
        low = elements.series(table, "min_p_mw")
        high = elements.series(table, "max_p_mw")
        power = np.zeros(low.shape) if table == "ext_grid" else elements.power(table)
        spared = self.steering.spares(elements, table)
        free = slack | (elements.flag(table, "controllable", table == "gen") & ~spared)
        real = ~elements.flag(table, VOLTAGE_ONLY, False)
        chosen, farm = (free.copy(), farm & False) if table == "load" else (real, farm)
        capacity = elements.capacity(table)
        elements.refuse(table, farm & slack, "slack", slack, "must be False for a renewable unit")
        elements.refuse(
            table, spared & slack, "slack", slack, "must be False if it is uncontrolled"
        )
        unrated = spared & ~(capacity > 0) & (table != "load")
        elements.refuse(
            table,
            farm & ~(capacity >= 0),
            "max_p_mw",
            capacity,
            "must be the renewable unit's capacity",
        )
        inside = power.clip(0, np.nan_to_num(capacity, nan=np.inf).clip(0))
        outside = farm & (abs(power - inside) > rounding(capacity)).any(0)
        extreme = np.where(power.min(0) < 0, power.min(0), power.max(0))
        elements.refuse(
            table, outside, "p_mw", extreme, "must be between 0 and max_p_mw: it is the forecast"
        )
        power = np.where(farm, inside, power)
        unbounded = ~np.isfinite(high).all(0)
        elements.note(
            table,
            slack & (unbounded | ~np.isfinite(low).all(0)),
            "min_p_mw or max_p_mw is missing, so it is unlimited that way",
            usual=True,
        )
        elements.note(
            table, free & unbounded & ~slack & ~farm, "max_p_mw is missing, so it stays at p_mw"
        )
        free = free & (slack | ~unbounded) & ~farm
        low = np.where(np.isfinite(low), low, np.where(slack, -plenty, np.minimum(high, 0)))
        high = np.where(np.isfinite(high), high, plenty)
        crossed = free & (low > high).any(0) & elements.in_service(table)
        elements.refuse(table, crossed, "min_p_mw", low.max(0), "must not exceed max_p_mw")
        low = np.where(free, low, power * ~farm)
        high = np.where(free, high, power)
        nominal = np.fmax(np.maximum(abs(low), abs(high)).max(0), np.where(free, 0, capacity))
        scale = np.where(nominal > 0, nominal, 1.0)
        ramp = elements.column(table, "ramp_mw_per_hour") * elements.hours[:, None] / scale
        balancing = (
            solved[f"res_{table}"]["p_mw"].reindex(elements.net[table].index).fillna(0).to_numpy()
        )
        power = np.where(slack, balancing, power)
        taken = pd.concat([elements.names[each] for each in ("gen", "sgen", "ext_grid")])
        names = elements.names[table]
        self._add(
            "Generator",
            table,
            chosen,
            names.mask(names.isin(taken), "load:" + names.index.astype(str).to_series(names.index))
            if table == "load"
            else names,
            control=np.where(slack, "Slack", "PQ"),
            sign=-1.0 if table == "load" else 1.0,
            p_nom=nominal,
            p_min_pu=low / scale,
            p_max_pu=high / scale,
            p_set=np.where(self.set_points | ~(free | farm), power, np.nan),
            controllable=free | farm,
            ramp_limit_up=ramp,
            ramp_limit_down=ramp,
            corrective_mw=elements.column(table, "corrective_mw"),
            held_angle=self._kept_angles(table, slack),
            # A renewable unit that is cut off keeps its place, and gets limits of zero.
            active=elements.in_service(table) & (elements.supplied(table) | farm),
            **({UNRATED: unrated} if unrated.any() else {}),
            **read_costs(elements, table, free, free | farm | (table == "gen")),
        )

    def _kept_angles(self, table: str, slack: Array) -> Array:
        """A power flow holds every slack at its angle. Only a controllable one is steered."""
        elements = self.elements
        steered = elements.flag(table, "controllable", False)
        if (elements.in_service("ext_grid").sum() + elements.flag("gen", "slack", False).sum()) > 1:
            for chosen, message in (
                (~steered, "it keeps its angle, as in rundcpp, so the flows decide its power"),
                (steered, "it is controllable, so it is steered freely, unlike in rundcpp"),
            ):
                elements.note(table, slack & chosen, message, usual=True)
        return np.where(slack & ~steered, elements.column(table, "va_degree", 0.0), np.nan)

    def add_storage(self) -> None:
        """pandapower counts charging as positive; PyPSA counts discharging."""
        elements = self.elements
        net = self.elements.net
        if net.storage.empty:
            return
        power = elements.power("storage")
        rated = elements.column("storage", "sn_mva")
        rated = np.fmax(rated, abs(power).max(0))
        low = elements.column("storage", "min_p_mw")
        high = elements.column("storage", "max_p_mw")
        low = np.where(np.isfinite(low), low, -rated)
        high = np.where(np.isfinite(high), high, rated)
        nominal = np.maximum(np.maximum(abs(low), abs(high)), 1e-9)
        empty = elements.column("storage", "min_e_mwh", 0)
        full = elements.column("storage", "max_e_mwh", 0)
        efficiency = elements.column("storage", "efficiency_percent", 100)
        efficiency = np.where(efficiency > 1, efficiency / 100, efficiency)  # SimBench has shares
        reach, moves = self._moving_storage()
        elements.refuse(
            "storage", moves & (low > high), "min_p_mw", low, "must not exceed max_p_mw"
        )
        elements.refuse(
            "storage", moves & (empty > full), "min_e_mwh", empty, "must not exceed max_e_mwh"
        )
        # As in rundcopp, storage that is not steered has no cost.
        counted = moves | elements.flag("storage", "controllable", False)
        costs = read_costs(elements, "storage", moves & False, counted)
        priced = {
            "no_load_cost": costs["no_load_cost"],
            "net_marginal_cost": 0.0 - costs["marginal_cost"],
            "net_marginal_cost_quadratic": costs["marginal_cost_quadratic"],
            "cost_curve": costs["cost_curve"],
        }
        self._add(
            "StorageUnit",
            "storage",
            p_nom=nominal,
            p_min_pu=-high / nominal,
            p_max_pu=-low / nominal,
            p_set=-power,
            max_hours=(full - empty) / nominal,
            efficiency_store=efficiency,
            efficiency_dispatch=efficiency,
            corrective_mw=reach,
            state_of_charge_initial=self._first_charge(moves, empty, full),
            **{name: values for name, values in priced.items() if values.astype(bool).any()},
        )

    def _moving_storage(self) -> tuple[Array, Array]:
        """The column `corrective_mw`, and which storage is dispatched."""
        elements = self.elements
        storage = self.elements.net.storage
        ranges = self.steering.ranges(elements, "storage")
        profile = elements.profiles().get(("storage", "p_mw"), pd.DataFrame())
        profiled = storage.index.isin(profile.columns)
        # SimBench gives a battery and the PV plant that charges it as one element.
        kinds = storage.get("type", pd.Series("", storage.index)).astype(str)
        with_plant = kinds.str.contains("PV").to_numpy() & profiled & np.isnan(ranges)
        stays = with_plant & self.steering.flexible
        message = (
            "its profile of p_mw includes a PV plant, so it keeps to that although flexible is on"
        )
        elements.note("storage", stays, message)
        moves = self.steering.moves(ranges) & ~stays & elements.in_service("storage")
        elements.note(
            "storage", moves & profiled, "it is dispatched, so its profile of p_mw is not used"
        )
        waiting = (
            elements.flag("storage", "controllable", False) & np.isnan(ranges) & ~moves & ~stays
        )
        elements.note(
            "storage", waiting, "it is controllable, but moves only with corrective or flexible"
        )
        return np.where(stays, 0.0, elements.column("storage", "corrective_mw")), moves

    def _first_charge(self, moves: Array, empty: Array, full: Array) -> Array:
        """The MWh above `min_e_mwh`."""
        elements = self.elements
        percent = elements.column("storage", "soc_percent")
        charge = percent / 100 * np.where(percent == 0, 0, full) - empty
        needed = moves & ~elements.names["storage"].isin(list(self.steering.charged)).to_numpy()
        message = "soc_percent is missing, so it starts empty. Set that, or give state_of_charge"
        elements.note("storage", needed & np.isnan(percent), message)
        outside = (charge < -1e-5) | (charge > full - empty + 1e-5) | np.isinf(charge)
        cause = "must leave it between min_e_mwh and max_e_mwh"
        elements.refuse("storage", needed & outside, "soc_percent", percent, cause)
        return np.where(np.isnan(charge) | (moves & outside), 0.0, charge)

    def add_dc_lines(self) -> None:
        """Losses fall on the receiving end, so a DC line keeps the direction of its `p_mw`."""
        elements = self.elements
        power = elements.power("dcline")
        fixed_loss = elements.column("dcline", "loss_mw", 0)
        kept = 1 - elements.column("dcline", "loss_percent", 0) / 100
        nominal = np.fmax(
            np.nan_to_num(elements.column("dcline", "max_p_mw"), posinf=0),
            abs(power).max(0, initial=1e-9),
        )
        backwards = power < 0
        least = elements.column("dcline", "min_p_mw") / nominal
        two_way = (kept == 1) & (fixed_loss == 0) & np.isfinite(least)
        start = self._buses("dcline", "from_bus")
        end = self._buses("dcline", "to_bus")
        # pandapower runs each end alone, so one that a slack reaches goes on without the other.
        fed = {side: elements.supplied("dcline", f"{side}_bus") for side in ("from", "to")}
        whole = fed["from"] & fed["to"]
        live = elements.in_service("dcline")
        costs = read_costs(elements, "dcline", whole & False, whole)
        self._add(
            "Link",
            "dcline",
            bus0=start,
            bus1=end,
            active=live & whole,
            p_nom=nominal,
            efficiency=np.where(backwards, 1 / kept, kept),
            p_set=np.where(backwards, power * kept, power),
            p_min_pu=np.where(two_way, least, -kept * backwards),
            p_max_pu=1.0 * (two_way | ~backwards),
            corrective_mw=elements.column("dcline", "corrective_mw"),
            **costs,
        )
        # An idle line that is dispatched can only run forwards, so its loss is where it then falls.
        moves = self.steering.moves(self.steering.ranges(elements, "dcline")) & whole
        forwards = (power > 0) | ((power == 0) & moves)
        for side, buses, receiving in ("from", start, ~forwards), ("to", end, forwards):
            lone = np.where(receiving, -abs(power) * kept, abs(power)) * ~whole
            loss = fixed_loss * receiving + lone
            names = elements.names["dcline"] + f":loss-{side}"
            drawn = {"bus": buses, "p_set": loss, "active": live & fed[side]}
            self._add("Load", "dcline", loss.any(0), names, **drawn)
