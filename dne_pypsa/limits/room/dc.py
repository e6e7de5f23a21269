"""The DC model's sides over many periods, where the balance leaves the units no choice."""

import numpy as np
from scipy import sparse

from dne_pypsa.model import Array, Constraint, Kind, ShiftFactors, System

Cause = tuple[str, str, str]  # a constraint, its name and its outage
_ROUNDING = 1e-9  # MW per MW; a smaller shift factor is none


class DcSides:
    """The quantities are the flows, the interfaces, the flows after outages, the outputs of the
    units that can move, and what those leave of each equation."""

    def __init__(self, system: System, first: int, in_ac: Array) -> None:
        """For periods that are wired as the `first` is. The AC power flow has the last word on the
        intact branches that `in_ac` marks."""
        period = system.period(first, None)
        self._system = system
        self._factors = ShiftFactors(system.grid)
        self._injection = period.wiring.injection
        self._linear = linear = period.ratings.linear
        self._interfaces = np.flatnonzero(linear.kinds == Constraint.INTERFACE)
        self._branches = np.flatnonzero(~in_ac & np.isfinite(system.rating).any(0))
        self._units = np.flatnonzero((system.maximum > system.minimum).any(0))
        self.free = system.columns.units[self._units]
        _, _, on_free = self._state(self._alone(self.free))
        self.fixes_units = not on_free.size or np.linalg.matrix_rank(on_free) == len(self.free)
        self._inverse = np.linalg.pinv(on_free)
        self._take_outages(np.empty(0, int))

    def with_outages(self) -> "DcSides":
        """Their pairs with the branches may be many, so they wait until they are wanted."""
        self._take_outages(self._system.outages)
        return self

    def _take_outages(self, outages: Array) -> None:
        system = self._system
        shares = np.zeros((len(system.grid.branches), len(outages)))
        if len(outages):
            each = np.arange(len(outages))
            moved = self._factors.transfers(outages)
            detours = 1 - moved[outages, each]
            system.grid.check_outages(outages, detours)
            shares = moved / detours
            shares[outages, each] = np.nan
        emergency = self._emergency(slice(None))
        is_lower = (emergency < system.rating).sum(0) > 0
        matters = (abs(shares) > _ROUNDING) | (is_lower[:, None] & ~np.isnan(shares))
        self._after, cases = np.nonzero(matters & (emergency.min(0) < np.inf)[:, None])
        self._lost = outages[cases]
        self._shares = shares[self._after, cases, None]

    def _emergency(self, steps: Array | slice) -> Array:
        system = self._system
        given = system.emergency_rating[steps]
        return np.where(np.isnan(given), system.emergency_factor * system.rating[steps], given)

    def _alone(self, columns: Array) -> Array:
        """For each of them, outputs in which only it gives a MW."""
        return sparse.eye_array(len(self._system.columns), format="csc")[:, columns].toarray()

    def _state(
        self, outputs: Array, demand: Array | float = 0.0, loops: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """The flows, the interfaces, and what is left of the equations."""
        linear = self._linear
        injected = self._injection @ outputs - demand
        needs_flows = len(linear) or len(self._branches) or len(self._system.outages)
        flows = np.empty((0, outputs.shape[1]))
        if needs_flows and outputs.size:
            flows = self._factors.flows(injected) + loops
        seen = linear.on_columns @ outputs
        if len(linear) and outputs.size:
            seen += linear.of_grid(flows, injected)
        unmet = np.vstack([self._system.grid.island_sum @ injected, seen[linear.bookkeeping]])
        return flows, seen[self._interfaces], unmet

    def _sides(self, outputs: Array, *given: Array) -> Array:
        """Also gives the free units in `outputs` their MW."""
        outputs[self.free] = 0
        outputs[self.free] = -self._inverse @ self._state(outputs, *given)[2]
        flows, interfaces, unmet = self._state(outputs, *given)
        after = flows[self._after] + self._shares * flows[self._lost]
        values = np.vstack([flows[self._branches], interfaces, after, outputs[self.free], unmet])
        return np.vstack([values, -values])

    def effects(self, columns: Array) -> tuple[Array, Array]:
        """For a MW of each column: the change in the sides, and in the free units."""
        outputs = self._alone(columns)
        sides = self._sides(outputs)
        return sides * (abs(sides) > _ROUNDING), outputs[self.free]

    def excess(self, steps: Array, outputs: Array) -> Array:
        """By side, the MW beyond its bound. The units in `outputs` get their MW."""
        system = self._system
        shifts = system.phase_shift[steps]
        shifts = shifts if (shifts != shifts[0]).any() else shifts[:1]
        loops = np.transpose([self._factors.loop_flows(each) for each in shifts])
        minimum = system.minimum[steps]
        outputs[system.columns.units] = minimum.T
        sides = self._sides(outputs, system.demand[steps].T, loops)
        normal = system.rating[steps][:, self._branches]
        emergency = self._emergency(steps)[:, self._after]
        none = np.zeros((len(steps), self._inverse.shape[1]))
        ends = (
            (self._linear.high, system.maximum[steps]),
            (-self._linear.low, -minimum),
        )
        parts = [
            [normal, none[:, :1] + linear[self._interfaces], emergency, units[:, self._units], none]
            for linear, units in ends
        ]
        return sides - np.hstack([*parts[0], *parts[1]]).T

    @property
    def causes(self) -> list[Cause]:
        """By side."""
        system = self._system
        branches = system.grid.branches
        linear = self._linear
        flows = [
            *((Constraint.BRANCH, branches[at], "") for at in self._branches),
            *((Constraint.INTERFACE, name, "") for name in linear.names[self._interfaces]),
            *(
                (Constraint.AFTER_OUTAGE, branches[at], branches[lost])
                for at, lost in zip(self._after, self._lost, strict=True)
            ),
        ]

        def of_units(reserve: Constraint) -> list[tuple[Constraint, str, str]]:
            columns = system.columns
            kinds = {Kind.EXTERNAL_GRID: Constraint.EXTERNAL_GRID}
            return [
                (kinds.get(columns.kinds[at], reserve), columns.names[at], "") for at in self.free
            ]

        count = self._inverse.shape[1]
        upper = [
            *flows,
            *of_units(Constraint.RESERVE_UP),
            *[(Constraint.RESERVE_DOWN, "", "")] * count,
        ]
        lower = [
            *flows,
            *of_units(Constraint.RESERVE_DOWN),
            *[(Constraint.RESERVE_UP, "", "")] * count,
        ]
        return [(kind.value, name, outage) for kind, name, outage in upper + lower]
