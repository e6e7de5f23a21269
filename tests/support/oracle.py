"""A period with all its options, as plain matrices for SciPy. It uses nothing of the package.

Unlike `BruteForce` it also serves for many farms, where it hunts for the worst vertex.
"""

import itertools

import numpy as np
import pandas as pd
from brute_force import BruteForce
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp


def shift_factors(network, lost):
    """Lines by buses, and the buses of each island, with one line really taken out."""
    buses, lines = network.buses.index, network.lines
    ends = [np.eye(len(buses))[buses.get_indexer(lines[end])] for end in ("bus0", "bus1")]
    by_angle = (ends[0] - ends[1]) * ((lines.index != lost) / lines.x).to_numpy()[:, None]
    laplacian = (ends[0] - ends[1]).T @ by_angle
    labels = sparse.csgraph.connected_components(laplacian != 0)[1]
    return by_angle @ np.linalg.pinv(laplacian), np.eye(labels.max() + 1)[labels].T


class Oracle:
    def __init__(self, network, farms, options, overloads=None):
        tables = BruteForce(network, farms, options["corrective"])
        self.units, self.farms, self.options = list(tables.units), list(farms), options
        self.count, buses = len(self.units), network.buses.index
        self.injection = np.zeros((len(buses), self.count + len(self.farms)))
        for at, name in enumerate(self.units + self.farms):
            for bus, weight in tables.feeds[name]:
                self.injection[buses.get_loc(bus), at] = weight
        self.demand = tables.demand.reindex(buses, fill_value=0).to_numpy()
        held = {} if overloads is None else overloads.set_index(["branch", "outage"])["overload_mw"]
        self._add_flows(network, held)
        low, high = np.array(list(tables.units.values()), float).T
        ramp = (network.generators.ramp_limit_up * network.generators.p_nom).reindex(self.units)
        before = pd.Series(options.get("previous", {}), dtype=float).reindex(self.units)
        self.base_range = np.fmax(low, before - ramp), np.fmin(high, before + ramp)
        self.range = self.base_range if options.get("strict_ramps") else (low, high)
        self.reach = pd.Series(options["corrective"])[self.units].to_numpy()
        plants = network.generators.loc[self.farms]
        self.capacity, self.forecast = (
            plants.p_nom.to_numpy(),
            (plants.p_nom * plants.p_max_pu).to_numpy(),
        )
        priced = [network.generators, network.links, network.storage_units]
        self.cost = pd.concat([each.marginal_cost for each in priced])[
            self.units + self.farms
        ].to_numpy()
        price = options["curtailment_price"]
        self.price = pd.Series(price, self.farms, dtype=float).fillna(0).to_numpy()

    def _add_flows(self, network, held):
        rows, limits, options = [], [], self.options
        for lost in None, *options.get("branch_outages", ()):
            factors, islands = shift_factors(network, lost)
            rating = network.lines.s_nom * (options["emergency_factor"] if lost else 1)
            bounded = [
                (name, row, -mw, mw)
                for (name, mw), row in zip(rating.items(), factors, strict=True)
            ]
            for name, cut in {} if lost else options.get("interfaces", {}).items():
                weights = pd.Series(cut["branches"]).reindex(rating.index, fill_value=0)
                bounded.append((name, weights.to_numpy() @ factors, cut["min"], cut["max"]))
            for name, row, least, most in bounded:
                more = held.get((name, lost or ""), 0)
                rows, limits = [*rows, row, -row], [*limits, most + more, more - least]
            self.islands = islands
        self.flows, self.limits = np.array(rows), np.array(limits)

    def windows(self, base):
        return [np.clip(base + side * self.reach, *self.range) for side in (-1, 1)]

    def _dispatch(self, low, high, cost, shed_cost=None):
        """Columns, then load shed by bus. With no `shed_cost`, all rows may give at 1 per MW."""
        inject = np.c_[self.injection, np.eye(len(self.demand))]
        on_rows = np.r_[self.flows, self.islands, -self.islands]
        limits = np.r_[self.limits, np.zeros(2 * len(self.islands))] + on_rows @ self.demand
        hard = shed_cost is not None
        bounds = np.c_[
            np.r_[low, 0 * self.demand, 0], np.r_[high, hard * self.demand, 0 if hard else np.inf]
        ]
        costs = np.r_[cost, np.full(len(self.demand), shed_cost or 0), 1]
        self._on_farms = on_rows @ self.injection[:, self.count :]
        return linprog(costs, np.c_[on_rows @ inject, -np.ones(len(limits))], limits, bounds=bounds)

    def has_base_case(self):
        low, high = self.base_range
        span = np.r_[low, 0 * self.forecast], np.r_[high, self.forecast]
        return self._dispatch(*span, 0 * self.cost).fun < 1e-7

    def breach(self, base, output):
        """The least MW by which some row breaks, and the direction in which that grows."""
        low, high = self.windows(base)
        found = self._dispatch(np.r_[low, output], np.r_[high, output], 0 * self.cost)
        return found.fun, -found.ineqlin.marginals @ self._on_farms

    def worst_breach(self, result, random):
        """At every corner of a few farms, and by climbing from many vertices."""
        base, (lower, upper) = result.base_points[self.units].to_numpy(), result.limits.to_numpy().T
        groups = self.options.get("groups", {})
        members = np.array(
            [np.isin(self.farms, groups[each]) for each in result.group_limits.index], float
        )
        cuts = (
            (
                np.r_[members, -members],
                np.r_[result.group_limits["upper"], -result.group_limits["lower"]] + 1e-9,
            )
            if groups
            else ()
        )

        def vertex(direction):
            if not groups:
                return np.where(direction > 0, upper, lower)
            return linprog(-direction, *cuts, bounds=np.c_[lower, upper]).x

        shifts = self.flows @ self.injection[:, self.count :]
        shifts = (
            shifts
            - np.median(shifts, axis=1, keepdims=True)
            + 1e-9 * random.normal(size=shifts.shape)
        )
        starts = [np.ones(len(lower)), -np.ones(len(lower)), *random.permutation(shifts)[:30]]
        starts += map(
            np.array, itertools.product((-1.0, 1.0), repeat=len(lower) * (len(lower) <= 6))
        )
        worst, todo, seen = 0.0, [vertex(each) for each in starts if len(each)], set()
        while todo:
            if (output := todo.pop()).tobytes() not in seen:
                seen.add(output.tobytes())
                megawatts, direction = self.breach(base, output)
                worst = max(worst, megawatts)
                todo += [vertex(direction)] * bool(megawatts > 0)
        return worst

    def operated(self, base, output, available):
        """The total cost: a corrective dispatch, or else the least shedding, then curtailment."""
        (low, high), unserved = self.windows(base), self.options["unserved_price"]
        found = self._dispatch(np.r_[low, output], np.r_[high, output], self.cost, 1e7)
        width, shed = len(self.cost), slice(len(self.cost), -1)
        if found.status or found.x[shed].sum() > 1e-6:
            first = self.cost - 1e5 * (np.arange(width) >= self.count)
            found = self._dispatch(np.r_[low, 0 * output], np.r_[high, output], first, 1e9)
        if found.status:
            return np.nan  # power has to be dumped
        spilled = available - found.x[self.count : width]
        return self.cost @ found.x[:width] + self.price @ spilled + unserved * found.x[shed].sum()

    def objective(self, method, result, samples):
        """What a method minimises, for any result's limits and base points."""
        lower, upper = result.limits.to_numpy().T
        above, below = (samples - upper).clip(0), (lower - samples).clip(0)
        if method == "coverage":
            return ((above + below).max(1) > 1e-6).sum()
        if method == "energy":
            return (above + self.options["lower_weight"] * below).sum(1).mean()
        base = result.base_points[self.units].to_numpy()
        costs = [self.operated(base, np.minimum(each, upper), each) for each in samples]
        return np.mean(costs) + self.options["shortfall_price"] * below.sum(1).mean()

    def bound(self, method, samples, most_upper):
        """The least objective, with every corner written out. For "cost", farms may hold back."""
        columns, rows, farms = [], [], len(self.farms)

        def new(low, high, cost=0.0, whole=0):
            added = np.column_stack(np.broadcast_arrays(low, high, cost, whole))
            columns.extend(added)
            return np.arange(len(columns) - len(added), len(columns))

        def require(low, high, *terms):
            rows.append((low, high, terms))

        def dispatch(units, wind, *shed):
            for on, low, high in (self.flows, -np.inf, self.limits), (self.islands, 0, 0):
                terms = [(np.r_[units, wind], on @ self.injection), *((each, on) for each in shed)]
                require(low + on @ self.demand, high + on @ self.demand, *terms)

        def corrected(weight=0.0):
            units, same = new(*self.range, weight * self.cost[: self.count]), np.eye(self.count)
            require(-self.reach, self.reach, (units, same), (base, -same))
            return units

        base, one, share = new(*self.base_range), np.eye(farms), 1 / len(samples)
        dispatch(base, new(0, self.forecast))
        lower, upper = new(0, self.capacity), new(0, self.capacity)
        require(0, np.inf, (upper, one), (lower, -one))
        require(0, most_upper, (upper, np.ones((1, farms))))
        for corner in itertools.product(*zip(lower, upper, strict=True)):
            dispatch(corrected(), corner)
        for sample in samples:
            if method == "coverage":
                outside = [(new(0, 1, 1.0, 1), self.capacity[:, None])] * 2
            else:
                weights = (
                    (1, self.options["lower_weight"])
                    if method == "energy"
                    else (self.price, self.options["shortfall_price"])
                )
                outside = [(new(0, self.capacity, share * each), one) for each in weights]
            require(sample, np.inf, (upper, one), outside[0])
            require(-sample, np.inf, (lower, -one), outside[1])
            if method == "cost":
                price = share * self.options["unserved_price"]
                wind, made_up = (
                    new(0, self.capacity, share * self.cost[self.count :]),
                    new(0, self.capacity, price),
                )
                require(sample, sample, (wind, one), outside[0], (made_up, -one))
                dispatch(corrected(share), wind, new(0, self.demand, price))
        constraints = []
        for low, high, terms in rows:
            matrix = np.zeros((len(terms[0][1]), len(columns)))
            for at, weights in terms:
                matrix[:, at] += weights
            constraints.append(LinearConstraint(sparse.csr_array(matrix), low, high))
        low, high, cost, whole = np.array(columns).T
        settings = {"mip_rel_gap": 0, "presolve": False}
        return milp(
            cost,
            integrality=whole,
            bounds=Bounds(low, high),
            constraints=constraints,
            options=settings,
        ).fun
