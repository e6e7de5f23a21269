"""Operating costs of PyPSA components. Here the constant, too, is by snapshot and component."""

import json
from dataclasses import replace

import numpy as np

from dne_pypsa.adapters.pypsa.solution import nominal_attribute
from dne_pypsa.adapters.pypsa.tables import Table, rounded
from dne_pypsa.errors import listing
from dne_pypsa.model import Array, Costs

Curve = tuple[Array, Array]  # MW, and cost per hour there


def native_curves(table: Table) -> dict[int, Curve]:
    """PyPSA's own piecewise-linear costs, which take the place of `marginal_cost`."""
    curves = {}
    native = getattr(table.component, "piecewise", {}).get("marginal_cost")
    if native is not None and not native.empty:
        nominal = table.capacity(nominal_attribute(table.kind), unlimited=True)
        for at in np.flatnonzero(table.names.isin(native.columns.get_level_values(0))).tolist():
            points = native[table.names[at]].dropna()
            output = points.drop(columns="marginal_cost").iloc[:, 0].to_numpy() * nominal[at]
            steps = np.diff(output) * points["marginal_cost"].to_numpy()[1:]
            curves[at] = output, np.r_[0.0, steps.cumsum()]
    return curves


def _own_curves(table: Table) -> dict[int, Curve]:
    """From the column `cost_curve`. They come on top of the other costs."""
    curves = {}
    for at, text in enumerate(table.static.get("cost_curve", [])):
        if isinstance(text, str) and text:
            try:
                output, cost = np.array(json.loads(text), dtype=float).T
                curves[at] = np.atleast_1d(output), np.atleast_1d(cost)
            except (ValueError, TypeError):
                curves[at] = np.empty(0), np.empty(0)
    return curves


def _stand_by(table: Table) -> Array:
    """PyPSA charges `stand_by_cost` to committable units only; `no_load_cost` is for any unit."""
    no_load = np.nan_to_num(table.column("no_load_cost"))
    committable = table.flag("committable")
    if "stand_by_cost" not in table.static:
        return np.broadcast_to(no_load, (len(table.reader.steps), len(table)))
    stand_by = table.finite("stand_by_cost")
    idle = ~committable & ((stand_by != 0) & (stand_by != no_load)).any(0)
    if idle.any():
        table.reader.assume(
            f"{table.kind} {listing(table.names[idle])}: as in PyPSA, stand_by_cost is not charged "
            "to a unit that is not committable. The column no_load_cost is."
        )
    return np.where(committable & (stand_by != 0), stand_by, no_load)


def read_costs(table: Table, running: Array | float = 1.0) -> Costs:
    """Terms by snapshot. Costs at no output are due for each module that is `running`."""
    linear, quadratic = _polynomial(table)
    native = native_curves(table)
    linear = np.where(np.isin(np.arange(len(table)), list(native)), 0.0, linear)
    return _with_curves(table, linear, quadratic, native | _own_curves(table), running)


def read_storage_costs(table: Table) -> tuple[Costs, dict[str, Array]]:
    """The costs of net output, and the fields of `Storage` that are prices."""
    none = np.zeros((len(table.reader.steps), len(table)))
    holding = table.finite("marginal_cost_storage")
    if table.kind == "Store":
        prices = {"discharge_cost": none, "holding_cost": holding, "spill_cost": none}
        return read_costs(table), prices
    # PyPSA charges a storage unit's marginal costs on discharge alone.
    price, one_sided = _polynomial(table)
    native = native_curves(table)
    price = price.copy()
    for at, (output, cost) in native.items():
        price[:, at] = first_slope = (cost[1] - cost[0]) / (output[1] - output[0])
        native[at] = output, cost - first_slope * output
    linear = np.nan_to_num(table.column("net_marginal_cost")) + none
    quadratic = np.nan_to_num(table.column("net_marginal_cost_quadratic")) + one_sided
    costs = _with_curves(table, linear, quadratic, native | _own_curves(table), 1.0)
    costs = replace(costs, curved_from=np.where(one_sided.any(0), 0.0, -np.inf))
    spill = table.finite("spill_cost")
    return costs, {"discharge_cost": price, "holding_cost": holding, "spill_cost": spill}


