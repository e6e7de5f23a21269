"""The decisions made for a period, and the words for what bounds them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dne_pypsa.model.box import Box
from dne_pypsa.model.grid import Array


@dataclass(frozen=True, eq=False)
class Plan:
    """Limits with base points that keep them secure."""

    box: Box
    base_points: Array
    scheduled: Array  # the farms' output in the base case, (6)
    optimal: bool = True
    missed_bound: int = 0
    costs: Array | None = None  # per hour at each cost sample, once they are known
    shares: Array | None = None  # by movable unit, if a fixed response is the proof
    reasons: "list[Reason] | None" = None  # by side, if the step that set them knows
    objective: float = np.inf  # at most this, in the program that chose it


class Reason(NamedTuple):
    """What stops one side of the limits from moving further out."""

    constraint: str
    branch: str = ""
    outage: str = ""
    gain: float = 1.0  # MW of limit per MW of relief
    room: float = 0.0  # MW that the limit can still move before it gets there

    @property
    def binds(self) -> bool:
        return self.room == 0 and self.constraint != "capacity"

    @classmethod
    def unknown(cls) -> "Reason":
        return cls("unknown", gain=np.nan, room=np.nan)


def cause_text(constraint: str, branch: str, outage: str) -> str:
    name = f"{constraint.removesuffix(' after outage')} {branch}" if branch else constraint
    name = {"voltage": f"voltage at {branch}", "method": "the method's choice"}.get(
        constraint, name
    )
    return f"{name} after losing {outage}" if outage else name


def beyond_text(kind: str, name: str, megawatts: float) -> str:
    if kind.startswith("branch"):
        return f"branch '{name}' is overloaded by {megawatts:.6g} MW"
    return f"{kind} '{name}' is {megawatts:.6g} MW beyond its limit"
