"""Solves with sparse LU factors for hundreds of right sides at once.

SuperLU walks through a grid's factors once for each right side. Here all unknowns that depend only
on earlier ones form a level, and a level is one sparse product. That is several times as fast.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


class Substitution:
    """Gives `seen @ x` for the solutions x of a factorised system."""

    def __init__(self, factors: Any, seen: sparse.sparray) -> None:
        """`factors` are those of `Grid.factorised`."""
        pivots = factors.U.diagonal()
        lower = sparse.tril(factors.L, -1)
        upper = sparse.triu(factors.U, 1) / pivots
        forward, self._forward = _levels(sparse.csr_array(lower))
        backward, self._backward = _levels(sparse.csr_array(upper))
        self._entries = forward.argsort()[factors.perm_r]
        self._between = forward.argsort()[backward]
        by_unknown = sparse.csc_array(seen)[:, factors.perm_c.argsort()] / pivots
        self._seen = sparse.csr_array(by_unknown)[:, backward]

    def solve(self, right: sparse.sparray) -> NDArray[Any]:
        """For each column of `right`."""
        entries = sparse.coo_array(right)
        values = np.zeros(entries.shape)
        np.add.at(values, (self._entries[entries.row], entries.col), entries.data)
        for level, weights in self._forward:
            values[level] -= weights @ values
        values = values[self._between]
        for level, weights in self._backward:
            values[level] -= weights @ values
        return self._seen @ values


def _levels(
    triangle: sparse.csr_array,
) -> tuple[NDArray[Any], list[tuple[slice, sparse.csr_array]]]:
    """The unknowns in the order of solving, so that a level is a slice. For each level but the
    first, also its weights on those before."""
    needs = abs(triangle.sign())
    levels = []
    pending = np.ones(triangle.shape[0], bool)
    while pending.any():
        levels.append(np.flatnonzero(pending & (needs @ pending == 0)))
        pending[levels[-1]] = False
    order = np.concatenate(levels)
    ends = np.cumsum([len(each) for each in levels]).tolist()
    ordered = triangle[order][:, order]
    return order, [(slice(*pair), ordered[slice(*pair)]) for pair in pairwise(ends)]
