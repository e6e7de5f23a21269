import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, two_buses

import dne_pypsa as dne
from dne_pypsa.history.neighbours import Past
from dne_pypsa.history.sampling import Samples
from dne_pypsa.model import Box, Groups
from dne_pypsa.options import Options

pytestmark = pytest.mark.versions


def frame(values, start="2019-01-01"):
    return pd.DataFrame(
        {"W": values}, pd.date_range(start, periods=len(values), freq="h"), dtype=float
    )


def test_nearest_first_ties_to_the_earlier_row_and_clipped():
    history = dne.History(frame([50, 22, 18, 20, 5, 22]), frame([0, 23, 20, 23, 45, 26]))
    assert list(dne.dispatch(two_buses(), history).samples["W"]) == [23, 21, 22, 24, 50, 0]
    assert list(dne.dispatch(two_buses(), history, limit_samples=2).samples["W"]) == [23, 21]


@pytest.mark.parametrize("scale", [0.01, 1, 5000])
@pytest.mark.parametrize("profiles", [2, 12])
def test_neighbours_are_those_of_a_plain_sort(scale, profiles):
    """Coarse values give many ties, and large ones round in the digits that break them."""
    random = np.random.default_rng(profiles)
    shapes = random.integers(0, 6, (620, profiles))[:, np.arange(12) % profiles] / 5
    rows, coming = np.split(shapes * random.uniform(0.1, 1, 12) * scale, [600])
    coming[::2] += random.normal(0, 0.1 * scale, coming[::2].shape)
    past, eligible = Past.of(rows, rows).compressed(), np.arange(0, 500, 2)
    assert past.coordinates.shape[1] == profiles
    for forecast, neighbours in zip(coming, past.neighbours(coming, 500), strict=True):
        distances = np.square(rows[eligible] - forecast).sum(1).round(9)
        expected = eligible[distances.argsort(kind="stable")[:40]]
        assert list(neighbours.nearest(eligible, 40)) == list(expected)


@pytest.mark.parametrize("grouped", [False, True])
def test_samples_are_judged_as_if_cut_to_the_capacity(grouped):
    """Whole numbers put many samples on a limit, and many limits at zero or the capacity."""
    random, capacity = np.random.default_rng(0), np.array([4.0, 3.0, 0.0])
    fitted, unseen = random.integers(-2, 7, (2, 60, 3)).astype(float)
    options = Options(limit_samples=50, cost_samples=55)
    whole = Box(np.zeros(len(capacity)), capacity)
    samples = Samples(fitted, unseen, whole, options, whole, capacity / 2)
    groups = Groups(("all",) * grouped, np.ones((int(grouped), 3), bool), whole.lower)
    cut = [each.clip(0, capacity) for each in (fitted[:50], unseen)]
    assert np.array_equal(samples.costs, fitted[:55].clip(0, capacity))
    assert np.array_equal(samples.span.sides, np.r_[cut[0].max(0), -cut[0].min(0)])
    for _ in range(40):
        widest = groups.with_totals(capacity)
        lower, upper = np.sort(random.integers(-2, 8, (2, len(widest))).clip(0, widest), axis=0)
        found = samples.within(Box(lower, upper), groups)
        for held, outputs in zip(found, map(groups.with_totals, cut), strict=True):
            assert list(held) == [all(lower <= each) and all(each <= upper) for each in outputs]


def test_random_samples_are_repeatable_and_not_the_nearest(six_bus):
    nearest, first, second = (
        dne.dispatch(six_bus.network, six_bus.history, sampling=each).samples
        for each in ("nearest", "random", "random")
    )
    assert first.equals(second)
    assert not first.equals(nearest)


def test_rows_from_the_dispatched_time_on_are_not_used():
    history = dne.History(
        frame([20] * 4, "2019-12-31 22:00"), frame([21, 22, 23, 24], "2019-12-31 22:00")
    )
    with pytest.warns(dne.InputWarning, match="2 of 4 history rows"):
        assert list(dne.dispatch(two_buses(), history).samples["W"]) == [21, 22]
    with pytest.warns(dne.InputWarning, match="look ahead"):
        dne.dispatch(two_buses(), dne.History(frame([20], "2021"), frame([20], "2021")))


def test_learning_uses_only_finished_periods():
    network = two_buses(snapshots=3)
    observed = observed_of(network, W=[30, 40, 5])
    study = dne.simulate(network, history_of({"W": [0]}), observed, learn=True, widen=False)
    assert list(study.upper["W"]) == [20, 30, 40]
    assert list(study.lower["W"]) == [20, 20, 20]


def test_the_estimate_uses_rows_that_the_fit_did_not_see():
    errors = np.r_[np.zeros(20), np.zeros(3), np.tile([0, 0, 0, 9], 25)]
    summary = dne.dispatch(
        two_buses(), history_of({"W": errors}), limit_samples=20, widen=False
    ).summary
    assert (summary["fitted_coverage"], summary["estimated_coverage"]) == (1, 0.75)
    interval = [summary["estimated_coverage_low"], summary["estimated_coverage_high"]]
    assert interval == pytest.approx([0.657, 0.825], abs=1e-3)  # Wilson, 75 of 100
    assert np.isnan(
        dne.dispatch(two_buses(), history_of({"W": errors})).summary["estimated_coverage"]
    )


def test_night_is_not_mixed_with_day():
    case = dne.load_case("rts-gmlc")
    solar = case.history.forecast.filter(like="PV").columns
    night = dne.dispatch(case.network, case.history, "2020-12-22 01:00")
    assert (night.samples[solar] == 0).all().all()
    assert (night.limits.loc[solar] == 0).all().all()
    morning = dne.dispatch(case.network, case.history, "2020-12-22 08:00", verify=True)
    assert (morning.samples[solar].std() > 0).all()
    assert morning.summary["verified"]
    assert {"DC1", "313_STORAGE_1"} < set(morning.base_points.index)
    assert (len(case.network.buses), len(case.observed)) == (73, 288)
