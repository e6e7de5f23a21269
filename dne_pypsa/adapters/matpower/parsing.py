"""The literal assignments of a MATPOWER file. Any other statement is refused, not skipped."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dne_pypsa.errors import InputError
from dne_pypsa.model import Array

_TEXT = r"'(?:[^'\n]|'')*'" + r'|"[^"\n]*"'
_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$")
_COMMENT = re.compile(rf"({_TEXT})|[%#].*|(\.\.\..*\n)")
_STATEMENT = re.compile(
    rf"""(?: function \s+ \[?\s* (?P<case>\w+) \s*\]? \s* = \s* \w+ (?:\(\s*\))?
           | end(?:function)? | define_constants | (?P<last>return) | clc | format (?:[ ]\w+)*
           | clear(?:vars)? (?P<cleared>(?:[ ]+\w+)+)
           | (?:disp|fprintf|warning) \( (?:{_TEXT}) \)
           | (?P<owner>\w+) \. (?P<field>[\w.]+) \s* = \s*
             (?P<value> \[[^\]]*\] | \{{ (?:{_TEXT}|[^}}'"])* \}} | {_TEXT} | [-+.\w]+ )
        ) [ \t]* (?:[;,\n]|$) [\s;]*""",
    re.VERBOSE,
)
_CONTINUED = "\v"  # white space that keeps the count of lines


def parse_case(text: str, path: Path) -> dict[str, Any]:
    """By field: a matrix, a list of texts, or a text."""
    text = _BLOCK_COMMENT.sub(
        lambda found: "\n" * found[0].count("\n"), re.sub("\r\n?", "\n", text)
    )
    text = _COMMENT.sub(lambda found: found[1] or (_CONTINUED if found[2] else ""), text)
    if not re.search(r"\w\.bus\s*=", text):
        raise InputError(f"'{path}' is not a MATPOWER case of version 2: it sets no mpc.bus.")
    fields: dict[str, Any] = {}
    case = "mpc"
    at = len(text) - len(text.lstrip())
    while at < len(text):
        found = _STATEMENT.match(text, at)
        try:
            if not found or found["owner"] not in (None, case):
                raise ValueError("it is no plain assignment")
            if {case, "all"} & set((found["cleared"] or "").split()) and fields:
                raise ValueError("it deletes the case")
            if found["last"]:
                break
            if found["field"]:
                fields[found["field"]] = _value(found["value"], found["field"])
        except ValueError as error:
            line = 1 + text.count("\n", 0, at) + text.count(_CONTINUED, 0, at)
            raise InputError(
                f"'{path}', line {line}: \"{text[at:].splitlines()[0].strip()[:60]}\" cannot be "
                f"evaluated ({error}). Load the case in MATPOWER and write it out with savecase."
            ) from error
        case = found["case"] or case
        at = found.end()
    return fields


def _value(text: str, field: str) -> Array | list[str] | str:
    if text[0] in "{'\"":
        # Rows end at a semicolon or a line's end. Further columns hold types and fuels.
        rows: list[list[str]] = [[]]
        for token in re.findall(rf"{_TEXT}|[;\n]", text):
            if token in ";\n":
                rows.append([])
            else:
                rows[-1].append(token[1:-1].replace("''", "'"))
        rows = [row for row in rows if row]
        if text[0] != "{":
            return rows[0][0]
        return rows[0] if len(rows) == 1 else [row[0] for row in rows]
    lines = [line.replace(",", " ").split() for line in re.split("[;\n]", text.strip("[]"))]
    lines = [line for line in lines if line]
    # A row of costs states its own length, and is often left unpadded.
    if len({len(line) for line in lines}) > 1 and not field.endswith("cost"):
        raise ValueError("its rows differ in length")
    width = max(map(len, lines), default=0)
    return np.array([line + ["0"] * (width - len(line)) for line in lines], float).reshape(
        len(lines), width
    )
