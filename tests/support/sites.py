"""Seeded 20 kV grids with loads and plants over time, and each toolkit's own power flow on them."""

import numpy as np
import pandas as pd
import pypsa

import dne_pypsa as dne

BAND = 0.95, 1.05
TIMES = pd.date_range("2020-06-01", periods=3, freq="h")
PLANTS = ["pv0", "pv1", "pv2"]
BUSES = 9


class Site:
    """Odd seeds are meshed. In every third, the plants alone could overload the grid."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.ends = [(int(random.integers(max(at - 3, 0), at)), at) for at in range(1, BUSES)]
        self.ends += [tuple(random.choice(BUSES, 2, False).tolist()) for _ in range(2 * (seed % 2))]
        count = len(self.ends)
        self.ohms = random.uniform(0.2, 1.6, count), random.uniform(0.4, 1.6, count)
        self.ratings = random.uniform(5, 14, count) * np.ones((len(TIMES), 1))
        if random.random() < 0.3:
            self.ratings *= random.uniform(0.8, 1.2, self.ratings.shape)
        self.source = random.uniform(1.0, 1.03, len(TIMES) if random.random() < 0.3 else 1)
        self.source = np.resize(self.source, len(TIMES))
        self.loads = random.uniform(0, 0.45, (len(TIMES), BUSES))
        self.homes = random.choice(range(1, BUSES), len(PLANTS))
        self.size = 8.0 if seed % 3 == 2 else 0.5
        shares = random.uniform(0, 1, (len(TIMES), len(PLANTS)))
        self.observed = pd.DataFrame(self.size * shares, TIMES, PLANTS)
        # A unit that holds its voltage leaves the power flow to Newton's method.
        self.holding = int(random.integers(1, BUSES)) if random.random() < 0.2 else None
        self.ac = random.random() < 0.75
        self.factor = random.choice([1, 1, 0.95, -0.98]) if self.ac else 1
        self.options = {"ac": True, "power_factor": self.factor} if self.ac else {}
        self.network = self.build()

    def mvar(self, mw):
        return -np.sign(self.factor) * np.tan(np.arccos(abs(self.factor))) * abs(mw)

    def drawn(self, periods, buses, mw, plants):
        """By point and bus, the MVA of the loads less those of the plants and the newcomer."""
        power = self.loads[periods] * (1 + 0.3j)
        for home, output in zip(self.homes, plants.T, strict=True):
            power[:, home] -= output + 1j * self.mvar(output)
        power[np.arange(len(mw)), buses] -= mw + 1j * self.mvar(mw)
        return power

    def beyond(self, periods, buses, mw, plants):
        """By point and side, how far it is beyond its bound, in tolerances of the AC check."""
        voltages, loadings = self.flow(periods, self.drawn(periods, buses, mw, plants))
        parts = [(voltages - BAND[1]) / 5e-4, (BAND[0] - voltages) / 5e-4] if self.ac else []
        return np.nan_to_num(np.hstack([*parts, (loadings - 100) / 0.1]), nan=np.inf)


class PypsaSite(Site):
    def label(self, bus):
        return f"b{bus}"

    def grid(self, snapshots, periods):
        network = pypsa.Network(snapshots=snapshots)
        names = [self.label(at) for at in range(BUSES)]
        network.add("Bus", names, v_nom=20, v_mag_pu_min=BAND[0], v_mag_pu_max=BAND[1])
        network.buses_t.v_mag_pu_set["b0"] = self.source[periods]
        starts, ends = ([names[at] for at in each] for each in zip(*self.ends, strict=True))
        lines = [f"l{at}" for at in range(len(starts))]
        shares = pd.DataFrame(self.ratings[periods] / self.ratings[0], snapshots, lines)
        ohms = dict(zip("rx", self.ohms, strict=True))
        network.add(
            "Line", lines, bus0=starts, bus1=ends, s_nom=self.ratings[0], s_max_pu=shares, **ohms
        )
        network.add("Generator", "grid", bus="b0", control="Slack")
        if self.holding:
            network.buses.loc[names[self.holding], "v_mag_pu_set"] = 1.01
            network.add("Generator", "chp", bus=names[self.holding], control="PV", p_set=0.0)
        return network, names

    def with_loads(self, network, names, power):
        frames = [pd.DataFrame(each, network.snapshots, names) for each in (power.real, power.imag)]
        network.add("Load", names, bus=names, p_set=frames[0], q_set=frames[1])
        return network

    def build(self):
        network = self.with_loads(*self.grid(TIMES, slice(None)), self.loads * (1 + 0.3j))
        network.add("Generator", PLANTS, bus=[self.label(at) for at in self.homes], p_nom=self.size)
        return network

    def flow(self, periods, power):
        network = self.with_loads(*self.grid(pd.RangeIndex(len(power)), periods), power)
        network.lpf()
        lines = network.lines_t
        if not self.ac:
            return None, 100 * abs(lines.p0.to_numpy()) / self.ratings[periods]
        solved = network.pf(use_seed=True)["converged"].to_numpy()
        mva = np.maximum(np.hypot(lines.p0, lines.q0), np.hypot(lines.p1, lines.q1))
        voltages = network.buses_t.v_mag_pu[network.buses.index].to_numpy()
        loadings = 100 * mva[network.lines.index].to_numpy() / self.ratings[periods]
        return np.where(solved, voltages, np.nan), loadings


class PandapowerSite(Site):
    def label(self, bus):
        return int(bus)

    def grids(self, periods, power):
        """Side by side in one net, so that one run solves them all."""
        import pandapower as pp

        net = pp.create_empty_network()
        firsts = BUSES * np.arange(len(power))
        pp.create_buses(net, power.size, 20.0, min_vm_pu=BAND[0], max_vm_pu=BAND[1])
        for first, voltage in zip(firsts, self.source[periods], strict=True):
            pp.create_ext_grid(net, first, voltage)
        starts, ends = (np.add.outer(firsts, each).ravel() for each in zip(*self.ends, strict=True))
        ohms = [np.tile(each, len(power)) for each in self.ohms]
        amperes = self.ratings[periods].ravel() / 20 / 3**0.5
        pp.create_lines_from_parameters(net, starts, ends, 1, *ohms, 250, amperes)
        pp.create_loads(net, net.bus.index, power.real.ravel(), power.imag.ravel())
        if self.holding:
            pp.create_gens(net, firsts + self.holding, 0.0, 1.01, controllable=False)
        return net

    def build(self):
        import pandapower as pp

        net = self.grids([0], self.loads[:1] + 0j)
        pp.create_sgens(net, self.homes, 0.0, name=PLANTS, sn_mva=self.size)
        series = {
            ("load", "p_mw"): self.loads,
            ("load", "q_mvar"): 0.3 * self.loads,
            ("ext_grid", "vm_pu"): self.source,
            ("line", "max_i_ka"): self.ratings / 20 / 3**0.5,
        }
        self.options["profiles"] = {key: pd.DataFrame(each, TIMES) for key, each in series.items()}
        return net

    def flow(self, periods, power):
        import pandapower as pp

        net = self.grids(periods, power)
        if self.ac:
            pp.runpp(net, max_iteration=40)
        else:
            pp.rundcpp(net)
            net.res_line["loading_percent"] = (
                100 * abs(net.res_line["p_from_mw"]) / self.ratings[periods].ravel()
            )
        results = net.res_bus["vm_pu"], net.res_line["loading_percent"]
        return [each.to_numpy().reshape(len(power), -1) for each in results]


def hold_room_to_toolkit(site):
    """A newcomer of the stated room makes no violation worse, and one of 3 % more does."""
    buses = site.random.choice(range(1, BUSES), 3, replace=False)
    labels = list(map(site.label, buses))
    options = site.options | {"pro_rata_cutoff": 1e-6}
    room = dne.hosting_capacity(site.network, site.observed, labels, **options)
    like = pd.Series(1.0, TIMES)
    quote = dne.connect(site.network, None, site.observed, labels[0], 500, like, **options)
    plants = quote[0].output[PLANTS].to_numpy()
    assert (plants <= site.observed.to_numpy() + 1e-9).all()
    given = quote[500].output[quote.unit]
    np.testing.assert_allclose(given, room.export_room[labels[0]], 0.01, 1e-3)
    mw = np.r_[room.export_room.to_numpy().ravel(), -room.import_room.to_numpy().ravel()]
    periods = np.tile(np.arange(len(TIMES)).repeat(len(buses)), 2)
    places = np.resize(buses, len(mw))
    shares = np.array([0, 0.5, 1, 1.03])
    points = (np.tile(each, len(shares)) for each in (periods, places))
    sizes = np.outer(shares, mw).ravel()
    found = site.beyond(*points, sizes, np.tile(plants[periods], (len(shares), 1)))
    before, half, whole, more = found.reshape(len(shares), len(mw), -1)
    allowed = before.clip(0)
    assert (np.maximum(half, whole) <= allowed + 0.1).all()
    # With a room of a few kW, 3 % of it are less than single precision tells apart.
    is_reached = ((whole > -0.01) & (before < -0.01)).any(1)
    assert ((more > allowed).any(1) | (mw == 0) | is_reached).all()
    # Where it has none, something is full already.
    assert (before.max(1) > -0.2)[mw == 0].all()
    # A plant is cut only where something is full.
    is_cut = (plants < site.observed.to_numpy() - 1e-6).any(1)
    assert (before.max(1) > -0.2)[is_cut[periods]].all()
    return room
