"""Who asks to connect: the applicant, and those in the queue before it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.adapters import networks
from dne_pypsa.adapters.new_unit import find_buses
from dne_pypsa.errors import Faults, InputError, counted, warn
from dne_pypsa.history.files.advice import advising_read_as
from dne_pypsa.history.files.form import Form
from dne_pypsa.history.files.queue import read_queue
from dne_pypsa.history.files.sources import Files
from dne_pypsa.limits.methods import OWNERS
from dne_pypsa.options import Options
from dne_pypsa.parsers import is_number

NEW_UNIT = "new unit"
LAWS = ("power_factor", "volt_var")
_MOST_SIZES = 10_000  # all studies are held in memory at once


@dataclass(frozen=True, eq=False)
class Applicant:
    name: str
    bus: Any  # as `find_buses` gives it
    size: float
    # A unit that it follows, its output per MW, or None if it may want its size either way.
    like: str | pd.Series | None
    option: str = "like"  # what an error calls that

    @property
    def in_words(self) -> str:
        if isinstance(self.like, str):
            return f"follows '{self.like}'"
        if self.like is None:
            return "may give or take its full size at any time"
        return "follows its own profile"


def _is_amount(value: Any) -> bool:
    return is_number(value, Real) and 0 <= value < math.inf


def checked_sizes(sizes: Any) -> list[float]:
    """In rising order, from the baseline of 0."""
    is_one = isinstance(sizes, str) or not np.iterable(sizes)
    given = [np.asarray(sizes, object)[()]] if is_one else list(islice(sizes, _MOST_SIZES + 1))
    if len(given) > _MOST_SIZES:
        raise InputError(
            f"sizes has over {_MOST_SIZES:,} values, and each takes a study of its own. Give fewer."
        )
    if not (all(map(_is_amount, given)) and any(given)):
        raise InputError(f"sizes is {sizes!r:.80}; it must be one or more numbers of MW above 0.")
    return sorted({0.0, *map(float, given)})


def checked_like(network: Any, like: Any, option: str = "like") -> str | pd.Series | None:
    """With a unit's name as the network spells it."""
    if isinstance(like, pd.DataFrame) and like.shape[1] == 1:
        like = like.iloc[:, 0]
    if like is None or isinstance(like, pd.Series):
        return like
    if isinstance(like, bool) or not isinstance(like, str | Real):
        raise InputError(
            f"{option} is a {type(like).__name__}; it must be the name of a unit, or a Series of "
            "output per MW by snapshot."
        )
    if isinstance(like, float) and like.is_integer():  # as an index in a column with gaps
        like = int(like)
    (name,) = networks.generator_names(network, [str(like)])
    return name


def free_names(taken: Collection[str], wanted: int) -> list[str]:
    names = (f"{NEW_UNIT} {number}" if number > 1 else NEW_UNIT for number in count(1))
    return list(islice((each for each in names if each not in taken), wanted))


def applicants(network: Any, queue: Any, bus: Any, size: float, like: Any) -> list[Applicant]:
    """Those of the queue in their order, and then the new unit."""
    taken = networks.taken_names(network)
    earlier = [] if queue is None else _queue(network, queue, taken)
    (name,) = free_names({*taken, *(each.name for each in earlier)}, 1)
    (found,) = find_buses(network, [bus], "bus")
    return [*earlier, Applicant(name, found, size, checked_like(network, like))]


def _queue(network: Any, queue: Any, taken: Collection[str]) -> list[Applicant]:
    files = queue if isinstance(queue, Files) else Files(queue, Form())
    with advising_read_as():
        table = read_queue(files.source, files.form)
    faults = Faults()
    found: dict[str, Applicant] = {}
    buses = find_buses(network, list(table["bus"]), "queue")
    for row, (name, _, size, like) in enumerate(table.astype(object).to_numpy()):
        name = "" if pd.isna(name) else str(name).strip()
        if not name or name == NEW_UNIT or name in taken or name in found:
            faults.add(f"queue: the name '{name}' in row {row + 1} is empty or taken.", "names")
        elif not (_is_amount(size) and size > 0):
            faults.add(
                f"queue: mw of '{name}' is {size!r}; it must be a number above 0. Demand has a "
                "negative profile as its like.",
                "sizes",
            )
        option = f"queue: like of '{name}'"
        is_empty = np.ndim(like) == 0 and (pd.isna(like) or like == "")
        like = None if is_empty else checked_like(network, like, option)
        found[name] = Applicant(name, buses[row], float(size) if not faults else 0.0, like, option)
    faults.raise_any()
    return list(found.values())


def ranked(
    plants: Sequence[str], asking: Sequence[Applicant], rank: Any, options: Options
) -> tuple[dict[str, float], str]:
    """The priority with those who are `asking`, and the new unit's place in words."""
    if not (_is_amount(rank) or (isinstance(rank, str) and rank in ("last", "equal"))):
        raise InputError(f"rank is {rank!r}; it must be 'last', 'equal' or a number from 0 on.")
    *earlier, new = (each.name for each in asking)
    method = options.method
    if method != OWNERS["priority"]:
        for option in ["rank"] * (not isinstance(rank, str)) + ["queue"] * bool(earlier):
            raise InputError(f"{option} works only with method='pro-rata', not with '{method}'.")
        if rank == "last":
            warn(f"Method '{method}' has no queue, so the new unit is not last, but equal.")
        return {}, "treated as the others are"
    ranks = dict(options.priority)
    if isinstance(rank, str) or earlier:  # units with no rank are last, and now need to say so
        ranks = dict.fromkeys(plants, max(ranks.values(), default=0) + 1) | ranks
    last = max(ranks.values(), default=0)
    ranks |= {name: last + place for place, name in enumerate(earlier, 1)}
    if isinstance(rank, str):
        rank = last + len(earlier) + (rank == "last")
    others = [ranks.get(name, math.inf) for name in [*plants, *earlier]]
    ahead = sum(each < rank for each in others)
    behind = sum(each > rank for each in others)
    place = f"behind {counted(ahead, 'unit')} and ahead of {behind:,} in the queue"
    if ahead == len(others):
        place = "last in the queue"
        place += f", behind {counted(len(earlier), 'earlier applicant')}" * bool(earlier)
    elif not (ahead or behind):
        place = "at the same rank as all others"
    return ranks | {new: float(rank)}, place


def followed_laws(options: Options, asking: Sequence[Applicant]) -> dict[str, Any]:
    """Each has the law for reactive power of the unit that it follows, unless it has its own."""
    given = {name: getattr(options, name) for name in LAWS}
    laws = {name: dict(each) for name, each in given.items() if isinstance(each, Mapping)}
    for applicant in asking:
        if isinstance(applicant.like, str) and not any(
            applicant.name in each for each in laws.values()
        ):
            for by_unit in laws.values():
                if applicant.like in by_unit:
                    by_unit[applicant.name] = by_unit[applicant.like]
    return laws