def _polynomial(table: Table) -> tuple[Array, Array]:
    linear = table.finite("marginal_cost")
    quadratic = table.finite("marginal_cost_quadratic")
    table.refuse(quadratic < 0, "marginal_cost_quadratic", quadratic, "must not be negative")
    return linear, quadratic


def _with_curves(
    table: Table, linear: Array, quadratic: Array, curves: dict[int, Curve], running: Array | float
) -> Costs:
    count = max([len(output) - 2 for output, _ in curves.values()] + [0])
    kinks, rises = np.zeros((2, len(table), count))
    offset, slope = np.zeros((2, len(table)))
    # Only rounding is evened out. An asset on a schedule may have a curve that is not convex.
    least_rise = 0 if table.reader.is_strict else -np.inf
    for at, (output, cost) in curves.items():
        problem = f"{table.kind} '{table.names[at]}': the piecewise cost"
        if len(output) < 2 or not (np.diff(output) > 0).all() or not np.isfinite(cost).all():
            table.reader.faults.add(f"{problem} needs two or more [MW, cost] points, MW rising.")
            continue
        slopes = rounded(np.diff(cost) / np.diff(output))
        if (np.diff(slopes) < -1e-9 * abs(slopes).max()).any():
            shown = ", ".join(f"{each:g}" for each in slopes)
            table.reader.faults.add(f"{problem} is not convex: its slopes are {shown}.")
        offset[at] = cost[0] - slopes[0] * output[0]
        slope[at] = slopes[0]
        kinks[at] = output[-1]
        rises[at, : len(slopes) - 1] = np.diff(slopes).clip(least_rise)
        kinks[at, : len(slopes) - 1] = output[1:-1]
    constant = (_stand_by(table) + offset) * running
    return Costs(constant, linear + slope, quadratic, kinks, rises, np.full(len(table), -np.inf))


def cost_at(curve: Curve, output: Array) -> Array:
    """Per hour. The first and the last piece go on beyond the curve's ends."""
    megawatts, cost = curve
    piece = (megawatts.searchsorted(output) - 1).clip(0, len(megawatts) - 2)
    slopes = np.diff(cost) / np.diff(megawatts)
    return np.asarray(cost[piece] + slopes[piece] * (output - megawatts[piece]))


def unseen_costs(table: Table, output: Array, running: Array) -> tuple[Array, Array]:
    """Which components have costs in columns that PyPSA does not know. Also those costs per
    hour, together with the stand-by costs."""
    costs = _stand_by(table) * running
    curves = _own_curves(table)
    chosen = np.isin(np.arange(len(table)), list(curves))
    for column in "no_load_cost", "net_marginal_cost", "net_marginal_cost_quadratic":
        chosen |= np.nan_to_num(table.column(column)) != 0
    for at, curve in curves.items():
        idle = cost_at(curve, np.zeros(1))
        costs[:, at] += cost_at(curve, output[:, at]) + idle * (running[:, at] - 1)
    return chosen, costs


def join_costs(parts: list[Costs]) -> Costs:
    count = max(part.kinks.shape[1] for part in parts)

    def padded(values: Array, mode: str) -> Array:
        if not values.size:
            return np.zeros((len(values), count))
        widths = (0, 0), (0, count - values.shape[1])
        return np.pad(values, widths, "edge") if mode == "edge" else np.pad(values, widths)

    return Costs(
        constant=np.hstack([part.constant for part in parts]),
        linear=np.hstack([part.linear for part in parts]),
        quadratic=np.hstack([part.quadratic for part in parts]),
        kinks=np.vstack([padded(part.kinks, "edge") for part in parts]),
        rises=np.vstack([padded(part.rises, "zero") for part in parts]),
        curved_from=np.concatenate([part.curved_from for part in parts]),
    )
