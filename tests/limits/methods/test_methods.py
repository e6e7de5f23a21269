"""What each method and option promises, on cases small enough to work out on paper."""

import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, random_grid, two_buses

import dne_pypsa as dne
from dne_pypsa.limits.security import DispatchBlock, FlowLimits
from dne_pypsa.limits.solver import Clock, Program
from dne_pypsa.model import ShiftFactors
from dne_pypsa.options import Options
from dne_pypsa.simulation.preparation.problem import prepare

SPREAD = history_of({"W": [-12, -4, 0, 3, 5, 14]})


def test_the_smallest_box_and_its_widening():
    # 10 MW of range holds at most 16 to 25. Base points of 79 to 80 serve that.
    tight = dne.dispatch(two_buses(), SPREAD, corrective={"G": 5}, widen=False)
    assert (tight.missed_samples, list(tight.limits.loc["W"])) == (2, [16, 25])
    assert tight.expected_cost == pytest.approx(10 * (100 - np.mean([16, 16, 20, 23, 25, 25])))
    wide = dne.dispatch(two_buses(), SPREAD, corrective={"G": 5})
    base = wide.base_points["G"]
    assert list(wide.limits.loc["W"]) == pytest.approx([95 - base, 105 - base])


def test_odne_shares_ties_evenly_and_holds_the_schedule():
    network = two_buses()
    network.add("Generator", "V", bus="farm", p_nom=50, p_max_pu=0.4)
    for price in 10.0, 0.0, -5.0:
        network.generators.loc["G", "marginal_cost"] = price
        network.generators.loc[["W", "V"], "marginal_cost"] = -10.0
        result = dne.dispatch(
            network, history_of({"W": [0], "V": [0]}), method="odne", corrective={"G": 6}
        )
        assert result.limits.to_numpy() == pytest.approx(np.array([[17, 23], [17, 23]]), abs=1e-6)


def test_odne_favours_the_higher_price():
    network = two_buses(rating=60)
    network.add("Generator", "cheap", bus="farm", p_nom=200, marginal_cost=1)
    network.add("Generator", "V", bus="town", p_nom=50, p_max_pu=0.4)
    result = dne.dispatch(
        network, history_of({"W": [0], "V": [0]}), method="odne", corrective={"G": 6, "cheap": 0}
    )
    assert list(result.limits.loc["V"]) == pytest.approx([14, 26], abs=1e-5)
    assert list(result.limits.loc["W"]) == pytest.approx([20, 20], abs=1e-5)


def test_energy_shares_unavoidable_curtailment_evenly():
    network = two_buses(rating=20)
    network.add("Generator", "V", bus="farm", p_nom=50, p_max_pu=0.4)
    result = dne.dispatch(network, history_of({"W": [0], "V": [0]}), method="energy")
    assert list(result.limits["upper"]) == pytest.approx([10, 10])


def test_forecast_caps_at_the_schedule():
    result = dne.dispatch(two_buses(), SPREAD, method="forecast", corrective={"G": 5})
    assert list(result.limits.loc["W"]) == pytest.approx([15, 20])
    assert result.base_points["G"] == pytest.approx(80)


def test_hindsight_uses_all_that_the_grid_takes():
    network = two_buses(rating=30, snapshots=2)
    study = dne.simulate(network, SPREAD, observed_of(network, W=[5, 45]), method="hindsight")
    assert list(study.output["W"]) == pytest.approx([5, 30])
    with pytest.raises(dne.InputError, match="only in a simulation"):
        dne.dispatch(network, SPREAD, method="hindsight")


@pytest.mark.parametrize(
    ("step", "column", "expected", "source"),
    [
        ("h", 7.0, 7, "column corrective_mw"),
        ("h", np.nan, 2, "ten minutes"),
        ("5min", np.nan, 12, "ten minutes"),
    ],
)
def test_default_corrective_range(step, column, expected, source):
    network = two_buses(snapshots=3, step=step)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down", "corrective_mw"]] = (
        0.06,
        0.09,
        column,
    )
    result = dne.dispatch(network, SPREAD, method="odne")
    assert result.limits.loc["W", "upper"] == pytest.approx(20 + expected)
    assert any(source in each for each in result.assumptions)


def test_default_previous_output():
    network = two_buses(snapshots=2)
    network.generators.loc["G", ["ramp_limit_up", "ramp_limit_down", "p_init"]] = 0.02, 0.02, 99
    assert dne.dispatch(network, SPREAD, method="odne").base_points["G"] == pytest.approx(95)
    second = network.snapshots[1]
    assert dne.dispatch(network, SPREAD, second, method="odne").base_points["G"] == pytest.approx(
        80
    )
    network.generators_t.p = pd.DataFrame({"G": [90.0, 0.0]}, network.snapshots)
    assert dne.dispatch(network, SPREAD, second, method="odne").base_points["G"] == pytest.approx(
        86
    )


@pytest.mark.parametrize(
    ("algorithm", "method"), [("fast", "coverage"), ("paper", "coverage"), ("fast", "odne")]
)
def test_extra_functionality(algorithm, method):
    network = two_buses()

    def extra(n, snapshots):
        assert list(snapshots) == list(n.snapshots)
        n.model.add_constraints(n.model["Generator-p"].loc[snapshots, "G"] >= 85, name="must-run")
        n.model.add_constraints(n.model["Generator-dne_upper"].sum() <= 24, name="permit")

    result = dne.dispatch(
        network, SPREAD, extra_functionality=extra, algorithm=algorithm, method=method
    )
    assert result.base_points["G"] >= 85 - 1e-6
    assert result.limits.loc["W", "upper"] == pytest.approx(24)
    assert result.binding.loc[("W", "upper"), "constraint"] == "extra_functionality"
    assert network._model is None


