"""What `dispatch` and `simulate` give back."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

from dne_pypsa.results import plots

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

ESTIMATES = ["estimated_coverage", "estimated_coverage_low", "estimated_coverage_high"]


def _html(title: str, *tables: pd.DataFrame) -> str:
    shown = (table.to_html(max_rows=20, float_format="{:,.3f}".format) for table in tables)
    return f"<p><b>{escape(title)}</b></p>" + "".join(shown)


@dataclass(frozen=True, eq=False, repr=False)
class Dispatch:
    """Proven-secure limits and base points for one period, in MW. See docs/results.md."""

    snapshot: Any
    limits: pd.DataFrame
    base_points: pd.Series
    scheduled: pd.Series
    samples: pd.DataFrame
    binding: pd.DataFrame
    log: pd.DataFrame
    summary: pd.Series
    settings: dict[str, Any]
    assumptions: tuple[str, ...]

    @property
    def status(self) -> str:
        """Either "optimal", or "feasible" when the answer is secure but not proven the best."""
        return str(self.summary["status"])

    @property
    def missed_samples(self) -> int:
        return int(self.summary["missed_samples"])

    @property
    def missed_bound(self) -> int:
        """No secure limits miss fewer samples than this."""
        return int(self.summary["missed_bound"])

    @property
    def expected_cost(self) -> float:
        return float(self.summary["expected_cost"])

    def plot_samples(
        self, x: str | None = None, y: str | None = None, *, beside: Iterable["Dispatch"] = ()
    ) -> "Figure":
        """Samples and limits of two units, by default the first two; `beside` adds other limits."""
        boxes = {each.settings["method"]: each.limits for each in (self, *beside)}
        return plots.samples_and_boxes(self.samples, boxes, x, y)

    def _headline(self) -> str:
        return (
            f"Dispatch at {self.snapshot}: {self.status}, {self.missed_samples} of "
            f"{len(self.samples)} samples missed, expected cost {self.expected_cost:,.2f}"
        )

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.limits.round(2).to_string(max_rows=12)}"

    def _repr_html_(self) -> str:
        return _html(self._headline(), self.limits)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A simulation. Frames have a row per snapshot and are in MW. See docs/results.md."""

    lower: pd.DataFrame
    upper: pd.DataFrame
    base_points: pd.DataFrame
    scheduled: pd.DataFrame
    available: pd.DataFrame
    output: pd.DataFrame
    flows: pd.DataFrame
    unserved: pd.DataFrame
    initial_charge: pd.DataFrame
    state_of_charge: pd.DataFrame
    periods: pd.DataFrame
    binding: pd.DataFrame
    settings: dict[str, Any]
    assumptions: tuple[str, ...]

    @property
    def summary(self) -> pd.Series:
        periods = self.periods
        totals = ["available_mwh", "curtailed_mwh", "unserved_mwh", "surplus_mwh", "cost"]
        figures = {
            "coverage": periods["covered"].mean(),
            **periods[[*ESTIMATES, "fitted_coverage"]].mean(),
            **periods[totals].sum(),
            "periods": len(periods),
            "emergency_periods": (periods["status"] == "emergency").sum(),
            "feasible_periods": (periods["status"] == "feasible").sum(),
        }
        if "verified" in periods:
            figures["verified_periods"] = periods["verified"].sum()
        return pd.Series(figures, dtype=float, name=self.settings["method"])

    def plot_limits(self, units: list[str] | None = None) -> "Figure":
        """Limits against the available output, for `units` or the most curtailed few."""
        return plots.limits({self.settings["method"]: self}, units)

    def plot_output(self) -> "Figure":
        """Renewable output and cost by period."""
        return plots.output_and_cost({self.settings["method"]: self})

    def plot_binding(self) -> "Figure":
        """The constraints that bind most often."""
        return plots.binding({self.settings["method"]: self})

    def _headline(self) -> str:
        summary = self.summary
        return (
            f"Study of {len(self.periods)} periods, method {self.settings['method']}: "
            f"{summary['coverage']:.1%} covered, {summary['curtailed_mwh']:,.1f} MWh curtailed, "
            f"{summary['unserved_mwh']:,.1f} MWh unserved, cost {summary['cost']:,.0f}"
        )

    def __repr__(self) -> str:
        return self._headline()

    def _repr_html_(self) -> str:
        return _html(self._headline(), self.summary.to_frame())


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Studies of the same data that differ in one option."""

    option: str
    studies: dict[Any, Study]

    @property
    def summary(self) -> pd.DataFrame:
        """A row per value of the option: its study's summary, and its seconds of computing."""
        rows = [
            {**study.summary, "seconds": study.periods["seconds"].sum()}
            for study in self.studies.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self.studies), name=self.option))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.studies)

    def __getitem__(self, value: Any) -> Study:
        return self.studies[value]

    def _named(self) -> dict[str, Study]:
        prefix = "" if self.option == "method" else f"{self.option} = "
        return {f"{prefix}{value}": study for value, study in self.studies.items()}

    def plot_summary(self) -> "Figure":
        """Coverage, curtailment, cost and time against the option."""
        return plots.summary(self.summary)

    def plot_limits(self, units: list[str] | None = None) -> "Figure":
        """Each study's limits against the available output."""
        return plots.limits(self._named(), units)

    def plot_output(self) -> "Figure":
        """Renewable output and cost by period."""
        return plots.output_and_cost(self._named())

    def plot_binding(self) -> "Figure":
        """The constraints that bind most often."""
        return plots.binding(self._named())

    def _table(self) -> pd.DataFrame:
        return self.summary[["coverage", "curtailed_mwh", "unserved_mwh", "cost", "seconds"]]

    def __repr__(self) -> str:
        return str(self._table().round(3).to_string())

    def _repr_html_(self) -> str:
        return _html(f"Studies by {self.option}", self._table())
