"""A deadline, and the ways in which a step can give up."""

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

    def __str__(self) -> str:
        return "HiGHS found no solution to a problem that has one"


class Clock:
    """Tells the programs of a period how long they may run."""

    def __init__(self) -> None:
        self.start(None)

    def start(self, limit: float | None, began: float | None = None) -> None:
        self._began = time.perf_counter() if began is None else began
        self._limit = math.inf if limit is None else limit
        self._deadline = math.inf
        self.expired = False  # whether any step was cut short, which makes a run unrepeatable

    def end_by(self, share: float) -> None:
        """Set the deadline to a share of the time limit."""
        self._deadline = math.inf if math.isinf(share) else share * self._limit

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
    def left(self) -> float:
        return self._deadline - self.elapsed

    def remaining(self) -> float:
        """Seconds left until the deadline. Raises when there are none."""
        left = self.left
        if left <= 0:
            raise self.expire()
        return left

    def expire(self) -> Stopped:
        self.expired = True
        return OutOfTime("the time limit was reached")
