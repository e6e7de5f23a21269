"""A net's controllers: the time series that they hold, and which of them act on the grid."""

from typing import Any

import numpy as np
import pandas as pd

from dne_pypsa.errors import Faults, InputError, listing
from dne_pypsa.model import Proviso

CONTROLLERS = "controllers"  # as `profiles`
# `to_json` writes times as milliseconds since 1970. This is in 1973, and no count of steps.
_EPOCH_MILLISECONDS = 10**11


def in_service(net: Any) -> dict[Any, Any]:
    """By index, in the order in which pandapower runs them."""
    table = net.get("controller")
    if table is None or table.empty:
        return {}
    table = table[table["in_service"].astype(bool)]
    levels = [np.max(each) for each in table["level"]]
    return dict(table["object"].iloc[np.lexsort((table["order"].to_numpy(float), levels))])


def _sets_values(controller: Any) -> bool:
    """A subclass, such as `DERController`, does more than that."""
    from pandapower.control import ConstControl

    return type(controller) is ConstControl


def acting(net: Any) -> dict[Any, Any]:
    """Those that answer to the state of the grid."""
    return {index: each for index, each in in_service(net).items() if not _sets_values(each)}


def _with_series(net: Any) -> dict[Any, Any]:
    from pandapower.control import ConstControl

    found = {
        index: each for index, each in in_service(net).items() if isinstance(each, ConstControl)
    }
    return {index: each for index, each in found.items() if each.data_source is not None}


def described(index: Any, controller: Any) -> str:
    return f"controller {index} ({type(controller).__name__})"


def not_run(net: Any, profiles: Any, run_control: bool) -> list[str]:
    """What the net's controllers would do, and this study leaves out."""
    found = []
    kinds = dict.fromkeys(type(each).__name__ for each in acting(net).values())
    if kinds and not run_control:
        found.append(
            f"The net's controllers were not run ({listing(kinds, 3)}), so taps and set points "
            "stay as they are. To run them, give run_control=True with ac=True "
            "(--run-control --ac)."
        )
    held = [(each.element, each.variable) for each in _with_series(net).values()]
    unused = (
        [] if isinstance(profiles, str) else [key for key in held if key not in (profiles or ())]
    )
    if unused:
        names = listing(dict.fromkeys(map(".".join, unused)), 3)
        found.append(
            f"The time series of {names} in the net's controllers were not used. To use them, "
            f"give profiles='{CONTROLLERS}' (--profile {CONTROLLERS})."
        )
    return list(map(Proviso, found))


def read_profiles(net: Any) -> dict[tuple[str, str], pd.DataFrame]:
    """As `run_timeseries` would write them into the net, where a later controller wins."""
    controllers = _with_series(net)
    if not controllers:
        raise InputError(
            f"profiles is '{CONTROLLERS}', but no ConstControl in service has a data_source."
        )
    faults = Faults()
    parts: dict[tuple[str, str], list[pd.DataFrame]] = {}
    for index, controller in controllers.items():
        who = described(index, controller)
        if not _sets_values(controller):
            faults.add(f"{who} has a data_source, which is read only from a ConstControl.")
            continue
        try:
            frame = _series_of(controller)
        except (KeyError, ValueError, TypeError) as error:
            faults.add(f"{who}: its profile_name does not fit its data or its elements: {error}")
            continue
        parts.setdefault((controller.element, controller.variable), []).append(frame)
    faults.raise_any()
    joined = {key: pd.concat(frames, axis=1) for key, frames in parts.items()}
    return {key: each.loc[:, ~each.columns.duplicated("last")] for key, each in joined.items()}


def _series_of(controller: Any) -> pd.DataFrame:
    from pandapower.timeseries import DFData

    source = controller.data_source
    elements = np.atleast_1d(controller.element_index)
    names = controller.profile_name
    if type(source) is DFData:
        chosen = source.df[list(names) if pd.api.types.is_list_like(names) else [names]]
        steps = chosen.index
        if steps.dtype.kind in "iu" and len(steps) and steps.min() > _EPOCH_MILLISECONDS:
            steps = pd.to_datetime(steps, unit="ms")
        values = chosen.to_numpy(float) * controller.scale_factor
    else:
        steps = pd.RangeIndex(source.get_time_steps_len())
        rows = [source.get_time_step_value(step, names, controller.scale_factor) for step in steps]
        values = np.array(rows, float).reshape(len(steps), -1)
    return pd.DataFrame(np.broadcast_to(values, (len(steps), len(elements))), steps, elements)


def of_shunts(net: Any) -> list[Any]:
    from pandapower.control.controller.shunt_control import ShuntController

    return [each for each in acting(net).values() if isinstance(each, ShuntController)]


def lean_shunts(net: Any, leaning: int) -> None:
    """Start the controlled shunts from the step of the lowest or of the highest voltage."""
    for controller in of_shunts(net):
        shunt = net.shunt.loc[controller.shunt_index]
        controller.step = shunt["max_step"] if leaning * shunt["q_mvar"] < 0 else 0
        net.shunt.loc[controller.shunt_index, "step"] = controller.step


def unexplored(net: Any) -> list[str]:
    """A controller of another kind may have a dead band too, of which we know nothing."""
    from pandapower.control import CharacteristicControl, TrafoController
    from pandapower.control.controller.pq_control import PQController

    known = CharacteristicControl, PQController, TrafoController
    others = (each for each in acting(net).values() if each not in of_shunts(net))
    kinds = dict.fromkeys(type(each).__name__ for each in others if not isinstance(each, known))
    text = (
        f"{listing(kinds, 3)} started only from the net's own set points. If it can rest elsewhere "
        "too, the limits may not hold there."
    )
    return [Proviso(text)] if kinds else []


def refuse_active_power(net: Any) -> None:
    faults = Faults()
    for index, each in acting(net).items():
        if getattr(each, "output_variable", "") in ("p_mw", "scaling"):
            faults.add(
                f"{described(index, each)} sets {each.output_element}.{each.output_variable}, "
                "which the proof of the limits would not see. Take it out of service."
            )
    faults.raise_any()


def reactive_owners(net: Any) -> dict[tuple[str, Any], str]:
    """By table and index, the controller that sets an element's reactive power."""
    from pandapower.control.controller.pq_control import PQController

    owners: dict[tuple[str, Any], str] = {}
    for index, each in acting(net).items():
        if isinstance(each, PQController):
            table, elements = each.element, each.element_index
        elif getattr(each, "output_variable", "") == "q_mvar":
            table, elements = each.output_element, each.output_element_index
        else:
            continue
        owners |= {(table, element): described(index, each) for element in np.atleast_1d(elements)}
    return owners
