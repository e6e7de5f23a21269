"""A result's periods again, under the options that it was computed with."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.errors import Faults, InputError, listing, suggestion
from dne_pypsa.history.files.zones import snapshot_zone
from dne_pypsa.history.placing import with_open_ranges
from dne_pypsa.limits.ac.findings import worst_of
from dne_pypsa.limits.ac.power_flow import PowerFlow
from dne_pypsa.limits.ac.stress import StressTest
from dne_pypsa.limits.runner import Runner
from dne_pypsa.limits.security import FlowLimits, with_held_overloads
from dne_pypsa.model import Array, Box, Period, Plan, ShiftFactors, System
from dne_pypsa.options import Options
from dne_pypsa.results.storing import Stored, read_results, with_limits
from dne_pypsa.simulation.preparation.naming import with_own_names
from dne_pypsa.simulation.preparation.system import load_system
from dne_pypsa.simulation.preparation.voltage import load_toolkit, provisos
from dne_pypsa.simulation.replay.ac_check import examine
from dne_pypsa.simulation.replay.claims import SIDES, Claim, claims_of
from dne_pypsa.simulation.replay.overloads import raised_by
from dne_pypsa.verification.ac import COLUMNS, AcCheck, worst_rows
from dne_pypsa.verification.check import DEFAULT_SECONDS, Verification, Verifier


class Replay:
    """Claims for some snapshots of a network, which is read once."""

    def __init__(
        self,
        network: Any,
        claims: list[Claim],
        snapshots: Any,
        options: Mapping[str, Any],
        lossless: Collection[str] = (),
    ) -> None:
        """`lossless` names the storage whose `state_of_charge` is the network's own."""
        self.claims = claims
        parsed = Options.parse({**options, "ac": True})
        zone = snapshot_zone(parsed.snapshot_zone)
        self.network, profiles, _ = networks.with_profiles(network, parsed.profiles, zone)
        self.options = with_own_names(self.network, replace(parsed, profiles=profiles))
        first = claims[0]
        tables = {"group_limits": first.totals, "uncontrolled_ranges": first.covered}
        for name, table in ("limits", first.limits), *tables.items():
            is_table = isinstance(table, pd.DataFrame) and set(SIDES) <= set(table)
            if not is_table or first.limits.empty:
                raise InputError(
                    f"{name} must be a DataFrame with the columns 'lower' and 'upper'."
                )
        given = first.totals.index
        groups = self.options.groups
        if set(map(str, given)) != set(groups):
            raise InputError(
                f"group_limits has rows for {listing(given) or 'no group'}, and groups has the "
                f"members of {listing(groups) or 'none'}. Give both, for the same groups."
            )
        zones = self.options.uncontrolled
        if set(map(str, first.covered.index)) != set(zones):
            raise InputError(
                f"uncontrolled_ranges has rows for {listing(first.covered.index) or 'none'}, and "
                f"uncontrolled names {listing(zones) or 'none'}. Give both, for the same names."
            )
        rows = map(str, first.limits.index)
        plants = [name for name in rows if name not in self.options.envelopes]
        self._limited = [*plants, *self.options.envelopes]
        system = load_system(self.network, plants, snapshots, self.options, lossless=lossless)
        self.system: System = with_open_ranges(system, [each.covered for each in claims])

    @classmethod
    def of(
        cls, network: Any, result: Stored, snapshot: Any, options: Mapping[str, Any]
    ) -> "Replay":
        """All its periods, or that of `snapshot`. `options` replace the result's own."""
        result = with_limits(result)
        if result.settings.get("flexible") and "base_points" not in result.settings:
            # Before format 7, `flexible` took no heed of set points.
            network = networks.with_set_points_freed(network)
        settings = result.settings
        # Before format 9, a given charge suffered no standing loss in the network's first snapshot.
        given = [*settings.get("given_charge", ()), *(options.get("state_of_charge") or ())]
        lossless = set(settings.get("state_of_charge") or ()).difference(given)
        network = networks.as_computed(network, settings)
        return cls(network, *claims_of(result, snapshot, options), lossless)

    def _periods(self) -> Iterator[tuple[Period, Plan | None, Claim]]:
        system = self.system
        storage = system.names["storage"]
        for step, claim in enumerate(self.claims):
            state = system.state_before(step)
            if claim.previous is not None:
                state = replace(
                    state, output=claim.previous.reindex(system.unit_names).to_numpy(float)
                )
            if claim.charge is not None:
                charge = claim.charge.reindex(storage).to_numpy(float)
                state = replace(state, charge=np.where(np.isnan(charge), state.charge, charge))
            period = system.period(step, state)
            if claim.forecast is not None:
                period = period.with_forecast(self._by_farm(claim.forecast, claim, step))
            yield period, None if claim.failure else self._plan(claim, step), claim

    @cached_property
    def _flow_limits(self) -> FlowLimits:
        first = self.system.period(0, None)
        return FlowLimits(first, ShiftFactors(first.grid))

    def _holding(self, period: Period, claim: Claim) -> Iterator[Period]:
        """The period with the overloads that are claimed, or else with each set that `dispatch`
        may have held, and with those that the network stores for just these limits. Either way
        they are only a claim to the verifier."""
        if self.options.existing_overloads != "hold":
            yield period
        elif claim.overloads is not None:
            yield period.with_held(raised_by(claim.overloads, period), claim.held)
        else:
            flow_limits = self._flow_limits.of(period)
            for ramps in [False, True][: 1 + period.ramps_restrict]:
                yield with_held_overloads(flow_limits, self.options.cure_cutoff, ramps)
            with suppress(InputError):  # there is none, or it has other outages
                result = read_results(self.network, period.snapshot)
                (stored,) = claims_of(result, period.snapshot, {})[0]
                if _same(stored.limits, claim.limits) and _same(
                    stored.base_points, claim.base_points
                ):
                    yield from self._holding(period, stored) if stored.overloads is not None else ()

    def _by_farm(self, limited: pd.Series, claim: Claim, step: int) -> Array:
        """With the forecast of the uncontrolled after those that have limits."""
        system = self.system
        values = system.forecast[step].copy()
        values[: len(limited)] = limited.to_numpy(float)
        if "forecast" in claim.covered:
            signs = system.columns.data_signs[len(limited) :]
            values[len(limited) :] = signs * claim.covered["forecast"].to_numpy(float)
        return values

    def _plan(self, claim: Claim, step: int) -> Plan:
        system = self.system
        faults = Faults()
        zones = system.names["uncontrolled"]
        covered = Box(
            *(_numbers(claim.covered[side], zones, f"{side} end", faults) for side in SIDES)
        )
        for at in np.flatnonzero(covered.width < 0):
            faults.add(f"uncontrolled_ranges: the lower end of '{zones[at]}' is above its upper.")
        covered = covered.times(system.columns.data_signs[system.columns.setters.uncontrolled])
        lower, upper = (
            np.r_[
                _numbers(claim.limits[side], self._limited, f"{side} limit", faults),
                getattr(covered, side),
                _numbers(claim.totals[side], system.groups.names, f"{side} limit", faults),
            ]
            for side in SIDES
        )
        points = _numbers(claim.base_points, system.unit_names, "base point", faults)
        faults.raise_any()
        unknown = np.full(len(system.farm_names), np.nan)
        scheduled = (
            unknown if claim.scheduled is None else self._by_farm(claim.scheduled, claim, step)
        )
        return Plan(Box(lower, upper), points, scheduled)

    def verify(self, seconds: float | None = DEFAULT_SECONDS) -> Iterator[tuple[Any, Verification]]:
        """Base points are judged by their ramps only against outputs that are given."""
        verifier = Verifier(self.system.period(0, None), self.options.cure_cutoff)
        for step, (period, plan, claim) in enumerate(self._periods()):
            failure = claim.failure
            if plan and not step:
                failure = _beyond_ramp(period, plan.base_points, self.options.previous)
            check = Verification(False, failure)
            for held in self._holding(period, claim) if plan and not failure else ():
                assert plan
                check = verifier.check(held, plan.box, plan.base_points, seconds)
                if check:
                    break
            yield period.snapshot, check

    def check_ac(self) -> AcCheck:
        """Every figure is the toolkit's, so this does not rest on our own solver."""
        toolkit = load_toolkit(self.network, self.system, self.options)
        flow = PowerFlow(toolkit, self.system)
        found = {}
        for period, plan, claim in self._periods():
            if plan:
                held = next(self._holding(period, claim))
                test = StressTest(flow, held, self._flow_limits, Runner())
                found[str(period.snapshot)] = examine(test, plan)
        if not found:
            raise InputError("The result has no period with limits, so there is nothing to check.")
        table = worst_rows(pd.DataFrame(worst_of(found), columns=[*COLUMNS, "snapshot"]))
        left_out = provisos(self.network, self.system, self.options, toolkit)
        hunting = dict.fromkeys(name for each in found.values() for name in each.hunting)
        if hunting:
            left_out.append(f"The tap of {listing(hunting, 3)} hunts, and both positions count.")
        return AcCheck(table, tuple(left_out))


