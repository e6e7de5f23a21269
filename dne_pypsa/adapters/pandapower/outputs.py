"""The columns' outputs and the elements' reactive power, as a net's AC power flow takes them."""

from itertools import compress
from typing import Any

import numpy as np

from dne_pypsa.adapters.pandapower.tables import KINDS, Elements
from dne_pypsa.adapters.reactive import held_reactive, steady_reactive, two_laws
from dne_pypsa.errors import Faults
from dne_pypsa.model import Array, Box, Columns, Kind, ReactiveLaws, System

_SIGNS = {"gen": 1, "sgen": 1, "load": 1, "storage": -1, "dcline": 1}  # of a column's p_mw
_SUPPLIES = {"sgen": 1, "load": -1, "storage": -1}  # the sign of q_mvar as an injection
_REACTIVE = ("q_mvar", "min_q_mvar", "max_q_mvar")
_Owner = tuple[str, int]  # a table, and a place in it


class Outputs:
    """An output is what an element really gives, so it is divided by the element's scaling."""

    def __init__(
        self,
        elements: Elements,
        system: System,
        laws: ReactiveLaws,
        controlled: dict[tuple[str, Any], str],
    ) -> None:
        """`controlled` is as `controllers.reactive_owners` gives it."""
        net = elements.net
        columns = system.columns
        members = _members(elements, system)
        owners = _owners(
            elements,
            columns,
            dict(zip(system.ports[1][system.members.ports], members, strict=True)),
        )
        self._system = system
        self._laws = len(laws)
        # A member's power is an injection, and a load's p_mw is not.
        self._member_signs = np.array([-1 if table == "load" else 1 for table, _ in members])
        self._plain = np.setdiff1d(np.arange(len(columns)), system.ports[1][system.members.ports])
        self._of_columns = _by_table([*(owners[column] for column in self._plain), *members])
        self._of_laws = _by_table([owners[column] for column in laws.columns])
        self._kept = 1 - elements.column("dcline", "loss_percent", 0) / 100
        self._clips = bool(net.get("user_pf_options", {}).get("enforce_q_lims"))
        steered = {
            (table, net[table].index.get_loc(index)): who
            for (table, index), who in controlled.items()
            if index in net[table].index
        }
        _check_laws(columns, laws, owners, steered)
        # By table with a profile: the Mvar that each element injects, by snapshot.
        self._reactive = {}
        for table, sign in _SUPPLIES.items():
            varies = {(table, "q_mvar"), (table, "scaling")} & set(elements.profiled)
            if varies and not (self._clips and table == "sgen"):
                given = np.nan_to_num(_mvar(elements, table)) * elements.in_service(table)
                given[:, self._of_laws[table][0] if table in self._of_laws else []] = 0
                self._reactive[table] = sign * given
        self._homes = {table: net[table]["bus"].to_numpy() for table in self._reactive}
        lawful = {owners[column] for column in laws.columns} | steered.keys()
        plants = [owners[column] for column in columns.farms[columns.setters.plants]]
        self.notes = _notes(
            elements, [at for table, at in plants if table == "sgen" and (table, at) not in lawful]
        )
        giving = {
            (table, at)
            for table in {table for table, _ in members} & _SUPPLIES.keys()
            for at in np.flatnonzero(np.nan_to_num(_mvar(elements, table)).any(0))
        }
        is_steady = [each in giving and each not in lawful for each in members]
        self.notes += steady_reactive(compress(system.members.labels, is_steady))

    def only_injects(self, table: str, column: str) -> bool:
        """Whether a profile leaves the circuit as it is."""
        if column in ("q_mvar", "scaling"):
            return table in self._reactive or table == "gen"
        return column.endswith("p_mw")

    def added_to(self, power: Array, nodes: Array, steps: Array | list[int]) -> Array:
        """For each of the snapshots, the MVA by node with the reactive power that `clear` took
        out. `nodes` are by bus."""
        count = len(power)
        found = np.tile(power, (len(steps), 1))
        for table, given in self._reactive.items():
            # An element with no supply has a node beyond the last.
            homes = nodes[self._homes[table]].clip(None, count)
            places = (homes + (count + 1) * np.arange(len(steps))[:, None]).ravel()
            sums = np.bincount(places, given[steps].ravel(), (count + 1) * len(steps))
            found.imag += sums.reshape(len(steps), -1)[:, :count]
        return found

    def unscale_zeros(self, net: Any) -> None:
        """An element that is scaled to nothing could otherwise give no output."""
        for table, (rows, _) in self._of_columns.items():
            frame = net[table]
            if "scaling" in frame:
                frame["scaling"] = frame["scaling"].astype(float).fillna(1.0)
                zeros = frame.index[rows][frame["scaling"].to_numpy()[rows] == 0]
                frame.loc[zeros, "scaling"] = 1.0
                if table != "gen" and len(zeros):
                    frame.loc[zeros, frame.columns.intersection(_REACTIVE)] = 0.0

    def clear(self, net: Any) -> None:
        """Leave only the power that neither the columns nor the snapshots change."""
        for table in self._reactive:
            net[table]["q_mvar"] = 0.0
        for table, (rows, _) in self._of_columns.items():
            _write(net[table], "p_mw", rows, 0.0)
        for table, (rows, _) in self._of_laws.items():
            _write(net[table], "q_mvar", rows, 0.0)

    def set(self, net: Any, step: int, output: Array, reactive: Array) -> None:
        """MW by column, and Mvar by law."""
        of_members = self._member_signs * self._system.by_member(step, output)
        output = np.r_[output[self._plain], of_members]
        for table, (rows, columns) in self._of_columns.items():
            power = _SIGNS[table] * output[columns]
            if table == "dcline":  # backwards, p_mw is what enters at the far end
                power /= np.where(power < 0, self._kept[rows], 1.0)
            _write(net[table], "p_mw", rows, power)
        for table, (rows, laws) in self._of_laws.items():
            _write(net[table], "q_mvar", rows, _SUPPLIES[table] * reactive[laws])

    def law_limits(self, net: Any) -> Box:
        """With `enforce_q_lims`, `runpp` clips the reactive power of a static generator."""
        ends = np.array([[-np.inf], [np.inf]]).repeat(self._laws, 1)
        if self._clips and "sgen" in self._of_laws:
            rows, laws = self._of_laws["sgen"]
            given = net.sgen.reindex(columns=_REACTIVE[1:]).to_numpy(float)[rows].T
            scaled = (
                np.where(np.isnan(given), ends[:, laws], given) * net.sgen["scaling"].array[rows]
            )
            ends[:, laws] = np.sort(scaled, 0)
        return Box(*ends)


