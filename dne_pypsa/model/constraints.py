"""What can stop a limit, why an overload is held, and the words for both."""

from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple

import numpy as np


class Constraint(StrEnum):
    """What can stop a limit. The values are those of the results' column `constraint`."""

    BRANCH = "branch"
    AFTER_OUTAGE = "branch after outage"
    INTERFACE = "interface"
    EXTERNAL_GRID = "external grid"
    VOLTAGE = "voltage"
    AC_LOADING = "AC loading"
    RESERVE_UP = "reserve up"
    RESERVE_DOWN = "reserve down"
    CAPACITY = "capacity"
    BALANCE = "balance"
    NO_SOLUTION = "voltage collapse"
    USER = "extra_functionality"
    UNKNOWN = "unknown"


class Held(StrEnum):
    """Why a period's overloads are held. The values are those of the results' column `reason`."""

    INCURABLE = "incurable"
    TRADED = "traded"  # one could be lower if another flow went further beyond its limit
    RAMPS = "ramps"  # a dispatch that has less is beyond them
    UNJUDGED = "unjudged"  # an earlier release chose them, by a rule of its own


class Reason(NamedTuple):
    """What stops one side of the limits from moving further out."""

    constraint: Constraint
    branch: str = ""
    outage: str = ""
    gain: float = 1.0  # MW of limit per MW of relief
    room: float = 0.0  # MW that the limit can still move before it gets there

    @property
    def binds(self) -> bool:
        return self.room == 0 and self.constraint is not Constraint.CAPACITY

    @property
    def cause(self) -> tuple[str, str, str]:
        """As plain text, for a result's tables."""
        return self.constraint.value, self.branch, self.outage

    @classmethod
    def unknown(cls) -> "Reason":
        return cls(Constraint.UNKNOWN, gain=np.nan, room=np.nan)


def cause_text(constraint: str, branch: str, outage: str) -> str:
    kind = Constraint.BRANCH if constraint == Constraint.AFTER_OUTAGE else constraint
    special = {Constraint.VOLTAGE.value: f"voltage at {branch}", "method": "the method's choice"}
    name = special.get(constraint, f"{kind} {branch}" if branch else constraint)
    return f"{name} after losing {outage}" if outage else name


def held_text(reasons: Collection[str], count: int) -> str:
    """The words that follow "overloads"."""
    if Held.UNJUDGED in reasons:
        return "that an earlier release chose to hold"
    within = " within the ramps" if Held.RAMPS in reasons else ""
    at_once = " all at once" if Held.TRADED in reasons and count > 1 else ""
    return f"that no dispatch cures{within}{at_once}"


def trade_text(reasons: Collection[str]) -> str:
    if Held.TRADED not in reasons:
        return ""
    return (
        " Overloads trade against each other here: one could be lower, but only if another flow "
        "went further beyond its limit. Intact ratings come first."
    )
