"""A user's `extra_functionality`, as plain rows for the code that does not use linopy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dne_pypsa.errors import InputError, listing
from dne_pypsa.limits.fast.user_rows import UserRows
from dne_pypsa.limits.paper.formulation import Formulation
from dne_pypsa.model import Box, Period


def user_rows(extension: Callable[[Any, Any], None], period: Period) -> UserRows:
    """`extension` takes a snapshot and a linopy model."""
    extend = partial(extension, period.snapshot)
    model = Formulation(period).model
    count = model.nvars
    limited = np.flatnonzero(~period.farms.setters.uncontrolled)
    farms = len(limited)
    lower = model.matrices.lb.copy()
    upper = model.matrices.ub.copy()
    ours = list(model.variables)
    extend(model)
    if list(model.variables)[: len(ours)] != ours:
        raise InputError(f"extra_functionality may not remove the variables {listing(ours)}.")
    matrices = model.matrices
    # linopy keeps these outside its matrices, where they would be lost without a word.
    special = len(model.variables.sos) or len(model.indicator_constraints)
    if special or model.objective.expression.size or (matrices.vtypes != "C").any():
        raise InputError(
            "extra_functionality may add linear constraints and continuous variables, "
            "but no integer variables, SOS or indicator constraints, and no objective."
        )
    # Bounds that the user tightened become rows too.
    identity = np.eye(count, model.nvars)
    raised = matrices.lb[:count] > lower
    lowered = matrices.ub[:count] < upper
    rows = [-identity[raised], identity[lowered]]
    limits = [-matrices.lb[:count][raised], matrices.ub[:count][lowered]]
    if model.ncons:
        for sign, chosen in (1, matrices.sense != ">"), (-1, matrices.sense != "<"):
            rows.append(sign * matrices.A.toarray()[chosen])
            limits.append(sign * matrices.b[chosen])
    on_output, on_lower, on_upper, on_own = np.split(
        np.vstack(rows), [count - 2 * farms, count - farms, count], axis=1
    )
    places = np.eye(len(period.farms.widest.upper))[limited]
    on_sides = np.hstack([on_upper @ places, -on_lower @ places])
    if (on_sides < 0).any() or (on_sides.any(1) & on_own.any(1)).any():
        raise InputError(
            "extra_functionality may only narrow the limits: bound 'Generator-dne_upper' from "
            "above and 'Generator-dne_lower' from below, with no variable of your own."
        )
    own_bounds = Box(matrices.lb[count:], matrices.ub[count:])
    most = np.concatenate(limits)
    return UserRows(period.columns.farms, on_output, on_sides, on_own, most, own_bounds, extend)
