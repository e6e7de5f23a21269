"""Random PyPSA networks, against PyPSA's own `optimize` and `lpf`."""

import numpy as np
import pandas as pd
import pytest
from generated import FARMS, Trial, history_around, meshed, seeds
from grids import empty_network

import dne_pypsa as dne
from dne_pypsa.adapters.pypsa import attributes
from dne_pypsa.adapters.pypsa.tables import Reader

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]
PIECEWISE = hasattr(empty_network().c.generators, "piecewise")
QUIET = {
    "log_to_console": False,
    "progress": False,
    "mip_rel_gap": 0.0,
    "qp_iteration_limit": 10_000,
}


def test_every_input_attribute_is_accounted_for():
    """When PyPSA gains an attribute, this fails until `attributes` says what becomes of it."""
    network = empty_network()
    for kind in attributes.USED:
        assert set(attributes.unused(Reader(network, np.arange(1)), kind)) <= set(
            attributes.LEFT_OUT
        )
    others = [
        "Carrier",
        "GlobalConstraint",
        "LineType",
        "Process",
        "Shape",
        "SubNetwork",
        "TransformerType",
    ]
    assert set(network.all_components) == {*attributes.USED, *others}


def draw(random):
    """With one snapshot, anything; with two, nothing that ties them but the commitment."""

    def chance(share=0.3):
        return random.random() < share

    def value(low, high):
        """A number, or a series of them."""
        series = pd.Series(random.uniform(low, high, len(network.snapshots)), network.snapshots)
        return series if chance() else series.iloc[0]

    def some(**choices):
        return {name: each for name, each in choices.items() if chance()}

    def bus():
        return str(random.choice(buses))

    network, single, mixed_integer = empty_network(), chance(0.6), chance(0.5)
    network.set_snapshots(pd.date_range("2020", periods=1 if single else 2, freq="h"))
    network.snapshot_weightings = network.snapshot_weightings * random.choice([1.0, 1.0, 0.25, 3.0])
    buses, shifts = [f"b{at}" for at in range(5)], chance(0.2)
    network.add("Bus", buses, v_nom=random.choice([110.0, 220.0], 5))
    for at, (start, end) in enumerate(meshed(random, 5)):
        branch = {
            "bus0": buses[start],
            "bus1": buses[end],
            "s_nom": random.uniform(40, 90),
            **some(s_max_pu=value(0.7, 1)),
        }
        if chance(0.1):
            steps = {"tap_position": random.integers(-3, 4), "num_parallel": random.integers(1, 3)}
            network.add("Transformer", f"e{at}", type="100 MVA 220/110 kV", **steps, **branch)
        elif chance():
            more = some(tap_ratio=random.uniform(0.9, 1.1), r=0.01, b=-0.02, g=0.01, tap_side=1)
            shift = shifts * random.uniform(-1, 1)
            network.add(
                "Transformer",
                f"e{at}",
                x=random.uniform(0.03, 0.1),
                phase_shift=shift,
                **more,
                **branch,
            )
        elif chance():
            size = {"length": random.uniform(20, 60), "num_parallel": random.uniform(1, 2)}
            network.add("Line", f"e{at}", type="Al/St 240/40 2-bundle 220.0", **size, **branch)
        else:
            growth = {"s_nom_extendable": True, "s_nom_min": 45.0} if chance(0.1) else {}
            network.add("Line", f"e{at}", x=random.uniform(8, 30), r=1.0, **growth, **branch)
    loads = pd.DataFrame(
        random.uniform(15, 35, (len(network.snapshots), 5)), network.snapshots, buses
    )
    network.add("Load", buses, bus=buses, p_set=loads, active=random.random(5) < 0.85)
    peakers = [f"peak {name}" for name in buses]
    network.add("Generator", peakers, bus=buses, p_nom=90, marginal_cost=random.uniform(80, 120, 5))
    network.add("Load", "infeed", bus=bus(), p_set=value(0, 5), sign=1.0)
    for name in FARMS:
        network.add(
            "Generator",
            name,
            bus=bus(),
            p_nom=80,
            p_max_pu=value(0.2, 0.7),
            **some(marginal_cost=value(-3, 3)),
        )
    corrective = {f"peak {name}": random.uniform(3, 20) for name in buses}
    for kind, name in ("Generator", "g0"), ("Generator", "g1"), ("Generator", "g2"), ("Link", "k"):
        unit = {
            "p_nom": 40.0,
            "marginal_cost": value(5, 60),
            **some(p_min_pu=value(0.05, 0.3), p_max_pu=value(0.7, 1), stand_by_cost=value(5, 50)),
        }
        if kind == "Link":
            unit |= {
                "bus0": "b0",
                "bus1": "b3",
                "efficiency": value(0.8, 1),
                "marginal_cost": value(0, 3),
            }
            unit |= {"bus2": "b1", "efficiency2": 0.1} if chance() else {}
        else:
            unit["bus"] = bus()
        # Without a correction, hindsight keeps to the ramps as `optimize` does.
        corrective[name] = 1e-7 if single else 40.0
        if mixed_integer and chance(0.6):
            unit |= {"committable": True, **some(start_up_cost=20.0, shut_down_cost=10.0)}
            if chance(0.2):
                unit["p_nom_mod"] = 20.0
                if not PIECEWISE:  # PyPSA 1.2 holds each module to the whole unit's minimum
                    unit.pop("p_min_pu", None)
            elif single and chance():
                unit |= {"up_time_before": 0, "down_time_before": 2, "ramp_limit_start_up": 0.6}
            elif PIECEWISE and kind == "Generator" and chance():
                unit["marginal_cost"] = {0.0: 0.0, 0.4: 10.0, 1.0: random.uniform(20, 60)}
        elif not mixed_integer and chance():
            unit["marginal_cost_quadratic"] = value(0.05, 0.3)
        elif kind == "Generator" and chance(0.2):
            unit |= {"sign": -1.0, "marginal_cost": -90.0} if chance(0.5) else {"p_set": 14.0}
        elif chance(0.2):
            unit |= {"p_nom_extendable": True, "p_nom_max": 30.0}
        if single and "up_time_before" not in unit and "p_set" not in unit and chance():
            unit |= {"p_init": 15.0, "ramp_limit_up": 0.2, "ramp_limit_down": 0.4}
        network.add(kind, name, **unit)
    power = some(standing_loss=0.1, marginal_cost=random.uniform(0, 70))
    network.add(
        "StorageUnit",
        "s",
        bus=bus(),
        p_nom=10,
        max_hours=3,
        state_of_charge_initial=random.uniform(5, 25),
        **power,
        **some(efficiency_store=0.9, efficiency_dispatch=0.8, inflow=value(0, 3), p_min_pu=-0.5),
    )
    network.add(
        "Store",
        "t",
        bus=bus(),
        e_nom=10,
        e_initial=random.uniform(0, 10),
        **power,
        **some(e_min_pu=value(-0.5, 0.3), e_max_pu=value(0.5, 1)),
    )
    if single:
        corrective |= {"s": 20.0, "t": 200.0}
        network.stores.loc["t", "e_set"] = 4.0 if chance() else np.nan
    else:
        network.storage_units["marginal_cost"] = network.stores["marginal_cost"] = 0.0
    return network, corrective, shifts


