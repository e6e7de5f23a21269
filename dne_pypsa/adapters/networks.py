"""One door to both toolkits. A pandapower net is converted to PyPSA and then read."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dne_pypsa.adapters.pandapower import controllers
from dne_pypsa.adapters.pandapower.results import solved_power
from dne_pypsa.adapters.pandapower.tables import (
    Elements,
    Steering,
    element_names,
    entries_of,
    on_clock,
)
from dne_pypsa.adapters.pypsa import profiles as pypsa_profiles
from dne_pypsa.adapters.pypsa.grid import read_grid
from dne_pypsa.adapters.pypsa.periods import single_period
from dne_pypsa.adapters.pypsa.power_flow import Pypsa
from dne_pypsa.adapters.pypsa.profiles import Patches
from dne_pypsa.adapters.pypsa.roles import STEERABLE, steerable_labels
from dne_pypsa.adapters.pypsa.solution import POWER
from dne_pypsa.adapters.pypsa.system import read_system
from dne_pypsa.adapters.pypsa.tables import Reader, refuse_dimensions
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.adapters.register import Register, Undispatched, entries_of_pypsa
from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.clock import as_times
from dne_pypsa.history.history import match_names
from dne_pypsa.keywords import Profiles
from dne_pypsa.model import Proviso, ReactiveLaws, ShiftFactors, System, Toolkit

_NOT_ELECTRIC = r"(?i)heat|therm|steam|water|cool|gas|h2|hydrogen|fuel|oil"
_BEYOND_OPTIMIZE = (
    ("Generator", "cost_curve", "piecewise costs"),
    ("Link", "cost_curve", "piecewise costs"),
    ("Generator", "held_angle", "held angles"),
)


def is_pandapower(network: Any) -> bool:
    """Tells the toolkits apart without importing either, and refuses anything else."""
    packages = {kind.__module__.split(".")[0] for kind in type(network).__mro__}
    if "pandapower" in packages or ("pypsa" in packages and hasattr(network, "optimize")):
        return "pandapower" in packages
    raise InputError(
        f"network must be a pypsa.Network or a pandapower net, not a {type(network).__name__}."
    )


def to_pypsa(
    net: Any, profiles: Profiles = None, *, renewables: Sequence[str] = (), set_points: bool = True
) -> Any:
    """Convert a pandapower net to a PyPSA network with the same DC flows, limits and costs.

    Parameters
    ----------
    net
        The pandapower net. It is not changed.
    profiles
        Its time series, such as `{("load", "p_mw"): frame}` or "controllers", which become the
        snapshots.
    renewables
        The generators whose `p_mw` is a forecast of their available output.
    set_points
        Whether `p_set` holds the net's operating point, so that `lpf` agrees with `rundcpp`.
        PyPSA's `optimize` would hold every unit there, so pass False to optimise the network.

    Returns
    -------
    pypsa.Network
        A new network. It has no AC model, so give the net itself to an AC check.

    Raises
    ------
    InputError
        If the net has an element that is not supported, or a value that cannot be used.

    Examples
    --------
    >>> case = dne.load_case("six-bus", toolkit="pandapower")
    >>> len(dne.to_pypsa(case.network, case.profiles).snapshots)
    240
    """
    if not is_pandapower(net):
        raise InputError("to_pypsa takes a pandapower net; this is a PyPSA network already.")
    from dne_pypsa.adapters.pandapower.network import convert

    elements = Elements(net, profiles)
    network = convert(elements, elements.generators(renewables), Steering(), set_points)
    for note in elements.notes:
        warn(note)
    if controllers.acting(net):
        warn("Controllers are not converted; taps and set points stay as they are.")
    if elements.meshed_taps:
        warn(_own_taps(elements))
    for kind, column, what in _BEYOND_OPTIMIZE if not set_points else ():
        given = network.c[kind].static.get(column, pd.Series(dtype=object))
        given = given[given != ""]
        if given.count() > (column == "held_angle"):
            warn(f"PyPSA's optimize does not see the {what} of {listing(given.dropna().index)}.")
    return network


def _own_taps(elements: Elements) -> str:
    return (
        f"The profile of tap_pos of {listing(elements.meshed_taps, 4)} shifts flows in a loop, but "
        "the DC model has the reactances of the net's own tap_pos."
    )


def with_profiles(
    network: Any, profiles: Profiles, zone: tzinfo | None
) -> tuple[Any, Profiles, Patches]:
    """A pandapower net needs its profiles beside it. A copy of a PyPSA network takes them in."""
    if is_pandapower(network):
        return network, on_clock(network, profiles, zone), {}
    if profiles is None:
        return network, None, {}
    refuse_dimensions(network)
    patches = pypsa_profiles.read_patches(network, profiles, zone)
    return pypsa_profiles.patched(network, patches), None, patches


def as_computed(network: Any, settings: Mapping[str, Any]) -> Any:
    """With the profiles that a result's settings hold."""
    return network if is_pandapower(network) else pypsa_profiles.as_computed(network, settings)


