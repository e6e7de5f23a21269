"""The levels of quantiles, as people write them."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

_LABEL = re.compile(r"(?i)([^\W\d_]*)[ _#=:-]?(0[_p]\d+|\d*[.,]?\d+(?:e[+-]?\d+)?) ?(%?)[^\d%]*")
_WORDS = r"(?i)|[pq]|quantil\w*|per[cz]\w*|pctl?|prob\w*|level|poe|lo|lower|hi|upper"


def levels_of(labels: Sequence[Any], bare_may_be_percent: bool = False) -> list[float]:
    """0.1, "0.1", "P10", "q10", "10 %" and "lo-80" are one level. NaN for anything else.

    Labels of one form share a scale, so P0.5 is the median beside P0.9, and 0.005 beside P99.5.
    """
    parts = [_parts(each) for each in labels]
    largest = {form: max(number for each, number, _ in parts if each == form) for form, *_ in parts}
    levels = []
    for form, number, digits in parts:
        is_percent = form == "%" or (largest[form] > 1 and bool(form or bare_may_be_percent))
        # q025 and q975 have no room for a decimal mark.
        scale = (
            1000 if is_percent and largest[form] > 100 and digits == 3 else 100 if is_percent else 1
        )
        level = number / scale
        level = 1 - level if form == "poe" else level  # the probability of exceedance
        side = {"lo": -1, "hi": 1, "up": 1}.get(form[:2])
        levels.append(round(level if side is None else (1 + side * level) / 2, 12))
    return levels


def _parts(label: Any) -> tuple[str, float, int]:
    """Its form, its number, and how many digits that has."""
    if isinstance(label, Real):
        return "", float(label), 0
    text = re.sub(r"(?i)^[a-z]+[ _-](?=[pq]\d)", "", str(label).strip())  # as in "quantile_P10"
    found = _LABEL.fullmatch(text)
    if not (found and re.fullmatch(_WORDS, found[1])):
        return "?", np.nan, 0
    word = found[1].lower()
    is_bound = word.startswith(("lo", "hi", "up"))
    says_percent = found[3] or (re.search(r"(?i)per[cz]entil", text) and text[0].isdigit())
    form = "%" if says_percent and not is_bound else word
    return form, float(re.sub(r"[,_p]", ".", found[2].lower())), len(found[2])
