"""Keeps a library quiet for a while, and leaves the process as it was.

Blocks may run side by side in threads. Each would save and restore what another has changed, so
nothing here works that way.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

_lock = threading.Lock()
_in_force: dict[str, tuple[int, ExitStack]] = {}  # by name, its users and what undoes it


@contextmanager
def shared(name: str, setting: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
    """A setting of the whole process. The first thread makes it, and the last one undoes it."""
    with _lock:
        users, undo = _in_force.get(name, (0, ExitStack()))
        if not users:
            undo.enter_context(setting())
        _in_force[name] = users + 1, undo
    try:
        yield
    finally:
        with _lock:
            users, undo = _in_force[name]
            _in_force[name] = users - 1, undo
            if users == 1:
                undo.close()


def quiet(library: str) -> AbstractContextManager[None]:
    """Keep a library's log to its errors."""

    @contextmanager
    def only_errors() -> Iterator[None]:
        logger = logging.getLogger(library)
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            logger.setLevel(level)

    return shared(f"log of {library}", only_errors)


class _ThisThread:
    """Stands in a warning filter where the pattern for the message would."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def ignoring(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings of a category."""
    here = _ThisThread()
    entry = ("ignore", here, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        here.thread = None  # another thread may have copied the list
        present: Any = warnings.filters
        for holder in filters, present:
            with suppress(ValueError):
                holder.remove(entry)
