"""Limits and base points as a user or a stored result gives them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from dne_pypsa.adapters.pypsa.time import positions
from dne_pypsa.model import Held
from dne_pypsa.options import AC, SECURITY
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.storing import Result, frames_of
from dne_pypsa.results.times import zone_of

SIDES = ["lower", "upper"]


@dataclass(frozen=True, eq=False)
class Claim:
    """One period's limits and base points, as anyone gives them."""

    limits: pd.DataFrame
    base_points: pd.Series
    group_limits: pd.DataFrame | None = None
    scheduled: pd.Series | None = None
    previous: pd.Series | None = None  # what the period starts from, if not the network's own
    charge: pd.Series | None = None
    failure: str = ""  # why there are no limits
    forecast: pd.Series | None = None  # if not the network's own; held overloads depend on it
    overloads: pd.DataFrame | None = None  # those that are held, if they are known
    held: Held = Held.INCURABLE
    # Of the uncontrolled, in the data's sign: `lower`, `upper`, and perhaps the `forecast`.
    ranges: pd.DataFrame | None = None

    @property
    def covered(self) -> pd.DataFrame:
        return pd.DataFrame(columns=SIDES) if self.ranges is None else self.ranges

    @property
    def totals(self) -> pd.DataFrame:
        return pd.DataFrame(columns=SIDES) if self.group_limits is None else self.group_limits


def claims_of(
    result: Result, snapshot: Any, options: Mapping[str, Any]
) -> tuple[list[Claim], pd.Index, dict[str, Any]]:
    """With their snapshots, and the options to check them under."""
    index = frames_of(result)["lower"].index
    steps = positions(index, index if snapshot is None else [snapshot], "result", zone_of(result))
    stored = {name: result.settings.get(name) for name in (*SECURITY, *AC)}
    holds = stored["existing_overloads"] == "hold"
    if steps[0] or not (stored["strict_ramps"] or holds):
        del stored["previous"]
    if isinstance(result, Dispatch):
        ranges = result.uncontrolled_ranges.join(result._uncontrolled_forecast)
        given = result.limits, result.base_points, result.group_limits, result.scheduled
        claims = [Claim(*given, ranges=ranges)]
    else:
        own_charge = not options.get("state_of_charge")
        claims = [_claim(result, step, own_charge) for step in steps]
        if steps[0]:
            del stored["state_of_charge"]
    if any(map(result.settings.get, ("latest_forecast", "nowcast", "persistence"))):
        used = frames_of(result)["forecast"].iloc[steps]
        claims = [replace(each, forecast=used.iloc[at]) for at, each in enumerate(claims)]
    # Under other rules than its own, other overloads are incurable.
    if holds and all(options[name] == stored.get(name) for name in options.keys() & SECURITY):
        claims = list(_with_overloads(claims, result, index[steps]))
    return claims, index[steps], {**stored, **options}


def _with_overloads(claims: list[Claim], result: Result, snapshots: pd.Index) -> Iterator[Claim]:
    """Earlier releases had another rule, and stored only each overload's worst over all periods."""
    by_period = dict(iter(result.overloads_by_period.groupby("snapshot")))
    for claim, snapshot in zip(claims, snapshots, strict=True):
        if by_period:
            yield replace(claim, overloads=by_period.get(str(snapshot), result.overloads[:0]))
        else:
            yield replace(claim, overloads=result.overloads, held=Held.UNJUDGED)


def _claim(study: Study | Schedule, step: int, own_charge: bool) -> Claim:
    count = len(study.periods)
    blocks = study.settings.get("blocks", 1)
    previous = None
    if step not in {count * block // blocks for block in range(blocks)}:
        previous = (study.output if isinstance(study, Study) else study.base_points).iloc[step - 1]
    elif step:
        previous = pd.Series(dtype=float)  # the study has replaced what this block started from
    return Claim(
        pd.DataFrame({"lower": study.lower.iloc[step], "upper": study.upper.iloc[step]}),
        study.base_points.iloc[step],
        pd.DataFrame(
            {"lower": study.group_lower.iloc[step], "upper": study.group_upper.iloc[step]}
        ),
        study.scheduled.iloc[step],
        previous,
        study.initial_charge.iloc[step] if own_charge else None,
        study.periods["cause"].iloc[step],
        ranges=pd.DataFrame(
            {
                "lower": study.uncontrolled_lower.iloc[step],
                "upper": study.uncontrolled_upper.iloc[step],
                "forecast": study._uncontrolled_forecast.iloc[step],
            }
        )
        if study.uncontrolled_lower.size
        else None,
    )
