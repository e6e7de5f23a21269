"""Samples from a user's own ensemble or quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dne_pypsa.errors import InputError, listing, warn
from dne_pypsa.history.cleaning import clean_given, refuse_shares, rounding
from dne_pypsa.history.levels import levels_of
from dne_pypsa.history.sampling import HistorySampler, Sampler, Samples, unseen_count
from dne_pypsa.model import Array, System
from dne_pypsa.options import Options

# Of units' errors where no history tells it: midway between moving as one and independently.
_CORRELATION = 0.5


def _stacked(
    frame: pd.DataFrame, option: str, part: str, system: System, count: int, labels: list[str]
) -> tuple[Array, pd.Index, list[str]]:
    """Snapshots by members or levels by farms; those members or levels; and notes."""
    if not isinstance(frame, pd.DataFrame) or frame.index.nlevels != 2 or frame.empty:
        raise InputError(
            f"{option} must be a DataFrame in MW, with rows indexed by (snapshot, {part}) and a "
            "column per unit."
        )
    if frame.index.get_level_values(1).hasnans:
        raise InputError(f"{option} has rows with no {part}.")
    cleaned = {
        key: clean_given(rows.droplevel(1), f"{part} {key} of {option}", system, count, labels)
        for key, rows in frame.groupby(level=1, sort=False, observed=True)
    }
    values = np.stack([values[:count] for values, _ in cleaned.values()], 1)
    refuse_shares(values.max(1), system, option)
    # The members mostly share their faults, so the first that has any stands for all.
    notes = next((notes for _, notes in cleaned.values() if notes), [])
    return values, pd.Index(list(cleaned)), notes


class EnsembleSampler(Sampler):
    """The members in the order given. Those beyond the sample counts serve as unseen ones."""

    option, part = "samples", "member"

    def __init__(
        self,
        system: System,
        count: int,
        labels: list[str],
        options: Options,
        history: HistorySampler | None,
    ) -> None:
        self.system = system
        self.options = options
        self.history = history
        given = getattr(options, self.option)
        self.values, self.keys, notes = _stacked(
            given, self.option, self.part, system, count, labels
        )
        self._check()
        forecast = system.forecast[:count]
        slack = rounding(system.columns.farm_range.width)
        apart = np.maximum(self.values.min(1) - forecast, forecast - self.values.max(1)) > slack
        if apart.any() and options.latest_forecast is None:
            names = listing(np.array(system.farm_names)[apart.any(0)])
            notes.append(
                f"The network's forecast of {names} lies "
                f"outside the {self.option}, and the base points still balance it. To replace "
                "it, give latest_forecast (--latest-forecast)."
            )
        for note in notes:
            warn(note)
        self.assumptions = [self._source(), *notes, *(history.assumptions if history else ())]

    def _check(self) -> None:
        """Any members will do."""

    def _source(self) -> str:
        used = self.options.fitted_samples
        first = f"the first {used} of " if len(self.keys) > used else ""
        return f"The samples are {first}the {len(self.keys)} members given."

    @property
    def contents(self) -> tuple[Any, ...]:
        return self.values, list(self.keys), self.history.contents if self.history else ()

    def select(self, step: int, issued: int) -> Samples:
        return self._of(step, *np.split(self.values[step], [self.options.fitted_samples]))

    def _of(self, step: int, fitted: Array, unseen: Array) -> Samples:
        solar = self.history.solar if self.history else np.ones(fitted.shape[1], bool)
        return self._samples(self.system.forecast[step], fitted, unseen, solar)


class QuantileSampler(EnsembleSampler):
    """Each unit's samples follow its quantiles, and are joined to the others' by rank."""

    option, part = "quantiles", "level"

    def _check(self) -> None:
        levels = np.array(levels_of(self.keys))
        if not ((levels >= 0) & (levels <= 1)).all() or len(set(levels)) < max(2, len(levels)):
            raise InputError(
                f"quantiles has the levels {listing(self.keys)}. It needs two or more different "
                "ones from 0 to 1, such as 0.1, 0.5 and 0.9."
            )
        order = levels.argsort()
        self.keys = pd.Index(levels[order])
        self.values = self.values[:, order]
        falls = np.diff(self.values, axis=1) < -1e-6
        for step, at, farm in np.argwhere(falls)[:1]:
            low, high = self.values[step, at : at + 2, farm]
            raise InputError(
                f"The quantiles of '{self.system.farm_names[farm]}' cross at "
                f"{self.system.snapshots[step]}: level {self.keys[at]:g} is {low:g} MW, and level "
                f"{self.keys[at + 1]:g} is {high:g} MW. A level is the chance of at most that "
                "output; if yours is the chance of exceeding it, give 1 less that."
            )

    def _source(self) -> str:
        joined = f"with a correlation of {_CORRELATION:g}, as there is no history"
        return (
            "The samples follow the quantiles given, with normal tails beyond the outer ones. "
            f"Units are joined {'as their past errors were' if self.history else joined}."
        )

    def select(self, step: int, issued: int) -> Samples:
        random = np.random.default_rng(0)  # the same draws keep limits from jumping in time
        counts = self.options.fitted_samples, unseen_count(self.options)
        draws = [random.standard_normal((count, self.values.shape[2] + 1)) for count in counts]
        errors = [
            np.sqrt(_CORRELATION) * each[:, :1] + np.sqrt(1 - _CORRELATION) * each[:, 1:]
            for each in draws
        ]
        if self.history:  # the draws then only break ties
            past = self.history.errors(step, issued)
            errors = [row + 1e-9 * draw[: len(row)] for row, draw in zip(past, errors, strict=True)]
        return self._of(step, *(self._at_ranks(step, each) for each in errors))

    def _at_ranks(self, step: int, errors: Array) -> Array:
        """Straight between the quantiles on a normal scale, and on beyond the outer ones."""
        shares = (errors.argsort(0).argsort(0) + 0.5) / max(len(errors), 1)
        # Levels 0 and 1 are the ends themselves, which lie beyond every sample.
        knots = ndtri(self.keys.to_numpy().clip(1e-6, 1 - 1e-6))
        scores = ndtri(shares)
        piece = (knots.searchsorted(scores) - 1).clip(0, len(knots) - 2)
        low, high = (np.take_along_axis(self.values[step], at, 0) for at in (piece, piece + 1))
        outputs = low + (high - low) * (scores - knots[piece]) / np.diff(knots)[piece]
        return self.system.columns.farm_range.clip(outputs)
