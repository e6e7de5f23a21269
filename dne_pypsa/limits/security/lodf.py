"""Line outage distribution factors (LODF), and a screen for the few that overload a branch."""

import numpy as np

from dne_pypsa.model import Array, ShiftFactors

# On a large grid few factors reach 1 %. Screening is exact with any value; this one makes it quick.
_STRONG = 0.01
_CHUNK = 1_000_000  # entries in a product that is taken at once: 8 MB


class Lodf:
    """Case 0 is the intact grid, and case n has lost outage n - 1."""

    def __init__(self, factors: ShiftFactors, outages: Array) -> None:
        grid, self._lost = factors.grid, np.r_[0, outages].astype(int)
        # Branches by cases: the share of the lost branch's flow that each branch takes on.
        self._shares = np.zeros((len(grid.branches), len(self._lost)))
        strong = [np.empty((2, 0), int)]
        for first in range(0, len(outages), 256):
            lost = outages[first : first + 256]
            moved = factors.flows(grid.incidence[lost].toarray().T)
            own = lost, np.arange(len(lost))
            grid.check_outages(lost, 1 - moved[own])
            moved /= 1 - moved[own]
            moved[own] = -1
            self._shares[:, first + 1 : first + 1 + len(lost)] = moved
            strong.append(np.array(np.nonzero(abs(moved) >= _STRONG)) + np.c_[[0, first + 1]])
        self._strong = np.hstack(strong)

    def share(self, cases: Array, flows: Array) -> Array:
        """Only a branch's own limit applies after an outage, so other flows come with case 0."""
        return self._shares[np.where(cases, flows, 0), cases]

    def suspects(self, flows: Array, reach: Array, ratings: Array) -> Array:
        """The rows after an outage that flows within `reach` of `flows` may break.

        A branch with room for a weak share of the largest flow needs only its strong shares.
        """
        real = len(self._shares)
        room, size = (ratings - reach)[:real], abs(flows) + reach
        tight = room - abs(flows[:real]) < _STRONG * size[self._lost[1:]].max()
        pairs = [self._strong[:, ~tight[self._strong[0]]]]
        step, tight = max(1, _CHUNK // len(self._lost)), np.flatnonzero(tight)
        for first in range(0, len(tight), step):
            some = tight[first : first + step]
            shares = self._shares[some, 1:]
            after = abs(flows[some, None] + shares * flows[self._lost[1:]])
            branch, case = np.nonzero(
                after + abs(shares) * reach[self._lost[1:]] > room[some, None]
            )
            pairs.append(np.array([some[branch], case + 1]))
        branch, case = np.hstack(pairs)
        shares, lost = self._shares[branch, case], self._lost[case]
        after, left = flows[branch] + shares * flows[lost], room[branch] - abs(shares) * reach[lost]
        rows = 2 * (case * len(flows) + branch)
        return np.r_[rows[after > left], rows[-after > left] + 1]
