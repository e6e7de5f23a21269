"""The paper's constraints, each under a name and its equation number."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from dne_pypsa.history.scenarios import Prices, Scenarios
from dne_pypsa.model import Array, Box, Costs, Period


@dataclass(frozen=True, eq=False)
class BranchRows:
    """Signed branch limits: `coefficients @ output <= limits`."""

    coefficients: Array
    limits: Array


def labelled(values: Array, **axes: Any) -> xr.DataArray:
    """Values with labelled axes, in order. An axis given as None is numbered."""
    coords = {
        axis: np.arange(size) if labels is None else list(labels)
        for (axis, labels), size in zip(axes.items(), np.shape(values), strict=True)
    }
    return xr.DataArray(values, coords=coords, dims=list(axes))


class Formulation:
    """The first stage, (4)-(7), to which a problem adds its other constraints."""

    def __init__(self, period: Period) -> None:
        self.period = period
        self.model = linopy.Model()
        self.names = list(period.columns.names)
        self.units = list(period.columns.unit_names)
        self.farms = list(period.columns.farm_names)
        # PyPSA's name and axes, so that constraints written for `n.optimize` carry over.
        self.output = self._first_stage("Generator-p", self.names, period.base_case)
        # What is uncontrolled has no limits that a user's constraint could mean.
        self._is_limited = ~period.farms.setters.uncontrolled
        self.lower, self.upper = self._limits("Generator-dne", self._is_limited)

    def _limits(self, prefix: str, chosen: Array) -> tuple[Any, Any]:
        farms = self.period.farms
        names = list(compress(self.farms, chosen))
        whole = farms.range.only(chosen)
        narrowest = farms.groups.split(Box.from_sides(farms.least_sides))[0].only(chosen)
        lower = self._first_stage(f"{prefix}_lower", names, Box(whole.lower, narrowest.lower))
        upper = self._first_stage(f"{prefix}_upper", names, Box(narrowest.upper, whole.upper))
        return lower, upper

    def limits(self) -> Box:
        """Once it is solved. Those of the uncontrolled are given."""
        whole = self.period.farms.range
        found = Box(whole.lower.copy(), whole.upper.copy())
        found.lower[self._is_limited] = self.values("Generator-dne_lower")[0]
        found.upper[self._is_limited] = self.values("Generator-dne_upper")[0]
        return whole.trimmed(found)

    def _first_stage(self, variable: str, names: list[str], span: Box) -> Any:
        axes = {"snapshot": pd.Index([self.period.snapshot]), "name": names}
        bounds = (labelled(bound[None], **axes) for bound in (span.lower, span.upper))
        return self.model.add_variables(*bounds, name=variable).isel(snapshot=0, drop=True)

    def values(self, variable: str) -> Array:
        return np.asarray(self.model.variables[variable].solution)

    def multipliers(self, stage: str) -> list[Array]:
        """For each dispatch of a stage: those of its balance, and those of its branch rows."""
        names = (f"{stage}-balance", f"{stage}-branch")
        rows = self.model.constraints
        found = [
            -rows[name].dual.transpose(stage, ...).to_numpy() for name in names if name in rows
        ]
        return [*found, found[0][:, :0]][:2]

    def by_farm(self, values: Array) -> xr.DataArray:
        return labelled(values, name=self.farms)

    def add_base_case(self, rows: BranchRows) -> None:
        """(2), (3) and (7)."""
        self._add_power_flow("base", self.output, rows)
        if not self._is_limited.all():
            names = list(compress(self.farms, self._is_limited))
            lower, upper = self._limits("covered", np.ones(len(self.farms), bool))
            self.model.add_constraints(lower.sel(name=names) - self.lower == 0, name="same-lower")
            self.model.add_constraints(upper.sel(name=names) - self.upper == 0, name="same-upper")
            self.lower, self.upper = lower, upper
        self.model.add_constraints(self.lower - self.upper <= 0, name="limit-order")

    def _add_power_flow(self, stage: str, output: Any, rows: BranchRows) -> None:
        period = self.period
        balance = labelled(period.wiring.balance, island=None, name=self.names)
        demand = labelled(period.island_demand, island=None)
        self.model.add_constraints(
            (output * balance).sum("name") == demand, name=f"{stage}-balance"
        )
        if len(rows.limits):
            flow = (output * labelled(rows.coefficients, row=None, name=self.names)).sum("name")
            limits = labelled(rows.limits, row=None)
            self.model.add_constraints(flow <= limits, name=f"{stage}-branch")

    def _add_corrective(self, stage: str, lower: Array, upper: Array, rows: BranchRows) -> Any:
        """A dispatch for each row of the farms' bounds: (10)-(13), or (26)-(29)."""
        period = self.period
        axes = {stage: None, "name": self.names}
        bounds = (
            labelled(period.columns.join(units, farms), **axes)
            for units, farms in ((period.units.minimum, lower), (period.units.maximum, upper))
        )
        output = self.model.add_variables(*bounds, name=f"{stage}-output")
        self._add_power_flow(stage, output, rows)
        move = output.sel(name=self.units) - self.output.sel(name=self.units)
        reach = labelled(period.units.corrective, name=self.units)
        self.model.add_constraints(move <= reach, name=f"{stage}-move-up")
        self.model.add_constraints(move >= -reach, name=f"{stage}-move-down")
        return output

    def _any_outputs(self, count: int) -> tuple[Array, Array]:
        """The ends of the farms' ranges, for so many dispatches."""
        whole = self.period.farms.range
        return np.tile(whole.lower, (count, 1)), np.tile(whole.upper, (count, 1))

    def add_corners(self, corners: Array, rows: BranchRows) -> None:
        """(8)-(13) at the given corners, where 1 is a farm's upper limit and 0 its lower."""
        output = self._add_corrective("corner", *self._any_outputs(len(corners)), rows)
        high = labelled(corners, corner=None, name=self.farms)
        self.model.add_constraints(
            output.sel(name=self.farms) - self.upper * high - self.lower * (1 - high) == 0,
            name="corner-renewables",  # (9)
        )

    def add_sample_count(self, samples: Array, most_missed: int) -> None:
        """DNE-3, (30)-(37). `most_missed` is the paper's K."""
        numbers = pd.RangeIndex(len(samples), name="sample")
        missed = self.model.add_variables(coords=[numbers], binary=True, name="missed")
        self.model.add_objective(missed.sum())
        self.model.add_constraints(missed.sum() <= most_missed, name="most-missed")
        for side, limit, values, last in (
            ("lower", -self.lower, -samples, -self.period.farms.range.upper),
            ("upper", 1 * self.upper, samples, self.period.farms.range.lower),
        ):
            order = np.argsort(-values, axis=0, kind="stable")
            ranked = np.vstack([np.take_along_axis(values, order, 0), last])[: most_missed + 1]
            steps = labelled(-np.diff(ranked, axis=0), rank=None, name=self.farms)
            passed = self.model.add_variables(
                coords=steps.coords, binary=True, name=f"passed-{side}"
            )
            self.model.add_constraints(  # (30), (34)
                (passed * steps).sum("rank") + limit >= self.by_farm(ranked[0]), name=f"hold-{side}"
            )
            if most_missed > 1:
                outer = passed.isel(rank=slice(-1))
                inner = passed.isel(rank=slice(1, None)).assign_coords(rank=outer.coords["rank"])
                self.model.add_constraints(outer - inner >= 0, name=f"order-{side}")  # (31), (35)
            owners = labelled(order[:most_missed], rank=None, name=self.farms)
            self.model.add_constraints(  # (32), (36)
                missed.isel(sample=owners, drop=True) - passed >= 0, name=f"miss-{side}"
            )

    def add_energy(self, samples: Array, lower_weight: float) -> None:
        """The expected MW above the upper limits, plus the weighted MW below the lower."""
        values = labelled(samples, sample=None, name=self.farms)
        above = self.model.add_variables(0, coords=values.coords, name="above")
        below = self.model.add_variables(0, coords=values.coords, name="below")
        self.model.add_constraints(above + self.upper >= values, name="energy-above")
        self.model.add_constraints(below - self.lower >= -values, name="energy-below")
        self.model.add_objective((above.sum() + lower_weight * below.sum()) / len(samples))

    def add_expected_cost(self, box: Box, samples: Array, rows: BranchRows) -> None:
        """OBP-2, (25)-(29), times the number of samples."""
        self.model.add_constraints(self.lower == self.by_farm(box.lower), name="fixed-lower")
        self.model.add_constraints(self.upper == self.by_farm(box.upper), name="fixed-upper")
        output = self._add_corrective("sample", samples, samples, rows)
        self.model.add_objective(self._fuel(output, self.period.aim.costs, np.ones(len(samples))))

    def add_total_cost(self, scenarios: Scenarios, prices: Prices, rows: BranchRows) -> None:
        """Expected fuel, curtailment, shortfall and shedding. `scenarios` explains the terms."""
        period = self.period
        model = self.model
        widths = labelled(scenarios.widths, piece=None, name=self.farms)
        use = labelled(scenarios.use, sample=None, piece=None, name=self.farms)
        weights = labelled(scenarios.weights, sample=None)
        mean_use = (use * weights).sum("sample")

        allowed = model.add_variables(0, widths, name="upper-piece")
        lower, risk = (
            labelled(each, part=None, name=self.farms) for each in scenarios.lower_pieces
        )
        promised = model.add_variables(0, lower, name="lower-piece")
        least = self.by_farm(scenarios.least)
        model.add_constraints(allowed.sum("piece") - self.upper == -least, name="upper-in-pieces")
        model.add_constraints(promised.sum("part") - self.lower == -least, name="lower-in-pieces")

        lowest, highest = self._any_outputs(len(weights))
        output = self._add_corrective("sample", scenarios.least_outputs(period), highest, rows)
        most_shed = labelled(highest - lowest, sample=None, name=self.farms)
        shed = model.add_variables(0, most_shed, name="shed")
        given = output.sel(name=self.farms) - shed
        model.add_constraints(given - (allowed * use).sum("piece") <= least, name="capped-output")

        # Each MWh given earns the curtailment price, and what is shed was not given.
        shed_price = self.by_farm(prices.unserved + prices.curtailment + period.tie_break_price)
        model.add_objective(
            self._fuel(output, period.favouring_farms(prices.curtailment), scenarios.weights)
            + (shed * (weights * shed_price)).sum()
            + (promised * (prices.shortfall * risk)).sum()
            + (allowed * (period.tie_break_price / 2 * mean_use)).sum()
        )

    def _fuel(self, output: Any, costs: Costs, weights: Array) -> Any:
        """The cost of the samples' dispatches, each times its weight."""
        weight = labelled(weights, sample=None)
        total = (output * (weight * labelled(costs.linear, name=self.names))).sum()
        if costs.rises.any():
            kinks = labelled(costs.kinks, name=self.names, kink=None)
            rises = labelled(costs.rises, name=self.names, kink=None)
            axes = [output.indexes["sample"], kinks.indexes["name"], kinks.indexes["kink"]]
            beyond = self.model.add_variables(0, coords=axes, name="beyond-kink")
            self.model.add_constraints(beyond - output >= -kinks, name="cost-kink")
            total = total + (beyond * (weight * rises)).sum()
        one_sided = costs.quadratic * np.isfinite(costs.curved_from)
        curves = [(output, costs.quadratic - one_sided)]
        if one_sided.any():
            axes = [output.indexes["sample"], output.indexes["name"]]
            positive = self.model.add_variables(0, coords=axes, name="positive-output")
            self.model.add_constraints(positive - output >= 0, name="cost-one-sided")
            curves.append((positive, one_sided))
        for curved, quadratic in curves:
            if quadratic.any():
                curvature = weight * labelled(quadratic, name=self.names)
                total = (curved * curved * curvature).sum() + total
        return total