def _beyond_ramp(period: Period, points: Array, given: Mapping[str, float]) -> str:
    beyond = np.maximum(period.units.ramp_floor - points, points - period.units.ramp_ceiling)
    for name, excess in zip(period.columns.unit_names, beyond, strict=True):
        if name in given and excess > 1e-5:
            return f"Not secure: the base point of '{name}' is {excess:.6g} MW beyond its ramp."
    return ""


def _same(stored: Any, given: Any) -> bool:
    """To the digits that a CSV file keeps, which has limits to the watt."""
    return bool(np.allclose(stored, given.rename(str).reindex_like(stored).astype(float), 0, 2e-6))


def _numbers(given: pd.Series, names: Sequence[str], what: str, faults: Faults) -> Array:
    given = given.rename(str)
    if given.index.has_duplicates:
        raise InputError(f"The {what} of {listing(given.index[given.index.duplicated()])} repeats.")
    for name in given.index.difference(names):
        faults.add(
            f"There is a {what} for '{name}', which is not a dispatched unit. Links and storage "
            f"count only with flexible or corrective.{suggestion(name, names)}"
        )
    values = pd.to_numeric(given, errors="coerce").reindex(names).to_numpy(float)
    for at in np.flatnonzero(~np.isfinite(values)).tolist():
        hint = " If it is uncontrolled, give that option." * (what == "base point")
        faults.add(f"The {what} of '{names[at]}' is missing or not a number.{hint}")
    return values
