"""What bounds the flows in one period."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dne_pypsa.model.constraints import Constraint, Held
from dne_pypsa.model.grid import Array
from dne_pypsa.model.linear_limits import LinearLimits

# Outages times branches. Below this, screening them takes less time than solving a dispatch.
_MANY_CASES = 100_000


@dataclass(frozen=True, eq=False)
class Ratings:
    """A *flow* is that of a branch or, after those, the value of a linear limit. *Case* 0 is the
    intact grid, and case n has lost outage n - 1. A *direction* is 1 or -1."""

    branches: tuple[str, ...]
    normal: Array  # by branch, MW
    emergency: Array  # after an outage
    outages: Array  # the branches that may be lost
    linear: LinearLimits
    # The limits that are raised to an overload which is held, by (case, flow, direction).
    raised: Mapping[tuple[int, int, int], float] = field(default_factory=dict)
    why_held: Held = Held.INCURABLE

    @property
    def outage_burden(self) -> int:
        """How many times the work of the intact grid each dispatch in a program takes."""
        return 4 if len(self.outages) * len(self.normal) > _MANY_CASES else 1

    def flow_name(self, flow: int) -> tuple[Constraint, str]:
        """Its kind and its name."""
        row = flow - len(self.branches)
        if row < 0:
            return Constraint.BRANCH, self.branches[flow]
        return self.linear.kinds[row], self.linear.names[row]

    def rated(self, case: int, flow: int, direction: int) -> float:
        """A limit as it is when not raised."""
        row = flow - len(self.branches)
        if row < 0:
            return float((self.emergency if case else self.normal)[flow])
        return float(self.linear.high[row] if direction > 0 else -self.linear.low[row])

    def overloads(self) -> list[tuple[str, str, str, float, float]]:
        """For each raised limit: its kind, name and outage, its rated MW, and the MW beyond."""
        found = []
        for (case, flow, direction), limit in self.raised.items():
            kind, name = self.flow_name(flow)
            rated = self.rated(case, flow, direction)
            outage = ""
            if case:
                kind = Constraint.AFTER_OUTAGE
                outage = self.branches[self.outages[case - 1]]
            found.append((kind.value, name, outage, rated, limit - rated))
        return sorted(dict.fromkeys(found), key=lambda each: -each[-1])
