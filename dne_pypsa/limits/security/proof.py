"""What the three kinds of proof have in common. `Prover.proof_for` chooses one by size."""

from abc import ABC, abstractmethod
from enum import Enum

from dne_pypsa.limits.security.rows import SecurityRows
from dne_pypsa.model import Box


class Verdict(Enum):
    SECURE = "secure"
    BROKEN = "broken"  # `SecurityRows.violated` now names the rows
    OPEN = "open"  # no violated row was found, and no proof either


class Proof(ABC):
    """Decides whether units within their windows can serve all outputs within limits, (8)-(13)."""

    # Whether it always ends with a verdict, so that the exact search needs no other answer.
    complete: bool
    # Whether it is worth asking about any plan. If not, plans must be built to be secure.
    takes_any_plan: bool

    def __init__(self, security: SecurityRows) -> None:
        self.security = security

    @abstractmethod
    def check(self, windows: Box, limits: Box, thorough: bool) -> Verdict:
        """Columns that inject alike come pooled. Unless `thorough`, only quick tests are made."""
