"""The taps and the reactive power that a result has used."""

import pandas as pd

from dne_pypsa.errors import counted, listing
from dne_pypsa.results.fields import Dispatch, Study
from dne_pypsa.results.measures import Measure
from dne_pypsa.results.schedule import Schedule


def voltage_control(result: Dispatch | Schedule | Study) -> list[str]:
    if isinstance(result, Dispatch):
        taps = result.taps
        reactive = result.reactive.to_frame().T
    else:
        taps = pd.DataFrame(
            {"lowest": result.lowest_tap.min(), "highest": result.highest_tap.max()}
        )
        reactive = result.reactive
    sentences = [*_of_taps(taps.dropna()), *_of_reactive(reactive.dropna(), Measure.of(result))]
    return [" ".join(sentences)] if sentences else []


def _of_taps(taps: pd.DataFrame) -> list[str]:
    if taps.empty:
        return []
    lowest, highest = (
        f"{round(each, 1) + 0.0:g}" for each in (taps.min(axis=None), taps.max(axis=None))
    )
    where = f"position {lowest}" if lowest == highest else f"positions from {lowest} to {highest}"
    which = f"tap of {listing(taps.index)}"
    if len(taps) > 1:
        which = f"taps of {len(taps):,} transformers"
    return [f"The {which} may rest at {where}."]


def _of_reactive(reactive: pd.DataFrame, measure: Measure) -> list[str]:
    if reactive.empty:
        return []
    unit = measure.power.replace("W", "var")
    most = {"absorbs": -reactive.clip(upper=0).sum(axis=1), "gives": reactive.clip(0).sum(axis=1)}
    limit = "up to " * (len(reactive) > 1)
    parts = [
        f"{verb} {limit}{measure.number(each.max())} {unit}"
        for verb, each in most.items()
        if each.any()
    ]
    who = f"The reactive power control of {counted(reactive.shape[1], 'unit')}"
    return [f"{who} {' and '.join(parts) or 'is not used'}."]
