"""Seeded nets with tap changers, power factors and curves, and `runpp` with their controllers."""

import copy
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control

import dne_pypsa as dne

BAND = 0.95, 1.05
LAYOUTS = ["single", "parallel", "continuous", "cascade", "three windings", "meshed", "lv side"]
FEW = 8
_BUS_COLUMNS = {"bus": [], "line": ["from_bus", "to_bus"], "trafo": ["hv_bus", "lv_bus"]}
_BUS_COLUMNS |= {"trafo3w": ["hv_bus", "mv_bus", "lv_bus"]}
_BUS_COLUMNS |= {table: ["bus"] for table in ("ext_grid", "load", "sgen")}


def side_by_side(net, count):
    """So many copies of a net in one, with their tap controllers. One `runpp` solves them all."""
    many = pp.create_empty_network()
    for table, columns in _BUS_COLUMNS.items():
        frame = net[table].iloc[np.tile(range(len(net[table])), count)].reset_index(drop=True)
        for column in columns:
            frame[column] += np.arange(count).repeat(len(net[table])).astype("u4") * len(net.bus)
        many[table] = frame.astype({"tap_pos": float}) if "tap_pos" in frame else frame
    for each in net.controller["object"]:
        indices = each.element_index + len(net[each.element]) * np.arange(count)
        is_discrete = isinstance(each, control.DiscreteTapControl)
        band = (each.vm_lower_pu, each.vm_upper_pu) if is_discrete else (each.vm_set_pu,)
        type(each)(many, indices, *band, side=each.side, element=each.element)
    return many


class Curves:
    """Volt-VAr for some static generators, which settles long before a tap takes its next step."""

    def __init__(self, net, curves, sizes):
        net = copy.deepcopy(net)
        self.count = len(net.sgen)
        self.rows = net.sgen.index[net.sgen["name"].isin(list(curves))]
        self.curves = [np.array(curves[name]).T * [[1], [sizes[name]]] for name in curves]
        voltages = []
        for nudged in [None, *self.rows]:
            net.sgen.loc[self.rows, "q_mvar"] = 0.1 * (self.rows == nudged)
            pp.runpp(net)
            voltages.append(self._voltages(net)[0])
        self.effects = (np.array(voltages[1:]) - voltages[0]) / 0.1

    def _voltages(self, net):
        return (
            net.res_bus["vm_pu"].to_numpy()[net.sgen["bus"]].reshape(-1, self.count)[:, self.rows]
        )

    def _wanted(self, voltages):
        pairs = zip(voltages.T, self.curves, strict=True)
        return np.transpose([np.interp(each, *curve) for each, curve in pairs])

    def run(self, net, **options):
        """`runpp`, again and again from where the curves meet a linear model of the grid."""
        for _ in range(30):
            pp.runpp(net, **options)
            given = net.sgen["q_mvar"].to_numpy(copy=True).reshape(-1, self.count)
            before = mvar = given[:, self.rows]
            voltages = self._voltages(net)
            if np.allclose(self._wanted(voltages), before, 0, 1e-3):
                return
            for _ in range(60):
                expected = voltages + (mvar - before) @ self.effects
                mvar = mvar + 0.15 * (self._wanted(expected) - mvar)
            given[:, self.rows] = mvar
            net.sgen["q_mvar"] = given.ravel()
        raise AssertionError("The curves do not settle.")


