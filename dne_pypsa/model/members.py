"""The network's own elements behind each envelope, and behind what nobody controls."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dne_pypsa.model.grid import Array


class Element(NamedTuple):
    kind: str  # as in PyPSA, such as "Load"
    name: str


@dataclass(frozen=True, eq=False)
class Members:
    """Each field has an entry for each element. A zone has several, which share its column."""

    labels: tuple[str, ...] = ()  # what results call them
    elements: tuple[Element, ...] = ()
    ports: Array = field(default_factory=partial(np.empty, 0, int))  # among the system's

    def names_of(self, kind: str) -> list[str]:
        return [each.name for each in self.elements if each.kind == kind]
