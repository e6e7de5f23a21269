"""`make_case`: a history and outcomes for a network that has none."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.survey import SOLAR, says_wind_or_solar
from dne_pypsa.cases.catalogue import Case
from dne_pypsa.errors import InputError, InputWarning, counted, listing
from dne_pypsa.history.history import History
from dne_pypsa.keywords import Profiles
from dne_pypsa.model import Array, MadeUpErrors, System
from dne_pypsa.quiet import ignoring

_ROWS = 2_880  # at least, in the history
_MOST_DAYS = 36_500  # that it may span; pandas knows no time before 1677
_KILOMETRES, _HOURS = 150, 3  # over which errors lose most of their likeness
_UNPLACED = 0.5  # the correlation of units whose distance is unknown
_DAYLIGHT = 0.2  # the share of capacity from which a solar unit has its full error


def make_case(
    network: Any,
    error: float,
    units: Iterable[str] | None = None,
    seed: int = 0,
    *,
    profiles: Profiles = None,
) -> Case:
    """Make up a history and outcomes for a network that has none.

    The network's own availability serves as the forecast, and errors are drawn around it. Every
    result that rests on them says so. See docs/history.md#made-up-errors.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net. It is not changed.
    error
        The standard deviation of the errors, as a share of each unit's capacity from 0 to 0.5.
    units
        The generators that get limits. By default they are those on electric buses whose carrier
        or type says wind or solar.
    seed
        The same seed gives the same errors.
    profiles
        The time series of a pandapower net.

    Returns
    -------
    Case
        The network with the made-up history and observed output.

    Raises
    ------
    InputError
        If `error` is out of range, no unit is found, or the network cannot be used.

    Examples
    --------
    >>> case = dne.make_case(dne.load_case("six-bus").network, 0.05)
    >>> list(case.observed)
    ['W1', 'W2']
    """
    if isinstance(error, bool) or not isinstance(error, Real) or not 0 <= float(error) <= 0.5:
        raise InputError(f"error is {error!r}; it must be a share of capacity from 0 to 0.5.")
    kinds = networks.generator_kinds(network)
    if units is None:
        units = [name for name, kind in kinds.items() if says_wind_or_solar(kind)]
        units = networks.electric(network, units)
        if not units:
            found = listing(dict.fromkeys(filter(None, map(str.strip, kinds.values())))) or "none"
            raise InputError(
                f"No generator's carrier or type says wind or solar; the network has {found}. "
                "Set it, or name the units with units=[...] (--renewable)."
            )
    names = [units] if isinstance(units, str) else [str(each) for each in units]
    # Whatever is assumed of the network depends on a run's options, so the run says it.
    with ignoring(InputWarning):
        patched, beside, _ = networks.with_profiles(network, profiles, None)
        system = networks.read(patched, names, slice(None), {}, beside)
    solar = np.array([bool(SOLAR.search(kinds[name])) for name in system.farm_names])
    solar |= _dark_at_night(system)
    count = len(system.snapshots)
    cycles = -(-_ROWS // count)
    forecast = np.tile(system.forecast, (cycles + 1, 1))
    whole = system.columns.farm_range
    share = (forecast - whole.lower) / np.maximum(whole.width, 1e-12)
    spread = error * whole.width * np.where(solar, np.sqrt(share / _DAYLIGHT).clip(0, 1), 1)
    errors = spread * _weather(system, solar, len(forecast), np.random.default_rng(seed))
    actual = whole.clip(forecast + errors)
    past = _earlier(system.snapshots, cycles)
    farms = list(system.farm_names)
    history = History(*(pd.DataFrame(each[:-count], past, farms) for each in (forecast, actual)))
    history.assumptions = (
        MadeUpErrors(
            f"The forecast errors are made up: {100 * error:g} % of capacity for "
            f"{counted(len(farms), 'unit')}, with seed {seed}. The costs, the curtailment and how "
            "often the limits hold depend on that seed (--seed); security does not."
        ),
    )
    observed = pd.DataFrame(actual[-count:], system.snapshots, farms)
    return Case(str(network.name), network, history, observed, dict(profiles) if profiles else None)


def _dark_at_night(system: System) -> Array:
    """By unit: whether its forecast is zero at every night hour that there is, and not by day."""
    hours = getattr(system.snapshots, "hour", np.full(len(system.snapshots), 12))
    night = np.asarray((hours < 3) | (hours > 22))
    idle = system.forecast == 0
    return idle[night].all(0) & ~idle.all(0) & (night.sum() >= 3)


def _weather(system: System, solar: Array, rows: int, random: np.random.Generator) -> Array:
    """Standard normal numbers, alike for near units of one kind and for near rows."""
    east, north = system.places[system.columns.of_farms(system.columns.buses)].T
    if (abs(east) > 180).any() or (abs(north) > 90).any() or np.isnan(east).any():
        alike = np.full((len(solar), len(solar)), _UNPLACED)
    else:
        place = 111 * (east * np.cos(np.radians(north.mean())) + 1j * north)
        alike = 0.98 * np.exp(-abs(place[:, None] - place) / _KILOMETRES)
    alike *= solar[:, None] == solar
    np.fill_diagonal(alike, 1)
    shocks = random.standard_normal((rows, len(solar))) @ np.linalg.cholesky(alike).T
    memory = np.exp(-np.median(system.hours) / _HOURS)
    for row in range(1, rows):
        shocks[row] = memory * shocks[row - 1] + np.sqrt(1 - memory**2) * shocks[row]
    return shocks


def _earlier(snapshots: pd.Index, cycles: int) -> pd.Index:
    """The snapshots again and again before themselves, each copy at the same times of day."""
    if not isinstance(snapshots, pd.DatetimeIndex):
        return pd.RangeIndex(cycles * len(snapshots))
    days = (snapshots.max() - snapshots.min()).days + 1
    if days * cycles > _MOST_DAYS:  # few snapshots far apart, so the days between them go
        dates = snapshots.normalize()
        packed = pd.to_timedelta(pd.factorize(dates, sort=True)[0], "D")
        snapshots = dates.min() + packed + (snapshots - dates)
        days = dates.nunique()
    copies = [snapshots - pd.Timedelta(days=days * cycle) for cycle in range(cycles, 0, -1)]
    return copies[0].append(copies[1:])
