"""The reader's messages name the options of `read_history`. Other calls get them in their terms."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager

from dne_pypsa.errors import reworded
from dne_pypsa.history.files.form import OPTIONS

_VALUE = r"'[^']*'|\[.*?\](?!')|\{.*?\}(?!')|True|False|\.\.\."
_OPTION = rf"(?<![\w'=:-])(?P<name>{'|'.join(OPTIONS)})=(?P<value>{_VALUE})?"
_ADVICE = re.compile(rf"(?P<call>read_\w+\(\.\.\., )?{_OPTION}(?(call)\))")
Wording = Callable[[str, str, bool], str]  # takes an option, its value, and if it is for one file


def in_terms(message: str, wording: Wording) -> str:
    return _ADVICE.sub(
        lambda found: wording(found["name"], found["value"] or "", bool(found["call"])), message
    )


def advising_read_as() -> AbstractContextManager[None]:
    """For a file of a call that has no reading options of its own."""

    def wording(name: str, value: str, _: bool) -> str:
        return f"read_as(..., {name}={value or '...'})"

    return reworded(lambda message: in_terms(message, wording))
