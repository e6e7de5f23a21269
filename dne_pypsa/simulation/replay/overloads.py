"""A table of held overloads, as a period's raised limits."""

from collections import defaultdict

import numpy as np
import pandas as pd

from dne_pypsa.errors import Faults, InputError, listing, suggestion
from dne_pypsa.model import Constraint, Period
from dne_pypsa.results.fields import OVERLOAD


def raised_by(overloads: pd.DataFrame, period: Period) -> dict[tuple[int, int, int], float]:
    """The table bounds the size of a branch's flow, so it is raised in both directions."""
    if not isinstance(overloads, pd.DataFrame) or set(OVERLOAD) - set(overloads):
        raise InputError(f"overloads must be a DataFrame with the columns {listing(OVERLOAD)}.")
    real = len(period.ratings.normal)
    rows = defaultdict(list)
    for row in range(real + len(period.ratings.linear) if len(overloads) else 0):
        rows[period.ratings.flow_name(row)].append(row)
    cases = {
        period.grid.branches[at]: case for case, at in enumerate(period.ratings.outages.tolist(), 1)
    }
    table = overloads[OVERLOAD].fillna({"outage": ""})
    sizes = table[OVERLOAD[-2:]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    raised = {}
    faults = Faults()
    for (kind, name, outage), (limit, excess) in zip(table.to_numpy()[:, :3], sizes, strict=True):
        flows = rows.get(
            (Constraint.BRANCH if kind == Constraint.AFTER_OUTAGE else kind, str(name))
        )
        if not flows:
            hint = suggestion(str(name), period.grid.branches)
            faults.add(f"overloads: there is no {kind} '{name}'.{hint}")
        elif outage and not (str(outage) in cases and flows[0] < real):
            faults.add(f"overloads: '{name}' has no limit after the outage of '{outage}'.")
        elif not (0 <= excess < np.inf and np.isfinite(limit)):
            faults.add(f"overloads: limit_mw and overload_mw of '{name}' must be numbers of MW.")
        else:
            # Of an interface's two bounds, `limit_mw` tells which is meant.
            keys = [(cases.get(str(outage), 0), row, way) for row in flows for way in (1, -1)]
            apart = np.array([abs(period.ratings.rated(*key) - limit) for key in keys])
            for key, nearest in zip(keys, apart == apart.min(), strict=True):
                if nearest and np.isfinite(period.ratings.rated(*key)):
                    raised[key] = period.ratings.rated(*key) + excess
    faults.raise_any()
    return raised
