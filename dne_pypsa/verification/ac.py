"""What an AC check found. It is a check at stated points, and never a proof."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from dne_pypsa.errors import counted

COLUMNS = ["quantity", "name", "value", "limit", "point", "verdict"]
ANYWAY = "violated anyway"
VERDICTS = ["within", ANYWAY, "caused by the limits", "made worse by the limits"]
FAILED = "does not converge"
_GIVE_A_BAND = "Give a band with voltage_band=(0.95, 1.05) (--voltage-band 0.95 1.05)."
NO_BAND = f"No voltage was bounded, because no bus has a voltage band. {_GIVE_A_BAND}"


def findings(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that the limits answer for."""
    return table[~table["verdict"].isin(VERDICTS[:2])]


def unbounded(table: pd.DataFrame) -> list[str]:
    """A sentence if some buses have no band, since a check that passes says nothing of those."""
    voltages = table[table["quantity"].astype(str).str.endswith("voltage")]
    free = voltages["limit"].isna().groupby(voltages["name"]).all()
    if not free.any():
        return []
    values = voltages["value"][voltages["name"].isin(free.index[free])]
    span = f"{values.min():.3f} to {values.max():.3f} per unit"
    if free.all():
        return [f"No voltage was bounded, and the check found {span}. {_GIVE_A_BAND}"]
    some = f"{free.sum():,} of {len(free):,} buses"
    return [
        f"The voltage of {some} has no band, and was not bounded. The check found {span} there."
    ]


def worst_rows(table: pd.DataFrame) -> pd.DataFrame:
    """For each bus and branch its worst row among several periods', worst verdicts first."""
    rank = table["verdict"].map({name: at for at, name in enumerate([*VERDICTS, FAILED])})
    excess = _excess(table).fillna(table["value"] * _direction(table) / 1e6 - 1)
    order = pd.DataFrame({"rank": rank, "excess": excess}).sort_values(["rank", "excess"]).index
    return table.loc[order[::-1]].drop_duplicates(["quantity", "name"]).reset_index(drop=True)


def _direction(table: pd.DataFrame) -> pd.Series:
    return 1 - 2 * (table["quantity"] == "lowest voltage")


def _excess(table: pd.DataFrame) -> pd.Series:
    """As a share of the limit."""
    return (table["value"] / table["limit"] - 1) * _direction(table)


def describe(rows: pd.DataFrame) -> str:
    """The worst of some violations, and how many there are."""
    row = worst_rows(rows).iloc[0]
    if row["verdict"] == FAILED:
        return f"the power flow does not converge at the point '{row['point']}'"
    return violation(row["quantity"], row["name"], row["value"], row["limit"], len(rows))


def violation(quantity: str, name: str, value: float, limit: float, count: int) -> str:
    if quantity == "loading":
        what = f"branch '{name}' is loaded to {value:.1f} % against {limit:g}"
    else:
        what = f"bus '{name}' is at {value:.4f} per unit against {limit:g}"
    return what + (f", the worst of {counted(count, 'violation')}" if count > 1 else "")


@dataclass(frozen=True, eq=False, repr=False)
class AcCheck:
    """What `check_ac` found. It counts as true if it has passed.

    Attributes
    ----------
    table
        Each bus's lowest and highest voltage and each branch's loading, with the worst first.
        See docs/results.md#checks.
    """

    table: pd.DataFrame
    _provisos: tuple[str, ...] = ()  # what the check has left out

    @classmethod
    def joined(cls, checks: Iterable["AcCheck"]) -> "AcCheck":
        checks = list(checks)
        table = worst_rows(pd.concat([each.table for each in checks], ignore_index=True))
        return cls(table, tuple(dict.fromkeys(text for each in checks for text in each._provisos)))

    @property
    def passed(self) -> bool:
        """Whether the limits cause no violation at any point that was checked."""
        return findings(self.table).empty

    @property
    def _verdict(self) -> str:
        if self.passed:
            return "The AC check passes: the limits cause no violation at the points checked."
        return f"The AC check fails: {describe(findings(self.table))}."

    @property
    def message(self) -> str:
        """The finding in words."""
        anyway = self.table[self.table["verdict"] == ANYWAY]
        held = [f"Whatever the limits, {describe(anyway)}."] if len(anyway) else []
        return " ".join([self._verdict, *unbounded(self.table), *held, *self._provisos])

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        worst = worst_rows(self.table).drop_duplicates("quantity")
        return f"{self.message}\n{worst.to_string(index=False, float_format='{:.4f}'.format)}"
