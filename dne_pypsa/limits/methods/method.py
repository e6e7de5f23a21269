"""What a method declares, and what it is given to work with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from dne_pypsa.history.sampling import Samples
from dne_pypsa.history.scenarios import Prices, Scenarios, prices_of
from dne_pypsa.limits.fast.master import Workspace
from dne_pypsa.model import Array, Period, Plan
from dne_pypsa.options import Options


class Algorithm(Protocol):
    """`first` is a secure plan with real range, if there is one. Any call may raise `Stopped`."""

    def most_samples(self, samples: Array, first: Plan | None) -> tuple[Plan | None, int]: ...

    def least_energy(self, samples: Array, lower_weight: float, first: Plan | None) -> Plan: ...

    def least_total_cost(
        self, scenarios: Scenarios, prices: Prices, first: Plan | None
    ) -> Plan: ...

    def least_fuel(self, secure: Plan, samples: Array) -> Plan: ...


@dataclass(frozen=True, eq=False)
class Task:
    work: Workspace
    algorithm: Algorithm
    options: Options
    drawn: Samples

    @cached_property
    def samples(self) -> Samples:
        """Those that were drawn, within the ranges that the uncontrolled farms have got."""
        farms = self.work.period.farms
        is_uncontrolled = farms.setters.uncontrolled
        return (
            self.drawn.cut_to(farms.range, is_uncontrolled) if is_uncontrolled.any() else self.drawn
        )

    @cached_property
    def prices(self) -> Prices:
        return prices_of(self.options, self.work.period)


@dataclass(frozen=True)
class Method:
    name: str
    sentence: str  # for users
    # Improves `task.work.runner.plan`, which starts as a secure plan with no range for any plant.
    decide: Callable[[Task], None]
    own_options: tuple[str, ...] = ()  # that no other method takes
    compared: bool = True  # whether `compare` runs it even without one of those
    yardstick: str = ""  # its name where other methods' costs are set against its own
    weighs_curtailment: bool = False  # against fuel, so that its price changes the limits
    rises_above_schedule: bool = True
    starts_from_schedule: bool = True  # if not, its base points serve only the limits
    # For a method that knows the outcome: the period as it sees it. It gives no usable limits.
    foresee: Callable[[Period, Array], Period] | None = None
