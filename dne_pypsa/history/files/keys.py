"""In a long table: the columns that tell one series from another, and those with its values."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from dne_pypsa.errors import InputError, listing
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.headers import ROLES, Header, read_header, read_values, role_of, words
from dne_pypsa.history.files.numbers import as_text
from dne_pypsa.history.files.timing import part_named
from dne_pypsa.history.history import folded
from dne_pypsa.model import Array

_NAME = re.compile(
    r"(generator|gen|unit|plant|farm|site|asset|resource|wind ?farm)([ _]?(name|id|code))?"
    r"|name|id|duid"
)
_MEASURE_WORDS = {"unit", "units", "uom", "measure", "einheit"}
_MOST_LABELS = 20  # a column of roles or measures has no more


def names_generators(header: str) -> bool:
    return bool(_NAME.fullmatch(folded(header)))


def combined(*codes: Array) -> Array:
    """One code for each combination of several."""
    joint = np.zeros(len(codes[0]), np.int64)
    for each in codes:
        numbers, distinct = pd.factorize(each, use_na_sentinel=False)
        joint = pd.factorize(joint * len(distinct) + numbers)[0]
    return joint


class Key:
    """A column of labels."""

    def __init__(self, column: pd.Series, form: Form) -> None:
        self.header = column.name
        self.codes, labels = pd.factorize(as_text(column))
        self.labels = list(labels)
        if len(labels) <= _MOST_LABELS and all(map(role_of, labels)):
            # "Forecast" and "forecast." are one label.
            spelling, kinds = pd.factorize(np.array([folded(each).strip(".") for each in labels]))
            self.codes = spelling[self.codes]
            self.labels = [labels[(spelling == at).argmax()] for at in range(len(kinds))]
        few = self.labels if len(labels) <= _MOST_LABELS else []
        stated = {at: form.roles[folded(few[at])] for at in form.named("values", few)}
        parts = [_read_label(label) for label in self.labels[:10_000]]
        self.gives_measure = all(each.measure and not each.name and not each.role for each in parts)
        # "FC Nord" and "Ist Süd" are two generators. "Nord forecast" and "Nord actual" are one.
        names = [{folded(each.name) for each in parts if each.role == role} for role in ROLES]
        renamed = any(form.targets.get(folded(each), (each,))[0] != each for each in few)
        self.gives_role = (
            bool(stated)
            or (all(names) and bool(names[0] & names[1] or "" in names[0] | names[1] or renamed))
            or all(each.role and not each.name for each in parts)
        )
        self.parts: list[Header | None] = [Header(label, None, None) for label in self.labels]
        if stated:
            self.parts = [
                Header("", stated[at] or each.role, each.measure) if at in stated else None
                for at, each in enumerate(parts)
            ]
        elif self.gives_measure or self.gives_role:
            self.parts = [_read_label(label) for label in self.labels]


def _read_label(label: str, read: Callable[[str], Header] = read_header) -> Header:
    found = read(label)
    return found._replace(name=found.generator)


def make_keys(columns: list[pd.Series], values: list[pd.Series], form: Form) -> list[Key]:
    keys = [Key(each, form) for each in columns]
    naming = [each for each in keys if not (each.gives_role or each.gives_measure)]
    headers_name = any(read_header(each.name).generator for each in values)
    known = form.generators
    # Headers such as "P10" look like names, so the network has the last word.
    if "w" in known and not any(folded(read_header(each.name).name) in known for each in values):
        headers_name = False
    for key in naming:
        # A generator may be called "W", so that is a measure only if something else names them.
        in_watts = set(key.labels) <= {"W", "Wh"} and words(key.header) & _MEASURE_WORDS
        if in_watts and (len(naming) > 1 or headers_name):
            key.gives_measure = True
            key.parts = [Header("", None, each) for each in key.labels]
    return keys


def find_keys(
    candidates: list[Key], times: Array, usual: Array, form: Form, source: str
) -> list[Key]:
    """The fewest that leave each series one row for each of the `times`.

    Only the `usual` rows count, so that a clock change is not taken for two series.
    """
    chosen = form.named("keys", [each.header for each in candidates])
    if chosen or form.keys in (
        [],
        (),
        False,
    ):
        return [candidates[at] for at in chosen] + [
            each for at, each in enumerate(candidates) if each.gives_measure and at not in chosen
        ]
    keys = [each for each in candidates if each.gives_role or each.gives_measure]
    rest = [each for each in candidates if each not in keys]
    known = {*form.targets, *form.generators}

    def distinct(*more: Key) -> int:
        return len(np.unique(combined(times, *(each.codes for each in (*keys, *more)))[usual]))

    def rank(key: Key) -> tuple[bool, bool]:
        return bool(known & set(map(folded, key.labels))), names_generators(key.header)

    while rest and (now := distinct()) < usual.sum():
        counts = {each: distinct(each) for each in rest}
        rest = [each for each in rest if counts[each] > 1.05 * now]
        if not rest:
            break
        best = max(rest, key=lambda each: (rank(each), counts[each], -len(each.labels)))
        alike = [
            each
            for each in rest
            if rank(each) == rank(best)
            and len(each.labels) == len(best.labels) == combined(each.codes, best.codes).max() + 1
        ]
        if len({tuple(each.labels) for each in alike}) > 1:
            beside = [each.header for each in keys if not each.gives_measure]
            options = " or ".join(f"keys={[*beside, each.header]!r}" for each in alike)
            raise InputError(
                f"{source}: each of {listing(each.header for each in alike)} could name the "
                f"generators. Choose {options}."
            )
        keys.append(best)
    if all(each.gives_role or each.gives_measure for each in keys):
        # One generator may have a file to itself, or several may take turns.
        named = [each for each in candidates if each not in keys and any(rank(each))]
        keys += sorted(named, key=rank, reverse=True)[:1]
    return [each for each in candidates if each in keys]


def find_values(columns: list[pd.Series], source: str) -> list[pd.Series]:
    """Of a long table's numbers: those that are plainly power, for each role or for none."""

    def doubt(column: pd.Series) -> int:
        name, role, measure = _read_label(column.name, read_values)
        constant = column.head(10_000).nunique() < 2
        return (
            0
            if not name
            else 1
            if measure
            else 2
            if role
            else 3 + (constant or bool(part_named(column.name)))
        )

    def best(role: str | None) -> list[pd.Series]:
        of_role = [each for each in columns if read_header(each.name).role == role]
        return [each for each in of_role if doubt(each) == min(map(doubt, of_role))]

    plain = best(None)
    # "available_turbines" is no output where there is a "power_mw".
    most = 1 if plain and doubt(plain[0]) <= 1 else 2
    groups = [each for each in map(best, ROLES) if each and doubt(each[0]) <= most] or [plain]
    for group in groups:
        if len(group) > 1:
            raise InputError(
                f"{source} has several columns of values: {listing(each.name for each in columns)}"
                ". Choose with values=['header'], or "
                "values={'header': 'forecast', 'other': 'actual'}."
            )
    return [each for group in groups for each in group]
