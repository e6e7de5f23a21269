"""What `compare` and `sweep` make of studies."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from dne_pypsa.errors import in_words
from dne_pypsa.results.fields import Study
from dne_pypsa.results.plots import costs as cost_plots
from dne_pypsa.results.plots import grid as grid_plots
from dne_pypsa.results.plots import limits as limit_plots
from dne_pypsa.results.shown import Shown
from dne_pypsa.results.summaries import envelopes_of

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MOST_LETTERS = 60  # in a run's name; a longer one would crowd the figures out of a table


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
        return self._by_value([study._shown() for study in self._all]).rename(index=self._labels)

    @property
    def _labels(self) -> dict[Any, Any]:
        """What the screen calls each value. A dictionary or a list is put into words."""
        labels = {}
        for value, study in self.studies.items():
            setting = study.settings.get(self.option)
            labels[value] = in_words(setting) if isinstance(setting, dict | list) else value
        texts = {str(each) for each in labels.values()}
        if len(texts) == len(labels) and max(map(len, texts)) <= _MOST_LETTERS:
            return labels
        return {value: f"value {position}" for position, value in enumerate(labels, 1)}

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
        return {f"{prefix}{label}": self[value] for value, label in self._labels.items()}

    def plot_summary(self) -> "Figure":
        """Plot how often the limits held, the curtailment, the cost and the time."""
        return cost_plots.summary(self._shown(), self._labels[cost_plots.reference(self.studies)])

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
        return cost_plots.tradeoff(self._shown())
