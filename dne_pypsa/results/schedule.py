"""What `schedule` gives back."""

from dataclasses import dataclass, field
from datetime import date
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import pandas as pd

from dne_pypsa.results.fields import HELD, UnwrittenOfUncontrolled, empty_table
from dne_pypsa.results.layout import Csv, by_period, series, table
from dne_pypsa.results.openadr import check_openadr, events
from dne_pypsa.results.plots import limits as limit_plots
from dne_pypsa.results.plots.control import voltage_control
from dne_pypsa.results.plots.storage import busy_storage, storage_plot
from dne_pypsa.results.shown import Shown
from dne_pypsa.results.summaries import envelopes_of, main_causes, remarks
from dne_pypsa.results.times import ends_of, starts_of, zone_of

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Shown):
    """Limits for the coming periods, as `schedule` gives them. Power is in MW.

    See docs/results.md#schedule.

    Attributes
    ----------
    lower, upper, group_lower, group_upper, uncontrolled_lower, uncontrolled_upper
        The limits and ranges by snapshot. A period with no secure dispatch has NaN.
    base_points, forecast, scheduled, reactive
        As in a dispatch, by snapshot.
    initial_charge, planned_charge
        The MWh in corrective storage before and after each period, if it follows its base points.
    periods
        The figures of each period, with its `validity`, and the `cause` if it has no limits.
    binding, causes, overloads, overloads_by_period, ac, lowest_tap, highest_tap
        As in a study, with the forecast for the outcome.
    settings, assumptions
        As in a dispatch.
    """

    lower: Annotated[pd.DataFrame, series("farms")]
    upper: Annotated[pd.DataFrame, series("farms")]
    base_points: Annotated[pd.DataFrame, series("units")]
    scheduled: Annotated[pd.DataFrame, series("farms")]
    forecast: Annotated[pd.DataFrame, series("farms", csv=Csv.NEVER)]
    initial_charge: Annotated[pd.DataFrame, series("storage", csv=Csv.IF_ANY)]
    planned_charge: Annotated[pd.DataFrame, series("storage", csv=Csv.IF_ANY)]
    group_lower: Annotated[pd.DataFrame, by_period("groups", csv=Csv.NEVER)]
    group_upper: Annotated[pd.DataFrame, by_period("groups", csv=Csv.NEVER)]
    periods: Annotated[pd.DataFrame, by_period()]
    binding: Annotated[pd.DataFrame, table()]
    causes: Annotated[pd.DataFrame, table(csv=Csv.NEVER)]
    overloads: Annotated[pd.DataFrame, table(csv=Csv.IF_ANY)]
    ac: Annotated[pd.DataFrame, table(csv=Csv.IF_ANY)]
    settings: dict[str, Any]
    assumptions: tuple[str, ...]
    overloads_by_period: Annotated[pd.DataFrame, table(csv=Csv.IF_ANY)] = field(
        default_factory=partial(empty_table, *HELD)
    )
    lowest_tap: Annotated[pd.DataFrame, by_period("taps", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    highest_tap: Annotated[pd.DataFrame, by_period("taps", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    reactive: Annotated[pd.DataFrame, series("laws", csv=Csv.IF_ANY)] = field(
        default_factory=pd.DataFrame
    )
    uncontrolled_lower: UnwrittenOfUncontrolled = field(default_factory=pd.DataFrame)
    uncontrolled_upper: UnwrittenOfUncontrolled = field(default_factory=pd.DataFrame)
    _uncontrolled_forecast: UnwrittenOfUncontrolled = field(default_factory=pd.DataFrame)

    def _long(self, lower: pd.DataFrame, upper: pd.DataFrame, name: str) -> pd.DataFrame:
        starts = starts_of(self.periods.index, zone_of(self))
        count = lower.shape[1]
        return pd.DataFrame(
            {
                "start": starts.repeat(count),
                "end": ends_of(starts, self.periods["hours"]).repeat(count),
                name: list(lower) * len(starts),
                "lower": lower.to_numpy().ravel(),
                "upper": upper.to_numpy().ravel(),
            }
        )

    @property
    def issued_at(self) -> pd.Timestamp | None:
        """When the limits were issued; None if the snapshots are labels and no time was given."""
        first = self.periods.index[0]
        time = self.settings.get("issued_at") or (first if isinstance(first, date) else None)
        if time is None:
            return None
        zone = zone_of(self)
        return pd.Timestamp(time).tz_convert(zone) if zone else pd.Timestamp(time)

    @property
    def limits(self) -> pd.DataFrame:
        """A long table with `start`, `end`, `unit`, `lower` and `upper`."""
        return self._long(self.lower, self.upper, "unit")

    @property
    def group_limits(self) -> pd.DataFrame:
        """As `limits`, for the groups' totals."""
        return self._long(self.group_lower, self.group_upper, "group")

    @property
    def uncontrolled_ranges(self) -> pd.DataFrame:
        """As `limits`, for what the proof covers of the uncontrolled loads and generators."""
        return self._long(self.uncontrolled_lower, self.uncontrolled_upper, "name")

    @property
    def units(self) -> pd.DataFrame:
        """A row per renewable unit: its forecast energy, the part above its limits, and why."""
        above = self.causes.groupby("name")["above_limit_mwh"].sum().astype(float)
        above = above.reindex(self.forecast.columns, fill_value=0.0)
        return pd.DataFrame(
            {
                "forecast_mwh": self.periods["hours"] @ abs(self.forecast),
                "above_limit_mwh": above,
                "cause": main_causes(self.causes, above),
            }
        )

    @property
    def summary(self) -> pd.Series:
        """How many periods there are of each kind, and the expected cost of them all."""
        periods = self.periods
        figures = {
            "periods": len(periods),
            "advisory_periods": (periods["validity"] == "advisory").sum(),
            "emergency_periods": (periods["status"] == "emergency").sum(),
            "feasible_periods": (periods["status"] == "feasible").sum(),
            "warning_periods": (periods["warning"] != "").sum(),
            "expected_cost": periods["expected_cost"].sum(),
            "estimated_coverage": periods["estimated_coverage"].mean(),
            **({"verified_periods": periods["verified"].sum()} if "verified" in periods else {}),
            **remarks(periods, self.assumptions),
        }
        return pd.Series(figures, dtype=float, name=self.settings["method"])

    def to_openadr(self, program: str) -> list[dict[str, Any]]:
        """Give the limits as OpenADR 3.1 event requests, one for each unit. Nothing is sent.

        Each has its export limit, and an envelope its import limit too. Limits are in kW, rounded
        down to the watt. A period with no limits has 0.
        See docs/schedule.md#openadr.

        Parameters
        ----------
        program
            The `programID` of the events.

        Returns
        -------
        list of dict
            Each is ready for `json.dumps`.

        Raises
        ------
        InputError
            If the schedule has no `snapshot_zone`, or has groups, or `program` is no valid ID.
        """
        check_openadr(program, self.settings)
        starts = starts_of(self.periods.index, zone_of(self))
        imports = -self.lower[envelopes_of(self)]
        return events(program, self.upper, imports, starts, ends_of(starts, self.periods["hours"]))

    def plot_fleet(self) -> "Figure":
        """Plot the total of all limits against the total forecast."""
        return limit_plots.fleet(self, {"forecast": self.forecast, "scheduled": self.scheduled})

    def plot_envelopes(self) -> "Figure":
        """Plot the total of the import and export limits, and the owners' set points."""
        return limit_plots.envelopes(
            self, {"set points": self.forecast, "scheduled": self.scheduled}
        )

    def plot_voltage_control(self) -> "Figure":
        """Plot the taps' positions and the reactive power of the units that follow a law."""
        return voltage_control(self)

    def plot_storage(self) -> "Figure":
        """Plot the energy in corrective storage, if it follows its base points."""
        return storage_plot(self, {"planned": self.planned_charge})

    @property
    def _busy_storage(self) -> pd.Index:
        return busy_storage(self, self.base_points)
