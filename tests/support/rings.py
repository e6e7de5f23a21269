"""Seeded, lossy 110 kV rings with chords, three units and some farms, for either toolkit."""

import numpy as np
import pandas as pd
from scipy import optimize

import dne_pypsa as dne

KV, BAND = 110.0, (0.95, 1.05)


class Ring:
    """As plain numbers. `excess` comes from the toolkit's own power flow."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.count = count = int(random.integers(8, 15))
        chords = [(at, (at + random.integers(2, count - 2)) % count) for at in range(0, count, 4)]
        self.ends = np.array([(at, (at + 1) % count) for at in range(count)] + chords).T
        self.km = random.uniform(8, 40, self.ends.shape[1])
        self.kiloamperes = random.uniform(0.1, 0.26, len(self.km))
        self.load = random.uniform(4, 20, count - 1)
        self.reactive = self.load * random.uniform(0.1, 0.3)
        sites = random.permutation(count - 1) + 1
        self.unit_sites, self.farm_sites = sites[:3], sites[3 : random.integers(5, 8)]
        self.prices, self.unit_size = random.uniform(20, 80, 3), 80.0
        self.units = [f"unit{at}" for at in self.unit_sites]
        self.farms = [f"farm{at}" for at in self.farm_sites]
        self.size, self.forecast = 120.0, 40.0
        past = pd.DataFrame(self.forecast, pd.date_range("2019", periods=50, freq="h"), self.farms)
        actual = past + random.normal(0, 20, past.shape)
        self.history = dne.History(past, actual.clip(0, self.size))
        self.network = self.build()

    def _estimate(self, units, farms):
        """`excess` from a plain iteration, since the toolkits are too slow to optimise with."""
        start, end = self.ends
        series, shunt = KV**2 / (self.km * (0.12 + 0.4j)), 1j * KV**2 * 1.41e-6 * self.km
        matrix = np.zeros((self.count, self.count), complex)
        for here, there in (start, end), (end, start):
            np.add.at(matrix, (here, here), series + shunt)
            np.add.at(matrix, (here, there), -series)
        power = np.r_[0, -self.load - 1j * self.reactive]
        power[self.unit_sites] += units
        power[self.farm_sites] += farms
        inverse, voltage = np.linalg.inv(matrix[1:, 1:]), np.full(self.count, 1.02 + 0j)
        for _ in range(15):
            voltage[1:] = inverse @ ((power / voltage)[1:].conj() - 1.02 * matrix[1:, 0])
        near, far = voltage[self.ends], voltage[self.ends[::-1]]
        flows = abs(series * (near - far) + shunt * near) * abs(near) ** self.rates_power
        loadings = 100 * flows.max(0) / (np.sqrt(3) * KV * self.kiloamperes)
        return self._in_tolerances(voltage, loadings)

    def least_excess(self, farms):
        """In tolerances: what the toolkit finds at the kindest output of the units."""
        found = optimize.minimize(
            lambda x: x[3],
            [0.3, 0.3, 0.3, 5],
            method="SLSQP",
            bounds=[(0, 1)] * 3 + [(-0.05, 99)],
            constraints={
                "type": "ineq",
                "fun": lambda x: x[3] - self._estimate(self.unit_size * x[:3], farms) / 100,
            },
        )
        if 100 * found.x[3] > 10:  # far more than the estimate is ever off
            return 100 * found.x[3]
        return self.excess(self.unit_size * found.x[:3], farms).max()

    def _in_tolerances(self, voltages, loadings):
        return np.r_[(abs(abs(voltages) - 1) - 0.05) / 5e-4, (loadings - 100) / 0.1]


class PandapowerRing(Ring):
    rates_power = False

    def build(self):
        import pandapower as pp

        net = pp.create_empty_network()
        pp.create_buses(net, self.count, KV, min_vm_pu=BAND[0], max_vm_pu=BAND[1])
        pp.create_lines_from_parameters(net, *self.ends, self.km, 0.12, 0.4, 9, self.kiloamperes)
        pp.create_loads(net, range(1, self.count), self.load, self.reactive)
        pp.create_ext_grid(net, 0, 1.02, name="grid", min_p_mw=-500, max_p_mw=500)
        pp.create_poly_cost(net, 0, "ext_grid", 50)
        limits = {"min_p_mw": 0.0, "max_p_mw": self.unit_size, "controllable": True}
        units = pp.create_sgens(net, self.unit_sites, 30, name=self.units, **limits)
        pp.create_poly_costs(net, units, "sgen", self.prices)
        own = {"name": self.farms, "max_p_mw": self.size, "controllable": False}
        pp.create_sgens(net, self.farm_sites, self.forecast, **own)
        return net

    def excess(self, units, farms):
        import pandapower as pp

        if not hasattr(self, "scratch"):
            self.scratch = self.build()
        net = self.scratch
        net.sgen["p_mw"] = np.r_[units, farms]
        pp.runpp(net, numba=False, recycle={"bus_pq": True, "gen": False, "trafo": False})
        return self._in_tolerances(net.res_bus["vm_pu"], net.res_line["loading_percent"])


class PypsaRing(Ring):
    rates_power = True

    def build(self):
        import pypsa

        network = pypsa.Network()
        buses = np.array([f"b{at}" for at in range(self.count)])
        band = {"v_mag_pu_min": BAND[0], "v_mag_pu_max": BAND[1], "v_mag_pu_set": 1.02}
        network.add("Bus", buses, v_nom=KV, **band)
        ohms = {"r": 0.12 * self.km, "x": 0.4 * self.km, "b": 2.82e-6 * self.km}
        ends = {"bus0": buses[self.ends[0]], "bus1": buses[self.ends[1]]}
        lines = [f"l{at}" for at in range(len(self.km))]
        network.add("Line", lines, s_nom=np.sqrt(3) * KV * self.kiloamperes, **ohms, **ends)
        network.add("Load", buses[1:], bus=buses[1:], p_set=self.load, q_set=self.reactive)
        grid = {"p_nom": 500, "p_min_pu": -1, "marginal_cost": 50, "control": "Slack"}
        network.add("Generator", "grid", bus="b0", **grid)
        own = {"p_nom": self.unit_size, "marginal_cost": self.prices}
        network.add("Generator", self.units, bus=buses[self.unit_sites], **own)
        own = {"p_nom": self.size, "p_max_pu": self.forecast / self.size}
        network.add("Generator", self.farms, bus=buses[self.farm_sites], **own)
        return network

    def excess(self, units, farms):
        if not hasattr(self, "scratch"):
            self.scratch = self.build()
            self.scratch.pf()
        network = self.scratch
        network.generators["p_set"] = np.r_[0, units, farms]
        network.sub_networks["obj"].iloc[0].pf(skip_pre=True)
        flows = network.lines_t
        power = np.maximum(np.hypot(flows.p0, flows.q0), np.hypot(flows.p1, flows.q1)).iloc[0]
        return self._in_tolerances(
            network.buses_t.v_mag_pu.iloc[0], 100 * power / network.lines.s_nom
        )
