"""The fast algorithm: row generation. Every plan that leaves here is proven secure."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dne_pypsa.limits.fast.counting.search import SampleSearch
from dne_pypsa.limits.fast.master import Cut, Master, Workspace
from dne_pypsa.limits.fast.objectives import charge_energy, charge_fuel, charge_total_cost
from dne_pypsa.limits.fast.response import ResponseMaster
from dne_pypsa.limits.outlook import Outlook, Prices
from dne_pypsa.limits.security.proof import Verdict
from dne_pypsa.limits.solver.clock import SETBACKS, Infeasible, Stopped
from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array
from dne_pypsa.model.plan import Plan

_MOST_CORRECTIONS = 4_000  # movable units times cost samples


class FastAlgorithm:
    """Solves the relaxation and proves its answer. `first` is a plan with a fixed response."""

    def __init__(self, work: Workspace, master: Master) -> None:
        """`master` has solved the base case and nothing else."""
        self.work, self.master = work, master
        self.prover, self.clock = work.prover, work.prover.clock
        self._response: ResponseMaster | None = None

    def most_samples(self, samples: Array, first: Plan | None) -> tuple[Plan | None, int]:
        """The smallest box that holds the most samples, if any, and the least missed by any box."""
        search = SampleSearch(
            samples, lambda box: self._reach(box, first), self.clock, self.work.solver_options
        )
        try:
            search.run()
        except SETBACKS as reason:
            self.clock.stopped(reason)
        return search.plan, len(samples) - search.most

    def least_energy(self, samples: Array, lower_weight: float, first: Plan | None) -> Plan:
        return self._best(
            lambda master: charge_energy(master, samples, lower_weight), first, Box.around(samples)
        )

    def least_total_cost(self, outlook: Outlook, prices: Prices, first: Plan | None) -> Plan:
        return self._best(lambda master: charge_total_cost(master, outlook, prices), first)

    def least_fuel(self, secure: Plan, samples: Array) -> Plan:
        """The cheapest base points for the box of `secure`."""
        few = len(self.work.period.movable) * len(samples) <= _MOST_CORRECTIONS
        if few or self.prover.can_decide(secure.box):
            return self._cheapest(secure, samples)
        self.clock.note("the base points are the cheapest for the mean of the cost samples")
        mean = samples.clip(secure.box.lower, secure.box.upper).mean(0, keepdims=True)
        return replace(self._cheapest(secure, mean), optimal=False, costs=None)

    def _best(
        self, charge: Callable[[Master], None], first: Plan | None, within: Box | None = None
    ) -> Plan:
        if first and not self.prover.can_decide(self.work.period.widest):
            return first
        if len(self.work.period.groups):
            return self._best_with_groups(charge, first)
        return self._improved(Master(self.work, self.master.flow.rows), charge, first, within)

    def _best_with_groups(self, charge: Callable[[Master], None], first: Plan | None) -> Plan:
        """With groups the problem is not convex. So start from the better of a fixed response
        and the best plain box, and improve on that with rows that are exact there."""
        if first and not any(each.branch for each in first.reasons or ()):
            return first  # no branch stands in the way of its response
        plain, grouped = (Master(self.work, self.master.flow.rows) for _ in range(2))
        plain.ignore_groups()
        best = self._improved(plain, charge, first)
        best = min(best, first or best, key=lambda plan: plan.objective)
        # Just inside, so that a total which only touches its range counts as held by it.
        inwards = 1e-6 * (np.arange(len(best.box.lower)) >= len(best.scheduled))
        grouped.near = Box(best.box.lower + inwards, best.box.upper - inwards)
        best = min(best, self._improved(grouped, charge, best), key=lambda plan: plan.objective)
        return replace(best, optimal=False)

    def _improved(
        self,
        master: Master,
        charge: Callable[[Master], None],
        first: Plan | None,
        within: Box | None = None,
    ) -> Plan:
        charge(master)
        plan, proven = self._relaxed(master, within)
        if proven:
            return plan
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
        box, rows, relaxed = secure.box, self.master.flow.rows, None
        if self.prover.can_decide(box):
            master = Master(self.work, rows)
            costs = charge_fuel(master, box, samples)
            relaxed, proven = self._relaxed(master)
            relaxed = replace(relaxed, box=box, costs=costs())
            if proven:
                return relaxed
            if secure.shares is None:
                return self._part_way(secure, relaxed)
        response = ResponseMaster(self.work, rows)
        costs = charge_fuel(response, box, samples)
        plan = replace(response.solve(), box=box, costs=costs(), reasons=secure.reasons)
        as_cheap = relaxed and math.isclose(_mean_cost(plan), _mean_cost(relaxed), rel_tol=1e-6)
        if response.restricts() and not as_cheap:
            self.clock.note("the base points are the cheapest if units correct in fixed shares")
            return replace(plan, optimal=False)
        return plan

    def _part_way(self, secure: Plan, best: Plan) -> Plan:
        """Secure plans form a convex set, so try some between a secure one and the best."""
        for share in 0.9, 0.5:
            base_points, scheduled, sides, objective = (
                start + share * (end - start)
                for start, end in (
                    (secure.base_points, best.base_points),
                    (secure.scheduled, best.scheduled),
                    (secure.box.sides, best.box.sides),
                    (np.array(secure.objective), np.array(best.objective)),
                )
            )
            plan = Plan(
                Box.from_sides(sides), base_points, scheduled, False, objective=float(objective)
            )
            if self._check(plan) is Verdict.SECURE:
                self.clock.note(f"proven secure {share:.0%} of the way to the best plan")
                return plan
        self.clock.note("the best plan could not be proven secure, so the one before it stands")
        return replace(secure, optimal=False)

    def _check(self, plan: Plan) -> Verdict:
        """A thorough check that leaves time for a fallback."""
        try:
            with self.clock.share(0.5):
                return self.prover.check(plan.base_points, plan.box, thorough=True)
        except SETBACKS as reason:
            self.clock.stopped(reason)
            return Verdict.OPEN

    def _reach(self, box: Box, first: Plan | None) -> Plan | Cut:
        while True:
            answer = self.master.reach(box)
            if isinstance(answer, Cut) or self.master.verdict is Verdict.SECURE:
                return answer
            if self._response is None:
                if served := self._served(box):
                    return served
                verdict = self._check(answer)
                if verdict is Verdict.SECURE:
                    return answer
                if verdict is Verdict.BROKEN:
                    continue
                if first is None:
                    raise Stopped("the best limits could not be proven secure")
                self.clock.note("going on with limits for which units correct in fixed shares")
                self._response = ResponseMaster(self.work, self.master.flow.rows, first.shares)
            answer = self._response.reach(box)
            return replace(answer, necessary=False) if isinstance(answer, Cut) else answer

    def _served(self, box: Box) -> Plan | None:
        """Base points and a fixed response for just this box, if there are any."""
        response = ResponseMaster(self.work, self.master.flow.rows)
        response.fix_limits(box)
        with contextlib.suppress(Infeasible):
            return replace(response.solve(), box=box)
        return None


def _mean_cost(plan: Plan) -> float:
    return np.nan if plan.costs is None else float(plan.costs.mean())
