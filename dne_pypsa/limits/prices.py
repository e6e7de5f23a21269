"""What one more MWh of load at each bus would have cost in a dispatch that was operated.

A solver's duals do not tell that. Limits are chosen so that lines and corrections are just full,
and there a MWh more costs another price than a MWh less saves. So the price is taken from the
*moves* that are open at the operated point: the cheapest mix of them that serves the load and keeps
every tight row. Moves that are open both ways fix most prices. A small program finds the rest.
"""

from dataclasses import dataclass

import numpy as np

from dne_pypsa.history.scenarios import Prices, prices_of
from dne_pypsa.limits.security import FlowLimits
from dne_pypsa.limits.solver import Clock, Program, Stopped
from dne_pypsa.model import Array, Box, Costs, Operation
from dne_pypsa.options import Options

_TIGHT = 1e-5  # MW; what is nearer to a limit or a kink than this stands at it
_NEGLIGIBLE = 1e-9  # a shift factor, or a singular value of some
# In an emergency, farms are cut before load is shed, and load is shed before power is forced on
# or off a bus. These are times the dearest fuel.
_CUTTING, _SHEDDING, _FORCING = 3e2, 1e5, 1e7
# MW of a move for each MW of load. The operated point is optimal only within tolerances, and this
# keeps what little could still be gained from being endless.
_LONGEST_MOVE = 1e4
# Solves for one period. Buses that are left then keep the highest price found, which lies between
# what a MWh less saves and what a MWh more costs.
_MOST_SOLVES = 30


@dataclass(frozen=True, eq=False)
class _Moves:
    """Each has an effect on the rows, a cost by which the dispatch chooses it, and a value."""

    table: Array  # a column for each move: its cost, its value, and then its effect on each row

    @property
    def costs(self) -> Array:
        return self.table[0]

    @property
    def rates(self) -> Array:
        """The costs and the values."""
        return self.table[:2]

    @property
    def effects(self) -> Array:
        return self.table[2:]

    def __getitem__(self, chosen: Array) -> "_Moves":
        return _Moves(self.table[:, chosen])

    def __neg__(self) -> "_Moves":
        return _Moves(-self.table)

    @staticmethod
    def joined(*parts: "_Moves") -> "_Moves":
        return _Moves(np.concatenate([part.table for part in parts], axis=1))


def bus_prices(
    flow_limits: FlowLimits,
    operation: Operation,
    flows: Array,
    span: Box,
    options: Options,
    by_price: bool,
) -> Array:
    """By bus and MWh. `span` has the outputs that each column could have given.

    With `by_price`, the dispatch has weighed curtailment and shedding against fuel.
    """
    period = flow_limits.period
    output = operation.output
    rows = flow_limits.tight(flows, _TIGHT)
    if len(period.units.movable) == len(period.wiring.balance) == 1 and not (by_price or len(rows)):
        # One infeed serves every bus, as in most periods of a distribution grid.
        (unit,) = period.columns.units[period.units.movable]
        has_room = span.lower[unit] + _TIGHT < output[unit] < span.upper[unit] - _TIGHT
        if has_room and period.wiring.balance[0, unit] == 1:
            slopes = _slopes(period.aim.values, output + _TIGHT, output)
            return np.full(len(period.demand), slopes[unit])
    point = _Point(flow_limits, operation, rows, span, prices_of(options, period), by_price)
    try:
        return point.bus_prices()
    except np.linalg.LinAlgError as error:
        raise Stopped("the prices are not determined") from error


