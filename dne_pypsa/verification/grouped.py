"""The check for limits in which groups' totals have ranges too."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dne_pypsa.model import Array, Box
from dne_pypsa.verification.region import Region
from dne_pypsa.verification.responses import Rule, rules
from dne_pypsa.verification.setting import Obstacle, Setting, Undecided

_MOST_VERTICES = 200_000  # at about a millisecond each, they fit into the default time limit


def find_failure(
    setting: Setting, region: Region, box_is_secure: Callable[[], bool]
) -> tuple[Array, Obstacle] | None:
    """An output that the region admits and no dispatch serves, or None if there is none.

    Tries each rule and its suspects, then the whole box around it, and at last every vertex.
    """
    labels = np.arange(1, len(region.members) + 1) @ region.members
    owners = setting.reading.first_alike(slice(setting.count, None), labels)
    pooled = region.pooled(owners)
    for rule in rules(setting, pooled):
        obstacles = rule.obstacles()
        if not obstacles:
            return None
        effects = np.array([each.direction for each in obstacles[:10]])
        effects = (effects / np.maximum(pooled.farms.radius, 1e-12))[:, owners]
        weights = np.vstack([effects, np.ones(len(owners)), -np.ones(len(owners))])
        failure = _first_failure(setting, region.outputs(weights))
        if failure:
            return failure
    if box_is_secure():
        return None
    return _first_failure(setting, _vertices(region.members, region.farms, region.totals))


def _first_failure(setting: Setting, outputs: Iterable[Array]) -> tuple[Array, Obstacle] | None:
    for output in outputs:
        found = Rule.at(setting, output).obstacles(exact=True)
        if found:
            return output, found[0]
    return None


def _vertices(members: Array, farms: Box, totals: Box) -> Iterator[Array]:
    """In a vertex, each group has at most one farm between its limits, and then a total at one."""
    count = 2 ** int(np.count_nonzero(farms.radius)) * math.prod(
        int(size) + 1 for size in members.sum(1)
    )
    if count > _MOST_VERTICES:
        raise Undecided("the groups admit too many combinations of outputs to try them all")
    ends = [sorted({low, high}) for low, high in zip(farms.lower, farms.upper, strict=True)]
    parts = [*members, *np.eye(len(ends), dtype=bool)[~members.any(0)]]
    choices = []
    for at, part in enumerate(parts):
        corners = np.array(list(itertools.product(*itertools.compress(ends, part))))
        if at < len(members):
            span = totals.lower[at], totals.upper[at]
            moved = [
                corners + np.outer(total - corners.sum(1), step)
                for total in span
                for step in np.eye(corners.shape[1])
            ]
            points = np.vstack([corners, *moved])
            inside = Box(farms.lower[part], farms.upper[part]).contains(points)
            inside &= abs(points.sum(1).clip(*span) - points.sum(1)) < 1e-9
            corners = np.unique(points[inside].round(10), axis=0)
        choices.append(corners)
    for choice in itertools.product(*choices):
        output = np.empty(len(ends))
        for part, values in zip(parts, choice, strict=True):
            output[part] = values
        yield output
