"""A net's tap controllers as `TapChangers`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pandapower.control import ContinuousTapControl, DiscreteTapControl, TrafoController

from dne_pypsa.adapters.pandapower import controllers
from dne_pypsa.adapters.pandapower.circuit import branch_currents
from dne_pypsa.adapters.pandapower.tables import Elements
from dne_pypsa.adapters.pandapower.windings import WINDINGS, at_positions
from dne_pypsa.errors import listing
from dne_pypsa.model import Array, Box, Grid, Proviso, TapChangers

_SIDES = ("hv", "mv", "lv")


class _Setting(NamedTuple):
    """Transformers with the same one move together."""

    bus: int
    low: float  # of its band
    high: float
    lowest: float  # of its positions
    highest: float
    own: float
    raises: float
    is_continuous: bool


@dataclass(frozen=True, eq=False)
class _Transformer:
    table: str
    place: int
    name: str
    branches: list[int]  # of the grid, by winding; -1 for one that carries no flow
    setting: _Setting


def is_modelled(controller: Any) -> bool:
    """A subclass may have another rule."""
    if type(controller) is ContinuousTapControl:
        return bool(controller.check_tap_bounds)
    return type(controller) is DiscreteTapControl


class Taps:
    """The regulated transformers of a net. `buses` has the grid's bus for each of the net's, and
    `build` makes pandapower's AC model."""

    def __init__(
        self, elements: Elements, net: Any, grid: Grid, buses: Any, build: Callable[[Any], Any]
    ) -> None:
        found = list(_transformers(elements, net, grid, buses))
        elements.faults.raise_any()
        tables = _currents(net, found, build)
        moves = [not np.allclose(each, each[0], 1e-12, 0) for each in tables]
        idle = [each.name for each, does in zip(found, moves, strict=True) if not does]
        self.notes: list[str] = [
            Proviso(
                f"The tap of {listing(idle, 4)} changes nothing in pandapower, so its controller "
                "has no effect. Check tap_changer_type, which is 'Ratio' for a usual one."
            )
        ] * bool(idle)
        self._transformers = [each for each, does in zip(found, moves, strict=True) if does]
        self.changers = _changers(
            self._transformers, [each for each, does in zip(tables, moves, strict=True) if does]
        )
        self.notes += _notes(elements, self._transformers, self.changers)

    def set(self, net: Any, state: Array) -> None:
        for table in {each.table for each in self._transformers}:
            positions = net[table]["tap_pos"].to_numpy(float, copy=True)
            for each, regulator in zip(self._transformers, self.changers.regulators, strict=True):
                if each.table == table:
                    positions[each.place] = state[regulator]
            net[table]["tap_pos"] = positions

    def read(self, net: Any) -> Array:
        state = np.empty(len(self.changers))
        state[self.changers.regulators] = [
            net[each.table]["tap_pos"].iat[each.place] for each in self._transformers
        ]
        return state


def _notes(elements: Elements, found: list[_Transformer], taps: TapChangers) -> list[str]:
    notes: list[str] = []
    shares_bus = np.bincount(taps.buses)[taps.buses] > 1
    if shares_bus.any():
        text = (
            f"The taps of {listing(taps.names_of(shares_bus), 4)} watch one bus but are not set "
            "alike, so they can drift apart. The limits hold only within about two positions of "
            "where they settle from the net's own tap_pos."
        )
        notes.append(Proviso(text))
    profiles = elements.profiles()
    overruled = [
        each.name
        for each in found
        if elements.net[each.table].index[each.place] in profiles.get((each.table, "tap_pos"), ())
    ]
    if overruled:
        notes.append(f"The controller of {listing(overruled, 4)} overrules its profile of tap_pos.")
    return notes


def _transformers(elements: Elements, net: Any, grid: Grid, buses: Any) -> Iterator[_Transformer]:
    """Those that carry a flow, and whose controller has something to do."""
    of_grid = {name: at for at, name in enumerate(grid.branches)}
    held = net.ext_grid["bus"][elements.in_service("ext_grid")].to_numpy()
    owners: dict[tuple[str, int], str] = {}
    for index, controller in controllers.acting(net).items():
        if not isinstance(controller, TrafoController):
            continue
        who = controllers.described(index, controller)
        table = controller.element
        indices = np.atleast_1d(controller.element_index)
        for at, place in enumerate(net[table].index.get_indexer(indices).tolist()):
            if place < 0:
                elements.faults.add(f"{who}: net.{table} has no index {indices[at]}.")
                continue
            name = elements.names[table].iloc[place]
            if owners.setdefault((table, place), who) != who:
                elements.faults.add(
                    f"{table} '{name}' has both {owners[table, place]} and {who}. "
                    "Take one out of service."
                )
            labels = [name] if table == "trafo" else [f"{name}:{side}" for side in _SIDES]
            branches = [of_grid.get(label, -1) for label in labels]
            bus = net[table][f"{controller.side}_bus"].iloc[place]
            if max(branches) >= 0 and bus not in held and bus not in elements.unsupplied:
                setting = _setting(elements, controller, at, place, buses[bus])
                yield _Transformer(table, place, name, branches, setting)


