"""The stages of one period: their time, their log, and the last plan that was proven secure."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from typing import TypeVar

from dne_pypsa.limits.solver import Clock, Stopped
from dne_pypsa.model import Plan

logger = logging.getLogger(__name__)
T = TypeVar("T")
# Secure plans form a convex set, so a part of the way to an unproven plan may have a proof.
# Each try costs a whole proof, which is why there are only three.
RETREATS = (0.9, 0.5, 0.2)


class Stage(Enum):
    """Its name in the log, and the share of the time limit by which it ends.

    The search for limits is the only hard step, so it gets most. The last part is left for
    handing the result back. Finding a first plan and operating it are never cut short.
    """

    START = "start", math.inf
    PLANNING = "looking ahead", 0.5
    LIMITS = "limits", 0.6
    BASE_POINTS = "base points", 0.8
    WIDENING = "widening", 0.88
    PRICING = "pricing", 0.92
    CHECKING = "checking", math.inf
    EXPLAINING = "explaining", 0.95
    COUNTING = "counting the cost", 0.98
    OPERATING = "operating", math.inf

    def __init__(self, label: str, until: float) -> None:
        self.label = label
        self.until = until


class Runner:
    """A step that gives up is caught here, and the plan before it stands."""

    plan: Plan  # always proven secure

    def __init__(self) -> None:
        self.clock = Clock()
        self.start(None)

    def start(self, limit: float | None, began: float | None = None) -> None:
        self.clock.start(limit, began)
        self._stage = Stage.START
        self._stage_began = self.clock.elapsed
        self.spent: dict[Stage, float] = defaultdict(float)
        self.setbacks: dict[Stage, Stopped] = {}  # the first reason why a step gave up
        self.substitute = ""  # what a method did in place of its own aim, in a user's words
        self.log: list[tuple[float, str, str]] = []

    def enter(self, stage: Stage, until: float | None = None) -> None:
        """`until` replaces the share of the time limit by which the stage ends."""
        now = self.clock.elapsed
        self.spent[self._stage] += now - self._stage_began
        self._stage = stage
        self._stage_began = now
        self.clock.end_by(stage.until if until is None else until)

    def attempt(self, step: Callable[[], T], share: float = 1.0) -> T | None:
        """The step's answer within a `share` of the time left, or None if it gives up."""
        try:
            with self.clock.share(share):
                return step()
        except Stopped as reason:
            self.stopped(reason)
        except MemoryError:
            self.stopped(Stopped("the memory ran out"))
        return None

    def improve(self, step: Callable[[], Plan]) -> bool:
        """Take the step's plan, which it has proven secure. False if it gives up."""
        better = self.attempt(step)
        self.plan = better or replace(self.plan, optimal=False)
        return better is not None

    def stopped(self, reason: Stopped) -> None:
        self.note(f"stopped: {reason}")
        self.setbacks.setdefault(self._stage, reason)

    def note(self, event: str) -> None:
        self.log.append((self.clock.elapsed, self._stage.label, event))
        logger.debug("%.3f s, %s: %s", *self.log[-1])
