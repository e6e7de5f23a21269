"""`--rules FILE`: the options that are too long for flags, as TOML or JSON."""

import json
import tomllib
from pathlib import Path
from typing import Any

from dne_pypsa.errors import InputError, listing, suggestion
from dne_pypsa.history.files.text import read_text
from dne_pypsa.options import SPECS

KEYS = tuple(name for name, spec in SPECS.items() if spec.table)


def read_rules(path: Path) -> dict[str, Any]:
    text = read_text(path, f"'{path}'")
    try:
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        rules = json.loads(text, object_pairs_hook=_once) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"'{path}' cannot be read as TOML or JSON: {error}") from error
    if not isinstance(rules, dict) or not rules:
        raise InputError(f"'{path}' sets none of {listing(KEYS)}.")
    for name in rules.keys() - set(KEYS):
        raise InputError(
            f"'{path}' sets '{name}', but can set only {listing(KEYS)}.{suggestion(name, KEYS)}"
        )
    return rules


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if len(set(names)) < len(names):
        raise ValueError(
            f"{listing({name for name in names if names.count(name) > 1})} is given twice"
        )
    return dict(pairs)


def merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """Later layers win, and for values by unit they win unit by unit."""
    options: dict[str, Any] = {}
    for layer in layers:
        for name, value in layer.items():
            both = isinstance(value, dict) and isinstance(options.get(name), dict)
            options[name] = options[name] | value if both else value
    return options
