"""What the user has asked for and a period could not keep: base points, and storage's levels."""

import numpy as np

from dne_pypsa.model import Array, Period, Plan, State, System
from dne_pypsa.simulation.period.incidents import Incident, Kind

_CYCLE_SHORT = 0.01  # of a storage's size; the last forecast error alone may take that much
_ROUNDING = 1e-4  # MW or MWh; a solver or a file may lose this
_ROUNDING_SHARE = 1e-6  # or this much of a large total
_MOST_NAMED = 3  # more would bury the rest of a warning


def moves(period: Period, plan: Plan) -> Array:
    """By unit, the MW by which its base point is away from the user's own."""
    wanted = period.aim.wanted
    assert wanted is not None
    away = abs(np.nan_to_num(plan.base_points - period.columns.of_units(wanted)))
    rounding = max(_ROUNDING, _ROUNDING_SHARE * np.nansum(abs(wanted)))
    return np.where(away > rounding, away, 0.0)


def missed_base_points(period: Period, plan: Plan) -> list[Incident]:
    if period.aim.wanted is None:
        return []
    away = moves(period, plan)
    if not away.any():
        return []
    text = (
        "The given base points do not balance the forecast within the ramps, ratings and stored "
        f"energy, so the nearest that do are taken. They are {away.sum():,.6g} MW away in all, and "
        f"'{period.columns.unit_names[away.argmax()]}' moves most."
    )
    return [Incident(Kind.MOVED, text)]


def missed_levels(system: System, step: int, after: State) -> list[Incident]:
    """The levels and set points that storage has missed."""
    storage = system.storage
    level = after.charge
    if not len(storage.units):
        return []
    rounding = np.maximum(_ROUNDING, _ROUNDING_SHARE * storage.size[step])
    due = level.clip(storage.least[step], storage.most[step])
    misses_level = abs(level - due) > rounding

    first = np.where(np.isnan(storage.goal[step]), system.previous.charge[0], storage.goal[step])
    is_short = first - level > _CYCLE_SHORT * storage.size[step] + rounding
    misses_cycle = is_short & (storage.closes[step] > 0)

    output = after.output[storage.units]
    allowed = output.clip(system.minimum[step, storage.units], system.maximum[step, storage.units])
    misses_power = abs(output - allowed) > rounding

    texts = []
    for at in np.flatnonzero(misses_level | misses_cycle | misses_power):
        name = system.unit_names[storage.units[at]]
        holds = f"{round(level[at], 6) + 0.0:,.6g} MWh"
        if misses_level[at]:
            text = f"The storage '{name}' cannot reach {due[at]:,.6g} MWh, and holds {holds}."
        elif misses_cycle[at]:
            began = f"{first[at]:,.6g} MWh"
            text = f"The cyclic storage '{name}' ends with {holds}, and began with {began}."
        else:
            text = (
                f"The storage '{name}' holds {holds}, so it cannot keep to {allowed[at]:,.6g} MW."
            )
        texts.append(text)
    if len(texts) > _MOST_NAMED:
        texts[_MOST_NAMED:] = [f"So it is with {len(texts) - _MOST_NAMED} more."]
    return [Incident(Kind.LEVEL, " ".join(texts))] if texts else []
