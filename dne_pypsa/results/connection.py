"""What `connect` gives back."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from dne_pypsa.errors import InputError, listing
from dne_pypsa.results.fields import Comparison, Study
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.plots.connection import loss_by_time

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Connection(Comparison):
    """Studies by the size of a new unit in MW, from the baseline of 0."""

    unit: str  # its name in the studies
    _request: str  # where and how it connects, in words

    @cached_property
    def _units(self) -> dict[float, pd.DataFrame]:
        return {size: study.units for size, study in self.studies.items()}

    def _by_value(self, summaries: list[pd.Series]) -> pd.DataFrame:
        tables = self._units.values()
        return (
            super()
            ._by_value(summaries)
            .assign(
                new_available_mwh=[each.at[self.unit, "available_mwh"] for each in tables],
                new_curtailed_mwh=[each.at[self.unit, "curtailed_mwh"] for each in tables],
                others_curtailed_mwh=[
                    each["curtailed_mwh"].drop(self.unit).sum() for each in tables
                ],
            )
        )

    @property
    def _measure(self) -> Measure:
        return Measure.up_to(max(self.studies))

    def _named(self) -> dict[str, Study]:
        return {self._measure.of_power(size): study for size, study in self.studies.items()}

    def plot_loss(self, size: float | None = None) -> "Figure":
        """Plot the new unit's lost energy by month and hour, by default at its largest `size`."""
        size = max(self.studies) if size is None else size
        if size not in self.studies:
            raise InputError(f"size is {size!r}; the studies are for {listing(self.studies)} MW.")
        series = self._series(size)
        hours = self[size].periods["hours"]
        return loss_by_time(
            (series["available"] - series["output"]).clip(0) * hours, size, self._measure
        )

    def _series(self, size: float) -> pd.DataFrame:
        """The new unit's MW by snapshot."""
        fields = "available", "lower", "upper", "output"
        frame = pd.DataFrame({name: getattr(self[size], name)[self.unit] for name in fields})
        return frame.rename_axis("snapshot")
