"""What `dispatch` and `simulate` give back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd

from dne_pypsa.limits.methods import METHODS
from dne_pypsa.results.layout import Csv, by_period, series, table
from dne_pypsa.results.plots import costs as cost_plots
from dne_pypsa.results.plots import grid as grid_plots
from dne_pypsa.results.plots import limits as limit_plots
from dne_pypsa.results.plots.control import voltage_control
from dne_pypsa.results.plots.storage import busy_storage, storage_plot
from dne_pypsa.results.shown import Shown
from dne_pypsa.results.summaries import CAUSE, envelopes_of, main_causes, remarks
from dne_pypsa.verification.ac import COLUMNS as AC

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

ESTIMATES = ["estimated_coverage", "estimated_coverage_low", "estimated_coverage_high"]
OVERLOAD = [*CAUSE, "limit_mw", "overload_mw"]
HELD = [*OVERLOAD, "reason", "snapshot"]
SITE = ["name", "bus", "x", "y"]
BRANCH = ["name", "bus0", "bus1", "x0", "y0", "x1", "y1", "peak_loading", "mean_loading"]
TAP = ["lowest", "highest"]
CAP = ["name", "quantity", "limit", "used", "whole"]
CARRIER = ["supply_mwh", "withdrawal_mwh", "curtailed_mwh", "cost"]
_Inherited = Annotated[pd.DataFrame, series(csv=Csv.NEVER)]
OfUncontrolled = Annotated[pd.DataFrame, by_period("uncontrolled", csv=Csv.IF_ANY)]
UnwrittenOfUncontrolled = Annotated[pd.DataFrame, by_period("uncontrolled", csv=Csv.NEVER)]
INSIDE = 1e-6  # MW by which an output may pass a limit and still count as within it


def empty_table(*columns: str) -> pd.DataFrame:
    return pd.DataFrame(columns=list(columns))


@dataclass(frozen=True, eq=False, repr=False)
class Dispatch(Shown):
    """Limits and base points for one period, as `dispatch` gives them. Power is in MW.

    See docs/results.md#dispatch.

    Attributes
    ----------
    limits, group_limits
        The `lower` and `upper` limit of each plant and envelope, and of each group's total.
    uncontrolled_ranges
        What the proof covers of the uncontrolled, with a load as consumed.
    base_points
        The set point of each dispatched unit.
    forecast, scheduled
        The renewable output that is expected, and the part that the base points balance.
    binding
        What stops each limit from being wider.
    overloads, overloads_by_period
        The overloads that are held. The second adds the `snapshot` and the `reason`.
    ac
        The table of the AC check.
    taps, reactive
        The `lowest` and `highest` position of each regulated tap, and the Mvar of each unit with a
        law at the scheduled output.
    planned_charge
        The MWh that the look-ahead plans in each storage after each period of its window.
    snapshot, samples, log
        The period, the samples that shaped the limits, and the steps of the search.
    summary
        The period's figures.
    settings, assumptions
        The options that were used, and what was assumed of the input.
    """

    snapshot: Any
    limits: Annotated[pd.DataFrame, series("farms", columns=("lower", "upper"))]
    base_points: Annotated[pd.Series, series("units", name="base_point")]
    scheduled: Annotated[pd.Series, series("farms", csv=Csv.NEVER)]
    samples: Annotated[pd.DataFrame, table(csv=Csv.NEVER, axis="name")]
    binding: Annotated[pd.DataFrame, table(index=("name", "side"))]
    log: Annotated[pd.DataFrame, table()]
    summary: pd.Series
    settings: dict[str, Any]
    assumptions: tuple[str, ...]
    group_limits: Annotated[pd.DataFrame, table(index=("name",), csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, "lower", "upper")
    )
    overloads: Annotated[pd.DataFrame, table(csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, *OVERLOAD)
    )
    ac: Annotated[pd.DataFrame, table(csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, *AC)
    )
    # A forecast.csv would often take the place of the user's own.
    forecast: Annotated[pd.Series, series("farms", csv=Csv.NEVER)] = field(
        default_factory=partial(pd.Series, dtype=float)
    )
    planned_charge: Annotated[
        pd.DataFrame, table(index=("snapshot",), csv=Csv.IF_ANY, axis="name")
    ] = field(default_factory=pd.DataFrame)
    overloads_by_period: Annotated[pd.DataFrame, table(csv=Csv.NEVER)] = field(
        default_factory=partial(empty_table, *HELD)
    )
    taps: Annotated[pd.DataFrame, table(index=("name",), csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, *TAP)
    )
    reactive: Annotated[pd.Series, series("laws", csv=Csv.IF_ANY)] = field(
        default_factory=partial(pd.Series, dtype=float)
    )
    uncontrolled_ranges: Annotated[pd.DataFrame, table(index=("name",), csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, "lower", "upper")
    )
    _uncontrolled_forecast: Annotated[pd.DataFrame, table(index=("name",), csv=Csv.NEVER)] = field(
        default_factory=partial(empty_table, "forecast")
    )

    @property
    def status(self) -> str:
        """Either "optimal", "feasible" (as secure, but not proven best) or "unusable" (in AC)."""
        return str(self.summary["status"])

    @property
    def missed_samples(self) -> int:
        """In how many samples some unit lies outside its limits."""
        return int(self.summary["missed_samples"])

    @property
    def missed_bound(self) -> int:
        """No secure limits miss fewer samples than this."""
        return int(self.summary["missed_bound"])

    @property
    def expected_cost(self) -> float:
        """The mean cost of generation in the period, over the cost samples."""
        return float(self.summary["expected_cost"])

    def plot_samples(
        self, x: str | None = None, y: str | None = None, *, beside: Iterable["Dispatch"] = ()
    ) -> "Figure":
        """Plot the samples and the limits of two units.

        Parameters
        ----------
        x, y
            The two units. By default they are the first two.
        beside
            Other results for the same period, whose limits are drawn too.
        """
        groups = {
            name: (members, self.group_limits.loc[name])
            for name, members in self.settings.get("groups", {}).items()
        }
        boxes = {each.settings["method"]: each._covered() for each in (self, *beside)}
        return limit_plots.samples_and_boxes(self.samples, boxes, groups, x, y)

    def _covered(self) -> pd.DataFrame:
        """The range of each column of `samples`."""
        others = self.uncontrolled_ranges
        return pd.concat([self.limits, others]) if len(others) else self.limits

    def _totals(self) -> pd.DataFrame:
        """The limits that add up to the plants'. A group's stand for those of its units."""
        grouped = [unit for each in self.settings.get("groups", {}).values() for unit in each]
        alone = self.limits.drop(grouped + envelopes_of(self))
        return pd.concat([self.group_limits, alone]) if grouped else alone

    def _expected_cut(self) -> pd.Series:
        """The mean MW above the upper limit, by unit and then by group."""
        samples = self.samples[self.limits.index]
        outputs = samples.clip(upper=self.limits["upper"], axis=1)
        cuts = (samples - outputs).mean()
        for name, members in self.settings.get("groups", {}).items():
            beyond = outputs[members].sum(axis=1) - self.group_limits.at[name, "upper"]
            cuts[name] = beyond.clip(lower=0).mean()
        return cuts


@dataclass(frozen=True, eq=False, repr=False)
class Study(Shown):
    """A simulation, as `simulate` gives it. Its frames have a row for each snapshot, in MW.

    See docs/results.md#study.

    Attributes
    ----------
    lower, upper, group_lower, group_upper, base_points, forecast, scheduled
        What was decided before each period.
    available, output
        The renewable output that was observed, and what every unit then gave.
    uncontrolled_lower, uncontrolled_upper, uncontrolled_observed
        What the proof covered of the uncontrolled, and what they did.
    flows, unserved, prices
        The branch flows, and each bus's shed load and price. A surplus is negative.
    initial_charge, state_of_charge, planned_charge
        The MWh in corrective storage before and after each period, and what was planned.
    periods
        The figures of each period, with its `status`, `warning` and `cause`.
    carriers
        By carrier, or by `type` in pandapower: `supply_mwh`, `withdrawal_mwh`, `curtailed_mwh` and
        `cost`. Fixed loads are left out. A link counts at both ends.
    binding, causes
        In how many periods each constraint stopped a limit, and the MWh that each unit lost to it.
    overloads, overloads_by_period, ac
        The held overloads at their worst and by period, and the worst of the AC check.
    lowest_tap, highest_tap, reactive
        The range of each regulated tap, and the Mvar of each unit with a law.
    branches, sites
        Each branch's ends and loading in percent, and each plant's bus.
    settings, assumptions
        As in a dispatch.
    """

    lower: Annotated[pd.DataFrame, series("farms")]
    upper: Annotated[pd.DataFrame, series("farms")]
    base_points: Annotated[pd.DataFrame, series("units")]
    scheduled: Annotated[pd.DataFrame, series("farms")]
    available: Annotated[pd.DataFrame, series("farms")]
    output: Annotated[pd.DataFrame, series("columns")]
    flows: Annotated[pd.DataFrame, series("branches")]
    unserved: Annotated[pd.DataFrame, series("buses")]
    initial_charge: Annotated[pd.DataFrame, series("storage")]
    state_of_charge: Annotated[pd.DataFrame, series("storage")]
    periods: Annotated[pd.DataFrame, by_period()]
    binding: Annotated[pd.DataFrame, table()]
    settings: dict[str, Any]
    assumptions: tuple[str, ...]
    causes: Annotated[pd.DataFrame, table(csv=Csv.NEVER)] = field(
        default_factory=partial(empty_table, "name", *CAUSE, "curtailed_mwh")
    )
    group_lower: Annotated[pd.DataFrame, by_period("groups", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    group_upper: Annotated[pd.DataFrame, by_period("groups", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    overloads: Annotated[pd.DataFrame, table(csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, *OVERLOAD, "periods")
    )
    ac: Annotated[pd.DataFrame, table(csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, *AC, "snapshot")
    )
    sites: Annotated[pd.DataFrame, table(csv=Csv.NEVER)] = field(
        default_factory=partial(empty_table, *SITE)
    )
    branches: Annotated[pd.DataFrame, table()] = field(
        default_factory=partial(empty_table, *BRANCH)
    )
    forecast: Annotated[pd.DataFrame, series("farms", csv=Csv.NEVER)] = field(
        default_factory=pd.DataFrame
    )
    planned_charge: Annotated[pd.DataFrame, series("storage", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    overloads_by_period: Annotated[pd.DataFrame, table(csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, *HELD)
    )
    prices: Annotated[pd.DataFrame, series("buses", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    _caps: Annotated[pd.DataFrame, table(csv=Csv.NEVER)] = field(
        default_factory=partial(empty_table, *CAP)
    )
    # By storage, what a MWh that is left in it at the end is worth.
    _charge_worth: Annotated[pd.DataFrame, table(csv=Csv.NEVER)] = field(
        default_factory=partial(empty_table, "name", "worth")
    )
    # See `Inherited`.
    _fixed_output: _Inherited = field(default_factory=pd.DataFrame)
    _fixed_initial_charge: _Inherited = field(default_factory=pd.DataFrame)
    _fixed_charge: _Inherited = field(default_factory=pd.DataFrame)
    _commitment: _Inherited = field(default_factory=pd.DataFrame)
    lowest_tap: Annotated[pd.DataFrame, by_period("taps", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    highest_tap: Annotated[pd.DataFrame, by_period("taps", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    reactive: Annotated[pd.DataFrame, series("laws", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    uncontrolled_lower: OfUncontrolled = field(default_factory=pd.DataFrame)
    uncontrolled_upper: OfUncontrolled = field(default_factory=pd.DataFrame)
    uncontrolled_observed: OfUncontrolled = field(default_factory=pd.DataFrame)
    _uncontrolled_forecast: UnwrittenOfUncontrolled = field(default_factory=pd.DataFrame)
    carriers: Annotated[pd.DataFrame, table(index=("carrier",), csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, *CARRIER)
    )

    @property
    def _knows_outcome(self) -> bool:
        """Such a study is a yardstick, whose limits could not be issued."""
        return METHODS[self.settings["method"]].foresee is not None

    @property
    def group_limits(self) -> pd.DataFrame:
        """`group_lower` and `group_upper` side by side."""
        return pd.concat({"lower": self.group_lower, "upper": self.group_upper}, axis=1)

    @property
    def uncontrolled_ranges(self) -> pd.DataFrame:
        """`uncontrolled_lower` and `uncontrolled_upper` side by side."""
        sides = {"lower": self.uncontrolled_lower, "upper": self.uncontrolled_upper}
        return pd.concat(sides, axis=1)

    def _inside(self) -> pd.DataFrame:
        return (self.available >= self.lower - INSIDE) & (self.available <= self.upper + INSIDE)

    def _charge_used(self) -> pd.Series:
        """By storage, the MWh by which its level has fallen."""
        dispatched = self.initial_charge - self.state_of_charge
        return pd.concat(
            [dispatched, self._fixed_initial_charge - self._fixed_charge], axis=1
        ).sum()

    @property
    def units(self) -> pd.DataFrame:
        """A row per renewable unit: its energy, coverage and loss, and the main cause of that."""
        farms = self.available.columns
        hours = self.periods["hours"]
        wanted = self.available.to_numpy()
        # What a unit wants to take counts as what it wants to give does.
        denied = ((wanted - self.output[farms].to_numpy()) * np.sign(wanted)).clip(0)
        lost = pd.Series(hours.to_numpy() @ denied, farms)
        return pd.DataFrame(
            {
                "available_mwh": hours @ abs(self.available),
                "curtailed_mwh": lost,
                "coverage": self._inside().mean(),
                "cause": main_causes(self.causes, lost),
            }
        )

    @property
    def summary(self) -> pd.Series:
        """The figures of the whole run, such as `total_cost` and `curtailed_mwh`."""
        periods = self.periods
        totals = ["available_mwh", "curtailed_mwh", "unserved_mwh", "surplus_mwh", "cost"]
        figures = {
            "coverage": periods["covered"].mean(),
            **periods[[*ESTIMATES, "fitted_coverage"]].mean(),
            **periods[totals].sum(min_count=1),
            "periods": len(periods),
            "emergency_periods": (periods["status"] == "emergency").sum(),
            "feasible_periods": (periods["status"] == "feasible").sum(),
        }
        if "verified" in periods:
            figures["verified_periods"] = periods["verified"].sum()
        figures |= {
            "total_cost": periods["total_cost"].sum(min_count=1),
            "guaranteed": periods["guaranteed"].mean(),
            "unit_coverage": self._inside().to_numpy().mean(),
            "outran_ramp_periods": periods["outran_ramp"].sum(min_count=1),
            "warning_periods": (periods["warning"] != "").sum(),
        }
        figures |= remarks(periods, self.assumptions)
        for name in "emissions_t", "denied_import_mwh":
            if name in periods:
                figures[name] = periods[name].sum()
        return pd.Series(figures, dtype=float, name=self.settings["method"])

    def plot_limits(self, units: list[str] | None = None) -> "Figure":
        """Plot the limits against the available output, for `units` or the most curtailed few."""
        return limit_plots.limits({self.settings["method"]: self}, units)

    def plot_output(self) -> "Figure":
        """Plot the renewable output, the curtailment and the cost of each period."""
        return cost_plots.output_and_cost({self.settings["method"]: self})

    def plot_binding(self) -> "Figure":
        """Plot the constraints that most often stop a limit from being wider."""
        return grid_plots.binding({self.settings["method"]: self})

    def plot_fleet(self) -> "Figure":
        """Plot the total of all limits against the total output."""
        given = self.output[self.available.columns]
        return limit_plots.fleet(self, {"available": self.available, "delivered": given})

    def plot_envelopes(self) -> "Figure":
        """Plot the total of the import and export limits, and what the owners asked for."""
        return limit_plots.envelopes(self, {"asked for": self.available, "used": self.output})

    def plot_storage(self) -> "Figure":
        """Plot the energy in corrective storage, beside what the look-ahead planned."""
        levels = {"planned": self.planned_charge, "realised": self.state_of_charge}
        return storage_plot(self, levels)

    @property
    def _busy_storage(self) -> pd.Index:
        return busy_storage(self, self.output)

    def plot_branches(self) -> "Figure":
        """Plot the branches that came nearest to their ratings."""
        return grid_plots.branches(self)

    def plot_voltages(self) -> "Figure":
        """Plot each period's highest and lowest voltage, for a study with `ac=True`."""
        return grid_plots.voltages(self)

    def plot_voltage_control(self) -> "Figure":
        """Plot the taps' positions and the reactive power of the units that follow a law."""
        return voltage_control(self)

    def plot_map(self) -> "Figure":
        """Map the curtailment and the limiting constraints, if the buses have coordinates."""
        return grid_plots.grid_map(self)

    def _shown(self) -> pd.Series:
        """The summary for tables. Hindsight gives no limits, so it has no coverage to show."""
        summary = self.summary
        hidden = summary.index.str.contains("coverage|guaranteed")
        return summary.mask(hidden & self._knows_outcome)
