"""Tells the user how far a run is, and of each incident as soon as it happens."""

import logging
import time
from itertools import groupby

from dne_pypsa.errors import FallbackWarning, counted, moment, warn
from dne_pypsa.keywords import Progress
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.simulation.run.horizon import IncidentRow

logger = logging.getLogger(__name__)
_LOG_EVERY = 10.0  # seconds; PyPSA turns on INFO for all, so a line a period would flood the screen


class Reporter:
    def __init__(self, problems: list[Problem], progress: Progress | None) -> None:
        self._problems = problems
        self._progress = progress
        self._finished = 0
        self._total = problems[0].count * len(problems)
        self._warned_kinds: list[set[str]] = [set() for _ in problems]
        self._warned_texts: set[str] = set()
        self._began = self._logged = time.perf_counter()
        methods = ", ".join(dict.fromkeys(f"'{each.options.method}'" for each in problems))
        runs = f"{len(problems)} runs of " if len(problems) > 1 else ""
        logger.info("Deciding %s%s with %s.", runs, counted(problems[0].count, "period"), methods)

    def tick(self, study: int, done: int, incidents: list[IncidentRow]) -> None:
        """So many more periods of a study are `done`."""
        self._finished += done
        self._warn(study, incidents)
        now = time.perf_counter()
        if done and (self._finished == self._total or now - self._logged >= _LOG_EVERY):
            self._logged = now
            message = "%d of %d periods are done after %.1f s."
            logger.info(message, self._finished, self._total, now - self._began)
        if self._progress:
            self._progress(self._finished, self._total)

    def _warn(self, study: int, incidents: list[IncidentRow]) -> None:
        """Once for each kind of incident. The result's `periods` have them all."""
        problem = self._problems[study]
        for step, rows in groupby(incidents, key=lambda row: row[0]):
            _, kinds, texts = zip(*rows, strict=True)
            new = [text for text in texts if text not in self._warned_texts]
            if new and not self._warned_kinds[study].issuperset(kinds):
                when = moment(problem.snapshots[step])
                method = problem.options.method
                warn(f"At {when}, with method '{method}': {' '.join(new)}", FallbackWarning)
                self._warned_texts.update(new)
            self._warned_kinds[study].update(kinds)
