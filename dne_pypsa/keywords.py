"""The options as users see them: their types for an editor or a type checker, and their help.

`options.Options` holds the same options once they are checked, and a test keeps the two in step.
`help()`, the API reference and the tables of docs/reference.md are all made from the texts here.
A flag's help is the first sentence.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypedDict

import pandas as pd

# Every method but "hindsight" gives limits that can be issued.
IssuingMethod = Literal["coverage", "energy", "cost", "odne", "forecast", "pro-rata"]
Method = Literal[IssuingMethod, "hindsight"]
ExistingOverloads = Literal["refuse", "hold"]
ByUnit: TypeAlias = Mapping[str, float] | pd.Series
Outages = Literal["all"] | Iterable[str | tuple[str, str]]
Profiles = Mapping[tuple[str, str], pd.DataFrame] | Literal["controllers"] | None
Envelopes = Mapping[str, Sequence[float]] | Literal["storage"]
Zones = Mapping[str, Sequence[str]]
Uncontrolled = Zones | Iterable[str | Zones]
Curves = Mapping[str, Sequence[Sequence[float]]]
Progress = Callable[[int, int], None]  # takes the periods done and the periods in all
Snapshots = Iterable[Any] | slice | None


@dataclass(frozen=True)
class ReadAs:
    """A source with reading options of its own, as `read_as` gives it."""

    source: Any
    options: Mapping[str, Any]


Source: TypeAlias = pd.DataFrame | str | Path | ReadAs | Sequence[str | Path | ReadAs]


class ChoiceOptions(TypedDict, total=False):
    """Choosing the limits"""

    curtailment_price: float | ByUnit
    """What a MWh of curtailed renewable output costs, as one number or by unit. Every method
    reports its `total_cost` with this price, and `"cost"` also chooses its limits by it."""
    unserved_price: float
    """What a MWh of shed load costs."""
    shortfall_price: float | None
    """With `method="cost"`, the price of each MWh by which the output is expected to fall below a
    lower limit. By default it follows the network's fuel prices.
    See docs/method.md#the-method-cost."""
    guarantee: float | None
    """With `method="cost"`, the share of periods in which no unit is to fall below its lower
    limit, such as 0.9. It takes the place of `shortfall_price`. See docs/forecasts.md#guarantee."""
    look_ahead: int
    """How many further periods each decision plans for, so that storage charges and units ramp in
    time. In `schedule` the default is to look ahead to the last period, if there are up to 96.
    See docs/look-ahead.md."""
    base_points: Source | ByUnit | None
    """Your own dispatch: `"solved"` for the one in the network, or MW by snapshot and unit. Those
    are a frame or a file. The method then chooses only the limits.
    See docs/rules.md#your-own-dispatch."""
    priority: ByUnit
    """Each unit's rank in the queue, for the method `"pro-rata"`. Rank 1 is served first, and units
    with no rank last. See docs/rules.md#fair-shares."""
    envelopes: Envelopes | None
    """Loads and storage that get import and export limits, or `"storage"` for all storage at its
    rating. Each has the least and the most MW that its owner may want, as in `{"hub": (-4, 0)}`.
    This is for the method `"pro-rata"`. See docs/import-limits.md."""
    pro_rata_cutoff: float
    """A unit shares the cut that a constraint causes only if its effect on that constraint is at
    least this share of the largest unit's. See docs/rules.md#fair-shares."""
    lower_weight: float
    """With `method="energy"`, how much a MWh below the lower limits counts against a MWh above
    the upper limits."""
    widen: bool
    """Widen the chosen limits as far as the base points allow, which costs nothing."""
    algorithm: Literal["fast", "paper"]
    """`"fast"` for real grids, or `"paper"`, which follows the paper's equations in linopy. That
    serves as a reference on small ones. See docs/method.md#the-fast-algorithm."""