def register(network: Any) -> Register:
    if is_pandapower(network):
        return Register(list(entries_of(network)))
    refuse_dimensions(network)
    return Register(list(entries_of_pypsa(network)))


def undispatched(network: Any, envelopes: Any, uncontrolled: Any) -> Undispatched:
    """For the two options, once they are checked. A result of an earlier release has neither."""
    if not (envelopes or uncontrolled):
        return Undispatched()
    return register(network).undispatched(envelopes or {}, uncontrolled or {})


def read(
    network: Any,
    farms: Sequence[str],
    snapshots: Iterable[Any] | slice,
    corrective: Mapping[str, float],
    profiles: Profiles,
    flexible: bool = False,
    charged: Collection[str] = (),
    ac: bool = False,
    zone: tzinfo | None = None,
    previous: Mapping[str, float] | None = None,
    named: Undispatched | None = None,
) -> System:
    """The caller is going to set the first level of the `charged` storage, and the `previous`
    outputs. The network and the profiles are those of `with_profiles`."""
    named = named or Undispatched()
    notes: list[str] = []
    defaults: list[str] = []
    of_hours = None if is_pandapower(network) else zone  # a converted net has its hours already
    if is_pandapower(network):
        from dne_pypsa.adapters.pandapower.network import convert

        elements = Elements(network, profiles, snapshots, zone)
        snapshots = slice(None)
        farms = elements.generators(farms)
        network = convert(elements, farms, Steering(corrective, flexible, charged, named))
        notes = elements.notes
        defaults = elements.defaults
        if elements.meshed_taps and not ac:
            raise InputError(
                f"{_own_taps(elements)} Give ac=True (--ac), which sees the real taps."
            )
        if elements.meshed_taps:
            notes.append(Proviso(f"{_own_taps(elements)} Only the AC check sees the real taps."))
    refuse_dimensions(network)
    steps = positions(network.snapshots, snapshots, zone=zone)
    reader = Reader(
        network,
        steps,
        assumptions=defaults,
        charged=charged,
        previous=previous or {},
        zone=of_hours,
    )
    for note in notes:
        reader.assume(note)
    names = pd.Index(match_names(farms, network.c.generators.static.index))
    if names.has_duplicates:
        raise InputError(f"Several columns stand for {listing(names[names.duplicated()])}.")
    return replace(read_system(reader, list(names), corrective, flexible, named), zone=zone)


def solved_dispatch(network: Any, profiles: Profiles, system: System) -> pd.DataFrame:
    """The MW that the toolkit's last solve has for each unit and farm; NaN where it has none."""
    if is_pandapower(network):
        if len(snapshots_of(network, profiles)) > 1:
            raise InputError(
                "base_points='solved' reads the res_ tables, which hold one moment. With profiles, "
                "give the dispatch as a frame or a file."
            )
        found = solved_power(Elements(network, None)).to_frame().T
    else:
        reader = Reader(network, positions(network.snapshots, system.snapshots))
        found = pd.concat(
            [
                pd.DataFrame(reader.table(kind).solved(POWER[kind]), columns=list(names))
                for kind, names in steerable_labels(reader).items()
            ],
            axis=1,
        )
    return found.reindex(columns=system.names["columns"]).set_axis(system.snapshots)


def profiles_of_controllers(network: Any) -> dict[tuple[str, str], pd.DataFrame]:
    if not is_pandapower(network):
        raise InputError("Only a pandapower net has controllers to take profiles from.")
    return controllers.read_profiles(network)


