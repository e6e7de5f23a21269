"""What the package raises and warns, and how it words a list of faults."""

import difflib
import importlib.util
import inspect
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date
from pathlib import Path

_FAULTS_SHOWN, _EXAMPLES = 50, 3  # lines in all, and of one kind
_warned: ContextVar[set[str] | None] = ContextVar("warned", default=None)
_wording: ContextVar[Callable[[str], str]] = ContextVar("wording", default=str)


class InputError(ValueError):
    """The network, history or options cannot be used as given.

    The message names the component and the cause of every fault that was found.
    """


class DamagedResults(InputError):
    """The results that a network holds cannot be read."""


class NoRows(InputError):
    """A file holds no data."""


class InfeasibleError(RuntimeError):
    """No secure dispatch exists in a period. The message says what would have to give, in MW."""


class InputWarning(UserWarning):
    """Part of the input was assumed, adjusted or left out by a documented rule."""


class FallbackWarning(InputWarning):
    """The limits are secure, but a collapse, a time limit or a failure has cost range or money."""


class Faults:
    """Collects faults, so that a user learns of all of them in one run."""

    def __init__(self) -> None:
        self._kinds: dict[str, dict[str, None]] = {}

    def add(self, message: str, kind: str = "") -> None:
        """Of the faults of one `kind`, the first few are shown and the rest are counted."""
        self._kinds.setdefault(kind or message, {})[message] = None

    def __bool__(self) -> bool:
        return bool(self._kinds)

    def raise_any(self) -> None:
        lines = []
        count = sum(map(len, self._kinds.values()))
        for kind, found in self._kinds.items():
            rest = len(found) - _EXAMPLES
            lines += [
                *list(found)[:_EXAMPLES],
                *[f"and {rest} more like these ({kind})"] * (rest > 0),
            ]
        if count == 1:
            raise InputError(lines[0])
        if len(lines) > _FAULTS_SHOWN:
            lines[_FAULTS_SHOWN:] = ["and more"]
        if lines:
            raise InputError("\n  - ".join([f"The input has {count} faults:", *lines]))


@contextmanager
def warning_once() -> Iterator[None]:
    """Several studies of one network find the same things, which need saying only once."""
    said = _warned.get()
    token = _warned.set(set() if said is None else said)
    try:
        yield
    finally:
        _warned.reset(token)


@contextmanager
def reworded(change: Callable[[str], str]) -> Iterator[None]:
    """Change the message of each warning and `InputError` within a block."""
    outer = _wording.get()
    token = _wording.set(lambda message: outer(change(message)))
    try:
        yield
    except InputError as error:
        error.args = (change(str(error)),)
        raise
    finally:
        _wording.reset(token)


def warn(message: str, category: type[InputWarning] = InputWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    message = _wording.get()(message)
    warned = _warned.get()
    if warned is not None:
        if message in warned:
            return
        warned.add(message)
    package = str(Path(__file__).parent)
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names and count the rest."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def subject(noun: str, plural: str, names: Collection[object]) -> str:
    """The start of a sentence about them, which goes on in the singular."""
    return f"{f'Each of the {plural}' if len(names) > 1 else f'The {noun}'} {listing(names, 3)}"


def joined(words: Iterable[str]) -> str:
    """As in "a, b and c"."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def in_words(value: object) -> str:
    """An option's value, with none of Python's brackets and quotes."""
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_nested(each)}" for name, each in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_nested, value)) or "none"
    if value is None or isinstance(value, bool):
        return {None: "none", True: "yes", False: "no"}[value]
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _nested(value: object) -> str:
    is_several = isinstance(value, Mapping | list | tuple) and len(value) > 1
    return f"({in_words(value)})" if is_several else in_words(value)


def moment(snapshot: object) -> str:
    """A time speaks for itself. A label such as "now" or 3 does not."""
    return str(snapshot) if isinstance(snapshot, date) else f"snapshot '{snapshot}'"


def amount(value: float) -> str:
    """With three digits or more, and no exponent."""
    return f"{value:,.{0 if abs(value) >= 100 or not value else 1 if abs(value) >= 10 else 2}f}"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest known name, or nothing."""
    by_folded = {str(each).casefold(): each for each in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean '{by_folded[close[0]]}'?" if close else ""


def require_extra(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"This needs {module}, which comes with the extra '{extra}'. "
            f"In the dne-pypsa checkout, run: pip install '.[{extra}]'"
        )
