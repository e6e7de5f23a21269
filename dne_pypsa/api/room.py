"""The calls that find the room for a newcomer."""

from collections.abc import Iterable
from typing import Any, Literal, Unpack

import pandas as pd

from dne_pypsa.api.arguments import require_observed, reusable
from dne_pypsa.errors import warning_once
from dne_pypsa.helptext import with_options
from dne_pypsa.history.history import History
from dne_pypsa.keywords import (
    Method,
    RoomOptions,
    SimulationOptions,
    Snapshots,
    Source,
)
from dne_pypsa.limits.methods import parse_options
from dne_pypsa.options import Running
from dne_pypsa.results.connection import Connection
from dne_pypsa.results.hosting import Hosting
from dne_pypsa.simulation.preparation.applicant import applicants, checked_sizes
from dne_pypsa.simulation.preparation.real_time import parse_real_time
from dne_pypsa.simulation.quoting import Quoting, find_room


@with_options()
def connect(
    network: Any,
    history: History | None,
    observed: pd.DataFrame | None,
    bus: Any,
    sizes: float | Iterable[float],
    like: Any,
    snapshots: Snapshots = None,
    rank: float | Literal["last", "equal"] = "last",
    *,
    queue: Source | None = None,
    method: Method = "pro-rata",
    **options: Unpack[SimulationOptions],
) -> Connection:
    """Find how much energy a new unit would lose to the grid's limits, for each of its sizes.

    See docs/connection-study.md.

    Parameters
    ----------
    network, history, observed, snapshots
        As in `simulate`. They describe the grid without the new unit, and are not changed. With no
        history, `samples` or `quantiles`, all output is controlled in real time. `observed` may
        then be None too, for the network's own output.
    bus
        Where the unit connects: the name of a bus, or in pandapower also its index.
    sizes
        One or more capacities in MW.
    like
        An existing renewable unit, whose output per MW of capacity the new one has. Or a Series of
        its own output per MW, which is negative for demand. With None it may want its full size
        either way at any time, as a battery does.
    queue
        A frame or a file of earlier applicants, with the columns `name`, `bus`, `mw` and `like`.
        They rank in that order, after the existing units.
    rank
        Its place in the queue: "last", "equal" to the last rank that there is, or a number as in
        `priority`. Only the method "pro-rata" has a queue.
    method
        How the limits are chosen. See docs/choosing.md.
    **options
        Any of `SimulationOptions`. On a distribution grid, give `ac=True`.

    Returns
    -------
    Comparison
        A study for each size, and one without the unit as size 0. The `summary` also has
        `new_available_mwh`, `new_curtailed_mwh`, `others_curtailed_mwh`, `export_limited_hours` and
        `import_limited_hours`. The result's `unit` is the new unit's name in the studies, and
        `plot_loss(size)` shows when its loss falls.

    Raises
    ------
    InputError
        If the bus or the unit to follow is unknown, no size is above 0, or `simulate` would
        raise it.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> data, bus = (case.network, case.history, case.observed), case.network.buses.index[3]
    >>> list(dne.connect(*data, bus, sizes=[10, 20], like="W1", snapshots=slice(6)))
    [0.0, 10.0, 20.0]
    """
    sizes = checked_sizes(sizes)
    given = {**options, "method": method or "pro-rata"}
    is_real_time = history is None and all(
        given.get(each) is None for each in ("samples", "quantiles")
    )
    if is_real_time:
        running, parsed = parse_real_time(given, "connect with no history")
    else:
        require_observed(observed)
        running, given = Running.split(given)
        parsed = parse_options(given)
    with warning_once():
        asking = applicants(network, queue, bus, sizes[-1], like)
        data = network, history, observed
        quoting = Quoting(*data, asking, reusable(snapshots), rank, parsed, is_real_time)
        return (quoting.in_real_time if is_real_time else quoting.ahead)(sizes, running)


@with_options()
def hosting_capacity(
    network: Any,
    observed: pd.DataFrame | None = None,
    buses: Any = None,
    like: Any = None,
    snapshots: Snapshots = None,
    losses: Iterable[float] | float = (0, 0.01, 0.05, 0.15),
    **options: Unpack[RoomOptions],
) -> Hosting:
    """Find the room at each bus: what one newcomer there could give or take in each period.

    It needs no history. The newcomer is last in the queue, and is controlled in real time.
    See docs/hosting.md.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net. It is not changed.
    observed
        The MW that the existing plants had available, with a row for each snapshot and a column for
        each. By default they give the network's own output.
    buses
        Their names, or in pandapower also their indices. By default all in service are taken.
    like
        The newcomer's profile for `capacity`: an existing renewable unit, or a Series of output per
        MW, which is negative for demand. By default its output is constant.
    snapshots
        The periods, as a list of snapshots or a slice of their positions. By default all are taken.
    losses
        The shares of its energy that a newcomer may lose, for `capacity`.
    **options
        Those that apply in real time. On a distribution grid, give `ac=True`.

    Returns
    -------
    Hosting
        The `export_room` and `import_room` by snapshot and bus, the `capacity` by bus and loss, and
        a `summary` of the firm room and what limits it.

    Raises
    ------
    InputError
        If a bus is unknown, a profile has the wrong scale, or the network or an option cannot be
        used.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> room = dne.hosting_capacity(case.network, case.observed, like="W1", snapshots=slice(6))
    >>> room.export_room.shape, room.capacity.shape
    ((6, 6), (6, 4))
    """
    running, parsed = parse_real_time(options, "hosting_capacity")
    with warning_once():
        return find_room(network, observed, buses, like, snapshots, losses, parsed, running)
