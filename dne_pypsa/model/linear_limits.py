"""Limits besides the branch ratings: interfaces, the infeed of external grids, voltages.

All are one kind of row, a bounded linear function of the state of the intact grid:

    low ≤ on_flows @ branch flows + on_buses @ net injections + on_columns @ outputs ≤ high
"""

from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from dne_pypsa.model.constraints import Constraint
from dne_pypsa.model.grid import Array


@lru_cache(256)  # SciPy takes longer to make one than a small period takes to prove
def _zeros(height: int, width: int) -> sparse.csr_array:
    return sparse.csr_array((height, width))


@dataclass(frozen=True, eq=False)
class LinearLimits:
    """Each array has an entry for each limit."""

    kinds: Array  # of `Constraint`
    names: Array
    on_flows: sparse.csr_array
    on_buses: sparse.csr_array
    on_columns: Array
    low: Array
    high: Array
    # Rows that only tell how external grids share an infeed. They move no flow, so a proof
    # leaves them out.
    bookkeeping: Array

    @classmethod
    def of(
        cls,
        kinds: Constraint | Array,
        names: Any,
        shape: tuple[int, ...],
        low: Any,
        high: Any,
        bookkeeping: bool = False,
        **weights: Any,
    ) -> "LinearLimits":
        """`shape` counts branches, buses and columns. Weights that are not given are zero."""
        count = len(names)
        on_flows, on_buses = (
            sparse.csr_array(weights[name]) if name in weights else _zeros(count, width)
            for name, width in zip(("on_flows", "on_buses"), shape, strict=False)
        )
        return cls(
            kinds if isinstance(kinds, np.ndarray) else np.array([kinds] * count, object),
            np.array(names, object),
            on_flows,
            on_buses,
            weights["on_columns"] if "on_columns" in weights else np.zeros((count, shape[2])),
            np.full(count, low, float),
            np.full(count, high, float),
            np.full(count, bookkeeping),
        )

    def of_grid(self, flows: Array, injected: Array) -> Array | float:
        """What the rows see of the flows and the net injections (one set, or one per column)."""
        seen = self.on_flows @ flows if self.on_flows.nnz else 0.0
        return seen + self.on_buses @ injected if self.on_buses.nnz else seen

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "LinearLimits") -> "LinearLimits":
        if not (len(self) and len(other)):
            return self if len(self) else other
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        joined: list[Any] = [
            sparse.vstack(pair, format="csr") if sparse.issparse(pair[0]) else np.concatenate(pair)
            for pair in pairs
        ]
        return LinearLimits(*joined)

    def same_weights(self, other: "LinearLimits") -> bool:
        if self is other or not (len(self) and len(other)):
            return len(self) == len(other)
        return np.array_equal(self.on_columns, other.on_columns) and all(
            ours is theirs or (ours != theirs).nnz == 0
            for ours, theirs in ((self.on_flows, other.on_flows), (self.on_buses, other.on_buses))
        )
