"""What `hosting_capacity` gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd

from dne_pypsa.limits.room.reach import UNLIMITED
from dne_pypsa.model import Array, cause_text
from dne_pypsa.results.layout import Csv, by_period, series, table
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.plots.hosting import room_map
from dne_pypsa.results.shown import Shown
from dne_pypsa.results.summaries import CAUSE

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

DIRECTIONS = ("export", "import")
_ByBus = Annotated[pd.DataFrame, series("buses", csv=Csv.NEVER)]
_Table = Annotated[pd.DataFrame, table(csv=Csv.NEVER)]


def largest_sizes(room: Array, wanted: Array, hours: Array, losses: Sequence[float]) -> Array:
    """For each share that may be lost, the MW of a newcomer that wants so much per MW.

    A period limits every size above room / wanted. If the first i in that order limit it, a size s
    loses the share (Wᵢ - Rᵢ / s) / W, with the sums W of wanted and R of room energy. That is the
    most for the true i, so the size is the least that any i allows.
    """
    matters = wanted > 0
    order = np.argsort(room[matters] / wanted[matters], kind="stable")
    energies, rooms = ((hours * each)[matters][order].cumsum() for each in (wanted, room))
    beyond = energies - np.multiply.outer(losses, energies[-1:])
    sizes = np.divide(rooms, beyond, np.full(beyond.shape, np.inf), where=beyond > 0)
    return sizes.min(1, initial=np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class Hosting(Shown):
    """The room at each bus for one newcomer, as `hosting_capacity` gives it. Power is in MW.

    See docs/results.md#hosting.

    Attributes
    ----------
    periods
        The `hours` of each snapshot, and the newcomer's output per MW as `like`.
    settings, assumptions
        As in a dispatch.
    """

    # By bus of the grid, in which switches have joined some of the user's. A file cannot hold an
    # infinite room, so that is `UNLIMITED` here.
    _export_room: _ByBus
    _import_room: _ByBus
    periods: Annotated[pd.DataFrame, by_period()]
    _binding: _Table
    _sites: _Table  # the user's `label` for each `bus`
    _branches: _Table
    settings: dict[str, Any]
    assumptions: tuple[str, ...]

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(self._sites["label"].tolist(), name="bus")

    def _labelled(self, room: pd.DataFrame) -> pd.DataFrame:
        values = room.to_numpy()[:, room.columns.get_indexer(self._sites["bus"])]
        values[values >= UNLIMITED] = np.inf
        return pd.DataFrame(values, room.index, self._labels)

    @cached_property
    def export_room(self) -> pd.DataFrame:
        """By snapshot and bus, what one newcomer could give. It is inf where nothing limits it."""
        return self._labelled(self._export_room)

    @cached_property
    def import_room(self) -> pd.DataFrame:
        """By snapshot and bus, what one newcomer could take, as a positive number."""
        return self._labelled(self._import_room)

    def _sizes(self, losses: Sequence[float]) -> pd.DataFrame:
        like, hours = self.periods[["like", "hours"]].to_numpy(float).T
        rooms = zip(self.export_room.to_numpy().T, self.import_room.to_numpy().T, strict=True)
        sizes = [
            largest_sizes(np.where(like < 0, taking, giving), abs(like), hours, losses)
            for giving, taking in rooms
        ]
        return pd.DataFrame(sizes, self._labels, pd.Index(losses, name="loss"))

    @cached_property
    def capacity(self) -> pd.DataFrame:
        """By bus and loss, the largest newcomer that loses at most that share of its energy."""
        return self._sizes(self.settings["losses"])

    @cached_property
    def binding(self) -> pd.DataFrame:
        """By bus and direction, in how many `periods` each constraint ends the room, and the least
        room that it leaves."""
        labelled = self._sites[["label", "bus"]].merge(self._binding, on="bus")
        return labelled.drop(columns="bus").rename(columns={"label": "bus"})

    @property
    def summary(self) -> pd.DataFrame:
        """By bus, the firm room each way, which it has in every period, and what limits that.
        `yielded_mw` is the most that existing plants give up for it."""
        columns = {}
        least = self.binding.sort_values("least_mw", kind="stable")
        for direction, room in zip(DIRECTIONS, (self.export_room, self.import_room), strict=True):
            rows = least[least["direction"] == direction].drop_duplicates("bus")
            texts = {bus: cause_text(*cause) for bus, *cause in rows[["bus", *CAUSE]].to_numpy()}
            columns[f"firm_{direction}_mw"] = room.min(skipna=False)
            columns[f"{direction}_limited_by"] = [texts.get(bus, "") for bus in self._labels]
        return pd.DataFrame(columns).assign(yielded_mw=self._sites["yielded_mw"].to_numpy())

    @cached_property
    def _measure(self) -> Measure:
        typical = np.median(np.maximum(self.export_room.max(), self.import_room.max()))
        return Measure.up_to(typical)

    def plot_map(self) -> "Figure":
        """Map the firm room and the capacity, if the buses have coordinates."""
        return room_map(self)
