"""Limits besides the branch ratings: interfaces, the infeed of external grids, voltages.

All are one kind of row, a bounded linear function of the state of the intact grid:

    low ≤ on_flows @ branch flows + on_buses @ net injections + on_columns @ outputs ≤ high
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from dne_pypsa.model.grid import Array
from dne_pypsa.model.plan import Constraint


@dataclass(frozen=True, eq=False)
class LinearLimits:
    """A line of each array for each row."""

    kinds: Array  # of `Constraint`
    names: Array
    on_flows: sparse.csr_array
    on_buses: sparse.csr_array
    on_columns: sparse.csr_array
    low: Array
    high: Array
    # Rows that only tell how external grids share an infeed. They move no flow, so a proof
    # leaves them out.
    bookkeeping: Array

    @classmethod
    def of(
        cls,
        kind: Constraint,
        names: Any,
        shape: tuple[int, ...],
        low: Any,
        high: Any,
        bookkeeping: bool = False,
        **weights: Any,
    ) -> "LinearLimits":
        """`shape` counts branches, buses and columns. Weights that are not given are zero."""
        count = len(names)
        on_flows, on_buses, on_columns = (
            sparse.csr_array(weights.get(name, (count, width)))
            for name, width in zip(("on_flows", "on_buses", "on_columns"), shape, strict=True)
        )
        return cls(
            np.array([kind] * count, object),
            np.array(names, object),
            on_flows,
            on_buses,
            on_columns,
            np.broadcast_to(low, count).astype(float),
            np.broadcast_to(high, count).astype(float),
            np.full(count, bookkeeping),
        )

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
        return len(self) == len(other) and (
            not len(self)
            or all(
                (getattr(self, name) != getattr(other, name)).nnz == 0
                for name in ("on_flows", "on_buses", "on_columns")
            )
        )
