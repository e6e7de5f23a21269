"""What a table's other columns of times, hours and periods say about the time that was chosen."""

from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError
from dne_pypsa.history.clock import step_of
from dne_pypsa.history.files.stamps import Stamps
from dne_pypsa.history.files.timing import Timing, stamp_in, time_words
from dne_pypsa.model import Array

HOUR, DAY = 3600.0, 86_400.0
MOST_OFFSET = 14 * HOUR  # no clock is further from UTC


def usually(holds: Array) -> bool:
    """True but for the few rows around a clock change."""
    return bool(np.mean(holds) >= 0.9)


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The first rows of a time, which are enough to compare it with another."""

    timing: Timing
    stamps: Stamps
    given: tzinfo | None  # the user's zone, for times that state none

    @classmethod
    def of(
        cls, timing: Timing, rows: Array, dayfirst: bool | None, given: tzinfo | None, source: str
    ) -> "Excerpt":
        try:
            stamps = timing.rows(rows).stamps(dayfirst, source)
        except InputError:  # the whole column may tell day from month, or else says what is wrong
            stamps = timing.rows(rows).stamps(True, source)
        return cls(timing, stamps, given)

    @property
    def firmness(self) -> int:
        """2 for a fixed offset, which no clock change leaves in doubt; 1 for a region; else 0."""
        zone = self.stamps.region or self.timing.zone
        fixed = self.stamps.complete or (zone and zone.utcoffset(None) is not None)
        return 2 if fixed else int(zone is not None)

    @cached_property
    def instants(self) -> pd.DatetimeIndex:
        zone = self.stamps.region or self.timing.zone or self.given
        if self.stamps.complete:
            zone = self.stamps.zone(zone, "")
        return self.stamps.in_zone(zone, np.zeros(len(self.stamps.wall), bool))

    @cached_property
    def step(self) -> float:
        """In seconds; NaN for a single time."""
        step = step_of(self.stamps.wall.sort_values())
        return step.total_seconds() if step else np.nan

    def until(self, other: "Excerpt") -> tuple[Array, bool]:
        """The seconds to the other time by row, and whether both clocks are known to be alike."""
        alike = (self.instants.tz is None) == (other.instants.tz is None)
        if alike:
            return (other.instants - self.instants).total_seconds().to_numpy(), alike
        return (other.stamps.wall - self.stamps.wall).total_seconds().to_numpy(), alike

    def is_zero(self, seconds: Array, alike: bool) -> bool:
        """Clocks that are not alike are taken to differ by whole hours."""
        if alike:
            return usually(seconds == 0)
        return self.step < HOUR and usually((seconds % HOUR == 0) & (abs(seconds) <= MOST_OFFSET))

    def same_as(self, other: "Excerpt") -> bool:
        return self.is_zero(*self.until(other))

    def _local(self) -> tuple[pd.DatetimeIndex, bool]:
        """On the clock that hours and periods count by, and whether that clock is known."""
        if self.firmness and self.given:
            return self.instants.tz_convert(self.given).tz_localize(None), True
        return self.stamps.wall, not self.firmness

    def _ahead(self, numbers: Array, length: float) -> Array:
        """The seconds by which numbered intervals, counted from 1, start after these times."""
        local = self._local()[0]
        since = (local - local.normalize()).total_seconds().to_numpy()
        return ((numbers - 1) * length - since + DAY / 2) % DAY - DAY / 2

    def is_restated(self, part: str, header: str, numbers: Array) -> bool:
        """Whether numbers under the name of a part of a time only repeat that part."""
        wall = self.stamps.wall
        shift = pd.Timedelta(seconds=MOST_OFFSET)
        if part in ("year", "month", "day"):
            near = [getattr(each, part) == numbers for each in (wall - shift, wall, wall + shift)]
            return bool(np.any(near, axis=0).all())
        if part == "minute" or (part == "period" and numbers.max() * self.step <= HOUR):
            within = numbers if part == "minute" else (numbers - 1) * self.step / 60
            if usually(within == wall.minute):
                return True
        length = HOUR if part == "hour" else self.step
        plain = len(time_words(header)) > 1
        if part == "minute" or not self.step < DAY or (numbers.max() - 1) * length > DAY + HOUR:
            return False
        if plain and not numbers.any():
            return True  # markets write 0 where an hour has no periods
        ahead = np.ceil(self._ahead(numbers, length) / length)
        # Another clock is credible under a header such as "Settlement Period", which names no
        # generator, or once the count has started anew.
        credible = plain or wall.max() - wall.min() > 2 * shift
        common = pd.Series(ahead).value_counts().index[:2] if credible else (-1, 0)
        one_way = credible or len(set(ahead)) == 1
        return one_way and usually(np.isin(ahead, common))

    def stamp_by_numbers(self, part: str, header: str, numbers: Array) -> str | None:
        """Whether these times are the starts or the ends of the intervals that are numbered."""
        if part == "hour":
            from_one = stamp_in(header) == "end" and self.step == HOUR
        else:
            whole_day = numbers.min() == 1 and numbers.max() * self.step >= DAY
            from_one = part == "period" and ("settlement" in time_words(header) or whole_day)
        ahead = self._ahead(numbers, self.step)
        known = self._local()[1]
        for stamp, shift in (("start", 0), ("end", self.step)) if from_one else ():
            if self.is_zero(ahead + shift, known):
                return stamp
        return None
