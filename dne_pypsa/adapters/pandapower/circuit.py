"""The model that `runpp` builds, as a `Circuit`. `runpp` itself judges what comes of it."""

from typing import Any

import numpy as np
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors, makeYbus
from scipy import sparse

from dne_pypsa.adapters.pandapower.loadings import Meters
from dne_pypsa.model import Array, Box, Circuit

_COMPENSATORS = ("svc", "ssc")


def beyond_circuit(net: Any) -> list[str]:
    options = net.user_pf_options
    loads = net.load[net.load["in_service"].astype(bool)]
    follows_voltage = loads.filter(regex="^const_[zi]").fillna(0).to_numpy(float).any()
    in_use = {
        **{f"net.{table}": net[table]["in_service"].any() for table in _COMPENSATORS},
        "voltage-dependent loads": follows_voltage and options.get("voltage_depend_loads", True),
        "reactive capability curves": options.get("enforce_q_lims")
        and "q_capability_characteristic" in net,
        **{name: options.get(name) for name in ("distributed_slack", "tdpf")},
    }
    return [name for name, used in in_use.items() if used]


def branch_currents(rows: Array) -> Array:
    """`Circuit.currents` for rows of pandapower's model."""
    to_to, from_from, from_to, to_from = branch_vectors(rows, len(rows))
    return np.array([[from_from, from_to], [to_from, to_to]]).transpose(2, 0, 1)


def read_circuit(
    net: Any, buses: Array, meters: Meters, law_limits: Box
) -> tuple[Circuit, Array, Array]:
    """Of a net after `runpp`. With the MVA by node that no DC model has, and each bus's node.

    `buses` are the grid's, as indices of `net.bus`.
    """
    model = net._ppc
    lookups = net._pd2ppc_lookups
    base = float(net._ppc["baseMVA"])
    bus = model["bus"][model["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE].real  # these come first
    count = len(bus)
    ends = model["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
    live = (model["branch"][:, idx_brch.BR_STATUS].real > 0) & (ends < count).all(1)
    branch = model["branch"][live].real
    ends = ends[live]
    rows = np.concatenate([[], *(np.arange(*lookups["branch"][name]) for name in meters.tables)])
    measured = np.where(live, live.cumsum() - 1, -1)[rows.astype(int)[meters.rows]]
    kiloamperes = base / (np.sqrt(3) * bus[ends[measured], idx_bus.BASE_KV])
    nodes = np.where(buses < 0, -1, lookups["bus"][buses])
    circuit = Circuit(
        base_mva=base,
        admittance=sparse.csr_array(makeYbus(base, bus, branch)[0]),
        is_slack=bus[:, idx_bus.BUS_TYPE] == idx_bus.REF,
        **_controls(net, bus),
        ends=ends,
        currents=branch_currents(branch),
        shift=np.radians(branch[:, idx_brch.SHIFT]),
        nodes=np.where(nodes < count, nodes, -1),
        branches=measured,
        full=meters.full / np.where(meters.by_power[:, None], base, kiloamperes),
        by_power=meters.by_power,
        law_limits=law_limits,
    )
    # A period's demand counts the buses' shunts, which the admittances hold as well.
    counted = bus[:, idx_bus.GS] * np.isin(np.arange(count), nodes)
    return circuit, counted - 1j * bus[:, idx_bus.QD], lookups["bus"]


def _controls(net: Any, bus: Array) -> dict[str, Any]:
    """The fields of a circuit that say who regulates which voltage."""
    count = len(bus)
    options = net.user_pf_options
    gen = net._ppc["gen"].real
    gen = gen[(gen[:, idx_gen.GEN_STATUS] > 0) & (gen[:, idx_gen.GEN_BUS] < count)]
    homes = gen[:, idx_gen.GEN_BUS].astype(int)
    magnitudes = np.full(count, np.nan)
    low, high, weights = (
        np.bincount(homes, gen[:, column], count)
        for column in (idx_gen.QMIN, idx_gen.QMAX, idx_gen.SL_FAC)
    )
    limited = np.isin(np.arange(count), homes) & bool(options.get("enforce_q_lims"))
    for table in _COMPENSATORS:  # near enough for the slopes, which is all that they are used for
        devices = net[table][net[table]["in_service"] & net[table]["controllable"]]
        nodes = net._pd2ppc_lookups["bus"][devices["bus"].to_numpy(int)]
        magnitudes[nodes[nodes < count]] = devices["set_vm_pu"].to_numpy(float)[nodes < count]
    magnitudes[homes] = gen[:, idx_gen.VG]
    angles = np.radians(bus[:, idx_bus.VA])
    # `from_cim` leaves the weights missing.
    weights = np.nan_to_num(weights) * bool(options.get("distributed_slack"))
    return {
        "is_regulated": ~np.isnan(magnitudes),
        "set_points": np.nan_to_num(magnitudes, nan=1.0) * np.exp(1j * angles),
        "reactive": Box(
            np.where(limited, low / net.sn_mva, -np.inf),
            np.where(limited, high / net.sn_mva, np.inf),
        ),
        "slack_shares": weights / (weights.sum() or 1),
    }
