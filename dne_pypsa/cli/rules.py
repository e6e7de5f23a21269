"""`--rules FILE`: the options that are too long for flags, as TOML or JSON."""

import json
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from dne_pypsa.errors import Faults, InputError, listing, reworded, suggestion
from dne_pypsa.history.files.text import read_text
from dne_pypsa.options import SPECS

KEYS = tuple(name for name, spec in SPECS.items() if spec.table)
_MOST_BYTES = 20 * 10**6  # a value for each of 100,000 units takes a tenth of that


def read_rules(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"'{path}' is too large for rules: the limit is {_MOST_BYTES / 1e6:g} MB.")
    text = read_text(path, f"'{path}'")
    try:
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        rules = json.loads(text, object_pairs_hook=_once) if is_json else tomllib.loads(text)
    except RecursionError:
        raise InputError(f"'{path}' is nested too deeply; rules have four levels.") from None
    except ValueError as error:
        raise InputError(f"'{path}' cannot be read as TOML or JSON: {error}") from error
    if not isinstance(rules, dict) or not rules:
        raise InputError(f"'{path}' sets none of {listing(KEYS)}.")
    for name in rules.keys() - set(KEYS):
        raise InputError(
            f"'{path}' sets '{name}', but can set only {listing(KEYS)}.{suggestion(name, KEYS)}"
        )
    faults = Faults()
    for name, value in rules.items():
        if value is not None:
            SPECS[name].parse(name, value, faults)
    # In TOML, a name with a dot and no quotes becomes a table.
    hint = "" if is_json else " A name with a dot needs quotes."
    with reworded(lambda message: f"'{path}': {message}{hint * (' is {' in message)}"):
        faults.raise_any()
    return rules


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    counts = Counter(name for name, _ in pairs)
    if len(counts) < len(pairs):
        raise ValueError(f"{listing(name for name in counts if counts[name] > 1)} is given twice")
    return dict(pairs)


def merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """Later layers win, and for values by unit they win unit by unit."""
    options: dict[str, Any] = {}
    for layer in layers:
        for name, value in layer.items():
            both = isinstance(value, dict) and isinstance(options.get(name), dict)
            options[name] = options[name] | value if both else value
    return options
