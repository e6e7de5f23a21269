"""A dispatch whose flow limits may give: those of the intact grid first, and as little as they can.

Each intact limit has a column of relief. A branch has one more for all its outages together, which
is at least the sum of any set of their overloads. So a branch that is overloaded after each of ten
thousand outages takes a few rows, and the objective is still the plain sum.
"""

import numpy as np

from dne_pypsa.limits.security.dispatch_block import DispatchBlock
from dne_pypsa.limits.security.flow_limits import BATCH, FlowLimits
from dne_pypsa.limits.solver import TOLERANCE, Program
from dne_pypsa.model import Array


class ElasticBlock(DispatchBlock):
    """Each MW of overload costs `price`. Until `add_outages`, it sees only the intact grid."""

    def __init__(
        self,
        program: Program,
        flow_limits: FlowLimits,
        columns: Array,
        imbalance: Array | None = None,
        price: float = 1.0,
    ) -> None:
        super().__init__(program, flow_limits, columns, imbalance)
        self._price = price
        self._sees_outages = False
        self._relief: dict[int, int] = {}  # by a flow's row in case 0 or 1, which stands for all
        self._cuts: set[bytes] = set()
        self._intact_total = program.add_rows(columns[:1], 0.0)

    def add_outages(self) -> None:
        """From now on, the intact grid's overloads add up to no more than in the last solution."""
        least = sum(self.program.values[column] for column in self._relief.values())
        self.program.set_row_bounds(self._intact_total, -np.inf, max(least, 0.0))
        self._sees_outages = True

    def overloads(self) -> tuple[Array, Array]:
        """The rows that the last solution breaks, and by how many MW; the largest first."""
        rows, excess = self.flow_limits.all_overloads(self.flow_limits.flows(self.output))
        order = np.argsort(-excess.round(9), kind="stable")
        return rows[order], excess[order]

    def add_overloaded(self) -> bool:
        flow_limits = self.flow_limits
        flows = flow_limits.flows(self.output)
        screens = flow_limits.screens if self._sees_outages else flow_limits.intact_screen
        return any(self._add_unrelieved(*found) for found in screens(flows))

    def _add_unrelieved(self, rows: Array, excess: Array) -> bool:
        width = self.flow_limits.rows_per_case
        values = self.program.values
        keys, owners = np.unique(rows % width + width * (rows >= width), return_inverse=True)
        relieved = [
            values[self._relief[key]] if key in self._relief else 0 for key in keys.tolist()
        ]
        lack = np.bincount(owners, excess - TOLERANCE, len(keys)) - relieved
        chosen = np.argsort(-lack, kind="stable")[: min(BATCH, (lack > 0).sum())]
        cuts = []
        for at in chosen.tolist():
            broken = rows[owners == at]
            by = excess[owners == at]
            # The worst row says most, as long as it is broken by itself.
            alone = by.max() > relieved[at] + TOLERANCE
            cuts.append(broken[[by.argmax()]] if alone else np.sort(broken))
        if any(each.tobytes() in self._cuts for each in cuts):
            self.program.restart()
        elif cuts:
            self._add_cuts(keys[chosen].tolist(), cuts)
        return bool(cuts)

    def _add_cuts(self, keys: list[int], cuts: list[Array]) -> None:
        """Each is the mean of its rows, so that a sum of thousands stays well scaled."""
        program = self.program
        flow_limits = self.flow_limits
        self._cuts |= {each.tobytes() for each in cuts}
        for key in sorted(set(keys) - self._relief.keys()):
            self._relief[key] = int(program.add_columns([0.0], np.inf, self._price)[0])
            if key < flow_limits.rows_per_case:
                program.set_coefficient(self._intact_total[0], self._relief[key], 1.0)
        weights = flow_limits.coefficients(np.array([each[0] for each in cuts]))
        for at, rows in enumerate(cuts):
            if len(rows) > 1:
                weights[at] = flow_limits.summed(rows) / len(rows)
        relief = (
            np.array([self._relief[key] for key in keys]),
            np.diag([-1 / len(each) for each in cuts]),
        )
        limits = [flow_limits.limits(each).mean() for each in cuts]
        program.add_products([(self.columns, weights), relief], upper=limits)
