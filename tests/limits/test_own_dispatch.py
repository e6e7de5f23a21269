import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.limits.methods import METHODS

pytestmark = [pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]

ERRORS = history_of({"W": [-6, 0, 6]})
MINE = {"G": 30.0, "dear": 50.0}


def town(**more):
    network = two_buses(**more)
    network.add("Generator", "dear", bus="town", p_nom=100, marginal_cost=40)
    return network


@pytest.mark.parametrize("method", METHODS)
def test_units_leave_the_given_points_only_for_an_error_and_in_merit_order(method):
    network = town(snapshots=3)
    observed = observed_of(network, W=[20, 15, 24])
    options = {"method": method, "base_points": MINE, "verify": method != "hindsight"}
    study = dne.simulate(network, ERRORS, observed, **options)
    assert np.allclose(study.base_points, [30, 50])
    assert list(study.output["G"]) == pytest.approx([30, 35, 30])
    assert list(study.output["dear"]) == pytest.approx([50, 50, 50 if method == "forecast" else 46])
    assert (study.summary["moved_mw"], study.summary.get("verified_periods", 3)) == (0, 3)
    assert study.prices["town"].iloc[1] == pytest.approx(10)


@pytest.mark.parametrize("method", ["coverage", "energy", "cost"])
def test_base_points_that_cost_the_same_are_those_for_the_forecast(method):
    result = dne.dispatch(town(), ERRORS, method=method)
    assert dict(result.base_points) == pytest.approx({"G": 80, "dear": 0})


@pytest.mark.parametrize("labels", [["h0", "h1"], [0, 1]])
@pytest.mark.versions
def test_rows_by_label_or_by_number(labels, tmp_path):
    network = town()
    network.set_snapshots(["h0", "h1"])
    pd.DataFrame({"dear": [50, 60]}, pd.Index(labels, name="snapshot")).to_csv(tmp_path / "p.csv")
    result = dne.schedule(network, ERRORS, slice(1, 2), base_points=tmp_path / "p.csv")
    assert result.base_points["dear"].item() == pytest.approx(60)


def test_points_out_of_reach_give_way_to_the_nearest():
    network = town()
    network.generators.loc["dear", ["ramp_limit_up", "p_init"]] = 0.1, 25
    with pytest.warns(dne.FallbackWarning, match="30 MW away"):
        result = dne.dispatch(network, ERRORS, base_points=MINE)
    assert dict(result.base_points) == pytest.approx({"G": 45, "dear": 35})
    assert result.summary["moved_mw"] == pytest.approx(30)


@pytest.mark.parametrize(
    "options", [{"method": "cost", "branch_outages": ["l0"]}, {"algorithm": "paper"}]
)
def test_limits_around_a_solved_dispatch_verify(options):
    network, history, corrective = random_grid(1, storage=True, link=True, samples=8)
    network.optimize(log_to_console=False)
    result = dne.dispatch(network, history, base_points="solved", corrective=corrective, **options)
    solved = pd.concat(
        [network.generators_t.p, network.links_t.p0, network.storage_units_t.p], axis=1
    )
    moves = abs(result.base_points - solved.iloc[0]).sum()
    assert result.summary["moved_mw"] == pytest.approx(moves, abs=1e-4)
    assert moves < 1e-4 or "branch_outages" in options
    rules = {"corrective": corrective, "branch_outages": options.get("branch_outages")}
    assert dne.verify(network, result.limits, result.base_points, **rules)


@pytest.mark.versions
def test_a_solved_dispatch_with_no_errors_costs_what_it_did_and_keeps_its_storage():
    network = town(snapshots=3)
    network.loads_t.p_set["town"] = [100.0, 240.0, 260.0]
    network.add("StorageUnit", "B", bus="town", p_nom=30, max_hours=1, efficiency_store=0.9)
    network.optimize(log_to_console=False)
    observed = observed_of(network, W=20)
    options = {"method": "forecast", "base_points": "solved", "flexible": True}
    study = dne.simulate(network, ERRORS, observed, **options)
    assert study.summary["cost"] == pytest.approx(network.objective)
    assert list(study.output["B"]) == pytest.approx(list(network.storage_units_t.p["B"]))
    assert dne.schedule(network, ERRORS, **options).summary["moved_mw"] == 0


@pytest.mark.versions
def test_files_of_both_forms_and_a_unit_that_is_left_out(tmp_path):
    network = town(snapshots=2)
    observed_of(network, dear=[50, 60]).to_csv(tmp_path / "series.csv")
    (tmp_path / "one.csv").write_text("name,base_point\nG,30\ndear,50\n")
    with pytest.warns(dne.InputWarning, match="no MW for 'G'"):
        result = dne.schedule(network, ERRORS, base_points=tmp_path / "series.csv")
    assert np.allclose(result.base_points, [[30, 50], [20, 60]])
    result = dne.dispatch(network, ERRORS, base_points=str(tmp_path / "one.csv"))
    assert (dict(result.base_points), result.settings["base_points"]) == (MINE, True)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("solved", "no solved dispatch for 1 snapshot"),
        ({"daer": 5}, "'daer' is not a dispatched unit.*'dear'"),
        (pd.DataFrame({"G": [1.0]}, pd.to_datetime(["2021"])), "'G' is missing at 1 of 1"),
        ({"G": "much"}, "not a number"),
        (3, "must be 'solved', a DataFrame"),
    ],
)
def test_mistakes(given, text):
    with pytest.raises(dne.InputError, match=text):
        dne.dispatch(town(), ERRORS, base_points=given)


def test_a_saved_run_knows_its_base_points(tmp_path):
    network = town()
    data = network, ERRORS, observed_of(network, W=20)
    dne.simulate(*data, base_points=MINE, checkpoint=tmp_path)
    with pytest.raises(dne.InputError, match="given base points"):
        dne.simulate(*data, base_points={"G": 80}, checkpoint=tmp_path, resume=True)
