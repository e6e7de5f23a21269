"""What `dispatch` and `simulate` give back, and what `compare` and `sweep` make of studies."""

from collections.abc import Iterable, Iterator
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
from dne_pypsa.results.plots.storage import storage_plot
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
_Inherited = Annotated[pd.DataFrame, series(csv=Csv.NEVER)]
OfUncontrolled = Annotated[pd.DataFrame, by_period("uncontrolled", csv=Csv.IF_ANY)]
UnwrittenOfUncontrolled = Annotated[pd.DataFrame, by_period("uncontrolled", csv=Csv.NEVER)]
INSIDE = 1e-6  # MW by which an output may pass a limit and still count as within it


def empty_table(*columns: str) -> pd.DataFrame:
    return pd.DataFrame(columns=list(columns))


@dataclass(frozen=True, eq=False, repr=False)
class Dispatch(Shown):
    """Limits and base points for one period, as `dispatch` gives them. Power is in MW.

    See docs/results.md#dispatch for every field and column.

    Attributes
    ----------
    limits
        The `lower` and `upper` limit of each renewable unit and envelope.
    base_points
        The output that each dispatched unit is set to before the renewable output is known.
    binding
        What stops each limit from being wider.
    summary
        The period's figures, such as `total_cost` and `estimated_coverage`, and its `warning`.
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
        """How good the answer is.

        It is "optimal", or "feasible" if it is just as secure but not proven the best, or
        "unusable" if the AC check that was asked for fails.
        """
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

    See docs/results.md#study for every field and column.

    Attributes
    ----------
    lower, upper, base_points
        The limits and the base points, as they were decided before each period.
    available, output
        The renewable output that was observed, and what every unit then gave.
    flows, unserved
        The branch flows, and the load that was shed at each bus.
    prices
        By bus, what one more MWh of load would have cost in the dispatch that was operated.
    state_of_charge, planned_charge
        The MWh in each storage after each period, and what the look-ahead had planned.
    periods
        The figures of each period, with its `status` and its `warning`.
    settings, assumptions
        The options that were used, and what was assumed of the input.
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

    @property
    def _knows_outcome(self) -> bool:
        """Such a study is a yardstick, whose limits could not be issued."""
        return METHODS[self.settings["method"]].foresee is not None

    @property
    def group_limits(self) -> pd.DataFrame:
        """The limits of the groups' totals, with a column for each side and group."""
        return pd.concat({"lower": self.group_lower, "upper": self.group_upper}, axis=1)

    @property
    def uncontrolled_ranges(self) -> pd.DataFrame:
        """What the proof covers of the uncontrolled, with a column for each side and name."""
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
        return storage_plot({"planned": self.planned_charge, "realised": self.state_of_charge})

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
        """Map the curtailment and the binding constraints, if the buses have coordinates."""
        return grid_plots.grid_map(self)

    def _shown(self) -> pd.Series:
        """The summary for tables. Hindsight gives no limits, so it has no coverage to show."""
        summary = self.summary
        hidden = summary.index.str.contains("coverage|guaranteed")
        return summary.mask(hidden & self._knows_outcome)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Studies of the same data that differ in one option, as `compare` and `sweep` give them.

    Attributes
    ----------
    option
        The name of the option that varies.
    studies
        The study for each value of the option. `comparison[value]` gives one too.
    """

    option: str
    studies: dict[Any, Study]

    @property
    def _all(self) -> list[Study]:
        return list(self.studies.values())

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each value of the option, with its study's summary and computing `seconds`."""
        return self._by_value([study.summary for study in self._all])

    def _shown(self) -> pd.DataFrame:
        return self._by_value([study._shown() for study in self._all])

    def _by_value(self, summaries: list[pd.Series]) -> pd.DataFrame:
        rows = pd.DataFrame(summaries).set_axis(pd.Index(list(self.studies), name=self.option))
        rows = rows.assign(seconds=[each.periods["seconds"].sum() for each in self._all])
        if any(len(each._charge_worth) or "cap_cost" in each.periods for each in self._all):
            rows["adjusted_cost"] = rows["total_cost"] + self._adjustments().sum(axis=1)
        return rows

    def _adjustments(self) -> pd.DataFrame:
        """By study, what its emissions cost at the caps' prices, and the worth of the stored
        energy that it has used up. All studies count that at one worth, which is their mean."""
        worths = [each._charge_worth.set_index("name")["worth"].astype(float) for each in self._all]
        worth = pd.concat(worths, axis=1).mean(axis=1)
        rows = [
            {
                "caps": each.periods["cap_cost"].sum() if "cap_cost" in each.periods else 0.0,
                "charge": (used * worth).sum(),
            }
            for each, used in zip(self._all, self._charges_used(), strict=True)
        ]
        return pd.DataFrame(rows, pd.Index(list(self.studies), name=self.option))

    def _charges_used(self) -> list[pd.Series]:
        """By study, without the storage that is its owner's affair in any of them."""
        owned = [name for each in self._all for name in envelopes_of(each)]
        return [each._charge_used().drop(owned, errors="ignore") for each in self._all]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.studies)

    def __getitem__(self, value: Any) -> Study:
        return self.studies[value]

    def _named(self) -> dict[str, Study]:
        prefix = "" if self.option == "method" else f"{self.option} = "
        return {f"{prefix}{value}": study for value, study in self.studies.items()}

    def plot_summary(self) -> "Figure":
        """Plot the periods that the proof covers, the curtailment, the cost and the time."""
        return cost_plots.summary(self._shown(), cost_plots.reference(self.studies))

    def plot_limits(self, units: list[str] | None = None) -> "Figure":
        """Plot each study's limits and the available output, for `units` or the most curtailed."""
        return limit_plots.limits(self._named(), units)

    def plot_output(self) -> "Figure":
        """Plot the renewable output, the curtailment and the cost of each period."""
        return cost_plots.output_and_cost(self._named())

    def plot_binding(self) -> "Figure":
        """Plot the constraints that most often stop a limit from being wider."""
        return grid_plots.binding(self._named())

    def plot_tradeoff(self) -> "Figure":
        """Plot the fuel cost against the curtailment.

        In a sweep of `curtailment_price`, the slope is what one more renewable MWh costs.
        """
        return cost_plots.tradeoff(self.summary)