def controllers_not_run(network: Any, profiles: Profiles, run_control: bool) -> list[str]:
    return controllers.not_run(network, profiles, run_control) if is_pandapower(network) else []


def toolkit(
    network: Any, profiles: Profiles, system: System, laws: ReactiveLaws, run_control: bool
) -> Toolkit:
    """The toolkit's AC power flow, for a system that was read from this network."""
    if is_pandapower(network):
        from dne_pypsa.adapters.pandapower.power_flow import Pandapower

        return Pandapower(Elements(network, profiles, system.snapshots), system, laws, run_control)
    if "converted_from" in network.meta:
        raise InputError(
            "This network holds only the DC model of a pandapower net. For the AC power flow, "
            "give the net itself."
        )
    if run_control:
        raise InputError("run_control is for pandapower nets; a PyPSA network has no controllers.")
    return Pypsa(network, system, laws)


def shift_factors(network: Any) -> pd.DataFrame:
    """Compute the DC shift factors, which are also known as PTDFs.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net.

    Returns
    -------
    pandas.DataFrame
        A row for each branch and a column for each bus. A value is the MW of flow for one MW that
        is injected at the bus and taken out at the first bus of its island. The table is dense, so
        it takes 8 bytes for every pair of a branch and a bus.

    Raises
    ------
    InputError
        If a branch has no usable reactance, or the reactances leave the flows undefined.

    Examples
    --------
    >>> dne.shift_factors(dne.load_case("six-bus").network).shape
    (7, 6)
    """
    merged: dict[str, str] = {}
    if is_pandapower(network):
        from dne_pypsa.adapters.pandapower.network import convert_grid

        network, merged = convert_grid(network)
    refuse_dimensions(network)
    reader = Reader(network, np.arange(1))
    grid = read_grid(reader)
    reader.faults.raise_any()
    factors = pd.DataFrame(
        ShiftFactors(grid).rows(sparse.eye_array(len(grid.branches), format="csr")),
        pd.Index(grid.branches, name="branch"),
        pd.Index(grid.buses, name="bus"),
    )
    if not merged:
        return factors
    return factors[list(merged.values())].set_axis(pd.Index(list(merged), name="bus"), axis=1)


def duplicate(network: Any) -> Any:
    return copy.deepcopy(network) if is_pandapower(network) else pypsa_profiles.duplicate(network)


def with_set_points_freed(network: Any) -> Any:
    """A network whose links and storage need not keep their set points once they are dispatched."""
    if is_pandapower(network):
        return network
    network = duplicate(network)
    for kind in STEERABLE[1:]:
        network.c[kind].static["controllable"] = True
    return network


def without_solver(network: Any) -> Any:
    """The network, or a copy without the solver and sub-networks, which cannot be pickled."""
    if is_pandapower(network) or (network._model is None and network.c.sub_networks.static.empty):
        return network
    network = duplicate(network)
    network.c.sub_networks.static = network.c.sub_networks.static.iloc[:0]
    return network


def call_with_model(
    function: Callable[[Any, Any], None], network: Any, snapshot: Any, model: Any
) -> None:
    """Call `extra_functionality(n, snapshots)` as PyPSA does, with our model as `n.model`."""
    if is_pandapower(network):
        handle = copy.copy(network)
        handle["model"] = model
    else:
        handle = object.__new__(type(network))
        vars(handle).update(vars(network), _model=model)
    function(handle, pd.Index([snapshot], name="snapshot"))


def select(network: Any, scenario: str | None, period: Any) -> Any:
    """One scenario and one investment period, as far as either is named."""
    if scenario is not None:
        known = {} if is_pandapower(network) else {str(each): each for each in network.scenarios}
        if scenario not in known:
            raise InputError(
                f"The network has no scenario '{scenario}'; it has {listing(known) or 'none'}."
            )
        network = duplicate(network)
        # After a solve, PyPSA 1.2 stumbles over the sub-networks, which belong to no scenario.
        islands = network.c.sub_networks
        if islands.static.index.nlevels == 1:
            none = pd.MultiIndex.from_arrays([[], []], names=["scenario", "name"])
            islands.static = islands.static.iloc[:0].set_axis(none)
        network = network.get_scenario(known[scenario])
    return network if period is None else select_period(network, period)