class _Point:
    """An operated dispatch with its moves. Their costs are in units of the dearest fuel.

    The rows are the balance of each island that can respond, and the room on each tight limit.
    """

    def __init__(
        self,
        flow_limits: FlowLimits,
        operation: Operation,
        rows: Array,
        span: Box,
        prices: Prices,
        by_price: bool,
    ) -> None:
        self.period = period = flow_limits.period
        self.output = operation.output
        self.unserved = operation.unserved
        farms = period.farms.uncontrolled_part(period.columns.of_farms(self.output))
        self.load = period.demand_with(farms)
        self.prices = prices
        self.by_price = by_price
        self.rises = self.output < span.upper - _TIGHT
        self.falls = self.output > span.lower + _TIGHT
        self.responds = period.wiring.touched @ (self.rises | self.falls)
        self.responds[period.grid.island[self.unserved != 0]] = True
        self.of_columns = period.wiring.balance[self.responds]
        self.of_load = period.grid.members[self.responds]
        self.islands = len(self.of_load)
        if len(rows):
            self.of_columns = np.vstack([self.of_columns, -flow_limits.coefficients(rows)])
            self.of_load = np.vstack([self.of_load, -flow_limits.bus_factors(rows)])
        self.up = self._moves_at(self.output + _TIGHT)
        self.down = self._moves_at(self.output - _TIGHT) if period.aim.costs.rises.size else self.up
        self.shedding = _SHEDDING
        if by_price:
            self.shedding = prices.with_real_shedding(period).unserved / period.dearest_fuel

    def _moves_at(self, point: Array) -> _Moves:
        """A MW more of each column, with the slopes that it has at that point."""
        period = self.period
        dearest = self.period.dearest_fuel
        farms = period.columns.farms
        values = _slopes(period.aim.values, point, self.output)
        is_steered = period.aim.costs is not period.aim.values and not self.by_price
        costs = (_slopes(period.aim.costs, point, self.output) if is_steered else values) / dearest
        values[farms] -= self.prices.curtailment
        costs[farms] = values[farms] / dearest if self.by_price else -_CUTTING
        return _Moves(np.vstack([costs, values, self.of_columns]))

    def bus_prices(self) -> Array:
        found = None
        if self.islands and not self.unserved.any():
            moves = _Moves.joined(self.up[self.rises], -self.down[self.falls])
            found = _uncongested(moves, self.of_load, self.islands)
        cost, value = self._congested() if found is None else found
        # The further MWh itself can always be shed.
        is_served = self.responds[self.period.grid.island] & (
            cost < self.shedding * (1 - _NEGLIGIBLE)
        )
        return np.where(is_served, value, self.prices.unserved)

    def _congested(self) -> Array:
        """The costs and values by bus, in any case."""
        is_marginal = self.rises & self.falls & (self.up.costs - self.down.costs <= _NEGLIGIBLE)
        fitted, open_ = _fit(_Moves.joined(self.up[is_marginal], self._unserved_moves()))
        found = fitted @ self.of_load
        needs = open_ @ self.of_load
        if abs(needs).max(initial=0) <= _NEGLIGIBLE:
            return np.asarray(found)
        up = self.up[self.rises & ~is_marginal]
        down = -self.down[self.falls & ~is_marginal]
        room = _Moves(-np.eye(2 + len(self.of_load))[:, 2 + self.islands :])
        has_load = self.load - self.unserved > _TIGHT
        shed = self._at_buses(np.where(has_load, self.shedding, _FORCING), np.ones(len(has_load)))
        others = _Moves.joined(up, down, room, shed)
        # What is left of them once the marginal moves have done their part.
        reduced = np.vstack([others.rates - fitted @ others.effects, open_ @ others.effects])
        return np.asarray(found + _cheapest(_Moves(reduced), needs))

    def _unserved_moves(self) -> _Moves:
        """Where some load is shed or some power forced, that can be more or less."""
        demand = self.load
        unserved = self.unserved
        is_shed = (unserved > 0) & (unserved < demand - _TIGHT)
        is_forced = (unserved < 0) | (unserved > demand.clip(0) + _TIGHT)
        costs = np.where(is_shed, self.shedding, _FORCING * np.sign(unserved))
        return self._at_buses(costs, unserved > 0)[is_shed | is_forced]

    def _at_buses(self, costs: Array, counts_as_shed: Array) -> _Moves:
        return _Moves(np.vstack([costs, self.prices.unserved * counts_as_shed, self.of_load]))