class DataOptions(TypedDict, total=False):
    """Forecasts and samples"""

    latest_forecast: Source | None
    """A forecast in MW by snapshot and unit, in place of the network's own. It is a frame or a
    file. See docs/forecasts.md."""
    samples: Source | None
    """Your own ensemble in MW, by snapshot and member. As a frame it has rows by those two, and a
    column for each unit. The history may then be `None`. See docs/forecasts.md."""
    quantiles: Source | None
    """Your own quantiles in MW, by snapshot and level. As a frame they have rows by those two, and
    a column for each unit. The history may then be `None`. See docs/forecasts.md."""
    uncontrolled: Uncontrolled | None
    """Loads and generators that err but obey no limit. Those that err together are a zone, as in
    `{"north": ["L1", "L2"]}`. The history has a column for each, with a load in MW consumed.
    See docs/forecasts.md#what-nobody-can-cap."""
    nowcast: bool
    """Correct each forecast by the newest measured error. The history must hold available output,
    and not curtailed output. See docs/forecasts.md#nowcast."""
    limit_samples: int
    """From how many samples of the coming output the limits are chosen, up to 100,000."""
    cost_samples: int
    """From how many samples the base points and the expected cost are found, up to 10,000."""
    sampling: Literal["nearest", "random"]
    """`"nearest"` takes the errors of the past forecasts that are most like the present one, and
    `"random"` draws rows of the history. The snapshot seeds that draw."""
    profiles: Profiles
    """The time series of a pandapower net, such as `{("load", "p_mw"): frame}`. With
    `"controllers"`, they are those that its `ConstControl` objects hold. In PyPSA, such as
    `{("Load", "p_set"): frame}`, they replace the network's own at their snapshots and names.
    See docs/inputs.md#profiles."""
    snapshot_zone: str | tzinfo | None
    """The time zone of the network's snapshots, such as `"Europe/Berlin"`. Every written time then
    has its offset. See docs/schedule.md#time-zones."""


class GridOptions(TypedDict, total=False):
    """What keeps the grid secure"""

    corrective: ByUnit
    """The MW by which each generator, link or storage can move from its base point once the
    renewable output is known. Other units take theirs from the network.
    See docs/inputs.md#defaults-for-both-toolkits."""
    flexible: bool
    """Dispatch the links and the storage, and let them correct within their limits. Otherwise they
    keep to their schedule. One with a corrective range of its own keeps that. In PyPSA a `p_set`
    holds, unless the column `controllable` is true. See docs/look-ahead.md."""
    previous: ByUnit
    """Each unit's output in MW before the first period, from which its ramp starts. By default it
    is taken from the network."""
    state_of_charge: ByUnit
    """The MWh in each storage before the first period. By default they are taken from the
    network."""
    strict_ramps: bool
    """Keep a unit's ramp and its correction together within its ramp limit.
    See docs/rules.md#ramps."""
    branch_outages: Outages | None
    """The outages that the grid has to survive, one at a time: `"all"`, or the names of branches.
    Pairs such as `("Line", "7")` will do too. See docs/rules.md#outages."""
    emergency_factor: float
    """The factor on a branch's rating after an outage, if it has no emergency rating."""
    existing_overloads: ExistingOverloads
    """If no dispatch cures an overload, `"refuse"` gives the period no limits, and `"hold"` gives
    limits that make the overload no worse.
    See docs/rules.md#overloads-that-nothing-cures."""
    cure_cutoff: float
    """With `existing_overloads="hold"`, the least shift factor at which a unit counts as a cure
    for an overload."""
    interfaces: Mapping[str, Mapping[str, Any]]
    """Bounds on weighted sums of flows, such as
    `{"north": {"branches": {"L1": 1, "L2": 1}, "max": 600}}`. See docs/rules.md#interfaces."""
    groups: Mapping[str, Sequence[str]]
    """With `method="cost"`, sets of renewable units whose total gets limits too, such as
    `{"coast": ["W1", "W2"]}`. See docs/rules.md#groups."""
    ac: bool
    """Keep the voltage bands and the AC loadings too. They are checked at the points that stress
    the grid most, and are not proven. See docs/voltage.md."""
    voltage_band: tuple[float, float] | None
    """With `ac=True`, the lowest and highest voltage for every bus in per unit. An example is
    `(0.95, 1.05)`. By default each bus has its own band."""
    run_control: bool
    """With `ac=True`, let a pandapower net's own controllers act, such as its tap changers. The
    limits hold at every tap at which one could rest. See docs/voltage.md#tap-changers."""
    power_factor: float | ByUnit | None
    """With `ac=True`, the power factor of all renewable units, or by unit. At 0.95 a unit absorbs
    reactive power in proportion to its output, and at -0.95 it gives as much.
    See docs/voltage.md#reactive-power."""
    volt_var: Curves
    """With `ac=True`, by unit the points of a curve, each a voltage in per unit and the Mvar given
    per MW of capacity. An example is `{"pv": [(1.02, 0), (1.05, -0.33)]}`.
    See docs/voltage.md#reactive-power."""
    extra_functionality: Callable[[Any, Any], None] | None
    """A function that adds linear constraints to `n.model`, as in PyPSA.
    See docs/rules.md#your-own-constraints."""