def _write(frame: Any, column: str, rows: Array, given: Array | float) -> None:
    values = frame[column].to_numpy(float, copy=True)
    values[rows] = given / (frame["scaling"].to_numpy(float)[rows] if "scaling" in frame else 1.0)
    frame[column] = values


def _mvar(elements: Elements, table: str) -> Array:
    return elements.series(table, "q_mvar") * elements.varying(table, "scaling", 1.0)


def _members(elements: Elements, system: System) -> list[_Owner]:
    places = {
        (kind, name): (table, at)
        for table, kind in KINDS.items()
        for at, name in enumerate(elements.names[table])
    }
    return [places[each] for each in system.members.elements]


def _owners(elements: Elements, columns: Columns, known: dict[int, _Owner]) -> list[_Owner]:
    """By column. Elements of different kinds may have one name, so the kind tells the table."""

    def named(table: str, prefix: str = "") -> dict[str, _Owner]:
        return {f"{prefix}{name}": (table, at) for at, name in enumerate(elements.names[table])}

    by_index = enumerate(elements.net.load.index)
    generators = named("load") | {f"load:{index}": ("load", at) for at, index in by_index}
    generators |= named("ext_grid") | named("gen") | named("sgen")
    others = {
        Kind.STORAGE: named("storage", "StorageUnit:") | named("storage"),
        Kind.LINK: named("dcline", "Link:") | named("dcline"),
    }
    pairs = enumerate(zip(columns.names, columns.kinds, strict=True))
    return [known.get(at) or others.get(kind, generators)[name] for at, (name, kind) in pairs]


def _by_table(owners: list[_Owner]) -> dict[str, Array]:
    """The places in each table, and their positions among the `owners`."""
    found: dict[str, list[tuple[int, int]]] = {}
    for position, (table, place) in enumerate(owners):
        found.setdefault(table, []).append((place, position))
    return {table: np.array(pairs).T for table, pairs in found.items() if table in _SIGNS}


def _check_laws(
    columns: Columns, laws: ReactiveLaws, owners: list[_Owner], steered: dict[_Owner, str]
) -> None:
    faults = Faults()
    for column in laws.columns:
        table, _ = owner = owners[column]
        if table not in _SUPPLIES:
            faults.add(two_laws(columns.names[column], f"as a {table}, it holds its voltage"))
        elif owner in steered:
            faults.add(two_laws(columns.names[column], f"{steered[owner]} sets its q_mvar"))
    faults.raise_any()


def _notes(elements: Elements, farms: list[int]) -> list[str]:
    """`farms` are the places of the static generators that get limits and follow no law."""
    profiles = elements.profiles()
    active, reactive = (list(profiles.get(("load", each), ())) for each in ("p_mw", "q_mvar"))
    index = elements.net.load.index
    is_held = index.isin(active) & ~index.isin(reactive) & elements.in_service("load")
    is_held &= elements.column("load", "q_mvar", 0) != 0
    if is_held.any():
        is_held &= (elements.series("load", "p_mw") != elements.column("load", "p_mw")).any(0)
    gives = np.nan_to_num(_mvar(elements, "sgen"))[:, farms].any(0)
    profile = "profiles[('load', 'q_mvar')] too (--profile load.q_mvar=FILE)"
    names = elements.names
    return held_reactive(names["load"][is_held], names["sgen"].iloc[farms][gives], profile)
