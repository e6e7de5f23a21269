"""What every generated network is held to. DNE_SEEDS=0:2000 runs more seeds than the usual few."""

import itertools
import os
from dataclasses import replace

import numpy as np
import pandas as pd

import dne_pypsa as dne
from dne_pypsa.limits.dispatcher import Dispatcher
from dne_pypsa.limits.operation import Operator
from dne_pypsa.options import Options, Running
from dne_pypsa.simulation.assembly.study import assemble_study
from dne_pypsa.simulation.preparation.problem import prepare
from dne_pypsa.simulation.run.studies import run_studies
from dne_pypsa.verification.check import Verifier

FARMS = ["w0", "w1"]


def seeds(usual):
    return range(*map(int, os.environ.get("DNE_SEEDS", f"0:{usual}").split(":")))


def meshed(random, buses):
    """The ends of a ring with chords, each either way round."""
    pairs = [(at, (at + 1) % buses) for at in range(buses)]
    pairs += [tuple(random.choice(buses, 2, replace=False)) for _ in range(2)]
    return [pair[:: random.choice([1, -1])] for pair in pairs]


def history_around(random, forecast, capacity):
    past = pd.DataFrame([forecast] * 12, pd.date_range("2019", periods=12, freq="h"))
    return dne.History(
        past, (past + random.normal(0, 0.25 * capacity, past.shape)).clip(0, capacity)
    )


class Trial:
    """Reads a network once, since that takes longer than all else here."""

    def __init__(self, network, history, forecast, **options):
        self.problem = prepare(network, history, slice(None), Options.parse(options), forecast)

    def _with(self, **options):
        return replace(self.problem, options=replace(self.problem.options, **options))

    def hindsight(self):
        problem = self._with(method="hindsight")
        (stretches,) = run_studies([problem], Running())
        return assemble_study(problem, stretches, 1).summary

    def corners(self, random):
        """For each corner of the last period's limits: outputs, base points and flows by name."""
        method = str(random.choice(["coverage", "energy", "cost", "odne"]))
        problem = self._with(method=method, cost_samples=2)
        system, step = problem.system, len(problem.available) - 1
        period, dispatcher = (
            system.period(step, system.state_before(step)),
            Dispatcher(problem.options, system.period(0, None), None, None),
        )
        decision = dispatcher.decide(period, problem.sampler.select(step, step), None)
        plan = decision.plan
        assert not dispatcher.runner.setbacks
        assert Verifier(period, 0.0).check(period, plan.box, plan.base_points)
        for corner in sorted(set(itertools.product(*np.c_[plan.box.lower, plan.box.upper]))):
            operation = Operator(dispatcher.flow_limits, dispatcher.runner, plan).at(
                np.array(corner)
            )
            assert not operation.unserved.any()
            assert np.allclose(operation.output[-len(corner) :], corner)
            flows = dispatcher.flow_limits.flows(operation.output)[: len(period.ratings.normal)]
            yield (
                pd.Series(operation.output, system.columns.names),
                pd.Series(plan.base_points, system.unit_names),
                pd.Series(flows, system.grid.branches),
            )
