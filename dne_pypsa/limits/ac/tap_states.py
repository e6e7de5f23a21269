"""The states of the taps that a search has met, and those that it may have missed."""

from itertools import product

import numpy as np

from dne_pypsa.limits.ac.corrections import Corrections
from dne_pypsa.limits.ac.stress import NEAR, PartialState, Stress, StressTest
from dne_pypsa.model import Array, Box

_STEP_ERROR = 0.15  # of a step; under load and at other positions, it differs from the model's
_NO_GAIN = 2e-6  # per unit; less than our solver can tell
_LOADING_STEP = 20  # tolerances; a step of 2 % moves a full branch's loading by so many


def leading_to_new_states(
    test: StressTest, stress: Stress, corrections: Corrections, box: Box
) -> dict[str, Array]:
    """By name, outputs of the farms at which a tap may rest beyond all its positions so far."""
    flow = test.flow
    taps = flow.taps
    period = test.period
    points = stress.points
    # Each regulator's highest voltage and then its lowest, signed so that further out is greater.
    regulators = np.tile(np.flatnonzero(~taps.is_continuous), 2)
    signs = np.repeat([1, -1], len(regulators) // 2)
    half = len(flow.names) // 2
    sides = taps.buses[regulators] + half * (signs < 0)
    outwards = signs * taps.raises[regulators]
    positions = points.solutions.states[points.sources[:, sides], regulators] * outwards
    furthest = positions.max(0)
    values = np.where(positions == furthest, points.sides[:, sides], np.inf)
    starts = values.argmin(0)
    edges = np.where(signs > 0, taps.band.upper[regulators], -taps.band.lower[regulators])
    step = flow.regulators(period).step[regulators]
    lacking = values.min(0) + (1 - _STEP_ERROR) * step - edges
    ends = np.maximum(
        taps.range.upper[regulators] * outwards, taps.range.lower[regulators] * outwards
    )
    effects = -corrections.effects(flow.gradients(period, points, starts, sides))
    corners = period.farms.groups.worst(box, effects)[0]
    outputs = period.columns.of_farms(points.outputs[starts])
    gain = np.vecdot(effects, corners - outputs)
    named = {}
    # The losses bend such a voltage, so it may gain more than its slopes tell, or peak on the way.
    for at in np.flatnonzero((2 * gain > np.maximum(lacking, _NO_GAIN)) & (furthest < ends)):
        name = f"for a {'higher' if signs[at] > 0 else 'lower'} tap at {flow.names[sides[at]]}"
        named[name] = corners[at]
        named[f"halfway {name}"] = (corners[at] + outputs[at]) / 2
    return named


def partial_states(test: StressTest, stress: Stress) -> list[PartialState]:
    """Those that rest at some of the points, and not at all of them."""
    points = stress.points
    discrete = ~test.flow.taps.is_continuous
    governed = test.flow.regulators(test.period).zones @ discrete
    states = points.solutions.states
    places: dict[bytes, list[int]] = {}
    for at, state in enumerate(states[:, discrete] + 0.0):
        places.setdefault(state.tobytes(), []).append(at)
    found = []
    for solutions in places.values():
        rests = np.zeros((len(points), len(governed)), bool)
        np.logical_or.at(rests, points.owners[solutions], points.counts[solutions])
        zones = governed & rests.any(0) & ~rests.all(0)
        if zones.any():
            found.append(PartialState(states[solutions[0]], zones, rests))
    return found


def likely_jumps(test: StressTest, stress: Stress) -> Array | float:
    """By side, the tolerances that a state from another point may add."""
    states = np.array([each.state for each in partial_states(test, stress)])
    return _jumps(test, stress, states) if len(states) else 0.0


def _jumps(test: StressTest, stress: Stress, states: Array) -> Array:
    flow = test.flow
    sides = np.flatnonzero(flow.is_voltage)
    effects = flow.regulators(test.period).effects
    steps = states[:, None] - stress.points.states(stress.anchors[sides], sides)
    jumps = np.vecdot(steps, np.vstack([effects, -effects])).max(0).clip(0)
    by_side = np.full(len(flow.names), float(_LOADING_STEP))
    by_side[sides] = jumps / flow.tolerance[sides]
    return by_side


def unmet_states(test: StressTest, stress: Stress, bounds: Array) -> list[PartialState]:
    """Where several taps govern a zone, each may rest at some point, and all together only between
    the points. So may a single tap, where a curve bends its voltage. These are next to a state
    that rests, and may break a bound."""
    taps = test.flow.taps
    regulators = test.flow.regulators(test.period)
    points = stress.points
    states = points.solutions.states
    coupling = regulators.effects[taps.buses]
    # By solution, what the watched buses would have with every tap at position 0.
    untapped = regulators.watched(points.solutions) - states @ coupling.T
    has_curves = test.flow.toolkit.laws.has_curves
    found = []
    for zone, governors in enumerate(regulators.zones & ~taps.is_continuous):
        counts = points.counts[:, zone]
        if governors.sum() < (1 if has_curves else 2) or regulators.are_too_many:
            continue
        met, firsts = np.unique(states[counts][:, governors], axis=0, return_index=True)
        steps = np.array(list(product([-1, 0, 1], repeat=governors.sum())))
        around = states[counts][firsts].repeat(len(steps), 0)
        around[:, governors] += np.tile(steps, (len(met), 1))
        listed = np.vstack([met, around[:, governors]]) + 0.0
        places = np.unique(listed, axis=0, return_index=True)[1] - len(met)
        around = around[places[places >= 0]]
        around = around[(taps.range.clip(around) == around).all(1)]
        # A curve takes back some of a step, so this allows for half of one.
        allowed = abs(regulators.step) / (2 if has_curves else 6)
        shifts = around @ coupling.T
        is_low = untapped[counts].max(0) + shifts < taps.band.lower - allowed
        is_high = untapped[counts].min(0) + shifts > taps.band.upper + allowed
        moves = taps.range.clip(around + taps.raises * (1.0 * is_low - is_high)) != around
        is_shown = test.zone_of(np.arange(len(bounds))) == zone
        for state in around[~moves[:, governors].any(1)]:
            excess = test.excess(stress, bounds) + _jumps(test, stress, state[None])
            if excess[is_shown].max(initial=-np.inf) > -NEAR / 2:
                zones = np.arange(len(regulators.zones)) == zone
                found.append(PartialState(state, zones, np.zeros((len(points), len(zones)), bool)))
    return found