def flows_of_lpf(network, snapshot, outputs):
    """A snapshot for each line of `outputs`, all with the inputs of `snapshot`."""
    inputs = {
        (component.name, name): frame.loc[snapshot]
        for component in network.components
        for name, frame in component.dynamic.items()
        if not frame.empty
    }
    network.set_snapshots(outputs.index)
    for (kind, name), values in inputs.items():
        network.c[kind].dynamic[name] = pd.DataFrame([values] * len(outputs), network.snapshots)
    for kind in "Generator", "Link", "StorageUnit", "Store":
        component = network.c[kind]
        solved = component.dynamic["p0" if kind == "Link" else "p"]
        power = outputs.combine_first(solved).reindex(columns=component.static.index).fillna(0)
        component.dynamic["p_set"] = power.set_axis(network.snapshots)
    network.lpf()
    return pd.concat([network.c[kind].dynamic["p0"] for kind in ("Line", "Transformer")], axis=1)


@pytest.mark.parametrize("seed", seeds(10))
def test_generated_network(seed, tmp_path):
    random = np.random.default_rng(seed)
    network, corrective, shifts = draw(random)
    if network.optimize(**QUIET)[1] != "optimal":
        pytest.skip("PyPSA finds no optimum")
    objective = network.objective
    # PyPSA 1.2 fails on inactive units, and holds the ends of an inactive line at one angle.
    network.add("Generator", "mothballed", bus="b1", p_nom=50, active=False)
    network.add("Line", "open", bus0="b0", bus1="b2", x=1.0, s_nom=1, active=False)
    if random.random() < 0.1:
        network.export_to_netcdf(tmp_path / "network.nc")
        network = dne.read_network(tmp_path / "network.nc")
    forecast = 80 * network.get_switchable_as_dense("Generator", "p_max_pu")[FARMS]
    history, snapshot = history_around(random, forecast.iloc[-1], 80), network.snapshots[-1]
    trial = Trial(network, history, forecast, corrective=corrective)
    if not shifts:  # `optimize` ignores a phase shift in some versions
        assert trial.hindsight()["cost"] == pytest.approx(objective, rel=1e-5, abs=0.01)
    ratings = pd.concat(
        network.get_switchable_as_dense(kind, "s_max_pu").loc[snapshot]
        * network.c[kind].static["s_nom_opt"]
        for kind in ("Line", "Transformer")
    )
    outputs, _, ours = (pd.DataFrame(each) for each in zip(*trial.corners(random), strict=True))
    flows = flows_of_lpf(network, snapshot, outputs)[ours.columns]
    assert abs(flows.to_numpy() - ours.to_numpy()).max() < 1e-5
    assert (flows.abs() - ratings).max(axis=None) < 1e-5
