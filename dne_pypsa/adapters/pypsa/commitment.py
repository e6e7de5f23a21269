"""Which units are on, and what starting and stopping does to their ramps and costs."""

from dataclasses import dataclass, replace

import numpy as np

from dne_pypsa.adapters.pypsa.tables import Table
from dne_pypsa.model import Array

_IDLE = 0.01  # of a unit's size; a meter may show that much of one that stands still


@dataclass(frozen=True, eq=False)
class Commitment:
    """Arrays are snapshots by components. A unit without modules is one module."""

    running: Array  # modules
    before: Array  # modules in the snapshot before; NaN where that is unknown
    module: Array  # MW

    @property
    def started(self) -> Array:
        return np.nan_to_num(self.running - self.before).clip(0)

    @property
    def stopped(self) -> Array:
        return np.nan_to_num(self.before - self.running).clip(0)


def _status(table: Table, lag: int = 0) -> Array:
    """NaN where it is unknown. `status` means nothing for a unit that is not committable."""
    reader = table.reader
    committable = table.flag("committable")
    if not committable.any():
        return np.ones((len(reader.steps), len(table)))
    # A file drops a series that is 1 throughout, as the default.
    known = reader.solution.optimised or "dne" in reader.network.meta
    known = known or bool(table.varying("status")[committable].any())
    status = table.series("status", lag, default=1.0 if known else np.nan)
    if reader.network.is_solved or reader.solution.memo.get("optimised"):
        given = (status * committable * table.varying("status") > 0).any(1)
        solved = reader.solution.solved[reader.steps - lag]
        status = np.where((solved | given)[:, None], status, np.nan)
    return np.where(committable, status, 1.0)


def read_commitment(table: Table, nominal: Array, otherwise: Array | None = None) -> Commitment:
    """`otherwise` stands for a status that is unknown, which is refused without it."""
    cause = "maintenance is not modelled. Put the outage into p_max_pu"
    table.refuse(table.flag("maintainable"), "maintainable", np.array(True), cause)
    committable = table.flag("committable")
    size = table.column("p_nom_mod")
    modular = committable & (size > 0)
    status = _status(table)
    if otherwise is not None:
        status = np.where(np.isnan(status), otherwise, status)
    whole = (abs(status - status.round()) < 1e-4) & (status > -0.5) & (modular | (status < 1.5))
    cause = (
        "a committable unit needs 0 or 1, or its number of modules. Solve the network at this "
        "snapshot, or set the status series"
    )
    table.refuse(~whole, "status", status, cause)
    was_up = (table.column("up_time_before") > 0) & ~(table.column("down_time_before") > 0)
    first = (table.reader.steps == 0)[:, None]
    before = np.where(first, was_up | ~committable, _status(table, lag=1).round())
    return Commitment(np.nan_to_num(status.round()), before, np.where(modular, size, nominal))


def given_output(table: Table) -> Array:
    """By unit, the MW that the user gives for the time before the first period; or NaN."""
    given = table.reader.previous
    outputs = [given.get(f"{table.kind}:{each}", given.get(each)) for each in table.names]
    return np.array(outputs, float)


def as_measured(table: Table, on: Commitment) -> Commitment:
    """A given output says better than the plan whether a unit ran."""
    output = given_output(table)
    is_known = table.flag("committable") & ~np.isnan(output) & (on.module > 0)
    if not is_known.any():
        return on
    needed = np.ceil(abs(output) / np.where(is_known, on.module, 1) - _IDLE).clip(0)
    # A unit with no least output may be on and give nothing.
    has_stopped = (needed == 0) & (table.series("p_min_pu")[0] > _IDLE)
    ran = np.where(has_stopped, 0, np.fmax(on.before[0], np.where(needed > 0, needed, np.nan)))
    ran = np.where(table.column("p_nom_mod") > 0, ran, ran.clip(None, 1))
    before = on.before.astype(float)
    before[0] = np.where(is_known, ran, before[0])
    return replace(on, before=before)


def ramp_limits(table: Table, on: Commitment, nominal: Array) -> tuple[Array, Array, Array]:
    """The MW up and down from the snapshot before, and the slower of the two while running."""
    # As in PyPSA, ramps are shares of a module only where the number of modules was a choice.
    size = np.where(table.flag("p_nom_extendable"), on.module, nominal)
    before = np.where(np.isnan(on.before), on.running, on.before)

    def megawatts(attribute: str, modules: Array) -> Array:
        share = table.series(attribute)
        table.refuse(share < 0, attribute, share, "must not be negative")
        given = np.isfinite(share) & np.isfinite(size)
        limit = np.where(given, share, 0) * np.where(given, size, 0) * modules
        return np.where(modules > 0, np.where(given, limit, np.inf), 0)

    up = megawatts("ramp_limit_up", before) + megawatts("ramp_limit_start_up", on.started)
    down = megawatts("ramp_limit_down", on.running) + megawatts("ramp_limit_shut_down", on.stopped)
    rate = np.minimum(*(megawatts(f"ramp_limit_{way}", on.running) for way in ("up", "down")))
    return up, down, rate


def most_before_a_stop(table: Table, nominal: Array) -> Array:
    """The MW from which each unit can still ramp down to every stop that lies ahead."""
    reader = table.reader
    stops = table.flag("committable") & np.isfinite(table.column("ramp_limit_shut_down"))
    most = np.full((len(reader.network.snapshots), len(table)), np.inf)
    if stops.any():
        whole = table.only(stops).over(np.arange(len(most)))
        size = whole.column("p_nom_mod")
        on = Commitment(
            _status(whole).round(),
            _status(whole, 1).round(),
            np.where(size > 0, size, nominal[stops]),
        )
        down = ramp_limits(whole, on, nominal[stops])[1]
        ahead = np.full(down.shape, np.inf)
        left = np.where(on.stopped > 0, on.running * on.module * whole.series("p_max_pu"), np.inf)
        for step in range(len(ahead) - 1, reader.steps[0], -1):
            reach = np.fmin(ahead[step], left[step]) + down[step]
            ahead[step - 1] = np.where(np.isnan(on.running[step]), np.inf, reach)
        most[:, stops] = ahead
    return most[reader.steps]


def switching_costs(table: Table, on: Commitment) -> Array:
    """What the starts and stops in each snapshot cost."""
    if not table.flag("committable").any():
        return np.zeros(on.running.shape)
    return table.finite("start_up_cost") * on.started + table.finite("shut_down_cost") * on.stopped
