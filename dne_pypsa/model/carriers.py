"""The part of each carrier's energy and cost that no dispatch changes."""

from dataclasses import dataclass

from dne_pypsa.model.grid import Array


@dataclass(frozen=True, eq=False)
class FixedByCarrier:
    """Arrays are snapshots by carriers."""

    carriers: tuple[str, ...]
    supply: Array  # MW of the links and storage that keep a schedule
    withdrawal: Array
    cost: Array  # per hour: of those, and of each unit's starts, stops and running at no output