class Regulated:
    """Two 20 kV feeders below regulated transformers. Even seeds have a single plant."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.layout = LAYOUTS[seed % len(LAYOUTS)]
        self.net = net = pp.create_empty_network()
        pp.create_buses(net, 7, 20.0, min_vm_pu=BAND[0], max_vm_pu=BAND[1])
        self.high = pp.create_bus(net, 110.0)
        pp.create_ext_grid(net, self.high, random.uniform(0.98, 1.05))
        ohms = random.uniform(0.25, 0.55, 6), 0.35, random.choice([10, 250])
        km = random.uniform(2, 5, 6)
        pp.create_lines_from_parameters(net, [0, 1, 2, 0, 4, 5], range(1, 7), km, *ohms, 0.45)
        load = random.uniform(0.1, 0.6, 6)
        pp.create_loads(net, range(1, 7), load, load / 3)
        self.sites = [3, 6, 2, 5][: 1 if seed % 2 == 0 else random.integers(2, 5)]
        self.sizes = random.uniform(6, 14, len(self.sites)) / np.sqrt(len(self.sites))
        self._add_substation()
        self.farms = [f"pv{at}" for at in range(len(self.sites))]
        forecast = self.sizes * random.uniform(0.2, 0.9, len(self.sites))
        pp.create_sgens(net, self.sites, forecast, 0.2, name=self.farms, max_p_mw=self.sizes)
        past = pd.DataFrame(
            [forecast] * 30, pd.date_range("2019", periods=30, freq="h"), self.farms
        )
        actual = (past + random.normal(0, 0.3 * self.sizes, past.shape)).clip(0, self.sizes, axis=1)
        self.history = dne.History(past, actual)
        self.options = {"ac": True, "run_control": True, "power_factor": {}, "volt_var": {}}
        for name in self.farms:
            start = random.uniform(1.01, 1.035)
            curve = [
                (0.95, 0.3),
                (0.98, 0),
                (start, 0),
                (start + random.uniform(0.015, 0.04), -0.3),
            ]
            laws = [("power_factor", each) for each in (1, 0.95, 0.98, -0.97)] + [
                ("volt_var", curve)
            ]
            option, law = laws[random.integers(len(laws))]
            self.options[option][name] = law

    def _add_substation(self):
        net, random, layout = self.net, self.random, self.layout
        target, half = random.uniform(1.0, 1.025), random.uniform(0.0095, 0.014)
        band = target - half, target + half
        if layout == "three windings":
            pp.create_load(net, low := pp.create_bus(net, 10.0), 2, 0.5)
            pp.create_transformer3w(net, self.high, 0, low, "63/25/38 MVA 110/20/10 kV", tap_pos=0)
            control.DiscreteTapControl(net, 0, *band, side="mv", element="trafo3w")
            return
        for bus in {"parallel": [0, 0], "meshed": [0, 5]}.get(layout, [0]):
            added = pp.create_transformer(net, self.high, bus, "25 MVA 110/20 kV")
            net.trafo.loc[added, "tap_side"] = "lv" if layout == "lv side" else "hv"
            if layout == "continuous":
                control.ContinuousTapControl(net, added, target)
            else:
                control.DiscreteTapControl(net, added, *band)
        if layout == "cascade":  # the first plant stands behind a second regulated transformer
            below = pp.create_buses(net, 2, 10.0, min_vm_pu=BAND[0], max_vm_pu=BAND[1])
            taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -5, "tap_max": 5, "tap_pos": 0}
            taps |= {"tap_step_percent": 2.0, "tap_changer_type": "Ratio"}
            pp.create_transformer_from_parameters(
                net, 1, below[0], 16, 20, 10, 0.5, 8, 5, 0.1, **taps
            )
            pp.create_line_from_parameters(net, *below, random.uniform(1, 3), 0.25, 0.1, 250, 0.8)
            control.DiscreteTapControl(net, 1, 0.995, 1.022)
            self.sites[0] = below[1]

    def worst(self, outputs):
        """By row of outputs, the per unit beyond the band and the highest loading, with the
        controllers started from a low, the middle and a high tap. A few start from all."""
        table = "trafo3w" if self.layout == "three windings" else "trafo"
        count = len(self.net[table])
        # Parallel transformers step together, and the others may each come from either side.
        ends = product([-5, 5], repeat=1 if self.layout == "parallel" else count)
        starts = np.array([np.resize(each, count) for each in [*ends, 0]], float)
        if len(outputs) <= FEW and count > 1 and self.layout != "parallel":
            starts = np.array(list(product(range(-5, 6), repeat=2)), float)
        if is_scan := len(outputs) <= FEW and self.layout == "continuous":
            starts = np.arange(-5, 5, 0.02)[:, None]
        net = side_by_side(self.net, len(outputs) * len(starts))
        net[table]["tap_pos"] = np.tile(starts.ravel(), len(outputs))
        cosines = np.array([self.options["power_factor"].get(name, 1) for name in self.farms])
        active = outputs.repeat(len(starts), 0)
        net.sgen["p_mw"] = active.ravel()
        net.sgen["q_mvar"] = (-np.sign(cosines) * np.tan(np.arccos(abs(cosines))) * active).ravel()
        curves, sizes = self.options["volt_var"], dict(zip(self.farms, self.sizes, strict=True))
        run = Curves(self.net, curves, sizes).run if curves else pp.runpp
        if is_scan:  # one controller for all copies would move those that rest too
            run(net)
            own = net.controller["object"][0]
            rests = abs(1 - own.vm_set_pu / net.res_bus["vm_pu"][:: len(self.net.bus)]) < own.tol
            net.res_bus.loc[~rests.to_numpy().repeat(len(self.net.bus)), "vm_pu"] = 1.0
            net.res_line.loc[~rests.to_numpy().repeat(len(self.net.line)), "loading_percent"] = 0.0
        elif curves:
            control.run_control(net, run=run)
        else:
            pp.runpp(net, run_control=True)
        beyond = (abs(net.res_bus["vm_pu"] - 1) - 0.05).where(net.bus["vn_kv"] < 110, -1)
        loadings = (net[f"res_{each}"]["loading_percent"] for each in ("line", table))
        beyond, *loadings = (
            each.to_numpy().reshape(len(outputs), -1).max(1) for each in (beyond, *loadings)
        )
        return beyond, np.maximum(*loadings)

    def fails(self, outputs):
        """Of a single plant, whether any of these outputs breaks a bound."""
        beyond, loading = self.worst(outputs[:, None])
        return bool((beyond > 0).any() or (loading > 100).any())