def _uncongested(moves: _Moves, of_load: Array, islands: int) -> Array | None:
    """The costs and values by bus, if the cheapest way into each island keeps every row.

    That is the usual case, and it needs no solver. Links pass a price on from island to island.
    """
    balance = moves.effects[:islands]
    feeds = balance > _NEGLIGIBLE
    if (feeds.sum(0) > 1).any():  # a by-product ties two prices together
        return None
    fed = np.where(feeds, balance, np.nan)
    taken = np.minimum(balance, 0)
    costs = np.full(islands, _FORCING)
    chosen = np.zeros(islands, int)
    for _ in range(islands + 1):
        offers = np.fmin((moves.costs - costs @ taken) / fed, np.inf)
        cheapest = offers.min(1)
        lower = cheapest < costs - _NEGLIGIBLE
        if not lower.any():
            break
        costs[lower] = cheapest[lower]
        chosen[lower] = offers.argmin(1)[lower]
    else:
        return None
    if (costs > _SHEDDING).any():  # some island has no way in
        return None
    basis = moves[chosen]
    inverse = np.linalg.inv(basis.effects[:islands])
    mixes = inverse @ of_load[:islands]
    if len(of_load) > islands:
        room = basis.effects[islands:] @ mixes - of_load[islands:]
        # A move that would save more than that is stopped by a row, which then has a price.
        if (room < -_NEGLIGIBLE).any() or (costs @ balance > moves.costs + _NEGLIGIBLE).any():
            return None
    return np.asarray(basis.rates @ mixes)


def _slopes(costs: Costs, point: Array, output: Array) -> Array:
    """On the side of the kinks where `point` lies, but with the quadratics at `output`."""
    if not costs.quadratic.any():
        return costs.slope(point)
    return costs.slope(point) - 2 * costs.quadratic * (point - output) * (point > costs.curved_from)


def _fit(marginal: _Moves) -> tuple[Array, Array]:
    """The rows' multipliers for the costs and for the values, and the null space by rows."""
    effects = marginal.effects
    slopes = marginal.rates
    if not effects.shape[1]:
        return np.zeros((2, len(effects))), np.eye(len(effects))
    axes, sizes, mixes = np.linalg.svd(effects, full_matrices=effects.shape[1] < len(effects))
    rank = np.count_nonzero(sizes > _NEGLIGIBLE)
    return (slopes @ mixes[:rank].T / sizes[:rank]) @ axes[:, :rank].T, axes[:, rank:].T


def _cheapest(moves: _Moves, needs: Array) -> Array:
    """For each column of `needs`, the cost and the value of the cheapest moves that meet it.

    One basis serves every bus for which it stays feasible, so few solves are needed.
    """
    moves = moves[abs(moves.effects).max(0) > _NEGLIGIBLE]
    program = Program(Clock())
    size = len(needs)
    columns = program.add_columns(0.0, _LONGEST_MOVE, moves.costs)
    rows = program.add_rows(columns, moves.effects, 0.0, 0.0)
    # A row's own slack may be in the basis too, and has to stay at zero.
    every = _Moves.joined(moves, _Moves(np.eye(2 + size)[:, 2:]))
    most = np.r_[np.full(len(columns), np.inf), np.zeros(size)]
    found = np.zeros((2, needs.shape[1]))
    left = np.flatnonzero(abs(needs).max(0) > _NEGLIGIBLE)
    found[0, left] = -np.inf
    need = needs[:, left].mean(1)  # where only links join the buses, this settles all at once
    for _ in range(_MOST_SOLVES):
        program.set_row_bounds(rows, need, need)
        program.solve_feasible()
        basic = program.basis()
        basis = every[basic]
        inverse = np.linalg.inv(basis.effects)
        mixes = inverse @ needs[:, left]
        priced = basis.rates @ mixes
        lengths = mixes + (np.r_[program.values, np.zeros(size)][basic] - inverse @ need)[:, None]
        settled = ((lengths > -_TIGHT) & (lengths < most[basic, None] + _TIGHT)).all(0)
        taken = settled | (priced[0] > found[0, left])
        found[:, left[taken]] = priced[:, taken]
        left = left[~settled]
        if not len(left):
            break
        need = needs[:, left[0]]
    return found
