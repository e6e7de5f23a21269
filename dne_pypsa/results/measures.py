"""MW or kW, as suits the size of what is shown. Tables for programs are always in MW."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from dne_pypsa.errors import amount


@dataclass(frozen=True)
class Measure:
    power: str
    per_mw: float

    @classmethod
    def up_to(cls, megawatts: float) -> "Measure":
        return cls("kW", 1000.0) if 0 < megawatts < 1 else cls("MW", 1.0)

    @classmethod
    def of(cls, result: Any) -> "Measure":
        """By the greatest total of a result's upper limits, or of its import limits."""
        sides = (
            getattr(result, side) if hasattr(result, side) else result.limits[[side]].T
            for side in ("upper", "lower")
        )
        return cls.up_to(max(abs(each).sum(axis=1).max() for each in sides))

    @property
    def energy(self) -> str:
        return f"{self.power}h"

    def number(self, mw_or_mwh: float) -> str:
        shown = self.per_mw * mw_or_mwh
        return amount(shown if round(shown, 2) else 0.0)  # so that none reads -0.00

    def texts(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of MW as text in this measure."""
        shown = table * self.per_mw
        largest = abs(shown).max(axis=None)
        digits = 1 if largest >= 1000 else 2 if largest >= 10 else 3
        texts = shown.round(digits).add(0.0).map(f"{{:,.{digits}f}}".format)
        return texts.mask(shown.isna(), "-")

    def of_energy(self, mwh: float) -> str:
        return f"{self.number(mwh)} {self.energy}"

    def of_power(self, megawatts: float) -> str:
        return f"{self.per_mw * megawatts:,.6g} {self.power}"
