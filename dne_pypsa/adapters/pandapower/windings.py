"""Transformers at other taps than the net's own, as pandapower itself models them."""

import copy
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from dne_pypsa.model import Array

WINDINGS = {"trafo": 1, "trafo3w": 3}  # by table, the branches that an element has


def at_positions(
    net: Any, table: str, places: Array, positions: Array, run: Callable[[Any], Any]
) -> Array:
    """For each pair of a place in the table and a position: the rows that its windings have in
    pandapower's model. `run` builds that model, once for copies of them all."""
    net = copy.deepcopy(net)
    frame = net[table]
    copies = frame.iloc[places].assign(tap_pos=positions)
    copies.index = frame.index.max() + 1 + np.arange(len(copies))
    net[table] = pd.concat([frame, copies])
    run(net)
    first, last = net._pd2ppc_lookups["branch"][table]
    rows = net._ppc["branch"][first:last].real.reshape(WINDINGS[table], len(net[table]), -1)
    return rows[:, len(frame) :].swapaxes(0, 1)


def shifting_flows(network: Any, factors: pd.DataFrame, slacks: list[str]) -> list[str]:
    """The transformers whose `factors` on the reactance, by snapshot, change some DC flow.

    That takes a loop in which the branches do not all change alike. Slacks close loops too.
    """
    lines = network.c.lines.static
    branches = pd.concat([lines, network.c.transformers.static])[["bus0", "bus1", "active"]]
    branches = branches[branches["active"].astype(bool)]
    ends = branches[["bus0", "bus1"]].replace(dict.fromkeys(slacks[1:], slacks[0]) or {"": ""})
    graph = nx.Graph(list(ends.itertuples(index=False, name=None)))
    found = []
    for block in nx.biconnected_components(graph):
        members = ends.index[ends.isin(block).all(axis=1)]
        tapped = factors.columns.intersection(members)
        if len(tapped):
            # One that is not tapped stands for all the others.
            scales = factors.reindex(columns=[*tapped, *members.difference(tapped)[:1]]).fillna(1)
            moves = np.ptp(scales.to_numpy(), axis=1).max() > 1e-9
            found += list(tapped) * bool(moves)
    return found