def select_period(network: Any, period: Any) -> Any:
    """Take one investment period out of a PyPSA network that has several.

    Parameters
    ----------
    network
        A PyPSA network with investment periods. It is not changed.
    period
        One of `network.periods`, such as 2030.

    Returns
    -------
    pypsa.Network
        A network with that period's snapshots, in which only the assets that exist then are active.
        Storage starts and ends at the levels that the solve carries between the periods, and a
        global constraint holds for one year.

    Raises
    ------
    InputError
        If the network has no such period.

    Examples
    --------
    >>> network = dne.load_case("six-bus").network
    >>> network.set_investment_periods([2030, 2040])
    >>> len(dne.select_period(network, 2030).snapshots)
    240
    """
    if is_pandapower(network) or period not in network.periods:
        known = "none" if is_pandapower(network) else listing(network.periods) or "none"
        raise InputError(f"The network has no investment period {period!r}; it has {known}.")
    return single_period(network, period)


def snapshots_of(network: Any, profiles: Profiles) -> pd.Index:
    if is_pandapower(network):
        return Elements(network, profiles).snapshots
    refuse_dimensions(network)
    return as_times(network.snapshots)


def capacities(network: Any, indexed: str = "sgen") -> dict[str, float]:
    """The generators' MW, as per-unit series need them; one pandapower table's by index too."""
    if is_pandapower(network):
        elements = Elements(network, None)
        found: dict[str, float] = {}
        for table in "gen", "sgen":
            sizes = pd.Series(elements.capacity(table), network[table].index)
            found = {**(sizes.rename(str) if table == indexed else {}), **found}
            found |= dict(zip(elements.names[table], sizes, strict=True))
        return found
    refuse_dimensions(network)
    generators = Reader(network, np.arange(1)).table("Generator")
    return dict(zip(generators.names, generators.capacity("p_nom"), strict=True))


def generator_names(network: Any, labels: Sequence[str]) -> list[str]:
    """As the network spells them. A pandapower element may also go by its index."""
    if is_pandapower(network):
        return Elements(network, None).generators(labels)
    return match_names(labels, network.c.generators.static.index)


def taken_names(network: Any) -> set[str]:
    """Those that a new generator must not have."""
    if is_pandapower(network):
        names = element_names(network)
        return {
            name
            for table in ("gen", "sgen", "ext_grid", "storage", "dcline")
            for name in names[table]
        }
    refuse_dimensions(network)
    return {name for kind in STEERABLE for name in network.c[kind].static.index}


def electric_buses(network: Any) -> pd.Index:
    """A PyPSA network's, without those for heat or a fuel. A bus with a branch is electric."""
    refuse_dimensions(network)
    reader = Reader(network, np.arange(1))
    carriers = network.c.buses.static["carrier"].fillna("")
    wired = [
        reader.table(kind).static[end]
        for kind in ("Line", "Transformer")
        for end in ("bus0", "bus1")
    ]
    is_wired = carriers.index.isin(pd.concat(wired))
    return carriers.index[is_wired | ~carriers.str.contains(_NOT_ELECTRIC)]


def electric(network: Any, generators: list[str]) -> list[str]:
    if is_pandapower(network):
        return generators
    buses = electric_buses(network)
    return [name for name in generators if network.c.generators.static.at[name, "bus"] in buses]


def generator_kinds(network: Any) -> dict[str, str]:
    """For each generator in service, the words that say what it is."""
    if is_pandapower(network):
        elements = Elements(network, None)
        tables = [
            network[table].set_axis(elements.names[table])[elements.in_service(table)]
            for table in ("gen", "sgen")
        ]
        # Of a gen, "PV" is the type of its bus.
        tables[0] = tables[0].replace({"type": {"PV": ""}})
    else:
        refuse_dimensions(network)
        tables = [Reader(network, np.arange(1)).table("Generator").static]
    return {
        name: " ".join(each for each in words if isinstance(each, str))
        for table in tables
        for name, *words in table.reindex(columns=["carrier", "type"]).itertuples()
    }