class SolvingOptions(TypedDict, total=False):
    """Solving"""

    time_limit: float | None
    """The seconds that one period may take. `None` sets no limit. If they run out, the limits are
    still secure, and a warning says what was lost. See docs/method.md#when-time-runs-out."""
    verify: bool
    """Check every period with the independent verifier as well."""
    solver_name: str
    """With `algorithm="paper"`, any solver that linopy supports."""
    solver_options: Mapping[str, Any]
    """Options for the solver. With these or with another solver, each answer must also pass the
    verifier, and `status` and `missed_bound` hold only within the gaps that you set."""


class RunOptions(TypedDict, total=False):
    """Running a simulation"""

    learn: bool
    """Add each period to the history once it has passed."""
    blocks: int
    """Cut the run into this many independent parts. Ramps and stored energy then do not carry
    from one part to the next. See docs/running.md."""
    client: Any
    """A Dask client, on which studies, blocks, buses and periods that nothing links run side by
    side."""
    checkpoint: str | Path | None
    """A folder in which the run is saved as it goes."""
    resume: bool
    """Continue the run that is saved in `checkpoint`."""
    progress: Progress | None
    """A function that is called with the periods done and the periods in all, or the buses."""


class DispatchOptions(ChoiceOptions, DataOptions, GridOptions, SolvingOptions):
    """The options of `dispatch` and `schedule`, as the type of a dictionary that holds some.

    mypy accepts no further option as a keyword beside such a dictionary, so put them all in it.

    Examples
    --------
    >>> prices: dne.DispatchOptions = {"curtailment_price": 30, "unserved_price": 3000}
    """


class SimulationOptions(DispatchOptions, RunOptions):
    """The options of `simulate`, `compare`, `sweep` and `connect`, as the type of a dictionary.

    Examples
    --------
    >>> options: dne.SimulationOptions = {"look_ahead": 24, "checkpoint": "saved"}
    """


class RoomOptions(TypedDict, total=False):
    """Those of `SimulationOptions` that apply where output is controlled in real time."""

    profiles: Profiles
    snapshot_zone: str | tzinfo | None
    priority: ByUnit
    pro_rata_cutoff: float
    flexible: bool
    branch_outages: Outages | None
    emergency_factor: float
    interfaces: Mapping[str, Mapping[str, Any]]
    ac: bool
    voltage_band: tuple[float, float] | None
    run_control: bool
    power_factor: float | ByUnit | None
    volt_var: Curves
    client: Any
    progress: Progress | None


SECTIONS = ChoiceOptions, DataOptions, GridOptions, SolvingOptions, RunOptions
