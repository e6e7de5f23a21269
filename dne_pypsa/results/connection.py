"""What `connect` gives back."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from dne_pypsa.errors import InputError, listing
from dne_pypsa.results.comparison import Comparison
from dne_pypsa.results.fields import INSIDE, Study
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.plots.connection import loss_by_time

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Connection(Comparison):
    """Studies by the size of a new unit in MW, from the baseline of 0."""

    unit: str  # its name in the studies
    _request: str  # where and how it connects, in words
    _is_two_way: bool = False  # whether it may want its full size either way at any time
    _verdict: str = ""  # who has solved the power flows of a control in real time

    @property
    def _is_real_time(self) -> bool:
        return bool(self[0].settings.get("real_time"))

    @cached_property
    def _units(self) -> dict[float, pd.DataFrame]:
        tables = {size: study.units for size, study in self.studies.items()}
        for size, table in tables.items() if self._is_two_way else ():
            hours = self[size].periods["hours"]
            table.loc[self.unit, "available_mwh"] *= 2
            table.loc[self.unit, "curtailed_mwh"] = hours @ self._denied(size).sum(axis=1)
        return tables

    def _denied(self, size: float) -> pd.DataFrame:
        """By snapshot, the MW of `export` and of `import` that the new unit does not get."""
        series = self._series(size)
        wanted = series["available"]
        short = wanted - series["output"]
        taking = size + series["lower"] if self._is_two_way else -short * (wanted < 0)
        return pd.DataFrame({"export": short * (wanted > 0), "import": taking}).clip(lower=0)

    @cached_property
    def _figures(self) -> pd.DataFrame:
        rows = {}
        for size, table in self._units.items():
            limited = self[size].periods["hours"] @ (self._denied(size) > INSIDE)
            rows[size] = {
                "new_available_mwh": table.at[self.unit, "available_mwh"],
                "new_curtailed_mwh": table.at[self.unit, "curtailed_mwh"],
                "others_curtailed_mwh": table["curtailed_mwh"].drop(self.unit).sum(),
                **limited.add_suffix("_limited_hours"),
            }
        return pd.DataFrame(rows, dtype=float).T

    def _by_value(self, summaries: list[pd.Series]) -> pd.DataFrame:
        return super()._by_value(summaries).assign(**self._figures)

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
        lost = self._denied(size).sum(axis=1) * self[size].periods["hours"]
        return loss_by_time(lost, size, self._measure)

    def _series(self, size: float) -> pd.DataFrame:
        """The new unit's MW by snapshot."""
        fields = "available", "lower", "upper", "output"
        frame = pd.DataFrame({name: getattr(self[size], name)[self.unit] for name in fields})
        return frame.rename_axis("snapshot")
