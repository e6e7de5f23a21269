"""The fast algorithm: row generation. Every plan that leaves here is proven secure."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dne_pypsa.history.scenarios import Prices, Scenarios
from dne_pypsa.limits.fast.counting.search import SampleSearch
from dne_pypsa.limits.fast.master import Cut, Master, Workspace
from dne_pypsa.limits.fast.objectives import charge_energy, charge_fuel, charge_total_cost
from dne_pypsa.limits.fast.participation import ParticipationMaster
from dne_pypsa.limits.runner import RETREATS
from dne_pypsa.limits.security import Verdict
from dne_pypsa.limits.solver import PRICED, TOLERANCE, Infeasible, Program, Stopped
from dne_pypsa.model import Array, Box, Participation, Plan

# Movable units times cost samples. Beyond this, OBP-2 would not fit into its share of a minute.
_MOST_CORRECTIONS = 4_000


class FastAlgorithm:
    """Solves the relaxation and proves its answer. `first` is a secure plan with range."""

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.prover = work.prover
        self.runner = work.runner
        self._flow_rows: Array | None = None  # those that the base case is known to need
        self._restricted: ParticipationMaster | None = None

    def first_plan(self) -> Plan | None:
        """A secure plan with no range, if there is any."""
        even = self.work.even_schedule
        if even:
            return even[0].with_totals(self.work.period.farms.groups)
        return self._base_case[1]

    @cached_property
    def _base_case(self) -> tuple[Master, Plan | None]:
        master = Master(Program(self.runner.clock), self.work)
        plan = master.base_case()
        self._flow_rows = master.block.rows
        master.program.set_options(self.work.solver_options)
        return master, plan

    def _relaxation(self) -> Master:
        return Master(self.work.program(), self.work, self._flow_rows)

    def _restriction(self) -> ParticipationMaster:
        return ParticipationMaster(self.work.program(), self.work, self._flow_rows)

    def most_samples(self, samples: Array, first: Plan | None) -> tuple[Plan | None, int]:
        """The smallest box that holds the most samples, if any, and the least missed by any box."""
        reach = partial(self._reach, first=first)
        search = SampleSearch(samples, reach, self.runner, self.work.solver_options)
        self.runner.attempt(search.run)
        return search.plan, len(samples) - search.most

    def least_energy(self, samples: Array, lower_weight: float, first: Plan | None) -> Plan:
        if first and not self._can_improve(first):
            return first
        master = self._relaxation()
        charge_energy(master, samples, lower_weight)
        return self._best(master, first, self.work.period.farms.covering(Box.around(samples)))

    def least_total_cost(self, scenarios: Scenarios, prices: Prices, first: Plan | None) -> Plan:
        if first and not self._can_improve(first):
            return first
        master = self._relaxation()
        charge_total_cost(master, scenarios, prices)
        if first and len(self.work.period.farms.groups):
            # With groups the problem is not convex, so improve on `first` with rows exact just
            # inside it. A total that only touches its range then counts as stopped by it.
            inwards = TOLERANCE * (np.arange(len(first.box.lower)) >= len(first.scheduled))
            master.near = Box(first.box.lower + inwards, first.box.upper - inwards)
        plan = self._best(master, first)
        # The program cannot shed load. That is no loss if no load costs more to serve.
        pairs = zip(master.dispatches, prices.unserved * scenarios.weights, strict=True)
        serves = plan.optimal and all(each.dearest_load() <= most + PRICED for each, most in pairs)
        return replace(plan, optimal=serves)

    def _can_improve(self, first: Plan) -> bool:
        """With groups the proof is dear, so it is spared if no branch stops the factors."""
        hemmed_in = not first.participation or first.participation.fills_a_branch
        return self.work.proof.takes_any_plan and (
            hemmed_in or not len(self.work.period.farms.groups)
        )

    def least_fuel(self, secure: Plan, samples: Array) -> Plan:
        """The cheapest base points for the box of `secure`."""
        few = len(self.work.period.units.movable) * len(samples) <= _MOST_CORRECTIONS
        if few or self.prover.proof_for(secure.box).takes_any_plan:
            return self._cheapest(secure, samples)
        self.runner.note("the base points are the cheapest for the mean of the cost samples")
        mean = secure.box.clip(samples).mean(0, keepdims=True)
        return replace(self._cheapest(secure, mean), optimal=False, costs=None)

    def _best(self, master: Master, first: Plan | None, within: Box | None = None) -> Plan:
        plan, proven = self._relaxed(master, within)
        if proven:
            return plan
        if first is None:
            raise Stopped("the best limits could not be proven secure")
        return self._part_way(first, plan)

    def _relaxed(self, master: Master, within: Box | None = None) -> tuple[Plan, bool]:
        """The master's optimum once no broken row can be found, and whether it is proven."""
        while True:
            plan = master.solve(within)
            verdict = master.verdict
            if verdict is Verdict.OPEN:
                verdict = self._check(plan)
            if verdict is not Verdict.BROKEN:
                return plan, verdict is Verdict.SECURE

    def _cheapest(self, secure: Plan, samples: Array) -> Plan:
        box = secure.box
        least = math.nan
        if self.prover.proof_for(box).takes_any_plan:
            master = self._relaxation()
            costs = charge_fuel(master, box, samples)
            relaxed, proven = self._relaxed(master)
            relaxed = replace(relaxed, box=box, costs=costs())
            least = costs().mean()
            if proven:
                return relaxed
            if not secure.participation:
                return self._part_way(secure, relaxed)
        response = self._restriction()
        costs = charge_fuel(response, box, samples)
        plan = response.solve()
        participation = Participation(response.factors(), secure.known_reasons)
        plan = replace(plan, box=box, costs=costs(), participation=participation)
        as_cheap = math.isclose(costs().mean(), least, rel_tol=1e-6)
        if response.restricts() and not as_cheap:
            self.runner.note("the base points are the cheapest for fixed participation factors")
            return replace(plan, optimal=False)
        return plan

    def _part_way(self, secure: Plan, best: Plan) -> Plan:
        for share in RETREATS:
            plan = secure.towards(best, share)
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
        master = self._base_case[0]
        box = self.work.period.farms.covering(box)
        while True:
            answer = master.reach(box)
            self._flow_rows = master.block.rows
            if isinstance(answer, Cut) or master.verdict is Verdict.SECURE:
                return answer
            if self._restricted is None:
                served = self._served(box)
                if served:
                    return served
                verdict = self._check(answer)
                if verdict is Verdict.SECURE:
                    return answer
                if verdict is Verdict.BROKEN:
                    continue
                if not (first and first.participation):
                    raise Stopped("the best limits could not be proven secure")
                self.runner.note("going on with limits that fixed participation factors serve")
                self._restricted = self._restriction()
                self._restricted.fix_factors(first.participation.factors)
            answer = self._restricted.reach(box)
            return replace(answer, necessary=False) if isinstance(answer, Cut) else answer

    def _served(self, box: Box) -> Plan | None:
        """Base points and participation factors for just this box, if there are any."""
        response = self._restriction()
        response.fix_limits(box)
        with contextlib.suppress(Infeasible):
            return replace(response.solve(), box=box)
        return None
