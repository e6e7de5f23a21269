"""A run's stretches as one `Study` or `Schedule`."""

from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.model import Array, IndependentBlocks
from dne_pypsa.results.fields import CAP, HELD, Study
from dne_pypsa.results.layout import layouts
from dne_pypsa.results.schedule import Schedule
from dne_pypsa.results.summaries import CAUSE
from dne_pypsa.simulation.assembly.carriers import by_carrier
from dne_pypsa.simulation.assembly.geography import geography
from dne_pypsa.simulation.period.outcome import cap_figure
from dne_pypsa.simulation.preparation.problem import Problem
from dne_pypsa.simulation.run.horizon import Stretch
from dne_pypsa.verification.ac import COLUMNS as AC
from dne_pypsa.verification.ac import worst_rows


def _joined(stretches: list[Stretch], name: str) -> Array:
    return np.vstack([each.arrays[name] for each in stretches])


def _shared(problem: Problem, stretches: list[Stretch], kind: type, lost: str) -> dict[str, Any]:
    """The fields that a study and a schedule have in common. `lost` names the energy by cause."""
    snapshots = problem.snapshots
    declared = layouts(kind)
    frames = {
        name: pd.DataFrame(
            _joined(stretches, name),
            snapshots,
            pd.Index(problem.names[declared[name].of], name="name"),
        )
        for name in stretches[0].arrays
    }
    frames = _with_uncontrolled_apart(problem, frames)
    figures = {
        name: np.concatenate([each.figures[name] for each in stretches])
        for name in stretches[0].figures
    }

    def table(name: str, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(
            [row for each in stretches for row in getattr(each, name)], columns=columns
        )

    binding = table("binding", [*CAUSE, "periods"]).groupby(CAUSE, as_index=False).sum()
    causes = table("causes", ["name", *CAUSE, lost]).groupby(["name", *CAUSE], as_index=False)
    by_period = table("overloads", HELD)
    held = by_period.assign(periods=1).groupby(CAUSE, as_index=False)
    ac = worst_rows(table("ac", [*AC, "snapshot"]))
    return frames | {
        "periods": pd.DataFrame(figures, snapshots),
        "binding": binding.sort_values(
            "periods", ascending=False, kind="stable", ignore_index=True
        ),
        "settings": problem.settings(),
        "assumptions": problem.assumptions,
        "ac": ac.assign(snapshot=snapshots[ac["snapshot"].to_numpy(int)].astype(str)),
        "causes": causes.sum(),
        "overloads": held.agg({"limit_mw": "min", "overload_mw": "max", "periods": "sum"}),
        "overloads_by_period": by_period,
    }


def _with_uncontrolled_apart(
    problem: Problem, frames: dict[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """They get tables of their own, in the sign of the user's data."""
    columns = problem.system.columns
    names = list(problem.names["uncontrolled"])
    signs = columns.data_signs[columns.setters.uncontrolled]
    as_given = {
        name: frames[name][names] * signs + 0.0
        for name in ("lower", "upper", "forecast", "available")
        if name in frames
    }
    apart = {
        "uncontrolled_lower": np.minimum(as_given["lower"], as_given["upper"]),
        "uncontrolled_upper": np.maximum(as_given["lower"], as_given["upper"]),
        "_uncontrolled_forecast": as_given["forecast"],
    }
    if "available" in as_given:
        apart["uncontrolled_observed"] = as_given["available"]
    by_farm = ("lower", "upper", "forecast", "scheduled", "available", "output")
    limited = {name: frames[name].drop(columns=names) for name in by_farm if name in frames}
    return frames | limited | apart


def _by_member(problem: Problem, stretches: list[Stretch]) -> pd.DataFrame:
    """What each uncontrolled load and generator has injected."""
    system = problem.system
    output = _joined(stretches, "output")
    injected = system.by_member(np.arange(problem.count), output)
    frame = pd.DataFrame(injected, problem.snapshots, list(system.members.labels))
    return frame.drop(columns=list(problem.names["envelopes"]))


def assemble_schedule(problem: Problem, stretch: Stretch) -> Schedule:
    return Schedule(**_shared(problem, [stretch], Schedule, "above_limit_mwh"))


def assemble_study(problem: Problem, stretches: list[Stretch], blocks: int) -> Study:
    fields = _shared(problem, stretches, Study, "curtailed_mwh")
    fields["unserved"] = fields["unserved"].loc[:, fields["unserved"].any()]
    fields["settings"]["blocks"] = blocks
    if blocks > 1:
        fields["assumptions"] += (
            IndependentBlocks(
                f"The run is split into {blocks} independent blocks: "
                "ramps and stored energy do not carry from one block to the next."
            ),
        )
    system = problem.system
    periods = fields["periods"]
    caps = [
        (cap.name, cap.quantity, cap.limit, periods.pop(cap_figure(at)).sum(), cap.whole)
        for at, cap in enumerate(system.caps)
    ]
    kept = dict(vars(system.inherited))
    if problem.names["uncontrolled"]:
        kept["output"] = kept["output"].iloc[: problem.count].join(_by_member(problem, stretches))
    inherited = {name: _first_rows(frame, problem.count) for name, frame in kept.items()}
    operated = ("output", "available", "initial_charge", "state_of_charge")
    return Study(
        **fields,
        carriers=by_carrier(system, *(_joined(stretches, name) for name in operated)),
        **geography(system, fields["flows"].to_numpy()),
        _caps=pd.DataFrame([each for each in caps if each[0]], columns=CAP),
        _charge_worth=_charge_worth(problem, fields["prices"].to_numpy()),
        _fixed_output=inherited["output"],
        _fixed_initial_charge=inherited["initial_charge"],
        _fixed_charge=inherited["charge"],
        _commitment=inherited["status"],
    )


def _first_rows(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame.iloc[:count].rename_axis(columns="name") if frame.size else pd.DataFrame()


def _charge_worth(problem: Problem, prices: Array) -> pd.DataFrame:
    """What a MWh that is left in each storage would earn at the mean price of its bus."""
    system = problem.system
    last = problem.count - 1
    storage = system.storage
    columns = system.columns.storage
    period = system.period(last, None)
    # Load that was shed in the run says little of the time after it.
    dearest = period.dearest_fuel
    seen = np.nan_to_num(prices[:, system.columns.buses[columns]]).clip(-dearest, dearest)
    mean = np.average(seen, 0, system.hours[: problem.count])
    mean *= period.wiring.balance[:, columns].sum(0)
    cost = system.costs.linear[last, columns] + storage.discharge_cost[last]
    worth = (mean - cost) * storage.discharging[last]
    worth = worth - sum(cap.price[last] * cap.per_charge for cap in system.caps)
    worth = worth.clip(0) * system.weights[last] / system.hours[last]
    # After the network's last snapshot, only a cycle has a use for it.
    worth = np.where(storage.expires[last] > 0, 0.0, worth)
    return pd.DataFrame({"name": pd.Series(system.names["storage"], dtype=object), "worth": worth})
