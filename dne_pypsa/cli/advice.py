"""Advice on reading a file, as the flags that carry it out."""

import ast
import re
import shlex
from typing import Any

from dne_pypsa.history.files.advice import in_terms

# These flags reach every file of a command. The others reach only some, or would spoil others.
_OF_EVERY_FILE = ("dayfirst", "decimal", "timezone", "encoding")


def as_flags(message: str) -> str:
    named = re.match(r"(?:state: )?'([^']+)'", message)
    file = named[1] if named else "FILE"
    alone = []

    def wording(name: str, value: str, is_for_one_file: bool) -> str:
        settings = _settings(name, value)
        own = [f"--read-as {shlex.quote(f'{file}:' + '='.join(each))}" for each in settings]
        if is_for_one_file and name not in _OF_EVERY_FILE:
            return " ".join(own)
        if is_for_one_file:
            alone.append(own[0])
        return " ".join(f"--{shlex.join(each)}" for each in settings)

    worded = in_terms(message, wording)
    return worded + "".join(f" For that file alone, it is {each}." for each in alone[:1])


def _settings(name: str, text: str) -> list[tuple[str, ...]]:
    """Each is a flag without its dashes, and then its value if there is one."""
    if name == "capacity":  # a command takes that from the network, by the generator's name
        return [("column", "HEADER=GENERATOR")]
    flag = "column" if name == "columns" else name.replace("_", "-")
    try:
        value = ast.literal_eval(text.replace(", ...}", "}"))
    except (SyntaxError, ValueError):
        value = ...
    if isinstance(value, bool):
        return [("dayfirst" if value else "monthfirst",) if name == "dayfirst" else (flag, "none")]
    if isinstance(value, dict):
        return [(flag, f"{header}={_target(each)}") for header, each in value.items()]
    values = value if isinstance(value, list | set) else [value]
    return [(flag, "..." if each is ... else str(each)) for each in values]


def _target(value: Any) -> str:
    return ":".join(value) if isinstance(value, tuple) else str(value)
