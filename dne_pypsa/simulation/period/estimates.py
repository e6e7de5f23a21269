"""What a decision is expected to cover and to cost, before the outcome is known."""

import math
from typing import Any

import numpy as np

from dne_pypsa.history.sampling import Samples, wilson_interval
from dne_pypsa.history.scenarios import prices_of
from dne_pypsa.limits.dispatcher import Decision, Dispatcher
from dne_pypsa.limits.operation import Operator
from dne_pypsa.limits.runner import Stage
from dne_pypsa.model import Array
from dne_pypsa.results.fields import ESTIMATES
from dne_pypsa.results.summaries import UNUSABLE
from dne_pypsa.simulation.period.incidents import Incident, as_text, guaranteed_share

NO_PLAN: dict[str, Any] = {
    "status": "emergency",
    "samples": 0,
    "missed_samples": 0,
    "missed_bound": 0,
    "fitted_coverage": 0.0,
    **dict.fromkeys(ESTIMATES, 0.0),
    "estimated_guarantee": 0.0,
    "expected_cost": np.nan,
    "limit_seconds": 0.0,
    "warning": "",
}


def figures_of(
    dispatcher: Dispatcher, decision: Decision, samples: Samples, incidents: list[Incident]
) -> dict[str, Any]:
    plan = decision.plan
    period = decision.period
    spent = dispatcher.runner.spent
    assert plan.costs is not None
    inside, unseen = samples.within(plan.box, period.farms.groups)
    # A method that knows the outcome does not look at the samples.
    fitted = not dispatcher.method.foresee
    estimate = float(unseen.mean()) if fitted and len(unseen) else math.nan
    guarantee = math.nan if math.isnan(estimate) else guaranteed_share(decision, samples)
    return {
        "status": ("optimal" if plan.optimal else "feasible") if decision.is_usable else UNUSABLE,
        "samples": len(inside),
        "missed_samples": int((~inside).sum()),
        "missed_bound": plan.missed_bound,
        "fitted_coverage": float(inside.mean()) if fitted else math.nan,
        **dict(zip(ESTIMATES, (estimate, *wilson_interval(estimate, len(unseen))), strict=True)),
        "estimated_guarantee": guarantee,
        "expected_cost": float(np.mean(plan.costs)) * period.weight,
        "limit_seconds": spent[Stage.START] + spent[Stage.LIMITS],
        "warning": as_text(incidents),
        **({} if decision.ac is None else decision.ac.findings.figures),
    }


def expected_total_cost(dispatcher: Dispatcher, decision: Decision, samples: Array) -> float:
    """The mean of what a simulation would count as `total_cost`, over the `samples`."""
    plan = decision.plan
    period = decision.period
    runner = dispatcher.runner
    prices = prices_of(dispatcher.options, period)
    operator = Operator(dispatcher.flow_limits, runner, plan)
    outputs = period.farms.capped(plan.box, samples)
    # Only the samples below a lower limit have yet to be dispatched.
    known = plan.box.contains(period.farms.groups.with_totals(outputs))

    def total(at: int) -> float:
        if known[at] and plan.costs is not None and plan.costs.ndim:
            return float(plan.costs[at] + prices.curtailment @ (samples[at] - outputs[at]).clip(0))
        operation = operator.at(outputs[at])
        spilled = (samples[at] - period.columns.of_farms(operation.output)).clip(0)
        shed = prices.unserved * operation.unserved.clip(0).sum()
        return float(period.fuel.of(operation.output) + prices.curtailment @ spilled + shed)

    runner.enter(Stage.COUNTING)
    totals = runner.attempt(lambda: [total(at) for at in range(len(samples))])
    return math.nan if totals is None else float(np.mean(totals)) * period.weight
