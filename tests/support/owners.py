"""Seeded grids with envelopes, uncontrolled loads and roofs, and checks that share no code."""

import itertools

import numpy as np
import pandas as pd
from oracle import Oracle
from random_options import draw
from sites import BUSES, PLANTS, TIMES

import dne_pypsa as dne


def with_columns(history, **columns):
    """Each is a forecast and its errors."""
    forecast = history.forecast.assign(**{name: mw for name, (mw, _) in columns.items()})
    actual = history.actual.assign(**{name: mw + errors for name, (mw, errors) in columns.items()})
    return dne.History(forecast, actual)


def mixed(random, seed):
    """`random_options.draw`, with some of each sort."""
    network, history, options, most_upper = draw(random, seed, most=3)
    buses = network.buses.index.drop("island", errors="ignore")
    rows = len(history)
    loads = network.loads.p_set
    sorts = random.permutation(["load", "zone", "roof"])[: random.integers(0, 4)]
    columns, zones = {}, {}
    if "load" in sorts:
        columns["b0"] = loads["b0"], random.normal(0, random.choice([1, 6]), rows).clip(-15)
        zones["b0"] = ["b0"]
    if "zone" in sorts:
        zones["town"] = ["b2", "b3", "b5"]
        columns["town"] = loads[zones["town"]].sum(), random.normal(0, 4, rows)
    if "roof" in sorts:
        network.add("Generator", "roof", bus=random.choice(buses), p_nom=12, p_max_pu=0.5)
        columns["roof"] = 6.0, random.uniform(-5, 5, rows)
        zones["roof"] = ["roof"]
    options["uncontrolled"] = zones
    if not zones or (random.random() < 0.4 and not options.get("groups")):
        network.add("Load", "hub", bus=random.choice(buses), p_set=random.uniform(0, 8))
        network.add("StorageUnit", "owned", bus=random.choice(buses), p_nom=20, p_set=3.0)
        options["envelopes"] = {"hub": (-random.uniform(8, 30), 0), "owned": (-12, 15)}
        options |= {"method": "pro-rata", "groups": None}
        if random.random() < 0.5:
            names = ["w0", "hub", "owned"]
            options["priority"] = dict(zip(names, random.integers(1, 4, 3).tolist(), strict=True))
    return network, with_columns(history, **columns), options, most_upper


def worst_corner(network, options, result):
    """The most MW by which the best dispatch breaks a row, over every corner that is claimed."""
    plain = network.copy()
    plain.remove("Generator", plain.generators.index.intersection(["roof"]))
    plain.remove("StorageUnit", plain.storage_units.index.intersection(["owned"]))
    feeds = {"roof": {"roof": 1.0}, "owned": {"owned": 1.0}, "hub": {"hub": 1.0}}
    for zone, members in options["uncontrolled"].items():
        if zone != "roof":
            loads = network.loads.p_set[members]
            feeds[zone] = dict(-loads / loads.sum())
            plain.loads.loc[members, "p_set"] = 0.0
    plain.remove("Load", plain.loads.index.intersection(["hub"]))
    plants = [name for name in result.limits.index if name.startswith("w")]
    oracle = Oracle(plain, plants, options, result.overloads)
    ranges = pd.concat(
        [result.limits, result.uncontrolled_ranges][
            : 1 + bool(feeds.keys() & options["uncontrolled"])
        ]
    )
    homes = pd.concat([network.generators.bus, network.storage_units.bus, network.loads.bus])
    for name in ranges.index.drop(plants):
        column = pd.Series(feeds[name]).groupby(homes).sum().reindex(network.buses.index)
        oracle.injection = np.c_[oracle.injection, column.fillna(0)]
        oracle.cost = np.r_[oracle.cost, 0]
    base = result.base_points[oracle.units].to_numpy()
    corners = np.array(list(itertools.product(*map(set, ranges.to_numpy()))))
    for group, members in (options.get("groups") or {}).items():
        # What is left of the corners, and the edges' points at which a total meets its range.
        own = ranges.index.isin(members)
        ends = result.group_limits.loc[group].to_numpy()
        moved = []
        for at, end in itertools.product(np.flatnonzero(own), ends):
            moved.append(corners.copy())
            moved[-1][:, at] += end - corners[:, own].sum(1)
        corners = np.unique(np.vstack([corners, *moved]), axis=0)
        totals = corners[:, own].sum(1)
        is_in = (corners >= ranges["lower"].to_numpy() - 1e-9).all(1) & (totals >= ends[0] - 1e-9)
        is_in &= (corners <= ranges["upper"].to_numpy() + 1e-9).all(1) & (totals <= ends[1] + 1e-9)
        corners = corners[is_in]
    return max(oracle.breach(base, corner)[0] for corner in corners)


def hold_to_toolkit(site, points=200):
    """Two loads have envelopes, three more are a zone, and the last plant is a roof."""
    random = site.random
    network = site.network
    is_pypsa = hasattr(network, "optimize")
    names = [f"b{at}" if is_pypsa else f"load:{at}" for at in range(BUSES)]
    hub, battery, *zone = random.permutation(range(1, BUSES))[:5]
    forecast = pd.DataFrame(site.observed.to_numpy()[:1].repeat(30, 0), columns=PLANTS)
    forecast["town"] = site.loads[0, zone].sum()
    spread = np.r_[0.2, 0.2, 0.1, 0.1] * np.r_[np.full(3, site.size), forecast["town"][0]]
    actual = (forecast + random.normal(0, spread, forecast.shape)).clip(
        0, [site.size] * 3 + [9], axis=1
    )
    options = site.options | {
        "ac": True,
        "existing_overloads": "hold",
        "power_factor": dict.fromkeys(PLANTS, site.factor),
        "envelopes": {names[hub]: (-random.uniform(1, 12), 0), names[battery]: (-6, 6)},
        "uncontrolled": [PLANTS[-1], {"town": [names[at] for at in zone]}],
        "latest_forecast": forecast[:1].set_axis(TIMES[:1]),
        "priority": {names[battery]: 1} if random.random() < 0.3 else None,
    }
    if is_pypsa:
        network.generators.loc["grid", ["p_nom", "p_min_pu"]] = 100, -1
    site.ac = True
    result = dne.dispatch(network, dne.History(forecast, actual), **options)
    ranges = pd.concat([result.limits, result.uncontrolled_ranges])
    shares = random.uniform(-1, 2, (points, len(ranges))).clip(0, 1)  # many lie at an end
    drawn = pd.DataFrame(
        ranges["lower"].to_numpy() + shares * np.diff(ranges, axis=1).T, columns=ranges.index
    )
    first = np.zeros(points, int)
    power = site.drawn(first, first, 0.0 * first, drawn[PLANTS].to_numpy())
    loads = site.loads[0]
    for at in hub, battery:
        power[:, at] -= loads[at] + drawn[names[at]].to_numpy()
    power[:, zone] += np.outer(drawn["town"], loads[zone] / loads[zone].sum()) - loads[zone]
    voltages, loadings = site.flow(first, power)
    return result, options, voltages, loadings
