"""The calls that check limits which are already decided."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any

import pandas as pd

from dne_pypsa.api.arguments import one_period
from dne_pypsa.errors import InputError
from dne_pypsa.keywords import (
    ByUnit,
    Curves,
    Envelopes,
    ExistingOverloads,
    Outages,
    Profiles,
    Uncontrolled,
)
from dne_pypsa.options import AC, SECURITY
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.simulation.replay.claims import Claim
from dne_pypsa.simulation.replay.replay import Replay
from dne_pypsa.verification.ac import AcCheck
from dne_pypsa.verification.check import DEFAULT_SECONDS, Verification


def verify(
    network: Any,
    limits: pd.DataFrame,
    base_points: ByUnit,
    snapshot: Any = None,
    *,
    corrective: ByUnit | None = None,
    previous: ByUnit | None = None,
    state_of_charge: ByUnit | None = None,
    branch_outages: Outages | None = None,
    emergency_factor: float = 1.0,
    profiles: Profiles = None,
    time_limit: float | None = DEFAULT_SECONDS,
    strict_ramps: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    group_limits: pd.DataFrame | None = None,
    interfaces: Mapping[str, Mapping[str, Any]] | None = None,
    existing_overloads: ExistingOverloads = "refuse",
    flexible: bool = False,
    cure_cutoff: float = 0.01,
    overloads: pd.DataFrame | None = None,
    snapshot_zone: str | tzinfo | None = None,
    envelopes: Envelopes | None = None,
    uncontrolled: Uncontrolled | None = None,
    uncontrolled_ranges: pd.DataFrame | None = None,
) -> Verification:
    """Prove that every output within some limits can be rebalanced with no overload.

    The limits may be anyone's. The check shares no code with the search for limits, other than the
    reading of the network. Give it the options that the limits were computed with.

    Parameters
    ----------
    network
        A PyPSA network or a pandapower net. It is not changed.
    limits
        A row for each renewable unit and envelope, with the columns `lower` and `upper` in MW.
    base_points
        The MW of every dispatched unit.
    snapshot
        The period. By default it is the network's first.
    corrective, flexible, state_of_charge, strict_ramps
        How far the units can correct their output, as in `dispatch`.
    previous
        Each unit's output before the period. Base points must keep their ramps only against
        outputs that are given here.
    branch_outages, emergency_factor, interfaces
        The limits on flows besides the ratings, as in `dispatch`.
    existing_overloads, cure_cutoff
        Whether overloads that no dispatch cures are held, as in `dispatch`.
    overloads
        The overloads that are held, as in a result's `overloads`. By default they are those that
        `dispatch` would hold.
    groups, group_limits
        The members of each group, and a row for each group with `lower` and `upper` in MW.
    envelopes
        The loads and storage among the `limits`, as in `dispatch`.
    uncontrolled, uncontrolled_ranges
        What nobody can cap, as in `dispatch`, and a row for each with `lower` and `upper` in MW.
    profiles, snapshot_zone
        The time series, and the zone of the snapshots, as in `dispatch`.
    time_limit
        The seconds that the check may take, or None for no limit.

    Returns
    -------
    Verification
        It counts as true only with a proof. Otherwise it tells at which outputs the limits fail,
        or that the time ran out.

    Raises
    ------
    InputError
        If a limit or a base point is missing, or the network or an option cannot be used.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> result = dne.dispatch(case.network, case.history)
    >>> dne.verify(case.network, result.limits, result.base_points)
    Secure: every output within the limits can be rebalanced.
    """
    if overloads is not None and existing_overloads != "hold":
        raise InputError("overloads works only with existing_overloads='hold'.")
    given = locals()
    options = {name: given[name] for name in (*SECURITY, "profiles", "time_limit")}
    claim = Claim(
        limits,
        pd.Series(base_points),
        group_limits,
        overloads=overloads,
        ranges=uncontrolled_ranges,
    )
    return next(Replay(network, [claim], one_period(snapshot), options).verify(time_limit))[1]


def check_ac(
    network: Any,
    result: Dispatch | Study | Schedule,
    snapshot: Any = None,
    *,
    profiles: Profiles = None,
    voltage_band: tuple[float, float] | None = None,
    run_control: bool | None = None,
    power_factor: float | ByUnit | None = None,
    volt_var: Curves | None = None,
) -> AcCheck:
    """Run the toolkit's AC power flow at the points within a result's limits that stress it most.

    Each point has its corrective dispatch. This is a check, and not a proof. See docs/voltage.md.

    Parameters
    ----------
    network
        The PyPSA network or pandapower net that the result is for. It is not changed.
    result
        What `dispatch`, `schedule` or `simulate` gave.
    snapshot
        Check only this period. By default all periods of the result are checked.
    profiles
        The time series of a pandapower net. Those for a PyPSA network are in the result.
    voltage_band
        The lowest and highest voltage for every bus in per unit, in place of the result's or the
        network's own bands.
    run_control, power_factor, volt_var
        The voltage control, as in `dispatch`. Each that is not given is the result's own.

    Returns
    -------
    AcCheck
        It counts as true if the limits cause no violation at any of the points.

    Raises
    ------
    InputError
        If the result has no limits, or the toolkit cannot run an AC power flow on the network.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> result = dne.dispatch(case.network, case.history)
    >>> dne.check_ac(case.network, result, voltage_band=(0.9, 1.1)).passed
    True
    """
    given = locals()
    options = {name: given[name] for name in AC if given[name] is not None}
    return Replay.of(network, result, snapshot, {"profiles": profiles, **options}).check_ac()
