"""Caps on CO₂ or other primary energy over a network's whole horizon."""

from dataclasses import dataclass

from dne_pypsa.model.grid import Array

CO2 = "co2_emissions"


@dataclass(frozen=True, eq=False)
class Cap:
    """A period cannot keep such a cap, so it pays the cap's shadow price for what it uses.

    Emissions that nothing caps are counted as a cap with no name and no limit.
    """

    name: str
    quantity: str  # the carriers' attribute, such as co2_emissions
    limit: float
    price: Array  # by snapshot, for a unit of the quantity
    per_output: Array  # snapshots by columns, for each MWh
    per_charge: Array  # by storage unit, for each MWh by which its level falls
    fixed: Array  # by snapshot, what the storage on a schedule uses
    whole: bool  # whether the snapshots are all that the limit is for, each counted as there

    def used(self, step: int, hours: float, output: Array, drawn: Array) -> float:
        """In one period, with the MWh that are `drawn` from each storage."""
        generated = hours * (self.per_output[step] @ output)
        return float(generated + self.per_charge @ drawn + self.fixed[step])
