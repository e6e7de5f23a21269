"""Where a study's farms and branches lie, and how full the branches were."""

import numpy as np
import pandas as pd

from dne_pypsa.model import Array, System
from dne_pypsa.results.fields import BRANCH, SITE


def geography(system: System, flows: Array | None = None) -> dict[str, pd.DataFrame]:
    grid = system.grid
    flows = np.empty((0, len(grid.branches))) if flows is None else flows
    buses = np.array(grid.buses, object)
    has_limits = ~system.columns.setters.uncontrolled
    homes = system.columns.of_farms(system.columns.buses)[has_limits]
    rating = system.rating[: len(flows)]
    rated = np.isfinite(rating) & (rating > 0)
    loading = pd.DataFrame(100 * abs(flows) / np.where(rated, rating, np.nan))
    sites = [np.array(system.farm_names, object)[has_limits], buses[homes], *system.places[homes].T]
    places = np.hstack([system.places[grid.start], system.places[grid.end]]).T
    branches = [
        grid.branches,
        buses[grid.start],
        buses[grid.end],
        *places,
        loading.max(),
        loading.mean(),
    ]
    return {
        "sites": pd.DataFrame(dict(zip(SITE, sites, strict=True))),
        "branches": pd.DataFrame(dict(zip(BRANCH, branches, strict=True))),
    }
