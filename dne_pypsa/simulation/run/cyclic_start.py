"""Where cyclic storage starts, if neither the network nor the user says."""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from dne_pypsa.errors import listing, warn
from dne_pypsa.model import Array, State
from dne_pypsa.simulation.period.decision import Decider
from dne_pypsa.simulation.preparation.problem import Problem


def with_cyclic_start(problem: Problem) -> Problem:
    """PyPSA lets the optimum choose that. So does a simulation that sees the whole cycle."""
    system = problem.system
    is_free = _starts_freely(problem)
    if not (problem.options.look_ahead and is_free.any()):
        return problem
    decider = Decider(problem)
    # The ramps hold from the network's own record, and the stored energy is yet to be chosen.
    known = system.period(0, system.state_before(0)).units
    period = system.period(0, None)
    period = replace(period, units=period.units.with_ramps(known.ramp_floor, known.ramp_ceiling))
    choose = partial(decider.planner.cyclic_start, period, decider.forecasts(0, 0), is_free)
    levels = decider.runner.attempt(choose)
    if levels is None:
        return problem
    names = listing(compress(system.names["storage"], is_free), 4)
    note = (
        f"The cyclic storage {names} has no given level, so it starts "
        "at the one that suits the whole cycle best. To set it, give state_of_charge."
    )
    warn(note)
    charge = system.previous.charge.copy()
    charge[0] = levels
    system = replace(system, previous=State(system.previous.output, charge))
    return replace(problem, system=system, assumptions=(*problem.assumptions, note))


def _starts_freely(problem: Problem) -> Array:
    """By storage unit."""
    system = problem.system
    storage = system.storage
    last = min(problem.options.look_ahead, len(system.hours) - 1)
    is_given = np.isin(system.names["storage"], list(problem.options.state_of_charge))
    is_open = (storage.open_start[0] > 0) & ~is_given
    return is_open & (storage.closes[last] > 0) & (storage.size[0] > 0)
