"""The whole problem written out: every corner and outage, in bus angles, solved by SciPy.

It reads the PyPSA tables itself and uses nothing of the package.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp


class BruteForce:
    def __init__(self, network, farms, corrective, outages=(), factor=1.0, interfaces=()):
        self.network, self.farms, self.corrective = network, list(farms), corrective
        self.outages, self.factor, self.interfaces = outages, factor, interfaces
        self.units, self.feeds = {}, {}
        for name, unit in network.generators.iterrows():
            self.feeds[name] = [(unit.bus, 1.0)]
            if name not in self.farms:
                self.units[name] = unit.p_min_pu * unit.p_nom, unit.p_nom
        for name, link in network.links.iterrows():
            self.feeds[name] = [(link.bus0, -1.0), (link.bus1, link.efficiency)]
            self.units[name] = link.p_min_pu * link.p_nom, link.p_nom
        for name, unit in network.storage_units.iterrows():
            self.feeds[name] = [(unit.bus, 1.0)]
            charge, size = unit.state_of_charge_initial, unit.p_nom * unit.max_hours
            self.units[name] = (
                -min(unit.p_nom, (size - charge) / unit.efficiency_store),
                min(unit.p_nom, charge * unit.efficiency_dispatch),
            )
        self.lines = list(network.lines.itertuples())
        self.demand = network.loads.groupby("bus")["p_set"].sum()

    def _variable(self, low=-np.inf, high=np.inf, cost=0.0, whole=False):
        self.columns.append((low, high, cost, whole))
        return len(self.columns) - 1

    def _row(self, terms, low=-np.inf, high=np.inf):
        self.entries += [(len(self.bounds), column, value) for column, value in terms]
        self.bounds.append((low, high))

    def _power_flow(self, outputs):
        for lost in None, *self.outages:
            angle = {bus: self._variable() for bus in self.network.buses.index}
            into, flows = {bus: [] for bus in angle}, {}
            for name, column in outputs.items():
                for bus, weight in self.feeds[name]:
                    into[bus].append((column, weight))
            for line in self.lines:
                if line.Index != lost:
                    rating = line.s_nom * (self.factor if lost else 1)
                    if lost and getattr(line, "s_nom_emergency", np.nan) > 0:
                        rating = line.s_nom_emergency
                    flow = flows[line.Index] = self._variable(-rating, rating)
                    self._row([(flow, line.x), (angle[line.bus0], -1), (angle[line.bus1], 1)], 0, 0)
                    into[line.bus0].append((flow, -1))
                    into[line.bus1].append((flow, 1))
            for bus, terms in into.items():
                self._row(terms, *[self.demand.get(bus, 0)] * 2)
            for cut in () if lost else self.interfaces:
                terms = [(flows[name], weight) for name, weight in cut["branches"].items()]
                self._row(terms, cut.get("min", -np.inf), cut.get("max", np.inf))

    def _corrected(self, wind):
        outputs = {name: self._variable(*limits) for name, limits in self.units.items()}
        for name, column in outputs.items():
            reach = self.corrective[name]
            self._row([(column, 1), (self.base[name], -1)], -reach, reach)
        self._power_flow(outputs | dict(zip(self.farms, wind, strict=True)))
        return outputs

    def _start(self, limits=None, base_points=None):
        self.columns, self.entries, self.bounds = [], [], []
        farms = self.network.generators.loc[self.farms]
        if base_points is None:
            self.base = {name: self._variable(*limits) for name, limits in self.units.items()}
            scheduled = {
                name: self._variable(0, farm.p_nom * farm.p_max_pu)
                for name, farm in farms.iterrows()
            }
            self._power_flow(self.base | scheduled)
        else:
            self.base = {name: self._variable(value, value) for name, value in base_points.items()}
        if limits is None:
            sides = [[self._variable(0, size), self._variable(0, size)] for size in farms.p_nom]
        else:
            sides = [
                [self._variable(each, each) for each in limits.loc[name]] for name in self.farms
            ]
        for lower, upper in sides:
            self._row([(upper, 1), (lower, -1)], 0)
        for corner in itertools.product(*sides):
            self._corrected(corner)
        return sides, farms.p_nom

    def _solve(self):
        low, high, cost, whole = np.array(self.columns, dtype=float).T
        rows, columns, values = zip(*self.entries, strict=True)
        matrix = sparse.csr_array((values, (rows, columns)), (len(self.bounds), len(cost)))
        constraints = LinearConstraint(matrix, *np.array(self.bounds).T)
        options = {"mip_rel_gap": 0, "presolve": not whole.any()}
        result = milp(
            cost,
            constraints=constraints,
            integrality=whole,
            bounds=Bounds(low, high),
            options=options,
        )
        assert result.status in (0, 2), result.message
        self.solution = result.x
        return result.fun

    def least_missed(self, samples):
        sides, capacity = self._start()
        for sample in samples.to_numpy():
            missed = self._variable(0, 1, 1, whole=True)
            for (lower, upper), value, size in zip(sides, sample, capacity, strict=True):
                self._row([(upper, 1), (missed, size)], value)
                self._row([(lower, 1), (missed, -size)], high=value)
        return round(self._solve())

    def least_energy(self, samples, lower_weight):
        sides, _ = self._start()
        for sample in samples.to_numpy():
            for (lower, upper), value in zip(sides, sample, strict=True):
                self._row([(upper, 1), (self._variable(0, cost=1), 1)], value)
                self._row([(lower, 1), (self._variable(0, cost=lower_weight), -1)], high=value)
        return self._solve() / len(samples)

    def _burn(self, wind):
        tables = self.network.generators, self.network.links, self.network.storage_units
        prices = pd.concat([table.marginal_cost for table in tables])
        for name, column in self._corrected(wind).items():
            self._row([(self._variable(0, cost=prices[name]), 1), (column, -1)], 0)

    def least_cost(self, limits, samples, base_points=None):
        self._start(limits, base_points)
        for sample in samples.clip(limits["lower"], limits["upper"], axis=1).to_numpy():
            self._burn([self._variable(value, value) for value in sample])
        return self._solve() / len(samples)

    def least_total_cost(self, samples, prices, limits=None, base_points=None):
        """Every sample has its own dispatch, and its own MW above and below each limit."""
        curtailment, shortfall, unserved = prices
        sides, _ = self._start(limits, base_points)
        for sample in samples.to_numpy():
            wind = []
            for (lower, upper), value in zip(sides, sample, strict=True):
                spilled = self._variable(0, cost=curtailment)
                shed, seen = self._variable(0, cost=unserved), self._variable(0)
                self._row([(spilled, 1), (upper, 1)], value)
                self._row([(self._variable(0, cost=shortfall), 1), (lower, -1)], -value)
                self._row([(seen, 1), (spilled, 1), (shed, -1)], value, value)
                wind.append(seen)
            self._burn(wind)
        return self._solve() / len(samples)

    def is_secure(self, limits, base_points):
        self._start(limits, base_points)
        return self._solve() is not None

    def corrective_dispatch(self, outputs, base_points):
        """Units' outputs that serve the farms' `outputs`."""
        self.columns, self.entries, self.bounds = [], [], []
        self.base = {name: self._variable(value, value) for name, value in base_points.items()}
        units = self._corrected([self._variable(value, value) for value in outputs])
        assert self._solve() is not None
        return pd.Series({name: self.solution[column] for name, column in units.items()})
