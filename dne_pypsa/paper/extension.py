"""A user's `extra_functionality`, as plain rows for the code that does not use linopy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dne_pypsa.errors import InputError
from dne_pypsa.model.period import Period
from dne_pypsa.paper.formulation import Formulation
from dne_pypsa.search.master import UserRows


def user_rows(period: Period, extend: Callable[[Any], None]) -> UserRows:
    model = Formulation(period).model
    own = model.nvars
    extend(model)
    if model.nvars > own:
        raise InputError(
            "extra_functionality may add constraints but no variables. "
            "Use 'Generator-p', 'Generator-dne_lower' and 'Generator-dne_upper'."
        )
    if not model.ncons:
        return UserRows.none(period)
    matrices = model.matrices
    rows = np.zeros((len(matrices.b), own))
    rows[:, matrices.vlabels] = matrices.A.toarray()
    at_most, at_least = matrices.sense != ">", matrices.sense != "<"
    rows = np.vstack([rows[at_most], -rows[at_least]])
    farms = len(period.farms)
    on_output, on_lower, on_upper = np.split(rows, [own - 2 * farms, own - farms], axis=1)
    on_sides = np.hstack([on_upper, -on_lower])
    if (on_sides < 0).any():
        raise InputError(
            "extra_functionality may only narrow the limits: "
            "bound 'Generator-dne_upper' from above and 'Generator-dne_lower' from below."
        )
    return UserRows(on_output, on_sides, np.r_[matrices.b[at_most], -matrices.b[at_least]])