@pytest.mark.parametrize("algorithm", ["fast", "paper"])
def test_extra_functionality_with_a_variable_and_a_bound(algorithm):
    def extra(n, _):
        spare = n.model.add_variables(3, 9, name="spare")
        n.model.add_constraints(n.model["Generator-p"].sel(name="G") - spare == 90, name="own")
        n.model["Generator-dne_upper"].upper = 21

    result = dne.dispatch(two_buses(), SPREAD, extra_functionality=extra, algorithm=algorithm)
    assert 93 - 1e-6 <= result.base_points["G"] <= 99 + 1e-6
    assert result.limits.loc["W", "upper"] == pytest.approx(21)


def test_extra_functionality_cannot_force_limits_wider():
    def extra(n, _):
        n.model.add_constraints(n.model["Generator-dne_upper"] >= 24)

    with pytest.raises(dne.InputError, match="may only narrow"):
        dne.dispatch(two_buses(), SPREAD, extra_functionality=extra)


def test_all_option_faults_come_at_once():
    with pytest.raises(dne.InputError) as error:
        dne.dispatch(
            two_buses(),
            SPREAD,
            limit_sample=3,
            method="best",
            cost_samples=0,
            corrective={"G": -1},
            time_limit=0,
        )
    for part in (
        "Did you mean 'limit_samples'",
        "method is 'best'",
        "cost_samples is 0",
        "'G' is -1",
        "time_limit",
    ):
        assert part in str(error.value)


def test_outages_that_split_the_grid():
    with pytest.raises(dne.InputError, match="losing 'tie' splits the grid"):
        dne.dispatch(
            two_buses(), SPREAD, branch_outages=pd.MultiIndex.from_tuples([("Line", "tie")])
        )
    with pytest.warns(dne.InputWarning, match="left out: 'tie'"):
        dne.dispatch(two_buses(), SPREAD, branch_outages="all")


def test_binding_names_each_kind():
    result = dne.dispatch(two_buses(rating=22), SPREAD, method="odne", corrective={"G": 5})
    assert list(result.binding.loc[("W", "upper"), ["constraint", "branch", "gain"]]) == [
        "branch",
        "tie",
        pytest.approx(1),
    ]
    assert result.binding.loc[("W", "lower"), "constraint"] == "reserve up"
    free = dne.dispatch(two_buses(), SPREAD, method="odne", corrective={"G": 25}).binding[
        "constraint"
    ]
    assert list(free) == ["capacity", "reserve down"]
    narrow = dne.dispatch(two_buses(rating=40), SPREAD, widen=False).binding.loc[("W", "upper")]
    assert (narrow["branch"], narrow["room_mw"]) == ("tie", pytest.approx(6))


@pytest.mark.parametrize("outages", [None, ["l0", "l3", "l8"]])
def test_relaxing_the_named_constraint_widens_that_limit(outages):
    relieved = set()
    for seed in range(4):
        network, history, corrective = random_grid(seed, rating=1.4 if outages else 1.0)
        options = {"corrective": corrective, "branch_outages": outages}
        result = dne.dispatch(network, history, **options)
        named = result.binding.query("branch != '' and gain > 0")
        for (unit, side), reason in named.iterrows():
            wider, relaxed = result.limits.copy(), network.copy()
            wider.loc[unit, side] += 0.009 * reason["gain"] * (1 if side == "upper" else -1)
            assert not dne.verify(network, wider, result.base_points, **options)
            relaxed.lines.loc[reason["branch"], "s_nom"] += 0.01
            assert dne.verify(relaxed, wider, result.base_points, **options)
            relieved.add(reason["constraint"])
    assert ("branch after outage" if outages else "branch") in relieved


def test_apply_limits_binds_an_ordinary_optimisation():
    network = two_buses(snapshots=2)
    network.optimize(log_to_console=False)
    result = dne.dispatch(network, history_of({"W": [-8, -5]}), widen=False)
    capped = dne.apply_limits(network, result)
    capped.optimize(log_to_console=False)
    assert list(capped.generators_t.p["W"]) == pytest.approx([15, 20])
    assert network.generators_t.p_max_pu.empty


def test_dispatch_blocks_of_two_periods_share_one_program():
    """G ramps 10 MW, so it starts higher for the second hour, in which the tie stops the wind."""
    network = two_buses(snapshots=2)
    network.lines_t.s_max_pu["tie"] = [1.0, 0.05]
    system = prepare(network, history_of({"W": [0]}), slice(None), Options()).system
    first, second = (system.period(at, system.state_before(at)) for at in range(2))
    limits, program = FlowLimits(first, ShiftFactors(first.grid)), Program(Clock())
    blocks = [
        DispatchBlock.within(program, limits.of(each), each.base_case) for each in (first, second)
    ]
    units = np.array([each.columns[0] for each in blocks])
    program.set_costs(units, 10.0)
    program.add_rows(units, [-1, 1], upper=10.0)
    assert all(each.solve() for each in blocks)
    assert [list(each.output) for each in blocks] == [[85, 15], [95, 5]]
