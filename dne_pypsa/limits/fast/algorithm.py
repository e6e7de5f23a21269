"""The fast algorithm: row generation. Every plan that leaves here is proven secure."""

import contextlib
import math
from dataclasses import replace
from functools import partial

import numpy as np

from dne_pypsa.history.scenarios import Prices, Scenarios
from dne_pypsa.limits.fast.counting.search import SampleSearch
from dne_pypsa.limits.fast.master import Cut, Master, Workspace
from dne_pypsa.limits.fast.objectives import (
    Objective,
    charge_energy,
    charge_fuel,
    charge_total_cost,
)
from dne_pypsa.limits.fast.participation import ParticipationMaster
from dne_pypsa.limits.runner import RETREATS
from dne_pypsa.limits.security import Verdict
from dne_pypsa.limits.solver import PRICED, TOLERANCE, Infeasible, Stopped
from dne_pypsa.model import Array, Box, Participation, Plan

# Movable units times cost samples. Beyond this, OBP-2 takes longer than the search for limits.
_MOST_CORRECTIONS = 4_000


class FastAlgorithm:
    """Solves the relaxation and proves its answer. `first` is a secure plan with range."""

    def __init__(self, work: Workspace, master: Master) -> None:
        """`master` has solved the base case and nothing else."""
        self.work, self.master = work, master
        self.prover, self.runner = work.prover, work.runner
        self._restricted: ParticipationMaster | None = None

    def _relaxation(self) -> Master:
        return Master(self.work.program(), self.work, self.master.block.rows)

    def _restriction(self, factors: Array | None = None) -> ParticipationMaster:
        return ParticipationMaster(self.work.program(), self.work, self.master.block.rows, factors)

    def most_samples(self, samples: Array, first: Plan | None) -> tuple[Plan | None, int]:
        """The smallest box that holds the most samples, if any, and the least missed by any box."""
        reach = partial(self._reach, first=first)
        search = SampleSearch(samples, reach, self.runner, self.work.solver_options)
        self.runner.attempt(search.run)
        return search.plan, len(samples) - search.most

    def least_energy(self, samples: Array, lower_weight: float, first: Plan | None) -> Plan:
        charge = partial(charge_energy, samples=samples, lower_weight=lower_weight)
        return self._best(charge, first, self._relaxation(), Box.around(samples))

    def least_total_cost(self, scenarios: Scenarios, prices: Prices, first: Plan | None) -> Plan:
        """Optimal only if no scenario would rather shed load, which the program cannot do."""
        charge = partial(charge_total_cost, scenarios=scenarios, prices=prices)
        plan = self._best(charge, first, master := self._relaxation())
        pairs = zip(master.dispatches, scenarios.weights, strict=False)
        sheds = plan.optimal and any(
            each.dearest_load() > share * prices.unserved + PRICED for each, share in pairs
        )
        return replace(plan, optimal=plan.optimal and not sheds)

    def least_fuel(self, secure: Plan, samples: Array) -> Plan:
        """The cheapest base points for the box of `secure`."""
        few = len(self.work.period.movable) * len(samples) <= _MOST_CORRECTIONS
        if few or self.prover.proof_for(secure.box).takes_any_plan:
            return self._cheapest(secure, samples)
        self.runner.note("the base points are the cheapest for the mean of the cost samples")
        mean = samples.clip(secure.box.lower, secure.box.upper).mean(0, keepdims=True)
        return replace(self._cheapest(secure, mean), optimal=False, costs=None)

    def _best(
        self, charge: Objective, first: Plan | None, master: Master, within: Box | None = None
    ) -> Plan:
        if first and not self.work.proof.takes_any_plan:
            return first
        grouped = len(self.work.period.groups) > 0
        if first and grouped:
            # With groups the problem is not convex, so improve on `first` with rows exact there.
            if first.participation and not first.participation.fills_a_branch:
                return first
            # Just inside, so that a total which only touches its range counts as held by it.
            inwards = TOLERANCE * (np.arange(len(first.box.lower)) >= len(first.scheduled))
            master.near = Box(first.box.lower + inwards, first.box.upper - inwards)
        charge(master)
        plan, proven = self._relaxed(master, within)
        if proven:
            return replace(plan, optimal=plan.optimal and not grouped)
        if first is None:
            raise Stopped("the best limits could not be proven secure")
        return self._part_way(first, plan)

    def _relaxed(self, master: Master, within: Box | None = None) -> tuple[Plan, bool]:
        """The master's optimum once no broken row can be found, and whether it is proven."""
        while True:
            plan, verdict = master.solve(within), master.verdict
            if verdict is Verdict.OPEN:
                verdict = self._check(plan)
            if verdict is not Verdict.BROKEN:
                return plan, verdict is Verdict.SECURE

    def _cheapest(self, secure: Plan, samples: Array) -> Plan:
        box, relaxed = secure.box, None
        if self.prover.proof_for(box).takes_any_plan:
            master = self._relaxation()
            costs = charge_fuel(master, box, samples)
            relaxed, proven = self._relaxed(master)
            relaxed = replace(relaxed, box=box, costs=costs())
            if proven:
                return relaxed
            if not secure.participation:
                return self._part_way(secure, relaxed)
        response = self._restriction()
        costs = charge_fuel(response, box, samples)
        plan = response.solve()
        participation = Participation(response.factors(), secure.known_reasons)
        plan = replace(plan, box=box, costs=costs(), participation=participation)
        as_cheap = relaxed and math.isclose(_mean_cost(plan), _mean_cost(relaxed), rel_tol=1e-6)
        if response.restricts() and not as_cheap:
            self.runner.note("the base points are the cheapest for fixed participation factors")
            return replace(plan, optimal=False)
        return plan

    def _part_way(self, secure: Plan, best: Plan) -> Plan:
        for share in RETREATS:
            base_points, scheduled = (
                start + share * (end - start)
                for start, end in (
                    (secure.base_points, best.base_points),
                    (secure.scheduled, best.scheduled),
                )
            )
            plan = Plan(secure.box.towards(best.box, share), base_points, scheduled, False)
            if self._check(plan) is Verdict.SECURE:
                self.runner.note(f"proven secure {share:.0%} of the way to the best plan")
                return plan
        self.runner.note("the best plan could not be proven secure, so the one before it stands")
        return replace(secure, optimal=False)

    def _check(self, plan: Plan) -> Verdict:
        """A thorough check that leaves time for a fallback."""
        check = partial(self.prover.check, plan.base_points, plan.box, thorough=True)
        return self.runner.attempt(check, share=0.5) or Verdict.OPEN

    def _reach(self, box: Box, first: Plan | None) -> Plan | Cut:
        while True:
            answer = self.master.reach(box)
            if isinstance(answer, Cut) or self.master.verdict is Verdict.SECURE:
                return answer
            if self._restricted is None:
                if served := self._served(box):
                    return served
                verdict = self._check(answer)
                if verdict is Verdict.SECURE:
                    return answer
                if verdict is Verdict.BROKEN:
                    continue
                if not (first and first.participation):
                    raise Stopped("the best limits could not be proven secure")
                self.runner.note("going on with limits that fixed participation factors serve")
                self._restricted = self._restriction(first.participation.factors)
            answer = self._restricted.reach(box)
            return replace(answer, necessary=False) if isinstance(answer, Cut) else answer

    def _served(self, box: Box) -> Plan | None:
        """Base points and participation factors for just this box, if there are any."""
        response = self._restriction()
        response.fix_limits(box)
        with contextlib.suppress(Infeasible):
            return replace(response.solve(), box=box)
        return None


def _mean_cost(plan: Plan) -> float:
    return np.nan if plan.costs is None else float(plan.costs.mean())
