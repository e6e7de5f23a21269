"""The verifier's own reading of a period's table of columns."""

import numpy as np
from scipy import sparse

from dne_pypsa.model import Array, Box, Period, Setter


class Reading:
    """The columns in an order of its own: the `count` units first, and then the farms."""

    def __init__(self, period: Period) -> None:
        table = period.columns
        is_unit = table.set_by == Setter.OPERATOR
        order = np.argsort(~is_unit, kind="stable")
        self.period = period
        self.count = int(is_unit.sum())
        self.names = [table.names[column] for column in order]
        self.injection = period.wiring.injection[:, order]
        self.on_columns = period.ratings.linear.on_columns[:, order]
        self.balance = (period.grid.island_sum @ self.injection).toarray()

    @property
    def unit_names(self) -> list[str]:
        return self.names[: self.count]

    @property
    def farm_names(self) -> list[str]:
        return self.names[self.count :]

    def base_cases(self, ramps: bool) -> Box:
        """The outputs with no plant above its forecast, and with `ramps` no unit beyond those."""
        units = self.period.units
        farms = self.period.farms
        lowest = np.maximum(units.minimum, units.ramp_floor) if ramps else units.minimum
        highest = np.minimum(units.maximum, units.ramp_ceiling) if ramps else units.maximum
        set_by = self.period.columns.set_by[self.period.columns.set_by != Setter.OPERATOR]
        most = np.where(set_by == Setter.OWNER, 0.0, farms.forecast)
        least = np.where(set_by == Setter.WEATHER, farms.range.lower, most)
        schedules = farms.schedules if ramps else Box(least, most)
        return Box(np.r_[lowest, schedules.lower], np.r_[highest, schedules.upper])

    def first_alike(self, columns: slice, labels: Array | None = None) -> Array:
        """For each of some columns, the first that has the same effect and the same label."""
        both = sparse.vstack([self.injection, sparse.csr_array(self.on_columns)], format="csc")
        effects = sparse.lil_array(both[:, columns].T)
        labels = np.zeros(effects.shape[0]) if labels is None else labels
        keys = list(zip(map(tuple, effects.rows), map(tuple, effects.data), labels, strict=True))
        first = {key: at for at, key in reversed(list(enumerate(keys)))}
        return np.array([first[key] for key in keys], int)
