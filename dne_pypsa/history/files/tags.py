"""What a header says besides its unit: a quantile's level, or a member's number."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from dne_pypsa.history.files.headers import WORD_START, Header, every_reading
from dne_pypsa.history.history import folded

POINT = "forecast"  # the label of a point forecast or a control run
_NUMBER = r"(?<!\d)(?<!\d[.,])(?:0[_p]\d+|\d*[.,]?\d+(?:e-\d+)?)(?![.,]?\d)"
_LEVEL = r"quantiles?|quantil|percentiles?|perzentil|perc|pctl?|probability|prob|level"
_MEMBER = r"ensemble[ _-]?member|member|mem|ensemble|ens|scenario|sample|reali[sz]ation|run|pf"
_APART = r"[ _#=:-]?"
_GENERIC = """value values power output energy generation production quantity estimate estimated
    prediction pred yhat y hat p q ac pv solar wind"""
_TECHNOLOGIES = ({"wind"}, {"pv", "solar"})


class Vocabulary(NamedTuple):
    """Of quantiles, or of an ensemble."""

    column: str  # the header of a column that tells the rows apart
    marked: str  # a tag that cannot be anything else
    bare: str  # one that may be part of a name
    filler: str  # words beside a tag that are no part of the unit's name
    point: str  # words that may stand for the point forecast, as no word at all does
    example: str


VOCABULARIES = {
    "quantiles": Vocabulary(
        rf"(?:(?:{_LEVEL})[ _]?)+|q|alpha|tau",
        rf"{WORD_START}(?:{_LEVEL}|poe|[pq]|lo(?:wer)?|hi|upper){_APART}{_NUMBER}(?: ?%)?"
        rf"|{_NUMBER}(?: ?%|(?:st|nd|rd|th)?{_APART}(?:{_LEVEL})|st|nd|rd|th)(?-i:(?![a-z]))",
        rf"{_NUMBER}(?![^\W_])",
        _LEVEL,
        r"median|point|central|best|det(?:erministic)?",
        "a column 'level', or headers such as 'P10' or 'wind P90'",
    ),
    "samples": Vocabulary(
        rf"(?:{_MEMBER})(?<!run)(?:[ _]?(?:id|no|number))?|number",
        rf"{WORD_START}(?:{_MEMBER}|[mes])(?:[ _]?(?:id|no|number))?{_APART}\d+(?![^\W_])",
        r"(?<![\dpq])\d+(?![^\W_])",
        _MEMBER,
        r"control|ctrl|cf|det(?:erministic)?|hres",
        "a column 'member', or headers such as 'wind_1', 'wind_2'",
    ),
}


class Tag(NamedTuple):
    label: str  # as the header has it
    rest: Header  # the header without it
    is_marked: bool


def _bare_name(name: str, known: Collection[str], filler: str) -> str:
    """Without the words around it that say nothing of which unit it is."""
    found = list(re.finditer(r"[^ _:./()\[\]-]+", name))
    is_filler = [bool(re.fullmatch(filler, each[0], re.I)) for each in found]
    is_idle = [
        each[0].casefold() in _GENERIC.split() or is_filler[at] for at, each in enumerate(found)
    ]
    spans = [
        name[found[first].start() : found[last].end()]
        for first in range(len(found))
        for last in range(len(found) - 1, first - 1, -1)
        if all(is_idle[:first]) and all(is_idle[last + 1 :])
    ]
    named = [each for each in [name, *spans] if folded(each) in known]
    kept = [each for each, fills in zip(found, is_filler, strict=True) if not fills]
    if named or not kept:
        return max(named, key=len, default="")
    return name[kept[0].start() : kept[-1].end()] if any(is_filler) else name


def _read(text: str, known: Collection[str], filler: str) -> Header:
    """A unit's name may hold words for a role or a measure."""
    text = " ".join(re.sub(r"\(\s*\)|\[\s*\]", "", text).split()).strip(" _:./-")
    readings = [
        each._replace(name=_bare_name(each.name, known, filler))
        for each in dict.fromkeys(every_reading(text))
    ]
    return next((each for each in readings if folded(each.name) in known), readings[0])


def _candidates(header: str, words: Vocabulary, known: Collection[str]) -> Iterator[Tag]:
    for pattern in words.marked, words.bare:
        # Tags may overlap, as in "level_10th percentile" of a unit that is called "level".
        matches = map(partial(re.compile(pattern, re.I).match, header), range(len(header)))
        for found in sorted(filter(None, matches), key=lambda each: -each.end()):
            rest = f"{header[: found.start()].rstrip(' _')} {header[found.end() :].lstrip(' _')}"
            yield Tag(found[0], _read(rest, known, words.filler), pattern == words.marked)


def is_generic(name: str, unit: str = "") -> bool:
    """Whether it could be said of any unit, or of that one."""
    parts = set(re.findall(r"[^\W_]+", name.casefold()))
    kinds = [any(word in f"{name} {unit}".casefold() for word in each) for each in _TECHNOLOGIES]
    return parts <= set(_GENERIC.split()) and not all(kinds)


def _is_name(header: str, tag: Tag | None, words: Vocabulary, known: Collection[str]) -> bool:
    """pandapower's units go by their numbers too, and "wind_1" is none of those."""
    name = folded(point_of(header, words, known).name)
    if tag and name.isdecimal() and name != folded(header):
        rest = tag.rest.name
        if tag.is_marked or folded(rest) in known or (rest and is_generic(rest)):
            return False
    return name in known


def tags_of(headers: Sequence[str], words: Vocabulary, known: Collection[str]) -> list[Tag | None]:
    """The reading that leaves a `known` unit's name wins, and then one with a marked tag."""

    def doubt(tag: Tag) -> tuple[bool, bool]:
        return folded(tag.rest.name) not in known, not tag.is_marked

    best = [min(_candidates(each, words, known), key=doubt, default=None) for each in headers]
    is_name = [_is_name(*pair, words, known) for pair in zip(headers, best, strict=True)]
    sure = [tag for tag, named in zip(best, is_name, strict=True) if tag and not named]
    shared = Counter(tag.rest.name for tag in sure)
    any_marked = any(tag.is_marked for tag in sure)

    def holds(tag: Tag, named: bool) -> bool:
        name = tag.rest.name
        if named:  # a unit may be called "P50", which is still a level between "P10" and "P90"
            return tag.is_marked and not name and shared[""] > 0
        if tag.is_marked or folded(name) in known:
            return True
        return not any_marked and (is_generic(name) or shared[name] > 1)

    pairs = zip(best, is_name, strict=True)
    return [tag if tag and holds(tag, named) else None for tag, named in pairs]


def point_of(header: str, words: Vocabulary, known: Collection[str]) -> Header:
    """A header with no tag, without its words for a point forecast."""
    return _read(header, known, f"{words.filler}|{words.point}")
