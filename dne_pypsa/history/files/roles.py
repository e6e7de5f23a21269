"""Pairs forecasts with outcomes where a header reads in several ways.

"FC Nord" may be the forecast of "Nord" or a generator's name. The reading that has a partner wins.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import product

from dne_pypsa.history.files.headers import ROLES, Header
from dne_pypsa.history.files.series import Series
from dne_pypsa.history.history import folded

Readings = tuple[Header, ...]


def paired(*sources: list[Series]) -> list[list[Series]]:
    """Takes one source with both roles, or the forecast's and then the actual's."""
    chosen: dict[tuple[int, Readings], Header] = {}
    for at in range(len(sources)):
        _pair([(at, sources[at])] * 2, chosen, any_role=False)
    if len(sources) == 2:
        _pair(list(enumerate(sources)), chosen, any_role=True)
    return [
        [replace(each, readings=(chosen.get((at, each.readings), each.header),)) for each in series]
        for at, series in enumerate(sources)
    ]


def _pair(
    sides: list[tuple[int, list[Series]]],
    chosen: dict[tuple[int, Readings], Header],
    any_role: bool,
) -> None:
    """With `any_role`, a reading with no role takes that of its side."""
    offers: list[dict[str, list[tuple[int, tuple[int, Readings]]]]] = []
    for role, (at, series) in zip(ROLES, sides, strict=True):
        offers.append(defaultdict(list))
        for readings in dict.fromkeys(each.readings for each in series):
            for rank, reading in enumerate(readings):
                if reading.role == role or (any_role and not reading.role):
                    offers[-1][folded(reading.name)].append((rank, (at, readings)))
    pairs = [
        pair for name, offered in offers[0].items() for pair in product(offered, offers[1][name])
    ]
    for pair in sorted(pairs, key=lambda pair: pair[0][0] + pair[1][0]):
        if not any(key in chosen for _, key in pair):
            chosen |= {key: key[1][rank] for rank, key in pair}
