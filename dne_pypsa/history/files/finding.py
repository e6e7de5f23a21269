"""Which columns give a row's time, and which the time at which its forecast was issued."""

from datetime import tzinfo
from functools import reduce

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.headers import role_of
from dne_pypsa.history.files.keys import combined
from dne_pypsa.history.files.numbers import as_text, is_numeric
from dne_pypsa.history.files.rows import has_time
from dne_pypsa.history.files.timing import (
    ISSUE,
    PLAIN,
    TARGET,
    Timing,
    kind_of,
    stamp_in,
    time_words,
)
from dne_pypsa.history.files.witnesses import MOST_OFFSET, Excerpt, usually
from dne_pypsa.history.files.zones import zone_in_header
from dne_pypsa.model import Array

_EXCERPT = 2000  # rows; a week of five-minute data, and quick to parse
_CALENDAR = ("year", "month", "day")
_LARGEST = {"year": 2200, "month": 12, "day": 31, "hour": 25, "minute": 59, "period": 1500}


class Finder:
    """Sorts a table's columns. A header only suggests a part of a time; the data has to agree."""

    def __init__(
        self, columns: list[pd.Series], form: Form, source: str, zone: tzinfo | None
    ) -> None:
        """`zone` is that of the times that state none."""
        self._zone = zone
        self.columns = list(columns)
        self.form = form
        self.source = source
        self._headers = headers = [each.name for each in columns]
        chosen = form.named("time", headers)
        self._issues = form.named("issued", headers)
        taken = {
            at for option in ("keys", "values", "columns") for at in form.named(option, headers)
        }
        self._kinds = [
            kind_of(each, at in chosen + self._issues) if at in chosen or at not in taken else ""
            for at, each in enumerate(columns)
        ]
        if not self._of("date"):
            self._kinds = [kind.replace("serial", "date") for kind in self._kinds]
        self._fill_dates()
        self._pass_over_sparse_dates(chosen + self._issues)
        self._rows = self._dated_rows()
        self._says_actual = any(role_of(each) == "actual" for each in headers)
        if not self._issues and form.issued is not False:
            self._issues = self._named_as_issues(chosen)
        self._candidates: list[Excerpt] = []
        self.witnesses: dict[str, str] = {}  # by header: the time is the "start" or the "end"
        self.timing = self._detected(chosen)
        self.issue = self._issue()
        used = [
            each
            for timing in (self.timing, self.issue)
            if timing
            for each in timing.columns.values()
        ]
        left = [at for at, each in enumerate(self.columns) if not any(each is one for one in used)]
        times = self._other_time_columns(left) if self.timing else []
        self.others = [self.columns[at] for at in left if at not in times]

    @property
    def lacks_zone(self) -> bool:
        """Whether it has times that state no zone, so that the user's zone is meant for those."""
        excerpts = [self._excerpt(each) for each in (self.timing, self.issue) if each]
        return any(not each.firmness for each in (*excerpts, *self._candidates))

    def _of(self, *kinds: str) -> list[int]:
        return [at for at, kind in enumerate(self._kinds) if kind in kinds]

    def _fill_dates(self) -> None:
        """Some exports give a date only on the first row of its day."""
        dates = self._of("date")
        if len(dates) == 1 and (parts := self._of("clock", "hour", "period")):
            column = self.columns[dates[0]]
            if (as_text(column.head(_EXCERPT)) == "").any():
                text = as_text(column)
                timed = as_text(self.columns[parts[0]]) != ""
                if text[text != ""].is_unique:
                    self.columns[dates[0]] = text.mask((text == "") & timed).ffill().fillna("")

    def _pass_over_sparse_dates(self, chosen: list[int]) -> None:
        """A date that most rows lack, such as that of a repair, is not their time."""
        counts = {
            at: (as_text(self.columns[at].head(_EXCERPT)) != "").sum() for at in self._of("date")
        }
        for at, count in counts.items():
            if 2 * count < max(counts.values()) and at not in chosen:
                self._kinds[at] = ""

    def _dated_rows(self) -> Array:
        """The first rows in which every column of times is filled."""
        times = [self.columns[at].head(_EXCERPT) for at in self._of("date", "clock", "year")]
        return np.flatnonzero(np.all([has_time(each) for each in times], axis=0))

    def _numbers(self, at: int) -> Array:
        text = as_text(self.columns[at].iloc[self._rows]).str.replace(r"[*AB]$", "", regex=True)
        numbers = pd.to_numeric(text.str.replace(",", ".").astype(object), errors="coerce")
        return numbers.ffill().bfill().to_numpy(float)

    def _named_as_issues(self, chosen: list[int]) -> list[int]:
        found = [at for at in self._of("date", "clock") if time_words(self._headers[at]) & ISSUE]
        found = [at for at in found if at not in chosen]
        if chosen or set(self._of("date")) - set(found) or all(map(self._of, _CALENDAR)):
            return found
        if found and not self._says_actual:
            warn(
                f"{self.source}: '{self._headers[found[0]]}' sounds like a time of issue, but no "
                "other column says what time each value is for, so it is taken as that."
            )
        return []

    def _timing(self, chosen: list[int], option: str = "time") -> Timing:
        timing = Timing({self._kinds[at]: self.columns[at] for at in chosen})
        kinds = set(timing.columns)
        if (
            "" in kinds
            or len(kinds) < len(chosen)
            or not ("date" in kinds or kinds >= {*_CALENDAR})
        ):
            raise InputError(
                f"{self.source}: {option} names {listing(self._headers[at] for at in chosen)}, "
                "which is not one date with its time of day."
            )
        # A column of zones follows the time that it belongs to.
        zones = self._of("zone")
        for at in sorted(zones, key=lambda at: at < max(chosen))[: option == "time"]:
            if len(zones) > 1 or not timing.zone:
                timing.columns.setdefault("zone", self.columns[at])
        return timing

    def _excerpt(self, timing: Timing) -> Excerpt:
        rows = self._rows if len(self._rows) else np.zeros(1, int)
        return Excerpt.of(timing, rows, self.form.dayfirst, self._zone, self.source)

    def _detected(self, chosen: list[int]) -> Timing | None:
        dates = [at for at in self._of("date") if at not in self._issues]
        clocks = [at for at in self._of("clock") if at not in self._issues]
        days = {at: self._excerpt(self._timing([at])) for at in dates}
        self._candidates = [
            each
            for each in days.values()
            if (each.stamps.wall != each.stamps.wall.normalize()).any()
        ]
        if chosen:
            return self._timing(chosen)
        if not self._candidates:
            if not (days or all(calendar := [self._fitting(part) for part in _CALENDAR])):
                return None

            def day_of(clock: int | None) -> list[int]:
                return [self._day_of(clock, days)] if days else [each[0] for each in calendar]

            if not clocks:
                return self._timing(self._with_numbered_parts(day_of(None)))
            self._candidates = [self._excerpt(self._timing([*day_of(at), at])) for at in clocks]
        return reduce(self._better, self._candidates).timing

    def _day_of(self, clock: int | None, days: dict[int, Excerpt]) -> int:
        """Of several dates, the one whose header goes with the clock's."""
        header = "" if clock is None else self._headers[clock]
        dates = list(days)
        for feature in (lambda text: stamp_in(text) == "end"), zone_in_header:
            dates = [at for at in dates if feature(self._headers[at]) == feature(header)] or dates
        best = reduce(self._better, (days[at] for at in dates))
        return next(at for at in dates if days[at] is best)

    def _fitting(self, part: str) -> list[int]:
        return [
            at
            for at in self._of(part)
            if (numbers := self._numbers(at)).max(initial=0) <= _LARGEST[part]
            and not (numbers % 1).any()
        ]

    def _with_numbered_parts(self, chosen: list[int]) -> list[int]:
        """Add an hour, a minute and a period, until the time is complete."""
        for part in "hour", "minute", "period":
            times = combined(*(as_text(self.columns[at].iloc[self._rows]) for at in chosen))
            complete = len(times) > 2 and usually(~pd.Index(times).duplicated())
            scores = {}
            for at in self._fitting(part):
                numbers = self._numbers(at)
                if not (complete and np.ptp(numbers)):
                    distinct = combined(times, numbers).max()
                    counts = abs(np.diff(numbers)) == 1
                    scores[at] = distinct, counts.sum(), stamp_in(self._headers[at]) != "end"
            best = [at for at in scores if scores[at] == max(scores.values())]
            if len({self._numbers(at).tobytes() for at in best}) > 1:
                raise self._tie([[self._headers[at] for at in (*chosen, each)] for each in best])
            chosen = chosen + best[:1]
        return chosen

    def _better(self, one: Excerpt, other: Excerpt) -> Excerpt:
        """Which of two times the values are for. `one` stands first in the table."""
        firmer = max(one, other, key=lambda each: each.firmness)
        apart, _ = one.until(other)
        if one.same_as(other):
            return firmer
        early, late = (one, other) if np.nanmedian(apart) > 0 else (other, one)
        offset = (
            len(np.unique(apart[~np.isnan(apart)])) <= 2 and not (abs(apart) > MOST_OFFSET).any()
        )
        fewer, more = sorted((one, other), key=lambda each: each.stamps.wall.nunique())
        ratio = more.stamps.wall.nunique() / fewer.stamps.wall.nunique()
        in_order = not (early.until(late)[0] < 0).any() and not early.timing.stamp
        serves_several = early is fewer and ratio > 1 and not (offset and ratio < 1.1)
        if in_order and (serves_several or late.timing.words & TARGET - early.timing.words):
            if not self._issues and self.form.issued is None:
                self._issues = [self._headers.index(each) for each in early.timing.headers]
            return late
        if ratio >= 2:  # such as the time of the download
            return more
        for this, rest in (one, other), (other, one):
            if this.timing.stamp == "start" != rest.timing.stamp:
                return this
            if this.timing.stamp is None and rest.timing.stamp == "end":
                # A time that states its zone and its meaning needs no guess.
                is_start = usually(this.until(rest)[0] == this.step)
                return rest if rest.firmness > this.firmness and not is_start else this
        if offset and bool(one.firmness) != bool(other.firmness):
            return firmer
        plain = one.timing.words <= PLAIN and not other.timing.words <= PLAIN
        could_be_end = usually(apart == -one.step)
        if plain or (self._says_actual and offset and not could_be_end):
            return one
        raise self._tie([one.timing.headers, other.timing.headers])

    def _tie(self, candidates: list[list[str]]) -> InputError:
        options = " or ".join(f"time={each if len(each) > 1 else each[0]!r}" for each in candidates)
        return InputError(
            f"{self.source} has several columns that could be the time of each value. Choose "
            f"{options}, and add stamp='end' if that is when each interval ends."
        )

    def _issue(self) -> Timing | None:
        taken = self.timing.columns.values() if self.timing else ()
        issues = [at for at in self._issues if not any(self.columns[at] is each for each in taken)]
        dates = [at for at in issues if self._kinds[at] == "date"]
        if len(dates) > 1:
            first = {"issue", "issued", "issuance", "publish", "published", "publication"}
            dates = [at for at in dates if time_words(self._headers[at]) & first] or dates
            times = [self._excerpt(self._timing([at], "issued")) for at in dates]
            if not all(each.same_as(times[0]) for each in times[1:]):
                options = " or ".join(f"issued={self._headers[at]!r}" for at in dates)
                raise InputError(f"{self.source} has several times of issue. Choose {options}.")
            issues = dates[:1]
        return self._timing(issues, "issued") if dates or (self.form.issued and issues) else None

    def _other_time_columns(self, left: list[int]) -> list[int]:
        """Those of the `left` columns that tell the time again. Notes what they say of it."""
        assert self.timing is not None
        times_read = self._excerpt(self.timing)
        times = [at for at in self._of("date", "clock", "zone") if at in left]
        if {"hour", "period"} & set(self.timing.columns):
            return times + [at for at in left if self._repeats_a_part(at)]
        for other in self._candidates:
            stamp = other.timing.stamp
            if (
                stamp
                and other.timing.headers != times_read.timing.headers
                and times_read.same_as(other)
            ):
                self.witnesses[other.timing.headers[-1]] = stamp
        for at in self._of(*_LARGEST):
            facts = self._kinds[at], self._headers[at], self._numbers(at)
            if at in left and is_numeric(self.columns[at]) and times_read.is_restated(*facts):
                times.append(at)
                stamp = times_read.stamp_by_numbers(*facts)
                if stamp:
                    self.witnesses[self._headers[at]] = stamp
        return times

    def _repeats_a_part(self, at: int) -> bool:
        """Such as the hour's beginning beside its ending, or the month beside a date."""
        assert self.timing is not None
        kind = self._kinds[at]
        if kind in _CALENDAR:
            return self._excerpt(self.timing).is_restated(kind, "", self._numbers(at))
        if kind not in _LARGEST or kind not in self.timing.columns:
            return False
        part = self._numbers(self._headers.index(self.timing.columns[kind].name))
        return any(usually(self._numbers(at) - part == shift) for shift in (-1, 0, 1))
