"""What a master program can minimise. `scenarios` explains pieces and strata."""

from collections.abc import Callable

import numpy as np

from dne_pypsa.history.scenarios import Pieces, Prices, Scenarios
from dne_pypsa.limits.fast.master import Master
from dne_pypsa.limits.fast.participation import MANY_UNITS
from dne_pypsa.limits.security import DispatchBlock
from dne_pypsa.limits.solver import ConvexCost, Terms
from dne_pypsa.model import Array, Box, Costs

Objective = Callable[[Master], None]
_GROWTH = np.array([0, 0.02, 0.06, 0.2, 1])  # shares of the whole range; each piece is worth less
# The share of their fuel that the base points and the windows' ends pay in a large fleet. With no
# cost of their own they would wander, and overload other branches after each solve.
_STEERING = 0.01


def _add_pieces(master: Master, columns: Array, sign: int, widths: Array, costs: Array) -> Array:
    """Make each `sign * column` its lowest value plus a sum of pieces. Gives pieces by columns."""
    lowest = master.period.farms.widest.lower
    pieces = master.program.add_columns(0.0, widths, costs)
    master.program.add_sums([(columns, -sign), (pieces.T, 1)], 0.0 - lowest, 0.0 - lowest)
    return pieces


def charge_energy(
    master: Master, samples: Array, lower_weight: float, levels: Array | None = None
) -> None:
    """The expected MW above the limits and the weighted MW below; exact without `levels`."""
    pieces = Pieces.between(samples, master.period.farms.range, levels)
    count = len(samples)
    use = pieces.use(samples) if levels is not None else np.arange(count, -1, -1)[:, None] / count
    _add_pieces(master, master.upper, 1, pieces.widths, -use)
    _add_pieces(master, master.negated_lower, -1, pieces.widths, lower_weight * (1 - use))
    master.worth = np.ones(samples.shape[1])


def reward_growth(master: Master, span: Array, weights: Array) -> Array:
    """Pieces by sides, which add up to `span`. The first MW count most, for evenness."""
    edges = np.minimum(_GROWTH[:, None] * np.tile(master.period.farms.widest.width, 2), span)
    worth = weights * 0.5 ** np.arange(len(_GROWTH) - 1)[:, None]
    return master.program.add_columns(0.0, np.diff(edges, axis=0), -worth)


def charge_base_case(master: Master) -> None:
    """The cost of the base points and the schedule."""
    period = master.period
    columns = master.block.columns
    master.dispatches = [master.block]
    master.cost = ConvexCost.of(master.program, period.favouring_farms(), columns, period.base_case)


def _add_dispatches(master: Master, farms: Array, weights: Array, costs: Costs) -> Array:
    """A corrective dispatch for each row of the columns `farms`, (26)-(29), at its cost."""
    period = master.period
    columns = period.columns
    units = period.units
    count = len(farms)
    corrections = master.add_corrections(count, units.reach)
    dispatches = columns.join(master.all_units(corrections), farms)
    master.dispatches = [
        DispatchBlock(master.program, master.work.flow_limits, each) for each in dispatches
    ]
    if period.aim.planned is not None:
        _draw_base_points_to(master, period.aim.planned)
    # A steady unit gives the same in every dispatch, so it is charged only once.
    varying = np.r_[columns.units[units.movable], columns.farms]
    owner = np.r_[columns.units[units.steady], np.tile(varying, count)]
    span = columns.join_ranges(units.reach, period.farms.range)
    master.cost = ConvexCost(
        master.program,
        costs,
        np.r_[master.base[units.steady], dispatches[:, varying].ravel()],
        owner,
        np.r_[np.ones(len(units.steady)), weights.repeat(len(varying))],
        Box(span.lower[owner], span.upper[owner]),
    )
    return dispatches


def _draw_base_points_to(master: Master, planned: Array) -> None:
    """Of base points that cost the same, those nearest to the plan are taken."""
    movable = master.period.units.movable
    price = master.period.tie_break_price / 4
    above, below = master.program.add_columns(np.zeros((2, len(movable))), np.inf, price)
    terms = [(master.base[movable], 1), (above, -1), (below, 1)]
    master.program.add_sums(terms, planned[movable], planned[movable])


def charge_fuel(master: Master, box: Box, samples: Array) -> Callable[[], Array]:
    """OBP-2, (25)-(29). Gives a function for the cost at each sample, once it is solved."""
    master.fix_limits(box)
    distinct, places = np.unique(box.clip(samples), axis=0, return_inverse=True)
    farms = master.program.add_columns(distinct, distinct)
    weights = np.bincount(places.ravel()) / len(samples)
    dispatches = _add_dispatches(master, farms, weights, master.period.aim.costs)
    return lambda: master.period.fuel.of(master.program.values[dispatches])[places.ravel()]


def charge_total_cost(master: Master, scenarios: Scenarios, prices: Prices) -> None:
    """Expected fuel, curtailment, shortfall and shedding.

    In each stratum a farm or a group gives at most what its upper limit lets through. Whatever
    more the grid would need of it is `lacking`, and is load shed.
    """
    program = master.program
    period = master.period
    weights = scenarios.weights
    use = scenarios.mean_use
    tie_break = period.tie_break_price
    # Of two limits that cost the same, the lower upper limit is taken, and widened later.
    allowed = _add_pieces(master, master.upper, 1, scenarios.widths, tie_break / 2 * use)
    widths, risk = scenarios.lower_pieces
    below = prices.shortfall * risk + tie_break / 2  # and the lower lower limit
    _add_pieces(master, master.negated_lower, -1, widths, below)
    shed_price = prices.unserved + prices.curtailment + tie_break
    whole = period.farms.range
    lacking = program.add_columns(0.0, whole.width, weights[:, None] * shed_price)
    given = program.add_columns(scenarios.least_outputs(period), whole.upper)
    lowest = period.farms.widest.lower
    members = 1.0 * period.farms.groups.members
    farms = slice(len(period.farms))
    groups = slice(len(period.farms), None)
    for output, lack, used in zip(given, lacking, scenarios.use, strict=True):
        pieces = allowed.T
        through = -used.T
        terms: Terms = [(output, 1), (lack, -1), (pieces[farms], through[farms])]
        program.add_sums(terms, upper=lowest[farms])
        if len(members):
            total = [(output[None], members), (lack[None], -members)]
            program.add_sums([(pieces[groups], through[groups]), *total], upper=lowest[groups])
    costs = period.favouring_farms(prices.curtailment)
    _add_dispatches(master, given, weights, costs)
    movable = period.units.movable
    if len(movable) > MANY_UNITS:
        slopes = _STEERING * period.columns.of_units(costs.slope(period.base_case.centre))[movable]
        program.set_costs(np.array([master.base[movable], master.floor, master.ceiling]), slopes)
    master.worth = period.price_level - period.columns.of_farms(costs.slope(period.base_case.upper))
