"""The time budget and the log of one period."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopped(RuntimeError):
    """A step gave up, for lack of time or because a solver failed. Earlier answers stand."""


class OutOfTime(Stopped):
    """The step's share of the time limit is used up."""


class OutOfWork(Stopped):
    """A program has used the simplex iterations that it was allowed."""


class Stuck(Stopped):
    """A solution still breaks a row that its program holds, so a loop would never end."""

    def __str__(self) -> str:
        return "the solver's rounding keeps it from settling"


class Infeasible(Stopped):
    """A program that was expected to have a solution has none."""


# What a step can give up with, and leave the plan before it standing.
SETBACKS = (Stopped, MemoryError)


class Clock:
    """Shares a time limit out among the stages of a period, and records what they do."""

    def __init__(self) -> None:
        self.start(None)

    def start(self, limit: float | None, began: float | None = None) -> None:
        self._began = time.perf_counter() if began is None else began
        self._limit = math.inf if limit is None else limit
        self._deadline = math.inf
        self._stage, self._stage_began = "start", self.elapsed
        self.spent: dict[str, float] = {}
        self.expired = False  # whether any step was cut short, which makes a run unrepeatable
        self.setbacks: dict[str, Exception] = {}  # by stage, why it gave up
        self.log: list[tuple[float, str, str]] = []

    def stage(self, name: str, until: float = math.inf) -> None:
        """Begin a stage that has to end by the share `until` of the limit."""
        now = self.elapsed
        self.spent[self._stage] = self.spent.get(self._stage, 0.0) + now - self._stage_began
        self._stage, self._stage_began = name, now
        self._deadline = math.inf if math.isinf(until) else until * self._limit

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Allow a block only a share of the time that is left."""
        deadline = self._deadline
        self._deadline = self.elapsed + share * self.left
        try:
            yield
        finally:
            self._deadline = deadline

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def used(self) -> float:
        """The share of the limit."""
        return self.elapsed / self._limit

    @property
    def left(self) -> float:
        return self._deadline - self.elapsed

    def remaining(self) -> float:
        """Seconds left in this stage. Raises when there are none."""
        if (left := self.left) <= 0:
            raise self.expire()
        return left

    def expire(self) -> Stopped:
        self.expired = True
        return OutOfTime("the time limit was reached")

    def stopped(self, reason: Exception) -> None:
        """Record that the present stage gave up."""
        reason = Stopped("the memory ran out") if isinstance(reason, MemoryError) else reason
        self.note(f"stopped: {reason}")
        self.setbacks.setdefault(self._stage, reason)

    def note(self, event: str) -> None:
        self.log.append((self.elapsed, self._stage, event))