def _setting(elements: Elements, controller: Any, at: int, place: int, bus: int) -> _Setting:
    """For the controller's transformer number `at`, which has that `place` in its table."""
    table = controller.element
    chosen = np.arange(len(elements.net[table])) == place

    def tap(what: str, default: float = np.nan) -> float:
        values = elements.column(table, f"tap_{what}", default)
        cause = "must be a number for its controller"
        elements.refuse(table, chosen & ~np.isfinite(values), f"tap_{what}", values, cause)
        return float(values[place])

    lowest = tap("min")
    highest = tap("max")
    cause = "must not be below tap_min"
    elements.refuse(table, chosen & (highest < lowest), "tap_max", np.array(highest), cause)
    own = np.clip(np.round(tap("pos", tap("neutral"))), lowest, highest)
    # The sign rules of pandapower's own controllers.
    is_reversed = elements.net[table]["tap_side"].iloc[place] != "hv"
    is_reversed ^= controller.side == "hv"
    is_reversed ^= tap("step_percent") < 0
    is_reversed ^= bool(np.cos(np.radians(tap("step_degree", 0.0))) < 0)
    low, high = (float(np.ravel(each)[at % np.size(each)]) for each in _band(controller))
    cause = "must lie below the upper end of that controller's band"
    elements.refuse(table, chosen & (not low < high), "its band's lower end", np.array(low), cause)
    is_continuous = isinstance(controller, ContinuousTapControl)
    raises = 1.0 if is_reversed else -1.0
    return _Setting(bus, low, high, lowest, highest, float(own), raises, is_continuous)


def _band(controller: Any) -> tuple[Any, Any]:
    if isinstance(controller, ContinuousTapControl):
        target = np.asarray(controller.vm_set_pu, float)
        return target / (1 + controller.tol), target / (1 - controller.tol)
    if isinstance(controller, DiscreteTapControl):
        return controller.vm_lower_pu, controller.vm_upper_pu
    return 0.0, 2.0  # its rule is unknown, so it may rest at any voltage


def _currents(net: Any, found: list[_Transformer], build: Callable[[Any], Any]) -> list[Array]:
    """For each: its positions by its windings by 2 by 2. All have as many positions as the one
    with the most, and at least the three of a parabola."""
    count = int(max([2, *(each.setting.highest - each.setting.lowest for each in found)])) + 1
    tables: dict[_Transformer, Array] = {}
    for table, windings in WINDINGS.items():
        chosen = [each for each in found if each.table == table]
        if chosen:
            places = np.repeat([each.place for each in chosen], count)
            lowest = np.array([each.setting.lowest for each in chosen])
            rows = at_positions(
                net, table, places, np.add.outer(lowest, range(count)).ravel(), build
            )
            currents = branch_currents(rows.reshape(-1, rows.shape[-1]))
            by_transformer = currents.reshape(len(chosen), count, windings, 2, 2)
            tables |= dict(zip(chosen, by_transformer, strict=True))
    return [tables[each] for each in found]


def _changers(found: list[_Transformer], tables: list[Array]) -> TapChangers:
    if not found:
        return TapChangers()
    settings = list(dict.fromkeys(each.setting for each in found))
    regulators = np.array([settings.index(each.setting) for each in found])
    bus, low, high, lowest, highest, own, raises, continuous = map(
        np.array, zip(*settings, strict=True)
    )
    branches = np.concatenate([each.branches for each in found])
    is_live = branches >= 0
    return TapChangers(
        names=tuple(each.name for each in found),
        regulators=regulators,
        buses=bus,
        band=Box(low, high),
        range=Box(lowest, highest),
        own=own,
        raises=raises,
        is_continuous=continuous,
        branches=branches[is_live],
        moved_by=regulators.repeat([len(each.branches) for each in found])[is_live],
        currents=np.concatenate(tables, 1).swapaxes(0, 1)[is_live],
    )
