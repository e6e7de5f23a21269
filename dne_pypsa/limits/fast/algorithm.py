"""DNE-3 and OBP-2 by row generation. Every plan that leaves here is proven secure."""

import contextlib
import math
from dataclasses import replace

from dne_pypsa.limits.fast.counting.search import SampleSearch
from dne_pypsa.limits.fast.master import Cut, Master, Workspace
from dne_pypsa.limits.fast.policy import PolicyMaster
from dne_pypsa.limits.security.proof import Verdict
from dne_pypsa.limits.solver.clock import Stopped
from dne_pypsa.model.grid import Array
from dne_pypsa.model.period import Box, Plan

_LARGE_COST_PROBLEM = 4_000  # units times samples


class FastAlgorithm:
    """Solves the relaxation and proves its answer. Without a proof, falls back to a policy."""

    def __init__(self, work: Workspace, master: Master) -> None:
        """`master` has solved the base case and nothing else."""
        self.work, self.master = work, master
        self.prover, self.clock = work.prover, work.prover.clock
        self._policy: PolicyMaster | None = None

    def most_samples(self, samples: Array) -> tuple[Plan | None, int]:
        """The smallest box that holds the most samples, if any, and the least missed by any box."""
        search = SampleSearch(samples, self._reach, self.clock, self.work.solver_options)
        try:
            search.run()
        except Stopped as reason:
            self.clock.note(f"stopped: {reason}")
        return search.plan, len(samples) - search.most

    def least_energy(self, samples: Array, lower_weight: float) -> Plan:
        master = Master(self.work, self.master.flow.rows)
        master.charge_energy(samples, lower_weight)
        extremes = Box.around(samples)
        while self._policy is None:
            plan = master.best_box(extremes)
            if proven := plan if master.verdict is Verdict.SECURE else self._prove(plan):
                return proven
        policy = PolicyMaster(self.work, master.flow.rows, unit_shares=self._policy.unit_shares())
        policy.charge_energy(samples, lower_weight)
        return replace(policy.best_box(extremes), optimal=False)

    def least_cost(self, secure: Plan, samples: Array) -> Plan:
        """The cheapest base points for the box of `secure`; at worst that plan itself."""
        best = replace(secure, optimal=False)
        try:
            if len(self.work.period.movable) * len(samples) > _LARGE_COST_PROBLEM:
                mean = samples.clip(secure.box.lower, secure.box.upper).mean(0, keepdims=True)
                best = replace(self._cheapest(secure, mean), optimal=False)
                self.clock.note(f"cost at the mean sample: {best.cost:.2f} an hour")
            return self._cheapest(secure, samples)
        except Stopped as reason:
            self.clock.note(f"stopped: {reason}")
            return best

    def _cheapest(self, secure: Plan, samples: Array) -> Plan:
        box, rows, relaxed = secure.box, self.master.flow.rows, None
        if self.prover.can_decide(box):
            master = Master(self.work, rows)
            solve = master.charge_costs(box, samples)
            verdict = Verdict.BROKEN
            while verdict is Verdict.BROKEN:
                relaxed, verdict = solve(), master.verdict
                if verdict is Verdict.OPEN:
                    verdict = self._check(relaxed)
            if relaxed and verdict is Verdict.SECURE:
                return relaxed
        policy = PolicyMaster(self.work, rows, shape=box)
        try:
            plan = policy.charge_costs(box, samples)()
        except Stopped:
            if relaxed is None:
                raise
            return self._part_way(secure, relaxed, samples)
        as_cheap = relaxed and math.isclose(plan.cost or 0, relaxed.cost or 0, rel_tol=1e-6)
        if policy.restricts() and not as_cheap:
            self.clock.note("base points are the cheapest that a sliding policy proves secure")
            return replace(plan, optimal=False)
        return plan

    def _part_way(self, secure: Plan, cheap: Plan, samples: Array) -> Plan:
        """Secure base points form a convex set, so try points between secure and cheap ones."""
        for share in 0.9, 0.5, 0.0:
            plan = replace(
                secure,
                base_points=(1 - share) * secure.base_points + share * cheap.base_points,
                scheduled=(1 - share) * secure.scheduled + share * cheap.scheduled,
            )
            if not share or self._check(plan) is Verdict.SECURE:
                break
        self.clock.note(f"base points are proven secure {share:.0%} of the way to the cheapest")
        cost = Master(self.work).charge_costs(plan.box, samples, plan.base_points)().cost
        return replace(plan, cost=cost, optimal=False)

    def _check(self, plan: Plan) -> Verdict:
        """A thorough check that leaves time for a fallback."""
        with contextlib.suppress(Stopped), self.clock.share(0.5):
            return self.prover.check(plan.base_points, plan.box, thorough=True)
        return Verdict.OPEN

    def _reach(self, box: Box) -> Plan | Cut:
        while True:
            answer = self.master.reach(box)
            if isinstance(answer, Cut) or self.master.verdict is Verdict.SECURE:
                return answer
            if self._policy is None and (proven := self._prove(answer)):
                return proven
            if self._policy is not None:
                answer = self._policy.reach(box)
                return replace(answer, necessary=False) if isinstance(answer, Cut) else answer

    def _prove(self, plan: Plan) -> Plan | None:
        """Secure base points for the plan's box.

        None means that there is a new security row, or that `_policy` has to take over.
        """
        trial = PolicyMaster(self.work, self.master.flow.rows, shape=plan.box)
        answer = trial.reach(plan.box, nearest=True)
        if isinstance(answer, Plan):
            return answer
        verdict = self._check(plan)
        if verdict is Verdict.OPEN:
            self.clock.note(
                "no proof for the best box; going on with those a sliding policy serves"
            )
            self._policy = PolicyMaster(self.work, trial.flow.rows, unit_shares=trial.unit_shares())
        return plan if verdict is Verdict.SECURE else None
