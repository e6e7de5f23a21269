"""Copies of a network for its toolkit to go on with: as it was operated, or with the limits."""

from typing import Any, cast

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.pypsa.operated import make_operated
from dne_pypsa.adapters.pypsa.results import PypsaStore
from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.errors import InputError, counted, listing, warn
from dne_pypsa.model import Box, Groups, renewable_range
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.storing import (
    Result,
    frames_of,
    last_study,
    meta_of,
    store_of,
    undispatched_of,
)
from dne_pypsa.results.summaries import UNUSABLE
from dne_pypsa.results.times import zone_of


def as_operated(network: Any, study: Study | None = None) -> Any:
    """Make a PyPSA network of what happened in a study, for PyPSA's own statistics and plots.

    It has the study's snapshots and outputs. Its renewable units have the output that was really
    available, its loads the power that was served, and its weightings the periods' lengths.
    See docs/results.md#the-network-as-operated.

    Parameters
    ----------
    network
        The PyPSA network that the study is for. It is not changed.
    study
        What `simulate` gave. By default it is the study that was stored last in the network.

    Returns
    -------
    pypsa.Network
        A new network, whose `statistics` agree with the study.

    Raises
    ------
    InputError
        If there is no study, it is for another network, or the network is a pandapower net.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> study = dne.simulate(case.network, case.history, case.observed, slice(6), method="cost")
    >>> opex = dne.as_operated(case.network, study).statistics.opex().sum()
    >>> round(opex) == round(study.summary["cost"])
    True
    """
    if networks.is_pandapower(network):
        raise InputError(
            "as_operated takes a PyPSA network. Convert the net with "
            "to_pypsa(net, profiles, renewables=list(study.available), set_points=False)."
        )
    study = last_study(network) if study is None else study
    frames = frames_of(study)
    if not isinstance(study, Study):
        raise InputError(f"as_operated takes a Study; a {type(study).__name__} was not operated.")
    operated = networks.duplicate(networks.as_computed(network, study.settings))
    store = cast(PypsaStore, store_of(operated))
    outputs = store.write(frames, meta_of(store, study, frames, []))
    assert outputs
    envelopes = undispatched_of(operated, study.settings).envelopes
    make_operated(operated, outputs, [element for element, _ in envelopes.values()])
    return operated


def apply_limits(network: Any, result: Result, snapshot: Any = None) -> Any:
    """Make a copy of a network in which no renewable unit can exceed its upper limit.

    An ordinary optimisation or power flow of the copy then keeps to the limits. A group that would
    pass its own limit is cut pro rata. An envelope's set point and range are held to both of its
    limits.

    Parameters
    ----------
    network
        The PyPSA network or pandapower net that the result is for. It is not changed.
    result
        What `dispatch`, `schedule` or `simulate` gave.
    snapshot
        Apply only this period's limits. A pandapower net holds one moment, so it needs this if
        the result has several periods.

    Returns
    -------
    pypsa.Network or pandapower.pandapowerNet
        The copy, whose `p_max_pu` or `max_p_mw` is the lesser of the limit and the forecast. For a
        pandapower net with profiles, that is the forecast which the result was computed with.

    Raises
    ------
    InputError
        If the result is for another network, or a pandapower net is given several periods.

    Examples
    --------
    >>> case = dne.load_case("six-bus")
    >>> capped = dne.apply_limits(case.network, dne.dispatch(case.network, case.history))
    >>> capped is case.network
    False
    """
    upper = frames_of(result)["upper"]
    if snapshot is not None:
        upper = upper.iloc[positions(upper.index, [snapshot], "result", zone_of(result))]
    if not isinstance(result, Dispatch):
        failed = (result.periods["status"][upper.index] == UNUSABLE).sum()
    else:
        failed = result.status == UNUSABLE
    if failed:
        warn(f"The limits of {counted(failed, 'period')} fail the AC check and must not be used.")
    open_ended = upper.isna().any(axis=1)
    if open_ended.any():
        warn(f"{open_ended.sum()} emergency periods have no limits and stay as they are.")
    if result.reactive.size:
        units = listing(result.reactive.keys(), 3)
        warn(
            f"The limits rest on the power_factor or volt_var of {units}, which a network cannot "
            "hold. Set their reactive power before an AC power flow."
        )
    if networks.is_pandapower(network) and len(upper) > 1:
        raise InputError("A pandapower net holds one moment. Choose it with snapshot=.")
    capped = networks.duplicate(networks.as_computed(network, result.settings))
    store = store_of(capped)
    frames = frames_of(result)
    envelopes = undispatched_of(capped, result.settings).envelopes
    ends = ("lower", "upper", "forecast")
    store.keep_within(
        {
            element: pd.DataFrame({end: frames[end].loc[upper.index, label] for end in ends})
            for label, (element, _) in envelopes.items()
        }
    )
    upper = upper.drop(columns=list(envelopes))
    if upper.columns.empty:
        return capped
    used = frames["forecast"][upper.columns] if "forecast" in frames else None
    forecast = store.forecast(upper, used)
    groups = result.settings.get("groups")
    if groups:
        upper = _shared_out(result, groups, np.minimum(upper, forecast))
    store.cap(np.fmin(upper, forecast) if networks.is_pandapower(network) else upper)
    return capped


def _shared_out(result: Result, members: dict[str, list[str]], upper: pd.DataFrame) -> pd.DataFrame:
    """Upper limits that hold each group's total with no controller."""
    is_member = np.array([upper.columns.isin(each) for each in members.values()])
    least = renewable_range(upper.max().to_numpy()).lower
    groups = Groups(tuple(members), is_member, least)
    lower = frames_of(result)["lower"]
    upper = upper.copy()
    for when in upper.dropna().index:
        most = (
            result.group_limits["upper"]
            if isinstance(result, Dispatch)
            else result.group_upper.loc[when]
        )
        most = most[list(members)]
        limits = Box(np.r_[lower.loc[when], is_member @ least], np.r_[upper.loc[when], most])
        upper.loc[when] = groups.capped(limits, upper.loc[when].to_numpy())
    return upper
