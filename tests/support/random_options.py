"""Random grids with random options. Lowered thresholds give small grids the paths of large ones."""

import numpy as np
from grids import random_grid

METHODS = ["coverage", "energy", "cost", "cost", "cost", "odne", "forecast", "pro-rata"]
LOWERED = {
    "limits.security.corners.MOST_FARMS": 1,
    "limits.security.prover.MOST_PAIRS": 0,
    "limits.security.affine._MOST_BOXES": 1,
    "limits.security.flow_limits._DENSE_ENTRIES": 0,
    "limits.fast.algorithm._MOST_CORRECTIONS": 0,
    "limits.fast.participation.MANY_UNITS": 0,
    "limits.fast.objectives.MANY_UNITS": 0,
    "limits.fast.counting.search._MANY_FARMS": 1,
    "history.scenarios.STRATA": {1: np.arange(2)},
    "model.ratings._MANY_CASES": 0,
}


def draw(random, seed, most=40):
    def chance(share=0.3):
        return bool(random.random() < share)

    count = int(random.choice([2, 3, 4, 4, 6, random.integers(7, 41), random.integers(13, 41)]))
    count = min(count, most)
    outages, link, hold = ["l0", "l3"][: random.integers(1, 3)] * chance(), chance(0.2), chance(0.2)
    rating = random.uniform(0.5 if hold else 0.9, 1.3) + 0.4 * bool(outages)
    network, history, corrective = random_grid(
        seed,
        count,
        12,
        chance(0.2),
        link,
        rating,
        buses=int(random.choice([7, 12, 20] if count > 12 else [7])),
    )
    network.storage_units["marginal_cost"] = 0.0  # the oracle's costs have no kink
    plants, farms = network.generators, list(history.actual)
    if chance(0.5):
        plants.loc[farms[-1], "bus"] = plants.at[farms[-2], "bus"] if count > 2 else "b1"
    method, scale = str(random.choice(METHODS)), random.uniform(0.3, 1.5)
    options = {
        "method": method,
        "corrective": {name: scale * reach for name, reach in corrective.items()},
        "branch_outages": outages,
        "emergency_factor": float(random.choice([1, 1.2])),
        "existing_overloads": "hold" if hold else "refuse",
        "curtailment_price": {farms[0]: 80} if chance(0.2) else float(random.choice([0, 30])),
        "shortfall_price": float(random.choice([0, 60, 400])),
        "unserved_price": float(random.choice([200, 3000])),
        "lower_weight": float(random.choice([0.3, 1, 3])),
        "widen": chance(0.7),
        "sampling": str(random.choice(["nearest", "random"])),
        "cost_samples": 12,
        "verify": True,
    }
    if chance():
        plants.loc[["g1", "g2"], ["ramp_limit_up", "ramp_limit_down"]] = 0.3
        options |= {"previous": {"g1": 30.0, "g2": 40.0}, "strict_ramps": chance(0.5)}
    if chance():
        options["interfaces"] = {"cut": {"branches": {"l1": 1, "l4": -0.5}, "min": -30, "max": 25}}
    if method == "cost" and chance(0.45):
        labels = random.integers(0, 3, count)
        chosen = {
            name: [each for each in np.array(farms)[labels == at] if not link or each != "w0"]
            for at, name in enumerate("AB")
        }
        options["groups"] = {name: members for name, members in chosen.items() if members}
    if method == "pro-rata" and chance(0.6):
        options["priority"] = dict(
            zip(farms[1:], random.integers(1, 3, count).tolist(), strict=False)
        )
    if count <= 3 and not options.get("groups") and chance(0.15):
        options["algorithm"] = "paper"
    elif chance(0.1):
        options["solver_options"] = {"random_seed": 1}
    if chance(0.05) and not link:
        network.buses[["v_nom", "v_mag_pu_min", "v_mag_pu_max"]] = 20.0, 0.97, 1.02
        network.lines["r"], options["ac"] = network.lines["x"] / 3, True
    most_upper = 0.45 * plants.p_nom[farms].sum() if chance(0.15) else np.inf
    if most_upper < np.inf:
        options["extra_functionality"] = lambda n, _: n.model.add_constraints(
            n.model["Generator-dne_upper"].sum() <= most_upper, name="permit"
        )
    return network, history, options, most_upper


def lower_some_thresholds(random, monkeypatch):
    for name, value in LOWERED.items() if random.random() < 0.6 else ():
        if random.random() < 0.5:
            monkeypatch.setattr(f"dne_pypsa.{name}", value)
